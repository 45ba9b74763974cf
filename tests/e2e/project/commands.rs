//! The commands beside `build` and `test`, in a CMake and in a Meson project.

use crate::programs::{bash, has};
use crate::support::Space;
use crate::tools::commit;
use crate::tools::watch::Watch;

const CMAKE: &str = "cmake_minimum_required(VERSION 3.14)
project(p C)
file(READ version.txt version)
add_subdirectory(lib)
add_executable(app app.c)
target_link_libraries(app core)
add_executable(tool tool.c)
target_include_directories(tool PRIVATE first second)
enable_testing()
add_test(NAME works COMMAND app)
";

const MESON: &str = "project('p', 'c')
version = import('fs').read('version.txt')
subdir('lib')
test('works', executable('app', 'app.c', link_with: core))
executable('tool', 'tool.c', include_directories: ['first', 'second'])
";

/// For each tool that is installed, a project in which `app` needs `//lib:core`, and `tool` stands alone.
fn compiled_projects() -> impl Iterator<Item = (Space, &'static str)> {
    let tools = [
        ("cmake", "CMakeLists.txt", CMAKE, "add_library(core STATIC core.c)\n"),
        ("meson", "meson.build", MESON, "core = static_library('core', 'core.c')\n"),
    ];
    tools.into_iter().filter(|(tool, ..)| has(tool)).map(|(_, file, top, library)| {
        let space = Space::new();
        space.write(file, top).write(&format!("lib/{file}"), library).write("version.txt", "1").write("README", "");
        space.write("lib/core.h", "int used(void);\n").write("first/other.h", "").write("second/found.h", "");
        space.write("lib/core.c", "int used(void) {\n  return 0;\n}\nint unused(void) {\n  return 1;\n}\n");
        space.write("app.c", "#include \"lib/core.h\"\nint main(void) {\n  return used();\n}\n");
        space.write("tool.c", "#include <found.h>\nint main(void) {\n  return 0;\n}\n");
        (space, file)
    })
}

/// A project without a compiler. Its one command reads `extra.txt` without saying so, and its test reads `data.txt`.
fn scripted_project() -> Option<Space> {
    let space = Space::new();
    let description = "cmake_minimum_required(VERSION 3.14)
project(p NONE)
add_custom_command(OUTPUT out COMMAND sh ${CMAKE_SOURCE_DIR}/make.sh ${CMAKE_SOURCE_DIR} DEPENDS make.sh)
add_custom_target(made ALL DEPENDS out)
enable_testing()
add_test(NAME reads COMMAND sh check.sh WORKING_DIRECTORY ${CMAKE_SOURCE_DIR})
";
    space.write("CMakeLists.txt", description).write("extra.txt", "good\n").write("data.txt", "good\n");
    space.write("make.sh", "cat $1/extra.txt; grep good $1/extra.txt > out\n");
    space.write("check.sh", "cat data.txt; grep -q good data.txt || { echo failed >> log; exit 1; }\n");
    has("cmake").then_some(space)
}

#[test]
fn queries_go_by_the_manifest_and_by_what_was_read() {
    for (space, file) in compiled_projects() {
        let query = |words: &str| space.run(&Vec::from_iter(["query"].into_iter().chain(words.split(' '))));
        query("targets").ok().prints("//:app\n//:tool\n//lib:core\n");
        assert!(!query("reads app").says("no build has run //:app #0").stderr.contains("Done"));
        space.run(&["build"]).ok();
        for (words, expected) in [
            ("targets //lib/... --long", "//lib:core\tstatic library\n"),
            ("deps app", "//lib:core\n"),
            ("deps app --sources --depth 1", "//:app.c\n//lib:core\n//lib:core.h\n"),
            ("deps tool", ""),
            ("rdeps core", "//:app\n"),
            ("rdeps //lib:core.c", "//:app\n//lib:core\n"),
            ("rdeps lib/core.c --in core", "//lib:core\n"),
            ("path app //lib:core.c", "//:app\n//lib:core\n//lib:core.c\n"),
            ("owner lib/core.h", "//:app\n"),
            (&format!("owner {file}"), "//:app\n//:tool\n"),
        ] {
            query(words).ok().prints(expected);
        }
        query("path tool core").exits(1).says("does not depend on");
        query("owner README").exits(1);
        query("deps ap").exits(8).says("did you mean");
        assert!(query("deps app --format dot").ok().stdout.contains("\"//:app\" -> \"//lib:core\";"));
        let actions = query("actions app --json").ok().json();
        assert!(actions.as_array().unwrap().len() == 2 && actions[1]["output"][0] == "app", "{actions}");
        let (own, all) = (query("reads app").ok().stdout, query("reads").ok().stdout);
        assert!(own.contains("\n  lib/core.h\n") && !own.contains("found.h"), "{own}");
        assert!(all.contains("\n  lib/core.h\n") && all.contains("\n  second/found.h\n"), "{all}");
        // The questions have left the build on record.
        assert!(space.run(&["explain"]).ok().stdout.contains("core.c"));
        space.run(&["complete", "--", "build", "//l"]).ok().prints("//lib:core\n");
        space.run(&["complete", "--", "run", "t"]).ok().prints("tool\n");
    }
}

#[test]
fn a_target_is_affected_by_all_that_it_or_configuring_has_read() {
    const ALL: &str = "//:app\n//:tool\n//lib:core\n";
    for (space, file) in compiled_projects() {
        let affected = || space.run(&["affected", "--since", "HEAD"]).ok();
        commit(&space);
        affected().prints("");
        space.write("README", "new");
        affected().prints(ALL).says("3 targets count as affected");
        space.run(&["build"]).ok();
        // The last rows come after the project has been configured again.
        for (script, expected) in [
            ("echo >> README; touch app.c", ""),
            ("echo >> lib/core.c", "//:app\n//lib:core\n"),
            ("echo >> lib/core.h", "//:app\n"),
            ("touch first/found.h", "//:tool\n"),
            ("echo 2 > version.txt", ALL),
            (&format!("echo >> lib/{file}"), ALL),
            ("echo >> tool.c", "//:tool\n"),
        ] {
            commit(&space);
            bash(&space, script, &[]).ok();
            affected().prints(expected);
            space.run(&["build"]).ok();
            affected().prints(expected);
        }
        space.run(&["build", "--since", "HEAD"]).ok().says("1 target affected").says("Built //:tool");
        space.run(&["test", "--since", "HEAD"]).ok().says("PASS //:works");

        // The record is from before the header was included, so it says nothing of that.
        space.write("lib/core.c", "#include \"../first/other.h\"\nint used(void) { return 0; }\n");
        commit(&space);
        space.run(&["test", "--since", "HEAD"]).ok().says("0 tests");
        space.write("first/other.h", "\n");
        affected().prints("//:app\n//lib:core\n");
    }
}

#[test]
fn what_configuring_has_come_to_read_affects_everything() {
    let Some(space) = scripted_project() else { return };
    space.write("late.txt", "1").run(&["build"]).ok();
    space.write("CMakeLists.txt", space.read("CMakeLists.txt") + "file(READ late.txt late)\n").run(&["build"]).ok();
    commit(&space);
    space.write("README", "").run(&["affected", "--since", "HEAD"]).ok().prints("");
    space.write("late.txt", "2").run(&["affected", "--since", "HEAD"]).ok().prints("//:made\n");
}

#[test]
fn coverage_counts_each_run_by_itself() {
    for (space, _) in compiled_projects() {
        for _ in 0..2 {
            let table = space.run(&["coverage", "--lcov", "../lcov"]).ok().says("PASS //:works").stdout;
            assert!(table.lines().any(|row| row.starts_with("lib/core.c") && row.contains("2/4")), "{table}");
            let tracefile = space.read("../lcov");
            let files = Vec::from_iter(tracefile.lines().filter_map(|line| line.strip_prefix("SF:")));
            assert_eq!(files, ["app.c", "lib/core.c", "tool.c"]);
            assert!(tracefile.contains("FNDA:1,used\nFNDA:0,unused\n"), "{tracefile}");
        }
    }
}

#[test]
fn watching_follows_what_was_read_and_survives_every_failure() {
    let Some(space) = scripted_project() else { return };
    let description = space.read("CMakeLists.txt");
    space.write("CMakeLists.txt", format!("{description}include(more.cmake)\n"));
    let watch = Watch::start(space.write("more.cmake", "message(FATAL_ERROR broken)\n"), &["test", "--watch"]);
    watch.settles_on("broken");
    space.write("extra.txt", "bad input\n").write("more.cmake", "");
    watch.settles_on("bad input");
    space.write("extra.txt", "good\n");
    watch.settles_on("PASS //:reads");
    for (file, text, awaited) in [
        ("data.txt", "bad data\n", "FAIL //:reads"),
        // The failing test has written to the project, which has started no round.
        ("data.txt", "good again\n", "PASS //:reads"),
        ("extra.txt", "good too\n", "PASS //:reads"),
        ("more.cmake", "message(FATAL_ERROR anew)\n", "anew"),
        ("more.cmake", "", "PASS //:reads"),
    ] {
        space.write(file, text);
        let printed = watch.settles_on(awaited);
        assert!(printed.trim_start().starts_with(&format!("Starting again: {file} changed")), "{printed}");
    }
    // No event tells of a write through another name.
    bash(&space, "ln data.txt ../other; sleep 1; echo bad link > ../other", &[]).ok();
    watch.settles_on("bad link");
}

#[test]
fn no_option_or_subcommand_is_passed_over() {
    let Some(space) = scripted_project() else { return };
    for (words, name) in [
        ("analyse", "`analyse`"),
        ("describe made", "`describe`"),
        ("shell made", "`shell`"),
        ("rebuild", "`rebuild`"),
        ("check", "`check`"),
        ("rust-project", "`rust-project`"),
        ("query unused", "`query unused`"),
        ("query configs made", "`query configs`"),
        ("run --program x", "--program"),
        ("run --in-runfiles", "--in-runfiles"),
        ("build --features x", "--features"),
        ("build --show-runfiles", "--show-runfiles"),
        ("test --no-read-sets", "--no-read-sets"),
        ("install -o ../out --since HEAD", "`install --since`"),
    ] {
        let refusal = format!("{name} cannot apply to a CMake project\n  = help: ");
        assert_ne!(space.run(&Vec::from_iter(words.split(' '))).says(&refusal).code, Some(0));
    }
    for (subcommand, action) in [("build", "Generating out"), ("test", "//:reads")] {
        space.run(&[subcommand, "--trace", "../trace", "--profile", "../profile"]).ok();
        assert!(space.read("../trace").contains(action), "{}", space.read("../trace"));
        let profile: serde_json::Value = serde_json::from_str(&space.read("../profile")).unwrap();
        assert!(profile["subcommand"] == subcommand && !profile["actions"].as_object().unwrap().is_empty());
    }
    space.run(&["test", "--runs", "2"]).ok().ran(1);
    space.run(&["clean"]).ok();
    assert!(!space.path("tenon-out").exists());
}
