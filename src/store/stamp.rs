//! Telling from `stat` alone that a file has not changed.

use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable};
use rustix::fd::AsFd;
use rustix::fs::{AtFlags, FileType};
use rustix::time::{ClockId, clock_gettime};

/// A hash of device, inode, size, mode, mtime and ctime, and of the boot in which they were seen: after a power cut
/// an inode can be on disk while its data is not.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Stamp([u64; 2]);

impl Stamp {
    /// Equals the stamp of no file.
    pub const NONE: Stamp = Stamp([0; 2]);
}

/// A change within one tick of the file system's clock leaves the times as they were, and the coarsest tick (FAT)
/// is two seconds. The margin also covers a `write` that set the times and is still copying.
const SETTLING_SECONDS: i64 = 2;

static BOOT: LazyLock<u64> = LazyLock::new(|| {
    // Without /proc the boot cannot be told, and stamps are good for this process only.
    let boot = std::fs::read("/proc/sys/kernel/random/boot_id");
    xxhash_rust::xxh3::xxh3_64(&boot.unwrap_or_else(|_| format!("{:?}", std::time::SystemTime::now()).into_bytes()))
});

#[derive(Clone, Copy, Debug)]
pub struct Stat {
    pub stamp: Stamp,
    pub size: u64,
    pub mode: u32,
    settled: bool,
}

impl Stat {
    /// Of `path` relative to `folder`, not following a final symlink.
    pub fn at(folder: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<Stat> {
        Stat::take(|| rustix::fs::statat(folder, path, AtFlags::SYMLINK_NOFOLLOW))
    }

    /// Of `path` relative to `folder`, following symlinks.
    pub fn following(folder: impl AsFd, path: impl rustix::path::Arg) -> rustix::io::Result<Stat> {
        Stat::take(|| rustix::fs::statat(folder, path, AtFlags::empty()))
    }

    pub fn of(file: impl AsFd) -> rustix::io::Result<Stat> {
        Stat::take(|| rustix::fs::fstat(file))
    }

    // The fields have different widths on different architectures.
    #[allow(clippy::unnecessary_cast)]
    fn take(stat: impl FnOnce() -> rustix::io::Result<rustix::fs::Stat>) -> rustix::io::Result<Stat> {
        let now = clock_gettime(ClockId::RealtimeCoarse).tv_sec as i64;
        let s = stat()?;
        let fields = [
            s.st_dev as u64,
            s.st_ino as u64,
            s.st_size as u64,
            s.st_mode as u64,
            s.st_mtime as u64,
            s.st_mtime_nsec as u64,
            s.st_ctime as u64,
            s.st_ctime_nsec as u64,
            *BOOT,
        ];
        let stamp = Stamp(bytemuck::cast(xxhash_rust::xxh3::xxh3_128(bytemuck::bytes_of(&fields))));
        Ok(Stat {
            stamp,
            size: s.st_size as u64,
            mode: s.st_mode as u32,
            settled: now - s.st_ctime as i64 > SETTLING_SECONDS,
        })
    }

    /// The stamp to remember for what is read from now on; [`Stamp::NONE`] if the file changed so recently that
    /// another change might not show.
    pub fn lasting(&self) -> Stamp {
        if self.settled { self.stamp } else { Stamp::NONE }
    }

    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }
}
