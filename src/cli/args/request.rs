//! The options that every analysing subcommand has for choosing its request and dumping the action graph.

use std::path::PathBuf;

use serde_json::Value as Json;

use crate::build::{Error, Result, Targets};
use crate::cli::term::output;
use crate::inspect::describe;
use tenon_analysis::Analysed;
use tenon_expr::{Map, Value};

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Analysis")]
pub struct RequestArgs {
    /// //module:name, :name, //module, //module/... or @repository//module:name; or, as in justbuild, [[MODULE] TARGET]
    #[arg(value_name = "LABEL", help_heading = "Arguments")]
    pub targets: Vec<String>,
    /// Take the inputs of an action in place of the target: %ID, or #N for the target's own, from the end if negative
    #[arg(long, value_name = "ACTION", allow_negative_numbers = true)]
    pub request_action_input: Option<String>,
    /// Write the action graph; may be repeated
    #[arg(long, value_name = "PATH")]
    dump_graph: Vec<PathBuf>,
    /// Likewise, without the origins of actions
    #[arg(long, value_name = "PATH")]
    dump_plain_graph: Vec<PathBuf>,
    /// Write the definitions of the artifacts and runfiles; may be repeated
    #[arg(long, value_name = "PATH")]
    dump_artifacts_to_build: Vec<PathBuf>,
    /// Write what was done, as JSON
    #[arg(long, value_name = "PATH")]
    pub profile: Option<PathBuf>,
}

impl RequestArgs {
    pub fn dumps(&self) -> bool {
        !(self.dump_graph.is_empty() && self.dump_plain_graph.is_empty() && self.dump_artifacts_to_build.is_empty())
    }

    /// Writes the dumps, and gives the targets to go on with.
    pub fn apply(&self, mut targets: Targets) -> Result<Targets> {
        if let Some(wanted) = &self.request_action_input {
            let [target] = targets[..] else {
                return Err(Error::usage("--request-action-input needs exactly one target"));
            };
            targets = vec![target.action_input(target.find_action(wanted)?)];
        }
        for (paths, origins) in [(&self.dump_graph, true), (&self.dump_plain_graph, false)] {
            if !paths.is_empty() {
                let text = graph(&Analysed::closure(&targets), origins);
                paths.iter().try_for_each(|path| output::write_file(path, &text))?;
            }
        }
        for path in &self.dump_artifacts_to_build {
            let offers = || targets.iter().map(|target| &target.offer);
            let stages = offers().map(|offer| &offer.runfiles).chain(offers().map(|offer| &offer.artifacts));
            output::write_file(path, &output::pretty(&Value::from(Map::union(stages.collect())).to_serde()))?;
        }
        Ok(targets)
    }
}

/// The text of `just-graph-file(5)`, made an entry at a time: as one JSON value, a large graph takes gigabytes.
fn graph(targets: &[&Analysed], origins: bool) -> String {
    fn section(out: &mut String, name: &str, entries: impl Iterator<Item = (String, Json)>) {
        out.push_str(&format!("  \"{name}\": {{"));
        let start = out.len();
        for (id, entry) in entries {
            let comma = if out.len() > start { "," } else { "" };
            out.push_str(&format!("{comma}\n    \"{id}\": {}", format!("{entry:#}").replace('\n', "\n    ")));
        }
        out.push_str(if out.len() > start { "\n  }" } else { "}" });
    }
    let actions = describe::actions(targets).into_iter().map(|(id, definers)| {
        let mut action = definers[0].1.describe();
        if origins {
            action.insert("origins".to_owned(), describe::origins(&definers));
        }
        (id.to_string(), action.into())
    });
    let trees = |overlays| {
        describe::trees(targets, overlays).into_iter().map(|(id, tree)| (id.to_string(), describe::tree(tree)))
    };
    let mut out = String::from("{\n");
    section(&mut out, "actions", actions);
    out += &format!(",\n  \"blobs\": {},\n", format!("{:#}", describe::blobs(targets)).replace('\n', "\n  "));
    let overlays = trees(true);
    if overlays.len() > 0 {
        section(&mut out, "tree_overlays", overlays);
        out += ",\n";
    }
    section(&mut out, "trees", trees(false));
    out + "\n}\n"
}
