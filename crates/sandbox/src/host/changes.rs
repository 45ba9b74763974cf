//! Telling whether the host has changed while an action ran.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;
use rustix::fs::{CWD, FileType};
use rustix::io::Errno;

use super::{Finding, Host, Query, Shape, examine};
use tenon_store::{Moment, Stat};

/// The point in a build at which an action began.
#[derive(Clone, Copy)]
pub struct Start {
    /// What has not changed since this moment was at rest when the action began.
    settled: Moment,
    /// The id of the next finding.
    next_id: u64,
}

impl Start {
    /// Whether `finding` may have been examined after this point.
    pub fn precedes(&self, finding: &Finding) -> bool {
        finding.id >= self.next_id
    }
}

/// When an entry last came to or went from the folders above some paths. Each folder is looked at once.
struct Folders<'a, F> {
    /// The others are taken to be unchanged.
    counts: F,
    newest: HashMap<&'a OsStr, Moment>,
}

impl<'a, F: Fn(&Path) -> bool> Folders<'a, F> {
    fn new(counts: F) -> Self {
        Folders { counts, newest: HashMap::default() }
    }

    /// The latest ctime among the folders above `path`.
    fn last_change_above(&mut self, path: &'a Path) -> Moment {
        let Some(folder) = path.parent() else { return Moment::EARLIEST };
        if let Some(known) = self.newest.get(folder.as_os_str()) {
            return *known;
        }
        let own = match (self.counts)(folder).then(|| Stat::at(CWD, folder)) {
            None | Some(Err(Errno::NOENT)) => Moment::EARLIEST,
            Some(Ok(stat)) if stat.file_type() == FileType::Directory => stat.last_change(),
            Some(_) => Moment::LATEST,
        };
        let newest = own.max(self.last_change_above(folder));
        self.newest.insert(folder.as_os_str(), newest);
        newest
    }
}

impl Host {
    pub fn now(&self) -> Start {
        Start { settled: Moment::settled(), next_id: self.next_id.load(Ordering::SeqCst) }
    }

    /// Whether file times show that each of `findings` was true already at `start`, before it was examined.
    /// A folder above them is looked at only if `can_change` holds for it.
    pub fn held_at<'a>(
        &self,
        start: Start,
        mut findings: impl Iterator<Item = &'a Arc<Finding>>,
        can_change: impl Fn(&Path) -> bool,
    ) -> bool {
        let mut folders = Folders::new(can_change);
        let is_older = |changed: Moment| changed < start.settled;
        findings.all(|finding| {
            let Finding { fact, stat, .. } = &**finding;
            fact.query == Query::Processor
                || stat.is_none_or(|stat| is_older(stat.last_change()))
                    && (fact.query == Query::Library || is_older(folders.last_change_above(&fact.path)))
        })
    }

    /// The path of one of `findings` that has not stayed true from when it was examined until now.
    pub fn first_changed<'a>(&self, mut findings: impl Iterator<Item = &'a Arc<Finding>>) -> Option<&'a Path> {
        // Most findings are of absent paths, which share a few folders.
        let mut folders = Folders::new(|_| true);
        let mut has_lasted = |finding: &&'a Arc<Finding>| {
            let is_absent = finding.fact.query.is_about_path() && finding.fact.answer.shape() == Shape::Absent;
            is_absent && folders.last_change_above(&finding.fact.path) < finding.settled || self.has_lasted(finding)
        };
        findings.find(|finding| !has_lasted(finding)).map(|finding| &*finding.fact.path)
    }

    fn has_lasted(&self, Finding { fact, stat, .. }: &Finding) -> bool {
        if fact.query == Query::Processor {
            return true;
        }
        let now = examine::stat(&fact.path, fact.query);
        if let (Some(before), Ok(now)) = (stat, &now) {
            if fact.answer.shape() == Shape::Unreadable && now.file_type() == FileType::RegularFile {
                // If tenon merely ran out of descriptors, the action has read what tenon could not.
                return rustix::fs::access(&fact.path, rustix::fs::Access::READ_OK).is_err();
            }
            if before.lasting() == now.stamp {
                return true;
            }
            // It may have been changed and changed back. A folder's stamp moves with any entry, though.
            if before.stamp != now.stamp && fact.answer.shape() != Shape::Folder {
                return false;
            }
        }
        self.examiner.answer(&fact.path, fact.query, &now).0 == fact.answer
    }
}
