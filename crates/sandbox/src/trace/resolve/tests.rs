//! What following a path records, and whether it ends where the kernel does.

use std::os::unix::fs::symlink;

use super::*;
use crate::Settings;
use crate::trace::Mount;
use crate::view::{Needs, Views};
use tenon_store::Store;

/// An action's folder `action`, beside a host folder `sdk` that the action sees and one `secret` that it does not.
struct Fixture {
    top: PathBuf,
    mounts: MountMap,
    host: Host,
    _folder: tempfile::TempDir,
}

impl Fixture {
    fn new() -> Fixture {
        // Under `tenon test` the usual temporary folder lies in /action, where no view shows anything.
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let top = folder.path().canonicalize().unwrap();
        for file in ["action/f", "action/d/f", "action/d/d/f", "sdk/f", "sdk/d/f", "secret/f"] {
            fs::create_dir_all(top.join(file).parent().unwrap()).unwrap();
            fs::write(top.join(file), "text").unwrap();
        }
        fs::create_dir(top.join("tmp")).unwrap();
        let links = [("action/l", "d/d"), ("action/d/l", "../../sdk"), ("action/loop", "loop"), ("sdk/l", "d/f")];
        for (link, target) in links {
            symlink(target, top.join(link)).unwrap();
        }
        let settings = Settings { expose: vec![top.join("sdk")], ..Settings::default() };
        let mounts = MountMap {
            view: Views::default().get(&settings, &Needs::default()).view,
            action: Mount::in_place(top.join("action")),
            private: vec![Mount { inside: "/tmp".into(), host: top.join("tmp") }],
            store: top.join("store"),
            reach: Reach::View,
            guarded: Vec::new(),
        };
        Fixture {
            host: Host::new(Arc::new(Store::new(&mounts.store)), Default::default()),
            top,
            mounts,
            _folder: folder,
        }
    }

    fn resolve(&self, path: &str, access: Access, last: LastLink) -> Resolution {
        let resolver = Resolver {
            filler: None,
            claims: &mut Claims::default(),
            mounts: &self.mounts,
            host: &self.host,
            folders: &mut HashMap::default(),
            created: &mut HashSet::default(),
            process: None,
            has_symlinks: true,
            found: Resolution::default(),
        };
        resolver.resolve(&self.top.join(path), access, last, || self.top.join("action"))
    }

    fn read(&self, path: &str) -> Resolution {
        self.resolve(path, Access::Read, LastLink::Followed)
    }

    /// The facts about paths in the fixture, by their paths in it.
    fn facts<'a>(&self, found: &'a Resolution) -> Vec<(&'a str, Query, Shape)> {
        let inside = |finding: &'a Arc<Finding>| {
            let fact = &finding.fact;
            Some((fact.path.strip_prefix(&self.top).ok()?.to_str()?, fact.query, fact.answer.shape()))
        };
        found.findings.iter().filter_map(inside).collect()
    }
}

fn uses(found: &Resolution) -> Vec<(&str, Use)> {
    found.uses.iter().map(|(path, how)| (path.to_str().unwrap(), *how)).collect()
}

#[test]
fn inputs_count_by_the_links_passed_and_by_the_whole_path_missed() {
    let fixture = Fixture::new();
    assert_eq!(uses(&fixture.read("action/l/f")), [("l", Use::Kind), ("d/d/f", Use::Open)]);
    assert_eq!(uses(&fixture.read("action/no/such")), [("no/such", Use::Open)]);
    assert_eq!(uses(&fixture.resolve("action/l", Access::Probe, LastLink::Kept)), [("l", Use::Kind)]);
    let created = fixture.resolve("action/d/new", Access::Write, LastLink::Followed);
    assert_eq!(uses(&created), [("d", Use::Kind), ("d/new", Use::Open)]);
    assert_eq!(fixture.read("action/loop").uses.len(), MAX_LINKS + 1);
}

#[test]
fn the_host_counts_by_what_was_asked_and_only_where_it_is_shown() {
    let fixture = Fixture::new();
    assert_eq!(fixture.facts(&fixture.read("sdk/f")), [("sdk/f", Query::Content, Shape::File)]);
    assert_eq!(fixture.facts(&fixture.read("sdk/d")), [("sdk/d", Query::Listing, Shape::Folder)]);
    assert_eq!(fixture.facts(&fixture.read("sdk/no/such")), [("sdk/no/such", Query::Shape, Shape::Absent)]);
    let stat = fixture.resolve("sdk/f", Access::Stat, LastLink::Followed);
    assert_eq!(fixture.facts(&stat), [("sdk/f", Query::Status, Shape::File)]);
    let hidden = fixture.read("secret/f");
    assert!(fixture.facts(&hidden).is_empty());
    assert_eq!(hidden.unseen, Some(fixture.top.join("secret/f")));
}

#[test]
fn the_file_that_the_kernel_would_open_is_recorded_as_read() {
    let fixture = Fixture::new();
    let names = ["d", "l", "f", "..", "."];
    let mut paths = vec!["action".to_owned()];
    let mut files_reached = 0;
    for _ in 0..5 {
        paths = paths.iter().flat_map(|path| names.map(|name| format!("{path}/{name}"))).collect();
        for path in &paths {
            let Some(real) = fs::canonicalize(fixture.top.join(path)).ok().filter(|real| real.is_file()) else {
                continue;
            };
            let Ok(real) = real.strip_prefix(&fixture.top) else { continue };
            let (real, found) = (real.to_str().unwrap(), fixture.read(path));
            let is_recorded = match real.strip_prefix("action/") {
                Some(input) => uses(&found).contains(&(input, Use::Open)),
                None => fixture.facts(&found).contains(&(real, Query::Content, Shape::File)),
            };
            assert!(is_recorded, "{path} leads to {real}");
            files_reached += 1;
        }
    }
    assert!(files_reached > 50, "{files_reached}");
}
