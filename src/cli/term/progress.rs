//! Following the execution of a graph: the status line and the actions' messages.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, Condvar, Mutex, OnceLock, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::log::{self, Level};
use super::{interrupt, transcript};
use crate::build::{ByServer, Follower, Listener};
use crate::inspect::owners::Lack;
use tenon_base::lock;
use tenon_exec::journal::Fate;
use tenon_exec::{Engine, Observer, Report};
use tenon_graph::{Graph, StepId, StepKind};
use tenon_store::Digest;

const TERMINAL_TICK: Duration = Duration::from_millis(100);
const PIPE_TICK: Duration = Duration::from_secs(3);

/// What the user has been told during this command, so that another attempt does not repeat it.
#[derive(Default)]
pub struct Told {
    /// The ids of actions whose output was shown.
    outputs: foldhash::HashSet<Digest>,
    /// The ids of actions whose failure was shown.
    failures: foldhash::HashSet<Digest>,
    /// Whether the notice of a weaker sandbox has had its turn.
    sandbox_notice: bool,
    /// What failed actions lacked, until its owners have been named.
    pub lacks: Vec<Lack>,
}

struct Running {
    since: Instant,
    server: Option<String>,
}

#[derive(Default)]
struct Status {
    planned: usize,
    done: usize,
    running: BTreeMap<StepId, Running>,
    over: bool,
}

/// What the build shares with the thread that draws the status line.
#[derive(Default)]
struct StatusLine {
    status: Mutex<Status>,
    wake: Condvar,
}

pub struct Progress<'a> {
    graph: Graph,
    engine: &'a Arc<Engine>,
    workspace: &'a Path,
    told: &'a Mutex<Told>,
    listener: Option<Listener<'a>>,
    line: Arc<StatusLine>,
    /// The thread that draws the status line. It starts with the first action, so a no-op pays nothing for it.
    ticker: OnceLock<Option<JoinHandle<()>>>,
    /// From the first action until this is dropped, a signal cancels the engine and leaves time to save.
    interrupt_guard: OnceLock<interrupt::Guard>,
}

impl<'a> Progress<'a> {
    pub fn new(
        graph: Graph,
        engine: &'a Arc<Engine>,
        workspace: &'a Path,
        told: &'a Mutex<Told>,
        listener: Option<Listener<'a>>,
    ) -> Progress<'a> {
        Progress {
            graph,
            engine,
            workspace,
            told,
            listener,
            line: Arc::default(),
            ticker: OnceLock::new(),
            interrupt_guard: OnceLock::new(),
        }
    }
}

impl StatusLine {
    /// Draws the line again and again, until the build is over.
    fn tick(&self, graph: &Graph) {
        let live = log::is_live();
        let pause = if live { TERMINAL_TICK } else { PIPE_TICK };
        loop {
            let waited = self.wake.wait_timeout_while(lock(&self.status), pause, |status| !status.over);
            let status = waited.unwrap_or_else(PoisonError::into_inner).0;
            if status.over {
                return log::status("");
            }
            let line = status.describe(graph);
            drop(status);
            if live { log::status(&line) } else { log::progress(&line) }
        }
    }
}

impl Status {
    fn describe(&self, graph: &Graph) -> String {
        let mut servers = ByServer::default();
        for (step, running) in &self.running {
            running.server.iter().for_each(|server| servers.add(server, graph.step(*step).id));
        }
        let mut line =
            format!("[{}/{}] {} running{}", self.done, self.planned, self.running.len(), servers.describe("on"));
        if let Some((step, oldest)) = self.running.iter().min_by_key(|(_, running)| running.since) {
            line +=
                &format!(": {}, {} s", transcript::name(graph, graph.step(*step)), oldest.since.elapsed().as_secs());
        }
        line
    }
}

impl Follower for Progress<'_> {
    fn stop(&mut self) {
        if let Some(ticker) = self.ticker.take().flatten() {
            lock(&self.line.status).over = true;
            self.line.wake.notify_all();
            let _ = ticker.join();
        }
    }
}

impl Observer for Progress<'_> {
    fn planned(&self, actions: usize) {
        lock(&self.line.status).planned = actions;
    }

    fn started(&self, step: StepId, server: Option<&str>) {
        if server.is_none() && !std::mem::replace(&mut lock(self.told).sandbox_notice, true) {
            self.engine.sandbox.notice().iter().for_each(|notice| log::warn(notice));
        }
        self.interrupt_guard.get_or_init(|| interrupt::guard(self.engine));
        self.ticker.get_or_init(|| {
            let (graph, line) = (self.graph, self.line.clone());
            std::thread::Builder::new().spawn(move || line.tick(&graph)).ok()
        });
        let running = Running { since: Instant::now(), server: server.map(str::to_owned) };
        lock(&self.line.status).running.insert(step, running);
        if log::enabled(Level::Debug) {
            let step = self.graph.step(step);
            let (name, command) = (transcript::name(&self.graph, step), transcript::command(&self.graph, step));
            let on = server.map(|server| format!(" on {server}")).unwrap_or_default();
            log::write(Level::Debug, &format!("Running {name}{on}: {command}"));
        }
    }

    fn waiting(&self) {
        log::progress("Waiting for another build of this workspace");
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        let step = self.graph.step(report.visit.step);
        if step.kind() == StepKind::InPlace && report.untouched {
            lock(&self.line.status).planned -= 1;
        }
        if step.is_action() && !report.untouched {
            let mut status = lock(&self.line.status);
            status.done += 1;
            status.running.remove(&report.visit.step);
        }
        if self.listener.is_some_and(|listener| listener(&self.graph, report)) {
            return Ok(());
        }
        let Some((level, text)) = transcript::tell(&self.graph, report, self.workspace, self.engine)? else {
            return Ok(());
        };
        let is_news = match report.visit.fate {
            Fate::Failed => lock(self.told).failures.insert(step.id),
            _ => lock(self.told).outputs.insert(step.id),
        };
        if is_news {
            log::write(level, &text);
        }
        if is_news && report.visit.fate == Fate::Failed && step.kind() != StepKind::InPlace {
            let lack = Lack::of(&self.graph, step, &report.missed, &text);
            lock(self.told).lacks.extend(lack);
        }
        Ok(())
    }
}
