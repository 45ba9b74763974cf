//! Odd names of files, modules, targets and roots.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use serde_json::json;

use crate::lab::{Lab, action, and, contents, each_user, finish};

#[test]
fn any_name_will_do() {
    let long = "n".repeat(255);
    let names = [
        "a b",
        " a ",
        "-rf",
        "--",
        "é",
        "e\u{301}",
        "日本語🙂",
        "a\nb",
        "a\\b",
        "$x'\"`",
        "*?[a]",
        "a,b=c#%s",
        "...a",
        &long,
    ];
    each_user(|lab| {
        for name in names {
            // The name is that of the workspace, the build root, a module, a target, a source and an output.
            let (root, source) = (lab.outside("roots").join(name), format!("d/{name}"));
            let copy = json!({"type": "generic", "outs": [name], "env": {"type": "'", "$1": {"N": name}},
                "cmds": ["cat \"d/$N\" \"t/$N\" >\"./$N\""],
                "deps": [source, ["TREE", null, "t"]]});
            let module = format!("roots/{name}/{name}");
            lab.put(&format!("{module}/{source}"), "file ").put(&format!("{module}/t/{name}"), "tree");
            lab.put(&format!("{module}/TARGETS"), json!({name: copy}).to_string());
            let (store, out) = (lab.outside("stores").join(name), lab.outside("outs").join(name));
            let label = format!("//{name}:{name}");
            for (words, runs) in [(&["--", name, name][..], 1), (&[&label], 0)] {
                let mut command = lab.command(&["install", "-w"]);
                command.arg(&root).arg("--local-build-root").arg(&store).arg("-o").arg(&out).args(words);
                assert!(
                    !finish(&mut command).ok().ran(runs).stderr.contains("falls back") || !crate::lab::has_namespaces()
                );
                assert_eq!(contents(&out), [format!("{name}: file tree")]);
            }
        }
    });
}

#[test]
fn a_file_whose_name_is_not_utf8_is_named_where_it_matters() {
    let lab = Lab::new();
    lab.write("d/good.c", "good").targets(json!({
        "tree": and(action("out", &[], ""), "deps", json!([["TREE", null, "d"]])),
        "made": {"type": "generic", "out_dirs": ["t"], "cmds": ["touch t/bad$(printf '\\377').txt"]},
    }));
    let glob = |pattern| and(action("out", &[], "cat *.c"), "deps", json!([["GLOB", null, pattern]]));
    lab.json("d/TARGETS", json!({"some": glob("*.c"), "all": glob("*")}));
    fs::write(lab.path("d").join(OsStr::from_bytes(b"bad\xff.txt")), "").unwrap();
    lab.print("//d:some").ok().prints("good");
    for (target, code) in [("//:tree", 8), ("//d:all", 8), ("//:made", 1)] {
        lab.print(target).exits(code).says("bad\u{fffd}.txt").says("not UTF-8");
    }
}

#[test]
fn a_root_whose_name_is_not_utf8_works_or_is_named() {
    let lab = Lab::new();
    let odd = |name: &str| lab.outside(name).join(OsStr::from_bytes(b"odd\xff"));
    lab.write("in", "text").targets(json!({"it": action("out", &["in"], "cat in")}));
    finish(lab.command(&["install", "--local-build-root"]).arg(odd("store")).arg("-o").arg(odd("out"))).ok();
    assert_eq!(contents(&odd("out")), ["out: text"]);
    fs::rename(lab.path(""), odd("home")).unwrap();
    lab.write("ROOT", "");
    finish(lab.command(&["build", "-p", "-w"]).arg(odd("home"))).exits(8).says("odd\u{fffd}").says("not UTF-8");
}

#[test]
fn a_nul_or_an_overlong_name_is_named() {
    let (lab, long) = (Lab::new(), "n".repeat(300));
    for name in ["a\0b", &long] {
        lab.targets(json!({
            "source": action("out", &[name], ""),
            "output": {"type": "generic", "outs": [name], "cmds": ["true"]},
            "file": {"type": "file_gen", "name": name},
            "input": action("out", &["file"], ""),
        }));
        for target in ["source", "output", "file", "input"] {
            let run = lab.run(&["install", "-o", "../out", target]);
            assert!(matches!(run.code, Some(1 | 8 | 16)), "{run:?}");
            run.says(if name == long { "nnnnnnnn" } else { "a\\u" });
        }
    }
    assert_eq!(contents(&lab.outside("out")), [""; 0]);
}
