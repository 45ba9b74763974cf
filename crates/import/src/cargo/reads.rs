//! The record of all that an import looked at, which tells later whether its result still holds.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use tenon_store::{Digest, Hasher};

/// File times come from a clock that lags by up to one tick of the kernel.
const CLOCK_TICK: Duration = Duration::from_millis(10);

/// Each map holds a summary of what was found, or `None` if nothing was.
#[derive(Default, Serialize, Deserialize)]
pub struct Reads {
    contents: BTreeMap<PathBuf, Option<String>>,
    listings: BTreeMap<PathBuf, Option<String>>,
    /// Programs, which are too large to be read each time.
    stamps: BTreeMap<PathBuf, Option<String>>,
    probes: BTreeMap<PathBuf, bool>,
    variables: BTreeMap<String, Option<String>>,
}

fn summary(content: Option<&[u8]>) -> Option<String> {
    Some(Digest::of(content?).to_string())
}

fn entries(folder: &Path) -> Option<Vec<String>> {
    let names = std::fs::read_dir(folder).ok()?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let mut names: Vec<String> = names.filter(|name| !name.starts_with('.')).collect();
    names.sort_unstable();
    Some(names)
}

fn listing_summary(names: Option<&Vec<String>>) -> Option<String> {
    Some(Hasher::new("listing").texts(names?.iter()).finish().to_string())
}

fn stamp(path: &Path) -> Option<String> {
    let file = path.metadata().ok()?;
    Some(format!("{} {} {} {}", file.ino(), file.len(), file.ctime(), file.ctime_nsec()))
}

fn variable(environment: &BTreeMap<OsString, OsString>, name: &str) -> Option<String> {
    Some(environment.get(OsStr::new(name))?.to_string_lossy().into_owned())
}

impl Reads {
    pub(super) fn read(&mut self, path: &Path) -> Option<Vec<u8>> {
        let content = std::fs::read(path).ok();
        self.contents.entry(path.to_owned()).or_insert(summary(content.as_deref()));
        content
    }

    /// The names in `folder` that do not start with a dot.
    pub(super) fn list(&mut self, folder: &Path) -> Vec<String> {
        let names = entries(folder);
        self.listings.insert(folder.to_owned(), listing_summary(names.as_ref()));
        names.unwrap_or_default()
    }

    pub(super) fn stamp(&mut self, path: &Path) {
        self.stamps.insert(path.to_owned(), stamp(path));
    }

    pub(super) fn exists(&mut self, path: &Path) -> bool {
        *self.probes.entry(path.to_owned()).or_insert_with(|| path.exists())
    }

    pub(super) fn variable(&mut self, environment: &BTreeMap<OsString, OsString>, name: &str) -> Option<String> {
        let value = variable(environment, name);
        self.variables.insert(name.to_owned(), summary(value.as_ref().map(String::as_bytes)));
        value
    }

    pub(super) fn still_hold(&self, environment: &BTreeMap<OsString, OsString>) -> bool {
        let value = |name| summary(variable(environment, name).as_ref().map(String::as_bytes));
        self.variables.iter().all(|(name, found)| value(name) == *found)
            && self.probes.iter().all(|(path, found)| path.exists() == *found)
            && self.stamps.iter().all(|(path, found)| stamp(path) == *found)
            && self.listings.iter().all(|(path, found)| listing_summary(entries(path).as_ref()) == *found)
            && self.contents.iter().all(|(path, found)| summary(std::fs::read(path).ok().as_deref()) == *found)
    }

    /// Cargo reads the files before this record does, so a change in between would go unnoticed.
    pub(super) fn any_changed_since(&self, time: SystemTime) -> bool {
        let recent = time - CLOCK_TICK..=SystemTime::now();
        let changed =
            |path: &PathBuf| path.metadata().and_then(|it| it.modified()).is_ok_and(|it| recent.contains(&it));
        self.contents.keys().chain(self.listings.keys()).any(changed)
    }

    /// The files whose content was read, or would have been if they were there.
    pub fn files(&self) -> impl Iterator<Item = &PathBuf> {
        self.contents.keys()
    }

    pub fn folders(&self) -> impl Iterator<Item = &PathBuf> {
        self.listings.keys()
    }

    /// Every path whose content or existence counts.
    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.files().chain(self.probes.keys())
    }
}
