//! `--profile` and `--trace` in a CMake or Meson project.

use std::path::PathBuf;

use crate::build::Result;
use crate::cli::args::project::Found;
use crate::cli::commands::report::TraceArgs;
use crate::cli::profile::Profile;

/// The files about a build that the command line asks for.
pub struct Records<'a> {
    pub profile: Option<&'a PathBuf>,
    pub trace: &'a TraceArgs,
    pub subcommand: &'a str,
    pub words: &'a [String],
}

impl Records<'_> {
    /// Has `work` build in the project, and writes the files however that ends.
    pub fn around(&self, found: Found, work: impl FnOnce(Found) -> Result<()>) -> Result<()> {
        Profile::around(self.profile, self.subcommand, self.words, |profile| {
            let mut found = found;
            profile.set("configuration", || serde_json::json!(found.options.variables));
            found.recorder = Some(Box::new(|build| {
                profile.built(build);
                self.trace.write(&build.graph, &build.visits)
            }));
            work(found)
        })
    }
}
