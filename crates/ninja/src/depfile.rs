//! Depfiles, in which a compiler lists the files that it has read, in the syntax of make.

/// The prerequisites of all rules in `text`.
pub fn prerequisites(text: &str) -> Vec<String> {
    let text = text.replace("\\\r\n", " ").replace("\\\n", " ");
    let mut all = Vec::new();
    for line in text.lines() {
        let (mut word, mut is_after_colon) = (String::new(), false);
        let mut letters = line.chars().chain([' ']).peekable();
        while let Some(letter) = letters.next() {
            match letter {
                '\\' => word.push(letters.next_if(|next| matches!(next, ' ' | '#' | ':' | '\\')).unwrap_or('\\')),
                '$' => word.push(letters.next_if_eq(&'$').unwrap_or('$')),
                ':' if !is_after_colon && letters.peek().is_some_and(|next| next.is_whitespace()) => {
                    (word, is_after_colon) = (String::new(), true);
                }
                ' ' | '\t' => {
                    all.extend(Some(std::mem::take(&mut word)).filter(|word| is_after_colon && !word.is_empty()))
                }
                other => word.push(other),
            }
        }
    }
    all
}

#[cfg(test)]
mod tests {
    #[test]
    fn escapes_and_several_rules_are_read() {
        let text = "a.o a.d: a.c my\\ file.h \\\n  cost$$.h \\#1.h c:d.h\r\n\nmy\\ file.h:\nb.o : b.h";
        assert_eq!(super::prerequisites(text), ["a.c", "my file.h", "cost$.h", "#1.h", "c:d.h", "b.h"]);
    }
}
