//! From JSON to a tree with variables resolved to slots.
//!
//! Compiling never fails: a malformed construct becomes a node that fails when evaluated, because justbuild accepts
//! one in a branch that is not taken.

use std::sync::Arc;

use super::signature::{Absent, Function, SIGNATURES, Type};
use super::{List, Map, Value};
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_syntax::{Diagnostic, Json, Kind, Place};

/// An expression that others can call.
pub struct Import {
    /// How messages name it.
    pub label: String,
    pub vars: Vec<Sym>,
    pub program: Program,
}

pub struct Program {
    pub(super) root: Node,
    /// The parameters come first.
    pub(super) slots: usize,
    /// How deeply evaluation can nest, imports included.
    pub(super) depth: u32,
}

pub(super) struct Node {
    pub place: Place,
    pub op: Op,
}

pub(super) enum Op {
    Constant(Value),
    Malformed(Box<dyn Fn() -> Diagnostic + Send + Sync>),
    List(Box<[Node]>),
    /// Sorted by key.
    Map(Box<[(Sym, Node)]>),
    /// A quasi-quoted list; the entries marked true are spliced in.
    Splice(Box<[(bool, Node)]>),
    Slot(usize),
    SlotOr(usize, Box<Node>),
    /// A variable that nothing binds, with those that are bound: it is null, and a likely cause of errors.
    Unbound(Sym, Arc<[Sym]>),
    /// Binds slots from the given one on.
    Let(usize, Box<[Node]>, Box<Node>),
    /// Tests and their results, and the default.
    Cond(Box<[(Node, Node)]>, Box<Node>),
    Case(Box<Call>, Box<[(Sym, Node)]>),
    CaseStar(Box<Call>, Box<[(Node, Node)]>),
    /// `and` (true) or `or` (false) over a literal list.
    ShortCircuit(bool, Box<[Node]>),
    /// A call of an import, with the slot of each of its variables that is bound.
    Import(&'static Import, Box<[Option<usize>]>),
    Call(Box<Call>),
}

/// A construct with its arguments, in the order of its signature.
pub struct Call {
    pub function: Function,
    pub json: &'static Json,
    pub(super) args: Box<[Node]>,
    /// The slot of the first variable that the construct binds.
    pub(super) slot: usize,
}

impl Program {
    /// Compiles `json` for an environment that binds `vars`.
    pub fn compile(json: &'static Json, vars: &[Sym], imports: &[(Sym, &'static Import)]) -> Program {
        let mut compiler = Compiler { scope: vars.to_vec(), imports, slots: vars.len(), depth: 0, deepest: 0 };
        let root = compiler.node(json);
        Program { root, slots: compiler.slots, depth: compiler.deepest }
    }
}

struct Compiler<'a> {
    /// The variable in each slot.
    scope: Vec<Sym>,
    imports: &'a [(Sym, &'static Import)],
    slots: usize,
    depth: u32,
    deepest: u32,
}

fn malformed(place: Place, error: impl Fn() -> Diagnostic + Send + Sync + 'static) -> Node {
    Node { place, op: Op::Malformed(Box::new(error)) }
}

fn wrong_shape(json: &'static Json, what: &'static str, wanted: &'static str) -> Node {
    malformed(json.place, move || json.must_be(what, wanted))
}

fn missing(json: &'static Json, function: Function, key: &'static str) -> Node {
    malformed(json.place, move || {
        let signature = function.signature();
        let written = json.as_object().unwrap_or_default().iter().map(|member| member.key);
        let stray = written.filter(|name| signature.keys.iter().all(|key| key.name != &**name) && &**name != "type");
        let hint = tenon_base::text::nearest(key, stray)
            .map(|stray| format!("did you mean {} for {}?", quoted(key), quoted(&stray)));
        Diagnostic::error(format!("{} needs the key {}", quoted(signature.name), quoted(key))).help(hint)
    })
}

fn constants(nodes: impl IntoIterator<Item = impl std::borrow::Borrow<Node>>) -> Option<Vec<Value>> {
    let value = |node: &Node| if let Op::Constant(value) = &node.op { Some(value.clone()) } else { None };
    nodes.into_iter().map(|node| value(node.borrow())).collect()
}

fn list(items: Box<[Node]>) -> Op {
    constants(&items).map_or(Op::List(items), |values| Op::Constant(List::from(values).into()))
}

fn map(entries: Box<[(Sym, Node)]>) -> Op {
    match constants(entries.iter().map(|entry| &entry.1)) {
        Some(values) => {
            Op::Constant(Map::from_sorted(entries.iter().map(|entry| entry.0).zip(values).collect()).into())
        }
        None => Op::Map(entries),
    }
}

impl Compiler<'_> {
    fn nested(&mut self, place: Place, compile: impl FnOnce(&mut Self) -> Result<Op, Node>) -> Node {
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
        let outer = self.scope.len();
        let op = compile(self);
        self.scope.truncate(outer);
        self.depth -= 1;
        op.map_or_else(|failing| failing, |op| Node { place, op })
    }

    fn node(&mut self, json: &'static Json) -> Node {
        self.nested(json.place, |this| match &json.kind {
            Kind::List(items) => Ok(list(items.iter().map(|item| this.node(item)).collect())),
            Kind::Object(_) => this.construct(json),
            _ => Ok(Op::Constant(json.into())),
        })
    }

    fn bind(&mut self, name: Sym) {
        self.scope.push(name);
        self.slots = self.slots.max(self.scope.len());
    }

    fn slot(&self, name: Sym) -> Option<usize> {
        self.scope.iter().rposition(|bound| *bound == name)
    }

    fn variable(&self, name: Sym) -> Op {
        self.slot(name).map_or_else(|| Op::Unbound(name, self.scope.as_slice().into()), Op::Slot)
    }

    /// The expression at the key with that index in the signature, or what its absence stands for.
    fn arg(&mut self, json: &'static Json, function: Function, index: usize) -> Node {
        let key = &function.signature().keys[index];
        let value = match (json.get(key.name), key.absent) {
            _ if key.kind == Type::Syntax => Value::Null,
            (Some(written), _) => return self.node(written),
            (None, Absent::Required) => return missing(json, function, key.name),
            (None, Absent::Null) => Value::Null,
            (None, Absent::False) => Value::Bool(false),
            (None, Absent::EmptyList) => List::default().into(),
            (None, Absent::EmptyMap) => Map::default().into(),
            (None, Absent::Text(text)) => text.into(),
        };
        Node { place: json.place, op: Op::Constant(value) }
    }

    fn call(&mut self, json: &'static Json, function: Function) -> Box<Call> {
        let args = (0..function.signature().keys.len()).map(|index| self.arg(json, function, index)).collect();
        Box::new(Call { function, json, args, slot: self.scope.len() })
    }

    /// A construct whose keys from `inner` on see the variables that its `Syntax` keys name.
    fn binding_call(&mut self, json: &'static Json, function: Function, inner: usize) -> Box<Call> {
        let keys = function.signature().keys;
        let slot = self.scope.len();
        let mut args: Vec<Node> = (0..inner).map(|index| self.arg(json, function, index)).collect();
        let mut bad_name = None;
        for key in keys {
            if let (Type::Syntax, Absent::Text(usual)) = (key.kind, key.absent) {
                let written = json.get(key.name);
                bad_name = bad_name.or(written.filter(|name| name.as_sym().is_none()));
                self.bind(written.and_then(Json::as_sym).unwrap_or_else(|| Sym::new(usual)));
            }
        }
        args.extend((inner..keys.len()).map(|index| match bad_name {
            Some(name) => wrong_shape(name, "the name of a variable", "a literal string"),
            None => self.arg(json, function, index),
        }));
        Box::new(Call { function, json, args: args.into(), slot })
    }

    fn pairs(&mut self, written: &'static Json, what: &'static str) -> Result<Box<[(Node, Node)]>, Node> {
        let entries = written.as_list().ok_or_else(|| wrong_shape(written, what, "a literal list of pairs"))?;
        let pair = |entry: &'static Json| match entry.as_list() {
            Some([test, result]) => (self.node(test), self.node(result)),
            _ => (wrong_shape(entry, "this entry", "a pair"), wrong_shape(entry, "this entry", "a pair")),
        };
        Ok(entries.iter().map(pair).collect())
    }

    fn construct(&mut self, json: &'static Json) -> Result<Op, Node> {
        let function = function_of(json)?;
        let literal_name = || match json.get("name") {
            Some(name) => name.as_sym().ok_or_else(|| wrong_shape(name, "\"name\"", "a literal string")),
            None => Err(missing(json, function, "name")),
        };
        Ok(match function {
            Function::Var => match (literal_name()?, json.get("default")) {
                (name, None) => self.variable(name),
                (name, Some(default)) => match self.slot(name) {
                    Some(slot) => Op::SlotOr(slot, Box::new(self.node(default))),
                    None => return Err(self.node(default)),
                },
            },
            Function::Quote => Op::Constant(json.get("$1").map(Value::from).unwrap_or_default()),
            Function::QuasiQuote => {
                return json.get("$1").map_or(Ok(Op::Constant(Value::Null)), |body| Err(self.template(body)));
            }
            Function::EmptyMap => Op::Constant(Map::default().into()),
            Function::Let => self.bindings(json)?,
            Function::Env => {
                let mut names =
                    json.strings_at("vars").map_err(|error| malformed(json.place, move || error.clone()))?;
                names.sort();
                names.dedup();
                Op::Map(
                    names.into_iter().map(|name| (name, Node { place: json.place, op: self.variable(name) })).collect(),
                )
            }
            Function::Cond => {
                let tests = json.get("cond").map(|tests| self.pairs(tests, "\"cond\"")).transpose()?;
                Op::Cond(tests.unwrap_or_default(), Box::new(self.arg(json, function, 1)))
            }
            Function::Case | Function::CaseStar => match json.get("case") {
                None => return Err(self.arg(json, function, 2)),
                Some(cases) if function == Function::CaseStar => {
                    Op::CaseStar(self.call(json, function), self.pairs(cases, "\"case\"")?)
                }
                Some(cases) if cases.as_object().is_none() => {
                    return Err(wrong_shape(cases, "\"case\"", "a literal map"));
                }
                Some(cases) => {
                    let cases =
                        cases.sorted_members().into_iter().map(|case| (case.key, self.node(&case.value))).collect();
                    Op::Case(self.call(json, function), cases)
                }
            },
            Function::And | Function::Or => match json.get("$1").and_then(Json::as_list) {
                Some(items) => {
                    Op::ShortCircuit(function == Function::And, items.iter().map(|item| self.node(item)).collect())
                }
                None => Op::Call(self.call(json, function)),
            },
            Function::Foreach | Function::ForeachMap | Function::Assert => {
                Op::Call(self.binding_call(json, function, 1))
            }
            Function::ZipWith | Function::Foldl => Op::Call(self.binding_call(json, function, 2)),
            Function::CallExpression => self.import(literal_name()?, json.place)?,
            _ => Op::Call(self.call(json, function)),
        })
    }

    fn bindings(&mut self, json: &'static Json) -> Result<Op, Node> {
        let entries = match json.get("bindings") {
            Some(written) => {
                written.as_list().ok_or_else(|| wrong_shape(written, "\"bindings\"", "a literal list of pairs"))?
            }
            None => &[],
        };
        let first = self.scope.len();
        let mut values = Vec::with_capacity(entries.len());
        for entry in entries {
            let Some([Json { kind: Kind::String(name), .. }, value]) = entry.as_list() else {
                return Err(wrong_shape(entry, "a binding", "a pair of a literal string and an expression"));
            };
            values.push(self.node(value));
            self.bind(*name);
        }
        Ok(Op::Let(first, values.into(), Box::new(self.arg(json, Function::Let, 1))))
    }

    fn import(&mut self, name: Sym, place: Place) -> Result<Op, Node> {
        let Some((_, import)) = self.imports.iter().find(|(known, _)| *known == name) else {
            let known: Vec<Sym> = self.imports.iter().map(|(known, _)| *known).collect();
            return Err(malformed(place, move || {
                let error =
                    Diagnostic::error(format!("CALL_EXPRESSION names {}, which is not imported", quoted(&name)));
                error.help(suggest(&name, &known)).help("add it to \"imports\"".to_owned())
            }));
        };
        self.deepest = self.deepest.max(self.depth + import.program.depth);
        Ok(Op::Import(import, import.vars.iter().map(|name| self.slot(*name)).collect()))
    }

    /// The body of a quasi-quote.
    fn template(&mut self, json: &'static Json) -> Node {
        let marker = |json: &Json| json.get("type").and_then(Json::as_str);
        self.nested(json.place, |this| match (&json.kind, marker(json)) {
            (_, Some(",")) => json.get("$1").map_or(Ok(Op::Constant(Value::Null)), |inner| Err(this.node(inner))),
            (_, Some(",@")) => Err(malformed(json.place, || Diagnostic::error("\",@\" must be an entry of a list"))),
            (Kind::List(items), _) if items.iter().any(|item| marker(item) == Some(",@")) => {
                let part = |item: &'static Json| match marker(item) {
                    Some(",@") => item.get("$1").map(|inner| (true, this.node(inner))),
                    _ => Some((false, this.template(item))),
                };
                Ok(Op::Splice(items.iter().filter_map(part).collect()))
            }
            (Kind::List(items), _) => Ok(list(items.iter().map(|item| this.template(item)).collect())),
            (Kind::Object(_), _) => Ok(map(json
                .sorted_members()
                .into_iter()
                .map(|member| (member.key, this.template(&member.value)))
                .collect())),
            _ => Ok(Op::Constant(json.into())),
        })
    }
}

fn function_of(json: &'static Json) -> Result<Function, Node> {
    let Some(written) = json.get("type") else {
        return Err(malformed(json.place, || {
            let error = Diagnostic::error("a map in an expression needs a \"type\" that names a function");
            error.help("to write a literal map, quote it: {\"type\": \"'\", \"$1\": {...}}".to_owned())
        }));
    };
    let name = written.as_sym().ok_or_else(|| wrong_shape(written, "\"type\"", "a literal string"))?;
    Function::named(name).ok_or_else(|| {
        malformed(written.place, move || {
            let unquote = matches!(&*name, "," | ",@").then(|| "this belongs inside a quasi-quote, \"`\"".to_owned());
            let error = Diagnostic::error(format!("unknown function {}", quoted(&name)));
            error.help(unquote).help(suggest(&name, SIGNATURES.iter().map(|signature| signature.name)))
        })
    })
}
