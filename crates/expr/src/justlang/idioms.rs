//! The Justlang for each construct of the JSON form. `None` stands for a construct that is malformed.

use super::lower::Sharing;
use super::raise::*;
use crate::Function;
use tenon_base::{Sym, sym};
use tenon_syntax::justlang::{is_identifier, quote};
use tenon_syntax::{Json, Kind};

/// How tightly a text holds together. It needs parentheses where a higher level is wanted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Level {
    /// It ends in an `if` without `else`, and would take an `else` that follows it.
    OpenIf,
    /// It takes all operators that follow it.
    Statement,
    Or,
    And,
    Comparison,
    Relation,
    Sum,
    Product,
    Unary,
    Atom,
}

pub(super) struct Text {
    pub text: String,
    level: Level,
}

impl Text {
    fn atom(text: String) -> Text {
        Text { text, level: Level::Atom }
    }

    /// The text, in parentheses unless its level is above `level`.
    fn above(self, level: Level) -> String {
        if self.level > level { self.text } else { format!("({})", self.text) }
    }
}

fn is_call(json: &Json) -> bool {
    function_of(json) == Some(Function::CallExpression)
}

fn mentions(json: &Json, name: Sym) -> bool {
    contains(json, &|inner| inner.as_sym() == Some(name))
}

/// Whether `operand` shows that a `+` stands for `function`.
fn decides_sum(operand: &Json, function: Function) -> bool {
    use Function::*;
    let quoted_map = || operand.get("$1").is_some_and(|body| body.as_object().is_some() && body.get("type").is_none());
    match (function, &operand.kind, function_of(operand)) {
        (Join, Kind::String(_), _) | (Concat, Kind::List(_), _) | (Sum, Kind::Number(_), _) => true,
        (Join, _, Some(Join | Basename | JoinCmd | JsonEncode | ChangeEnding | EscapeChars)) => true,
        (
            Concat,
            _,
            Some(Field | Foreach | ForeachMap | Keys | Values | Concat | NubLeft | NubRight | Outs | Runfiles),
        ) => true,
        (MapUnion, _, Some(SingletonMap | EmptyMap | MapUnion | DisjointMapUnion | ToSubdir | Env | Action)) => true,
        (MapUnion, _, Some(DepArtifacts | DepRunfiles)) => true,
        (MapUnion, _, Some(Quote | QuasiQuote)) => quoted_map(),
        _ => false,
    }
}

fn pairs<'j>(json: &'j Json, key: &str) -> Option<Vec<(&'j Json, &'j Json)>> {
    let pair = |entry: &'j Json| if let [first, second] = entry.as_list()? { Some((first, second)) } else { None };
    json.get(key).map_or(Some(&[][..]), Json::as_list)?.iter().map(pair).collect()
}

/// The keys of `json` that its construct does not read, as comments.
fn remarks(json: &Json, function: Function) -> String {
    let is_read = |key: &str| key == "type" || function.signature().keys.iter().any(|known| known.name == key);
    let mut lines = Vec::new();
    for member in json.as_object().unwrap_or_default().iter().filter(|member| !is_read(&member.key)) {
        let parts = member.value.as_list().unwrap_or(std::slice::from_ref(&member.value));
        match parts.iter().map(Json::as_str).collect::<Option<Vec<_>>>() {
            Some(parts) if member.key == sym!("doc") => lines.extend(parts.into_iter().map(str::to_owned)),
            _ => lines.push(format!("This had no effect: {}: {}", member.key_place.text(), member.value.to_serde())),
        }
    }
    let comments: String = lines.iter().flat_map(|part| part.lines()).map(|line| format!("// {line}\n")).collect();
    if comments.is_empty() { comments } else { format!("\n{comments}") }
}

impl Raiser<'_> {
    pub fn expression(&mut self, json: &Json, hint: Hint) -> Option<Text> {
        let mut comments = self.comments_before(json.place.start);
        let outer = self.scope.len();
        let Text { text, level } = match &json.kind {
            Kind::List(items) => Text::atom(match name_text(json, hint) {
                Some(name) => name,
                None => format!("[{}]", self.each(items, hint.of_entries(), Level::OpenIf)?.join(",")),
            }),
            Kind::Object(_) => {
                let function = function_of(json)?;
                comments += &remarks(json, function);
                self.construct(json, function, hint)?
            }
            Kind::Number(_) => Text { text: self.data(json, hint), level: Level::Unary },
            _ => Text::atom(self.data(json, hint)),
        };
        self.scope.truncate(outer);
        Some(Text { text: comments + &text, level })
    }

    fn each(&mut self, items: &[Json], hint: Hint, level: Level) -> Option<Vec<String>> {
        let text = |item| {
            self.expression(item, hint).map(|text| if level == Level::OpenIf { text.text } else { text.above(level) })
        };
        items.iter().map(text).collect()
    }

    /// The expression at `key`, or what its absence stands for.
    fn part(&mut self, json: &Json, key: &str, hint: Hint) -> Option<Text> {
        match json.get(key) {
            Some(value) => self.expression(value, hint),
            None => absent_text(function_of(json)?, key).map(Text::atom),
        }
    }

    fn chain(&mut self, operands: &[Json], operator: &str, level: Level, hint: Hint) -> Option<Text> {
        Some(Text { text: self.each(operands, hint, level)?.join(&format!(" {operator} ")), level })
    }

    fn construct(&mut self, json: &Json, function: Function, hint: Hint) -> Option<Text> {
        use Function::*;
        let operands = json.get("$1").and_then(Json::as_list).filter(|operands| operands.len() > 1);
        let is_sum = operands.is_some_and(|operands| operands.iter().any(|operand| decides_sum(operand, function)));
        let text = match function {
            Var => return self.variable(json.get("name")?.as_sym()?, json.get("default"), hint),
            Quote => return json.get("$1").map_or(Some(Text::atom("null".to_owned())), |body| self.quoted(body, hint)),
            QuasiQuote => {
                return json.get("$1").map_or(Some(Text::atom("null".to_owned())), |body| self.template(body, hint));
            }
            Let => return self.let_star(json, hint),
            If | Cond => return self.conditional(json, hint),
            And if operands.is_some() => return self.chain(operands?, "&&", Level::And, Hint::None),
            Or if operands.is_some() => return self.chain(operands?, "||", Level::Or, Hint::None),
            Product if operands.is_some() => return self.chain(operands?, "*", Level::Product, Hint::None),
            Equal => return self.comparison(json, "==", Level::Comparison),
            In | Less | LessOrEqual | Greater | GreaterOrEqual => {
                return self.comparison(json, function.signature().name, Level::Relation);
            }
            Concat if json.get("any").is_some() => return self.chain(operands?, "+", Level::Sum, hint),
            Not => {
                let operand = json.get("$1")?;
                if function_of(operand) == Some(Equal) && remarks(operand, Equal).is_empty() {
                    return self.comparison(operand, "!=", Level::Comparison);
                }
                return Some(Text {
                    text: format!("!{}", self.expression(operand, Hint::None)?.above(Level::Product)),
                    level: Level::Unary,
                });
            }
            MapUnion if is_map_literal(json) => {
                let entries = json.get("$1")?.as_list()?.iter().map(|single| self.entry(single));
                format!("{{{}}}", entries.collect::<Option<Vec<_>>>()?.join(","))
            }
            Join if json.get("separator").is_some() => self.plain_call(json, function)?,
            Join | Concat | MapUnion | Sum if is_sum => return self.chain(operands?, "+", Level::Sum, hint),
            MapUnion => match json.get("$1").filter(|maps| is_loop(maps) && maps.get("body").is_some_and(is_single)) {
                Some(maps) => {
                    let clause = self.clause(maps)?;
                    format!("{{{} {clause}}}", self.computed_entry(maps.get("body")?)?)
                }
                None => self.plain_call(json, function)?,
            },
            DisjointMapUnion => {
                let message = json
                    .get("msg")
                    .map(|message| self.expression(message, Hint::None))
                    .map(|text| Some(format!(",msg={}", text?.text)));
                format!(
                    "jst.union({},disjoint=true{})",
                    self.part(json, "$1", Hint::None)?.text,
                    message.unwrap_or(Some(String::new()))?
                )
            }
            Concat => match json.get("$1").filter(|lists| is_loop(lists)) {
                Some(lists) if lists.get("body").is_some_and(continues_loop) => self.nested_loop(lists, hint)?,
                _ => self.plain_call(json, function)?,
            },
            Foreach | ForeachMap => {
                let clause = self.clause(json)?;
                format!("[{} {clause}]", self.part(json, "body", hint.of_entries())?.text)
            }
            ZipWith => {
                let ranges =
                    [self.part(json, "range_1", Hint::None)?.text, self.part(json, "range_2", Hint::None)?.text];
                format!("jst.zip_with({},{})", self.lambda(json, &["var_1", "var_2"], "body")?, ranges.join(","))
            }
            Foldl => {
                let inputs = [self.part(json, "start", hint)?.text, self.part(json, "range", Hint::None)?.text];
                format!("jst.foldl({},{})", self.lambda(json, &["var", "accum_var"], "body")?, inputs.join(","))
            }
            Assert => {
                let (value, predicate) = (self.part(json, "$1", hint)?.text, self.lambda(json, &["var"], "predicate")?);
                match json.get("msg") {
                    None => format!("jst.assert({value},{predicate})"),
                    Some(message) if message.as_sym().is_some() => {
                        format!("jst.assert({value},{predicate},msg={})", self.data(message, Hint::None))
                    }
                    Some(_) => format!("jst.assert({value},{predicate},msg={})", self.lambda(json, &["var"], "msg")?),
                }
            }
            Case | CaseStar => self.case(json, function, hint)?,
            Env => self.variables(json)?,
            EmptyMap => "{}".to_owned(),
            SingletonMap => format!("{{{}}}", self.entry(json)?),
            Lookup => self.lookup(json)?,
            Index if json.get("default").is_none() && matches!(json.get("index")?.kind, Kind::Number(_)) => {
                format!(
                    "{}[{}]",
                    self.part(json, "list", Hint::None)?.above(Level::Unary),
                    json.get("index")?.place.text()
                )
            }
            // In a target, jst.keys has the order in which a literal map is written.
            Keys | Values if self.kind.sharing() == Sharing::Substitute && !self.is_variable(json.get("$1")?) => {
                let wanted = if function == Keys { "key" } else { "value" };
                format!("[{wanted} for key, value in {}]", self.part(json, "$1", Hint::None)?.above(Level::Statement))
            }
            Context if json.get("trace").is_some() => {
                self.plain_call(json, function)?.replacen("jst.context", "jst.trace", 1)
            }
            CallExpression => self.call(json, Vec::new())?,
            _ => self.plain_call(json, function)?,
        };
        Some(Text::atom(text))
    }

    fn local(&self, name: Sym) -> Option<String> {
        self.scope.iter().rev().find(|bound| bound.name == name)?.local.clone()
    }

    /// Whether `json` reads a variable that stays one.
    fn is_variable(&self, json: &Json) -> bool {
        function_of(json) == Some(Function::Var)
            && json.get("name").and_then(Json::as_sym).is_some_and(|name| self.local(name).is_none())
    }

    fn variable(&mut self, name: Sym, default: Option<&Json>, hint: Hint) -> Option<Text> {
        let default = default.map(|default| self.expression(default, hint));
        Some(match (self.local(name), default) {
            (Some(local), None) => Text::atom(local),
            (None, None) => Text::atom(format!("${}", quote(&name))),
            (None, Some(default)) => Text::atom(format!("jst.env({},default={})", quote(&name), default?.text)),
            (Some(local), Some(default)) => {
                let Text { text, level } = default?;
                Text {
                    text: format!("if {local} != null then {local} else {text}"),
                    level: level.min(Level::Statement),
                }
            }
        })
    }

    fn variables(&mut self, json: &Json) -> Option<String> {
        let mut names = json.strings_at("vars").ok()?;
        let mut seen = foldhash::HashSet::default();
        names.retain(|name| seen.insert(*name));
        if names.iter().all(|name| self.local(*name).is_none()) {
            return Some(format!("jst.vars([{}])", Vec::from_iter(names.iter().map(|name| quote(name))).join(",")));
        }
        let entry = |name: &Sym| {
            Some(format!("{}:{}", key_in_expression(*name, json), self.variable(*name, None, Hint::None)?.text))
        };
        Some(format!("{{{}}}", names.iter().map(entry).collect::<Option<Vec<_>>>()?.join(",")))
    }

    fn comparison(&mut self, json: &Json, operator: &str, level: Level) -> Option<Text> {
        let mut side = |key| Some(self.part(json, key, Hint::None)?.above(level));
        Some(Text { text: format!("{} {operator} {}", side("$1")?, side("$2")?), level })
    }

    /// The body of a quote.
    fn quoted(&mut self, json: &Json, hint: Hint) -> Option<Text> {
        self.structure(json, hint, Self::quoted)
    }

    /// A list or a map, with `inner` for what is in it.
    fn structure(
        &mut self,
        json: &Json,
        hint: Hint,
        inner: fn(&mut Self, &Json, Hint) -> Option<Text>,
    ) -> Option<Text> {
        let text = match &json.kind {
            Kind::List(items) if name_text(json, hint).is_none() => {
                let items = items.iter().map(|item| Some(inner(self, item, hint.of_entries())?.text));
                format!("[{}]", items.collect::<Option<Vec<_>>>()?.join(","))
            }
            Kind::Object(members) => {
                let mut text = String::new();
                for member in members {
                    text += &self.comments_before(member.key_place.start);
                    text += &format!(
                        "{}:{},",
                        key_in_expression(member.key, &member.value),
                        inner(self, &member.value, Hint::None)?.text
                    );
                }
                format!("{{{text}}}")
            }
            _ => return self.expression(json, hint),
        };
        Some(Text::atom(text))
    }

    /// The body of a quasi-quote.
    fn template(&mut self, json: &Json, hint: Hint) -> Option<Text> {
        let marker = |json: &Json| json.get("type").and_then(Json::as_str);
        let is_splice = |item: &Json| marker(item) == Some(",@");
        match (marker(json), json.as_list()) {
            (Some(","), _) => {
                json.get("$1").map_or(Some(Text::atom("null".to_owned())), |inner| self.expression(inner, hint))
            }
            (Some(",@"), _) => None,
            (_, Some(items)) if items.iter().any(is_splice) => {
                let mut operands = Vec::new();
                for run in items.chunk_by(|left, right| !is_splice(left) && !is_splice(right)) {
                    if !is_splice(&run[0]) {
                        let entries = run.iter().map(|item| Some(self.template(item, hint.of_entries())?.text));
                        operands.push(format!("[{}]", entries.collect::<Option<Vec<_>>>()?.join(",")));
                    } else if let Some(list) = run[0].get("$1") {
                        operands.push(self.expression(list, hint)?.above(Level::Sum));
                    }
                }
                Some(match items.iter().all(is_splice) {
                    true => Text::atom(format!("jst.flatten([{}])", operands.join(","))),
                    false => Text { text: operands.join(" + "), level: Level::Sum },
                })
            }
            _ => self.structure(json, hint, Self::template),
        }
    }

    /// The `singleton_map` `json` as an entry of a map.
    fn entry(&mut self, json: &Json) -> Option<String> {
        match json.get("key")?.as_sym() {
            Some(key) => Some(format!(
                "{}:{}",
                key_in_expression(key, json.get("value")?),
                self.part(json, "value", Hint::None)?.text
            )),
            None => self.computed_entry(json),
        }
    }

    fn computed_entry(&mut self, json: &Json) -> Option<String> {
        Some(format!("[{}]:{}", self.part(json, "key", Hint::None)?.text, self.part(json, "value", Hint::None)?.text))
    }

    fn lookup(&mut self, json: &Json) -> Option<String> {
        let map = json.get("map")?;
        let same = |key: &str| map.get(key).map(Json::to_serde);
        let is_lenient = function_of(map) == Some(Function::If)
            && same("cond").is_some()
            && same("cond") == same("then")
            && map.get("else").and_then(function_of) == Some(Function::EmptyMap);
        match (json.get("key")?.as_sym(), json.get("default")) {
            (_, default) if is_lenient => {
                let mut arguments =
                    vec![self.part(json, "key", Hint::None)?.text, self.part(map, "cond", Hint::None)?.text];
                if let Some(default) = default {
                    arguments.push(format!("default={}", self.expression(default, Hint::None)?.text));
                }
                Some(format!("jst.get({})", arguments.join(",")))
            }
            (Some(key), None) => {
                let map = self.expression(map, Hint::None)?.above(Level::Unary);
                Some(if is_identifier(&key) { format!("{map}.{key}") } else { format!("{map}[{}]", quote(&key)) })
            }
            _ => self.plain_call(json, Function::Lookup),
        }
    }

    fn case(&mut self, json: &Json, function: Function, hint: Hint) -> Option<String> {
        let mut arguments = vec![self.part(json, "expr", Hint::None)?.text];
        let mut cases = String::new();
        if function == Function::Case {
            for case in json.get("case")?.as_object()? {
                cases += &format!("{}:{},", key_text(&case.key), self.expression(&case.value, hint)?.text);
            }
            arguments.push(format!("{{{cases}}}"));
        } else {
            json.get("case")?;
            for (value, result) in pairs(json, "case")? {
                cases +=
                    &format!("[{},{}],", self.expression(value, Hint::None)?.text, self.expression(result, hint)?.text);
            }
            arguments.push(format!("[{cases}]"));
        }
        if let Some(default) = json.get("default") {
            arguments.push(format!("default={}", self.expression(default, hint)?.text));
        }
        Some(format!("jst.case({})", arguments.join(",")))
    }

    fn conditional(&mut self, json: &Json, hint: Hint) -> Option<Text> {
        let empty = Json { place: json.place, kind: Kind::List(Box::default()) };
        let (branches, otherwise) = match function_of(json)? {
            Function::If => (vec![(json.get("cond")?, json.get("then").unwrap_or(&empty))], json.get("else")),
            _ => (pairs(json, "cond")?, json.get("default")),
        };
        if branches.is_empty() {
            return self.expression(otherwise.unwrap_or(&empty), hint);
        }
        let mut parts = Vec::new();
        for (condition, result) in branches {
            let condition = self.expression(condition, Hint::None)?.above(Level::Statement);
            parts.push(format!("if {condition} then {}", self.expression(result, hint)?.above(Level::OpenIf)));
        }
        let mut level = Level::OpenIf;
        if let Some(otherwise) = otherwise.filter(|otherwise| otherwise.as_list().is_none_or(|items| !items.is_empty()))
        {
            let last = self.expression(otherwise, hint)?;
            level = last.level.min(Level::Statement);
            parts.push(last.text);
        }
        Some(Text { text: parts.join(" else "), level })
    }

    /// Brings the variables that `json` names under `keys` into scope for `users`.
    fn binders(&mut self, json: &Json, keys: &[&str], users: &[&Json]) -> Option<String> {
        let mut binders = Vec::new();
        for key in keys {
            let name = match json.get(key) {
                Some(name) => name.as_sym()?,
                None => Sym::new(absent_text(function_of(json)?, key)?.trim_matches('\'')),
            };
            binders.push(self.bind(name, users));
        }
        Some(binders.join(","))
    }

    fn lambda(&mut self, json: &Json, variables: &[&str], body: &str) -> Option<String> {
        let outer = self.scope.len();
        let parameters = self.binders(json, variables, json.get(body).as_slice())?;
        let text = format!("function({parameters}) {}", self.part(json, body, Hint::None)?.text);
        self.scope.truncate(outer);
        Some(text)
    }

    /// The `for` of the loop `json`. Its variables stay in scope.
    fn clause(&mut self, json: &Json) -> Option<String> {
        let range = self.part(json, "range", Hint::None)?.above(Level::Statement);
        let keys: &[&str] = if function_of(json)? == Function::Foreach { &["var"] } else { &["var_key", "var_val"] };
        Some(format!("for {} in {range}", self.binders(json, keys, json.get("body").as_slice())?))
    }

    /// The lists of the loop `json` in a row, as one comprehension with a second clause.
    fn nested_loop(&mut self, json: &Json, hint: Hint) -> Option<String> {
        let (first, inner) = (self.clause(json)?, json.get("body")?);
        let (second, item) = match function_of(inner)? {
            Function::If => {
                let condition = self.part(inner, "cond", Hint::None)?.above(Level::Statement);
                (format!("if {condition}"), self.expression(&inner.get("then")?.as_list()?[0], hint.of_entries())?)
            }
            _ => (self.clause(inner)?, self.part(inner, "body", hint.of_entries())?),
        };
        Some(format!("[{} {first} {second}]", item.text))
    }

    fn call(&mut self, json: &Json, arguments: Vec<String>) -> Option<String> {
        let name = json.get("name")?.as_sym()?;
        Some(match self.imports.iter().find(|(import, _)| *import == name) {
            Some((_, reference)) => format!("{}({})", reference_text(*reference), arguments.join(",")),
            None => format!("CALL_EXPRESSION({})", [vec![quote(&name)], arguments].concat().join(",")),
        })
    }

    fn let_star(&mut self, json: &Json, hint: Hint) -> Option<Text> {
        let named = |(name, value): (&Json, _)| Some((name.as_sym()?, value));
        let bindings: Vec<(Sym, &Json)> = pairs(json, "bindings")?.into_iter().map(named).collect::<Option<_>>()?;
        let body = json.get("body")?;
        let is_plain_call = is_call(body) && remarks(body, Function::CallExpression).is_empty();
        let arguments = if is_plain_call { independent_tail(&bindings) } else { 0 };
        let (locals, arguments) = bindings.split_at(bindings.len() - arguments);
        let mut text = String::new();
        for (index, (name, value)) in locals.iter().enumerate() {
            let users = Vec::from_iter(bindings[index + 1..].iter().map(|binding| binding.1).chain([body]));
            // A target does not evaluate a local that it does not use, so a check in one would be lost.
            let checks = |json: &Json| {
                matches!(function_of(json), Some(Function::Fail | Function::Assert | Function::AssertNonEmpty))
            };
            if self.kind.sharing() == Sharing::Substitute
                && contains(value, &checks)
                && !users.iter().any(|user| mentions(user, *name))
            {
                return None;
            }
            text += &self.comments_before(value.place.start);
            let value = self.expression(value, Hint::None)?.text;
            text += &format!("local {} = {value};", self.bind(*name, &users));
        }
        let last = if arguments.is_empty() {
            self.expression(body, hint)?
        } else {
            let argument = |(name, value): &(Sym, &Json)| {
                Some(format!("{}={}", key_text(name), self.expression(value, Hint::None)?.text))
            };
            let arguments = arguments.iter().map(argument).collect::<Option<_>>()?;
            Text::atom(self.call(body, arguments)?)
        };
        Some(if locals.is_empty() {
            last
        } else {
            Text { text: text + &last.text, level: last.level.min(Level::Statement) }
        })
    }
}

/// How many of the last `bindings` do not see one another, and so can be the arguments of a call.
fn independent_tail(bindings: &[(Sym, &Json)]) -> usize {
    let is_seen = |index: usize| {
        let name = bindings[index].0;
        name.contains('#')
            || bindings[index + 1..]
                .iter()
                .any(|(other, value)| *other == name || mentions(value, name) || contains(value, &is_call))
    };
    (0..bindings.len()).rev().take_while(|index| !is_seen(*index)).count()
}

fn is_plain(json: &Json, functions: &[Function]) -> bool {
    function_of(json).is_some_and(|function| functions.contains(&function) && remarks(json, function).is_empty())
}

fn is_loop(json: &Json) -> bool {
    is_plain(json, &[Function::Foreach, Function::ForeachMap])
}

fn is_single(json: &Json) -> bool {
    is_plain(json, &[Function::SingletonMap])
}

/// Whether `body`, a list that a loop gives for each entry, can be written as a further clause of that loop.
fn continues_loop(body: &Json) -> bool {
    let length = |key: &str| body.get(key).map_or(Some(0), |branch| branch.as_list().map(<[Json]>::len));
    is_loop(body) || is_plain(body, &[Function::If]) && length("then") == Some(1) && length("else") == Some(0)
}

/// Whether the `map_union` `json` only lists entries, none of which plainly repeats a key.
fn is_map_literal(json: &Json) -> bool {
    let mut seen = foldhash::HashSet::default();
    let mut is_new = |single: &Json| single.get("key").and_then(Json::as_sym).is_none_or(|key| seen.insert(key));
    json.get("$1").and_then(Json::as_list).is_some_and(|maps| maps.iter().all(|map| is_single(map) && is_new(map)))
}
