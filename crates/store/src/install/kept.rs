//! A folder of the workspace that is kept up to date with what builds make.
//!
//! It holds copies and never links to the store, so nothing that is done there can reach the store. A target has all of its files
//! there or none, so that a program never lies beside other libraries than its own. An update locks the folder.
//!
//! The record has three lines. The first is the format's version and a digest of the last update, which lets a repeated
//! one end after a `stat` for each file. The second is a JSON list of the labels that the last update did not name. The
//! third is a JSON map from each path to its [`Entry`]. A record that cannot be read counts as empty.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::path::Path;

use foldhash::{HashMap, HashSet};
use rayon::prelude::*;
use rustix::fs::CWD;
use serde::{Deserialize, Serialize};

use super::{Listing, overwrite_stage};
use crate::{Blobs, Digest, Error, Hasher, IoContext, Kind, Object, Result, Stat, remove_all};
use tenon_base::path;

const RECORD: &str = ".tenon-record";
const DRAFT: &str = ".tenon-draft";
const GIT_IGNORE: &str = ".gitignore";
/// The folder that holds the build folders of a CMake or Meson project.
pub const BUILD_FOLDERS: &str = ".build";
const VERSION: &str = "2";

/// The names that the folder needs for itself.
pub const RESERVED: [&str; 4] = [RECORD, DRAFT, GIT_IGNORE, BUILD_FOLDERS];

/// All that one target has in the folder, at plain paths.
pub struct Outputs<'a> {
    pub label: &'a str,
    pub stage: Vec<(String, Object)>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    /// The targets that have this file. Version 1 had one, under the key `label`.
    #[serde(default)]
    labels: BTreeSet<String>,
    /// The id of what the file should hold.
    #[serde(default)]
    content: String,
    /// See [`Wanted::seal`]. It is empty while the file is being written.
    seal: String,
}

type Entries = BTreeMap<String, Entry>;

struct Wanted<'a> {
    labels: Vec<&'a str>,
    object: Object,
    /// See [`Blobs::withheld_permissions`].
    withheld: u32,
}

impl Wanted<'_> {
    /// A digest of the content and mode that are wanted and the stamp of the file that is there.
    fn seal(&self, file: &Path) -> Digest {
        let stamp = Stat::at(CWD, file).map(|stat| stat.stamp).unwrap_or_default();
        Hasher::new("kept file")
            .object(&self.object)
            .number(self.withheld.into())
            .bytes(bytemuck::bytes_of(&stamp))
            .finish()
    }
}

fn list<'a>(targets: &[Outputs<'a>], blobs: &dyn Blobs) -> Result<BTreeMap<String, Wanted<'a>>> {
    let mut listing = Listing { blobs, trees: HashMap::default(), files: Vec::new(), visited: 0 };
    let mut wanted = BTreeMap::new();
    for Outputs { label, stage } in targets {
        stage.iter().try_for_each(|(path, object)| listing.add(object, path.clone()))?;
        for (path, object) in listing.files.drain(..) {
            let withheld = blobs.withheld_permissions(&object);
            let file = wanted.entry(path).or_insert(Wanted { labels: Vec::new(), object, withheld });
            file.labels.push(*label);
            (file.object, file.withheld) = (object, withheld);
        }
    }
    Ok(wanted)
}

/// Gives each of `targets` exactly its files. Another target keeps its files, unless one of them has to make way, or
/// `find_gone` picks it from the labels that it is given.
pub fn update(
    folder: &Path,
    targets: &[Outputs],
    find_gone: &dyn Fn(&[String]) -> Vec<String>,
    blobs: &dyn Blobs,
) -> Result<()> {
    let _lock = claim_and_lock(folder)?;
    let wanted = list(targets, blobs)?;
    let seal = |(path, file): &(&String, &Wanted)| file.seal(&folder.join(path));
    let files = Vec::from_iter(&wanted);
    let mut seals: Vec<Digest> = files.par_iter().with_min_len(128).map(seal).collect();
    let digest = |seals: &[Digest]| {
        let mut hasher = Hasher::new("kept folder");
        hasher.texts(targets.iter().map(|target| target.label)).texts(wanted.keys());
        wanted.values().for_each(|file| _ = hasher.texts(file.labels.iter().copied()));
        hasher.bytes(bytemuck::cast_slice(seals)).finish()
    };
    let record = folder.join(RECORD);
    let mut lines = BufReader::new(File::open(&record).cannot("read", &record)?).lines().map_while(|line| line.ok());
    let heading = lines.next().unwrap_or_default();
    let second = lines.next().unwrap_or_default();
    let others = || serde_json::from_str::<Vec<String>>(&second).ok();
    if heading == format!("{VERSION} {}", digest(&seals)) && others().is_some_and(|it| find_gone(&it).is_empty()) {
        return Ok(());
    }
    // The map is the last line in both versions. Version 1 has no `labels`, so none of its files is kept.
    let mut entries: Entries = serde_json::from_str(&lines.next().unwrap_or(second)).unwrap_or_default();

    let asked: HashSet<&str> = targets.iter().map(|target| target.label).collect();
    let mut dropped = displaced(&entries, &wanted);
    dropped.extend(find_gone(&other_labels(&entries, &asked)));
    for (path, entry) in &mut entries {
        entry.labels.retain(|label| !asked.contains(label.as_str()) && !dropped.contains(label));
        if entry.labels.is_empty() && !wanted.contains_key(path) {
            remove_file(folder, path)?;
        }
    }
    entries.retain(|path, entry| !entry.labels.is_empty() || wanted.contains_key(path));

    let mut outdated = Vec::new();
    for ((path, file), seal) in wanted.iter().zip(&seals) {
        let new = || Entry { labels: BTreeSet::new(), content: String::new(), seal: String::new() };
        let entry = entries.entry(path.clone()).or_insert_with(new);
        entry.labels.extend(file.labels.iter().map(|label| (*label).to_owned()));
        entry.content = file.object.to_string();
        if entry.seal != seal.to_string() {
            entry.seal.clear();
            outdated.push((path.as_str(), file.object));
        }
    }
    if !outdated.is_empty() {
        // After a kill or a failure, this record tells the next update which targets are not whole.
        write_record(folder, "unfinished", &entries, &asked)?;
        overwrite_stage(&outdated, folder, blobs)?;
    }
    for (file, known) in files.iter().zip(&mut seals) {
        if let Some(entry) = entries.get_mut(file.0).filter(|entry| entry.seal.is_empty()) {
            *known = seal(file);
            entry.seal = known.to_string();
        }
    }
    write_record(folder, &digest(&seals).to_string(), &entries, &asked)
}

/// The targets that cannot stay whole: a file of theirs was never finished, or is in the way of a `wanted` one.
fn displaced(entries: &Entries, wanted: &BTreeMap<String, Wanted>) -> HashSet<String> {
    fn above(path: &str) -> impl Iterator<Item = &str> {
        path.match_indices('/').map(|(end, _)| &path[..end])
    }
    let folders: HashSet<&str> = wanted.keys().flat_map(|path| above(path)).collect();
    let is_displaced = |(path, entry): &(&String, &Entry)| {
        entry.seal.is_empty()
            || wanted.get(*path).is_some_and(|file| file.object.to_string() != entry.content)
            || folders.contains(path.as_str())
            || above(path).any(|outer| wanted.contains_key(outer))
    };
    entries.iter().filter(is_displaced).flat_map(|(_, entry)| entry.labels.iter().cloned()).collect()
}

fn other_labels(entries: &Entries, asked: &HashSet<&str>) -> Vec<String> {
    let labels = entries.values().flat_map(|entry| &entry.labels).filter(|label| !asked.contains(label.as_str()));
    BTreeSet::from_iter(labels).into_iter().cloned().collect()
}

fn write_record(folder: &Path, digest: &str, entries: &Entries, asked: &HashSet<&str>) -> Result<()> {
    // Only the holder of the lock writes here, so one name serves, and what a kill leaves goes with the next update.
    let (record, draft) = (folder.join(RECORD), folder.join(DRAFT));
    let others = serde_json::json!(other_labels(entries, asked));
    let entries = serde_json::to_string(entries).map_err(std::io::Error::from).cannot("write", &record)?;
    let _ = fs::remove_file(&draft);
    File::create_new(&draft)
        .and_then(|mut file| file.write_all(format!("{VERSION} {digest}\n{others}\n{entries}\n").as_bytes()))
        .and_then(|()| fs::rename(&draft, &record))
        .cannot("write", &record)
}

/// The first path of `targets` at which the folder holds something other than what was built.
pub fn first_stale(folder: &Path, targets: &[Outputs], blobs: &dyn Blobs) -> Result<Option<String>> {
    let is_stale = |(path, Wanted { object, .. }): &(String, Wanted)| {
        let place = folder.join(path);
        let content = || match object.kind() {
            Kind::Symlink => fs::read_link(&place).map(|target| target.into_os_string().into_encoded_bytes()),
            _ => fs::read(&place),
        };
        fs::symlink_metadata(&place).is_ok() && !content().is_ok_and(|it| Object::of(&it, object.kind()) == *object)
    };
    Ok(list(targets, blobs)?.into_iter().find(is_stale).map(|file| file.0))
}

/// Removes the folder, and tells whether there was one.
pub fn remove(folder: &Path) -> Result<bool> {
    if fs::symlink_metadata(folder).is_err() {
        return Ok(false);
    }
    let _lock = claim_and_lock(folder)?;
    remove_all(folder).cannot("remove", folder).map(|()| true)
}

/// Claims the folder, and keeps other processes out of it until the result is dropped.
fn claim_and_lock(folder: &Path) -> Result<File> {
    loop {
        claim(folder)?;
        let lock = File::open(folder).cannot("open", folder)?;
        // NFS locks only what is open for writing, which a folder cannot be.
        let lock = match lock.lock() {
            Ok(()) => lock,
            Err(_) => {
                let file = File::options().append(true).open(folder.join(GIT_IGNORE));
                file.and_then(|file| file.lock().map(|()| file)).cannot("lock", folder)?
            }
        };
        // `clean` may have removed the folder while this process waited.
        if std::os::unix::fs::MetadataExt::nlink(&lock.metadata().cannot("lock", folder)?) > 0 {
            return Ok(lock);
        }
    }
}

/// Makes the folder, unless something of the user's is there.
pub fn claim(folder: &Path) -> Result<()> {
    let is_ours = |name: &std::ffi::OsStr| RESERVED.iter().any(|reserved| name == *reserved);
    match fs::symlink_metadata(folder) {
        Ok(found) if found.is_dir() && folder.join(RECORD).is_file() => return Ok(()),
        Ok(found)
            if found.is_dir()
                && fs::read_dir(folder).cannot("list", folder)?.flatten().all(|it| is_ours(&it.file_name())) => {}
        // Another build may have claimed and filled it since the first look.
        Ok(found) if found.is_dir() && folder.join(RECORD).is_file() => return Ok(()),
        Ok(_) => {
            let folder = folder.display();
            return Err(Error::Refused(format!(
                "tenon did not make {folder}, and leaves it alone; give it another name"
            )));
        }
        Err(_) => fs::create_dir_all(folder).cannot("create", folder)?,
    }
    for (name, content) in [(GIT_IGNORE, "*\n"), (RECORD, "")] {
        // Another build may have been quicker.
        match File::create_new(folder.join(name)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => created.and_then(|mut file| file.write_all(content.as_bytes())).cannot("write", folder)?,
        }
    }
    Ok(())
}

/// Removes the file `path`, and the folders that this empties. It follows no symlink, which could lead anywhere.
fn remove_file(folder: &Path, path: &str) -> Result<()> {
    let above = || Path::new(path).ancestors().skip(1).filter(|above| !above.as_os_str().is_empty());
    let is_folder = |above: &Path| fs::symlink_metadata(folder.join(above)).is_ok_and(|found| found.is_dir());
    if !path::is_plain(path) || !above().all(is_folder) {
        return Ok(());
    }
    match fs::remove_file(folder.join(path)) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::IsADirectory) => {}
        removed => removed.cannot("remove", folder.join(path))?,
    }
    // The first folder that still holds something ends this.
    let _ = above().try_for_each(|above| fs::remove_dir(folder.join(above)));
    Ok(())
}
