//! Against BuildBox on loopback: tenon beside justbuild, what an action costs on the wire, and what latency adds.

#[path = "../../tests/e2e/remote/workload.rs"]
mod generated;
#[path = "../../tests/e2e/remote/proxy.rs"]
pub mod proxy;
#[expect(dead_code, reason = "only the tests start the other server")]
#[path = "../../tests/e2e/remote/servers.rs"]
pub mod servers;

use std::path::Path;
use std::time::Duration;

use self::proxy::Proxy;
use self::servers::{Kind, Server};
use crate::measure::{Bench, Sample, Tool};
use crate::table::{self, Row, Unit};
use crate::workload;

pub const ROUND_TRIP: Duration = Duration::from_millis(20);
/// justbuild has as many actions in flight as `-J` says. It gets the better of its default and this.
const JUSTBUILD_JOBS: [&str; 2] = ["2", "64"];

/// Installs from an empty build root. tenon must run `count` actions.
pub fn install(bench: &Bench, tool: Tool, count: usize, options: &[&str]) -> Sample {
    bench.forget(tool);
    let folder = ["../tenon.out", "", "../just.out"][tool as usize];
    let _ = std::fs::remove_dir_all(bench.path(folder));
    let sample = bench.run(tool, "install", &[&["--compatible", "-o", folder], options].concat());
    assert!(tool == Tool::Just || bench.printed().contains(&format!(": {count} action")), "{}", bench.printed());
    sample
}

pub fn run(bench: &Bench) {
    let Some(programs) = servers::programs() else {
        return println!("\nThe part `remote` is left out: TENON_PEERS names no folder with BuildBox.");
    };
    let libraries = (bench.settings.libraries / 10).max(1);
    workload::monorepo(bench, libraries);
    bench.settle();
    beside_justbuild(bench, &programs, 11 * libraries);
    costs(bench, &programs, 11 * libraries);
    latency(bench, &programs, libraries);
}

fn beside_justbuild(bench: &Bench, programs: &Path, actions: usize) {
    let (mut cold, mut warm): ([Row; 2], [Row; 2]) = Default::default();
    let just = bench.among(&[Tool::Just]).into_iter().flat_map(|tool| [(tool, 0), (tool, 1)]);
    let contenders: Vec<(Tool, usize)> = [(Tool::Tenon, 0)].into_iter().chain(just).collect();
    for _ in 0..bench.settings.rounds {
        for &(tool, variant) in &contenders {
            let server = Server::start(programs, Kind::BuildBox);
            let options = ["-r", &server.address, "-J", JUSTBUILD_JOBS[variant]];
            let rows = if tool == Tool::Tenon { 0..2 } else { variant..variant + 1 };
            let sample = install(bench, tool, actions, &options);
            cold[rows.clone()].iter_mut().for_each(|row| row.add(tool, sample));
            for _ in 0..3 {
                let sample = install(bench, tool, 0, &options);
                warm[rows.clone()].iter_mut().for_each(|row| row.add(tool, sample));
            }
            let installed = |folder| generated::listing(&bench.path(folder));
            assert!(tool == Tool::Tenon || installed("../just.out") == installed("../tenon.out"), "the outputs differ");
        }
    }
    table::head(&[&format!("{actions} actions on BuildBox"), "tenon", "justbuild", "with -J", "Ratio"]);
    for (name, rows) in [("Cold", cold), ("Warm server, empty build root", warm)] {
        let time = |at: &usize| rows[*at].median(Tool::Just, Unit::Time).unwrap_or_default();
        let best = (0..2).min_by(|a, b| time(a).total_cmp(&time(b))).unwrap_or_default();
        let [tenon, just] = [Tool::Tenon, Tool::Just].map(|tool| rows[best].cell(tool, Unit::Time));
        table::line(&[
            name,
            &tenon,
            &just,
            JUSTBUILD_JOBS[best],
            &rows[best].ratio(&rows[best], Tool::Just, "justbuild"),
        ]);
    }
}

/// Through a proxy that counts.
fn costs(bench: &Bench, programs: &Path, actions: usize) {
    table::head(&[&format!("{actions} actions"), "Time", "Bytes up, each", "Bytes down, each", "Peak memory"]);
    for option in ["-r", "--remote-cache"] {
        let server = Server::start(programs, Kind::BuildBox);
        for (name, count) in [("cold", actions), ("warm", 0)] {
            let proxy = Proxy::start(&server.address, Duration::ZERO);
            let row = Row::measure(&[Tool::Tenon], 1, |tool, _| install(bench, tool, count, &[option, &proxy.address]));
            let [up, down] = proxy.line().bytes.map(|bytes| (bytes / actions as u64).to_string());
            let [time, memory] = [Unit::Time, Unit::Memory].map(|unit| row.cell(Tool::Tenon, unit));
            table::line(&[&format!("`{option}`, {name}"), &time, &up, &down, &memory]);
        }
    }
}

/// Warm builds of chains of actions, more of them and longer ones, with and without a distant server.
fn latency(bench: &Bench, programs: &Path, scale: usize) {
    let server = Server::start(programs, Kind::BuildBox);
    let [near, far] = [Duration::ZERO, ROUND_TRIP].map(|delay| Proxy::start(&server.address, delay));
    table::head(&["Warm: chains × depth", "Actions", "No latency", "20 ms", "Added, in round trips", "Peak memory"]);
    let narrow = scale.div_ceil(4);
    for (width, depth) in [(narrow, 4), (scale, 4), (4 * scale, 4), (narrow, 8), (narrow, 16)] {
        std::fs::remove_dir_all(bench.path("")).expect("removing");
        generated::chains(&bench.path(""), width, depth);
        bench.run(Tool::Tenon, "build", &["-r", &server.address]);
        let mut rows: [Row; 2] = Default::default();
        for _ in 0..3 * bench.settings.rounds {
            for (row, proxy) in rows.iter_mut().zip([&near, &far]) {
                row.add(Tool::Tenon, install(bench, Tool::Tenon, 0, &["-r", &proxy.address]));
            }
        }
        let [near, far] = rows.each_ref().map(|row| row.median(Tool::Tenon, Unit::Time).unwrap_or_default());
        table::line(&[
            &format!("{width} × {depth}"),
            &(width * depth).to_string(),
            &rows[0].cell(Tool::Tenon, Unit::Time),
            &rows[1].cell(Tool::Tenon, Unit::Time),
            &format!("{:.1}", (far - near) / ROUND_TRIP.as_secs_f64()),
            &rows[1].cell(Tool::Tenon, Unit::Memory),
        ]);
    }
}
