//! The times of the inputs of an action that has a lasting folder.
//!
//! A tool such as make asks whether a source is newer than what was made from it, which a time that follows from the
//! content cannot tell. So an input that has changed since the folder was last used gets the present time, and keeps
//! that time until it changes again.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use bytemuck::{Pod, Zeroable};
use rustix::fs::{AtFlags, CWD, Timespec};
use rustix::time::{ClockId, clock_gettime};

use crate::staging::times;
use tenon_action::job::Job;
use tenon_base::path;
use tenon_store::record::{Reader, Tag, Writer};
use tenon_store::{Blobs, Digest, Hasher, IoContext, Object, Result};

/// The record is the number of inputs as a `u64`, and then the path and the [`Date`] of each.
const TAG: &Tag = b"dates  1";

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Date {
    /// A digest of a file's object, or of the names in a folder.
    content: Digest,
    /// Both are zero while the input has the time that staging gives it.
    seconds: i64,
    nanoseconds: i64,
}

/// The inputs of the last run, by path. The action's folder itself has the empty path.
pub struct Dates(BTreeMap<String, Date>);

/// Adds `object` and all that it holds to `files`, where a folder has no object.
fn list(path: String, object: &Object, blobs: &dyn Blobs, files: &mut BTreeMap<String, Option<Object>>) -> Result<()> {
    if object.is_tree() {
        for (name, inner) in blobs.tree(object)?.entries() {
            list(path::join(&path, name), inner, blobs, files)?;
        }
    }
    files.insert(path, Some(*object).filter(|object| !object.is_tree()));
    Ok(())
}

/// The digest that stands for each input of `job`, and for each folder that holds inputs.
fn contents(job: &Job, blobs: &dyn Blobs) -> Result<BTreeMap<String, Digest>> {
    let mut inputs = BTreeMap::new();
    for (path, object) in &job.inputs {
        list((*path).to_owned(), object, blobs, &mut inputs)?;
    }
    let mut hashers: BTreeMap<&str, Hasher> = BTreeMap::new();
    for (path, object) in inputs.iter().filter(|(path, _)| *path != ".") {
        let own = hashers.entry(path).or_insert_with(|| Hasher::new("input"));
        object.iter().for_each(|object| _ = own.object(object));
        let mut inner = path.as_str();
        loop {
            let (folder, is_new) = (path::parent(inner), !hashers.contains_key(path::parent(inner)));
            hashers.entry(folder).or_insert_with(|| Hasher::new("input")).text(inner);
            if folder.is_empty() || !is_new {
                break;
            }
            inner = folder;
        }
    }
    hashers.entry("").or_insert_with(|| Hasher::new("input"));
    Ok(hashers.into_iter().map(|(path, hasher)| (path.to_owned(), hasher.finish())).collect())
}

impl Dates {
    pub fn load(path: &Path) -> Option<Dates> {
        let bytes = std::fs::read(path).ok()?;
        let mut record = Reader::open(TAG, &bytes)?;
        let dates = (0..record.get::<u64>()?).map(|_| Some((record.text()?.to_owned(), record.get()?)));
        dates.collect::<Option<_>>().map(Dates)
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let mut record = Writer::new(TAG);
        record.put(&(self.0.len() as u64));
        self.0.iter().for_each(|(path, date)| _ = record.text(path).put(date));
        std::fs::write(path, record.finish()).cannot("write", path)
    }

    /// The present time, once it lies in another second than any that was given before. Some tools keep only the
    /// whole seconds of a source's time, as Python does.
    fn new_time(&self) -> Timespec {
        let now = clock_gettime(ClockId::Realtime);
        if self.0.values().all(|date| date.seconds != now.tv_sec) {
            return now;
        }
        std::thread::sleep(Duration::from_secs(1) - Duration::from_nanos(now.tv_nsec as u64));
        clock_gettime(ClockId::Realtime)
    }

    /// Dates the inputs of `job` in `folder`. There are no `earlier` dates if the lasting folder is new.
    pub fn give(earlier: Option<Dates>, job: &Job, folder: &Path, blobs: &dyn Blobs) -> Result<Dates> {
        let (mut dates, mut now) = (BTreeMap::new(), None);
        for (path, content) in contents(job, blobs)? {
            let date = match earlier.as_ref().map(|earlier| (earlier, earlier.0.get(&path))) {
                None => Date { content, seconds: 0, nanoseconds: 0 },
                Some((_, Some(date))) if date.content == content => *date,
                Some((earlier, _)) => {
                    let now = now.get_or_insert_with(|| earlier.new_time());
                    Date { content, seconds: now.tv_sec, nanoseconds: now.tv_nsec }
                }
            };
            let times = match date.seconds {
                // Making the lasting folder has changed the time of the folder that holds it.
                0 => path.is_empty().then_some(times::OF_FOLDER),
                tv_sec => Some(times::modified_at(Timespec { tv_sec, tv_nsec: date.nanoseconds })),
            };
            if let Some(times) = times {
                let file = folder.join(&path);
                rustix::fs::utimensat(CWD, &file, &times, AtFlags::SYMLINK_NOFOLLOW).cannot("date", file)?;
            }
            dates.insert(path, date);
        }
        Ok(Dates(dates))
    }
}
