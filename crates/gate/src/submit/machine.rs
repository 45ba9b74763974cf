//! The solver: depth-first search with explicit stacks, so that deep recursion meets a limit and not a crash.
//!
//! What remains to be proved is a chain of [`Frame`]s. A [`Choice`] records another way to go on, and the heights
//! of the stacks to return to first. A cut drops the choices above the height that its clause was entered at.

use std::rc::Rc;

use super::heap::{Heap, MAX_MEMORY, Mark, Stop, limit, out_of_memory};
use super::program::{Clause, Module, Procedure, Program};
use super::term::{Atom, Cell, Cells, Site, Stored};
use super::trace::Trace;
use super::write;
use crate::regex::{Dialect, Regexes};
use crate::{Change, Diagnostic, Explain};

const MAX_INFERENCES: usize = 1_000_000;
/// No built-in but `call/N` has more arguments.
const MAX_NATIVE_ARITY: usize = 5;

/// Whether a goal succeeded.
pub type Outcome = Result<bool, Stop>;
pub type Native = fn(&mut Machine<'_>, &[Cell]) -> Outcome;

/// The constructs that steer the search.
#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    And,
    Or,
    IfThen,
    Not,
    Cut,
    Qualified,
    Call,
    Once,
    Catch,
    FindAll,
}

#[derive(Clone, Copy)]
struct Goal {
    term: Cell,
    module: Module,
    /// The height of the choice stack that a cut in the goal returns to.
    cut: usize,
}

#[derive(Clone, Copy)]
enum Task {
    Prove(Goal),
    CutTo(usize),
    /// Adds a copy of the template to the `findall/3` whose choice has this index, and fails.
    Collect(usize, Cell),
    /// Ends the `catch/3` whose choice has this index. While this is still to do, the catch is active.
    LeaveCatch(usize),
    /// Tells the trace that the goal with this number has succeeded.
    Succeeded(usize),
}

/// The index of a frame. `None` is the end of the query.
type Continuation = Option<u32>;

struct Frame {
    task: Task,
    next: Continuation,
}

enum Alternative {
    Goal(Goal),
    Clauses {
        goal: Cell,
        clauses: Rc<[Clause]>,
        module: Module,
        from: usize,
    },
    /// The answers, last first, that `pattern` has still to be unified with.
    Answers {
        pattern: Cell,
        answers: Vec<Cell>,
    },
    FindAll {
        found: Vec<Stored>,
        result: Cell,
    },
    Catch {
        catcher: Cell,
        recovery: Goal,
    },
}

struct Choice {
    alternative: Alternative,
    heap: Mark,
    frames: usize,
    proof: usize,
    next: Continuation,
}

pub struct Machine<'a> {
    pub heap: Heap,
    pub program: Program,
    pub change: &'a Change<'a>,
    pub regexes: Regexes,
    pub trace: Trace,
    /// The goal last called from a user's file, which is where an error is reported.
    pub site: Site,
    /// The file that the query runs in. The library's `call/N` looks goals up there.
    file: usize,
    frames: Vec<Frame>,
    choices: Vec<Choice>,
    next: Continuation,
    inferences: usize,
    /// What unfinished `findall/3` calls have collected.
    collected_bytes: usize,
}

impl<'a> Machine<'a> {
    pub fn new(heap: Heap, program: Program, change: &'a Change<'a>, explain: Explain) -> Machine<'a> {
        Machine {
            heap,
            program,
            change,
            regexes: Regexes::new(Dialect::Java),
            trace: Trace::new(explain),
            site: Site::NONE,
            file: 0,
            frames: Vec::new(),
            choices: Vec::new(),
            next: None,
            inferences: 0,
            collected_bytes: 0,
        }
    }

    /// Drops the last query with all its terms. The limits go on counting.
    pub fn reset(&mut self) {
        self.heap.undo(Mark::default());
        self.frames.clear();
        self.choices.clear();
        self.trace.proof.clear();
        (self.next, self.site, self.collected_bytes) = (None, Site::NONE, 0);
    }

    /// Seeks the first solution of `term` in a file.
    pub fn solve(&mut self, file: usize, term: Cell) -> Result<bool, Diagnostic> {
        self.file = file;
        self.push(Task::Prove(Goal { term, module: Module::User(file), cut: 0 }));
        self.run(Ok(true))
    }

    pub fn solve_again(&mut self) -> Result<bool, Diagnostic> {
        self.run(Ok(false))
    }

    fn run(&mut self, mut outcome: Outcome) -> Result<bool, Diagnostic> {
        loop {
            outcome = match outcome {
                Ok(true) => {
                    let Some(index) = self.next else { return Ok(true) };
                    let Frame { task, next } = self.frames[index as usize];
                    self.next = next;
                    self.perform(task)
                }
                Ok(false) => {
                    let Some(choice) = self.choices.pop() else { return Ok(false) };
                    self.resume(choice)
                }
                Err(Stop::Throw(ball)) => self.throw(ball),
                Err(Stop::Fatal(error)) => return Err(error),
            };
        }
    }

    fn push(&mut self, task: Task) {
        self.frames.push(Frame { task, next: self.next });
        self.next = Some(self.frames.len() as u32 - 1);
    }

    /// Pushes a goal whose cuts are its own.
    fn push_opaque(&mut self, term: Cell, module: Module) {
        self.push(Task::Prove(Goal { term, module, cut: self.choices.len() }));
    }

    fn choose(&mut self, alternative: Alternative) {
        let (heap, frames, proof) = (self.heap.mark(), self.frames.len(), self.trace.proof.len());
        self.choices.push(Choice { alternative, heap, frames, proof, next: self.next });
    }

    fn restore(&mut self, choice: Choice) -> Alternative {
        self.heap.undo(choice.heap);
        self.frames.truncate(choice.frames);
        self.trace.proof.truncate(choice.proof);
        self.next = choice.next;
        choice.alternative
    }

    fn perform(&mut self, task: Task) -> Outcome {
        self.heap.charge(1)?;
        let stacks = self.frames.len() * size_of::<Frame>() + self.choices.len() * size_of::<Choice>();
        if self.heap.bytes() + stacks + self.collected_bytes > MAX_MEMORY {
            return Err(out_of_memory().into());
        }
        match task {
            Task::Prove(goal) => return self.prove(goal),
            Task::CutTo(height) => self.choices.truncate(height),
            Task::Collect(index, template) => {
                let copy = self.heap.store(template)?;
                self.collected_bytes += copy.bytes();
                if let Alternative::FindAll { found, .. } = &mut self.choices[index].alternative {
                    found.push(copy);
                }
                return Ok(false);
            }
            Task::LeaveCatch(index) if self.choices.len() == index + 1 => self.choices.truncate(index),
            Task::LeaveCatch(_) => {}
            Task::Succeeded(number) => self.trace.succeeded(&self.heap, number),
        }
        Ok(true)
    }

    fn resume(&mut self, choice: Choice) -> Outcome {
        match self.restore(choice) {
            Alternative::Goal(goal) => self.prove(goal),
            Alternative::Clauses { goal, clauses, module, from } => self.enter(goal, clauses, module, from),
            Alternative::Answers { pattern, answers } => self.next_answer(pattern, answers),
            Alternative::FindAll { found, result } => {
                self.collected_bytes -= found.iter().map(Stored::bytes).sum::<usize>();
                let items = found.iter().map(|copy| self.heap.load(copy)).collect::<Result<Vec<_>, _>>()?;
                let list = self.heap.list(&items)?;
                Ok(self.heap.unify(result, list)?)
            }
            Alternative::Catch { .. } => Ok(false),
        }
    }

    /// Makes a built-in succeed once for each of `answers` that unifies with `pattern`.
    pub fn answer(&mut self, pattern: Cell, mut answers: Vec<Cell>) -> Outcome {
        self.heap.charge(answers.len())?;
        answers.reverse();
        self.next_answer(pattern, answers)
    }

    fn next_answer(&mut self, pattern: Cell, mut answers: Vec<Cell>) -> Outcome {
        let Some(answer) = answers.pop() else { return Ok(false) };
        if !answers.is_empty() {
            self.choose(Alternative::Answers { pattern, answers });
        }
        Ok(self.heap.unify(pattern, answer)?)
    }

    fn prove(&mut self, mut goal: Goal) -> Outcome {
        // A variable as a goal is `call/1` of it.
        if matches!(goal.term, Cell::Var(_)) {
            goal.cut = self.choices.len();
        }
        let Some((name, args, site)) = self.heap.cells.parts(goal.term) else {
            return Err(self.heap.type_error("callable", goal.term));
        };
        let mut first = [Cell::NIL; MAX_NATIVE_ARITY];
        first.iter_mut().zip(args).for_each(|(slot, arg)| *slot = *arg);
        let arity = args.len();
        if site != Site::NONE {
            self.site = site;
        }
        let Some(procedure) = self.program.find(goal.module, name, arity, &mut self.heap.symbols) else {
            return Err(self.unknown(goal));
        };
        if !matches!(procedure, Procedure::Control(Control::And | Control::Or | Control::IfThen | Control::Qualified)) {
            self.inferences += 1;
            if self.inferences > MAX_INFERENCES {
                return Err(limit(format!("{MAX_INFERENCES} inferences; does a rule recurse without end?")).into());
            }
        }
        if !matches!(procedure, Procedure::Control(_))
            && let Some(number) = self.trace.calling(&self.heap, goal.term, goal.module)
        {
            self.push(Task::Succeeded(number));
        }
        match procedure {
            Procedure::Control(control) => self.control(control, goal, first),
            Procedure::Native(native) => native(self, &first[..arity]),
            Procedure::Clauses(clauses, module) => self.enter(goal.term, clauses, module, 0),
        }
    }

    /// ISO's existence error for `goal`.
    fn unknown(&mut self, goal: Goal) -> Stop {
        let Some((name, args, _)) = self.heap.cells.parts(goal.term) else {
            return self.heap.type_error("callable", goal.term);
        };
        let mut indicator = self.heap.make("/", &[Cell::atom(name), Cell::Int(args.len() as i64)]);
        if let Some(module) = goal.module.prefix(&self.heap.symbols).map(|name| self.heap.atom(&name)) {
            indicator = self.heap.make(":", &[module, indicator]);
        }
        let procedure = self.heap.atom("procedure");
        self.heap.error("existence_error", &[procedure, indicator])
    }

    fn control(&mut self, control: Control, goal: Goal, [a, b, c, ..]: [Cell; MAX_NATIVE_ARITY]) -> Outcome {
        let part = |term| Goal { term, ..goal };
        let (succeed, fail) = (part(Cell::atom(Atom::TRUE)), part(Cell::atom(Atom::FAIL)));
        match control {
            Control::And => {
                self.push(Task::Prove(part(b)));
                self.push(Task::Prove(part(a)));
            }
            Control::Or => match self.heap.cells.pair(a, Atom::ARROW) {
                Some((condition, then)) => self.branch(condition, part(then), Some(part(b))),
                None => {
                    self.choose(Alternative::Goal(part(b)));
                    self.push(Task::Prove(part(a)));
                }
            },
            Control::IfThen => self.branch(a, part(b), None),
            Control::Once => self.branch(a, succeed, None),
            Control::Not => self.branch(a, fail, Some(succeed)),
            Control::Cut => self.choices.truncate(goal.cut),
            Control::Qualified => {
                let Cell::Atom(name, _) = self.heap.resolve(a) else { return Err(self.heap.type_error("module", a)) };
                let module = Module::named(name, self.file, &self.heap.symbols);
                self.push(Task::Prove(Goal { term: b, module, ..goal }));
            }
            Control::Call => {
                let term = self.with_extra_arguments(goal.term)?;
                self.push_opaque(
                    term,
                    if goal.module == Module::Library { Module::User(self.file) } else { goal.module },
                );
            }
            Control::Catch | Control::FindAll => {
                let index = self.choices.len();
                let (alternative, end, inner) = match control {
                    Control::Catch => {
                        (Alternative::Catch { catcher: b, recovery: part(c) }, Task::LeaveCatch(index), a)
                    }
                    _ => (Alternative::FindAll { found: Vec::new(), result: c }, Task::Collect(index, a), b),
                };
                self.choose(alternative);
                self.push(end);
                self.push_opaque(inner, goal.module);
            }
        }
        Ok(true)
    }

    fn branch(&mut self, condition: Cell, then: Goal, otherwise: Option<Goal>) {
        let height = self.choices.len();
        if let Some(otherwise) = otherwise {
            self.choose(Alternative::Goal(otherwise));
        }
        self.push(Task::Prove(then));
        self.push(Task::CutTo(height));
        self.push_opaque(condition, then.module);
    }

    /// The goal that `call(Closure, Extra..)` stands for.
    fn with_extra_arguments(&mut self, call: Cell) -> Result<Cell, Stop> {
        let args = self.heap.cells.parts(call).map_or(Vec::new(), |(_, args, _)| args.to_vec());
        let (mut closure, mut module) = (args[0], None);
        if args.len() == 1 {
            return Ok(closure);
        }
        while let Some((name, inner)) = self.heap.cells.pair(closure, Atom::COLON) {
            self.heap.charge(1)?;
            (closure, module) = (inner, Some(name));
        }
        let Some((name, own, site)) = self.heap.cells.parts(closure) else {
            return Err(self.heap.type_error("callable", closure));
        };
        let args = [own, &args[1..]].concat();
        self.heap.reserve(args.len())?;
        let goal = self.heap.cells.compound(name, &args, site);
        Ok(module.map_or(goal, |module| self.heap.make(":", &[module, goal])))
    }

    /// Tries the first clause from `from` on that may match, and leaves a choice only if another may.
    fn enter(&mut self, goal: Cell, clauses: Rc<[Clause]>, module: Module, from: usize) -> Outcome {
        let mut candidates = (from..clauses.len()).filter(|&index| may_match(&self.heap.cells, goal, &clauses[index]));
        let (first, second) = (candidates.next(), candidates.next());
        self.heap.charge(second.unwrap_or(clauses.len()) - from)?;
        let Some(clause) = first.map(|index| &clauses[index]) else { return Ok(false) };
        let cut = self.choices.len();
        if let Some(from) = second {
            self.choose(Alternative::Clauses { goal, clauses: clauses.clone(), module, from });
        }
        let offset = self.heap.cells.top();
        self.heap.load(&clause.term)?;
        if !self.heap.unify(clause.head.moved_by(offset), goal)? {
            return Ok(false);
        }
        self.trace.entered(clause.site, goal);
        if !matches!(clause.body, Cell::Atom(Atom::TRUE, _)) {
            self.push(Task::Prove(Goal { term: clause.body.moved_by(offset), module, cut }));
        }
        Ok(true)
    }

    /// Unwinds to the innermost active `catch/3` whose catcher unifies with the ball.
    fn throw(&mut self, ball: Cell) -> Outcome {
        let ball = self.heap.store(ball)?;
        while let Some(index) = self.next {
            self.heap.charge(1)?;
            let Frame { task, next } = self.frames[index as usize];
            self.next = next;
            let Task::LeaveCatch(index) = task else { continue };
            self.choices.truncate(index + 1);
            if let Some(choice) = self.choices.pop()
                && let Alternative::Catch { catcher, recovery } = self.restore(choice)
            {
                let (mark, copy) = (self.heap.mark(), self.heap.load(&ball)?);
                if self.heap.unify(catcher, copy)? {
                    self.push_opaque(recovery.term, recovery.module);
                    return Ok(true);
                }
                self.heap.undo(mark);
            }
        }
        let ball = self.heap.load(&ball)?;
        Err(uncaught(&self.heap, ball).into())
    }
}

/// A quick test that the arguments of a goal and of a clause's head do not differ at the top.
fn may_match(heap: &Cells, goal: Cell, clause: &Clause) -> bool {
    let stored = &clause.term.cells;
    let (Some((_, given, _)), Some((_, wanted, _))) = (heap.parts(goal), stored.parts(clause.head)) else {
        return true;
    };
    given.iter().zip(wanted).take(8).all(|(&given, &wanted)| match (heap.resolve(given), wanted) {
        (Cell::Var(_), _) | (_, Cell::Var(_)) => true,
        (Cell::Int(a), Cell::Int(b)) => a == b,
        (Cell::Atom(a, _), Cell::Atom(b, _)) => a == b,
        (Cell::Struct(a), Cell::Struct(b)) => match (heap.0[a as usize], stored.0[b as usize]) {
            (Cell::Functor(a, a_arity, _), Cell::Functor(b, b_arity, _)) => a == b && a_arity == b_arity,
            _ => true,
        },
        _ => false,
    })
}

fn uncaught(heap: &Heap, ball: Cell) -> Diagnostic {
    let formal = if let Some(("error", &[formal, _])) = heap.shape(ball) { formal } else { ball };
    if let Some(("existence_error", &[kind, indicator])) = heap.shape(formal)
        && matches!(heap.shape(kind), Some(("procedure", [])))
    {
        let (module, indicator) = match heap.cells.pair(indicator, Atom::COLON) {
            Some((module, indicator)) => (write::show(heap, module) + ":", indicator),
            None => (String::new(), indicator),
        };
        if let Some(("/", &[name, arity])) = heap.shape(indicator) {
            let (name, arity) = (write::show(heap, name), write::show(heap, arity));
            let is_foreign = !matches!(module.as_str(), "" | "gerrit:" | "tenon:");
            let hint = if is_foreign { "; give a plugin's answers with --predicates" } else { "" };
            return Diagnostic::coded(
                "unknown-predicate",
                format!("there is no predicate {module}{name}/{arity}{hint}"),
            );
        }
    }
    Diagnostic::coded("exception", format!("uncaught exception {}", write::show(heap, formal)))
}
