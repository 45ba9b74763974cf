//! Counts the words of a text that carry meaning.

#[cfg(has_stop_words)]
const STOP_WORDS: &[&str] = &include!(concat!(env!("OUT_DIR"), "/stop_words.rs"));

#[derive(describe::Describe)]
pub struct Tally {
    pub words: usize,
}

pub fn tally(text: &str) -> Tally {
    #[cfg(feature = "ignore-case")]
    let text = text.to_lowercase();
    let kept = text.split_whitespace().filter(|word| !STOP_WORDS.contains(word));
    Tally { words: kept.count() }
}
