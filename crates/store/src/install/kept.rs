//! A folder of the workspace that is kept up to date with what builds make.
//!
//! It holds copies and never links, so nothing that is done there can reach the store. Its record has two lines. The
//! first is the format's version and a digest of the last update, which lets a repeated one end after a `stat` for each
//! file. The second is a JSON map from each path to its [`Entry`]. A record that cannot be read counts as empty.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;

use foldhash::{HashMap, HashSet};
use rustix::fs::CWD;
use serde::{Deserialize, Serialize};

use super::{Listing, install_stage};
use crate::{Blobs, Digest, Error, Hasher, IoContext, Object, Result, Stat, remove_all};
use tenon_base::path;

const RECORD: &str = ".tenon-record";
const GIT_IGNORE: &str = ".gitignore";
const VERSION: &str = "1";

/// The names that the folder needs for itself.
pub const RESERVED: [&str; 2] = [RECORD, GIT_IGNORE];

/// All that one target has in the folder, at plain paths.
pub struct Outputs<'a> {
    pub label: &'a str,
    pub stage: Vec<(String, Object)>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    label: String,
    /// See [`Wanted::seal`].
    seal: String,
}

struct Wanted<'a> {
    label: &'a str,
    path: String,
    object: Object,
}

impl Wanted<'_> {
    /// A digest of the content that is wanted and the stamp of the file that is there.
    fn seal(&self, folder: &Path) -> Digest {
        let stamp = Stat::at(CWD, folder.join(&self.path)).map(|stat| stat.stamp).unwrap_or_default();
        Hasher::new("kept file").object(&self.object).bytes(bytemuck::bytes_of(&stamp)).finish()
    }
}

/// Gives each of `targets` exactly its files. Those of other targets stay, unless they are in the way.
pub fn update(folder: &Path, targets: &[Outputs], blobs: &dyn Blobs) -> Result<()> {
    claim(folder)?;
    let mut listing = Listing { blobs, trees: HashMap::default(), files: Vec::new(), visited: 0 };
    let mut wanted = Vec::new();
    for Outputs { label, stage } in targets {
        stage.iter().try_for_each(|(path, object)| listing.add(object, path.clone()))?;
        wanted.extend(listing.files.drain(..).map(|(path, object)| Wanted { label, path, object }));
    }
    let seal_all = || Vec::from_iter(wanted.iter().map(|file| file.seal(folder)));
    let heading = |seals: &[Digest]| {
        let mut hasher = Hasher::new("kept folder");
        hasher.texts(targets.iter().map(|target| target.label)).texts(wanted.iter().map(|file| &file.path));
        format!("{VERSION} {}", hasher.bytes(bytemuck::cast_slice(seals)).finish())
    };
    let record = folder.join(RECORD);
    let mut lines = BufReader::new(File::open(&record).cannot("read", &record)?).lines().map_while(|line| line.ok());
    let (last_heading, seals) = (lines.next().unwrap_or_default(), seal_all());
    if last_heading == heading(&seals) {
        return Ok(());
    }
    let known = lines.next().filter(|_| last_heading.split(' ').next() == Some(VERSION));
    let mut entries: BTreeMap<String, Entry> =
        known.and_then(|line| serde_json::from_str(&line).ok()).unwrap_or_default();

    let labels: HashSet<&str> = targets.iter().map(|target| target.label).collect();
    let paths: HashSet<&Path> = wanted.iter().map(|file| Path::new(&file.path)).collect();
    entries.retain(|path, entry| {
        let is_in_the_way = Path::new(path).ancestors().skip(1).any(|above| paths.contains(above));
        let stays = paths.contains(Path::new(path)) || !is_in_the_way && !labels.contains(entry.label.as_str());
        if !stays {
            remove_file(folder, path);
        }
        stays
    });
    let is_current =
        |file: &Wanted, seal: &Digest| entries.get(&file.path).is_some_and(|it| it.seal == seal.to_string());
    let outdated = wanted.iter().zip(&seals).filter(|(file, seal)| !is_current(file, seal));
    install_stage(&Vec::from_iter(outdated.map(|(file, _)| (file.path.as_str(), file.object))), &[], folder, blobs)?;

    let seals = seal_all();
    for (file, seal) in wanted.iter().zip(&seals) {
        entries.insert(file.path.clone(), Entry { label: file.label.to_owned(), seal: seal.to_string() });
    }
    let mut new = tempfile::Builder::new().prefix(".tenon-").tempfile_in(folder).cannot("write", &record)?;
    new.write_all(format!("{}\n{}\n", heading(&seals), serde_json::json!(entries)).as_bytes())
        .cannot("write", &record)?;
    new.into_temp_path().persist(&record).map_err(|failure| failure.error).cannot("write", &record)
}

/// Removes the folder, and tells whether there was one.
pub fn remove(folder: &Path) -> Result<bool> {
    if fs::symlink_metadata(folder).is_err() {
        return Ok(false);
    }
    claim(folder)?;
    remove_all(folder).cannot("remove", folder).map(|()| true)
}

/// Makes the folder, unless something of the user's is there.
fn claim(folder: &Path) -> Result<()> {
    let is_ours = |name: &std::ffi::OsStr| RESERVED.iter().any(|reserved| name == *reserved);
    match fs::symlink_metadata(folder) {
        Ok(found) if found.is_dir() && folder.join(RECORD).is_file() => return Ok(()),
        Ok(found)
            if found.is_dir()
                && fs::read_dir(folder).cannot("list", folder)?.flatten().all(|it| is_ours(&it.file_name())) => {}
        Ok(_) => return Err(Error::Refused(format!("tenon did not make {}, and leaves it alone", folder.display()))),
        Err(_) => fs::create_dir_all(folder).cannot("create", folder)?,
    }
    for (name, content) in [(GIT_IGNORE, "*\n"), (RECORD, "")] {
        // Another build may have been quicker.
        match File::create_new(folder.join(name)) {
            Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => {}
            created => created.and_then(|mut file| file.write_all(content.as_bytes())).cannot("write", folder)?,
        }
    }
    Ok(())
}

/// Removes the file `path`, and the folders that this empties. It follows no symlink, which could lead anywhere.
fn remove_file(folder: &Path, path: &str) {
    let above = || Path::new(path).ancestors().skip(1).filter(|above| !above.as_os_str().is_empty());
    let is_folder = |above: &Path| fs::symlink_metadata(folder.join(above)).is_ok_and(|found| found.is_dir());
    if path::is_plain(path) && above().all(is_folder) && fs::remove_file(folder.join(path)).is_ok() {
        // The first folder that still holds something ends this.
        let _ = above().try_for_each(|above| fs::remove_dir(folder.join(above)));
    }
}
