//! The caches that need no server of the protocol, beside BuildBox and beside tar.

#[expect(dead_code, reason = "only the tests start the other servers")]
#[path = "../../tests/e2e/remote/file_servers.rs"]
mod file_servers;

use self::file_servers::FileServer;
use crate::clones::{BOTH, TENON, clone, commits, print, sh};
use crate::measure::{Bench, Tool};
use crate::remote::proxy::Proxy;
use crate::remote::servers::{self, Kind, Server};
use crate::remote::{ROUND_TRIP, install};
use crate::table::{self, Row};
use crate::workload;

/// The store has the results of one build, so both tools pack the same.
fn one_file(bench: &Bench) {
    let [export, import] =
        ["export", "import"].map(|verb| format!("{TENON} cache {verb} ../ours.zst --local-build-root"));
    let rounds = bench.settings.rounds;
    let pack =
        [format!("{export} ../tenon"), "tar --zstd -cf ../theirs.zst -C ../tenon/tenon-store-1 blobs actions".into()];
    print("Export, against tar", &Row::measure(&BOTH, rounds, |tool, _| sh(bench, &pack[tool as usize])));
    let unpack = [format!("{import} ../new"), "tar --zstd -xf ../theirs.zst -C ../new".into()];
    let row = Row::measure(&BOTH, rounds, |tool, _| {
        sh(bench, "rm -rf ../new; mkdir ../new; sync");
        sh(bench, &unpack[tool as usize])
    });
    print("Import, against tar", &row);
}

/// Each commit of a project that needs no `TARGETS` is built as in CI, with only the file of the job before it.
fn file_over_commits(bench: &Bench) {
    let job = |commit: &String| {
        clone(bench, "ours", commit);
        let cache = |verb| format!("{TENON} cache {verb} ../../kept.zst");
        sh(bench, &format!("rm -rf ../.cache; cd ours; {}; {TENON} build; {}", cache("import"), cache("export")));
        bench.folder.join("kept.zst").metadata().expect("the exported file").len() as f64 / 1e3
    };
    let sizes = Vec::from_iter(commits(bench, |_| {}).iter().map(job));
    let (name, first, last) = (format!("After {} commits", sizes.len() - 1), sizes[0], sizes[sizes.len() - 1]);
    table::head(&["The exported file", "Last", "First", "Ratio"]);
    table::line(&[&name, &format!("{last:.0} kB"), &format!("{first:.0} kB"), &format!("{:.2} ×", last / first)]);
}

pub fn run(bench: &Bench) {
    if bench.settings.checkout.checkout.is_some() {
        return file_over_commits(bench);
    }
    let Some(programs) = servers::programs() else {
        return println!("\nThe part `caches` is left out: TENON_PEERS names no folder with BuildBox.");
    };
    let actions = 11 * bench.settings.libraries;
    workload::monorepo(bench, bench.settings.libraries);
    bench.settle();
    install(bench, Tool::Tenon, actions, &[]);
    table::head(&[&format!("{actions} results"), "This way", "The other", "Ratio"]);
    one_file(bench);

    let (grpc, nginx) = (Server::start(&programs, Kind::BuildBox), FileServer::nginx());
    let [far_grpc, far_nginx] = [&grpc.address, &nginx.address].map(|address| Proxy::start(address, ROUND_TRIP));
    let folder = format!("file://{}", bench.folder.join("shared").display());
    for address in [&folder, &grpc.address, &format!("http://{}", nginx.address)] {
        bench.run(Tool::Tenon, "build", &["--remote-cache", address]);
    }
    let far_http = format!("http://{}", far_nginx.address);
    let pairs = [("a folder", [&folder, &grpc.address]), ("HTTP at 20 ms", [&far_http, &far_grpc.address])];
    for (name, addresses) in pairs {
        let hits = |tool, _| install(bench, Tool::Tenon, 0, &["--remote-cache", addresses[tool as usize]]);
        print(&format!("Hits from {name}, against gRPC"), &Row::measure(&BOTH, bench.settings.rounds, hits));
    }
}
