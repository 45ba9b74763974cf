//! An untouched Cargo workspace of the user's, beside Cargo. Both have their default settings.

use crate::clones::{BOTH, TENON, clone, commits, folder_of, history, print, sh};
use crate::measure::{Bench, Sample, Tool};
use crate::table::{self, Row};
use tenon_base::text::shell_word;

/// The start of a script, which lets it find the toolchain and the crates of the user.
fn toolchain() -> String {
    let home = std::env::home_dir().unwrap_or_default();
    let variables = [("PATH", ""), ("CARGO_HOME", ".cargo"), ("RUSTUP_HOME", ".rustup")].map(|(name, usual)| {
        let value = std::env::var_os(name).unwrap_or(home.join(usual).into());
        format!("{name}={}", shell_word(&value.to_string_lossy()))
    });
    format!("export {}", variables.join(" "))
}

fn run(bench: &Bench, tool: Tool, subcommand: &str) -> Sample {
    let program = if tool == Tool::Tenon { TENON } else { "cargo" };
    sh(bench, &format!("{}; cd {}; exec {program} {subcommand}", toolchain(), folder_of(tool)))
}

fn daily_loop(bench: &Bench, commit: &str) {
    let rounds = bench.settings.rounds;
    let cold = Row::measure(&BOTH, rounds, |tool, _| {
        clone(bench, folder_of(tool), commit);
        sh(bench, &format!("{}; cd {}; cargo fetch", toolchain(), folder_of(tool)));
        if tool == Tool::Tenon {
            sh(bench, "rm -rf ../.cache");
        }
        run(bench, tool, "build")
    });
    print("Cold `build`", &cold);
    bench.settle();
    run(bench, Tool::Tenon, "build");
    print("No-op", &Row::measure(&BOTH, 5 * rounds, |tool, _| run(bench, tool, "build")));
    for subcommand in ["build", "check"] {
        BOTH.into_iter().for_each(|tool| _ = run(bench, tool, subcommand));
        for file in &bench.settings.checkout.edit {
            let row = Row::measure(&BOTH, 5 * rounds, |tool, round| {
                // An unused function would leave the program as it was, so that tenon would not have to copy it.
                let item = format!("#[used]\nstatic ADDED_FOR_{}_{round}: u8 = 1;\n", subcommand.to_uppercase());
                bench.append(&format!("{}/{file}", folder_of(tool)), &item);
                run(bench, tool, subcommand)
            });
            print(&format!("`{subcommand}` after an edit of `{file}`"), &row);
        }
    }
}

pub fn compare(bench: &Bench) {
    if bench.settings.checkout.checkout.is_none() {
        return println!("The part `cargo` needs --checkout.");
    }
    let commits = commits(bench, |_| {});
    table::head(&["A Cargo workspace", "tenon", "Cargo", "Ratio"]);
    daily_loop(bench, commits.last().expect("a commit"));
    if commits.len() > 1 {
        history(bench, &commits, true, |tool, _| {
            let work = match tool {
                Tool::Tenon => format!("{TENON} test --sandbox=landlock"),
                _ => "trap 'sccache --stop-server' EXIT; RUSTC_WRAPPER=sccache cargo test --workspace".to_owned(),
            };
            // sccache cannot keep what the incremental compiler makes.
            format!("{} CI=true CARGO_INCREMENTAL=0; {work}", toolchain())
        });
    }
}
