//! Comparing the working tree with a commit: both are analysed, and their targets compared by fingerprint.
//!
//! A target that cannot be compared counts as affected, and a warning names the file that is the reason.

mod doubts;
mod past;
mod recorded;
mod side;

use std::collections::BTreeMap;
use std::sync::Arc;

use self::doubts::{Cause, Doubt, Doubts};
use self::side::{Outcome, Print, Side, TestName};
use crate::build::{Driver, ErrorKind, Exports, Result, Revision, Targets, input};
use tenon_analysis::{Analysed, Analyser, Label, Module, Selection, Selector, Target};
use tenon_base::Sym;
use tenon_base::text::counted;
use tenon_expr::Value;
use tenon_repo::{Role, RootSpec};
use tenon_syntax::Diagnostic;

/// More doubts than this are only counted on the terminal.
const SHOWN_DOUBTS: usize = 10;
/// How many of the targets that a doubt concerns are named with it.
const SHOWN_TARGETS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Reason {
    Changed,
    New,
    /// It cannot be analysed now.
    Broken,
}

pub struct Affected {
    pub label: Label,
    /// `None` if it cannot be analysed now.
    pub analysed: Option<&'static Analysed>,
    pub reason: Reason,
    doubt: Option<&'static Doubt>,
}

pub struct Change {
    /// The analyser of the working tree.
    pub analyser: &'static Analyser,
    pub affected: Vec<Affected>,
    /// A sentence for each cause that makes targets count as affected although they may not be.
    pub doubts: Vec<String>,
    /// `None` if the commit cannot be compared at all.
    before: Option<Side>,
    now: Side,
}

fn is_defined(analyser: &Analyser, label: &Label) -> bool {
    let file = analyser.find_file(Role::Targets, label.repository, label.module);
    file.is_ok_and(|file| file.is_some_and(|file| file.get(label.name).is_some()))
}

fn is_unchanged(before: &Print, now: &Print) -> bool {
    before.digest == now.digest && now.doubt.is_none()
}

/// The fingerprints of `targets` of the working tree, with the doubts about them.
fn present_fingerprints(
    driver: &Driver,
    revision: &Revision,
    analyser: &Analyser,
    targets: &[&'static Analysed],
) -> Result<Vec<Print>> {
    let store = &driver.workspace.store;
    let sources = analyser.hash_sources(store)?;
    let mut doubts = Doubts::new(driver, revision, &sources);
    Ok(tenon_analysis::fingerprints(targets, &sources, store, &mut |ingredient| doubts.about(ingredient))?)
}

/// A computed root is built with today's tools on both sides, so a change to such a tool would not show in its value.
fn require_no_doubt_in_computed_roots(driver: &Driver, revision: &Revision, analyser: &'static Analyser) -> Result<()> {
    let config = &driver.workspace.config;
    for name in config.reachable(config.main_name()) {
        for root in config.repositories[name].roots.iter().flatten() {
            let RootSpec::Computed { repository, module, target, config } = root else { continue };
            let variables = Value::from(&input::parse_json("a computed root", config.clone().into(), &*driver.events)?);
            let variables = tenon_analysis::Config::new(&variables.as_map().cloned().unwrap_or_default());
            let (repository, name) = (Sym::new(repository), Sym::new(target));
            let module = Sym::new(module).normalised();
            let module = if &*module == "." { Sym::new("") } else { module };
            let targets = analyser.analyse(&[Target::Named(Label { repository, module, name })], variables)?;
            let prints = present_fingerprints(driver, revision, analyser, &targets)?;
            if let Some(doubt) = prints.iter().find_map(|print| print.doubt) {
                return Err(past::cannot_compare(doubt.describe(&driver.workspace.folder)));
            }
        }
    }
    Ok(())
}

/// Analyses those of `labels` that `revision` has, as they were there. Adds to `doubts` what limits the comparison.
fn analyse_past(
    driver: &Driver,
    revision: &Arc<Revision>,
    present: &'static Analyser,
    labels: &[Label],
    doubts: &mut Vec<String>,
) -> Result<Side> {
    let workspace = past::open(driver, revision)?;
    require_no_doubt_in_computed_roots(driver, revision, present)?;
    let past_driver = Driver::new(&workspace, driver.settings.clone(), driver.events.clone());
    let analyser = past_driver.analyser(Exports::Analysed);
    past_driver.tidy();
    let side = analyser.and_then(|analyser| {
        let known = labels.iter().filter(|label| is_defined(analyser, label) == is_defined(present, label));
        Side::new(&workspace, analyser, &known.copied().collect::<Vec<_>>(), |targets| {
            let sources = analyser.hash_sources(&workspace.store)?;
            Ok(tenon_analysis::fingerprints(targets, &sources, &workspace.store, &mut |_| None)?)
        })
    });

    let folder = &driver.workspace.folder;
    if workspace.toolchain.is_used()
        && let Some(file) = past::changed_toolchain_file(driver.workspace, revision)
    {
        let file = doubts::shown(&file, folder);
        doubts.push(format!("the targets that use the Rust toolchain count as affected: {file} has changed"));
    }
    let side = side?;
    let ignored = doubts::ignored_descriptions(revision, present).into_iter().map(|doubt| doubt.describe(folder));
    doubts.extend(ignored.chain(revision.failures()).map(|why| format!("some targets count as affected: {why}")));
    if let Some(error) = side.errors.first().filter(|_| side.was_cut_short()) {
        doubts.push(format!("some targets count as affected: the commit's analysis stopped early: {}", error.body()));
    }
    Ok(side)
}

impl Change {
    /// Runs no action, unless a root is computed.
    pub fn find(driver: &Driver, mut revision: Revision, selectors: &[Selector]) -> Result<Change> {
        let workspace = driver.workspace;
        if workspace.spec.repositories.offline {
            revision.forbid_network();
        }
        let revision = Arc::new(revision);
        let analyser = driver.analyser(Exports::Analysed)?;
        let labels = analyser.select(selectors)?;
        // A label that is neither a target nor a source is a mistake on the command line, and not a change.
        let undefined = labels.iter().filter(|label| !is_defined(analyser, label)).copied().map(Target::Named);
        analyser.analyse(&undefined.collect::<Vec<_>>(), workspace.configuration())?;
        let now = Side::new(workspace, analyser, &labels, |targets| {
            present_fingerprints(driver, &revision, analyser, targets)
        })?;
        if now.errors.iter().any(|error| error.environment) {
            return Err(now.errors.into());
        }

        let mut doubts = Vec::new();
        let before = match analyse_past(driver, &revision, analyser, &labels, &mut doubts) {
            Ok(before) => Some(before),
            Err(error) if error.kind == ErrorKind::Interrupted => return Err(error),
            Err(error) => {
                doubts.push(format!("every target counts as affected: {}", error.messages.join("\n")));
                None
            }
        };
        let mut change = Change { analyser, affected: Vec::new(), doubts, before, now };
        // Errors are not kept by target, so a broken target counts as unchanged only if all errors are as they were.
        let same_errors = change.before.as_ref().is_some_and(|before| before.has_same_errors_as(&change.now));
        let is_as_broken = |label: &Label| same_errors && change.is_broken_on_both_sides(label);
        change.affected =
            labels.into_iter().filter(|label| !is_as_broken(label)).filter_map(|label| change.judge(label)).collect();
        if change.before.is_some() {
            change.describe_doubts_about_targets(driver);
        }
        change.doubts.iter().take(SHOWN_DOUBTS).for_each(|doubt| driver.events.warning(doubt));
        if change.doubts.len() > SHOWN_DOUBTS {
            let more = counted(change.doubts.len() - SHOWN_DOUBTS, "more file");
            driver.events.warning(&format!("`tenon affected --json` names {more} that cannot be compared"));
        }
        Ok(change)
    }

    /// What is wrong with the targets of the working tree.
    pub fn errors(&self) -> &[Diagnostic] {
        &self.now.errors
    }

    fn is_broken_on_both_sides(&self, label: &Label) -> bool {
        let is_broken = |side: &Side| matches!(side.outcomes.get(label), Some(Outcome::Broken));
        is_broken(&self.now) && self.before.as_ref().is_some_and(is_broken)
    }

    /// Returns `None` if `label` is not affected.
    fn judge(&self, label: Label) -> Option<Affected> {
        let Outcome::Analysed(analysed, now) = self.now.outcomes[&label] else {
            return Some(Affected { label, analysed: None, reason: Reason::Broken, doubt: None });
        };
        let mut doubt = now.doubt;
        let reason = match self.before.as_ref().map(|before| before.outcomes.get(&label)) {
            Some(None) => Reason::New,
            Some(Some(Outcome::Analysed(_, before))) if is_unchanged(before, &now) => {
                // A suite stands for its tests, although its own result need not hold theirs.
                let changed_test = *self.tests(&vec![analysed]).first()?;
                doubt = self.now.tests.get(&TestName::of(changed_test)).and_then(|print| print.doubt);
                Reason::Changed
            }
            _ => Reason::Changed,
        };
        Some(Affected { label, analysed: Some(analysed), reason, doubt })
    }

    fn describe_doubts_about_targets(&mut self, driver: &Driver) {
        let mut by_doubt: BTreeMap<&Doubt, Vec<Label>> = BTreeMap::new();
        for affected in &self.affected {
            if let Some(doubt) = affected.doubt.filter(|doubt| doubt.cause != Cause::Read) {
                by_doubt.entry(doubt).or_default().push(affected.label);
            }
        }
        for (doubt, labels) in by_doubt {
            let names: Vec<_> =
                labels.iter().take(SHOWN_TARGETS).map(|label| self.analyser.show_label(*label)).collect();
            let more = labels.len() - names.len();
            let more = if more == 0 { String::new() } else { format!(" and {more} more") };
            let verb = if labels.len() == 1 { "counts" } else { "count" };
            let why = doubt.describe(&driver.workspace.folder);
            self.doubts.push(format!("{}{more} {verb} as affected: {why}", names.join(", ")));
        }
    }

    pub fn selectors(&self) -> Vec<Selector> {
        let selector = |Affected { label, .. }: &Affected| Selector {
            repository: Some(label.repository.to_string()),
            module: Module::Exact(label.module.to_string()),
            selection: Selection::Named(label.name.to_string()),
        };
        self.affected.iter().map(selector).collect()
    }

    /// The affected tests among and below `targets`. An affected suite may hold unaffected tests too.
    pub fn tests(&self, targets: &Targets) -> Targets {
        let mut tests = Analysed::tests(targets);
        tests.retain(|test| {
            let name = TestName::of(test);
            let before = self.before.as_ref().and_then(|before| before.tests.get(&name));
            !before.zip(self.now.tests.get(&name)).is_some_and(|(before, now)| is_unchanged(before, now))
        });
        tests
    }
}
