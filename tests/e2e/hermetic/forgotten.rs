//! A forgotten input is named.

use serde_json::json;

use crate::lab::{SYSTEM_PATH, action, and, sandboxed, traced};

fn hint(file: &str, target: &str) -> String {
    format!("it looked for {file}, which is in the workspace but is not declared as an input of {target}")
}

#[test]
fn a_header_is_named_with_the_target_that_lacks_it() {
    traced(|lab| {
        let compile = |deps| and(action("out", deps, "cc -E -P -Iinc main.c"), "env", json!({"PATH": SYSTEM_PATH}));
        lab.write("lib/main.c", "#include \"util.h\"\nWORD\n").write("lib/inc/util.h", "#define WORD right\n");
        lab.json("lib/TARGETS", json!({"bad": compile(&["main.c"]), "good": compile(&["main.c", "inc/util.h"])}));
        lab.print("//lib:bad").exits(1).says(&hint("lib/inc/util.h", "//lib:bad"));
        lab.print("//lib:good").ok().prints("right\n");
        lab.write("lib/main.c", "#include <sub/more.h>\n").write("lib/inc/sub/more.h", "");
        for target in ["//lib:bad", "//lib:good"] {
            lab.print(target).exits(1).says(&hint("lib/inc/sub/more.h", target));
        }
    });
}

#[test]
fn it_is_named_however_the_action_looked_and_failed() {
    let scripts =
        ["cat d/data", "cd d; cat data", "test -f d/data", "./d/data", ". ./d/data", "cp d/data out; echo goes on"];
    traced(|lab| {
        lab.write("d/data", "").write("d/declared", "");
        for script in scripts {
            lab.targets(json!({"it": {"type": "generic", "outs": ["out"], "deps": ["d/declared"], "cmds": [script]}}));
            lab.print("it").exits(1).says(&hint("d/data", "//:it"));
        }
    });
}

#[test]
fn an_absolute_path_into_the_workspace_is_named() {
    sandboxed(|lab| {
        lab.write("data", "");
        lab.script(&format!("cat {}", lab.place("ws/data"))).exits(1).says(&hint("data", "//:it"));
    });
}

#[test]
fn nothing_is_blamed_that_is_not_in_the_workspace_or_was_declared() {
    traced(|lab| {
        lab.write("data", "").write("unused", "");
        lab.targets(json!({"it": action("out", &["data"], "rm data; cat data nowhere")}));
        assert!(!lab.print("it").exits(1).stderr.contains("it looked for"));
    });
}

#[test]
fn a_tool_that_the_sandbox_hides_is_named() {
    sandboxed(|lab| {
        // This is how a shim of pyenv works.
        let tool = lab.tool("home/tools/real", "echo tool").tool("home/bin/mytool", &lab.place("home/tools/real"));
        let path = format!("{}:{SYSTEM_PATH}", tool.place("home/bin"));
        lab.targets(json!({"it": and(action("out", &[], "mytool"), "env", json!({"PATH": path}))}));
        lab.print("it").exits(1).says("home/tools/real, which the sandbox hides");
        lab.run(&["build", "-p", "--sandbox-expose", "../home/tools"]).ok().prints("tool\n");
    });
}
