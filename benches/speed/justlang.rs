//! What Justlang costs beside JSON, and how quickly the language server answers.

use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Instant;

use lsp_server::{Message, Notification, Request};
use serde_json::{Value, json};

use crate::measure::Bench;
use crate::{table, workload};

const TENON: &str = env!("CARGO_BIN_EXE_tenon");

/// A tenon, and the workspace that it runs in.
struct Case<'a> {
    name: &'a str,
    program: &'a Path,
    workspace: PathBuf,
}

impl Case<'_> {
    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(self.program);
        command.args(words).current_dir(&self.workspace).env("XDG_CACHE_HOME", self.workspace.with_extension("cache"));
        command
    }

    /// The milliseconds that the commands take, with an empty store.
    fn time(&self, commands: &[&[&str]]) -> f64 {
        // In the first round there is no store yet.
        let _ = std::fs::remove_dir_all(self.workspace.with_extension("cache"));
        let start = Instant::now();
        for words in commands {
            let output = self.command(words).output().expect("tenon starts");
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        }
        start.elapsed().as_secs_f64() * 1e3
    }
}

/// Measures `cases` in turns, and prints each beside the first.
fn compare(title: &str, cases: &[Case], rounds: usize, measure: impl Fn(&Case) -> f64) {
    let mut samples = vec![Vec::new(); cases.len()];
    for _ in 0..rounds {
        samples.iter_mut().zip(cases).for_each(|(samples, case)| samples.push(measure(case)));
    }
    let medians = Vec::from_iter(samples.into_iter().filter_map(table::median));
    for (case, time) in cases.iter().zip(&medians) {
        let beside = format!("{:.2} ×, {:+.1} ms", time / medians[0], time - medians[0]);
        table::line(&[&format!("{title}: {}", case.name), &format!("{time:.1} ms"), &beside]);
    }
}

/// The milliseconds from each of `count` edits of one module to its diagnostics.
fn edits(case: &Case, module: &str, count: usize) -> Vec<f64> {
    let mut server = case.command(&["lsp"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().expect("tenon starts");
    let (mut input, mut output) =
        (server.stdin.take().expect("a pipe"), BufReader::new(server.stdout.take().expect("a pipe")));
    let mut send = |message: Message| message.write(&mut input).expect("the server listens");
    let mut receive = || Message::read(&mut output).expect("a message").expect("the server runs");
    let notice = |method: &str, parameters: Value| Message::from(Notification::new(method.to_owned(), parameters));
    send(Request::new(1.into(), "initialize".to_owned(), json!({"capabilities": {}})).into());
    receive();
    send(notice("initialized", json!({})));
    let file = case.workspace.join(module).join("TARGETS");
    let (text, uri) = (std::fs::read_to_string(&file).expect("a module"), format!("file://{}", file.display()));
    let edit = |version: usize| {
        let change = json!({"text": format!("{text}// Edit {version}.\n")});
        let start = Instant::now();
        send(notice(
            "textDocument/didChange",
            json!({"textDocument": {"uri": uri, "version": version}, "contentChanges": [change]}),
        ));
        assert!(matches!(receive(), Message::Notification(found) if found.params["diagnostics"] == json!([])));
        start.elapsed().as_secs_f64() * 1e3
    };
    let times = (0..count).map(edit).collect();
    send(Request::new(2.into(), "shutdown".to_owned(), Value::Null).into());
    send(notice("exit", Value::Null));
    server.wait().expect("the server ends");
    times
}

pub fn run(bench: &Bench) {
    let (libraries, rounds) = (bench.settings.libraries, 5 * bench.settings.rounds);
    let other_folder = bench.folder.join("justlang");
    let converted = Bench { folder: &other_folder, ..*bench };
    [bench, &converted].into_iter().for_each(|bench| workload::monorepo(bench, libraries));
    let baseline = &bench.tools.baseline;
    let case = |name, program, workspace: PathBuf| Case { name, program, workspace: workspace.components().collect() };
    let mut cases =
        vec![case("JSON", Path::new(TENON), bench.path("")), case("Justlang", Path::new(TENON), converted.path(""))];
    cases.extend(baseline.as_deref().map(|program| case("JSON, baseline", program, bench.path(""))));
    cases[1].time(&[&["fmt", "--to", "justlang"]]);
    bench.settle();
    table::head(&[&format!("{libraries} modules"), "Median", "Beside the first"]);
    let jobs = format!("-j{}", bench.settings.jobs);
    compare("Analysis from nothing", &cases, rounds, |case| case.time(&[&["analyse", &jobs]]));
    let times = edits(&cases[1], &format!("lib{}", libraries - 1), 1000);
    let slowest = format!("slowest {:.1} ms", times.iter().copied().fold(0.0, f64::max));
    let median = format!("{:.1} ms", table::median(times).expect("some edits"));
    table::line(&["Language server: an edit to its diagnostics", &median, &slowest]);

    let programs =
        baseline.as_deref().map(|program| ("baseline", program)).into_iter().chain([("tenon", Path::new(TENON))]);
    let cases = Vec::from_iter(programs.map(|(name, program)| case(name, program, bench.folder.join("new"))));
    compare("init c && analyse", &cases, 5 * rounds, |case| {
        let _ = std::fs::remove_dir_all(&case.workspace);
        std::fs::create_dir(&case.workspace).expect("a new folder");
        case.time(&[&["init", "c"], &["analyse"]])
    });
}
