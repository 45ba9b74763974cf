//! The original's flat data object, which `--data` and standard input take in place of facts.

use std::collections::BTreeMap;

use crate::document::{Fields, Kind, Node, Reader};
use crate::facts::read::{self, scalar};
use crate::facts::{Event, Facts};
use crate::{Diagnostics, Source};

pub fn parse(source: &'static Source) -> Result<Facts, Diagnostics> {
    read::document(source, data)
}

fn data(f: &mut Fields<'_, '_>) -> Option<Facts> {
    Some(Facts {
        event: f.get("type", |r, node| r.choice(node, Event::NAMES)),
        repo: f.get("repo", scalar),
        branch: f.get("branch", scalar),
        tag: f.get("tag", scalar),
        commit_message: f.get("commit_message", scalar),
        sender: f.get("sender", scalar),
        fork: f.get("fork", boolean),
        draft: f.get("draft", boolean),
        head_repo: f.get("head_repo", scalar),
        head_branch: f.get("head_branch", scalar),
        job: Some(read::job(f)),
        env: f.get("env", env),
        affected: read::affected(f),
        ..Facts::default()
    })
}

fn boolean(reader: &mut Reader<'_>, node: &Node) -> Option<bool> {
    scalar(reader, node)?.to_ascii_lowercase().parse().ok().or_else(|| reader.expected(node, "true or false"))
}

/// A map, or a list of maps and of lines of assignments. A later value replaces an earlier one.
fn env<'a>(reader: &mut Reader<'a>, node: &'a Node) -> Option<BTreeMap<String, String>> {
    let entries = node.one_or_many().iter().filter_map(|item| match &item.kind {
        Kind::Map(_) => reader.map(item, scalar),
        _ => assignments(&reader.text(item)?).or_else(|| reader.expected(item, "assignments such as \"A=1 B='x y'\"")),
    });
    Some(entries.flatten().collect())
}

/// Splits a line of `NAME=value` words with the shell's quoting. Nothing is expanded.
fn assignments(line: &str) -> Option<Vec<(String, String)>> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let mut quote = None;
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        if quote.is_none() && c.is_ascii_whitespace() {
            words.extend(word.take());
            continue;
        }
        let word = word.get_or_insert_default();
        match (quote, c) {
            (None, '"' | '\'') => quote = Some(c),
            (Some(open), _) if open == c => quote = None,
            (None, '\\') => word.push(chars.next().unwrap_or('\\')),
            (Some('"'), '\\') if chars.as_str().starts_with(['"', '\\', '$', '`']) => word.extend(chars.next()),
            _ => word.push(c),
        }
    }
    if quote.is_some() {
        return None;
    }
    words.extend(word);
    let split = |word: &String| word.split_once('=').map(|(name, value)| (name.to_owned(), value.to_owned()));
    words.iter().map(|word| split(word).filter(|(name, _)| !name.is_empty())).collect()
}
