//! The everyday cases on the generated monorepo, and how they grow with it.

use crate::measure::{Bench, Sample, Tool};
use crate::table::{self, Row, Unit};
use crate::workload;

const NAMES: [&str; 5] =
    ["Cold build", "No-op", "One source edited", "One TARGETS file edited", "Analysis from nothing"];

/// Builds with tenon, which must run `count` actions.
fn build_running(bench: &Bench, count: usize, more: &[&str]) -> Sample {
    let sample = bench.run(Tool::Tenon, "build", more);
    assert!(bench.printed().contains(&format!(": {count} action")), "expected {count} to run:\n{}", bench.printed());
    sample
}

/// The rows of [`NAMES`].
fn rows(bench: &Bench, libraries: usize, tools: &[Tool], rounds: usize) -> [Row; 5] {
    workload::monorepo(bench, libraries);
    bench.settle();
    let build = |tool, count| {
        if tool == Tool::Tenon { build_running(bench, count, &[]) } else { bench.run(tool, "build", &[]) }
    };
    let without = |left_out| Vec::from_iter(tools.iter().copied().filter(|tool| *tool != left_out));
    let from_nothing = |tool, _| {
        bench.forget(tool);
        build(tool, 11 * libraries)
    };
    let analysis = Row::measure(&without(Tool::Ninja), 3 * rounds, |tool, _| {
        bench.forget(tool);
        bench.run(tool, "analyse", &[])
    });
    let mut cold = Row::measure(&without(Tool::Just), rounds, from_nothing);
    // justbuild takes minutes, so it gets one round.
    tools.iter().filter(|tool| **tool == Tool::Just).for_each(|tool| cold.add(*tool, from_nothing(*tool, 0)));
    bench.settle();
    let quick = |tools: &[Tool], count: usize, edit: &dyn Fn(usize)| {
        let mut row = Row::default();
        for round in 0..5 * rounds {
            edit(round);
            for &tool in tools.iter().filter(|tool| **tool != Tool::Just || round % 5 == 0) {
                row.add(tool, build(tool, count));
            }
        }
        tools.iter().for_each(|tool| _ = build(*tool, 0));
        row
    };
    let library = |round: usize| format!("lib{}", (round * 37 + 5) % libraries);
    let no_op = quick(tools, 0, &|_| {});
    let source =
        quick(tools, 2, &|round| bench.append(&format!("{}/s3.c", library(round)), &format!("int edit{round};\n")));
    // The library gets one more source, which runs its compile and the archive.
    let targets = quick(&without(Tool::Ninja), 2, &|round| {
        let (file, added) = (format!("{}/TARGETS", library(round)), format!("x{round}.c"));
        bench.write(&format!("{}/{added}", library(round)), format!("# added in round {round}\n"));
        bench.write(
            &file,
            String::from_utf8_lossy(&bench.read(&file)).replace("\"s9.c\"", &format!("\"s9.c\", \"{added}\"")),
        );
    });
    for tool in without(Tool::Ninja).into_iter().filter(|_| tools.contains(&Tool::Ninja)) {
        bench.run(tool, "install", &["-o", "../installed"]);
        for name in (0..libraries).map(|index| format!("lib{index}.a")) {
            assert!(
                bench.read(&format!("../installed/{name}")) == bench.read(&format!("out/{name}")),
                "{name} differs"
            );
        }
        std::fs::remove_dir_all(bench.path("../installed")).expect("removing");
    }
    [cold, no_op, source, targets, analysis]
}

pub fn compare(bench: &Bench) {
    let (libraries, rounds) = (bench.settings.libraries, bench.settings.rounds);
    let [cold, no_op, source, targets, analysis] =
        rows(bench, libraries, &bench.among(&[Tool::Tenon, Tool::Ninja, Tool::Just]), rounds);
    table::usual_head(&format!("{} actions", 11 * libraries));
    [&cold, &no_op, &source].into_iter().zip(NAMES).for_each(|(row, name)| row.print_against(name, Tool::Ninja));
    let against =
        [targets.ratio(&no_op, Tool::Ninja, "Ninja's no-op"), targets.ratio(&no_op, Tool::Just, "justbuild's")];
    targets.print(NAMES[3], Unit::Time, &against);
    analysis.print_against(NAMES[4], Tool::Just);
    cold.print("Peak memory, cold", Unit::Memory, &[]);

    let repeat = |sample: &dyn Fn(usize) -> Sample| Row::measure(&[Tool::Tenon], 5 * rounds, |_, round| sample(round));
    let requests: [&[&str]; 3] = [&["-D", r#"{"DEBUG": true}"#], &["//lib0:lib0"], &[]];
    requests.iter().for_each(|request| _ = build_running(bench, 0, request));
    let alternating = repeat(&|round| {
        build_running(bench, 0, requests[1]);
        build_running(bench, 0, requests[round % 2 * 2])
    });
    alternating.print(
        "Back to another configuration",
        Unit::Time,
        &[alternating.ratio(&no_op, Tool::Ninja, "Ninja's no-op")],
    );
    let versions = [bench.read("lib0/h0.h"), b"int another_branch;\n".to_vec()];
    for version in versions.iter().rev() {
        bench.write("lib0/h0.h", version);
        bench.run(Tool::Tenon, "build", &[]);
    }
    let branch = repeat(&|round| {
        bench.write("lib0/h0.h", &versions[1 - round % 2]);
        build_running(bench, 0, &[])
    });
    branch.print("Back to another branch", Unit::Time, &[branch.ratio(&no_op, Tool::Ninja, "Ninja's no-op")]);
    for command in ["explain", "query rdeps //lib0:lib0", "check"] {
        let row = repeat(&|_| bench.run(Tool::Tenon, command, &[]));
        row.print(&format!("`{command}`"), Unit::Time, &[row.ratio(&analysis, Tool::Just, "justbuild's analysis")]);
    }
}

pub fn growth(bench: &Bench) {
    let (libraries, rounds) = (bench.settings.libraries, bench.settings.rounds);
    let [small, large] = [(libraries, rounds), (10 * libraries, rounds.div_ceil(3))].map(|(count, rounds)| {
        let folder = tempfile::tempdir_in(bench.folder).expect("a temporary folder");
        rows(&Bench { folder: folder.path(), ..*bench }, count, &[Tool::Tenon], rounds)
    });
    table::head(&[&format!("{} actions", 110 * libraries), "Time", "Growth", "Peak memory", "Growth"]);
    for ((name, small), large) in NAMES.into_iter().zip(small).zip(large) {
        let factor = |unit| {
            large.median(Tool::Tenon, unit).zip(small.median(Tool::Tenon, unit)).map(|(a, b)| format!("{:.1} ×", a / b))
        };
        let [time, memory] =
            [Unit::Time, Unit::Memory].map(|unit| [large.cell(Tool::Tenon, unit), factor(unit).unwrap_or_default()]);
        table::line(&[name, &time[0], &time[1], &memory[0], &memory[1]]);
    }
}
