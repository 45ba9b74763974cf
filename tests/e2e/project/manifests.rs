//! Reading `build.ninja`: random manifests against the real Ninja, mistakes, and damage.

use std::fmt::Write;

use crate::programs::{bash, has};
use crate::support::{Space, case_count};

const VARIABLES: [&str; 4] = ["a", "b.c", "d-e", "description"];

struct Author {
    random: fastrand::Rng,
    outputs: Vec<String>,
    files: Vec<(String, String)>,
}

impl Author {
    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn value(&mut self, more: &[&str]) -> String {
        let pieces =
            [&["x", " y ", "$$", "$ ", "$:", ":", "|", "#", "$a", "${b.c}", "$b.c", "$d-e", "$\n   z", "é", "'"], more]
                .concat();
        (0..self.random.usize(..5)).map(|_| self.pick(&pieces)).collect()
    }

    fn inputs(&mut self, mark: &str, most: usize) -> String {
        let mut text = String::new();
        for _ in 0..self.random.usize(..=most) {
            let source =
                self.pick(&["s", "./s", "d/../s", "d//t", "../u", "with$ space", "co$:lon", "qu'ote"]).to_owned();
            let known = self.outputs.get(self.random.usize(..=2 * self.outputs.len())).cloned();
            text += &format!("{}{}", self.pick(&[" ", "  ", " $\n  "]), known.unwrap_or(source));
        }
        if text.is_empty() { text } else { format!("{mark}{text}") }
    }

    fn output(&mut self) -> String {
        format!("{}o{}", self.pick(&["", "dir/", "./", "sp$ "]), self.random.u32(..))
    }

    fn file(&mut self, depth: usize, mut rules: Vec<String>) -> String {
        let mut text = String::new();
        for _ in 0..self.random.usize(3..10) {
            let _ = match self.random.usize(..10) {
                0 | 1 => writeln!(text, "{} = {}", self.pick(&VARIABLES), self.value(&[])),
                2 => writeln!(text, "{}", self.pick(&["# note $", "  # indented", "", "   "])),
                3 | 4 => {
                    rules.push(format!("r{}", self.random.u32(..)));
                    let (command, description) = (self.value(&["$in", "$out", "${in_newline}"]), self.value(&["$out"]));
                    writeln!(
                        text,
                        "rule {}\n  command = c{command} $description\n  # note\n  description = {description}",
                        rules[rules.len() - 1]
                    )
                }
                5 if depth < 2 => {
                    let (name, inner) =
                        (format!("f{}.ninja", self.random.u32(..)), self.file(depth + 1, rules.clone()));
                    self.files.push((name.clone(), inner));
                    writeln!(text, "{} {name}", self.pick(&["include", "subninja"]))
                }
                _ => {
                    let (first, second, rule) =
                        (self.output(), self.output(), rules[self.random.usize(..rules.len())].clone());
                    let inputs = [("", 3), (" |", 1), (" ||", 1)].map(|(mark, most)| self.inputs(mark, most)).concat();
                    let _ = writeln!(text, "build {first}{}{second}: {rule}{inputs}", self.pick(&[" ", " | "]));
                    self.outputs.extend([first, second]);
                    (0..self.random.usize(..3))
                        .try_for_each(|_| writeln!(text, " {}={}", self.pick(&VARIABLES), self.value(&[])))
                }
            };
        }
        text
    }
}

/// Writes a random manifest, and gives its top file.
fn write_manifest(space: &Space, seed: u64) -> String {
    let mut author = Author { random: fastrand::Rng::with_seed(seed), outputs: Vec::new(), files: Vec::new() };
    let text = "rule first\n  command = first $in $out $a\n".to_owned()
        + &author.file(0, vec!["phony".into(), "first".into()]);
    let line_end = author.pick(&["\n", "\n", "\r\n"]);
    for (name, text) in author.files.iter().chain([&("build.ninja".to_owned(), text.clone())]) {
        space.write(name, text.replace('\n', line_end));
    }
    text
}

#[test]
fn random_manifests_mean_what_they_mean_to_ninja() {
    if !has("ninja") {
        return;
    }
    let space = Space::new();
    for seed in 0..case_count(25, 200) {
        let text = write_manifest(&space, seed);
        let script = "n() { $NINJA \"$@\"; }; set -e; n -t targets all; n -t commands; n -t targets rule; n -t targets depth 3; \
                      n -t targets all | head -n 2 | while IFS= read -r line; do n -t query \"${line%: *}\" | awk '!seen[$0]++'; done";
        let [real, own] = ["ninja", "tenon ninja"].map(|ninja| bash(&space, script, &[("NINJA", ninja)]).ok().stdout);
        assert!(own == real, "seed {seed}\n{text}\nNinja:\n{real}\ntenon:\n{own}");
    }
}

#[test]
fn a_damaged_manifest_is_read_or_refused_with_a_place() {
    let space = Space::new();
    let seeds = Vec::from_iter((0..8).map(|seed| write_manifest(&space, seed) + "pool p\n  depth = 1\ndefault s\n"));
    for text in seeds {
        tenon_testing::property::check(300, tenon_testing::property::mutated(text.as_bytes()), |bytes| {
            match tenon_ninja::Manifest::parse(&space.path(""), "build.ninja", bytes) {
                Ok(manifest) => manifest.edges.iter().for_each(|edge| _ = manifest.command(edge).unwrap()),
                Err(error) => assert!(error.0.starts_with("build.ninja:") || error.0.contains(".ninja:"), "{error}"),
            }
        });
    }
}

#[test]
fn a_mistake_has_its_file_its_line_and_its_cause() {
    let space = Space::new();
    let doubling = format!("x = xxxxxxxx\n{}", "x = $x$x\n".repeat(40));
    let cases = [
        ("build a: tuch", "build.ninja:3: unknown rule tuch; did you mean \"touch\"?"),
        ("build a: touch\nbuild ./a: touch", "build.ninja:4: multiple rules generate a; the first is at build.ninja:3"),
        ("build a: touch b\nbuild b: touch || a", "build.ninja:3: dependency cycle: a -> b -> a"),
        ("build a: touch nothing", "build.ninja:3: 'nothing', needed by 'a', missing and no known rule to make it"),
        ("build a: touch\n\tx = 1", "build.ninja:4: expected a variable, but found a tab"),
        ("x = 5$%", "build.ninja:3: this $ starts no escape"),
        ("rule r\n  command = $description\n  description = $command", "build.ninja:3: the rule r has a cycle"),
        ("build a: touch\n  pool = p", "build.ninja:3: unknown pool p"),
        ("include build.ninja", "the rule touch is defined twice"),
        ("subninja build.ninja", "does build.ninja include itself?"),
        ("include gone.ninja", "build.ninja:3: cannot read gone.ninja"),
        ("ninja_required_version = 2.0", "build.ninja:3: this file needs Ninja 2.0"),
        (&doubling, "exceeds the limit of 64 MiB"),
    ];
    for (text, message) in cases {
        space.write("build.ninja", format!("rule touch\n  command = touch $out\n{text}\n"));
        space.run(&["ninja"]).exits(1).says(message);
    }
    space.write("build.ninja", "# A comment.\rrule touch\r  command = touch $out\rbuild a: touch\r");
    space.run(&["ninja"]).exits(1).says("build.ninja:1: the lines end with CR alone");
    space.write("build.ninja", "\u{feff}rule touch\r\n  command = touch $out\r\nbuild a: touch");
    space.run(&["ninja"]).ok().prints("[1/1] touch a\n");
}
