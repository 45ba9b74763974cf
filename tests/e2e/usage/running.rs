//! What a program under `tenon run` inherits, and how long its files last.

use serde_json::json;

use crate::lab::{Lab, before_start, files, finish, until};

/// A workspace whose default target is the shell script `script`, with the runfile `data`.
fn program(script: &str) -> Lab {
    let lab = Lab::new();
    let targets = json!({"": {"type": "install", "deps": ["program", "data"]}, "other": super::file("other", "")});
    lab.tool("ws/program", script).write("data", "payload").targets(targets);
    lab
}

#[test]
fn the_program_gets_the_callers_signal_dispositions_and_umask() {
    let lab = Lab::new();
    // A shell would change some of them itself, so the program is `grep`.
    let copy = super::generic("show", json!([]), "cp \"$(command -v grep)\" show");
    lab.targets(json!({"": copy}));
    let changed_by_tenon = [libc::SIGHUP, libc::SIGINT, libc::SIGPIPE, libc::SIGTERM, libc::SIGCHLD, libc::SIGXFSZ];
    // The first build runs an action, and so installs handlers. The later ones do not.
    for ignored in [&changed_by_tenon[..], &[], &[libc::SIGINT, libc::SIGUSR1]] {
        let mut command = lab.command(&["run", "--", "-E", "^(Umask|SigBlk|SigIgn)", "/proc/self/status"]);
        let to_ignore = ignored.to_vec();
        before_start(&mut command, move || {
            for signal in 1..32 {
                // SAFETY: neither value is a function.
                unsafe {
                    libc::signal(signal, if to_ignore.contains(&signal) { libc::SIG_IGN } else { libc::SIG_DFL })
                };
            }
            nix::sys::signal::SigSet::from(nix::sys::signal::SIGUSR2)
                .thread_set_mask()
                .map_err(|_| rustix::io::Errno::INVAL)?;
            rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o227));
            Ok(())
        });
        let shown = finish(&mut command).ok().stdout;
        let ["Umask:", umask, "SigBlk:", blocked, "SigIgn:", mask] = shown.split_whitespace().collect::<Vec<_>>()[..]
        else {
            panic!("{shown}")
        };
        assert_eq!(u64::from_str_radix(blocked, 16), Ok(1 << (libc::SIGUSR2 - 1)));
        let expected: u64 = ignored.iter().map(|signal| 1 << (signal - 1)).sum();
        assert_eq!((umask, u64::from_str_radix(mask, 16).unwrap() & 0x7fff_ffff), ("0227", expected));
    }
}

#[test]
fn a_program_in_the_background_keeps_its_runfiles_until_it_ends() {
    // The program starts in the workspace. Each daemon refers to its folder in one way only.
    let wait = "until [ -e \"$0/go\" ] || [ ! -d \"$0\" ]; do sleep 0.05; done";
    let daemons = [
        format!("sh -c '{wait}; cat \"$TENON_RUNFILES/data\"' \"$PWD\""),
        format!("env -i sh -c '{wait}; cat \"$1\"' \"$PWD\" \"$TENON_RUNFILES/data\""),
        format!("(here=$PWD; cd \"$TENON_RUNFILES\"; exec env -i sh -c '{wait}; cat data' \"$here\")"),
        format!("env -i sh -c '{wait}; cat /proc/self/fd/7/data' \"$PWD\" 7<\"$TENON_RUNFILES\""),
    ];
    for daemon in daemons {
        let lab = program(&format!("{daemon} >got 2>&1 &"));
        lab.run(&["run"]).ok();
        lab.run(&["build", "other"]).ok();
        lab.run(&["gc", "--all"]).ok();
        lab.write("go", "");
        until("the daemon has read its file", || std::fs::read(lab.path("got")).is_ok_and(|got| !got.is_empty()));
        assert_eq!(lab.read("got"), "payload", "{daemon}");
        until("the folder is removed", || {
            lab.run(&["gc", "--no-rotate"]).ok();
            files(&lab.store().join("running")).is_empty()
        });
    }
}
