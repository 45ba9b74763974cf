//! Source edits are always seen, and the cache never holds a result under the wrong key.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::json;

use crate::lab::{Lab, action, and, each_user, settle};

/// Each edit is made to files that are old enough to be trusted by their stamps, and to fresh ones.
#[test]
fn edits_that_hide_from_size_and_time_are_seen() {
    let edits = [
        ("echo new >plain", "plain: new"),
        ("echo new >other; mv other plain", "plain: new"),
        ("ln plain ../link; echo new >../link", "plain: new"),
        ("printf new 1<>large", "large: new"),
        ("chmod +x plain", "plain*: old"),
        ("chmod +x tree/sub/leaf", "tree/sub/leaf*: old"),
        ("echo new >b.txt", "b.txt: new"),
        ("mv a.txt c.txt", "c.txt: old"),
        ("echo new >tree/sub/more", "tree/sub/more: new"),
        ("mkdir tree/empty", "tree/empty/"),
        ("rm tree/sub/leaf; ln -s new tree/sub/leaf", "tree/sub/leaf -> new"),
        ("ln -sfn new tree/link", "tree/link -> new"),
        ("mv tree/sub ../sub; mkdir tree/sub; echo new >tree/sub/leaf", "tree/sub/leaf: new"),
        ("ln -sfn two current", "current/file: new"),
        ("sed -i s/first/other/ TARGETS", "other"),
        (r#"sed -i 's/^{/{"plain": {"type": "file_gen", "name": "plain", "data": "gen"},/' TARGETS"#, "plain: gen"),
    ];
    let list = "echo first; for f in $(find . -mindepth 1 ! -name out | cut -c3- | sort); do
        if test -h $f; then echo $f '->' $(readlink $f); elif test -d $f; then echo $f/
        else echo \"$f$(test -x $f && echo '*'): $(head -c3 $f)\"; fi; done";
    let deps = json!(["plain", "large", "current/file", ["GLOB", null, "*.txt"], ["TREE", null, "tree"]]);
    let backdate = "find ws -exec touch -h -d @1000 {} +";
    let prepare = |_| {
        let lab = Lab::new();
        ["plain", "a.txt", "tree/sub/leaf", "one/file"].iter().for_each(|file| _ = lab.write(file, "old\n"));
        lab.write("two/file", "new\n").write("large", "old\n".repeat(1 << 19));
        lab.targets(json!({"it": and(action("out", &[], list), "deps", deps.clone())}));
        lab.shell(&format!("ln -s old ws/tree/link; ln -s one ws/current; {backdate}"));
        lab
    };
    let check = |lab: Lab, (edit, line): (&str, &str)| {
        let has = |lab: &Lab, count| lab.print("it").ok().ran(count).stdout.lines().any(|found| found == line);
        assert!(!has(&lab, 1) && !has(&lab, 0), "{edit}");
        assert!(
            has(lab.shell(&format!("(cd ws; {edit}); {}", backdate.replace("-exec", "-newermt @1000 -exec"))), 1),
            "{edit}"
        );
    };
    let old = edits.map(prepare);
    edits.into_iter().for_each(|edit| check(prepare(edit), edit));
    settle();
    old.into_iter().zip(edits).for_each(|(lab, edit)| check(lab, edit));
}

#[test]
fn an_edit_during_the_build_never_puts_a_result_under_the_wrong_key() {
    // Before the action that reads the file starts, and while it runs.
    for deps in [&[][..], &["in"]] {
        each_user(|lab| {
            let wait = action("waited", deps, &format!("{} || true; cat in 2>/dev/null || true", lab.pause));
            lab.write("in", "one\n")
                .targets(json!({"wait": wait, "it": action("out", &["wait", "in"], "cat waited in")}));
            let (build, of) = (["build", "-p", "it"], |text: &str| text.repeat(1 + deps.len()));
            let raced = lab.during(&build, || _ = lab.write("in", "two\n")).ok().stdout;
            assert!(raced == of("one\n") || raced == of("two\n"), "{raced}");
            for text in ["two\n", "one\n", "two\n"] {
                lab.write("in", text).without_pauses(&build).ok().prints(&of(text));
            }
        });
    }
}

#[test]
fn a_source_or_targets_file_that_goes_or_changes_during_the_build_is_noticed() {
    let lab = Lab::new();
    let define = |word: &str| {
        let wait = action("waited", &[], &format!("{} || true", lab.pause));
        lab.targets(json!({"wait": wait, "it": action("out", &["wait", "in"], &format!("echo {word}; cat in"))}));
    };
    define("old");
    lab.write("in", "in\n").during(&["build", "it"], || _ = lab.shell("rm ws/in")).exits(8).says("no source file");
    lab.shell("rm -r home/.cache").write("in", "in\n").during(&["build", "it"], || define("new")).ok();
    lab.print("it").ok().prints("new\nin\n");
}

#[test]
fn a_file_that_keeps_changing_is_refused_or_built_as_it_was_at_one_moment() {
    const SIZE: usize = 4 << 20;
    let lab = Lab::new();
    lab.write("in", vec![b'a'; SIZE]).targets(json!({"it": action("out", &["in"], "tr -s ab <in")}));
    let (file, stop) = (File::options().write(true).open(lab.path("in")).unwrap(), AtomicBool::new(false));
    let runs = std::thread::scope(|scope| {
        scope.spawn(|| {
            for letter in [b'b', b'a'].iter().cycle().take_while(|_| !stop.load(Ordering::Relaxed)).take(100_000) {
                file.write_all_at(&vec![*letter; SIZE], 0).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
        });
        let runs = [(); 6].map(|()| lab.print("it"));
        stop.store(true, Ordering::Relaxed);
        runs
    });
    runs.into_iter().filter(|run| run.code != Some(0)).for_each(|run| _ = run.exits(16).says("ws/in keeps changing"));
    for letter in ["a", "b"] {
        lab.write("in", letter.repeat(SIZE)).print("it").ok().prints(letter);
    }
}

#[test]
fn a_failed_action_is_not_cached() {
    each_user(|lab| {
        let tolerant = json!({"type": "RESULT", "artifacts": {"type": "ACTION", "outs": ["out"], "may_fail": ["test"],
            "cmd": ["sh", "-c", "echo partial >out; exit 1"]}});
        lab.json("RULES", json!({"tolerant": {"tainted": ["test"], "expression": tolerant}}));
        lab.targets(json!({
            "exit": action("out", &[], "echo partial; exit 3"),
            "signal": action("out", &[], "echo partial; kill -SEGV $$"),
            "missing": action("out", &[], "rm out"),
            "tolerated": {"type": "tolerant"},
        }));
        for (target, code) in [("exit", 1), ("signal", 1), ("missing", 1), ("tolerated", 2)] {
            (0..2).for_each(|_| _ = lab.run(&["build", target]).exits(code).ran(1));
        }
    });
}
