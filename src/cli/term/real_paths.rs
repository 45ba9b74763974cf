//! Turning the staged paths in what an action prints into paths that exist from the working folder.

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

pub struct RealPaths<'a> {
    graph: &'a Graph,
    step: &'a Step,
    workspace: &'a Path,
    staged: HashMap<String, &'static SourceRow>,
    /// The staged paths that hold a character which would otherwise end a path.
    unusual: Vec<String>,
    /// The staged paths of the actions before this one. `None` stands for several sources.
    earlier: OnceCell<HashMap<String, Option<&'static SourceRow>>>,
}

impl<'a> RealPaths<'a> {
    pub fn new(graph: &'a Graph, step: &'a Step, workspace: &'a Path) -> RealPaths<'a> {
        let staged: HashMap<_, _> = staged_sources(graph, step).into_iter().collect();
        let mut unusual: Vec<String> = staged.keys().filter(|path| path.contains(ends_path)).cloned().collect();
        unusual.sort_by_key(|path| std::cmp::Reverse(path.len()));
        RealPaths { graph, step, workspace, staged, unusual, earlier: OnceCell::new() }
    }

    pub fn rewrite(&self, text: &str) -> String {
        let mut out = String::with_capacity(text.len());
        for line in text.split_inclusive('\n') {
            let may_name_file = line.contains(['/', '.', ':']) && !quotes_code(line);
            if may_name_file { self.rewrite_line(line, &mut out) } else { out.push_str(line) }
        }
        out
    }

    fn rewrite_line(&self, line: &str, out: &mut String) {
        let mut rest = line;
        while let Some(first) = rest.chars().next() {
            let unusual = self.unusual.iter().find(|path| rest.starts_with(*path)).map(String::len);
            let word_length = || rest[..rest.find(ends_path).unwrap_or(rest.len())].trim_end_matches('.').len();
            let length = sequence_length(rest).or(unusual).unwrap_or_else(word_length).max(first.len_utf8());
            let (word, after) = rest.split_at(length);
            match self.real_path(word, after) {
                Some(real) => out.push_str(&from_working_folder(&real, self.workspace).to_string_lossy()),
                None => out.push_str(word),
            }
            rest = after;
        }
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
