//! Writing what the builds since the last import have used.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use rayon::prelude::*;
use tar::{EntryType, Header};

use super::{Counts, Progress, VERSION, last_import};
use crate::build::gc::{self, Item};
use tenon_action::cache;
use tenon_exec::session::STATE;
use tenon_exec::uses::{Uses, mark};
use tenon_exec::{State, exports};
use tenon_store::{Area, Digest, IoContext, Object, Result, Store};

/// What a member adds to its content at most: its header, a long name, and padding.
const OVERHEAD: u64 = 4 * 512;

/// Members that are of use only together.
#[derive(Default)]
struct Group {
    blobs: Vec<Object>,
    /// Each with its name in the archive.
    record: Option<(String, Vec<u8>)>,
    /// Files and folders of fetched content.
    fetched: Vec<PathBuf>,
    /// The seconds that it saves for each byte.
    worth: f32,
}

impl Group {
    /// Gives `None` if the store lacks a part, as it does of a hit from a server.
    fn of(store: &Store, area: Area, key: &Digest, record: Vec<u8>, objects: &[Object], seconds: f32) -> Option<Group> {
        let mut blobs = Vec::new();
        objects.iter().for_each(|object| store.list_within(*object, &mut blobs));
        blobs.retain(|blob| blob.size() > 0);
        let worth = seconds / (OVERHEAD + blobs.iter().map(Object::size).sum::<u64>()) as f32;
        let record = Some((format!("{}/{key}", area.name()), record));
        blobs.iter().all(|blob| store.has(blob)).then_some(Group { blobs, record, worth, fetched: Vec::new() })
    }
}

/// All that has been used since the last import, the most valuable first.
fn used(store: &Store) -> Vec<Group> {
    let since = last_import(store);
    let is_recent = |item: &Item| item.used > since;
    let logged = Uses::read(store).into_iter().filter(|uses| uses.summary.time > since);
    let (mut marks, mut keys) = (HashSet::from_iter(logged.flat_map(|uses| uses.marks)), HashSet::default());
    // A build that finds an action unchanged uses its result without looking it up.
    for session in gc::scan(store, Area::Sessions).values().filter(|session| is_recent(session)) {
        let Some(state) = State::load(&session.path.join(STATE)) else { continue };
        marks.extend(state.records.iter().map(|record| mark(&record.run)));
        keys.extend(state.records.iter().map(|record| record.key).chain(state.weak_keys.iter().copied()));
    }
    let of_action = |(key, item): (Digest, Item)| {
        let mut entries = if is_recent(&item) || keys.contains(&key) { cache::read(&item.path) } else { Vec::new() };
        let is_used = |entry: &cache::Entry| since == 0 || marks.contains(&mark(&entry.run));
        // The log lacks the commands that were killed, and the oldest of very many.
        if entries.iter().any(is_used) {
            entries.retain(is_used)
        } else {
            entries.truncate(1)
        }
        entries.into_iter().rev().filter_map(move |entry| {
            Group::of(store, Area::Actions, &key, entry.encode(), &Vec::from_iter(entry.objects()), entry.run.seconds)
        })
    };
    let of_export = |(key, item): (Digest, Item)| {
        let entry = exports::Entry::read(&item.path).filter(|_| is_recent(&item))?;
        let objects = Vec::from_iter(entry.conditions.iter().map(|condition| condition.1).chain(entry.objects));
        Group::of(store, Area::Exports, &key, fs::read(&item.path).ok()?, &objects, f32::INFINITY)
    };
    let actions = Vec::from_iter(gc::scan(store, Area::Actions));
    let mut groups: Vec<Group> = actions.into_par_iter().flat_map_iter(of_action).collect();
    groups.extend(gc::scan(store, Area::Exports).into_iter().filter_map(of_export));
    groups.sort_by(|one, other| other.worth.total_cmp(&one.worth));
    let fetched = tenon_fetch::used(store, &|path| Item::at(path.to_owned()).is_some_and(|item| is_recent(&item)));
    groups.into_iter().chain(fetched.into_iter().map(|fetched| Group { fetched, ..Group::default() })).collect()
}

struct Packer<'a> {
    store: &'a Store,
    archive: tar::Builder<BufWriter<zstd::Encoder<'static, &'a File>>>,
    file: &'a File,
    packed: HashSet<Digest>,
    /// The most bytes that the file can have once all members so far are compressed.
    bound: u64,
}

impl Packer<'_> {
    fn append(&mut self, name: &Path, kind: EntryType, size: u64, content: impl Read) -> io::Result<()> {
        let mut header = Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(0o700);
        header.set_size(size);
        self.archive.append_data(&mut header, name, content.take(size))
    }

    /// Adds `group`, unless the file could then pass `most` bytes.
    fn add(&mut self, mut group: Group, most: u64) -> io::Result<bool> {
        let mut seen = HashSet::default();
        group.blobs.retain(|blob| !self.packed.contains(&blob.digest) && seen.insert(blob.digest));
        let fetched = group.fetched.iter().map(|path| Ok((path, path.metadata()?))).collect::<io::Result<Vec<_>>>()?;
        let sizes = (group.blobs.iter().map(Object::size))
            .chain(group.record.iter().map(|record| record.1.len() as u64))
            .chain(fetched.iter().map(|(_, file)| file.len()));
        let needed = zstd::zstd_safe::compress_bound(sizes.map(|size| size + OVERHEAD).sum::<u64>() as usize) as u64;
        if self.bound + needed > most {
            self.archive.get_mut().flush()?;
            self.bound = self.file.stream_position()? + OVERHEAD;
        }
        if self.bound + needed > most {
            return Ok(false);
        }
        self.bound += needed;
        for blob in &group.blobs {
            let (name, path) =
                (format!("{}/{}", Area::Blobs.name(), blob.digest), self.store.path(Area::Blobs, &blob.digest));
            self.append(name.as_ref(), EntryType::Regular, blob.size(), File::open(path)?)?;
            self.packed.insert(blob.digest);
        }
        if let Some((name, bytes)) = &group.record {
            self.append(name.as_ref(), EntryType::Regular, bytes.len() as u64, &**bytes)?;
        }
        for (path, file) in fetched {
            let name = path.strip_prefix(self.store.folder()).unwrap_or(path);
            match file.is_dir() {
                true => self.append(name, EntryType::Directory, 0, io::empty())?,
                false => self.append(name, EntryType::Regular, file.len(), File::open(path)?)?,
            }
        }
        Ok(true)
    }
}

fn pack(store: &Store, mut file: &File, most: u64, progress: Progress) -> io::Result<Counts> {
    let mut encoder = zstd::Encoder::new(file, zstd::DEFAULT_COMPRESSION_LEVEL)?;
    encoder.include_checksum(true)?;
    encoder.multithread(rayon::current_num_threads().min(8) as u32)?;
    let archive = tar::Builder::new(BufWriter::with_capacity(1 << 17, encoder));
    let mut packer = Packer { store, archive, file, packed: HashSet::default(), bound: OVERHEAD };
    packer.append(VERSION.as_ref(), EntryType::Regular, 0, io::empty())?;
    let mut counts = Counts::default();
    for group in used(store) {
        let is_result = usize::from(group.record.is_some());
        *(if packer.add(group, most)? { &mut counts.results } else { &mut counts.left_out }) += is_result;
        progress(counts);
    }
    packer.archive.into_inner()?.into_inner()?.finish()?;
    Ok(Counts { bytes: file.stream_position()?, ..counts })
}

/// Replaces the file at `path` in one step, by one of at most `most` bytes that only its owner can read.
pub fn export(store: &Store, path: &Path, most: u64, progress: Progress) -> Result<Counts> {
    // From here on, `gc` keeps what is used.
    store.scratch()?;
    let write = || {
        let path = &path.canonicalize().unwrap_or(path.to_owned());
        if path.exists() && !path.is_file() {
            return Err(io::Error::other("it is no regular file"));
        }
        let folder = path.parent().filter(|folder| *folder != "").unwrap_or(Path::new("."));
        fs::create_dir_all(folder)?;
        let file = tempfile::Builder::new().prefix(".tenon-").tempfile_in(folder)?;
        let counts = pack(store, file.as_file(), most, progress)?;
        file.persist(path).map(|_| counts).map_err(io::Error::from)
    };
    write().cannot("write", path)
}
