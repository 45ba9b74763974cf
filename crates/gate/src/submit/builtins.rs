//! The core predicates on terms and integers.

use std::cmp::Ordering;
use std::collections::HashSet;

use super::heap::{Heap, MAX_MEMORY, Stop, out_of_memory};
use super::machine::{Control, Machine, Outcome};
use super::program::Builtin;
use super::program::Definition::{self, Native};
use super::term::{Atom, Cell, Site};

pub const CORE: &[Builtin] = &[
    (",", 2, Definition::Control(Control::And)),
    (";", 2, Definition::Control(Control::Or)),
    ("->", 2, Definition::Control(Control::IfThen)),
    ("\\+", 1, Definition::Control(Control::Not)),
    ("!", 0, Definition::Control(Control::Cut)),
    (":", 2, Definition::Control(Control::Qualified)),
    ("once", 1, Definition::Control(Control::Once)),
    ("catch", 3, Definition::Control(Control::Catch)),
    ("findall", 3, Definition::Control(Control::FindAll)),
    ("true", 0, Native(|_, _| Ok(true))),
    ("fail", 0, Native(|_, _| Ok(false))),
    ("false", 0, Native(|_, _| Ok(false))),
    ("throw", 1, Native(|m, a| Err(if is_var(m, a[0]) { m.heap.type_error("ball", a[0]) } else { Stop::Throw(a[0]) }))),
    ("=", 2, Native(|m, a| unify(m, a[0], a[1]))),
    ("\\=", 2, Native(differ)),
    ("==", 2, Native(|m, a| Ok(m.heap.compare(a[0], a[1])?.is_eq()))),
    ("\\==", 2, Native(|m, a| Ok(m.heap.compare(a[0], a[1])?.is_ne()))),
    ("@<", 2, Native(|m, a| Ok(m.heap.compare(a[0], a[1])?.is_lt()))),
    ("@>", 2, Native(|m, a| Ok(m.heap.compare(a[0], a[1])?.is_gt()))),
    ("@=<", 2, Native(|m, a| Ok(m.heap.compare(a[0], a[1])?.is_le()))),
    ("@>=", 2, Native(|m, a| Ok(m.heap.compare(a[0], a[1])?.is_ge()))),
    ("compare", 3, Native(compare)),
    ("is", 2, Native(|m, a| evaluate(&mut m.heap, a[1]).and_then(|value| unify(m, a[0], Cell::Int(value))))),
    ("<", 2, Native(|m, a| Ok(numeric_order(m, a)?.is_lt()))),
    (">", 2, Native(|m, a| Ok(numeric_order(m, a)?.is_gt()))),
    ("=<", 2, Native(|m, a| Ok(numeric_order(m, a)?.is_le()))),
    (">=", 2, Native(|m, a| Ok(numeric_order(m, a)?.is_ge()))),
    ("=:=", 2, Native(|m, a| Ok(numeric_order(m, a)?.is_eq()))),
    ("=\\=", 2, Native(|m, a| Ok(numeric_order(m, a)?.is_ne()))),
    ("var", 1, Native(|m, a| Ok(is_var(m, a[0])))),
    ("nonvar", 1, Native(|m, a| Ok(!is_var(m, a[0])))),
    ("atom", 1, Native(|m, a| Ok(matches!(m.heap.resolve(a[0]), Cell::Atom(..))))),
    ("number", 1, Native(|m, a| Ok(matches!(m.heap.resolve(a[0]), Cell::Int(_))))),
    ("integer", 1, Native(|m, a| Ok(matches!(m.heap.resolve(a[0]), Cell::Int(_))))),
    ("atomic", 1, Native(|m, a| Ok(matches!(m.heap.resolve(a[0]), Cell::Atom(..) | Cell::Int(_))))),
    ("compound", 1, Native(|m, a| Ok(matches!(m.heap.resolve(a[0]), Cell::Struct(_))))),
    ("=..", 2, Native(univ)),
    ("functor", 3, Native(functor)),
    ("arg", 3, Native(arg)),
    ("copy_term", 2, Native(copy_term)),
    ("sort", 2, Native(|m, a| sort(m, a, Duplicates::Drop))),
    ("msort", 2, Native(|m, a| sort(m, a, Duplicates::Keep))),
    ("$skip_list", 3, Native(skip_list)),
    ("$free_variables", 4, Native(free_variables)),
    ("$groups", 2, Native(groups)),
];

pub fn unify(machine: &mut Machine<'_>, left: Cell, right: Cell) -> Outcome {
    Ok(machine.heap.unify(left, right)?)
}

pub fn is_var(machine: &Machine<'_>, term: Cell) -> bool {
    matches!(machine.heap.resolve(term), Cell::Var(_))
}

fn differ(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let mark = machine.heap.mark();
    let unifies = machine.heap.unify(args[0], args[1])?;
    machine.heap.undo(mark);
    Ok(!unifies)
}

fn compare(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let name = match machine.heap.compare(args[1], args[2])? {
        Ordering::Less => "<",
        Ordering::Equal => "=",
        Ordering::Greater => ">",
    };
    let order = machine.heap.atom(name);
    unify(machine, args[0], order)
}

fn numeric_order(machine: &mut Machine<'_>, args: &[Cell]) -> Result<Ordering, Stop> {
    Ok(evaluate(&mut machine.heap, args[0])?.cmp(&evaluate(&mut machine.heap, args[1])?))
}

/// The result, or the name of the evaluation error. A unary operation ignores its second argument.
type Operation = fn(i64, i64) -> Result<i64, &'static str>;

fn operation(name: &str, arity: usize) -> Option<Operation> {
    const OVERFLOW: &str = "int_overflow";
    Some(match (name, arity) {
        ("+", 1) => |a, _| Ok(a),
        ("-", 1) => |a, _| a.checked_neg().ok_or(OVERFLOW),
        ("abs", 1) => |a, _| a.checked_abs().ok_or(OVERFLOW),
        ("+", 2) => |a, b| a.checked_add(b).ok_or(OVERFLOW),
        ("-", 2) => |a, b| a.checked_sub(b).ok_or(OVERFLOW),
        ("*", 2) => |a, b| a.checked_mul(b).ok_or(OVERFLOW),
        ("//", 2) => |a, b| a.checked_div(b).ok_or(if b == 0 { "zero_divisor" } else { OVERFLOW }),
        // The result has the sign of the divisor.
        ("mod", 2) => |a, b| match (b != 0).then(|| a.wrapping_rem(b)).ok_or("zero_divisor")? {
            rest if rest != 0 && (rest < 0) != (b < 0) => Ok(rest + b),
            rest => Ok(rest),
        },
        ("min", 2) => |a, b| Ok(a.min(b)),
        ("max", 2) => |a, b| Ok(a.max(b)),
        _ => return None,
    })
}

fn evaluate(heap: &mut Heap, expression: Cell) -> Result<i64, Stop> {
    enum Work {
        Term(Cell),
        Apply(Operation, usize),
    }
    if let Cell::Int(value) = heap.resolve(expression) {
        return Ok(value);
    }
    let (mut pending, mut values) = (vec![Work::Term(expression)], Vec::new());
    while let Some(work) = pending.pop() {
        heap.charge(1)?;
        // Only a cyclic term has a path longer than the heap.
        if pending.len() > heap.cells.0.len() || pending.len() * size_of::<Work>() > MAX_MEMORY {
            return Err(out_of_memory().into());
        }
        match work {
            Work::Apply(apply, arity) => {
                let first = values.len() - arity;
                let result = apply(values[first], values[values.len() - 1]).map_err(|problem| {
                    let problem = heap.atom(problem);
                    heap.error("evaluation_error", &[problem])
                })?;
                values.truncate(first);
                values.push(result);
            }
            Work::Term(term) => {
                let Some((name, args, _)) = heap.cells.parts(term) else {
                    values.push(heap.integer(term)?);
                    continue;
                };
                let Some(apply) = operation(heap.symbols.name(name), args.len()) else {
                    let indicator = heap.make("/", &[Cell::atom(name), Cell::Int(args.len() as i64)]);
                    return Err(heap.type_error("evaluable", indicator));
                };
                pending.push(Work::Apply(apply, args.len()));
                pending.extend(args.iter().rev().map(|&arg| Work::Term(arg)));
            }
        }
    }
    Ok(values[0])
}

/// The name of a term that is not a variable, and its arguments.
fn take_apart(heap: &mut Heap, term: Cell) -> Result<(Cell, Vec<Cell>), Stop> {
    let parts = heap.cells.parts(term).map(|(name, args, site)| (Cell::Atom(name, site), args.to_vec()));
    let (name, args) = parts.unwrap_or((term, Vec::new()));
    heap.charge(args.len())?;
    Ok((name, args))
}

fn put_together(heap: &mut Heap, name: Cell, args: &[Cell]) -> Result<Cell, Stop> {
    heap.reserve(args.len())?;
    match heap.resolve(name) {
        Cell::Atom(name, site) => Ok(heap.cells.compound(name, args, site)),
        number @ Cell::Int(_) if args.is_empty() => Ok(number),
        _ => Err(heap.type_error("atom", name)),
    }
}

fn univ(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    if is_var(machine, args[0]) {
        let items = machine.heap.items(args[1])?;
        let Some((&name, rest)) = items.split_first() else {
            return Err(machine.heap.type_error("non_empty_list", args[1]));
        };
        let term = put_together(&mut machine.heap, name, rest)?;
        return unify(machine, args[0], term);
    }
    let (name, mut items) = take_apart(&mut machine.heap, args[0])?;
    items.insert(0, name);
    let list = machine.heap.list(&items)?;
    unify(machine, args[1], list)
}

fn functor(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    if !is_var(machine, args[0]) {
        let (name, items) = take_apart(&mut machine.heap, args[0])?;
        return Ok(unify(machine, args[1], name)? && unify(machine, args[2], Cell::Int(items.len() as i64))?);
    }
    let heap = &mut machine.heap;
    let arity = usize::try_from(heap.integer(args[2])?).map_err(|_| heap.type_error("not_less_than_zero", args[2]))?;
    heap.reserve(arity.saturating_mul(3))?;
    let vars: Vec<Cell> = (0..arity).map(|_| heap.cells.var()).collect();
    let term = put_together(heap, args[1], &vars)?;
    unify(machine, args[0], term)
}

fn arg(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    if !matches!(machine.heap.resolve(args[1]), Cell::Struct(_)) {
        return Err(machine.heap.type_error("compound", args[1]));
    }
    if is_var(machine, args[0]) {
        let heap = &mut machine.heap;
        let (_, items) = take_apart(heap, args[1])?;
        heap.reserve(3 * items.len())?;
        let answers = items.into_iter().zip(1..).map(|(item, n)| heap.make("-", &[Cell::Int(n), item])).collect();
        let pattern = heap.make("-", &[args[0], args[2]]);
        return machine.answer(pattern, answers);
    }
    let index = usize::try_from(machine.heap.integer(args[0])?).ok().and_then(|n| n.checked_sub(1));
    let item = index.and_then(|index| machine.heap.cells.parts(args[1])?.1.get(index).copied());
    item.map_or(Ok(false), |item| unify(machine, args[2], item))
}

fn copy_term(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let stored = machine.heap.store(args[0])?;
    let copy = machine.heap.load(&stored)?;
    unify(machine, args[1], copy)
}

/// A stable merge sort by the first of each pair. The library's sorts cannot take a comparison that may fail.
fn merge_sort<T: Copy>(heap: &mut Heap, items: &[(Cell, T)]) -> Result<Vec<(Cell, T)>, Stop> {
    if items.len() < 2 {
        return Ok(items.to_vec());
    }
    let (left, right) = items.split_at(items.len() / 2);
    let (left, right) = (merge_sort(heap, left)?, merge_sort(heap, right)?);
    let (mut left, mut right, mut merged) = (&left[..], &right[..], Vec::with_capacity(items.len()));
    while let (Some(a), Some(b)) = (left.first(), right.first()) {
        let side = if heap.compare(a.0, b.0)?.is_le() { &mut left } else { &mut right };
        merged.extend(side.split_off_first());
    }
    merged.extend(left.iter().chain(right));
    Ok(merged)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Duplicates {
    Keep,
    Drop,
}

fn sort(machine: &mut Machine<'_>, args: &[Cell], duplicates: Duplicates) -> Outcome {
    let heap = &mut machine.heap;
    let items: Vec<(Cell, ())> = heap.items(args[0])?.into_iter().map(|item| (item, ())).collect();
    let mut sorted: Vec<Cell> = Vec::new();
    for (item, ()) in merge_sort(heap, &items)? {
        match sorted.last() {
            Some(&last) if duplicates == Duplicates::Drop && heap.compare(last, item)?.is_eq() => {}
            _ => sorted.push(item),
        }
    }
    let list = heap.list(&sorted)?;
    unify(machine, args[1], list)
}

/// `'$skip_list'(List, Count, Tail)`.
fn skip_list(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let (items, tail) = machine.heap.partial_list(args[0])?;
    Ok(unify(machine, args[1], Cell::Int(items.len() as i64))? && unify(machine, args[2], tail)?)
}

/// `'$free_variables'(Template, Goal, Free, Inner)`: `Inner` is `Goal` without `Var^`, and `Free` its other variables.
fn free_variables(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let heap = &mut machine.heap;
    let (caret, mut seen) = (heap.symbols.intern("^"), HashSet::new());
    heap.variables(args[0], &mut seen)?;
    let (mut goal, mut module) = (args[1], None);
    loop {
        heap.charge(1)?;
        if let Some((bound, inner)) = heap.cells.pair(goal, caret) {
            heap.variables(bound, &mut seen)?;
            goal = inner;
        } else if let Some((name, inner)) = heap.cells.pair(goal, Atom::COLON) {
            (goal, module) = (inner, Some(name));
        } else {
            break;
        }
    }
    let free = heap.variables(goal, &mut seen)?;
    let free = heap.list(&free)?;
    let goal = module.map_or(goal, |module| heap.cells.compound(Atom::COLON, &[module, goal], Site::NONE));
    Ok(unify(machine, args[2], free)? && unify(machine, args[3], goal)?)
}

/// `'$groups'(Pairs, Key-Values)`: for each key of `Key-Value` pairs, in order. Variants are the same key.
fn groups(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let heap = &mut machine.heap;
    let minus = heap.symbols.intern("-");
    let pairs: Vec<(Cell, Cell)> = heap.items(args[0])?.into_iter().filter_map(|p| heap.cells.pair(p, minus)).collect();
    // Variants become identical once the n-th variable of every key is the same.
    let mut shared: Vec<Cell> = Vec::new();
    for (key, _) in &pairs {
        for (index, var) in heap.variables(*key, &mut HashSet::new())?.into_iter().enumerate() {
            match shared.get(index) {
                Some(&first) => drop(heap.unify(first, var)?),
                None => shared.push(var),
            }
        }
    }
    let mut groups: Vec<(Cell, Vec<Cell>)> = Vec::new();
    for (key, value) in merge_sort(heap, &pairs)? {
        match groups.last_mut() {
            Some((last, values)) if heap.compare(*last, key)?.is_eq() => values.push(value),
            _ => groups.push((key, vec![value])),
        }
    }
    let mut answers = Vec::new();
    for (key, values) in groups {
        let values = heap.list(&values)?;
        answers.push(heap.make("-", &[key, values]));
    }
    machine.answer(args[1], answers)
}
