//! Code that counts on how Cargo lays out its folder, and on how it starts the compiler and programs.

use std::process::Command;

use super::scripts::with_dependency;
use super::{lock, manifest, program, tenon, tenon_command, workspace};
use crate::programs::bash;
use crate::support::Run;

#[test]
fn a_macro_finds_the_users_file_beside_the_target_folder() {
    let finds = r#"#[proc_macro] pub fn setting(_: proc_macro::TokenStream) -> proc_macro::TokenStream {
        let folder = std::path::PathBuf::from(std::env::args().skip_while(|word| word != "--out-dir").nth(1).unwrap());
        let target = folder.ancestors().find(|above| above.ends_with("target")).unwrap();
        std::fs::read_to_string(target.with_file_name("setting")).unwrap_or("0".into()).parse().unwrap()
    }"#;
    let space = workspace([
        ("Cargo.toml", &*manifest("app", "[dependencies]\nfinds.path = 'finds'")),
        ("src/main.rs", r#"fn main() { print!("{}", finds::setting!()) }"#),
        ("finds/Cargo.toml", &manifest("finds", "[lib]\nproc-macro = true")),
        ("finds/src/lib.rs", finds),
    ]);
    tenon(&space, &["run"]).ok().prints("0");
    for value in ["42", "7"] {
        tenon(space.write("setting", value), &["run"]).ok().prints(value);
    }
}

#[test]
fn the_script_of_a_dependency_can_go_up_from_its_folder() {
    let script = r#"fn main() {
        let own = std::path::PathBuf::from(std::env::var("OUT_DIR").unwrap());
        let setting = own.ancestors().find_map(|above| std::fs::read_to_string(above.join("setting")).ok());
        std::fs::write(own.ancestors().nth(3).unwrap().join("plugin"), setting.unwrap_or_default()).unwrap();
    }"#;
    let library = r#"pub fn word() -> String {
        std::fs::read_to_string(std::env::current_exe().unwrap().with_file_name("plugin")).unwrap()
    }"#;
    tenon(with_dependency(script, library).write("setting", "mine"), &["run"]).ok().prints("mine");
}

#[test]
fn a_path_that_a_script_hands_to_its_library_exists_when_the_program_runs_by_itself() {
    let by_variable = r#"let own = std::env::var("OUT_DIR").unwrap(); std::fs::write(own.clone() + "/data", "found").unwrap();
        println!("cargo:rustc-env=DATA={own}/data")"#;
    let by_code = r#"let code = format!("{:?}", std::fs::canonicalize("data").unwrap());
        std::fs::write(std::env::var("OUT_DIR").unwrap() + "/path.rs", code).unwrap()"#;
    for (script, path) in
        [(by_variable, r#"env!("DATA")"#), (by_code, r#"include!(concat!(env!("OUT_DIR"), "/path.rs"))"#)]
    {
        let library = format!("pub fn word() -> String {{ std::fs::read_to_string({path}).unwrap() }}");
        let space = with_dependency(&format!("fn main() {{ {script} }}"), &library);
        tenon(space.write("vendor/inner/data", "found"), &["build"]).ok();
        Run::from(Command::new(space.path("tenon-out/app")).output().unwrap()).ok().prints("found");
    }
}

#[test]
fn what_a_script_puts_in_the_empty_folder_of_a_dependency_stays_and_comes_back() {
    let space = with_dependency("fn main() {}", r#"pub const FOLDER: &str = env!("OUT_DIR");"#);
    let script = r#"fn main() {
        std::fs::write(format!("{}/data", inner::FOLDER), "kept").unwrap();
        println!("cargo:rustc-env=FOLDER={}", inner::FOLDER)
    }"#;
    let main = r#"fn main() { print!("{}", std::fs::read_to_string(concat!(env!("FOLDER"), "/data")).unwrap()) }"#;
    space.write("Cargo.toml", manifest("app", "[build-dependencies]\ninner = '0.1'"));
    lock(space.write("build.rs", script).write("src/main.rs", main));
    for change in [":", ":", "echo >> src/main.rs", "rm -r tenon-out"] {
        bash(&space, change, &[]).ok();
        tenon(&space, &["run"]).ok().prints("kept");
    }
}

#[test]
fn variables_have_the_values_that_cargo_gives_them() {
    let main = r#"fn main() {
        let version = std::env::var("CARGO_PKG_VERSION").unwrap();
        print!("{} {} {version}", include_str!(concat!(env!("DATA"), "file")), env!("CARGO_PKG_DESCRIPTION"))
    }"#;
    let space = program("description = '@ROOT@'", main);
    space.write(".cargo/config.toml", "env.DATA = { value = 'data/', relative = true }").write("data/file", "text");
    space.write("build.rs", r#"fn main() { println!("cargo:rustc-env=CARGO_PKG_VERSION=9.9.9") }"#);
    tenon(&space, &["run"]).ok().prints("text @ROOT@ 0.1.0");
}

#[test]
fn a_member_is_told_the_homes_that_rustup_sets() {
    if !super::PATH.contains("/toolchains/") {
        return crate::support::skip("the toolchain is not rustup's");
    }
    let space = program("", r#"fn main() { print!("{} {}", env!("CARGO_HOME"), env!("RUSTUP_HOME")) }"#);
    let of_rustup = super::PATH.split("/toolchains/").next().unwrap();
    let run = Run::from(tenon_command(&space, &["run"]).output().unwrap());
    run.ok().prints(&format!("{} {of_rustup}", space.outside("home/.cargo").display()));
}

#[test]
fn a_test_does_not_inherit_an_ignored_signal() {
    let test = r#"fn main() {} #[test] fn ends() {
        assert!(!std::process::Command::new("sh").args(["-c", "kill -XFSZ $$"]).status().unwrap().success());
    }"#;
    tenon(&program("", test), &["test"]).ok();
}

#[test]
fn a_search_for_the_manifest_from_the_program_ends_at_the_top_of_the_checkout() {
    let main = r#"fn main() {
        let program = std::env::current_exe().unwrap();
        print!("{}", program.ancestors().find(|above| above.join("Cargo.toml").exists()).unwrap().display())
    }"#;
    let space = program("", main);
    space.write("build.rs", r#"fn main() { let _ = ("OUT_DIR", "target", std::path::Path::new("").ancestors()); }"#);
    tenon(&space, &["run"]).ok().prints(space.path("Cargo.toml").parent().unwrap().to_str().unwrap());
}

#[test]
fn a_test_that_names_cargos_own_folder_finds_the_present_program_there() {
    let test = r#"#[test] fn starts() {
        std::fs::write("target/note", "").unwrap();
        assert!(std::process::Command::new("src/../target/debug/app").status().unwrap().success());
    }"#;
    let space = program("", "fn main() {}");
    tenon(&space, &["test"]).ok();
    assert!(!space.path("target").exists());
    tenon(space.write("tests/starts.rs", test), &["test"]).ok();
    tenon(space.write("src/main.rs", "fn main() { panic!() }"), &["test"]).exits(2);
    tenon(space.write("src/main.rs", "fn main() {}"), &["test", "--runs=1"]).ok();
}
