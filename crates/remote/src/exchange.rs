//! Objects to and from the default server by hand, for `add-to-cas` and `install-cas`.

use super::Remote;
use super::digest::{RemoteDigest, Sha256Hash};
use super::error::{Error, Result};
use super::result_reader::ResultReader;
use super::wire::Server;
use tenon_store::{Digest, Kind, Object};

impl Remote {
    fn default_server(&self) -> Result<&Server> {
        let endpoint = self.settings.executor.as_ref().and_then(|address| self.endpoint(address));
        Ok(&endpoint.ok_or_else(|| Error::Unusable("no server is named; pass -r".to_owned()))?.server)
    }

    /// Uploads the stored `object` with all inside it, and returns the id that the server knows it by.
    pub fn send(&self, object: &Object) -> Result<Object> {
        let (store, mut outgoing) = (&*self.store, Vec::new());
        if object.is_tree() {
            self.encoder.tree(object, store)?.list(|_| false, &mut outgoing);
        } else {
            outgoing.push(self.encoder.outgoing_blob(object, store)?);
        }
        self.default_server()?.provide(&outgoing, store)?;
        let (kind, name) = self.encoder.identity(object, store)?;
        Ok(Object::new(name.hash.to_foreign(), name.size, kind))
    }

    /// Downloads what the server knows by `hash` and `size`, with all inside it, and returns it as the store has it.
    pub fn receive(&self, hash: Digest, size: Option<u64>, kind: Kind) -> Result<Object> {
        let hash = Sha256Hash::from_foreign(hash);
        let sizeless =
            || Error::Unusable(format!("{hash} is not in the store, and a server needs its size too: HASH:SIZE:TYPE"));
        let (server, name) = (self.default_server()?, RemoteDigest { hash, size: size.ok_or_else(sizeless)? });
        if kind != Kind::Tree {
            return Ok(server.download_into(&name, &self.store)?.with_kind(kind));
        }
        let mut reader = ResultReader::new(server, &self.store);
        let (tree, _) = reader.folder(".", name, 0)?;
        let tree = reader.self_contained(".", tree)?;
        Ok(self.settle(&[tree], &*self.store)?[0])
    }
}
