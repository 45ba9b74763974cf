//! Copying bytes while they are hashed.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Mutex;

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

use super::{IoContext, Kind, Object, Result};
use tenon_base::lock;

/// A long stream is hashed in pieces of this size. As a power of two, each is a whole subtree of BLAKE3's tree.
const PIECE: u64 = 1 << 20;
/// Reading keeps no more threads than this busy with hashing.
const HELPERS: usize = 3;

struct Transfer<'a> {
    from: &'a mut dyn Read,
    origin: &'a Path,
    to: &'a mut dyn Write,
    destination: &'a Path,
}

/// Copies `from` to `to` in constant memory, and returns the bytes' object as a plain file. The paths are only used
/// in error messages.
pub fn copy_hashing(from: &mut dyn Read, origin: &Path, to: &mut dyn Write, destination: &Path) -> Result<Object> {
    // One stream at a time gets helpers. Where there are more, the cores are busy anyway.
    static SPARE_PIECES: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
    let (mut transfer, mut hasher) = (Transfer { from, origin, to, destination }, blake3::Hasher::new());
    transfer.hash_up_to(PIECE, &mut hasher)?;
    if hasher.count() == PIECE {
        match SPARE_PIECES.try_lock() {
            Ok(mut spare) => return transfer.hash_in_pieces(&hasher, &mut spare),
            Err(_) => transfer.hash_up_to(u64::MAX, &mut hasher)?,
        }
    }
    Ok(Object::new(hasher.finalize().into(), hasher.count(), Kind::File))
}

impl Transfer<'_> {
    fn hash_up_to(&mut self, length: u64, hasher: &mut blake3::Hasher) -> Result<()> {
        // Buffers are pooled, not kept by each thread: a remote build has hundreds of threads, and few copy at one time.
        static IDLE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
        let (mut from, mut buffer) = (self.from.take(length), lock(&IDLE_BUFFERS).pop().unwrap_or_default());
        // This is large enough for BLAKE3's widest SIMD, and small enough to stay in the processor's cache.
        buffer.resize(128 << 10, 0);
        loop {
            let count = match from.read(&mut buffer) {
                Ok(0) => break,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other.cannot("read", self.origin)?,
            };
            hasher.update(&buffer[..count]);
            self.to.write_all(&buffer[..count]).cannot("write", self.destination)?;
        }
        lock(&IDLE_BUFFERS).push(buffer);
        Ok(())
    }

    /// Copies the rest after the `first` piece, while other threads hash it.
    fn hash_in_pieces(&mut self, first: &blake3::Hasher, spare: &mut Vec<Vec<u8>>) -> Result<Object> {
        let (mut values, mut size) = (vec![first.finalize_non_root()], PIECE);
        let mut under_way: VecDeque<Hashing> = VecDeque::new();
        loop {
            let mut piece = spare.pop().unwrap_or_else(|| Vec::with_capacity(PIECE as usize));
            piece.clear();
            let length = self.from.take(PIECE).read_to_end(&mut piece).cannot("read", self.origin)? as u64;
            self.to.write_all(&piece).cannot("write", self.destination)?;
            under_way.extend((length > 0).then(|| Hashing::start(piece, size)));
            size += length;
            let left_running = if length == PIECE { HELPERS } else { 0 };
            for (value, piece) in under_way.drain(..under_way.len().saturating_sub(left_running)).map(Hashing::end) {
                values.push(value);
                spare.push(piece);
            }
            if length < PIECE {
                break;
            }
        }
        let hash = match halves(&values) {
            Some([left, right]) => hazmat::merge_subtrees_root(&left, &right, Mode::Hash),
            None => first.finalize(),
        };
        Ok(Object::new(hash.into(), size, Kind::File))
    }
}

/// The hashing of one piece. It gives the piece back for further use.
struct Hashing(std::sync::mpsc::Receiver<(ChainingValue, Vec<u8>)>);

impl Hashing {
    fn start(piece: Vec<u8>, offset: u64) -> Hashing {
        // The threads of the global pool may all be waiting for this very stream, so these are others.
        static POOL: std::sync::LazyLock<Option<rayon::ThreadPool>> =
            std::sync::LazyLock::new(|| rayon::ThreadPoolBuilder::new().num_threads(HELPERS).build().ok());
        let (sender, receiver) = std::sync::mpsc::channel();
        let hash = move || {
            let value = blake3::Hasher::new().set_input_offset(offset).update(&piece).finalize_non_root();
            // After an error in the stream, nobody waits for the value.
            let _ = sender.send((value, piece));
        };
        match &*POOL {
            Some(pool) => pool.spawn_fifo(hash),
            None => hash(),
        }
        Hashing(receiver)
    }

    fn end(self) -> (ChainingValue, Vec<u8>) {
        self.0.recv().expect("hashing a piece cannot fail")
    }
}

/// The values of the two subtrees over the pieces with these `values`, unless there is only one piece.
fn halves(values: &[ChainingValue]) -> Option<[ChainingValue; 2]> {
    let (left, right) = values.split_at(1 << (values.len() - 1).checked_ilog2()?);
    let merged = |[left, right]: [ChainingValue; 2]| hazmat::merge_subtrees_non_root(&left, &right, Mode::Hash);
    Some([left, right].map(|side| halves(side).map_or(side[0], merged)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_of_any_length_has_the_hash_of_its_bytes() {
        let mut bytes = vec![0; 7 * PIECE as usize + 1];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        for length in (1..=7).flat_map(|pieces| [0, 1, 2].map(|more| pieces * PIECE as usize - 1 + more)) {
            let (bytes, path, mut copy) = (&bytes[..length], Path::new(""), Vec::new());
            let (mut from, mut first) = (bytes, blake3::Hasher::new());
            let mut transfer = Transfer { from: &mut from, origin: path, to: &mut copy, destination: path };
            transfer.hash_up_to(PIECE, &mut first).unwrap();
            let whole = Object::of(bytes, Kind::File);
            if first.count() == PIECE {
                assert_eq!(transfer.hash_in_pieces(&first, &mut Vec::new()).unwrap(), whole, "{length}");
            }
            assert!(copy == bytes, "{length}");
            assert_eq!(copy_hashing(&mut &*copy, path, &mut io::sink(), path).unwrap(), whole, "{length}");
        }
    }
}
