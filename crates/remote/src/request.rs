//! A job as the protocol's `Action` and `Command`, in their canonical form.

use std::collections::BTreeMap;
use std::sync::Arc;

use bazel_remote_apis::google::protobuf;
use prost::Message;

use super::input_encoder::{BlobSource, Folder, InputEncoder};
use super::proto;
use super::wire::{Capabilities, OutgoingBlob};
use tenon_action::job::Job;
use tenon_base::path;
use tenon_store::Result;

/// Searches `PATH` for a program as a local build does.
const LAUNCHER: [&str; 2] = ["/usr/bin/env", "--"];
/// Followed by a folder and a command, runs the one in the other. `cd` would print if `CDPATH` led it there.
const IN_FOLDER: [&str; 3] = ["/bin/sh", "-c", "cd \"./$0\" && exec \"$@\""];
/// What the action's folder is called on the server if it is itself an output. BuildBox ignores the protocol's name
/// for the top folder, the empty one, so everything is staged a level down.
const WHOLE: &str = "action";

/// What a server does with the result of an action.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Retention {
    Cached,
    Discarded,
}

pub struct Request<'a> {
    action: proto::Action,
    pub command: OutgoingBlob,
    pub inputs: Arc<Folder>,
    /// The job's outputs that lie in no other, sorted. Servers differ on nested ones, so those are picked out here.
    pub outputs: Vec<&'a str>,
    /// The folder that the server names outputs from, unless that is the action's top folder.
    base: Option<&'a str>,
}

/// What follows `folder` in `path`, if `path` lies below it.
fn relative<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    if matches!(folder, "" | ".") { Some(path).filter(|path| *path != ".") } else { path::below(folder, path) }
}

impl<'a> Request<'a> {
    pub fn new(
        job: &Job<'a>,
        properties: &BTreeMap<&str, &str>,
        server: &Capabilities,
        encoder: &InputEncoder,
        holder: &dyn BlobSource,
    ) -> Result<Request<'a>> {
        let is_folder = |path: &str| job.output_folders.contains(&path);
        let nested = |path: &str| job.output_folders.iter().any(|folder| relative(folder, path).is_some());
        let mut outputs: Vec<&str> =
            job.output_files.iter().chain(&job.output_folders).copied().filter(|path| !nested(path)).collect();
        outputs.sort_unstable();

        // Outputs are named from the working directory, and not every server lets such a name go up.
        // Buildfarm makes an output folder read-only unless its name is also its path from the top.
        let is_nameable = |path: &&str| path::below(job.cwd, path).is_some() && !is_folder(path);
        let base = if outputs.iter().all(is_nameable) { job.cwd } else { "" };
        let whole = outputs == ["."];
        let cwd = if whole { path::join(WHOLE, job.cwd) } else { job.cwd.to_owned() };
        let mut arguments: Vec<&str> = Vec::new();
        if base != cwd {
            arguments.extend(IN_FOLDER.into_iter().chain([&*cwd]));
        }
        // Only from version 2.3 must a server search `PATH`, and without one it may search where it likes.
        let program = job.command[0];
        let searches = server.minor >= 3 && job.env.iter().any(|(name, _)| *name == "PATH") && base == cwd;
        if program.contains('=') || !program.contains('/') && !searches {
            arguments.extend(LAUNCHER);
        }
        arguments.extend(&job.command);

        let property = |(name, value): (&&str, &&str)| proto::platform::Property {
            name: (*name).to_owned(),
            value: (*value).to_owned(),
        };
        let platform =
            (!properties.is_empty()).then(|| proto::Platform { properties: properties.iter().map(property).collect() });
        let variable = |(name, value): &(&str, &str)| proto::command::EnvironmentVariable {
            name: (*name).to_owned(),
            value: (*value).to_owned(),
        };
        let listed = |wanted: &dyn Fn(&str) -> bool| {
            let names = outputs.iter().filter(|path| wanted(path)).map(|path| relative(base, path).unwrap_or(WHOLE));
            names.map(str::to_owned).collect()
        };
        let old = server.minor < 1;
        #[expect(deprecated, reason = "older servers read only these")]
        let command = proto::Command {
            arguments: arguments.into_iter().map(str::to_owned).collect(),
            environment_variables: job.env.iter().map(variable).collect(),
            output_files: listed(&|path| old && !is_folder(path)),
            output_directories: listed(&|path| old && is_folder(path)),
            output_paths: listed(&|_| !old),
            platform: platform.clone(),
            working_directory: base.to_owned(),
            ..Default::default()
        };
        let command = OutgoingBlob::of(command.encode_to_vec());

        // Here an action finds its output folders made, while a server makes only those above them.
        let parents = job.output_files.iter().map(|file| path::parent(file));
        let folders = parents.chain(job.output_folders.iter().copied()).chain([job.cwd]);
        let inputs = encoder.stage(&job.inputs, folders, holder)?;
        let inputs = if whole { inputs.wrapped(WHOLE) } else { inputs };
        let action = proto::Action {
            command_digest: Some(command.name.encode()),
            input_root_digest: Some(inputs.message.name.encode()),
            timeout: job.timeout.map(|limit| protobuf::Duration {
                seconds: limit.as_secs().min(i32::MAX as u64) as i64,
                nanos: limit.subsec_nanos() as i32,
            }),
            platform,
            ..Default::default()
        };
        Ok(Request { action, command, inputs, outputs, base: Some(base).filter(|base| !base.is_empty()) })
    }

    /// The `Action`, whose digest depends on the `retention`.
    pub fn action(&self, retention: Retention) -> OutgoingBlob {
        let do_not_cache = retention == Retention::Discarded;
        OutgoingBlob::of(proto::Action { do_not_cache, ..self.action.clone() }.encode_to_vec())
    }

    /// The one of `outputs` that the server calls `named`.
    pub fn output_named(&self, named: &str) -> Option<&'a str> {
        let whole = match (self.base, named) {
            (_, WHOLE) if self.outputs == ["."] => ".".to_owned(),
            (None, _) => named.to_owned(),
            (Some(base), _) => format!("{base}/{named}"),
        };
        self.outputs.binary_search(&&*whole).ok().map(|at| self.outputs[at])
    }

    /// Finds the one of `outputs` that is or holds the job's output `path`, and gives the rest of the path in there.
    pub fn output_holding<'p>(&self, path: &'p str) -> (&'a str, &'p str) {
        match self.outputs.binary_search(&path) {
            Ok(at) => (self.outputs[at], "."),
            Err(_) => (self.outputs.iter().find_map(|outer| Some((*outer, relative(outer, path)?))))
                .expect("an output is left out only if another holds it"),
        }
    }
}
