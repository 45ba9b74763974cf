//! The everyday cases on the generated monorepo, and how they grow with it.

use crate::measure::{Bench, Sample, Tool};
use crate::table::{self, Row, Unit, order_in_round};
use crate::workload;

const NAMES: [&str; 5] =
    ["Cold build", "No-op", "One source edited", "One TARGETS file edited", "Analysis from nothing"];

/// Builds with a tenon, which must run `count` actions.
fn build_running(bench: &Bench, tool: Tool, count: usize, more: &[&str]) -> Sample {
    let sample = bench.run(tool, "build", more);
    assert!(bench.printed().contains(&format!(": {count} action")), "expected {count} to run:\n{}", bench.printed());
    sample
}

/// A generated monorepo, and what is done to it between builds.
#[derive(Clone, Copy)]
struct Project<'a> {
    bench: Bench<'a>,
    libraries: usize,
}

impl Project<'_> {
    fn build(&self, tool: Tool, count: usize) -> Sample {
        if tool.is_tenon() { build_running(&self.bench, tool, count, &[]) } else { self.bench.run(tool, "build", &[]) }
    }

    fn analyse_afresh(&self, tool: Tool) -> Sample {
        self.bench.forget(tool);
        self.bench.run(tool, "analyse", &[])
    }

    fn build_afresh(&self, tool: Tool) -> Sample {
        self.bench.forget(tool);
        self.build(tool, 11 * self.libraries)
    }

    fn library(&self, round: usize) -> String {
        format!("lib{}", (round * 37 + 5) % self.libraries)
    }

    fn edit_source(&self, round: usize) {
        self.bench.append(&format!("{}/s3.c", self.library(round)), &format!("int edit{round};\n"));
    }

    /// A library gets one more source, which runs its compile and the archive.
    fn edit_targets(&self, round: usize) {
        let (library, added) = (self.library(round), format!("x{round}.c"));
        self.bench.write(&format!("{library}/{added}"), format!("# added in round {round}\n"));
        let file = format!("{library}/TARGETS");
        let text = String::from_utf8_lossy(&self.bench.read(&file)).into_owned();
        self.bench.write(&file, text.replace("\"s9.c\"", &format!("\"s9.c\", \"{added}\"")));
    }

    fn assert_same_as_ninja(&self, tool: Tool) {
        self.bench.run(tool, "install", &["-o", "../installed"]);
        for name in (0..self.libraries).map(|index| format!("lib{index}.a")) {
            let [ours, theirs] = ["../installed", "out"].map(|folder| self.bench.read(&format!("{folder}/{name}")));
            assert!(ours == theirs, "{name} differs");
        }
        std::fs::remove_dir_all(self.bench.path("../installed")).expect("removing");
    }
}

/// A row for each project. They take turns as the tools do, so that a drift of the machine does not pass for growth.
fn in_turns<const N: usize>(
    projects: &[Project; N],
    rounds: usize,
    step: impl Fn(&Project, &mut Row, usize),
) -> [Row; N] {
    let mut rows = std::array::from_fn(|_| Row::default());
    for round in 0..rounds {
        projects.iter().zip(&mut rows).for_each(|(project, row)| step(project, row, round));
    }
    rows
}

/// For each of [`NAMES`], the row of each project.
fn rows<const N: usize>(projects: [Project; N], tools: &[Tool], rounds: usize) -> [[Row; N]; 5] {
    let without = |left_out| tools.iter().copied().filter(move |tool| *tool != left_out);
    projects.iter().for_each(|project| workload::monorepo(&project.bench, project.libraries));
    projects[0].bench.settle();
    let analysis = in_turns(&projects, 3 * rounds, |project, row, round| {
        let due = order_in_round(tools, round).filter(|tool| *tool != Tool::Ninja);
        due.for_each(|tool| row.add(tool, project.analyse_afresh(tool)));
    });
    let cold = in_turns(&projects, rounds, |project, row, round| {
        // justbuild takes minutes, so it gets one round.
        let due = order_in_round(tools, round).filter(|tool| *tool != Tool::Just || round + 1 == rounds);
        due.for_each(|tool| row.add(tool, project.build_afresh(tool)));
    });
    projects[0].bench.settle();
    let quick = |tools: &[Tool], count: usize, edit: &dyn Fn(&Project, usize)| {
        let rows = in_turns(&projects, 5 * rounds, |project, row, round| {
            edit(project, round);
            let due = order_in_round(tools, round).filter(|tool| *tool != Tool::Just || round % 5 == 0);
            due.for_each(|tool| row.add(tool, project.build(tool, count)));
        });
        projects.iter().for_each(|project| tools.iter().for_each(|tool| _ = project.build(*tool, 0)));
        rows
    };
    let no_op = quick(tools, 0, &|_, _| {});
    let source = quick(tools, 2, &|project, round| project.edit_source(round));
    let targets = quick(&Vec::from_iter(without(Tool::Ninja)), 2, &|project, round| project.edit_targets(round));
    for tool in without(Tool::Ninja).filter(|_| tools.contains(&Tool::Ninja)) {
        projects.iter().for_each(|project| project.assert_same_as_ninja(tool));
    }
    [cold, no_op, source, targets, analysis]
}

pub fn compare(bench: &Bench) {
    let (libraries, rounds) = (bench.settings.libraries, bench.settings.rounds);
    let tools = bench.among(&[Tool::Tenon, Tool::Baseline, Tool::Ninja, Tool::Just]);
    let [[cold], [no_op], [source], [targets], [analysis]] =
        rows([Project { bench: *bench, libraries }], &tools, rounds);
    table::usual_head(&format!("{} actions", 11 * libraries));
    [&cold, &no_op, &source].into_iter().zip(NAMES).for_each(|(row, name)| row.print_against(name, Tool::Ninja));
    let against =
        [targets.ratio(&no_op, Tool::Ninja, "Ninja's no-op"), targets.ratio(&no_op, Tool::Just, "justbuild's")];
    targets.print(NAMES[3], Unit::Time, &against);
    analysis.print_against(NAMES[4], Tool::Just);
    cold.print("Peak memory, cold", Unit::Memory, &[]);

    let tenons = bench.among(&[Tool::Tenon, Tool::Baseline]);
    let repeat = |sample: &dyn Fn(Tool, usize) -> Sample| Row::measure(&tenons, 5 * rounds, sample);
    let requests: [&[&str]; 3] = [&["-D", r#"{"DEBUG": true}"#], &["//lib0:lib0"], &[]];
    for request in requests {
        tenons.iter().for_each(|tool| _ = build_running(bench, *tool, 0, request));
    }
    let alternating = repeat(&|tool, round| {
        build_running(bench, tool, 0, requests[1]);
        build_running(bench, tool, 0, requests[round % 2 * 2])
    });
    alternating.print(
        "Back to another configuration",
        Unit::Time,
        &[alternating.ratio(&no_op, Tool::Ninja, "Ninja's no-op")],
    );
    let versions = [bench.read("lib0/h0.h"), b"int another_branch;\n".to_vec()];
    for version in versions.iter().rev() {
        bench.write("lib0/h0.h", version);
        tenons.iter().for_each(|tool| _ = bench.run(*tool, "build", &[]));
    }
    let branch = repeat(&|tool, round| {
        bench.write("lib0/h0.h", &versions[1 - round % 2]);
        build_running(bench, tool, 0, &[])
    });
    branch.print("Back to another branch", Unit::Time, &[branch.ratio(&no_op, Tool::Ninja, "Ninja's no-op")]);
    for command in ["explain", "query rdeps //lib0:lib0", "check"] {
        let row = repeat(&|tool, _| bench.run(tool, command, &[]));
        row.print(&format!("`{command}`"), Unit::Time, &[row.ratio(&analysis, Tool::Just, "justbuild's analysis")]);
    }
}

pub fn growth(bench: &Bench) {
    let (libraries, rounds) = (bench.settings.libraries, bench.settings.rounds);
    let sizes = [libraries, 10 * libraries].map(|count| (count, bench.folder.join(count.to_string())));
    let projects = sizes
        .each_ref()
        .map(|(libraries, folder)| Project { bench: Bench { folder, ..*bench }, libraries: *libraries });
    let rows = rows(projects, &[Tool::Tenon], rounds);
    table::head(&[&format!("{} actions", 110 * libraries), "Time", "Growth", "Peak memory", "Growth"]);
    for (name, [small, large]) in NAMES.into_iter().zip(rows) {
        let factor = |unit| {
            large.median(Tool::Tenon, unit).zip(small.median(Tool::Tenon, unit)).map(|(a, b)| format!("{:.1} ×", a / b))
        };
        let [time, memory] =
            [Unit::Time, Unit::Memory].map(|unit| [large.cell(Tool::Tenon, unit), factor(unit).unwrap_or_default()]);
        table::line(&[name, &time[0], &time[1], &memory[0], &memory[1]]);
    }
}
