//! Whatever actions do to their folder, the next one finds exactly its inputs.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use fastrand::Rng;

use super::*;
use tenon_action::reads::Use;
use tenon_store::{Special, Store};

fn random_object(random: &mut Rng, store: &Store, depth: usize) -> Object {
    let content = ["a", "b", "longer"][random.usize(..3)].as_bytes();
    // Large files and trees are kept in other ways than small ones.
    match random.u8(..40) {
        0 => return store.put(&vec![content[0]; cache::LARGE_TREE as usize], Kind::File).unwrap(),
        1..4 => return store.put(&vec![content[0]; 1 + cache::MAX_LEFTOVER_SIZE as usize], Kind::File).unwrap(),
        _ => {}
    }
    match random.u8(..8) {
        0 => store.put(content, Kind::Executable),
        1 => store.put(content, Kind::Symlink),
        2..5 if depth > 0 => {
            let names: Vec<&str> = ["a", "b", "c"].into_iter().filter(|_| random.u8(..4) > 0).collect();
            let entries = names.iter().map(|name| (name.to_string(), random_object(random, store, depth - 1)));
            store.put_tree(&Tree::new(entries.collect()).unwrap())
        }
        _ => store.put(content, Kind::File),
    }
    .unwrap()
}

fn everything(path: &Path) -> Vec<PathBuf> {
    let inside = fs::read_dir(path).into_iter().flatten().filter(|_| !path.is_symlink());
    let mut paths: Vec<PathBuf> = inside.flat_map(|entry| everything(&entry.unwrap().path())).collect();
    paths.push(path.to_owned());
    paths.sort();
    paths
}

/// Changes something at random, and adds to `uses` what the tracer would.
fn tamper(random: &mut Rng, root: &Path, uses: &mut Uses) -> io::Result<()> {
    let path = random.choice(everything(root)).unwrap();
    let mode = fs::symlink_metadata(&path)?.mode();
    let (kind, name) = (random.u8(..7), path.strip_prefix(root).unwrap().to_str().unwrap());
    uses.add(name, if kind == 6 { Use::Whole } else { Use::Kind });
    match kind {
        _ if path.is_symlink() => fs::remove_file(&path),
        0 => fs::set_permissions(&path, Permissions::from_mode(0o700)),
        1 => fs::write(path.join("stray"), "x"),
        2 if path != root => remove_all(&path).and_then(|()| symlink(".", &path)),
        3 => fs::hard_link(&path, root.join("link")),
        6 if path != root => {
            let moved = root.join("moved");
            fs::rename(&path, &moved)?;
            let changed = tamper(random, &moved, &mut Uses::default());
            fs::rename(&moved, &path).and(changed)
        }
        4 => Ok(rustix::fs::setxattr(&path, "user.x", b"x", rustix::fs::XattrFlags::empty())?),
        _ => {
            let before = fs::metadata(&path)?;
            fs::set_permissions(&path, Permissions::from_mode(0o700))?;
            fs::write(&path, "x".repeat(before.len() as usize))?;
            fs::set_permissions(&path, Permissions::from_mode(mode))?;
            File::open(&path)?.set_modified(before.modified()?)
        }
    }
}

#[test]
fn each_action_finds_exactly_its_inputs() {
    tenon_testing::property::check(3, proptest::num::u64::ANY, |seed| take_turns(Rng::with_seed(seed)));
}

fn take_turns(mut random: Rng) {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(&folder.path().join("store"));
    let mut stage = ActionFolder::create(folder.path(), 1).unwrap();
    let mut fence = 0;
    let mut pool = ["p/q", "p/r", "s", "t"].map(|path| (path, random_object(&mut random, &store, 2)));
    for round in 0..100 {
        pool[random.usize(..4)].1 = random_object(&mut random, &store, 2);
        let inputs: Vec<_> = pool.into_iter().filter(|_| random.u8(..3) > 0).collect();
        let expected = store.put_stage(&inputs).unwrap();
        let job = Job {
            command: vec!["true"],
            inputs: if random.bool() { inputs } else { vec![(".", expected)] },
            ..Job::default()
        };
        let staged = stage.prepare(&job, LargeTrees::AtOnce, &store, fence, &Cancel::default()).unwrap();
        assert_eq!(store.put_path(&stage.path, Special::Keep).unwrap(), expected, "round {round}");
        for path in everything(&stage.path).iter().filter(|path| !path.is_symlink()) {
            let found = fs::metadata(path).unwrap();
            let times = if found.is_dir() {
                assert_eq!(found.mode() & 0o7777, 0o755);
                times::OF_FOLDER
            } else {
                assert!(matches!((found.mode() & 0o7777, found.nlink()), (0o444 | 0o555, 1)));
                times::of_content(&Object::of(&fs::read(path).unwrap(), Kind::File).digest)
            };
            let time = times.last_modification;
            assert_eq!((found.mtime(), found.mtime_nsec()), (time.tv_sec, time.tv_nsec), "{path:?}, round {round}");
            assert!(private::attributes(path).is_empty());
        }
        // A fence of 0 is what a clock too coarse to show anything untouched comes to.
        fence = if random.bool() { private::fence(folder.path(), staged.newest).unwrap() } else { 0 };
        let mut uses = Uses::default();
        for _ in 0..random.usize(..3) {
            // Not every kind of tampering applies to every kind of entry.
            let _ = tamper(&mut random, &stage.path, &mut uses);
        }
        if random.u8(..4) > 0 {
            stage.note_uses(&uses, "");
        }
    }
}

#[test]
fn only_what_an_action_reached_and_the_files_beside_a_core_dump_are_looked_at() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(&folder.path().join("store"));
    let file = store.put(b"input", Kind::File).unwrap();
    let tree = store.put_stage(&[("a", file)]).unwrap();
    let inputs = vec![("far/a", file), ("read/a", file), ("tree", tree), ("work/core", file)];
    let job = Job { command: vec!["true"], inputs, cwd: "work", ..Job::default() };
    let mut stage = ActionFolder::create(folder.path(), 1).unwrap();
    let staged = stage.prepare(&job, LargeTrees::AtOnce, &store, 0, &Cancel::default()).unwrap();
    let fence = private::fence(folder.path(), staged.newest).unwrap();

    let files = ["far/a", "read/a", "tree/a", "work/core"].map(|name| stage.path.join(name));
    for file in &files {
        fs::remove_file(file).and_then(|()| fs::write(file, "spoilt")).unwrap();
    }
    let mut uses = Uses::default();
    uses.add("read/a", Use::Open);
    stage.note_uses(&uses, job.cwd);
    // The second staging has no uses to go by.
    for expected in [["spoilt", "input", "spoilt", "input"], ["input"; 4]] {
        stage.prepare(&job, LargeTrees::AtOnce, &store, fence, &Cancel::default()).unwrap();
        assert_eq!(files.each_ref().map(|file| fs::read_to_string(file).unwrap()), expected);
    }
}
