//! What an action inherits, and what it can leave for others.

use std::fs::File;
use std::os::fd::AsRawFd;

use rustix::fs::Mode;
use serde_json::json;

use crate::lab::{action, and, before_start, contents, each_mode, finish, sandboxed};

#[test]
fn nothing_of_the_caller_is_inherited() {
    each_mode(|lab| {
        let script =
            "env | grep -v -e ^PWD= -e ^TMPDIR= -e ^SHLVL= -e ^_= -e ^OLDPWD; umask; cat; readlink /proc/self/fd/0
            ls /proc/self/fd | grep -vx \"${PLACE-}\" | tr -d '\\n'; echo; grep -e SigBlk -e SigIgn /proc/self/status | tr -d '0\\t'
            if test -t 2 || (: </dev/tty) 2>/dev/null; then echo terminal; fi";
        // Without a tracer, the descriptor for the paths of earlier runs has to be there from the start.
        let script = format!("{}{script}", if lab.flags.contains(&"off".into()) { "PLACE=1023; " } else { "" });
        lab.targets(json!({"it": and(action("out", &[], &script), "env", json!({"OWN": "value"}))}));
        let (mut command, open) = (lab.command(&["build", "-p"]), File::open(lab.path("TARGETS")).unwrap());
        command.env("SECRET", "x").env("LANG", "de_DE").stdin(File::open(lab.path("TARGETS")).unwrap());
        before_start(&mut command, move || {
            rustix::process::umask(Mode::from_raw_mode(0o077));
            // SAFETY: these change only the new process, and install no handler.
            unsafe {
                libc::dup2(open.as_raw_fd(), 900);
                _ = [libc::SIGCHLD, libc::SIGINT, libc::SIGHUP].map(|signal| libc::signal(signal, libc::SIG_IGN));
            }
            Ok(())
        });
        finish(&mut command)
            .ok()
            .prints("PATH=/usr/local/bin:/usr/bin:/bin\nOWN=value\n0022\n/dev/null\n0123\nSigBlk:\nSigIgn:\n");
    });
}

#[test]
fn an_action_has_no_terminal_when_tenon_has_one() {
    each_mode(|lab| {
        lab.targets(
            json!({"it": action("out", &[], "cut -d' ' -f7 /proc/self/stat; test -t 0 || test -t 2 || echo none")}),
        );
        let (mut master, mut terminal) = (0, 0);
        let (no_name, no_settings, no_size) = (std::ptr::null_mut(), std::ptr::null(), std::ptr::null());
        // SAFETY: the two descriptors are new, and have no other owner.
        let (_master, terminal) = unsafe {
            use std::os::fd::FromRawFd;
            assert_eq!(libc::openpty(&mut master, &mut terminal, no_name, no_settings, no_size), 0);
            (File::from_raw_fd(master), File::from_raw_fd(terminal))
        };
        let mut command = lab.command(&["build", "-p"]);
        before_start(command.stdin(terminal), || {
            rustix::process::setsid().and_then(|_| rustix::process::ioctl_tiocsctty(rustix::stdio::stdin()))
        });
        finish(&mut command).ok().prints("0\nnone\n");
    });
}

#[test]
fn every_caller_umask_and_build_root_looks_the_same() {
    sandboxed(|lab| {
        let script = "pwd -P; id -u; id -g; id -un; uname -n; umask; echo $$; date +%Z
            grep ^Cap /proc/self/status | cut -f2 | sort -u; mkdir made; : >made/file
            stat -c '%n %a %u %g' . /tmp d made made/file; stat -c '%n %a %u %g %h %Y' d/data d/run";
        lab.write("d/data", "data").write("d/run", "run").shell("chmod 600 ws/d/data; chmod 700 ws/d/run ws/d");
        lab.targets(json!({"it": action("out", &["d/data", "d/run"], script)}));
        lab.shell("mkdir shared real; chmod 2777 shared; ln -s real linked");
        let roots = [(0o022, "a b"), (0o077, "shared/x"), (0, "linked"), (0o277, "d"), (0o777, "e/f")];
        for (umask, root) in roots {
            let install = |flag| {
                let out = lab.place(&format!("out{umask}"));
                let mut command =
                    lab.command(&["install", "-o", &out, "-p", flag, "--local-build-root", &lab.place(root)]);
                before_start(command.env("TZ", "Asia/Tokyo"), move || {
                    rustix::process::umask(Mode::from_raw_mode(umask));
                    Ok(())
                });
                finish(&mut command)
            };
            install("--sandbox=strict").ok().ran(1).prints(
                "/action\n1000\n1000\nbuilder\nlocalhost\n0022\n2\nUTC\n0000000000000000\n. 755 1000 1000\n/tmp 1777 1000 1000\n\
                 d 755 1000 1000\nmade 755 1000 1000\nmade/file 644 1000 1000\n\
                 d/data 444 1000 1000 1 1038380072\nd/run 555 1000 1000 1 1451869863\n",
            );
            install("--sandbox=auto").ok().ran(0);
        }
    });
}

#[test]
fn abusing_an_input_harms_nobody() {
    let abuses = [
        "chmod u+w F; echo evil >>F",
        "chmod u+w F; printf evil 1<>F; touch -d @0 F; chmod 444 F",
        "rm -f F; echo evil >F",
        "chmod 0 F",
        "chmod +x F",
        "rm -f F; mkdir F",
        "rm -f F; ln -s /dev/null F",
        "ln F F.link; chmod u+w F.link; echo evil >F.link",
        "mv F F.moved",
    ];
    each_mode(|lab| {
        let inputs = ["d/source", "made", "tree"];
        let mut targets = json!({
            "made": action("d/made", &[], "echo made"),
            "tree": {"type": "generic", "out_dirs": ["t"], "cmds": ["echo leaf >t/leaf"]},
        });
        let wreck = ["mv d e; ln -s e d; chmod 0 t".to_owned(), "touch d/stray t/stray; chmod 500 d t .".to_owned()];
        let each_input = |abuse: &str| ["d/source", "d/made", "t/leaf"].map(|file| abuse.replace('F', file)).join("; ");
        let look = "cat d/* t/*; stat -c %a d t d/* t/*";
        // Each looks at its inputs and then abuses them, and all run in one slot.
        let mut last = "d/source".to_owned();
        for (number, abuse) in abuses.map(each_input).iter().chain(&wreck).chain([&String::new()]).enumerate() {
            let (name, deps) = (format!("n{number}"), [&inputs[..], &[&last]].concat());
            let earlier = if number == 0 { "" } else { "cat n*.txt >all; cat all" };
            targets[&name] = action("new", &deps, &format!("{earlier}\n{look}; rm -f all; mv new {name}.txt; {abuse}"));
            targets[&name]["outs"] = json!([format!("{name}.txt")]);
            last = name;
        }
        lab.write("d/source", "source\n").targets(targets);
        let before = contents(&lab.path(""));
        let seen = "made\nsource\nleaf\n755\n755\n444\n444\n444\n";
        lab.run(&["build", "-j1", "-p", &last]).ok().prints(&seen.repeat(abuses.len() + 3));
        lab.run(&["clean"]).ok();
        assert_eq!(contents(&lab.path("")), before);
        lab.print("made").ok().prints("made\n").ran(0);
        lab.run(&["build", "tree", "-P", "t/leaf"]).ok().prints("leaf\n").ran(0);
    });
}

#[test]
fn an_input_that_is_reached_by_a_roundabout_way_is_restored_too() {
    // `spoil` changes the file at its argument, and no abuse names `a/b/f` in any other way.
    let spoil = "spoil() { chmod u+w $1; echo evil >>$1; }";
    let abuses = [
        "spoil a/b/f",
        "spoil a/./b/../b//f",
        "cd a; spoil b/f",
        "mv a z; spoil z/b/f; mv z a",
        "mv a/b z; spoil z/f; mv z a/b",
        "ln -s a/b z; spoil z/f",
        "ln a/b/f z; spoil z",
        "exec 3<a/b/f; spoil /dev/fd/3",
        "exec 3<a; spoil /dev/fd/3/b/f",
        "spoil /proc/self/cwd/a/b/f",
        "mkdir z; exec 3<z; rmdir z; spoil /dev/fd/3/../a/b/f",
        "chmod -R go= a",
        "find a -type f -delete",
        "echo >a/b/stray",
    ];
    each_mode(|lab| {
        let (mut targets, mut last) = (json!({}), "first".to_owned());
        // All run in one slot. After each abuse, another action looks.
        for (number, abuse) in abuses.iter().enumerate() {
            let [abuser, looker] = ["abuser", "looker"].map(|name| format!("{name}{number}"));
            targets[&abuser] = action(&abuser, &[&last], &format!("{spoil}; cat {last}; {abuse}"));
            targets[&looker] = action(&looker, &[&abuser], &format!("cat {abuser} a/b/*; stat -c %a a a/b a/b/f"));
            for name in [&abuser, &looker] {
                targets[name]["deps"].as_array_mut().unwrap().push(json!(["TREE", null, "a"]));
            }
            last = looker;
        }
        lab.write("first", "").write("a/b/f", "good\n").targets(targets);
        lab.run(&["build", "-j1", "-p", &last]).ok().prints(&"good\n755\n755\n444\n".repeat(abuses.len()));
    });
}

#[test]
fn an_output_that_is_a_hard_link_of_an_input_stays_as_it_was() {
    each_mode(|lab| {
        lab.write("in", "good\n").targets(json!({
            "link": {"type": "generic", "outs": ["link"], "deps": ["in"], "cmds": ["ln in link"]},
            "abuse": action("out", &["in", "link"], "chmod u+w in; echo evil >in; cat link"),
        }));
        lab.run(&["build", "-j1", "-p", "abuse"]).ok().prints("good\n");
        lab.print("link").ok().prints("good\n").ran(0);
    });
}
