//! The mock's executions.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use bazel_remote_apis::google::longrunning::{self, Operation, operation, operations_server::Operations};
use bazel_remote_apis::google::{protobuf::Empty, rpc};
use futures_util::StreamExt;
use prost::Message;
use tokio::sync::watch;
use tonic::{Code, Request, Response, Status};

use super::proto::execution_server::Execution;
use super::{Answer, Blobs, Service, Stream, any, check_function, digest, proto};

#[derive(Message)]
struct PreconditionFailure {
    #[prost(message, repeated, tag = "1")]
    violations: Vec<Violation>,
}

#[derive(Message)]
struct Violation {
    #[prost(string, tag = "1")]
    kind: String,
    #[prost(string, tag = "2")]
    subject: String,
}

/// Reads an action's blobs, and lists those that are missing.
struct Inputs<'a> {
    blobs: &'a Blobs,
    missing: Vec<Violation>,
}

impl Inputs<'_> {
    fn get(&mut self, digest: &Option<proto::Digest>) -> &[u8] {
        let digest = digest.as_ref().unwrap();
        self.blobs.get(digest).unwrap_or_else(|| {
            let subject = format!("blobs/{}/{}", digest.hash, digest.size_bytes);
            self.missing.push(Violation { kind: "MISSING".to_owned(), subject });
            &[]
        })
    }

    fn stage(&mut self, digest: &Option<proto::Digest>, path: &Path) {
        let folder = proto::Directory::decode(self.get(digest)).unwrap();
        assert!(
            folder.files.is_sorted_by_key(|file| &file.name)
                && folder.directories.is_sorted_by_key(|inner| &inner.name)
        );
        fs::create_dir(path).unwrap();
        for file in folder.files {
            fs::write(path.join(&file.name), self.get(&file.digest)).unwrap();
            let mode = fs::Permissions::from_mode(if file.is_executable { 0o555 } else { 0o444 });
            fs::set_permissions(path.join(&file.name), mode).unwrap();
        }
        folder.symlinks.iter().for_each(|link| symlink(&link.target, path.join(&link.name)).unwrap());
        folder.directories.iter().for_each(|inner| self.stage(&inner.digest, &path.join(&inner.name)));
    }
}

/// What is at `path`, as the only entry of a folder. The folders below go to `children`, and not among the blobs.
fn collect(
    path: &Path,
    name: String,
    into: &mut proto::Directory,
    children: &mut Vec<proto::Directory>,
    blobs: &mut Blobs,
) {
    let Ok(found) = fs::symlink_metadata(path) else { return };
    if found.is_symlink() {
        let target = fs::read_link(path).unwrap().display().to_string();
        into.symlinks.push(proto::SymlinkNode { name, target, node_properties: None });
    } else if found.is_file() {
        let (digest, is_executable) = (blobs.put(fs::read(path).unwrap()), found.permissions().mode() & 0o100 != 0);
        into.files.push(proto::FileNode { name, digest, is_executable, node_properties: None });
    } else {
        let mut names: Vec<_> = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        let mut folder = proto::Directory::default();
        for inner in names {
            collect(&path.join(&inner), inner.into_string().unwrap(), &mut folder, children, blobs);
        }
        into.directories.push(proto::DirectoryNode { name, digest: Some(digest(&folder.encode_to_vec())) });
        children.push(folder);
    }
}

impl Service {
    fn run(&self, action_digest: proto::Digest) -> proto::ExecuteResponse {
        let failure = |code: Code, details| proto::ExecuteResponse {
            status: Some(rpc::Status { code: code as i32, message: "no good".to_owned(), details }),
            ..Default::default()
        };
        let (folder, mut state) = (tempfile::tempdir().unwrap(), self.state());
        let mut inputs = Inputs { blobs: &state.blobs, missing: Vec::new() };
        let action = proto::Action::decode(inputs.get(&Some(action_digest.clone()))).unwrap();
        let mut command = proto::Command::default();
        if inputs.missing.is_empty() {
            command = proto::Command::decode(inputs.get(&action.command_digest)).unwrap();
            inputs.stage(&action.input_root_digest, &folder.path().join("root"));
        }
        match inputs.missing {
            missing if missing.is_empty() => {}
            _ if state.sloppy => return failure(Code::Internal, Vec::new()),
            violations => {
                let details = any("google.rpc.PreconditionFailure", &PreconditionFailure { violations });
                return failure(Code::FailedPrecondition, vec![details]);
            }
        }
        #[expect(deprecated, reason = "a server of version 2.0 reads only these")]
        let outputs = match state.capabilities.high_api_version.as_ref().unwrap().minor {
            0 => [command.output_files.clone(), command.output_directories.clone()].concat(),
            _ => command.output_paths.clone(),
        };
        assert!(command.output_paths.is_sorted() && command.environment_variables.is_sorted_by_key(|one| &one.name));
        assert!(outputs.iter().all(|path| !path.split('/').any(|part| part == "..")));
        state.executed.push((action.clone(), command.clone()));
        drop(state);

        let base = folder.path().join("root").join(&command.working_directory);
        let limit = action.timeout.map_or(0.0, |limit| limit.seconds as f64 + f64::from(limit.nanos) / 1e9);
        let mut process = Command::new("/usr/bin/timeout");
        process.arg(limit.to_string()).args(&command.arguments).current_dir(&base).env_clear();
        let ran =
            process.envs(command.environment_variables.iter().map(|one| (&one.name, &one.value))).output().unwrap();
        if limit > 0.0 && ran.status.code() == Some(124) {
            return failure(Code::DeadlineExceeded, Vec::new());
        }

        let state = &mut *self.state();
        let mut result = proto::ActionResult {
            exit_code: ran.status.code().unwrap(),
            stdout_raw: ran.stdout,
            stderr_digest: state.blobs.put(ran.stderr),
            ..Default::default()
        };
        for path in outputs.into_iter().rev() {
            let (mut found, mut children) = Default::default();
            collect(&base.join(&path), String::new(), &mut found, &mut children, &mut state.blobs);
            if let Some(proto::FileNode { digest, is_executable, .. }) = found.files.pop() {
                result.output_files.push(proto::OutputFile { path, digest, is_executable, ..Default::default() });
            } else if let Some(link) = found.symlinks.pop() {
                result.output_symlinks.push(proto::OutputSymlink { path, target: link.target, node_properties: None });
            } else if let Some(root) = children.pop() {
                let tree_digest = state.blobs.put(proto::Tree { root: Some(root), children }.encode_to_vec());
                result.output_directories.push(proto::OutputDirectory { path, tree_digest, ..Default::default() });
            }
        }
        // Failures too, as BuildBox does.
        if !action.do_not_cache {
            state.results.insert(action_digest.hash, result.clone());
        }
        let mut response = proto::ExecuteResponse { result: Some(result), ..Default::default() };
        state.tamper.iter_mut().for_each(|tamper| tamper(&mut response, &mut state.blobs));
        response
    }

    /// The news of an operation: that it exists, and then its response, unless the stream breaks first.
    fn follow(&self, name: String, intact: usize) -> Answer<Stream<Operation>> {
        let mut response = self.state().operations.get(&name).ok_or(Status::not_found("no such operation"))?.clone();
        let begun = Operation { name: name.clone(), ..Default::default() };
        let done = async move {
            if intact < 2 {
                // So that the first message leaves on its own.
                tokio::time::sleep(Duration::from_millis(20)).await;
                return Err(Status::unavailable("broken"));
            }
            let response =
                response.wait_for(Option::is_some).await.map_err(|_| Status::invalid_argument("the mock panicked"))?;
            let response = any("build.bazel.remote.execution.v2.ExecuteResponse", response.as_ref().unwrap());
            Ok(Operation { name, done: true, result: Some(operation::Result::Response(response)), metadata: None })
        };
        Ok(Response::new(futures_util::stream::iter([Ok(begun)]).chain(futures_util::stream::once(done)).boxed()))
    }
}

#[tonic::async_trait]
impl Execution for Service {
    type ExecuteStream = Stream<Operation>;
    type WaitExecutionStream = Stream<Operation>;

    async fn execute(&self, request: Request<proto::ExecuteRequest>) -> Answer<Stream<Operation>> {
        let intact = self.admit("Execute", request.metadata(), Some(&request.get_ref().instance_name)).await?;
        let (mut state, request) = (self.state(), request.into_inner());
        check_function(request.digest_function)?;
        if state.capacity.is_some_and(|capacity| state.unfinished >= capacity) {
            return Err(Status::resource_exhausted("every worker is busy"));
        }
        let (action, name) = (request.action_digest.unwrap(), format!("operations/{}", fastrand::u64(..)));
        let cached = state.results.get(&action.hash).filter(|_| state.sloppy || !request.skip_cache_lookup).cloned();
        let (respond, response) = watch::channel(None);
        state.operations.insert(name.clone(), response);
        state.unfinished += 1;
        drop(state);
        let (service, operation) = (self.clone(), name.clone());
        tokio::spawn(async move {
            let is_wanted = || service.state().operations.contains_key(&operation);
            while is_wanted() && service.state().hold {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            let worker = service.clone();
            let response = match cached {
                _ if !is_wanted() => None,
                Some(result) => {
                    Some(proto::ExecuteResponse { result: Some(result), cached_result: true, ..Default::default() })
                }
                None => tokio::task::spawn_blocking(move || worker.run(action)).await.ok(),
            };
            service.state().unfinished -= 1;
            respond.send_replace(response);
        });
        self.follow(name, intact)
    }

    async fn wait_execution(&self, request: Request<proto::WaitExecutionRequest>) -> Answer<Stream<Operation>> {
        let intact = self.admit("WaitExecution", request.metadata(), None).await?;
        self.follow(request.into_inner().name, intact)
    }
}

#[tonic::async_trait]
impl Operations for Service {
    async fn cancel_operation(&self, request: Request<longrunning::CancelOperationRequest>) -> Answer<Empty> {
        self.admit("CancelOperation", request.metadata(), None).await?;
        self.state().operations.remove(&request.get_ref().name);
        Ok(Response::new(Empty {}))
    }

    async fn list_operations(
        &self,
        _: Request<longrunning::ListOperationsRequest>,
    ) -> Answer<longrunning::ListOperationsResponse> {
        Err(Status::unimplemented(""))
    }

    async fn get_operation(&self, _: Request<longrunning::GetOperationRequest>) -> Answer<Operation> {
        Err(Status::unimplemented(""))
    }

    async fn delete_operation(&self, _: Request<longrunning::DeleteOperationRequest>) -> Answer<Empty> {
        Err(Status::unimplemented(""))
    }

    async fn wait_operation(&self, _: Request<longrunning::WaitOperationRequest>) -> Answer<Operation> {
        Err(Status::unimplemented(""))
    }
}
