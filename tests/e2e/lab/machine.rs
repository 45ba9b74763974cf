//! Mounts that only one test sees, in a user namespace of its own.

use std::ffi::CString;
use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::fs::{Mode, OFlags};
use rustix::mount::{MountFlags, mount, mount_bind};
use rustix::process::{DumpableBehavior, getegid, geteuid};
use rustix::thread::{UnshareFlags, move_into_link_name_space};

use super::before_start;

pub enum Mount {
    /// The first path, shown at the second.
    Bind(PathBuf, PathBuf),
    /// A tmpfs with these options.
    Memory(PathBuf, &'static str, MountFlags),
}

/// The mounts last as long as a process that waits for the end of its input.
pub struct Machine(Child);

fn text(path: &Path) -> CString {
    CString::new(path.as_os_str().as_bytes()).unwrap()
}

/// Has `command` start in new namespaces, as the same user.
pub fn unshare(command: &mut Command, more: UnshareFlags) {
    let same = |id: u32| format!("{id} {id} 1");
    let settings = [
        (c"/proc/self/setgroups", "deny".to_owned()),
        (c"/proc/self/uid_map", same(geteuid().as_raw())),
        (c"/proc/self/gid_map", same(getegid().as_raw())),
    ];
    before_start(command, move || {
        // After a change of user, the process's files in /proc are root's until this is set.
        rustix::process::set_dumpable_behavior(DumpableBehavior::Dumpable)?;
        // SAFETY: none of the flags changes the descriptor table.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWUSER | UnshareFlags::NEWNS | more) }?;
        settings.iter().try_for_each(|(path, setting)| {
            rustix::io::write(rustix::fs::open(*path, OFlags::WRONLY, Mode::empty())?, setting.as_bytes()).map(drop)
        })
    });
}

impl Machine {
    /// `None`, and says so, if the machine refuses.
    pub fn new(mounts: Vec<Mount>) -> Option<Machine> {
        let mut command = Command::new("/bin/cat");
        unshare(command.stdin(Stdio::piped()), UnshareFlags::empty());
        for wanted in mounts {
            match wanted {
                Mount::Bind(from, to) => {
                    let (from, to) = (text(&from), text(&to));
                    before_start(&mut command, move || mount_bind(&*from, &*to));
                }
                Mount::Memory(at, options, flags) => {
                    std::fs::create_dir_all(&at).unwrap();
                    let (at, options) = (text(&at), CString::new(options).unwrap());
                    before_start(&mut command, move || mount(c"tmpfs", &*at, c"tmpfs", flags, &*options));
                }
            }
        }
        command.spawn().map(Machine).inspect_err(|error| super::skip(&format!("cannot mount: {error}"))).ok()
    }

    /// The way from outside to the machine's absolute `path`.
    pub fn reach(&self, path: &Path) -> PathBuf {
        format!("/proc/{}/root{}", self.0.id(), path.display()).into()
    }

    pub fn enter(&self, command: &mut Command, folder: &Path) {
        let open = |kind| OwnedFd::from(File::open(format!("/proc/{}/ns/{kind}", self.0.id())).unwrap());
        let (namespaces, folder) = (["user", "mnt"].map(open), text(folder));
        before_start(command, move || {
            namespaces.iter().try_for_each(|namespace| move_into_link_name_space(namespace.as_fd(), None))?;
            rustix::process::chdir(&*folder)
        });
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
