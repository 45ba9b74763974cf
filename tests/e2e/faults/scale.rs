//! Actions that are large, many or untidy.

use std::fs;

use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::{Map, Value, json};

use crate::lab::{Lab, SYSTEM_PATH, action, and, before_start, contents, each_mode, each_user, files, finish};

#[test]
fn unwritable_folders_and_unreadable_outputs_are_dealt_with() {
    each_mode(|lab| {
        let script = "mkdir -p t/a/b junk/a ${TMPDIR:-junk}/b; echo leaf >t/a/b/f; echo file >f; : >junk/a/f
            case $PWD in /action) mkdir -p /tmp/a/b; chmod 0 /tmp/a/b /tmp/a /tmp; esac
            chmod 0 f t/a/b/f t/a/b junk/a junk; chmod 500 t/a t; chmod 0 .";
        lab.targets(json!({
            "mess": {"type": "generic", "outs": ["f"], "out_dirs": ["t"], "cmds": [script]},
            "it": action("out", &["mess"], "ls; cat f t/a/b/f"),
        }));
        lab.run(&["build", "-j1", "-p", "it"]).ok().prints("f\nout\nt\nfile\nleaf\n");
        assert_eq!(fs::read_dir(lab.store().join("running")).unwrap().count(), 0);
        lab.run(&["gc", "--all"]).ok();
        assert!(files(&lab.store().join("blobs")).is_empty());
    });
}

#[test]
fn junk_deeper_than_any_path_is_cleared_away() {
    each_user(|lab| {
        let dig = "n=0; p=d/d/d/d/d/d/d/d/d/d; p=$p/$p/$p/$p/$p; p=$p/$p/$p/$p/$p; mkdir d
            while test $n -lt 10; do mkdir -p e/$p; mv d e/$p/; mv e d; n=$((n+1)); done; echo dug";
        lab.targets(json!({"dig": action("dug", &[], dig), "it": action("out", &["dig"], "ls")}));
        lab.run(&["build", "-j1", "-p", "it"]).ok().prints("dug\nout\n");
        assert_eq!(fs::read_dir(lab.store().join("running")).unwrap().count(), 0);
    });
}

/// Adds `it`, which joins the outputs `*.out` of the targets `run*`.
fn join(lab: &Lab, mut targets: Map<String, Value>) {
    let runs: Vec<&str> = targets.keys().map(String::as_str).filter(|name| name.starts_with("run")).collect();
    let all = action("all", &runs, "cat *.out");
    targets.insert("it".into(), all);
    lab.targets(targets.into());
}

fn numbers(count: usize) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}

#[test]
#[ignore = "slow: runs 400 actions for each user"]
fn two_hundred_fresh_programs_run_in_parallel() {
    each_user(|lab| {
        let mut targets = Map::new();
        for number in 0..200 {
            let (name, make) = (format!("make{number}"), format!("cat /bin/sh; echo {number}; chmod +x sh"));
            // The process that is left behind makes the slot start a new worker, while others write programs.
            let run = format!("./sh -c 'echo {number}'; {}", if number % 4 == 0 { "sleep 9 &" } else { "" });
            targets.insert(format!("run{number}"), action(&format!("{number:03}.out"), &[&name], &run));
            targets.insert(name, action("sh", &[], &make));
        }
        join(&lab, targets);
        lab.run(&["build", "-j16", "-p", "it"]).ok().prints(&numbers(200)).ran(401);
    });
}

#[test]
#[ignore = "slow: builds 80 actions in each mode and for each user"]
fn sixteen_jobs_fit_in_256_descriptors() {
    for mode in ["auto", "landlock"] {
        each_user(|lab| {
            let define = |number: usize| {
                let path = format!("{}:{SYSTEM_PATH}", lab.place(&format!("sdk{}/bin", number % 3)));
                let script = format!("yes | head -c 70000 >&2; sleep 0.1; echo {number}");
                (
                    format!("run{number}"),
                    and(action(&format!("{number:03}.out"), &[], &script), "env", json!({"PATH": path})),
                )
            };
            join(lab.shell("mkdir -p sdk0/bin sdk1/bin sdk2/bin"), (0..80).map(define).collect());
            let build = |limit| {
                let mut command = lab.command(&["build", "-j16", "-p", "it", "--sandbox", mode]);
                before_start(&mut command, move || {
                    setrlimit(Resource::Nofile, Rlimit { current: Some(limit), maximum: Some(limit) })
                });
                finish(&mut command)
            };
            // With too few, the limit is named and nothing wrong is left behind.
            build(24).exits(16).says("Too many open files");
            build(256).ok().prints(&numbers(80));
            build(256).ok().ran(0);
        });
    }
}

#[test]
#[ignore = "slow: stages 70,000 files"]
fn one_blob_is_staged_seventy_thousand_times() {
    let lab = Lab::new();
    let copies = |count, of: &str| json!({"type": "install", "dirs": (0..count).map(|at| json!([of, format!("d{at}")])).collect::<Value>()});
    let staged: Map<_, _> = (0..700).map(|at| (format!("f{at}"), json!("blob"))).collect();
    lab.targets(json!({
        "blob": action("one", &[], "echo x"),
        "some": {"type": "install", "files": staged},
        "many": copies(100, "some"),
        "it": action("out", &["many"], "find d* -type f -size 2c | wc -l; cat d0/f0 d99/f699"),
    }));
    lab.print("it").ok().prints("70000\nx\nx\n");
}

#[test]
fn two_hundred_megabytes_on_stdout_take_little_memory() {
    let lab = Lab::new();
    let noisy = |end| json!({"type": "generic", "outs": ["out"], "cmds": ["echo right >out; yes | head -c 200000000; echo end", end]});
    lab.targets(json!({"good": noisy("true"), "bad": noisy("false")}));
    for (target, code, printed) in [("good", 0, "right\n"), ("good", 0, "right\n"), ("bad", 1, "")] {
        let (run, memory, _) = lab.measure(&["build", "-p", target]);
        assert!(run.stderr.len() < 1 << 20 && (1..150_000_000).contains(&memory), "{memory}");
        run.exits(code).prints(printed).says("y\nend").says("left out");
    }
}

#[test]
fn an_output_is_stored_staged_and_installed_in_far_less_memory_than_its_size() {
    let lab = Lab::new();
    lab.targets(json!({
        "make": action("big", &[], "head -c 299999996 /dev/zero; echo end"),
        "use": action("out", &["make"], "wc -c <big; tail -c 4 big"),
    }));
    let (run, memory, _) = lab.measure(&["install", "-o", "../out", ":make", ":use"]);
    run.ok();
    assert!((1..100_000_000).contains(&memory), "{memory}");
    lab.shell("tail -c 4 out/big >>out/out; wc -c <out/big >>out/out; rm out/big");
    assert_eq!(contents(&lab.outside("out")), ["out: 300000000\nend\nend\n300000000\n"]);
}

#[test]
fn a_long_command_runs_or_the_limit_is_named() {
    each_mode(|lab| {
        let text = "é '$1 \\\\".repeat(25_000);
        lab.script(&format!("echo $#; cat <<'END'\n{text}\nEND")).ok().prints(&format!("0\n{text}\n"));
        lab.script(&format!("false\n: <<'END'\n{text}\nEND")).exits(1).says("it exited with code 1\n");
        lab.targets(json!({"it": and(action("out", &[], &text), "sh -c", json!(["echo"]))}));
        lab.print("it").exits(1).says("the kernel's limit is 131072 bytes");
    });
}

#[test]
fn a_large_tree_is_staged_once_whatever_runs_in_between() {
    let lab = Lab::new();
    lab.shell("mkdir ws/one ws/two; head -c 6M /dev/zero | split -b 32K - ws/one/f; yes | head -c 6M | split -b 32K - ws/two/f");
    // Each action has a tree at `sdk`, or a file, and says when its copy of one file was written.
    let mut targets = json!({"file": {"type": "install", "files": {"sdk": "ROOT"}}});
    for name in ["one", "two"] {
        targets[format!("{name} staged")] = json!({"type": "install", "files": {"sdk": ["TREE", null, name]}});
    }
    let uses = ["one staged", "two staged", "file", "one staged", "file", "two staged"];
    for (number, input) in uses.into_iter().enumerate() {
        let before = format!("t{}", number.max(1) - 1);
        let deps = if number == 0 { vec![input] } else { vec![input, &before] };
        let script = "cat t* >log || true; cat log; stat -c '%i %z' sdk/faa 2>/dev/null || echo none";
        targets[format!("t{number}")] = action(&format!("t{number}"), &deps, script);
    }
    let printed = lab.targets(targets).run(&["build", "-j1", "-p", "t5"]).ok().stdout;
    let [one, two, "none", one_again, "none", two_again] = Vec::from_iter(printed.lines())[..] else {
        panic!("{printed}")
    };
    assert_eq!((one, two), (one_again, two_again));
}
