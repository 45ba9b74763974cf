//! Annotations and the job's summary, under GitHub Actions.

use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use super::colours::without_colours;
use tenon_base::text::shorten;

/// GitHub cuts a longer message short.
const LONGEST_MESSAGE: usize = 4000;

static IS_ON: AtomicBool = AtomicBool::new(false);

/// Call it unless the output has to be that of another program.
pub fn enable() {
    IS_ON.store(std::env::var_os("GITHUB_ACTIONS").is_some_and(|value| value == "true"), Ordering::Relaxed);
}

fn escape(text: &str) -> String {
    text.replace('%', "%25").replace('\r', "%0D").replace('\n', "%0A")
}

fn escape_property(text: &str) -> String {
    escape(text).replace(':', "%3A").replace(',', "%2C")
}

/// The path from the top of the repository and the line, if `word` is a place like `src/a.c:12:3:` there.
fn place(word: &str) -> Option<(String, u32)> {
    let mut parts = word.trim_matches(['(', ')', ',']).split(':');
    let (file, line) = (Path::new(parts.next()?), parts.next()?.parse().ok()?);
    let top = std::env::var_os("GITHUB_WORKSPACE").map_or_else(std::env::current_dir, std::fs::canonicalize).ok()?;
    Some((file.canonicalize().ok()?.strip_prefix(top).ok()?.to_str()?.to_owned(), line))
}

/// The line that has GitHub show `text` as an error, at the first place that it names for one.
pub fn annotation(text: &str) -> Option<String> {
    let text = IS_ON.load(Ordering::Relaxed).then(|| without_colours(text))?;
    let (title, rest) = text.split_once('\n').unwrap_or((&text, ""));
    // Warnings may come before the error.
    let lines = Vec::from_iter(rest.lines());
    let error = lines.iter().position(|line| line.starts_with("error") || line.contains("error: ")).unwrap_or(0);
    let found =
        lines[error..].iter().chain(&lines[..error]).chain([&title]).flat_map(|it| it.split(' ')).find_map(place);
    let at = found.map(|(file, line)| format!("file={},line={line},", escape_property(&file))).unwrap_or_default();
    let message = [&[title], &lines[error..]].concat().join("\n");
    Some(format!("::error {at}title=tenon::{}\n", escape(&shorten(&message, LONGEST_MESSAGE))))
}

/// `text` as Markdown that shows just that, also in a table.
pub fn literal(text: &str) -> String {
    let shown =
        |c: char| if c.is_ascii_punctuation() { format!("\\{c}") } else { c.to_string().replace(['\n', '\r'], " ") };
    text.chars().map(shown).collect()
}

/// Adds `markdown` to the summary of the job. A failure to do so is no reason to fail the job.
pub fn summarise(markdown: impl FnOnce() -> String) {
    let Some(path) = std::env::var_os("GITHUB_STEP_SUMMARY").filter(|_| IS_ON.load(Ordering::Relaxed)) else { return };
    let file = std::fs::File::options().append(true).create(true).open(path);
    let _ = file.and_then(|mut file| file.write_all(format!("{}\n\n", markdown()).as_bytes()));
}
