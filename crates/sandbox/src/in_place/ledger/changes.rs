//! The facts that come of calls which change something, and the list of what has been changed.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, FileType};

use super::looks::is_compiled_python;
use super::{Found, Ledger};
use crate::host::{Finding, Query, Shape};
use crate::in_place::programs::Class;
use crate::in_place::walk::Reached;
use crate::trace::calls::Access;
use tenon_store::{Digest, Stat};

/// A path that the action has tried to change.
pub struct Change {
    /// What was there before the action.
    pub before: Option<Stat>,
    /// The kind and mode of that. It becomes a fact only if the action can tell.
    old_kind: Arc<Finding>,
    /// The digest of the old file, if its content is a fact.
    pub old_content: Option<Digest>,
    /// Whether what was there has surely been written over, removed or moved away.
    pub is_replaced: bool,
    /// Set while the file has whatever mode the old one had. It holds the mode that a new file would have got.
    pub mode_if_new: Option<u32>,
    /// Whether the action may have set its time, or brought that with it from another path.
    pub has_chosen_time: bool,
    /// Whether a folder has been moved here, with all in it.
    pub is_whole: bool,
}

pub struct Opening<'a> {
    pub creates: bool,
    pub truncates: bool,
    pub mode_if_new: &'a dyn Fn() -> u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Alteration {
    Mode,
    TimeToNow,
    TimeToValue,
    /// The owner or an extended attribute is changed. What comes of that is judged when the action has ended.
    Other,
}

impl Change {
    /// Whether `path` is no longer what it was. If the call failed, looking at the path still tells of the old state.
    pub fn has_happened(&self, path: &Path) -> bool {
        self.is_replaced || Stat::at(CWD, path).ok().map(|now| now.stamp) != self.before.map(|before| before.stamp)
    }

    pub fn was_folder(&self) -> bool {
        self.before.is_some_and(|before| before.file_type() == FileType::Directory)
    }

    pub fn has_old_time(&self, path: &Path) -> bool {
        let times = Stat::at(CWD, path).ok().zip(self.before);
        !self.is_replaced && times.is_some_and(|(now, before)| now.modified == before.modified)
    }
}

impl Ledger<'_> {
    /// Makes a fact of the reason why a call cannot change `reached`, if there is one, and tells whether it can.
    fn can_change(&mut self, Reached { path, found }: &Reached) -> bool {
        if let Found::Unreachable(end) = found {
            self.note_unless_own(end, Query::Kind);
            return false;
        }
        if path.starts_with("/sys") && *found == Found::File {
            self.doubt(format!("it changed {}", path.display()));
        }
        !self.is_unaccounted(path) && (self.is_below_root(path) || !is_compiled_python(path))
    }

    /// Notes that `path` is about to change. The first time, the answer to `query` becomes a fact.
    fn begin_change(&mut self, path: &Path, query: Query) -> &mut Change {
        if !self.change_of(path).is_some_and(|change| change.has_happened(path)) {
            let old_kind = self.host.examine(path, Query::Kind);
            let before = Stat::at(CWD, path).ok();
            let account = self.account(path);
            let fresh = Change {
                before,
                old_kind,
                old_content: None,
                is_replaced: false,
                mode_if_new: None,
                has_chosen_time: false,
                is_whole: false,
            };
            let is_first = account.change.is_none();
            account.change.get_or_insert(fresh);
            // A compiler looks at its old output only to get rid of it.
            if !account.was_examined && query == Query::Writable {
                account.facts.clear();
            }
            self.glance(path, query);
            self.account(path).was_examined |= query != Query::Writable;
            path.parent().filter(|_| is_first).into_iter().for_each(|folder| self.note_folder_of_change(folder, path));
        }
        let account = self.account(path);
        let content = account
            .facts
            .iter()
            .find(|known| known.fact.query == Query::Content)
            .map(|known| known.fact.answer.digest());
        let change = account.change.as_mut().expect("it was just added");
        change.old_content = content;
        change
    }

    /// Whether anything can be made or removed at `path` depends on its `folder`.
    fn note_folder_of_change(&mut self, folder: &Path, path: &Path) {
        let entries = self.changed_entries.entry(folder.into()).or_default();
        entries.push(path.to_owned());
        if entries.len() > 1 || !self.is_below_root(folder) {
            return;
        }
        self.note_unless_own(folder, Query::Kind);
        let before = self.change_of(folder).map_or_else(|| Stat::at(CWD, folder).ok(), |change| change.before);
        self.folder_times.extend(before.map(|before| (folder.to_owned(), before.modified)));
        // A hit could not put a file there.
        if before.is_some_and(|it| it.file_type() == FileType::Directory && it.mode & 0o200 == 0) {
            self.doubt(format!("it wrote in {}, which is a read-only folder", folder.display()));
        }
    }

    /// The folders whose time the action has moved by more than writing a file, which may or may not be new to a hit.
    pub fn stirred_folders(&self) -> impl Iterator<Item = &Path> {
        let is_stirred = |(folder, before): &&(PathBuf, i128)| {
            let is_more_than_written = |path: &PathBuf| self.change_of(path).is_some_and(|it| it.mode_if_new.is_none());
            self.change_of(folder).is_none()
                && self.changed_entries[folder.as_os_str()].iter().any(is_more_than_written)
                && Stat::at(CWD, folder).is_ok_and(|now| now.modified != *before)
        };
        self.folder_times.iter().filter(|_| !self.times.are_ignored).filter(is_stirred).map(|(folder, _)| &**folder)
    }

    /// Notes that what the action has put at `path` is about to go again. Whatever a hit finds there has to go too.
    fn note_leaving(&mut self, path: &Path) {
        let may_be_there = self.has_fact(path, Query::Writable);
        if let Some(change) = &mut self.account(path).change {
            change.is_replaced |= may_be_there && change.before.is_none() && change.has_happened(path);
        }
    }

    /// The question whose answer is all that can show of `path` once it is written over or replaced.
    fn query_for_replacing(&self, path: &Path) -> Query {
        let is_writable = || self.host.examine(path, Query::Writable).fact.answer.shape() == Shape::File;
        if self.is_below_root(path) && is_writable() { Query::Writable } else { Query::Content }
    }

    /// Notes that the action can tell the mode that `path` had before it was written over.
    pub(super) fn shows_old_mode(&mut self, path: &Path) {
        let account = self.account(path);
        if let Some(change) = &mut account.change
            && change.mode_if_new.take().is_some()
        {
            account.facts.push(change.old_kind.clone());
        }
    }

    pub fn opens_to_write(&mut self, reached @ Reached { path, found }: &Reached, opening: Opening) {
        match found {
            Found::Special => self.opens_special(path),
            _ if !self.can_change(reached) => {}
            Found::Absent if !opening.creates => self.note_unless_own(path, Query::Kind),
            Found::File | Found::Absent => {
                let is_first = !self.change_of(path).is_some_and(|change| change.has_happened(path));
                let query =
                    if opening.truncates && opening.creates { self.query_for_replacing(path) } else { Query::Content };
                if is_first && query == Query::Content && *found == Found::File {
                    // A hit replaces the file, which is the same as writing to it only if it has no other name.
                    self.note(path, Query::Writable);
                }
                let change = self.begin_change(path, query);
                if is_first && query == Query::Writable {
                    (change.is_replaced, change.mode_if_new) = (true, Some((opening.mode_if_new)()));
                }
                change.has_chosen_time &= !opening.truncates;
            }
            _ => self.note_unless_own(path, Query::Kind),
        }
    }

    /// Notes a call that makes something new at `reached`, and fails if anything is there.
    pub fn creates(&mut self, reached @ Reached { path, found }: &Reached) {
        if !self.can_change(reached) {
            return;
        }
        if *found != Found::Absent {
            return self.note_unless_own(path, Query::Kind);
        }
        // Until now, Python's compiled modules may have gone unnoted. A hit makes their folder if it is missing.
        let query = if is_compiled_python(path) && !self.accounts.contains_key(path.as_os_str()) {
            Query::Anything
        } else {
            Query::Kind
        };
        self.begin_change(path, query).mode_if_new = None;
        if !self.is_below_root(path) {
            self.own_folders.insert(path.into());
        }
    }

    pub fn removes(&mut self, reached @ Reached { path, found }: &Reached) {
        if !self.can_change(reached) {
            return;
        }
        if *found == Found::Folder {
            self.lists(path);
        }
        self.note_leaving(path);
        let was_glanced_at =
            self.accounts.get(path.as_os_str()).is_some_and(|it| !it.was_examined && !it.facts.is_empty());
        match found {
            Found::Absent => self.note_unless_own(path, Query::Kind),
            Found::File if was_glanced_at && self.query_for_replacing(path) == Query::Writable => {
                let change = self.begin_change(path, Query::Writable);
                (change.is_replaced, change.mode_if_new) = (true, None);
            }
            _ => {
                let change = self.begin_change(path, Query::Kind);
                (change.mode_if_new, change.has_chosen_time) = (None, false);
            }
        }
    }

    pub fn alters(&mut self, reached @ Reached { path, found }: &Reached, alteration: Alteration) {
        // The file may lie where nothing counts, and be moved from there.
        self.times.are_copied |= alteration == Alteration::TimeToValue && !self.settings.ignores(path);
        if !self.can_change(reached) {
            return;
        }
        if *found == Found::Absent {
            return self.note_unless_own(path, Query::Kind);
        }
        if alteration == Alteration::Other && !self.change_of(path).is_some_and(|change| change.has_happened(path)) {
            self.doubt(format!("it changed the owner or the attributes of {}", path.display()));
        }
        if *found == Found::File && self.change_of(path).is_none() {
            self.note(path, Query::Writable);
        }
        let change = self.begin_change(path, Query::Content);
        match alteration {
            Alteration::TimeToNow => change.has_chosen_time = false,
            Alteration::TimeToValue => change.has_chosen_time = true,
            Alteration::Mode => self.shows_old_mode(path),
            Alteration::Other => {}
        }
    }

    /// Notes that `from` is about to get a second name, which shares its content, its mode and its time.
    pub fn links(&mut self, from: &Reached) {
        self.times.are_moved = true;
        self.looks(from, Access::Stat, Class::TimeTeller);
        self.looks(from, Access::Read, Class::TimeTeller);
        if self.times.are_ignored && from.found == Found::File {
            self.note_unless_own(&from.path, Query::Time);
        }
    }

    /// Notes that `from` is about to get the name `to`. Unless it `may_replace`, that fails if `to` is there.
    pub fn renames(&mut self, from: &Reached, to: &Reached, may_replace: bool) {
        let is_own = self.is_in_own_folder(&from.path)
            || self.change_of(&from.path).is_some_and(|it| it.has_happened(&from.path));
        let was_there =
            !self.is_in_own_folder(&from.path) && self.change_of(&from.path).is_none_or(|it| it.before.is_some());
        let keeps_time = match self.change_of(&from.path) {
            Some(change) => change.has_chosen_time || change.has_old_time(&from.path),
            None => !is_own,
        };
        let counts = self.can_change(from);
        match from.found {
            Found::Unreachable(_) => return,
            Found::Absent => return self.note_unless_own(&from.path, Query::Kind),
            Found::Folder if was_there => self.doubt(format!("it moved the folder {}", from.path.display())),
            _ if !counts && !is_own && self.can_change(to) => {
                self.doubt(format!("it moved {}, which is ignored", from.path.display()))
            }
            _ => {}
        }
        if counts {
            if keeps_time && was_there {
                self.note(&from.path, Query::Time);
                self.times.are_moved = true;
            }
            self.note_leaving(&from.path);
            self.shows_old_mode(&from.path);
            self.begin_change(&from.path, Query::Content).has_chosen_time = false;
        }
        if !self.can_change(to) {
            return;
        }
        let query = match to.found {
            Found::File | Found::Absent
                if is_compiled_python(&to.path) && !self.accounts.contains_key(to.path.as_os_str()) =>
            {
                Query::Anything
            }
            Found::File | Found::Absent if may_replace && from.found != Found::Folder => {
                self.query_for_replacing(&to.path)
            }
            _ => Query::Kind,
        };
        if to.found == Found::Folder {
            self.lists(&to.path);
        }
        let change = self.begin_change(&to.path, query);
        (change.mode_if_new, change.has_chosen_time) = (None, keeps_time);
        if from.found == Found::Folder {
            change.is_whole = true;
            self.own_folders.insert(to.path.clone().into());
        }
    }
}
