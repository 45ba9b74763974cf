//! CMake projects, as they are.

use super::sh;
use crate::programs::has;
use crate::support::Space;

pub fn project(languages: &str, body: &str) -> Option<Space> {
    let space = has("cmake").then(Space::new)?;
    std::fs::remove_file(space.path("ROOT")).unwrap();
    space.write(
        "CMakeLists.txt",
        format!("cmake_minimum_required(VERSION 3.20)\nproject(p {languages})\nenable_testing()\n{body}\n"),
    );
    Some(space)
}

#[test]
fn a_project_builds_runs_and_installs_with_the_bytes_of_ninjas_build() {
    let body = "add_subdirectory(lib)\nadd_executable(app app.c)\ntarget_link_libraries(app calc)\n\
        add_executable(broken EXCLUDE_FROM_ALL broken.c)\ninstall(TARGETS app)\n\
        configure_file(p.pc.in p.pc)\ninstall(FILES ${CMAKE_BINARY_DIR}/p.pc DESTINATION share)\n\
        install(FILES app.c DESTINATION ${CMAKE_SOURCE_DIR}/../elsewhere)";
    let Some(space) = project("C", body).filter(|_| has("ninja")) else { return };
    space
        .write("lib/CMakeLists.txt", "add_library(calc SHARED calc.c)")
        .write("lib/calc.c", "int four(void) { return 4; }");
    space.write("app.c", "#include <stdio.h>\nint four(void);\nint main(void) { printf(\"%d\\n\", four()); }");
    space.write("broken.c", "#error").write("p.pc.in", "prefix=@CMAKE_INSTALL_PREFIX@\n");
    sh(&space, "tenon build").ran(5).says("tenon-out/lib/libcalc.so");
    sh(&space, "tenon-out/app; cd lib; tenon run app").prints("4\n4\n");
    space.run(&["build", "broken"]).exits(1).says("#error");
    space.run(&["build", "apq"]).exits(8).says("did you mean \"app\"?");
    space.run(&["build", "-r", "localhost:1"]).exits(32).says("a CMake project is built in place");

    // This is a new clone at the same path.
    sh(&space, "rm -r tenon-out; cp -r . ../new; cd ..; rm -r ws; mv new ws; cd ws; GITHUB_RUN_ID=2 tenon build --sandbox=landlock").ran(0);
    sh(&space, "echo 'int four(void) { return 5; }' > lib/calc.c; tenon run").prints("5\n");
    let by_ninja = "b=tenon-out/.build/cmake; mv $b ../own; cmake -B $b -G Ninja; ninja -C $b; cmp $b/app ../own/app; cmp {$b,../own}/lib/libcalc.so";
    sh(&space, by_ninja);

    space.run(&["install", "-o", "../prefix"]).ok().says("app.c is not installed, as it lies outside");
    assert_eq!(space.read("../prefix/share/p.pc"), format!("prefix={}\n", space.outside("prefix").display()));
    assert!(space.outside("prefix/bin/app").is_file() && !space.outside("elsewhere").exists());
}

#[test]
fn configuring_follows_the_options_and_the_files() {
    let body = "file(GLOB parts *.part)\nfile(READ version version)\nlist(LENGTH parts count)\n\
        add_custom_target(say ALL COMMAND echo \"=${CMAKE_BUILD_TYPE}/${MODE}/${count}/${version}/end\" VERBATIM)";
    let Some(space) = project("NONE", body) else { return };
    space.write("version", "1").write(
        "CMakePresets.json",
        r#"{"version": 3, "configurePresets": [{"name": "p", "cacheVariables": {"MODE": "preset"}}]}"#,
    );
    let cases = [
        ("tenon build", "=//0/1/end"),
        ("touch a.part; tenon build", "=//1/1/end"),
        ("printf 2 > version; tenon build", "=//1/2/end"),
        ("sed -i s,/end,/fin, CMakeLists.txt; tenon build", "=//1/2/fin"),
        ("printf 3 > later; sed -i 's/READ version/READ later/' CMakeLists.txt; tenon build", "=//1/3/fin"),
        ("printf 2 > later; tenon build", "=//1/2/fin"),
        ("tenon build --use release -D MODE=x", "=Release/x/1/2/fin"),
        ("tenon build --preset p", "=/preset/1/2/fin"),
        (
            "echo '{\"doc\": \"mine\"}' > tenon.json; tenon import cmake -- -DMODE=noted -DCMAKE_BUILD_TYPE=Release; tenon build --use debug",
            "=Debug/noted/",
        ),
        (
            "! tenon import cmake; tenon import cmake --force -- -DMODE=new; grep -q mine tenon.json; tenon build",
            "=/new/",
        ),
    ];
    for (script, said) in cases {
        sh(&space, script).says(said);
    }
    sh(&space, "echo 'wrong(' >> CMakeLists.txt; ! tenon build").says("CMakeLists.txt:");
}

#[test]
fn each_test_has_ctests_verdict() {
    let tests = [
        ("passes", "true", "", "PASS"),
        ("fails", "false", "", "FAIL"),
        ("inverted", "sh -c \"exit 200\"", "WILL_FAIL TRUE", "PASS"),
        ("matches", "echo \"a]=]b\" \"\"", "PASS_REGULAR_EXPRESSION \"x;a]=]b \"", "PASS"),
        ("objects", "echo bad", "FAIL_REGULAR_EXPRESSION b.d", "FAIL"),
        ("declines", "sh -c \"exit 77\"", "SKIP_RETURN_CODE 77", "SKIP"),
        ("disabled", "false", "DISABLED TRUE", "SKIP"),
        ("slow", "sleep 30", "TIMEOUT 0.2", "TIMEOUT"),
        ("lacks", "true", "REQUIRED_FILES nothing", "FAIL"),
        ("nowhere", "no-such-program", "WILL_FAIL TRUE", "FAIL"),
        ("environment", "sh -c \"test $A$B = 12\"", "ENVIRONMENT \"A=1;B=2\"", "PASS"),
        ("reads", "grep -q made file", "DEPENDS writes", "PASS"),
        ("writes", "sh -c \"echo made > file\"", "", "PASS"),
        ("lists", "sh -c \"mkdir -p own; rm -f own/made; ls own | grep . && exit 1; echo x > own/made\"", "", "PASS"),
        ("uses", "test -d fixture", "FIXTURES_REQUIRED F", "PASS"),
        ("tears_down", "rmdir fixture", "FIXTURES_CLEANUP F", "PASS"),
        ("sets_up", "mkdir fixture", "FIXTURES_SETUP F", "PASS"),
        ("blocked", "true", "FIXTURES_REQUIRED G", "FAIL"),
        ("blocks", "false", "FIXTURES_SETUP G", "FAIL"),
    ];
    let body = tests.map(|(name, command, properties, _)| {
        format!(
            "add_test(NAME {name} COMMAND {command})\nset_tests_properties({name} PROPERTIES LABELS all {properties})\n"
        )
    });
    let Some(space) = project("NONE", &body.concat()) else { return };
    for options in [&[][..], &["-j4"]] {
        let said = space.run(&[&["test", "--junit", "report.xml"], options].concat()).exits(2).stderr;
        tests
            .iter()
            .for_each(|(name, .., verdict)| assert!(said.contains(&format!("{verdict} //:{name} ")), "{name}\n{said}"));
        assert_eq!(said.contains("PASS //:passes (cached)"), !options.is_empty());
    }
    assert_eq!(space.read("report.xml").matches("<skipped/>").count(), 2);
    space.run(&["test", "uses"]).ok().says("3 tests: 3 passed");
    space.run(&["test", "lists"]).ok().ran(0);
    sh(&space, "touch tenon-out/.build/cmake/own/stray");
    space.run(&["test", "lists"]).exits(2);
    space.run(&["clean"]).ok();
    space.run(&["test", "writes", "reads"]).ok().ran(0);
}

#[test]
fn a_setting_arrives_as_it_was_typed_and_each_configuration_writes_its_own_sources() {
    let body = "file(WRITE ${CMAKE_SOURCE_DIR}/seen \"${V} ${DEBUG} ${CMAKE_BUILD_TYPE}\")";
    let Some(space) = project("NONE", body) else { return };
    for value in ["0", "OFF", "null", "[1,2", "\"q\"", "0"] {
        space.run(&["build", &format!("-DV={value}"), "-DDEBUG=true"]).ok();
        assert_eq!(space.read("seen"), format!("{value} true Debug"));
    }
    space.run(&["build", "-DV=1", "-D", r#"{"V": 3}"#, "--use", "debug"]).ok();
    assert_eq!(space.read("seen"), "3  Debug");
}

#[test]
fn what_the_build_writes_over_a_configured_source_stays() {
    let body = "file(WRITE ${CMAKE_SOURCE_DIR}/version none)\nadd_custom_target(all_of_it ALL DEPENDS stamp)\n\
        add_custom_command(OUTPUT stamp COMMAND echo real > ${CMAKE_SOURCE_DIR}/version COMMAND touch stamp)";
    let Some(space) = project("NONE", body) else { return };
    space.run(&["build"]).ok();
    space.run(&["build"]).ok().ran(0);
    assert_eq!(space.read("version"), "real\n");
}

#[test]
fn tests_get_the_timeout_the_order_and_the_variables_that_ctest_gives_them() {
    let body = "set(DART_TESTING_TIMEOUT 1 CACHE STRING \"\")\ninclude(CTest)\nadd_test(NAME slow COMMAND sleep 100)\n\
        add_test(NAME second COMMAND test -f made)\nadd_test(NAME first COMMAND touch made)\n\
        set_tests_properties(first PROPERTIES COST 9)\nadd_test(NAME told COMMAND sh -c \"test -n \\\"$WORD\\\"\")\n\
        set_property(DIRECTORY PROPERTY TEST_INCLUDE_FILES ${CMAKE_SOURCE_DIR}/more.cmake)";
    let Some(space) = project("NONE", body) else { return };
    for (script, verdict) in [("", "FAIL"), ("set(ENV{WORD} 1)", "PASS")] {
        let run = space.write("more.cmake", script).run(&["test"]).exits(2);
        run.says("TIMEOUT //:slow").says("PASS //:second").says(&format!("{verdict} //:told"));
    }
}

#[test]
fn install_rules_see_the_real_prefix_and_the_callers_destdir_holds() {
    let body = "install(DIRECTORY data DESTINATION . DIRECTORY_PERMISSIONS OWNER_READ OWNER_WRITE OWNER_EXECUTE)\n\
        install(CODE \"file(APPEND \\${CMAKE_INSTALL_PREFIX}/data/f more)\")";
    let Some(space) = project("NONE", body) else { return };
    space.write("data/f", "some ");
    sh(&space, "tenon install -o ../prefix; stat -c %a ../prefix/data; cat ../prefix/data/f").prints("700\nsome more");
    sh(&space, "DESTDIR=$PWD/../stage tenon install -o ../prefix; cat ../stage/$(realpath ../prefix)/data/f")
        .prints("some ");
}

#[test]
fn cmake_takes_tenon_for_ninja_and_fortran_modules_are_ordered() {
    let Some(space) = project("Fortran", "add_executable(app main.f90 numbers.f90)\nadd_test(NAME runs COMMAND app)")
        .filter(|_| has("gfortran"))
    else {
        return;
    };
    space.write("main.f90", "program main\nuse numbers\nprint '(I1)', n\nend program\n");
    space.write("numbers.f90", "module numbers\ninteger, parameter :: n = 1\nend module\n");
    let link = "mkdir -p ../bin; ln -sf $(command -v tenon) ../bin/ninja; PATH=$PWD/../bin:$PATH";
    sh(&space, &format!("{link}; cmake -B b -G Ninja > /dev/null; cmake --build b > /dev/null; cmake --build b --target test > /dev/null; b/app")).prints("1\n");
    sh(&space, &format!("{link}; sed -i s/1/2/ numbers.f90; cmake --build b > /dev/null; b/app; cmake --build b"))
        .prints("2\nninja: no work to do.\n");
    assert!(space.path("b/.tenon_standing").exists());
}

#[test]
fn a_recursive_glob_or_copy_from_the_top_finds_only_the_sources() {
    let body = "file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)\nadd_executable(app ${sources})\nconfigure_file(a.h private.h)\n\
        file(COPY ${CMAKE_SOURCE_DIR}/ DESTINATION copy FILES_MATCHING PATTERN *.h)\n\
        install(DIRECTORY ./ DESTINATION include FILES_MATCHING PATTERN *.h)\n\
        add_test(NAME lists COMMAND sh -c \"test $(ls ${CMAKE_SOURCE_DIR} | wc -l) = 2004\")";
    let Some(space) = project("C", body) else { return };
    space.write("main.c", "int f(void); int main(void) { return f(); }").write("a.h", "");
    space.write("lib/f.c", "int f(void) { return 0; }");
    // So many entries take several calls to list.
    sh(
        &space,
        "seq 2000 | sed 's/^/an-entry-with-a-long-name-/' | xargs touch; tenon run app; tenon test; tenon test --runs 1",
    );
    sh(&space, "rm lib/f.c; echo 'int f(void) { return 3; }' > lib/g.c; tenon run app --sandbox=landlock || echo $?")
        .prints("3\n");
    sh(&space, "tenon install -o ../prefix; cd ../prefix; find . | sort")
        .prints(".\n./include\n./include/a.h\n./include/lib\n");
}

#[test]
fn tests_get_their_resources_and_a_cycle_among_them_is_named() {
    let body = "set(CTEST_RESOURCE_SPEC_FILE ${CMAKE_SOURCE_DIR}/resources.json)\n\
        add_test(NAME gets COMMAND sh -c \"test $CTEST_RESOURCE_GROUP_1_GPUS = id:7,slots:2\")\n\
        set_tests_properties(gets PROPERTIES RESOURCE_GROUPS 2,gpus:2 DEPENDS gets)\n\
        add_test(NAME greedy COMMAND true)\nset_tests_properties(greedy PROPERTIES RESOURCE_GROUPS gpus:9)\n\
        add_test(NAME a COMMAND true)\nadd_test(NAME b COMMAND true)\n\
        set_tests_properties(a PROPERTIES DEPENDS b)\nset_tests_properties(b PROPERTIES DEPENDS a)";
    let Some(space) = project("NONE", body) else { return };
    space.write(
        "resources.json",
        r#"{"version": {"major": 1, "minor": 0}, "local": [{"gpus": [{"id": "7", "slots": 4}]}]}"#,
    );
    space.run(&["test", "gets", "greedy", "a"]).exits(2).says("PASS //:gets").says("FAIL //:greedy").says("PASS //:a");
    space.run(&["test"]).exits(8).says(r#""a" -> "b" -> "a""#);
}

#[test]
fn the_commands_of_ctest_custom_run_once_before_and_after_the_tests() {
    let body = r#"add_test(NAME needs COMMAND sh -c "cat data > used")
        add_test(NAME ignored COMMAND false)
        file(WRITE ${CMAKE_BINARY_DIR}/CTestCustom.cmake [[
            set(CTEST_CUSTOM_PRE_TEST "sh -c 'echo before | tee data >> log'")
            set(CTEST_CUSTOM_POST_TEST "rm data used" "sh -c 'echo after >> log'")
            set(CTEST_CUSTOM_TESTS_IGNORE ignored)]])"#;
    let Some(space) = project("NONE", body) else { return };
    for _ in 0..2 {
        space.run(&["test"]).ok().says("PASS //:needs").says("1 passed");
    }
    assert_eq!(space.read("tenon-out/.build/cmake/log"), "before\nafter\nbefore\nafter\n");
}

#[test]
fn clang_can_use_a_precompiled_header_whose_source_has_a_new_time() {
    let body = "add_executable(app app.c)\ntarget_precompile_headers(app PRIVATE p.h)";
    let Some(space) = project("C", body).filter(|_| has("clang")) else { return };
    space.write("p.h", "#define CODE 0\n").write("app.c", "int main(void) { return CODE; }\n");
    for change in [":", "touch -d @5000 p.h", "rm -r tenon-out; touch -d @7000 p.h"] {
        sh(&space, &format!("{change}; echo >> app.c; CC=clang tenon run"));
    }
}

#[test]
fn a_test_finds_the_program_that_its_fixture_builds() {
    let body = "add_executable(late EXCLUDE_FROM_ALL late.c)\n\
        add_test(NAME builds COMMAND ${CMAKE_COMMAND} --build ${CMAKE_BINARY_DIR} --target late)\n\
        add_test(NAME runs+ COMMAND late)\nadd_test(NAME lost COMMAND nothing-makes-this)\n\
        set_tests_properties(builds PROPERTIES FIXTURES_SETUP f)\nset_tests_properties(runs+ PROPERTIES FIXTURES_REQUIRED f)";
    let Some(space) = project("C", body) else { return };
    space.write("late.c", "int main(void) { return 0; }");
    space.run(&["test"]).exits(2).says("PASS //:runs+").says("FAIL //:lost").says("nothing-makes-this");
}

#[test]
fn a_project_without_tests_passes_and_installs_without_a_staging_folder() {
    let body = "install(CODE [[file(WRITE ${CMAKE_INSTALL_PREFIX}/staging \"<$ENV{DESTDIR}>\")]])";
    let Some(space) = project("NONE", body) else { return };
    space.run(&["test"]).ok().says("the project has no tests");
    space.run(&["test", "name"]).exits(8);
    space.run(&["install", "-o", "../prefix"]).ok();
    assert_eq!(space.read("../prefix/staging"), "<>");
}
