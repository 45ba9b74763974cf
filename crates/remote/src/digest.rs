//! The digests by which servers name blobs.

use std::fmt;
use std::io::{self, Write};

use bytemuck::{Pod, Zeroable};
use sha2::{Digest as _, Sha256};

use super::proto;
use tenon_store::{Digest, Kind, Object};

/// No blob is an exbibyte long, and an [`Object`] has no room for a size near the largest number.
const LARGEST: u64 = 1 << 60;

/// A SHA-256 hash, by which servers know a blob. The store's [`Digest`] is a BLAKE3 hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(transparent)]
pub struct Sha256Hash([u8; 32]);

impl Sha256Hash {
    /// Reads the digest of a foreign object, or of an id that a user has from a server, as the SHA-256 hash that it is.
    pub fn from_foreign(digest: Digest) -> Sha256Hash {
        Sha256Hash(digest.0)
    }

    /// The digest that a foreign object with this hash has in a build.
    pub fn to_foreign(self) -> Digest {
        Digest(self.0)
    }
}

impl fmt::Display for Sha256Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Digest(self.0), f)
    }
}

/// A SHA-256 hash and a size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct RemoteDigest {
    pub hash: Sha256Hash,
    pub size: u64,
}

impl RemoteDigest {
    pub fn of(bytes: &[u8]) -> RemoteDigest {
        RemoteDigest { hash: Sha256Hash(Sha256::digest(bytes).into()), size: bytes.len() as u64 }
    }

    /// `None` unless `digest` is there and well formed.
    pub fn decode(digest: Option<&proto::Digest>) -> Option<RemoteDigest> {
        let size = u64::try_from(digest?.size_bytes).ok().filter(|size| *size < LARGEST)?;
        let name = RemoteDigest { hash: Sha256Hash(Digest::from_hex(&digest?.hash)?.0), size };
        (size > 0 || name == RemoteDigest::of(b"")).then_some(name)
    }

    pub fn encode(&self) -> proto::Digest {
        proto::Digest { hash: self.hash.to_string(), size_bytes: self.size as i64 }
    }

    /// The *foreign* object for a blob that is known by this name alone.
    pub fn foreign(&self, kind: Kind) -> Object {
        if self.size == 0 { Object::of(b"", kind) } else { Object::new(self.hash.to_foreign(), self.size, kind) }
    }

    /// The name of `object`, supposing that it is foreign.
    pub fn of_foreign(object: &Object) -> RemoteDigest {
        RemoteDigest { hash: Sha256Hash::from_foreign(object.digest), size: object.size() }
    }
}

/// Writes `HASH/SIZE`, as the name of a ByteStream resource has it.
impl fmt::Display for RemoteDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.hash, self.size)
    }
}

/// Computes the digest of what is written to it.
#[derive(Default)]
pub struct RemoteHasher {
    hasher: Sha256,
    pub size: u64,
}

impl RemoteHasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
        self.size += bytes.len() as u64;
    }

    pub fn finish(self) -> RemoteDigest {
        RemoteDigest { hash: Sha256Hash(self.hasher.finalize().into()), size: self.size }
    }
}

impl Write for RemoteHasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
