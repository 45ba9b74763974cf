//! What lasts between builds: blobs and trees by content, the action cache, the stat cache.
//!
//! Nothing here is trusted when it is read. A blob is hashed whenever its bytes are used, and every other file is a
//! [`record`] with a checksum. Damage from a crash, a power cut or a stray write is therefore a cache miss and never a
//! wrong hit, which is also why no file is synced to disk.
//!
//! Any number of processes may share a store. A file appears by a rename or is only appended to, and a file that
//! vanishes is made again.

mod cas;
mod copy;
mod digest;
mod error;
mod folder;
pub mod install;
mod layout;
mod links;
pub mod observe;
mod program_folder;
pub mod record;
mod remove;
mod scratch;
mod stamp;
mod stat_cache;
mod tree;
mod usage;

pub use cas::Blobs;
pub use copy::copy_hashing;
pub use digest::{Digest, Hasher, Kind, Object};
pub use error::{Error, IoContext, Result};
pub use folder::Special;
pub use layout::{Area, FOLDER, Store};
pub use remove::remove_all;
pub use stamp::{Moment, Stamp, Stat, touch};
pub use stat_cache::StatCache;
pub use tree::Tree;
pub use usage::{Usage, disk_usage};
