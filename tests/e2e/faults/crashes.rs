//! `kill -9`, and several processes on one build root.

use std::time::Instant;

use serde_json::json;

use super::{expected, installs_rightly, project};
use crate::lab::{Lab, Running, action, contents, each_user, files, until};
use crate::support::case_count;

#[test]
fn a_kill_at_any_moment_leaves_a_store_and_a_destination_that_heal() {
    each_user(|lab| {
        project(&lab);
        let began = Instant::now();
        installs_rightly(&lab, "out");
        let whole = began.elapsed();
        for step in (0..30).step_by(case_count(4, 1)) {
            let source = format!("source {step}\n");
            if step % 3 == 0 {
                lab.shell("rm -r home/.cache out");
            }
            let running =
                Running::start(&mut lab.write("source", &source).command(&["install", "-o", "../out", "all"]));
            std::thread::sleep(whole * step / 28);
            running.kill();
            lab.run(&["install", "-o", "../out", "all"]).ok();
            assert_eq!(contents(&lab.outside("out")), expected(&source));
        }
        lab.run(&["gc", "--no-rotate"]).ok();
        assert_eq!(files(&lab.store().join("running")), [""; 0].map(std::path::PathBuf::from));
    });
}

#[test]
fn a_half_written_output_is_never_used() {
    each_user(|lab| {
        lab.targets(json!({"it": action("out", &[], &format!("echo half; {} || true; echo whole", lab.pause))}));
        let running = Running::start(&mut lab.command(&["build"]));
        until("the action runs", || !lab.paused().is_empty());
        running.kill();
        until("the action ends", || lab.paused().is_empty());
        lab.without_pauses(&["build", "-p"]).ok().prints("half\nwhole\n").ran(1);
    });
}

#[test]
fn a_killed_install_leaves_no_partial_file() {
    let lab = Lab::new();
    lab.targets(json!({"it": action("big", &[], "head -c 100000000 /dev/zero")})).run(&["build"]).ok();
    let mut running = Running::start(&mut lab.command(&["install", "-o", "../out"]));
    let descriptors = format!("/proc/{}/fd", running.pid().as_raw_pid());
    let writes = |entry: std::fs::DirEntry| entry.path().read_link().is_ok_and(|to| to.starts_with(lab.outside("out")));
    until("it writes", || {
        std::fs::read_dir(&descriptors).into_iter().flatten().flatten().any(writes) || running.has_ended()
    });
    running.kill();
    assert!(files(&lab.outside("out")).iter().all(|file| file.metadata().unwrap().len() == 100_000_000));
    lab.run(&["install", "-o", "../out"]).ok();
    assert_eq!(files(&lab.outside("out")), [lab.outside("out/big")]);
}

#[test]
fn builds_and_collections_share_a_build_root_that_does_not_exist_yet() {
    each_user(|lab| {
        let other = Lab::new().with(&["--local-build-root", &lab.place("home/.cache/tenon"), "--max-cache-size", "1"]);
        project(&lab);
        project(&other);
        other.write("source", "other\n");
        for _ in 0..4 {
            lab.shell("rm -rf home/.cache");
            let (lab, other) = (&lab, &other);
            std::thread::scope(|scope| {
                let build = |(lab, folder)| scope.spawn(move || (0..3).for_each(|_| _ = installs_rightly(lab, folder)));
                let builds = [(lab, "a"), (lab, "b"), (other, "a")].map(build);
                let policies: [&[&str]; 3] = [&["gc", "--max-size", "0"], &["gc", "--all"], &["gc"]];
                for args in policies.iter().cycle().take_while(|_| !builds.iter().all(|build| build.is_finished())) {
                    [(); 2]
                        .map(|()| Running::start(&mut lab.command(args)))
                        .into_iter()
                        .for_each(|gc| _ = gc.wait().ok());
                }
            });
        }
    });
}

#[test]
fn installs_may_share_a_destination() {
    let lab = Lab::new();
    project(&lab);
    for _ in 0..5 {
        [(); 4]
            .map(|()| Running::start(&mut lab.command(&["install", "-o", "../out", "all"])))
            .into_iter()
            .for_each(|run| _ = run.wait().ok());
        assert_eq!(contents(&lab.outside("out")), expected("source\n"));
    }
}

#[test]
fn removing_the_build_root_during_a_build_caches_nothing_wrong() {
    each_user(|lab| {
        let script = format!("{} || true; cat in || echo missing", lab.pause);
        lab.write("in", "right\n").targets(json!({"it": action("out", &["in"], &script)}));
        let run = lab.during(&["build", "-p"], || _ = lab.shell("rm -r home/.cache"));
        assert!(run.code != Some(0) || run.stdout == "right\n", "{run:?}");
        lab.without_pauses(&["build", "-p"]).ok().prints("right\n");
    });
}
