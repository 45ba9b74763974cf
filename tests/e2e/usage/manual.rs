//! The manual says what the program does.

use std::fmt::Write;

use serde_json::Value;

use crate::support::Space;

fn prose(lines: &Value) -> String {
    let lines = lines.as_array().expect("a doc string").iter().map(|line| line.as_str().unwrap().trim());
    lines
        .filter(|line| !line.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
        .replace('|', "\\|")
        .replace('<', "\\<")
        .replace('*', "\\*")
}

/// Also shows that every rule, field and variable has a doc string. `TENON_BLESS=1` writes the page.
#[test]
fn the_rule_reference_is_made_from_the_doc_strings() {
    let (space, package) = (Space::new(), std::path::Path::new(env!("CARGO_MANIFEST_DIR")));
    let mut page = String::from(
        "# Rule reference\n\nThe rules of [the library](rule-library.md), as `tenon describe --rule @rules//MODULE:NAME` shows them. This page is\n\
         generated from their doc strings: `TENON_BLESS=1 cargo test rule_reference` writes it.\n",
    );
    let mut modules = vec![String::new()];
    while let Some(module) = modules.pop() {
        let folder = package.join("rules").join(&module);
        let inner = folder.read_dir().unwrap().map(Result::unwrap).filter(|entry| entry.path().is_dir());
        modules.extend(
            inner.map(|entry| format!("{module}/{}", entry.file_name().display()).trim_start_matches('/').to_owned()),
        );
        modules.sort_by(|a, b| b.cmp(a));
        let Ok(file) = std::fs::File::open(folder.join("RULES")) else { continue };
        let as_json = space.command(&["fmt", "--to", "json", "-"]).current_dir(&folder).stdin(file).output().unwrap();
        for name in serde_json::from_slice::<Value>(&as_json.stdout).unwrap().as_object().unwrap().keys() {
            let rule = space.run(&["describe", "--rule", "--json", &format!("@rules//{module}:{name}")]).ok().json();
            write!(
                page,
                "\n## `[\"{module}\", \"{name}\"]`\n\n{}\n\n| Name | Kind | Meaning |\n| --- | --- | --- |\n",
                prose(&rule["doc"])
            )
            .unwrap();
            for (field, declared) in rule["fields"].as_object().into_iter().flatten() {
                let default =
                    declared.get("default").map(|default| format!(" The default is `{default}`.")).unwrap_or_default();
                let required = if declared["required"] == true { ", required" } else { "" };
                let (kind, doc) = (declared["kind"].as_str().unwrap(), prose(&declared["doc"]).replace('\n', " "));
                writeln!(page, "| `{field}` | {kind}{required} | {doc}{default} |").unwrap();
            }
            let kinds = [
                ("string_fields", "strings", "field_doc"),
                ("config_fields", "strings", "field_doc"),
                ("target_fields", "targets", "field_doc"),
                ("config_vars", "variable", "config_doc"),
            ];
            for (key, kind, docs) in kinds {
                for field in rule[key].as_array().into_iter().flatten().map(|field| field.as_str().unwrap()) {
                    assert!(rule[docs][field].is_array(), "{module}:{name} does not document {field}");
                    writeln!(page, "| `{field}` | {kind} | {} |", prose(&rule[docs][field])).unwrap();
                }
            }
            for result in ["artifacts", "runfiles"] {
                let doc = Some(&rule[format!("{result}_doc")]).filter(|doc| !doc.is_null());
                doc.into_iter().for_each(|doc| writeln!(page, "| | {result} | {} |", prose(doc)).unwrap());
            }
        }
    }
    let path = package.join("docs/rule-reference.md");
    if std::env::var_os("TENON_BLESS").is_some() {
        std::fs::write(&path, &page).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page, "the page is out of date: run with TENON_BLESS=1");
}

#[test]
fn the_justlang_reference_has_every_function() {
    let page = include_str!("../../../docs/justlang.md");
    let rows = include_str!("../../../crates/expr/src/justlang/library.rs").split(" row(\"").skip(1);
    let names: Vec<&str> = rows.filter_map(|row| row.split('"').next()).collect();
    assert!(names.len() > 50);
    for name in names {
        assert!(page.contains(&format!("`{name}(")), "{name}");
    }
}

#[test]
fn the_language_reference_has_every_function() {
    let (page, table) =
        (include_str!("../../../docs/language.md"), include_str!("../../../crates/expr/src/signature.rs"));
    let rows = table.lines().filter(|line| line.starts_with("        ") && line.contains("\" ("));
    let names: Vec<&str> = rows.filter_map(|row| row.split('"').nth(1)).collect();
    assert!(names.len() > 60);
    for name in names.into_iter().filter(|name| *name != "`") {
        assert!(page.contains(&format!("`{name}`")), "{name}");
    }
}
