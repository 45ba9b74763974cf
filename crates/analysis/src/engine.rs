//! The map of configured targets, and the order in which they are worked on.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock};

use super::editing::Editing;
use super::export::Exports;
use super::files::File;
use super::probe::Probe;
use super::result::Dependency;
use super::rule::Imports;
use super::{Analysed, Config, ExportCache, Label, Relation, Result, Rule, SourceKind, Target};
use crate::definition::Artifact;
use tenon_base::sharded::{Memo, Sharded};
use tenon_base::{Sym, leak, lock};
use tenon_expr::{Host, Machine, Map, Program, Value, exceeded};
use tenon_repo::{Repositories, Role};
use tenon_syntax::justlang::Module;
use tenon_syntax::{Diagnostic, Place, Source};

/// Transitions can go on for ever without a cycle. These stop them: the length of a chain of dependencies, and for
/// one target the number of its configurations and their total size.
const MAX_CHAIN: u32 = 200_000;
const MAX_CONFIGS: u64 = 50_000;
const MAX_CONFIG_WEIGHT: u64 = 1 << 23;
pub const MAX_ERRORS: usize = 100;
const MAX_WARNINGS: usize = 100;

pub struct Analyser {
    pub repositories: &'static Repositories,
    /// For the analyser of a target that is expected to fail: the one of the test, which reads all files for it.
    pub(super) outer: Option<&'static Analyser>,
    pub(super) probe: OnceLock<Probe>,
    pub(super) editing: OnceLock<Editing>,
    pub(super) files: Memo<(Role, Sym, Sym), Result<Option<&'static File>>>,
    /// The files that Justlang imports, by the role of their root, their repository and their path.
    pub(super) imported_files: Memo<(Role, Sym, Sym), Result<Option<&'static Module>>>,
    /// The files that the embedded library imports, by their paths.
    pub(super) library_texts: Memo<Sym, Result<&'static Source>>,
    pub(super) rules: Memo<Label, Result<&'static Rule>>,
    pub(super) imports: Mutex<Imports>,
    pub(super) sources: Memo<(SourceKind, Label), Result<&'static Analysed>>,
    pub(super) source_files: Mutex<Vec<Artifact>>,
    /// By effective configuration, so that a rule is evaluated once for all configurations that agree there.
    pub(super) results: Memo<(Target, Map), Result<&'static Analysed>>,
    pub(super) exports: Exports,
    pub(super) warnings: Mutex<Vec<Diagnostic>>,
    tasks: Sharded<(Target, Config), &'static Task>,
    /// For each target: how many configurations it has been asked for in, and their weight.
    spread: Sharded<Target, &'static [AtomicU64; 2]>,
    errors: Mutex<Vec<Diagnostic>>,
    stopped: AtomicBool,
}

/// A dependency that a target asks for.
pub(super) struct Request {
    pub target: Target,
    pub config: Config,
    pub transition: Map,
    pub relation: Relation,
    pub place: Option<Place>,
}

pub(super) type Continuation = Box<dyn FnOnce(Vec<Dependency>) -> Result<Progress> + Send>;

pub(super) enum Progress {
    Done(&'static Analysed),
    /// The continuation gets the results in the order of the requests.
    Needs(Vec<Request>, Continuation),
}

/// One target in one full configuration.
struct Task {
    target: Target,
    config: Config,
    /// The task that first asked for this one, and where.
    parent: Option<(&'static Task, Option<Place>)>,
    depth: u32,
    result: OnceLock<&'static Analysed>,
    /// The dependencies that are not done, plus one while they are being asked for.
    pending: AtomicUsize,
    waiters: Mutex<Vec<&'static Task>>,
    suspended: Mutex<Option<Suspended>>,
}

type Suspended = (Vec<(Request, Answer)>, Continuation);

#[derive(Clone, Copy)]
enum Answer {
    Now(&'static Analysed),
    Later(&'static Task),
}

impl Answer {
    fn get(self) -> Option<&'static Analysed> {
        match self {
            Answer::Now(analysed) => Some(analysed),
            Answer::Later(task) => task.result.get().copied(),
        }
    }
}

type Scope<'a> = &'a rayon::Scope<'static>;

impl Analyser {
    /// Without `export_cache`, export targets are always analysed and are never to be cached.
    pub fn new(repositories: Repositories, export_cache: Option<Box<dyn ExportCache>>) -> &'static Analyser {
        Analyser::within(None, leak(repositories), export_cache)
    }

    fn within(
        outer: Option<&'static Analyser>,
        repositories: &'static Repositories,
        export_cache: Option<Box<dyn ExportCache>>,
    ) -> &'static Analyser {
        leak(Analyser {
            repositories,
            outer,
            probe: OnceLock::new(),
            editing: OnceLock::new(),
            files: Memo::default(),
            imported_files: Memo::default(),
            library_texts: Memo::default(),
            rules: Memo::default(),
            imports: Mutex::default(),
            sources: Memo::default(),
            source_files: Mutex::default(),
            results: Memo::default(),
            exports: Exports::new(export_cache),
            warnings: Mutex::default(),
            tasks: Sharded::default(),
            spread: Sharded::default(),
            errors: Mutex::default(),
            stopped: AtomicBool::new(false),
        })
    }

    /// Analyses `targets` in parallel. The errors are sorted by place, and there is at least one.
    pub fn analyse(
        &'static self,
        targets: &[Target],
        config: Config,
    ) -> std::result::Result<Vec<&'static Analysed>, Vec<Diagnostic>> {
        let (results, errors) = self.analyse_each(targets, config);
        results.into_iter().collect::<Option<_>>().ok_or(errors)
    }

    /// Likewise, with a result for each target that has one.
    pub fn analyse_each(
        &'static self,
        targets: &[Target],
        config: Config,
    ) -> (Vec<Option<&'static Analysed>>, Vec<Diagnostic>) {
        let ask = |scope: Scope, target: &Target| {
            self.ask(scope, *target, config, None).map_err(|error| self.fail(error)).ok()
        };
        let answers: Vec<Option<Answer>> =
            rayon::in_place_scope(|scope| targets.iter().map(|target| ask(scope, target)).collect());
        let mut errors = std::mem::take(&mut *lock(&self.errors));
        if errors.is_empty() {
            // Nothing failed and nothing is running, so whatever still waits does so in a circle.
            errors.extend(answers.iter().flatten().find_map(|answer| self.cycle(*answer)));
        }
        (answers.into_iter().map(|answer| answer?.get()).collect(), sorted(errors))
    }

    /// The errors in analysing `target`. They are kept apart, so this analysis goes on whatever they are.
    pub(super) fn errors_of(&'static self, target: Target, config: Config) -> Result<Vec<Diagnostic>> {
        if self.outer.is_some() {
            return Err(Diagnostic::error("a test that expects a failure cannot be tested for one itself"));
        }
        let errors = Analyser::within(Some(self), self.repositories, None).analyse_each(&[target], config).1;
        match errors.iter().find(|error| error.environment) {
            Some(error) => Err(error.clone()),
            None => Ok(errors),
        }
    }

    /// The warnings so far, sorted by place, as text without `warning: `.
    pub fn warnings(&self) -> Vec<String> {
        let all = sorted(lock(&self.warnings).clone());
        let more =
            (all.len() > MAX_WARNINGS).then(|| format!("{} more warnings are not shown", all.len() - MAX_WARNINGS));
        all.iter().take(MAX_WARNINGS).map(Diagnostic::body).chain(more).collect()
    }

    /// Runs `program`, whose variables are the keys of `variables`. What it prints becomes warnings.
    pub(super) fn evaluate(&self, program: &Program, host: &dyn Host, variables: &Map) -> Result<Value> {
        let mut machine = Machine::new(host);
        let result = machine.run(program, variables.iter().map(|entry| entry.1.clone()));
        let printed = machine.take_printed();
        if !printed.is_empty() {
            lock(&self.warnings).extend(printed);
        }
        result
    }

    fn fail(&self, error: Diagnostic) {
        let mut errors = lock(&self.errors);
        self.stopped.fetch_or(error.fatal || errors.len() >= MAX_ERRORS, Ordering::Relaxed);
        errors.push(error);
    }

    /// Sources are quick and have no dependencies, so they are answered on the spot.
    fn ask(
        &'static self,
        scope: Scope,
        target: Target,
        config: Config,
        parent: Option<(&'static Task, Option<Place>)>,
    ) -> Result<Answer> {
        match target {
            Target::Source(kind, label) => return self.source(kind, label).map(Answer::Now),
            Target::Named(label)
                if self.file(Role::Targets, label.repository, label.module)?.get(label.name).is_none() =>
            {
                return self.implicit_source(label).map(Answer::Now);
            }
            _ => {}
        }
        let depth = parent.map_or(0, |(parent, _)| parent.depth + 1);
        let (task, new) = self.tasks.get_or_insert((target, config), || {
            let (result, pending, waiters, suspended) = Default::default();
            leak(Task { target, config, parent, depth, result, pending, waiters, suspended })
        });
        if new {
            self.check_growth(task)?;
            scope.spawn(move |scope| self.advance(scope, task, || self.start(target, config)));
        }
        Ok(Answer::Later(task))
    }

    fn check_growth(&self, task: &Task) -> Result<()> {
        let [count, weight] = self.spread.get_or_insert(task.target, || leak(Default::default())).0;
        let own = task.config.map().shape().weight;
        let (count, weight) = (count.fetch_add(1, Ordering::Relaxed), weight.fetch_add(own, Ordering::Relaxed));
        let label = || self.show(task.target);
        let error = if task.depth > MAX_CHAIN {
            exceeded(&format!("the chain of dependencies that leads to {}", label()), MAX_CHAIN)
        } else if count >= MAX_CONFIGS {
            exceeded(&format!("the number of configurations of {}", label()), MAX_CONFIGS)
        } else if weight > MAX_CONFIG_WEIGHT {
            exceeded(
                &format!("the size of the configurations of {}", label()),
                format_args!("{MAX_CONFIG_WEIGHT} entries"),
            )
        } else {
            return Ok(());
        };
        Err(error.help("look for a transition that never comes to an end".to_owned()))
    }

    fn advance(&'static self, scope: Scope, task: &'static Task, step: impl FnOnce() -> Result<Progress>) {
        if self.stopped.load(Ordering::Relaxed) {
            return;
        }
        match step() {
            Ok(Progress::Done(analysed)) => {
                task.result.get_or_init(|| analysed);
                // Whoever adds a waiter holds this lock and has seen no result, so none comes after this.
                let waiters = std::mem::take(&mut *lock(&task.waiters));
                for waiter in waiters.into_iter().filter(|waiter| waiter.pending.fetch_sub(1, Ordering::AcqRel) == 1) {
                    scope.spawn(move |scope| self.resume(scope, waiter));
                }
            }
            Ok(Progress::Needs(requests, continuation)) => self.suspend(scope, task, requests, continuation),
            // Those that wait for a failed task are never resumed.
            Err(error) => self.fail(self.with_chain(error, task)),
        }
    }

    fn suspend(&'static self, scope: Scope, task: &'static Task, requests: Vec<Request>, continuation: Continuation) {
        task.pending.store(1, Ordering::Release);
        let (wanted, mut asked) = (requests.len(), Vec::with_capacity(requests.len()));
        for request in requests {
            match self.ask(scope, request.target, request.config, Some((task, request.place))) {
                Ok(answer) => {
                    if let Answer::Later(dependency) = answer {
                        let mut waiters = lock(&dependency.waiters);
                        if dependency.result.get().is_none() {
                            task.pending.fetch_add(1, Ordering::AcqRel);
                            waiters.push(task);
                        }
                    }
                    asked.push((request, answer));
                }
                Err(_) if self.stopped.load(Ordering::Relaxed) => return,
                Err(error) => self.fail(self.with_chain(error.at(request.place), task)),
            }
        }
        if asked.len() == wanted {
            *lock(&task.suspended) = Some((asked, continuation));
            if task.pending.fetch_sub(1, Ordering::AcqRel) == 1 {
                self.resume(scope, task);
            }
        }
    }

    fn resume(&'static self, scope: Scope, task: &'static Task) {
        let Some((asked, continuation)) = lock(&task.suspended).take() else { return };
        let dependency = |(Request { target, transition, relation, .. }, answer): (Request, Answer)| Dependency {
            target,
            transition,
            relation,
            analysed: answer.get().expect("a task resumes once its dependencies are done"),
        };
        // They are kept for good, and collecting would keep the larger room of `asked`.
        let mut dependencies = Vec::with_capacity(asked.len());
        dependencies.extend(asked.into_iter().map(dependency));
        self.advance(scope, task, || continuation(dependencies));
    }

    fn show_task(&self, task: &Task, compared: Option<&Task>) -> String {
        let same = compared.map_or(task.config.map().is_empty(), |other| other.config == task.config);
        let label = self.show(task.target);
        if same { label } else { format!("{label} in configuration {}", Value::from(task.config.map().clone())) }
    }

    /// Adds to `error` the target at fault and those that led to it.
    fn with_chain(&self, error: Diagnostic, task: &'static Task) -> Diagnostic {
        const SHOWN: u32 = 12;
        let place = task
            .target
            .label()
            .and_then(|label| self.file(Role::Targets, label.repository, label.module).ok()?.get(label.name));
        let place = place.map(|member| member.key_place);
        let mut error = error.at(place).note_at(format!("while analysing {}", self.show_task(task, None)), place);
        let mut child = task;
        while let Some((parent, place)) = child.parent {
            if task.depth - parent.depth <= SHOWN || parent.depth < 3 {
                error = error.note_at(format!("needed by {}", self.show_task(parent, Some(child))), place);
            } else if parent.depth == 3 {
                error = error.note(format!("and by {} more", task.depth - SHOWN - 3));
            }
            child = parent;
        }
        error
    }

    /// The cycle that `answer` is stuck on, whole.
    fn cycle(&self, answer: Answer) -> Option<Diagnostic> {
        let Answer::Later(mut task) = answer else { return None };
        let (mut path, mut seen) = (Vec::new(), foldhash::HashMap::default());
        let start = loop {
            if let Some(start) = seen.insert(std::ptr::from_ref(task), path.len()) {
                break start;
            }
            let stuck = |(request, answer): &(Request, Answer)| match answer {
                Answer::Later(next) if next.result.get().is_none() => Some((*next, request.place)),
                _ => None,
            };
            let (next, place) = lock(&task.suspended).as_ref()?.0.iter().find_map(stuck)?;
            path.push((task, next, place));
            task = next;
        };
        let error = Diagnostic::error(format!("{} depends on itself through a cycle", self.show_task(task, None)))
            .at(path[start].2)
            .help(
                (path.len() == start + 1)
                    .then(|| "a source file of the target's own name is written jst.file(NAME)".to_owned()),
            );
        // Finding a line takes a pass over its file, which for a very long cycle would add up.
        let with_places = path.len() - start <= 200;
        Some(path[start..].iter().fold(error, |error, (from, to, place)| {
            error.note_at(
                format!("{} needs {}", self.show(from.target), self.show_task(to, Some(from))),
                place.filter(|_| with_places),
            )
        }))
    }
}

fn sorted(mut diagnostics: Vec<Diagnostic>) -> Vec<Diagnostic> {
    fn key(diagnostic: &Diagnostic) -> (Option<(&str, u32)>, &str) {
        (diagnostic.place.map(|place| (&*place.source.name, place.start)), &diagnostic.message)
    }
    diagnostics.sort_by(|a, b| {
        key(a).cmp(&key(b)).then_with(|| a.notes.iter().map(|note| &note.0).cmp(b.notes.iter().map(|note| &note.0)))
    });
    diagnostics.dedup_by(|a, b| key(a) == key(b));
    diagnostics
}
