//! Damaging the store's records, whose envelope `docs/store.md` describes.

use xxhash_rust::xxh3::xxh3_128;

use crate::property::{check, config, mutated};

const TAG_BYTES: usize = 8;
/// The size of the tag and the length together.
const HEADER_BYTES: usize = 16;
const CHECKSUM_BYTES: usize = 16;

/// A record with the right length and checksum, whatever its payload is.
fn seal(tag: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut record = [tag, &(payload.len() as u64).to_le_bytes(), payload].concat();
    record.extend(xxh3_128(&record).to_le_bytes());
    record
}

/// Fuzzes the format of the record `sample`. `recode` decodes a record and encodes it again.
///
/// Damage must never give another value. A changed payload under a right checksum, which is what reaches the decoder
/// itself, must be refused or give a value that can be stored and read back.
pub fn fuzz(sample: &[u8], recode: impl Fn(&[u8]) -> Option<Vec<u8>>) {
    const CASES: u32 = 2000;
    assert_eq!(recode(sample).as_deref(), Some(sample));
    check(CASES, mutated(sample), |damaged| assert!(recode(&damaged).is_none_or(|again| again == sample)));

    let accepted = std::cell::Cell::new(0);
    check(CASES, mutated(&sample[HEADER_BYTES..sample.len() - CHECKSUM_BYTES]), |payload| {
        let record = seal(&sample[..TAG_BYTES], &payload);
        if let Some(again) = recode(&record) {
            assert_eq!(recode(&again), Some(again));
            accepted.set(accepted.get() + 1);
        }
    });
    assert!(accepted.get() > 0 || config(CASES).cases < 100, "no mutation got past the checksum");
}
