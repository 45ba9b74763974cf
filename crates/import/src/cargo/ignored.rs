//! The files that git ignores, which may be secrets such as `.env`, and must not leave the machine.

use std::path::Path;

use super::{Reads, Result};
use tenon_syntax::Diagnostic;

/// The ignored files and folders below `folder`, named from there.
pub fn below(folder: &Path, reads: &mut Reads) -> Result<Vec<String>> {
    // A repository that is only an empty folder named `.git` is none to git.
    let is_top = |above: &Path| above.join(".git").is_file() || above.join(".git/HEAD").exists();
    reads.exists(&folder.join(".git"));
    let Some(top) = folder.ancestors().find(|above| is_top(above)) else { return Ok(Vec::new()) };
    // A folder that is ignored as a whole is no part of the checkout around it.
    if top != folder && reads.ask(folder, &["git", "check-ignore", "--quiet", "."]).is_some() {
        return Ok(Vec::new());
    }
    let question = ["git", "ls-files", "-z", "--others", "--ignored", "--exclude-standard", "--directory"];
    let listing = reads.ask(folder, &question).ok_or_else(|| {
        Diagnostic::error(format!("git cannot list the files that it ignores in {}", folder.display()))
            .note("they must not leave this machine".to_owned())
            .help("run `git status --ignored` there to see why".to_owned())
    })?;
    Ok(listing.split_terminator('\0').map(|path| path.trim_end_matches('/').to_owned()).collect())
}
