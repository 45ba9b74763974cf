//! Real C and C++ at `-O0`, as people develop: tenon with a rule set, beside Ninja with depfiles.
//!
//! A project is built as one static library of all its sources, which declares all its headers.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::measure::{Bench, Sample, Tool};
use crate::real;
use crate::table::{self, Row, Unit};

const BOTH: [Tool; 2] = [Tool::Tenon, Tool::Ninja];
/// How many of a project's headers are edited, one after another.
const HEADER_EDITS: usize = 12;

// A project in a git checkout of the user's.
#[derive(clap::Args)]
#[command(next_help_heading = "The parts `checkout`, `cmake`, `cargo` and `caches`")]
pub struct Checkout {
    /// A git checkout, which is cloned and left as it is
    #[arg(long, value_name = "DIR")]
    pub checkout: Option<std::path::PathBuf>,
    /// Leave out the sources whose paths contain this; may be repeated
    #[arg(long, value_name = "TEXT")]
    exclude: Vec<String>,
    /// A folder of the checkout to search for headers; may be repeated
    #[arg(long, value_name = "DIR")]
    include: Vec<String>,
    /// A further flag for the compiler; may be repeated
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    flag: Vec<String>,
    /// A source of a Cargo workspace, after whose edit it is built again; may be repeated
    #[arg(long, value_name = "FILE")]
    pub edit: Vec<String>,
    /// How many commits to replay
    #[arg(long, default_value_t = 30)]
    pub commits: usize,
}

struct Project<'a> {
    bench: &'a Bench<'a>,
    name: String,
    excluded: &'a [String],
    include_folders: &'a [String],
    flags: &'a [String],
}

/// The time and the number of actions of a series of builds, by tool.
#[derive(Default)]
struct Totals {
    seconds: [f64; 2],
    actions: [usize; 2],
    /// How many of the builds failed with both tools.
    broken: usize,
}

impl Project<'_> {
    fn files(&self, endings: &[&str]) -> Vec<String> {
        let top = self.bench.path("");
        let entries = walkdir::WalkDir::new(&top).sort_by_file_name().into_iter().flatten();
        let paths = entries.filter_map(|entry| Some(entry.path().strip_prefix(&top).ok()?.to_str()?.to_owned()));
        paths.filter(|path| endings.iter().any(|ending| path.ends_with(ending))).collect()
    }

    fn sources(&self) -> Vec<String> {
        let cxx = self.files(&[".cc", ".cpp", ".cxx"]);
        let mut sources = if cxx.is_empty() { self.files(&[".c"]) } else { cxx };
        sources.retain(|path| !self.excluded.iter().any(|text| path.contains(text)));
        sources
    }

    fn headers(&self) -> Vec<String> {
        self.files(&[".h", ".hpp", ".inc"])
    }

    fn write_if_changed(&self, path: &str, text: String) {
        if std::fs::read_to_string(self.bench.path(path)).ok().as_ref() != Some(&text) {
            self.bench.write(path, text);
        }
    }

    /// Writes the descriptions of the files as they are now.
    fn describe(&self) {
        let sources = self.sources();
        let is_c = sources.iter().all(|source| source.ends_with(".c"));
        let flags = |stage: &str| -> Vec<String> {
            let folders = self.include_folders.iter().map(|folder| format!("-I{stage}{folder}"));
            ["-O0".to_owned()].into_iter().chain(folders).chain(self.flags.iter().cloned()).collect()
        };
        // Both rule sets compile a library's own files in the folder `work`.
        let library = json!({
            "type": ["@", "rules", "CC", "library"], "name": ["all"], "srcs": sources, "private-hdrs": self.headers(),
            "private-cflags": flags("work/"), "pure C": Vec::from_iter(is_c.then_some("yes")),
        });
        self.write_if_changed("TARGETS", json!({"all": library}).to_string());
        self.write_if_changed("ROOT", String::new());

        let compiler = if is_c { "cc" } else { "c++" };
        let mut ninja = format!(
            "builddir = out\nrule cc\n command = {compiler} {} -MD -MF $out.d -c $in -o $out\n depfile = $out.d\n deps = gcc\n\
             rule ar\n command = rm -f $out && ar cqs $out $in\n",
            flags("").join(" ")
        );
        sources.iter().for_each(|source| _ = writeln!(ninja, "build out/{source}.o: cc {source}"));
        let objects: String = sources.iter().map(|source| format!(" out/{source}.o")).collect();
        self.write_if_changed("build.ninja", format!("{ninja}build out/liball.a: ar{objects}\n"));
    }

    /// Builds with `tool`, and counts the actions that it ran.
    fn build(&self, tool: Tool) -> Result<(Sample, usize), String> {
        let sample = self.bench.attempt(tool, "build", &[])?;
        let printed = self.bench.printed();
        let actions = match tool {
            Tool::Tenon => printed.rsplit("Done: ").next().and_then(|rest| rest.split(' ').next()?.parse().ok()),
            _ => Some(printed.lines().filter(|line| line.starts_with('[')).count()),
        };
        Ok((sample, actions.expect("a summary")))
    }

    /// The tool that goes first changes with each `round`. Sources that neither can build are not counted.
    fn build_both(&self, round: usize, totals: &mut Totals) {
        let results = [BOTH[round % 2], BOTH[1 - round % 2]].map(|tool| (tool, self.build(tool)));
        if results.iter().all(|(_, result)| result.is_err()) {
            totals.broken += 1;
            return;
        }
        for (tool, result) in results {
            let (sample, actions) = result.unwrap_or_else(|failure| panic!("{failure}"));
            totals.seconds[tool as usize] += sample.seconds;
            totals.actions[tool as usize] += actions;
        }
    }

    fn print_totals(&self, what: &str, Totals { seconds, actions, broken }: &Totals) {
        let what = if *broken == 0 { what.to_owned() } else { format!("{what}, less {broken} that cannot be built") };
        let cell = |at: usize| format!("{} actions, {:.2} s", actions[at], seconds[at]);
        let ratios = [actions[0] as f64 / actions[1] as f64, seconds[0] / seconds[1]];
        let ratios = format!("{:.2} × Ninja's actions; {:.2} × its time", ratios[0], ratios[1]);
        table::line(&[&format!("{}: {what}", self.name), &cell(0), &cell(1), "", &ratios]);
    }

    fn cold(&self) {
        self.describe();
        self.bench.settle();
        let name = format!("{}, {} sources, cold", self.name, self.sources().len());
        real::cold(self.bench, &BOTH).print_against(&name, Tool::Ninja);
        let Some(rules) = &self.bench.settings.rules else { return };
        let root = |path: &Path| json!(["file", path.canonicalize().expect("the rule set")]);
        let repositories = json!({"": {"bindings": {"rules": "rules"}}, "rules": {"workspace_root": root(rules)}});
        self.bench.write("../config.json", json!({"repositories": repositories}).to_string());
        let row = Row::measure(&BOTH, self.bench.settings.rounds, |tool, _| {
            self.bench.forget(tool);
            self.bench.run(tool, "build", if tool == Tool::Tenon { &["-C", "../config.json"] } else { &[] })
        });
        row.print_against(&format!("{name}, with `--rules`"), Tool::Ninja);
    }

    fn edits(&self) {
        self.build_both(0, &mut Totals::default());
        self.bench.settle();
        let no_op = Row::measure(&BOTH, 5 * self.bench.settings.rounds, |tool, _| self.bench.run(tool, "build", &[]));
        no_op.print_against(&format!("{}: no-op", self.name), Tool::Ninja);

        let (sources, mut totals) = (self.sources(), Totals::default());
        for (round, source) in sources.iter().cycle().step_by(7).take(5 * self.bench.settings.rounds).enumerate() {
            self.bench.append(source, &format!("\nint edited_{round} = 1;\n"));
            self.build_both(round, &mut totals);
        }
        self.print_totals("single source edits", &totals);

        let (headers, mut totals) = (self.headers(), Totals::default());
        let count = HEADER_EDITS.min(4 * self.bench.settings.rounds);
        for (round, header) in headers.iter().step_by(headers.len().div_ceil(count)).enumerate() {
            // A declaration changes no object, as most edits of a header do not for most of its readers.
            self.bench.append(header, &format!("\nextern int declared_{round};\n"));
            self.build_both(round, &mut totals);
        }
        self.print_totals("single header edits", &totals);
    }

    fn git(&self, arguments: &[&str]) -> String {
        let output = Command::new("git").args(arguments).current_dir(self.bench.path("")).output().expect("git");
        assert!(output.status.success(), "git {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Builds the commit before the last `count`, and then each of those in turn.
    fn history(&self, count: usize) {
        let commits =
            self.git(&["rev-list", "--first-parent", "--reverse", &format!("--max-count={}", count + 1), "HEAD"]);
        BOTH.into_iter().for_each(|tool| self.bench.forget(tool));
        let mut totals = Totals::default();
        for (round, commit) in commits.lines().enumerate() {
            self.git(&["checkout", "--quiet", "--force", commit]);
            self.describe();
            self.build_both(round, &mut totals);
            if round == 0 {
                totals = Totals::default();
            }
        }
        self.print_totals(&format!("{} commits", commits.lines().count() - 1), &totals);
    }
}

pub fn lua(bench: &Bench) {
    real::copy_lua(bench);
    let flags = ["-DLUA_USE_LINUX".to_owned()];
    let project = Project { bench, name: "Lua 5.4".to_owned(), excluded: &[], include_folders: &[], flags: &flags };
    table::usual_head("Real C at `-O0`");
    project.cold();
    project.edits();
}

pub fn checkout(bench: &Bench) {
    let Checkout { checkout, exclude, include, flag, commits, .. } = &bench.settings.checkout;
    let Some(folder) = checkout.as_ref().map(|folder| folder.canonicalize().expect("the checkout")) else { return };
    let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let project = Project { bench, name, excluded: exclude, include_folders: include, flags: flag };
    std::fs::create_dir_all(bench.path("")).expect("the workspace");
    project.git(&["clone", "--quiet", &folder.to_string_lossy(), "."]);
    table::usual_head("A checkout at `-O0`");
    project.cold();
    project.edits();
    project.history(*commits);
}

/// Calls `stat` 200,000 times, going round the paths on its standard input.
const STAT_PROGRAM: &str = r#"
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
static char *paths[200000], line[4096];
int main(void) {
    int count = 0, found = 0;
    struct stat status;
    while (count < 200000 && fgets(line, sizeof line, stdin)) paths[count++] = strndup(line, strlen(line) - 1);
    for (int call = 0; call < 200000; call++) found += stat(paths[call % count], &status) == 0;
    printf("%d\n", found);
}"#;

/// The cost of tracing alone. Ninja runs the same command with no sandbox.
pub fn tracing(bench: &Bench) {
    bench.write("stat.c", STAT_PROGRAM);
    let compiled = Command::new("cc").args(["-O1", "-o", "stat", "stat.c"]).current_dir(bench.path("")).status();
    assert!(compiled.is_ok_and(|status| status.success()), "cannot compile");
    table::usual_head("Tracing");
    let measure = |name: &str, inputs: &[String], command: &str| {
        let mut script = real::Script::default();
        script.add("out/result", inputs, command);
        script.write(bench);
        let row = real::cold(bench, &BOTH);
        row.print(name, Unit::Time, &[row.ratio(&row, Tool::Ninja, "no sandbox")]);
    };
    for folder in ["/usr/include", "/usr"] {
        let files = walkdir::WalkDir::new(folder).into_iter().flatten().filter(|entry| entry.file_type().is_file());
        let paths: Vec<String> = files.take(200_000).map(|file| format!("{}\n", file.path().display())).collect();
        bench.write("paths", paths.concat());
        let name = format!("200,000 `stat` calls, of {} files in {folder}", paths.len());
        measure(&name, &["stat".to_owned(), "paths".to_owned()], "./stat <paths >out/result");
    }
    measure("`find /usr/share`", &[], "find /usr/share 2>&1 | wc -l >out/result");
}
