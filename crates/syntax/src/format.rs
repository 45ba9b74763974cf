//! The one layout of description files: commas first, and whatever fits in a line on one line.
//!
//! Only white space changes. Keys keep their order, repeated ones included, and strings and numbers their spelling.

use super::{Json, Kind, Member};
use tenon_base::text::push_quoted;

/// In characters. Files laid out for justbuild keep to this too, so formatting them changes nothing.
const WIDTH: usize = 79;

/// `json` laid out, with a final newline.
pub fn format(json: &Json) -> String {
    let mut out = String::with_capacity(json.place.text().len() + 1);
    push(&mut out, json, 0);
    out.push('\n');
    out
}

/// `json` on one line. Unlike [`format`], this does not go by the text at its places, which may be Justlang.
pub fn write(json: &Json, out: &mut String) {
    match &json.kind {
        Kind::Null => out.push_str("null"),
        Kind::Bool(truth) => out.push_str(&truth.to_string()),
        // `-0` would be read as zero without a sign.
        Kind::Number(number) if *number == 0.0 && number.is_sign_negative() => out.push_str("-0.0"),
        Kind::Number(number) => out.push_str(format!("{number:?}").trim_end_matches(".0")),
        Kind::String(text) => push_quoted(out, text),
        Kind::List(items) => push_entries(out, ['[', ']'], items, None, |out, item| write(item, out)),
        Kind::Object(members) => push_entries(out, ['{', '}'], members, None, |out, member| {
            push_quoted(out, &member.key);
            out.push_str(": ");
            write(&member.value, out);
        }),
    }
}

/// What is left of `room` after `json` on one line, if it fits. It stops early, so that layout takes linear time.
fn left_after(json: &Json, room: usize) -> Option<usize> {
    let text = |room: usize, text: &str| room.checked_sub(text.chars().take(room + 1).count());
    // Two brackets, and two characters between one entry and the next.
    let inside = |entries: usize| room.checked_sub(2 * entries.max(1));
    match &json.kind {
        Kind::List(items) => items.iter().try_fold(inside(items.len())?, |room, item| left_after(item, room)),
        Kind::Object(members) => members.iter().try_fold(inside(members.len())?, |room, member| {
            left_after(&member.value, text(room, member.key_place.text())?.checked_sub(2)?)
        }),
        _ => text(room, json.place.text()),
    }
}

fn fits(json: &Json, column: usize) -> bool {
    left_after(json, WIDTH.saturating_sub(column)).is_some()
}

fn new_line(out: &mut String, indent: usize) {
    out.push('\n');
    out.extend(std::iter::repeat_n(' ', indent));
}

/// Appends `json`, which starts in the column `indent`.
fn push(out: &mut String, json: &Json, indent: usize) {
    push_laid(out, json, (!fits(json, indent)).then_some(indent));
}

/// With `indent`, each entry gets a line of its own.
fn push_laid(out: &mut String, json: &Json, indent: Option<usize>) {
    match &json.kind {
        Kind::List(items) => push_entries(out, ['[', ']'], items, indent, |out, item| match indent {
            Some(indent) => push(out, item, indent + 2),
            None => push_laid(out, item, None),
        }),
        Kind::Object(members) => {
            push_entries(out, ['{', '}'], members, indent, |out, member| push_member(out, member, indent))
        }
        _ => out.push_str(json.place.text()),
    }
}

fn push_member(out: &mut String, member: &Member, indent: Option<usize>) {
    let key = member.key_place.text();
    out.push_str(key);
    out.push(':');
    let can_break = matches!(member.value.kind, Kind::List(_) | Kind::Object(_));
    match indent.filter(|indent| can_break && !fits(&member.value, indent + 4 + key.chars().count())) {
        Some(indent) => {
            new_line(out, indent + 2);
            push(out, &member.value, indent + 2);
        }
        None => {
            out.push(' ');
            push_laid(out, &member.value, None);
        }
    }
}

fn push_entries<T>(
    out: &mut String,
    [open, close]: [char; 2],
    entries: &[T],
    indent: Option<usize>,
    push_entry: impl Fn(&mut String, &T),
) {
    let indent = indent.filter(|_| !entries.is_empty());
    out.push(open);
    out.extend(indent.map(|_| ' '));
    for (at, entry) in entries.iter().enumerate() {
        if at > 0 {
            indent.into_iter().for_each(|indent| new_line(out, indent));
            out.push_str(", ");
        }
        push_entry(out, entry);
    }
    indent.into_iter().for_each(|indent| new_line(out, indent));
    out.push(close);
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::parse;

    fn formatted(text: &str) -> String {
        format(&parse("F", text.into()).unwrap().root)
    }

    #[test]
    fn a_line_may_be_filled_to_its_last_column() {
        let entry = |length: usize| format!("{{\"b\":[],\"a\":[\"{}\"]}}", "é".repeat(length));
        assert_eq!(formatted(&entry(59)), format!("{{\"b\": [], \"a\": [\"{}\"]}}\n", "é".repeat(59)));
        assert_eq!(formatted(&entry(68)), format!("{{ \"b\": []\n, \"a\": [\"{}\"]\n}}\n", "é".repeat(68)));
        assert_eq!(formatted(&entry(69)), format!("{{ \"b\": []\n, \"a\":\n  [\"{}\"]\n}}\n", "é".repeat(69)));
        assert_eq!(formatted(&entry(74)), format!("{{ \"b\": []\n, \"a\":\n  [ \"{}\"\n  ]\n}}\n", "é".repeat(74)));
        let long = "x".repeat(90);
        assert_eq!(formatted(&format!("{{\"a\":\"{long}\"}}")), format!("{{ \"a\": \"{long}\"\n}}\n"));
    }

    fn texts() -> impl Strategy<Value = String> {
        let atoms = vec!["null", "1.50", "-0", "1e3", r#""\u00e9\/""#, r#""é\"""#, "\"some-longer-file-name.c\""];
        let space = || select(vec!["", " ", "\r\n", "\t\n  "]);
        select(atoms).prop_map(str::to_owned).prop_recursive(6, 60, 5, move |inner| {
            let member =
                (0..3, space(), inner.clone()).prop_map(|(key, space, value)| format!("\"k{key}\"{space}:{value}"));
            prop_oneof![
                (space(), vec(inner, 0..5)).prop_map(|(space, items)| format!("[{space}{}]", items.join(","))),
                (space(), vec(member, 0..5)).prop_map(|(space, members)| format!("{{{}{space}}}", members.join(","))),
            ]
        })
    }

    #[test]
    fn only_white_space_changes_and_only_once() {
        let dense = |text: &str| text.split_whitespace().collect::<String>();
        tenon_testing::property::check(1_000, texts(), |text| {
            let once = formatted(&text);
            assert_eq!(dense(&once), dense(&text));
            assert_eq!(formatted(&once), once);
            assert!(once.lines().all(|line| line.chars().count() <= WIDTH && !line.ends_with(' ')), "{once}");
        });
    }
}
