//! Without namespaces, as in a container, results are those of the full sandbox.

use std::path::Path;

use serde_json::json;

use crate::lab::{Lab, action, and, has_landlock, sandboxed, skip, traced};

fn without_namespaces(test: impl Fn(Lab) + Sync) {
    if !has_landlock() {
        return skip("there is no Landlock");
    }
    for mode in ["landlock", "plain"] {
        traced(|lab| test(lab.with(&["--sandbox", mode])));
    }
}

/// A workspace in which one action writes down the path of its folder, and another reads a file through that path.
fn remembering(lab: &Lab, remember: &str, follow: &str) {
    let user = |out| action(out, &["path", "data"], follow);
    lab.write("data", "1\n").targets(json!({
        "path": action("path", &[], remember), "a": user("a"), "b": user("b"), "it": action("out", &["a", "b"], "cat a b"),
    }));
}

#[test]
fn a_remembered_path_means_the_folder_of_the_action_that_uses_it() {
    // Python closes every descriptor before it starts a program.
    let in_python =
        "python3 -c 'import subprocess; subprocess.run([\"cat\", open(\"path\").read().strip() + \"/data\"])'";
    let cases = [
        ("pwd", "cat $(cat path)/data"),
        ("realpath .", "cd $(cat path); cat data"),
        ("pwd", in_python),
        ("pwd | gzip", "cat $(realpath $(zcat <path)/data)"),
    ];
    for (remember, follow) in cases {
        without_namespaces(|lab| {
            remembering(&lab, remember, follow);
            lab.print("it").ok().prints("1\n1\n").ran(4);
            lab.write("data", "2\n").print("it").ok().prints("2\n2\n").ran(3);
            lab.print("it").ok().ran(0);
        });
    }
}

#[test]
fn a_path_of_the_full_sandbox_is_not_served_where_it_leads_nowhere() {
    sandboxed(|lab| {
        remembering(&lab, "pwd", "cat $(cat path)/data");
        lab.print("it").ok().prints("1\n1\n");
        lab.write("data", "2\n").run(&["build", "-p", "it", "--sandbox=landlock"]).ok().prints("2\n2\n");
    });
}

/// A path in the host's `/tmp` that nothing has yet.
fn unused_name(lab: &Lab) -> String {
    format!("{}-name", Path::new("/tmp").join(lab.outside("").file_name().unwrap()).display())
}

#[test]
fn actions_that_use_one_name_in_tmp_do_not_meet_and_leave_nothing() {
    without_namespaces(|lab| {
        let name = unused_name(&lab);
        let user = |out| action(out, &[], &format!("mkdir -p {name}; echo {out} >>{name}/f; sleep 0.2; cat {name}/f"));
        lab.targets(
            json!({"a": user("a"), "b": user("b"), "c": user("c"), "it": action("out", &["a", "b", "c"], "cat a b c")}),
        );
        lab.run(&["build", "-j3", "-p", "it"]).ok().prints("a\nb\nc\n").ran(4);
        assert!(!Path::new(&name).exists());
        lab.print("it").ok().ran(0);
    });
}

#[test]
fn tools_that_insist_on_tmp_work_and_are_cached_although_the_build_root_lies_there() {
    let java = "class T { public static void main(String[] a) throws Exception { \
                System.out.println(java.io.File.createTempFile(\"abc\", null).delete()); } }";
    if !has_landlock() || !Path::new("/usr/bin/javac").exists() {
        return skip("this needs Landlock and Java");
    }
    let lab = Lab::new().with(&["--sandbox=landlock"]);
    let script = "java T.java; echo text >$(mktemp /tmp/name.XXXXXX)";
    let target = and(action("out", &["T.java"], script), "env", json!({"PATH": "/usr/bin:/bin"}));
    lab.write("T.java", java).targets(json!({"it": target}));
    lab.print("it").ok().prints("true\n").ran(1);
    lab.print("it").ok().ran(0);
}

#[test]
fn the_workspace_and_a_toolchain_in_tmp_cannot_be_changed_under_landlock() {
    if !has_landlock() {
        return skip("there is no Landlock");
    }
    let lab = Lab::new().with(&["--sandbox=landlock"]);
    lab.write("source", "kept").tool("sdk/bin/tool", "echo kept");
    let attempts = [lab.place("ws/source"), lab.place("sdk/bin/tool")].map(|file| {
        format!("for change in 'rm -f' 'chmod 0' 'truncate -s0' 'sed -i d'; do ! $change {file} 2>/dev/null; done")
    });
    let script = format!("{}; ! mv {} $TMPDIR 2>/dev/null; tool", attempts.join("; "), lab.place("ws"));
    let path = format!("{}:/usr/bin:/bin", lab.place("sdk/bin"));
    lab.targets(json!({"it": and(action("out", &[], &script), "env", json!({"PATH": path}))}));
    lab.print("it").ok().prints("kept\n");
    assert_eq!(lab.read("source"), "kept");
}

#[test]
fn actions_take_turns_at_a_port_and_one_that_reaches_another_server_is_not_cached() {
    without_namespaces(|lab| {
        let listen = || std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let (outside, unused) = (listen(), listen().local_addr().unwrap().port());
        let python =
            |out, code: String| action(out, &[], &format!("python3 -c 'from socket import *; import time; {code}'"));
        let serve = format!(
            "s = create_server((\"127.0.0.1\", {unused})); create_connection(s.getsockname()); time.sleep(0.3)"
        );
        let visit = format!("create_connection((\"127.0.0.1\", {}))", outside.local_addr().unwrap().port());
        lab.targets(json!({"a": python("a", serve.clone()), "b": python("b", serve), "c": python("c", visit)}));
        lab.run(&["build", "-j3", "//..."]).ok().says("it used the network").ran(3);
        lab.run(&["build", "-j3", "//..."]).ok().ran(1);
    });
}
