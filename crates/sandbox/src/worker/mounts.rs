//! The file system that actions see under namespaces.

use std::ffi::{CStr, CString};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::Path;

use rustix::fs::{CWD, FileType, Mode};
use rustix::mount::{
    MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags, mount, mount_bind_recursive,
    mount_change, move_mount, open_tree, unmount,
};

use super::namespaces::{Caller, HOST_NAME};
use super::{Refusal, Setup, Step, checked};
use crate::view::{ACTION, DEVICE_LINKS, PROCESSORS, Rule, USER};

const DEVICES: [&str; 6] = ["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/tty"];

/// Builds the new root in the current folder, so that an absolute path is the host's and a relative one is the
/// sandbox's, and then moves into it.
pub fn build_root(setup: &Setup, caller: Caller) -> Result<(), Refusal> {
    mount_change(c"/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC).step("make mounts private")?;
    // The root needs some folder to be mounted on. One of our own is taken hold of first, and then lent for that.
    let shm = open_tree(CWD, &setup.shm, OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC);
    let shm = shm.step("open_tree")?;
    mount_empty(&setup.shm).step("mount a tmpfs")?;
    std::env::set_current_dir(&setup.shm).step("chdir")?;
    add_own_folders(setup, &shm).step("mount the action's folders")?;
    add_devices().step("mount /dev")?;
    let flags = MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
    mount(c"proc", c"proc", c"proc", flags, None).step("mount /proc")?;
    if caller == Caller::Root {
        cover_kernel_settings().step("mount /proc")?;
    }
    for (path, rule) in &setup.rules {
        match apply(path, rule) {
            // The host changed since the view was made. The tracer notices if that matters.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            applied => applied.step(format_args!("mount {}", path.display()))?,
        }
    }
    add_fixed_files().step("write /etc")?;
    if fs::exists(PROCESSORS).unwrap_or(false) && fs::create_dir_all(inside(Path::new(PROCESSORS))).is_ok() {
        mount_bind_recursive(PROCESSORS, inside(Path::new(PROCESSORS))).step("mount /sys")?;
    }
    rustix::process::pivot_root(c".", c".").step("pivot_root")?;
    unmount(c".", UnmountFlags::DETACH).step("unmount the host")?;
    set_attributes("/", libc::AT_RECURSIVE, libc::MOUNT_ATTR_RDONLY | libc::MOUNT_ATTR_NOSUID, 0)
        .step("mount_setattr")?;
    // Programs write to their own entries in /proc, for instance to name a thread.
    for own in [ACTION, "/tmp", "/dev/shm", "/dev/pts", "/proc"] {
        set_attributes(own, 0, 0, libc::MOUNT_ATTR_RDONLY).step("mount_setattr")?;
    }
    Ok(())
}

fn inside(path: &Path) -> &Path {
    path.strip_prefix("/").unwrap_or(path)
}

fn mount_empty(folder: &Path) -> io::Result<()> {
    Ok(mount(c"tmpfs", folder, c"tmpfs", MountFlags::NOSUID | MountFlags::NODEV, Some(c"mode=755"))?)
}

fn add_own_folders(setup: &Setup, shm: &OwnedFd) -> io::Result<()> {
    let action = inside(Path::new(ACTION));
    fs::create_dir(action)?;
    ["tmp", "proc", "dev", "dev/shm", "dev/pts"].into_iter().try_for_each(fs::create_dir)?;
    mount_bind_recursive(&setup.action, action)?;
    mount_bind_recursive(&setup.tmp, c"tmp")?;
    Ok(move_mount(shm, c"", CWD, c"dev/shm", MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH)?)
}

/// Mounts each part of `/proc` that is not a process's and can be written over itself, so that it stays read-only.
fn cover_kernel_settings() -> io::Result<()> {
    for entry in fs::read_dir("proc")? {
        let entry = entry?;
        let is_process = entry.file_name().as_bytes().iter().all(u8::is_ascii_digit);
        let found = entry.metadata()?;
        if !is_process && (found.is_dir() || found.is_file() && !found.permissions().readonly()) {
            mount_bind_recursive(entry.path(), entry.path())?;
        }
    }
    Ok(())
}

fn add_devices() -> io::Result<()> {
    for device in DEVICES.map(Path::new).into_iter().filter(|device| device.exists()) {
        bind(device)?;
    }
    DEVICE_LINKS.into_iter().try_for_each(|(link, target)| symlink(target, inside(Path::new(link))))?;
    let options: &CStr = c"newinstance,ptmxmode=0666,mode=0620";
    Ok(mount(c"devpts", c"dev/pts", c"devpts", MountFlags::NOSUID | MountFlags::NOEXEC, Some(options))?)
}

fn unless_there(made: io::Result<()>) -> io::Result<()> {
    made.or_else(|error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}

/// Shows the host's `path` at the same path.
fn bind(path: &Path) -> io::Result<()> {
    let place = inside(path);
    unless_there(match fs::metadata(path)?.is_dir() {
        true => fs::create_dir(place),
        false => rustix::fs::mknodat(CWD, place, FileType::RegularFile, Mode::RUSR, 0).map_err(Into::into),
    })?;
    Ok(mount_bind_recursive(path, place)?)
}

fn apply(path: &Path, rule: &Rule) -> io::Result<()> {
    let place = inside(path);
    match rule {
        Rule::Show(..) => bind(path),
        Rule::Hide if fs::metadata(path)?.is_dir() => mount_empty(place),
        Rule::Hide => Ok(mount_bind_recursive(c"/dev/null", place)?),
        Rule::Link(target) => unless_there(symlink(target, place)),
        Rule::Passage => {
            unless_there(fs::create_dir(place))?;
            // The way to a toolchain under /tmp must not be as writable as the rest of /tmp.
            let in_writable = path.parent().is_some_and(|parent| parent == "/tmp" || parent == "/dev/shm");
            if in_writable { mount_empty(place) } else { Ok(()) }
        }
        Rule::VisibleIfCreated => Ok(()),
    }
}

/// Gives every caller the same users and hosts, where the view does not show the host's own.
fn add_fixed_files() -> io::Result<()> {
    let nobody = "nobody:x:65534:65534:nobody:/nonexistent:/bin/false";
    let files = [
        ("etc/passwd", format!("root:x:0:0:root:/:/bin/sh\nbuilder:x:{USER}:{USER}:builder:/tmp:/bin/sh\n{nobody}\n")),
        ("etc/group", format!("root:x:0:\nbuilder:x:{USER}:\nnogroup:x:65534:\n")),
        ("etc/hosts", format!("127.0.0.1 {HOST_NAME}\n::1 {HOST_NAME}\n")),
        ("etc/hostname", format!("{HOST_NAME}\n")),
        ("etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n".to_owned()),
    ];
    // If all of /etc is exposed, a new file would land on the host.
    if rustix::fs::stat(c"etc")?.st_dev != rustix::fs::stat(c".")?.st_dev {
        return Ok(());
    }
    files.into_iter().try_for_each(|(name, text)| {
        unless_there(File::create_new(name).and_then(|mut file| file.write_all(text.as_bytes())))
    })
}

fn set_attributes(path: &str, flags: i32, set: u64, clear: u64) -> io::Result<()> {
    let path = CString::new(Path::new(path).as_os_str().as_bytes())?;
    let change = libc::mount_attr { attr_set: set, attr_clr: clear, propagation: 0, userns_fd: 0 };
    // SAFETY: the path ends in NUL, and the size is that of the structure.
    let result = unsafe {
        libc::syscall(libc::SYS_mount_setattr, CWD.as_raw_fd(), path.as_ptr(), flags, &change, size_of_val(&change))
    };
    checked(result).map(drop)
}
