//! Names of targets, rules and expressions.

use serde_json::json;

use super::{Analyser, Result, glob};
use tenon_base::text::{printable, quoted};
use tenon_base::{Sym, path, sym};
use tenon_expr::{Handle, Value};
use tenon_repo::Dialect;
use tenon_store::Digest;
use tenon_syntax::Diagnostic;

/// A name in a module of a repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label {
    /// The global name.
    pub repository: Sym,
    /// A plain path, or empty for the top.
    pub module: Sym,
    pub name: Sym,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum SourceKind {
    File,
    Symlink,
    Tree,
    Glob,
}

impl SourceKind {
    const ALL: [SourceKind; 4] = [SourceKind::File, SourceKind::Symlink, SourceKind::Tree, SourceKind::Glob];

    pub fn word(self) -> &'static str {
        ["FILE", "SYMLINK", "TREE", "GLOB"][self as usize]
    }
}

/// Which rule makes a target of each type of node.
pub struct RuleMap {
    pub id: Digest,
    pub rules: Vec<(Sym, Label)>,
}

impl PartialEq for RuleMap {
    fn eq(&self, other: &RuleMap) -> bool {
        self.id == other.id
    }
}

impl Eq for RuleMap {}

impl std::hash::Hash for RuleMap {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Target {
    /// What the module's targets file defines, or else the source file of that name.
    Named(Label),
    Source(SourceKind, Label),
    /// The handle is a [`super::Node`].
    Anonymous(&'static RuleMap, Handle),
}

impl Label {
    /// `["@", repository, module, name]`.
    pub fn describe(&self) -> serde_json::Value {
        json!(["@", self.repository, self.module, self.name])
    }

    /// The path of the file `name` in this label's module.
    pub fn beside(&self, name: &str) -> String {
        path::join(&self.module, name)
    }
}

impl Target {
    pub fn label(&self) -> Option<Label> {
        match self {
            Target::Named(label) | Target::Source(_, label) => Some(*label),
            Target::Anonymous(..) => None,
        }
    }

    /// The qualified name, as dumps show it.
    pub fn describe(&self) -> serde_json::Value {
        match self {
            Target::Named(label) => label.describe(),
            Target::Source(kind, label) => ["@", &label.repository, kind.word(), &label.module]
                .into_iter()
                .chain(label.name.split(glob::EXCEPT))
                .collect(),
            Target::Anonymous(rules, node) => json!(["#", rules.id, Digest(*node.identity())]),
        }
    }
}

/// The normal form of a module's path. As in justbuild, a leading `/` stands for the top.
pub(super) fn module_path(written: Sym) -> Result<Sym> {
    if written.is_plain_path() || written.is_empty() {
        return Ok(written);
    }
    match &*path::normalise(written.trim_start_matches('/')) {
        "." => Ok(sym!("")),
        outside if path::leaves_root(outside) => {
            Err(Diagnostic::error(format!("the module {} is outside its repository", quoted(outside))))
        }
        normal => Ok(Sym::new(normal)),
    }
}

/// How a description names the target or rule that the command line would call `text`, if that is a label.
pub(super) fn hint_for_label(text: &str) -> Option<String> {
    let (front, name) = text.split_once(':')?;
    let written = match front.split_once("//") {
        None if front.is_empty() => return Some(format!("a name in the same module has no colon: {}", quoted(name))),
        None => return None,
        Some(("", module)) => json!([module, name]),
        Some((repository, module)) => json!(["@", repository.trim_start_matches('@'), module, name]),
    };
    Some(format!(
        "a string is a name in the same module; write {written}, or in Justlang @'{}'",
        printable(text.trim_start_matches('@'))
    ))
}

/// The rule of the library that does what another build tool's rule `name` does.
pub(super) fn hint_for_rule(name: &str) -> Option<String> {
    let [module, rule] = match name {
        "cc_binary" | "cxx_binary" | "c_binary" | "executable" => ["CC", "binary"],
        "cc_library" | "cxx_library" | "c_library" => ["CC", "library"],
        "cc_test" | "cxx_test" | "c_test" => ["CC/test", "test"],
        "cc_import" | "prebuilt_cxx_library" => ["CC/prebuilt", "library"],
        "rust_binary" => ["rust", "binary"],
        "rust_library" => ["rust", "library"],
        "rust_test" => ["rust", "test"],
        "rust_proc_macro" => ["rust", "proc-macro"],
        "sh_test" => ["shell/test", "script"],
        "test_suite" => ["test", "suite"],
        "genrule" => return Some("the built-in rule for commands is \"generic\"".to_owned()),
        "filegroup" | "alias" => return Some("the built-in rule \"install\" gathers files".to_owned()),
        _ => return hint_for_label(name),
    };
    Some(format!("write {}, or in Justlang @'rules//{module}:{rule}'", json!(["@", "rules", module, rule])))
}

impl Analyser {
    /// `//module:name`, with `@repository` in front unless that is the main one.
    pub fn show_label(&self, label: Label) -> String {
        let (module, name) = (printable(&label.module), printable(&label.name));
        if label.repository == self.repositories.main() {
            format!("//{module}:{name}")
        } else {
            format!("@{}//{module}:{name}", printable(&label.repository))
        }
    }

    pub fn show(&self, target: Target) -> String {
        match target {
            Target::Named(label) | Target::Source(SourceKind::File, label) => self.show_label(label),
            Target::Source(kind, label) => {
                let name = Sym::new(&label.name.replace(glob::EXCEPT, " except "));
                format!("{} ({})", self.show_label(Label { name, ..label }), kind.word())
            }
            Target::Anonymous(_, node) => format!("anonymous target #{}", &Digest(*node.identity()).to_string()[..12]),
        }
    }

    /// Reads the name of a target, as written in the module of `context`.
    pub fn parse_target(&self, name: &Value, context: Label) -> Result<Target> {
        if let Some([kind, module, file]) = name.as_list().map(|parts| &parts[..])
            && let Some(kind) = SourceKind::ALL.into_iter().find(|known| kind.as_str() == Some(known.word()))
            && let Some(name) = file
                .as_sym()
                .filter(|_| module.is_null() || module.as_sym().is_some_and(|it| &*it == "." || it == context.module))
        {
            return Ok(Target::Source(kind, Label { name, ..context }));
        }
        if let Some([kind, Value::Null, patterns @ ..]) = name.as_list().map(|parts| &parts[..])
            && kind.as_str() == Some(SourceKind::Glob.word())
            && let Some(patterns) = patterns.iter().map(Value::as_sym).collect::<Option<Vec<_>>>()
            && patterns.len() > 1
            && self.repositories.config().dialect == Dialect::Tenon
        {
            return Ok(Target::Source(SourceKind::Glob, Label { name: glob::name_of(&patterns), ..context }));
        }
        self.parse_label(name, context).map(Target::Named)
    }

    /// Reads the name of a rule, an expression or a defined target, as written in the module of `context`.
    pub fn parse_label(&self, name: &Value, context: Label) -> Result<Label> {
        if let Some(name) = name.as_sym() {
            return Ok(Label { name, ..context });
        }
        let parts: Option<Vec<Sym>> = name.as_list().and_then(|parts| parts.iter().map(Value::as_sym).collect());
        match *parts.as_deref().unwrap_or_default() {
            [module, name] => Ok(Label { module: module_path(module)?, name, ..context }),
            [marker, relative, name] if &*marker == "./" => {
                Ok(Label { module: module_path(Sym::new(&context.beside(&relative)))?, name, ..context })
            }
            [marker, local, module, name] if &*marker == "@" => {
                Ok(Label { repository: self.repositories.bound(context.repository, &local)?, module: module_path(module)?, name })
            }
            _ => Err(Diagnostic::error(format!("{name} is not a valid name")).help(
                r#"write "name", ["module", "name"], ["./", "relative module", "name"], ["@", "repository", "module", "name"] or, for sources, ["FILE" | "TREE" | "GLOB" | "SYMLINK", null, "path"]"#.to_owned(),
            )),
        }
    }
}
