//! Scopes and rules, and the values that variables have for an edge.

use std::borrow::Cow;

use foldhash::HashMap;

use super::lexer::{Error, Unexpanded};
use super::manifest::{Edge, Manifest, NodeId};

/// The variables that a rule may set.
#[rustfmt::skip]
pub(super) const RULE_VARIABLES: [&str; 11] = [
    "command", "depfile", "deps", "description", "dyndep", "generator", "msvc_deps_prefix", "pool", "restat", "rspfile",
    "rspfile_content",
];
/// No value may grow beyond this many bytes. A few lines that each double a variable would fill any memory.
pub(super) const LONGEST_VALUE: usize = 64 << 20;

pub(super) struct Rule {
    pub name: &'static str,
    /// They are expanded anew for each edge.
    pub bindings: Vec<(&'static str, Unexpanded)>,
}

/// A file with those that it includes.
#[derive(Default)]
pub(super) struct Scope {
    pub parent: Option<usize>,
    pub variables: HashMap<&'static str, Cow<'static, str>>,
    pub rules: HashMap<&'static str, usize>,
}

impl Rule {
    pub fn binding(&self, name: &str) -> Option<Unexpanded> {
        self.bindings.iter().rfind(|(known, _)| *known == name).map(|(_, value)| *value)
    }

    /// Whether the value of `name` needs itself, or one of the variables in `above`.
    fn has_cycle(&self, name: &str, above: &mut Vec<String>) -> bool {
        let Some(value) = self.binding(name) else { return false };
        let mut found = above.iter().any(|outer| outer == name);
        above.push(name.to_owned());
        value.expand(|inner, _| found = found || self.has_cycle(inner, above));
        above.pop();
        found
    }

    /// A variable of this rule whose value needs itself.
    pub fn cycle(&self) -> Option<&'static str> {
        self.bindings.iter().map(|(name, _)| *name).find(|name| self.has_cycle(name, &mut Vec::new()))
    }
}

/// Appends `text` unless `out` is too long already.
pub(super) fn append(out: &mut String, text: &str) {
    if out.len() <= LONGEST_VALUE {
        out.push_str(text);
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Paths {
    Quoted,
    Plain,
}

impl Manifest {
    pub(super) fn scopes_from(&self, scope: usize) -> impl Iterator<Item = &Scope> {
        std::iter::successors(Some(&self.scopes[scope]), |scope| scope.parent.map(|parent| &self.scopes[parent]))
    }

    pub(super) fn lookup(&self, scope: usize, name: &str) -> &str {
        self.scopes_from(scope).find_map(|scope| scope.variables.get(name)).map_or("", |value| value)
    }

    /// The value of a variable of the top file, such as `builddir`.
    pub fn top_variable(&self, name: &str) -> &str {
        self.lookup(0, name)
    }

    pub fn rule_name(&self, edge: &Edge) -> &'static str {
        self.rules[edge.rule].name
    }

    /// The names of all rules, with that of `phony`.
    pub fn rule_names(&self) -> impl Iterator<Item = &'static str> {
        self.rules.iter().map(|rule| rule.name)
    }

    fn push_paths(&self, nodes: &[NodeId], separator: &str, paths: Paths, out: &mut String) {
        let is_safe = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'+' | b'-' | b'.' | b'/');
        for (position, path) in nodes.iter().map(|node| self.path(*node)).enumerate() {
            out.push_str(if position == 0 { "" } else { separator });
            if paths == Paths::Plain || path.bytes().all(is_safe) {
                append(out, path);
            } else {
                append(out, &format!("'{}'", path.replace('\'', "'\\''")));
            }
        }
    }

    /// The recursion ends since a rule with a cycle is refused.
    fn push_value(&self, edge: &Edge, name: &str, paths: Paths, out: &mut String) {
        match name {
            _ if out.len() > LONGEST_VALUE => return,
            "in" => return self.push_paths(&edge.inputs[..edge.explicit_inputs], " ", paths, out),
            "in_newline" => return self.push_paths(&edge.inputs[..edge.explicit_inputs], "\n", paths, out),
            "out" => return self.push_paths(&edge.outputs[..edge.explicit_outputs], " ", paths, out),
            _ => {}
        }
        // For an edge with no bindings, Ninja takes those of its file for the edge's own, which come before the rule's.
        let own = match edge.bindings.is_empty() {
            true => self.scopes[edge.scope].variables.get(name),
            false => edge.bindings.iter().rfind(|(known, _)| *known == name).map(|(_, value)| value),
        };
        match (own, self.rules[edge.rule].binding(name)) {
            (Some(value), _) => out.push_str(value),
            (None, Some(value)) => value.expand_into(out, |inner, out| self.push_value(edge, inner, paths, out)),
            (None, None) => out.push_str(self.lookup(edge.scope, name)),
        }
    }

    /// The value that the variable `name` has for `edge`. Paths in it are quoted for the shell.
    pub fn value(&self, edge: &Edge, name: &str) -> String {
        let mut out = String::new();
        self.push_value(edge, name, Paths::Quoted, &mut out);
        out
    }

    /// The value of a variable that names a file, such as `depfile`, unless it is empty.
    pub fn file(&self, edge: &Edge, name: &str) -> Option<String> {
        let mut out = String::new();
        self.push_value(edge, name, Paths::Plain, &mut out);
        Some(out).filter(|path| !path.is_empty())
    }

    /// Whether a variable such as `restat` is set for `edge`.
    pub fn is_set(&self, edge: &Edge, name: &str) -> bool {
        !self.value(edge, name).is_empty()
    }

    pub fn command(&self, edge: &Edge) -> Result<String, Error> {
        let mut command = String::with_capacity(1024);
        self.push_value(edge, "command", Paths::Quoted, &mut command);
        if command.len() > LONGEST_VALUE {
            return Err(edge.place.error("the command of this edge exceeds the limit of 64 MiB"));
        }
        Ok(command)
    }
}
