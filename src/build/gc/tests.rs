use super::*;
use tenon_action::cache::{Entry, Run};
use tenon_store::{Kind, Tree};

struct Fixture {
    build_root: tempfile::TempDir,
}

impl Fixture {
    fn new() -> Fixture {
        Fixture { build_root: tempfile::tempdir().unwrap() }
    }

    fn store(&self) -> Store {
        Store::new(self.build_root.path())
    }

    /// Does `work` as a process that then ends. File times cannot be set, so the clock moves on afterwards.
    fn process<T>(&self, work: impl FnOnce(&Store) -> T) -> T {
        let store = self.store();
        let result = work(&store);
        store.release();
        std::thread::sleep(3 * TICK);
        result
    }

    /// Stores 256 KiB that differ with `seed`, and that no file system can compress.
    fn blob(&self, seed: u8) -> Object {
        let mut bytes = vec![0; 256 << 10];
        blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
        self.process(|store| store.put(&bytes, Kind::File).unwrap())
    }

    fn collect(&self, policy: Policy) -> Collected {
        self.process(|store| collect(store, policy).unwrap())
    }

    fn has<const N: usize>(&self, objects: [Object; N]) -> [bool; N] {
        objects.map(|object| self.store().has(&object))
    }
}

#[test]
fn a_size_limit_drops_what_was_used_least_recently() {
    let fixture = Fixture::new();
    let blobs = [1, 2, 3].map(|seed| fixture.blob(seed));
    // Storing it again is a use.
    fixture.blob(1);
    let collected = fixture.collect(Policy::MaxSize(600 << 10));
    assert_eq!(fixture.has(blobs), [true, false, true]);
    assert!(collected.freed >= 256 << 10 && collected.left <= 600 << 10);
}

#[test]
fn rotating_drops_what_has_not_been_used_since_the_last_rotation() {
    let fixture = Fixture::new();
    let blobs = [1, 2].map(|seed| fixture.blob(seed));
    assert_eq!(fixture.collect(Policy::Rotate).freed, 0);
    fixture.blob(2);
    assert_eq!(fixture.collect(Policy::Tidy).freed, 0);
    fixture.collect(Policy::Rotate);
    assert_eq!(fixture.has(blobs), [false, true]);
    fixture.collect(Policy::Rotate);
    assert_eq!(fixture.has(blobs), [false, false]);
}

#[test]
fn a_used_action_entry_keeps_its_outputs_and_all_inside_their_trees() {
    let fixture = Fixture::new();
    let [inner, stderr, unrelated] = [1, 2, 3].map(|seed| fixture.blob(seed));
    let key = Digest::of(b"key");
    let tree = fixture.process(|store| {
        let tree = store.put_tree(&Tree::new(vec![("inner".to_owned(), inner)]).unwrap()).unwrap();
        cache::insert(store, &key, &Entry { run: Run { stderr, ..Run::default() }, outputs: vec![tree], reads: None })
            .unwrap();
        tree
    });
    fixture.collect(Policy::Rotate);
    // A cache hit marks only the entry.
    fixture.process(|store| store.touch(&store.path(Area::Actions, &key)));
    fixture.collect(Policy::Rotate);
    assert_eq!(fixture.has([tree, inner, stderr, unrelated]), [true, true, true, false]);
}

#[test]
fn what_a_running_build_may_need_is_kept_even_by_the_strictest_policy() {
    let fixture = Fixture::new();
    let older = fixture.blob(1);
    let running = fixture.store();
    running.scratch().unwrap();
    let newer = fixture.blob(2);
    let repositories = running.area(Area::Repositories);
    fs::create_dir(&repositories).unwrap();

    fixture.collect(Policy::All);
    assert_eq!((fixture.has([older, newer]), repositories.exists()), ([false, true], true));
    drop(running);
    fixture.collect(Policy::MaxSize(0));
    assert_eq!((fixture.has([newer]), repositories.exists()), ([false], true));
    fixture.collect(Policy::All);
    assert!(!repositories.exists());
}

#[test]
fn the_cap_starts_a_collection_only_once_it_is_passed() {
    let fixture = Fixture::new();
    let blobs = [1, 2, 3, 4].map(|seed| fixture.blob(seed));
    let collects = |cap| fixture.process(|store| enforce_cap(store, cap).unwrap().is_some());
    assert!(!collects(2 << 20));
    // The collection goes on to 80 % of the cap, which has room for two of the blobs.
    assert!(collects(900 << 10));
    assert_eq!(fixture.has(blobs), [false, false, true, true]);
    assert!(!collects(900 << 10));
}

#[test]
fn a_store_that_does_not_exist_is_not_created() {
    let fixture = Fixture::new();
    assert_eq!(fixture.collect(Policy::Rotate).left, 0);
    assert!(!fixture.store().folder().exists());
}
