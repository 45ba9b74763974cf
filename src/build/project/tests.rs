//! Running a project's tests. Each is an action in place, in which CTest or Meson runs and judges that one test,
//! unless CTest would only look at its exit code.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use foldhash::HashMap;

use super::custom::CustomCommands;
use super::{Configured, PRIVATE_FOLDERS, Tool, step};
use crate::build::ninja::TRACED_VARIABLE;
use crate::build::{Course, Error, ErrorKind, Listener, Result, Round};
use tenon_action::job::{End, IGNORES_TIMES, REPEATABLE, SCRATCH};
use tenon_base::lock;
use tenon_base::text::quoted;
use tenon_exec::journal::Fate;
use tenon_exec::{Limit, Preparation, Report, Steward};
use tenon_graph::{Graph, InPlace, StepId};
use tenon_import::cmake::ctest::{self, Phase};
use tenon_import::meson;
use tenon_import::outline::{Description, Judgement, Test, label};
use tenon_store::{Digest, IoContext, Store};

pub struct TestOptions<'a> {
    /// Further arguments for each test.
    pub arguments: &'a [String],
    /// How often each test runs, uncached.
    pub runs: Option<u32>,
    /// CTest runs one test after another unless it is told otherwise, and many projects count on that.
    pub runs_ctest_in_parallel: bool,
    pub is_uncached: bool,
    /// It hears of each outcome as soon as that is known.
    pub on_outcome: &'a (dyn Fn(&Outcome) + Sync),
}

#[derive(Clone)]
pub struct Outcome {
    pub label: String,
    pub judgement: Judgement,
    pub is_cached: bool,
    /// Whether it has passed only when it ran again. The log is then that of its failure.
    pub was_retried: bool,
    pub seconds: f32,
    pub log: String,
    /// Why it did not pass, in its tool's words.
    pub cause: String,
}

impl Configured<'_> {
    /// Builds what the tests need, and lists them. Gives `None` if the build has failed.
    pub fn prepare_tests(&mut self, course: &mut Course) -> Result<Option<Vec<Test>>> {
        let (project, manifest) = (self.project, &self.folder.manifest);
        let goals = Vec::from_iter(manifest.default_targets().into_iter().chain(manifest.find(meson::TEST_GOAL)));
        if !self.folder.build(course, &goals)? {
            return Ok(None);
        }
        let tests = match project.tool {
            Tool::Meson => meson::tests(&project.folder),
            Tool::CMake if !project.folder.join("CTestTestfile.cmake").exists() => Ok(Vec::new()),
            Tool::CMake => {
                let apart = CustomCommands::of(&project.folder).map(|it| it.folder_for(Phase::Listing)).transpose()?;
                let (command, cwd) =
                    (&["ctest", ctest::LIST], &apart.as_ref().unwrap_or(&project.folder).to_string_lossy());
                let properties = &[(IGNORES_TIMES, "true"), (SCRATCH, "Testing")];
                let action = InPlace {
                    label: "Listing the tests",
                    rule: "ctest",
                    command,
                    cwd,
                    properties,
                    ..InPlace::default()
                };
                let listing = step::run(course, &action, true)?;
                self.scripts_set_variables = may_set_variables(course, &listing, &project.top);
                ctest::tests(&listing.printed, &project.top, &project.folder)
            }
        };
        tests.map(Some).map_err(Error::environment)
    }

    /// Runs the tests at the positions `chosen`, and those that their fixtures bring in.
    pub fn run_tests(
        &self,
        course: &mut Course,
        tests: &[Test],
        chosen: &[usize],
        options: &TestOptions,
    ) -> Result<Vec<Outcome>> {
        let custom = CustomCommands::of(&self.project.folder);
        custom.iter().try_for_each(|custom| custom.run(course, Phase::Before))?;
        let (order, first) = (in_order(tests, chosen)?, course.builder.next_step());
        let steps: HashMap<usize, StepId> = order.iter().copied().zip((first.0..).map(StepId)).collect();
        let mut round = TestRound {
            store: &course.driver.workspace.store,
            options,
            tests,
            order: &order,
            first,
            folders: Vec::new(),
            timeout: ctest::usual_timeout(&self.project.folder),
            scripts: ctest::reading_scripts_of(&self.project.folder.to_string_lossy()),
            scripts_set_variables: self.scripts_set_variables,
            lock_numbers: tests.iter().flat_map(|test| &test.locks).map(String::as_str).zip(0..).collect(),
            outcomes: Mutex::default(),
        };
        let mut times_named = HashMap::<String, usize>::default();
        for (position, own) in order.iter().copied().zip((first.0..).map(StepId)) {
            let (test, name) = (&tests[position], label(&tests[position].module, &tests[position].name));
            let count = times_named.entry(name.clone()).and_modify(|count| *count += 1).or_default();
            let folder = self
                .project
                .folder
                .join(PRIVATE_FOLDERS)
                .join(&Digest::of(format!("{name} {count}").as_bytes()).to_string()[..16]);
            let is_serial = self.project.tool == Tool::CMake && !options.runs_ctest_in_parallel;
            let earlier = test.after.iter().chain(&test.set_ups).filter_map(|other| steps.get(other).copied());
            let after = Vec::from_iter(
                earlier.filter(|step| *step < own).chain((is_serial && own > first).then(|| StepId(own.0 - 1))),
            );
            let plain = plain_command(test, options).filter(|_| !self.scripts_set_variables);
            let (variable, ninja) = self.project.ninja_variable();
            let mut properties = vec![(IGNORES_TIMES, "true"), (REPEATABLE, "true"), ("test", &name)];
            let (cores, timeout) = (test.cores.to_string(), round.timeout.map(|it| it.as_secs_f64().to_string()));
            properties.extend(timeout.as_deref().map(|seconds| ("usual timeout", seconds)));
            properties.extend([("cores", &*cores)].into_iter().chain(plain.is_none().then_some((SCRATCH, "Testing"))));
            round.folders.push(plain.is_none().then(|| folder.clone()));
            let (cwd, command) = plain.unwrap_or_else(|| {
                (folder.to_string_lossy().into_owned(), self.command(test, &folder, options, timeout.as_deref()))
            });
            course.builder.add(&InPlace {
                label: &name,
                rule: "test",
                command: &Vec::from_iter(command.iter().map(String::as_str)),
                cwd: &cwd,
                env: &[(&variable, &ninja), (TRACED_VARIABLE, "1")],
                properties: &properties,
                may_fail: true,
                after: &after,
                ..InPlace::default()
            });
        }
        if !course.run(&round)? {
            return Err(Error::silent(ErrorKind::ActionFailed));
        }
        custom.iter().try_for_each(|custom| custom.run(course, Phase::After))?;
        let mut outcomes = round.outcomes.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
        Ok(order.iter().filter_map(|position| outcomes.remove(position)).collect())
    }

    /// The command that runs `test` in its private `folder`.
    fn command(&self, test: &Test, folder: &Path, options: &TestOptions, timeout: Option<&str>) -> Vec<String> {
        let (mut command, repetition): (Vec<String>, _) = match &test.description {
            Description::CTest { command, .. } => {
                let by_name = command.is_empty().then(|| ctest::choosing(&test.name).to_vec());
                let choice = by_name.unwrap_or_else(|| vec!["-I".to_owned(), "1,1".to_owned()]);
                let limit = timeout.into_iter().flat_map(|seconds| ["--timeout", seconds]);
                (["ctest", "-V"].into_iter().chain(limit).map(String::from).chain(choice).collect(), "until-fail:")
            }
            Description::Meson(selector) => {
                let [build, log] =
                    [&self.project.folder, &folder.join("Testing/log")].map(|path| path.to_string_lossy().into_owned());
                let words =
                    Vec::from_iter(options.arguments.iter().map(|word| tenon_base::text::shell_word(word))).join(" ");
                (
                    [
                        "meson",
                        "test",
                        "--no-rebuild",
                        "-v",
                        "-C",
                        &build,
                        "--logbase",
                        &log,
                        &format!("--test-args={words}"),
                        selector,
                    ]
                    .map(String::from)
                    .into(),
                    "",
                )
            }
        };
        command.extend(options.runs.iter().flat_map(|runs| ["--repeat".to_owned(), format!("{repetition}{runs}")]));
        command
    }
}

/// Whether a script that CTest has read for the `listing` of tests may have set a variable. In doubt it may.
fn may_set_variables(course: &Course, listing: &step::Finished, top: &Path) -> bool {
    let known = listing.effects.and_then(|_| course.driver.engine.sandbox.knowledge(&listing.record.run.host_facts));
    let is_script = |path: &&Path| {
        path.extension().is_some_and(|it| it == "cmake") && (path.starts_with(top) || !path.starts_with("/usr"))
    };
    known.is_none_or(|known| {
        let mut scripts = known.iter().filter(|it| it.is_of_content()).map(|it| it.path()).filter(is_script);
        scripts.any(|script| fs::read(script).is_ok_and(|text| ctest::may_set_variables(&text)))
    })
}

/// The folder and the command of `test`, if it can run without its tool.
fn plain_command(test: &Test, options: &TestOptions) -> Option<(String, Vec<String>)> {
    let Description::CTest { command, properties } = &test.description else { return None };
    let (folder, words) = ctest::plain_command(command, properties).filter(|_| options.runs.is_none())?;
    Some((folder, [&words, options.arguments].concat()))
}

/// The positions of the `chosen` tests and of their fixtures' tests, each after those that it waits for.
fn in_order(tests: &[Test], chosen: &[usize]) -> Result<Vec<usize>> {
    let (mut is_wanted, mut pending) = (vec![false; tests.len()], chosen.to_vec());
    while let Some(position) = pending.pop() {
        if !std::mem::replace(&mut is_wanted[position], true) {
            pending.extend(tests[position].set_ups.iter().chain(&tests[position].clean_ups));
        }
    }
    let (mut order, mut pending) =
        (Vec::new(), Vec::from_iter((0..tests.len()).rev().map(|position| (position, false))));
    let mut is_waiting = vec![false; tests.len()];
    while let Some((position, is_ready)) = pending.pop() {
        if is_ready {
            is_waiting[position] = false;
            order.push(position);
        } else if is_waiting[position] {
            let waiting = pending.iter().filter(|(_, is_ready)| *is_ready).map(|(position, _)| *position);
            let cycle = waiting.skip_while(|other| *other != position).chain([position]);
            let names = Vec::from_iter(cycle.map(|position| quoted(&tests[position].name))).join(" -> ");
            let message = format!("these tests wait for each other: {names}\n  = help: see their DEPENDS and fixtures");
            return Err(Error::new(ErrorKind::Analysis, message));
        } else if std::mem::take(&mut is_wanted[position]) {
            is_waiting[position] = true;
            pending.push((position, true));
            pending.extend(
                tests[position].after.iter().chain(&tests[position].set_ups).rev().map(|earlier| (*earlier, false)),
            );
        }
    }
    Ok(order)
}

struct TestRound<'a> {
    store: &'a Store,
    options: &'a TestOptions<'a>,
    tests: &'a [Test],
    /// For each step from `first` on, the position of its test, and the private folder of one that its tool runs.
    order: &'a [usize],
    first: StepId,
    folders: Vec<Option<PathBuf>>,
    /// The limit of a test that has none of its own.
    timeout: Option<Duration>,
    /// The lines with which CTest reads the project's scripts, and whether those may matter to any test.
    scripts: String,
    scripts_set_variables: bool,
    lock_numbers: HashMap<&'a str, usize>,
    /// They are found by the positions of their tests.
    outcomes: Mutex<HashMap<usize, Outcome>>,
}

impl TestRound<'_> {
    fn test(&self, step: StepId) -> &Test {
        &self.tests[self.order[step.index() - self.first.index()]]
    }

    fn folder(&self, step: StepId) -> Option<&PathBuf> {
        self.folders[step.index() - self.first.index()].as_ref()
    }

    fn note(&self, step: StepId, judgement: Judgement, log: String, cause: String, report: Option<&Report>) {
        let (label, seconds) = (
            label(&self.test(step).module, &self.test(step).name),
            report.map_or(0.0, |report| report.record.run.seconds),
        );
        let outcome = Outcome {
            label,
            judgement,
            is_cached: report.is_some_and(|report| !report.visit.ran()),
            was_retried: report.is_some_and(|report| report.earlier_failure.is_some()),
            seconds,
            log,
            cause,
        };
        (self.options.on_outcome)(&outcome);
        lock(&self.outcomes).insert(self.order[step.index() - self.first.index()], outcome);
    }

    fn make_folder(&self, step: StepId) -> tenon_store::Result<()> {
        let (test, Some(folder)) = (self.test(step), self.folder(step)) else { return Ok(()) };
        fs::create_dir_all(folder.join("Testing")).cannot("create", folder)?;
        let Description::CTest { command, properties } = &test.description else { return Ok(()) };
        let own = ctest::test_file(&[command, self.options.arguments].concat(), properties);
        let text = match (command.is_empty(), self.scripts_set_variables) {
            // CTest has not found the program, which an earlier test may build. Only the scripts still name it.
            (true, _) => self.scripts.clone(),
            (false, true) => own + &self.scripts,
            (false, false) => own,
        };
        let path = folder.join("CTestTestfile.cmake");
        if fs::read_to_string(&path).is_ok_and(|old| old == text) {
            Ok(())
        } else {
            fs::write(&path, text).cannot("write", &path)
        }
    }
}

impl Steward for TestRound<'_> {
    fn limits(&self, step: StepId) -> Vec<Limit> {
        self.test(step).locks.iter().map(|name| Limit { id: self.lock_numbers[name.as_str()], most: 1 }).collect()
    }

    fn prepare(&self, step: StepId) -> Preparation {
        let test = self.test(step);
        let has_failed = |set_up: &&usize| {
            lock(&self.outcomes)
                .get(*set_up)
                .is_some_and(|outcome| matches!(outcome.judgement, Judgement::Failed | Judgement::TimedOut))
        };
        let (judgement, cause) = match test.set_ups.iter().find(has_failed) {
            _ if test.is_disabled => (Judgement::Skipped, "it is disabled".to_owned()),
            Some(set_up) => (
                Judgement::Failed,
                format!("it was not run, since its fixture {} has failed", self.tests[*set_up].name),
            ),
            None => {
                return self
                    .make_folder(step)
                    .map_or_else(|error| Preparation::Impossible(error.to_string()), |()| Preparation::Ready);
            }
        };
        self.note(step, judgement, String::new(), cause, None);
        Preparation::Needless
    }

    fn is_cacheable(&self, _: StepId) -> bool {
        self.options.runs.is_none() && !self.options.is_uncached
    }

    fn timeout(&self, step: StepId) -> Option<Duration> {
        self.timeout.filter(|_| self.folder(step).is_none())
    }
}

impl Round for TestRound<'_> {
    fn seconds(&self, _: StepId) -> f32 {
        0.0
    }

    fn finished(&self, report: &Report) -> tenon_store::Result<()> {
        if report.untouched || report.visit.fate == Fate::Failed && report.end.is_none() {
            return Ok(());
        }
        let (step, printed) = (report.visit.step, step::printed(&report.record, self.store)?);
        let has_succeeded = report.end.is_none_or(|end| end == End::Exit(0)) && report.problem.is_none();
        let (judgement, log, cause) = match self.test(step).description {
            _ if report.end == Some(End::TimedOut) => (Judgement::TimedOut, printed, "it timed out".to_owned()),
            _ if self.folder(step).is_none() => match report.end.filter(|_| !has_succeeded) {
                Some(End::Signal(signal)) => (Judgement::Failed, printed, format!("it was killed by signal {signal}")),
                Some(end) => (Judgement::Failed, printed, format!("it exited with code {}", end.status())),
                None => (Judgement::Passed, printed, String::new()),
            },
            Description::CTest { .. } => ctest::judge(&printed, has_succeeded),
            Description::Meson(_) => (meson::judge(&printed, has_succeeded), printed, String::new()),
        };
        let log =
            report.earlier_failure.as_ref().map_or(Ok(log), |failure| step::printed(&failure.record, self.store))?;
        self.note(step, judgement, log, cause, Some(report));
        Ok(())
    }

    /// The verdicts speak for the tests.
    fn listener(&self) -> Option<Listener<'_>> {
        Some(&|_: &Graph, report: &Report| report.problem.is_none())
    }
}
