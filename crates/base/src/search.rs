//! Looking for texts in bytes that arrive piece by piece.

use std::io;

use aho_corasick::{AhoCorasick, packed};

const FEW: usize = 32;
const START_BYTES: usize = 5;

/// A sink that notes which of some texts occur in what is written to it.
pub struct Search {
    wanted: AhoCorasick,
    /// It passes over bytes that hold none of the texts many times as fast. It takes only a few texts, so
    /// it looks for the starts of many.
    sieve: Option<packed::Searcher>,
    found: Vec<bool>,
    /// The end of what has been written, in which an occurrence may have begun.
    tail: Vec<u8>,
}

impl Search {
    pub fn new<T: AsRef<[u8]>>(texts: impl IntoIterator<Item = T>) -> Search {
        let texts = Vec::from_iter(texts);
        let wanted = AhoCorasick::new(&texts).expect("the texts have far fewer than 2^31 bytes");
        let sieve = packed::Searcher::new(&texts).filter(|_| texts.len() <= FEW).or_else(|| {
            let starts = texts.iter().map(|text| &text.as_ref()[..text.as_ref().len().min(START_BYTES)]);
            packed::Searcher::new(std::collections::BTreeSet::from_iter(starts))
        });
        Search { found: vec![false; texts.len()], wanted, sieve, tail: Vec::new() }
    }

    /// The positions of the texts that have occurred, in the list that was given to [`Search::new`].
    pub fn found(&self) -> impl Iterator<Item = usize> {
        self.found.iter().enumerate().filter(|(_, found)| **found).map(|(position, _)| position)
    }

    /// Takes the texts at the positions that are `chosen` as not yet found.
    pub fn forget(&mut self, chosen: impl Fn(usize) -> bool) {
        self.found.iter_mut().enumerate().for_each(|(position, found)| *found &= !chosen(position));
        self.tail.clear();
    }

    pub fn scan(&mut self, bytes: &[u8]) {
        let overlap = self.wanted.max_pattern_len();
        self.tail.extend_from_slice(&bytes[..bytes.len().min(overlap)]);
        let first = self.sieve.as_ref().map_or(0, |sieve| sieve.find(bytes).map_or(bytes.len(), |found| found.start()));
        for found in [&self.tail, &bytes[first..]].into_iter().flat_map(|part| self.wanted.find_overlapping_iter(part))
        {
            self.found[found.pattern()] = true;
        }
        if bytes.len() > overlap {
            self.tail = bytes[bytes.len() - overlap..].to_vec();
        } else {
            self.tail.drain(..self.tail.len().saturating_sub(overlap));
        }
    }
}

impl io::Write for Search {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.scan(bytes);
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
    fn a_text_is_found_wherever_the_pieces_are_cut() {
        let bytes = b"some haystack with a needle in it";
        for size in 1..=bytes.len() {
            let mut search = Search::new(["needles", "a needle", "it", "sometimes"]);
            bytes.chunks(size).for_each(|piece| search.scan(piece));
            assert_eq!(Vec::from_iter(search.found()), [1, 2], "{size}");
        }
    }
}
