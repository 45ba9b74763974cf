//! One server, in the protocol's own terms: calls that are retried, blobs by SHA-256, actions by digest.
//!
//! The methods of [`Server`] block, and are meant to be called from many threads at once. Files are read and written
//! on the caller's thread; the runtime, which starts with the first call, only moves messages.

mod actions;
mod batch;
mod blobs;
mod capabilities;
mod compression;
mod link;
mod retry;
mod status;
mod stream;
mod throttle;

use std::sync::{Arc, OnceLock};

pub use self::actions::{CACHE_LOOKUP, CacheLookup, Executed, Purpose};
use self::blobs::Transfers;
pub use self::blobs::{Content, OutgoingBlob};
pub use self::capabilities::Capabilities;
pub use self::link::{LARGEST_ANSWER, Link, Role};
pub use self::status::missing_blobs;
use super::error::{Error, Fault};
use super::plain::Plain;
use super::settings::{Address, Settings};
use tenon_store::Store;

/// Named in every request that has a field for it. A server whose default is another function would misread us.
const DIGEST_FUNCTION: i32 = super::proto::digest_function::Value::Sha256 as i32;

pub struct Server {
    link: Arc<Link>,
    /// It takes the place of gRPC for a cache that only holds files.
    plain: Option<Plain>,
    transfers: Transfers,
    capabilities: OnceLock<Result<Capabilities, Fault>>,
}

impl Server {
    /// Connects to nothing yet.
    pub fn new(address: Address, role: Role, settings: Arc<Settings>, store: &Arc<Store>) -> Server {
        let link = Arc::new(Link::new(address, role, settings));
        Server { plain: Plain::new(&link, store), link, transfers: Transfers::default(), capabilities: OnceLock::new() }
    }

    pub fn address(&self) -> &Address {
        &self.link.address
    }

    pub fn plain(&self) -> Option<&Plain> {
        self.plain.as_ref()
    }

    pub fn role(&self) -> Role {
        self.link.role
    }

    /// Ends the calls in flight with `fault`, and every later one. The first fault stands.
    pub fn close(&self, fault: Fault) -> Fault {
        self.link.close(fault)
    }

    pub fn is_closed(&self) -> bool {
        self.link.closed().is_some()
    }

    /// Closes it for `error`, unless it is closed already.
    pub fn give_up(&self, error: &Error) -> Fault {
        self.link.give_up(&format!("cannot be used: {error}"))
    }

    /// `text`, which holds words of the server, fit to be shown.
    pub fn quote(&self, text: &str) -> String {
        self.link.quote(text)
    }
}
