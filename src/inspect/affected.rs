//! Comparing the working tree with a commit: both are analysed, and their targets compared by fingerprint.
//!
//! Whatever cannot be compared counts as affected.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use crate::analysis::{Analysed, Analyser, Label, MAX_ERRORS, Module, Selection, Selector, Target};
use crate::build::{
    ConfigSource, Driver, Error, ErrorKind, Exports, OpenStore, Result, Revision, SETTINGS_FILE, Targets, Workspace,
    input,
};
use crate::expr::{Map, Value};
use crate::repo::Role;
use crate::store::{Digest, Store};
use crate::syntax::{self, Diagnostic};

pub struct Affected {
    pub label: Label,
    /// `None` if it cannot be analysed now.
    pub analysed: Option<&'static Analysed>,
    /// `changed`, `new` or `broken`.
    pub reason: &'static str,
}

pub struct Change {
    /// Of the working tree.
    pub analyser: &'static Analyser,
    pub affected: Vec<Affected>,
    pub errors: Vec<Diagnostic>,
    /// The fingerprints of the tests before and now.
    tests: [Tests; 2],
}

/// By target and the identity of its effective configuration.
type Tests = HashMap<(Target, [u8; 32]), Digest>;

/// What analysis made of some targets in one state of the workspace.
#[derive(Default)]
struct Side {
    results: HashMap<Label, Option<(&'static Analysed, Digest)>>,
    /// Those among and below them.
    tests: Tests,
    errors: Vec<Diagnostic>,
}

impl Side {
    fn of(workspace: &Workspace, analyser: &'static Analyser, labels: &[Label]) -> Result<Side> {
        let targets = Vec::from_iter(labels.iter().copied().map(Target::Named));
        let (analysed, errors) = analyser.analyse_each(&targets, workspace.configuration());
        let found = Vec::from_iter(analysed.iter().copied().flatten());
        let tests = Analysed::tests(&found);
        let mut prints = analyser.fingerprints(&[&found[..], &tests].concat(), &workspace.store)?.into_iter();
        let results =
            labels.iter().copied().zip(analysed.into_iter().map(|one| Some((one?, prints.next()?)))).collect();
        Ok(Side { results, tests: tests.into_iter().map(test_name).zip(prints).collect(), errors })
    }

    /// What the errors say and the text that they point at, if analysis went on to the end in spite of them.
    fn complaints(&self) -> Option<BTreeSet<(String, String)>> {
        let text = |error: &Diagnostic| error.place.iter().flat_map(|place| place.text().split_whitespace()).collect();
        // Messages name a file by its root, and a root in a commit has another name than its folder.
        let words = |error: &Diagnostic| error.message.split(' ').map(crate::base::path::basename).collect();
        let whole = self.errors.len() < MAX_ERRORS && self.errors.iter().all(|error| !error.fatal);
        whole.then(|| self.errors.iter().map(|error| (words(error), text(error))).collect())
    }
}

fn test_name(test: &Analysed) -> (Target, [u8; 32]) {
    (test.target, Value::from(test.config.clone()).identity())
}

fn is_defined(analyser: &Analyser, label: &Label) -> bool {
    let file = analyser.find_file(Role::Targets, label.repository, label.module);
    file.is_ok_and(|file| file.is_some_and(|file| file.get(label.name).is_some()))
}

/// Those of `labels` that `revision` has, as they were there.
fn past(driver: &Driver, revision: Revision, now: &Analyser, labels: &[Label]) -> Result<Side> {
    let (spec, events) = (&driver.workspace.spec, &*driver.events);
    // The options from the settings are part of `spec` by now, and cannot be told from the user's own.
    if let Some(path) = spec.repositories.folder.as_ref().map(|top| top.join(SETTINGS_FILE)) {
        let data = |bytes: std::io::Result<Vec<u8>>| Some(syntax::parse("", bytes.ok()?).ok()?.root.to_serde());
        if data(revision.read(&path)) != data(std::fs::read(&path)) {
            return Err(Error::new(ErrorKind::Analysis, format!("{} has changed", SETTINGS_FILE)));
        }
    }
    let revision = Arc::new(revision);
    let mut past_spec = spec.clone();
    past_spec.repositories.source = ConfigSource::Past(revision.clone());
    let store = OpenStore(Arc::new(Store::new(driver.workspace.store.build_root())));
    let mut workspace = Workspace::open(past_spec, store, events)?;
    let mut roots = HashMap::default();
    for root in workspace.config.repositories.values_mut().flat_map(|spec| spec.roots.iter_mut().flatten()) {
        *root = roots.entry(root.clone()).or_insert_with(|| revision.root(root)).clone();
    }
    // What the subcommand has added to the configuration holds on both sides.
    let given = input::variables(&spec.repositories.source, spec.variables_file.as_deref(), &spec.defines, events)?;
    let added = driver.workspace.variables.iter().filter(|(name, value)| given.get(*name) != Some(value));
    workspace.variables = Map::union(vec![&workspace.variables, &added.cloned().collect()]);
    workspace.toolchain = driver.workspace.toolchain.clone();
    let old_driver = Driver::new(&workspace, driver.settings.clone(), driver.events.clone());
    let old = old_driver.analyser(Exports::Analysed);
    old_driver.tidy();
    let old = old?;
    let known = labels.iter().filter(|label| is_defined(old, label) == is_defined(now, label));
    Side::of(&workspace, old, &Vec::from_iter(known.copied()))
}

impl Change {
    /// Runs no action, unless a root is computed.
    pub fn find(driver: &Driver, revision: Revision, selectors: &[Selector]) -> Result<Change> {
        let analyser = driver.analyser(Exports::Analysed)?;
        let labels = analyser.select(selectors)?;
        // A label that is neither a target nor a source is a slip, and not a change.
        let undefined = labels.iter().filter(|label| !is_defined(analyser, label)).copied().map(Target::Named);
        analyser.analyse(&Vec::from_iter(undefined), driver.workspace.configuration())?;
        let now = Side::of(driver.workspace, analyser, &labels)?;
        if now.errors.iter().any(|error| error.environment) {
            return Err(now.errors.into());
        }
        let before = match past(driver, revision, analyser, &labels) {
            Err(failure) if failure.kind != ErrorKind::Interrupted => {
                driver.events.warning(&format!("every target counts as affected: {}", failure.messages.join("\n")));
                None
            }
            found => Some(found?),
        };
        let (compared, before) = (before.is_some(), before.unwrap_or_default());
        // Errors are not kept by target, so a broken target counts as unchanged only if all errors are as they were.
        let as_broken = now.complaints().is_some_and(|complaints| Some(complaints) == before.complaints());
        let judge = |label: Label| {
            let reason = match (before.results.get(&label), now.results[&label]) {
                (Some(None), None) if as_broken => return None,
                (Some(Some((_, old))), Some((_, new))) if *old == new => return None,
                (_, None) => "broken",
                (None, _) if compared => "new",
                _ => "changed",
            };
            Some(Affected { label, analysed: now.results[&label].map(|result| result.0), reason })
        };
        let affected = labels.into_iter().filter_map(judge).collect();
        Ok(Change { analyser, affected, errors: now.errors, tests: [before.tests, now.tests] })
    }

    pub fn selectors(&self) -> Vec<Selector> {
        let selector = |Affected { label, .. }: &Affected| Selector {
            repository: Some(label.repository.to_string()),
            module: Module::Exact(label.module.to_string()),
            selection: Selection::Named(label.name.to_string()),
        };
        self.affected.iter().map(selector).collect()
    }

    /// The affected tests among and below `targets`: an affected suite may hold others too.
    pub fn tests(&self, targets: &Targets) -> Targets {
        let mut tests = Analysed::tests(targets);
        tests.retain(|test| {
            let [before, now] = self.tests.each_ref().map(|prints| prints.get(&test_name(test)));
            before.is_none() || before != now
        });
        tests
    }
}
