//! `--profile`: the file of `just-profile(5)`.

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::SystemTime;

use serde_json::{Value as Json, json};

use crate::build::{ErrorKind, Result, Workspace};
use crate::cli::exit;
use crate::cli::term::output;
use tenon_base::lock;
use tenon_exec::Build;
use tenon_exec::journal::Log;
use tenon_expr::Value;
use tenon_graph::ArtifactId;

/// Gathers nothing unless a file was asked for.
pub struct Profile(Option<(PathBuf, Mutex<Json>)>);

fn now() -> u64 {
    Log::since_epoch(SystemTime::now()) as u64
}

impl Profile {
    /// Runs `work`, and writes the profile however that ends.
    pub fn around(
        path: Option<&PathBuf>,
        subcommand: &str,
        words: &[String],
        work: impl FnOnce(&Profile) -> Result<()>,
    ) -> Result<()> {
        let start = || {
            let remote = json!({"dispatch": [], "properties": {}});
            json!({"remote": remote, "start time": now(), "subcommand": subcommand, "subcommand args": words})
        };
        let profile = Profile(path.map(|path| (path.clone(), Mutex::new(start()))));
        let result = work(&profile);
        profile.set("exit code", || result.as_ref().map_or_else(|failure| exit::code(failure.kind), |()| 0).into());
        profile.set("stop time", || now().into());
        let written = profile.0.map_or(Ok(()), |(path, json)| output::write_file(&path, &output::pretty(&lock(&json))));
        result.and(written)
    }

    pub fn set(&self, key: &str, value: impl FnOnce() -> Json) {
        if let Some((_, json)) = &self.0 {
            lock(json)[key] = value();
        }
    }

    pub fn opened(&self, workspace: &Workspace) {
        self.set("configuration", || Value::from(workspace.variables.clone()).to_serde());
    }

    /// Notes the errors of analysis, if that is how `result` came about.
    pub fn analysed<T>(&self, result: Result<T>) -> Result<T> {
        if let Some(failure) = result.as_ref().err().filter(|failure| failure.kind == ErrorKind::Analysis) {
            self.set("analysis errors", || json!(failure.messages));
        }
        result
    }

    pub fn built(&self, build: &Build) {
        let graph = &build.graph;
        if let Some(first) = graph.requested.first() {
            self.set("target", || serde_json::from_str(graph.text(first.name)).unwrap_or_default());
        }
        let seconds = || build.visits.iter().map(|visit| visit.end).fold(0.0, f32::max) as u64;
        self.set("build start time", || (now() - seconds()).into());
        self.set("build stop time", || now().into());
        self.set("actions", || actions(build));
    }
}

fn actions(build: &Build) -> Json {
    let (graph, mut visits) = (&build.graph, vec![None; build.graph.steps.len()]);
    build.visits.iter().for_each(|visit| visits[visit.step.index()] = Some(visit));
    let mut actions = serde_json::Map::new();
    for (id, visit) in graph.step_ids().zip(visits) {
        let (step, run) = (graph.step(id), &build.state.records[id.index()].run);
        if !step.is_action() || visit.is_none() && !build.is_finished(id) {
            continue;
        }
        let outputs = graph.output_paths(step).zip(step.outputs().map(|at| build.object(ArtifactId(at as u32))));
        let outputs = outputs.filter(|_| build.is_finished(id)).map(|(path, object)| (path, json!(object.digest)));
        let ran = visit.filter(|visit| visit.ran());
        let mut entry = json!({"artifacts": Json::from_iter(outputs), "cached": ran.is_none()});
        if let Some(visit) = ran {
            // The manual says "time", and justbuild's binary writes "duration".
            (entry["duration"], entry["time"]) = (json!(visit.end - visit.start), json!(visit.end - visit.start));
            if visit.exit != 0 {
                entry["exit code"] = visit.exit.into();
            }
        }
        if let Some(server) = visit.and_then(|visit| visit.server.as_ref()) {
            entry["endpoint"] = json!(server);
        }
        for (key, printed) in [("stdout", run.stdout), ("stderr", run.stderr)] {
            if printed.size() > 0 {
                entry[key] = json!(printed.digest);
            }
        }
        actions.insert(step.id.to_string(), entry);
    }
    actions.into()
}
