//! An untouched CMake project, beside CMake with Ninja, ccache and CTest. Every tool has its default settings.

use std::fmt::Write;
use std::process::Command;

use crate::clones::{BOTH, TENON, clone, commits, folder_of, history, print, sh};
use crate::measure::{Bench, Tool};
use crate::real;
use crate::table::{self, Row};

const WITH_CCACHE: &str =
    "cmake -B build -G Ninja -DCMAKE_C_COMPILER_LAUNCHER=ccache -DCMAKE_CXX_COMPILER_LAUNCHER=ccache";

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

fn cold(bench: &Bench, commit: &str) {
    let row = Row::measure(&BOTH, bench.settings.rounds, |tool, _| {
        clone(bench, folder_of(tool), commit);
        sh(bench, &format!("rm -rf ../.cache; cmake -S {0} -B {0}/build -G Ninja", folder_of(tool)));
        let ninja = if tool == Tool::Tenon { format!("{TENON} ninja") } else { "ninja".to_owned() };
        sh(bench, &format!("exec {ninja} -C {}/build", folder_of(tool)))
    });
    print("Cold build, against Ninja", &row);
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
    let commits = commits(bench, write_lua);
    let last = commits.last().expect("a commit");
    table::head(&["A CMake project", "tenon", "Its own tools", "Ratio"]);
    cold(bench, last);
    for (in_new_clones, option) in [(false, ""), (true, "--sandbox=landlock")] {
        history(bench, &commits, in_new_clones, |tool, is_new| match tool {
            Tool::Tenon => format!("{TENON} test {option}"),
            _ => format!("{}; ninja -C build; ctest --test-dir build", if is_new { WITH_CCACHE } else { ":" }),
        });
    }
    second_checkout(bench, last);
    no_op(bench);
}
