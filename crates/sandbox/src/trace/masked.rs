//! Making the hidden folders of a checkout look empty, where no mount can cover them.
//!
//! Landlock could only refuse such a folder, and tools that walk the checkout would fail on it. An action that sees
//! the checkout never takes the shortcut, so each of its calls waits for an answer.

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use rustix::fs::RawDir;

use super::listener::{Answer, Notification};
use crate::place;

/// What a call is to find in place of what the host has.
#[derive(Clone)]
pub enum Masked {
    Absent,
    /// The call opens this folder, and is to list nothing in it.
    Empty(PathBuf),
}

impl Masked {
    pub fn answer(&self, notification: Notification) -> io::Result<Answer> {
        match self {
            Masked::Absent => Ok(Answer::Fail(libc::ENOENT)),
            Masked::Empty(folder) => give_exhausted(folder, notification).map(Answer::Return),
        }
    }
}

/// Gives the caller a descriptor of `folder` that has been read to its end. Unlike one of another, empty folder, it
/// agrees with what `stat` has said of the path, and its `..` is right.
fn give_exhausted(folder: &Path, notification: Notification) -> io::Result<i32> {
    let descriptor = place::open(folder)?;
    let mut buffer = Vec::with_capacity(8192);
    let mut entries = RawDir::new(&descriptor, buffer.spare_capacity_mut());
    while entries.next().transpose()?.is_some() {}
    notification.give(descriptor.as_fd())
}
