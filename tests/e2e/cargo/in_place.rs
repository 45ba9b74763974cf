//! The members of a workspace see what they see under Cargo.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use super::{lock, manifest, program, tenon, tenon_command, workspace};
use crate::lab::files;
use crate::programs::{bash, has};
use crate::support::{Run, Space};

/// A workspace whose one member lies in the folder `app`, and has these files.
fn member(files: &[(&str, &str)]) -> Space {
    let (top, own) = ("[workspace]\nmembers = [\"app\"]\nresolver = \"2\"", manifest("app", ""));
    workspace([("Cargo.toml", top), ("app/Cargo.toml", &own)].into_iter().chain(files.iter().copied()))
}

fn with_variable(space: &Space, name: &str, value: &str, args: &[&str]) -> Run {
    tenon_command(space, args).env(name, value).output().unwrap().into()
}

#[test]
fn a_build_script_gets_any_file_of_the_checkout_and_the_callers_variables() {
    let script = r#"fn main() {
        let text = std::fs::read_to_string("../shared/text").unwrap();
        println!("cargo::rustc-env=BOTH={} {}", text.trim(), std::env::var("OUTER").unwrap());
    }"#;
    let main = r#"fn main() { print!("{}", env!("BOTH")) }"#;
    let space = member(&[("app/build.rs", script), ("app/src/main.rs", main), ("shared/text", "text")]);
    with_variable(&space, "OUTER", "one", &["run"]).ok().prints("text one");
    with_variable(&space, "OUTER", "two", &["run"]).ok().prints("text two");
    space.write("shared/text", "other");
    with_variable(&space, "OUTER", "two", &["run"]).ok().prints("other two");
    assert!(tenon(&space, &["query", "reads", "@cargo//app:build-script"]).ok().stdout.contains("shared/text\n"));
}

#[test]
fn every_variable_counts_for_a_build_script_that_declares_none() {
    let script = r#"mod release; fn main() { println!("cargo::rustc-env=NAME={}", release::name()) }"#;
    let module = r#"pub fn name() -> String { std::env::var("RELEASE").unwrap_or_default() }"#;
    let main = r#"fn main() { print!("[{}]", env!("NAME")) }"#;
    let space = member(&[("app/build.rs", script), ("app/release.rs", module), ("app/src/main.rs", main)]);
    tenon(&space, &["run"]).ok().prints("[]");
    with_variable(&space, "RELEASE", "one", &["run"]).ok().prints("[one]");
    with_variable(&space, "RUST_LOG", "debug", &["build"]).ok().ran(1);
}

#[test]
fn a_variable_that_a_macro_reads_counts_for_the_users_of_that() {
    let derive = r#"#[proc_macro] pub fn word(_: proc_macro::TokenStream) -> proc_macro::TokenStream {
        format!("{:?}", std::env::var("WORD").unwrap_or_default()).parse().unwrap()
    }"#;
    let space = workspace([
        ("Cargo.toml", &*manifest("app", "[dependencies]\nwords.path = \"words\"")),
        ("src/main.rs", r#"fn main() { print!("[{}]", words::word!()) }"#),
        ("words/Cargo.toml", &manifest("words", "[lib]\nproc-macro = true")),
        ("words/src/lib.rs", derive),
    ]);
    tenon(&space, &["run"]).ok().prints("[]");
    with_variable(&space, "WORD", "one", &["run"]).ok().prints("[one]");
    with_variable(&space, "OTHER", "one", &["build"]).ok().ran(0);
}

#[test]
fn a_link_that_the_compiler_only_reads_counts_after_many_others() {
    let derive = r#"#[proc_macro] pub fn word(_: proc_macro::TokenStream) -> proc_macro::TokenStream {
        (0..100).for_each(|_| drop(std::fs::read_link("/usr")));
        format!("{:?}", std::fs::read_link(concat!(env!("CARGO_MANIFEST_DIR"), "/link")).unwrap()).parse().unwrap()
    }"#;
    let space = workspace([
        ("Cargo.toml", &*manifest("app", "[dependencies]\nwords.path = \"words\"")),
        ("src/main.rs", r#"fn main() { print!("{}", words::word!()) }"#),
        ("words/Cargo.toml", &manifest("words", "[lib]\nproc-macro = true")),
        ("words/src/lib.rs", derive),
    ]);
    for word in ["one", "two"] {
        bash(&space, &format!("ln -sfn {word} words/link"), &[]).ok();
        tenon(&space, &["run"]).ok().prints(word);
        tenon(&space, &["build"]).ok().ran(0);
    }
}

#[test]
fn a_test_finds_the_present_program_beside_it_and_tests_take_turns() {
    let unit = r#"#[test] fn starts() {
        let program = std::env::current_exe().unwrap().parent().unwrap().with_file_name("tool");
        assert_eq!(std::process::Command::new(program).output().unwrap().stdout, b"good");
    }"#;
    let alone = r#"#[test] fn alone() {
        std::fs::create_dir("taken").unwrap();
        std::thread::sleep(std::time::Duration::from_millis(300));
        std::fs::remove_dir("taken").unwrap();
    }"#;
    let tool = |word: &str| format!("fn main() {{ print!({word:?}) }}");
    let files = [("app/src/lib.rs", unit), ("app/tests/a.rs", alone), ("app/tests/b.rs", alone)];
    let space = member(&files);
    for (word, code) in [("good", 0), ("bad", 2), ("good", 0)] {
        tenon(space.write("app/src/bin/tool.rs", tool(word)), &["test"]).exits(code);
    }
    tenon(space.write("app/src/bin/tool.rs", tool("bad")), &["build"]).ok();
    tenon(&space, &["test", "//app:app-test"]).exits(2);
}

#[test]
fn the_script_of_a_vendored_crate_reads_the_file_that_env_names_in_the_checkout() {
    let space = program("", r#"fn main() { print!("{}", inner::WORD) }"#);
    let script = r#"fn main() {
        let word = std::fs::read_to_string(std::env::var("SETTINGS").unwrap());
        println!("cargo::rerun-if-env-changed=SETTINGS\ncargo::rustc-env=WORD={}", word.unwrap_or_default());
    }"#;
    space.write("vendor/inner/Cargo.toml", manifest("inner", "")).write("vendor/inner/build.rs", script);
    space.write("vendor/inner/src/lib.rs", r#"pub const WORD: &str = env!("WORD");"#);
    space.write("vendor/inner/.cargo-checksum.json", r#"{"files": {}}"#).write(
        ".cargo/config.toml",
        "source.crates-io.replace-with = 'here'\nsource.here.directory = 'vendor'\n\
         env.SETTINGS = { value = 'word', relative = true }",
    );
    lock(space.write("Cargo.toml", manifest("app", "[dependencies]\ninner = '0.1'")));
    for word in ["one", "two"] {
        tenon(space.write("word", word), &["run"]).ok().prints(word);
    }
}

#[test]
fn the_script_of_a_crate_from_git_can_ask_git() {
    if !has("git") {
        return;
    }
    let space = program("", r#"fn main() { print!("{}", inner::SUBJECT) }"#);
    let script = r#"fn main() {
        let log = std::process::Command::new("git").args(["log", "--format=%s"]).output().unwrap();
        println!("cargo::rustc-env=SUBJECT={}", String::from_utf8_lossy(&log.stdout));
    }"#;
    space.write("../upstream/Cargo.toml", manifest("inner", "")).write("../upstream/build.rs", script);
    space.write("../upstream/src/lib.rs", r#"pub const SUBJECT: &str = env!("SUBJECT");"#);
    bash(&space, "cd ../upstream && git init -q && git add . && git commit -qm one", &[]).ok();
    let dependency = format!("[dependencies]\ninner.git = \"file://{}\"", space.outside("upstream").display());
    lock(space.write("Cargo.toml", manifest("app", &dependency)));
    tenon(&space, &["run"]).ok().prints("one");
    tenon(&space, &["build"]).ok().ran(0);
}

#[test]
fn a_script_runs_again_for_a_file_that_it_names_and_always_if_that_is_missing() {
    let script = r#"fn main() { println!("cargo::rerun-if-changed=trigger") }"#;
    let space = member(&[("app/build.rs", script), ("app/src/lib.rs", "")]);
    tenon(&space, &["build"]).ok();
    tenon(&space, &["build"]).ok().ran(1);
    for (content, runs) in [("a", 1), ("a", 0), ("b", 1)] {
        tenon(space.write("app/trigger", content), &["build"]).ok().ran(runs);
    }
}

#[test]
fn a_dependency_that_is_only_a_shared_library_lies_beside_the_program() {
    let main = r#"fn main() { assert!(std::env::current_exe().unwrap().with_file_name("libplug.so").exists()) }"#;
    let space = workspace([
        ("Cargo.toml", &*manifest("app", "[dependencies]\nplug.path = \"plug\"")),
        ("src/main.rs", main),
        ("plug/Cargo.toml", &manifest("plug", "[lib]\ncrate-type = [\"cdylib\"]")),
        ("plug/src/lib.rs", ""),
    ]);
    tenon(&space, &["run"]).ok();
}

#[test]
fn a_new_search_path_finds_its_own_linker_and_compiles_no_library() {
    let space = member(&[("app/src/lib.rs", ""), ("app/src/main.rs", "fn main() {}")]);
    tenon(&space, &["build"]).ok().ran(2);
    bash(&space, "mkdir ../bin; printf '#!/bin/sh\\necho own linker; false' > ../bin/cc; chmod +x ../bin/cc", &[]).ok();
    let path = |folder: &str| format!("{}:{}", space.outside(folder).display(), *super::PATH);
    with_variable(&space, "PATH", &path("none"), &["build"]).ok().ran(1);
    with_variable(&space, "PATH", &path("bin"), &["build"]).exits(1).says("own linker");
}

#[test]
fn all_targets_are_those_that_cargo_tests_or_takes_for_benchmarks() {
    let rest = "[lib]\ntest = false\n[[test]]\nname = \"off\"\ntest = false";
    let space = workspace([("Cargo.toml", &*manifest("app", rest)), ("src/lib.rs", ""), ("tests/off.rs", "broken")]);
    tenon(&space, &["check", "--all-targets"]).ok();
    tenon(space.write("src/lib.rs", "#[cfg(test)] const A: u8 = \"\";"), &["check", "--all-targets"]).exits(1);
}

#[test]
fn a_test_runs_again_for_a_new_file_that_it_lists_and_for_a_variable_that_recompiles_nothing() {
    let test = r#"#[test] fn cases() {
        for case in std::fs::read_dir("../cases").unwrap() {
            assert_eq!(std::fs::read_to_string(case.unwrap().path()).unwrap(), "good\n");
        }
        assert_ne!(std::env::var("RUST_LOG").as_deref(), Ok("fail"));
    }"#;
    let space = member(&[("app/tests/all.rs", test), ("cases/one", "good")]);
    tenon(&space, &["test"]).ok();
    with_variable(&space, "RUST_LOG", "fail", &["test"]).exits(2).ran(1);
    with_variable(&space, "OLDPWD", "/usr", &["test"]).ok().ran(0);
    space.write("cases/two", "bad\n");
    tenon(&space, &["test"]).exits(2).ran(1);
}

#[test]
fn what_a_script_or_a_test_writes_to_the_checkout_stays_and_comes_back_with_a_hit() {
    let script = r#"fn main() { std::fs::copy("number", "src/number.rs").unwrap(); }"#;
    let main = r#"fn main() { print!("{}", include!("number.rs")) }
        #[test] fn updates() { std::fs::write("snapshot", "new").unwrap() }"#;
    let files = [("app/build.rs", script), ("app/src/main.rs", main), ("app/src/number.rs", "1"), ("app/number", "2")];
    let space = member(&files);
    tenon(&space, &["run"]).ok().prints("2");
    tenon(&space, &["test"]).ok();
    assert_eq!(space.read("app/snapshot"), "new");
    std::fs::remove_file(space.path("app/snapshot")).unwrap();
    tenon(&space, &["test"]).ok().ran(0);
    assert_eq!(space.read("app/snapshot"), "new");
}

#[test]
fn the_paths_that_a_program_remembers_exist_under_run_in_each_checkout() {
    let script = r#"fn main() { std::fs::write(std::env::var("OUT_DIR").unwrap() + "/made", "made").unwrap(); }"#;
    let main = r#"fn main() {
        for path in [concat!(env!("OUT_DIR"), "/made"), concat!(env!("CARGO_MANIFEST_DIR"), "/own")] {
            print!("{}", std::fs::read_to_string(path).unwrap());
        }
    }"#;
    let space = member(&[("app/build.rs", script), ("app/src/main.rs", main), ("app/own", " first")]);
    tenon(&space, &["run"]).ok().prints("made first\n");
    bash(&space, "rm -rf tenon-out && cp -r . ../second && echo ' second' >../second/app/own", &[]).ok();
    let second = tenon_command(&space, &["run"]).current_dir(space.outside("second")).output().unwrap();
    Run::from(second).ok().prints("made second\n");
    tenon(&space, &["run"]).ok().prints("made first\n").ran(0);
}

#[test]
fn a_compile_with_a_warning_is_cached_and_the_incremental_compiler_reuses_its_work() {
    let space = program("", "fn main() { let unused = 1; }");
    tenon(&space, &["build"]).ok().says("unused variable");
    tenon(&space, &["build"]).ok().says("unused variable").ran(0);
    space.write("src/main.rs", "fn main() { let unused = 1; }\nmod added {}\n");
    tenon(&space, &["build"]).ok().ran(1);
    // rustc gives a second name to each object file that it takes over from its last session.
    let mut objects =
        files(&space.path("tenon-out")).into_iter().filter(|it| it.extension().is_some_and(|it| it == "o"));
    assert!(objects.any(|object| object.metadata().unwrap().nlink() > 1));
}

#[test]
fn a_program_starts_as_under_cargo_run() {
    let main = r#"fn main() {
        let values = ["SET", "CARGO_PKG_NAME", "RUNNER", "UNDER"].map(|name| std::env::var(name).unwrap_or_default());
        let arguments = Vec::from_iter(std::env::args().skip(1));
        print!("{} {} {}", values.join(" "), arguments.join(" "), std::path::Path::new("main.rs").exists());
    }"#;
    let space = program("default-run = \"app\"", main);
    space.write("src/bin/other.rs", "fn main() {}");
    let settings = "[env]\nSET = \"set\"\n[target.'cfg(unix)']\nrunner = \"env RUNNER=runner\"";
    space.write(".cargo/config.toml", format!("{settings}\n[build]\nrustflags = [\"-Cprefer-dynamic\"]"));
    let mut run = tenon_command(&space, &["run", "--under", "env UNDER=under", "--", "@ROOT@", "--"]);
    Run::from(run.current_dir(space.path("src")).output().unwrap()).ok().prints("set app runner under @ROOT@ -- true");
}

#[test]
fn since_goes_by_what_a_test_has_read_outside_its_package() {
    if !has("git") {
        return;
    }
    let reads =
        |file| format!(r#"#[test] fn reads() {{ assert_eq!(std::fs::read("../{file}").unwrap(), b"good\n") }}"#);
    let (one, two) = (reads("one"), reads("two"));
    let space = member(&[("app/tests/one.rs", &one), ("app/tests/two.rs", &two), ("one", "good"), ("two", "good")]);
    bash(&space, "git init -q && git add . && git commit -qm one", &[]).ok();
    let affected = || tenon(&space, &["affected", "--since", "HEAD"]).ok();
    affected().prints("");
    space.write("unread", "");
    affected().prints("//app:one\n//app:two\n").says("on record only after a build");
    tenon(&space, &["test"]).ok();
    affected().prints("");
    space.write("two", "bad\n");
    assert!(!affected().prints("//app:two\n").stderr.contains("warning"));
    tenon(&space, &["test", "--since", "HEAD"]).exits(2).says("FAIL //app:two");
}

#[test]
fn a_test_reaches_a_server_only_when_the_network_is_granted() {
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = server.local_addr().unwrap();
    let space =
        program("", &format!("#[test] fn connects() {{ std::net::TcpStream::connect(\"{address}\").unwrap(); }}"));
    tenon(&space, &["test"]).exits(2).says("\"network\": true");
    space.json("tenon.json", json!({"cargo": {"app": {"network": true}}}));
    tenon(&space, &["test"]).ok();
}

#[test]
fn only_a_selected_package_is_primary_and_the_others_do_not_compile_again_for_that() {
    let is_primary = r#"option_env!("CARGO_PRIMARY_PACKAGE").is_some()"#;
    let dependencies = "[workspace]\n[dependencies]\nasks.path = \"asks\"\nplain.path = \"plain\"";
    let space = workspace([
        ("Cargo.toml", &*manifest("app", dependencies)),
        ("src/main.rs", &format!(r#"fn main() {{ print!("{{}} {{}}", {is_primary}, asks::IS) }}"#)),
        ("asks/Cargo.toml", &manifest("asks", "")),
        ("asks/src/lib.rs", &format!("pub const IS: bool = {is_primary};")),
        ("plain/Cargo.toml", &manifest("plain", "")),
        ("plain/src/lib.rs", ""),
    ]);
    tenon(&space, &["run"]).ok().prints("true false");
    tenon(&space, &["build", "//plain"]).ok().ran(0);
    tenon(&space, &["build", "//..."]).ok();
    bash(&space, "tenon-out/app", &[]).ok().prints("true true");
    tenon(&space, &["run"]).ok().prints("true false");
}

#[test]
fn a_test_reads_the_data_on_stdin_and_is_then_not_cached() {
    let test = r#"#[test] fn reads() { assert_ne!(std::io::read_to_string(std::io::stdin()).unwrap(), "bad") }"#;
    let space = member(&[("app/src/main.rs", "fn main() {}"), ("app/tests/reads.rs", test)]);
    let with_input = |text: &str| -> Run {
        let input = std::fs::File::open(space.write("../input", text).outside("input")).unwrap();
        tenon_command(&space, &["test"]).stdin(input).output().unwrap().into()
    };
    tenon(&space, &["test"]).ok();
    with_input("good").ok().ran(1);
    with_input("good").ok().ran(1);
    with_input("bad").exits(2).says("reads");
}

#[test]
fn packed_debug_information_lies_beside_the_program() {
    let space = program(
        "[profile.dev]\nsplit-debuginfo = \"packed\"",
        "fn main() { marked_function() } fn marked_function() {}",
    );
    tenon(&space, &["build"]).ok();
    tenon(&space, &["test"]).ok();
    bash(
        &space,
        "grep -q marked_function tenon-out/app.dwp && cmp tenon-out/{,.build/cargo/target/debug/}app.dwp",
        &[],
    )
    .ok();
}

#[test]
fn a_file_that_is_included_by_an_absolute_path_can_open_itself() {
    let script = r#"fn main() {
        std::fs::write(std::env::var("OUT_DIR").unwrap() + "/made.rs", "pub const MADE: &str = file!();").unwrap()
    }"#;
    let test = r#"include!(concat!(env!("CARGO_MANIFEST_DIR"), "/a part.txt"));
        #[test] fn opens() { for path in [app::MADE, PART] { std::fs::read(path).unwrap(); } }"#;
    let space = member(&[
        ("app/build.rs", script),
        ("app/src/lib.rs", r#"include!(concat!(env!("OUT_DIR"), "/made.rs"));"#),
        ("app/src/main.rs", r#"fn main() { print!("{}", app::MADE) }"#),
        ("app/a part.txt", "const PART: &str = file!();"),
        ("app/tests/opens.rs", test),
    ]);
    // The library's users must not start on the interface of its first compile.
    let run = tenon(&space, &["test", "-j2", "--log-limit", "4"]).ok();
    assert!(!run.stderr.contains("Starting again"), "{}", run.stderr);
    bash(&space, "cp -r . ../second", &[]).ok();
    let second = Run::from(tenon_command(&space, &["run"]).current_dir(space.outside("second")).output().unwrap());
    assert!(second.ok().stdout.starts_with(space.outside("second").to_str().unwrap()));
}

#[test]
fn a_panic_in_an_included_file_names_a_path_that_leads_to_it() {
    let script = r#"fn main() {
        std::fs::write(std::env::var("OUT_DIR").unwrap() + "/made.rs", "pub fn made() { panic!() }").unwrap()
    }"#;
    let main = r#"include!(concat!(env!("CARGO_MANIFEST_DIR"), "/part.rs"));
        fn main() {
            std::panic::set_hook(Box::new(|panic| println!("{}", panic.location().unwrap().file())));
            for function in [part, app::made] { let _ = std::panic::catch_unwind(function); }
        }"#;
    let space = member(&[
        ("app/build.rs", script),
        ("app/src/lib.rs", r#"include!(concat!(env!("OUT_DIR"), "/made.rs"));"#),
        ("app/src/main.rs", main),
        ("app/part.rs", "fn part() { panic!() }"),
    ]);
    let printed = tenon(&space, &["run"]).ok().stdout;
    let (part, made) = printed.trim_end().split_once('\n').unwrap();
    assert_eq!(part, space.path("app/part.rs").to_str().unwrap());
    assert_eq!(space.read(made), "pub fn made() { panic!() }");
}

#[test]
fn a_chain_of_libraries_that_ask_for_their_paths_builds() {
    let space = program("", "fn main() {}");
    space.write("Cargo.toml", manifest("app", "[dependencies]\nlib0.path = \"lib0\"\n[workspace]"));
    for at in 0..7 {
        let next = if at < 6 { format!("[dependencies]\nlib{0}.path = \"../lib{0}\"", at + 1) } else { String::new() };
        space.write(&format!("lib{at}/Cargo.toml"), manifest(&format!("lib{at}"), &next));
        space.write(&format!("lib{at}/src/lib.rs"), r#"include!(concat!(env!("CARGO_MANIFEST_DIR"), "/part.rs"));"#);
        space.write(&format!("lib{at}/part.rs"), "pub fn path() -> String { file!().into() }");
    }
    tenon(&space, &["build", "-j2"]).ok().ran(8);
}
