//! Copying bytes while they are hashed.

use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::mpsc::TrySendError::{Disconnected, Full};
use std::sync::{Mutex, mpsc};

use blake3::hazmat::{self, ChainingValue, HasherExt, Mode};

use super::{IoContext, Kind, Object, Result};
use tenon_base::lock;

/// A long stream is hashed in pieces of this size. As a power of two, each is a whole subtree of BLAKE3's tree.
const PIECE: u64 = 1 << 20;
/// This is large enough for BLAKE3's widest SIMD, and small enough to stay in the processor's cache.
const STEP: usize = 128 << 10;

struct Transfer<'a> {
    from: &'a mut dyn Read,
    origin: &'a Path,
    to: &'a mut dyn Write,
    destination: &'a Path,
}

/// Copies `from` to `to` in constant memory, and returns the bytes' object as a plain file. The paths are only used
/// in error messages.
pub fn copy_hashing(from: &mut dyn Read, origin: &Path, to: &mut dyn Write, destination: &Path) -> Result<Object> {
    // One stream at a time gets a helper. Where there are more, the cores are busy anyway.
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
    /// Reads once into `buffer`, passes that on, and gives it.
    fn step<'b>(&mut self, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        let count = loop {
            match self.from.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                other => break other.cannot("read", self.origin)?,
            }
        };
        self.to.write_all(&buffer[..count]).cannot("write", self.destination)?;
        Ok(&buffer[..count])
    }

    /// Goes on until `hasher` has had `length` bytes, or the stream ends.
    fn hash_up_to(&mut self, length: u64, hasher: &mut blake3::Hasher) -> Result<()> {
        // Buffers are pooled, not kept by each thread: a remote build has hundreds of threads, and few copy at one time.
        static IDLE_BUFFERS: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());
        let mut buffer = lock(&IDLE_BUFFERS).pop().unwrap_or_else(|| vec![0; STEP]);
        while let room @ 1.. = (length - hasher.count()).min(STEP as u64)
            && let bytes @ [_, ..] = self.step(&mut buffer[..room as usize])?
        {
            hasher.update(bytes);
        }
        lock(&IDLE_BUFFERS).push(buffer);
        Ok(())
    }

    /// Copies the next piece, and leaves it in `piece`. That is shorter at the end of the stream.
    fn next_piece(&mut self, piece: &mut Vec<u8>) -> Result<()> {
        piece.resize(PIECE as usize, 0);
        let mut length = 0;
        while let room @ 1.. = (piece.len() - length).min(STEP)
            && let count @ 1.. = self.step(&mut piece[length..length + room])?.len()
        {
            length += count;
        }
        piece.truncate(length);
        Ok(())
    }

    /// Copies the rest after the `first` piece, while another thread hashes it.
    fn hash_in_pieces(&mut self, first: &blake3::Hasher, spare: &mut Vec<Vec<u8>>) -> Result<Object> {
        let value_of =
            |offset, piece: &[u8]| blake3::Hasher::new().set_input_offset(offset).update(piece).finalize_non_root();
        let (mut values, mut size) = (vec![(0, first.finalize_non_root())], PIECE);
        std::thread::scope(|scope| {
            let ((to_helper, waiting), (back, hashed)) = (mpsc::sync_channel::<(u64, Vec<u8>)>(1), mpsc::channel());
            let help = move || waiting.iter().try_for_each(|(at, piece)| back.send((at, value_of(at, &piece), piece)));
            // Without the helper, all is hashed here.
            let _ = std::thread::Builder::new().spawn_scoped(scope, help);
            loop {
                let (at, mut piece) = (size, spare.pop().unwrap_or_default());
                self.next_piece(&mut piece)?;
                if piece.is_empty() {
                    break;
                }
                size += piece.len() as u64;
                // A piece for which the helper has no room is hashed here.
                if let Err(Full((at, piece)) | Disconnected((at, piece))) = to_helper.try_send((at, piece)) {
                    values.push((at, value_of(at, &piece)));
                    spare.push(piece);
                }
                for (at, value, piece) in hashed.try_iter() {
                    values.push((at, value));
                    spare.push(piece);
                }
                if !size.is_multiple_of(PIECE) {
                    break;
                }
            }
            drop(to_helper);
            for (at, value, piece) in hashed {
                values.push((at, value));
                spare.push(piece);
            }
            Ok::<_, super::Error>(())
        })?;
        values.sort_unstable();
        let hash = match halves(&Vec::from_iter(values.into_iter().map(|(_, value)| value))) {
            Some([left, right]) => hazmat::merge_subtrees_root(&left, &right, Mode::Hash),
            None => first.finalize(),
        };
        Ok(Object::new(hash.into(), size, Kind::File))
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
