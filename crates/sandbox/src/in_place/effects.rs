//! What an action in place has left changed below the roots: finding that out, storing it, and doing it again.
//!
//! The stored form is a tree. Its entry `list` is the record of the effects, and its other entries are the contents of
//! files, so that they are kept and shared like any outputs.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use bytemuck::{Pod, Zeroable};
use rustix::fs::{AtFlags, CWD, FileType, Timespec, Timestamps, UTIME_OMIT};

use super::ledger::{ARCHIVE_HEAD, Change, Ledger, is_archive};
use crate::private::attributes;
use tenon_action::roots::Roots;
use tenon_base::search::Search;
use tenon_store::install::{replace_file, replace_link};
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Blobs, Digest, Error, IoContext, Kind, Object, Stat, Store, Tree, copy_hashing, remove_all};

/// The record is the number of effects as a `u64`, then for each its path from a root, its [`Row`] and the target of a
/// symlink. Folders stand before what they hold, and files in the order in which they were written.
const TAG: &Tag = b"effect 1";
const LIST: &str = "list";
const SECOND: i128 = 1_000_000_000;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Deed {
    Remove,
    Folder,
    Link,
    File,
    /// A folder gets the present time, since entries have come and gone.
    Stir,
}

/// The time that a file has afterwards.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Time {
    Now,
    /// It is the present time, and later than that of the file before it.
    Later,
    Kept,
    Chosen,
}

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct Row {
    content: Object,
    /// The time, if it is [`Time::Chosen`].
    seconds: i64,
    nanoseconds: i64,
    mode: u32,
    /// A [`Deed`] and a [`Time`].
    deed: u8,
    time: u8,
    /// Whether a file that is there keeps its mode, so that `mode` is only for a new one.
    keeps_mode: u16,
}

struct Effect {
    path: PathBuf,
    row: Row,
    target: Vec<u8>,
    modified: i128,
}

/// The effects of a run, whose files are not yet in the store.
pub struct Effects<'a> {
    roots: &'a Roots,
    list: Vec<Effect>,
    pub has_archive: bool,
}

/// Looks at what has become of each path that the action tried to change. All new bytes go through `search`.
pub fn collect<'a>(ledger: &Ledger<'a>, search: &mut Search) -> Result<Effects<'a>, String> {
    ledger.check()?;
    let mut effects = Effects { roots: &ledger.settings.roots, list: Vec::new(), has_archive: false };
    let changes =
        ledger.accounts.iter().filter_map(|(path, account)| Some((Path::new(path), account.change.as_ref()?)));
    for (path, change) in changes {
        // A folder on the way may have become a symlink, or have been one. What lies behind that is another path's file.
        let above = || path.ancestors().skip(1).filter_map(|folder| Some((folder, ledger.change_of(folder)?)));
        let is_folder = |folder: &Path| folder.symlink_metadata().is_ok_and(|found| found.is_dir());
        let now = Stat::at(CWD, path).ok().filter(|_| above().all(|(folder, _)| is_folder(folder)));
        if !effects.roots.contain(path) {
            let is_as_before = now.map(|now| now.stamp) == change.before.map(|before| before.stamp)
                && change
                    .old_content
                    .is_none_or(|old| now.is_none() || hash(path, search).is_ok_and(|it| it.digest == old));
            if !is_as_before {
                return Err(format!("it changed {}, which lies outside the workspace", path.display()));
            }
            continue;
        }
        match now {
            Some(now) => effects.add(ledger, path, &now, Some(change), search)?,
            None if above().any(|(_, change)| !change.was_folder()) => {}
            None if change.before.is_some() || change.is_replaced => {
                effects.push(path, Deed::Remove, Row::default(), 0)
            }
            None => {}
        }
    }
    ledger.stirred_folders().for_each(|folder| effects.push(folder, Deed::Stir, Row::default(), 0));
    effects.sort();
    Ok(effects)
}

fn hash(path: &Path, sink: &mut dyn std::io::Write) -> tenon_store::Result<Object> {
    copy_hashing(&mut File::open(path).cannot("read", path)?, path, sink, path)
}

/// Whether the file at `path` has an extended attribute that a restored one would not inherit from its folder.
fn has_own_attributes(path: &Path) -> bool {
    let inherits = || path.parent().is_some_and(|it| attributes(it).iter().any(|it| it == b"system.posix_acl_default"));
    attributes(path).iter().any(|name| name.starts_with(b"user.") || !inherits())
}

/// The first bytes of a file that has just been read whole.
fn head(path: &Path) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(ARCHIVE_HEAD);
    // If it cannot be read again it has changed, which is noticed when it is stored.
    let _ = File::open(path).and_then(|file| file.take(ARCHIVE_HEAD as u64).read_to_end(&mut bytes));
    bytes
}

impl Effects<'_> {
    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    fn push(&mut self, path: &Path, deed: Deed, row: Row, modified: i128) {
        self.list.push(Effect {
            path: path.to_owned(),
            row: Row { deed: deed as u8, ..row },
            target: Vec::new(),
            modified,
        });
    }

    /// Adds the effect that makes `path` what it is `now`. There is no `change` for what came with a moved folder.
    fn add(
        &mut self,
        ledger: &Ledger,
        path: &Path,
        now: &Stat,
        change: Option<&Change>,
        search: &mut Search,
    ) -> Result<(), String> {
        let refuse = |why: &str| Err(format!("it left {}, which {why}", path.display()));
        let has_happened = change.is_none_or(|change| change.has_happened(path));
        let mut row = Row { mode: now.mode & 0o7777, ..Row::default() };
        let may_be_chosen = !now.file_type().is_dir() || change.is_none_or(|change| change.has_chosen_time);
        if may_be_chosen && ledger.is_chosen_time(now.modified) {
            row = Row {
                time: Time::Chosen as u8,
                seconds: now.modified.div_euclid(SECOND) as i64,
                nanoseconds: now.modified.rem_euclid(SECOND) as i64,
                ..row
            };
        }
        match now.file_type() {
            FileType::RegularFile => {
                let old_content = change.and_then(|change| change.old_content);
                if !has_happened && (old_content.is_none() || now.lasting() == now.stamp) {
                    return Ok(());
                }
                row.content = hash(path, search).map_err(|error| error.to_string())?;
                if !has_happened && old_content == Some(row.content.digest) {
                    return Ok(());
                }
                if now.links > 1 {
                    return refuse("has more than one name");
                }
                if !now.is_owned() || has_own_attributes(path) {
                    return refuse("has another owner, or extended attributes");
                }
                if let Some(mode) = change.and_then(|change| change.mode_if_new) {
                    (row.mode, row.keeps_mode) = (mode, 1);
                }
                if old_content == Some(row.content.digest)
                    && change.is_some_and(|it| it.has_old_time(path) && !it.has_chosen_time)
                {
                    row.time = Time::Kept as u8;
                }
                self.has_archive = self.has_archive || is_archive(&head(path));
                self.push(path, Deed::File, row, now.modified);
            }
            _ if !has_happened => {}
            FileType::Directory => {
                if change.is_some_and(|it| it.has_old_time(path)) && row.time == Time::Now as u8 {
                    row.time = Time::Kept as u8;
                }
                self.push(path, Deed::Folder, row, 0);
                let entries =
                    change.is_none_or(|change| change.is_whole).then(|| fs::read_dir(path).cannot("read", path));
                for entry in entries.transpose().map_err(|error| error.to_string())?.into_iter().flatten().flatten() {
                    let Ok(now) = Stat::at(CWD, entry.path()) else { return refuse("cannot be read") };
                    self.add(ledger, &entry.path(), &now, None, search)?;
                }
            }
            FileType::Symlink => {
                let Ok(target) = fs::read_link(path) else { return refuse("cannot be read") };
                search.scan(target.as_os_str().as_bytes());
                let row = Row { deed: Deed::Link as u8, ..row };
                self.list.push(Effect {
                    path: path.to_owned(),
                    row,
                    target: target.into_os_string().into_encoded_bytes(),
                    modified: 0,
                });
            }
            _ => return refuse("is a pipe, a socket or a device"),
        }
        Ok(())
    }

    /// Removals come first, then folders from the top down, and files in the order in which they were written.
    fn sort(&mut self) {
        self.list.sort_by(|a, b| (a.row.deed, a.modified, &a.path).cmp(&(b.row.deed, b.modified, &b.path)));
        self.list.dedup_by(|later, earlier| later.path == earlier.path);
        let mut last = None;
        for effect in
            self.list.iter_mut().filter(|it| it.row.deed == Deed::File as u8 && it.row.time == Time::Now as u8)
        {
            if last.replace(effect.modified).is_some_and(|last| last < effect.modified) {
                effect.row.time = Time::Later as u8;
            }
        }
    }

    pub fn store(&self, store: &Store) -> tenon_store::Result<Object> {
        let (mut record, mut entries) = (Writer::new(TAG), Vec::new());
        record.put(&(self.list.len() as u64));
        for Effect { path, row, target, .. } in &self.list {
            record.slice(self.roots.shorten(path).as_os_str().as_bytes()).put(row).slice(target);
            if row.deed != Deed::File as u8 || row.content.size() == 0 {
                continue;
            }
            if store.put_file(path)?.digest != row.content.digest {
                return Err(Error::Changed(path.clone()));
            }
            entries.push((entries.len().to_string(), row.content));
        }
        entries.push((LIST.to_owned(), store.put(&record.finish(), Kind::File)?));
        store.put_tree(&Tree::new(entries).expect("the names are distinct"))
    }
}

/// The effects in the tree `effects`, with their paths below `roots`.
fn read(effects: &Object, roots: &Roots, blobs: &dyn Blobs) -> tenon_store::Result<Vec<Effect>> {
    let bytes = blobs.read(&blobs.tree(effects)?.get(LIST).ok_or(Error::Lost(*effects))?)?;
    let decode = || {
        let mut record = Reader::open(TAG, &bytes)?;
        let count = record.get::<u64>()?;
        let effect = |_| {
            let path = roots.below_root(OsStr::from_bytes(record.slice()?).as_ref())?;
            Some(Effect { path, row: record.get()?, target: record.vec()?, modified: 0 })
        };
        (0..count).map(effect).collect::<Option<_>>()
    };
    decode().ok_or(Error::Lost(*effects))
}

/// The paths that `effects` change.
pub fn paths(effects: &Object, roots: &Roots, blobs: &dyn Blobs) -> tenon_store::Result<Vec<PathBuf>> {
    let lasting = read(effects, roots, blobs)?.into_iter().filter(|effect| effect.row.deed != Deed::Stir as u8);
    Ok(lasting.map(|effect| effect.path).collect())
}

/// Whether each path that `effects` change is as they leave it.
pub fn are_in_place(effects: &Object, roots: &Roots, blobs: &dyn Blobs) -> bool {
    let is_in_place = |Effect { path, row, target, .. }: &Effect| {
        let now = Stat::at(CWD, path).ok();
        match now.map(|now| now.file_type()) {
            None => row.deed == Deed::Remove as u8,
            Some(FileType::Directory) => row.deed == Deed::Folder as u8 || row.deed == Deed::Stir as u8,
            Some(FileType::Symlink) => fs::read_link(path).is_ok_and(|now| now.as_os_str().as_bytes() == target),
            Some(FileType::RegularFile) => row.deed == Deed::File as u8 && holds(path, now, &row.content),
            Some(_) => false,
        }
    };
    read(effects, roots, blobs).is_ok_and(|list| list.iter().all(is_in_place))
}

fn set_time(path: &Path, time: Timespec) -> tenon_store::Result<()> {
    let times = Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, last_modification: time };
    rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW).cannot("date", path)
}

fn timespec(nanoseconds: i128) -> Timespec {
    Timespec { tv_sec: nanoseconds.div_euclid(SECOND) as i64, tv_nsec: nanoseconds.rem_euclid(SECOND) as i64 }
}

/// Whether the file at `path` has the content `wanted` already.
fn holds(path: &Path, old: Option<Stat>, wanted: &Object) -> bool {
    let has_digest = |digest: Digest| hash(path, &mut std::io::sink()).is_ok_and(|found| found.digest == digest);
    old.is_some_and(|old| old.size == wanted.size() && old.links == 1) && has_digest(wanted.digest)
}

pub fn restore(effects: &Object, roots: &Roots, blobs: &dyn Blobs, begin: &dyn Fn()) -> tenon_store::Result<()> {
    let list = read(effects, roots, blobs)?;
    let of = |deed: Deed| list.iter().filter(move |effect| effect.row.deed == deed as u8);
    // A lost blob means that the command runs, which it must not do on half of its own effects.
    of(Deed::File).try_for_each(|effect| blobs.verify(&effect.row.content))?;
    begin();
    // A file that was renamed goes only once it has its new name, so that a kill cannot lose it.
    let replaced = foldhash::HashSet::from_iter(of(Deed::Link).chain(of(Deed::File)).map(|effect| &*effect.path));
    let (in_the_way, others): (Vec<&Effect>, Vec<&Effect>) =
        of(Deed::Remove).rev().partition(|effect| effect.path.ancestors().any(|folder| replaced.contains(folder)));
    in_the_way.into_iter().try_for_each(remove)?;
    for Effect { path, .. } in of(Deed::Folder) {
        if !path.symlink_metadata().is_ok_and(|found| found.is_dir()) {
            remove_all(path).and_then(|()| fs::create_dir_all(path)).cannot("create", path)?;
        }
    }
    of(Deed::Link)
        .try_for_each(|Effect { path, target, .. }| replace_link(OsStr::from_bytes(target).as_ref(), path))?;
    let mut latest = 0;
    for effect in of(Deed::File) {
        restore_file(effect, &mut latest, blobs)?;
    }
    others.into_iter().try_for_each(remove)?;
    if of(Deed::File).any(|effect| effect.row.mode & 0o111 != 0) {
        crate::connection::await_starts();
    }
    for Effect { path, row, .. } in of(Deed::Folder).rev().chain(of(Deed::Link)) {
        if row.deed == Deed::Folder as u8 {
            fs::set_permissions(path, Permissions::from_mode(row.mode)).cannot("change the mode of", path)?;
        }
        if row.time == Time::Chosen as u8 {
            set_time(path, Timespec { tv_sec: row.seconds, tv_nsec: row.nanoseconds })?;
        } else if row.time == Time::Now as u8 && row.deed == Deed::Folder as u8 {
            tenon_store::touch(path).cannot("date", path)?;
        }
    }
    of(Deed::Stir).try_for_each(|Effect { path, .. }| tenon_store::touch(path).cannot("date", path))
}

fn remove(Effect { path, .. }: &Effect) -> tenon_store::Result<()> {
    match remove_all(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotADirectory => Ok(()),
        removed => removed.cannot("remove", path),
    }
}

/// `latest` is the time of the file that was restored before this one.
fn restore_file(Effect { path, row, .. }: &Effect, latest: &mut i128, blobs: &dyn Blobs) -> tenon_store::Result<()> {
    let old = Stat::at(CWD, path).ok().filter(|old| old.file_type() == FileType::RegularFile);
    let mode = old.filter(|_| row.keeps_mode != 0).map_or(row.mode, |old| old.mode & 0o7777);
    let is_right = holds(path, old, &row.content);
    if !is_right {
        if let Some(folder) = path.parent().filter(|_| old.is_none()) {
            fs::create_dir_all(folder).cannot("create", folder)?;
        }
        replace_file(&row.content, path, mode, blobs)?;
    } else if old.is_some_and(|old| old.mode & 0o7777 != mode) {
        fs::set_permissions(path, Permissions::from_mode(mode)).cannot("change the mode of", path)?;
    }
    if row.time == Time::Chosen as u8 {
        return set_time(path, Timespec { tv_sec: row.seconds, tv_nsec: row.nanoseconds });
    }
    if row.time == Time::Kept as u8 {
        return Ok(());
    }
    // The command would have given it the present time, which make goes by.
    if is_right {
        tenon_store::touch(path).cannot("date", path)?;
    }
    let least = *latest + i128::from(row.time == Time::Later as u8);
    *latest = Stat::at(CWD, path).cannot("read", path)?.modified;
    if *latest < least {
        *latest = least;
        set_time(path, timespec(least))?;
    }
    Ok(())
}
