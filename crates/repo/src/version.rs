//! Workspace versions: which defaults a repository's build files were written for.

use tenon_syntax::{Diagnostic, Json, Kind};

/// The file at the top of a workspace that holds its version and a team's usual options.
pub const SETTINGS_FILE: &str = "tenon.json";

/// The folder in which a workspace of version 2 gets what was built. It holds no sources.
pub const OUTPUT_FOLDER: &str = "tenon-out";

/// A folder that holds one of these is the top of a workspace.
pub const MARKERS: [&str; 3] = ["ROOT", "WORKSPACE", ".git"];

/// `docs/workspace-versions.md` lists the differences.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    #[default]
    One,
    Two,
}

impl Version {
    /// The version that the content of a [`SETTINGS_FILE`] declares.
    pub fn of(settings: &Json) -> Result<Version, Diagnostic> {
        let Some(version) = settings.get("version") else { return Ok(Version::One) };
        match version.kind {
            Kind::Number(1.0) => Ok(Version::One),
            Kind::Number(2.0) => Ok(Version::Two),
            _ => Err(version.must_be("\"version\"", "1 or 2, which are those that this tenon knows")),
        }
    }
}
