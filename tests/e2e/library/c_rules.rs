//! The rules for C and C++, on what real libraries need.

use serde_json::{Value, json};

use crate::programs::{bash, has};
use crate::support::Space;

/// A target of the rule `name` in the module `module` of the library.
fn target(module: &str, name: &str, mut fields: Value) -> Value {
    fields["type"] = json!(["@", "rules", module, name]);
    fields
}

fn in_c(mut fields: Value) -> Value {
    fields["pure C"] = json!(["yes"]);
    fields
}

fn library(fields: Value) -> Value {
    target("CC", "library", in_c(fields))
}

/// The program `m`, made of `m.c` unless `fields` has other sources.
fn program(mut fields: Value) -> Value {
    fields["name"] = json!(["m"]);
    if fields["srcs"].is_null() {
        fields["srcs"] = json!(["m.c"]);
    }
    target("CC", "binary", in_c(fields))
}

#[test]
fn debug_information_names_the_real_path_of_sources_and_headers() {
    let space = Space::new();
    for module in ["a", "b"] {
        space.write(&format!("{module}/util.c"), format!("const char *{module}(void) {{ return __FILE__; }}"));
        space.write(&format!("{module}/x.{module}.h"), format!("static const char *{module}_h = __FILE__;"));
        let fields = json!({"name": ["util"], "srcs": ["util.c"], "hdrs": [format!("x.{module}.h")]});
        space.json(&format!("{module}/TARGETS"), json!({"l": library(fields)}));
    }
    let main = r#"#include <stdio.h>
        #include "x.a.h"
        #include "x.b.h"
        const char *a(void), *b(void);
        int main(void) { printf("%s %s %s %s %s", __FILE__, a(), b(), a_h, b_h); }"#;
    let fields = json!({"stage": ["s"], "private-deps": [["a", "l"], ["b", "l"]]});
    let installed = target("CC", "install-with-deps", json!({"targets": ["m"]}));
    space.write("app/m.c", main).json("app/TARGETS", json!({"m": program(fields), "i": installed}));
    let debug = r#"{"DEBUG": true}"#;
    space.run(&["run", "//app:m", "-D", debug]).ok().prints("app/m.c a/util.c b/util.c a/x.a.h b/x.b.h");
    space.run(&["install", "//app:i", "-D", debug, "-o", "../out"]).ok();
    assert_eq!(space.read("../out/b/util.c"), space.read("b/util.c"));
}

#[test]
fn a_library_and_its_dependency_may_have_one_name_and_sources_one_stem() {
    let space = Space::new();
    space.write("x.c", "int one(void) { return 1; }");
    space.write("x.S", ".data\n.globl two\ntwo: .long 2\n.section .note.GNU-stack,\"\",%progbits\n");
    space.write("y.c", "int one(void); extern int two; int three(void) { return one() + two; }");
    space.write("m.c", "int three(void); int main(void) { return three() - 3; }");
    let targets = json!({
        "x": library(json!({"name": ["util"], "srcs": ["x.c", "x.S"]})),
        "y": library(json!({"name": ["util"], "srcs": ["y.c"], "deps": ["x"]})),
        "m": program(json!({"private-deps": ["x", "y"]})),
    });
    space.json("TARGETS", targets).run(&["run", "m"]).ok();
}

#[test]
fn flags_stay_in_their_groups_and_a_whole_archive_is_linked() {
    let space = Space::new();
    let mut targets = json!({"m": program(json!({"private-deps": ["r1", "r2", "r3"]}))});
    for n in 1..=3 {
        let source =
            format!("int keep{n}; extern int sum; __attribute__((constructor)) static void r(void) {{ sum += {n}; }}");
        space.write(&format!("r{n}.c"), source).write(&format!("r{n}.h"), format!("#define R{n} {n}\n"));
        let (name, header) = (format!("r{n}"), format!("r{n}.h"));
        let mut fields =
            json!({"name": [name], "srcs": [format!("r{n}.c")], "hdrs": [header], "cflags": ["-include", header]});
        match n {
            3 => fields["whole-archive"] = json!(["yes"]),
            _ => fields["ldflags"] = json!(["-u", format!("keep{n}")]),
        }
        targets[name] = library(fields);
    }
    space.write("m.c", "int sum; int main(void) { return sum != R1 + R2 + R3; }");
    space.json("TARGETS", targets).run(&["run", "m"]).ok();
}

#[test]
fn long_commands_use_response_files() {
    let space = Space::new();
    let ldflags = Vec::from_iter((0..11_000).map(|n| format!("-Wl,--undefined={}{n}", "d".repeat(200))));
    let mut defines = Vec::from_iter((0..1100).map(|n| format!("D{n}")));
    defines.push(r#"TEXT="it's a \\ and a\ttab""#.to_owned());
    space.write("m.c", "#include <stdio.h>\nint main(void) { printf(TEXT); }");
    space.json("TARGETS", json!({"m": program(json!({"private-ldflags": ldflags, "private-defines": defines}))}));
    space.run(&["run", "m"]).ok().prints("it's a \\ and a\ttab");
    assert!(space.run(&["compdb", "-o", "-"]).ok().stdout.contains("-DD1099"));
}

#[test]
fn include_folders_and_relative_includes_find_their_files() {
    let space = Space::new();
    space.write("include/a/api.h", "int api(void);").write("src/inner/secret.h", "#define SECRET 4\n");
    space.write("src/x.c", "#include <a/api.h>\n#include <secret.h>\nint api(void) { return SECRET; }");
    space.write("vendor/inc/v.h", "#define V 2\n").write("src/y.c", "static int hidden(void) { return 1; }");
    let api = json!({"name": ["a"], "srcs": ["src/x.c"], "hdrs": ["include/a/api.h"], "includes": ["include"],
        "private-hdrs": ["src/inner/secret.h"], "private-includes": ["src/inner"]});
    let vendor = json!({"name": ["v"], "hdrs": [["TREE", null, "vendor"]], "includes": ["vendor/inc"]});
    space.json("TARGETS", json!({"a": library(api), "v": library(vendor)})).json("src/TARGETS", json!({}));
    let main = "#include <a/api.h>\n#include <v.h>\n#include \"../../src/y.c\"\nint main(void) { return api() + V + hidden() - 7; }";
    let fields = json!({"private-hdrs": [["src", "y.c"]], "private-deps": [["", "a"], ["", "v"]]});
    space.write("test/unit/m.c", main).json("test/unit/TARGETS", json!({"m": program(fields)}));
    space.run(&["run", "//test/unit:m"]).ok();
}

#[test]
fn a_shared_library_installs_with_its_links_and_a_pc_file_that_works() {
    if !has("pkg-config") || !has("readelf") || !has("c++") {
        return;
    }
    let space = Space::new();
    space.write("s.c", "int shown(void) { return 1; } int hidden(void) { return 2; }").write("s.h", "int shown(void);");
    space.write("s.map", "{ global: shown; local: *; };");
    space.write("p.cpp", "extern \"C\" int plus() { int *p = new int(2); return *p; }");
    space.write("m.c", "#include <s.h>\nint plus(void); int main(void) { return shown() + plus() - 3; }");
    let shared = json!({"name": ["s"], "shared": ["yes"], "soversion": ["1", "2.3"], "version": ["4", "5"], "srcs": ["s.c"],
        "hdrs": ["s.h"], "link-files": ["s.map"], "private-ldflags": ["-Wl,--version-script=s.map"]});
    let targets = json!({
        "s": library(shared),
        "p": target("CC", "library", json!({"name": ["p"], "srcs": ["p.cpp"]})),
        "m": program(json!({"private-deps": ["s", "p"], "private-ldflags": ["-lstdc++"]})),
        "i": target("CC", "install-with-deps", json!({"targets": ["s", "p"]})),
    });
    space.json("TARGETS", targets).run(&["run", "m"]).ok();
    space.run(&["install", "i", "-o", "out"]).ok();
    let script = "set -e; export PKG_CONFIG_PATH=$PWD/out/lib/pkgconfig; pkg-config --modversion s
        cc m.c $(pkg-config --cflags --libs s p) -o m; LD_LIBRARY_PATH=out/lib ./m
        readelf -d m | grep -o 'libs\\.so[.0-9]*'; readlink out/lib/libs.so out/lib/libs.so.1
        readelf --dyn-syms out/lib/libs.so | grep -o -e shown -e hidden";
    bash(&space, script, &[]).ok().prints("4.5\nlibs.so.1\nlibs.so.1.2.3\nlibs.so.1.2.3\nshown\n");
}

#[test]
fn the_users_of_a_shared_library_link_its_public_system_libraries_only() {
    let space = Space::new();
    space.write("s.c", "int s(void) { return 1; }");
    space.write("m.c", "#include <math.h>\nint s(void); int main(void) { return cos(s()) < 0.5; }");
    // This pkg-config knows one library, so the test needs no package of the system.
    space.write("../bin/script", "#!/bin/sh\ncase $1 in --libs) echo -lm ;; esac\n");
    bash(&space, "install ../bin/script ../bin/pkg-config", &[]).ok();
    let config = json!({"ENV": {"PATH": space.outside("bin")}}).to_string();
    let run_with = |field: &str| {
        let targets = json!({
            "math": target("CC/pkgconfig", "system_library", json!({"name": ["math"]})),
            "s": library(json!({"name": ["s"], "shared": ["yes"], "srcs": ["s.c"], field: ["math"]})),
            "m": program(json!({"private-deps": ["s"]})),
        });
        space.json("TARGETS", targets).run(&["run", "m", "-D", &config])
    };
    run_with("deps").ok();
    run_with("private-deps").exits(1).says("cos");
}

#[test]
fn a_precompiled_header_has_the_flags_of_its_target() {
    let space = Space::new();
    space.write("all.h", "#pragma once\n#if N == 3\nenum { three = N };\n#endif\n");
    space.write("m.c", "#include \"all.h\"\nint main(void) { return three - 3; }");
    let fields = json!({"private-pch": ["all.h"], "private-defines": ["N=3"], "private-cflags": ["-Werror", "-Winvalid-pch", "-H"]});
    space.json("TARGETS", json!({"m": program(fields)}));
    space.run(&["run", "m"]).ok().says("precompiled.h.gch");
    if has("clang") {
        space.run(&["run", "m", "-D", r#"{"CC": "clang"}"#]).ok();
    }
}

#[test]
fn the_ending_picks_the_compiler_and_the_date_is_fixed() {
    if !has("c++") {
        return;
    }
    let space = Space::new();
    space.write("c.c", "int class(void) { return ONLY_C; } int from_c(void) { return class(); }");
    space.write("p.cpp", "extern \"C\" int from_cxx() { int *p = new int(ONLY_CXX); return *p; }");
    let main = "#include <stdio.h>\nint from_c(void), from_cxx(void);
        int main(void) { printf(\"%d %d %s %s\", from_c(), from_cxx(), __DATE__, __TIME__); }";
    let mixed = json!({"name": ["l"], "srcs": ["c.c", "p.cpp"], "private-conlyflags": ["-DONLY_C=1"], "private-cxxflags": ["-DONLY_CXX=2"]});
    let targets = json!({"l": target("CC", "library", mixed), "m": program(json!({"private-deps": ["l"]}))});
    space.write("m.c", main).json("TARGETS", targets);
    space.run(&["run", "m"]).ok().prints("1 2 Jan  1 1970 00:00:00");
    if has("clang") {
        space.run(&["run", "m", "-D", r#"{"CC": "clang"}"#]).ok().prints("1 2 Jan  1 1970 00:00:00");
    }
}

#[test]
fn only_the_workspaces_own_headers_show_their_warnings() {
    for (header, code) in [("own.h", 1), ("bought.h", 0)] {
        let space = Space::new();
        space.write("own.h", "static int unused(void) { return 0; }").write("bought.h", space.read("own.h"));
        space.write("m.c", format!("#include <{header}>\nint main(void) {{ return 0; }}"));
        let targets = json!({
            "own": library(json!({"hdrs": ["own.h"]})),
            "bought": target("CC/prebuilt", "library", json!({"hdrs": ["bought.h"]})),
            "m": program(json!({"private-deps": ["own", "bought"], "private-cflags": ["-Wall", "-Werror"]})),
        });
        space.json("TARGETS", targets).run(&["build", "m"]).exits(code);
    }
}

#[test]
fn probes_feed_a_template_that_knows_false() {
    let space = Space::new();
    let template =
        "#cmakedefine OFF\n#cmakedefine01 ZERO\n#cmakedefine01 M\n#cmakedefine01 NONE\n#cmakedefine01 RUNS\n@CHAR@\n";
    let config = json!({
        "defines": [["OFF", false], ["ZERO", 0]],
        "have_clib": [["M", ["m", "cos"]], ["NONE", ["m", "no_such_function"]]],
        "have_csource": [["RUNS", "int main(void) { return 0; }"]],
        "size_ctype": [["CHAR", ["char", [1]]]],
    });
    let fields = json!({"input": ["in"], "output": ["c.h"], "magic_string": ["cmakedefine"], "checks": ["checks"]});
    let targets = json!({
        "checks": target("CC/auto", "config", json!({"name": ["checks.h"]})),
        "file": target("CC/auto", "config_file", fields),
    });
    space.write("in", template).json("TARGETS", targets);
    space.run(&["install", "file", "-D", &config.to_string(), "-o", "."]).ok();
    assert_eq!(space.read("c.h"), "/* #undef OFF */\n#define ZERO 0\n#define M 1\n#define NONE 0\n#define RUNS 1\n1\n");
}

#[test]
fn a_test_for_another_architecture_runs_under_its_launcher() {
    let space = Space::new();
    space.write("t.c", "#include <stdlib.h>\nint main(void) { return !getenv(\"EMULATED\"); }");
    space.json("TARGETS", json!({"t": target("CC/test", "test", in_c(json!({"name": ["t"], "srcs": ["t.c"]})))}));
    let mut config = json!({"TARGET_ARCH": "other", "ARCH_LAUNCHER": {"other": ["env", "EMULATED=1"]}});
    space.run(&["test", "t", "-D", &config.to_string()]).exits(1).says("other-linux-gnu-gcc");
    config["CC"] = json!("cc");
    space.run(&["test", "t", "-D", &config.to_string()]).ok().says("PASS");
}

#[test]
fn clang_tidy_checks_each_source_once() {
    if !has("clang-tidy") {
        return;
    }
    let space = Space::new();
    space.write(".clang-tidy", "Checks: '-*,readability-braces-around-statements'\nWarningsAsErrors: '*'\n");
    space.write("l.c", "int l(int x) { if (x) return N; return 0; }").write("m.c", "int main(void) { return 0; }");
    let targets = json!({
        "l": library(json!({"name": ["l"], "srcs": ["l.c"], "private-defines": ["N=1"]})),
        "m": program(json!({"private-deps": ["l"]})),
        "tidy": target("CC/lint", "clang-tidy", json!({"targets": ["m", "l"], "config": [".clang-tidy"]})),
    });
    space.json("TARGETS", targets).run(&["build", "tidy", "-k"]).exits(1).says("should be inside braces");
    space.write("l.c", "int l(int x) { return x ? N : 0; }").run(&["build", "tidy"]).ok().ran(1);
}

#[test]
fn protocol_buffers_get_bindings_with_those_that_they_import() {
    if !has("protoc") || !has("pkg-config") || !has("c++") {
        return;
    }
    let space = Space::new();
    space.write("a.proto", "syntax = 'proto3'; message A { int32 n = 1; }");
    space.write("b.proto", "syntax = 'proto3'; import 'p/a.proto'; message B { A a = 1; }");
    space.write(
        "m.cpp",
        "#include \"b.pb.h\"\nint main() { B b; b.mutable_a()->set_n(1); return b.ByteSizeLong() - 4; }",
    );
    let targets = json!({
        "a": target("proto", "library", json!({"name": ["a"], "stage": ["p"], "srcs": ["a.proto"]})),
        "b": target("proto", "library", json!({"name": ["b"], "srcs": ["b.proto"], "deps": ["a"]})),
        "l": target("CC", "library", json!({"proto": ["b"]})),
        "m": target("CC", "binary", json!({"name": ["m"], "srcs": ["m.cpp"], "private-deps": ["l"], "private-proto": ["a"]})),
    });
    space.json("TARGETS", targets).run(&["run", "m"]).ok();
}
