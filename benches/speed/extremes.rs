//! Shapes that test the scheduler, and sizes that test everything else.

use std::time::Instant;

use serde_json::json;

use crate::measure::{Bench, Tool};
use crate::real::{Script, cold};
use crate::table::{self, Row, Unit};

pub fn chain(bench: &Bench) {
    const LINKS: usize = 10;
    const SHORT: usize = 40;
    let (link, short) = (0.4, 0.05);
    let mut script = Script::default();
    let mut add = |output: String, input: String, seconds: f64| {
        script.add(&output, std::slice::from_ref(&input), &format!("sleep {seconds}; cp {input} {output}"));
        output
    };
    (0..SHORT).for_each(|at| _ = add(format!("out/a{at}"), "input".to_owned(), short));
    (0..LINKS).fold("input".to_owned(), |before, at| add(format!("out/z{at}"), before, link));
    bench.write("input", "");
    script.write(bench);
    let chain = LINKS as f64 * link;
    let best = chain.max((chain + SHORT as f64 * short) / bench.settings.jobs as f64);
    let tools = bench.among(&[Tool::Tenon, Tool::Baseline, Tool::Ninja]);
    let first = cold(bench, &tools);
    let again = Row::measure(&tools, bench.settings.rounds, |tool, _| {
        bench.append("input", "edit\n");
        bench.run(tool, "build", &[])
    });
    table::usual_head(&format!("A chain of {chain} s among {SHORT} short actions"));
    for (name, row) in [("First build", first), ("With recorded durations", again)] {
        let ratio = row.median(Tool::Tenon, Unit::Time).unwrap_or_default() / best;
        row.print(name, Unit::Time, &[format!("{ratio:.2} × the best possible")]);
    }
}

pub fn large(bench: &Bench) {
    let scale = bench.settings.libraries;
    let (inputs, files, bytes) = (50 * scale, 100 * scale, 2_000_000 * scale);
    (0..inputs).for_each(|at| bench.write(&format!("inputs/f{at}"), format!("input {at}\n")));
    (0..files).for_each(|at| bench.write(&format!("tree/d{}/f{at}", at / 100), format!("file {at}\n")));
    let count = |deps| json!({"type": "generic", "deps": [deps], "outs": ["n"], "cmds": ["find . -type f ! -name n | wc -l >n"]});
    let fill = format!("head -c {bytes} /dev/zero >big");
    bench.write("inputs/TARGETS", json!({"": count(json!(["GLOB", null, "f*"]))}).to_string());
    let output = json!({"type": "generic", "outs": ["big"], "cmds": [fill]});
    let tree = json!(["TREE", null, "tree"]);
    let one_file = json!({"type": "generic", "deps": [tree], "outs": ["one"], "cmds": ["cat tree/d0/f0 >one"]});
    bench.write("TARGETS", json!({"tree": count(tree), "one": one_file, "output": output}).to_string());
    bench.write("build.ninja", format!("builddir = out\nrule fill\n command = cd out; {fill}\nbuild out/big: fill\n"));
    bench.write("ROOT", "");
    bench.settle();
    let (tools, rounds) = (bench.among(&[Tool::Tenon, Tool::Baseline]), bench.settings.rounds);
    table::usual_head("Large cases");
    let show = |name: String, label: &str, count: Option<usize>, comparison: &str| {
        let cold = Row::measure(&tools, rounds, |tool, _| {
            bench.forget(tool);
            bench.run(tool, "build", &[label])
        });
        let no_op = Row::measure(&tools, 5 * rounds, |tool, _| bench.run(tool, "build", &[label]));
        if let Some(count) = count {
            bench.run(Tool::Tenon, "build", &[label, "-p"]);
            assert!(bench.printed().lines().any(|line| line == count.to_string()), "{}", bench.printed());
        }
        cold.print(&format!("{name}, cold"), Unit::Time, &[comparison.to_owned()]);
        no_op.print("Its no-op", Unit::Time, &[]);
        cold.print("Its peak memory", Unit::Memory, &[]);
        tools.iter().for_each(|tool| bench.forget(*tool));
    };
    let copying = |folder: &str| {
        let start = Instant::now();
        let script = format!("cp -r {folder} ../copy && rm -r ../copy");
        assert!(
            std::process::Command::new("sh")
                .args(["-c", &script])
                .current_dir(bench.path(""))
                .status()
                .is_ok_and(|it| it.success())
        );
        format!("`cp -r` and `rm -r` take {:.2} s", start.elapsed().as_secs_f64())
    };
    show(format!("One action with {inputs} inputs"), "//inputs", Some(inputs), &copying("inputs"));
    show(format!("A source `TREE` of {files} files"), "//:tree", Some(files), &copying("tree"));
    show("The same, of which one file is read".to_owned(), "//:one", None, "");
    let writing = bench.run(Tool::Ninja, "build", &[]).seconds;
    let start = Instant::now();
    blake3::Hasher::new()
        .update_reader(std::fs::File::open(bench.path("out/big")).expect("the output"))
        .expect("reading");
    let comparison =
        format!("Ninja takes {writing:.2} s, and BLAKE3 of the file {:.2} s", start.elapsed().as_secs_f64());
    bench.forget(Tool::Ninja);
    show(format!("An output of {} MB", bytes / 1_000_000), "//:output", None, &comparison);
}
