//! The manual says what the program does.

use std::fmt::Write;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::lab::files;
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
    let (space, package) = (Space::new(), Path::new(env!("CARGO_MANIFEST_DIR")));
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

/// Every page of the manual with its text, by its path from the top of the project.
fn pages() -> Vec<(PathBuf, String)> {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"));
    let at_top = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md"].map(|name| top.join(name));
    let paths =
        files(&top.join("docs")).into_iter().chain(at_top).filter(|it| it.extension().is_some_and(|it| it == "md"));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}

/// The name by which a link leads to `heading`, as GitHub makes it.
fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches('#').trim().chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
    String::from_iter(kept).to_lowercase().replace(' ', "-")
}

#[test]
fn every_link_leads_somewhere() {
    let mut broken = Vec::new();
    for (page, text) in pages() {
        let prose = String::from_iter(text.split("```").step_by(2));
        for link in prose.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|it| !it.contains("://"))
        {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_section = || {
                std::fs::read_to_string(&target).unwrap().lines().any(|it| it.starts_with('#') && anchor(it) == section)
            };
            if !target.exists() || !section.is_empty() && !has_section() {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_example_in_justlang_names_only_rules_and_fields_that_exist() {
    let space = Space::new();
    for (page, text) in pages() {
        for example in text.split("```jsonnet\n").skip(1).filter_map(|rest| rest.split("```").next()) {
            let found = space.write("TARGETS", example).run(&["check", "--json"]).json();
            let is_of_a_file = |finding: &Value| finding["code"] == "unknown-target";
            assert!(found["diagnostics"].as_array().unwrap().iter().all(is_of_a_file), "{page:?}: {found}");
        }
    }
}

/// Each row of the README's table links to a section, and each column is a row there.
#[test]
fn the_readmes_figures_are_those_of_the_benchmark() {
    let cells = |line: &'static str| Vec::from_iter(line.trim_matches('|').split('|').map(str::trim));
    let section = include_str!("../../../README.md").split("\n## Speed").nth(1).unwrap().split("\n## ").next().unwrap();
    let table = Vec::from_iter(section.lines().filter(|line| line.starts_with('|')).map(cells));
    let mut compared = 0;
    for row in &table[2..] {
        let name = row[0].split_once('#').unwrap().1.trim_end_matches(')');
        let mut sections = include_str!("../../../docs/performance.md").split("\n#");
        let figures = sections.find(|section| anchor(section.lines().next().unwrap()) == name).unwrap();
        for (case, figure) in table[0].iter().zip(row).skip(2).filter(|(_, figure)| !figure.is_empty()) {
            let measured = figures.lines().map(cells).find(|cells| cells[0].starts_with(case));
            assert_eq!(measured.unwrap().last(), Some(figure), "{name}: {case}");
            compared += 1;
        }
    }
    assert!(compared >= 10);
}
