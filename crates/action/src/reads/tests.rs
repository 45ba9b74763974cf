//! Which changes to the inputs each use of a path notices.

use super::*;
use tenon_store::{Kind, Store};

/// `name=content`, with `*` after the content for a program and `@` for a symlink.
fn stage(store: &Store, text: &'static str) -> Vec<(&'static str, Object)> {
    let entry = |item: &'static str| {
        let (path, content) = item.split_once('=').unwrap();
        let kind = [("*", Kind::Executable), ("@", Kind::Symlink)].into_iter().find(|mark| content.ends_with(mark.0));
        (
            path,
            store.put(content.trim_end_matches(['*', '@']).as_bytes(), kind.map_or(Kind::File, |mark| mark.1)).unwrap(),
        )
    };
    let mut stage: Vec<_> = text.split_whitespace().map(entry).collect();
    stage.sort_unstable();
    stage
}

fn job<'a>(command: &[&'a str], inputs: Vec<(&'a str, Object)>) -> Job<'a> {
    Job { command: command.to_vec(), inputs, output_files: vec!["out/file"], ..Job::default() }
}

fn read_set(store: &Store, job: &Job, used: &[(&str, Use)]) -> ReadSet {
    let mut uses = Uses::default();
    used.iter().for_each(|(path, how)| uses.add(path, *how));
    ReadSet::new(&uses, &Inputs::new(job, store)).unwrap()
}

#[test]
fn each_use_notices_what_it_can_see_and_nothing_else() {
    // A path, the inputs before and after, and the weakest use that notices.
    let cases = [
        ("a", "a=1 b=1", "a=1 b=2 c=1", None),
        ("a", "a=1", "a=2", Some(Use::Status)),
        ("a", "a=1", "a=11", Some(Use::Status)),
        ("a", "a=1", "a=1*", Some(Use::Kind)),
        ("a", "a=x@", "a=y@", Some(Use::Kind)),
        ("a", "a=1", "b=1", Some(Use::Kind)),
        ("a", "a=1", "a/b=1", Some(Use::Kind)),
        ("d", "d/a=1 d.h=1", "d/a=1 d.h=2 d0=1", None),
        ("d", "d/a=1", "d/a=2*", Some(Use::Whole)),
        ("d", "d/e/a=1", "d/e/b=1", Some(Use::Whole)),
        ("d", "d/a=1", "d/a=1 d/b=1", Some(Use::Open)),
        ("d", "d/a=1", "d/a=1@", Some(Use::Open)),
        ("", "a=1", "a=1 b=1", Some(Use::Open)),
        ("d/e/a", "b=1", "b=1 d/e/b=1", None),
        ("d/e/a", "b=1", "b=1 d=1", Some(Use::Kind)),
        ("d/e/a", "b=1", "b=1 d/e=x@", Some(Use::Kind)),
        ("out", "a=1", "a=1 out/b=1", Some(Use::Open)),
    ];
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path());
    let as_tree = |text| vec![(".", store.put_stage(&stage(&store, text)).unwrap())];
    for (path, before, after, weakest) in cases {
        for (old, new) in [(stage(&store, before), stage(&store, after)), (as_tree(before), as_tree(after))] {
            let (old, new) = (job(&["true"], old), job(&["true"], new));
            for (_, how) in Use::LETTERS {
                let set = read_set(&store, &old, &[(path, how)]);
                let noticed = !Matcher::new(Inputs::new(&new, &store)).matches(&set);
                assert_eq!(
                    noticed,
                    weakest.is_some_and(|weakest| how >= weakest),
                    "{how:?} {path}: {before} / {after}"
                );
                assert!(Matcher::new(Inputs::new(&old, &store)).matches(&set));
            }
        }
    }
}

#[test]
fn paths_inside_what_is_absent_or_taken_whole_are_left_out() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path());
    let used = [("tmp", Use::Kind), ("tmp/x1", Use::Open), ("d", Use::Whole), ("d/a", Use::Open), ("d.h", Use::Status)];
    let set = read_set(&store, &job(&["true"], stage(&store, "d/a=1")), &used);
    assert_eq!(Vec::from_iter(set.uses()), [("d", Use::Whole), ("d.h", Use::Status), ("tmp", Use::Kind)]);
}

#[test]
fn a_named_input_is_part_of_the_key_only_if_it_was_read() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(folder.path());
    let jobs = ["a=1 b=1", "a=1 b=2", "a=2 b=1"].map(|text| job(&["sh", "-c", "cat <./a"], stage(&store, text)));
    let keys = |how| {
        jobs.each_ref()
            .map(|job| WeakKeys::new(&Digest::default(), job).for_result(&read_set(&store, job, &[("a", how)])))
    };
    let [first, other_b, other_a] = keys(Use::Open);
    assert!(first == other_b && first != other_a);
    assert_eq!(keys(Use::Kind)[0], keys(Use::Kind)[2]);
}
