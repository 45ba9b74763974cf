//! Reading from a thread that is stopped in a system call.

use std::io::{self, IoSlice, IoSliceMut};
use std::path::PathBuf;

use nix::sys::uio::{RemoteIoVec, process_vm_readv, process_vm_writev};
use nix::unistd::Pid;

/// A read that stays within a multiple of this stays within one page.
pub const PAGE: u64 = 4096;

/// A thread of an action, by its id in tenon's namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Process(pub i32);

fn whole(transferred: nix::Result<usize>, length: usize) -> io::Result<()> {
    if transferred? == length { Ok(()) } else { Err(io::Error::from_raw_os_error(libc::EFAULT)) }
}

impl Process {
    pub fn read(self, address: u64, bytes: &mut [u8]) -> io::Result<()> {
        let theirs = RemoteIoVec { base: address as usize, len: bytes.len() };
        whole(process_vm_readv(Pid::from_raw(self.0), &mut [IoSliceMut::new(bytes)], &[theirs]), theirs.len)
    }

    /// The caller has to make sure that the thread is still stopped in the same call.
    pub fn write(self, address: u64, bytes: &[u8]) -> io::Result<()> {
        let theirs = RemoteIoVec { base: address as usize, len: bytes.len() };
        whole(process_vm_writev(Pid::from_raw(self.0), &[IoSlice::new(bytes)], &[theirs]), theirs.len)
    }

    pub fn read_number(self, address: u64) -> io::Result<u64> {
        let mut bytes = [0; 8];
        self.read(address, &mut bytes).map(|()| u64::from_ne_bytes(bytes))
    }

    pub fn read_path(self, mut address: u64) -> io::Result<Vec<u8>> {
        let mut path = Vec::new();
        while path.len() < libc::PATH_MAX as usize {
            let mut piece = [0; 256];
            let piece = &mut piece[..(PAGE - address % PAGE).min(256) as usize];
            self.read(address, piece)?;
            let end = piece.iter().position(|byte| *byte == 0);
            path.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
            if end.is_some() {
                return Ok(path);
            }
            address += piece.len() as u64;
        }
        Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG))
    }

    /// The thread's folder in tenon's `/proc`.
    pub fn folder(self) -> PathBuf {
        format!("/proc/{}", self.0).into()
    }

    /// Where one of the thread's links in `/proc`, such as `cwd` or `fd/3`, leads in its own file system.
    pub fn link(self, name: &str) -> io::Result<PathBuf> {
        std::fs::read_link(self.folder().join(name))
    }

    /// Whether the code at `address` is part of the dynamic loader that the kernel mapped for this process.
    pub fn is_in_loader(self, address: u64) -> bool {
        /// More than the code of glibc's loader takes, and less than the way into the next library's system calls.
        const LOADER_SIZE: u64 = 256 << 10;
        let vector = std::fs::read(self.folder().join("auxv")).unwrap_or_default();
        let mut entries = vector.chunks_exact(16).map(bytemuck::pod_read_unaligned::<[u64; 2]>);
        entries.any(|[kind, base]| kind == libc::AT_BASE && base != 0 && address.wrapping_sub(base) < LOADER_SIZE)
    }
}

/// The value of the line `name` in the text of a `/proc/PID/status`.
pub fn status_field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
}
