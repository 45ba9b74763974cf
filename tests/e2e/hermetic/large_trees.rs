//! A large tree is staged only where an action goes, and the action finds all that it would in a whole copy.

use serde_json::json;

use crate::lab::{Lab, action, contents, traced};

/// Makes the tree `d`, which its folder `unread` makes large.
fn write_tree(lab: &Lab) {
    lab.write("d/a/b/c/deep", "deep\n")
        .write("d/a/file", "file\n")
        .write("d/top", "top\n")
        .write("d/x/run", "#!/bin/sh\necho ran\n");
    lab.shell("cd ws/d; chmod +x x/run; ln -s a/b link; mkdir unread; cd unread; touch $(seq 520)");
}

#[test]
fn every_way_into_a_large_tree_finds_what_a_whole_copy_has() {
    let busy = "for n in $(seq 40); do test -e /usr/$n || :; : <d/top; done";
    let scripts = [
        "cat d/a/b/c/deep d/link/c/deep d/link/../file",
        "ls d d/a; echo d/*/b/*; find d/a -type f | sort",
        "d/x/run; cd d/a/b; cat c/deep ../file",
        "stat -c '%n %a %Y' d/a d/a/b/c d/a/b/c/deep",
        "rm -f d/a/file; ls d/a; cat d/a/file 2>/dev/null || echo gone",
        "rmdir d/a/b 2>/dev/null || echo full; mkdir d/x/run 2>/dev/null || echo taken",
        "mv d/a moved; cat moved/b/c/deep; mv moved/b d/x/b; find d/x moved | sort",
        "mkdir new; mv -T new d/a 2>/dev/null || echo full",
        "chmod 500 d/a/b; touch -d @5 d/a/b/c; cat d/a/b/c/deep; stat -c %Y d/a/b/c; chmod 700 d/a/b",
        "cd d/a/b; chmod 000 ..; cat c/deep || :; chmod 755 ..",
        "exec 7<d/a; cat /proc/self/fd/7/b/c/deep",
        "echo new >d/a/b/new; ls d/a/b",
        &format!("{busy}; read line <d/a/b/c/deep; echo $line"),
        &format!("{busy}; read line </usr/..$PWD/d/a/b/c/deep; echo $line"),
        "cat d/a/b/c/deep d/a/file; ls d/a/b",
    ];
    traced(|lab| {
        write_tree(&lab);
        let mut targets = json!({"all": {"type": "install", "dirs": [["kept", "."]]}});
        for (number, script) in scripts.iter().enumerate() {
            let name = format!("t{number}");
            targets[&name] = action(&name, &[], script);
            targets[&name]["deps"] = json!([["TREE", null, "d"]]);
            targets["all"]["dirs"].as_array_mut().unwrap().push(json!([name, "."]));
        }
        targets["kept"] =
            json!({"type": "generic", "deps": [["TREE", null, "d"]], "out_dirs": ["d"], "cmds": ["true"]});
        lab.targets(targets);
        let install = |mode: &str| {
            let (store, folder) = (format!("../store-{mode}"), format!("../{mode}"));
            lab.run(&["install", "all", "-j1", "--sandbox", mode, "--local-build-root", &store, "-o", &folder]).ok();
            contents(&lab.outside(mode))
        };
        // Without a sandbox nothing is traced, so all is staged at once.
        let whole = install("off");
        assert!(whole.len() > 520 + scripts.len());
        assert_eq!(install("auto"), whole);
        assert_eq!(install("landlock"), whole);
    });
}

#[test]
fn a_folder_that_is_not_entered_is_not_copied() {
    traced(|lab| {
        write_tree(&lab);
        // The time of the last change of an inode is the one thing that tells when it was made.
        let mut it = action("out", &[], "sleep 0.1; touch began; sleep 0.1; find d/unread/1 -cnewer began");
        it["deps"] = json!([["TREE", null, "d"]]);
        lab.targets(json!({"it": it})).print("it").ok().prints("d/unread/1\n");
    });
}
