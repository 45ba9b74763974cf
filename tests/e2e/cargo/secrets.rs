//! The caller's variables, ignored files and private sources reach nobody else.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use serde_json::json;

use super::{program, tenon, tenon_command};
use crate::lab::files;
use crate::programs::{bash, has};
use crate::support::{Run, Space};

#[test]
fn the_value_of_a_callers_variable_is_used_and_is_written_nowhere() {
    let print = r#"println!("cargo:warning={}", std::env::var("TOKEN").unwrap());"#;
    let main = r#"fn main() { print!("{}", env!("LENGTH")) }
        #[test] fn fails() { panic!("{} {}", std::env::var("TOKEN").unwrap(), std::env::var("SET").unwrap()) }"#;
    let length = r#"println!("cargo:rustc-env=LENGTH={}", std::env::var("TOKEN").unwrap().len());"#;
    let space = program("", main);
    space.write("build.rs", format!("fn main() {{ {print} {length} }}"));
    space.write(".cargo/config.toml", "[env]\nSET = \"default\"");
    space.json("tenon.json", json!({"cargo": {"*": {"env": ["TOKEN"]}}}));
    let run = |token: &str, args: &[&str]| {
        let run = Run::from(tenon_command(&space, args).env("TOKEN", token).env("SET", "hush-hush").output().unwrap());
        assert!(!format!("{run:?}").contains("hush-"), "{args:?}: {run:?}");
        run
    };
    run("hush-one", &["run"]).ok().prints("8").says("${TOKEN}");
    run("hush-one", &["build"]).ok().ran(0);
    run("hush-three", &["run"]).ok().prints("10");
    assert!(run("hush-three", &["explain"]).ok().stdout.contains("TOKEN"));
    run("hush-three", &["report", "-o", "../report.html"]).ok();
    assert!(format!("{:?}", run("hush-three", &["test"])).contains("${TOKEN} ${SET}"));
    run("hush-three", &["shell", "--", "sh", "-c", "printf ${#TOKEN}"]).ok().prints("10");
    run("hush-three", &["shell", "--json"]).ok();
    run("hush-three", &["import", "cargo"]).ok();
    for file in files(&space.outside("")) {
        let content = std::fs::read(&file).unwrap_or_default();
        assert!(!String::from_utf8_lossy(&content).contains("hush-"), "{}", file.display());
    }
}

#[test]
fn imported_targets_name_no_ignored_file_unless_it_is_granted() {
    if !has("git") {
        return;
    }
    let space = program("", "fn main() {}");
    space.write(".gitignore", "*.key\n").write("src/deep.key", "1").write("top.key", "2").write("granted.key", "3");
    space.json("tenon.json", json!({"cargo": {"*": {"files": ["granted.key"]}}}));
    bash(&space, "git init -q", &[]).ok();
    tenon(&space, &["import", "cargo"]).ok();
    let targets = space.read("cargo-targets/TARGETS.cargo");
    let is_named = ["src/main.rs", "granted.key", "deep.key", "top.key"].map(|file| targets.contains(file));
    assert_eq!(is_named, [true, true, false, false], "{targets}");
}

#[test]
fn a_private_source_stays_private() {
    let space = Space::new();
    let copy = json!({"type": "generic", "deps": ["key"], "cmds": ["cat key >copy"], "outs": ["copy"]});
    space.json(
        "TARGETS",
        json!({"": {"type": "install", "deps": ["key", "open"], "files": {"copy": "copying"}}, "copying": copy}),
    );
    space.write("key", "private").write("open", "public");
    let set_mode = |path: &Path, mode| std::fs::set_permissions(path, PermissionsExt::from_mode(mode)).unwrap();
    let of_others = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o077;
    set_mode(&space.path("key"), 0o600);
    space.run(&["build"]).ok();
    let store = space.outside("home/.cache/tenon/tenon-store-1");
    assert_eq!(of_others(&store), 0);
    // Earlier releases left the store open.
    set_mode(&store, 0o755);
    space.run(&["install", "-o", "prefix"]).ok();
    assert_eq!(of_others(&store), 0);
    for folder in ["prefix", "tenon-out"].map(|folder| space.path(folder)) {
        let modes = ["key", "copy", "open"].map(|file| of_others(&folder.join(file)));
        assert_eq!(modes, [0, 0, of_others(&space.path("open"))], "{}", folder.display());
    }
}
