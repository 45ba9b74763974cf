//! The paths in an action's folder that the action can have changed.

use foldhash::HashMap;

use tenon_action::reads::{Use, Uses};
use tenon_base::path;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Extent {
    /// Neither the entry nor anything in it.
    Nothing,
    /// The entry itself, and those in it that are reached in their own right.
    Entry,
    /// The entry and all that it holds.
    Whole,
}

/// What an action named in its system calls, and the folders above that. Reading counts too, since the mode of a file
/// can be changed through any descriptor of it.
pub struct Reached(HashMap<Box<str>, Extent>);

impl Reached {
    /// `cwd` always counts, since the kernel may write a core dump there.
    pub fn new(uses: &Uses, cwd: &str) -> Reached {
        let mut paths: HashMap<Box<str>, Extent> = HashMap::default();
        for (used, how) in uses.iter().chain([(cwd, Use::Kind)]) {
            let extent = if how == Use::Whole { Extent::Whole } else { Extent::Entry };
            paths.entry(used.into()).and_modify(|known| *known = extent.max(*known)).or_insert(extent);
            let mut above = path::parent(used);
            while !paths.contains_key(above) {
                paths.insert(above.into(), Extent::Entry);
                above = path::parent(above);
            }
        }
        Reached(paths)
    }

    /// `path` is normal, and empty for the action's folder. The caller has to see for itself whether a folder above
    /// it is reached whole.
    pub fn extent(&self, path: &str) -> Extent {
        self.0.get(path).copied().unwrap_or(Extent::Nothing)
    }
}
