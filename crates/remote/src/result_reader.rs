//! Turning a server's result into objects. Whatever could make tenon write outside an output is refused.

use foldhash::HashMap;
use prost::Message;

use super::digest::RemoteDigest;
use super::error::{Error, Result};
use super::proto;
use super::request::Request;
use super::wire::Server;
use tenon_action::job::Job;
use tenon_base::path;
use tenon_base::text::{printable, quoted};
use tenon_store::{Blobs, Kind, Object, Store, Tree};

/// How deep an output folder may be. The limit is the same for an action that runs here.
const MAX_DEPTH: usize = 256;

fn refuse(path: &str, why: impl std::fmt::Display) -> Error {
    Error::Unusable(format!("the output {} {why}", printable(path)))
}

fn name_of(path: &str, digest: Option<&proto::Digest>) -> Result<RemoteDigest> {
    RemoteDigest::decode(digest).ok_or_else(|| refuse(path, "has no SHA-256 digest in the server's result"))
}

pub struct ResultReader<'a> {
    server: &'a Server,
    store: &'a Store,
    /// The folders of the `Tree` messages read so far, which come with no digests and in no order.
    folders: HashMap<RemoteDigest, proto::Directory>,
    /// The folders that are stored already, each with the number of levels below it.
    trees: HashMap<RemoteDigest, (Object, usize)>,
    /// The digests of the files that the outputs hold.
    pub files: Vec<RemoteDigest>,
}

impl<'a> ResultReader<'a> {
    pub fn new(server: &'a Server, store: &'a Store) -> ResultReader<'a> {
        ResultReader { server, store, folders: HashMap::default(), trees: HashMap::default(), files: Vec::new() }
    }

    /// Stores what an action printed, which comes `raw` or by `digest` whatever was asked for.
    pub fn printed(&self, raw: &[u8], digest: Option<&proto::Digest>) -> Result<Object> {
        match RemoteDigest::decode(digest).filter(|name| name.size > 0 && *name != RemoteDigest::of(raw)) {
            None => Ok(self.store.put(raw, Kind::File)?),
            Some(name) => self.server.download_into(&name, self.store),
        }
    }

    /// The outputs of `job`. [`Error::Unusable`] names the first that is missing or cannot be taken.
    pub fn outputs(&mut self, result: &proto::ActionResult, request: &Request, job: &Job) -> Result<Vec<Object>> {
        let mut found: HashMap<&str, Object> = HashMap::default();
        let declared = |named: &str| {
            let stray = || format!("the server's result names {}, which is not an output of the action", quoted(named));
            request.output_named(named).ok_or_else(|| Error::Unusable(stray()))
        };
        for file in &result.output_files {
            let path = declared(&file.path)?;
            found.insert(path, self.file(path, file.digest.as_ref(), file.is_executable)?);
        }
        #[expect(deprecated, reason = "servers of version 2.0 have only these")]
        let old_lists = result.output_file_symlinks.iter().chain(&result.output_directory_symlinks);
        for link in result.output_symlinks.iter().chain(old_lists) {
            let path = declared(&link.path)?;
            found.insert(path, self.symlink(path, &link.target, 0)?);
        }
        for folder in &result.output_directories {
            let path = declared(&folder.path)?;
            let top = match &folder.tree_digest {
                Some(tree) => self.read_tree(path, name_of(path, Some(tree))?)?,
                None => name_of(path, folder.root_directory_digest.as_ref())?,
            };
            found.insert(path, self.folder(path, top, 0)?.0);
        }
        // justbuild's server leaves out all that follow a missing one, so the first in its order is the one to name.
        if let Some(missing) = request.outputs.iter().find(|path| !found.contains_key(**path)) {
            return Err(refuse(missing, "was not created"));
        }
        let files = job.output_files.iter().map(|path| (*path, false));
        let output = |(path, is_folder): (&str, bool)| {
            let (outer, inner) = request.output_holding(path);
            match (self.store.descend(&found[outer], inner)?, is_folder) {
                (None, _) => Err(refuse(path, "was not created")),
                (Some(object), _) if object.is_tree() == is_folder => self.self_contained(path, object),
                (_, true) => Err(refuse(path, "is not a folder, but is declared as one (in out_dirs)")),
                (_, false) => Err(refuse(path, "is a folder, but is declared as a file (in outs)")),
            }
        };
        files.chain(job.output_folders.iter().map(|path| (*path, true))).map(output).collect()
    }

    /// `object`, unless a symlink leads out of it. That can be so of a folder that was first met deeper down.
    pub fn self_contained(&self, path: &str, object: Object) -> Result<Object> {
        match self.store.link_that_leaves(&[object])? {
            Some(_) => Err(refuse(path, "is or holds a symlink that points upwards out of its tree")),
            None => Ok(object),
        }
    }

    fn file(&mut self, path: &str, digest: Option<&proto::Digest>, executable: bool) -> Result<Object> {
        let name = name_of(path, digest)?;
        self.files.extend((name.size > 0).then_some(name));
        Ok(name.foreign(if executable { Kind::Executable } else { Kind::File }))
    }

    fn symlink(&self, path: &str, target: &str, depth: usize) -> Result<Object> {
        if target.is_empty() || target.contains('\0') {
            return Err(refuse(path, "is a symlink to no path"));
        }
        if !path::link_stays_inside(target, depth) {
            return Err(refuse(
                path,
                format!("is a symlink to {}, which is absolute or points upwards out of its tree", printable(target)),
            ));
        }
        Ok(self.store.put(target.as_bytes(), Kind::Symlink)?)
    }

    /// Takes in the folders of a `Tree` message, and returns the name of the top one.
    fn read_tree(&mut self, path: &str, name: RemoteDigest) -> Result<RemoteDigest> {
        /// A `Tree` with its folders left as bytes, since only those give the digests that link them.
        #[derive(Message)]
        struct RawTree {
            #[prost(bytes = "vec", tag = "1")]
            root: Vec<u8>,
            #[prost(bytes = "vec", repeated, tag = "2")]
            children: Vec<Vec<u8>>,
        }
        let unreadable = |error| refuse(path, format!("is a folder whose listing cannot be read: {error}"));
        let tree = RawTree::decode(&*self.server.read(name)?).map_err(unreadable)?;
        for bytes in tree.children.iter().chain([&tree.root]) {
            self.folders.insert(RemoteDigest::of(bytes), proto::Directory::decode(&**bytes).map_err(unreadable)?);
        }
        Ok(RemoteDigest::of(&tree.root))
    }

    /// Stores the `Directory` called `name`, which lies `depth` folders down, as a tree. Also tells its height.
    pub fn folder(&mut self, path: &str, name: RemoteDigest, depth: usize) -> Result<(Object, usize)> {
        let known = self.trees.get(&name).copied();
        if depth + known.map_or(0, |known| known.1) > MAX_DEPTH {
            return Err(refuse(path, format!("lies deeper than the limit of {MAX_DEPTH} folders")));
        }
        if let Some(known) = known {
            return Ok(known);
        }
        let folder = match self.folders.remove(&name) {
            Some(folder) => folder,
            None => proto::Directory::decode(&*self.server.read(name)?).map_err(|_| refuse(path, "is not a folder"))?,
        };
        let (mut entries, mut height, inside) = (Vec::new(), 0, |name: &str| format!("{path}/{name}"));
        for file in folder.files {
            let object = self.file(&inside(&file.name), file.digest.as_ref(), file.is_executable)?;
            entries.push((file.name, object));
        }
        for link in folder.symlinks {
            let object = self.symlink(&inside(&link.name), &link.target, depth)?;
            entries.push((link.name, object));
        }
        for inner in folder.directories {
            let path = inside(&inner.name);
            let (object, below) = self.folder(&path, name_of(&path, inner.digest.as_ref())?, depth + 1)?;
            height = height.max(below + 1);
            entries.push((inner.name, object));
        }
        let bad_name =
            |name: String| refuse(path, format!("holds {}, which is repeated or is not a single name", quoted(&name)));
        let known = (self.store.put_tree(&Tree::new(entries).map_err(bad_name)?)?, height);
        self.trees.insert(name, known);
        Ok(known)
    }
}
