//! What is asked of a build, and what it gives.

use super::{Error, ErrorKind, Listener, Result};
use tenon_analysis::{Analysed, Analyser, Selector};
use tenon_exec::{Build, Materials};

pub type Targets = Vec<&'static Analysed>;

/// Sees a build when it begins, and again after each step. No other step ends meanwhile.
pub type Onlooker<'a> = &'a (dyn Fn(&Built, Option<tenon_graph::StepId>) + Sync);

/// What to build.
#[derive(Clone, Default)]
pub struct Request<'a> {
    pub selectors: Vec<Selector>,
    /// What these stand for is left out of what the `selectors` do.
    pub excluded: Vec<Selector>,
    /// Turns the selected targets into those to build. It is not called while the stored graph is valid.
    pub refine: Option<&'a (dyn Fn(&'static Analyser, Targets) -> Result<Targets> + Sync)>,
    /// Tells this `refine` from others, since the graph is stored by request.
    pub refinement: String,
    /// Analyse even if the stored graph is valid.
    pub afresh: bool,
    /// Analyse export targets even if the target-level cache has them.
    pub behind_exports: bool,
    /// If some targets cannot be analysed, build the others before failing.
    pub past_analysis_errors: bool,
    pub listener: Option<Listener<'a>>,
    pub onlooker: Option<Onlooker<'a>>,
}

/// A build as far as it has come. Actions may have failed.
pub struct Built<'a> {
    pub build: &'a Build,
    pub materials: &'a Materials,
    /// The labels that were left out since they cannot be analysed, or the files if no label could be read.
    pub unanalysed: &'a [String],
}

impl Built<'_> {
    /// Fails if an action did. The user has been told of that action already.
    pub fn check(&self) -> Result<()> {
        if self.build.succeeded() { Ok(()) } else { Err(Error::silent(ErrorKind::ActionFailed)) }
    }
}
