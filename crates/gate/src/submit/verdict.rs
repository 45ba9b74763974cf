//! Collects the solutions of `submit_rule/1`, passes them through the parents' filters, and reads the labels.

use std::collections::HashSet;
use std::rc::Rc;

use serde::Serialize;

use super::heap::{MAX_MEMORY, out_of_memory};
use super::machine::Machine;
use super::program::{Module, Procedure};
use super::term::{Cell, Site, Stored};
use super::write::show;
use crate::facts::named;
use crate::report::some_of;
use crate::{Diagnostic, Explain, Report, Source};

const MAX_PROOF_LINES: usize = 20;
const MAX_EXPLAINED_SOLUTIONS: usize = 50;

named!(Status { Ok = "ok", May = "may", Need = "need", Reject = "reject", Impossible = "impossible" });

#[derive(Clone, PartialEq, Eq, Hash, Serialize)]
struct Label {
    #[serde(serialize_with = "as_text")]
    name: Rc<str>,
    status: Status,
    by: Option<i64>,
}

fn as_text<S: serde::Serializer>(text: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(text)
}

impl Label {
    fn is_met(&self) -> bool {
        matches!(self.status, Status::Ok | Status::May)
    }
}

struct Solution {
    /// From 1, in the order of the search.
    number: usize,
    term: Stored,
    labels: Vec<Label>,
    /// The clause that gave it.
    site: Site,
}

impl Solution {
    fn is_acceptable(&self) -> bool {
        self.labels.iter().all(Label::is_met)
    }
}

struct Evaluator<'a> {
    machine: Machine<'a>,
    files: &'a [&'static Source],
    explanation: Option<Vec<String>>,
    /// What all solutions so far take in memory.
    bytes: usize,
}

pub fn decide<'a>(machine: Machine<'a>, files: &'a [&'static Source], explain: Explain) -> Result<Report, Diagnostic> {
    let mut evaluator = Evaluator { machine, files, explanation: explain.is_on().then(Vec::new), bytes: 0 };
    let solutions = evaluator.solutions().map_err(|error| evaluator.place(error))?;
    let accepted = solutions.iter().rfind(|solution| solution.is_acceptable());
    let mut seen = HashSet::new();
    let labels: Vec<&Label> = match accepted {
        Some(solution) => solution.labels.iter().collect(),
        None => solutions.iter().flat_map(|solution| &solution.labels).filter(|&label| seen.insert(label)).collect(),
    };
    let mut named = HashSet::new();
    let needed = labels.iter().filter(|label| label.status == Status::Need).map(|label| &*label.name);
    let needs: Vec<&str> = needed.filter(|&name| named.insert(name)).collect();

    let submittable = accepted.is_some();
    let mut lines: Vec<String> = labels.iter().map(|label| format!("{} {}", label.status, label.name)).collect();
    lines.push(if submittable { "submittable" } else { "not submittable" }.into());
    let mut report = Report::new(submittable, lines).member("submittable", &submittable).member("labels", &labels);
    report.explanation = evaluator.explanation.take().map(|mut lines| {
        lines.extend(evaluator.questions());
        if !submittable {
            lines.extend(
                solutions.iter().take(MAX_EXPLAINED_SOLUTIONS).map(|solution| evaluator.still_needed(solution)),
            );
        }
        lines
    });
    Ok(report.member("needs", &needs))
}

impl Evaluator<'_> {
    fn place(&self, error: Diagnostic) -> Diagnostic {
        match self.machine.heap.symbols.place(self.machine.site) {
            Some((file, at)) => error.or_at(|| self.files[file].place_at(at)),
            None => error,
        }
    }

    /// `FILE:LINE: `, or nothing.
    fn line_of(&self, site: Site) -> String {
        let place = self.machine.heap.symbols.place(site);
        place.map(|(file, at)| format!("{}:{}: ", self.files[file].name, at.line)).unwrap_or_default()
    }

    /// The first clause of a predicate that a file defines.
    fn definition(&mut self, file: usize, name: &str, arity: usize) -> Option<Site> {
        let symbols = &mut self.machine.heap.symbols;
        match self.machine.program.find(Module::User(file), symbols.intern(name), arity, symbols)? {
            Procedure::Clauses(clauses, _) => Some(clauses[0].site),
            _ => None,
        }
    }

    /// The solutions that come through all filters, of which there is at least one.
    fn solutions(&mut self) -> Result<Vec<Solution>, Diagnostic> {
        let mut solutions = self.search()?;
        for file in 1..self.files.len() {
            let Some(site) = self.definition(file, "submit_filter", 2) else { continue };
            let filtered = solutions.iter().filter_map(|solution| self.filter(file, site, solution).transpose());
            solutions = filtered.collect::<Result<_, _>>()?;
            if solutions.is_empty() {
                self.machine.site = site;
                return Err(Diagnostic::coded("no-solution", "submit_filter/2 fails for every solution"));
            }
        }
        // A filter may add labels to an empty result, but none may remain: it would accept by saying nothing.
        if let Some(empty) = solutions.iter().find(|solution| solution.labels.is_empty()) {
            self.machine.site = empty.site;
            return Err(Diagnostic::coded("bad-result", "the result `submit` has no label"));
        }
        Ok(solutions)
    }

    fn search(&mut self) -> Result<Vec<Solution>, Diagnostic> {
        let rule = self.definition(0, "submit_rule", 1);
        let heap = &mut self.machine.heap;
        let result = heap.cells.var();
        let (goal, origin) = if rule.is_some() {
            (heap.make("submit_rule", &[result]), "submit_rule")
        } else {
            let parts = [heap.atom("gerrit"), heap.make("default_submit", &[result])];
            (heap.make(":", &parts), "gerrit:default_submit")
        };
        let rule = rule.unwrap_or(Site::NONE);
        let mut solutions: Vec<Solution> = Vec::new();
        let mut found = self.machine.solve(0, goal)?;
        while found {
            let solution = self.read(result, solutions.len() + 1, rule, origin)?;
            let is_last = solution.is_acceptable();
            solutions.push(solution);
            found = !is_last && self.machine.solve_again()?;
        }
        if solutions.is_empty() {
            self.machine.site = rule;
            return Err(Diagnostic::coded("no-solution", "submit_rule/1 has no solution for this change"));
        }
        Ok(solutions)
    }

    fn filter(&mut self, file: usize, site: Site, solution: &Solution) -> Result<Option<Solution>, Diagnostic> {
        self.machine.reset();
        let heap = &mut self.machine.heap;
        let args = [heap.load(&solution.term)?, heap.cells.var()];
        let goal = heap.make("submit_filter", &args);
        if self.machine.solve(file, goal)? {
            return self.read(args[1], solution.number, site, "submit_filter").map(Some);
        }
        let line = format!("solution {} is dropped: {}submit_filter fails", solution.number, self.line_of(site));
        self.explain(solution.number, |_| vec![line]);
        Ok(None)
    }

    /// Reads the result of the query that has just succeeded.
    fn read(&mut self, mut term: Cell, number: usize, definition: Site, origin: &str) -> Result<Solution, Diagnostic> {
        if matches!(self.machine.heap.shape(term), Some(("label", [_, _]))) {
            term = self.machine.heap.make("submit", &[term]);
        }
        let heap = &self.machine.heap;
        let labels = match heap.shape(term) {
            Some(("submit", labels)) => labels.iter().map(|&label| self.label(label)).collect(),
            _ => Err((term, "submit(label(Name, Status), ..)")),
        };
        let labels: Vec<Label> = match labels {
            Ok(labels) => labels,
            Err((culprit, wanted)) => {
                let written = heap.cells.parts(culprit).map(|(.., site)| site).filter(|&site| site != Site::NONE);
                let message = format!("{origin} gave {} where {wanted} belongs", show(heap, culprit));
                self.machine.site = written.unwrap_or(definition);
                return Err(Diagnostic::coded("bad-result", message));
            }
        };
        self.explain(number, |evaluator| evaluator.proof(format!("solution {number} from {origin}"), term));
        let term = self.machine.heap.store(term)?;
        self.bytes += term.bytes() + size_of::<Solution>() + labels.len() * size_of::<Label>();
        if self.bytes > MAX_MEMORY {
            return Err(out_of_memory());
        }
        Ok(Solution { number, term, labels, site: definition })
    }

    /// A label, or the term that is wrong and what belongs in its place.
    fn label(&self, term: Cell) -> Result<Label, (Cell, &'static str)> {
        let heap = &self.machine.heap;
        let Some(("label", &[name, status])) = heap.shape(term) else { return Err((term, "label(Name, Status)")) };
        let Cell::Atom(name, _) = heap.resolve(name) else { return Err((name, "an atom that names a label")) };
        let bad_status = (status, "ok(_), may(_), need(_), reject(_) or impossible(_)");
        let Some((word, &[detail])) = heap.shape(status) else { return Err(bad_status) };
        let &(_, status) = Status::NAMES.iter().find(|(known, _)| *known == word).ok_or(bad_status)?;
        let by = match (status, heap.shape(detail)) {
            (Status::Ok | Status::Reject, Some(("user", &[id]))) => Some(heap.resolve(id)),
            _ => None,
        };
        let by = if let Some(Cell::Int(id)) = by { Some(id) } else { None };
        Ok(Label { name: heap.symbols.name(name).clone(), status, by })
    }

    fn explain(&mut self, solution: usize, lines: impl FnOnce(&Self) -> Vec<String>) {
        if self.explanation.is_some() && solution <= MAX_EXPLAINED_SOLUTIONS {
            let lines = lines(self);
            self.explanation.get_or_insert_default().extend(lines);
        }
    }

    /// A result, and the clauses that proved it. A clause that recurses is shown once.
    fn proof(&self, title: String, result: Cell) -> Vec<String> {
        let heap = &self.machine.heap;
        let mut shown: Vec<Site> = Vec::new();
        let mut lines = vec![format!("{title}: {}", show(heap, result))];
        for &(site, goal) in &self.machine.trace.proof {
            if shown.len() < MAX_PROOF_LINES && !shown.contains(&site) {
                shown.push(site);
                lines.push(format!("  by {}{}", self.line_of(site), show(heap, goal)));
            }
        }
        lines
    }

    fn questions(&self) -> impl Iterator<Item = String> {
        self.machine.trace.questions.iter().map(|question| match &question.answers[..] {
            [] => format!("{}no: {}", self.line_of(question.site), question.text),
            answers => format!("{}yes: {}", self.line_of(question.site), answers.join("; ")),
        })
    }

    fn still_needed(&self, solution: &Solution) -> String {
        let unmet = solution.labels.iter().filter(|label| !label.is_met()).map(|label| {
            let votes = self.machine.change.facts.votes.iter().flatten().filter(|vote| *vote.label == *label.name);
            let votes = some_of(votes.map(|vote| match vote.user {
                Some(user) => format!("{:+} by user {user}", vote.value),
                None => format!("{:+}", vote.value),
            }));
            format!("{} (now {}; votes: {votes})", label.name, label.status)
        });
        format!("still needed for solution {}: {}", solution.number, some_of(unmet))
    }
}
