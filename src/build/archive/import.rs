//! Merging an archive into the store. Whatever is wrong with it costs only hits.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;

use foldhash::HashMap;
use rayon::prelude::*;

use super::{Counts, Progress, VERSION, marker};
use tenon_action::cache::{self, Entry};
use tenon_store::{Area, Digest, IoContext, Kind, Result, Store};

/// Larger blobs are not held in memory, and records are never this large.
const MOST_IN_MEMORY: u64 = 16 << 20;
/// How many blobs may wait to be stored.
const QUEUE: usize = 16;

pub struct Imported {
    pub counts: Counts,
    /// Why some or all of the archive was not taken. The words follow its name in a sentence.
    pub trouble: Option<String>,
}

/// What is put into the store only once the blobs are there.
#[derive(Default)]
struct Records {
    actions: HashMap<Digest, Vec<Entry>>,
    exports: Vec<(Digest, Vec<u8>)>,
    count: usize,
}

fn invalid(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

/// Reads all members. Small blobs go to `queue`, and fetched content below `fetched`.
fn unpack(
    store: &Store,
    file: File,
    fetched: &Path,
    queue: &dyn Fn(Digest, Vec<u8>),
    records: &mut Records,
    progress: Progress,
) -> io::Result<()> {
    let mut archive = tar::Archive::new(io::BufReader::with_capacity(1 << 17, zstd::Decoder::new(file)?));
    let mut members = archive.entries()?;
    match members.next().transpose()?.map(|first| first.path_bytes().into_owned()) {
        Some(name) if name == VERSION.as_bytes() => {}
        Some(name) if name.starts_with(b"tenon-cache-") => return Err(invalid("it is of a later release of tenon")),
        _ => return Err(invalid("`tenon cache export` has not written it")),
    }
    for member in members {
        let mut member = member?;
        let (name, kind, size) = (member.path()?.into_owned(), member.header().entry_type(), member.size());
        if !name.components().all(|part| matches!(part, Component::Normal(_))) || !(kind.is_file() || kind.is_dir()) {
            return Err(invalid("it has a link, or a path that leads elsewhere"));
        }
        if let Ok(inner) = name.strip_prefix(Area::Repositories.name()) {
            let path = fetched.join(inner);
            fs::create_dir_all(if kind.is_dir() { &path } else { path.parent().unwrap_or(&path) })?;
            kind.is_file().then(|| io::copy(&mut member, &mut File::create(&path)?)).transpose()?;
            continue;
        }
        let key = name.file_name().and_then(|key| Digest::from_hex(key.to_str()?));
        let area = [Area::Blobs, Area::Actions, Area::Exports]
            .into_iter()
            .find(|it| name.parent() == Some(it.name().as_ref()));
        let (area, key) = area.zip(key).ok_or_else(|| invalid("it has a member that belongs nowhere"))?;
        if size > MOST_IN_MEMORY {
            store.put_stream(&mut member, &name).map_err(io::Error::other)?;
            continue;
        }
        let mut bytes = vec![0; size as usize];
        member.read_exact(&mut bytes)?;
        match area {
            Area::Blobs => queue(key, bytes),
            Area::Actions => records.actions.entry(key).or_default().extend(cache::decode(&bytes)),
            _ => records.exports.push((key, bytes)),
        }
        records.count += usize::from(area != Area::Blobs);
        progress(Counts { results: records.count, ..Counts::default() });
    }
    // The checksum of the whole comes last.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
}

/// Adds the entries that the store lacks, if it has all their blobs.
fn merge(store: &Store, key: &Digest, mut entries: Vec<Entry>, is_whole: bool) -> Result<usize> {
    let has_blobs = |entry: &Entry| {
        let mut blobs = Vec::new();
        entry.objects().for_each(|object| store.list_within(object, &mut blobs));
        blobs.iter().all(|blob| store.has(blob))
    };
    entries.retain(|entry| is_whole || has_blobs(entry));
    let known = cache::read(&store.path(Area::Actions, key));
    let mut new = entries.iter().filter(|entry| known.iter().all(|old| old.run != entry.run));
    new.try_for_each(|entry| cache::insert(store, key, entry)).map(|()| entries.len())
}

fn take_in(store: &Store, file: File, progress: Progress) -> Result<Imported> {
    let bytes = file.metadata().map_or(0, |file| file.len());
    let (fetched, mut records): (PathBuf, _) = (store.temporary()?, Records::default());
    let ((sender, blobs), is_damaged) = (mpsc::sync_channel(QUEUE), AtomicBool::new(false));
    let store_blob = |(digest, bytes): (Digest, Vec<u8>)| {
        is_damaged.fetch_or(store.put(&bytes, Kind::File)?.digest != digest, Ordering::Relaxed);
        Result::Ok(())
    };
    let (unpacked, stored) = std::thread::scope(|scope| {
        let storing = scope.spawn(|| blobs.into_iter().par_bridge().try_for_each(store_blob));
        // If the other end has gone, it has an error to tell.
        let queue = move |digest, bytes| drop(sender.send((digest, bytes)));
        let unpacked = unpack(store, file, &fetched, &queue, &mut records, progress);
        drop(queue);
        (unpacked, storing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    stored?;
    let has_checksum = unpacked.is_ok();
    let cause = unpacked.err().map(|it| it.to_string()).or(is_damaged.into_inner().then(|| "a blob is damaged".into()));
    let merged =
        Vec::from_iter(records.actions).into_par_iter().map(|(key, it)| merge(store, &key, it, cause.is_none()));
    let mut results = merged.sum::<Result<usize>>()?;
    // Only the checksum of the whole vouches for these.
    if has_checksum {
        records.exports.iter().try_for_each(|(key, bytes)| store.write(&store.path(Area::Exports, key), bytes))?;
        tenon_fetch::adopt(store, &fetched)?;
        results += records.exports.len();
    }
    let trouble = cause.map(|cause| format!("is cut short or cannot be read ({cause})"));
    Ok(Imported { counts: Counts { results, left_out: 0, bytes }, trouble })
}

/// Fails only if the store cannot be written. The next export takes what is used from now on.
pub fn import(store: &Store, path: &Path, progress: Progress) -> Result<Imported> {
    store.scratch()?;
    let nothing = |trouble| Imported { counts: Counts::default(), trouble: Some(trouble) };
    let imported = match File::open(path) {
        Ok(file) => take_in(store, file, progress)?,
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => nothing("does not exist".to_owned()),
        Err(cause) => nothing(format!("cannot be read ({cause})")),
    };
    fs::write(marker(store), "").cannot("write", marker(store))?;
    // What is used from now on has to be younger by the file system's clock too.
    std::thread::sleep(crate::build::gc::TICK);
    Ok(imported)
}
