//! Zstandard for blobs on their way to and from a server.

use std::io::{self, BufRead, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};

use ruzstd::encoding::{self, CompressionLevel};

use crate::proto::compressor::Value;
use tenon_fetch::ZstdReader;

/// A smaller blob would save less than its digest takes.
const SMALLEST_BYTES: usize = 256;
/// How much of a blob is compressed to learn whether the rest is worth it.
pub const SAMPLE_BYTES: usize = 64 << 10;
/// The most that the reference decoder accepts by default.
const MAX_WINDOW_BYTES: u64 = 128 << 20;

/// The form in which the bytes of a blob travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    Zstd,
}

impl Encoding {
    /// Zstandard if it is among the `compressors` that a message names.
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
    pub fn reader<'a>(self, data: impl BufRead + 'a) -> Box<dyn Read + 'a> {
        match self {
            Encoding::Plain => Box::new(data),
            Encoding::Zstd => Box::new(ZstdReader::new(data, MAX_WINDOW_BYTES)),
        }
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
        self.encoding.reader(&*self.data).take(size + 1).read_to_end(&mut bytes)?;
        Ok(bytes)
    }
}

/// `bytes` compressed, if that saves a tenth or more.
pub fn compressed(bytes: &[u8]) -> Option<Vec<u8>> {
    if bytes.len() < SMALLEST_BYTES {
        return None;
    }
    let data = encoding::compress_to_vec(bytes, CompressionLevel::Fastest);
    (data.len() <= bytes.len() - bytes.len() / 10).then_some(data)
}

/// Writes to `sink`, as one frame, what `produce` writes. If `sink` fails, so does a later write of `produce`.
///
/// The encoder pulls its input and the store pushes it, so the encoder runs on a thread of its own.
pub fn compress_stream<T>(sink: &mut (impl Write + Send), produce: impl FnOnce(&mut dyn Write) -> T) -> io::Result<T> {
    let (sender, parts) = mpsc::sync_channel(2);
    let has_failed = AtomicBool::new(false);
    let input = EncoderInput { parts, part: io::Cursor::default() };
    let output = EncoderOutput { sink, has_failed: &has_failed };
    std::thread::scope(|scope| {
        let encode = || encoding::compress(input, output, CompressionLevel::Fastest);
        std::thread::Builder::new().name("zstd".to_owned()).spawn_scoped(scope, encode)?;
        Ok(produce(&mut ToEncoder { sender, has_failed: &has_failed }))
    })
}

struct ToEncoder<'a> {
    sender: SyncSender<Vec<u8>>,
    has_failed: &'a AtomicBool,
}

impl Write for ToEncoder<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.has_failed.load(Ordering::Relaxed) || self.sender.send(bytes.to_vec()).is_err() {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct EncoderInput {
    parts: Receiver<Vec<u8>>,
    part: io::Cursor<Vec<u8>>,
}

impl Read for EncoderInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.part.fill_buf()?.is_empty() {
            let Ok(next) = self.parts.recv() else { return Ok(0) };
            self.part = io::Cursor::new(next);
        }
        self.part.read(buffer)
    }
}

/// Notes a failure and drops all that follows it, because the encoder panics if a write fails.
struct EncoderOutput<'a, W> {
    sink: &'a mut W,
    has_failed: &'a AtomicBool,
}

impl<W: Write> Write for EncoderOutput<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !self.has_failed.load(Ordering::Relaxed) && self.sink.write_all(bytes).is_err() {
            self.has_failed.store(true, Ordering::Relaxed);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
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

    #[test]
    fn a_sink_that_fails_stops_the_producer() {
        let mut full: &mut [u8] = &mut [];
        let produced = compress_stream(&mut full, |to| io::copy(&mut io::repeat(1), to)).unwrap();
        assert_eq!(produced.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }
}
