//! Falling back where the machine refuses, and what each mode keeps.

use serde_json::json;

use super::sight::pry;
use crate::lab::{Refuse, SYSTEM_PATH, action, and, each_user, has_landlock, sandboxed, skip, traced};

#[test]
fn a_refusal_at_any_step_falls_back_and_says_so_once() {
    let landlock = if has_landlock() { "Landlock" } else { "a plain folder" };
    let cases: [(&[Refuse], &str, &str); 6] = [
        (&[Refuse::Unshare], landlock, "allow user namespaces"),
        (&[Refuse::Mount], landlock, "allow user namespaces"),
        (&[Refuse::HostName], landlock, "allow user namespaces"),
        (&[Refuse::Unshare, Refuse::Landlock], "a plain folder", "lsm="),
        (&[Refuse::Tracing], "namespaces without tracing", "intercepts system calls"),
        (&[Refuse::Unshare, Refuse::Landlock, Refuse::Tracing], "a plain folder without tracing", "lsm="),
    ];
    for (refused, mode, remedy) in cases {
        sandboxed(|mut lab| {
            lab.refused = refused.to_vec();
            let part = |name| action(name, &[], &format!("id -u >/dev/null; echo {name}"));
            lab.targets(
                json!({"a": part("a"), "b": part("b"), "it": action("out", &["a", "b"], "id -u >/dev/null; cat a b")}),
            );
            lab.run(&["build", "--sandbox=strict", "it"]).exits(16).says("allows no weaker sandbox").ran(0);
            let run =
                lab.print("it").ok().prints("a\nb\n").says(&format!("falls back to {mode}, as")).says(remedy).ran(3);
            assert_eq!(run.stderr.matches("falls back").count(), 1);
            lab.print("it").ok().prints("a\nb\n").ran(0);
            lab.run(&["build", "--sandbox=strict", "it"]).exits(16);
            lab.refused.clear();
            assert!(!lab.print("it").ok().prints("a\nb\n").ran(3).stderr.contains("falls back"));
        });
    }
}

#[test]
fn a_weaker_result_never_serves_a_stronger_mode() {
    sandboxed(|lab| {
        lab.put("home/secret", "seen\n");
        let script =
            format!("cat {} 2>/dev/null || echo hidden; test $PWD != /action || echo fixed", lab.place("home/secret"));
        lab.targets(json!({"a": action("a", &[], &script), "it": action("out", &["a"], "cat a")}));
        let build = |mode| lab.run(&["build", "-p", "it", "--sandbox", mode]).ok();
        build("off").prints("seen\n").ran(2);
        build("plain").prints("seen\n").ran(2);
        if has_landlock() {
            build("landlock").prints("hidden\n").ran(2);
        } else {
            skip("there is no Landlock");
        }
        build("strict").prints("hidden\nfixed\n").ran(2);
        build("auto").prints("hidden\nfixed\n").ran(0);
        build("off").prints("seen\n").ran(0);
        build("auto").prints("hidden\nfixed\n").ran(0);
    });
}

#[test]
fn landlock_keeps_actions_from_the_workspace_home_and_store() {
    if !has_landlock() {
        return skip("there is no Landlock");
    }
    each_user(|mut lab| {
        lab.refused = vec![Refuse::Unshare];
        let secrets = ["ws/secret", "home/secret", "home/.cargo/secret", "home/.cache/tenon/tenon-store-1/secret"];
        secrets.iter().for_each(|path| _ = lab.put(path, "seen\n"));
        let script = format!("mytool; echo temporary >$(mktemp); {}", pry(&secrets.map(|path| lab.place(path))));
        let path =
            format!("{}:{SYSTEM_PATH}", lab.tool("home/.cargo/bin/mytool", "echo tool").place("home/.cargo/bin"));
        lab.targets(json!({"it": and(action("out", &[], &script), "env", json!({"PATH": path}))}));
        lab.print("it").ok().prints(&format!("tool\n{}", "hidden\n".repeat(4)));
        assert!(secrets.iter().all(|path| !lab.outside(&format!("{path}.new")).exists()));
    });
}

#[test]
fn weaker_modes_give_no_capabilities() {
    for mode in ["landlock", "plain"] {
        each_user(|lab| {
            let script = "grep -e CapEff -e CapPrm /proc/self/status | cut -f2";
            lab.with(&["--sandbox", mode]).script(script).ok().prints(&"0000000000000000\n".repeat(2));
        });
    }
}

#[test]
fn every_mode_keys_on_the_programs_that_a_command_names() {
    let cases: [(&str, &[Refuse]); 5] =
        [("auto", &[Refuse::Tracing]), ("plain", &[Refuse::Tracing]), ("landlock", &[]), ("plain", &[]), ("off", &[])];
    for (mode, refused) in cases {
        traced(|lab| {
            let mut lab = lab.with(&["--sandbox", mode]);
            lab.refused = refused.to_vec();
            let path = format!("{}:{}:{SYSTEM_PATH}", lab.place("first/bin"), lab.place("sdk/bin"));
            lab.targets(json!({"it": and(action("out", &[], "true && mytool|cat"), "env", json!({"PATH": path}))}));
            let first = lab.tool("sdk/bin/mytool", "echo 1").print("it").ok().prints("1\n");
            assert_eq!(first.stderr.contains("only the programs that a command names"), !refused.is_empty());
            lab.shell("touch sdk/bin/mytool").print("it").ok().ran(0);
            lab.tool("sdk/bin/mytool", "echo 2").print("it").ok().prints("2\n");
            lab.tool("first/bin/mytool", "echo 3").print("it").ok().prints("3\n");
        });
    }
}
