//! What the last build of a workspace did, kept so that it can be explained afterwards.
//!
//! A build only links files that it has written anyway and lists the steps that it visited; all comparing is left to
//! whoever asks. The folder holds the session's `graph` and `state`, the pair that the build started from as
//! `graph.before` and `state.before`, `visits`, and the `history` of the sessions that were built lately.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rayon::prelude::*;

use super::session::{GRAPH, STATE};
use super::state::Trust;
use super::{Saved, Session};
use tenon_action::cache::Miss;
use tenon_graph::StepId;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Area, Digest, Hasher, Result, Store};

/// The record holds the fields of [`Log`], and of each [`Visit`], in their order; enums by their position.
const TAG: &Tag = b"visits 4";
const VISITS: &str = "visits";
const BEFORE: &str = ".before";
/// The record is a slice of session keys: that of the last build, and then the distinct ones before it, latest first.
const HISTORY_TAG: &Tag = b"recent 1";
const HISTORY: &str = "history";
const MOST_SESSIONS: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// Its result was in the cache.
    Cached,
    /// Its result was in the cache by its read set: it had read none of the inputs that changed.
    Spared,
    Succeeded,
    /// It failed, as it may, and its outputs are used.
    Tolerated,
    Failed,
}

/// An action that a build looked up or ran. Those whose inputs were untouched have none.
#[derive(Clone, Debug)]
pub struct Visit {
    pub step: StepId,
    pub fate: Fate,
    /// Why the cache had no result. It has no meaning for an action that did not run.
    pub miss: Miss,
    /// The server that ran it or had its result, unless that was this machine.
    pub server: Option<String>,
    pub slot: u32,
    /// In seconds since the build began.
    pub start: f32,
    pub end: f32,
    /// The exit code, or 128 plus the signal.
    pub exit: i32,
    /// Why its result could not be cached, although the action is cacheable.
    pub uncached: Option<String>,
}

pub struct Log {
    /// The id of the graph that the visits are of.
    pub graph: Digest,
    /// In seconds since the epoch.
    pub began: f64,
    pub seconds: f32,
    /// The configuration that was asked for, as JSON.
    pub config: String,
    /// The settings of the executor that are part of every key, for people to read.
    pub settings: String,
    pub visits: Vec<Visit>,
}

impl Visit {
    pub fn ran(&self) -> bool {
        !matches!(self.fate, Fate::Cached | Fate::Spared)
    }

    /// Whether it was a cache hit thanks to its read set.
    pub fn is_spared(&self) -> bool {
        self.fate == Fate::Spared
    }

    /// How long its command ran.
    pub fn seconds(&self) -> f32 {
        if self.ran() { self.end - self.start } else { 0.0 }
    }
}

impl Log {
    /// For each step, whether it is an action that the build stopped short of.
    pub fn skipped(&self, saved: &Saved) -> Vec<bool> {
        let steps = saved.graph.steps.iter().zip(&saved.state.records);
        let mut skipped =
            Vec::from_iter(steps.map(|(step, record)| step.is_action() && record.trust != Trust::CURRENT));
        self.visits.iter().for_each(|visit| skipped[visit.step.index()] = false);
        skipped
    }

    pub fn since_epoch(time: SystemTime) -> f64 {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64()
    }

    fn encode(&self) -> Writer<'_> {
        let mut record = Writer::new(TAG);
        record.put(&self.graph).put(&self.began).put(&self.seconds).text(&self.config).text(&self.settings);
        record.put(&(self.visits.len() as u64));
        for visit in &self.visits {
            let (miss, text) = match &visit.miss {
                Miss::Unknown => (0u8, ""),
                Miss::Host(text) => (1, text.as_str()),
                Miss::Isolation => (2, ""),
                Miss::Lost => (3, ""),
                Miss::Uncacheable => (4, ""),
                Miss::Forced => (5, ""),
                Miss::TooSlow => (6, ""),
            };
            record
                .put(&visit.step)
                .put(&(visit.fate as u8))
                .put(&miss)
                .text(text)
                .text(visit.server.as_deref().unwrap_or_default());
            record.put(&visit.slot).put(&visit.start).put(&visit.end).put(&visit.exit);
            record.text(visit.uncached.as_deref().unwrap_or_default());
        }
        record
    }

    fn decode(bytes: &[u8]) -> Option<Log> {
        let mut record = Reader::open(TAG, bytes)?;
        let (graph, began, seconds) = (record.get()?, record.get()?, record.get()?);
        let (config, settings, count) = (record.text()?.to_owned(), record.text()?.to_owned(), record.get::<u64>()?);
        let visit = |_| {
            let step = record.get()?;
            let fate = *[Fate::Cached, Fate::Spared, Fate::Succeeded, Fate::Tolerated, Fate::Failed]
                .get(usize::from(record.get::<u8>()?))?;
            let (miss, text) = (usize::from(record.get::<u8>()?), record.text()?.to_owned());
            let miss = [
                Miss::Unknown,
                Miss::Host(text),
                Miss::Isolation,
                Miss::Lost,
                Miss::Uncacheable,
                Miss::Forced,
                Miss::TooSlow,
            ]
            .into_iter()
            .nth(miss)?;
            let server = Some(record.text()?).filter(|server| !server.is_empty()).map(str::to_owned);
            Some(Visit {
                step,
                fate,
                miss,
                server,
                slot: record.get()?,
                start: record.get()?,
                end: record.get()?,
                exit: record.get()?,
                uncached: Some(record.text()?).filter(|why| !why.is_empty()).map(str::to_owned),
            })
        };
        Some(Log { graph, began, seconds, config, settings, visits: (0..count).map(visit).collect::<Option<_>>()? })
    }
}

/// The builds before the last one.
pub struct Earlier {
    /// The latest results of each request, latest first.
    pub builds: Vec<Saved>,
    /// The position of what the last build started from: the results of the same request, or else of the workspace.
    pub start: usize,
}

pub struct Journal<'a> {
    store: &'a Store,
    folder: PathBuf,
}

impl<'a> Journal<'a> {
    pub fn new(store: &'a Store, workspace: &Path) -> Journal<'a> {
        let name = Hasher::new("journal").bytes(workspace.as_os_str().as_encoded_bytes()).finish();
        Journal { store, folder: store.path(Area::Journals, &name) }
    }

    /// The graph and results of the workspace's last build, marked as used.
    pub fn last(&self) -> Option<Saved> {
        // The folder, since its files are also those of a session that is not being used.
        self.store.touch(&self.folder);
        Saved::load(&self.folder, "")
    }

    fn history(&self) -> Vec<Digest> {
        let bytes = std::fs::read(self.folder.join(HISTORY)).unwrap_or_default();
        Reader::open(HISTORY_TAG, &bytes).and_then(|mut record| record.vec()).unwrap_or_default()
    }

    pub fn earlier(&self) -> Earlier {
        let history = self.history();
        let (last, sessions) = history.split_first().map_or((None, &[][..]), |(last, rest)| (Some(last), rest));
        // The last build has replaced its own session's files, but the journal has kept them.
        let start = sessions.iter().position(|key| Some(key) == last).unwrap_or(0);
        let load = |keys: &[Digest]| -> Vec<Saved> {
            keys.par_iter().filter_map(|key| Saved::load(&Session::new(self.store, key).folder, "")).collect()
        };
        let mut builds = load(&sessions[..start]);
        let position = builds.len();
        builds.extend(Saved::load(&self.folder, BEFORE));
        builds.extend(load(sessions.get(start + 1..).unwrap_or_default()));
        Earlier { start: position.min(builds.len().saturating_sub(1)), builds }
    }

    pub fn log(&self) -> Option<Log> {
        Log::decode(&std::fs::read(self.folder.join(VISITS)).ok()?)
    }

    /// Makes the pair in `from` this journal's pair with `suffix`. A missing one leaves none.
    fn adopt(&self, from: &Path, suffix: &str) -> Result<()> {
        for name in [GRAPH, STATE] {
            let (from, to) = (from.join(name), self.folder.join([name, suffix].concat()));
            // Renaming over a file makes ext4 write the new one out at once, which removing it first avoids.
            let _ = std::fs::remove_file(&to);
            match self.store.link(&from, &to) {
                // Another build may be replacing the file, which is then missing only for a moment.
                Err(tenon_store::Error::Io { cause, .. }) if cause.kind() == std::io::ErrorKind::NotFound => {}
                Err(_) if !from.is_file() => {}
                other => other?,
            }
        }
        Ok(())
    }

    /// Notes what a build started from. Call it before the session's files are replaced.
    pub fn begin(&self, session: Option<&Session>) -> Result<()> {
        self.adopt(session.map_or(&self.folder, |session| &session.folder), BEFORE)
    }

    /// Call it once the session's files are in place.
    pub fn finish(&self, session: &Session, log: &Log) -> Result<()> {
        self.adopt(&session.folder, "")?;
        let before = self.history();
        let mut seen = foldhash::HashSet::default();
        let distinct = before.iter().copied().filter(|key| seen.insert(*key)).take(MOST_SESSIONS);
        let history: Vec<Digest> = [session.key].into_iter().chain(distinct).collect();
        if history != before {
            let mut record = Writer::new(HISTORY_TAG);
            record.slice(&history);
            self.store.replace(&self.folder.join(HISTORY), record)?;
        }
        self.store.replace(&self.folder.join(VISITS), log.encode())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fuzz_the_format() {
        let visit = |miss| Visit {
            step: StepId(1),
            fate: Fate::Tolerated,
            miss,
            server: Some("there".into()),
            slot: 2,
            start: 0.5,
            end: 1.5,
            exit: 3,
            uncached: Some("why".into()),
        };
        let visits = [Miss::Host("cc is gone".into()), Miss::Lost].map(visit).into();
        let log = Log {
            graph: Digest::of(b"graph"),
            began: 1.0,
            seconds: 2.0,
            config: "{}".into(),
            settings: "-L".into(),
            visits,
        };
        tenon_testing::record::fuzz(&log.encode().finish(), |bytes| Some(Log::decode(bytes)?.encode().finish()));
    }
}
