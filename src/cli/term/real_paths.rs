//! Turning the staged paths in what an action prints into paths that exist from the working folder.
//!
//! A path may also be data, such as a string that a test compares. So it is rewritten only where it says where something
//! is, never inside quotes, and never if two different texts would then read the same.

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::path::{Path, PathBuf};

use foldhash::{HashMap, HashSet};

use super::colours::{sequence_length, without_colours};
use crate::inspect::staged::staged_sources;
use tenon_base::path;
use tenon_graph::{Graph, SourceRow, Step};

/// How many staged paths of earlier actions are searched for a place that a linker or a test names.
const MAX_EARLIER_PATHS: usize = 100_000;

/// What tools call the action's folder when they make a path absolute.
const ACTION_FOLDERS: [&str; 2] = ["/proc/self/cwd/", "/action/"];

/// `path` as the user would type it: from the working folder if both are in `workspace`, and otherwise absolute.
pub fn from_working_folder(path: &Path, workspace: &Path) -> PathBuf {
    let relative = || {
        let here = std::env::current_dir().ok()?;
        let mut above =
            here.ancestors().enumerate().take_while(|(up, folder)| *up == 0 || folder.starts_with(workspace));
        above.find_map(|(up, folder)| Some(Path::new(&"../".repeat(up)).join(path.strip_prefix(folder).ok()?)))
    };
    relative().unwrap_or_else(|| path.to_owned())
}

/// `path` without the action's folder, if it is absolute and leads there.
pub fn within_action(path: &str) -> &str {
    let inside = |folder: &&str| path.rsplit_once(folder).filter(|_| path.starts_with('/'));
    ACTION_FOLDERS.iter().find_map(inside).map_or(path, |(_, rest)| rest)
}

fn ends_path(c: char) -> bool {
    c.is_whitespace() || c.is_control() || ":\"'`‘’“”()[]<>{},;=|".contains(c)
}

/// Whether `line` shows source code, which has to stay as it was written.
fn quotes_code(line: &str) -> bool {
    let plain = without_colours(line);
    let start = plain.trim_start();
    start.starts_with("#include") || start.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ').starts_with('|')
}

/// The line and column that `text` starts with, as in `:3:14`, `(3` or Python's `", line 3`.
fn position(text: &str) -> &str {
    let Some(numbers) = text.strip_prefix([':', '(']).or_else(|| text.strip_prefix("\", line ")) else { return "" };
    let rest = numbers.trim_start_matches(|c: char| c.is_ascii_digit() || c == ':');
    let position = text[..text.len() - rest.len()].trim_end_matches(':');
    if position.len() > 1 { position } else { "" }
}

/// A part of what was printed.
struct Piece<'t> {
    word: &'t str,
    /// The line and column that follow it.
    position: &'t str,
    /// The path from the working folder, if it names a source.
    real: Option<String>,
}

impl Piece<'_> {
    fn shown(&self) -> (&str, &str) {
        (self.real.as_deref().unwrap_or(self.word), self.position)
    }
}

pub struct RealPaths<'a> {
    graph: &'a Graph,
    step: &'a Step,
    workspace: &'a Path,
    staged: HashMap<String, &'static SourceRow>,
    /// The starts of staged paths, each up to a character that would otherwise end a path.
    starts: HashSet<String>,
    /// The staged paths of the actions before this one. `None` stands for several sources.
    earlier: OnceCell<HashMap<String, Option<&'static SourceRow>>>,
}

impl<'a> RealPaths<'a> {
    pub fn new(graph: &'a Graph, step: &'a Step, workspace: &'a Path) -> RealPaths<'a> {
        let staged: HashMap<_, _> = staged_sources(graph, step).into_iter().collect();
        let starts = staged.keys().flat_map(|path: &String| path.match_indices(ends_path).map(|(end, _)| &path[..end]));
        let starts = starts.map(str::to_owned).collect();
        RealPaths { graph, step, workspace, staged, starts, earlier: OnceCell::new() }
    }

    pub fn rewrite(&self, text: &str) -> String {
        let mut pieces = Vec::new();
        for line in text.split_inclusive('\n') {
            if line.contains(['/', '.', ':']) && !quotes_code(line) {
                self.split_line(line, &mut pieces);
            } else {
                pieces.push(Piece { word: line, position: "", real: None });
            }
        }
        // This maps what is shown to the one word that was printed for it, or to `None` if there are several.
        let mut printed = HashMap::default();
        for piece in pieces.iter().filter(|piece| piece.real.is_some() || piece.word.contains(['/', '.'])) {
            let known = printed.entry(piece.shown()).or_insert(Some(piece.word));
            *known = known.filter(|known| *known == piece.word);
        }
        let is_faithful = |piece: &Piece| piece.real.is_some() && printed[&piece.shown()].is_some();
        pieces.iter().map(|piece| if is_faithful(piece) { piece.shown().0 } else { piece.word }).collect()
    }

    fn split_line<'t>(&self, line: &'t str, pieces: &mut Vec<Piece<'t>>) {
        let (mut rest, mut in_string, mut after_quote) = (line, false, false);
        while let Some(first) = rest.chars().next() {
            let colour = sequence_length(rest);
            let (word, after) = rest.split_at(colour.unwrap_or_else(|| self.word_length(rest)).max(first.len_utf8()));
            let before = &line[..line.len() - rest.len()];
            let is_traceback = before.ends_with("File \"") && after.starts_with("\", line ");
            let next = &after[sequence_length(after).unwrap_or(0)..];
            let is_located = next.starts_with(':') || !position(next).is_empty() || within_action(word) != word;
            let is_path = colour.is_none() && (is_traceback || is_located && !in_string && !after_quote);
            let real = is_path.then(|| self.real_path(word, next)).flatten();
            let real = real.map(|real| from_working_folder(&real, self.workspace).to_string_lossy().into_owned());
            pieces.push(Piece { word, position: position(next), real });
            if colour.is_none() {
                in_string ^= word == "\"" && !before.ends_with('\\');
                after_quote = ["'", "`", "‘", "“"].contains(&word);
            }
            rest = after;
        }
    }

    /// The length of the longest staged path that `text` starts with, or else that of its first word.
    fn word_length(&self, text: &str) -> usize {
        let mut length = None;
        for end in text.match_indices(ends_path).map(|(end, _)| end).chain([text.len()]) {
            let word = text[..end].trim_end_matches('.');
            if length.is_none() || self.staged.contains_key(word) {
                length = Some(word.len());
            }
            if !self.starts.contains(&text[..end]) {
                break;
            }
        }
        length.unwrap_or(0)
    }

    /// The file that `word` names. `after` is the rest of its line.
    fn real_path(&self, word: &str, after: &str) -> Option<PathBuf> {
        let is_place =
            after.strip_prefix(':').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit() || c == '('));
        // A source may be called "data", but that word in a sentence is not its path.
        if !is_place && !word.contains(['/', '.']) {
            return None;
        }
        let inside = within_action(word);
        let from_cwd = path::join(self.graph.text(self.step.cwd), inside);
        // A script may have entered a folder, from which it names its inputs through `..`.
        let from_top = path::normalise(inside.trim_start_matches("../"));
        if let Some(source) = self.staged.get(&from_cwd).or_else(|| self.staged.get(&*from_top)) {
            return Some(self.graph.source_path(source));
        }
        if !is_place || path::leaves_root(&from_top) || !from_top.contains('.') {
            return None;
        }
        // Linkers and programs name a place as the compiler recorded it: by its path in the workspace, or as staged.
        let recorded = Some(self.workspace.join(&*from_top)).filter(|file| file.is_file());
        let earlier = || *self.earlier.get_or_init(|| self.earlier_sources()).get(&*from_top)?;
        recorded.or_else(|| Some(self.graph.source_path(earlier()?)))
    }

    fn earlier_sources(&self) -> HashMap<String, Option<&'static SourceRow>> {
        let (mut sources, mut count) = (HashMap::default(), 0);
        let mut seen = HashSet::default();
        let mut pending: VecDeque<_> = self.graph.dependencies(self.step).collect();
        while let Some(id) = pending.pop_front() {
            if !seen.insert(id) {
                continue;
            }
            let step = self.graph.step(id);
            pending.extend(self.graph.dependencies(step));
            for (staged, source) in if step.is_action() { staged_sources(self.graph, step) } else { Vec::new() } {
                count += 1;
                let known = sources.entry(staged).or_insert(Some(source));
                *known = known.filter(|known| std::ptr::eq(*known, source));
            }
            if count > MAX_EARLIER_PATHS {
                // Without the rest it cannot be told whether a path stands for one source only.
                return HashMap::default();
            }
        }
        sources
    }
}
