//! Predicates: those of a user's file, and those that we supply, which are parsed only when first called.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use super::machine::{Control, Native};
use super::term::{Atom, Cell, Site, Stored, Symbols};
use super::{builtins, gerrit, library, parser, text};
use crate::{Diagnostics, Source};

/// Where a goal is looked up.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Module {
    /// The file with this number, and then what is built in.
    User(usize),
    /// What is built in. The helpers whose names start with `$` are hidden from users' files.
    Library,
    Gerrit,
    Tenon,
    /// The module of this name in the files that stand in for plugins, and then what is built in.
    Plugin(Atom),
}

/// What a file of Prolog is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// A project's rules or a parent's filters, which are a namespace of their own.
    Rules,
    /// Clauses with heads such as `plugin:name(..)`, which every file can call.
    Plugins,
}

impl Module {
    /// The name that a goal needs before it to be looked up here.
    pub fn prefix(self, symbols: &Symbols) -> Option<Rc<str>> {
        match self {
            Module::Gerrit => Some("gerrit".into()),
            Module::Tenon => Some("tenon".into()),
            Module::Plugin(name) => Some(symbols.name(name).clone()),
            Module::User(_) | Module::Library => None,
        }
    }

    /// The module that `name:` stands for in the file with the number `file`.
    pub fn named(name: Atom, file: usize, symbols: &Symbols) -> Module {
        match &**symbols.name(name) {
            "gerrit" => Module::Gerrit,
            "tenon" => Module::Tenon,
            "user" => Module::User(file),
            _ => Module::Plugin(name),
        }
    }
}

/// An entry in a table of what we supply, by name and arity.
pub type Builtin = (&'static str, usize, Definition);

#[derive(Clone, Copy)]
pub enum Definition {
    Control(Control),
    Native(Native),
    Prolog(&'static str),
}

#[derive(Clone)]
pub enum Procedure {
    Control(Control),
    Native(Native),
    /// Clauses, and the module in which their bodies run.
    Clauses(Rc<[Clause]>, Module),
}

pub struct Clause {
    pub term: Stored,
    pub head: Cell,
    pub body: Cell,
    pub site: Site,
}

impl Clause {
    fn new(term: Stored) -> Clause {
        let (head, body) = term.cells.pair(term.root, Atom::NECK).unwrap_or((term.root, Cell::atom(Atom::TRUE)));
        Clause { site: term.cells.parts(head).map_or(Site::NONE, |(.., site)| site), term, head, body }
    }
}

#[derive(Default)]
pub struct Program {
    /// What files define, and every lookup that has succeeded.
    procedures: HashMap<(Module, Atom, usize), Procedure, foldhash::fast::RandomState>,
    /// The modules in which files define something.
    modules: HashSet<Module>,
}

fn search(tables: &[&[Builtin]], name: &str, arity: usize) -> Option<Definition> {
    let mut entries = tables.iter().copied().flatten();
    entries.find(|entry| entry.1 == arity && entry.0 == name).map(|entry| entry.2)
}

impl Program {
    /// Adds the clauses of the file with the number `file`.
    pub fn consult(
        &mut self,
        source: &'static Source,
        file: usize,
        role: Role,
        symbols: &mut Symbols,
        diagnostics: &mut Diagnostics,
    ) {
        let mut predicates: HashMap<(Module, Atom, usize), Vec<Clause>> = HashMap::new();
        for parsed in parser::clauses(&source.text, Some(file), symbols) {
            let added = parsed.and_then(|(term, at)| {
                let mut clause = Clause::new(term);
                let module = take_module(&mut clause, file, role, symbols).map_err(|problem| (at, problem))?;
                let (name, arity) = key_of(&clause, symbols).map_err(|problem| (at, problem))?;
                predicates.entry((module, name, arity)).or_default().push(clause);
                Ok(())
            });
            if let Err((at, problem)) = added {
                diagnostics.push_with(|| source.error(at, "syntax", problem));
            }
        }
        for (key @ (module, ..), clauses) in predicates {
            self.modules.insert(module);
            self.procedures.insert(key, Procedure::Clauses(clauses.into(), module));
        }
    }

    pub fn find(&mut self, module: Module, name: Atom, arity: usize, symbols: &mut Symbols) -> Option<Procedure> {
        if let Some(procedure) = self.procedures.get(&(module, name, arity)) {
            return Some(procedure.clone());
        }
        let text = symbols.name(name).clone();
        if matches!(module, Module::User(_) | Module::Plugin(_)) && text.starts_with('$') {
            return None;
        }
        let common = [builtins::CORE, text::PREDICATES, library::PREDICATES];
        let definition = match module {
            Module::Plugin(_) if !self.modules.contains(&module) => return None,
            Module::User(_) | Module::Plugin(_) => None,
            Module::Library if &*text == "call" && arity > 0 => Some(Definition::Control(Control::Call)),
            Module::Library => search(&common, &text, arity),
            Module::Gerrit => search(&[gerrit::GERRIT], &text, arity),
            Module::Tenon => search(&[gerrit::TENON], &text, arity),
        };
        let procedure = match definition {
            Some(Definition::Control(control)) => Procedure::Control(control),
            Some(Definition::Native(native)) => Procedure::Native(native),
            Some(Definition::Prolog(source)) => {
                let clauses = parser::clauses(source, None, symbols).into_iter();
                Procedure::Clauses(
                    clauses.map(|parsed| Clause::new(parsed.expect("the library parses").0)).collect(),
                    module,
                )
            }
            None if module == Module::Library => return None,
            None => self.find(Module::Library, name, arity, symbols)?,
        };
        self.procedures.insert((module, name, arity), procedure.clone());
        Some(procedure)
    }
}

/// The module that a user's clause belongs to. The name of that module is removed from its head.
fn take_module(clause: &mut Clause, file: usize, role: Role, symbols: &Symbols) -> Result<Module, String> {
    let mut module = Module::User(file);
    if let Some((Cell::Atom(name, _), head)) = clause.term.cells.pair(clause.head, Atom::COLON) {
        module = Module::named(name, file, symbols);
        clause.head = head;
    }
    match (role, module) {
        (Role::Rules, Module::User(_)) | (Role::Plugins, Module::Plugin(_) | Module::Gerrit) => Ok(module),
        (Role::Rules, _) => Err("another module's predicate cannot be defined here; give it with --predicates".into()),
        (Role::Plugins, _) => Err("the head needs the name of a plugin's module, as in `plugin:name(..)`".into()),
    }
}

/// The name and arity that a user's clause defines.
fn key_of(clause: &Clause, symbols: &Symbols) -> Result<(Atom, usize), String> {
    let cells = &clause.term.cells;
    let (name, args, _) = cells.parts(clause.head).ok_or("the head of a clause must be an atom or a compound term")?;
    match (&**symbols.name(name), args.len()) {
        // A `.` that ends a rule too early makes a clause of the next goal, which would then hold for everything.
        (text, 2) if text == "," || is_comparison(text) => {
            Err(format!("`{text}` cannot be defined; is there a `.` where a `,` or `:-` belongs?"))
        }
        (text @ (";" | "->" | ":" | ":-" | "-->" | "^"), 2)
        | (text @ ("!" | "true" | "fail"), 0)
        | (text @ "\\+", 1) => Err(format!("`{text}` cannot be defined")),
        _ => Ok((name, args.len())),
    }
}

/// Whether `name` is a built-in operator that unifies, compares or evaluates its two sides.
fn is_comparison(name: &str) -> bool {
    let is_operator = name == "is" || name.contains(['=', '<', '>']);
    is_operator && matches!(search(&[builtins::CORE], name, 2), Some(Definition::Native(_)))
}
