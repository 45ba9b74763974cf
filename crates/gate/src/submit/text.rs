//! The predicates on the text of atoms.

use std::rc::Rc;

use super::builtins::{is_var, unify};
use super::heap::{Heap, Stop};
use super::machine::{Machine, Outcome};
use super::program::Builtin;
use super::program::Definition::{Native, Prolog};
use super::term::Cell;

pub const PREDICATES: &[Builtin] = &[
    (
        "name",
        2,
        Native(|m, a| spell(m, a, Spelling::Codes, |heap, text| Ok(number(text).unwrap_or_else(|| heap.atom(text))))),
    ),
    ("atom_codes", 2, Native(|m, a| spell(m, a, Spelling::Codes, |heap, text| Ok(heap.atom(text))))),
    ("atom_chars", 2, Native(|m, a| spell(m, a, Spelling::Chars, |heap, text| Ok(heap.atom(text))))),
    ("number_codes", 2, Native(|m, a| spell(m, a, Spelling::Codes, only_number))),
    ("atom_length", 2, Native(atom_length)),
    ("$search", 2, Native(search)),
    ("$matches", 3, Native(matches)),
    ("$subject", 2, Prolog("'$subject'(In, A) :- ( nonvar(In), ( In = [] ; In = [_|_] ) -> member(A, In) ; A = In ).")),
    ("regex_matches", 2, Prolog("regex_matches(R, In) :- '$subject'(In, A), '$search'(R, A), !.")),
    ("regex_matches", 3, Prolog("regex_matches(R, In, Groups) :- '$subject'(In, A), '$matches'(R, A, Groups).")),
    ("char_code", 2, Prolog("char_code(Char, Code) :- atom_codes(Char, [Code]).")),
    ("number_chars", 2, Native(|m, a| spell(m, a, Spelling::Chars, only_number))),
    ("$concat", 3, Native(concat)),
    ("$occurrence", 3, Native(occurrence)),
    ("$slice", 4, Native(slice)),
    (
        "atom_concat",
        3,
        Prolog(
            "atom_concat(A, B, C) :- nonvar(A), nonvar(B), !, '$concat'(A, B, C).
             atom_concat(A, B, C) :- nonvar(B), !, sub_atom(C, N, _, 0, B), sub_atom(C, 0, N, _, A).
             atom_concat(A, B, C) :- sub_atom(C, 0, N, _, A), sub_atom(C, N, _, 0, B).",
        ),
    ),
    (
        "sub_atom",
        5,
        Prolog(
            "sub_atom(Atom, B, L, A, Sub) :-
                atom_length(Atom, N),
                ( nonvar(Sub) -> atom_length(Sub, L) ; true ),
                ( nonvar(B) -> true
                ; nonvar(L), nonvar(A) -> B is N - L - A
                ; nonvar(Sub) -> '$occurrence'(Atom, Sub, B)
                ; '$between'(0, N, B) ),
                Rest is N - B,
                ( nonvar(L) -> true ; nonvar(A) -> L is Rest - A ; '$between'(0, Rest, L) ),
                A is Rest - L, A >= 0,
                '$slice'(Atom, B, L, Sub).",
        ),
    ),
];

enum Spelling {
    Codes,
    Chars,
}

/// The text of an atom or a number.
pub fn text(heap: &mut Heap, term: Cell) -> Result<Rc<str>, Stop> {
    let text = match heap.resolve(term) {
        Cell::Atom(name, _) => heap.symbols.name(name).clone(),
        Cell::Int(value) => value.to_string().into(),
        _ => return Err(heap.type_error("atom", term)),
    };
    heap.charge(text.len() / 32)?;
    Ok(text)
}

/// Unifies `term` with the atom of `text`. If `term` is a number, its digits count.
fn unify_text(machine: &mut Machine<'_>, term: Cell, text: &str) -> Outcome {
    if let Cell::Int(value) = machine.heap.resolve(term) {
        return Ok(value.to_string() == text);
    }
    let atom = machine.heap.atom(text);
    unify(machine, term, atom)
}

fn number(text: &str) -> Option<Cell> {
    text.parse().ok().map(Cell::Int)
}

fn only_number(heap: &mut Heap, text: &str) -> Result<Cell, Stop> {
    number(text.trim_start()).ok_or_else(|| {
        let problem = heap.atom("illegal_number");
        heap.error("syntax_error", &[problem])
    })
}

/// Relates an atom or a number to the list of its characters. `read` makes the former from its text.
fn spell(
    machine: &mut Machine<'_>,
    args: &[Cell],
    spelling: Spelling,
    read: fn(&mut Heap, &str) -> Result<Cell, Stop>,
) -> Outcome {
    let is_wanted = is_var(machine, args[0]);
    let heap = &mut machine.heap;
    if is_wanted {
        let mut text = String::new();
        for item in heap.items(args[1])? {
            let c = match heap.resolve(item) {
                Cell::Int(code) => u32::try_from(code).ok().and_then(char::from_u32),
                Cell::Atom(name, _) => heap.symbols.name(name).parse().ok(),
                _ => None,
            };
            text.push(c.ok_or_else(|| heap.type_error("character", item))?);
        }
        let term = read(heap, &text)?;
        return unify(machine, args[0], term);
    }
    let text = text(heap, args[0])?;
    heap.reserve(4 * text.len())?;
    let list = match spelling {
        Spelling::Codes => heap.cells.codes(&text),
        Spelling::Chars => {
            let chars: Vec<Cell> = text.chars().map(|c| heap.atom(c.encode_utf8(&mut [0; 4]))).collect();
            heap.list(&chars)?
        }
    };
    unify(machine, args[1], list)
}

fn atom_length(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let length = text(&mut machine.heap, args[0])?.chars().count();
    unify(machine, args[1], Cell::Int(length as i64))
}

fn search(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let (pattern, subject) = (text(&mut machine.heap, args[0])?, text(&mut machine.heap, args[1])?);
    Ok(machine.regexes.search(&pattern, &subject)?)
}

/// `'$matches'(Regex, Atom, Groups)`: for each match in turn, the whole of it and then its groups.
fn matches(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let (pattern, subject) = (text(&mut machine.heap, args[0])?, text(&mut machine.heap, args[1])?);
    let mut answers = Vec::new();
    for groups in machine.regexes.captures(&pattern, &subject)? {
        machine.heap.reserve(groups.iter().map(|group| 1 + group.len() / 8).sum())?;
        let atoms: Vec<Cell> = groups.into_iter().map(|group| machine.heap.atom(&subject[group])).collect();
        answers.push(machine.heap.list(&atoms)?);
    }
    machine.answer(args[2], answers)
}

fn concat(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let (left, right) = (text(&mut machine.heap, args[0])?, text(&mut machine.heap, args[1])?);
    machine.heap.reserve((left.len() + right.len()) / 8)?;
    unify_text(machine, args[2], &[left, right].concat())
}

/// `'$occurrence'(Atom, Sub, Before)`: each place where `Sub` starts, overlapping ones included.
fn occurrence(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let (whole, part) = (text(&mut machine.heap, args[0])?, text(&mut machine.heap, args[1])?);
    machine.heap.charge(whole.len().saturating_mul(1 + part.len() / 256))?;
    let starts = whole.char_indices().map(|(offset, _)| offset).chain([whole.len()]).zip(0..);
    let answers = starts.filter(|&(offset, _)| whole[offset..].starts_with(&*part)).map(|(_, index)| Cell::Int(index));
    machine.answer(args[2], answers.collect())
}

/// `'$slice'(Atom, Before, Length, Sub)`.
fn slice(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let whole = text(&mut machine.heap, args[0])?;
    let (before, length) = (machine.heap.integer(args[1])?, machine.heap.integer(args[2])?);
    let (Ok(before), Ok(length)) = (usize::try_from(before), usize::try_from(length)) else { return Ok(false) };
    unify_text(machine, args[3], &whole.chars().skip(before).take(length).collect::<String>())
}
