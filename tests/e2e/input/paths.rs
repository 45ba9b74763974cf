//! Paths and symlinks that leave their root.

use serde_json::{Value, json};

use crate::lab::{Lab, action, and, contents, each_mode, each_user};

fn rule(expression: Value) -> Value {
    json!({"expression": {"type": "RESULT", "artifacts": expression}})
}

#[test]
fn a_path_that_leaves_its_root_is_refused_by_name() {
    let lab = Lab::new();
    let absolute = lab.put("victim/file", "safe").place("victim/file");
    for path in ["../victim/file", "a/../../victim/file", &absolute] {
        let staged = json!({"type": "singleton_map", "key": path, "value": {"type": "BLOB", "data": "evil"}});
        let run =
            |inputs: &Value| json!({"type": "ACTION", "inputs": inputs, "outs": ["out"], "cmd": ["touch", "out"]});
        let tree = json!({"type": "singleton_map", "key": "t", "value": {"type": "TREE", "$1": staged}});
        lab.json("RULES", json!({"input": rule(run(&staged)), "artifact": rule(staged), "subtree": rule(tree)}));
        let targets = json!({
            "source": action("out", &[path], ""),
            "file": and(action("out", &[], ""), "deps", json!([["FILE", null, path]])),
            "folder": and(action("out", &[], ""), "deps", json!([["TREE", null, path]])),
            "link": and(action("out", &[], ""), "deps", json!([["SYMLINK", null, path]])),
            "module": and(action("out", &[], ""), "deps", json!([["./", path, "x"]])),
            "input": {"type": "input"},
            "artifact": {"type": "artifact"},
            "subtree": {"type": "subtree"},
            "output": action(path, &[], "echo evil"),
            "out_dir": {"type": "generic", "out_dirs": [path], "cmds": ["true"]},
            "cwd": and(action("out", &[], ""), "cwd", json!(path)),
            "file_gen": {"type": "file_gen", "name": path, "data": "evil"},
            "files": {"type": "install", "files": {path: "ROOT"}},
            "dirs": {"type": "install", "dirs": [["ROOT", path]]},
            "symlink": {"type": "symlink", "name": "link", "data": path},
        });
        lab.targets(targets.clone());
        for target in targets.as_object().unwrap().keys() {
            println!("{target}: {path}");
            lab.run(&["install", "-o", "../out", target]).exits(8).says("victim/file").says(&format!("//:{target}"));
        }
    }
    assert_eq!(contents(&lab.outside("victim")), ["file: safe"]);
    assert!(!lab.outside("out").exists());
}

#[test]
fn a_source_symlink_that_points_up_or_is_absolute_is_refused() {
    let lab = Lab::new();
    lab.put("victim", "safe").targets(json!({
        "link": and(action("out", &[], "cat d/link"), "deps", json!([["SYMLINK", null, "d/link"]])),
        "tree": and(action("out", &[], "cat d/link"), "deps", json!([["TREE", null, "d"]])),
    }));
    for to in ["../../victim", &lab.place("victim")] {
        lab.shell(&format!("mkdir -p ws/d; ln -sfn {to} ws/d/link"));
        ["link", "tree"].iter().for_each(|target| _ = lab.print(target).exits(8).says("d/link").says(to));
    }
}

#[test]
fn an_output_that_is_or_lies_behind_a_bad_symlink_is_refused() {
    each_mode(|lab| {
        let victim = lab.put("victim/file", "safe").place("victim");
        let cases = [
            ("outs", "d/file", "ln -s ../x d/file".to_owned(), "d/file"),
            ("outs", "d/file", format!("ln -s {victim}/file d/file"), "d/file"),
            ("outs", "d/file", format!("rmdir d; ln -s {victim} d"), "d/file"),
            ("outs", "d/file", "mkfifo d/file".to_owned(), "d/file"),
            ("out_dirs", "d", "ln -s a/../.. d/link".to_owned(), "d/link"),
            ("out_dirs", "d", "mkdir d/e; ln -s / d/e/link".to_owned(), "d/e/link"),
            ("out_dirs", "d", format!("rmdir d; ln -s {victim} d"), "d"),
        ];
        for (field, path, script, name) in cases {
            lab.targets(json!({"it": {"type": "generic", field: [path], "cmds": [script]}}));
            lab.run(&["install", "-o", "../out"]).exits(1).says(&format!("the output {name} "));
        }
        assert_eq!(contents(&lab.outside("victim")), ["file: safe"]);
        assert!(!lab.outside("out").exists());
    });
}

#[test]
fn install_replaces_links_to_files_and_never_writes_through_one() {
    each_user(|lab| {
        let names = ["soft", "hard", "dangling", "readonly", "folder/file", "t/file", "t/sub/file", "empty"];
        let files: Value = names.iter().filter(|name| !name.starts_with("t/")).map(|name| (*name, "new")).collect();
        lab.write("new", "new").targets(json!({
            "tree": {"type": "generic", "out_dirs": ["t"], "cmds": ["mkdir t/sub; printf new | tee t/file >t/sub/file; ln -s sub t/link"]},
            "it": {"type": "install", "files": files, "dirs": [["tree", "."]]},
        }));
        lab.put("victim/file", "safe").put("out/mine", "kept").shell(
            "cd out; ln -s ../victim/file soft; ln ../victim/file hard; ln -s ../victim/none dangling
             echo old >readonly; chmod 400 readonly; mkdir t empty; ln ../victim/file t/file
             mkdir t/sub; ln -s . t/link",
        );
        let mut expected = Vec::from(names.map(|name| format!("{name}: new")));
        expected.extend(["mine: kept", "t/link -> sub"].map(String::from));
        expected.sort();
        for _ in 0..2 {
            lab.run(&["install", "-o", "../out", "it"]).ok();
            assert_eq!(contents(&lab.outside("out")), expected);
            assert_eq!(contents(&lab.outside("victim")), ["file: safe"]);
        }
        lab.shell("rm out/soft; mkdir out/soft; echo mine >out/soft/file");
        lab.run(&["install", "-o", "../out", "it"]).exits(16).says("out/soft");
        assert_eq!(contents(&lab.outside("out/soft")), ["file: mine\n"]);
    });
}

#[test]
fn install_enters_a_users_link_to_a_folder_and_loses_nothing_that_is_in_the_way() {
    let lab = Lab::new();
    lab.write("1", "1").write("2", "2").put("far/own", "own");
    lab.targets(json!({"it": {"type": "install", "files": {"bin/x": "1", "lib/x": "2"}}}));
    lab.shell("mkdir out; ln -s ../far out/bin").run(&["install", "-o", "../out"]).ok();
    assert!(lab.outside("out/bin").is_symlink());
    assert_eq!(contents(&lab.outside("far")), ["own: own", "x: 1"]);
    for (obstacle, complaint) in [
        ("echo mine >lib", "file"),
        ("ln -s ../unmounted lib", "symlink"),
        ("mkdir lib; ln -s ../../far lib/x", "symlink to a folder"),
        ("mkdir bin; ln -s bin lib", "makes them one file"),
    ] {
        let before = contents(&lab.shell(&format!("rm -r out; mkdir out; cd out; {obstacle}")).outside("out"));
        lab.run(&["install", "-o", "../out"]).exits(16).says(complaint);
        assert_eq!(contents(&lab.outside("out")), before, "{obstacle}");
    }
}

#[test]
fn install_cas_replaces_a_link_too() {
    let lab = Lab::new();
    let id = lab.write("new", "new").run(&["add-to-cas", "new"]).ok().stdout;
    lab.put("victim", "safe").shell("mkdir out; ln -s ../victim out/soft; ln victim out/hard");
    ["../out/soft", "../out/hard"].iter().for_each(|path| _ = lab.run(&["install-cas", id.trim(), "-o", path]).ok());
    assert_eq!(contents(&lab.outside("out")), ["hard: new", "soft: new"]);
    assert_eq!(lab.read("../victim"), "safe");
}
