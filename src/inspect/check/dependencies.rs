//! Finding dependencies that do not exist, among the names that are written out in any branch of a field.

use super::Checker;
use tenon_analysis::lint::definition::Checked;
use tenon_analysis::lint::{Code, Finding};
use tenon_analysis::{Declaration, Holds, Label, TargetType};
use tenon_expr::{Function, Value};
use tenon_repo::Role;
use tenon_syntax::{Json, Member};

/// What an expression gives.
#[derive(Clone, Copy)]
enum Shape {
    Name,
    /// The pair of a name and a folder.
    Pair,
    ListOf(&'static Shape),
}

const NAMES: Shape = Shape::ListOf(&Shape::Name);

/// Adds to `found` the literal names in `json`, an expression that gives `shape`.
fn collect(json: &'static Json, shape: Shape, found: &mut Vec<&'static Json>) {
    let Some(function) = json.get("type").and_then(Json::as_sym).and_then(Function::named) else {
        let is_part = |part: &Json| part.as_sym().is_some() || part.is_null();
        return match (shape, json.as_list()) {
            (Shape::Name, None) => found.extend(json.as_sym().map(|_| json)),
            (Shape::Name, Some(parts)) => {
                found.extend((!parts.is_empty() && parts.iter().all(is_part)).then_some(json))
            }
            (Shape::Pair, Some([name, _])) => collect(name, Shape::Name, found),
            (Shape::ListOf(entry), Some(items)) => items.iter().for_each(|item| collect(item, *entry, found)),
            _ => {}
        };
    };
    let items = |key: &str| json.get(key).and_then(Json::as_list).unwrap_or_default();
    let results = |key: &str| items(key).iter().filter_map(|pair| pair.as_list()?.get(1));
    let mut branches: Vec<&Json> = match function {
        Function::If => ["then", "else"].into_iter().filter_map(|key| json.get(key)).collect(),
        Function::Let => json.get("body").into_iter().collect(),
        Function::Concat if matches!(shape, Shape::ListOf(_)) => items("$1").iter().collect(),
        Function::Cond => results("cond").collect(),
        Function::CaseStar => results("case").collect(),
        Function::Case => json.members_at("case").unwrap_or_default().into_iter().map(|case| &case.value).collect(),
        _ => return,
    };
    branches.extend(json.get("default"));
    branches.into_iter().for_each(|branch| collect(branch, shape, found));
}

impl Checker<'_> {
    /// The literal names of targets in the definition of the target or rule `label`.
    pub fn written_dependencies(&self, role: Role, label: Label, definition: &'static Member) -> Vec<&'static Json> {
        let (json, mut found) = (&definition.value, Vec::new());
        let values_at = |key: &str| json.members_at(key).unwrap_or_default().into_iter().map(|member| &member.value);
        let mut fields: Vec<(&str, Shape)> = Vec::new();
        match (role, (role == Role::Targets).then(|| self.analyser.target_type(label, definition))) {
            (Role::Rules, _) => values_at("implicit").for_each(|names| collect(names, NAMES, &mut found)),
            (_, Some(Ok(TargetType::Rule(rule)))) => {
                let shape = |field: &Declaration| if field.is_single { Shape::Name } else { NAMES };
                fields.extend(rule.fields_of(Holds::Targets).map(|field| (field.name.as_str(), shape(field))))
            }
            (_, Some(Ok(TargetType::BuiltIn(rule)))) => {
                let shapes = [("deps", NAMES), ("target", Shape::Name), ("dirs", Shape::ListOf(&Shape::Pair))];
                fields.extend(shapes.into_iter().filter(|(name, _)| rule.fields.iter().any(|field| field.0 == *name)));
                if rule.name == "install" {
                    values_at("files").for_each(|name| collect(name, Shape::Name, &mut found));
                }
            }
            _ => {}
        }
        for (field, shape) in fields {
            json.get(field).into_iter().for_each(|value| collect(value, shape, &mut found));
        }
        found
    }

    pub(super) fn check_dependencies(
        &self,
        role: Role,
        label: Label,
        definition: &'static Member,
        checked: &mut Checked,
    ) {
        for name in self.written_dependencies(role, label, definition) {
            let verdict = self.analyser.parse_target(&Value::from(name), label).and_then(|target| {
                let repository = target.label().map_or(label.repository, |it| it.repository);
                if [Role::Sources, Role::Targets]
                    .iter()
                    .any(|role| self.analyser.repositories.root(repository, *role).is_err())
                {
                    checked.unavailable.push(repository);
                    return Ok(());
                }
                self.analyser.exists(target)
            });
            match verdict {
                Ok(()) => {}
                // The mistake is in that file, and is reported there once, however many name it.
                Err(error) if error.place.is_some() => checked.findings.push(Finding::unreadable(error)),
                Err(error) => {
                    let error = error.at(name.place).help("define it, or correct this name".to_owned());
                    checked.findings.push(Finding::new(Code::UnknownTarget, error));
                }
            }
        }
    }
}
