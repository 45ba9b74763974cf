//! The threads that work through the steps of a build.
//!
//! There is one for each job slot. With a remote, every step goes first to another lane, whose threads mostly wait
//! for servers and so can be hundreds. They hand an action that has to run here back to the queue, where it keeps
//! its rank, and never wait for a slot themselves.

use std::sync::{Condvar, Mutex, PoisonError};
use std::thread::Scope;

use super::Build;
use super::dispatch::Dispatched;
use super::journal::Fate;
use super::perform::{Performer, Search, Task};
use super::queue::{Lane, Queue};
use crate::action::job::RunError;
use crate::base::lock;
use crate::graph::StepId;
use crate::store::Error::{Changed, Lost};

/// By lane. Only what is used of it is ever backed by memory.
const STACK_BYTES: [usize; 2] = [16 << 20, 4 << 20];

/// What the threads share, under one lock.
struct Board<'a> {
    build: &'a mut Build,
    queue: Queue,
    /// What the caches said of the actions that were handed to the local lane.
    handed: foldhash::HashMap<StepId, Search>,
    running: usize,
    /// By lane: the threads that wait and have not been woken, and those that are about to look at the queue.
    asleep: [usize; 2],
    coming: [usize; 2],
    /// How many threads the remote lane has, and may have.
    remote_threads: usize,
    remote_limit: usize,
    stopped: bool,
    error: Option<RunError>,
}

impl Board<'_> {
    /// Notes that a thread has started or woken. One that woke by itself may pass for another, which then passes for it.
    fn arrive(&mut self, lane: Lane) {
        let counts = if self.coming[lane as usize] > 0 { &mut self.coming } else { &mut self.asleep };
        counts[lane as usize] -= 1;
    }
}

struct Crew<'a> {
    performer: &'a Performer<'a>,
    board: Mutex<Board<'a>>,
    /// By lane.
    wake: [Condvar; 2],
}

/// Works through `due`, which is sorted and not empty.
pub(super) fn work(build: &mut Build, performer: &Performer, due: &[StepId]) -> Result<(), RunError> {
    let remote_limit = performer.engine.remote.as_ref().map_or(0, |remote| remote.settings().jobs);
    let queue =
        Queue::new(performer.graph, &build.state, due, if remote_limit > 0 { Lane::Remote } else { Lane::Local });
    let (handed, asleep, coming) = Default::default();
    let board = Board {
        build,
        queue,
        handed,
        running: 0,
        asleep,
        coming,
        remote_threads: 0,
        remote_limit,
        stopped: false,
        error: None,
    };
    let scheduler = Crew { performer, board: Mutex::new(board), wake: Default::default() };
    let threads = performer.engine.slots.jobs().min(due.len());
    std::thread::scope(|scope| {
        for thread in 1..threads {
            // With fewer threads than were asked for, the build is only slower.
            let _ = scheduler.spawn(scope, Lane::Local, thread, due[thread * due.len() / threads]);
        }
        scheduler.serve(scope, Lane::Local, 0, due[0]);
    });
    scheduler.board.into_inner().unwrap_or_else(PoisonError::into_inner).error.map_or(Ok(()), Err)
}

impl Crew<'_> {
    fn spawn<'s>(&'s self, scope: &'s Scope<'s, '_>, lane: Lane, thread: usize, near: StepId) -> std::io::Result<()> {
        let builder = std::thread::Builder::new().stack_size(STACK_BYTES[lane as usize]);
        builder.spawn_scoped(scope, move || self.serve(scope, lane, thread, near)).map(drop)
    }

    /// Sees to it that a thread is coming for each ready step, as far as there are threads.
    fn rouse<'s>(&'s self, scope: &'s Scope<'s, '_>, board: &mut Board) {
        for lane in [Lane::Local, Lane::Remote] {
            let at = lane as usize;
            while board.coming[at] < board.queue.ready(lane) && board.asleep[at] > 0 {
                (board.asleep[at], board.coming[at]) = (board.asleep[at] - 1, board.coming[at] + 1);
                self.wake[at].notify_one();
            }
        }
        // One at a time, since the lock is held. Each new thread starts the next when it has taken a step.
        let coming = &mut board.coming[Lane::Remote as usize];
        if *coming == 0 && board.queue.ready(Lane::Remote) > 0 && board.remote_threads < board.remote_limit {
            match self.spawn(scope, Lane::Remote, board.remote_threads, StepId::default()) {
                Ok(()) => (*coming, board.remote_threads) = (1, board.remote_threads + 1),
                Err(_) if board.remote_threads > 0 => board.remote_limit = board.remote_threads,
                Err(cause) => self.stop(board, Some(RunError::Environment(format!("cannot start a thread: {cause}")))),
            }
        }
    }

    /// Has no further step taken. The first error stands.
    fn stop(&self, board: &mut Board, error: Option<RunError>) {
        // After a loss the build starts again, and has use for what the servers are working on.
        if !matches!(error, Some(RunError::Store(Lost(_) | Changed(_)))) {
            self.performer.engine.remote.iter().for_each(|remote| remote.halt());
        }
        board.stopped = true;
        board.error = board.error.take().or(error);
    }

    /// One thread's share of a build. It starts with the steps from `near` on.
    fn serve<'s>(&'s self, scope: &'s Scope<'s, '_>, lane: Lane, thread: usize, mut near: StepId) {
        let (performer, graph, at) = (self.performer, self.performer.graph, lane as usize);
        let mut board = lock(&self.board);
        if lane == Lane::Remote {
            board.arrive(lane);
        }
        loop {
            if performer.engine.is_cancelled() {
                (board.stopped, board.error) = (true, Some(RunError::Cancelled));
            }
            let next = if board.stopped { None } else { board.queue.pop(lane, near) };
            if !board.stopped {
                self.rouse(scope, &mut board);
            }
            let Some(id) = next else {
                if board.stopped
                    || board.running + board.queue.ready(Lane::Local) + board.queue.ready(Lane::Remote) == 0
                {
                    return self.dismiss(&mut board);
                }
                board.asleep[at] += 1;
                board = self.wake[at].wait(board).unwrap_or_else(PoisonError::into_inner);
                board.arrive(lane);
                continue;
            };
            let (step, state) = (graph.step(id), &board.build.state);
            let inputs = graph.inputs(step).map(|edge| (graph.text(edge.path), state.objects[edge.artifact.index()]));
            let (last, outputs) = (state.records[id.index()], state.objects[step.outputs()].to_vec());
            let task = Task { id, inputs: inputs.collect(), last, outputs, thread };
            let search = board.handed.remove(&id);
            board.running += 1;
            drop(board);

            let result = match lane {
                Lane::Local => performer.perform(task, search).map(Dispatched::Done),
                Lane::Remote => performer.dispatch(task),
            };
            let result = result.and_then(|done| match &done {
                Dispatched::Done(report) => Ok(performer.observer.finished(report).map(|()| done)?),
                Dispatched::Here(_) => Ok(done),
            });

            board = lock(&self.board);
            board.running -= 1;
            near = id;
            match result {
                Ok(Dispatched::Done(report)) => {
                    match report.visit.fate {
                        Fate::Failed if performer.options.keep_going => {}
                        Fate::Failed => self.stop(&mut board, None),
                        _ => board.queue.complete(id),
                    }
                    board.build.accept(report);
                }
                Ok(Dispatched::Here(search)) => {
                    board.handed.insert(id, search);
                    board.queue.push(Lane::Local, id);
                }
                // It was halted, for a cause that is known.
                Err(RunError::Cancelled) if board.stopped => {}
                Err(error) => self.stop(&mut board, Some(error)),
            }
        }
    }

    /// Wakes every thread, to find that the build is over.
    fn dismiss(&self, board: &mut Board) {
        for (at, wake) in self.wake.iter().enumerate() {
            if board.asleep[at] > 0 {
                board.coming[at] += std::mem::take(&mut board.asleep[at]);
                wake.notify_all();
            }
        }
    }
}
