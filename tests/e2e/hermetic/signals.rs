//! Signals, stops and kills from outside change neither what an action does nor whether it is cached.

use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::lab::{Lab, Running, SYSTEM_PATH, action, and, each_mode, traced, until};

/// Opens its input and a host file many times while `TROUBLE` has signals sent to it, and prints how often that failed.
const PROGRAM: &str = r#"
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ptrace.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
static void ignore(int signal) {}
int main(void) {
    struct sigaction handler = {.sa_handler = ignore};
    int failures = 0, parent = getpid(), folder = open(".", O_PATH);
    for (int signal = 1; signal < 32; signal++) if (signal != SIGCHLD) sigaction(signal, &handler, 0);
    TROUBLE
    for (int count = 0; count < 3000; count++) failures += faccessat(folder, "used", F_OK, 0) != 0;
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, 0);
    printf("%d\n", failures);
}"#;

const SENDER: &str = "if (!fork()) { while (!kill(parent, SIGUSR1)) usleep(20); _exit(0); }";

fn project<'a>(lab: &'a Lab, source: &str) -> &'a Lab {
    lab.put("main.c", PROGRAM.replace("TROUBLE", source)).shell("cc -w -o ws/program main.c -lrt");
    let it = action("out", &["program", "used", "unused"], "./program; cat used");
    lab.write("used", "1\n").write("unused", "").targets(json!({"it": it}))
}

#[test]
fn no_signal_makes_a_traced_call_fail_and_the_result_is_cached() {
    let sources = [
        SENDER,
        "setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, 0);",
        "timer_t t; timer_create(CLOCK_MONOTONIC, &(struct sigevent){.sigev_signo = SIGHUP}, &t);
         timer_settime(t, 0, &(struct itimerspec){{0, 200000}, {0, 200000}}, 0);",
        "int p[2]; pipe(p); fcntl(p[0], F_SETOWN, parent); fcntl(p[0], F_SETFL, O_ASYNC);
         if (!fork()) { close(p[0]); while (write(p[1], \"x\", 1) > 0) usleep(20); _exit(0); }",
    ];
    for source in sources {
        traced(|lab| {
            project(&lab, source).print("it").ok().prints("0\n1\n").ran(1);
            lab.write("unused", "new").print("it").ok().ran(0);
            lab.write("used", "2\n").print("it").ok().prints("0\n2\n").ran(1);
        });
    }
}

#[test]
fn a_disturbed_action_that_needs_ptrace_itself_is_still_right() {
    traced(|lab| {
        let debugs = "if (!fork()) _exit(ptrace(PTRACE_TRACEME, 0, 0, 0) != 0); wait(&failures);";
        project(&lab, &format!("{debugs} {SENDER}")).print("it").ok().prints("0\n1\n");
    });
}

fn children(parent: Pid) -> Vec<Pid> {
    let threads = std::fs::read_dir(format!("/proc/{}/task", parent.as_raw_pid())).unwrap().flatten();
    let lists = threads.map(|thread| std::fs::read_to_string(thread.path().join("children")).unwrap_or_default());
    lists.collect::<String>().split_whitespace().filter_map(|id| Pid::from_raw(id.parse().ok()?)).collect()
}

#[test]
fn a_killed_idle_worker_is_replaced() {
    each_mode(|lab| {
        // The action in the middle has another view, so the worker of the other two is idle meanwhile.
        let path = format!("{}:{SYSTEM_PATH}", lab.shell("mkdir -p sdk/bin").place("sdk/bin"));
        let middle = and(action("b", &["a"], &format!("{} || true", lab.pause)), "env", json!({"PATH": path}));
        lab.targets(json!({"a": action("a", &[], "true"), "b": middle, "c": action("c", &["b"], "echo done")}));
        let running = Running::start(&mut lab.command(&["build", "-j1", "-p", "c"]));
        until("the action in the middle runs", || lab.paused().len() == 1);
        let workers = children(running.pid()).into_iter().flat_map(children);
        let [idle] = Vec::from_iter(workers.filter(|worker| children(*worker).is_empty()))[..] else { panic!() };
        kill_process(idle, Signal::KILL).unwrap();
        until("the worker is gone", || !std::path::Path::new(&format!("/proc/{}", idle.as_raw_pid())).exists());
        std::thread::sleep(Duration::from_millis(50));
        kill_process(lab.paused()[0], Signal::KILL).unwrap();
        running.wait().ok().prints("done\n");
    });
}

#[test]
fn time_for_which_tenon_was_stopped_is_no_timeout() {
    traced(|lab| {
        lab.targets(json!({"it": action("out", &[], &format!("{} || cat /dev/null", lab.pause))}));
        let running = Running::start(&mut lab.command(&["build", "--action-timeout", "3", "it"]));
        until("the action runs", || lab.paused().len() == 1);
        kill_process(running.pid(), Signal::STOP).unwrap();
        std::thread::sleep(Duration::from_millis(3200));
        kill_process(lab.paused()[0], Signal::KILL).unwrap();
        kill_process(running.pid(), Signal::CONT).unwrap();
        running.wait().ok();
        lab.run(&["build", "--action-timeout", "3", "it"]).ok().ran(0);
    });
}

#[test]
fn a_cached_success_does_not_outlive_a_shorter_timeout() {
    let lab = Lab::new();
    let test = json!({"type": ["@", "rules", "shell/test", "script"], "name": ["t"], "test": ["t.sh"]});
    lab.targets(json!({"it": action("out", &[], "sleep 0.5"), "t": test})).write("t.sh", "sleep 0.5");
    lab.print("it").ok();
    lab.run(&["build", "--action-timeout", "0.1", "it"]).exits(1).says("timed out");
    lab.run(&["build", "--action-timeout", "100", "it"]).ok().ran(0);
    lab.run(&["test", "t"]).ok();
    assert_ne!(lab.run(&["test", "--timeout", "0.1", "t"]).code, Some(0));
}
