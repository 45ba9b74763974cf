//! The messages between tenon and a worker, which is the same binary.
//!
//! tenon sends a [`Setup`], and the worker a [`Ready`]. Then each [`Request`] gets a [`Reply`]. When tenon's end of
//! the socket closes, for whatever reason, the worker ends with all that it started.

use std::ffi::{CString, OsString};
use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use rustix::io::retry_on_intr;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};

use super::trace::filter::Tracing;
use super::view::Rule;
use tenon_action::isolation::{Level, Refusal};
use tenon_store::record::{Reader, Tag, Writer};

/// The name under which a worker is started.
pub const WORKER: &str = "tenon-sandbox";
const TAG: &Tag = b"worker 1";
/// A record's tag and length, and its checksum.
const HEAD: usize = 16;
const TAIL: usize = 16;

pub trait Message: Sized {
    fn write(&self, out: &mut Writer);
    fn read(from: &mut Reader) -> Option<Self>;
}

pub struct Setup {
    pub level: Level,
    pub tracing: Tracing,
    /// For `tenon shell`. The caller's stdin comes with the message.
    pub interactive: bool,
    pub network: bool,
    /// Whether Landlock lets the action use the host's `/tmp`.
    pub shares_tmp: bool,
    /// The action's folder, and the folders for its `/tmp` and `/dev/shm`, by their real paths on the host.
    pub action: PathBuf,
    pub tmp: PathBuf,
    pub shm: PathBuf,
    pub rules: Vec<(PathBuf, Rule)>,
}

pub enum Ready {
    /// If notifications were asked for, the seccomp listener comes with the message. For `ptrace`, the id is the
    /// worker's.
    Started {
        pid: i32,
    },
    Refused(Refusal),
}

pub struct Request {
    /// The paths to try in turn.
    pub candidates: Vec<CString>,
    pub arguments: Vec<CString>,
    pub env: Vec<CString>,
    pub cwd: CString,
    /// Whether the last action may have left something in the network or IPC namespace.
    pub renew: bool,
}

#[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Reply {
    /// As from `waitpid`.
    pub status: i32,
    /// The error number if the program could not be run.
    pub exec_error: i32,
    /// The error number if the worker could not get as far as trying.
    pub spawn_error: i32,
    /// Not zero if processes are left. The worker then ends, and they are gone once the socket closes.
    pub leaving: i32,
}

fn write_path(out: &mut Writer, path: &Path) {
    out.slice(path.as_os_str().as_bytes());
}

fn read_path(from: &mut Reader) -> Option<PathBuf> {
    Some(OsString::from_vec(from.vec()?).into())
}

impl Message for Setup {
    fn write(&self, out: &mut Writer) {
        out.put(&[self.level as u8, self.tracing as u8])
            .put(&[self.interactive, self.network, self.shares_tmp].map(u8::from));
        [&self.action, &self.tmp, &self.shm].into_iter().for_each(|path| write_path(out, path));
        out.put(&self.rules.len());
        for (path, rule) in &self.rules {
            write_path(out, path);
            match rule {
                Rule::Show(device, inode) => _ = out.put(&b's').put(device).put(inode),
                Rule::Hide => _ = out.put(&b'h'),
                Rule::Passage => _ = out.put(&b'p'),
                Rule::VisibleIfCreated => _ = out.put(&b'a'),
                Rule::Link(target) => write_path(out.put(&b'l'), target),
            }
        }
    }

    fn read(from: &mut Reader) -> Option<Setup> {
        let [level, tracing] = from.get::<[u8; 2]>()?.map(usize::from);
        let level = *Level::ALL.get(level)?;
        let tracing = *[Tracing::Off, Tracing::Notify, Tracing::Ptrace].get(tracing)?;
        let [interactive, network, shares_tmp] = from.get::<[u8; 3]>()?.map(|flag| flag != 0);
        let (action, tmp, shm) = (read_path(from)?, read_path(from)?, read_path(from)?);
        let rules = (0..from.get::<usize>()?).map(|_| {
            let path = read_path(from)?;
            let rule = match from.get::<u8>()? {
                b's' => Rule::Show(from.get()?, from.get()?),
                b'h' => Rule::Hide,
                b'p' => Rule::Passage,
                b'a' => Rule::VisibleIfCreated,
                _ => Rule::Link(read_path(from)?),
            };
            Some((path, rule))
        });
        Some(Setup {
            level,
            tracing,
            interactive,
            network,
            shares_tmp,
            action,
            tmp,
            shm,
            rules: rules.collect::<Option<_>>()?,
        })
    }
}

impl Message for Ready {
    fn write(&self, out: &mut Writer) {
        match self {
            Ready::Started { pid } => out.put(&b'y').put(pid),
            Ready::Refused(Refusal::Level(why)) => out.put(&b'l').text(why),
            Ready::Refused(Refusal::Tracing(why)) => out.put(&b't').text(why),
        };
    }

    fn read(from: &mut Reader) -> Option<Ready> {
        Some(match from.get::<u8>()? {
            b'y' => Ready::Started { pid: from.get()? },
            b'l' => Ready::Refused(Refusal::Level(from.text()?.to_owned())),
            _ => Ready::Refused(Refusal::Tracing(from.text()?.to_owned())),
        })
    }
}

impl Message for Request {
    fn write(&self, out: &mut Writer) {
        for list in [&self.candidates, &self.arguments, &self.env] {
            list.iter().fold(out.put(&list.len()), |out, text| out.slice(text.as_bytes()));
        }
        out.slice(self.cwd.as_bytes()).put(&u8::from(self.renew));
    }

    fn read(from: &mut Reader) -> Option<Request> {
        let text = |from: &mut Reader| CString::new(from.slice::<u8>()?).ok();
        let mut list = || (0..from.get::<usize>()?).map(|_| text(from)).collect::<Option<Vec<_>>>();
        let (candidates, arguments, env) = (list()?, list()?, list()?);
        Some(Request { candidates, arguments, env, cwd: text(from)?, renew: from.get::<u8>()? != 0 })
    }
}

impl Message for Reply {
    fn write(&self, out: &mut Writer) {
        out.put(self);
    }

    fn read(from: &mut Reader) -> Option<Reply> {
        from.get()
    }
}

pub fn send(socket: &UnixStream, message: &impl Message, descriptor: Option<BorrowedFd>) -> io::Result<()> {
    let mut record = Writer::new(TAG);
    message.write(&mut record);
    let bytes = record.finish();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if descriptor.is_some() {
        control.push(SendAncillaryMessage::ScmRights(descriptor.as_slice()));
    }
    let mut rest = &bytes[..];
    while !rest.is_empty() {
        let sent =
            retry_on_intr(|| rustix::net::sendmsg(socket, &[IoSlice::new(rest)], &mut control, SendFlags::NOSIGNAL))?;
        rest = &rest[sent..];
        control.clear();
    }
    Ok(())
}

/// The next message and the descriptor that came with it, or `None` if the other end has closed.
/// The two sides take turns, so a read cannot run into a second message.
pub fn receive<M: Message>(mut socket: &UnixStream) -> io::Result<Option<(M, Option<OwnedFd>)>> {
    let mut bytes = vec![0; 1000];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC;
    let count =
        match retry_on_intr(|| rustix::net::recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut control, flags)) {
            Ok(received) if received.bytes > 0 => received.bytes,
            // A reset is a close with a message unread.
            Ok(_) | Err(rustix::io::Errno::CONNRESET) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
    let descriptor = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    let garbled = || io::Error::other("a garbled message");
    if count < HEAD || !bytes.starts_with(TAG) {
        return Err(garbled());
    }
    let length = HEAD + bytemuck::pod_read_unaligned::<u64>(&bytes[TAG.len()..HEAD]) as usize + TAIL;
    bytes.resize(length.max(count), 0);
    socket.read_exact(&mut bytes[count..])?;
    let message = Reader::open(TAG, &bytes).and_then(|mut record| M::read(&mut record)).ok_or_else(garbled)?;
    Ok(Some((message, descriptor)))
}
