//! `describe`, `rebuild`, `traverse`, `man` and the store's subcommands.

use serde_json::{Value, json};

use super::{file, generic};
use crate::programs::{bash, has};
use crate::support::Space;

#[test]
fn describe_shows_doc_strings() {
    let space = Space::new();
    let rule = json!({
        "doc": ["About it."], "string_fields": ["s"], "field_doc": {"s": ["A field."]},
        "config_vars": ["V"], "config_doc": {"V": ["A variable."]}, "provides_doc": {"p": ["A provider."]},
        "expression": {"type": "RESULT"},
    });
    let export =
        json!({"type": "export", "target": "t", "flexible_config": ["V"], "config_doc": {"V": ["Passed on."]}});
    space.json("RULES", json!({"r": rule})).json("TARGETS", json!({"t": {"type": "r"}, "e": export}));
    let text = " | About it.\n String fields\n - \"s\"\n   | A field.\n Variables taken from the configuration\n - \"V\"\n   \
        | A variable.\n Result\n - Artifacts\n - Runfiles\n - Documented providers\n   - p\n     | A provider.\n\n";
    space.run(&["describe", "--rule", "r"]).ok().prints(text);
    let head = r#"[["@","","","t"],{}] is defined by user-defined rule ["@","","","r"]."#;
    space.run(&["describe", "t"]).ok().prints(&format!("{head}\n\n{text}"));
    let described = space.run(&["describe", "t", "--json"]).ok().json();
    assert_eq!((&described["type"], &described["field_doc"]), (&json!(["@", "", "", "r"]), &rule["field_doc"]));
    assert!(space.run(&["describe", "e"]).ok().stdout.contains("| Passed on."));
    space.run(&["describe", "--rule", "rr"]).exits(8).says("did you mean \"r\"?");
}

#[test]
fn rebuild_names_the_action_that_is_not_reproducible() {
    let space = Space::new();
    let noisy = generic("noise", json!([]), "head -c 16 /dev/urandom >noise");
    space.json("TARGETS", json!({"": generic("copy", json!(["noisy"]), "cp noise copy"), "noisy": noisy}));
    space.run(&["build"]).ok();
    let run = space.run(&["rebuild", "--dump-flaky", "flaky"]).ok().ran(2).says("//:noisy (noise) is flaky");
    assert!(!run.stderr.contains("(copy) is flaky"));
    let dump: Value = serde_json::from_str(&space.read("flaky")).unwrap();
    let flaky: Vec<&Value> = dump["flaky actions"].as_object().unwrap().values().collect();
    assert!(flaky.len() == 1 && flaky[0]["noise"]["cached"]["id"] != flaky[0]["noise"]["rebuilt"]["id"], "{dump}");
    assert_eq!(dump["cache misses"], json!([]));
}

#[test]
fn traverse_builds_a_dumped_graph() {
    let space = Space::new();
    let targets = json!({
        "": generic("o", json!(["source", "layers"]), "cat source t/blob >o"),
        "layers": {"type": "tree_overlay", "name": "t", "deps": ["made"]},
        "made": file("blob", "b"),
    });
    space.write("source", "a").json("TARGETS", targets);
    space.run(&["analyse", "--dump-graph", "graph", "--dump-artifacts-to-build", "wanted"]).ok();
    let traverse = ["traverse", "-g", "graph", "-a", &space.read("wanted"), "-o", "out", "-P", "o"];
    space.run(&traverse).ok().prints("ab").ran(1);
    assert_eq!(space.read("out/o"), "ab");
    space.run(&["build"]).ok().ran(0);

    let own = json!({"type": "ACTION", "data": {"id": "a", "path": "o"}});
    space.json("graph", json!({"actions": {"a": {"command": ["true"], "output": ["o"], "input": {"i": own}}}}));
    let wanted = json!({"o": own}).to_string();
    space.run(&["traverse", "-g", "graph", "-a", &wanted, "-o", "out"]).exits(8).says("\"a\" depends on itself");
}

#[test]
fn traverse_knows_blobs_by_gits_ids() {
    if has("git") && has("bash") {
        let space = Space::new();
        space.json("graph", json!({"blobs": ["listed"]}));
        let script = r#"git init -q; known() { echo '{"type": "KNOWN", "data": {"file_type": "f", "size": 6, "id": "'$1'"}}'; }
            a=$(printf listed | git hash-object --stdin); b=$(printf stored | git hash-object -w --stdin)
            tenon traverse -g graph --git-cas . -o out -a "{\"a\": $(known $a), \"b\": $(known $b)}" && cat out/a out/b"#;
        bash(&space, script, &[]).ok().prints("listedstored");
    }
}

#[test]
fn objects_go_into_the_store_and_come_out_again() {
    let space = Space::new();
    space.write("d/sub/f", "content");
    std::os::unix::fs::symlink("sub/f", space.path("d/link")).unwrap();
    let id = |args: &[&str]| format!("[{}::t]", space.run(&[&["add-to-cas"], args].concat()).ok().stdout.trim());
    let tree = id(&["d"]);
    space.run(&["install-cas", &tree, "-P", "sub/f"]).ok().prints("content");
    assert!(space.run(&["install-cas", &tree]).ok().json()["link"].as_str().unwrap().ends_with(":5:l]"));
    assert!(
        space.run(&["install-cas", &id(&["d", "--resolve-special", "tree-all"])]).json()["link"]
            .as_str()
            .unwrap()
            .ends_with(":7:f]")
    );
    assert!(space.run(&["install-cas", &id(&["d", "--resolve-special", "ignore"])]).ok().json()["link"].is_null());
    space.run(&["install-cas", &tree, "-o", "copy"]).ok();
    space.run(&["install-cas", &tree, "-o", "copy"]).ok();
    assert_eq!([space.read("copy/link"), space.read(&format!("copy/{}/link", &tree[1..65]))], ["content"; 2]);
    space.run(&["install-cas", &tree, "--archive", "-o", "d.tar"]).ok();
    tar::Archive::new(std::fs::File::open(space.path("d.tar")).unwrap()).unpack(space.path("unpacked")).unwrap();
    assert_eq!(id(&["unpacked"]), tree);
    space.run(&["install-cas", &tree, "-P", "absent"]).exits(16).prints("");
    space.run(&["install-cas", &"0".repeat(64)]).exits(16).says("not in the store");
}

#[test]
fn listed_artifacts_can_be_had_by_id_even_if_they_are_sources() {
    let space = Space::new();
    space.write("source", "text").write("TARGETS", "{}");
    let dump = space.run(&["build", "source", "--dump-artifacts", "-"]).ok().json();
    space.write("source", "edited").run(&["install-cas", dump["source"]["id"].as_str().unwrap()]).ok().prints("text");
}

#[test]
fn there_is_a_manual_page_for_each_subcommand() {
    let space = Space::new();
    space.run(&["man", "-o", "pages"]).ok();
    assert!(space.read("pages/tenon-build.1").contains("keep\\-going"));
    assert!(space.run(&["man"]).ok().stdout.contains("tenon\\-test(1)"));
}
