//! Single commands through `tenon exec`, beside the bare command.

use std::path::Path;
use std::process::Command;

use crate::clones::sh;
use crate::measure::{Bench, Sample, Tool};
use crate::real;
use crate::table::{self, Row, Unit};

/// Debian's `python3-pytest` and `python3-toolz` lie here.
const PYTHON_PACKAGES: &str = "/usr/lib/python3/dist-packages";
const KEPT: &str = "tenon: it ran, and its result is kept\n";
const FROM_CACHE: &str = "tenon: its result is from the cache\n";

/// Runs `line` through `tenon exec`, which has to end with the words `outcome`.
fn through_exec(bench: &Bench, line: &str, outcome: &str) -> Sample {
    let store = format!("--local-build-root={}", bench.folder.join("tenon").display());
    let mut command = Command::new(env!("CARGO_BIN_EXE_tenon"));
    command.args(["exec", "-v", &store, "--"]).args(line.split(' '));
    let sample = bench.time(command).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(bench.printed().ends_with(outcome), "{line}: {}", bench.printed());
    sample
}

fn bare(bench: &Bench, line: &str) -> Sample {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().expect("a program"));
    command.args(words);
    bench.time(command).unwrap_or_else(|failure| panic!("{failure}"))
}

/// Prints how long all of `lines` take. With an `edit`, which is a file and a line for its end, each is a miss.
fn compare(bench: &Bench, name: &str, lines: &[String], edit: Option<(&str, &str)>, rounds: usize) {
    let sum =
        |run: &dyn Fn(&str) -> Sample| Sample { seconds: lines.iter().map(|line| run(line).seconds).sum(), bytes: 0.0 };
    let change = || edit.iter().for_each(|(file, text)| bench.append(file, text));
    // The first runs fill the tools' own caches, and tenon's of the digests of files.
    sum(&|line| bare(bench, line));
    bench.settle();
    sum(&|line| through_exec(bench, line, KEPT));
    let [mut ours, mut theirs] = [Row::default(), Row::default()];
    for round in 0..2 * rounds {
        change();
        // Each goes first in every other round.
        if matches!(round % 4, 0 | 3) {
            let outcome = if edit.is_some() { KEPT } else { FROM_CACHE };
            ours.add(Tool::Tenon, sum(&|line| through_exec(bench, line, outcome)));
        } else {
            theirs.add(Tool::Tenon, sum(&|line| bare(bench, line)));
        }
    }
    let [with, without] = [&ours, &theirs].map(|row| row.median(Tool::Tenon, Unit::Time).unwrap_or_default());
    let [ours, theirs] = [ours, theirs].map(|row| row.cell(Tool::Tenon, Unit::Time));
    let (ratio, more) = (format!("{:.2} ×", with / without), format!("{:+.1} ms", (with - without) * 1e3));
    table::line(&[name, &ours, &theirs, &ratio, &more]);
}

pub fn run(bench: &Bench) {
    let rounds = bench.settings.rounds;
    bench.write("ROOT", "");
    table::head(&["`tenon exec`", "Through it", "Bare", "Ratio", "Difference"]);

    let sources = real::copy_lua(bench).into_iter().filter(|name| name.ends_with(".c"));
    let compiles = Vec::from_iter(sources.map(|source| format!("cc -O0 -DLUA_USE_LINUX -c {source}")));
    let name = format!("Misses: {} compiles of Lua at `-O0`", compiles.len());
    compare(bench, &name, &compiles, Some(("lua.h", "/* An edit. */\n")), rounds);

    // The packages are copied, since those of a virtual environment lie in the workspace too.
    let packages = ["_pytest", "pytest", "pluggy", "iniconfig", "packaging", "toolz"];
    let mut copy = Command::new("cp");
    copy.arg("-rp").args(packages.map(|name| Path::new(PYTHON_PACKAGES).join(name))).arg(bench.path(""));
    assert!(copy.status().expect("cp").success(), "this part needs python3-pytest and python3-toolz");
    let pytest = ["python3 -m pytest -q toolz/tests".to_owned()];
    compare(bench, "A miss: the pytest suite of toolz", &pytest, Some(("toolz/utils.py", "# An edit.\n")), rounds);

    bench.write("page.js", include_str!("../../src/cli/commands/report/page.js"));
    let tsc = ["tsc --allowJs --declaration --target es2022 --outDir out page.js".to_owned()];
    compare(bench, "A miss: `tsc` on the report's script", &tsc, Some(("page.js", "// An edit.\n")), rounds);

    let cat = |folder: &str, count: usize| {
        let names = Vec::from_iter((0..count).map(|at| format!("{folder}/f{at}")));
        names.iter().for_each(|name| bench.write(name, name));
        [format!("cat {}", names.join(" "))]
    };
    let quick = 15 * rounds;
    compare(bench, "A miss: `cat` of one file", &cat("one", 1), Some(("one/f0", "more")), quick);
    compare(bench, "A hit: `cat` of 300 files", &cat("many", 300), None, quick);
    compare(bench, "A miss: `cat` of ten files", &cat("ten", 10), Some(("ten/f0", "more")), quick);
    compare(bench, "Its hit", &cat("ten-again", 10), None, quick);
    let others = 100 * bench.settings.libraries;
    (0..others).for_each(|at| bench.write(&format!("tree/d{}/f{at}", at / 100), "unread\n"));
    let name = format!("That miss among {others} other files");
    compare(bench, &name, &cat("tree/d0", 10), Some(("tree/d0/f0", "more")), quick);
    compare(bench, "Its hit", &cat("tree/d1", 10), None, quick);
}

/// Programs with threads, for which the tracer has no shortcut. Their sources come with Go and with the JDK.
pub fn with_threads(bench: &Bench) {
    let rounds = bench.settings.rounds;
    bench.write("ROOT", "");
    table::head(&["`tenon exec`", "Through it", "Bare", "Ratio", "Difference"]);

    sh(
        bench,
        "cp -rL \"$(go env GOROOT)/src/text/template/parse\" .; rm parse/*_test.go; printf 'module p\\ngo 1.19\\n' > parse/go.mod",
    );
    let go = [format!("env -C parse GOCACHE={} go build -a -o ../parse.a", bench.path("go-cache").display())];
    compare(
        bench,
        "A miss: `go build -a` of `text/template/parse`",
        &go,
        Some(("parse/lex.go", "// An edit.\n")),
        rounds,
    );

    sh(bench, "jar xf \"$(dirname \"$(realpath \"$(command -v javac)\")\")/../lib/src.zip\" java.logging");
    let source = "java.logging/java/util/logging/Logger.java";
    let javac = [format!("javac -nowarn --patch-module java.logging=java.logging -d classes {source}")];
    compare(bench, "A miss: `javac` on `java.util.logging.Logger`", &javac, Some((source, "// An edit.\n")), rounds);

    let objects = real::copy_lua(bench).into_iter().filter_map(|name| Some(format!("{}.o", name.strip_suffix(".c")?)));
    sh(bench, "cc -fPIC -c *.c; echo -lm > flags");
    let link = [format!("cc -shared -fuse-ld=lld -o lua.so {} @flags", Vec::from_iter(objects).join(" "))];
    compare(bench, "A miss: linking Lua with lld", &link, Some(("flags", "\n")), 5 * rounds);
}
