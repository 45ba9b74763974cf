//! What `--explain` records: the clauses of the present proof, and what each question to the facts gave.

use super::heap::Heap;
use super::program::Module;
use super::term::{Cell, Site};
use super::write::show;
use crate::Explain;

const MAX_QUESTIONS: usize = 200;
const MAX_ANSWERS: usize = 5;
/// How often the questions are looked at. It bounds what explaining adds to the time.
const MAX_CALLS: usize = 20_000;

/// The built-in tests whose failure tells something. `=` and the like mostly take terms apart.
const TESTS: [&str; 12] =
    ["<", ">", "=<", ">=", "=:=", "=\\=", "\\=", "==", "\\==", "memberchk", "member", "regex_matches"];

/// A call from a user's file to `gerrit:`, `tenon:` or a test.
pub struct Question {
    pub site: Site,
    pub text: String,
    /// The goal as each success left it.
    pub answers: Vec<String>,
}

pub struct Trace {
    enabled: bool,
    /// The users' clauses on the way to the present state, with the goals that entered them.
    pub proof: Vec<(Site, Cell)>,
    pub questions: Vec<Question>,
    /// Each call's question, goal and module prefix.
    calls: Vec<(usize, Cell, String)>,
}

impl Trace {
    pub fn new(explain: Explain) -> Trace {
        Trace { enabled: explain.is_on(), proof: Vec::new(), questions: Vec::new(), calls: Vec::new() }
    }

    pub fn entered(&mut self, clause: Site, goal: Cell) {
        if self.enabled && clause != Site::NONE {
            self.proof.push((clause, goal));
        }
    }

    /// The number to give to [`Trace::succeeded`], if the goal is a question.
    pub fn calling(&mut self, heap: &Heap, goal: Cell, module: Module) -> Option<usize> {
        if !self.enabled || self.calls.len() == MAX_CALLS {
            return None;
        }
        let (name, _, site) = heap.cells.parts(goal).filter(|(.., site)| *site != Site::NONE)?;
        let prefix = match module.prefix(&heap.symbols) {
            Some(prefix) => format!("{prefix}:"),
            None if TESTS.contains(&&**heap.symbols.name(name)) => String::new(),
            None => return None,
        };
        let text = format!("{prefix}{}", show(heap, goal));
        let index = self.questions.iter().position(|question| question.site == site && question.text == text);
        let index = index.unwrap_or(self.questions.len());
        self.calls.push((index, goal, prefix));
        if index == self.questions.len() && index < MAX_QUESTIONS {
            self.questions.push(Question { site, text, answers: Vec::new() });
        }
        Some(self.calls.len() - 1)
    }

    pub fn succeeded(&mut self, heap: &Heap, number: usize) {
        let (index, goal, prefix) = &self.calls[number];
        if let Some(question) = self.questions.get_mut(*index).filter(|question| question.answers.len() < MAX_ANSWERS) {
            let answer = format!("{prefix}{}", show(heap, *goal));
            if !question.answers.contains(&answer) {
                question.answers.push(answer);
            }
        }
    }
}
