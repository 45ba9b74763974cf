//! Facts about the host: finding them out once per build, storing the set that an action relied on, and checking
//! such a set later.

mod fact;
mod loader_cache;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::{fmt, fs};

use foldhash::HashMap;
use rustix::fs::{CWD, FileType};
use rustix::io::Errno;

use self::fact::{Answer, Fact};
pub use self::fact::{Query, Shape};
use crate::base::lock;
use crate::store::{self, Blobs, Digest, Hasher, Kind, Object, Stamp, Stat, StatCache, Store};

pub const LOADER_CACHE: &str = "/etc/ld.so.cache";

/// Why a set of observations no longer holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// The first host path that differs, and how, in words that follow it.
    Path { path: PathBuf, how: &'static str },
    /// The set itself is missing or damaged.
    Lost,
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Change::Path { path, how } => write!(f, "{} {how}", path.display()),
            Change::Lost => f.write_str("the record of the host files that it used is lost"),
        }
    }
}

/// A fact as this process found it.
pub struct Finding {
    /// Unique in the process.
    pub id: u64,
    pub fact: Fact,
    /// Of a symlink.
    pub target: Option<PathBuf>,
    /// Taken before the answer, of the file on which it rests.
    stat: Option<Stat>,
}

/// Filled by the first thread to ask, while others with the same question wait.
type Inquiry = Arc<OnceLock<Arc<Finding>>>;

pub struct Host {
    store: Arc<Store>,
    digests: StatCache,
    next_id: AtomicU64,
    findings: Mutex<HashMap<(OsString, Query), Inquiry>>,
    verdicts: Mutex<HashMap<Object, Result<(), Change>>>,
    /// The blobs stored so far, by a hash of the ids of their findings.
    sets: Mutex<HashMap<u128, Object>>,
    loader_cache: Mutex<(Stamp, Vec<u8>)>,
}

impl Host {
    pub fn new(store: Arc<Store>) -> Host {
        Host {
            digests: StatCache::new(&store, b"host"),
            store,
            next_id: AtomicU64::new(0),
            findings: Mutex::default(),
            verdicts: Mutex::default(),
            sets: Mutex::default(),
            loader_cache: Mutex::default(),
        }
    }

    /// The answer as it was when first asked for.
    pub fn find(&self, path: &Path, query: Query) -> Arc<Finding> {
        let once = lock(&self.findings).entry((path.into(), query)).or_default().clone();
        let examine = || {
            let stat = stat(path, query);
            let (answer, target) = self.answer(path, query, &stat);
            let (id, fact) = (self.next_id.fetch_add(1, Ordering::Relaxed), Fact { path: path.into(), query, answer });
            Arc::new(Finding { id, fact, target, stat: stat.ok() })
        };
        once.get_or_init(examine).clone()
    }

    fn answer(&self, path: &Path, query: Query, stat: &Result<Stat, Errno>) -> (Answer, Option<PathBuf>) {
        let stat = match stat {
            Ok(stat) => stat,
            Err(Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG) => return (Answer::bare(Shape::Absent), None),
            Err(_) => return (Answer::bare(Shape::Unreadable), None),
        };
        let file = if stat.mode & 0o111 == 0 { Shape::File } else { Shape::Executable };
        let mut target = None;
        let answer = match (stat.file_type(), query) {
            (_, Query::Library) => self.library(path, stat).map(|digest| Answer::new(Shape::File, 0, digest)),
            (FileType::RegularFile, Query::Content) => {
                self.digests.hash(path, stat).ok().map(|(object, _)| Answer::new(file, object.size(), object.digest))
            }
            (FileType::RegularFile, _) => Some(Answer::new(file, stat.size, Digest::default())),
            (FileType::Directory, Query::Listing) => listing(path).map(|digest| Answer::new(Shape::Folder, 0, digest)),
            (FileType::Directory, _) => Some(Answer::bare(Shape::Folder)),
            (FileType::Symlink, _) => {
                target = fs::read_link(path).ok();
                target.as_ref().map(|target| Answer::new(Shape::Symlink, 0, Digest::of(target.as_os_str().as_bytes())))
            }
            _ => Some(Answer::bare(Shape::Special)),
        };
        (answer.unwrap_or(Answer::bare(Shape::Unreadable)), target)
    }

    fn library(&self, name: &Path, stat: &Stat) -> Option<Digest> {
        let mut cache = lock(&self.loader_cache);
        if cache.0 != stat.stamp {
            *cache = (stat.lasting(), fs::read(LOADER_CACHE).ok()?);
        }
        Some(loader_cache::entries_for(&cache.1, name.as_os_str().as_bytes()))
    }

    /// Whether the finding has been true from when it was made until now, as far as can be told.
    fn has_lasted(&self, finding: &Finding) -> bool {
        let Fact { path, query, answer } = &finding.fact;
        let now = stat(path, *query);
        if let (Some(before), Ok(now)) = (&finding.stat, &now) {
            if answer.shape() == Shape::Unreadable && now.file_type() == FileType::RegularFile {
                // If we merely ran out of descriptors, the action has read what we could not.
                return rustix::fs::access(path, rustix::fs::Access::READ_OK).is_err();
            }
            if before.lasting() == now.stamp {
                return true;
            }
            // It may have been changed and changed back. A folder's stamp moves with any entry, though.
            if before.stamp != now.stamp && answer.shape() != Shape::Folder {
                return false;
            }
        }
        self.answer(path, *query, &now).0 == *answer
    }

    /// The path of one of the findings that has not lasted.
    pub fn first_changed<'a>(&self, mut findings: impl Iterator<Item = &'a Arc<Finding>>) -> Option<&'a Path> {
        findings.find(|finding| !self.has_lasted(finding)).map(|finding| &*finding.fact.path)
    }

    /// Stores the findings, which are by id, as a set.
    pub fn record(&self, findings: &HashMap<u64, Arc<Finding>>) -> store::Result<Object> {
        let mut ids: Vec<u64> = findings.keys().copied().collect();
        ids.sort_unstable();
        let key = xxhash_rust::xxh3::xxh3_128(bytemuck::cast_slice(&ids));
        if let Some(set) = lock(&self.sets).get(&key) {
            return Ok(*set);
        }
        let set = self.store.put(&fact::encode(findings.values().map(|found| &found.fact).collect()), Kind::File)?;
        lock(&self.sets).insert(key, set);
        Ok(set)
    }

    pub fn holds(&self, set: &Object) -> Result<(), Change> {
        if set.size() == 0 {
            return Ok(());
        }
        if let Some(verdict) = lock(&self.verdicts).get(set) {
            return verdict.clone();
        }
        // A loss is not remembered, since the next action to run may well store the same set again.
        let facts = self.store.read(set).ok().and_then(|bytes| fact::decode(&bytes)).ok_or(Change::Lost)?;
        let verdict = facts.into_iter().try_for_each(|fact| match &self.find(&fact.path, fact.query).fact.answer {
            now if *now == fact.answer => Ok(()),
            now => Err(Change::Path { how: fact.difference(now), path: fact.path }),
        });
        lock(&self.verdicts).insert(*set, verdict.clone());
        verdict
    }

    /// After the host has changed.
    pub fn forget(&self) {
        lock(&self.findings).clear();
        lock(&self.verdicts).clear();
    }

    pub fn save(&self) {
        // Without the file the next build is slower, and no less right.
        let _ = self.digests.save(&self.store);
    }
}

fn stat(path: &Path, query: Query) -> Result<Stat, Errno> {
    if query == Query::Library { Stat::following(CWD, LOADER_CACHE) } else { Stat::at(CWD, path) }
}

fn listing(folder: &Path) -> Option<Digest> {
    let describe = |entry: fs::DirEntry| {
        let kind = entry.file_type().ok()?;
        Some((entry.file_name(), u64::from(kind.is_dir()) + 2 * u64::from(kind.is_symlink())))
    };
    let mut entries: Vec<_> = fs::read_dir(folder).ok()?.map(|entry| describe(entry.ok()?)).collect::<Option<_>>()?;
    entries.sort_unstable();
    let mut hasher = Hasher::new("listing 1");
    Some(entries.iter().fold(&mut hasher, |hasher, (name, kind)| hasher.bytes(name.as_bytes()).number(*kind)).finish())
}
