//! Commands whose result depends on something that is easily overlooked, each played on the twins.

use super::twins::Twins;
use crate::programs::has;

/// Each story is a command and some edits. The command runs twice on the usual files, and then once after each
/// edit of those. `true` says that the second run has to be a hit.
fn play(stories: &[(&str, bool, &[&str])]) {
    let twins = Twins::new("--sandbox=auto");
    for (script, must_hit, edits) in stories {
        let script = format!("{script}; true");
        for (position, edit) in [":", ":"].iter().chain(*edits).enumerate() {
            twins.start_again();
            twins.edit(edit);
            let is_hit = twins.play(&script, "v", None, &format!("after `{edit}`: {script}"));
            assert!(is_hit || position != 1 || !must_hit, "no hit: {script}");
        }
    }
}

#[test]
fn what_was_at_a_path_shows_through() {
    play(&[
        ("ar rc x.a a; ar t x.a", true, &["ar rc x.a b"]),
        ("ar rc x.a a", true, &["ar rc x.a b"]),
        ("echo '#include \"h\"' | cpp -P - 2> /dev/null; echo made > h", true, &["echo old > h"]),
        ("echo 1 > t; perl -e 'rename q(t), q(x); unlink q(x)'", true, &["echo old > x"]),
        ("echo 1 > t; perl -e 'rename q(t), q(x); rename q(x), q(y)'", true, &["echo old > x"]),
        ("echo 1 > x; perl -e 'link q(x), q(y); unlink q(x)'", true, &["echo old > x; chmod 700 x"]),
        ("mv a x", true, &["ln a y"]),
        ("[ a -ef b ] && echo one", true, &["ln -f a b", "cp a b"]),
        ("stat -c %h a", true, &["ln a y"]),
    ]);
}

#[test]
fn a_folder_and_a_symlink_change_places() {
    play(&[
        ("mkdir x; echo new > x/e; rm -r d; ln -s x d", true, &[]),
        ("ln -s d x; rm x; mkdir x; echo 1 > x/t; rm x/t", true, &["echo kept > d/t"]),
        ("rm -r d; echo file > d", true, &[]),
        ("chmod u+w d; echo new > d/f; chmod u-w d", true, &["chmod u-w d", "chmod u-w d"]),
    ]);
}

#[test]
fn a_file_has_the_time_that_the_command_would_give_it() {
    let touched: &[&str] = &["touch -d @7000 a"];
    play(&[
        ("cp -p a x; echo more >> x", true, touched),
        ("mkdir t; cp -p a t/f; mv t x", true, touched),
        ("mkdir t; mv a t/f; mv t x", true, touched),
        ("t=$(mktemp -d); cp -p a $t/f; mv $t/f x; rmdir $t", true, touched),
        ("ln a x; rm a", true, touched),
        ("touch d", true, &["touch -d @7000 d"]),
        ("chmod 600 a; [ a -nt b ] && echo newer", true, touched),
        ("perl -e 'open F, q(+<a); $t = (stat F)[9]; print F 1; close F; utime $t, $t, q(a)'", true, touched),
    ]);
}

#[test]
fn the_time_of_a_file_that_was_read_counts_where_it_shows() {
    let touched: &[&str] = &["touch -d @7000 a"];
    let rules = "printf 'all: b\\n\\t@cat x.json\\nb: x.json\\n\\t@echo due\\n' > Makefile; echo > x.json";
    let (older, newer) = (format!("{rules}; touch -d @1000 x.json"), format!("{rules}; touch -d @7000 x.json"));
    play(&[
        ("cat a; [ a -nt b ] && echo newer", true, touched),
        ("make -s 2> /dev/null", false, &[&older, &newer]),
        ("[ d -nt b ] && echo newer", true, &["touch -d @7000 d"]),
        ("make -s --eval 'b: d; @echo due'", true, &["touch -d @7000 d"]),
        ("perl -e 'open F, q(a); print((stat F)[9])'", true, touched),
        ("perl -e 'open F, q(a); print((stat q(a))[9])' > x", true, touched),
        ("perl -e 'open F, q(a); print scalar localtime((stat F)[9])'", true, touched),
        ("perl -e 'open F, q(a); print qq(PK\\3\\4), pack q(N), (stat F)[9]' > x; cksum < x", true, touched),
        ("cpp -P x.c", false, &["echo __TIMESTAMP__ > x.c", "echo __TIMESTAMP__ > x.c; touch -d @7000 x.c"]),
    ]);
}

#[test]
fn a_script_that_takes_times_in_any_way_goes_by_them() {
    if !has("python3") || !has("node") {
        return;
    }
    let touched: &[&str] = &["touch -d @7000 a"];
    let python =
        |line: &str| format!("python3 -c 'import os, time; t = lambda f: os.fstat(os.open(f, 0)).st_mtime; {line}'");
    let tool = "mkdir -p node_modules; echo 't = f => require(`fs`).statSync(f).mtimeMs; console.log(t(`a`) > t(`b`))' > node_modules/t.js";
    let reading_tool = "mkdir -p node_modules; echo 1 > x.json; echo 'fs = require(`fs`); fs.readFileSync(`x.json`);
        console.log(fs.statSync(`x.json`).mtimeMs > 6e6)' > node_modules/t.js";
    let script = "echo 'import os; print(os.fstat(open(\"a\").fileno()).st_mtime > 6000)' > x.py";
    play(&[
        (&python("print(t(\"a\") > t(\"b\"))"), true, touched),
        (&python("print(t(\"a\") > 6000)"), true, touched),
        (&python("print(time.gmtime(t(\"a\")).tm_year)"), true, &["touch -d @99999999 a"]),
        (&python("print(os.path.getmtime(\"d\") > 6000)"), true, &["touch -d @7000 d"]),
        ("python3 x.py 2> /dev/null", false, &[script, &format!("{script}; touch -d @7000 a")]),
        ("node node_modules/t.js 2> /dev/null", false, &[tool, &format!("{tool}; touch -d @7000 a")]),
        (
            "node node_modules/t.js 2> /dev/null",
            false,
            &[reading_tool, &format!("{reading_tool}; touch -d @7000 x.json")],
        ),
        ("perl -e 'print -M \"d\" < -M \"b\"'", true, &["touch -d @7000 d"]),
    ]);
}

#[test]
fn a_program_or_a_package_that_takes_the_times_of_open_files_goes_by_them() {
    if !has("python3") {
        return;
    }
    let compile = |body: &str, flags: &str| {
        format!("echo 'int main(void) {{ {body}; }}' | cc -include stdio.h -include sys/stat.h -xc - {flags} -o x")
    };
    let compares = r#"struct stat s[2]; for (int i = 0; i < 2; i++) fstat(fileno(fopen(i ? "b" : "a", "r")), s + i);
        printf("%d", s[0].st_mtime > s[1].st_mtime)"#;
    let has_date = r#"struct stat s; fstat(fileno(fopen("a", "r")), &s); printf("%d", s.st_mtime > 6000)"#;
    let has_date_by_name = r#"struct stat s; stat("a", &s); fopen("a", "r"); printf("%d", s.st_mtime > 6000)"#;
    let package =
        "mkdir site-packages; echo 'import os; t = lambda f: os.fstat(os.open(f, 0)).st_mtime' > site-packages/m.py";
    let uses_package = "PYTHONPATH=site-packages python3 -Bc 'from m import t; print(t(\"a\") > t(\"b\"))'";
    let only_reads = r#"putchar(getc(fopen("a", "r"))); putchar(getc(fopen("b", "r")))"#;
    for (making, command, goes_by_times) in [
        (compile(compares, ""), "./x", true),
        (compile(compares, "-static -s"), "./x", true),
        (compile(has_date, ""), "./x", true),
        (compile(has_date_by_name, ""), "./x", true),
        (package.to_owned(), uses_package, true),
        (package.to_owned(), &uses_package.replace("t(\"b\")", "6000"), true),
        (compile(only_reads, ""), "./x", false),
    ] {
        let twins = Twins::new("--sandbox=auto");
        twins.start_again();
        twins.edit(&making);
        let hits = ["touch -d @1000 a; touch -d @2000 b", ":", "touch -d @7000 a"].map(|edit| {
            twins.edit(edit);
            twins.play(command, "v", None, &format!("after `{making}` and `{edit}`"))
        });
        assert_eq!(hits, [false, true, !goes_by_times], "{making}");
    }
}

#[test]
fn an_orphan_that_has_ended_is_gone() {
    play(&[(
        "(true & echo $! > p); timeout 60 sh -c 'while kill -0 $(cat p); do :; done' 2> /dev/null; echo $?; rm p",
        false,
        &[],
    )]);
}
