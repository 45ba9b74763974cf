//! Answering `stat` for the action's own folders with a fixed size and link count.
//!
//! Both numbers depend on what a folder holds. If an action could see them, every compiler would count as having
//! listed each of its include folders. The fixed link count is 1, which on btrfs is that of every folder, and which
//! tools such as `find` take for "unknown".

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::calls::StatResult;
use super::listener::Stop;
use super::mount_map::{MountMap, Reach};
use crate::view::USER;

const SIZE: u16 = 4096;
const BLOCKS: u16 = SIZE / 512;

/// Writes the result for the folder at `inner`, within the action's folder, to the waiting process.
pub fn answer(stop: &Stop, mounts: &MountMap, inner: &Path, result: StatResult) -> io::Result<()> {
    // Root could look through a folder that the action has closed to itself.
    for above in inner.ancestors().skip(1) {
        if mounts.action.host.join(above).symlink_metadata()?.mode() & 0o100 == 0 {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
    }
    // Through the process's own root, the mount's id is the one that the action knows.
    let inside = mounts.action.inside.join(inner);
    let path = stop.process.folder().join("root").join(inside.strip_prefix("/").unwrap_or(&inside));
    let owner = |id: u32| if mounts.reach == Reach::View { USER } else { id };
    match result {
        StatResult::Stat(address) => {
            let mut stat = rustix::fs::lstat(&path)?;
            (stat.st_nlink, stat.st_size, stat.st_blocks) = (1, SIZE.into(), BLOCKS.into());
            (stat.st_uid, stat.st_gid) = (owner(stat.st_uid), owner(stat.st_gid));
            // SAFETY: on 64-bit Linux this is the kernel's `struct stat`, all of whose bytes the kernel has written.
            stop.write(address, unsafe { bytes_of(&stat) })
        }
        StatResult::Statx { address, mask } => {
            let mut stat =
                rustix::fs::statx(CWD, &path, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::from_bits_retain(mask))?;
            (stat.stx_nlink, stat.stx_size, stat.stx_blocks) = (1, SIZE.into(), BLOCKS.into());
            (stat.stx_uid, stat.stx_gid) = (owner(stat.stx_uid), owner(stat.stx_gid));
            // SAFETY: this is the kernel's `struct statx`, all of whose bytes the kernel has written.
            stop.write(address, unsafe { bytes_of(&stat) })
        }
    }
}

/// # Safety
///
/// `T` must have no padding.
unsafe fn bytes_of<T>(value: &T) -> &[u8] {
    // SAFETY: the slice covers exactly `value`, and the caller vouches that all its bytes are initialised.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(value).cast(), size_of::<T>()) }
}
