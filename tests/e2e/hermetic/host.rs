//! Host tools are part of the key. The toolchains are fakes in temporary folders.

use std::path::Path;

use serde_json::{Value, json};

use crate::lab::{Lab, Machine, Mount, SYSTEM_PATH, action, and, sandboxed, settle, skip, traced};

/// An action that has `first/bin` and `home/sdk/bin` on its PATH.
fn using(lab: &Lab, out: &str, deps: &[&str], script: &str) -> Value {
    let path = format!("{}:{}:{SYSTEM_PATH}", lab.place("first/bin"), lab.place("home/sdk/bin"));
    and(action(out, deps, script), "env", json!({"PATH": path}))
}

/// Defines `it`, which joins what `script` prints with the output of an action that uses no tool.
fn project(lab: &Lab, deps: &[&str], script: &str) {
    let (user, other) = (using(lab, "a", deps, script), using(lab, "b", &[], "true"));
    lab.targets(json!({"user": user, "other": other, "it": action("out", &["user", "other"], "cat a b")}));
}

/// Asserts that a change has rerun the one action that it concerns and the join, and that the result is cached.
#[track_caller]
fn becomes(lab: &Lab, text: &str) {
    lab.print("it").ok().prints(text).ran(2);
    stays(lab, text);
}

#[track_caller]
fn stays(lab: &Lab, text: &str) {
    lab.print("it").ok().prints(text).ran(0);
}

#[test]
fn a_changed_or_shadowed_program_reruns_just_its_users() {
    for script in ["mytool", "env mytool", "sh -c 'cd /; mytool'", "t=my; ${t}tool", "echo | xargs mytool"] {
        traced(|lab| {
            project(lab.tool("home/sdk/bin/mytool", "echo 1"), &[], script);
            lab.print("it").ok().prints("1\n").ran(3);
            lab.shell("touch home/sdk/bin/mytool; cp -p home/sdk/bin/mytool copy; mv copy home/sdk/bin/mytool");
            stays(lab.tool("home/sdk/bin/unrelated", "").put("home/sdk/lib/libunrelated.so", ""), "1\n");
            becomes(lab.tool("home/sdk/bin/mytool", "echo 2"), "2\n");
            stays(lab.tool("first/bin/unrelated", ""), "2\n");
            stays_but_runs(lab.put("first/bin/mytool", "#!/bin/sh\necho 3\n"), "2\n");
            becomes(lab.shell("chmod +x first/bin/mytool"), "3\n");
            stays(lab.shell("rm -r first"), "2\n");
            stays(lab.tool("home/sdk/bin/mytool", "echo 1"), "1\n");
            lab.shell("rm home/sdk/bin/mytool").print("it").exits(1).says("mytool");
        });
    }
}

/// Asserts that the action ran again, and that the join did not, since its input came out the same.
#[track_caller]
fn stays_but_runs(lab: &Lab, text: &str) {
    lab.print("it").ok().prints(text).ran(1);
}

#[test]
fn a_large_old_tool_is_seen_to_change_with_the_same_size_and_time() {
    traced(|lab| {
        let tool = |word| format!("echo {word}; exit\n{}", "#".repeat(2 << 20));
        project(
            lab.tool("home/sdk/bin/mytool", &tool("one")).shell("touch -d @1000 home/sdk/bin/mytool"),
            &[],
            "mytool",
        );
        settle();
        lab.print("it").ok().prints("one\n");
        stays(&lab, "one\n");
        becomes(lab.tool("home/sdk/bin/mytool", &tool("two")).shell("touch -d @1000 home/sdk/bin/mytool"), "two\n");
    });
}

#[test]
fn symlinks_and_interpreters_on_the_way_count() {
    traced(|lab| {
        lab.tool("home/sdk/lib/v1/run", "echo one").tool("home/sdk/lib/v2/run", "echo two");
        lab.program("home/sdk/lib/script", format!("#!{}\n", lab.place("home/sdk/lib/current/run")));
        lab.shell("cd home/sdk; mkdir bin; ln -s v1 lib/current; ln -s ../lib/script bin/mytool");
        project(&lab, &[], "mytool");
        lab.print("it").ok().prints("one\n");
        becomes(lab.shell("ln -sfn v2 home/sdk/lib/current"), "two\n");
        becomes(lab.tool("home/sdk/lib/v2/run", "echo three"), "three\n");
        stays(lab.tool("home/sdk/lib/v1/run", "echo unused"), "three\n");
        lab.shell("mkdir -p home/next/bin; mv home/sdk home/old; ln -s next home/sdk");
        becomes(lab.tool("home/next/bin/mytool", "echo four"), "four\n");
    });
}

#[test]
fn every_way_of_reading_a_host_file_counts() {
    let scripts = [
        "cat S/data",
        "cd S; cat data",
        "cd S/sub; cat ../data",
        "ln -s S link; cat link/data",
        "ln -s S/data $PWD/link; mv link moved; cat moved",
        "cp S/data copy; cat copy",
        "read line <S/data; echo $line",
        "exec 3<S; cat /proc/self/fd/3/data",
        "cd S; cat /proc/$$/cwd/data",
        "cat /proc/self/rootS/data",
        "find S -name data -execdir cat {} +",
        "tar -C S -cf - data | tar -xOf -",
        "(setsid cat S/data &) | cat",
    ];
    traced(|lab| {
        let share = lab.place("home/sdk/share");
        let define = |(number, script): (usize, &&str)| {
            (format!("n{number}"), using(&lab, &format!("n{number:02}"), &[], &script.replace('S', &share)))
        };
        let mut targets: serde_json::Map<_, _> = scripts.iter().enumerate().map(define).collect();
        let names: Vec<&str> = targets.keys().map(String::as_str).collect();
        let all = action("out", &names, "cat n*");
        targets.insert("it".into(), all);
        lab.put("home/sdk/share/sub/x", "").tool("home/sdk/bin/mytool", "").targets(targets.into());
        for text in ["one\n", "two\n"] {
            lab.put("home/sdk/share/data", text).print("it").ok().prints(&text.repeat(scripts.len()));
            stays(&lab, &text.repeat(scripts.len()));
        }
    });
}

#[test]
fn listings_and_files_that_were_only_looked_for_count() {
    traced(|lab| {
        let sdk = lab.tool("home/sdk/bin/mytool", "").put("home/sdk/share/plugins/a", "").place("home/sdk");
        project(&lab, &[], &format!("ls {sdk}/share/plugins; if test -e {sdk}/include/x/y.h; then echo found; fi"));
        lab.print("it").ok().prints("a\n");
        stays(lab.put("home/sdk/share/plugins/a", "unread").put("home/sdk/share/other", ""), "a\n");
        becomes(lab.put("home/sdk/share/plugins/b", ""), "a\nb\n");
        stays(lab.put("home/sdk/include/x/z.h", ""), "a\nb\n");
        becomes(lab.put("home/sdk/include/x/y.h", ""), "a\nb\nfound\n");
    });
}

const MAIN: &str = "#include <stdio.h>\nint number(void);\nint main(void) { printf(\"%d\\n\", number()); }\n";

fn library(lab: &Lab, path: &str, number: u32) {
    lab.put("number.c", format!("int number(void) {{ return {number}; }}"));
    lab.shell(&format!(
        "mkdir -p $(dirname {path}); cc -shared -fPIC -Wl,-soname,$(basename {path}) -o {path} number.c"
    ));
}

#[test]
fn a_changed_or_shadowed_shared_library_counts() {
    traced(|lab| {
        library(&lab, "home/sdk/lib/libnumber.so", 1);
        let link = "cc -o bin/mytool ../../main.c -Llib -lnumber '-Wl,-rpath,$ORIGIN/../lib64:$ORIGIN/../lib'";
        project(lab.put("main.c", MAIN).shell(&format!("cd home/sdk; mkdir bin; {link}")), &[], "mytool");
        lab.print("it").ok().prints("1\n");
        library(&lab, "home/sdk/lib/libnumber.so", 2);
        becomes(&lab, "2\n");
        library(&lab, "home/sdk/lib64/libnumber.so", 3);
        becomes(&lab, "3\n");
    });
}

#[test]
fn system_headers_and_the_loader_s_cache_count_as_far_as_they_are_used() {
    sandboxed(|mut lab| {
        if !Path::new("/sbin/ldconfig").exists() || !Path::new("/usr/bin/cc").exists() {
            return skip("there is no ldconfig, or no compiler in /usr/bin");
        }
        lab.shell("mkdir -p local/bin local/include var; cp /etc/ld.so.cache cache; chmod 644 cache");
        let mounts = [("local", "/usr/local"), ("cache", "/etc/ld.so.cache"), ("var", "/var/cache")];
        let Some(machine) = Machine::new(mounts.map(|(from, to)| Mount::Bind(lab.outside(from), to.into())).into())
        else {
            return;
        };
        lab.machine = Some(machine);
        let ldconfig = || lab.shell("ldconfig -X -C new -f /dev/null /usr/local/early /usr/local/late; cat new >cache");
        library(&lab, "local/late/libnumber.so.1", 1);
        ldconfig().put("main.c", MAIN).shell("cc -o local/bin/mytool main.c local/late/libnumber.so.1");
        lab.write("x.c", "#include <errno.h>\n#include <mine.h>\nvalue MINE EDOM\n")
            .put("local/include/mine.h", "#define MINE a");
        project(&lab, &["x.c"], "mytool; cc -E -P x.c | tr -d '\\n' | sed 's/.*value//' | tr -d ' '");
        lab.print("it").ok().prints("1\na33");

        library(&lab, "local/late/libunrelated.so.1", 0);
        stays(ldconfig().put("local/include/unrelated.h", "").shell("touch local/include/mine.h"), "1\na33");
        becomes(lab.put("local/include/mine.h", "#define MINE b"), "1\nb33");
        becomes(lab.put("local/include/errno.h", "#define EDOM shadow"), "1\nbshadow");
        library(&lab, "local/early/libnumber.so.1", 2);
        becomes(ldconfig(), "2\nbshadow");
    });
}

#[test]
fn a_tool_that_changes_while_it_is_used_leaves_no_cached_result() {
    traced(|lab| {
        project(lab.tool("home/sdk/bin/mytool", "echo 1"), &[], &format!("mytool; {} || true; mytool", lab.pause));
        let build = ["build", "-p", "it"];
        lab.during(&build, || _ = lab.tool("home/sdk/bin/mytool", "echo 2"))
            .ok()
            .says("mytool changed during the build");
        lab.without_pauses(&build).ok().prints("2\n2\n");
        lab.tool("home/sdk/bin/mytool", "echo 1").without_pauses(&build).ok().prints("1\n1\n");
    });
}

#[test]
fn a_cached_export_target_depends_on_the_host_too() {
    traced(|lab| {
        let targets = json!({"made": using(&lab, "out", &[], "mytool"), "it": {"type": "export", "target": "made"}});
        lab.put("dep/TARGETS", targets.to_string()).shell("tar -cf ws/dep.tar dep");
        crate::faults::archive_repository(&lab);
        lab.targets(json!({"it": and(action("final", &[], "cat out"), "deps", json!([["@", "dep", "", "it"]]))}));
        for text in ["1", "2"] {
            lab.tool("home/sdk/bin/mytool", &format!("echo {text}"));
            becomes(&lab, &format!("{text}\n"));
            stays(&lab, &format!("{text}\n"));
        }
    });
}

#[test]
fn pipelines_and_background_jobs_are_traced_and_cached() {
    // `sort` has handlers that would make an interrupted call fail, and the shell's calls are interrupted.
    let script = "timeout 200 true; for n in $(seq 60); do echo $n | sort | cat >/dev/null & test -e /usr/bin; test -e /usr/lib; done; wait; mytool";
    traced(|lab| {
        project(lab.tool("home/sdk/bin/mytool", "echo 1"), &[], script);
        lab.print("it").ok().prints("1\n");
        becomes(lab.tool("home/sdk/bin/mytool", "echo 2"), "2\n");
    });
}

/// Looks at a file many times while a timer interrupts it, and prints how often that failed.
const TICKER: &str = r#"
#include <signal.h>
#include <stdio.h>
#include <sys/time.h>
#include <unistd.h>
static void tick(int signal) {}
int main(void) {
    struct sigaction handler = {.sa_handler = tick};
    struct itimerval often = {{0, 50}, {0, 50}}, never = {0};
    int failures = 0;
    sigaction(SIGALRM, &handler, 0);
    setitimer(ITIMER_REAL, &often, 0);
    for (int count = 0; count < 5000; count++) failures += access("/usr", F_OK) != 0;
    setitimer(ITIMER_REAL, &never, 0);
    printf("%d\n", failures);
}"#;

#[test]
fn a_call_that_only_tracing_lets_a_signal_interrupt_never_shows_in_a_result() {
    traced(|lab| {
        project(
            lab.put("tick.c", TICKER).shell("mkdir -p home/sdk/bin; cc -o home/sdk/bin/mytool tick.c"),
            &[],
            "mytool",
        );
        (0..2).for_each(|_| _ = lab.print("it").ok().prints("0\n"));
    });
}

#[test]
fn a_cached_export_target_is_not_taken_over_by_another_tenon() {
    let lab = Lab::new();
    let targets = json!({"made": action("out", &[], "echo made"), "it": {"type": "export", "target": "made"}});
    lab.put("dep/TARGETS", targets.to_string()).shell("tar -cf ws/dep.tar dep");
    crate::faults::archive_repository(&lab);
    lab.targets(json!({"it": {"type": "install", "deps": [["@", "dep", "", "it"]]}}));
    lab.print("it").ok().ran(1);
    lab.shell(&format!("cp '{0}' same; cp '{0}' other; echo >>other", crate::support::TENON));
    // Without the action's own result, it runs exactly if its export target is analysed again.
    for (program, runs) in [("same", 0), ("other", 1)] {
        lab.shell("cd home/.cache/tenon/*/; rm -rf actions sessions journals");
        let mut command = std::process::Command::new(lab.outside(program));
        command.args(["build", "it"]).current_dir(lab.path("")).env_clear().env("HOME", lab.outside("home"));
        crate::lab::finish(&mut command).ok().ran(runs);
    }
}
