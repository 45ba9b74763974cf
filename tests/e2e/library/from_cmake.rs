//! `tenon import cmake`.

use crate::gate::docs::run_examples;
use crate::programs::{bash, has};
use crate::support::Space;

const TOP: &str = r#"
cmake_minimum_required(VERSION 3.20)
project(sample C CXX)
enable_testing()
set(GREETING "it's \\\"$(odd)\\\"")
configure_file(config.h.in config.h)
add_library(objects OBJECT src/object.c)
add_library(core SHARED src/core.c src/special.c $<TARGET_OBJECTS:objects>)
set_target_properties(objects PROPERTIES POSITION_INDEPENDENT_CODE ON)
set_target_properties(core PROPERTIES VERSION 1.2.3 SOVERSION 1)
set_source_files_properties(src/special.c PROPERTIES COMPILE_DEFINITIONS SPECIAL=2)
target_include_directories(core PUBLIC include ${CMAKE_BINARY_DIR})
target_link_libraries(core PRIVATE m)
add_executable(generate src/generate.c)
add_custom_target(manual COMMAND true)
add_subdirectory(checks)
"#;

const CHECKS: &str = r#"
add_custom_command(OUTPUT made.h COMMAND generate > made.h)
add_executable(check check.cpp ${CMAKE_CURRENT_BINARY_DIR}/made.h)
target_include_directories(check PRIVATE ${CMAKE_CURRENT_BINARY_DIR})
target_compile_definitions(check PRIVATE DATA="${CMAKE_CURRENT_SOURCE_DIR}/data.txt")
target_link_libraries(check core)
add_test(NAME check COMMAND check)
add_test(NAME matches COMMAND check one)
add_test(NAME misses COMMAND check)
add_test(NAME inverted COMMAND check one)
add_test(NAME scripted COMMAND ${CMAKE_COMMAND} -P absent.cmake)
set_tests_properties(matches PROPERTIES PASS_REGULAR_EXPRESSION "it's ..\\(odd")
set_tests_properties(misses PROPERTIES PASS_REGULAR_EXPRESSION "never")
set_tests_properties(inverted PROPERTIES WILL_FAIL ON)
"#;

const CHECK: &str = r#"
#include <cstdio>
#include "config.h"
#include "made.h"
#include "../src/table.txt"
extern "C" {
#include <core.h>
}
int main(int count, char **) {
    std::puts(GREETING);
    return count > 1 || core() != MADE + TABLE || !std::fopen(DATA, "r");
}
"#;

fn project() -> Space {
    let space = Space::new();
    space.write("CMakeLists.txt", TOP).write("config.h.in", "#define GREETING \"@GREETING@\"\n");
    space.write("include/core.h", "int core(void);\n").write("include/unread.h", "");
    space.write("src/core.c", "int object(void), special(void); int core(void) { return object() + special(); }\n");
    space.write("src/object.c", "int object(void) { return 5; }\n").write("src/table.txt", "#define TABLE 4\n");
    space.write("src/special.c", "int special(void) { return SPECIAL; }\n");
    space.write("src/generate.c", "#include <stdio.h>\nint main(void) { puts(\"#define MADE 3\"); }\n");
    space.write("checks/CMakeLists.txt", CHECKS).write("checks/check.cpp", CHECK).write("checks/data.txt", "");
    space
}

#[test]
fn a_project_builds_without_cmake_and_its_tests_get_ctests_verdicts() {
    if !has("cmake") || !has("make") || !has("c++") {
        return;
    }
    let space = project();
    bash(&space, "tenon import cmake", &[])
        .ok()
        .says("CMakeLists.txt:15: left out the custom target \"manual\"")
        .says("checks/CMakeLists.txt:11: left out the test \"scripted\", as it runs CMake");
    for file in ["TARGETS", "checks/TARGETS", "cmake-generated/config.h"] {
        assert!(!space.read(file).contains(std::env::temp_dir().to_str().unwrap()), "{file}");
    }
    space.run(&["fmt", "--check"]).ok();
    space.run(&["build", "-P", "libcore.so.1.2.3"]).ok();
    let passing = ["test", "//checks:check.test", "//checks:matches", "//checks:inverted"];
    space.run(&passing).ok();
    space.write("include/unread.h", "#error\n").run(&passing).ok().ran(0);
    assert_ne!(space.run(&["test", "//checks:misses"]).says("matches nothing").code, Some(0));
}

#[test]
fn a_failure_or_a_file_in_the_way_leaves_every_file_as_it_was() {
    if !has("cmake") || !has("make") {
        return;
    }
    let space = Space::new();
    bash(&space, "tenon import cmake", &[]).exits(8).says("there is no CMakeLists.txt");
    space.write("CMakeLists.txt", "project(a NONE)\nmessage(FATAL_ERROR broken)\n").write("TARGETS", "mine");
    bash(&space, "tenon import cmake", &[]).exits(8).says("CMakeLists.txt:2").says("broken");
    bash(&space, "tenon=$(command -v tenon); PATH=/nowhere $tenon import cmake", &[])
        .exits(16)
        .says("cannot run cmake");
    bash(space.write("CMakeLists.txt", "project(a NONE)\n"), "tenon import cmake", &[]).exits(32).says("--force");
    assert!(space.read("TARGETS") == "mine" && !space.path("tenon.json").exists());
    bash(&space, "tenon import cmake --force && tenon build", &[]).ok();
}

#[test]
fn the_manuals_example_works_as_printed() {
    if has("cmake") && has("make") {
        run_examples(include_str!("../../../docs/from-cmake.md"));
    }
}
