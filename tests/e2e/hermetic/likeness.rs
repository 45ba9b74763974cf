//! A result that was made without namespaces serves the full sandbox only if its action could not tell.

use serde_json::json;

use crate::lab::{Lab, action, has_landlock, has_namespaces};

#[test]
fn only_what_would_have_been_the_same_is_served() {
    if !(has_namespaces() && has_landlock()) {
        return;
    }
    let lab = Lab::new();
    lab.write("input", "text\n").write("../beside", "");
    let beside = format!("if test -e {}; then echo there; fi", lab.place("beside"));
    let alike = [
        "cat input",
        "test -w . && test -w /tmp",
        "sort input >/tmp/likeness-$$ && rm /tmp/likeness-$$",
        "test -e /no/such/file || echo none",
    ];
    let different = [
        "id -u",
        "uname -n",
        "pwd",
        "wc -l </etc/passwd",
        "cat /proc/self/status",
        "stat -c %u input",
        "test -w /usr/lib || :",
        &beside,
    ];
    for (scripts, count) in [(&alike[..], 0), (&different[..], 1)] {
        for script in scripts {
            lab.targets(json!({"it": action("out", &["input"], script)}));
            lab.run(&["build", "--sandbox=landlock"]).ok().ran(1);
            let full = lab.run(&["build", "--sandbox=strict"]).ok();
            assert!(full.stderr.contains(&format!(": {count} action")), "{script}: {}", full.stderr);
        }
    }
}

#[test]
fn a_test_that_has_passed_under_landlock_need_not_run_in_the_full_sandbox() {
    if !(has_namespaces() && has_landlock()) {
        return;
    }
    for (script, count) in [("echo fine", 0), ("pwd", 1)] {
        let lab = Lab::new();
        let test = json!({"type": ["@", "rules", "shell/test", "script"], "name": ["it"], "test": ["it.sh"]});
        lab.write("it.sh", script).targets(json!({"it": test}));
        lab.run(&["test", "--sandbox=landlock"]).ok().ran(1);
        lab.run(&["test", "--sandbox=strict"]).ok().ran(count);
    }
}
