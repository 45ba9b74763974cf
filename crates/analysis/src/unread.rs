//! Variables that the user sets to no effect.

use std::collections::BTreeSet;

use super::{Analysed, Analyser};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, lock};
use tenon_syntax::Diagnostic;

impl Analyser {
    /// A warning for each of `names` that none of `targets` depends on. They are kept with the warnings of analysis.
    pub fn warn_of_unread(&self, names: &[Sym], targets: &[&Analysed]) -> Vec<String> {
        if names.is_empty() || targets.is_empty() {
            return Vec::new();
        }
        let read: BTreeSet<Sym> = targets.iter().flat_map(|target| target.config.keys()).collect();
        let warn = |name: &Sym| {
            let warning = Diagnostic::warning(format!("-D sets {}, which none of the targets reads", quoted(name)));
            let warning = warning.help(suggest(name, &read));
            lock(&self.warnings).push(warning.clone());
            warning.body()
        };
        names.iter().filter(|name| !read.contains(name)).map(warn).collect()
    }
}
