//! Taking an action's stdout or stderr into the store, in constant memory.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::buffer::spare_capacity;
use rustix::io::Errno;

use tenon_store::{Area, IoContext, Kind, Object, Result, Store};

/// The size of a pipe's buffer, and the most that is held here before it goes to a file.
const CHUNK: usize = 64 << 10;

pub struct Capture<'a> {
    store: &'a Store,
    pending: Vec<u8>,
    spilled: Option<Box<Spill>>,
}

struct Spill {
    path: PathBuf,
    file: File,
    hasher: blake3::Hasher,
}

impl<'a> Capture<'a> {
    pub fn new(store: &'a Store) -> Capture<'a> {
        Capture { store, pending: Vec::new(), spilled: None }
    }

    /// Reads once from the non-blocking `pipe`, and tells whether there was anything.
    pub fn take(&mut self, pipe: BorrowedFd) -> Result<bool> {
        if self.pending.len() >= CHUNK {
            self.spill()?;
        }
        self.pending.reserve(CHUNK);
        match rustix::io::read(pipe, spare_capacity(&mut self.pending)) {
            Err(Errno::AGAIN) => Ok(false),
            read => Ok(read.cannot("read", "an action's output")? > 0),
        }
    }

    /// Adds what the regular file at `path` holds, if there is one.
    pub fn append_file(&mut self, path: &Path) -> Result<()> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let Ok(file) = File::options().read(true).custom_flags(flags).open(path) else { return Ok(()) };
        if file.metadata().is_ok_and(|found| found.is_file()) {
            while self.take(file.as_fd())? {}
        }
        Ok(())
    }

    /// Adds a line of tenon's own.
    pub fn say(&mut self, message: &str) {
        self.pending.extend(format!("tenon: {message}\n").bytes());
    }

    /// Whether `text` is among the latest bytes.
    pub fn ends_with_mention(&self, text: &str) -> bool {
        self.pending.windows(text.len()).any(|window| window == text.as_bytes())
    }

    fn spill(&mut self) -> Result<()> {
        let spill = match &mut self.spilled {
            Some(spill) => spill,
            none => {
                let path = self.store.temporary()?;
                let file = File::create(&path).cannot("create", &path)?;
                none.insert(Box::new(Spill { path, file, hasher: blake3::Hasher::new() }))
            }
        };
        spill.hasher.update(&self.pending);
        spill.file.write_all(&self.pending).cannot("write", &spill.path)?;
        self.pending.clear();
        Ok(())
    }

    pub fn finish(mut self) -> Result<Object> {
        if self.spilled.is_some() {
            self.spill()?;
        }
        let Some(spill) = &self.spilled else { return self.store.put(&self.pending, Kind::File) };
        let object = Object::new(spill.hasher.finalize().into(), spill.hasher.count(), Kind::File);
        self.store.publish(&spill.path, &self.store.path(Area::Blobs, &object.digest), object.size())?;
        Ok(object)
    }
}
