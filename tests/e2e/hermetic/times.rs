//! The times and the order in which an action finds its inputs.

use serde_json::json;

use crate::lab::{Lab, action, and, each_mode, skip};

#[test]
fn archivers_accept_the_times_and_every_clean_build_has_the_same() {
    let script = "gzip -c d/f | cksum; python3 -m zipfile -c /dev/null d; tar --numeric-owner --sort=name -cf - d | cksum; \
                  stat -c '%n %x %y' . d d/f d/link";
    let printed = [(); 2].map(|()| {
        let lab = Lab::new();
        lab.write("d/f", "text").shell("ln -s f ws/d/link");
        lab.targets(json!({"it": and(action("o/out", &[], script), "deps", json!([["TREE", null, "d"]]))}));
        lab.print("it").ok().stdout
    });
    assert_eq!(printed[0], printed[1]);
}

#[test]
fn files_of_one_size_differ_in_time_and_a_look_at_the_time_counts() {
    each_mode(|lab| {
        let compare = "python3 -c 'import filecmp; print(filecmp.cmp(\"a\", \"b\"))'";
        lab.write("a", "1").write("b", "1").targets(json!({"it": action("out", &["a", "b"], compare)}));
        lab.print("it").ok().prints("True\n");
        lab.write("b", "2").print("it").ok().prints("False\n");
    });
}

#[test]
fn with_a_lasting_folder_tools_that_go_by_times_see_every_edit_and_no_other() {
    let python = "PYTHONPYCACHEPREFIX=.lasting python3 -c 'import m; print(m.X)'";
    let make = "make -s; cut -d= -f2 .lasting/made; cat .lasting/count";
    let lab = Lab::new();
    let lasting = |name, target| and(target, "execution properties", json!({"lasting folder": name}));
    lab.write("Makefile", ".lasting/made: m.py\n\tcat $< >$@; printf . >>.lasting/count\n").write("other", "").targets(
        json!({
            "python": lasting("python", action("out", &["m.py"], python)),
            "make": lasting("make", action("out", &["m.py", "Makefile", "other"], &format!("cat other; {make}"))),
        }),
    );
    for value in 1..=4 {
        lab.write("m.py", format!("X={value}\n"));
        lab.print("python").ok().prints(&format!("{value}\n"));
        lab.print("make").ok().prints(&format!("{value}\n{}", ".".repeat(value)));
    }
    lab.write("other", "new\n").print("make").ok().ran(1).prints("new\n4\n....");
}

#[test]
fn what_ran_before_in_the_slot_does_not_show() {
    let Ok(in_memory) = tempfile::tempdir_in("/dev/shm") else { return skip("there is no /dev/shm") };
    let lab = Lab::new();
    ["1", "2", "3", "e/1", "e/2"].iter().for_each(|name| _ = lab.write(&format!("d/{name}"), name));
    let look = "find d -printf '%p %A@ %T@\\n'";
    lab.targets(json!({
        "before": action("before", &["d/3", "d/e/2"], "cat d/3 d/e/2; ls -R >/dev/null; touch d/e/new"),
        "it": and(action("out", &[], look), "deps", json!(["before", ["TREE", null, "d"]])),
    }));
    for top in [in_memory.path().to_owned(), lab.outside("on-disk")] {
        let build = |root: &str, target| {
            let root = top.join(root);
            lab.run(&["build", "-j1", "-p", target, "--local-build-root", root.to_str().unwrap()]).ok()
        };
        build("fresh-slot", "before");
        assert_eq!(build("one-slot", "it").ran(2).stdout, build("fresh-slot", "it").ran(1).stdout);
    }
}
