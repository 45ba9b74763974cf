//! Telling from `stat` alone whether a file has changed. All of tenon goes by the two rules here: a [`Stamp`] compares
//! a file with an earlier look at it, and a [`Moment`] serves where there was no such look.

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

/// Gives what is at `path` the present time, without following a symlink. Whoever may write it can do so.
pub fn touch(path: &std::path::Path) -> rustix::io::Result<()> {
    let now = rustix::fs::Timespec { tv_sec: 0, tv_nsec: rustix::fs::UTIME_NOW };
    let times = rustix::fs::Timestamps { last_access: now, last_modification: now };
    rustix::fs::utimensat(rustix::fs::CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)
}

const SECOND: i128 = 1_000_000_000;
/// The coarsest tick of a file system's clock is that of FAT.
const COARSEST_TICK: i128 = 2 * SECOND;
/// The finest tick of a file system that rounds the kernel's time is that of exFAT.
const FINEST_ROUNDING: i128 = SECOND / 100;

/// A time by the clock that stamps files, in nanoseconds since the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(i128);

impl Moment {
    pub const EARLIEST: Moment = Moment(i128::MIN);
    pub const LATEST: Moment = Moment(i128::MAX);

    /// The clock moves in ticks, so a change that came just before this call may count as a later one.
    pub fn now() -> Moment {
        let now = clock_gettime(ClockId::RealtimeCoarse);
        Moment(i128::from(now.tv_sec) * SECOND + i128::from(now.tv_nsec))
    }

    pub fn nanoseconds(self) -> i128 {
        self.0
    }

    /// Waits for the clock's next tick, which sets every earlier change apart from every later one.
    pub fn at_next_tick() -> Moment {
        let earlier = clock_gettime(ClockId::Realtime);
        let earlier = Moment(i128::from(earlier.tv_sec) * SECOND + i128::from(earlier.tv_nsec));
        while Moment::now() <= earlier {
            std::thread::sleep(std::time::Duration::from_micros(500));
        }
        Moment::now()
    }

    /// A moment so long ago that what has not changed since then is at rest: the next change will give it other
    /// times on any file system, and no `write` that set its times is still copying.
    pub fn settled() -> Moment {
        Moment(Moment::now().0 - COARSEST_TICK)
    }
}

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
    /// How many names it has.
    pub links: u32,
    pub owner: u32,
    pub group: u32,
    /// The mtime, in nanoseconds since the epoch.
    pub modified: i128,
    /// The latest moment that the ctime can stand for, given that the file system may have rounded it down.
    last_change: Moment,
    /// Whether the ctime is before [`Moment::settled`].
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
        let settled = Moment::settled();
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
        let changed = raw.st_ctime as i128 * SECOND + raw.st_ctime_nsec as i128;
        let may_be_rounded = changed % FINEST_ROUNDING == 0;
        Ok(Stat {
            stamp,
            size: raw.st_size as u64,
            mode: raw.st_mode as u32,
            links: raw.st_nlink as u32,
            owner: raw.st_uid,
            group: raw.st_gid,
            modified: raw.st_mtime as i128 * SECOND + raw.st_mtime_nsec as i128,
            last_change: Moment(if may_be_rounded { changed + COARSEST_TICK } else { changed }),
            settled: Moment(changed) < settled,
        })
    }

    /// The stamp to store with content that is read after this `stat`. It is [`Stamp::NONE`] if the file changed so
    /// recently that another change could leave the stamp as it is.
    pub fn lasting(&self) -> Stamp {
        if self.settled { self.stamp } else { Stamp::NONE }
    }

    /// Whether the file may have changed at `moment` or later.
    pub fn changed_since(&self, moment: Moment) -> bool {
        self.last_change >= moment
    }

    pub fn last_change(&self) -> Moment {
        self.last_change
    }

    /// Whether it belongs to the user that tenon runs as.
    pub fn is_owned(&self) -> bool {
        static USER: LazyLock<u32> = LazyLock::new(|| rustix::process::geteuid().as_raw());
        self.owner == *USER
    }

    pub fn file_type(&self) -> FileType {
        FileType::from_raw_mode(self.mode)
    }
}
