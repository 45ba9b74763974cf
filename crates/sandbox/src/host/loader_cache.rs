//! Reading glibc's `ld.so.cache`.
//!
//! After a header of 48 bytes, with the number of entries at offset 20, come entries of 24 bytes: flags, the offsets
//! of the name and of the path, an unused word, and the hardware capabilities. Offsets count from the header, which
//! before glibc 2.32 followed a table in an older format.

use tenon_store::{Digest, Hasher};

const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const OLD_MAGIC: &[u8] = b"ld.so-1.7.0";

/// A digest of all that `cache` says about the library `name`; or of all of it, if its format is not known.
pub fn entries_for(cache: &[u8], name: &[u8]) -> Digest {
    parse(cache, name).unwrap_or_else(|| Digest::of(cache))
}

fn parse(mut cache: &[u8], name: &[u8]) -> Option<Digest> {
    let word = |bytes: &[u8], at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
    if cache.starts_with(OLD_MAGIC) {
        cache = cache.get((16 + 12 * word(cache, 12)?).next_multiple_of(8)..)?;
    }
    cache.strip_prefix(MAGIC)?;
    let mut hasher = Hasher::new("library 1");
    for entry in cache.get(48..48 + 24 * word(cache, 20)?)?.chunks_exact(24) {
        if cache.get(word(entry, 4)?..)?.strip_prefix(name).is_some_and(|rest| rest.first() == Some(&0)) {
            let path = cache.get(word(entry, 8)?..)?.split(|byte| *byte == 0).next()?;
            hasher.bytes(&entry[..4]).bytes(path).bytes(&entry[16..]);
        }
    }
    Some(hasher.finish())
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_testing::property;

    fn cache(libraries: &[(&str, &str)]) -> Vec<u8> {
        let mut table = [MAGIC, &(libraries.len() as u32).to_le_bytes(), &[0; 24]].concat();
        let mut strings = Vec::new();
        for (name, path) in libraries {
            let at = (48 + 24 * libraries.len() + strings.len()) as u32;
            table.extend([0x303, at, at + name.len() as u32 + 1, 0, 0, 0].map(u32::to_le_bytes).concat());
            strings.extend(format!("{name}\0{path}\0").bytes());
        }
        [table, strings].concat()
    }

    #[test]
    fn only_the_entries_of_one_name_count() {
        let libc = ("libc.so.6", "/lib/libc.so.6");
        let of = |libraries: &[(&str, &str)]| entries_for(&cache(libraries), b"libc.so.6");
        assert_eq!(of(&[libc]), of(&[("libc.so.60", "/lib/other"), libc]));
        assert_ne!(of(&[libc]), of(&[("libc.so.6", "/usr/local/lib/libc.so.6"), libc]));
        assert_ne!(of(&[libc]), of(&[]));
        property::check(2000, property::mutated(&cache(&[libc, libc])), |bytes| _ = entries_for(&bytes, b"libc.so.6"));
    }
}
