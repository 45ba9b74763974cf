//! Showing a build as Ninja does: a status line for each edge on stdout, and then what its command printed.

use std::io::{IsTerminal, Write};
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::Args;
use crate::build::{Error, Events, Follower, Listener, Result};
use crate::cli::events::Terminal;
use crate::cli::term::colours::without_colours;
use crate::cli::term::{interrupt, transcript};
use tenon_action::cache::Miss;
use tenon_action::job::CONSOLE;
use tenon_base::lock;
use tenon_exec::journal::Fate;
use tenon_exec::{Engine, Observer, Report};
use tenon_graph::{Graph, Step, StepId};
use tenon_ninja::{EdgeId, Manifest};
use tenon_store::Blobs;

/// Writes to stdout. A reader that has left does not stop a build.
pub fn print(text: &str) {
    write(text.as_bytes());
}

fn write(bytes: &[u8]) {
    let mut stdout = std::io::stdout().lock();
    let _ = stdout.write_all(bytes).and_then(|()| stdout.flush());
}

#[derive(Default)]
struct Counts {
    total: usize,
    started: usize,
    finished: usize,
    /// Whether a status line is the last thing on the terminal, with no line break after it.
    is_line_open: bool,
    /// While an edge has the console, what is to be printed gathers here.
    held_back: Option<Vec<u8>>,
}

pub struct Status {
    format: String,
    is_verbose: bool,
    is_quiet: bool,
    explains: bool,
    /// Whether each status line takes the place of the last.
    overwrites: bool,
    keeps_colours: bool,
    began: Instant,
    counts: Mutex<Counts>,
}

impl Status {
    pub fn new(args: &Args) -> Result<Status> {
        let is_terminal =
            std::io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|term| term != "dumb");
        let status = Status {
            format: std::env::var("NINJA_STATUS").unwrap_or("[%f/%t] ".to_owned()),
            is_verbose: args.verbose,
            is_quiet: args.quiet,
            explains: args.debug.iter().any(|mode| mode == "explain"),
            overwrites: is_terminal && !args.verbose,
            keeps_colours: is_terminal || std::env::var_os("CLICOLOR_FORCE").is_some_and(|value| value != "0"),
            began: Instant::now(),
            counts: Mutex::default(),
        };
        let refuse = |placeholder| Error::usage(format!("unknown placeholder '%{placeholder}' in $NINJA_STATUS"));
        status.prefix(&Counts::default()).map_err(refuse)?;
        Ok(status)
    }

    /// `NINJA_STATUS` with its placeholders filled in, or the one that is not known.
    fn prefix(&self, Counts { total, started, finished, .. }: &Counts) -> std::result::Result<String, char> {
        let seconds = self.began.elapsed().as_secs_f64();
        let left = seconds * total.saturating_sub(*finished) as f64 / (*finished).max(1) as f64;
        let clock = |seconds: f64| match seconds as u64 {
            seconds @ ..3600 => format!("{:02}:{:02}", seconds / 60, seconds % 60),
            seconds => format!("{}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60),
        };
        let (mut text, mut letters) = (String::new(), self.format.chars());
        while let Some(letter) = letters.next() {
            text += &match (letter == '%').then(|| letters.next().unwrap_or(' ')) {
                None | Some('%') => letter.to_string(),
                Some('s') => started.to_string(),
                Some('t') => total.to_string(),
                Some('f') => finished.to_string(),
                Some('r') => (started.saturating_sub(*finished)).max(1).to_string(),
                Some('u') => total.saturating_sub(*started).to_string(),
                Some('p' | 'P') => format!("{:3}%", 100 * finished / total.max(&1)),
                Some('o' | 'c') => format!("{:.1}", *finished as f64 / seconds),
                Some('e') => format!("{seconds:.3}"),
                Some('E') => format!("{left:.3}"),
                Some('w') => clock(seconds),
                Some('W') => clock(left),
                Some(unknown) => return Err(unknown),
            };
        }
        Ok(text)
    }

    fn show_line(&self, counts: &mut Counts, description: &str, command: &str) {
        let line = self.prefix(counts).unwrap_or_default() + if self.is_verbose { command } else { description };
        if self.is_quiet {
            return;
        }
        if !self.overwrites || counts.held_back.is_some() {
            return counts.show((line + "\n").as_bytes());
        }
        let columns = rustix::termios::tcgetwinsize(std::io::stdout()).map_or(0, |size| usize::from(size.ws_col));
        let fitting = line.chars().take(if columns == 0 { usize::MAX } else { columns - 1 });
        print(&format!("\r{}\x1b[K", String::from_iter(fitting)));
        counts.is_line_open = true;
    }

    /// Shows `edges` as if they had run.
    pub fn list(&self, manifest: &Manifest, edges: &[EdgeId]) -> Result<()> {
        let counts = &mut *lock(&self.counts);
        counts.total = edges.len();
        for edge in edges.iter().map(|id| manifest.edge(*id)) {
            (counts.started, counts.finished) = (counts.started + 1, counts.finished + 1);
            let (description, command) = (manifest.value(edge, "description"), manifest.command(edge)?);
            self.show_line(counts, if description.is_empty() { &command } else { &description }, &command);
        }
        counts.show(b"");
        Ok(())
    }

    /// Counts from zero again, once the manifest is up to date.
    pub fn start_again(&self) {
        self.end();
        *lock(&self.counts) = Counts::default();
    }

    pub fn has_shown_work(&self) -> bool {
        lock(&self.counts).finished > 0
    }

    pub fn end(&self) {
        let counts = &mut *lock(&self.counts);
        let held_back = counts.held_back.take().unwrap_or_default();
        counts.show(&held_back);
    }
}

impl Counts {
    /// Prints `bytes` at the start of a line.
    fn show(&mut self, bytes: &[u8]) {
        match &mut self.held_back {
            Some(held_back) => held_back.extend(bytes),
            None => write(&[if std::mem::take(&mut self.is_line_open) { b"\n" } else { &b""[..] }, bytes].concat()),
        }
    }
}

impl Events for Status {
    fn warning(&self, text: &str) {
        lock(&self.counts).show(b"");
        eprintln!("ninja: warning: {text}");
    }

    fn progress(&self, text: &str) {
        self.detail(text);
    }

    fn detail(&self, text: &str) {
        Terminal::default().detail(text);
    }

    fn phase_ended(&self, phase: &str, elapsed: Duration) {
        Terminal::default().phase_ended(phase, elapsed);
    }

    fn follow<'a>(
        &'a self,
        graph: Graph,
        engine: &'a Arc<Engine>,
        _: &'a Path,
        _: Option<Listener<'a>>,
    ) -> Box<dyn Follower + 'a> {
        Box::new(Printer { status: self, graph, engine, interrupt_guard: OnceLock::new() })
    }
}

struct Printer<'a> {
    status: &'a Status,
    graph: Graph,
    engine: &'a Arc<Engine>,
    interrupt_guard: OnceLock<interrupt::Guard>,
}

impl Printer<'_> {
    fn command(&self, step: &Step) -> &'static str {
        self.graph.words(step.command).last().unwrap_or_default()
    }

    fn has_console(&self, step: &Step) -> bool {
        self.graph.pairs(step.properties).any(|(name, _)| name == CONSOLE)
    }

    fn show_line(&self, counts: &mut Counts, step: &Step) {
        self.status.show_line(counts, self.graph.text(self.graph.origin(step).label), self.command(step));
    }

    fn explain(&self, step: &Step, Report { visit, .. }: &Report) {
        let why = match (&visit.miss, &visit.uncached) {
            _ if !visit.ran() => "is restored from the cache".to_owned(),
            (Miss::Uncacheable, _) => "has run, and is never cached".to_owned(),
            (_, Some(why)) => format!("has run, and is not cached: {why}"),
            (Miss::Host(change), _) => format!("has run, since {change}"),
            _ => "has run, since the cache has no result for its command".to_owned(),
        };
        eprintln!("ninja explain: {} {why}", self.graph.output_paths(step).next().unwrap_or_default());
    }
}

impl Follower for Printer<'_> {
    fn stop(&mut self) {}
}

impl Observer for Printer<'_> {
    fn planned(&self, actions: usize) {
        lock(&self.status.counts).total += actions;
    }

    fn started(&self, id: StepId, _: Option<&str>) {
        self.interrupt_guard.get_or_init(|| interrupt::guard(self.engine));
        let (counts, step) = (&mut *lock(&self.status.counts), self.graph.step(id));
        counts.started += 1;
        if self.has_console(step) {
            self.show_line(counts, step);
            counts.show(b"");
            counts.held_back = Some(Vec::new());
        } else if self.status.overwrites && counts.held_back.is_none() {
            self.show_line(counts, step);
        }
    }

    fn restoring(&self, step: StepId) {
        self.started(step, None);
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        let step = self.graph.step(report.visit.step);
        if !step.is_action() {
            return Ok(());
        }
        let printed = Some(&report.record.run.stdout)
            .filter(|log| log.size() > 0)
            .map_or(Ok(Vec::new()), |log| self.engine.store.read(log))?;
        let counts = &mut *lock(&self.status.counts);
        if report.untouched {
            counts.total -= 1;
            return Ok(());
        }
        counts.finished += 1;
        match counts.held_back.take_if(|_| self.has_console(step)) {
            Some(held_back) => counts.show(&held_back),
            None => self.show_line(counts, step),
        }
        if self.status.explains {
            counts.show(b"");
            self.explain(step, report);
        }
        if report.visit.fate == Fate::Failed {
            let outputs = String::from_iter(self.graph.output_paths(step).flat_map(|output| [output, " "]));
            counts.show(format!("FAILED: {outputs}\n{}\n", self.command(step)).as_bytes());
            if !matches!(report.end, Some(tenon_action::job::End::Exit(_))) {
                counts.show(format!("ninja: {}\n", transcript::cause(report)).as_bytes());
            }
        }
        if !printed.is_empty() {
            let plain = str::from_utf8(&printed).ok().filter(|_| !self.status.keeps_colours).map(without_colours);
            counts.show(plain.as_ref().map_or(&printed, |plain| plain.as_bytes()));
            counts.is_line_open = !printed.ends_with(b"\n");
        }
        Ok(())
    }
}
