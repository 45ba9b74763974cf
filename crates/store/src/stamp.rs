//! Telling from `stat` alone that a file has not changed.

use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable};
use rustix::fd::AsFd;
use rustix::fs::{AtFlags, FileType};
use rustix::time::{ClockId, clock_gettime};

/// A hash of a file's device, inode, size, mode, mtime and ctime. While it stays the same, so does the file.
///
/// The hash also covers the id of the current boot, because after a power cut an inode can be on disk while its data
/// is not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Stamp([u64; 2]);

impl Stamp {
    /// No file has this stamp, so a file that is remembered with it is always read again.
    pub const NONE: Stamp = Stamp([0; 2]);
}

/// How old a file's last change must be before its stamp is trusted.
///
/// A change within one tick of the file system's clock leaves the times as they were, and the coarsest tick (FAT)
/// is two seconds. The margin also covers a `write` that set the times and is still copying.
const SETTLING_SECONDS: i64 = 2;

static BOOT_ID: LazyLock<u64> = LazyLock::new(|| {
    // Without /proc the boot cannot be told, and stamps are good for this process only.
    let boot = std::fs::read("/proc/sys/kernel/random/boot_id");
    xxhash_rust::xxh3::xxh3_64(&boot.unwrap_or_else(|_| format!("{:?}", std::time::SystemTime::now()).into_bytes()))
});

/// What tenon needs of the result of `stat`.
#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub stamp: Stamp,
    pub size: u64,
    pub mode: u32,
    /// The mtime, in nanoseconds since the epoch.
    pub modified: i128,
    /// The ctime, in whole seconds since the epoch.
    pub changed: i64,
    /// Whether the last change is older than [`SETTLING_SECONDS`].
    settled: bool,
}

impl Stat {
    /// Examines `path` relative to `folder`. If it is a symlink, the link itself is examined.
    pub fn at(folder: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<Stat> {
        Stat::from_call(|| rustix::fs::statat(folder, path, AtFlags::SYMLINK_NOFOLLOW))
    }

    /// Examines `path` relative to `folder`, following symlinks.
    pub fn following(folder: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<Stat> {
        Stat::from_call(|| rustix::fs::statat(folder, path, AtFlags::empty()))
    }

    /// Examines an open file.
    pub fn of(file: impl AsFd) -> rustix::io::Result<Stat> {
        Stat::from_call(|| rustix::fs::fstat(file))
    }

    // The fields have different widths on different architectures.
    #[allow(clippy::unnecessary_cast)]
    fn from_call(stat: impl FnOnce() -> rustix::io::Result<rustix::fs::Stat>) -> rustix::io::Result<Stat> {
        // The clock is read first, so that a file never seems older than it is.
        let now = clock_gettime(ClockId::RealtimeCoarse).tv_sec as i64;
        let raw = stat()?;
        let fields = [
            raw.st_dev as u64,
            raw.st_ino as u64,
            raw.st_size as u64,
            raw.st_mode as u64,
            raw.st_mtime as u64,
            raw.st_mtime_nsec as u64,
            raw.st_ctime as u64,
            raw.st_ctime_nsec as u64,
            *BOOT_ID,
        ];
        let stamp = Stamp(bytemuck::cast(xxhash_rust::xxh3::xxh3_128(bytemuck::bytes_of(&fields))));
        Ok(Stat {
            stamp,
            size: raw.st_size as u64,
            mode: raw.st_mode as u32,
            modified: raw.st_mtime as i128 * 1_000_000_000 + raw.st_mtime_nsec as i128,
            changed: raw.st_ctime as i64,
            settled: now - raw.st_ctime as i64 > SETTLING_SECONDS,
        })
    }

    /// The stamp to store with content that is read after this `stat`. It is [`Stamp::NONE`] if the file changed so
    /// recently that another change could leave the stamp as it is.
    pub fn lasting(&self) -> Stamp {
        if self.settled { self.stamp } else { Stamp::NONE }
    }

    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }
}
