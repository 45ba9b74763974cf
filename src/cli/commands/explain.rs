//! `tenon explain`, and the record of the last build that it shares with `tenon report`.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::path::Path;

use serde_json::{Value as Json, json};

use crate::build::{Error, ErrorKind, Result, Workspace};
use crate::cli::args::workspace::{RepositoryArgs, WorkspaceArgs};
use crate::cli::term::{output, transcript};
use crate::inspect::explain::{Cause, Diff, Group, explain};
use tenon_base::text::{counted, printable, shorten};
use tenon_exec::Saved;
use tenon_exec::journal::{Fate, Journal, Log};

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tenon build && tenon explain\n  tenon explain --all\n  tenon explain --json")]
pub struct Args {
    /// List every cause and every action, not only the first few
    #[arg(short = 'a', long)]
    all: bool,
    /// Print one JSON object, with every action
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    repositories: RepositoryArgs,
}

/// The workspace's last build.
pub struct Last {
    pub workspace: Workspace,
    pub saved: Saved,
    pub log: Log,
    pub groups: Vec<Group>,
}

/// How many actions of a build came to which end.
#[derive(serde::Serialize)]
pub struct Summary {
    pub actions: usize,
    pub ran: usize,
    /// How many of the actions that ran have failed.
    pub failed: usize,
    pub cached: usize,
    /// How many of the cached actions had changed inputs, but had read none of those.
    #[serde(skip_serializing_if = "is_zero")]
    pub spared: usize,
    /// The build stopped before them.
    pub skipped: usize,
}

fn is_zero(count: &usize) -> bool {
    *count == 0
}

impl Last {
    /// Commands that ran in place need no description of their workspace, and there may be none that can be read.
    fn workspace(args: &RepositoryArgs) -> Result<Workspace> {
        let plain = args.open_plain()?;
        let began =
            |workspace: &Workspace| Journal::new(&workspace.store, &workspace.folder).log().map(|log| log.began);
        let plain_began = began(&plain);
        match WorkspaceArgs::of(args.clone()).open() {
            Ok(described) if began(&described) >= plain_began => Ok(described),
            Err(error) if plain_began.is_none() => Err(error),
            _ => Ok(plain),
        }
    }

    pub fn open(args: &RepositoryArgs) -> Result<Last> {
        let workspace = Last::workspace(args)?;
        let journal = Journal::new(&workspace.store, &workspace.folder);
        let (saved, earlier) = rayon::join(|| journal.last(), || journal.earlier());
        let (saved, log) =
            saved.zip(journal.log()).filter(|(saved, log)| saved.graph.id == log.graph).ok_or_else(|| {
                let help = "run `tenon build` first, with the same --local-build-root";
                Error::new(ErrorKind::Environment, format!("no build of this workspace is on record\n  = help: {help}"))
            })?;
        let groups = explain(&workspace.store, &log, &saved, &earlier);
        Ok(Last { workspace, saved, log, groups })
    }

    pub fn summary(&self) -> Summary {
        let (graph, visits) = (&self.saved.graph, &self.log.visits);
        let actions = graph.steps.iter().filter(|step| step.is_action()).count();
        let ran = visits.iter().filter(|visit| visit.ran()).count();
        let failed = visits.iter().filter(|visit| matches!(visit.fate, Fate::Failed | Fate::Tolerated)).count();
        let spared = visits.iter().filter(|visit| visit.is_spared()).count();
        let skipped = self.log.skipped(&self.saved).iter().filter(|skipped| **skipped).count();
        Summary { actions, ran, failed, cached: actions.saturating_sub(ran + skipped), spared, skipped }
    }

    /// The kind of `group`'s cause, a line that says what happened, and what else there is to know.
    pub fn describe(&self, group: &Group) -> Json {
        let shown =
            |path: &Path| path.strip_prefix(&self.workspace.folder).unwrap_or(path).to_string_lossy().into_owned();
        let file =
            |kind, path: &Path, what: &str| (kind, format!("{} {what}", shown(path)), json!({"path": shown(path)}));
        let diff = |kind, what: &str, diff: &Diff| (kind, format!("{what} changed: {}", brief(diff)), whole(diff));
        let plain = |kind, text: &str| (kind, text.to_owned(), json!({}));
        let (kind, text, mut json) = match &group.cause {
            Cause::Source(path) => file("source", path, "changed"),
            Cause::SourceAdded(path) => file("source-added", path, "became an input"),
            Cause::SourceRemoved(path) => file("source-removed", path, "is no longer an input"),
            Cause::Variable { name, before, after } => {
                let text = format!("the variable {name} changed: {} -> {}", shorten(before, 100), shorten(after, 100));
                let [before, after] =
                    [before, after].map(|text| serde_json::from_str::<Json>(text).unwrap_or_default());
                let mut json = group.effect.as_ref().map_or(json!({}), whole);
                (json["name"], json["before"], json["after"]) = (json!(name), before, after);
                ("variable", text, json)
            }
            Cause::Command(words) => diff("command", "the command", words),
            Cause::Environment(entries) => diff("environment", "the environment", entries),
            Cause::Definition(parts) => diff("definition", "the definition of the action", parts),
            Cause::Content(path) => ("input", format!("the input {path} changed"), json!({"path": path})),
            Cause::Settings(flags) => {
                let flags = if flags.is_empty() { "the defaults" } else { flags };
                plain("settings", &format!("the launcher, the servers or the sandbox's settings changed, to {flags}"))
            }
            Cause::Host(change) => plain("host", &format!("on the host, {change}")),
            Cause::Read(change) => plain("read", change),
            Cause::Key => plain("key", "the umask, the terminal, or a variable such as PATH or LANG changed"),
            Cause::CallerVariables(names) => {
                plain("caller-variables", &format!("a variable of the caller changed, among: {names}"))
            }
            Cause::FirstBuild => plain("first-build", "first build"),
            Cause::New => plain("new", "new since the recent builds"),
            Cause::NotReached => plain("not-reached", "not reached by an earlier build"),
            Cause::NotKept => plain("not-kept", "failed last time, or could not be cached"),
            Cause::Evicted => plain("evicted", "evicted from the cache, or damaged there"),
            Cause::Isolation => plain("isolation", "cached only for another kind of sandbox"),
            Cause::Uncacheable => plain("uncacheable", "never cached"),
            Cause::TooSlow => plain("too-slow", "cached, but slower than the timeout allows now"),
            Cause::Forced => plain("forced", "they were run again on request"),
        };
        (json["kind"], json["text"], json["count"]) = (kind.into(), text.into(), group.steps.len().into());
        json
    }
}

fn whole(diff: &Diff) -> Json {
    json!({"removed": diff.removed, "added": diff.added})
}

/// Shows `diff` in the notation of `git diff --word-diff`.
fn brief(diff: &Diff) -> String {
    let sides = [("[-", &diff.removed, "-]"), ("{+", &diff.added, "+}")].into_iter().filter(|side| !side.1.is_empty());
    Vec::from_iter(sides.map(|(open, words, close)| format!("{open}{}{close}", shorten(&words.join(" "), 200))))
        .join(" ")
}

pub fn run(args: &Args) -> Result<()> {
    let last = Last::open(&args.repositories)?;
    let (graph, summary) = (&last.saved.graph, last.summary());
    // For each server, how many actions ran on it, and how many were found there.
    let (mut servers, mut places) = (BTreeMap::<&str, [usize; 2]>::new(), BTreeMap::new());
    for visit in &last.log.visits {
        let Some(server) = &visit.server else { continue };
        servers.entry(server).or_default()[usize::from(!visit.ran())] += 1;
        places.insert(visit.step, server);
    }
    let uncached: BTreeMap<_, _> =
        last.log.visits.iter().filter_map(|it| Some((it.step, it.uncached.as_ref()?))).collect();
    if args.json {
        let cause = |group: &Group| {
            let action = |id: &_| {
                let step = graph.step(*id);
                let mut json = json!({"target": graph.text(graph.origin(step).label), "output": graph.output_paths(step).next(), "index": step.subtask});
                uncached.get(id).into_iter().for_each(|why| json["not kept"] = json!(why));
                places.get(id).into_iter().for_each(|place| json["place"] = json!(place));
                json
            };
            let mut json = last.describe(group);
            json["actions"] = group.steps.iter().map(action).collect();
            json
        };
        let causes = Json::from_iter(last.groups.iter().map(cause));
        let mut json = json!({"summary": summary, "causes": causes});
        for (server, [ran, found]) in servers {
            json["servers"][server] = json!({"ran": ran, "found": found});
        }
        return output::print(&output::pretty(&json));
    }
    let (most_causes, most_actions) = if args.all { (usize::MAX, usize::MAX) } else { (20, 3) };
    let mut text = format!("The last build ran {} of {}.\n", summary.ran, counted(summary.actions, "action"));
    if summary.spared > 0 {
        let spared = counted(summary.spared, "action");
        let _ = writeln!(text, "It spared {spared} whose inputs changed only in files that went unread.");
    }
    for (server, [ran, found]) in servers {
        let _ = writeln!(text, "At {server}: {ran} ran, and {} found in its cache.", counted(found, "result"));
    }
    for group in last.groups.iter().take(most_causes) {
        let cause = last.describe(group);
        let what = printable(cause["text"].as_str().unwrap_or_default());
        let _ = writeln!(text, "\n{}: {what}", counted(group.steps.len(), "action"));
        text.extend(group.effect.iter().map(|diff| format!("  in commands: {}\n", printable(&brief(diff)))));
        for step in group.steps.iter().take(most_actions) {
            let place = places.get(step).map(|place| format!(" on {place}")).unwrap_or_default();
            let _ = writeln!(text, "  {}{place}", transcript::name(graph, graph.step(*step)));
            text.extend(uncached.get(step).map(|why| format!("    its result was not kept: {}\n", printable(why))));
        }
        if group.steps.len() > most_actions {
            let _ = writeln!(text, "  and {} more", group.steps.len() - most_actions);
        }
    }
    if last.groups.len() > most_causes {
        let _ = writeln!(text, "\nand {}; --all lists them", counted(last.groups.len() - most_causes, "more cause"));
    }
    output::print(&text)
}
