//! Which edges `tenon ninja` runs, and what they leave.

use super::sh;
use crate::programs::{bash, has};
use crate::support::{Space, case_count};

const NOTHING: &str = "ninja: no work to do.\n";

fn space_with(manifest: &str) -> Space {
    let space = Space::new();
    space.write("build.ninja", format!("rule sh\n  command = $do\n  description = $out\n{manifest}"));
    space
}

/// Runs `edit`, builds, and gives the outputs of the edges that ran and of those that were restored.
#[track_caller]
fn build_after(space: &Space, edit: &str) -> [String; 2] {
    let explained = sh(space, &format!("{edit}; tenon ninja -j1 -d explain")).stderr;
    ["has run", "is restored"].map(|deed| {
        let mut outputs = Vec::from_iter(
            explained.lines().filter(|line| line.contains(deed)).filter_map(|line| line.split(' ').nth(2)),
        );
        outputs.sort_unstable();
        outputs.join(" ")
    })
}

#[test]
fn an_edge_is_due_by_the_content_of_what_it_read() {
    let space = space_with(
        "build o/mid: sh in\n  do = cat in undeclared | sort -u > $\n o/mid\nbuild top: sh o/mid\n  do = cp o/mid top\n",
    );
    let steps = [
        ("echo a > in; echo u > undeclared", "o/mid top", ""),
        (":", "", ""),
        ("touch in undeclared o/mid", "", ""),
        ("echo a >> in", "o/mid", ""),
        ("echo v > undeclared", "o/mid top", ""),
        ("echo u > undeclared", "", "o/mid top"),
        ("echo junk > top", "", "top"),
        ("rm -r o top .tenon_standing", "", "o/mid top"),
        ("sed -i 's/cp /cp -f /' build.ninja", "top", ""),
    ];
    for (edit, ran, restored) in steps {
        assert_eq!(build_after(&space, edit), [ran, restored], "{edit}");
    }
    assert_eq!(space.read("top"), "a\nu\n");
    space.run(&["ninja"]).ok().prints(NOTHING);
    sh(&space, "cp -a . ../copy; cd ../copy; echo b > in; tenon ninja; grep b top");
}

#[test]
fn an_edge_follows_a_stamp_whose_content_stays_the_same() {
    let space = space_with(
        "build copied: sh in\n  do = rm -rf work; mkdir work; cp in work/$$(cat in); touch copied\n\
         build passed: sh copied\n  do = touch passed\n\
         build list: sh passed\n  do = ls work > list\n",
    );
    for name in ["a", "b", "a"] {
        sh(&space, &format!("echo {name} > in; tenon ninja > /dev/null; cat list")).prints(&format!("{name}\n"));
        space.run(&["ninja"]).ok().prints(NOTHING);
    }
}

#[test]
fn an_edge_that_edits_its_input_does_so_again_for_a_new_one() {
    let space = space_with(
        "build app: sh in\n  do = cp in app\nbuild signed: sh app\n  do = echo signed >> app; touch signed\n",
    );
    for word in ["a", "b", "a"] {
        sh(&space, &format!("echo {word} > in; tenon ninja > /dev/null; cat app")).prints(&format!("{word}\nsigned\n"));
        space.run(&["ninja"]).ok().prints(NOTHING);
    }
}

#[test]
fn touch_brings_a_new_variable_into_effect_and_a_process_that_holds_the_output_is_waited_for() {
    let space = space_with("build out: sh in\n  do = cat in; echo $$WORD > out\n");
    sh(&space, "touch -d @1 in; WORD=a tenon ninja; touch -d tomorrow in; WORD=b tenon ninja; grep b out");
    let space = space_with("build out: sh\n  do = (sleep 0.5; echo late > out) &\n");
    sh(&space, "tenon ninja; grep late out");
}

#[test]
fn an_edge_that_cannot_be_cached_runs_when_ninja_would_run_it() {
    let space = space_with(
        "build out: sh in\n  do = echo 1 >> ../count; echo 'out: header' > out.d; touch out\n  depfile = out.d\n  deps = gcc\n\
         build never: sh\n  do = true\nbuild after: sh never\n  do = touch after\n\
         build force: phony\nbuild forced: sh force\n  do = touch forced\n",
    );
    let always = "after forced never";
    for (edit, runs) in [
        ("touch -d @1 in header", true),
        (":", false),
        ("touch -d @2 in", true),
        ("touch -d @2 header", true),
        (":", false),
    ] {
        assert_eq!(
            build_after(&space, edit),
            [if runs { format!("{always} out") } else { always.into() }, String::new()],
            "{edit}"
        );
    }
    assert!(!space.path("out.d").exists());
}

#[test]
fn an_output_that_a_later_edge_changes_is_not_made_again() {
    let space = space_with(
        "build lib: sh\n  do = echo lib > lib\nbuild signed: sh lib\n  do = echo sign >> lib; touch signed\n",
    );
    assert_eq!(build_after(&space, ":"), ["lib signed", ""]);
    assert_eq!(build_after(&space, ":"), ["", ""]);
    assert_eq!(space.read("lib"), "lib\nsign\n");
}

#[test]
fn a_generated_file_counts_through_an_order_and_a_missing_dependency_is_named() {
    let generated = "build g.h: sh g.in\n  do = cp g.in g.h\nbuild headers: phony || g.h\n";
    let space = space_with(&format!("{generated}build out: sh || headers\n  do = cat g.h > out\n"));
    assert_eq!(build_after(&space, "echo 1 > g.in"), ["g.h out", ""]);
    assert_eq!(build_after(&space, "echo 2 > g.in"), ["g.h out", ""]);
    let space = space_with(&format!("{generated}build out: sh\n  do = cat g.h > out\n"));
    let warning = "build.ninja:7: out uses the generated file g.h, but does not depend on it";
    space.write("g.in", "").run(&["ninja", "out"]).exits(1).says(warning);
    space.run(&["ninja", "g.h"]).ok();
    space.run(&["ninja", "out"]).ok().says(warning);
}

#[test]
fn the_manifest_is_made_again_first_and_dyndep_files_add_edges() {
    let space = Space::new();
    let manifest = "rule sh\n  command = $do\nbuild build.ninja: sh source\n  do = cp source build.ninja\n  generator = 1\n\
        build dd: sh dd.in\n  do = cp dd.in dd\nbuild user: sh || dd\n  do = cat module > user\n  dyndep = dd\n\
        build maker: sh || dd\n  do = sleep 0.1; echo VERSION > module; touch maker\n  dyndep = dd\ndefault user\n";
    space.write("dd.in", "ninja_dyndep_version = 1\nbuild user: dyndep | module\nbuild maker | module: dyndep\n");
    space.write("source", manifest).write("build.ninja", manifest);
    assert_eq!(build_after(&space, "touch -d @1 source"), ["dd maker user", ""]);
    assert_eq!(build_after(&space, "touch -d tomorrow source"), ["", ""]);
    assert_eq!(
        build_after(&space, "touch -d @1 build.ninja; sed -i s/VERSION/two/ source"),
        ["build.ninja maker user", ""]
    );
    assert_eq!(space.read("user"), "two\n");
    sh(&space, "tenon ninja -t clean; test ! -e module; test -e build.ninja");
}

#[test]
fn pools_response_files_validations_and_failures_are_as_in_ninja() {
    let in_pool = |name| {
        format!("build {name}: sh\n  do = mkdir ../busy && sleep 0.05 && rmdir ../busy && touch {name}\n  pool = one\n")
    };
    let space = space_with(&format!(
        "pool one\n  depth = 1\n{}rule rsp\n  command = cp $out.rsp $out\n  rspfile = $out.rsp\n  rspfile_content = $in\n\
         build all: rsp p q r |@ check\nbuild check: sh all\n  do = touch check\n\
         build bad: sh\n  do = echo why; exit 1\nbuild worse: sh\n  do = false\nbuild talk: sh\n  do = cat\n  pool = console\n",
        ["p", "q", "r"].map(in_pool).concat()
    ));
    space.run(&["ninja", "-j8", "all"]).ok();
    assert_eq!(space.read("all"), "p q r");
    space.run(&["ninja", "all"]).ok().prints(NOTHING);
    assert!(space.path("check").exists() && !space.path("all.rsp").exists());
    space
        .run(&["ninja", "bad"])
        .exits(1)
        .prints("[1/1] bad\nFAILED: bad \necho why; exit 1\nwhy\nninja: build stopped: subcommand failed.\n");
    for (most, failures) in [("-k1", 1), ("-k0", 2)] {
        assert_eq!(
            space.run(&["ninja", "-j1", most, "bad", "worse"]).exits(1).stdout.matches("FAILED").count(),
            failures
        );
    }
    sh(&space, "echo typed | NINJA_STATUS='%s of %t%% ' tenon ninja talk").prints("1 of 1% talk\ntyped\n");
    sh(&space, "rm p; tenon ninja -n p; test ! -e p").prints("[1/1] p\n");
    sh(&space, "sed -i 's/ |@ check//; /check/d' build.ninja; tenon ninja -t cleandead; test ! -e check")
        .prints("Cleaning... 1 files.\n");
}

/// Random graphs and edits, with tenon and the real Ninja taking turns in one folder.
#[test]
fn any_sequence_of_builds_leaves_what_a_clean_build_by_ninja_does() {
    if !has("ninja") {
        return;
    }
    for seed in 0..case_count(3, 30) {
        let (space, mut random) = (Space::new(), fastrand::Rng::with_seed(seed));
        let commands = [
            "cat $in > $out",
            "sort -u $in > $out",
            "wc -c $in > $out",
            "cat $in > $out; date >> ../log",
            "cat $in > $out.t; cmp -s $out.t $out || cp $out.t $out; rm $out.t",
        ];
        let edge = |random: &mut fastrand::Rng, number: usize| {
            let mut input = || {
                Some(random.usize(..number + 3))
                    .map(|at| if at < 3 { format!("s{at}") } else { format!("o{}", at - 3) })
                    .unwrap()
            };
            let inputs = [input(), input()].join(" ");
            format!(
                "rule r{number}\n  command = {}\n  restat = 1\nbuild o{number}: r{number} {inputs}\n",
                commands[random.usize(..commands.len())]
            )
        };
        let mut edges = Vec::from_iter((0..6).map(|number| edge(&mut random, number)));
        let mut story = String::from("for n in 0 1 2; do echo $n > s$n; done");
        for _ in 0..6 {
            let number = random.usize(..edges.len());
            if random.bool() {
                edges[number] = edge(&mut random, number);
            }
            let ninja = ["tenon ninja", "tenon ninja", "ninja"][random.usize(..3)];
            let removal = if random.bool() { format!("rm -f o{number}") } else { ":".into() };
            story = format!("{story}; sleep 0.02; echo {} > s{}; {removal}; {ninja}", random.u8(..2), random.u8(..3));
            space.write("build.ninja", edges.concat());
            let compare = "mkdir ../clean; cp s? build.ninja ../clean; ninja -C ../clean; for o in o?; do cmp $o ../clean/$o; done; rm -r ../clean";
            let result = bash(&space, &format!("set -e; {story}; {compare}"), &[]);
            assert_eq!(result.code, Some(0), "seed {seed}: {story}\n{}{result:?}", edges.concat());
            story = ":".into();
        }
    }
}
