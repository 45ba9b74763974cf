//! Writing what was asked for, to stdout or to a file.

use std::io::ErrorKind::{PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
use std::io::{self, BufWriter, Write};
use std::path::Path;

use serde_json::Value as Json;

use crate::build::{Result, user_file};
use tenon_base::text::push_quoted;
use tenon_store::{Blobs, IoContext, Object};

/// Has `write` fill stdout. A reader that has left, such as `head`, is no error.
pub fn stream(write: impl FnOnce(&mut dyn Write) -> tenon_store::Result<()>) -> Result<()> {
    let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
    match write(&mut out).and_then(|()| out.flush().cannot("write", "stdout")) {
        Err(tenon_store::Error::Io { cause, .. }) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => Ok(other?),
    }
}

pub fn print(text: &str) -> Result<()> {
    stream(|out| out.write_all(text.as_bytes()).cannot("write", "stdout"))
}

/// Writes the file `path`, even if that is `-`.
pub fn write_file(path: &Path, text: &str) -> Result<()> {
    Ok(std::fs::write(path, text).cannot("write", path)?)
}

/// Writes the file `path`, or stdout for `-`.
pub fn write(path: &Path, text: &str) -> Result<()> {
    if path.as_os_str() == "-" { print(text) } else { write_file(path, text) }
}

/// Like [`write`], for a file that an editor watches: a reader gets the whole old text or the whole new one.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    if is_stream(path) || path.exists() && !path.is_file() {
        return write(path, text);
    }
    match user_file::replace(path, std::fs::read(path).ok().as_deref(), text) {
        // A file that is a mount of its own, or lies in a folder that cannot be changed, can still be written in place.
        Err(error) if matches!(error.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy) => write(path, text),
        replaced => Ok(replaced.cannot("write", path)?),
    }
}

fn is_stream(path: &Path) -> bool {
    path.as_os_str() == "-" || path.starts_with("/dev") || path.starts_with("/proc")
}

/// Makes the folder for a report that is about to be written, and takes away an earlier one, which must not outlast a
/// run that ends early.
pub fn clear(path: &Path) -> Result<()> {
    if is_stream(path) {
        return Ok(());
    }
    path.parent().map_or(Ok(()), |folder| std::fs::create_dir_all(folder).cannot("create", folder))?;
    if path.is_file() {
        // Emptying it first serves a symlink, and a file in a folder that cannot be changed.
        std::fs::write(path, "").cannot("replace", path)?;
        if !path.is_symlink() {
            let _ = std::fs::remove_file(path);
        }
    }
    Ok(())
}

/// Prints a blob as it is, and a tree as a map of its entries. Damage shows before anything is printed.
pub fn print_object(object: &Object, blobs: &dyn Blobs) -> Result<()> {
    if object.is_tree() {
        let tree = blobs.tree(object)?;
        return print(&pretty(
            &tree.entries().iter().map(|(name, inner)| (name.as_str(), inner.to_string())).collect(),
        ));
    }
    blobs.verify(object)?;
    stream(|out| blobs.copy(object, out, Path::new("stdout")))
}

/// Indented, with a final newline.
pub fn pretty(json: &Json) -> String {
    format!("{json:#}\n")
}

/// With an entry a line down to `depth`, and compact below; in maps, lists are compact at any depth. This is how
/// justbuild lays out several dumps, and line-based scripts rely on it.
pub fn shallow(json: &Json, depth: usize) -> String {
    fn push(out: &mut String, json: &Json, level: usize, depth: usize) {
        let (brackets, entries): (_, Vec<(Option<&String>, &Json)>) = match json {
            Json::Object(map) if level < depth => (['{', '}'], map.iter().map(|(k, v)| (Some(k), v)).collect()),
            Json::Array(items) if level == 0 => (['[', ']'], items.iter().map(|item| (None, item)).collect()),
            _ => return out.push_str(&json.to_string()),
        };
        out.push(brackets[0]);
        for (index, (key, value)) in entries.into_iter().enumerate() {
            out.extend([if index == 0 { "\n" } else { ",\n" }, &"  ".repeat(level + 1)]);
            if let Some(key) = key {
                push_quoted(out, key);
                out.push_str(": ");
            }
            push(out, value, level + 1, depth);
        }
        out.extend(["\n", &"  ".repeat(level)]);
        out.push(brackets[1]);
    }
    let mut out = String::new();
    push(&mut out, json, 0, depth);
    out + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_of_a_replaced_file_gets_the_whole_old_text() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("compile_commands.json");
        assert!(replace(&path, "old text").is_ok());
        let reader = std::fs::File::open(&path).unwrap();
        assert!(replace(&path, "new").is_ok());
        assert_eq!(io::read_to_string(reader).unwrap(), "old text");
        assert_eq!(std::fs::read_to_string(&path).unwrap(), "new");
    }
}
