//! A generated monorepo: libraries in products of 50, each with 10 sources, 2 headers and up to 3 dependencies.

use std::collections::BTreeSet;
use std::fmt::Write;

use serde_json::{Value, json};

use crate::measure::Bench;

const PRODUCT: usize = 50;

fn sources() -> Vec<String> {
    (0..10).map(|at| format!("s{at}.c")).collect()
}

const HEADERS: [&str; 2] = ["h0.h", "h1.h"];

/// Writes the libraries' files, with the TARGETS that `target` gives for a name and its dependencies.
/// Tells for each library which ones it reaches, itself included.
pub fn libraries(bench: &Bench, count: usize, target: impl Fn(&str, Value) -> Value) -> Vec<BTreeSet<usize>> {
    let (mut random, mut closures) = (fastrand::Rng::with_seed(1), Vec::<BTreeSet<usize>>::new());
    for index in 0..count {
        let (name, deps) = (format!("lib{index}"), random.choose_multiple(index - index % PRODUCT..index, 3));
        closures.push(deps.iter().flat_map(|dep| &closures[*dep]).copied().chain([index]).collect());
        for file in sources().iter().map(String::as_str).chain(HEADERS) {
            let line = |at| format!("int {name}_{}_{at} = {};\n", &file[..2], random.u64(..1 << 60));
            bench.write(&format!("{name}/{file}"), (0..100).map(line).collect::<String>());
        }
        let mut target =
            target(&name, deps.iter().map(|dep| json!([format!("lib{dep}"), format!("lib{dep}")])).collect());
        (target["name"], target["srcs"], target["hdrs"]) = (json!([name]), json!(sources()), json!(HEADERS));
        bench.write(&format!("{name}/TARGETS"), format!("{:#}", json!({&name: target})));
    }
    let all: Value = (0..count).map(|index| json!([[format!("lib{index}"), format!("lib{index}")], "."])).collect();
    bench.write("TARGETS", json!({"": {"type": "install", "dirs": all}}).to_string());
    bench.write("ROOT", "");
    closures
}

/// Each source is "compiled" against all headers that its library reaches, and each library "archived", by `cat`
/// and `grep`, so that the build tool's own cost shows: 11 actions a library.
pub fn monorepo(bench: &Bench, count: usize) {
    let closures = libraries(bench, count, |_, deps| json!({"type": ["rules", "library"], "deps": deps}));
    bench.write("rules/RULES", include_str!("RULES.monorepo"));
    let mut ninja = String::from(
        "builddir = out\nrule cc\n command = cat $in > $out\nrule ar\n command = grep -hv '^#' $in > $out\n",
    );
    for (index, closure) in closures.iter().enumerate() {
        let headers = closure.iter().flat_map(|library| HEADERS.map(|header| format!(" lib{library}/{header}")));
        let _ = writeln!(ninja, "build lib{index}.headers: phony{}", headers.collect::<String>());
        let mut objects = String::new();
        for source in sources() {
            let object = format!("out/lib{index}/{}.o", &source[..2]);
            let _ = writeln!(ninja, "build {object}: cc lib{index}/{source} | lib{index}.headers");
            objects += &format!(" {object}");
        }
        let _ = writeln!(ninja, "build out/lib{index}.a: ar{objects}");
        if index % 100 == 0 || index + 1 == count {
            // In pieces: a child's peak memory starts from this process's.
            if index == 0 {
                bench.write("build.ninja", &ninja)
            } else {
                bench.append("build.ninja", &ninja)
            }
            ninja.clear();
        }
    }
}
