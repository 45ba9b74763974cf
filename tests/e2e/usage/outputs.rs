//! `tenon-out/`.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use serde_json::json;

use super::{file, generic};
use crate::lab::{Running, contents, each_user};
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
    space.run(&["build", "//app"]).exits(16).says("leaves it alone");
    space.run(&["clean"]).exits(16);
    fs::remove_file(space.path("tenon-out/mine")).unwrap();
    space.run(&["build", "//app"]).ok();
    fs::remove_dir_all(space.path("tenon-out/app")).unwrap();
    symlink(space.outside("far"), space.path("tenon-out/app")).unwrap();
    space.json("app/TARGETS", json!({"t": file("p", "built")})).run(&["build", "//app"]).ok();
    assert_eq!([space.read("../far/o"), space.read("tenon-out/app/p")], ["far", "built"]);
    assert!(!space.outside("far/p").exists());
}

#[test]
fn a_target_that_is_gone_loses_its_files_but_for_those_that_another_has_too() {
    let space = Space::new();
    space.json("TARGETS", json!({"a": file("a", "")})).json("m/TARGETS", json!({"b": file("b", "")}));
    space.json("n/TARGETS", json!({"c": file("c", ""), "d": file("d", ""), "twin": file("d", "")})).write("n/s/f", "");
    space.run(&["build", "//...", "//n:s/f"]).ok();
    let after_building_a = |expected: [bool; 4]| {
        space.run(&["build", "a"]).ok();
        assert_eq!(["m/b", "n/c", "n/d", "n/s/f"].map(|it| space.path("tenon-out").join(it).exists()), expected);
    };
    after_building_a([true; 4]);
    fs::remove_dir_all(space.path("m")).unwrap();
    after_building_a([false, true, true, true]);
    space.write("n/TARGETS", "{half written");
    after_building_a([false, true, true, true]);
    space.json("n/TARGETS", json!({"d": file("d", "")}));
    after_building_a([false, false, true, true]);
    space.json("n/TARGETS", json!({})).run(&["build", "//n:d"]).exits(8);
    assert!(!space.path("tenon-out/n/d").exists());
}

#[test]
fn a_folder_of_version_1_is_taken_over() {
    let space = Space::new();
    let entry = json!({"label": "//:t", "seal": "00"});
    space.write("tenon-out/.tenon-record", format!("1 00\n{}\n", json!({"o": entry, "old": entry})));
    space.write("tenon-out/o", "old").write("tenon-out/old", "");
    space.json("TARGETS", json!({"t": file("o", "new")})).run(&["build"]).ok();
    assert_eq!(space.read("tenon-out/o"), "new");
    assert!(!space.path("tenon-out/old").exists());
}

#[test]
fn an_old_file_that_must_stay_is_an_error_and_a_read_only_checkout_is_none() {
    each_user(|lab| {
        // Root may write anywhere.
        if rustix::process::geteuid().is_root() {
            return;
        }
        lab.targets(json!({"t": file("o", "1")})).shell("chmod a-w ws");
        lab.run(&["build"]).ok().says("read-only").says("tenon install");
        lab.shell("chmod u+w ws").run(&["build"]).ok();
        lab.shell("chmod a-w ws/tenon-out");
        for changed in [file("o", "2"), file("renamed", "1")] {
            lab.targets(json!({"t": changed})).run(&["build"]).exits(16).says("not up to date");
        }
        lab.targets(json!({"t": file("o", "2")})).shell("chmod a-w ws").run(&["build"]).exits(16);
        lab.shell("chmod u+w ws ws/tenon-out").run(&["build"]).ok();
        assert_eq!(lab.read("tenon-out/o"), "2");
    });
}

#[test]
fn builds_at_once_leave_the_files_of_one() {
    let lab = crate::lab::Lab::new();
    let many = |text| json!({"type": "generic", "out_dirs": ["d"], "cmds": [format!("for n in $(seq 200); do printf {text} >d/$n; done")]});
    lab.targets(json!({"a": many("a"), "b": many("b")}));
    for _ in 0..6 {
        let builds = ["a", "b"].map(|label| Running::start(&mut lab.command(&["build", label])));
        builds.into_iter().for_each(|build| _ = build.wait().ok());
        let (files, first) = (contents(&lab.path("tenon-out/d")), lab.read("tenon-out/d/1"));
        assert_eq!(files.iter().filter(|file| file.ends_with(&first)).count(), 200, "{files:?}");
    }
}

#[test]
fn under_a_make_that_runs_nothing_only_questions_are_answered() {
    let space = Space::new();
    space.json("TARGETS", json!({"t": file("o", "")}));
    let run = |flags, words: &[&str]| {
        crate::support::Run::from(space.command(words).env("MAKEFLAGS", flags).output().unwrap())
    };
    for (flags, code, builds) in [("n", 0, false), ("kt -j2", 0, false), ("q", 1, false), (" -Iinput -- n=t", 0, true)]
    {
        run(flags, &["install", "-o", "out"]).exits(code);
        assert_eq!(space.path("out").exists(), builds, "{flags}");
    }
    run("n", &["query", "targets"]).ok().prints("//:t\n");
}
