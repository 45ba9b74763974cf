//! Writing targets in Justlang. Every name goes through `quote`, so it stays text.

use std::collections::BTreeMap;

use super::Result;
use tenon_base::leak;
use tenon_base::text::quoted;
use tenon_syntax::Source;
use tenon_syntax::justlang::{self, is_identifier, quote};

/// A list that several targets of a module share gets a name, if it is longer than this.
const LONGEST_REPEATED: usize = 50;

/// One target, with its fields as expressions.
pub struct Definition {
    pub module: String,
    pub name: String,
    fields: Vec<(&'static str, String)>,
}

impl Definition {
    /// `rule` is a built-in rule, or `MODULE:NAME` for one of the library.
    pub fn new(module: &str, name: &str, rule: &str) -> Definition {
        let rule = if rule.contains(':') { format!("@'rules//{rule}'") } else { quote(rule) };
        Definition { module: module.to_owned(), name: name.to_owned(), fields: vec![("type", rule)] }
    }

    /// Sets a field to a list of expressions, unless that is empty.
    pub fn list(&mut self, field: &'static str, items: impl IntoIterator<Item = String>) -> &mut Definition {
        let items = Vec::from_iter(items);
        if !items.is_empty() {
            self.fields.push((field, format!("[{}]", items.join(", "))));
        }
        self
    }

    pub fn words<S: AsRef<str>>(&mut self, field: &'static str, words: impl IntoIterator<Item = S>) -> &mut Definition {
        self.list(field, words.into_iter().map(|word| quote(word.as_ref())))
    }

    pub fn switch(&mut self, field: &'static str, is_on: bool) -> &mut Definition {
        self.words(field, is_on.then_some("yes"))
    }
}

/// How the module `from` names the target or file `name` of `module`.
pub fn reference(from: &str, module: &str, name: &str) -> String {
    if from == module {
        return quote(name);
    }
    let part = |text: &str| if text.contains([':', '"']) { quoted(text) } else { text.to_owned() };
    format!("@{}", quote(&format!("//{}:{}", part(module), part(name))))
}

/// The text of a `TARGETS` file.
pub fn module(definitions: &[&Definition]) -> Result<String> {
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    for (_, value) in definitions.iter().flat_map(|definition| &definition.fields) {
        *counts.entry(value).or_default() += 1;
    }
    let (mut locals, mut body, mut names) = (String::new(), String::new(), BTreeMap::<&str, String>::new());
    for definition in definitions {
        body += &format!("  {}: {{\n", key(&definition.name));
        for (field, value) in &definition.fields {
            if counts[value.as_str()] > 1 && value.len() > LONGEST_REPEATED && !names.contains_key(value.as_str()) {
                let stem = field.trim_start_matches("private-").replace('-', "_");
                let name = match names.values().filter(|name| name.starts_with(&stem)).count() {
                    0 => stem,
                    earlier => format!("{stem}_{}", earlier + 1),
                };
                locals += &format!("local {name} = {value};\n");
                names.insert(value, name);
            }
            body += &format!("    {}: {},\n", key(field), names.get(value.as_str()).unwrap_or(value));
        }
        body += "  },\n\n";
    }
    let source = leak(Source { name: "TARGETS".to_owned(), text: format!("{locals}\n{{\n{}\n}}\n", body.trim_end()) });
    Ok(justlang::format(&justlang::parse(source)?))
}

fn key(name: &str) -> String {
    if is_identifier(name) { name.to_owned() } else { quote(name) }
}
