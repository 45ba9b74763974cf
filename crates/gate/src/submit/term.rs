//! Prolog terms as cells: interned atoms, and blocks of cells that can be loaded anywhere on the heap.

use std::collections::HashMap;
use std::rc::Rc;

use tenon_syntax::Position;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Atom(u32);

/// The atoms that every table starts with.
impl Atom {
    pub const NIL: Atom = Atom(0);
    pub const DOT: Atom = Atom(1);
    pub const TRUE: Atom = Atom(2);
    pub const FAIL: Atom = Atom(3);
    pub const NECK: Atom = Atom(4);
    pub const COLON: Atom = Atom(5);
    pub const ARROW: Atom = Atom(6);
    const NAMES: [&str; 7] = ["[]", ".", "true", "fail", ":-", ":", "->"];
}

/// Where a term was written in a user's file, as an index into [`Symbols`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Site(u32);

impl Site {
    /// Made at run time or by the library.
    pub const NONE: Site = Site(0);
}

/// Sites take no part in unification or comparison, so cells have no `==`.
#[derive(Clone, Copy, Debug)]
pub enum Cell {
    /// The index of another cell. An unbound variable refers to itself.
    Var(u32),
    Atom(Atom, Site),
    Int(i64),
    /// The index of a [`Cell::Functor`], which the arguments follow.
    Struct(u32),
    Functor(Atom, u32, Site),
}

impl Cell {
    pub const NIL: Cell = Cell::atom(Atom::NIL);

    pub const fn atom(atom: Atom) -> Cell {
        Cell::Atom(atom, Site::NONE)
    }

    pub fn moved_by(self, offset: u32) -> Cell {
        match self {
            Cell::Var(index) => Cell::Var(index + offset),
            Cell::Struct(index) => Cell::Struct(index + offset),
            _ => self,
        }
    }
}

/// Cells that refer only to each other, and a count of the references followed.
#[derive(Debug, Default)]
pub struct Cells(pub Vec<Cell>, std::cell::Cell<usize>);

impl From<Vec<Cell>> for Cells {
    fn from(cells: Vec<Cell>) -> Cells {
        Cells(cells, Default::default())
    }
}

impl Cells {
    /// How many references [`Cells::resolve`] has followed. A chain of variables can be as long as the heap.
    pub fn hops(&self) -> usize {
        self.1.get()
    }

    pub fn top(&self) -> u32 {
        self.0.len() as u32
    }

    pub fn var(&mut self) -> Cell {
        let var = Cell::Var(self.top());
        self.0.push(var);
        var
    }

    /// A compound term, or an atom if there are no arguments.
    pub fn compound(&mut self, name: Atom, args: &[Cell], site: Site) -> Cell {
        if args.is_empty() {
            return Cell::Atom(name, site);
        }
        let term = Cell::Struct(self.top());
        self.0.push(Cell::Functor(name, args.len() as u32, site));
        self.0.extend_from_slice(args);
        term
    }

    pub fn list(&mut self, items: &[Cell], tail: Cell) -> Cell {
        items.iter().rev().fold(tail, |rest, &item| self.compound(Atom::DOT, &[item, rest], Site::NONE))
    }

    pub fn codes(&mut self, text: &str) -> Cell {
        self.list(&Vec::from_iter(text.chars().map(|c| Cell::Int(u32::from(c).into()))), Cell::NIL)
    }

    /// Follows bound variables.
    pub fn resolve(&self, mut term: Cell) -> Cell {
        while let Cell::Var(index) = term {
            self.1.set(self.1.get() + 1);
            term = self.0[index as usize];
            if matches!(term, Cell::Var(next) if next == index) {
                break;
            }
        }
        term
    }

    /// The name, arguments and site of an atom or a compound term.
    pub fn parts(&self, term: Cell) -> Option<(Atom, &[Cell], Site)> {
        match self.resolve(term) {
            Cell::Atom(name, site) => Some((name, &[], site)),
            Cell::Struct(index) => match &self.0[index as usize..] {
                [Cell::Functor(name, arity, site), rest @ ..] => Some((*name, &rest[..*arity as usize], *site)),
                _ => unreachable!("a structure starts with its functor"),
            },
            _ => None,
        }
    }

    /// The two arguments of `term`, if it is `name/2`.
    pub fn pair(&self, term: Cell, name: Atom) -> Option<(Cell, Cell)> {
        match self.parts(term)? {
            (found, &[left, right], _) if found == name => Some((left, right)),
            _ => None,
        }
    }
}

/// A term off the heap: a clause, or a copy that outlives backtracking.
#[derive(Debug)]
pub struct Stored {
    pub cells: Cells,
    pub root: Cell,
}

impl Stored {
    pub fn bytes(&self) -> usize {
        size_of::<Stored>() + self.cells.0.len() * size_of::<Cell>()
    }
}

/// The names of atoms, and the places of sites.
pub struct Symbols {
    names: Vec<Rc<str>>,
    atoms: HashMap<Rc<str>, Atom, foldhash::fast::RandomState>,
    /// What the atoms take in memory, roughly.
    pub bytes: usize,
    /// The number of a file, and a position in it.
    sites: Vec<(usize, Position)>,
}

impl Symbols {
    pub fn new() -> Symbols {
        let mut symbols = Symbols { names: Vec::new(), atoms: HashMap::default(), bytes: 0, sites: Vec::new() };
        for name in Atom::NAMES {
            symbols.intern(name);
        }
        symbols
    }

    pub fn intern(&mut self, name: &str) -> Atom {
        if let Some(&atom) = self.atoms.get(name) {
            return atom;
        }
        let (atom, name) = (Atom(self.names.len() as u32), Rc::<str>::from(name));
        self.bytes += name.len() + 64;
        self.names.push(name.clone());
        self.atoms.insert(name, atom);
        atom
    }

    pub fn name(&self, atom: Atom) -> &Rc<str> {
        &self.names[atom.0 as usize]
    }

    pub fn site(&mut self, file: usize, at: Position) -> Site {
        self.sites.push((file, at));
        Site(self.sites.len() as u32)
    }

    pub fn place(&self, site: Site) -> Option<(usize, Position)> {
        Some(self.sites[site.0.checked_sub(1)? as usize])
    }
}
