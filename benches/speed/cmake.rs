//! An untouched CMake project, beside CMake with Ninja, ccache and CTest. Every tool has its default settings.

use std::fmt::Write;
use std::process::Command;

use crate::measure::{Bench, Sample, Tool};
use crate::real;
use crate::table::{self, Row, Unit};

const BOTH: [Tool; 2] = [Tool::Tenon, Tool::Ninja];
const TENON: &str = env!("CARGO_BIN_EXE_tenon");
const WITH_CCACHE: &str =
    "cmake -B build -G Ninja -DCMAKE_C_COMPILER_LAUNCHER=ccache -DCMAKE_CXX_COMPILER_LAUNCHER=ccache";

/// Times a script. The caches of tenon and ccache lie in the benchmark's folder, which is the home folder.
fn sh(bench: &Bench, script: &str) -> Sample {
    let mut command = Command::new("sh");
    command.args(["-ec", script]);
    bench.time(command).unwrap_or_else(|failure| panic!("{failure}"))
}

fn print(name: &str, row: &Row) {
    let [ours, theirs] = BOTH.map(|tool| row.median(tool, Unit::Time).unwrap_or_default());
    let cells = BOTH.map(|tool| row.cell(tool, Unit::Time));
    table::line(&[name, &cells[0], &cells[1], &format!("{:.2} ×", ours / theirs)]);
}

/// Makes a repository of Lua with a few commits, for a run without `--checkout`.
fn write_lua(bench: &Bench) {
    let sources = Vec::from_iter(real::copy_lua(bench).into_iter().filter(|name| name.ends_with(".c")));
    bench.write(
        "check.c",
        "#include \"lauxlib.h\"\nint main(void) { return luaL_loadstring(luaL_newstate(), \"x = 1\"); }\n",
    );
    let targets = format!(
        "add_library(lua {})\nadd_executable(check check.c)\ntarget_link_libraries(check lua m)",
        sources.join(" ")
    );
    let start = "cmake_minimum_required(VERSION 3.20)\nproject(lua C)\nenable_testing()";
    bench.write("CMakeLists.txt", format!("{start}\n{targets}\nadd_test(NAME runs COMMAND check)\n"));
    let commit = "git add -A; git -c user.name=b -c user.email=b@example.invalid commit -qm change";
    sh(
        bench,
        &format!(
            "git init -q; {commit}; for file in lvm.c lzio.h; do echo '/* An edit. */' >> $file; {commit}; done; mv .git ../origin"
        ),
    );
}

/// Replaces the workspace by a new clone, in which each tool has a folder of its own.
fn clone(bench: &Bench, folder: &str, commit: &str) {
    sh(bench, &format!("rm -rf {folder}; git clone -qn ../origin {folder}; git -C {folder} checkout -q {commit}"));
}

fn folder_of(tool: Tool) -> &'static str {
    if tool == Tool::Tenon { "ours" } else { "theirs" }
}

fn cold(bench: &Bench, commit: &str) {
    let row = Row::measure(&BOTH, bench.settings.rounds, |tool, _| {
        clone(bench, folder_of(tool), commit);
        sh(bench, &format!("rm -rf ../.cache; cmake -S {0} -B {0}/build -G Ninja", folder_of(tool)));
        let ninja = if tool == Tool::Tenon { format!("{TENON} ninja") } else { "ninja".to_owned() };
        sh(bench, &format!("exec {ninja} -C {}/build", folder_of(tool)))
    });
    print("Cold build, against Ninja", &row);
}

/// Builds and tests each of `commits` after the first, which fills the caches. With `in_new_clones` it is done as in CI.
fn history(bench: &Bench, commits: &[String], in_new_clones: bool) {
    let mut seconds = [0.0; 2];
    sh(bench, "rm -rf ../.cache");
    for (position, commit) in commits.iter().enumerate() {
        for (tool, total) in BOTH.into_iter().zip(&mut seconds) {
            let (folder, is_new) = (folder_of(tool), in_new_clones || position == 0);
            if is_new {
                clone(bench, folder, commit)
            } else {
                _ = sh(bench, &format!("git -C {folder} checkout -q {commit}"))
            }
            let work = match tool {
                Tool::Tenon => format!("{TENON} test{}", if in_new_clones { " --sandbox=landlock" } else { "" }),
                _ => format!("{}; ninja -C build; ctest --test-dir build", if is_new { WITH_CCACHE } else { ":" }),
            };
            let sample = sh(bench, &format!("cd {folder}; export GITHUB_RUN_ID={position}; {work}"));
            *total += if position > 0 { sample.seconds } else { 0.0 };
        }
    }
    let mut row = Row::default();
    BOTH.into_iter().zip(seconds).for_each(|(tool, seconds)| row.add(tool, Sample { seconds, bytes: 0.0 }));
    let place = if in_new_clones { "a new clone each, under Landlock" } else { "one checkout" };
    print(&format!("Build and test of {} commits in {place}", commits.len() - 1), &row);
}

/// Counts the compiles in a second checkout, after a build in the first.
fn second_checkout(bench: &Bench, commit: &str) {
    for folder in ["ours", "theirs", "ours-2", "theirs-2"] {
        clone(bench, folder, commit);
    }
    let theirs = |folder| {
        format!("(cd {folder}; export CCACHE_BASEDIR=$PWD; ccache -z; {WITH_CCACHE}; ninja -C build) > /dev/null")
    };
    sh(
        bench,
        &format!("{}; {}; ccache --print-stats | sed -n 's/^cache_miss\\t//p'", theirs("theirs"), theirs("theirs-2")),
    );
    let misses = bench.printed().lines().last().unwrap_or_default().to_owned();
    sh(bench, &format!("cd ours; {TENON} build; cd ../ours-2; {TENON} build; {TENON} explain --all"));
    let compiles = bench.printed().lines().filter(|line| line.starts_with("  Building ")).count();
    table::line(&["Compiles in a second checkout, against ccache with `base_dir`", &compiles.to_string(), &misses, ""]);
}

/// A generated project with five edges for each of `--libraries`.
fn no_op(bench: &Bench) {
    let (count, mut lists) =
        (bench.settings.libraries, "cmake_minimum_required(VERSION 3.20)\nproject(many C)\n".to_owned());
    for library in 0..count {
        let sources = Vec::from_iter((0..4).map(|source| format!("l{library}/s{source}.c")));
        bench.write(&format!("many/l{library}/own.h"), "#include <stdio.h>\n");
        sources
            .iter()
            .for_each(|source| bench.write(&format!("many/{source}"), "#include <own.h>\nstatic FILE *file;\n"));
        let _ = writeln!(
            lists,
            "add_library(l{library} {})\ntarget_include_directories(l{library} PRIVATE l{library})",
            sources.join(" ")
        );
    }
    bench.write("many/CMakeLists.txt", lists);
    let build = |tool| {
        let mut command = Command::new(if tool == Tool::Tenon { TENON } else { "ninja" });
        command.args((tool == Tool::Tenon).then_some("ninja")).args(["-C", &format!("many/{}", folder_of(tool))]);
        bench.time(command).unwrap_or_else(|failure| panic!("{failure}"))
    };
    BOTH.into_iter().for_each(|tool| _ = sh(bench, &format!("cmake -S many -B many/{} -G Ninja", folder_of(tool))));
    print(
        &format!("Cold build of {} tiny edges, against Ninja", 5 * count),
        &Row::measure(&BOTH, 1, |tool, _| build(tool)),
    );
    bench.settle();
    build(Tool::Tenon);
    let row = Row::measure(&BOTH, 5 * bench.settings.rounds, |tool, _| {
        let sample = build(tool);
        assert!(bench.printed().ends_with("no work to do.\n"), "{}", bench.printed());
        sample
    });
    print("Its no-op", &row);
}

pub fn compare(bench: &Bench) {
    let checkout = &bench.settings.checkout;
    bench.write("README", "");
    match &checkout.checkout {
        Some(folder) => {
            let mut git = Command::new("git");
            git.args(["clone", "-q", "--bare"]).arg(folder.canonicalize().expect("the checkout")).arg("../origin");
            bench.time(git).unwrap_or_else(|failure| panic!("{failure}"));
        }
        None => write_lua(bench),
    }
    sh(
        bench,
        &format!(
            "rm -rf ./*; git --git-dir ../origin rev-list --first-parent --reverse -n {} HEAD",
            checkout.commits + 1
        ),
    );
    let commits = Vec::from_iter(bench.printed().lines().map(str::to_owned));
    let last = commits.last().expect("a commit");
    table::head(&["A CMake project", "tenon", "Its own tools", "Ratio"]);
    cold(bench, last);
    history(bench, &commits, false);
    history(bench, &commits, true);
    second_checkout(bench, last);
    no_op(bench);
}
