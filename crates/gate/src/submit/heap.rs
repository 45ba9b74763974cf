//! The terms of a running query, and the operations that walk them: unify, compare, copy.
//!
//! Terms may be deep, shared or cyclic. So no walk recurses, and each is charged to a budget of work.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use super::term::{Atom, Cell, Cells, Site, Stored, Symbols};
use crate::Diagnostic;

/// Cells visited, copied or made in all queries. This bounds what a single inference can cost.
pub const MAX_WORK: usize = 50_000_000;
pub const MAX_MEMORY: usize = 256 << 20;
const MAX_PENDING: usize = 2_000_000;

/// Why a goal neither succeeded nor failed.
pub enum Stop {
    /// A ball, which `catch/3` can catch.
    Throw(Cell),
    /// The end of all evaluation.
    Fatal(Diagnostic),
}

impl From<Diagnostic> for Stop {
    fn from(diagnostic: Diagnostic) -> Stop {
        Stop::Fatal(diagnostic)
    }
}

pub fn limit(what: String) -> Diagnostic {
    Diagnostic::coded("limit", format!("the rules ran into the limit of {what}"))
}

pub fn out_of_memory() -> Diagnostic {
    limit(format!("{} MiB of terms", MAX_MEMORY >> 20))
}

pub struct Heap {
    pub cells: Cells,
    pub symbols: Symbols,
    /// The variables that have been bound, in order.
    trail: Vec<u32>,
    /// The pairs that a unification or comparison has still to visit; kept to save allocations.
    pending: Vec<(Cell, Cell)>,
    work: usize,
}

/// A state of the heap to return to.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    cells: usize,
    trail: usize,
}

impl Heap {
    pub fn new(symbols: Symbols) -> Heap {
        Heap { cells: Cells::default(), symbols, trail: Vec::new(), pending: Vec::new(), work: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.cells.0.len() * size_of::<Cell>() + self.symbols.bytes
    }

    pub fn charge(&mut self, work: usize) -> Result<(), Diagnostic> {
        self.work = self.work.saturating_add(work);
        if self.work.saturating_add(self.cells.hops() / 8) > MAX_WORK || self.pending.len() > MAX_PENDING {
            return Err(limit(format!("{MAX_WORK} steps on terms; is a term cyclic?")));
        }
        Ok(())
    }

    /// Charges for `count` cells that are about to be made.
    pub fn reserve(&mut self, count: usize) -> Result<(), Diagnostic> {
        if count.saturating_mul(size_of::<Cell>()).saturating_add(self.bytes()) > MAX_MEMORY {
            return Err(out_of_memory());
        }
        self.charge(count / 4)
    }

    pub fn mark(&self) -> Mark {
        Mark { cells: self.cells.0.len(), trail: self.trail.len() }
    }

    pub fn undo(&mut self, mark: Mark) {
        for index in self.trail.drain(mark.trail..) {
            self.cells.0[index as usize] = Cell::Var(index);
        }
        self.cells.0.truncate(mark.cells);
    }

    pub fn resolve(&self, term: Cell) -> Cell {
        self.cells.resolve(term)
    }

    pub fn atom(&mut self, name: &str) -> Cell {
        Cell::atom(self.symbols.intern(name))
    }

    pub fn make(&mut self, name: &str, args: &[Cell]) -> Cell {
        self.cells.compound(self.symbols.intern(name), args, Site::NONE)
    }

    pub fn list(&mut self, items: &[Cell]) -> Result<Cell, Diagnostic> {
        self.reserve(3 * items.len())?;
        Ok(self.cells.list(items, Cell::NIL))
    }

    /// The name and arguments of an atom or a compound term.
    pub fn shape(&self, term: Cell) -> Option<(&str, &[Cell])> {
        self.cells.parts(term).map(|(name, args, _)| (&**self.symbols.name(name), args))
    }

    /// ISO's `error(Kind(Args..), _)`.
    pub fn error(&mut self, kind: &str, args: &[Cell]) -> Stop {
        let (formal, context) = (self.make(kind, args), self.cells.var());
        Stop::Throw(self.make("error", &[formal, context]))
    }

    /// A type error, or an instantiation error if `culprit` is unbound.
    pub fn type_error(&mut self, wanted: &str, culprit: Cell) -> Stop {
        if matches!(self.resolve(culprit), Cell::Var(_)) {
            return self.error("instantiation_error", &[]);
        }
        let wanted = self.atom(wanted);
        self.error("type_error", &[wanted, culprit])
    }

    pub fn integer(&mut self, term: Cell) -> Result<i64, Stop> {
        if let Cell::Int(value) = self.resolve(term) { Ok(value) } else { Err(self.type_error("integer", term)) }
    }

    /// The leading items of a list, and what follows them.
    pub fn partial_list(&mut self, mut list: Cell) -> Result<(Vec<Cell>, Cell), Diagnostic> {
        let mut items = Vec::new();
        while let Some((item, rest)) = self.cells.pair(list, Atom::DOT) {
            if items.len() > self.cells.0.len() {
                return Err(limit("a list's length: the list is cyclic".into()));
            }
            self.charge(1)?;
            items.push(self.resolve(item));
            list = rest;
        }
        Ok((items, self.resolve(list)))
    }

    pub fn items(&mut self, list: Cell) -> Result<Vec<Cell>, Stop> {
        match self.partial_list(list)? {
            (items, Cell::Atom(Atom::NIL, _)) => Ok(items),
            (_, tail @ Cell::Var(_)) => Err(self.type_error("list", tail)),
            _ => Err(self.type_error("list", list)),
        }
    }

    fn bind(&mut self, var: u32, value: Cell) {
        self.cells.0[var as usize] = value;
        self.trail.push(var);
    }

    /// Queues the arguments of two compound terms if their arities and names agree, which the result tells.
    fn descend(&mut self, left: Cell, right: Cell) -> Ordering {
        let (Some((a, left, _)), Some((b, right, _))) = (self.cells.parts(left), self.cells.parts(right)) else {
            unreachable!("both are atoms or compound terms")
        };
        if a == b && left.len() == right.len() {
            self.pending.extend(left.iter().copied().zip(right.iter().copied()).rev());
            return Ordering::Equal;
        }
        let (a, b) = (self.symbols.name(a), self.symbols.name(b));
        self.work += a.len().min(b.len()) / 256;
        left.len().cmp(&right.len()).then_with(|| a.cmp(b))
    }

    /// Without the occurs check. On failure some bindings may remain, for backtracking to undo.
    pub fn unify(&mut self, left: Cell, right: Cell) -> Result<bool, Diagnostic> {
        self.pending.clear();
        self.pending.push((left, right));
        while let Some((left, right)) = self.pending.pop() {
            self.charge(1)?;
            match (self.resolve(left), self.resolve(right)) {
                (Cell::Var(a), Cell::Var(b)) | (Cell::Struct(a), Cell::Struct(b)) if a == b => {}
                // The newer variable refers to the older, which keeps chains short.
                (Cell::Var(a), Cell::Var(b)) => self.bind(a.max(b), Cell::Var(a.min(b))),
                (Cell::Var(var), value) | (value, Cell::Var(var)) => self.bind(var, value),
                (Cell::Atom(a, _), Cell::Atom(b, _)) if a == b => {}
                (Cell::Int(a), Cell::Int(b)) if a == b => {}
                (a @ Cell::Struct(_), b @ Cell::Struct(_)) if self.descend(a, b).is_eq() => {}
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    /// The standard order: variables, numbers, atoms, compound terms.
    pub fn compare(&mut self, left: Cell, right: Cell) -> Result<Ordering, Diagnostic> {
        self.pending.clear();
        self.pending.push((left, right));
        while let Some((left, right)) = self.pending.pop() {
            self.charge(1)?;
            let order = match (self.resolve(left), self.resolve(right)) {
                (Cell::Struct(a), Cell::Struct(b)) if a == b => Ordering::Equal,
                (Cell::Var(a), Cell::Var(b)) => a.cmp(&b),
                (Cell::Var(_), _) => Ordering::Less,
                (_, Cell::Var(_)) => Ordering::Greater,
                (Cell::Int(a), Cell::Int(b)) => a.cmp(&b),
                (Cell::Int(_), _) => Ordering::Less,
                (_, Cell::Int(_)) => Ordering::Greater,
                (left, right) => self.descend(left, right),
            };
            if order.is_ne() {
                return Ok(order);
            }
        }
        Ok(Ordering::Equal)
    }

    /// The unbound variables of `term`, from left to right, apart from those in `seen`, which they join.
    pub fn variables(&mut self, term: Cell, seen: &mut HashSet<u32>) -> Result<Vec<Cell>, Diagnostic> {
        let (mut found, mut pending) = (Vec::new(), vec![term]);
        while let Some(term) = pending.pop() {
            self.charge(1)?;
            match self.resolve(term) {
                var @ Cell::Var(index) if seen.insert(index) => found.push(var),
                Cell::Struct(index) if seen.insert(index) => {
                    pending.extend(self.cells.parts(term).into_iter().flat_map(|(_, args, _)| args.iter().rev()));
                }
                _ => {}
            }
        }
        Ok(found)
    }

    /// A copy with fresh variables. What is shared stays shared, so the copy is no larger than the heap.
    pub fn store(&mut self, term: Cell) -> Result<Stored, Diagnostic> {
        // The copy is its own queue: the cells from `next` on still refer to the heap.
        let mut copy = vec![term];
        let mut moved: HashMap<u32, u32, foldhash::fast::RandomState> = HashMap::default();
        let mut next = 0;
        while next < copy.len() {
            copy[next] = match self.resolve(copy[next]) {
                Cell::Var(index) => Cell::Var(*moved.entry(index).or_insert(next as u32)),
                Cell::Struct(index) => Cell::Struct(*moved.entry(index).or_insert_with(|| {
                    let arity = self.cells.parts(Cell::Struct(index)).map_or(0, |(_, args, _)| args.len());
                    copy.extend_from_slice(&self.cells.0[index as usize..][..=arity]);
                    (copy.len() - arity - 1) as u32
                })),
                other => other,
            };
            next += 1;
            self.charge(1)?;
        }
        Ok(Stored { root: copy[0], cells: copy.into() })
    }

    pub fn load(&mut self, stored: &Stored) -> Result<Cell, Diagnostic> {
        self.reserve(stored.cells.0.len())?;
        let offset = self.cells.top();
        self.cells.0.extend(stored.cells.0.iter().map(|cell| cell.moved_by(offset)));
        Ok(stored.root.moved_by(offset))
    }
}
