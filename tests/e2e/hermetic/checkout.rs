//! Actions that see the checkout, with what they read there in their keys.

use serde_json::{Value, json};

use crate::lab::{Lab, Refuse, action, and, has_landlock, traced};

/// An action that prints what `script` does in the checkout.
fn reader(script: &str) -> Value {
    let script = format!("cd \"$TENON_CHECKOUT\"; {script}");
    and(action("out", &[], &script), "execution properties", json!({"checkout": "true"}))
}

/// Runs `test` in each mode that traces.
fn each_traced_mode(test: impl Fn(Lab) + Sync) {
    for mode in ["auto", "landlock", "plain"] {
        println!("--sandbox={mode}");
        traced(|lab| test(lab.with(&["--sandbox", mode])));
    }
}

/// Puts a copy with new inodes and times, and without `tenon-out`, in the workspace's place.
fn clone_again(lab: &Lab) {
    lab.shell("mv ws old; cp -r old ws; rm -rf old ws/tenon-out; find ws -exec touch -h -d 2020-02-02 {} +");
}

#[test]
fn it_runs_again_exactly_for_what_it_read_listed_or_looked_for() {
    // Each edit comes with the output afterwards, or with none if the action must not run.
    let edits = [
        ("echo other >unread; echo more >data/deep/unread", None),
        ("touch read sized data", None),
        ("echo 2 >read", Some("2 one 2 a deep")),
        ("echo 3 >new; mv new read", Some("3 one 2 a deep")),
        ("ln -sfn two link", Some("3 two 2 a deep")),
        ("echo 22 >sized", Some("3 two 3 a deep")),
        ("echo 33 >sized", Some("3 two 3 a deep")),
        ("touch data/b", Some("3 two 3 a b deep")),
        ("rm data/a", Some("3 two 3 b deep")),
        ("mkdir extra", None),
        ("echo found >extra/file", Some("3 two 3 b deep found")),
    ];
    each_traced_mode(|lab| {
        lab.shell("cd ws; echo 1 | tee read >sized; echo one >one; echo two >two; ln -s one link");
        lab.write("data/a", "").write("data/deep/unread", "");
        let script = "echo $(cat read link; stat -c %s sized; ls data; cat extra/file 2>/dev/null)";
        lab.targets(json!({"it": reader(script)}));
        let mut printed = "1 one 2 a deep";
        lab.print("it").ok().prints(&format!("{printed}\n")).ran(1);
        for (edit, changed) in edits {
            println!("{edit}");
            printed = changed.unwrap_or(printed);
            lab.shell(&format!("cd ws; {edit}"));
            lab.print("it").ok().prints(&format!("{printed}\n")).ran(changed.iter().len());
        }
        clone_again(&lab);
        lab.print("it").ok().prints(&format!("{printed}\n")).ran(0);
    });
}

#[test]
fn tenons_own_folders_in_it_look_empty_and_rerun_nothing() {
    each_traced_mode(|lab| {
        let root = lab.place("ws/cache");
        let lab = lab.with(&["--local-build-root", &root]);
        // With so many calls, another action would take the shortcut, where no call can be answered.
        let busy = "for n in $(seq 100); do test -e tenon-out/out && echo seen; done";
        let script = format!("find . | sort; {busy}; cd \"$OLDPWD\"; echo own >file; cat \"$(realpath file)\"");
        lab.write("src/a", "").targets(json!({"it": reader(&script)}));
        let listed = |more: &str| format!(".\n./ROOT\n./TARGETS\n./cache\n./src\n./src/a\n{more}./tenon-out\nown\n");
        lab.print("it").ok().prints(&listed("")).ran(1);
        lab.print("it").ok().prints(&listed("")).ran(0);
        lab.write("src/b", "").print("it").ok().prints(&listed("./src/b\n")).ran(1);
        assert_eq!(lab.read("tenon-out/out"), listed("./src/b\n"));
        lab.run(&["clean"]).ok();
        lab.print("it").ok().prints(&listed("./src/b\n")).ran(0);
    });
}

#[test]
fn it_cannot_be_changed_and_other_actions_do_not_see_it() {
    each_traced_mode(|lab| {
        let changes = ["echo 2 >file", "touch new", "rm file", "mv file new", "chmod 600 file", "mkdir tenon-out/new"];
        let script = changes.map(|change| format!("if ({change}) 2>/dev/null; then echo '{change}'; fi")).join("\n");
        let plain = action("plain", &["it"], &format!("echo \"[$TENON_CHECKOUT]\"; cat {} || :", lab.place("ws/file")));
        lab.write("file", "1\n").targets(json!({"it": reader(&format!("{script}; cat file")), "plain": plain}));
        let second = lab.run(&["build", "-j1", "-p", "plain"]).ok().ran(2);
        if has_landlock() && !lab.flags.contains(&"plain".to_owned()) {
            second.prints("[]\n");
        }
        lab.print("it").ok().prints("1\n").ran(0);
    });
}

#[test]
fn nothing_is_kept_if_a_file_changes_under_it() {
    each_traced_mode(|lab| {
        let script = format!("cat file; {} || :; cat file", lab.pause);
        lab.write("file", "1\n").targets(json!({"it": reader(&script)}));
        let build = ["build", "-p", "it"];
        lab.during(&build, || _ = lab.shell("echo 2 >new; mv new ws/file")).ok().prints("1\n2\n");
        lab.without_pauses(&build).ok().prints("2\n2\n").ran(1);
        lab.write("file", "1\n").without_pauses(&build).ok().prints("1\n1\n").ran(1);
    });
}

#[test]
fn a_busy_action_starts_only_once_right_after_an_edit() {
    each_traced_mode(|lab| {
        let busy = "for n in $(seq 100); do test -e $n || test -e ../$n || :; done";
        let counts =
            reader(&format!("printf . >>\"$OLDPWD/.lasting/starts\"; {busy}; cat \"$OLDPWD/.lasting/starts\""));
        let properties = json!({"checkout": "true", "lasting folder": "starts"});
        lab.write("99", "").targets(json!({"it": and(counts, "execution properties", properties)}));
        lab.print("it").ok().prints(".");
    });
}

#[test]
fn nothing_is_kept_without_tracing() {
    traced(|mut lab| {
        lab.write("file", "1\n").targets(json!({"it": reader("cat file")}));
        lab.run(&["build", "--sandbox=off", "-p"]).ok().prints("1\n");
        lab.write("file", "2\n").run(&["build", "--sandbox=off", "-p"]).ok().prints("2\n");
        lab.refused = vec![Refuse::Tracing];
        lab.print("it").ok().prints("2\n");
        lab.write("file", "3\n").print("it").ok().prints("3\n");
    });
}

#[test]
fn a_result_serves_no_other_checkout_even_behind_an_export_target() {
    traced(|lab| {
        let targets = json!({"made": reader("cat file"), "it": {"type": "export", "target": "made"}});
        lab.put("dep/TARGETS", targets.to_string()).shell("tar -cf ws/dep.tar dep");
        crate::faults::archive_repository(&lab);
        lab.targets(json!({"it": {"type": "install", "files": {"out": ["@", "dep", "", "it"]}}}));
        lab.write("file", "1\n").print("it").ok().prints("1\n").ran(1);
        lab.shell("cp -r ws second; echo 2 >second/file");
        let mut elsewhere = lab.command(&["build", "-p", "it"]);
        crate::lab::finish(elsewhere.current_dir(lab.outside("second"))).ok().prints("2\n").ran(1);
        lab.print("it").ok().prints("1\n").ran(0);
        lab.write("file", "3\n").print("it").ok().prints("3\n").ran(1);
    });
}

#[test]
fn a_wrong_value_of_the_property_is_named() {
    let lab = Lab::new();
    lab.targets(json!({"it": and(action("out", &[], ":"), "execution properties", json!({"checkout": "yes"}))}));
    lab.print("it").exits(1).says(r#"execution property "checkout" is wrong: "yes" is neither"#);
}
