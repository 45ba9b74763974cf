//! The times that inputs have.
//!
//! Many tools take a file with the same size and time for the same file, so the time of an input is worked out from
//! its content. It is thus the same in every build, and differs when the content does. All such times lie between
//! 2001 and 2018: archivers refuse times before 1980, and make warns of those in the future.

use rustix::fs::{Timespec, Timestamps};

use tenon_store::Digest;

const EARLIEST_SECONDS: i64 = 1_000_000_000;
const SPAN_SECONDS: u64 = 1 << 29;
/// The kernel moves the time of access when a file is read, unless that time lies in the future. This is the latest
/// one that fits in 32 bits.
const ACCESSED: Timespec = Timespec { tv_sec: i32::MAX as i64 - 1, tv_nsec: 0 };

/// Every folder has one time, so that looking at a folder tells nothing of what it holds.
pub const OF_FOLDER: Timestamps = modified_at(Timespec { tv_sec: EARLIEST_SECONDS, tv_nsec: 0 });

pub const fn modified_at(time: Timespec) -> Timestamps {
    Timestamps { last_access: ACCESSED, last_modification: time }
}

/// The times of a file or symlink whose content has this digest.
pub fn of_content(digest: &Digest) -> Timestamps {
    let [seconds, nanoseconds, ..] = bytemuck::cast::<_, [u64; 4]>(digest.0);
    let tv_sec = EARLIEST_SECONDS + (seconds % SPAN_SECONDS) as i64;
    modified_at(Timespec { tv_sec, tv_nsec: (nanoseconds % 1_000_000_000) as i64 })
}
