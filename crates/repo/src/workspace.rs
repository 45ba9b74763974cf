//! The files and folders that have a meaning at the top of a workspace.

use tenon_syntax::{Diagnostic, Json, Kind};

/// The file at the top of a workspace that holds a team's usual options.
pub const SETTINGS_FILE: &str = "tenon.json";

/// The folder in which a workspace gets what was built. It holds no sources.
pub const OUTPUT_FOLDER: &str = "tenon-out";

/// A folder that holds one of these is the top of a workspace.
pub const MARKERS: [&str; 3] = ["ROOT", "WORKSPACE", ".git"];

/// Refuses the content of a [`SETTINGS_FILE`] if its `"version"` asks for a behaviour that tenon does not have.
pub fn check_settings_version(settings: &Json) -> Result<(), Diagnostic> {
    let Some(version) = settings.get("version") else { return Ok(()) };
    match version.kind {
        Kind::Number(2.0) => Ok(()),
        Kind::Number(1.0) => {
            let step = "remove \"version\", and follow the steps for 0.3.0 in tenon's CHANGELOG.md";
            Err(Diagnostic::error("workspace version 1 no longer exists: every workspace builds as version 2 did")
                .at(version.place)
                .help(step.to_owned()))
        }
        _ => Err(version.must_be("\"version\"", "2 or left out")),
    }
}
