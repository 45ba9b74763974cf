//! What one edge means as an action in place, and what Ninja's own rules say of it.

use std::os::unix::fs::MetadataExt;

use foldhash::HashSet;

use crate::build::Result;
use tenon_action::job::{CONSOLE, IGNORES_TIMES, SCRATCH};
use tenon_graph::{Builder, InPlace, StepId};
use tenon_ninja::{Edge, Manifest, NodeId};
use tenon_sandbox::in_place::Standing;

/// A command that is traced gets this variable. It tells a tenon that the command starts to keep out of the store, since
/// writing there would count as a change outside the workspace.
pub const TRACED_VARIABLE: &str = "TENON_TRACED";

/// The name of `edge` in the folder's record.
pub fn name(manifest: &Manifest, edge: &Edge) -> &'static str {
    manifest.path(edge.outputs[0])
}

/// All that makes `edge` due when it changes in the manifest.
pub fn definition(manifest: &Manifest, edge: &Edge) -> Result<String> {
    // A generator is not run again for its own change of its command.
    let mut text = if is_generator(manifest, edge) { String::new() } else { manifest.command(edge)? };
    text.extend(["\0", &manifest.value(edge, "rspfile_content")]);
    text.extend(edge.outputs.iter().chain(&edge.inputs).flat_map(|node| ["\0", manifest.path(*node)]));
    Ok(text)
}

pub fn is_generator(manifest: &Manifest, edge: &Edge) -> bool {
    manifest.is_set(edge, "generator")
}

fn has_console(edge: &Edge) -> bool {
    edge.pool == Some(tenon_ninja::CONSOLE)
}

/// A generator looks at the whole build folder, and an edge on the console is there to be seen at work.
pub fn may_be_cached(manifest: &Manifest, edge: &Edge) -> bool {
    !has_console(edge) && !is_generator(manifest, edge)
}

/// The depfile of `edge`, if Ninja would remove it after reading it.
pub fn passing_depfile(manifest: &Manifest, edge: &Edge) -> Option<String> {
    manifest.file(edge, "depfile").filter(|_| manifest.is_set(edge, "deps"))
}

/// The inputs of `edge`, with those of the phony edges among them in their place.
pub fn files_needed(manifest: &Manifest, edge: &Edge) -> Vec<NodeId> {
    let (mut pending, mut seen, mut files) = (edge.inputs.clone(), HashSet::default(), Vec::new());
    while let Some(node) = pending.pop() {
        match manifest.producer(node) {
            _ if !seen.insert(node) => {}
            Some(phony) if phony.is_phony() && phony.prerequisites().next().is_some() => pending.extend(&phony.inputs),
            _ => files.push(node),
        }
    }
    files
}

/// The time of the file `node` in nanoseconds, if it is there.
pub fn time(manifest: &Manifest, node: NodeId) -> Option<i128> {
    let file = manifest.folder.join(manifest.path(node)).metadata().ok()?;
    Some(i128::from(file.mtime()) * 1_000_000_000 + i128::from(file.mtime_nsec()))
}

/// Whether the input `node` makes its users run in every build: no file ever has its name.
pub fn forces_users(manifest: &Manifest, node: NodeId) -> bool {
    manifest.producer(node).is_some_and(|maker| !manifest.is_set(maker, "restat")) && time(manifest, node).is_none()
}

pub fn is_forced(manifest: &Manifest, edge: &Edge) -> bool {
    files_needed(manifest, edge).into_iter().any(|node| forces_users(manifest, node))
}

/// Whether every output of `edge` is there, and no input is missing or newer.
pub fn is_current_by_times(manifest: &Manifest, edge: &Edge) -> bool {
    let oldest_output = edge.outputs.iter().map(|output| time(manifest, *output)).min().flatten();
    let is_older = |input: NodeId| time(manifest, input).is_some_and(|time| Some(time) <= oldest_output);
    oldest_output.is_some() && files_needed(manifest, edge).into_iter().all(is_older)
}

/// Whether `standing` vouches for `edge`. Under other variables the times have to agree, so that `touch` brings a new
/// value of `CPATH` or the like into effect, as it does under Ninja.
pub fn is_current(manifest: &Manifest, edge: &Edge, definition: &str, standing: &Standing) -> bool {
    let name = name(manifest, edge);
    standing.is_current(name, definition) && (standing.has_same_variables(name) || is_current_by_times(manifest, edge))
}

/// `command` without a compiler cache before it, which would write to a folder of its own and so keep tenon from
/// caching the edge.
fn without_launcher(command: &str) -> &str {
    let Some((first, rest)) = command.split_once(' ') else { return command };
    let next = rest.split_whitespace().next().unwrap_or("-");
    let is_launcher = matches!(tenon_base::path::basename(first), "ccache" | "sccache")
        && !next.starts_with('-')
        && !next.contains('=');
    if is_launcher { rest.trim_start() } else { command }
}

pub fn add_step(
    manifest: &Manifest,
    edge: &Edge,
    environment: &[(String, String)],
    after: &[StepId],
    builder: &mut Builder,
) -> Result<()> {
    let (command, description) = (manifest.command(edge)?, manifest.value(edge, "description"));
    let depfile = passing_depfile(manifest, edge);
    let mut properties = vec![(IGNORES_TIMES, "true")];
    properties.extend(has_console(edge).then_some((CONSOLE, "true")));
    properties.extend(depfile.as_deref().map(|depfile| (SCRATCH, depfile)));
    let mut env = Vec::from_iter(environment.iter().map(|(name, value)| (name.as_str(), value.as_str())));
    if may_be_cached(manifest, edge) {
        // ccache may also stand behind the name of the compiler.
        env.extend([("CCACHE_DISABLE", "1"), (TRACED_VARIABLE, "1")]);
    }
    builder.add(&InPlace {
        label: if description.is_empty() { &command } else { &description },
        rule: manifest.rule_name(edge),
        command: &["/bin/sh", "-c", without_launcher(&command)],
        cwd: &manifest.folder.to_string_lossy(),
        env: &env,
        properties: &properties,
        outputs: &Vec::from_iter(edge.outputs.iter().map(|output| manifest.path(*output))),
        after,
        ..InPlace::default()
    });
    Ok(())
}
