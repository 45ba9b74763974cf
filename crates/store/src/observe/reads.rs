//! Reading files, variables and programs by their absolute names, and keeping the record of it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use rustix::fs::CWD;

use super::validator::{answer_of, digest_of_variable};
use super::{Aspect, Environment, Folder, Observation};
use crate::{Digest, Moment, Stamp, Stat};

/// The first read is kept when a thing is read twice, so that a change in between shows later.
#[derive(Default)]
pub struct Reads(BTreeMap<(PathBuf, String, Aspect), Observation>);

/// Opens the folder that holds `path`, and gives the last name of the path.
fn split(path: &Path) -> (Folder, &str) {
    match path.parent().zip(path.file_name().and_then(OsStr::to_str)) {
        Some((folder, name)) => (Folder::open(folder), name),
        None => (Folder::open(path), ""),
    }
}

impl Reads {
    fn add(&mut self, seen: Observation) {
        self.0.entry((seen.folder.clone(), seen.name.clone(), seen.aspect)).or_insert(seen);
    }

    /// Keeps the observation of a read. A failed one counts as having found nothing, which no later check confirms.
    fn found<T>(
        &mut self,
        path: &Path,
        aspect: Aspect,
        read: impl Fn(&Folder, &str) -> crate::Result<(T, Observation)>,
    ) -> T
    where
        T: Default,
    {
        let (folder, name) = split(path);
        let (found, seen) =
            read(&folder, name).unwrap_or_else(|_| (T::default(), folder.observation(name, aspect, None)));
        self.add(seen);
        found
    }

    pub fn read(&mut self, path: &Path) -> Option<Vec<u8>> {
        self.found(path, Aspect::Content, Folder::read)
    }

    /// The sorted names in the folder `path`.
    pub fn list(&mut self, path: &Path) -> Vec<String> {
        self.found(path, Aspect::Listing, Folder::list).into_iter().flatten().map(|(name, _)| name).collect()
    }

    pub fn exists(&mut self, path: &Path) -> bool {
        self.found(path, Aspect::Presence, Folder::probe)
    }

    /// Notes that the program at `path` is about to be run.
    pub fn program(&mut self, path: &Path) {
        self.found(path, Aspect::Program, |folder, name| Ok(((), folder.identify(name)?)));
    }

    pub fn variable(&mut self, environment: &Environment, name: &str) -> Option<String> {
        let found = digest_of_variable(environment, name);
        self.add(Observation {
            folder: PathBuf::new(),
            name: name.into(),
            aspect: Aspect::Variable,
            found,
            stamp: Stamp::NONE,
        });
        Some(environment.get(OsStr::new(name))?.to_string_lossy().into_owned())
    }

    /// What `command` prints in `folder`, if it succeeds. Checking this observation runs the command again.
    pub fn ask(&mut self, folder: &Path, command: &[&str]) -> Option<String> {
        let name = command.join("\0");
        let answer = answer_of(folder, &name);
        let found = answer.as_ref().map(|text| Digest::of(text.as_bytes()));
        self.add(Observation { folder: folder.into(), name, aspect: Aspect::Answer, found, stamp: Stamp::NONE });
        answer
    }

    /// Whether a file or listing may have changed since `moment`. This matters where another program has read the
    /// same paths before they were recorded.
    pub fn any_changed_since(&self, moment: Moment) -> bool {
        let read = self.0.values().filter(|seen| matches!(seen.aspect, Aspect::Content | Aspect::Listing));
        read.filter_map(|seen| Stat::following(CWD, seen.path()?).ok()).any(|stat| stat.changed_since(moment))
    }

    pub fn into_observations(self) -> Vec<Observation> {
        self.0.into_values().collect()
    }
}
