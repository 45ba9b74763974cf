//! The difference between two lists of words.

use foldhash::HashMap;

use tenon_graph::{Graph, Step};

/// Words or entries that went, and those that came.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Diff {
    pub removed: Vec<String>,
    pub added: Vec<String>,
}

impl Diff {
    /// Compares the two as multisets. If only their order differs, it gives the part in which it does.
    fn of<'a>(before: impl Iterator<Item = &'a str>, after: impl Iterator<Item = &'a str>) -> Option<Diff> {
        let (before, after) = (Vec::from_iter(before), Vec::from_iter(after));
        if before == after {
            return None;
        }
        let start = before.iter().zip(&after).take_while(|(old, new)| old == new).count();
        let end =
            before[start..].iter().rev().zip(after[start..].iter().rev()).take_while(|(old, new)| old == new).count();
        let (before, after) = (&before[start..before.len() - end], &after[start..after.len() - end]);
        let without = |words: &[&str], others: &[&str]| {
            let mut counts: HashMap<&str, isize> = HashMap::default();
            others.iter().for_each(|word| *counts.entry(word).or_default() += 1);
            let is_extra =
                |word: &&&str| counts.get_mut(**word).is_none_or(|count| std::mem::replace(count, *count - 1) <= 0);
            words.iter().filter(is_extra).map(|word| (*word).to_owned()).collect::<Vec<_>>()
        };
        let diff = Diff { removed: without(before, after), added: without(after, before) };
        Some(if diff == Diff::default() {
            Diff { removed: without(before, &[]), added: without(after, &[]) }
        } else {
            diff
        })
    }

    pub(super) fn of_lines(before: &[String], after: &[String]) -> Option<Diff> {
        Diff::of(before.iter().map(String::as_str), after.iter().map(String::as_str))
    }

    /// A script is one word of its command, so words are split further, unless only white space differs.
    pub(super) fn of_commands(before: (&Graph, &Step), after: (&Graph, &Step)) -> Option<Diff> {
        let words = |(graph, step): (&Graph, &Step)| Vec::from_iter(graph.words(step.command)).into_iter();
        let whole = Diff::of(words(before), words(after))?;
        Some(
            Diff::of(words(before).flat_map(str::split_whitespace), words(after).flat_map(str::split_whitespace))
                .unwrap_or(whole),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::Diff;

    fn diff(before: &str, after: &str) -> Option<(String, String)> {
        Diff::of(before.split(' '), after.split(' ')).map(|diff| (diff.removed.join(" "), diff.added.join(" ")))
    }

    #[test]
    fn a_diff_holds_only_the_words_that_differ() {
        assert_eq!(diff("cc -O2 -c a.c -g", "cc -O3 -c a.c"), Some(("-O2 -g".into(), "-O3".into())));
        assert_eq!(diff("cc -x -x a", "cc -x a"), Some(("-x".into(), String::new())));
        assert_eq!(diff("ld a b c", "ld b a c"), Some(("a b".into(), "b a".into())));
        assert_eq!(diff("cc a", "cc a"), None);
    }
}
