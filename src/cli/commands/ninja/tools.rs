//! The tools of `ninja -t` that generators and editors call.

use std::collections::BTreeSet;
use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use serde_json::{Value as Json, json};

use super::Args;
use crate::build::ninja::{BuildFolder, real_path};
use crate::build::{Course, Error, Result};
use crate::cli::term::output;
use tenon_ninja::{Edge, EdgeId, Manifest, NodeId};
use tenon_store::IoContext;

#[rustfmt::skip]
const TOOLS: [&str; 13] = [
    "clean", "cleandead", "commands", "compdb", "compdb-targets", "deps", "inputs", "list", "query", "recompact", "restat", "rules",
    "targets",
];

pub fn run(args: &Args, course: &Course, path: &Path, tool: &str, words: &[String]) -> Result<()> {
    match tool {
        "list" => {
            return output::print(&format!(
                "ninja subtools:\n{}",
                String::from_iter(TOOLS.map(|tool| format!("  {tool}\n")))
            ));
        }
        _ if !TOOLS.contains(&tool) => {
            return Err(Error::usage(format!("unknown tool '{tool}'; -t list names the tools")));
        }
        _ => {}
    }
    let (options, words): (Vec<String>, Vec<String>) = words.iter().cloned().partition(|word| word.starts_with('-'));
    let has = |option: &str| options.iter().any(|given| given == option);
    let mut folder = BuildFolder::open_to_read(course, path, &args.file)?;
    let nodes = |folder: &BuildFolder| Args::nodes(folder, &words);
    let text = match tool {
        "clean" | "cleandead" => {
            let files = if tool == "clean" {
                built_files(&mut folder, &words, has("-g"), has("-r"))?
            } else {
                dead_files(&mut folder)
            };
            remove(files, args)?
        }
        "commands" => {
            let (manifest, nodes) = (&folder.manifest, nodes(&folder)?);
            let own = nodes.iter().filter_map(|node| manifest.node(*node).producer).collect();
            let edges = if has("-s") { own } else { needed_edges(manifest, &nodes) };
            let with_command = edges.into_iter().map(|id| manifest.edge(id)).filter(|edge| !edge.is_phony());
            with_command.map(|edge| Ok(manifest.command(edge)? + "\n")).collect::<Result<_>>()?
        }
        "compdb" => {
            let manifest = &folder.manifest;
            let is_wanted =
                |edge: &&Edge| words.is_empty() || words.iter().any(|rule| rule == manifest.rule_name(edge));
            compilation_database(manifest, manifest.edges.iter().filter(is_wanted), has("-x"))?
        }
        "compdb-targets" => {
            let edges = needed_edges(&folder.manifest, &nodes(&folder)?).into_iter().map(|id| folder.manifest.edge(id));
            compilation_database(&folder.manifest, edges.filter(|edge| !edge.is_phony()), has("-x"))?
        }
        "deps" => dependencies(&mut folder, &words)?,
        "inputs" => {
            let (manifest, edges) = (&folder.manifest, needed_edges(&folder.manifest, &nodes(&folder)?));
            let inputs = edges.into_iter().flat_map(|id| manifest.edge(id).prerequisites());
            let files = inputs.filter(|input| manifest.producer(*input).is_none_or(|maker| !maker.is_phony()));
            lines(BTreeSet::from_iter(files.map(|input| manifest.path(input))))
        }
        "query" if words.is_empty() => return Err(Error::usage("-t query needs a target")),
        "query" => nodes(&folder)?.into_iter().map(|node| describe(&folder.manifest, node)).collect(),
        "rules" => lines(BTreeSet::from_iter(folder.manifest.rule_names())),
        _ => targets(&folder.manifest, &words)?,
    };
    output::print(&text)
}

fn lines<'a>(items: impl IntoIterator<Item = &'a str>) -> String {
    items.into_iter().flat_map(|item| [item, "\n"]).collect()
}

/// The edges that `nodes` need, each after those that it needs itself.
fn needed_edges(manifest: &Manifest, nodes: &[NodeId]) -> Vec<EdgeId> {
    let (mut seen, mut ordered) = (HashSet::default(), Vec::new());
    let mut pending = Vec::from_iter(nodes.iter().rev().map(|node| (*node, false)));
    while let Some((node, has_inputs_listed)) = pending.pop() {
        match manifest.node(node).producer {
            Some(id) if has_inputs_listed => ordered.push(id),
            Some(id) if seen.insert(id) => {
                pending.push((node, true));
                pending.extend(
                    Vec::from_iter(manifest.edge(id).prerequisites()).into_iter().rev().map(|input| (input, false)),
                );
            }
            _ => {}
        }
    }
    ordered
}

fn compilation_database<'a>(
    manifest: &Manifest,
    edges: impl Iterator<Item = &'a Edge>,
    expands: bool,
) -> Result<String> {
    let mut entries = Vec::new();
    for edge in edges {
        let Some(input) = edge.prerequisites().next() else { continue };
        let mut command = manifest.command(edge)?;
        if let Some(file) = manifest.file(edge, "rspfile").filter(|_| expands) {
            command =
                command.replacen(&format!("@{file}"), &manifest.value(edge, "rspfile_content").replace('\n', " "), 1);
        }
        let (file, output) = (manifest.path(input), manifest.path(edge.outputs[0]));
        entries.push(json!({"directory": manifest.folder, "command": command, "file": file, "output": output}));
    }
    Ok(output::pretty(&Json::from(entries)))
}

/// The files that the edges for `words` make. Those are targets or, with `by_rule`, rules. None stand for all edges.
fn built_files(
    folder: &mut BuildFolder,
    words: &[String],
    with_generators: bool,
    by_rule: bool,
) -> Result<Vec<PathBuf>> {
    // What a dyndep file adds is removed too, if that file can be read.
    let files = BTreeSet::from_iter(folder.manifest.edges.iter().filter_map(|edge| edge.dyndep));
    for file in files {
        let users =
            Vec::from_iter(folder.manifest.edge_ids().filter(|id| folder.manifest.edge(*id).dyndep == Some(file)));
        let _ = folder.manifest.load_dyndep(file, &users);
    }
    let manifest = &folder.manifest;
    if let Some(unknown) = words.iter().find(|word| by_rule && manifest.rule_names().all(|rule| rule != *word)) {
        return Err(Error::usage(format!("unknown rule '{unknown}'")));
    }
    let is_chosen = |id: &EdgeId| match manifest.edge(*id) {
        edge if by_rule => words.iter().any(|rule| rule == manifest.rule_name(edge)),
        edge => with_generators || !manifest.is_set(edge, "generator"),
    };
    let edges = match by_rule || words.is_empty() {
        true => manifest.edge_ids().filter(is_chosen).collect(),
        false => needed_edges(manifest, &Args::nodes(folder, words)?),
    };
    let mut files = Vec::new();
    for edge in edges.into_iter().map(|id| manifest.edge(id)).filter(|edge| !edge.is_phony()) {
        files.extend(edge.outputs.iter().map(|output| PathBuf::from(manifest.path(*output))));
        files.extend(["depfile", "rspfile"].iter().filter_map(|name| manifest.file(edge, name)).map(PathBuf::from));
    }
    Ok(files)
}

/// The files that earlier builds have made, and that the manifest no longer knows.
fn dead_files(folder: &mut BuildFolder) -> Vec<PathBuf> {
    let manifest = &folder.manifest;
    let known = HashSet::from_iter(manifest.nodes.iter().map(|node| real_path(manifest, node.path)));
    folder.standing().outputs().filter(|path| !known.contains(*path)).map(Path::to_owned).collect()
}

fn remove(files: Vec<PathBuf>, args: &Args) -> Result<String> {
    let present = BTreeSet::from_iter(files.into_iter().filter(|path| path.symlink_metadata().is_ok()));
    let mut text = String::from("Cleaning...");
    // A file that cannot be removed does not keep the others.
    let mut outcome = Ok(());
    // In this order, a folder comes after what it holds.
    for path in present.iter().rev() {
        if !args.is_dry_run {
            let is_folder = path.symlink_metadata().is_ok_and(|found| found.is_dir());
            let removed = if is_folder { std::fs::remove_dir(path) } else { std::fs::remove_file(path) };
            outcome = outcome.and(removed.cannot("remove", path));
        }
        if args.verbose || args.is_dry_run {
            let _ = write!(text, "\nRemove {}", path.display());
        }
    }
    outcome?;
    let space = if args.verbose || args.is_dry_run { '\n' } else { ' ' };
    Ok(if args.quiet { String::new() } else { format!("{text}{space}{} files.\n", present.len()) })
}

/// Lists the files that each edge with `deps` has read. Unlike a depfile, that includes the compiler.
fn dependencies(folder: &mut BuildFolder, words: &[String]) -> Result<String> {
    let (manifest, standing) = (&folder.manifest, tenon_base::lock(&folder.standing));
    let all = || manifest.edges.iter().filter(|edge| manifest.is_set(edge, "deps")).map(|edge| edge.outputs[0]);
    let nodes = if words.is_empty() {
        all().filter(|node| standing.knows(manifest.path(*node))).collect()
    } else {
        Args::nodes(folder, words)?
    };
    let mut text = String::new();
    for name in nodes.into_iter().map(|node| manifest.path(node)) {
        if !standing.knows(name) {
            let _ = writeln!(text, "{name}: deps not found");
            continue;
        }
        let own = real_path(manifest, name);
        let read = standing
            .knowledge(name)
            .filter(|known| (known.is_of_content() || known.time().is_some()) && known.path() != own);
        let read = BTreeSet::from_iter(read.map(|known| known.path().to_owned()));
        let time = own
            .metadata()
            .and_then(|file| file.modified())
            .ok()
            .and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok());
        let verdict = if time.is_some() { "VALID" } else { "STALE" };
        let _ = writeln!(
            text,
            "{name}: #deps {}, deps mtime {} ({verdict})",
            read.len(),
            time.unwrap_or_default().as_nanos()
        );
        for path in &read {
            let _ = writeln!(text, "    {}", path.strip_prefix(&manifest.folder).unwrap_or(path).display());
        }
        text.push('\n');
    }
    Ok(text)
}

fn describe(manifest: &Manifest, node: NodeId) -> String {
    let list = |mark: &str, nodes: &[NodeId]| {
        String::from_iter(nodes.iter().map(|node| format!("    {mark}{}\n", manifest.path(*node))))
    };
    let mut text = format!("{}:\n", manifest.path(node));
    if let Some(edge) = manifest.producer(node) {
        let (explicit, implicit) = edge.inputs.split_at(edge.explicit_inputs);
        text.extend([
            "  input: ",
            manifest.rule_name(edge),
            "\n",
            &list("", explicit),
            &list("| ", implicit),
            &list("|| ", &edge.order_only),
        ]);
        text.extend((!edge.validations.is_empty()).then(|| format!("  validations:\n{}", list("", &edge.validations))));
    }
    text.push_str("  outputs:\n");
    text.extend(
        manifest
            .edges
            .iter()
            .filter(|edge| edge.prerequisites().any(|input| input == node))
            .map(|edge| list("", &edge.outputs)),
    );
    let validated = String::from_iter(
        manifest.edges.iter().filter(|edge| edge.validations.contains(&node)).map(|edge| list("", &edge.outputs)),
    );
    if validated.is_empty() { text } else { format!("{text}  validation for:\n{validated}") }
}

fn targets(manifest: &Manifest, words: &[String]) -> Result<String> {
    let outputs = || {
        manifest
            .edges
            .iter()
            .flat_map(|edge| edge.outputs.iter().map(move |output| (manifest.path(*output), manifest.rule_name(edge))))
    };
    Ok(match &Vec::from_iter(words.iter().map(String::as_str))[..] {
        ["all"] => outputs().map(|(path, rule)| format!("{path}: {rule}\n")).collect(),
        ["rule"] => {
            let inputs = manifest.edges.iter().flat_map(Edge::prerequisites);
            lines(inputs.filter(|input| manifest.producer(*input).is_none()).map(|input| manifest.path(input)))
        }
        ["rule", wanted] => {
            lines(BTreeSet::from_iter(outputs().filter(|(_, rule)| rule == wanted).map(|(path, _)| path)))
        }
        [] | ["depth"] => tree(manifest, 1),
        ["depth", depth] if let Ok(depth) = depth.parse() => tree(manifest, depth),
        _ => return Err(Error::usage("-t targets takes all, rule [NAME] or depth [N]")),
    })
}

/// The roots, each with its inputs below it, to `depth` levels. 0 sets no limit.
fn tree(manifest: &Manifest, depth: usize) -> String {
    // No chain without a cycle is longer than the number of nodes.
    let depth = if depth == 0 { manifest.nodes.len() } else { depth };
    let (mut text, mut pending) =
        (String::new(), Vec::from_iter(manifest.roots().into_iter().rev().map(|root| (root, 0))));
    while let Some((node, level)) = pending.pop() {
        let rule = manifest.producer(node).map(|edge| format!(": {}", manifest.rule_name(edge))).unwrap_or_default();
        let _ = writeln!(text, "{}{}{rule}", "  ".repeat(level), manifest.path(node));
        let inputs = Vec::from_iter(
            manifest.producer(node).filter(|_| level + 1 < depth).into_iter().flat_map(Edge::prerequisites),
        );
        pending.extend(inputs.into_iter().rev().map(|input| (input, level + 1)));
    }
    text
}
