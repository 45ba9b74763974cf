//! Zstandard for blobs on their way to and from a server.

use std::io::{self, BufRead, Read};

use crate::proto::compressor::Value;

/// A smaller blob would save less than its digest takes.
const SMALLEST_BYTES: usize = 256;
/// How much of a blob is compressed to learn whether the rest is worth it.
pub const SAMPLE_BYTES: usize = 64 << 10;
/// The quickest of the usual levels of compression, since a build waits for its uploads.
pub const LEVEL: i32 = 1;

/// The form in which the bytes of a blob travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    Zstd,
}

impl Encoding {
    /// Chooses Zstandard if it is among the `compressors` that a message names.
    pub fn best_of(compressors: &[i32]) -> Encoding {
        if compressors.contains(&Encoding::Zstd.number()) { Encoding::Zstd } else { Encoding::Plain }
    }

    /// Its number in the protocol.
    pub fn number(self) -> i32 {
        match self {
            Encoding::Plain => Value::Identity as i32,
            Encoding::Zstd => Value::Zstd as i32,
        }
    }

    /// What stands before the digest in the name of a ByteStream resource.
    pub fn resource_kind(self) -> &'static str {
        match self {
            Encoding::Plain => "blobs",
            Encoding::Zstd => "compressed-blobs/zstd",
        }
    }

    /// Reads the blob that `data` encodes.
    pub fn reader<'a>(self, data: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Encoding::Plain => Box::new(data),
            Encoding::Zstd => Box::new(zstd::Decoder::with_buffer(data)?),
        })
    }
}

/// A whole blob as a batch holds it.
#[derive(Clone)]
pub struct Encoded {
    pub encoding: Encoding,
    pub data: Vec<u8>,
}

impl Encoded {
    /// Compresses `bytes`, if the server `accepts` that and they shrink.
    pub fn new(bytes: Vec<u8>, accepts: Encoding) -> Encoded {
        let is_long = bytes.len() > SAMPLE_BYTES;
        let is_promising = accepts == Encoding::Zstd && (!is_long || compressed(&bytes[..SAMPLE_BYTES]).is_some());
        if is_promising && let Some(data) = compressed(&bytes) {
            return Encoded { encoding: Encoding::Zstd, data };
        }
        Encoded { encoding: Encoding::Plain, data: bytes }
    }

    /// The bytes of a blob that should have `size` of them. At most one more is ever unpacked.
    pub fn decode(self, size: u64) -> io::Result<Vec<u8>> {
        if self.encoding == Encoding::Plain {
            return Ok(self.data);
        }
        let mut bytes = Vec::new();
        self.encoding.reader(&*self.data)?.take(size + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

/// `bytes` compressed, if that saves a tenth or more.
pub fn compressed(bytes: &[u8]) -> Option<Vec<u8>> {
    if bytes.len() < SMALLEST_BYTES {
        return None;
    }
    let data = zstd::bulk::compress(bytes, LEVEL).ok()?;
    (data.len() <= bytes.len() - bytes.len() / 10).then_some(data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_shrinks_is_compressed() {
        let mut noise = vec![0; 1000];
        fastrand::Rng::with_seed(1).fill(&mut noise);
        let text = b"some text ".repeat(100);
        assert_eq!(Encoded::new(noise, Encoding::Zstd).encoding, Encoding::Plain);
        assert_eq!(Encoded::new(text.clone(), Encoding::Plain).encoding, Encoding::Plain);
        let encoded = Encoded::new(text.clone(), Encoding::Zstd);
        assert!(encoded.data.len() < 100);
        assert_eq!(encoded.clone().decode(1000).unwrap(), text);
        assert_eq!(encoded.decode(10).unwrap().len(), 11);
    }
}
