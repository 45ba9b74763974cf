//! What a release is made of works away from the checkout.

use crate::programs::{bash, has};
use crate::support::Space;

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");

#[test]
#[ignore = "slow: it strips and packs the program"]
fn the_archive_and_the_debian_package_build_a_project() {
    if !(has("dpkg-deb") && has("objdump") && has("cc")) {
        return;
    }
    let space = Space::new();
    let script = r#"set -eu
        "$CHECKOUT/release/package" ../dist "$(command -v tenon)"
        mkdir ../archive
        tar -C ../archive --strip-components=1 -xf ../dist/tenon-*.tar.gz
        dpkg-deb --extract ../dist/tenon_*.deb ../deb
        diff -r ../archive ../deb/usr
        dpkg-deb --field ../dist/tenon_*.deb Version
        objdump -h ../archive/bin/tenon | grep -c '\.debug_info' || true
        test -s ../archive/share/man/man1/tenon-build.1.gz -a -s ../archive/share/zsh/vendor-completions/_tenon
        export PATH=$PWD/../deb/usr/bin:/usr/bin:/bin
        mkdir project && cd project && tenon init c >&2 && tenon test //..."#;
    let expected = format!("{}\n0\n", env!("CARGO_PKG_VERSION"));
    bash(&space, script, &[("CHECKOUT", CHECKOUT)]).ok().prints(&expected).says("1 passed");
}

#[test]
fn the_projects_own_workflow_is_valid() {
    if has("actionlint") {
        let workflow = format!("{CHECKOUT}/.github/workflows/ci.yml");
        crate::support::Run::from(std::process::Command::new("actionlint").arg(workflow).output().unwrap()).ok();
    }
}
