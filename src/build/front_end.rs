//! What turns a description of a build into a graph.

use super::{Driver, Listener, Onlooker, Result};
use tenon_analysis::Plan;
use tenon_exec::Verify;
use tenon_repo::Config;
use tenon_store::Hasher;

/// A front end returns a flat graph, which holds the record of all that was read to make it. The driver stores that
/// graph, and asks the front end again only when the record no longer holds.
pub trait FrontEnd {
    /// Adds all that the graph depends on and does not record, apart from the subject and tenon itself.
    fn add_to_key(&self, hasher: &mut Hasher);

    /// Whether a stored graph may be used in place of a new one.
    fn accepts_stored_graph(&self) -> bool;

    fn plan(&self, driver: &Driver, subject: Subject, verify: Verify) -> Result<Plan>;

    fn listener(&self) -> Option<Listener<'_>> {
        None
    }

    fn onlooker(&self) -> Option<Onlooker<'_>> {
        None
    }
}

/// The repositories and the configuration that a graph is made in.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub config: &'a Config,
    pub variables: tenon_analysis::Config,
    pub(super) purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The user asked for it, so it is recorded as the workspace's last build.
    User,
    /// It builds those targets of the user's request that can be analysed.
    AnalysableTargets,
    ComputedRoot,
}
