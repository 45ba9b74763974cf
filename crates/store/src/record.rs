//! The envelope of every stored file that is not a blob, and the encoding of what is inside.
//!
//! A record is an eight-byte tag (the format and its version), the length of the payload as a `u64`, the payload,
//! and the XXH3-128 of all that. Numbers are little-endian. Records may follow one another in a file.

use bytemuck::Pod;
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

const _: () = assert!(cfg!(target_endian = "little"), "records hold plain structs in little-endian layout");

/// The name and version of a format, such as `graph  2`.
pub type Tag = [u8; 8];

/// The size of the tag and the length together.
const HEADER_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 16;

/// Maps the store's file at `path` into memory, which for a large record is quicker than reading it.
pub fn map(path: &std::path::Path) -> Option<memmap2::Mmap> {
    let file = std::fs::File::open(path).ok()?;
    // SAFETY: tenon replaces such files by rename and never changes one in place, so the mapped bytes stay as they
    // are. Damage from before now fails the checksum.
    unsafe { memmap2::MmapOptions::new().populate().map(&file) }.ok()
}

/// Builds one record, field by field.
#[derive(Clone)]
pub struct Writer<'a> {
    /// The header and the fields that were copied.
    copied: Vec<u8>,
    borrowed: Vec<BorrowedTable<'a>>,
}

/// A large field that is written from where it lies, and is not copied first.
#[derive(Clone)]
struct BorrowedTable<'a> {
    /// Where it belongs among the copied bytes.
    position: usize,
    bytes: &'a [u8],
}

impl<'a> Writer<'a> {
    pub fn new(tag: &Tag) -> Writer<'a> {
        Writer { copied: [tag.as_slice(), &[0; 8]].concat(), borrowed: Vec::new() }
    }

    fn len(&self) -> usize {
        self.copied.len() + self.borrowed.iter().map(|table| table.bytes.len()).sum::<usize>()
    }

    pub fn put<T: Pod>(&mut self, value: &T) -> &mut Self {
        self.copied.extend_from_slice(bytemuck::bytes_of(value));
        self
    }

    /// Writes the number of `items`, and the padding that aligns the first of them.
    fn start_slice<T: Pod>(&mut self, items: &[T]) {
        self.put(&(items.len() as u64));
        let padding = self.len().next_multiple_of(align_of::<T>()) - self.len();
        self.copied.resize(self.copied.len() + padding, 0);
    }

    /// Writes the count as a `u64`, padding up to the alignment of `T`, and the items.
    pub fn slice<T: Pod>(&mut self, items: &[T]) -> &mut Self {
        self.start_slice(items);
        self.copied.extend_from_slice(bytemuck::cast_slice(items));
        self
    }

    /// Writes the same bytes as [`Writer::slice`], without copying the items first. This suits a large table.
    pub fn table<T: Pod>(&mut self, items: &'a [T]) -> &mut Self {
        self.start_slice(items);
        self.borrowed.push(BorrowedTable { position: self.copied.len(), bytes: bytemuck::cast_slice(items) });
        self
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.slice(text.as_bytes())
    }

    /// Hands the record to `take`, piece by piece.
    pub fn emit<E>(mut self, mut take: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let length = (self.len() - HEADER_BYTES) as u64;
        self.copied[8..HEADER_BYTES].copy_from_slice(&length.to_le_bytes());
        let mut checksum = Xxh3Default::new();
        let mut emit_piece = |piece: &[u8]| {
            checksum.update(piece);
            take(piece)
        };
        let mut position = 0;
        for table in &self.borrowed {
            emit_piece(&self.copied[position..table.position])?;
            emit_piece(table.bytes)?;
            position = table.position;
        }
        emit_piece(&self.copied[position..])?;
        take(&checksum.digest128().to_le_bytes())
    }

    /// The whole record, with its checksum.
    pub fn finish(self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len() + CHECKSUM_BYTES);
        let Ok(()) = self.emit(|piece| {
            bytes.extend_from_slice(piece);
            Ok::<(), std::convert::Infallible>(())
        });
        bytes
    }
}

/// Reads a payload back. Every method gives `None` if the bytes are not what it expects.
pub struct Reader<'a> {
    /// The record without its checksum.
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    /// The record that `bytes` starts with, if it is whole and has this tag.
    pub fn open(tag: &Tag, bytes: &'a [u8]) -> Option<Reader<'a>> {
        let length = u64::from_le_bytes(*bytes.strip_prefix(tag)?.first_chunk()?);
        let (record, rest) = bytes.split_at_checked(usize::try_from(length).ok()?.checked_add(HEADER_BYTES)?)?;
        (u128::from_le_bytes(*rest.first_chunk()?) == xxh3_128(record))
            .then_some(Reader { bytes: record, at: HEADER_BYTES })
    }

    /// Every whole record with this tag in `bytes`. Damage costs only the records that it touches.
    pub fn all(tag: &Tag, mut bytes: &'a [u8]) -> Vec<Reader<'a>> {
        let mut records = Vec::new();
        while !bytes.is_empty() {
            match Reader::open(tag, bytes) {
                Some(record) => {
                    bytes = &bytes[record.bytes.len() + CHECKSUM_BYTES..];
                    records.push(record);
                }
                // After damage, the next record may start at any byte.
                None => bytes = &bytes[1..],
            }
        }
        records
    }

    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        let taken = self.bytes.get(self.at..self.at.checked_add(count)?)?;
        self.at += count;
        Some(taken)
    }

    pub fn get<T: Pod>(&mut self) -> Option<T> {
        self.take(size_of::<T>()).map(bytemuck::pod_read_unaligned)
    }

    fn slice_bytes<T: Pod>(&mut self) -> Option<&'a [u8]> {
        let count = usize::try_from(self.get::<u64>()?).ok()?;
        self.at = self.at.next_multiple_of(align_of::<T>());
        self.take(count.checked_mul(size_of::<T>())?)
    }

    /// Borrows what [`Writer::slice`] wrote. The record must start at an address that is aligned for `T`.
    pub fn slice<T: Pod>(&mut self) -> Option<&'a [T]> {
        bytemuck::try_cast_slice(self.slice_bytes::<T>()?).ok()
    }

    /// Copies what [`Writer::slice`] wrote, from any address.
    pub fn vec<T: Pod>(&mut self) -> Option<Vec<T>> {
        self.slice_bytes::<T>().map(bytemuck::pod_collect_to_vec)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.slice_bytes::<u8>()?).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_testing::property::{check, mutated};

    fn record(text: &str) -> Vec<u8> {
        let mut writer = Writer::new(b"sample 1");
        writer.text(text).slice(&[1u64, 2]);
        writer.finish()
    }

    #[test]
    fn damage_loses_records_but_never_alters_one() {
        let file = [record("first"), record("second"), record("third")].concat();
        assert_eq!(Reader::all(b"sample 1", &file).len(), 3);
        assert!(Reader::open(b"sample 2", &file).is_none());
        check(5000, mutated(&file), |damaged| {
            for mut reader in Reader::all(b"sample 1", &damaged) {
                assert!(matches!(reader.text(), Some("first" | "second" | "third")));
                assert_eq!(reader.vec::<u64>(), Some(vec![1, 2]));
            }
        });
    }

    /// The simpler formats, such as the stat cache and the recorded size, consist of just these kinds of field.
    #[test]
    fn fuzz_each_kind_of_field() {
        let encode = |number: u32, text: &str, rows: &[[u64; 3]]| {
            let mut writer = Writer::new(b"sample 1");
            writer.put(&number).text(text).slice(rows).slice(rows);
            writer.finish()
        };
        tenon_testing::record::fuzz(&encode(7, "é", &[[1, 2, 3]; 2]), |bytes| {
            let mut reader = Reader::all(b"sample 1", bytes).pop()?;
            let (number, text, copied) = (reader.get()?, reader.text()?, reader.vec()?);
            reader.slice::<[u64; 3]>().map(|_| encode(number, text, &copied))
        });
    }

    #[test]
    fn a_torn_record_does_not_hide_the_next() {
        let file = [&record("first")[..20], &record("second")].concat();
        assert_eq!(Reader::all(b"sample 1", &file)[0].text(), Some("second"));
    }
}
