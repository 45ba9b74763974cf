//! The built-in functions of Justlang: the one table that lowering, conversion and the language server go by.

use std::sync::LazyLock;

use foldhash::HashMap;

use super::term::{Sort, Type};
use crate::Function;
use tenon_base::text::quoted;
use tenon_base::{Sym, leak_slice};
use tenon_syntax::Json;

pub struct Builtin {
    /// The name in a call, such as `jst.join` or `FIELD`.
    pub name: &'static str,
    pub parameters: &'static [Parameter],
    pub doc: &'static str,
    pub(super) meaning: Meaning,
    pub(super) gives: Sort,
}

#[derive(Clone, Copy)]
pub struct Parameter {
    pub name: &'static str,
    pub is_required: bool,
    /// The key of the JSON construct.
    pub(super) key: &'static str,
    pub(super) passing: Passing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Passing {
    Value,
    /// The construct decides whether it evaluates the argument.
    OnDemand,
    /// The argument has to be known while the file is read.
    Literal,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Meaning {
    /// The construct, with each argument under its key.
    Direct(Function),
    Env,
    Vars,
    Get,
    Union,
    Foreach,
    ZipWith,
    Foldl,
    Assert,
    Case,
    Trace,
    Json,
    CallExpression,
    /// A reference to a source, with the word that marks it in JSON.
    Source(&'static str),
    Glob,
}

fn required(name: &'static str, key: &'static str) -> Parameter {
    Parameter { name, key, is_required: true, passing: Passing::Value }
}

fn optional(name: &'static str, key: &'static str) -> Parameter {
    Parameter { is_required: false, ..required(name, key) }
}

impl Parameter {
    /// Whether the function looks into the argument, and does not just pass it on or take it for a name.
    pub(super) fn is_looked_into(&self) -> bool {
        !matches!(self.name, "dep" | "default" | "init" | "value" | "name" | "exclude" | "expression")
    }

    fn on_demand(self) -> Parameter {
        Parameter { passing: Passing::OnDemand, ..self }
    }

    fn literal(self) -> Parameter {
        Parameter { passing: Passing::Literal, ..self }
    }
}

pub static BUILTINS: LazyLock<Vec<Builtin>> = LazyLock::new(builtins);

#[rustfmt::skip]
fn builtins() -> Vec<Builtin> {
    use Function as F;
    use Meaning::*;
    let [boolean, number, string, list, map, opaque] =
        [Type::Bool, Type::Number, Type::String, Type::List, Type::Map, Type::Opaque].map(Sort::Certain);
    let any = Sort::Unknown;
    let first = |name| required(name, "$1");
    let needs = |name| required(name, name);
    let may = |name| optional(name, name);
    let (default, msg) = (may("default").on_demand(), may("msg").on_demand());
    let row = |name, parameters: &[Parameter], meaning, gives, doc| {
        Builtin { name, parameters: leak_slice(parameters), meaning, gives, doc }
    };
    vec![
        row("jst.env", &[needs("name").literal(), default], Env, any,
            "The variable `name`, or the default if it is null or not set."),
        row("jst.vars", &[required("names", "vars").literal()], Vars, map,
            "The map of the variables with these names."),
        row("jst.at", &[needs("index"), needs("list"), default], Direct(F::Index), any,
            "An entry of a list, or the default. A negative index counts from the end."),
        row("jst.get", &[needs("key"), needs("map"), default], Get, any,
            "The value at a key, or the default if it is null or absent. A false `map` counts as empty."),
        row("jst.lookup", &[needs("key"), needs("map"), default], Direct(F::Lookup), any,
            "As `jst.get`, but `map` has to be a map."),
        row("jst.join", &[first("items"), optional("sep", "separator")], Direct(F::Join), string,
            "A list of strings as one."),
        row("jst.flatten", &[first("lists")], Direct(F::Concat), list, "A list of lists as one."),
        row("jst.union", &[first("maps"), may("disjoint").literal(), msg], Union, map,
            "A list of maps as one. The later value wins; with `disjoint`, different values at one key are an error."),
        row("jst.sum", &[first("numbers")], Direct(F::Sum), number, "The sum of a list."),
        row("jst.prod", &[first("numbers")], Direct(F::Product), number, "The product of a list."),
        row("jst.all", &[first("args").on_demand()], Direct(F::And), boolean, "Whether every entry of a list is true."),
        row("jst.any", &[first("args").on_demand()], Direct(F::Or), boolean, "Whether an entry of a list is true."),
        row("jst.keys", &[first("map")], Direct(F::Keys), list, "The keys of a map."),
        row("jst.values", &[first("map")], Direct(F::Values), list, "The values of a map, in the order of `jst.keys`."),
        row("jst.range", &[first("size")], Direct(F::Range), list, "That many decimal strings, from '0'."),
        row("jst.reverse", &[first("list")], Direct(F::Reverse), list, "A list in reverse order."),
        row("jst.length", &[first("list")], Direct(F::Length), number,
            "How many entries a list or a map has, or how many characters a string."),
        row("jst.sort", &[first("list")], Direct(F::Sort), list, "A list of strings, or of numbers, in ascending order."),
        row("jst.slice", &[first("items"), may("start"), may("end")], Direct(F::Slice), any,
            "The part of a string or a list from `start` to before `end`. A negative position counts from the end."),
        row("jst.split", &[first("text"), required("sep", "separator")], Direct(F::Split), list,
            "The parts of a string between the separators, empty ones included."),
        row("jst.replace", &[first("text"), needs("old"), needs("new")], Direct(F::Replace), string,
            "A string with `new` in place of each `old`."),
        row("jst.starts_with", &[first("text"), needs("prefix")], Direct(F::StartsWith), boolean,
            "Whether a string starts with `prefix`."),
        row("jst.ends_with", &[first("text"), needs("suffix")], Direct(F::EndsWith), boolean,
            "Whether a string ends with `suffix`."),
        row("jst.upper", &[first("text")], Direct(F::Upper), string, "A string in upper case."),
        row("jst.lower", &[first("text")], Direct(F::Lower), string, "A string in lower case."),
        row("jst.trim", &[first("text")], Direct(F::Trim), string, "A string without the white space at its ends."),
        row("jst.to_string", &[first("data")], Direct(F::ToString), string,
            "A string as it is, a whole number without \".0\", and any other value as JSON."),
        row("jst.to_number", &[first("text")], Direct(F::ToNumber), number, "The decimal number in a string."),
        row("jst.dirname", &[first("path")], Direct(F::Dirname), string,
            "A path without its last part, or '' if it has only one."),
        row("jst.nub_left", &[first("list")], Direct(F::NubLeft), list, "A list with only the first of equal entries."),
        row("jst.nub_right", &[first("list")], Direct(F::NubRight), list, "A list with only the last of equal entries."),
        row("jst.enumerate", &[first("list")], Direct(F::Enumerate), map,
            "The map from ten-digit positions to the entries of a list."),
        row("jst.set", &[first("items")], Direct(F::Set), map, "The map from each string of a list to true."),
        row("jst.foreach", &[needs("func"), needs("range")], Foreach, list, "The list of `func(entry)` for each entry."),
        row("jst.zip_with", &[needs("func"), required("range1", "range_1"), required("range2", "range_2").on_demand()], ZipWith, list,
            "The list of `func(a, b)` for two lists in step."),
        row("jst.zip_map", &[needs("range_key"), needs("range_val").on_demand()], Direct(F::ZipMap), map,
            "The map of a list of keys and a list of values."),
        row("jst.foldl", &[needs("func"), required("init", "start"), needs("range")], Foldl, any,
            "`init`, passed through `func(entry, so_far)` for each entry."),
        row("jst.basename", &[first("path")], Direct(F::Basename), string, "The last part of a path."),
        row("jst.to_subdir", &[first("map"), may("subdir"), may("flat"), msg], Direct(F::ToSubdir), map,
            "A map with its keys moved below a folder; with `flat`, only their last parts."),
        row("jst.from_subdir", &[first("map"), may("subdir")], Direct(F::FromSubdir), map,
            "The entries below a folder, moved out of it."),
        row("jst.join_cmd", &[first("args")], Direct(F::JoinCmd), string, "A list of words, quoted for a POSIX shell."),
        row("jst.json_encode", &[first("data")], Direct(F::JsonEncode), string,
            "Canonical JSON, with null for artifacts and the like."),
        row("jst.change_ending", &[first("path"), needs("ending")], Direct(F::ChangeEnding), string,
            "A path with another ending."),
        row("jst.escape_chars", &[first("str"), needs("chars"), optional("prefix", "escape_prefix")],
            Direct(F::EscapeChars), string, "A string with the prefix, by default a backslash, before each of `chars`."),
        row("jst.concat_target_name", &[first("name"), required("suffix", "$2")], Direct(F::ConcatTargetName), any,
            "The name of a target with a suffix."),
        row("jst.case", &[required("value", "expr"), required("cases", "case").on_demand(), default], Case, any,
            "The case for a value. `cases` is a map, or a list of pairs of a value and its case. The default is []."),
        row("jst.fail", &[needs("msg").on_demand()], Direct(F::Fail), Sort::Never, "An error with this message."),
        row("jst.context", &[first("value").on_demand(), msg], Direct(F::Context), any,
            "`value`, with `msg` added to any error in it."),
        row("jst.assert_non_empty", &[first("value"), msg], Direct(F::AssertNonEmpty), any,
            "`value`, if it is a string, list or map that is not empty."),
        row("jst.assert", &[first("value"), needs("predicate"), msg], Assert, any,
            "`value`, if `predicate(value)` is true. `msg` is a message, or a function from the value to one."),
        row("jst.trace", &[first("value"), msg], Trace, any, "`value`, which is also printed during analysis."),
        row("jst.json", &[first("expression").literal()], Json, any, "An expression in the JSON form of the language."),
        row("jst.file", &[needs("path")], Source("FILE"), list, "A source file, even if a target has that name."),
        row("jst.symlink", &[needs("path")], Source("SYMLINK"), list, "A symbolic link among the sources."),
        row("jst.tree", &[needs("path")], Source("TREE"), list, "A source folder, as one artifact."),
        row("jst.glob", &[needs("pattern"), may("exclude")], Glob, list,
            "The files of this module that match a shell pattern and none in `exclude`. A loop goes through their paths."),
        row("jst.outs", &[needs("dep")], Direct(F::Outs), list, "In a target: the paths of a dependency's artifacts."),
        row("jst.runfiles", &[needs("dep")], Direct(F::Runfiles), list,
            "In a target: the paths of a dependency's runfiles."),
        row("FIELD", &[needs("name")], Direct(F::Field), Sort::Likely(Type::List),
            "The value of a field of the target: a list, unless it is declared as one string or target."),
        row("TARGET_NAME", &[], Direct(F::TargetName), string, "The name of the target, without its module."),
        row("CALL_EXPRESSION", &[needs("name").literal()], CallExpression, any,
            "The value of an entry of `imports`. Further named arguments set its variables."),
        row("DEP_ARTIFACTS", &[needs("dep"), may("transition")], Direct(F::DepArtifacts), map,
            "The artifacts of an entry of a target field."),
        row("DEP_RUNFILES", &[needs("dep"), may("transition")], Direct(F::DepRunfiles), map,
            "The runfiles of an entry of a target field."),
        row("DEP_PROVIDES", &[needs("dep"), needs("provider"), default, may("transition")], Direct(F::DepProvides), any,
            "A provider of an entry of a target field. The default is []."),
        row("BLOB", &[may("data")], Direct(F::Blob), opaque, "A file with this content."),
        row("SYMLINK", &[may("data")], Direct(F::Symlink), opaque, "A symbolic link to this path."),
        row("TREE", &[optional("stage", "$1")], Direct(F::Tree), opaque, "A stage as one tree."),
        row("TREE_OVERLAY", &[optional("stages", "$1")], Direct(F::TreeOverlay), opaque,
            "Stages laid over one another when they are built; the later one wins."),
        row("DISJOINT_TREE_OVERLAY", &[optional("stages", "$1")], Direct(F::DisjointTreeOverlay), opaque,
            "Stages laid over one another when they are built; the build fails if they differ at a path."),
        row("ACTION", &[may("inputs"), needs("cmd"), may("outs"), may("out_dirs"), may("env"), may("cwd"),
                may("may_fail").literal(), may("fail_message").on_demand(), may("no_cache").literal(),
                optional("timeout_scaling", "timeout scaling"), optional("execution_properties", "execution properties")],
            Direct(F::Action), map, "The outputs of a command, as a stage."),
        row("RESULT", &[may("artifacts"), may("runfiles"), may("provides")], Direct(F::Result), opaque,
            "What a rule makes of a target."),
        row("VALUE_NODE", &[first("result")], Direct(F::ValueNode), opaque, "A node that stands for a result."),
        row("ABSTRACT_NODE", &[needs("node_type"), may("string_fields"), may("target_fields")],
            Direct(F::AbstractNode), opaque, "A node that a rule map makes a target of."),
    ]
}

/// The built-in function that is called as `name`.
pub fn builtin_named(name: &str) -> Option<&'static Builtin> {
    BUILTINS.iter().find(|builtin| builtin.name == name)
}

/// The function `jst.NAME`.
pub(super) fn member_of_library(name: Sym) -> Option<&'static Builtin> {
    static MEMBERS: LazyLock<HashMap<Sym, &Builtin>> = LazyLock::new(|| {
        BUILTINS.iter().filter_map(|builtin| Some((Sym::new(builtin.name.strip_prefix("jst.")?), builtin))).collect()
    });
    MEMBERS.get(&name).copied()
}

/// The names that every file can use.
pub fn global_names() -> impl Iterator<Item = &'static str> + Clone {
    BUILTINS.iter().map(|builtin| builtin.name).filter(|name| !name.contains('.')).chain(["jst"])
}

impl Builtin {
    /// Shows how the function is called, as in `jst.join(items, [sep])`.
    pub fn usage(&self) -> String {
        let show = |it: &Parameter| if it.is_required { it.name.to_owned() } else { format!("[{}]", it.name) };
        format!("{}({})", self.name, Vec::from_iter(self.parameters.iter().map(show)).join(", "))
    }

    /// The function that the construct `function` is written as.
    pub fn of(function: Function) -> Option<&'static Builtin> {
        let meaning = match function {
            Function::Var => Meaning::Env,
            Function::Env => Meaning::Vars,
            Function::MapUnion | Function::DisjointMapUnion => Meaning::Union,
            Function::ZipWith => Meaning::ZipWith,
            Function::Foldl => Meaning::Foldl,
            Function::Assert => Meaning::Assert,
            Function::Case | Function::CaseStar => Meaning::Case,
            Function::CallExpression => Meaning::CallExpression,
            _ => Meaning::Direct(function),
        };
        BUILTINS.iter().find(|builtin| builtin.meaning == meaning)
    }
}

/// The name of the function that the lowered construct `json` was written as a call of.
fn called_name(json: &Json) -> Option<&'static str> {
    let (name, _) = json.place.text().split_once('(')?;
    builtin_named(name).map(|builtin| builtin.name)
}

/// Whether the construct `json` was written with `+`, `-` or `*`.
pub fn is_operator(json: &Json, function: Function) -> bool {
    use Function::*;
    let is_whole_call = called_name(json) == Builtin::of(function).map(|builtin| builtin.name);
    json.is_lowered() && matches!(function, Join | Concat | MapUnion | Sum | Product) && !is_whole_call
}

/// How messages name the argument `key` of the construct `json`, in the notation that it was written in.
pub fn describe_key(json: &Json, function: Function, key: &str) -> String {
    let parameter = |builtin: &'static Builtin| {
        Some((builtin.parameters.iter().find(|parameter| parameter.key == key)?.name, builtin.name))
    };
    match (function, key) {
        _ if !json.is_lowered() => {}
        (Function::Foreach | Function::ForeachMap, "range") => return "the range of this loop".to_owned(),
        (Function::SingletonMap, "key") => return "a key".to_owned(),
        (Function::Lookup, "map") if called_name(json).is_none() => return "what is looked into".to_owned(),
        (Function::Lookup, "key") if called_name(json).is_none() => return "a key".to_owned(),
        (Function::Index, "list") if called_name(json).is_none() => return "what is indexed".to_owned(),
        (Function::In, "$1") => return "what is looked for".to_owned(),
        (Function::In, _) => return "what is looked in".to_owned(),
        _ if is_operator(json, function) => return "the operands".to_owned(),
        _ => {
            let written = called_name(json).and_then(builtin_named).and_then(parameter);
            if let Some((parameter, function)) = written.or_else(|| Builtin::of(function).and_then(parameter)) {
                return format!("{} of {function}", quoted(parameter));
            }
        }
    }
    format!("{} of {}", quoted(key), quoted(function.signature().name))
}
