//! Digests, the hasher that makes keys, and objects, which name a file, symlink or tree by its content.

use std::fmt;

use bytemuck::{Pod, Zeroable};

/// A BLAKE3 hash.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Digest {
        blake3::hash(bytes).into()
    }

    /// The form in which records hold an optional digest.
    pub fn or_zero(digest: Option<Digest>) -> Digest {
        digest.unwrap_or_default()
    }

    /// The inverse of [`Digest::or_zero`].
    pub fn unless_zero(self) -> Option<Digest> {
        (self != Digest::default()).then_some(self)
    }

    pub fn from_hex(text: &str) -> Option<Digest> {
        blake3::Hash::from_hex(text).ok().map(Digest::from)
    }
}

impl From<blake3::Hash> for Digest {
    fn from(hash: blake3::Hash) -> Digest {
        Digest(hash.into())
    }
}

impl std::hash::Hash for Digest {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        // A digest is random already, so its first bytes are enough.
        state.write_u64(bytemuck::pod_read_unaligned(&self.0[..8]));
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&blake3::Hash::from(self.0).to_hex())
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl serde::Serialize for Digest {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Hashes a sequence of fields so that no two sequences give the same bytes.
///
/// The bytes are gathered first, since BLAKE3 is several times quicker on one long input than on many short ones.
pub struct Hasher(Vec<u8>);

impl Hasher {
    /// `purpose` keeps hashes of different things apart. Changing it invalidates what was stored under them.
    pub fn new(purpose: &str) -> Hasher {
        let mut hasher = Hasher(Vec::with_capacity(1000));
        hasher.text(purpose);
        hasher
    }

    /// Adds the number in groups of seven bits, lowest first. The top bit of a byte says that another follows.
    #[inline]
    pub fn number(&mut self, mut number: u64) -> &mut Hasher {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
        self
    }

    /// Adds the length, and then the bytes.
    #[inline]
    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Hasher {
        self.number(bytes.len() as u64).0.extend_from_slice(bytes);
        self
    }

    #[inline]
    pub fn text(&mut self, text: &str) -> &mut Hasher {
        self.bytes(text.as_bytes())
    }

    /// Adds the number of texts, and then each of them.
    pub fn texts<S: AsRef<str>>(
        &mut self,
        texts: impl IntoIterator<Item = S, IntoIter: ExactSizeIterator>,
    ) -> &mut Hasher {
        let texts = texts.into_iter();
        self.number(texts.len() as u64);
        for text in texts {
            self.text(text.as_ref());
        }
        self
    }

    #[inline]
    pub fn digest(&mut self, digest: &Digest) -> &mut Hasher {
        self.0.extend_from_slice(&digest.0);
        self
    }

    #[inline]
    pub fn object(&mut self, object: &Object) -> &mut Hasher {
        self.digest(&object.digest).number(object.kind() as u64)
    }

    pub fn finish(&self) -> Digest {
        Digest::of(&self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    File,
    Executable,
    /// Its blob is the link's target.
    Symlink,
    /// Its blob is an encoded [`super::Tree`].
    Tree,
}

impl Kind {
    const ALL: [Kind; 4] = [Kind::File, Kind::Executable, Kind::Symlink, Kind::Tree];

    /// The kind of a regular file with the permissions `mode`.
    pub fn of_file(mode: u32) -> Kind {
        if mode & 0o111 == 0 { Kind::File } else { Kind::Executable }
    }

    /// The letter that stands for the kind in dumps and ids, as in justbuild.
    pub fn letter(self) -> &'static str {
        ["f", "x", "l", "t"][self as usize]
    }

    pub fn from_letter(letter: &str) -> Option<Kind> {
        Kind::ALL.into_iter().find(|kind| kind.letter() == letter)
    }
}

/// A file, symlink or tree, named by its content.
///
/// Records hold these bytes as they are: the digest, then a number with the kind in its lowest two bits and the size
/// above them.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Object {
    pub digest: Digest,
    size_and_kind: u64,
}

impl Object {
    pub fn new(digest: Digest, size: u64, kind: Kind) -> Object {
        Object { digest, size_and_kind: size << 2 | kind as u64 }
    }

    pub fn of(bytes: &[u8], kind: Kind) -> Object {
        Object::new(Digest::of(bytes), bytes.len() as u64, kind)
    }

    /// The size of the blob. For a tree, this is the size of its encoding and not of the files in it.
    pub fn size(&self) -> u64 {
        self.size_and_kind >> 2
    }

    pub fn kind(&self) -> Kind {
        Kind::ALL[self.size_and_kind as usize & 3]
    }

    pub fn is_tree(&self) -> bool {
        self.kind() == Kind::Tree
    }

    /// The JSON form that `--dump-artifacts` and the like print.
    pub fn describe(&self) -> serde_json::Value {
        serde_json::json!({"file_type": self.kind().letter(), "id": self.digest, "size": self.size()})
    }

    pub fn with_kind(&self, kind: Kind) -> Object {
        Object::new(self.digest, self.size(), kind)
    }
}

impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}:{}:{}]", self.digest, self.size(), self.kind().letter())
    }
}

impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
