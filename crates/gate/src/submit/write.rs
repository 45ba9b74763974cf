//! Writes a term for a person to read. Long and cyclic terms are cut short.

use super::heap::Heap;
use super::lexer::{is_name_char, is_symbol_char};
use super::parser::infix;
use super::term::{Atom, Cell};
use crate::report::brief;

const MAX_BYTES: usize = 300;
const MAX_DEPTH: usize = 24;

pub fn show(heap: &Heap, term: Cell) -> String {
    let mut writer = Writer { heap, out: String::new() };
    writer.term(term, 1200, 0);
    writer.out
}

pub fn atom(name: &str) -> String {
    let is_word = name.starts_with(char::is_lowercase) && name.chars().all(is_name_char);
    let is_symbol = !matches!(name, "" | ".") && !name.contains("/*") && name.chars().all(is_symbol_char);
    if is_word || is_symbol || matches!(name, "[]" | "!" | ";") {
        brief(name)
    } else {
        format!("'{}'", brief(name).replace('\\', "\\\\").replace('\'', "\\'").replace('\n', "\\n"))
    }
}

struct Writer<'a> {
    heap: &'a Heap,
    out: String,
}

impl Writer<'_> {
    fn is_full(&self) -> bool {
        self.out.len() > MAX_BYTES
    }

    fn term(&mut self, term: Cell, max: u32, depth: usize) {
        if depth > MAX_DEPTH || self.is_full() {
            return self.out.push_str("...");
        }
        let Some((name, args)) = self.heap.shape(term) else {
            self.out += &if let Cell::Int(value) = self.heap.resolve(term) { value.to_string() } else { "_".into() };
            return;
        };
        match (args, infix(name)) {
            ([], _) => self.out += &atom(name),
            ([_, _], _) if name == "." => self.list(term, depth),
            (&[left, right], Some((priority, left_max, right_max))) => {
                let (open, close) = if priority > max { ("(", ")") } else { ("", "") };
                self.out += open;
                self.term(left, left_max, depth + 1);
                self.out += &if name == "," { ", ".into() } else { format!(" {name} ") };
                self.term(right, right_max, depth + 1);
                self.out += close;
            }
            _ => {
                self.out += &atom(name);
                for (index, &arg) in args.iter().enumerate() {
                    self.out += if index == 0 { "(" } else { ", " };
                    let was_full = self.is_full();
                    self.term(arg, 999, depth + 1);
                    if was_full {
                        break;
                    }
                }
                self.out += ")";
            }
        }
    }

    fn list(&mut self, mut list: Cell, depth: usize) {
        let mut separator = "[";
        while let Some((item, rest)) = self.heap.cells.pair(list, Atom::DOT).filter(|_| !self.is_full()) {
            self.out += separator;
            self.term(item, 999, depth + 1);
            (list, separator) = (rest, ", ");
        }
        if !matches!(self.heap.resolve(list), Cell::Atom(Atom::NIL, _)) {
            self.out += "|";
            self.term(list, 999, depth + 1);
        }
        self.out += "]";
    }
}
