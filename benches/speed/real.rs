//! Real work: compiling Lua, analysing with a full rule set, and the gates.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::measure::{Bench, Tool};
use crate::table::{self, Row, Unit};
use crate::workload;

/// Lua 5.4 in the crate `lua-src`, which Cargo has fetched.
fn lua_sources() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["metadata", "--format-version=1", "--offline", "--filter-platform=host-tuple"]);
    let metadata: Value = serde_json::from_slice(&cargo.output().expect("cargo").stdout).expect("metadata");
    let package = metadata["packages"].as_array().into_iter().flatten().find(|package| package["name"] == "lua-src");
    let manifest = Path::new(package.and_then(|package| package["manifest_path"].as_str()).expect("lua-src"));
    let mut folders = manifest.with_file_name("").read_dir().expect("lua-src").flatten();
    folders.find(|entry| entry.file_name().to_string_lossy().starts_with("lua-5.4")).expect("Lua 5.4").path()
}

/// A graph of shell commands, written for both tenon and Ninja. Outputs are below `out`, and name their targets.
#[derive(Default)]
pub struct Script {
    targets: serde_json::Map<String, Value>,
    ninja: String,
}

impl Script {
    pub fn add(&mut self, output: &str, inputs: &[String], command: &str) {
        let env = json!({"type": "'", "$1": {"PATH": "/usr/bin:/bin"}});
        self.targets.insert(
            output.into(),
            json!({"type": "generic", "deps": inputs, "outs": [output], "cmds": [command], "env": env}),
        );
        self.ninja += &format!("build {output}: run {}\n line = {}\n", inputs.join(" "), command.replace('$', "$$"));
    }

    /// The default target is all of them.
    pub fn write(mut self, bench: &Bench) {
        let all: Value = self.targets.keys().map(|name| json!([name, "."])).collect();
        self.targets.insert(String::new(), json!({"type": "install", "dirs": all}));
        bench.write("TARGETS", Value::from(self.targets).to_string());
        bench.write("build.ninja", format!("builddir = out\nrule run\n command = $line\n{}", self.ninja));
        bench.write("ROOT", "");
        bench.settle();
    }
}

/// Builds from nothing with those of `tools` that are installed.
pub fn cold(bench: &Bench, tools: &[Tool]) -> Row {
    Row::measure(&bench.among(tools), bench.settings.rounds, |tool, _| {
        bench.forget(tool);
        bench.run(tool, "build", &[])
    })
}

/// Copies Lua's files into the workspace, and gives their names in order.
pub fn copy_lua(bench: &Bench) -> Vec<String> {
    let mut names = Vec::new();
    for entry in lua_sources().read_dir().expect("Lua").flatten() {
        names.push(entry.file_name().to_string_lossy().into_owned());
        bench.write(&names[names.len() - 1], std::fs::read(entry.path()).expect("reading"));
    }
    names.sort();
    names
}

pub fn lua(bench: &Bench) {
    let names = copy_lua(bench);
    let with_ending = |ending: &'static str| names.iter().filter(move |name| name.ends_with(ending)).cloned();
    let (mut script, mut objects) = (Script::default(), Vec::new());
    for source in with_ending(".c") {
        let object = format!("out/{source}.o");
        let inputs: Vec<String> = with_ending(".h").chain([source.clone()]).collect();
        script.add(&object, &inputs, &format!("cc -O2 -fPIC -DLUA_USE_LINUX -c {source} -o {object}"));
        objects.push(object);
    }
    script.add("out/liblua.so", &objects, &format!("cc -shared -o out/liblua.so {} -lm -ldl", objects.join(" ")));
    script.write(bench);
    table::usual_head("Real work");
    cold(bench, &[Tool::Tenon, Tool::Baseline, Tool::Ninja]).print_against("Lua 5.4 at `-O2`, cold", Tool::Ninja);
    bench.run(Tool::Tenon, "install", &["-o", "../installed"]);
    assert!(bench.read("../installed/out/liblua.so") == bench.read("out/liblua.so"), "the libraries differ");
}

pub fn rules(bench: &Bench) {
    let count = bench.settings.libraries;
    let library = |name: &str, deps| json!({"type": ["@", "rules", "CC", "library"], "stage": [name], "deps": deps});
    workload::libraries(bench, count, library);
    let named = bench.settings.rules.as_ref().map(|rules| rules.canonicalize().expect("the rule set"));
    // Neither justbuild nor an earlier release has all the functions that tenon's own rules use.
    let tools = bench.among(if named.is_some() { &[Tool::Tenon, Tool::Baseline, Tool::Just] } else { &[Tool::Tenon] });
    let rules = named.unwrap_or_else(|| Path::new(env!("CARGO_MANIFEST_DIR")).join("rules"));
    let repositories = json!({"main": {"bindings": {"rules": "rules"}}, "rules": {"workspace_root": ["file", rules]}});
    bench.write("config.json", json!({"repositories": repositories}).to_string());
    bench.settle();
    let row = Row::measure(&tools, bench.settings.rounds, |tool, _| bench.run(tool, "analyse", &["-C", "config.json"]));
    table::usual_head("A full rule set");
    row.print_against(&format!("Analysis of {count} C++ libraries"), Tool::Just);
}

pub fn gate(bench: &Bench) {
    bench.write("facts.json", json!({"branch": "main", "title": "Fix the parser"}).to_string());
    bench.write("filters.yml", "on:\n  pr:\n    filters:\n      title: \"Fix*\"\n");
    let workflow = "workflows:\n  - name: w\n    if:\n      - rule: r\n    then:\n      - $addLabel(\"fix\")\n";
    bench.write("reviewpad.yml", format!("rules:\n  - name: r\n    spec: $contains($title(), \"Fix\")\n{workflow}"));
    bench.write("rules.pl", "submit_rule(submit(label('Any', ok(user(1))))).\n");
    let tools = bench.among(&[Tool::Tenon, Tool::Baseline]);
    let repeat = |command: &str, more: &[&str]| {
        Row::measure(&tools, 50 * bench.settings.rounds, |tool, _| bench.run(tool, command, more))
    };
    table::usual_head("Gates");
    let version = repeat("version", &[]);
    version.print("`version`", Unit::Time, &[]);
    let gates = [
        ("cond eval", "branch = main"),
        ("filters eval", "filters.yml"),
        ("workflows plan", "reviewpad.yml"),
        ("submit", "rules.pl"),
    ];
    for (language, rules) in gates {
        let row = repeat(&format!("gate {language}"), &[rules, "--facts", "facts.json"]);
        row.print(&format!("`gate {language}`"), Unit::Time, &[row.ratio(&version, Tool::Tenon, "`version`")]);
    }
}
