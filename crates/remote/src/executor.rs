//! Getting the result of a job from a server that executes: out of its cache, or by having it run.

use std::collections::BTreeMap;

use tonic::Code;

use super::digest::RemoteDigest;
use super::error::{Error, Fault, Result};
use super::input_encoder::BlobSource;
use super::once::OncePerBlob;
use super::request::{Request, Retention};
use super::result_reader::ResultReader;
use super::settings::Address;
use super::wire::{CacheLookup, Executed, OutgoingBlob, Purpose, Server, missing_blobs};
use super::{Remote, proto};
use tenon_action::job::{End, Job, Outcome};
use tenon_store::{Digest, Hasher, Object};

/// How often an action is submitted, if the server keeps lacking its inputs or losing its outputs.
const SUBMISSIONS: usize = 4;

/// A server, with what it is known to have.
pub struct Endpoint {
    pub(super) server: Server,
    /// The folders that the server has with all below them.
    complete: OncePerBlob,
    /// Goes into the keys under which the local cache keeps the results of this server.
    pub salt: Digest,
}

impl Endpoint {
    pub(super) fn new(server: Server, instance: &str, properties: &BTreeMap<String, String>) -> Endpoint {
        let mut hasher = Hasher::new("executor 1");
        hasher.text(server.address().as_str()).text(instance).texts(properties.keys()).texts(properties.values());
        Endpoint { salt: hasher.finish(), server, complete: OncePerBlob::default() }
    }

    pub fn address(&self) -> &Address {
        self.server.address()
    }

    pub fn is_given_up(&self) -> bool {
        self.server.is_closed()
    }

    pub(super) fn forget(&self) {
        self.server.present().forget_all();
        self.complete.forget_all();
    }
}

/// The result that a server gave for a job.
pub struct Answer {
    pub outcome: Outcome,
    pub cached: bool,
    /// How long the command ran, if the server tells.
    pub seconds: Option<f32>,
}

/// One job, encoded for one server.
pub struct Submission<'a> {
    remote: &'a Remote,
    endpoint: &'a Endpoint,
    job: &'a Job<'a>,
    holder: &'a dyn BlobSource,
    request: Request<'a>,
    /// Whether the server has a cached result that is of no use.
    stale: bool,
}

impl Remote {
    /// Computes the digests of all inputs of `job`. Nothing of it is sent yet.
    pub fn submission<'a>(
        &'a self,
        endpoint: &'a Endpoint,
        job: &'a Job<'a>,
        holder: &'a dyn BlobSource,
    ) -> Result<Submission<'a>> {
        let request = Request::new(job, &self.platform(job), endpoint.server.capabilities()?, &self.encoder, holder)?;
        Ok(Submission { remote: self, endpoint, job, holder, request, stale: false })
    }
}

impl Submission<'_> {
    /// Whether a look-up found a result that could not be used.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// A success from the server's cache, in one round trip if it has no folder among its outputs.
    pub fn look_up(&mut self) -> Result<Option<Answer>> {
        let action = self.request.action(Retention::Cached).name;
        let Some(result) = self.endpoint.server.result(action, Purpose::of(self.job))? else { return Ok(None) };
        let answer = self.answer(&Executed { result, cached: true, timed_out: false })?;
        self.stale = answer.is_none();
        Ok(answer)
    }

    /// Has the job run. If it is `cacheable`, the server keeps the result, and may have got one meanwhile.
    pub fn execute(&self, cacheable: bool) -> Result<Answer> {
        let server = &self.endpoint.server;
        let mut retention = if cacheable { Retention::Cached } else { Retention::Discarded };
        let mut lookup = if cacheable && !self.stale { CacheLookup::Allowed } else { CacheLookup::Skipped };
        let mut was_refused = false;
        let mut problem = Error::Unusable("the server keeps losing what the action printed or made".to_owned());
        for _ in 0..SUBMISSIONS {
            let action = self.request.action(retention);
            self.provide(&action, |folder| !was_refused && self.endpoint.complete.is_done(folder))?;
            match server.execute(action.name, Purpose::of(self.job), lookup, self.remote.halt.subscribe()) {
                Ok(executed) => match self.answer(&executed)? {
                    Some(answer) => return Ok(answer),
                    // justbuild's server cannot be made to skip its cache, but keeps nothing for such an action.
                    None if lookup == CacheLookup::Skipped && executed.cached => retention = Retention::Discarded,
                    None => lookup = CacheLookup::Skipped,
                },
                // The protocol has FAILED_PRECONDITION for a missing input. BuildBox and justbuild say INTERNAL.
                Err(Fault::Refused(status))
                    if matches!(status.code(), Code::FailedPrecondition | Code::Internal | Code::NotFound) =>
                {
                    let mut outgoing = vec![action, self.request.command.clone()];
                    self.request.inputs.list(|_| false, &mut outgoing);
                    let names = || outgoing.iter().map(|outgoing_blob| outgoing_blob.name);
                    let missing = missing_blobs(&status);
                    server.upload(
                        missing.iter().filter_map(|name| outgoing.iter().find(|one| one.name == *name)),
                        self.holder,
                    )?;
                    server.present().forget(names());
                    problem = Fault::Refused(status).into();
                    // A second refusal, from a server that has every input, has another cause.
                    if was_refused && missing.is_empty() && !server.lacks(names())?.contains(&true) {
                        break;
                    }
                    was_refused = true;
                }
                Err(fault) => return Err(fault.into()),
            }
        }
        Err(problem)
    }

    fn provide(&self, action: &OutgoingBlob, is_on_server: impl Fn(&RemoteDigest) -> bool) -> Result<()> {
        let mut outgoing = vec![action.clone(), self.request.command.clone()];
        let folders = self.request.inputs.list(is_on_server, &mut outgoing);
        self.endpoint.server.provide(&outgoing, self.holder)?;
        self.endpoint.complete.mark_done(folders);
        Ok(())
    }

    /// `None` if the action had better run again: a blob of the result is gone, or the result is a cached failure.
    fn answer(&self, executed: &Executed) -> Result<Option<Answer>> {
        let (Executed { result, cached, timed_out }, server) = (executed, &self.endpoint.server);
        if *cached && result.exit_code != 0 {
            return Ok(None);
        }
        let mut reader = ResultReader::new(server, &self.remote.store);
        let mut read = || {
            let outputs = match reader.outputs(result, &self.request, self.job) {
                Err(Error::Unusable(_)) if *timed_out => Err("its outputs were not collected".to_owned()),
                Err(Error::Unusable(problem)) => Err(server.quote(&problem)),
                other => Ok(other?),
            };
            Ok(Outcome {
                end: if *timed_out { End::TimedOut } else { End::Exit(result.exit_code) },
                outputs,
                stdout: reader.printed(&result.stdout_raw, result.stdout_digest.as_ref())?,
                stderr: reader.printed(&result.stderr_raw, result.stderr_digest.as_ref())?,
                // What a worker has installed cannot be seen from here. Execution properties have to stand for it.
                host_facts: Ok(Object::default()),
                partial_host_facts: None,
                missed: Vec::new(),
                elapsed: None,
                uses: None,
                names_own_folder: false,
                is_as_with_namespaces: false,
            })
        };
        let outcome = match read() {
            Err(Error::Evicted(_) | Error::Corrupt(_)) => return Ok(None),
            other => other?,
        };
        if *cached
            && (outcome.outputs.is_err()
                || self.remote.distrusts_blobs() && !self.remote.has_all(server, &reader.files)?)
        {
            return Ok(None);
        }
        server.present().mark_done(reader.files);
        Ok(Some(Answer { outcome, cached: *cached, seconds: result.execution_metadata.as_ref().and_then(seconds) }))
    }
}

fn seconds(times: &proto::ExecutedActionMetadata) -> Option<f32> {
    let (start, end) = (times.execution_start_timestamp.as_ref()?, times.execution_completed_timestamp.as_ref()?);
    let seconds = end.seconds as f64 - start.seconds as f64 + (f64::from(end.nanos) - f64::from(start.nanos)) / 1e9;
    (seconds > 0.0).then_some(seconds as f32)
}
