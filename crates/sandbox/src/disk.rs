//! Noticing that an action has met a full disk.

use std::io;
use std::path::Path;

use super::capture::Capture;
use tenon_action::job::End;
use tenon_store::IoContext;

/// A write can be refused with a few blocks left, which the file system keeps for its own records.
const MARGIN_BLOCKS: u64 = 4;
const LITTLE_ROOM: u64 = 1 << 30;

pub fn is_mentioned(stderr: &Capture) -> bool {
    stderr.ends_with_mention("No space left on device")
}

/// Fails if the disk under `folder` is full. An action that met a full disk may have cut its output short and still
/// exited with 0. One that says so may have removed what filled it, as compilers do, so then little room is sign enough.
pub fn check_room(folder: &Path, build_root: &Path, end: End, stderr: &Capture) -> tenon_store::Result<()> {
    let Ok(disk) = rustix::fs::statvfs(folder) else { return Ok(()) };
    // Root can usually go on writing into the reserve.
    let blocks = if end == End::Exit(0) && rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    let least = if is_mentioned(stderr) { LITTLE_ROOM / disk.f_frsize.max(1) } else { MARGIN_BLOCKS };
    if disk.f_blocks > 0 && blocks < least || disk.f_files > 0 && disk.f_ffree == 0 {
        return Err(io::Error::from_raw_os_error(libc::ENOSPC)).cannot("run an action in", build_root);
    }
    Ok(())
}
