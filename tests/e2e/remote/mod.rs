//! Remote execution and the shared cache: against a mock, through a proxy, and against real servers if there are any.

mod access;
mod cache;
mod execution;
mod faults;
mod file_servers;
mod mock;
mod plain;
mod protocol;
mod proxy;
mod real;
mod secrets;
mod servers;
mod traffic;
mod workload;

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use self::workload::{action, all_of, listing};
use crate::support::{Run, Space};

/// Options that make the pauses between attempts short.
const HASTY: [&str; 2] = ["--initial-backoff-seconds", "0.01"];

/// Stands for a machine: a build root of its own beside a workspace.
struct Machine<'a> {
    space: &'a Space,
    name: &'a str,
}

impl Space {
    fn on<'a>(&'a self, name: &'a str) -> Machine<'a> {
        Machine { space: self, name }
    }

    /// Asserts that `machine` has installed what a local build does.
    #[track_caller]
    fn assert_as_local(&self, machine: &str) {
        self.on("local").install(&[]).ok();
        assert_eq!(listing(&self.outside(&format!("{machine}.out"))), listing(&self.outside("local.out")));
    }
}

impl Machine<'_> {
    fn command(&self, subcommand: &str, args: &[&str]) -> Command {
        let mut command = self.space.command(&[subcommand]);
        command.arg("--local-build-root").arg(self.space.outside(self.name));
        if subcommand == "install" {
            command.arg("-o").arg(self.space.outside(&format!("{}.out", self.name)));
        }
        command.args(args).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    fn run(&self, subcommand: &str, args: &[&str]) -> Run {
        self.command(subcommand, args).output().unwrap().into()
    }

    fn install(&self, args: &[&str]) -> Run {
        self.run("install", args)
    }

    fn start(&self, args: &[&str]) -> Child {
        self.command("install", args).spawn().unwrap()
    }

    fn installed(&self, path: &str) -> Option<String> {
        std::fs::read_to_string(self.space.outside(&format!("{}.out/{path}", self.name))).ok()
    }
}

fn finish(child: Child) -> Run {
    child.wait_with_output().unwrap().into()
}

#[track_caller]
fn wait_until(holds: impl Fn() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < Duration::from_secs(240), "it never came to pass");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn warnings(run: &Run) -> Vec<&str> {
    // Where the machine refuses namespaces, a local build says so.
    run.stderr.lines().filter(|line| line.starts_with("warning") && line.contains("127.0.0.1")).collect()
}

fn space_of(targets: Value) -> Space {
    let space = Space::new();
    space.json("TARGETS", targets);
    space
}

fn chains(width: usize, depth: usize) -> Space {
    let space = Space::new();
    workload::chains(&space.path(""), width, depth);
    space
}

/// `source` becomes `middle`, and that with `tail` becomes `out`, which holds "SOURCE\ntail\n".
fn two_steps() -> Space {
    let space = space_of(json!({
        "": action("out", &["middle", "tail"], "cat middle tail > out"),
        "middle": action("middle", &["source"], "tr a-z A-Z < source > middle"),
    }));
    space.write("source", "source\n").write("tail", "tail\n");
    space
}

/// Four actions with every kind of input and output, and among those a file of `large` bytes.
fn oddities(large: usize) -> Space {
    let folder = "mkdir -p d/empty d/a/b d/c/b; echo x | tee d/a/b/f > d/c/b/f; ln -s a/b/f d/link";
    let space = space_of(json!({
        "": all_of(["small", "large", "use", "within"]),
        "small": {
            "type": "generic", "outs": ["empty", "tool", "with space/ä"], "out_dirs": ["d"],
            "cmds": ["touch empty 'with space/ä'; echo 'echo used' > tool; chmod +x tool", folder],
        },
        "large": action("large", &[], &format!("yes 0123456789 | head -c {large} > large")),
        "use": action("use", &["small", "large", "tree source"], "./tool | cat - d/link tree/link > use; cksum large >> use"),
        "tree source": {"type": "install", "deps": [["TREE", null, "tree"]]},
        "within": {"type": "generic", "cwd": "sub", "outs": ["sub/in", "above"], "cmds": ["basename $PWD | tee in > ../above"]},
    }));
    space.write("tree/deep/file", "deep\n");
    std::os::unix::fs::symlink("deep/file", space.path("tree/link")).unwrap();
    space
}
