//! Facts about the host: finding them out once per build, storing the set that an action relied on, and checking
//! such a set later.

mod changes;
mod examine;
mod fact;
mod in_place;
mod loader_cache;
mod sets;

use std::ffi::OsString;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashMap;

pub use self::changes::Start;
use self::examine::Examiner;
pub use self::fact::{Answer, Fact, Query, Shape};
pub use self::sets::Suspects;
use crate::in_place::Settings;
use tenon_base::lock;
use tenon_store::{Moment, Object, Stat, Store};

pub const LOADER_CACHE: &str = "/etc/ld.so.cache";

/// Why a set of facts no longer holds.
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
    /// Unique in the process, and higher than that of any finding that was complete before.
    pub id: u64,
    pub fact: Fact,
    /// Where the path points, if it is a symlink.
    pub target: Option<PathBuf>,
    /// The state of the file on which the answer rests, from before it was read.
    stat: Option<Stat>,
    /// What has not changed since this moment was at rest when that `stat` was taken.
    settled: Moment,
}

/// Filled by the first thread to ask, while others with the same question wait.
type Inquiry = Arc<OnceLock<Arc<Finding>>>;

pub struct Host {
    store: Arc<Store>,
    examiner: Examiner,
    in_place: Settings,
    next_id: AtomicU64,
    findings: Mutex<HashMap<(OsString, Query), Inquiry>>,
    /// Whether each set or part of a set holds.
    verdicts: Mutex<HashMap<Object, Result<(), Change>>>,
    /// The sets and parts stored so far, by a hash of the ids of their findings.
    stored: Mutex<HashMap<u128, Object>>,
}

impl Host {
    pub fn new(store: Arc<Store>, in_place: Settings) -> Host {
        Host {
            examiner: Examiner::new(&store),
            store,
            in_place,
            next_id: AtomicU64::new(0),
            findings: Mutex::default(),
            verdicts: Mutex::default(),
            stored: Mutex::default(),
        }
    }

    /// The answer as it was when first asked for.
    pub fn find(&self, path: &Path, query: Query) -> Arc<Finding> {
        let inquiry = lock(&self.findings).entry((path.into(), query)).or_default().clone();
        inquiry.get_or_init(|| self.examine(path, query)).clone()
    }

    /// The answer as it is now.
    pub fn examine(&self, path: &Path, query: Query) -> Arc<Finding> {
        let settled = Moment::settled();
        let stat = examine::stat(path, query);
        let (answer, target) = self.examiner.answer(path, query, &stat);
        let id = self.next_id.fetch_add(1, Ordering::SeqCst);
        Arc::new(Finding { id, fact: Fact { path: path.into(), query, answer }, target, stat: stat.ok(), settled })
    }

    /// Has everything examined again. Call it after the host has changed.
    pub fn forget(&self) {
        lock(&self.findings).clear();
        self.forget_verdicts();
    }

    /// Has every set checked again. Call it after the checkout has changed.
    pub fn forget_verdicts(&self) {
        lock(&self.verdicts).clear();
    }

    pub fn save(&self) {
        self.examiner.save(&self.store);
    }
}
