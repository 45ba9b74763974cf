//! What an install must not replace in a user's folder. It is looked for before anything is written.

use std::fs;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use crate::{Error, IoContext, Kind, Object, Result};
use tenon_base::path;

fn refuse(place: &Path, found: &str, wanted: &str) -> Error {
    Error::Refused(format!("cannot put {wanted} in place of the {found} {}; move that away first", place.display()))
}

/// Checks that `folders`, each listed after its parent, and `files` can be made below `top` without a loss.
pub(super) fn check(top: &Path, folders: &[&str], files: &[(String, Object)]) -> Result<()> {
    let mut real = HashMap::<&str, PathBuf>::default();
    real.insert("", fs::canonicalize(top).cannot("resolve", top)?);
    let mut has_links = false;
    for inner in folders {
        let place = top.join(inner);
        let resolved = match fs::symlink_metadata(&place) {
            Ok(found) if !place.is_dir() => {
                return Err(refuse(&place, if found.is_symlink() { "symlink" } else { "file" }, "a folder"));
            }
            Ok(found) if found.is_symlink() => {
                has_links = true;
                fs::canonicalize(&place).cannot("resolve", &place)?
            }
            _ => real[path::parent(inner)].join(path::basename(inner)),
        };
        real.insert(inner, resolved);
    }
    let mut taken = HashMap::default();
    for (inner, object) in files {
        check_file(&top.join(inner), object, inner.matches('/').count())?;
        if has_links
            && let place = real[path::parent(inner)].join(path::basename(inner))
            && let Some((other, _)) = taken.insert(place, (inner, object)).filter(|earlier| earlier.1 != object)
        {
            let top = top.display();
            return Err(Error::Refused(format!(
                "{other} and {inner} differ, but a symlink in {top} makes them one file"
            )));
        }
    }
    Ok(())
}

/// Checks that `object` may replace what is at `place`, which is `depth` folders below the destination.
pub(super) fn check_file(place: &Path, object: &Object, depth: usize) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(place) else { return Ok(()) };
    // A link that stays inside the destination may be an earlier build of the link that is installed now.
    let is_earlier_link = || {
        let stays_inside = |target: PathBuf| path::link_stays_inside(&target.to_string_lossy(), depth);
        object.kind() == Kind::Symlink && fs::read_link(place).is_ok_and(stays_inside)
    };
    if found.is_symlink() && place.is_dir() && !is_earlier_link() {
        Err(refuse(place, "symlink to a folder", "a file"))
    } else if !found.is_symlink() && !found.is_dir() && !found.is_file() {
        Err(refuse(place, "special file", "a file"))
    } else {
        Ok(())
    }
}
