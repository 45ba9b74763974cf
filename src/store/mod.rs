//! What lasts between builds: blobs and trees by content, the action cache, the stat cache.
//!
//! Nothing here is trusted when read. A blob is hashed whenever its bytes are used, and every other file is a
//! [`record`] with a checksum, so damage from a crash, a power cut or a stray write is a miss and never a wrong hit.
//! That is also why nothing is synced. Any number of processes may share a store: files appear by rename or are
//! only appended to, and whatever vanishes is made again.

mod cas;
mod digest;
mod error;
mod folder;
pub mod install;
mod layout;
pub mod record;
mod scratch;
mod stamp;
mod stat_cache;
mod tree;
mod usage;

pub use cas::{Blobs, copy_hashing};
pub use digest::{Digest, Hasher, Kind, Object};
pub use error::{Error, IoContext, Result};
pub use folder::Special;
pub use layout::{Area, FOLDER, Store};
pub use scratch::remove_all;
pub use stamp::{Stamp, Stat};
pub use stat_cache::StatCache;
pub use tree::Tree;
pub use usage::Usage;
