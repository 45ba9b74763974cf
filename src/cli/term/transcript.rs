//! What is said about one action: its output, and why it failed.

use std::collections::VecDeque;
use std::fmt::Write as _;
use std::path::Path;
use std::sync::Mutex;

use foldhash::{HashMap, HashSet};

use crate::cli::term::log::Level;
use crate::cli::term::real_paths::{RealPaths, from_working_folder};
use crate::inspect::forgotten::{forgotten_inputs, hidden_host_file};
use tenon_action::job::{End, MISSED_NETWORK, runs_in_place};
use tenon_base::lock;
use tenon_base::text::{printable, shell_word, shorten, size};
use tenon_exec::journal::Fate;
use tenon_exec::{Engine, Report};
use tenon_graph::{Graph, Step, StepKind};
use tenon_sandbox::Sandbox;
use tenon_store::{Blobs, Digest, Object};

/// How much of the start, and of the end, of an output is shown.
const SHOWN: usize = 128 << 10;

/// Keeps the start and the end of what is written to it.
#[derive(Default)]
struct Ends {
    head: Vec<u8>,
    tail: VecDeque<u8>,
}

impl std::io::Write for Ends {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let (head, rest) = bytes.split_at(bytes.len().min(SHOWN - self.head.len()));
        self.head.extend_from_slice(head);
        self.tail.extend(rest);
        self.tail.drain(..self.tail.len().saturating_sub(SHOWN));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// The blob as text, without a final newline; of a long one, the start, the end and how to get the rest.
pub fn excerpt(object: &Object, blobs: &dyn Blobs) -> tenon_store::Result<String> {
    let mut ends = Ends::default();
    blobs.copy(object, &mut ends, Path::new("memory"))?;
    let left_out = object.size().saturating_sub((ends.head.len() + ends.tail.len()) as u64);
    if left_out > 0 {
        let note = format!("\n[{} left out; `tenon install-cas {}` prints it all]\n", size(left_out), object.digest);
        ends.head.extend(note.bytes());
    }
    ends.head.extend(ends.tail);
    Ok(String::from_utf8_lossy(&ends.head).trim_end_matches('\n').to_owned())
}

/// Another action of the same target whose first output has the same path, if there is one.
fn twin<'a>(graph: &'a Graph, step: &Step) -> Option<&'a Step> {
    // This has the first and the last action with each first output, by their target. Those of the last graph are kept.
    type Twins = HashMap<(u32, &'static str), [u32; 2]>;
    static KNOWN: Mutex<Option<(Digest, Twins)>> = Mutex::new(None);
    let key =
        |step: &Step| Some((step.origin, graph.output_paths(step).next().filter(|_| step.kind() == StepKind::Action)?));
    let (own, mut known) = (key(step)?, lock(&KNOWN));
    if known.as_ref().is_none_or(|(id, _)| *id != graph.id) {
        let mut twins = Twins::default();
        for (at, key) in (0..).zip(graph.steps).filter_map(|(at, step)| Some((at, key(step)?))) {
            twins.entry(key).and_modify(|pair| pair[1] = at).or_insert([at; 2]);
        }
        *known = Some((graph.id, twins));
    }
    let pair = *known.as_ref()?.1.get(&own)?;
    pair.into_iter().filter_map(|at| graph.steps.get(at as usize)).find(|other| other.subtask != step.subtask)
}

/// `//lib:name (first output)`. Where that fits several, it has the action's number and what is its own instead.
pub fn name(graph: &Graph, step: &Step) -> String {
    let label = graph.text(graph.origin(step).label);
    let output =
        graph.output_paths(step).next().filter(|output| step.kind() != StepKind::InPlace || !label.contains(output));
    if let Some(other) = twin(graph, step) {
        let others: HashSet<_> = traits(graph, other).collect();
        let own = traits(graph, step).find(|word| !others.contains(word)).or(output).unwrap_or_default();
        return format!("{label} (#{} {})", step.subtask, printable(&shorten(own, 80)));
    }
    output.map_or(label.to_owned(), |output| format!("{label} ({})", printable(output)))
}

/// What may tell an action from the others of its target: the words of its command, and the paths of its inputs.
pub fn traits(graph: &Graph, step: &Step) -> impl Iterator<Item = &'static str> {
    graph.words(step.command).chain(graph.inputs(step).map(|edge| graph.text(edge.path)))
}

/// The command as a shell would take it.
pub fn command(graph: &Graph, step: &Step) -> String {
    graph.words(step.command).map(shell_word).collect::<Vec<_>>().join(" ")
}

/// Why a step failed.
pub fn cause(report: &Report) -> String {
    match report.end {
        None | Some(End::Exit(0)) => report.problem.clone().unwrap_or_default(),
        Some(End::Exit(code)) => format!("it exited with code {code}"),
        Some(End::Signal(signal)) => format!("it was killed by signal {signal}"),
        Some(End::TimedOut) => "it timed out".to_owned(),
        Some(End::OutOfMemory) => "it was killed for lack of memory".to_owned(),
    }
}

/// The message for `report`, if there is anything to say. Paths are shown from the working folder.
pub fn tell(
    graph: &Graph,
    report: &Report,
    workspace: &Path,
    engine: &Engine,
) -> tenon_store::Result<Option<(Level, String)>> {
    let (step, run) = (graph.step(report.visit.step), &report.record.run);
    let cause = cause(report);
    if step.kind() == StepKind::InPlace {
        return tell_in_place(graph, report, &cause, &*engine.store);
    }
    let (level, mut text) = match (report.visit.fate, &report.visit.uncached) {
        (Fate::Failed, _) if step.is_action() => {
            (Level::Error, format!("the action {} failed: {cause}", name(graph, step)))
        }
        (Fate::Failed, _) => (Level::Error, format!("a tree of {} cannot be made: {cause}", name(graph, step))),
        (Fate::Tolerated, _) => {
            let message = step.may_fail().map_or("", |message| graph.text(message));
            (Level::Warning, format!("{}: {message}: {cause}", name(graph, step)))
        }
        (_, Some(why)) if !runs_in_place(graph, step) => {
            (Level::Warning, format!("the result of {} is not cached: {why}", name(graph, step)))
        }
        _ if run.stdout.size() + run.stderr.size() == 0 => return Ok(None),
        (Fate::Cached | Fate::Spared, _) => (Level::Info, format!("From {}, cached:", name(graph, step))),
        _ => (Level::Info, format!("From {}:", name(graph, step))),
    };
    // The compiler's own words are what a user of Cargo expects, and `tenon shell --json` has the command.
    if report.visit.fate == Fate::Failed && step.is_action() && cargo_package(graph, step).is_none() {
        let origin = graph.origin(step);
        let _ = write!(text, "\n  = command: {}", shorten(&command(graph, step), 8000));
        let environment: Vec<String> =
            graph.pairs(step.env).map(|(name, value)| shell_word(&format!("{name}={value}")).into_owned()).collect();
        if !environment.is_empty() {
            let _ = write!(text, "\n  = environment: {}", shorten(&environment.join(" "), 2000));
        }
        let _ = write!(text, "\n  = action #{} of the target, with the id {}", step.subtask, step.id);
        if graph.text(origin.config) != "{}" {
            let _ = write!(text, "\n  = configuration: {}", shorten(graph.text(origin.config), 320));
        }
    }
    for printed in [&run.stdout, &run.stderr].into_iter().filter(|printed| printed.size() > 0) {
        let printed = excerpt(printed, &*engine.store)?;
        text.extend(["\n", &RealPaths::new(graph, step, workspace).rewrite(&printed)]);
    }
    if matches!(report.visit.fate, Fate::Failed | Fate::Tolerated) {
        text.push_str(&advice(graph, report, workspace, &engine.sandbox));
    }
    Ok(Some((level, text)))
}

/// A command in place has real paths in its output, and it is usual for one not to be cached.
fn tell_in_place(
    graph: &Graph,
    report: &Report,
    cause: &str,
    blobs: &dyn Blobs,
) -> tenon_store::Result<Option<(Level, String)>> {
    let (step, log) = (graph.step(report.visit.step), report.record.run.stdout);
    let (name, words) = (graph.text(graph.origin(step).label), Vec::from_iter(graph.words(step.command)));
    let printed = if log.size() > 0 { format!("\n{}", excerpt(&log, blobs)?) } else { String::new() };
    let command = if let ["/bin/sh", "-c", script] = words[..] { script.to_owned() } else { command(graph, step) };
    Ok(match report.visit.fate {
        Fate::Failed => {
            Some((Level::Error, format!("{name} failed: {cause}\n  = command: {}{printed}", shorten(&command, 8000))))
        }
        _ if printed.is_empty() => None,
        Fate::Cached => Some((Level::Info, format!("From {name}, cached:{printed}"))),
        _ => Some((Level::Info, format!("From {name}:{printed}"))),
    })
}

/// The package that `step` belongs to, if it is an action of a Cargo workspace.
fn cargo_package(graph: &Graph, step: &Step) -> Option<&'static str> {
    let mut words = graph.words(step.command);
    words.by_ref().take(4).find(|script| script.ends_with("/cargo.sh"))?;
    words.find_map(|word| word.strip_prefix("CARGO_PKG_NAME="))
}

/// Whether `step` is a `generic` script of several commands that the shell ends at the first failure.
fn stops_at_first_failure(graph: &Graph, step: &Step) -> bool {
    let words = Vec::from_iter(graph.words(step.command));
    graph.text(graph.origin(step).rule) == "generic"
        && matches!(words[..], ["sh", "-ec", script] if script.trim().contains(['\n', ';']))
}

/// Next steps after a failure, each on a new line.
pub fn advice(graph: &Graph, report: &Report, workspace: &Path, sandbox: &Sandbox) -> String {
    let (step, mut text) = (graph.step(report.visit.step), String::new());
    let label = graph.text(graph.origin(step).label);
    if let Some(package) = cargo_package(graph, step).filter(|_| report.missed == [MISSED_NETWORK]) {
        let grant = format!("{{{}: {{\"network\": true}}}}", serde_json::json!(package));
        return format!("\n  = help: it tried to use the network; grant that in tenon.json: \"cargo\": {grant}");
    }
    let forgotten = forgotten_inputs(graph, step, &report.missed);
    if let Some(file) = hidden_host_file(graph, report, sandbox).filter(|_| forgotten.is_empty()) {
        let file = printable(file);
        let _ = write!(text, "\n  = help: it looked for {file}, which the sandbox hides; --sandbox-expose can show it");
    }
    for real in forgotten {
        let file = from_working_folder(&real, workspace);
        let _ = write!(
            text,
            "\n  = help: it looked for {}, which is in the workspace but is not declared as an input of {label}",
            printable(&file.to_string_lossy())
        );
        if let Some(package) = cargo_package(graph, step) {
            let file = real.strip_prefix(workspace).unwrap_or(&real).to_string_lossy();
            let grant = serde_json::json!({package: {"files": [file]}});
            let _ = write!(text, "\n  = help: grant it in tenon.json: \"cargo\": {grant}");
        }
    }
    if matches!(report.end, Some(End::Exit(1..))) && stops_at_first_failure(graph, step) {
        text.push_str(
            "\n  = help: the script stops at the first line that fails; with \"sh -c\": [\"sh\", \"-c\"] it goes on",
        );
    }
    if report.end == Some(End::OutOfMemory) {
        text.push_str("\n  = help: lower -j, or give the action the execution property \"memory\"");
    }
    text
}
