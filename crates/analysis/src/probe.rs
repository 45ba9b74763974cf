//! Evaluating further expressions as if they stood in one target, for `tenon eval --in`.

use std::sync::Mutex;

use super::definer::Definer;
use super::fields::Fields;
use super::host::RuleHost;
use super::result::{Dependency, Maker};
use super::{Analyser, Config, Label, Rule, Target, TargetType};
use tenon_base::{Sym, lock};
use tenon_expr::justlang::{Description, FileKind, Prelude, read_after};
use tenon_expr::{Host, Map, Value};
use tenon_repo::Role;
use tenon_syntax::{Diagnostic, Source};

/// What the expressions of one target can see.
pub struct Surroundings {
    analyser: &'static Analyser,
    label: Label,
    /// `None` for a built-in rule.
    pub rule: Option<&'static Rule>,
    /// What `FIELD` gives.
    fields: Vec<(Sym, Value)>,
    dependencies: Vec<Dependency>,
}

/// What a rule's expression was about to be evaluated with.
pub(super) struct Captured {
    pub fields: Vec<(Sym, Value)>,
    pub dependencies: Vec<Dependency>,
}

/// The target whose surroundings are wanted.
pub(super) struct Probe {
    target: Target,
    config: Config,
    captured: Mutex<Option<Captured>>,
}

impl Analyser {
    /// Keeps what `capture` gives if `target` in `config` is the one that is probed.
    pub(super) fn capture(&self, target: Target, config: Config, capture: impl FnOnce() -> Captured) {
        if let Some(probe) = self.probe.get().filter(|probe| probe.target == target && probe.config == config) {
            *lock(&probe.captured) = Some(capture());
        }
    }

    /// Analyses `label`, and gives its surroundings even if its rule's expression fails. An analyser does this once.
    pub fn surroundings(&'static self, label: Label, config: Config) -> Result<Surroundings, Vec<Diagnostic>> {
        let target = Target::Named(label);
        let definition = self.definition(Role::Targets, label).map_err(|error| vec![error])?;
        let rule = match self.target_type(label, definition).map_err(|error| vec![error])? {
            TargetType::Rule(rule) => Some(rule),
            TargetType::BuiltIn(_) => None,
        };
        let probe = self.probe.get_or_init(|| Probe { target, config, captured: Mutex::default() });
        let analysed = self.analyse(&[target], config);
        let Captured { fields, dependencies } = match lock(&probe.captured).take() {
            Some(captured) => captured,
            None => Captured { fields: Vec::new(), dependencies: analysed?[0].dependencies.clone() },
        };
        Ok(Surroundings { analyser: self, label, rule, fields, dependencies })
    }
}

impl Surroundings {
    /// Reads the expression `source`. It sees the locals of the target's file, and those of its rule, which hide them.
    pub fn read(&self, source: &'static Source) -> crate::Result<Description> {
        let files = [(Role::Targets, self.label)].into_iter().chain(self.rule.map(|rule| (Role::Rules, rule.label)));
        let located = |(role, label): (Role, Label)| {
            let path = self.analyser.file_path(role, label.repository, label.module)?;
            Ok((role, label, path, self.analyser.importer(role, label.repository)))
        };
        let files: Vec<_> = files.map(located).collect::<crate::Result<_>>()?;
        let preludes = Vec::from_iter(files.iter().filter_map(|(role, label, path, importer)| {
            let module = self.analyser.syntax_of(*role, label.repository, label.module)?;
            Some(Prelude { module, path, importer, rule: (*role == Role::Rules).then_some(label.name) })
        }));
        let kind = if self.rule.is_some() { FileKind::RuleExpression } else { FileKind::FieldExpression };
        let (.., path, importer) = &files[0];
        read_after(&preludes, source, kind, path, importer)
    }

    /// Runs `work` with the functions of the target's rule, or with those of its fields if the rule is built in.
    pub fn with_host<T>(&self, work: impl FnOnce(&dyn Host) -> T) -> T {
        let Surroundings { analyser, label, ref fields, ref dependencies, .. } = *self;
        let Some(rule) = self.rule else {
            let json = &analyser.definition(Role::Targets, label).expect("the target has been analysed").value;
            return work(&Fields { analyser, label, json, env: Map::default() }.host(dependencies));
        };
        let definer = &Definer::new(analyser, Target::Named(label), Maker::Rule(rule.label), Map::default());
        work(&RuleHost { analyser, rule, fields, dependencies, definer })
    }
}
