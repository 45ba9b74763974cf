//! Random edits, kills and damage on random graphs: after each, an incremental build equals a clean one, and both
//! equal what a model of the graph says. So does `tenon-out/`. Each sandbox mode has seeds of its own.
//!
//! `TENON_FUZZ_ROUNDS` sets the number of graphs for each mode, and `TENON_FUZZ_SEED` the first seed.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::lab::{
    Damage, Lab, Running, SYSTEM_PATH, as_nobody, contents, files, has_landlock, has_tracing, settle, skip,
};
use crate::support::case_count;

const NODES: usize = 7;
const SOURCES: usize = 3;
const STEPS: usize = 6;
pub const MODES: [&str; 4] = ["auto", "landlock", "plain", "off"];

#[derive(Clone, Copy, Debug)]
enum Input {
    Source(usize),
    Glob,
    Tree,
    Tool,
    Node(usize),
}

/// An action that writes its salt and its inputs to `nNUMBER`, or to a file in a folder of that name.
#[derive(Debug)]
struct Node {
    inputs: Vec<Input>,
    salt: u8,
    folder: bool,
    /// It keeps only the start, so that many changes are cut off here.
    short: bool,
}

struct World {
    lab: Lab,
    random: Rng,
    nodes: Vec<Node>,
    /// The workspace's sources: a digit, and whether it is executable.
    sources: BTreeMap<String, (u8, bool)>,
    tool: u8,
    /// Whether a changed tool of the host is noticed.
    is_traced: bool,
    /// What each node had in `tenon-out/` when it was last built.
    kept: BTreeMap<usize, String>,
}

/// Prints the name, a `*` if it is executable, and the content of each file that exists.
const SHOW: &str =
    r#"show() { for f; do if test -f $f; then printf %s $f; test -x $f && printf '*'; cat $f; fi; done; }"#;

impl World {
    fn new(seed: u64, mode: &str) -> World {
        let mut world = World {
            lab: Lab::new().with(&["--sandbox", mode]),
            random: Rng::with_seed(seed),
            nodes: Vec::new(),
            sources: BTreeMap::new(),
            tool: 0,
            is_traced: has_tracing() && mode != "off",
            kept: BTreeMap::new(),
        };
        world.nodes = (0..NODES).map(|number| world.node(number)).collect();
        world.write_targets();
        (0..SOURCES).for_each(|number| world.write_source(&format!("s{number}")));
        world.lab.tool("sdk/bin/mytool", "printf 0").shell("mkdir ws/tree");
        world
    }

    fn node(&mut self, number: usize) -> Node {
        let random = &mut self.random;
        let count = random.usize(1..4);
        let mut input = || match random.u8(..9) {
            0 => Input::Glob,
            1 => Input::Tree,
            2 => Input::Tool,
            3..7 if number > 0 => Input::Node(random.usize(..number)),
            _ => Input::Source(random.usize(..SOURCES)),
        };
        let inputs = (0..count).map(|_| input()).collect();
        Node { inputs, salt: random.u8(..2), folder: random.bool(), short: random.u8(..4) == 0 }
    }

    fn output(&self, number: usize) -> String {
        format!("n{number}{}", if self.nodes[number].folder { "/sub/file" } else { "" })
    }

    fn write_targets(&self) {
        let define = |(number, node): (usize, &Node)| {
            let read = |input: &Input| match *input {
                Input::Source(at) => (Some(json!(format!("s{at}"))), format!("show s{at}")),
                Input::Glob => (Some(json!(["GLOB", null, "g?"])), "show g?".into()),
                Input::Tree => (Some(json!(["TREE", null, "tree"])), "show tree/*".into()),
                Input::Tool => (None, "mytool".into()),
                Input::Node(at) => (Some(json!(format!("t{at}"))), format!("cat {}", self.output(at))),
            };
            let (deps, reads): (Vec<_>, Vec<String>) = node.inputs.iter().map(read).unzip();
            let (name, filter) = (format!("n{number}"), if node.short { "cut -c-4 | tr -d '\\n'" } else { "cat" });
            let prepare = if node.folder { format!("mkdir {name}/sub") } else { String::new() };
            let write = format!("(printf {}; {}) | {filter} >{}", node.salt, reads.join("; "), self.output(number));
            let path = format!("{}:{SYSTEM_PATH}", self.lab.place("sdk/bin"));
            let target = json!({
                "type": "generic", "deps": deps.into_iter().flatten().collect::<Value>(), "cmds": [SHOW, prepare, write],
                if node.folder { "out_dirs" } else { "outs" }: [name],
                "env": {"type": "singleton_map", "key": "PATH", "value": path},
            });
            (format!("t{number}"), target)
        };
        self.lab.targets(self.nodes.iter().enumerate().map(define).collect());
    }

    /// What installing the `wanted` nodes must give, worked out without tenon.
    fn expected(&self, wanted: &[usize]) -> Vec<String> {
        let show = |start: &str| -> String {
            let matching = self.sources.iter().filter(|(name, _)| name.starts_with(start));
            matching.map(|(name, (digit, runs))| format!("{name}{}{digit}", if *runs { "*" } else { "" })).collect()
        };
        let mut texts: Vec<String> = Vec::new();
        for node in &self.nodes {
            let read = |input: &Input| match *input {
                Input::Source(at) => show(&format!("s{at}")),
                Input::Glob => show("g"),
                Input::Tree => show("tree/"),
                Input::Tool => self.tool.to_string(),
                Input::Node(at) => texts[at].clone(),
            };
            let mut text = node.salt.to_string() + &node.inputs.iter().map(read).collect::<String>();
            text.truncate(if node.short { 4 } else { usize::MAX });
            texts.push(text);
        }
        wanted.iter().map(|number| format!("{}: {}", self.output(*number), texts[*number])).collect()
    }

    /// Few contents are possible, so old states come back. The size and the times stay the same.
    fn write_source(&mut self, name: &str) {
        let (digit, runs) = (self.random.u8(..3), self.random.u8(..4) == 0);
        let path = self.lab.write(name, digit.to_string()).path(name);
        fs::set_permissions(&path, fs::Permissions::from_mode(if runs { 0o755 } else { 0o644 })).unwrap();
        for path in path.ancestors().take(2) {
            fs::File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        }
        self.sources.insert(name.to_owned(), (digit, runs));
    }

    fn edit(&mut self) {
        let (number, node) = (self.random.usize(..SOURCES), self.random.usize(..NODES));
        let listed = format!("{}{number}", if self.random.bool() { "g" } else { "tree/f" });
        match self.random.u8(..8) {
            0..3 => self.write_source(&format!("s{number}")),
            3 if self.sources.remove(&listed).is_some() => fs::remove_file(self.lab.path(&listed)).unwrap(),
            3..5 => self.write_source(&listed),
            5 if self.is_traced => {
                self.tool = number as u8;
                self.lab.tool("sdk/bin/mytool", &format!("printf {number}"));
            }
            _ => {
                self.nodes[node] = self.node(node);
                self.write_targets();
            }
        }
    }

    fn install(&self, wanted: &[usize], more: &[&str]) -> Running {
        let mut command = self.lab.command(&[&["install", "-j3", "-o"], more].concat());
        Running::start(command.args(wanted.iter().map(|number| format!(":t{number}"))))
    }

    fn build(&self, wanted: &[usize]) -> Running {
        Running::start(self.lab.command(&["build", "-j3"]).args(wanted.iter().map(|number| format!(":t{number}"))))
    }

    /// The `wanted` nodes must be current in `tenon-out/`. Any other is as it was last built, or absent.
    fn check_output_folder(&mut self, wanted: &[usize]) {
        let mut found = contents(&self.lab.path("tenon-out"));
        found.retain(|file| !file.starts_with('.'));
        self.kept.extend(wanted.iter().copied().zip(self.expected(wanted)));
        let stays = |(number, file): &(&usize, &String)| wanted.contains(number) || found.contains(file);
        let expected = Vec::from_iter(self.kept.iter().filter(stays).map(|(_, file)| file.clone()));
        assert_eq!(found, expected, "{:#?}", self.nodes);
    }

    /// Something goes wrong, or nothing.
    fn misfortune(&mut self, wanted: &[usize]) {
        let pause = Duration::from_micros(self.random.u64(..60_000));
        match self.random.u8(..7) {
            0 | 1 => {
                let stored = files(&self.lab.store());
                let count = self.random.usize(1..=1 + stored.len() / 2);
                for file in self.random.choose_multiple(stored, count) {
                    Damage::ALL[self.random.usize(..Damage::ALL.len())].apply(&file, &mut self.random);
                }
            }
            2 => _ = self.lab.run(&["gc", "--max-size", &self.random.u32(..200_000).to_string()]).ok(),
            kind @ 3..6 => {
                let running = if self.random.bool() { self.install(wanted, &["../lost"]) } else { self.build(wanted) };
                std::thread::sleep(pause);
                match kind {
                    3 => _ = running.kill(),
                    4 => {
                        _ = (rustix::process::kill_process(running.pid(), rustix::process::Signal::INT), running.wait())
                    }
                    _ => _ = (self.edit(), running.wait()),
                }
            }
            _ => {
                let kept = wanted.iter().map(|number| self.lab.path("tenon-out").join(self.output(*number)));
                kept.filter(|file| file.is_file()).take(2).for_each(|file| fs::write(file, "spoilt").unwrap());
            }
        }
    }

    fn step(&mut self) {
        (0..self.random.u8(..3)).for_each(|_| self.edit());
        let requests: [&[usize]; 3] = [&[0, 1, 2, 3, 4, 5, 6], &[3, 4], &[6]];
        let wanted = requests[self.random.usize(..5).saturating_sub(2)];
        self.misfortune(wanted);
        self.lab.shell("rm -rf incremental clean fresh");
        let runs = [
            self.install(wanted, &["../incremental"]),
            self.install(wanted, &["../clean", "--local-build-root", "../fresh"]),
        ];
        runs.into_iter().for_each(|running| _ = running.wait().ok());
        let [incremental, clean] = ["incremental", "clean"].map(|folder| contents(&self.lab.outside(folder)));
        assert_eq!(incremental, clean, "{:#?}", self.nodes);
        assert_eq!(clean, self.expected(wanted), "{:#?}", self.nodes);
        self.build(wanted).wait().ok().ran(0);
        self.check_output_folder(wanted);
    }
}

fn play_mode(index: usize) {
    let mode = MODES[index];
    if mode == "landlock" && !has_landlock() {
        return skip("there is no Landlock");
    }
    let setting = |name, usual| std::env::var(name).map_or(usual, |value| value.parse::<u64>().unwrap());
    let (first, rounds) = (setting("TENON_FUZZ_SEED", 0), setting("TENON_FUZZ_ROUNDS", case_count(1, 13)));
    for round in first..first + rounds {
        let seed = round * MODES.len() as u64 + index as u64;
        let play = || {
            let mut world = World::new(seed, mode);
            // Fresh files are hashed every time; only old ones are trusted by their stamps.
            seed.is_multiple_of(5).then(settle);
            for step in 0..STEPS {
                println!("TENON_FUZZ_SEED={round}, step {step}");
                world.step();
            }
        };
        if round % 4 == 1 && rustix::process::geteuid().is_root() { as_nobody(play) } else { play() }
    }
}

#[test]
fn incremental_equals_clean_by_default() {
    play_mode(0);
}

#[test]
fn incremental_equals_clean_under_landlock() {
    play_mode(1);
}

#[test]
fn incremental_equals_clean_in_a_plain_folder() {
    play_mode(2);
}

#[test]
fn incremental_equals_clean_without_a_sandbox() {
    play_mode(3);
}
