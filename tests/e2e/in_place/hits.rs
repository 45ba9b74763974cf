//! When a command's result comes from the cache, and when it must not.

use std::fs;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use super::{FROM_CACHE, KEPT, run};
use crate::lab::{Machine, Mount, Refuse};
use crate::support::{Run, Space};

const PROGRAM: &str = "#include \"h.h\"\nint main(void) { return VALUE; }\n";

fn compile(space: &Space, folder: &str, flags: &[&str]) -> Run {
    run(space.command(&["exec", "-v", "cc", "-c", "a.c"]).args(flags).current_dir(space.path(folder)))
}

#[test]
fn a_compile_is_due_by_what_it_read() {
    let space = Space::new();
    space.write("a.c", PROGRAM).write("h.h", "#define VALUE 0\n");
    compile(&space, "", &[]).ok().says(KEPT);
    let first = fs::read(space.path("a.o")).unwrap();
    for edit in [":", "rm a.o", "echo junk > a.o", "touch a.c h.h", "echo x > unread.h"] {
        compile(space.bare(edit), "", &[]).ok().says(FROM_CACHE);
        assert_eq!(fs::read(space.path("a.o")).unwrap(), first, "{edit}");
    }
    compile(space.write("h.h", "#define VALUE 1\n"), "", &[]).ok().says(KEPT);
    assert!(space.run(&["explain"]).ok().stdout.contains("1 action: h.h has changed\n  cc -c a.c\n"));
    let reads = space.run(&["query", "reads"]).ok().stdout;
    assert!(reads.contains("\n  a.c\n  h.h\n") && !reads.contains("unread.h"), "{reads}");
    assert_eq!(space.run(&["report", "--json"]).ok().json()["actions"][0]["command"], "cc -c a.c");
    compile(space.write("h.h", "#define VALUE 0\n"), "", &[]).ok().says(FROM_CACHE);
    assert_eq!(fs::read(space.path("a.o")).unwrap(), first);
}

#[test]
fn another_checkout_hits_unless_its_path_can_be_in_the_result() {
    let space = Space::new();
    for checkout in ["../one", "../other"] {
        space.write(&format!("{checkout}/a.c"), PROGRAM).write(&format!("{checkout}/h.h"), "#define VALUE 0\n");
    }
    for (flags, is_shared) in [(&["-O1"][..], true), (&["-g"], false), (&["-g", "-gz"], false)] {
        compile(&space, "../one", flags).ok().says(KEPT);
        compile(&space, "../other", flags).ok().says(if is_shared { FROM_CACHE } else { KEPT });
    }
    for (script, is_shared) in [("cat a.c h.h > both", true), ("pwd | gzip > where", false), ("cat ../one/h.h", false)]
    {
        run(space.exec(script).current_dir(space.outside("one"))).ok().says(KEPT);
        run(space.exec(script).current_dir(space.outside("other"))).ok().says(if is_shared {
            FROM_CACHE
        } else {
            KEPT
        });
    }
    assert_eq!(space.read("../other/both"), space.read("../one/both"));
}

#[test]
fn make_hits_in_a_new_clone_and_still_goes_by_times() {
    let space = Space::new();
    let clone = || {
        space.bare("rm -f Makefile a.c h.h a.o app");
        space.write("Makefile", "app: a.o\n\tcc -o app a.o\na.o: a.c h.h\n\tcc -c a.c\n");
        space.write("a.c", PROGRAM).write("h.h", "#define VALUE 0\n").bare("touch Makefile a.c h.h")
    };
    let both = "cc -c a.c\ncc -o app a.o\n";
    run(&mut clone().exec("make")).ok().prints(both).says(KEPT);
    run(&mut clone().exec("make")).ok().prints(both).says(FROM_CACHE);
    space.bare("make -q && ./app");
    run(&mut space.exec("make")).ok().prints("make: 'app' is up to date.\n");
    run(&mut space.bare("touch -d tomorrow h.h").exec("make 2> /dev/null")).ok().prints(both);
}

#[test]
fn as_a_compiler_under_make_it_adds_nothing_to_the_output() {
    let space = Space::new();
    space.write("Makefile", "all: a.o b.o\n%.o: %.c\n\t@$(CC) -c $< -Wall\n");
    space.write("a.c", "int a;\n").write("b.c", "static int unused;\n");
    let make = |compiler: &str| {
        let mut make = Command::new("make");
        make.args(["-j2", &format!("CC={compiler}")]).current_dir(space.bare("rm -f *.o").path(""));
        let printed = run(make.env("XDG_CACHE_HOME", space.outside("cache"))).ok();
        (printed.stdout, printed.stderr, fs::read(space.path("a.o")).unwrap())
    };
    let (bare, tenon) = (make("cc"), crate::support::TENON);
    assert!(bare.1.contains("unused"));
    assert_eq!([(); 2].map(|()| make(&format!("{tenon} exec -- cc"))), [bare.clone(), bare]);
    assert_eq!(make(&format!("{tenon} exec -v -- cc")).1.matches(FROM_CACHE).count(), 2);
}

#[test]
fn a_variable_counts_unless_it_only_names_the_run() {
    let space = Space::new();
    space.write("plain.sh", "echo $MODE").write("stamp.sh", "echo ${GITHUB_RUN_NUMBER-none}");
    let with = |script: &str, name: &str, value: &str| run(space.exec(script).env(name, value)).ok();
    with("sh plain.sh", "GITHUB_RUN_ID", "10000001").says(KEPT);
    with("sh plain.sh", "GITHUB_RUN_ID", "10000002").says(FROM_CACHE);
    with("sh plain.sh", "MODE", "a").prints("a\n");
    with("sh plain.sh", "MODE", "b").prints("b\n");
    assert!(space.run(&["explain"]).ok().stdout.contains("the variable MODE has changed"));
    with("sh plain.sh", "MODE", "a").prints("a\n").says(FROM_CACHE);
    for script in [
        "sh stamp.sh",
        "echo $GITHUB_RUN_NUMBER",
        "env | sed -n /UMBER=/p",
        "grep -ao GITHUB_RUN_NUMBER=. /proc/self/environ; true",
    ] {
        with(script, "OTHER", "");
        for number in ["1", "2"] {
            assert!(with(script, "GITHUB_RUN_NUMBER", number).stdout.ends_with(&format!("{number}\n")), "{script}");
        }
    }
    for (option, name, says) in
        [("--ignore-variable=MY_*", "MY_RUN", FROM_CACHE), ("--key-variable=SHLVL", "SHLVL", KEPT)]
    {
        let with = |value| run(space.command(&["exec", "-v", option, "sh", "plain.sh", option]).env(name, value)).ok();
        with("1").says(KEPT);
        with("2").says(says);
    }
}

#[test]
fn no_value_of_a_variable_is_stored() {
    const VALUE: &str = "hunter2-and-more";
    let space = Space::new();
    for script in ["echo $A > out", "echo $A >&2", "env", "sh -c 'true $B'"] {
        run(space.exec(script).env("A", VALUE)).ok();
    }
    run(space.exec(&format!("echo {VALUE}")).env("API_TOKEN", VALUE)).ok().prints(&format!("{VALUE}\n"));
    assert_eq!(space.read("out"), format!("{VALUE}\n"));
    run(Command::new("grep").args(["-rl", VALUE]).arg(space.outside("home"))).exits(1);
}

#[test]
fn a_lost_blob_means_a_run_from_the_start() {
    let space = Space::new();
    let (start, script) = ("echo 0 > log; rm -f other", "echo 1 >> log; echo unique content > other");
    run(&mut space.bare(start).exec(script)).ok().says(KEPT);
    space.bare("rm -f $(grep -rlx 'unique content' ../home)");
    run(&mut space.bare(start).exec(script)).ok().says(KEPT);
    assert_eq!([space.read("log"), space.read("other")], ["0\n1\n", "unique content\n"]);
}

#[test]
fn any_folder_will_do_whatever_else_lies_there() {
    let space = Space::new();
    space.write("../bare/Cargo.toml", "not TOML [").write("../bare/repos.json", "{\"repository\"");
    let there = |arguments: &[&str]| run(space.command(arguments).current_dir(space.outside("bare"))).ok();
    there(&["exec", "echo", "-n", "--help"]).prints("--help");
    there(&["exec", "-v", "echo", "-n", "--help"]).prints("--help").says(FROM_CACHE);
    there(&["explain"]).prints("The last build ran 0 of 1 action.\n");
}

#[test]
fn a_kill_during_a_restore_leaves_each_file_whole_and_loses_none() {
    let space = Space::new();
    let (start, script) = ("seq 100000 > from; touch -d @5000 from; echo old > to", "mv from to");
    run(&mut space.bare(start).exec(script)).ok().says(KEPT);
    let whole = space.read("to");
    for call in [libc::SYS_fchmod, libc::SYS_linkat] {
        let mut doomed = space.bare(start).exec(script);
        crate::lab::impose(&[Refuse::ToSurvive(call)], &mut doomed);
        assert_eq!(doomed.output().unwrap().status.signal(), Some(libc::SIGSYS));
        assert!(space.read("to") == "old\n" && space.read("from") == whole);
        assert_eq!(fs::read_dir(space.path("")).unwrap().count(), ["ROOT", "from", "to"].len());
    }
    run(&mut space.exec(script)).ok().says(FROM_CACHE);
    assert!(space.read("to") == whole && !space.path("from").exists());
}

#[test]
fn a_time_from_the_clock_is_not_played_again() {
    let space = Space::new();
    for (script, says) in [KEPT, FROM_CACHE].map(|says| ("echo 1 > x; cp -p x y; cp -p ROOT z; echo 2 >> z", says)) {
        space.bare("rm -f x y z; touch -d @5000 ROOT; touch before");
        run(&mut space.exec(script)).ok().says(says);
        space.bare("for file in x y z; do if [ $file -ot before ]; then exit 1; fi; done");
    }
}

#[test]
fn a_stale_compiled_module_does_not_stand_for_its_source() {
    let space = Space::new();
    space.write("pytest", "import m");
    let pytest = || run(space.command(&["exec", "python3", "pytest"]).env("PATH", "/usr/bin:/bin")).ok();
    space.bare("echo 'print(1)' > m.py; touch -d @5000.1 m.py");
    pytest().prints("1\n");
    // Python does not notice an edit within one second that keeps the size.
    space.bare("touch -d @5000.2 __pycache__/*; echo 'print(2)' > m.py; touch -d @5000.3 m.py");
    pytest().prints("1\n");
    space.bare("touch m.py");
    pytest().prints("2\n");
}

#[test]
fn pytest_counts_a_file_beside_the_tests_only_if_a_test_asks_for_it() {
    let space = Space::new();
    // These are the calls that pytest makes for each entry of a folder.
    let collects = "for name in 'README', 'data': os.path.exists(name + '/pyvenv.cfg'), os.path.isdir(name)";
    space.write("pytest", format!("import os\n{collects}\nprint(os.path.getsize('data'))"));
    let pytest = || run(space.command(&["exec", "-v", "python3", "pytest"]).env("PATH", "/usr/bin:/bin")).ok();
    for (edit, size, says) in
        [("touch README data", "0\n", KEPT), ("echo > README", "0\n", FROM_CACHE), ("echo > data", "1\n", KEPT)]
    {
        space.bare(edit);
        pytest().prints(size).says(says);
    }
}

#[test]
fn a_script_hits_after_its_packages_are_installed_again() {
    let space = Space::new();
    space.write("tool.py", "import sys; sys.path.append('site-packages'); import package");
    for (value, time, says) in [(1, 5000, KEPT), (1, 7000, FROM_CACHE), (2, 9000, KEPT)] {
        space.write("site-packages/package.py", format!("print({value})"));
        space.bare(&format!("touch -d @{time} site-packages/*.py; /usr/bin/python3 -m compileall -fq site-packages"));
        space.run(&["exec", "-v", "/usr/bin/python3", "tool.py"]).ok().prints(&format!("{value}\n")).says(says);
    }
}

#[test]
fn listing_names_does_not_make_times_count() {
    let space = Space::new();
    space.write("d/f", "");
    for (time, says) in [(5000, KEPT), (7000, FROM_CACHE)] {
        space.bare(&format!("touch -d @{time} . d d/f"));
        run(&mut space.exec("find d -type f; ls d")).ok().prints("d/f\nf\n").says(says);
    }
}

#[test]
fn what_a_hit_could_not_repeat_is_no_hit() {
    if !crate::programs::has("/usr/bin/python3") || !crate::programs::has("cc") {
        return;
    }
    let space = crate::support::Space::new();
    space
        .write("site-packages/ci.py", "import os\nprint(os.environ.get('GITHUB_REF_NAME'))")
        .write("a.c", "int main() {}");
    let attribute = "python3 -c 'import os; open(\"b\", \"w\"); os.setxattr(\"b\", \"user.a\", b\"1\")'";
    let in_copies = |command: &str| {
        format!("for d in 'x 1' 'y/z 2'; do mkdir -p \"../$d\"; cp ROOT a.c \"../$d\"; (cd \"../$d\"; {command}); done")
    };
    for (script, printed) in [
        (
            "for b in main dev; do GITHUB_REF_NAME=$b tenon exec -- python3 site-packages/ci.py; done".to_owned(),
            "main\ndev\n",
        ),
        (
            format!(
                "for _ in 1 2; do rm -f b; tenon exec -- {attribute}; done; python3 -c 'import os; print(os.listxattr(\"b\"))'"
            ),
            "['user.a']\n",
        ),
        (in_copies("tenon exec -- cc -MD -c \"$PWD/a.c\"; grep -o '[xz]. [12]' a.d"), "x\\ 1\nz\\ 2\n"),
        (
            in_copies(&format!("tenon exec -- ln -sr {} l; readlink l", space.path("a.c").display())),
            "../ws/a.c\n../../ws/a.c\n",
        ),
    ] {
        crate::programs::bash(&space, &script, &[]).ok().prints(printed);
    }
}

#[test]
fn what_a_process_inherits_beside_variables_counts() {
    let space = Space::new();
    let twice = |command: &str, change: &str| format!("tenon exec -- {command}; {change}; tenon exec -- {command}");
    for (script, printed) in [
        (format!("ulimit -Sn 200; {}", twice("sh -c 'ulimit -n'", "ulimit -Sn 100")), "200\n100\n"),
        (twice("perl -e 'print $SIG{PIPE} // q(default), qq(\\n)'", "trap '' PIPE"), "default\nIGNORE\n"),
        ("tenon exec -- nproc > ../all; taskset -c 0 tenon exec -- nproc > ../one; cat ../one".to_owned(), "1\n"),
    ] {
        crate::programs::bash(&space, &script, &[]).ok().prints(printed);
    }
}

#[test]
fn a_lock_that_another_process_holds_is_no_hit() {
    let space = Space::new();
    space.write("lock", "");
    let attempt = "tenon exec -v -- sh -c 'flock -n lock echo free || echo taken'";
    crate::programs::bash(&space, &format!("{attempt}; {attempt}"), &[]).ok().prints("free\nfree\n").says(FROM_CACHE);
    crate::programs::bash(&space, &format!("{attempt}; flock -o lock {attempt}; {attempt}"), &[])
        .ok()
        .prints("free\ntaken\nfree\n");
}

#[test]
fn a_hit_moves_the_time_of_a_folder_in_which_entries_came_and_went() {
    let space = Space::new();
    for says in [KEPT, FROM_CACHE] {
        space.bare("mkdir -p d; touch -d @1000 d; touch -d @2000 b");
        run(&mut space.exec("touch d/t; rm d/t")).ok().says(says);
        space.bare("[ d -nt b ]");
    }
}

#[test]
fn a_path_in_a_wide_string_keeps_an_object_to_its_checkout() {
    if !crate::programs::has("cc") {
        return;
    }
    let space = Space::new();
    space.write("a.c", "const void *path = L\"\" __FILE__;");
    let script = "for d in x y; do mkdir ../$d; cp ROOT a.c ../$d; cd ../$d; tenon exec -- cc -c \"$PWD/a.c\"; mv a.o own.o; \
        cc -c \"$PWD/a.c\"; cmp a.o own.o; done";
    crate::programs::bash(&space, script, &[]).ok();
}

#[test]
fn the_logs_of_npm_count_for_nothing_wherever_its_cache_lies() {
    let space = Space::new();
    for (variable, cache) in [("UNUSED", "home/.npm"), ("npm_config_cache", "elsewhere")] {
        let cache = space.write(&format!("../{cache}/_logs/old"), "").outside(cache);
        let script = format!("echo log > {}/_logs/new", cache.display());
        run(space.exec(&script).env(variable, &cache)).ok().says(KEPT);
    }
}

#[test]
fn a_program_that_holds_a_time_against_a_date_hits_only_in_a_new_clone() {
    let space = Space::new();
    // It tells whether `a` is newer than the second that its argument or the file `../stamp` gives.
    let program = r#"#include <stdio.h>
        #include <stdlib.h>
        #include <sys/stat.h>
        int main(int count, char **words) {
            struct stat a;
            long date = count > 1 ? atol(words[1]) : 6000;
            FILE *stamp = fopen("../stamp", "r");
            if (stamp) fscanf(stamp, "%ld", &date);
            fstat(fileno(fopen("a", "r")), &a);
            puts(a.st_mtime > date ? "newer" : "older");
        }"#;
    space.write("x.c", program).bare("cc x.c -o x");
    let clone = "rm -f a; echo text > a";
    let after = |edit: &str, command: &str| run(&mut space.bare(&format!("sleep 0.03; {edit}")).exec(command)).ok();
    after(clone, "./x").prints("newer\n").says(KEPT);
    after(clone, "./x").prints("newer\n").says(FROM_CACHE);
    after(&format!("{clone}; touch -d @5000 a"), "./x").prints("older\n").says(KEPT);
    after(clone, "./x").prints("newer\n").says(FROM_CACHE);

    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let with_date = format!("./x {now}");
    after(":", &with_date).prints("older\n").says(KEPT);
    after(&format!("echo {now} > ../stamp"), "./x").prints("older\n").says(KEPT);
    after(&format!("sleep 1; {clone}"), "./x").prints("newer\n").says(KEPT);
    after("rm ../stamp", &with_date).prints("newer\n").says(KEPT);
    after("touch a", "./x 1").prints("newer\n").says(KEPT);
    after("touch a", "./x 1").prints("newer\n").says(KEPT);
}

#[test]
fn a_workspace_among_the_systems_files_or_in_a_package_is_like_any_other() {
    for (top, inside) in [("/usr/src", "app"), ("/opt", "app"), ("/opt", "node_modules/app")] {
        let space = Space::new();
        let script = "cat a b; echo $BUILD_NUMBER $HOSTNAME; [ a -nt b ] && echo due; true";
        for (name, text) in [("ROOT", ""), ("a", ""), ("b", ""), ("script", script)] {
            space.write(&format!("{inside}/{name}"), text);
        }
        let Some(machine) = Machine::new(vec![Mount::Bind(space.path(""), top.into())]) else { return };
        for (time, number, host, printed) in
            [(1, "1", "x", "1 x\n"), (1, "2", "x", "2 x\n"), (1, "2", "y", "2 y\n"), (3, "2", "y", "2 y\ndue\n")]
        {
            space.bare(&format!("cd {inside}; touch -d @{time} a; touch -d @2 b"));
            let mut command = space.command(&["exec", "-v", "sh", "script"]);
            machine.enter(
                command.env("BUILD_NUMBER", number).env("HOSTNAME", host),
                &std::path::Path::new(top).join(inside),
            );
            run(&mut command).ok().prints(printed).says(KEPT);
        }
    }
}

#[test]
fn a_word_that_only_holds_the_letters_of_mtime_is_no_use_of_times() {
    let space = Space::new();
    for says in [KEPT, FROM_CACHE] {
        space.bare("sleep 0.03; rm -f a; echo text > a");
        run(&mut space.exec("perl -ne 'print # fromtimestamp' a")).ok().prints("text\n").says(says);
    }
}
