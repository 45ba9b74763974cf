//! Libraries that another build system builds.

use serde_json::{Value, json};

use crate::programs::has;
use crate::support::Space;

/// A program that uses the foreign library `system` builds, which in turn needs a library of tenon's.
fn workspace(system: &str, mut fields: Value) -> Space {
    let space = Space::new();
    space.write("base.h", "int base(void);").write("base.c", "int forty = 40; int base(void) { return forty; }");
    space.write("p/f.h", "int f(void);").write("p/f.c", "#include <base.h>\nint f(void) { return base() + TWO; }");
    space.write("m.c", "#include <f.h>\nint main(void) { return f() - 42; }");
    fields["type"] = json!(["@", "rules", format!("CC/foreign/{system}"), "library"]);
    fields["project"] = json!([["TREE", null, "p"]]);
    fields["deps"] = json!(["base"]);
    fields["out_hdrs"] = json!(["f.h"]);
    let base = json!({"type": ["@", "rules", "CC", "library"], "name": ["base"], "pure C": ["y"], "hdrs": ["base.h"],
        "srcs": ["base.c"], "defines": ["TWO=2"]});
    let program = json!({"type": ["@", "rules", "CC", "binary"], "name": ["m"], "pure C": ["y"], "srcs": ["m.c"], "private-deps": ["f"]});
    space.json("TARGETS", json!({"base": base, "f": fields, "m": program}));
    space
}

#[test]
fn cmake_builds_a_shared_library() {
    if !has("cmake") || !has("make") {
        return;
    }
    let space = workspace("cmake", json!({"defines": ["NAME=f"], "out_libs": ["libf.so.1"]}));
    let lists = "cmake_minimum_required(VERSION 3.14)\nproject(f C)\nadd_library(${NAME} SHARED f.c)
        find_library(BASE base)\ntarget_link_libraries(f ${BASE})
        set_target_properties(f PROPERTIES VERSION 1.2 SOVERSION 1 PUBLIC_HEADER f.h)\ninstall(TARGETS f)\n";
    space.write("p/CMakeLists.txt", lists).run(&["run", "m"]).ok();
}

#[test]
fn a_shared_library_may_leave_its_static_dependencies_to_the_program() {
    let cmds = |name: &str, libraries: &str| {
        json!([
            "mkdir $DESTDIR/lib $DESTDIR/include; cp f.h $DESTDIR/include",
            format!("$CC $CFLAGS -shared -fPIC {name}.c $LDFLAGS {libraries} -o $DESTDIR/lib/lib{name}.so"),
        ])
    };
    let space = workspace("shell", json!({"cmds": cmds("f", ""), "out_libs": ["libf.so"]}));
    space.run(&["run", "m"]).ok();

    // The program now calls `f` only through another library, so the linker may take `f` for unneeded.
    let outer = "int f(void); int g(void) { return f(); }";
    space.write("g.c", outer).write("p/g.c", outer).write("m.c", "int g(void); int main(void) { return g() - 42; }");
    let own = |shared: &[&str]| json!({"type": ["@", "rules", "CC", "library"], "name": ["g"], "srcs": ["g.c"], "shared": shared});
    let foreign = json!({"type": ["@", "rules", "CC/foreign/shell", "library"], "project": [["TREE", null, "p"]],
        "cmds": cmds("g", "-lf"), "out_libs": ["libg.so"]});
    let mut targets: Value = serde_json::from_str(&space.read("TARGETS")).unwrap();
    targets["m"]["private-deps"] = json!(["g"]);
    for library in [own(&[]), own(&["yes"]), foreign] {
        targets["g"] = library;
        targets["g"]["deps"] = json!(["f"]);
        space.json("TARGETS", targets.clone());
        space.run(&["run", "m", "-D", r#"{"ADD_CFLAGS": ["-Wl,--as-needed"]}"#]).ok();
    }
}

#[test]
fn a_shared_library_is_the_same_for_a_program_and_for_another_shared_library() {
    let cmds = [
        "mkdir $DESTDIR/lib $DESTDIR/include; cp f.h $DESTDIR/include",
        "$CC $CFLAGS -shared f.c $LDFLAGS $LIBS -o $DESTDIR/lib/libf.so",
    ];
    let space = workspace("shell", json!({"cmds": cmds, "out_libs": ["libf.so"]}));
    space.write("g.c", "int f(void); int g(void) { return f(); }");
    space.write("m.c", "int f(void), g(void); int main(void) { return f() + g() - 84; }");
    let mut targets: Value = serde_json::from_str(&space.read("TARGETS")).unwrap();
    targets["m"]["private-deps"] = json!(["f", "g"]);
    targets["g"] = json!({"type": ["@", "rules", "CC", "library"], "name": ["g"], "srcs": ["g.c"], "shared": ["y"], "deps": ["f"]});
    space.json("TARGETS", targets).run(&["run", "m"]).ok();
}

#[test]
fn make_installs_below_the_prefix() {
    if !has("make") {
        return;
    }
    let space = workspace("make", json!({"prefix": ["opt", "f"], "out_libs": ["libf.a"]}));
    let makefile = "install: f.o\n\t$(AR) cq libf.a f.o\n\tinstall -D -t $(DESTDIR)$(PREFIX)/lib libf.a
\tinstall -D -t $(DESTDIR)$(PREFIX)/include f.h\n";
    space.write("p/Makefile", makefile).run(&["run", "m"]).ok();
}

#[test]
fn a_script_builds_and_a_missing_output_is_named_with_those_that_exist() {
    let cmds = json!([
        "$CC $CFLAGS -c f.c",
        "mkdir $DESTDIR/lib $DESTDIR/include",
        "$AR cq $DESTDIR/lib/libf.a f.o",
        "cp f.h $DESTDIR/include"
    ]);
    workspace("shell", json!({"cmds": cmds, "out_libs": ["libf.a"]})).run(&["run", "m"]).ok();
    let misnamed = workspace("shell", json!({"cmds": cmds, "out_libs": ["libg.a"]}));
    misnamed.run(&["build", "m"]).exits(1).says("did not install lib/libg.a").says("lib/libf.a");
}

#[test]
fn what_a_build_by_hand_left_never_wins_over_an_edit() {
    if !has("cmake") || !has("make") {
        return;
    }
    let makefile = "libf.a: f.o\n\t$(AR) cq $@ f.o\nf.c: f.txt\n\tcp f.txt $@\nconfigure: configure.ac\n\tfalse
install: libf.a configure\n\tinstall -D -t $(DESTDIR)/lib libf.a\n\tinstall -D -t $(DESTDIR)/include f.h\n";
    let lists = "cmake_minimum_required(VERSION 3.14)\nproject(f C)\nconfigure_file(f.txt made.h COPYONLY)
        add_library(f f.c)\ntarget_include_directories(f PRIVATE ${CMAKE_BINARY_DIR})
        install(TARGETS f)\ninstall(FILES f.h TYPE INCLUDE)\n";
    for (system, fields, file, text, by_hand) in [
        ("make", json!({}), "Makefile", makefile, "rm f.c; touch -r f.h configure.ac configure; make"),
        (
            "shell",
            json!({"cmds": ["make install"]}),
            "Makefile",
            makefile,
            "rm f.c; touch -r f.h configure.ac configure; make",
        ),
        ("cmake", json!({}), "CMakeLists.txt", lists, "echo '#include \"made.h\"' >f.c; cmake . && make"),
    ] {
        let mut fields: Value = fields;
        fields["out_libs"] = json!(["libf.a"]);
        let space = workspace(system, fields);
        space.write(&format!("p/{file}"), text).write("p/f.txt", "int f(void) { return 1; }\n");
        let made = std::process::Command::new("sh").args(["-ec", by_hand]).current_dir(space.path("p")).output();
        assert!(made.as_ref().unwrap().status.success(), "{made:?}");
        space.write("p/f.txt", "int f(void) { return 42; }\n").run(&["run", "m"]).ok();
    }
}
