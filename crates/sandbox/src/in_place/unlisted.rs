//! Listing a folder for an action in place, without one of its entries.
//!
//! tenon's outputs lie in the project, where the project's own tool would have none. A recursive glob or copy from the
//! top must not find them, although every path into them has to work.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags, RawDir, SeekFrom};

use crate::trace::listener::{Answer, Stop};
use crate::trace::process::status_field;

/// A `linux_dirent64` has its inode, the next position, its length and its type before its name.
const NAME_OFFSET: usize = 19;
const LARGEST_BUFFER: usize = 1 << 16;

/// Answers the call of `getdents64` at `stop`, which lists the folder that holds `unlisted`.
///
/// Only a debugger could move the position of another process's descriptor. So tenon opens the folder itself, reads on
/// from that position, and puts its own descriptor in the place of the process's.
pub fn answer(stop: &Stop, unlisted: &Path) -> io::Result<Answer> {
    let (number, address, size) = (stop.data.args[0] as i32, stop.data.args[1], stop.data.args[2] as u32 as usize);
    let info = std::fs::read_to_string(stop.process.folder().join(format!("fdinfo/{number}")))?;
    let field = |name, radix| u64::from_str_radix(status_field(&info, name)?, radix).ok();
    let (Some(position), Some(flags), Some(notification)) = (field("pos", 10), field("flags", 8), stop.notification)
    else {
        return Ok(Answer::Continue);
    };
    let opening = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let folder = rustix::fs::open(unlisted.parent().unwrap_or(unlisted), opening, Mode::empty())?;
    rustix::fs::seek(&folder, SeekFrom::Start(position))?;

    let mut buffer = vec![MaybeUninit::uninit(); LARGEST_BUFFER];
    let (mut entries, mut bytes, mut next) = (RawDir::new(&folder, &mut buffer), Vec::new(), position);
    while let Some(entry) = entries.next().transpose()? {
        let name = entry.file_name().to_bytes();
        if unlisted.file_name().is_none_or(|unlisted| unlisted.as_bytes() != name) {
            let (start, length) = (bytes.len(), (NAME_OFFSET + name.len() + 1).next_multiple_of(8));
            if start + length > size {
                if bytes.is_empty() {
                    return Ok(Answer::Fail(libc::EINVAL));
                }
                break;
            }
            let kind = if entry.file_type() == rustix::fs::FileType::Unknown {
                0
            } else {
                entry.file_type().as_raw_mode() >> 12
            };
            bytes.extend([entry.ino(), entry.next_entry_cookie()].iter().flat_map(|number| number.to_ne_bytes()));
            bytes.extend((length as u16).to_ne_bytes().iter().chain(&[kind as u8]).chain(name));
            bytes.resize(start + length, 0);
        }
        next = entry.next_entry_cookie();
    }
    rustix::fs::seek(&folder, SeekFrom::Start(next))?;
    stop.write(address, &bytes)?;
    // Before Linux 5.9 this is refused, and the process then gets the kernel's own listing.
    let is_given = notification.give_as(folder.as_fd(), number, flags as i32 & libc::O_CLOEXEC).is_ok();
    Ok(if is_given { Answer::Return(bytes.len() as i32) } else { Answer::Continue })
}
