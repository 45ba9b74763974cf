//! What can go wrong between the store and the file system.

use std::io;
use std::path::{Path, PathBuf};

use super::Object;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The blob is missing, or was damaged and has been removed. Running its action again restores it.
    #[error("{0} is not in the store")]
    Lost(Object),
    /// A user's file no longer has the content that it was hashed with.
    #[error("{} keeps changing while it is read", .0.display())]
    Changed(PathBuf),
    /// Something cannot become an object, such as a socket or a symlink that leaves its tree. The text names its path.
    #[error("{0}")]
    Refused(String),
    #[error("cannot {verb} {}: {}", tenon_base::text::printable(&path.to_string_lossy()), describe_cause(cause))]
    Io { verb: &'static str, path: PathBuf, cause: io::Error },
}

fn describe_cause(cause: &io::Error) -> String {
    match cause.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => format!("the disk is full: {cause}"),
        _ => cause.to_string(),
    }
}

pub trait IoContext<T> {
    /// Turns a failure into `cannot VERB PATH: cause`.
    fn cannot(self, verb: &'static str, path: impl AsRef<Path>) -> Result<T>;
}

impl<T, E: Into<io::Error>> IoContext<T> for std::result::Result<T, E> {
    fn cannot(self, verb: &'static str, path: impl AsRef<Path>) -> Result<T> {
        self.map_err(|cause| Error::Io { verb, path: path.as_ref().to_owned(), cause: cause.into() })
    }
}
