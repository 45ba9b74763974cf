//! `tenon rebuild`: which actions are not reproducible?

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Mutex;

use serde_json::{Value as Json, json};

use crate::build::Result;
use crate::cli::commands::build::BuildArgs;
use crate::cli::term::{log, output, transcript};
use tenon_base::lock;
use tenon_base::text::{counted, printable};
use tenon_exec::{Report, Rerun};
use tenon_graph::Graph;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tenon build && tenon rebuild --dump-flaky flaky.json")]
pub struct Args {
    /// The cache to compare with: an endpoint, or "local" [default: where the actions run]
    #[arg(long, value_name = "ENDPOINT")]
    vs: Option<String>,
    /// Write the actions that are not reproducible, and those that the cache lacks, as JSON
    #[arg(long, value_name = "PATH")]
    dump_flaky: Option<PathBuf>,
    #[command(flatten)]
    build: BuildArgs,
}

/// What a rebuild found out about each action, by the action's id.
#[derive(Default)]
struct Findings {
    compared: BTreeSet<String>,
    flaky: BTreeMap<String, Json>,
    misses: BTreeSet<String>,
}

impl Findings {
    fn note(&mut self, graph: &Graph, report: &Report) {
        let step = graph.step(report.visit.step);
        let Some(rebuilt) = &report.rebuilt else {
            self.misses.extend((step.is_action() && report.visit.ran()).then(|| step.id.to_string()));
            return;
        };
        self.compared.insert(step.id.to_string());
        let outputs = graph.output_paths(step).zip(report.outputs.iter().zip(rebuilt));
        let differing: Vec<_> = outputs.filter(|(_, (cached, rebuilt))| cached != rebuilt).collect();
        if differing.is_empty() {
            return;
        }
        let (name, command) = (transcript::name(graph, step), transcript::command(graph, step));
        let mut text =
            format!("the action {name} is flaky: it is not reproducible\n  = id: {}\n  = command: {command}", step.id);
        let mut entry = json!({});
        for (path, (cached, rebuilt)) in differing {
            text += &format!("\n  = {} was {cached}, and is now {rebuilt}", printable(path));
            entry[path] = json!({"cached": cached.describe(), "rebuilt": rebuilt.describe()});
        }
        self.flaky.insert(step.id.to_string(), entry);
        log::warn(&text);
    }
}

pub fn run(args: &Args) -> Result<()> {
    if let Some(found) = args.build.project()? {
        return Err(
            found.refuse("`rebuild`", "to run every command, `tenon clean` and build with a new --local-build-root")
        );
    }
    let build = args.build.versus(args.vs.clone());
    let findings = Mutex::new(Findings::default());
    let listener = |graph: &Graph, report: &Report| {
        lock(&findings).note(graph, report);
        false
    };
    build.run("rebuild", Rerun::Compare, Some(&listener), |built, driver| {
        let Findings { compared, flaky, misses } = &*lock(&findings);
        if let Some(path) = &args.dump_flaky {
            output::write_file(path, &output::pretty(&json!({"cache misses": misses, "flaky actions": flaky})))?;
        }
        log::info(&format!(
            "{} compared with the cache: {} flaky; {} not in the cache",
            counted(compared.len(), "action"),
            flaky.len(),
            misses.len()
        ));
        args.build.deliver(built, driver, None)
    })
}
