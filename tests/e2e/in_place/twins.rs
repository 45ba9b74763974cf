//! Random commands and edits on two folders, one bare and one through `exec`, which have to stay equal.
//!
//! `TENON_FUZZ_SEED` chooses other cases.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{FROM_CACHE, run};
use crate::support::{Space, case_count};

const NAMES: [&str; 7] = ["a", "b", "c", "d", "d/e", "l", "../outside/o"];
/// `X` and `Y` stand for names.
#[rustfmt::skip]
const COMMANDS: &[&str] = &[
    "cat X", "cat X > Y", "cat X >> Y", "echo new > X", "echo more >> X", "echo $VALUE > X", ": > X", "cp X Y", "cp -p X Y",
    "cp -r X copy", "mv X Y", "mv -n X Y", "rm X", "rm -f X", "rm -rf X", "mkdir X", "mkdir -p X", "rmdir X", "ln -s a X",
    "ln -sf b X", "ln -sfn d X", "ln X Y", "chmod 755 X", "chmod 600 X", "chmod u+x X", "touch X", "touch -d @5000 X",
    "touch -r X Y", "sed -i s/e/E/ X", "sort -o X X", "truncate -s 2 X", "ls", "ls d", "echo *", "readlink X", "wc -c X",
    "stat -c %a X", "[ -e X ] && echo there", "[ -d X ] || echo no folder", "[ -s X ] && echo full", "[ -x X ] && echo runs",
    "[ -L X ] && echo link", "set -C; echo only > X; set +C", "cmp X Y", "head -c 3 > X", "find . -type f | sort",
    "echo part 1<> X", "install -m 700 X Y", "mkdir t && echo in > t/f && rm -rf X && mv t X", "cat X > t && mv t Y",
    "(cd d && cat e > ../c)", "echo said >&2", "tar cf - X | tar tf -", "ar rc X Y", "cp -a X copy", "stat -c %h X",
    "mkdir t && cp -p X t/f && rm -rf Y && mv t Y", "rm -rf X; ln -s d X", "rm -rf X; mkdir X; echo in > X/e", "ln X t && rm X",
    "perl -e 'rename q(X), q(Y)'", "perl -e 'unlink q(X)'", "perl -i -pe s/e/E/ X", "echo also | tee -a X Y", "chmod -R go-r X",
    "dd if=X of=Y conv=notrunc status=none", "cp X ../outside/t && mv ../outside/t Y", "exec 4> X; mv X Y; echo late >&4",
    "gzip -nf X", "[ X -ef Y ] && echo one", "umask 077", "cp -b X Y",
];
/// These stand first in a script, since the times of files that it has just written depend on the clock.
const COMPARING_TIMES: &[&str] = &[
    "[ X -nt Y ] && echo newer",
    "cat X Y; [ X -ot Y ] && echo older",
    "cat X; [ X -nt Y ] && echo newer",
    "cp -u X Y",
    "date -r X/../a +%s",
    "find X -newer a -type f | sort",
];
#[rustfmt::skip]
const EDITS: &[&str] = &[
    "echo one > X", "echo two > X", "echo three >> X", "rm -rf X", "mkdir X", "chmod 700 X", "chmod 640 X", "touch -d @3000 X",
    "touch -d @1000 X", "rm -rf X; ln -s Y X", "ln -f X Y",
];
const START: &str = "echo ae > a; echo be > b; mkdir d; echo ee > d/e; ln -s a l; echo oe > ../outside/o";
/// A later time is that of the present run.
const LONG_AGO: i64 = 1_000_000;

fn fill(random: &mut fastrand::Rng, patterns: &[&str]) -> String {
    // Most commands stay in the workspace.
    let mut name = || NAMES[random.usize(..2 * NAMES.len() - 1) % NAMES.len()];
    let (first, second) = (name(), name());
    patterns[random.usize(..patterns.len())].replace('X', first).replace('Y', second)
}

fn script(random: &mut fastrand::Rng) -> String {
    let mut parts = Vec::from_iter(random.bool().then(|| fill(random, COMPARING_TIMES)).filter(|_| random.bool()));
    parts.extend((0..random.usize(1..4)).map(|_| fill(random, COMMANDS)));
    parts.join("; ") + "; true"
}

/// All that is compared of each path below `folder`.
fn describe(top: &Path, folder: &Path, found: &mut BTreeMap<PathBuf, String>) {
    for entry in fs::read_dir(folder).into_iter().flatten() {
        let path = entry.unwrap().path();
        let file = path.symlink_metadata().unwrap();
        let content = match file.file_type() {
            kind if kind.is_symlink() => format!("{:?}", fs::read_link(&path).unwrap()),
            kind if kind.is_dir() => {
                describe(top, &path, found);
                String::new()
            }
            _ => {
                let bytes = fs::read(&path).ok().map(|bytes| bytes.escape_ascii().to_string());
                format!("{bytes:?} {} {}", file.nlink(), file.mtime().min(LONG_AGO))
            }
        };
        found.insert(path.strip_prefix(top).unwrap().to_owned(), format!("{:o} {content}", file.mode()));
    }
}

struct Twin {
    space: Space,
    /// The words before each command.
    prefix: Vec<String>,
}

impl Twin {
    fn new(prefix: &[&str]) -> Twin {
        let twin = Twin { space: Space::new(), prefix: prefix.iter().map(|word| word.to_string()).collect() };
        twin.start_again();
        twin
    }

    fn start_again(&self) {
        self.edit(&format!("chmod -R u+rwx . ../outside; rm -rf ./* ../outside; mkdir ../outside; {START}"));
    }

    /// Also makes every new file an old one, so that the next command's changes of times show.
    fn edit(&self, script: &str) {
        let age = format!("find . ../outside -newermt @{LONG_AGO} -exec touch -h -d @2000 {{}} +");
        self.space.bare(&format!("set +e; {{ {script}; {age}; }} 2> /dev/null; true"));
    }

    /// What came of `script`, and whether it was a hit.
    fn play(&self, script: &str, value: &str, input: Option<&str>) -> (String, bool) {
        let words = Vec::from_iter(self.prefix.iter().map(String::as_str).chain(["sh", "-c", script]));
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(self.space.path("")).env_clear();
        command.env("PATH", "/usr/bin:/bin").env("HOME", self.space.outside("home")).env("VALUE", value);
        self.space.write("../input", input.unwrap_or_default());
        command.stdin(input.map_or_else(Stdio::null, |_| fs::File::open(self.space.outside("input")).unwrap().into()));
        let result = run(&mut command);
        let stderr = result.stderr.rsplit_once("tenon: it").map_or(&*result.stderr, |(own, _)| own);
        let mut files = BTreeMap::new();
        ["ws", "outside"]
            .iter()
            .for_each(|top| describe(&self.space.outside(""), &self.space.outside(top), &mut files));
        self.edit(":");
        (format!("{:?}\n{}\n{stderr}\n{files:#?}", result.code, result.stdout), result.stderr.ends_with(FROM_CACHE))
    }
}

/// The bare folder, and the one whose commands go through `exec`.
pub struct Twins([Twin; 2]);

impl Twins {
    pub fn new(sandbox: &str) -> Twins {
        Twins([Twin::new(&[]), Twin::new(&[crate::support::TENON, "exec", "-v", sandbox, "--"])])
    }

    pub fn start_again(&self) {
        self.0.iter().for_each(Twin::start_again);
    }

    pub fn edit(&self, script: &str) {
        self.0.iter().for_each(|twin| twin.edit(script));
    }

    /// Asserts that the same comes of `script` in both, and tells whether it was a hit. A failure shows `story`.
    pub fn play(&self, script: &str, value: &str, input: Option<&str>, story: &str) -> bool {
        let [(expected, _), (found, is_hit)] = self.0.each_ref().map(|twin| twin.play(script, value, input));
        assert!(expected == found, "{story}\nhit: {is_hit}\nbare: {expected}\nexec: {found}");
        is_hit
    }
}

fn play(seed: u64, sandbox: &str) -> usize {
    let mut random = fastrand::Rng::with_seed(seed);
    let twins = Twins::new(sandbox);
    let scripts = [(); 2].map(|()| script(&mut random));
    let (mut story, mut hits) = (format!("seed {seed}\n"), 0);
    for _ in 0..12 {
        if random.u8(..3) > 0 {
            story += "start again\n";
            twins.start_again();
        }
        for _ in 0..random.usize(..3) {
            let edit = fill(&mut random, EDITS);
            story += &format!("edit: {edit}\n");
            twins.edit(&edit);
        }
        let script = &scripts[random.usize(..scripts.len())];
        let value = ["v", "v", "v", "w"][random.usize(..4)];
        let input = [None, None, None, None, Some("first"), Some("second")][random.usize(..6)];
        story += &format!("VALUE={value} with {input:?}: {script}\n");
        hits += usize::from(twins.play(script, value, input, &story));
    }
    hits
}

fn play_all(first_seed: u64, sandbox: &str) {
    let count = case_count(8, 30);
    let first_seed = first_seed + std::env::var("TENON_FUZZ_SEED").map_or(0, |seed| seed.parse().unwrap());
    let hits: usize = (first_seed..first_seed + count).map(|seed| play(seed, sandbox)).sum();
    assert!(hits as u64 >= count, "only {hits} runs were hits, so the comparison shows little");
}

#[test]
fn exec_does_what_the_bare_command_does() {
    play_all(0, "--sandbox=auto");
}

#[test]
fn exec_does_what_the_bare_command_does_under_landlock() {
    play_all(1000, "--sandbox=landlock");
}
