//! Opening fixed roots, and fetching one again when it turns out to be damaged.
//!
//! Setup runs before every build and cannot afford to check what it fetched earlier. Reading does check, so this is
//! where damage shows, and where it is mended without failing the build.

use std::fmt;
use std::sync::{Arc, OnceLock};

use super::git::GitTree;
use super::{EntryKind, FixedTree, RootSpec, StoredTree};
use tenon_store::{Error, Object, Result, Store};

/// Makes the content of a root again. Gives `None` for a root that it did not make.
#[derive(Clone)]
pub struct Mender(pub Arc<Mend>);

type Mend = dyn Fn(&RootSpec) -> Option<std::result::Result<(), String>> + Send + Sync;

impl fmt::Debug for Mender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Mender")
    }
}

/// Opens a git tree or a stored tree.
pub fn open(spec: &RootSpec, mender: Option<&Mender>) -> Result<Box<dyn FixedTree>> {
    let first = match spec {
        RootSpec::Git { tree, repository, .. } => {
            GitTree::open(tree, repository.as_deref()).map(|tree| Box::new(tree) as Box<dyn FixedTree>)
        }
        RootSpec::Stored { tree, store, .. } => Ok(Box::new(StoredTree::new(Store::new(store), *tree)) as _),
        _ => Err(Error::Refused("this root is not a tree".to_owned())),
    };
    match (first, mender) {
        (first, None) => first,
        (Ok(first), Some(mender)) => {
            Ok(Box::new(Mending { spec: spec.clone(), mender: mender.clone(), first, second: OnceLock::new() }))
        }
        (Err(damage), Some(mender)) => mended(spec, mender, &damage).ok_or(damage)?.map_err(Error::Refused),
    }
}

type Mended = Option<std::result::Result<Box<dyn FixedTree>, String>>;

fn mended(spec: &RootSpec, mender: &Mender, damage: &Error) -> Mended {
    let again = (mender.0)(spec)?.and_then(|()| open(spec, None).map_err(|error| error.to_string()));
    Some(again.map_err(|cause| format!("the fetched copy is damaged ({damage}) and cannot be replaced: {cause}")))
}

struct Mending {
    spec: RootSpec,
    mender: Mender,
    first: Box<dyn FixedTree>,
    second: OnceLock<Mended>,
}

impl Mending {
    fn with<T>(&self, read: impl Fn(&dyn FixedTree) -> Result<T>) -> Result<T> {
        match read(&*self.first) {
            Err(damage @ (Error::Lost(_) | Error::Refused(_))) => {
                match self.second.get_or_init(|| mended(&self.spec, &self.mender, &damage)) {
                    Some(Ok(second)) => read(&**second),
                    Some(Err(message)) => Err(Error::Refused(message.clone())),
                    None => Err(damage),
                }
            }
            other => other,
        }
    }
}

impl FixedTree for Mending {
    fn identity(&self) -> String {
        self.first.identity()
    }

    fn kind(&self, path: &str) -> Result<Option<EntryKind>> {
        self.with(|tree| tree.kind(path))
    }

    fn list(&self, path: &str) -> Result<Vec<(String, EntryKind)>> {
        self.with(|tree| tree.list(path))
    }

    fn read(&self, path: &str) -> Result<Vec<u8>> {
        self.with(|tree| tree.read(path))
    }

    fn import_blob(&self, path: &str, store: &Store) -> Result<Object> {
        self.with(|tree| tree.import_blob(path, store))
    }
}
