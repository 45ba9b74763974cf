//! The threads that work through the steps of a build.
//!
//! There is one for each job slot. With a remote, every step goes first to another lane, whose threads mostly wait
//! for servers and so can be hundreds. They hand an action that has to run here back to the queue, where it keeps
//! its rank, and never wait for a slot themselves.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Condvar, Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::Scope;

use super::dispatch::Dispatched;
use super::journal::Fate;
use super::lookup::Lookup;
use super::queue::{Lane, Queue, early_output};
use super::runner::Task;
use super::steward::{Admission, Limit};
use super::{Build, Engine, Options, Steward};
use tenon_action::job::{BUILD_FOLDER, RunError};
use tenon_base::lock;
use tenon_graph::{Graph, Step, StepId};
use tenon_sandbox::Announce;
use tenon_store::Error::{Changed, Lost};

/// The stack of a thread in each lane. Only what is used of a stack is ever backed by memory.
const STACK_BYTES: [usize; 2] = [16 << 20, 4 << 20];

/// Does one task in a lane. It is given what the caches said, if the remote lane has handed the task over.
pub(super) type Work<'a> = &'a (dyn Fn(Lane, Task, Option<Lookup>, Announce) -> Result<Dispatched, RunError> + Sync);

/// Is called under the lock, once the build has taken in the result of a step.
type Advanced<'a> = &'a (dyn Fn(&Build, StepId) + Sync);

/// What the tests in place take turns at. A steward has no such tests.
const ONE_TEST: Limit = Limit { id: usize::MAX, most: 1 };

/// Whether `step` is the test of a rule that runs in place. It may look for a program that it does not depend on, so it
/// starts only when all else is built, as under Cargo.
pub(super) fn is_test_in_place(graph: &Graph, step: &Step) -> bool {
    step.may_fail().is_some() && graph.pairs(step.properties).any(|property| property == (BUILD_FOLDER, "true"))
}

/// The threads of one lane that have no step.
#[derive(Clone, Copy, Default)]
struct Idle {
    /// They wait, and have not been woken.
    asleep: usize,
    /// They have been started or woken, and are about to look at the queue.
    waking: usize,
}

impl Idle {
    /// Notes that a thread has started or woken. A spurious wake-up may use another thread's notification; the counts
    /// still balance.
    fn thread_is_awake(&mut self) {
        if self.waking > 0 { self.waking -= 1 } else { self.asleep -= 1 }
    }
}

/// What the threads share, under one lock.
struct Shared<'a> {
    build: &'a mut Build,
    queue: Queue,
    /// What the caches said of the actions that were handed to the local lane.
    handed_over: foldhash::HashMap<StepId, Lookup>,
    admission: Admission,
    /// The tests in place that wait for all else, with their lanes. It is `None` once they may start.
    held_back: Option<Vec<(Lane, StepId)>>,
    running: usize,
    failures: usize,
    /// The idle threads of each lane.
    idle: [Idle; 2],
    /// How many threads the remote lane has, and may have.
    remote_threads: usize,
    remote_limit: usize,
    stopped: bool,
    error: Option<RunError>,
}

impl Shared<'_> {
    fn is_over(&self) -> bool {
        self.stopped || self.running + self.queue.ready(Lane::Local) + self.queue.ready(Lane::Remote) == 0
    }
}

struct Scheduler<'a> {
    engine: &'a Engine,
    options: &'a Options,
    steward: Option<&'a dyn Steward>,
    work: Work<'a>,
    advanced: Advanced<'a>,
    shared: Mutex<Shared<'a>>,
    /// The threads of each lane wait on one of these.
    wake: [Condvar; 2],
}

/// Works through the steps `due`, which are sorted. There is at least one.
pub(super) fn run(
    build: &mut Build,
    due: &[StepId],
    engine: &Engine,
    options: &Options,
    steward: Option<&dyn Steward>,
    work: Work,
    advanced: Advanced,
) -> Result<(), RunError> {
    let remote_limit = engine.remote.as_ref().map_or(0, |remote| remote.settings().jobs);
    let first_lane = if remote_limit > 0 { Lane::Remote } else { Lane::Local };
    let shared = Shared {
        queue: Queue::new(&build.graph, &build.state, due, first_lane),
        build,
        handed_over: foldhash::HashMap::default(),
        admission: Admission::default(),
        held_back: Some(Vec::new()),
        running: 0,
        failures: 0,
        idle: [Idle::default(); 2],
        remote_threads: 0,
        remote_limit,
        stopped: false,
        error: None,
    };
    let scheduler =
        Scheduler { engine, options, steward, work, advanced, shared: Mutex::new(shared), wake: Default::default() };
    let threads = engine.slots.jobs().min(due.len());
    std::thread::scope(|scope| {
        for thread in 1..threads {
            // With fewer threads than were asked for, the build is only slower.
            let _ = scheduler.spawn(scope, Lane::Local, thread, due[thread * due.len() / threads]);
        }
        scheduler.serve(scope, Lane::Local, 0, due[0]);
    });
    scheduler.shared.into_inner().unwrap_or_else(PoisonError::into_inner).error.map_or(Ok(()), Err)
}

impl<'a> Scheduler<'a> {
    fn spawn<'s>(&'s self, scope: &'s Scope<'s, '_>, lane: Lane, thread: usize, near: StepId) -> std::io::Result<()> {
        let builder = std::thread::Builder::new().stack_size(STACK_BYTES[lane as usize]);
        builder.spawn_scoped(scope, move || self.serve(scope, lane, thread, near)).map(drop)
    }

    /// One thread's share of a build. A panic in it ends the whole build at once, with all its processes.
    fn serve<'s>(&'s self, scope: &'s Scope<'s, '_>, lane: Lane, thread: usize, near: StepId) {
        // Nothing but the error is used of a build that has panicked, so broken state cannot do harm.
        let Err(panic) = catch_unwind(AssertUnwindSafe(|| self.take_steps(scope, lane, thread, near))) else { return };
        let message = panic.downcast_ref::<&str>().copied().or(panic.downcast_ref::<String>().map(String::as_str));
        let mut shared = lock(&self.shared);
        shared.error = Some(RunError::Bug(message.unwrap_or("a thread panicked").to_owned()));
        shared.stopped = true;
        self.engine.cancel();
        self.wake_all(&mut shared);
    }

    /// Takes one ready step after another, beginning with those from `near` on.
    fn take_steps<'s>(&'s self, scope: &'s Scope<'s, '_>, lane: Lane, thread: usize, mut near: StepId) {
        let mut shared = lock(&self.shared);
        if lane == Lane::Remote {
            shared.idle[lane as usize].thread_is_awake();
        }
        loop {
            if self.engine.is_cancelled() {
                self.stop(&mut shared, Some(RunError::Cancelled));
            }
            let next = if shared.stopped { None } else { shared.queue.pop(lane, near) };
            if !shared.stopped {
                self.wake_for_ready_steps(scope, &mut shared);
            }
            match next {
                Some(id) => {
                    near = id;
                    shared = self.do_step(scope, shared, lane, thread, id);
                }
                None if shared.is_over() => match shared.held_back.take().filter(|_| !shared.stopped) {
                    Some(tests) => tests.into_iter().for_each(|(lane, test)| shared.queue.push(lane, test)),
                    None => return self.wake_all(&mut shared),
                },
                None => {
                    shared.idle[lane as usize].asleep += 1;
                    shared = self.wake[lane as usize].wait(shared).unwrap_or_else(PoisonError::into_inner);
                    shared.idle[lane as usize].thread_is_awake();
                }
            }
        }
    }

    /// Lets go of the lock while the step is worked on.
    fn do_step<'s>(
        &'s self,
        scope: &'s Scope<'s, '_>,
        mut shared: MutexGuard<'s, Shared<'a>>,
        lane: Lane,
        thread: usize,
        id: StepId,
    ) -> MutexGuard<'s, Shared<'a>> {
        let has_limits = lane == Lane::Local && shared.build.graph.step(id).is_action();
        let mut limits: Vec<Limit> =
            self.steward.filter(|_| has_limits).map(|steward| steward.limits(id)).unwrap_or_default();
        if is_test_in_place(&shared.build.graph, shared.build.graph.step(id)) {
            if let Some(held_back) = &mut shared.held_back {
                held_back.push((lane, id));
                return shared;
            }
            limits.extend((has_limits && !self.options.runs_tests_at_once).then_some(ONE_TEST));
        }
        if !shared.admission.enter(id, &limits) {
            return shared;
        }
        let task = shared.build.task(id, thread);
        let lookup = shared.handed_over.remove(&id);
        shared.running += 1;
        drop(shared);

        let handed_on = OnceLock::new();
        let announce = |object| {
            let mut shared = lock(&self.shared);
            let graph = shared.build.graph;
            if let Some(artifact) = early_output(&graph, graph.step(id)).filter(|_| shared.queue.complete_early(id)) {
                handed_on.get_or_init(|| (artifact.index() - graph.step(id).outputs().start, object));
                shared.build.accept_early(id, artifact, object);
                self.wake_for_ready_steps(scope, &mut shared);
            }
        };
        let result = (self.work)(lane, task, lookup, &announce);

        let mut shared = lock(&self.shared);
        if let (Ok(Dispatched::Done(report)), Some((position, early))) = (&result, handed_on.get())
            && report.outputs.get(*position).is_some_and(|last| last != early)
        {
            // The action ran twice, and differently. The build starts again, and then has its result in the cache.
            let graph = shared.build.graph;
            let path = graph.output_paths(graph.step(id)).nth(*position).unwrap_or_default();
            self.stop(&mut shared, Some(Changed(path.into()).into()));
        }
        shared.running -= 1;
        for waiting in shared.admission.leave(&limits) {
            shared.queue.push(Lane::Local, waiting);
        }
        match result {
            Ok(Dispatched::Done(report)) => {
                shared.failures += usize::from(report.visit.fate == Fate::Failed);
                let may_go_on =
                    self.options.keep_going && self.options.most_failures.is_none_or(|most| shared.failures < most);
                match report.visit.fate {
                    Fate::Failed if may_go_on => {}
                    Fate::Failed => self.stop(&mut shared, None),
                    _ => shared.queue.complete(id),
                }
                shared.build.accept(report);
                (self.advanced)(shared.build, id);
            }
            Ok(Dispatched::Here(lookup)) => {
                shared.handed_over.insert(id, lookup);
                shared.queue.push(Lane::Local, id);
            }
            // The step was halted because the build has stopped, for a cause that is known.
            Err(RunError::Cancelled) if shared.stopped => {}
            Err(error) => self.stop(&mut shared, Some(error)),
        }
        shared
    }

    /// Sees to it that a thread is on its way for each ready step, as far as there are threads.
    fn wake_for_ready_steps<'s>(&'s self, scope: &'s Scope<'s, '_>, shared: &mut Shared) {
        for lane in [Lane::Local, Lane::Remote] {
            let idle = &mut shared.idle[lane as usize];
            while idle.waking < shared.queue.ready(lane) && idle.asleep > 0 {
                idle.asleep -= 1;
                idle.waking += 1;
                self.wake[lane as usize].notify_one();
            }
        }
        // Remote threads start one at a time, since the lock is held. Each starts the next when it has taken a step.
        let needs_thread = shared.idle[Lane::Remote as usize].waking == 0 && shared.queue.ready(Lane::Remote) > 0;
        if needs_thread && shared.remote_threads < shared.remote_limit {
            match self.spawn(scope, Lane::Remote, shared.remote_threads, StepId::default()) {
                Ok(()) => {
                    shared.idle[Lane::Remote as usize].waking = 1;
                    shared.remote_threads += 1;
                }
                Err(_) if shared.remote_threads > 0 => shared.remote_limit = shared.remote_threads,
                Err(cause) => self.stop(shared, Some(RunError::Environment(format!("cannot start a thread: {cause}")))),
            }
        }
    }

    /// Makes sure that no further step is taken. The first error is the one that is kept.
    fn stop(&self, shared: &mut Shared, error: Option<RunError>) {
        // After a loss the build starts again, and has use for what the servers are working on.
        if !matches!(error, Some(RunError::Store(Lost(_) | Changed(_)))) {
            self.engine.remote.iter().for_each(|remote| remote.halt());
        }
        shared.stopped = true;
        shared.error = shared.error.take().or(error);
    }

    /// Wakes every thread, so that it finds that the build is over.
    fn wake_all(&self, shared: &mut Shared) {
        for (idle, wake) in shared.idle.iter_mut().zip(&self.wake) {
            if idle.asleep > 0 {
                idle.waking += std::mem::take(&mut idle.asleep);
                wake.notify_all();
            }
        }
    }
}
