//! Damage to the build root is noticed and healed.

use std::fs;

use serde_json::json;

use super::{archive_repository, installs_rightly, project};
use crate::lab::{Damage, Lab, Machine, Mount, action, contents, each_user, files, settle};

/// Calls `check` after damaging each file in turn of the build root, as it is now, in each of the `ways`.
fn after_each_damage(lab: &Lab, ways: &[Damage], check: impl Fn(usize)) {
    let mut random = fastrand::Rng::with_seed(1);
    lab.shell("cp -a home/.cache whole");
    let cases = files(&lab.store()).into_iter().flat_map(|file| ways.iter().map(move |way| (file.clone(), *way)));
    let cases: Vec<_> = cases.collect();
    assert!(cases.len() >= 10 * ways.len());
    for (number, (file, way)) in cases.into_iter().enumerate() {
        println!("{way:?} {}", file.display());
        lab.shell("rm -r home/.cache; cp -a whole home/.cache");
        way.apply(&file, &mut random);
        check(number);
    }
}

#[test]
fn any_one_file_may_be_damaged() {
    let lab = Lab::new();
    project(&lab);
    installs_rightly(&lab, "out");
    after_each_damage(&lab, &[Damage::Delete, Damage::Halve, Damage::Flip], |_| {
        installs_rightly(&lab, "out");
        installs_rightly(&lab, "out").ran(0);
    });
}

#[test]
fn a_damaged_blob_is_never_staged() {
    let lab = Lab::new();
    project(&lab);
    installs_rightly(&lab, "out");
    lab.json(
        "new/TARGETS",
        json!({"it": {"type": "generic", "outs": ["out"], "cmds": ["cat first t/link t/run >out"],
        "deps": [["", "one"], ["", "tree"]]}}),
    );
    after_each_damage(&lab, &[Damage::Flip], |_| {
        _ = lab.print("//new").ok().prints("source\ntext\nsource\ntext\nrun\n")
    });
}

#[test]
fn a_fetched_repository_and_its_cached_export_may_be_damaged() {
    let lab = Lab::new();
    let targets = json!({"made": action("out", &["in"], "cat in in"), "it": {"type": "export", "target": "made"}});
    lab.put("dep/TARGETS", targets.to_string()).put("dep/in", "in\n").shell("tar -cf ws/dep.tar dep");
    archive_repository(&lab);
    let of_dep = |name| json!([["@", "dep", "", name], "."]);
    lab.targets(json!({"all": {"type": "install", "dirs": [of_dep("it"), of_dep("in")]}}));
    let check = |number: usize| {
        lab.run(&["install", "-o", &format!("../out{number}")]).ok();
        assert_eq!(contents(&lab.outside(&format!("out{number}"))), ["in: in\n", "out: in\nin\n"]);
    };
    (1000..1002).for_each(check);
    after_each_damage(&lab, &[Damage::Delete, Damage::Flip], check);
}

#[test]
fn every_file_may_be_damaged_at_once() {
    each_user(|lab| {
        let mut random = fastrand::Rng::with_seed(2);
        project(&lab);
        installs_rightly(&lab, "out");
        for (way, area) in Damage::ALL.into_iter().flat_map(|way| [(way, ""), (way, "blobs")]) {
            files(&lab.store().join(area)).iter().for_each(|file| way.apply(file, &mut random));
            installs_rightly(&lab, "out").ran(3);
            installs_rightly(&lab, "out").ran(0);
        }
    });
}

#[test]
fn an_unreadable_file_or_a_folder_in_its_place_is_damage_too() {
    each_user(|lab| {
        project(&lab);
        installs_rightly(&lab, "out");
        for spoil in ["chmod 0 $f", "rm $f; mkdir -p $f/inner", "rm $f; ln -s nowhere $f", "echo more >>$f"] {
            for area in ["", "/blobs"] {
                lab.shell(&format!("for f in $(find home/.cache/tenon/*{area} -type f); do {spoil}; done"));
                installs_rightly(&lab, "out");
                installs_rightly(&lab, "out").ran(0);
            }
        }
    });
}

#[test]
fn an_id_that_a_build_shows_can_be_installed_once_damage_was_noticed() {
    let lab = Lab::new();
    project(&lab);
    let id = || {
        format!("{}::t", lab.run(&["build", "tree", "--dump-artifacts", "-"]).ok().json()["t"]["id"].as_str().unwrap())
    };
    let before = id();
    let blob = files(&lab.store()).into_iter().find(|file| fs::read(file).unwrap() == b"run\n").unwrap();
    fs::write(blob, "ruN\n").unwrap();
    lab.run(&["install-cas", &before, "-P", "run"]).exits(16).prints("");
    lab.run(&["install-cas", &id(), "-P", "run"]).ok().prints("run\n");
}

#[test]
fn editing_an_installed_file_touches_neither_the_store_nor_a_source() {
    each_user(|lab| {
        project(&lab);
        installs_rightly(&lab, "out");
        lab.shell("for f in $(find out -type f); do test $(stat -c %h $f) = 1; echo evil >$f; done");
        installs_rightly(&lab, "again").ran(0);
        lab.run(&["install", "-o", "../out", "all"]).ok();
        assert_eq!(contents(&lab.outside("out")), contents(&lab.outside("again")));
    });
}

/// After a power cut a file can have its new times and its old bytes. A write through a mapping looks the same.
#[test]
fn after_a_reboot_no_stamp_is_trusted() {
    let mut lab = Lab::new().with(&["--sandbox=plain"]);
    lab.write("in", "old\n").targets(json!({"it": action("out", &["in"], "cat in")}));
    let file = fs::File::options().read(true).write(true).open(lab.path("in")).unwrap();
    // SAFETY: only this test uses the file.
    let mut bytes = unsafe { memmap2::MmapMut::map_mut(&file) }.unwrap();
    bytes[0] = b'O';
    settle();
    lab.print("it").ok().prints("Old\n");
    bytes[..3].copy_from_slice(b"new");
    let boot = Mount::Bind(lab.put("boot", "another boot").outside("boot"), "/proc/sys/kernel/random/boot_id".into());
    let Some(machine) = Machine::new(vec![boot]) else { return };
    lab.machine = Some(machine);
    lab.print("it").ok().prints("new\n");
}
