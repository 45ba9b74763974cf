//! Full and unusual file systems. Each is a small tmpfs that only the test sees.

use rustix::mount::MountFlags;
use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::json;

use super::{expected, installs_rightly, project};
use crate::lab::{Lab, Machine, Mount, action, before_start, contents, each_user, finish};

/// `lab` with a tmpfs at `small`.
fn with_disk(mut lab: Lab, options: &'static str, flags: MountFlags) -> Option<Lab> {
    lab.machine = Some(Machine::new(vec![Mount::Memory(lab.outside("small"), options, flags)])?);
    Some(lab)
}

fn with_store_on(lab: Lab, options: &'static str) -> Option<Lab> {
    with_disk(lab.with(&["--local-build-root", "../small/root"]), options, MountFlags::empty())
}

/// Fills the disk but for so many kilobytes.
fn leave(lab: &Lab, room: usize) {
    lab.shell(&format!("cat /dev/zero >small/filler 2>/dev/null || truncate -s -{room}K small/filler"));
}

#[test]
fn wherever_the_build_root_fills_up_it_is_named_and_the_next_build_succeeds() {
    each_user(|lab| {
        let Some(lab) = with_store_on(lab, "size=1m") else { return };
        project(&lab);
        let mut failures = 0;
        for room in (0..100).step_by(8) {
            leave(lab.shell("rm -rf small/root"), room);
            let run = lab.run(&["install", "-o", "../out", "all"]);
            if run.code != Some(0) {
                run.exits(16).says("the disk is full").says("small/root");
                failures += 1;
            }
            installs_rightly(lab.shell("rm small/filler"), "out");
        }
        assert!(failures > 3);
    });
}

#[test]
fn running_out_of_inodes_is_a_full_disk_too() {
    let Some(lab) = with_store_on(Lab::new(), "size=4m,nr_inodes=100") else { return };
    project(&lab);
    for room in (0..40).step_by(3) {
        let fill = "rm -rf small/*; n=0; while (: >small/f$n) 2>/dev/null; do n=$((n+1)); done";
        lab.shell(&format!("{fill}; n=0; while test $n -lt {room}; do rm small/f$n; n=$((n+1)); done"));
        let run = lab.run(&["install", "-o", "../out", "all"]);
        if run.code != Some(0) || room == 0 {
            assert!(!run.exits(16).says("the disk is full").stderr.contains("falls back"));
        }
        installs_rightly(lab.shell("rm small/f*"), "out");
    }
}

#[test]
fn an_action_that_meets_a_full_disk_is_not_cached_whatever_it_does_about_it() {
    let scripts = [
        "head -c 2000000 /dev/zero >big; wc -c <big",
        "head -c 2000000 /dev/zero >/tmp/big || true; wc -c </tmp/big",
        "head -c 2000000 /dev/zero >big || { rm big; exit 1; }; wc -c <big",
        "head -c 2000000 /dev/zero >big || true; size=$(wc -c <big); rm big; echo $size",
        "head -c 2000000 /dev/zero | tr '\\0' '\\n' >&2; echo 2000000",
    ];
    each_user(|lab| {
        let Some(lab) = with_store_on(lab, "size=4m") else { return };
        for script in scripts {
            leave(lab.shell("rm -rf small/root"), 1000);
            lab.script(script).exits(16).says("the disk is full");
            lab.shell("rm small/filler").print("it").ok().prints("2000000\n");
        }
    });
}

#[test]
fn the_default_cap_keeps_the_store_from_filling_a_small_disk() {
    let Some(lab) = with_store_on(Lab::new(), "size=8m") else { return };
    for number in 0..20 {
        let run = lab.script(&format!("yes {} | head -c 1000000", char::from(b'a' + number))).ok();
        assert!(run.stdout.len() == 1_000_000 && run.stdout.as_bytes()[0] == b'a' + number);
    }
}

#[test]
fn gc_makes_room_on_a_full_disk() {
    let Some(lab) = with_store_on(Lab::new(), "size=4m") else { return };
    let policies: [&[&str]; 2] = [&[], &["--max-size", "0"]];
    for policy in policies {
        lab.script("head -c 1000000 /dev/zero").ok();
        leave(&lab, 0);
        (0..2).for_each(|_| _ = lab.run(&[&["gc", "--local-build-root", "../small/root"], policy].concat()).ok());
        lab.script("echo room").ok().prints("room\n");
        lab.shell("rm small/filler");
    }
}

#[test]
fn a_full_destination_is_named_and_keeps_its_old_file() {
    each_user(|lab| {
        let Some(lab) = with_disk(lab, "size=4m", MountFlags::empty()) else { return };
        let destination = lab.machine.as_ref().unwrap().reach(&lab.outside("small/out"));
        lab.targets(json!({"it": action("big", &[], "yes | head -c 2000000")}));
        leave(lab.shell("mkdir small/out; echo old >small/out/big"), 1000);
        lab.run(&["install", "-o", "../small/out"]).exits(16).says("the disk is full").says("small/out/big");
        assert_eq!(contents(&destination), ["big: old\n"]);
        lab.shell("rm small/filler").run(&["install", "-o", "../small/out"]).ok().ran(0);
        assert!(contents(&destination) == [format!("big: {}", "y\n".repeat(1_000_000))]);
    });
}

#[test]
fn a_full_stdout_is_an_error() {
    let lab = Lab::new();
    lab.script("echo text").ok();
    let full = std::fs::File::options().write(true).open("/dev/full").unwrap();
    crate::support::Run::from(lab.command(&["build", "-p"]).stdout(full).output().unwrap())
        .exits(16)
        .says("the disk is full");
}

#[test]
fn a_limit_on_the_size_of_files_is_an_error_and_no_crash() {
    let lab = Lab::new();
    lab.write("in", "x".repeat(1 << 20)).targets(json!({"it": action("out", &["in"], "wc -c <in")}));
    let mut command = lab.command(&["build", "-p"]);
    before_start(&mut command, || {
        setrlimit(Resource::Fsize, Rlimit { current: Some(100_000), maximum: Some(100_000) })
    });
    finish(&mut command).exits(16).says("File too large");
    lab.print("it").ok().prints("1048576\n");
}

#[test]
fn the_build_root_may_be_on_another_file_system_even_one_that_runs_no_programs() {
    each_user(|lab| {
        let flags = MountFlags::NOEXEC | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOATIME;
        let Some(lab) = with_disk(lab.with(&["--local-build-root", "../small"]), "size=4m", flags) else { return };
        project(&lab);
        installs_rightly(&lab, "out").ran(3);
        lab.run(&["install", "-o", "../out", "all"]).ok().ran(0);
        assert_eq!(contents(&lab.outside("out")), expected("source\n"));
        lab.script("echo true >run; chmod +x run; ./run").exits(1).says("mounted noexec");
    });
}

#[test]
fn a_build_root_that_cannot_be_made_is_named() {
    let lab = Lab::new().with(&["--local-build-root", "ROOT/root"]);
    lab.script("echo text").exits(16).says("ws/ROOT/root").says("Not a directory");
}
