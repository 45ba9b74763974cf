//! Reads a compiled gate spec back.

use std::collections::BTreeMap;

use super::spec::{
    Check, Context, Fact, FactEntry, FilePattern, Gate, Policy, Predicate, Selection, Set, bad_time, minutes,
};
use crate::document::{Fields, Node, Reader};
use crate::facts::named;
use crate::{Diagnostics, Source};

named!(Type {
    GlobMatch = "glob_match",
    Equals = "equals",
    ValueInSet = "value_in_set",
    ValueNotInSet = "value_not_in_set",
    NumericRange = "numeric_range",
    TimeWindow = "time_window",
    LabelSetMatch = "label_set_match",
    FileGlobMatch = "file_glob_match",
    TargetGlobMatch = "target_glob_match",
    And = "and",
    Or = "or",
    Not = "not",
});

/// The kind of fact that each `id` stands for.
type Ids = BTreeMap<String, Fact>;

pub fn read(source: &'static Source, root: &Node) -> Result<Gate, Diagnostics> {
    let mut reader = Reader::new(source, "schema");
    let gate = reader.object(root, |f| {
        let context = f.need("context", |r, node| r.object(node, context));
        let mut ids = Ids::new();
        let facts = f.list("facts", |r, node| r.object(node, |f| fact_entry(f, &mut ids))).unwrap_or_default();
        let checks = f.list("checks", |r, node| r.object(node, |f| check(f, &ids)));
        Some(Gate { context: context?, facts, checks: checks? })
    });
    reader.finish(gate)
}

fn context(f: &mut Fields<'_, '_>) -> Option<Context> {
    let [reason, prefix, step] = ["build_reason", "tag_prefix", "step_name"].map(|key| f.need(key, Reader::text));
    let bypass_label = f.get("bypass_label", Reader::text).unwrap_or_default();
    Some(Context { build_reason: reason?, tag_prefix: prefix?, step_name: step?, bypass_label })
}

fn fact_entry(f: &mut Fields<'_, '_>, ids: &mut Ids) -> Option<FactEntry> {
    // Later versions of ado-aw write these out. They follow from the kind.
    f.entry("dependencies");
    let id = f.get("id", Reader::text);
    let policy = f.get("failure_policy", |r, node| r.choice(node, Policy::NAMES));
    let kind = f.need("kind", |r, node| r.choice(node, Fact::NAMES))?;
    ids.extend(id.map(|id| (id, kind)));
    Some(FactEntry { id: kind, kind, failure_policy: policy.unwrap_or(kind.default_policy()) })
}

fn check(f: &mut Fields<'_, '_>, ids: &Ids) -> Option<Check> {
    let (name, tag_suffix) = (f.need("name", Reader::text), f.need("tag_suffix", Reader::text));
    let predicate = f.need("predicate", |r, node| predicate(r, node, ids))?;
    Some(Check { name: name?, predicate, tag_suffix: tag_suffix? })
}

fn predicate<'a>(reader: &mut Reader<'a>, node: &'a Node, ids: &Ids) -> Option<Predicate> {
    let Some(name) = node.get("type") else { return reader.expected(node, "a predicate with a `type`") };
    let kind = reader.choice(name, Type::NAMES)?;
    reader.object(node, |f| {
        f.entry("type");
        match kind {
            Type::And => Some(Predicate::And { operands: operands(f, ids)? }),
            Type::Or => Some(Predicate::Or { operands: operands(f, ids)? }),
            Type::Not => Some(Predicate::Not { operand: f.need("operand", |r, node| predicate(r, node, ids))?.into() }),
            Type::TimeWindow => {
                let [start, end] = ["start", "end"].map(|key| f.need(key, time));
                Some(Predicate::TimeWindow { start: start?, end: end? })
            }
            _ => test_of_fact(f, kind, ids),
        }
    })
}

fn operands(f: &mut Fields<'_, '_>, ids: &Ids) -> Option<Vec<Predicate>> {
    f.need("operands", |r, node| r.list(node, |r, node| predicate(r, node, ids)))
}

fn time(reader: &mut Reader<'_>, node: &Node) -> Option<String> {
    let time = reader.text(node)?;
    if minutes(&time).is_none() {
        reader.error(node.at, "bad-time", bad_time(&time));
    }
    Some(time)
}

fn test_of_fact(f: &mut Fields<'_, '_>, kind: Type, ids: &Ids) -> Option<Predicate> {
    let takes_list = matches!(kind, Type::LabelSetMatch | Type::FileGlobMatch | Type::TargetGlobMatch);
    let fact = f.need("fact", |r, node| {
        let fact = ids.get(&r.text(node)?).copied().or_else(|| r.choice(node, Fact::NAMES))?;
        if fact.is_list() == takes_list { Some(fact) } else { r.expected(node, &format!("a fact that suits {kind}")) }
    });
    Some(match kind {
        Type::GlobMatch => Predicate::GlobMatch { pattern: f.need("pattern", Reader::text)?, fact: fact? },
        Type::Equals => Predicate::Equals { value: f.need("value", Reader::text)?, fact: fact? },
        Type::ValueInSet | Type::ValueNotInSet => {
            let case_insensitive = f.get("case_insensitive", Reader::boolean).unwrap_or(false);
            let set = Set { values: f.need("values", Reader::texts)?, fact: fact?, case_insensitive };
            if kind == Type::ValueInSet { Predicate::ValueInSet(set) } else { Predicate::ValueNotInSet(set) }
        }
        Type::NumericRange => {
            Predicate::NumericRange { min: f.get("min", Reader::count), max: f.get("max", Reader::count), fact: fact? }
        }
        Type::LabelSetMatch => {
            let [any_of, all_of, none_of] =
                ["any_of", "all_of", "none_of"].map(|key| f.get(key, Reader::texts).unwrap_or_default());
            Predicate::LabelSetMatch { fact: fact?, any_of, all_of, none_of }
        }
        Type::FileGlobMatch => Predicate::FileGlobMatch(Selection::read(f, fact, FilePattern::read)?),
        _ => Predicate::TargetGlobMatch(Selection::read(f, fact, Reader::text)?),
    })
}
