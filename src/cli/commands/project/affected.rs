//! `tenon affected` and `--since` in a CMake or Meson project.

use std::collections::BTreeSet;

use serde_json::json;

use crate::build::project::{Configured, select};
use crate::build::{Course, Result, Revision};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::project::Found;
use crate::cli::term::{log, output};
use crate::inspect::project::affected::Change;
use tenon_base::text::counted;
use tenon_import::outline::{Target, label};

/// The positions of the targets that `words` stand for in the module `here`, or of all if there is no word.
pub fn named(targets: &[Target], words: &[String], here: &str) -> Result<Vec<usize>> {
    if words.is_empty() || words.iter().any(|word| word == "//...") {
        return Ok((0..targets.len()).collect());
    }
    let names = targets.iter().map(|target| (&*target.module, &*target.name));
    Ok(words.iter().map(|word| select(word, here, names.clone(), "target")).collect::<Result<Vec<_>>>()?.concat())
}

/// The sorted labels of the affected targets among `chosen`.
fn labels(change: &Change, targets: &[Target], chosen: &[usize]) -> Vec<String> {
    let affected = chosen.iter().filter(|at| change.is_affected[**at]).map(|at| &targets[*at]);
    BTreeSet::from_iter(affected.map(|target| label(&target.module, &target.name))).into_iter().collect()
}

pub fn affected(found: &Found, exec: &ExecArgs, since: &str, words: &[String], as_json: bool) -> Result<()> {
    let revision = Revision::find(&found.workspace.folder, since)?;
    found.ask(exec, |configured, course| {
        let targets = configured.targets()?;
        let chosen = named(&targets, words, &found.workspace.here)?;
        let change = Change::find(configured, course, &targets, &revision)?;
        change.doubts.iter().for_each(|doubt| log::warn(doubt));
        let labels = labels(&change, &targets, &chosen);
        output::print(&if as_json {
            let affected = Vec::from_iter(labels.iter().map(|label| json!({"label": label, "reason": "changed"})));
            output::pretty(
                &json!({"since": revision.commit.to_string(), "affected": affected, "doubts": change.doubts}),
            )
        } else {
            labels.iter().flat_map(|label| [label, "\n"]).collect()
        })
    })
}

/// The labels of the targets that `build` would make for `words`, and that the changes `since` a revision affect.
pub fn targets_since(
    configured: &Configured,
    course: &mut Course,
    since: &str,
    words: &[String],
) -> Result<Vec<String>> {
    let (targets, workspace) = (configured.targets()?, course.driver.workspace);
    let chosen = configured.goals(&targets, words, &workspace.here)?.targets;
    let change = Change::find(configured, course, &targets, &Revision::find(&workspace.folder, since)?)?;
    change.doubts.iter().for_each(|doubt| log::warn(doubt));
    let labels = labels(&change, &targets, &chosen);
    log::info(&format!("{} affected since {since}", counted(labels.len(), "target")));
    Ok(labels)
}

/// Whether the changes `since` a revision affect the tests. Nothing tells what a test is going to read, so any change
/// affects all. Those that read nothing of it have their passes in the cache.
pub fn are_tests_affected(configured: &Configured, course: &mut Course, since: &str) -> Result<bool> {
    let revision = Revision::find(&configured.project.top, since)?;
    let has_changes = Change::find(configured, course, &configured.targets()?, &revision)?.has_changes;
    log::info(&format!("{} affected since {since}", if has_changes { "Any test may be" } else { "No test is" }));
    Ok(has_changes)
}
