//! The descriptors that a command gets from tenon's caller. What goes through them cannot be played again, so using
//! one is a doubt. Merely having them is not: a terminal on stdin is the usual case.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use libc::c_long;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::FileType;

use crate::trace::filter::Extra;
use crate::trace::listener::Stop;
use tenon_action::inheritance::Inheritance;

/// A filter has room for no more.
const MOST: usize = 32;

/// The calls that move data through a descriptor or copy one, each with the position of that argument.
#[rustfmt::skip]
const USES: &[(c_long, u32)] = &[
    (libc::SYS_read, 0), (libc::SYS_readv, 0), (libc::SYS_pread64, 0), (libc::SYS_preadv, 0), (libc::SYS_preadv2, 0),
    (libc::SYS_write, 0), (libc::SYS_writev, 0), (libc::SYS_pwrite64, 0), (libc::SYS_recvfrom, 0), (libc::SYS_recvmsg, 0),
    (libc::SYS_sendmsg, 0), (libc::SYS_lseek, 0), (libc::SYS_splice, 0), (libc::SYS_splice, 2), (libc::SYS_tee, 0),
    (libc::SYS_sendfile, 0), (libc::SYS_sendfile, 1), (libc::SYS_copy_file_range, 0), (libc::SYS_copy_file_range, 2),
    (libc::SYS_mmap, 4), (libc::SYS_dup, 0), (libc::SYS_dup3, 0), (libc::SYS_fcntl, 0),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_dup2, 0),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stdin {
    /// It is `/dev/null`, or a pipe that was closed with nothing in it.
    Empty,
    Terminal,
    Data,
}

impl Stdin {
    pub fn of_this_process() -> Stdin {
        let stdin = rustix::stdio::stdin();
        let Ok(found) = rustix::fs::fstat(stdin) else { return Stdin::Empty };
        let has_ended = || {
            let mut asked = [PollFd::new(&stdin, PollFlags::IN)];
            poll(&mut asked, Some(&Timespec::default())).is_ok() && asked[0].revents() == PollFlags::HUP
        };
        match FileType::from_raw_mode(found.st_mode) {
            FileType::CharacterDevice if found.st_rdev == rustix::fs::makedev(1, 3) => Stdin::Empty,
            FileType::Fifo if has_ended() => Stdin::Empty,
            _ if rustix::termios::isatty(stdin) => Stdin::Terminal,
            _ => Stdin::Data,
        }
    }
}

struct Descriptor {
    number: i32,
    /// The device and the inode of its file.
    file: (u64, u64),
}

#[derive(Default)]
pub struct Inherited {
    watched: Vec<Descriptor>,
    has_terminal: bool,
}

fn file_behind(link: &Path) -> Option<(u64, u64)> {
    link.metadata().ok().map(|found| (found.dev(), found.ino()))
}

impl Inherited {
    /// The descriptors of make's jobserver are left out, since its tokens are no part of any result.
    pub fn of_this_process(variables: &Inheritance) -> Inherited {
        let stdin = Stdin::of_this_process();
        // SAFETY: the call takes no pointer, and is harmless for a number that is not open.
        let is_passed_on = |number: &i32| unsafe { libc::fcntl(*number, libc::F_GETFD) } == 0;
        let open = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        let numbers = open.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let jobserver = variables.jobserver_descriptors();
        let counts = |number: &i32| *number > 2 && !jobserver.contains(number) || *number == 0 && stdin != Stdin::Empty;
        let describe =
            |number| Some(Descriptor { number, file: file_behind(format!("/proc/self/fd/{number}").as_ref())? });
        let watched = numbers.filter(counts).filter(is_passed_on).filter_map(describe).collect();
        Inherited { watched, has_terminal: stdin == Stdin::Terminal }
    }

    /// A command gets nothing but the file at `path`, as its stdin.
    pub fn only_stdin(path: &Path) -> Inherited {
        let stdin = file_behind(path).map(|file| Descriptor { number: 0, file });
        Inherited { watched: Vec::from_iter(stdin), has_terminal: false }
    }

    pub fn are_too_many(&self) -> bool {
        self.watched.len() > MOST
    }

    /// The calls that a filter has to stop for this.
    pub fn calls(&self) -> Vec<Extra> {
        let numbers = Vec::from_iter(self.watched.iter().take(MOST).map(|descriptor| descriptor.number));
        let extra =
            |&(number, position): &(c_long, u32)| Extra { number, only_with: Some((position, numbers.clone())) };
        if numbers.is_empty() { Vec::new() } else { USES.iter().map(extra).collect() }
    }

    /// The doubt that comes of using the link in `/proc` of a descriptor, if it leads to an inherited file.
    pub fn doubt_of_link(&self, link: &Path) -> Option<String> {
        let file = file_behind(link)?;
        self.watched.iter().find(|descriptor| descriptor.file == file).map(|descriptor| match descriptor.number {
            0 => "it read from stdin".to_owned(),
            number => format!("it used descriptor {number}, which came from the caller"),
        })
    }

    /// Tells whether the filter stopped this call because of [`Inherited::calls`], and which doubt comes of it.
    pub fn look(&self, stop: &Stop) -> Option<Option<String>> {
        let (number, arguments) = (c_long::from(stop.data.nr), stop.data.args);
        let used = USES.iter().filter(|call| call.0 == number).map(|call| arguments[call.1 as usize] as i32);
        let used = Vec::from_iter(used.filter(|used| self.watched.iter().any(|it| it.number == *used)));
        let first = *used.first()?;
        let is_harmless = match number {
            // A shell sets a descriptor aside from 10 on, and puts it back before it is read.
            libc::SYS_fcntl => {
                ![libc::F_DUPFD, libc::F_DUPFD_CLOEXEC].contains(&(arguments[1] as i32)) || arguments[2] >= 10
            }
            libc::SYS_lseek => arguments[1] == 0 && arguments[2] as i32 == libc::SEEK_CUR,
            libc::SYS_mmap => arguments[3] as i32 & libc::MAP_ANONYMOUS != 0,
            _ => false,
        };
        // Test runners set the terminal aside too, and put it back for a debugger.
        let sets_terminal_aside = first == 0 && self.has_terminal && [libc::SYS_dup, libc::SYS_fcntl].contains(&number);
        let doubt = |used: &i32| self.doubt_of_link(&stop.process.folder().join(format!("fd/{used}")));
        Some(if is_harmless || sets_terminal_aside { None } else { used.iter().find_map(doubt) })
    }
}
