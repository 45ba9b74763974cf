//! `tenon-out/`.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use serde_json::json;

use super::{file, generic};
use crate::support::Space;

#[test]
fn the_folder_follows_the_build_and_a_no_op_writes_nothing() {
    let space = Space::new();
    let targets = |out, script| json!({"t": generic(out, json!([]), script), "other": file("kept", "")});
    space.json("app/TARGETS", targets("o", "echo 1 >o")).run(&["build", "//..."]).ok().says("tenon-out/app/o [");
    assert_eq!(space.read("tenon-out/.gitignore"), "*\n");
    let inodes = || ["app/o", ".tenon-record"].map(|name| space.path("tenon-out").join(name).metadata().unwrap().ino());
    let before = inodes();
    space.run(&["build", "//..."]).ok();
    assert_eq!(inodes(), before);

    space.write("tenon-out/app/o", "spoilt").run(&["build", "//app:t", "-p"]).ok().ran(0).prints("1\n");
    assert_eq!(space.read("tenon-out/app/o"), "1\n");
    space.json("app/TARGETS", targets("new", "echo 2 >new")).run(&["build", "//app:t"]).ok();
    assert!(!space.path("tenon-out/app/o").exists() && space.path("tenon-out/app/new").exists());
    space.json("app/TARGETS", targets("new", "false")).run(&["build", "//app:t"]).exits(1);
    assert!(!space.path("tenon-out/app/new").exists() && space.path("tenon-out/app/kept").exists());
    space.run(&["clean"]).ok().says("tenon gc");
    assert!(!space.path("tenon-out").exists());
}

#[test]
fn clashing_targets_get_folders_of_their_own_and_outputs_are_no_sources() {
    let space = Space::new();
    let all = json!({"type": "install", "dirs": [[["TREE", null, "."], "all"]]});
    space.json("TARGETS", json!({"a": file("TARGETS", "a"), "b": file("TARGETS", "b"), "c": all}));
    for _ in 0..2 {
        space.run(&["build", "//..."]).ok();
    }
    assert_eq!([space.read("tenon-out/a.files/TARGETS"), space.read("tenon-out/b.files/TARGETS")], ["a", "b"]);
    assert!(space.path("tenon-out/all/ROOT").exists() && !space.path("tenon-out/all/tenon-out").exists());
}

#[test]
fn nothing_of_the_users_is_written_or_removed() {
    let space = Space::new();
    space.json("app/TARGETS", json!({"t": file("o", "built")})).write("tenon-out/mine", "").write("../far/o", "far");
    space.run(&["build", "//app"]).ok().says("leaves it alone");
    space.run(&["clean"]).exits(16);
    fs::remove_file(space.path("tenon-out/mine")).unwrap();
    space.run(&["build", "//app"]).ok();
    fs::remove_dir_all(space.path("tenon-out/app")).unwrap();
    symlink(space.outside("far"), space.path("tenon-out/app")).unwrap();
    space.json("app/TARGETS", json!({"t": file("p", "built")})).run(&["build", "//app"]).ok();
    assert_eq!([space.read("../far/o"), space.read("tenon-out/app/p")], ["far", "built"]);
    assert!(!space.outside("far/p").exists());
}
