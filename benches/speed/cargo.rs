//! An untouched Cargo workspace, built by tenon and by Cargo.

use std::path::Path;
use std::process::Command;
use std::time::Instant;

use crate::measure::Bench;
use crate::table;

const MEMBERS: usize = 8;
/// Of the types in each member, which make it take about as long to compile as a small real crate.
const TYPES: usize = 40;

#[derive(Clone, Copy, PartialEq)]
enum Builder {
    Tenon,
    Cargo,
    IncrementalTenon,
    IncrementalCargo,
}

const BUILDERS: [Builder; 4] = [Builder::Tenon, Builder::Cargo, Builder::IncrementalTenon, Builder::IncrementalCargo];

/// Half of the members form a chain, and the others stand alone. The crates from the registry are tenon's own.
fn write_workspace(bench: &Bench) {
    bench.write("Cargo.toml", "[workspace]\nmembers = [\"crates/*\"]\nresolver = \"2\"\n");
    for member in 0..MEMBERS {
        let mut manifest = format!("[package]\nname = \"part{member}\"\nversion = \"0.1.0\"\nedition = \"2021\"\n");
        manifest += "[dependencies]\nserde = { version = \"1\", features = [\"derive\"] }\nserde_json = \"1\"\n";
        if (1..MEMBERS / 2).contains(&member) {
            manifest += &format!("part{0} = {{ path = \"../part{0}\" }}\n", member - 1);
        }
        let item = |number| {
            format!(
                "#[derive(serde::Serialize, serde::Deserialize)]\npub struct Item{number} {{ name: String, size: u32 }}\n\
                 pub fn read{number}(text: &str) -> Option<Item{number}> {{ serde_json::from_str(text).ok() }}\n"
            )
        };
        let source: String = (0..TYPES).map(item).collect();
        bench.write(&format!("crates/part{member}/Cargo.toml"), manifest);
        bench.write(
            &format!("crates/part{member}/src/lib.rs"),
            source + "#[test]\nfn reads() { assert!(read0(\"\").is_none()); }\n",
        );
    }
    let mut lock = Command::new("cargo");
    assert!(
        lock.args(["generate-lockfile", "--offline"])
            .current_dir(bench.path(""))
            .output()
            .expect("cargo")
            .status
            .success()
    );
    bench.settle();
}

fn state_folder(bench: &Bench, builder: Builder) -> std::path::PathBuf {
    bench.folder.join(["tenon", "target", "incremental-tenon", "incremental-target"][builder as usize])
}

/// The seconds that `subcommand` takes in `folder`, and what it printed.
fn run(bench: &Bench, builder: Builder, subcommand: &str, folder: &Path) -> (f64, String) {
    let is_tenon = matches!(builder, Builder::Tenon | Builder::IncrementalTenon);
    let mut command = Command::new(if is_tenon { env!("CARGO_BIN_EXE_tenon") } else { "cargo" });
    command.args([subcommand, "--offline", &format!("-j{}", bench.settings.jobs)]).current_dir(folder);
    // What `cargo bench` has set must not reach either tool.
    let kept = ["PATH", "HOME", "CARGO_HOME", "RUSTUP_HOME"].map(|name| Some(name).zip(std::env::var_os(name)));
    command.env_clear().envs(kept.into_iter().flatten());
    command.args((builder == Builder::IncrementalTenon).then_some("--incremental"));
    command.arg(if is_tenon { "--local-build-root" } else { "--target-dir" });
    command.arg(state_folder(bench, builder));
    command.env("CARGO_INCREMENTAL", if builder == Builder::IncrementalCargo { "1" } else { "0" });
    let start = Instant::now();
    let output = command.output().expect("starting the tool");
    let printed = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{printed}");
    (start.elapsed().as_secs_f64(), printed)
}

/// Prints the median times of `subcommand`. The builders take turns, and `prepare` runs before each.
fn row(bench: &Bench, name: &str, subcommand: &str, rounds: usize, prepare: impl Fn(usize)) {
    let mut times = BUILDERS.map(|_| Vec::new());
    for round in 0..rounds {
        prepare(round);
        for builder in BUILDERS {
            times[builder as usize].push(run(bench, builder, subcommand, &bench.path("")).0);
        }
    }
    let medians = times.map(|mut times| {
        times.sort_by(f64::total_cmp);
        times[times.len() / 2]
    });
    let [tenon, cargo, incremental_tenon, incremental_cargo] = medians;
    let ratios = format!(
        "{:.2} ×; both incremental {:.2} ×; only Cargo incremental {:.2} ×",
        tenon / cargo,
        incremental_tenon / incremental_cargo,
        tenon / incremental_cargo
    );
    let seconds = medians.map(|time| format!("{time:.3} s"));
    table::line(&[name, &seconds[0], &seconds[1], &seconds[2], &seconds[3], &ratios]);
}

pub fn compare(bench: &Bench) {
    write_workspace(bench);
    let rounds = bench.settings.rounds;
    let forget = |_| {
        for builder in BUILDERS {
            // In the first round there is nothing to remove.
            let _ = std::fs::remove_dir_all(state_folder(bench, builder));
        }
        let _ = std::fs::remove_dir_all(bench.path("tenon-out"));
    };
    let edit = |name: &'static str| {
        move |round| bench.append("crates/part2/src/lib.rs", &format!("pub fn {name}{round}() {{}}\n"))
    };
    table::head(&["A Cargo workspace", "tenon", "Cargo", "tenon, incremental", "Cargo, incremental", "Ratios"]);
    row(bench, "Cold build", "build", rounds, forget);
    row(bench, "No-op", "build", 5 * rounds, |_| {});
    row(bench, "One edit", "build", rounds, edit("built"));
    row(bench, "First tests", "test", 1, |_| {});
    row(bench, "Tests after one edit", "test", rounds, edit("tested"));

    let second = bench.folder.join("second");
    assert!(Command::new("cp").arg("-r").args([&bench.path(""), &second]).status().expect("cp").success());
    let (seconds, printed) = run(bench, Builder::Tenon, "test", &second);
    assert!(printed.contains(" 0 actions run"), "a second checkout ran actions:\n{printed}");
    table::line(&["Tests in a second checkout", &format!("{seconds:.3} s"), "", "", "", "no action runs"]);
}
