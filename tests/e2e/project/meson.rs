//! Meson projects, as they are.

use super::sh;
use crate::programs::has;
use crate::support::Space;

#[test]
fn a_project_builds_runs_tests_and_installs() {
    if !has("meson") {
        return;
    }
    let space = Space::new();
    space.write(
        "meson.build",
        "project('my project', 'c')\nsubdir('lib')\napp = executable('app', 'app.c', link_with: calc, install: true)\nsh = find_program('sh')\n\
         test('runs', executable('check', 'app.c', link_with: calc, build_by_default: false))\n\
         test('declines', sh, args: ['-c', 'exit 77'])\ntest('expected', sh, args: ['-c', 'false'], should_fail: true)\n\
         test('with data', sh, args: ['-c', 'grep good data'], workdir: meson.current_source_dir())\n",
    );
    space
        .write("lib/meson.build", "calc = shared_library('calc', 'calc.c')")
        .write("lib/calc.c", "int four(void) { return 4; }");
    space
        .write("app.c", "#include <stdio.h>\nint four(void);\nint main(void) { printf(\"%d\\n\", four()); }")
        .write("data", "good");
    sh(&space, "tenon build; tenon-out/app; tenon run app; tenon compdb; grep -q calc.c compile_commands.json")
        .prints("4\n4\n");
    space
        .run(&["test"])
        .ok()
        .says("SKIP //:declines")
        .says("PASS //:expected")
        .says("4 tests: 3 passed, 0 failed, 1 skipped");
    space.write("data", "bad").run(&["test"]).exits(2).says("PASS //:runs (cached)").says("FAIL //:with data");
    sh(&space, "echo \"test('new', sh, args: ['-c', 'true'])\" >> meson.build; tenon test new").says("PASS //:new");
    space.write("subprojects/s/meson.build", "project('s')\ntest('new', find_program('false'))");
    sh(&space, "echo \"subproject('s')\" >> meson.build; tenon test //:new").says("PASS //:new");
    sh(&space, "tenon install -o ../prefix; test -x ../prefix/bin/app");
}
