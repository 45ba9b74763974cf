//! Following a build: the status line, the actions' messages, and the counts for the last line.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::base::lock;
use crate::cli::args::remote::Places;
use crate::cli::term::log::{self, Level};
use crate::cli::term::{interrupt, transcript};
use crate::exec::journal::Fate;
use crate::exec::{Engine, Observer, Report};
use crate::graph::{Graph, StepId};
use crate::store::{self, Digest};

const TERMINAL_TICK: Duration = Duration::from_millis(100);
const PIPE_TICK: Duration = Duration::from_secs(3);

/// Hears of each step that was visited, and says whether it deals with the telling itself.
pub type Listener<'a> = &'a (dyn Fn(&Graph, &Report) -> bool + Sync);

/// What lasts over all the builds of one command.
#[derive(Default)]
pub struct Tally {
    pub ran: usize,
    pub cached: usize,
    pub failed: usize,
    /// Of those that ran, and of the cache hits, how many are due to which server.
    pub ran_at: Places,
    pub found_at: Places,
    /// The steps that have run or been told of, so that another attempt does not count or tell them again.
    pub known: foldhash::HashSet<Digest>,
    told: foldhash::HashSet<(Digest, bool)>,
    noticed: bool,
}

#[derive(Default)]
struct Status {
    planned: usize,
    done: usize,
    /// With the server of each, or nothing.
    running: BTreeMap<StepId, (Instant, String)>,
    over: bool,
}

pub struct Progress<'a> {
    graph: Graph,
    engine: &'a Arc<Engine>,
    workspace: &'a PathBuf,
    tally: &'a Mutex<Tally>,
    listener: Option<Listener<'a>>,
    status: Arc<(Mutex<Status>, Condvar)>,
    /// Set once an action starts: a build that runs none needs neither.
    attendants: std::sync::OnceLock<(Option<JoinHandle<()>>, interrupt::Guard)>,
}

impl<'a> Progress<'a> {
    pub fn new(
        graph: Graph,
        engine: &'a Arc<Engine>,
        workspace: &'a PathBuf,
        tally: &'a Mutex<Tally>,
        listener: Option<Listener<'a>>,
    ) -> Progress<'a> {
        Progress { graph, engine, workspace, tally, listener, status: Arc::default(), attendants: Default::default() }
    }

    /// Removes the status line. Signals go on cancelling the engine as long as the result lives.
    pub fn stop(mut self) -> Option<interrupt::Guard> {
        let (ticker, guard) = self.attendants.take()?;
        lock(&self.status.0).over = true;
        self.status.1.notify_all();
        let _ = ticker.map(JoinHandle::join);
        Some(guard)
    }
}

fn tick(graph: &Graph, (status, wake): &(Mutex<Status>, Condvar)) {
    let live = log::is_live();
    loop {
        let waited =
            wake.wait_timeout_while(lock(status), if live { TERMINAL_TICK } else { PIPE_TICK }, |now| !now.over);
        let now = waited.unwrap_or_else(PoisonError::into_inner).0;
        if now.over {
            return log::status("");
        }
        let mut line = format!("[{}/{}] {} running", now.done, now.planned, now.running.len());
        let mut places = Places::default();
        now.running.iter().for_each(|(step, (_, place))| places.add(graph.step(*step).id, place));
        line += &places.describe("on");
        if let Some((step, (since, _))) = now.running.iter().min_by_key(|running| running.1) {
            line += &format!(": {}, {} s", transcript::name(graph, graph.step(*step)), since.elapsed().as_secs());
        }
        drop(now);
        if live { log::status(&line) } else { log::progress(&line) }
    }
}

impl Observer for Progress<'_> {
    fn planned(&self, actions: usize) {
        lock(&self.status.0).planned = actions;
    }

    fn started(&self, step: StepId, place: &str) {
        if place.is_empty() && !std::mem::replace(&mut lock(self.tally).noticed, true) {
            self.engine.sandbox.notice().iter().for_each(|notice| log::warn(notice));
        }
        self.attendants.get_or_init(|| {
            let (graph, status) = (self.graph, self.status.clone());
            (std::thread::Builder::new().spawn(move || tick(&graph, &status)).ok(), interrupt::guard(self.engine))
        });
        lock(&self.status.0).running.insert(step, (Instant::now(), place.to_owned()));
        if log::enabled(Level::Debug) {
            let step = self.graph.step(step);
            let (name, command) = (transcript::name(&self.graph, step), transcript::command(&self.graph, step));
            let on = if place.is_empty() { "" } else { " on " };
            log::write(Level::Debug, &format!("Running {name}{on}{place}: {command}"));
        }
    }

    fn finished(&self, report: &Report) -> store::Result<()> {
        let (step, fate) = (self.graph.step(report.visit.step), report.visit.fate);
        if step.is_action() && !report.untouched {
            let mut status = lock(&self.status.0);
            status.done += 1;
            status.running.remove(&report.visit.step);
        }
        if fate != Fate::Cached && step.is_action() {
            let mut tally = lock(self.tally);
            tally.ran += usize::from(tally.known.insert(step.id));
        }
        if !report.visit.place.is_empty() {
            let tally = &mut *lock(self.tally);
            if fate == Fate::Cached { &mut tally.found_at } else { &mut tally.ran_at }
                .add(step.id, &report.visit.place);
        }
        if self.listener.is_some_and(|listener| listener(&self.graph, report)) {
            return Ok(());
        }
        let Some((level, text)) = transcript::tell(&self.graph, report, self.workspace, &*self.engine.store)? else {
            return Ok(());
        };
        if lock(self.tally).told.insert((step.id, fate == Fate::Failed)) {
            log::write(level, &text);
        }
        Ok(())
    }
}
