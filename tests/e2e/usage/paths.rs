//! What actions print names real files.

use serde_json::json;

use super::generic;
use crate::programs::has;
use crate::support::{Run, Space};

fn run_in(space: &Space, folder: &str, arguments: &[&str]) -> Run {
    space.command(arguments).current_dir(space.path(folder)).output().unwrap().into()
}

#[test]
fn staged_paths_become_paths_from_the_working_folder_fresh_and_cached() {
    let space = Space::new();
    let script =
        r#"printf '\033[01m\033[Kin/a.c:1:\033[m no data in in/x y.h:2, or %s.\n 1 | "in/a.c"\n' "$PWD/in/a.c"; :>o"#;
    space.write("app/a.c", "").write("app/x y.h", "").write("app/data", "").write("lib/f", "").json(
        "app/TARGETS",
        json!({
            "in": {"type": "install", "files": {"in/a.c": "a.c", "in/x y.h": "x y.h"}},
            "t": generic("o", json!(["in", "data"]), script),
        }),
    );
    let fresh = space.run(&["build", "//app:t"]).ok().ran(1);
    fresh.says("\napp/a.c:1: no data in app/x y.h:2, or app/a.c.\n 1 | \"in/a.c\"\n");
    run_in(&space, "app", &["build", "t"]).ok().ran(0).says("\na.c:1: no data in x y.h");
    run_in(&space, "lib", &["build", "//app:t"]).ok().says("\n../app/a.c:1:");
}

#[test]
fn a_path_that_may_be_data_stays_as_it_was_printed() {
    let space = Space::new();
    let same = [
        r#"expected "d.txt" but got "./d.txt""#,
        "expected d.txt but got lib/d.txt",
        r#"left: "see d.txt:1", right: 'd.txt:2'"#,
        "want d.txt:3\ngot ./d.txt:3",
        "want d.txt:4\ngot lib/d.txt:4",
    ];
    let changed = [("d.txt:5:1: no", "lib/d.txt:5:1: no"), (r#"File "d.txt", line 6"#, r#"File "lib/d.txt", line 6"#)];
    let cases = Vec::from_iter(same.map(|text| (text, text)).into_iter().chain(changed));
    space.write("lib/d.txt", "").write("lib/text", String::from_iter(cases.iter().map(|case| format!("{}\n", case.0))));
    space.json("lib/TARGETS", json!({"t": generic("o", json!(["d.txt", "text"]), "cat text; :>o")}));
    let run = space.run(&["build", "//lib:t"]).ok();
    cases.iter().for_each(|case| assert!(run.stderr.contains(&format!("\n{}\n", case.1)), "{case:?}: {}", run.stderr));
}

#[test]
fn the_library_that_has_a_missing_header_is_named() {
    if !has("cc") {
        return;
    }
    let space = Space::new();
    let rule = |name| json!(["@", "rules", "CC", name]);
    space.write("lib/net.h", "").write("app/m.c", "#include \"net/net.h\"\n");
    space.json(
        "lib/TARGETS",
        json!({"net": {"type": rule("library"), "name": ["net"], "hdrs": ["net.h"], "stage": ["net"]}}),
    );
    space.json("app/TARGETS", json!({"m": {"type": rule("binary"), "name": ["m"], "pure C": ["y"], "srcs": ["m.c"]}}));
    let run = space.run(&["build", "//app:m"]).exits(1).says("\napp/m.c:1:");
    let run = run.says("net/net.h belongs to //lib:net, which //app:m needs among its dependencies");
    assert!(!run.stderr.contains("sandbox hides"), "{}", run.stderr);
}

#[test]
fn the_sandbox_is_not_blamed_for_a_file_that_it_shows() {
    let space = Space::new();
    space.json("TARGETS", json!({"t": generic("o", json!([]), "cd /bin/sh; cat /bin/sh/; exit 1")}));
    assert!(!space.run(&["build"]).exits(1).stderr.contains("sandbox hides"));
}
