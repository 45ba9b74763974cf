//! Garbage collection: dropping what was used least recently.
//!
//! A file's ctime is the time of its last use. In a session or journal the mtime is, since their files are linked from
//! build to build, and a link changes the ctime. A build marks only the records that it reads. A collection hands
//! that time on from sessions to action entries, from those to blobs, and from trees to what is in them.
//!
//! Builds are not locked out. Whatever was used since the oldest running one began is kept, and if a build still
//! loses a race for a blob, it makes the blob again.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use foldhash::HashMap;
use walkdir::{DirEntry, WalkDir};

use tenon_action::cache;
use tenon_exec::session::STATE;
use tenon_exec::{State, exports};
use tenon_store::{Area, Blobs, Digest, IoContext, Object, Result, Store, Usage, disk_usage, remove_all};

const AREAS: [Area; 6] = [Area::Blobs, Area::Actions, Area::Exports, Area::Memos, Area::Sessions, Area::Journals];
/// File times come from a clock that lags by up to a tick, at most 10 ms.
pub(super) const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub enum Policy {
    /// Only what ended processes left behind.
    Tidy,
    /// What has not been used since the last such collection.
    Rotate,
    /// The least recently used, until at most that many bytes are left.
    MaxSize(u64),
    All,
}

/// In bytes of disk.
pub struct Collected {
    pub freed: u64,
    pub left: u64,
}

pub(super) struct Item {
    pub path: PathBuf,
    size: u64,
    /// In nanoseconds since the epoch.
    pub used: i64,
}

/// In nanoseconds since the epoch.
pub fn now() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as i64
}

fn ctime(file: &fs::Metadata) -> i64 {
    file.ctime().saturating_mul(1_000_000_000).saturating_add(file.ctime_nsec())
}

fn mtime(file: &fs::Metadata) -> i64 {
    file.mtime().saturating_mul(1_000_000_000).saturating_add(file.mtime_nsec())
}

/// What lies exactly `depth` levels below `folder`. What cannot be read is left out.
fn entries(folder: &Path, depth: usize) -> impl Iterator<Item = DirEntry> + use<> {
    WalkDir::new(folder).min_depth(depth).max_depth(depth).into_iter().flatten()
}

impl Item {
    /// The file or flat folder at `path`.
    pub fn at(path: PathBuf) -> Option<Item> {
        let top = fs::symlink_metadata(&path).ok()?;
        if !top.is_dir() {
            return Some(Item { path, size: top.blocks() * 512, used: ctime(&top) });
        }
        let inner: Vec<_> = entries(&path, 1).filter_map(|file| file.metadata().ok()).collect();
        let size = inner.iter().map(|file| file.blocks() * 512 / file.nlink().max(1)).sum::<u64>() + top.blocks() * 512;
        // A time in the future, as after the clock was set back, must not keep it for ever.
        let used = inner.iter().chain([&top]).map(|file| mtime(file).min(ctime(file))).max()?;
        Some(Item { path, size, used })
    }
}

/// The files or flat folders of `area`, by name.
pub(super) fn scan(store: &Store, area: Area) -> HashMap<Digest, Item> {
    let item = |entry: DirEntry| Some((Digest::from_hex(entry.file_name().to_str()?)?, Item::at(entry.into_path())?));
    entries(&store.area(area), 2).filter_map(item).collect()
}

/// The folders of `area`, with all that lies in them. One counts as used when it was last written.
fn deep_folders(store: &Store, area: Area) -> impl Iterator<Item = Item> {
    scan(store, area).into_values().map(|item| Item { size: disk_usage(&item.path), ..item })
}

/// The folders that hold the items, with the disk that they take themselves.
fn shards(store: &Store) -> HashMap<PathBuf, u64> {
    let all = AREAS.iter().flat_map(|area| entries(&store.area(*area), 1));
    all.filter_map(|shard| Some((shard.path().to_owned(), shard.metadata().ok()?.blocks() * 512))).collect()
}

/// Everything that can be collected, with its last use.
fn inventory(store: &Store) -> Vec<Item> {
    let [mut blobs, mut actions, exports, memos, sessions, journals] = AREAS.map(|area| scan(store, area));
    let mut trees_seen: HashMap<Digest, i64> = HashMap::default();
    let mut mark = |objects: Vec<Object>, used: i64| {
        let mut pending = objects;
        while let Some(object) = pending.pop() {
            let Some(blob) = blobs.get_mut(&object.digest) else { continue };
            blob.used = blob.used.max(used);
            if object.is_tree() && trees_seen.get(&object.digest).is_none_or(|seen| *seen < blob.used) {
                trees_seen.insert(object.digest, blob.used);
                pending.extend(store.tree(&object).unwrap_or_default().objects());
            }
        }
    };
    for session in sessions.values().chain(journals.values()) {
        let Some(state) = State::load(&session.path.join(STATE)) else { continue };
        for key in state.records.iter().map(|record| &record.key).chain(&state.weak_keys) {
            actions.entry(*key).and_modify(|entry| entry.used = entry.used.max(session.used));
        }
        let printed =
            state.records.iter().flat_map(|record| [record.run.host_facts, record.run.stdout, record.run.stderr]);
        mark(printed.chain(state.objects.iter().copied()).collect(), session.used);
    }
    for action in actions.values() {
        mark(cache::read(&action.path).iter().flat_map(cache::Entry::objects).collect(), action.used);
    }
    for export in exports.values() {
        let Some(entry) = exports::Entry::read(&export.path) else { continue };
        mark(entry.conditions.iter().map(|condition| condition.1).chain(entry.objects).collect(), export.used);
    }
    // Among things used at the same time, those that name others go first.
    [journals, sessions, exports, actions, memos, blobs].into_iter().flat_map(HashMap::into_values).collect()
}

pub fn collect(store: &Store, policy: Policy) -> Result<Collected> {
    let in_use = store.in_use_since();
    let nanos =
        |time: SystemTime| (time - TICK).duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos() as i64;
    let generation = store.folder().join("generation");
    let (wanted, before) = match policy {
        Policy::Tidy => (u64::MAX, 0),
        Policy::Rotate => (0, fs::metadata(&generation).map_or(0, |marker| ctime(&marker))),
        Policy::MaxSize(size) => (size, i64::MAX),
        Policy::All => (0, i64::MAX),
    };
    // What was used a moment ago must be older than this collection by the file system's clock too.
    std::thread::sleep(2 * TICK);
    let before = before.min(nanos(in_use.unwrap_or_else(SystemTime::now)));
    let mut items = inventory(store);
    // An editor may still use a mirror that is old, so one goes only when room is needed.
    let is_rotation = matches!(policy, Policy::Rotate);
    let mirrors = deep_folders(store, Area::Mirrors);
    items.extend(mirrors.map(|item| if is_rotation { Item { used: i64::MAX, ..item } } else { item }));
    items.extend(deep_folders(store, Area::Lasting));
    // The symlink at a former place is made again whenever an action needs it.
    let former_places = entries(&store.area(Area::Places), 1).filter(DirEntry::path_is_symlink);
    items.extend(former_places.filter_map(|link| Item::at(link.into_path())));
    items.extend(
        tenon_exec::uses::paths(store)
            .into_iter()
            .filter_map(Item::at)
            .map(|item| Item { used: if is_rotation { i64::MAX } else { item.used }, ..item }),
    );
    items.sort_by_key(|item| item.used);
    let shards = shards(store);
    let mut collected = Collected { freed: 0, left: items.iter().map(|item| &item.size).chain(shards.values()).sum() };
    for item in items.iter().take_while(|item| item.used < before) {
        if collected.left <= wanted {
            break;
        }
        // A build that began since the scan may have used the item, or may be writing to it.
        if Item::at(item.path.clone()).is_some_and(|now| now.used < before) && remove_all(&item.path).is_ok() {
            let shard = item.path.parent().filter(|shard| fs::remove_dir(shard).is_ok());
            let size = (item.size + shard.and_then(|shard| shards.get(shard)).unwrap_or(&0)).min(collected.left);
            collected = Collected { freed: collected.freed + size, left: collected.left - size };
        }
    }
    match policy {
        // An empty file, made in place, needs no room on a full disk. With no store, there is nothing to drop next time.
        Policy::Rotate if store.folder().exists() => {
            remove_all(&generation).and_then(|()| File::create(&generation)).cannot("write", &generation)?;
        }
        Policy::All if store.in_use_since().is_none() => {
            for area in [Area::Repositories, Area::Mirrors].map(|area| store.area(area)) {
                remove_all(&area).cannot("remove", &area)?;
            }
        }
        _ => {}
    }
    // On a full disk there may be no room for the count, which is then found by the next collection.
    let _ = store.set_usage(Usage { bytes: collected.left, needed: 0 });
    Ok(collected)
}

/// Adds what this process wrote to the store's count, and collects if that passes `cap`.
pub fn enforce_cap(store: &Store, cap: u64) -> Result<Option<Collected>> {
    // Without a count, the store is either new, and all this process's, or has to be measured.
    let measure = || match store.has_older_content() {
        true => {
            let items = AREAS.iter().flat_map(|area| scan(store, *area).into_values());
            let folders = [Area::Mirrors, Area::Lasting].into_iter().flat_map(|area| deep_folders(store, area));
            Some(items.chain(folders).map(|item| item.size).sum())
        }
        false => Some(store.written()),
    };
    let Usage { bytes, needed } = store.account(measure)?.unwrap_or_default();
    // One build can need more than the cap; collecting after each further one would free nothing.
    if bytes <= cap || bytes <= needed + needed / 8 {
        return Ok(None);
    }
    let collected = collect(store, Policy::MaxSize(cap - cap / 5))?;
    if collected.left > cap {
        store.set_usage(Usage { bytes: collected.left, needed: collected.left })?;
    }
    Ok(Some(collected))
}

#[cfg(test)]
mod tests;
