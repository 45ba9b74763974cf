//! The worker's parent, which outlives it to end what it leaves.

use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};

use super::checked;

/// Returns in the new worker. The calling process becomes its keeper and never returns.
pub fn fork_worker() -> io::Result<()> {
    set_child_subreaper(Some(getpid()))?;
    // SAFETY: this process has one thread.
    let worker = checked(unsafe { libc::fork() })?;
    if worker == 0 {
        return Ok(set_child_subreaper(Some(getpid()))?);
    }
    while let Ok(Some((ended, _))) = wait(WaitOptions::empty())
        && i64::from(ended.as_raw_pid()) != worker
    {}
    // The children of each process that is killed become ours in turn.
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some(_)) | Err(Errno::INTR) => {}
            Ok(None) => {
                // A child's id cannot be reused until we reap it, so no stranger is hit.
                if children().filter(|child| kill_process(*child, Signal::KILL).is_ok()).count() > 0 {
                    let _ = wait(WaitOptions::empty());
                } else {
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
            }
            Err(_) => std::process::exit(0),
        }
    }
}

fn children() -> impl Iterator<Item = Pid> {
    let own = getpid().as_raw_pid().to_string();
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(move |entry| {
        let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
        // `PID (NAME) STATE PARENT ...`, where the name may hold anything.
        let stat = fs::read(entry.path().join("stat")).ok()?;
        let parent = stat.rsplit(|byte| *byte == b')').next()?.split(|byte| *byte == b' ').nth(2)?;
        (parent == own.as_bytes()).then_some(pid)
    })
}
