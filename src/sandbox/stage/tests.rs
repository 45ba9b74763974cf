//! Whatever actions do to a stage, the next one finds exactly its inputs.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};

use fastrand::Rng;

use super::*;
use crate::store::{Special, Store};

fn random_object(random: &mut Rng, store: &Store, depth: usize) -> Object {
    let content = ["a", "b", "longer"][random.usize(..3)].as_bytes();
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

fn tamper(random: &mut Rng, root: &Path) -> io::Result<()> {
    let path = random.choice(everything(root)).unwrap();
    let mode = fs::symlink_metadata(&path)?.mode();
    match random.u8(..6) {
        _ if path.is_symlink() => fs::remove_file(&path),
        0 => fs::set_permissions(&path, Permissions::from_mode(0o700)),
        1 => fs::write(path.join("stray"), "x"),
        2 if path != root => remove_all(&path).and_then(|()| symlink(".", &path)),
        3 => fs::hard_link(&path, root.join("link")),
        4 => Ok(rustix::fs::setxattr(&path, "user.x", b"x", rustix::fs::XattrFlags::empty())?),
        _ => {
            fs::set_permissions(&path, Permissions::from_mode(0o700))?;
            fs::write(&path, "x".repeat(fs::metadata(&path)?.len() as usize))?;
            fs::set_permissions(&path, Permissions::from_mode(mode))?;
            Ok(rustix::fs::utimensat(rustix::fs::CWD, &path, &INPUT_TIMES, AtFlags::empty())?)
        }
    }
}

#[test]
fn each_action_finds_exactly_its_inputs() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::new(&folder.path().join("store"));
    let mut stage = Stage::create(folder.path()).unwrap();
    let (mut random, mut fence) = (Rng::with_seed(7), 0);
    let mut pool = ["p/q", "p/r", "s", "t"].map(|path| (path, random_object(&mut random, &store, 2)));
    for round in 0..crate::base::fuzz_rounds(300) {
        pool[random.usize(..4)].1 = random_object(&mut random, &store, 2);
        let inputs: Vec<_> = pool.into_iter().filter(|_| random.u8(..3) > 0).collect();
        let expected = store.put_stage(&inputs).unwrap();
        let job = Job {
            origin: Default::default(),
            command: vec!["true"],
            env: Vec::new(),
            cwd: "",
            inputs: if random.bool() { inputs } else { vec![(".", expected)] },
            output_files: Vec::new(),
            output_folders: Vec::new(),
            properties: Vec::new(),
            timeout: None,
        };
        let staged = stage.prepare(&job, &store, fence, &Cancel::default()).unwrap();
        assert_eq!(store.put_path(&stage.path, Special::Keep).unwrap(), expected, "round {round}");
        for path in everything(&stage.path).iter().filter(|path| !path.is_symlink()) {
            let found = fs::metadata(path).unwrap();
            match found.is_dir() {
                true => assert_eq!(found.mode() & 0o7777, 0o755),
                false => {
                    assert!(matches!((found.mode() & 0o7777, found.mtime(), found.nlink()), (0o444 | 0o555, 0, 1)))
                }
            }
            assert!(private::attributes(path).is_empty());
        }
        // A fence of 0 is what a clock too coarse to vouch for anything comes to.
        fence = if random.bool() { private::fence(folder.path(), staged.newest).unwrap() } else { 0 };
        for _ in 0..random.usize(..3) {
            // Not every kind of tampering applies to every kind of entry.
            let _ = tamper(&mut random, &stage.path);
        }
    }
}
