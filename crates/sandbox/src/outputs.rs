//! Moving an action's outputs into the store. No process of the action is alive, so the folder holds still.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Read, Seek};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use super::cancel::Cancel;
use super::in_place::build_folder::{BuildFolder, is_built};
use tenon_action::job::Job;
use tenon_base::path;
use tenon_base::search::Search;
use tenon_store::{Area, Error, IoContext, Kind, Object, Result, Store, Tree, copy_hashing};

/// Far beyond real use, and well within a thread's stack.
const MAX_DEPTH: usize = 256;

/// The job's outputs from the folder `root`, or what is wrong with the first that cannot be taken. The bytes of every
/// file go through `search`. With a `build_folder`, the outputs that belong there are taken from it, and stay in it.
pub fn collect_outputs(
    job: &Job,
    root: &Path,
    build_folder: Option<&BuildFolder>,
    store: &Store,
    cancel: &Cancel,
    search: &mut Search,
) -> Result<std::result::Result<Vec<Object>, String>> {
    let mut collector = Collector { root, staying_in: None, store, cancel, search, files: HashMap::default() };
    let files = job.output_files.iter().map(|name| (*name, Declared::File));
    let outputs = files.chain(job.output_folders.iter().map(|name| (*name, Declared::Folder)));
    let take = |(name, declared)| {
        collector.staying_in = build_folder.filter(|_| is_built(name));
        collector.root = collector.staying_in.map_or(root, BuildFolder::path);
        collector.output(name, declared)
    };
    match outputs.map(take).collect() {
        Ok(objects) => collector.move_files().map(|()| Ok(objects)),
        Err(Error::Refused(why)) => Ok(Err(why)),
        Err(other) => Err(other),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Declared {
    File,
    Folder,
}

struct Collector<'a> {
    root: &'a Path,
    staying_in: Option<&'a BuildFolder>,
    store: &'a Store,
    cancel: &'a Cancel,
    search: &'a mut Search,
    /// Files that are hashed, and are moved once all outputs are known, as one may lie inside another.
    files: HashMap<PathBuf, Object>,
}

fn refuse(name: &str, why: impl std::fmt::Display) -> Error {
    Error::Refused(format!("the output {name} {why}"))
}

/// Gives the owner the `rights` that the action took away.
fn allow(path: &Path, found: &Metadata, rights: u32) -> Result<()> {
    if found.mode() & rights == rights {
        return Ok(());
    }
    fs::set_permissions(path, Permissions::from_mode(found.mode() | rights)).cannot("change the mode of", path)
}

impl Collector<'_> {
    fn output(&mut self, name: &str, declared: Declared) -> Result<Object> {
        let missing = || refuse(name, "was not created");
        let mut path = self.root.to_owned();
        let mut found = fs::symlink_metadata(&path).map_err(|_| missing())?;
        for part in name.split('/').filter(|part| *part != ".") {
            (path, found) = self.follow(name, path, found)?;
            if !found.is_dir() {
                return Err(missing());
            }
            allow(&path, &found, 0o700)?;
            path.push(part);
            found = fs::symlink_metadata(&path).map_err(|_| missing())?;
        }
        if declared == Declared::Folder {
            (path, found) = self.follow(name, path, found)?;
        }
        match (declared, found.is_dir()) {
            (Declared::Folder, false) => Err(refuse(name, "is not a folder, but is declared as one (in out_dirs)")),
            (Declared::File, true) => Err(refuse(name, "is a folder, but is declared as a file (in outs)")),
            _ => self.entry(name, path, &found, 0),
        }
    }

    /// Where `path` leads, if it is a symlink. It must stay in the action's folder, since it is followed outside the
    /// sandbox, where it could lead to any file of the user's.
    fn follow(&self, name: &str, path: PathBuf, found: Metadata) -> Result<(PathBuf, Metadata)> {
        if !found.is_symlink() {
            return Ok((path, found));
        }
        let real = fs::canonicalize(&path).ok().filter(|real| real.starts_with(self.root));
        let real = real.ok_or_else(|| refuse(name, "lies behind a symlink to nothing in the action's folder"))?;
        let found = fs::symlink_metadata(&real).cannot("read", &real)?;
        Ok((real, found))
    }

    fn entry(&mut self, name: &str, path: PathBuf, found: &Metadata, depth: usize) -> Result<Object> {
        if found.is_file() {
            self.file(path, found)
        } else if found.is_dir() {
            self.folder(name, &path, found, depth)
        } else if found.is_symlink() {
            let target = fs::read_link(&path).cannot("read", &path)?;
            let target = target.to_str().ok_or_else(|| refuse(name, "is a symlink whose target is not UTF-8"))?;
            if !path::link_stays_inside(target, depth.saturating_sub(1)) {
                let why = format!("is a symlink to {target}, which is absolute or points upwards out of its tree");
                return Err(refuse(name, why));
            }
            self.store.put(target.as_bytes(), Kind::Symlink)
        } else {
            Err(refuse(name, "is not a regular file, a folder or a symlink"))
        }
    }

    fn folder(&mut self, name: &str, path: &Path, found: &Metadata, depth: usize) -> Result<Object> {
        if depth > MAX_DEPTH {
            return Err(refuse(name, format!("lies deeper than the limit of {MAX_DEPTH} folders")));
        }
        allow(path, found, 0o700)?;
        let list = |entry: io::Result<fs::DirEntry>| entry.and_then(|entry| Ok((entry.file_name(), entry.metadata()?)));
        let listing: io::Result<Vec<_>> = fs::read_dir(path).and_then(|entries| entries.map(list).collect());
        let mut entries = Vec::new();
        for (inner, found) in listing.cannot("read", path)? {
            let whole = path::join(name, &inner.to_string_lossy());
            let inner = inner.into_string().map_err(|_| refuse(&whole, "has a name that is not UTF-8"))?;
            let object = self.entry(&whole, path.join(&inner), &found, depth + 1)?;
            entries.push((inner, object));
        }
        self.store.put_tree(&Tree::new(entries).map_err(|inner| refuse(name, format!("lists {inner} twice")))?)
    }

    fn file(&mut self, path: PathBuf, found: &Metadata) -> Result<Object> {
        if let Some(object) = self.files.get(&path) {
            return Ok(*object);
        }
        let kind = Kind::of_file(found.mode());
        allow(&path, found, 0o400)?;
        let file = File::open(&path).cannot("read", &path)?;
        if let Some(build_folder) = self.staying_in {
            return build_folder.store_file(&path, &mut self.cancel.guard(&mut *self.search));
        }
        if found.nlink() > 1 {
            // Through its other name, a later action could change the blob.
            io::copy(&mut &file, self.search).and_then(|_| (&file).rewind()).cannot("read", &path)?;
            let copy = |to: &mut File, at: &Path| copy_hashing(&mut &file, &path, &mut self.cancel.guard(to), at);
            return Ok(self.store.put_written(copy)?.with_kind(kind));
        }
        // With the length known, no read is needed to find the end.
        let object =
            copy_hashing(&mut (&file).take(found.len()), &path, &mut self.cancel.guard(&mut *self.search), &path)?;
        if found.mode() & 0o7777 != 0o644 {
            file.set_permissions(Permissions::from_mode(0o644)).cannot("change the mode of", &path)?;
        }
        // The time of a blob tells `gc` when it was last used.
        if (found.mtime(), found.mtime_nsec()) != (found.ctime(), found.ctime_nsec()) || kind == Kind::Executable {
            self.store.touch(&path);
        }
        self.files.insert(path, object.with_kind(kind));
        Ok(object.with_kind(kind))
    }

    fn move_files(self) -> tenon_store::Result<()> {
        let mut moved = foldhash::HashSet::default();
        for (path, object) in self.files.iter().filter(|(_, object)| object.size() > 0 && moved.insert(object.digest)) {
            self.store.publish(path, &self.store.path(Area::Blobs, &object.digest), object.size())?;
        }
        Ok(())
    }
}
