//! The queue and the scheduler, on graphs whose actions are never really run.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::dispatch::Dispatched;
use super::queue::{Lane, Queue};
use super::runner::Task;
use super::state::Record;
use super::*;
use tenon_action::job::RunError;
use tenon_analysis::{Analyser, Selector, Target};
use tenon_base::lock;
use tenon_graph::{Graph, StepId};
use tenon_repo::{Config, HostValue, Library, Repositories, RepositorySpec, RootSpec};
use tenon_sandbox::Sandbox;
use tenon_store::{Object, Store};
use tenon_testing::property;

/// A graph with one action for each list of `needs`, which holds numbers of earlier actions.
struct Example {
    graph: Graph,
    engine: Engine,
    _folder: tempfile::TempDir,
}

impl Example {
    fn new(needs: &[Vec<usize>], threads: usize) -> Example {
        let folder = tempfile::tempdir().unwrap();
        let target = |(number, needed): (usize, &Vec<usize>)| {
            let deps = Vec::from_iter(needed.iter().map(usize::to_string));
            (
                number.to_string(),
                json!({"type": "generic", "deps": deps, "outs": [number.to_string()], "cmds": ["true"]}),
            )
        };
        let targets = serde_json::Value::from_iter(needs.iter().enumerate().map(target));
        std::fs::write(folder.path().join("TARGETS"), targets.to_string()).unwrap();
        let mut spec = RepositorySpec::default();
        spec.roots[0] = Some(RootSpec::Folder { path: folder.path().into(), ignore_special: false });
        let mut config = Config::default();
        config.repositories.insert(String::new(), spec);
        let store = Arc::new(Store::new(&folder.path().join(".store")));
        let host = Arc::new(HostValue::given("none", serde_json::Value::Null));
        let analyser =
            Analyser::new(Repositories::new(config, store.clone(), Library { files: &[], images: &[], host }), None);
        let targets =
            Vec::from_iter(analyser.select(&[Selector::everything()]).unwrap().into_iter().map(Target::Named));
        let analysed = analyser.analyse(&targets, tenon_analysis::Config::new(&Default::default())).unwrap();
        let sandbox = Sandbox::new(tenon_sandbox::Settings::default(), store.clone());
        let engine = Engine::new(store, sandbox, Slots::new(threads, 1 << 30, None), None);
        Example { graph: analyser.plan(&analysed, false).unwrap().graph, engine, _folder: folder }
    }

    fn number(&self, id: StepId) -> usize {
        self.graph.output_paths(self.graph.step(id)).next().unwrap().parse().unwrap()
    }

    fn all_steps(&self) -> Vec<StepId> {
        self.graph.step_ids().collect()
    }

    /// Schedules every action. `succeeds` takes an action's number, and stands for running it.
    fn schedule(&self, options: &Options, succeeds: impl Fn(usize) -> bool + Sync) -> (Build, Result<(), RunError>) {
        let work = |_, Task { id, .. }: Task, _, _: tenon_sandbox::Announce| {
            Ok(Dispatched::Done(match succeeds(self.number(id)) {
                true => Report::new(id, Record::default(), vec![Object::default()]),
                false => Report::refused(id, Default::default(), "it failed".into()),
            }))
        };
        let mut build = Build::new(self.graph, State::empty(&self.graph));
        let result = scheduler::run(&mut build, &self.all_steps(), &self.engine, options, None, &work, &|_, _| {});
        (build, result)
    }

    /// The order in which one thread takes the actions, which last so many `seconds`.
    fn order(&self, seconds: &[f32]) -> Vec<usize> {
        let mut state = State::empty(&self.graph);
        for id in self.graph.step_ids() {
            state.records[id.index()].run.seconds = seconds[self.number(id)];
        }
        let mut queue = Queue::new(&self.graph, &state, &self.all_steps(), Lane::Local);
        let next = || queue.pop(Lane::Local, StepId::default()).inspect(|id| queue.complete(*id));
        std::iter::from_fn(next).map(|id| self.number(id)).collect()
    }
}

#[test]
fn the_queue_prefers_the_longest_path_to_the_end() {
    let example = Example::new(&[vec![], vec![], vec![1], vec![]], 1);
    assert_eq!(example.order(&[5.0, 1.0, 9.0, 7.0]), [1, 2, 3, 0]);
    assert_eq!(example.order(&[5.0, 1.0, 2.0, 7.0]), [3, 0, 1, 2]);
}

#[test]
fn among_near_equals_the_queue_takes_the_neighbour() {
    let example = Example::new(&[vec![], vec![], vec![]], 1);
    let in_graph_order = Vec::from_iter(example.graph.step_ids().map(|id| example.number(id)));
    assert_eq!(example.order(&[1.0, 1.02, 1.01]), in_graph_order);
}

#[test]
fn a_step_that_changes_lanes_is_ready_only_in_the_new_one() {
    let example = Example::new(&[vec![]], 1);
    let mut queue = Queue::new(&example.graph, &State::empty(&example.graph), &example.all_steps(), Lane::Remote);
    assert_eq!(queue.pop(Lane::Local, StepId::default()), None);
    let step = queue.pop(Lane::Remote, StepId::default()).unwrap();
    queue.push(Lane::Local, step);
    assert_eq!((queue.ready(Lane::Local), queue.ready(Lane::Remote)), (1, 0));
}

#[test]
fn every_action_runs_once_and_after_those_that_it_needs() {
    let lists = proptest::collection::vec(proptest::collection::btree_set(0..20usize, 0..4), 1..20);
    property::check(30, (lists, 1..5usize), |(lists, threads)| {
        let earlier = |(own, list): (usize, &std::collections::BTreeSet<usize>)| list.range(..own).copied().collect();
        let needs: Vec<Vec<usize>> = lists.iter().enumerate().map(earlier).collect();
        let (done, running) = (Mutex::new(Vec::new()), AtomicUsize::new(0));
        let (build, result) = Example::new(&needs, threads).schedule(&Options::default(), |number| {
            assert!(running.fetch_add(1, Ordering::SeqCst) < threads);
            assert!(needs[number].iter().all(|needed| lock(&done).contains(needed)));
            std::thread::yield_now();
            lock(&done).push(number);
            running.fetch_sub(1, Ordering::SeqCst);
            true
        });
        result.unwrap();
        assert!(build.succeeded());
        assert_eq!(lock(&done).len(), needs.len());
    });
}

#[test]
fn a_failure_stops_the_build_unless_it_is_to_keep_going() {
    // The longest chain starts with the action that fails, so that comes first.
    let example = Example::new(&[vec![], vec![0], vec![1], vec![], vec![3]], 1);
    for (keep_going, expected) in [(false, vec![0]), (true, vec![0, 3, 4])] {
        let (build, result) = example.schedule(&Options { keep_going, ..Options::default() }, |number| number != 0);
        assert!(result.is_ok() && !build.succeeded());
        assert_eq!(Vec::from_iter(build.visits.iter().map(|visit| example.number(visit.step))), expected);
    }
}

#[test]
fn a_panic_ends_the_build_and_cancels_what_runs() {
    // One thread panics, one runs an action that ends only when it is cancelled, and two have nothing to do.
    let example = Example::new(&[vec![], vec![], vec![0, 1], vec![2]], 4);
    let (build, result) = example.schedule(&Options::default(), |number| {
        assert_ne!(number, 0, "a bug");
        while !example.engine.is_cancelled() {
            std::thread::yield_now();
        }
        true
    });
    assert!(matches!(result, Err(RunError::Bug(message)) if message.contains("a bug")));
    assert!(!build.succeeded());
}
