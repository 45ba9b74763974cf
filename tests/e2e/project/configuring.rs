//! When a project configures again.

use super::cmake::project;
use super::sh;
use crate::support::Space;

/// What configuring has last written to the file `said`, after `change` and a build.
#[track_caller]
fn said_after(space: &Space, change: &str) -> String {
    sh(space, &format!("{change}; tenon build; cat tenon-out/.build/cmake/said")).stdout
}

const SAYS: &str = "file(WRITE ${CMAKE_BINARY_DIR}/said \"${A}${B}\")";

#[test]
fn asking_git_hides_neither_a_file_that_was_read_nor_a_new_tag() {
    let asks = "execute_process(COMMAND git describe --tags --dirty=+ OUTPUT_VARIABLE A WORKING_DIRECTORY ${CMAKE_SOURCE_DIR})";
    let Some(space) = project("NONE", &format!("{asks}\nfile(STRINGS VERSION B)\n{SAYS}")) else { return };
    let start = "echo 1 > VERSION; echo > other; git init -q; git add .; git commit -qm A; git tag a";
    assert_eq!(said_after(&space, start), "a\n1");
    sh(&space, "echo more > other; tenon build").ran(0);
    assert_eq!(said_after(&space, "echo 2 > VERSION"), "a+\n2");
    assert_eq!(said_after(&space, "git commit -qam B; git tag b"), "b\n2");
    sh(&space, "tenon build").ran(0);
}

#[test]
fn a_file_outside_and_a_variable_that_a_script_names_count() {
    let Some(space) = project("NONE", &format!("file(STRINGS ../VERSION A)\ninclude(b.cmake)\n{SAYS}")) else { return };
    space.write("b.cmake", "set(B $ENV{FLAVOUR})");
    assert_eq!(said_after(&space, "echo 1 > ../VERSION"), "1");
    assert_eq!(said_after(&space, "echo 2 > ../VERSION"), "2");
    assert_eq!(said_after(&space, "export FLAVOUR=sweet"), "2sweet");
    sh(&space, "FLAVOUR=sweet OTHER=1 tenon build").ran(0);
}

#[test]
fn a_run_that_is_not_kept_is_watched_all_the_same() {
    let body = format!(
        "file(WRITE ../outside x)\nfile(STRINGS VERSION A)\nfile(GLOB B RELATIVE ${{CMAKE_SOURCE_DIR}}/d d/*)\n{SAYS}"
    );
    let Some(space) = project("NONE", &body) else { return };
    assert_eq!(said_after(&space, "mkdir d; echo 1 > VERSION"), "1");
    sh(&space, "tenon build").ran(0);
    assert_eq!(said_after(&space, "echo 2 > VERSION"), "2");
    assert_eq!(said_after(&space, "touch d/new"), "2new");
}

#[test]
fn a_project_that_the_outer_one_leaves_out_is_not_taken_for_that() {
    let Some(space) = project("NONE", "add_subdirectory(part)") else { return };
    let own = "cmake_minimum_required(VERSION 3.20)\nproject(own NONE)";
    space.write("part/CMakeLists.txt", own).write("example/CMakeLists.txt", own);
    sh(&space, "git init -q; cd part; tenon build; cd ../example; ! tenon build")
        .says("example is no part of the project");
    sh(&space, "cd example; tenon build -w .; test -d tenon-out");
}
