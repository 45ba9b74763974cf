//! Showing the events of a build on the terminal.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::term::log::{self, Level};
use super::term::progress::{Progress, Told};
use super::watch;
use crate::build::{Driver, Events, Follower, Listener, Prepared};
use crate::inspect::owners::owners;
use tenon_base::lock;
use tenon_exec::{Build, Engine};
use tenon_graph::Graph;
use tenon_repo::Config;

#[derive(Default)]
pub struct Terminal {
    told: Mutex<Told>,
}

impl Events for Terminal {
    fn warning(&self, text: &str) {
        log::warn(text);
    }

    fn progress(&self, text: &str) {
        log::progress(text);
    }

    fn detail(&self, text: &str) {
        log::write(Level::Debug, text);
    }

    fn phase_ended(&self, phase: &str, elapsed: Duration) {
        if log::enabled(Level::Performance) {
            log::write(Level::Performance, &format!("{:9.3} ms: {phase}", elapsed.as_secs_f64() * 1e3));
        }
    }

    fn planned(&self, driver: &Driver, repositories: &Config, prepared: Option<Prepared>) {
        watch::child::planned(driver, repositories, prepared);
    }

    fn executed(&self, driver: &Driver, repositories: &Config, build: &Build) {
        watch::child::executed(driver, repositories, build);
        let lacks = std::mem::take(&mut lock(&self.told).lacks);
        if !lacks.is_empty() {
            owners(driver, &lacks).iter().for_each(|hint| log::write(Level::Result, &format!("help: {hint}")));
        }
    }

    fn follow<'a>(
        &'a self,
        graph: Graph,
        engine: &'a Arc<Engine>,
        workspace: &'a Path,
        listener: Option<Listener<'a>>,
    ) -> Box<dyn Follower + 'a> {
        Box::new(Progress::new(graph, engine, workspace, &self.told, listener))
    }
}
