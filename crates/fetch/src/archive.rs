//! Reading archives: tar, plain or compressed, zip and 7z. The format is told by content, never by name.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use super::draft::{Draft, MAX_ENTRIES, Node, named};
use super::{Failure, Result};
use tenon_store::IoContext;

/// The most bytes that all files of an archive may have together.
const MAX_BYTES: u64 = 16 << 30;
/// The most memory that a decompressor may ask for.
const MAX_MEMORY_KB: u32 = 2 << 20;
/// The most bytes of long names and other headers before one entry of a tar file. They are read into memory.
const MAX_HEADER_BYTES: u64 = 16 << 20;
/// Linux's PATH_MAX.
const MAX_PATH_BYTES: u64 = 4096;

pub fn unpack(path: &Path, draft: &mut Draft) -> Result<()> {
    let mut file = BufReader::with_capacity(64 << 10, File::open(path).cannot("read", path)?);
    let mut unpacker = Unpacker { draft, bytes: 0, entries: 0 };
    let start = file.fill_buf().cannot("read", path)?;
    let stream: Box<dyn Read> = match start {
        // A plain tar file starts with a name, which might look like any of the others.
        _ if start.get(257..262) == Some(b"ustar") => Box::new(file),
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => return unpacker.zip(file),
        [b'7', b'z', 0xbc, 0xaf, 0x27, 0x1c, ..] => return unpacker.seven_zip(file),
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(file)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            Box::new(lzma_rust2::XzReader::new_mem_limit(file, true, MAX_MEMORY_KB))
        }
        [b'L', b'Z', b'I', b'P', ..] => Box::new(lzma_rust2::LzipReader::new(file)),
        [0x5d, 0, 0, ..] => {
            Box::new(lzma_rust2::LzmaReader::new_mem_limit(file, MAX_MEMORY_KB, None).map_err(unreadable)?)
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let mut decoder = zstd::Decoder::with_buffer(file).map_err(unreadable)?;
            decoder.window_log_max((u64::from(MAX_MEMORY_KB) << 10).ilog2()).map_err(unreadable)?;
            Box::new(decoder)
        }
        _ => Box::new(file),
    };
    unpacker.tar(stream)
}

fn unreadable(cause: impl std::fmt::Display) -> Failure {
    let cause = cause.to_string();
    let cause = tenon_base::text::shorten(&cause, 200);
    Failure::bad(format!("the archive cannot be read: {}", tenon_base::text::printable(&cause))).with(|error| {
        error.help("the formats are zip, 7z, and tar plain or with gzip, bzip2, xz, lzma, lzip or zstd".to_owned())
    })
}

struct Unpacker<'a, 'b> {
    draft: &'a mut Draft<'b>,
    bytes: u64,
    entries: u64,
}

impl Unpacker<'_, '_> {
    /// Counts an entry against the limits, before any of it is read.
    fn admit(&mut self, name: &str, size: u64) -> Result<()> {
        (self.bytes, self.entries) = (self.bytes.saturating_add(size), self.entries + 1);
        let limit = match () {
            () if self.bytes > MAX_BYTES => format!("{} GiB when unpacked", MAX_BYTES >> 30),
            () if self.entries > MAX_ENTRIES => format!("{MAX_ENTRIES} entries"),
            () if name.len() as u64 > MAX_PATH_BYTES => format!("{MAX_PATH_BYTES} bytes in a name"),
            () => return Ok(()),
        };
        Err(Failure::bad(format!("the entry {} takes the archive past the limit of {limit}", named(name))))
    }

    /// What an entry of `size` bytes is, going by its Unix `mode`.
    fn node(&mut self, name: &str, mode: u32, size: u64, content: &mut dyn Read) -> Result<Node> {
        let damaged = |cause: &dyn std::fmt::Display| unreadable(format!("{}: {cause}", named(name)));
        match mode & libc::S_IFMT {
            libc::S_IFDIR => Ok(Node::Folder(Default::default())),
            libc::S_IFLNK => {
                let mut target = Vec::new();
                content.take(MAX_PATH_BYTES + 1).read_to_end(&mut target).map_err(|cause| damaged(&cause))?;
                if target.len() as u64 > MAX_PATH_BYTES {
                    return Err(damaged(&"the symlink's target is too long"));
                }
                Ok(Node::link(target))
            }
            // One byte more than was declared shows a lie, and lets the format check its checksum at the end.
            0 | libc::S_IFREG => match self.draft.file(&mut content.take(size + 1), name.as_ref(), mode & 0o111 != 0) {
                Ok(Node::File(object)) if object.size() != size => Err(damaged(&"its size is not the declared one")),
                Err(tenon_store::Error::Io { verb: "read", cause, .. }) => Err(damaged(&cause)),
                other => Ok(other?),
            },
            _ => Ok(Node::SPECIAL),
        }
    }

    fn tar(&mut self, stream: Box<dyn Read>) -> Result<()> {
        use tar::EntryType;

        let allowance = Cell::new(MAX_HEADER_BYTES);
        let mut archive = tar::Archive::new(LimitedReader { stream, allowance: &allowance });
        for entry in archive.entries().map_err(unreadable)? {
            let mut entry = entry.map_err(unreadable)?;
            let (raw, size) = (entry.path_bytes().into_owned(), entry.size());
            let name = String::from_utf8_lossy(&raw);
            self.admit(&name, size)?;
            allowance.set(size + MAX_HEADER_BYTES);
            let target = entry.link_name_bytes().unwrap_or_default().into_owned();
            let extensions = entry.pax_extensions().map_err(unreadable)?;
            if extensions.into_iter().flatten().flatten().any(|it| it.key_bytes().starts_with(b"GNU.sparse.")) {
                return Err(unreadable(format!("{} is a sparse file in the pax format", named(&name))));
            }
            let node = match entry.header().entry_type() {
                // The commit id that `git archive` notes, and the label of a tape.
                kind if matches!(kind.as_byte(), b'g' | b'V') => continue,
                _ if str::from_utf8(&raw).is_err() => {
                    // In a folder with such a name, the folder is the first that cannot be used.
                    let end = name.find('\u{fffd}').and_then(|odd| Some(odd + name[odd..].find('/')?));
                    self.draft.add(&name[..end.unwrap_or(name.len())], Node::UNREADABLE)?;
                    continue;
                }
                EntryType::Link => {
                    self.draft.add_hard_link(&name, &String::from_utf8_lossy(&target))?;
                    continue;
                }
                EntryType::Symlink => self.node(&name, libc::S_IFLNK, 0, &mut &target[..])?,
                EntryType::Char | EntryType::Block | EntryType::Fifo => Node::SPECIAL,
                kind if kind.is_dir() || name.ends_with('/') => Node::Folder(Default::default()),
                _ => self.node(&name, entry.header().mode().unwrap_or_default() & 0o777, size, &mut entry)?,
            };
            self.draft.add(&name, node)?;
        }
        Ok(())
    }

    fn zip(&mut self, file: BufReader<File>) -> Result<()> {
        let mut archive = zip::ZipArchive::new(file).map_err(unreadable)?;
        let mut names = Vec::new();
        for index in 0..archive.len() {
            let entry = archive.by_index_raw(index).map_err(unreadable)?;
            // Many programs write UTF-8 without saying so, and some on Windows write backslashes.
            let name = match str::from_utf8(entry.name_raw()) {
                Ok(name) => name.to_owned(),
                Err(_) => entry.name().map_err(unreadable)?.into_owned(),
            };
            self.admit(&name, entry.size())?;
            names.push(if name.contains('/') { name } else { name.replace('\\', "/") });
        }
        for (index, name) in names.iter().enumerate() {
            let mut entry = archive.by_index(index).map_err(|cause| unreadable(format!("{}: {cause}", named(name))))?;
            let mode = if name.ends_with('/') { libc::S_IFDIR } else { entry.unix_mode().unwrap_or_default() };
            let node = self.node(name, mode, entry.size(), &mut entry)?;
            self.draft.add(name, node)?;
        }
        Ok(())
    }

    fn seven_zip(&mut self, file: BufReader<File>) -> Result<()> {
        /// The attribute that says that the upper 16 bits are a Unix mode.
        const UNIX: u32 = 0x8000;

        let password = sevenz_rust2::Password::empty();
        let mut archive = sevenz_rust2::ArchiveReader::new_with_memory_limit(file, password, MAX_MEMORY_KB as usize)
            .map_err(unreadable)?;
        archive.archive().files.iter().try_for_each(|entry| self.admit(&entry.name, entry.size))?;
        let mut added = Ok(());
        let read = archive.for_each_entries_with_decision(|entry, content| {
            let mode = match entry.windows_attributes {
                _ if entry.is_directory => libc::S_IFDIR,
                attributes if attributes & UNIX != 0 => attributes >> 16,
                _ => 0,
            };
            added =
                self.node(&entry.name, mode, entry.size, content).and_then(|node| self.draft.add(&entry.name, node));
            Ok(if added.is_ok() { sevenz_rust2::EntryDecision::Continue } else { sevenz_rust2::EntryDecision::Stop })
        });
        added.and(read.map_err(unreadable))
    }
}

/// A stream that fails once its allowance is used up.
struct LimitedReader<'a> {
    stream: Box<dyn Read>,
    allowance: &'a Cell<u64>,
}

impl Read for LimitedReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.stream.read(buffer)?;
        let left = self.allowance.get().checked_sub(count as u64);
        self.allowance.set(left.ok_or_else(|| io::Error::other("the headers of an entry are too long"))?);
        Ok(count)
    }
}
