//! A build in place whose steps become known in rounds, as when configuring has to end before anything else is known.
//!
//! Each round adds steps to one graph, so the journal gets the whole build as one.

use std::time::{Duration, SystemTime};

use super::tally::Counter;
use super::{Driver, Listener, Result};
use tenon_exec::journal::{Journal, Log};
use tenon_exec::{Build, Report, Session, State, Steward};
use tenon_graph::{Builder, StepId};
use tenon_store::Hasher;

pub struct Course<'a> {
    pub driver: &'a Driver<'a>,
    /// The steps of the next round are added here.
    pub builder: Builder,
    /// The rounds so far.
    pub build: Build,
    /// What a manifest has been asked for so far.
    pub goals: Vec<&'static str>,
    began: SystemTime,
}

/// The front end's side of one round.
pub trait Round: Steward {
    /// About how long `step` takes, or 0 if that is not known.
    fn seconds(&self, step: StepId) -> f32;

    /// An action has ended, and those that wait for it have not yet started.
    fn finished(&self, report: &Report) -> tenon_store::Result<()>;

    fn listener(&self) -> Option<Listener<'_>> {
        None
    }
}

impl<'a> Course<'a> {
    pub fn new(driver: &'a Driver<'a>) -> Course<'a> {
        let builder = Builder::default();
        let graph = builder.graph();
        Course {
            driver,
            builder,
            build: Build::new(graph, State::empty(&graph)),
            goals: Vec::new(),
            began: SystemTime::now(),
        }
    }

    /// Works through the steps that have been added since the last round. Tells whether all have succeeded.
    pub fn run(&mut self, round: &dyn Round) -> Result<bool> {
        let driver = self.driver;
        // From here on, `gc` keeps what this build uses.
        driver.workspace.store.scratch()?;
        let graph = self.builder.graph();
        let new_steps = self.build.extend(graph);
        for id in new_steps.iter().filter(|id| graph.step(**id).is_action()) {
            self.build.state.records[id.index()].run.seconds = round.seconds(*id);
        }
        let mut follower = driver.follow(graph, round.listener());
        let counter = Counter { round: Some(round), ..driver.counter(graph, &*follower) };
        let executed =
            self.build.run_steps(&new_steps, &driver.engine, &driver.settings.options, round, &counter, driver.began);
        follower.stop();
        driver.count_results(&self.build);
        driver.phase_ended("executed");
        executed?;
        Ok(new_steps.iter().all(|id| self.build.is_finished(*id)))
    }

    /// Records the build as the workspace's last one. `name` tells it from other kinds of request there.
    pub fn save(&self, name: &str) -> Result<()> {
        let (workspace, build) = (self.driver.workspace, &self.build);
        let key = Hasher::new("course 1").bytes(workspace.folder.as_os_str().as_encoded_bytes()).text(name).finish();
        let (session, journal) =
            (Session::new(&workspace.store, &key), Journal::new(&workspace.store, &workspace.folder));
        if build.graph.steps.is_empty() && journal.log().is_some_and(|log| log.graph == build.graph.id) {
            return Ok(());
        }
        journal.begin(None)?;
        session.save_graph(&build.graph)?;
        session.save_state(&build.state)?;
        let log = Log {
            graph: build.graph.id,
            began: Log::since_epoch(self.began),
            seconds: self.began.elapsed().unwrap_or(Duration::ZERO).as_secs_f32(),
            config: "{}".to_owned(),
            settings: self.driver.settings.description.clone(),
            visits: build.visits.clone(),
        };
        Ok(journal.finish(&session, &log)?)
    }
}
