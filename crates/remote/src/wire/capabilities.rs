//! What a server says that it can do.

use std::time::Duration;

use super::compression::Encoding;
use super::link::Link;
use super::{Role, Server};
use crate::error::{Fault, describe};
use crate::proto::{self, capabilities_client::CapabilitiesClient, digest_function::Value};

/// Below gRPC's usual limit of 4 MiB on a message, which holds whatever a server announces.
const LARGEST_BATCH: u64 = 3 << 20;
/// Buildbarn announces no limit, and is usually set up to refuse messages above 2 MiB.
/// The margin is for the name of the instance.
const UNANNOUNCED_BATCH: u64 = (2 << 20) - 4096;

#[derive(Clone, Debug)]
pub struct Capabilities {
    /// The newest minor version of version 2 of the API that it speaks.
    pub minor: i32,
    /// The most bytes that a batch may hold.
    pub batch: u64,
    pub largest_blob: u64,
    pub accepts_results: bool,
    /// The encoding of streams in both directions, and of batches that are downloaded.
    pub(super) encoding: Encoding,
    /// The encoding of batches that are uploaded.
    pub(super) batch_upload_encoding: Encoding,
}

impl Capabilities {
    /// Those of a cache that only holds files, and cannot be asked.
    const PLAIN: Capabilities = Capabilities {
        minor: 0,
        batch: LARGEST_BATCH,
        largest_blob: u64::MAX,
        accepts_results: true,
        encoding: Encoding::Plain,
        batch_upload_encoding: Encoding::Plain,
    };

    /// The error follows the server's name in a sentence.
    fn read(announced: proto::ServerCapabilities, link: &Link) -> Result<Capabilities, String> {
        let version = |version: Option<bazel_remote_apis::build::bazel::semver::SemVer>| {
            version.map_or((2, 0), |version| (version.major, version.minor))
        };
        let oldest =
            version(announced.deprecated_api_version.filter(|old| old.major > 0).or(announced.low_api_version));
        let newest = version(announced.high_api_version);
        if oldest.0 > 2 || newest.0 < 2 {
            return Err(format!("speaks versions {} to {} of the API, and tenon speaks 2", oldest.0, newest.0));
        }
        let cache = announced.cache_capabilities.ok_or("announces no cache")?;
        let execution = announced.execution_capabilities.filter(|execution| execution.exec_enabled);
        let sha256 = |functions: &[i32]| functions.contains(&(Value::Sha256 as i32));
        let executes_sha256 = match execution {
            _ if link.role == Role::Cache => true,
            None => return Err("does not execute actions; to use it as a cache, pass --remote-cache".to_owned()),
            Some(execution) if execution.digest_functions.is_empty() => sha256(&[execution.digest_function]),
            Some(execution) => sha256(&execution.digest_functions),
        };
        if !sha256(&cache.digest_functions) || !executes_sha256 {
            return Err("does not use SHA-256; if it is `just execute`, start it with --compatible".to_owned());
        }
        let limit = |bytes: i64| u64::try_from(bytes).ok().filter(|bytes| *bytes > 0);
        // Compressing takes longer than a copy within this machine.
        let compresses = link.settings.compress && !link.address.is_socket();
        let encoding = |announced: &[i32]| if compresses { Encoding::best_of(announced) } else { Encoding::Plain };
        Ok(Capabilities {
            minor: if newest.0 == 2 { newest.1 } else { i32::MAX },
            batch: limit(cache.max_batch_total_size_bytes).unwrap_or(UNANNOUNCED_BATCH).min(LARGEST_BATCH),
            largest_blob: limit(cache.max_cas_blob_size_bytes).unwrap_or(u64::MAX),
            encoding: encoding(&cache.supported_compressors),
            batch_upload_encoding: encoding(&cache.supported_batch_update_compressors),
            accepts_results: cache.action_cache_update_capabilities.is_some_and(|updates| updates.update_enabled),
        })
    }
}

impl Server {
    /// The first use asks the server, and gives it up if it is of no use in its role.
    pub fn capabilities(&self) -> Result<&Capabilities, Fault> {
        let link = &self.link;
        // This is the first call, so its time limit is what each attempt costs if the server is not there.
        let seconds = if link.role == Role::Cache { 3 } else { 5 };
        let ask = || {
            if self.plain.is_some() {
                return Ok(Capabilities::PLAIN);
            }
            let request = &proto::GetCapabilitiesRequest { instance_name: link.settings.instance.clone() };
            let call =
                |service| async move { CapabilitiesClient::new(service).get_capabilities(request.clone()).await };
            match link.block(link.call(link.settings.timeout.min(Duration::from_secs(seconds)), call)) {
                Ok(announced) => Capabilities::read(announced, link).map_err(|what| link.give_up(&what)),
                Err(Fault::Refused(status)) => Err(link.give_up(&format!(
                    "does not tell its capabilities ({}); check the address and --remote-instance-name",
                    describe(&status)
                ))),
                Err(other) => Err(other),
            }
        };
        let known = self.capabilities.get_or_init(ask).as_ref().map_err(Fault::clone);
        link.closed().map_or(known, Err)
    }
}
