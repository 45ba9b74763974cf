//! How a build tells its caller what is happening.

use std::sync::Arc;
use std::time::Duration;

use super::Driver;
use tenon_exec::{Build, Engine, Observer, Report};
use tenon_graph::{Graph, Survey};
use tenon_repo::Config;

/// Hears of each step that was looked up or run. It returns true if it has told the user of that step itself.
pub type Listener<'a> = &'a (dyn Fn(&Graph, &Report) -> bool + Sync);

/// A build that is ready to run.
#[derive(Clone, Copy)]
pub struct Prepared<'a> {
    pub build: &'a Build,
    /// The state of the files that its graph was made from.
    pub survey: &'a Survey,
}

pub trait Events: Send + Sync {
    fn warning(&self, text: &str);

    /// Slow work is under way, such as a download.
    fn progress(&self, text: &str);

    /// A detail that only matters when tenon itself is debugged.
    fn detail(&self, text: &str);

    /// A phase of the build has ended, `elapsed` after the start.
    fn phase_ended(&self, phase: &str, elapsed: Duration);

    /// The user's request has been analysed, in `repositories` with their computed roots replaced. Nothing is
    /// `prepared` if that failed.
    fn planned(&self, _driver: &Driver, _repositories: &Config, _prepared: Option<Prepared>) {}

    /// The actions of the user's request have run, and their results are saved.
    fn executed(&self, _driver: &Driver, _repositories: &Config, _build: &Build) {}

    /// The actions of `graph` are about to run. `workspace` is the folder that paths are shown from.
    fn follow<'a>(
        &'a self,
        graph: Graph,
        engine: &'a Arc<Engine>,
        workspace: &'a std::path::Path,
        listener: Option<Listener<'a>>,
    ) -> Box<dyn Follower + 'a>;
}

/// Follows the execution of one graph. It is dropped once the results are saved.
pub trait Follower: Observer {
    /// No further action will run.
    fn stop(&mut self);
}
