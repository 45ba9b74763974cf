//! Which files and which network an action can reach.

use std::fs;
use std::io::Write;
use std::net::TcpListener;
use std::path::Path;

use serde_json::json;

use crate::lab::{
    Lab, Machine, Mount, SYSTEM_PATH, action, and, as_nobody, contents, finish, has_namespaces, has_tracing, sandboxed,
    skip,
};

/// A script that prints each of `paths` that it can read, and tries to write beside it.
pub fn pry(paths: &[String]) -> String {
    let attempt =
        |path: &String| format!("cat '{path}' 2>/dev/null || echo hidden; (echo x >'{path}.new') 2>/dev/null || true");
    paths.iter().map(attempt).collect::<Vec<_>>().join("\n")
}

#[test]
fn the_workspace_home_and_build_root_are_out_of_reach() {
    sandboxed(|lab| {
        let secrets = ["ws/secret", "home/secret", "home/.cache/tenon/secret", "elsewhere/secret"];
        secrets.iter().for_each(|path| _ = lab.put(path, "seen\n"));
        let mut paths = secrets.map(|path| lab.place(path)).to_vec();
        paths.extend(["../secret", "/proc/1/cwd/secret"].map(String::from));
        paths.extend(["self", "1"].map(|pid| format!("/proc/{pid}/root{}", lab.place("ws/secret"))));
        lab.script(&pry(&paths)).ok().prints(&"hidden\n".repeat(paths.len()));
        assert!(secrets.iter().all(|path| !lab.outside(&format!("{path}.new")).exists()));
    });
}

#[test]
fn they_are_out_of_reach_inside_system_folders_too() {
    for top in ["/opt", "/srv", "/usr/local", "/usr/share", "/var/tmp", "/dev/shm"] {
        sandboxed(|mut lab| {
            let secrets = ["ws/secret", "home/secret", "root/secret", "other/secret"];
            secrets.iter().for_each(|path| _ = lab.put(&format!("top/{path}"), "seen\n"));
            lab.put("top/sdk/data", "sdk\n");
            if !Path::new(top).is_dir() || lab.outside("").starts_with(top) {
                return skip(&format!("{top} cannot be replaced"));
            }
            let Some(machine) = Machine::new(vec![Mount::Bind(lab.outside("top"), top.into())]) else { return };
            lab.machine = Some(machine);
            let paths: Vec<_> = secrets.iter().chain(&["sdk/data"]).map(|path| format!("{top}/{path}")).collect();
            lab.put("top/ws/TARGETS", json!({"it": action("out", &[], &pry(&paths))}).to_string());
            let roots = json!({"main": "", "repositories": {
                "": {"workspace_root": ["file", format!("{top}/ws")]},
                "other": {"workspace_root": ["file", format!("{top}/other")]}}});
            lab.json("roots.json", roots);
            let root = format!("{top}/root");
            let mut command =
                lab.command(&["build", "-p", "--sandbox=strict", "-C", "roots.json", "--local-build-root", &root]);
            let shown = if top == "/opt" || top.starts_with("/usr") { "sdk\n" } else { "hidden\n" };
            finish(command.env("HOME", format!("{top}/home"))).ok().prints(&("hidden\n".repeat(4) + shown));
            assert!(!contents(&lab.outside("top")).iter().any(|line| line.contains(".new:")));
        });
    }
}

#[test]
fn a_workspace_may_be_the_home_folder_and_the_build_root() {
    sandboxed(|lab| {
        let all = and(action("out", &[], "find . -type f ! -name out | sort"), "deps", json!([["TREE", null, "."]]));
        lab.write("secret", "seen\n");
        lab.targets(json!({"all": all, "pry": action("out", &[], &pry(&[lab.place("ws/secret")]))}));
        let build =
            |target| finish(lab.command(&["build", "-p", "--local-build-root", ".", target]).env("HOME", lab.path("")));
        build("pry").ok().prints("hidden\n");
        build("all").ok().prints("./ROOT\n./TARGETS\n./secret\n");
        build("all").ok().prints("./ROOT\n./TARGETS\n./secret\n").ran(0);
    });
}

#[test]
fn any_home_folder_will_do() {
    sandboxed(|lab| {
        for home in ["/", "/tmp", "/usr", "/bin", "/dev/null", "/nonexistent", ""] {
            lab.targets(json!({"it": action("out", &[], &format!("echo '{home}' >/tmp/x; cat /tmp/x"))}));
            let mut command = lab.command(&["build", "-p", "--sandbox=strict", "--local-build-root", "../root"]);
            finish(command.env("HOME", home)).ok().prints(&format!("{home}\n"));
        }
    });
}

#[test]
fn only_its_own_folders_are_writable_and_they_start_empty() {
    sandboxed(|lab| {
        let script = "find /tmp /dev/shm . -mindepth 1 ! -name '*.out'
            for folder in / /usr /usr/bin /etc /dev /proc /opt /action /tmp /dev/shm; do
                if (: >$folder/tenon-test-stray) 2>/dev/null; then echo $folder; fi
            done";
        let targets = json!({"a": action("a.out", &[], script), "b": action("b.out", &["a"], script)});
        lab.targets(targets).run(&["build", "-j1", "-p", "b"]).ok().prints("/action\n/tmp\n/dev/shm\n").ran(2);
        assert!(!Path::new("/tmp/tenon-test-stray").exists() && !Path::new("/dev/shm/tenon-test-stray").exists());
    });
}

fn with_path(lab: &Lab, path: &str, script: &str) {
    lab.targets(
        json!({"it": and(action("out", &[], script), "env", json!({"PATH": format!("{path}:{SYSTEM_PATH}")}))}),
    );
}

#[test]
fn a_path_entry_shows_its_toolchain_and_never_its_parent() {
    sandboxed(|lab| {
        let names = ["lib/a", "lib64/a", "libexec/a", "include/a", "share/a", "credentials.toml", "registry/a", "../a"];
        lab.tool("home/.cargo/bin/mytool", "echo tool");
        names.iter().for_each(|name| _ = lab.put(&format!("home/.cargo/{name}"), "seen\n"));
        let script = format!("mytool\n{}", pry(&names.map(|name| lab.place(&format!("home/.cargo/{name}")))));
        let expected = format!("tool\n{}{}", "seen\n".repeat(5), "hidden\n".repeat(3));
        with_path(&lab, &lab.place("home/.cargo/bin"), &script);
        lab.print("it").ok().prints(&expected);
        assert!(!contents(&lab.outside("home/.cargo")).iter().any(|line| line.contains(".new:")));

        let launcher = json!(["env", format!("PATH={}/:{SYSTEM_PATH}", lab.place("home/.cargo/bin"))]).to_string();
        lab.targets(json!({"it": action("out", &[], &script)}));
        lab.run(&["build", "-p", "-L", &launcher]).ok().prints(&expected);
        // The caller's own PATH shows nothing.
        finish(lab.command(&["build"]).env("PATH", lab.place("home/.cargo/bin"))).exits(1).says("mytool");
    });
}

#[test]
fn a_path_entry_shows_neither_the_home_folder_nor_a_workspace_beside_it() {
    sandboxed(|lab| {
        let secrets = ["home/secret", "home/libfoo/secret", "home/share/root/secret"];
        secrets.iter().for_each(|path| _ = lab.put(path, "seen\n"));
        let path = ["home/bin", "home", "home/libfoo", "home/bin/.."].map(|entry| lab.place(entry)).join(":");
        with_path(&lab, &path, &format!("mytool\n{}", pry(&secrets.map(|path| lab.place(path)))));
        lab.tool("home/bin/mytool", "echo tool").shell("mv ws/TARGETS home/libfoo");
        let run = lab.run(&["build", "-p", "-w", "../home/libfoo", "--local-build-root", "../home/share/root"]);
        run.ok().prints("tool\nhidden\nhidden\nhidden\n");
    });
}

#[test]
fn useless_path_entries_do_no_harm() {
    sandboxed(|lab| {
        lab.put("file", "").shell("mkdir -p closed/a/bin; chmod 0 closed; ln -s loop loop; ln -s nowhere dangling");
        let entries = ["missing/bin", "file", "file/bin", "closed/a/bin", "closed", "loop", "dangling"];
        let path = entries.map(|entry| lab.place(entry)).join(":") + "::.:relative:/:/tmp:/proc/self:/dev:/action";
        with_path(&lab, &path, "echo works | cat");
        lab.run(&["build", "-p", "--sandbox=strict"]).ok().prints("works\n");
        lab.print("it").ok().ran(0);
        lab.shell("chmod 700 closed");
    });
}

#[test]
fn root_builds_in_the_closed_home_folder_of_another_user() {
    let mut theirs = None;
    as_nobody(|| _ = theirs.insert(Lab::new()).shell("chmod 700 home"));
    let Some(theirs) = theirs else { return };
    if !has_namespaces() || !has_tracing() {
        return skip("the full sandbox is refused");
    }
    let lab = Lab::new();
    with_path(&lab, &theirs.place("home/bin"), "id -u");
    fs::create_dir(theirs.outside("home/bin")).unwrap();
    let build = || lab.run(&["build", "-p", "--sandbox=strict", "--local-build-root", &theirs.place("home/root")]);
    build().ok().prints("1000\n");
    build().ok().ran(0);
}

#[test]
fn rustup_home_shows_its_toolchains_only() {
    sandboxed(|lab| {
        let names = ["toolchains/stable/lib/a", "toolchains/linked/lib/a", "settings.toml", "downloads/a"];
        lab.shell("mkdir -p home/.rustup/toolchains home/stage2; ln -s ../../stage2 home/.rustup/toolchains/linked");
        names.iter().for_each(|name| _ = lab.put(&format!("home/.rustup/{name}"), "seen\n"));
        let plain = action("out", &[], &pry(&names.map(|name| lab.place(&format!("home/.rustup/{name}")))));
        lab.targets(json!({"set": and(plain.clone(), "env", json!({"RUSTUP_HOME": lab.place("home/.rustup")})), "unset": plain}));
        lab.print("set").ok().prints("seen\nseen\nseen\nhidden\n");
        lab.print("unset").ok().prints(&"hidden\n".repeat(4));
    });
}

#[test]
fn exposed_paths_are_read_only_tracked_and_in_the_key() {
    sandboxed(|lab| {
        lab.put("home/data/a", "one\n").put("home/file", "file\n");
        let script = pry(&["home/data/a", "home/file"].map(|path| lab.place(path)));
        lab.script(&script).ok().prints("hidden\nhidden\n");
        let exposed =
            || lab.run(&["build", "-p", "--sandbox-expose", "../home/data", "--sandbox-expose", "../home/file"]);
        exposed().ok().prints("one\nfile\n");
        exposed().ok().ran(0);
        lab.put("home/data/a", "two\n");
        exposed().ok().prints("two\nfile\n");
        lab.print("it").ok().prints("hidden\nhidden\n").ran(0);
        assert_eq!(contents(&lab.outside("home/data")), ["a: two\n"]);
    });
}

/// `net PORT` prints what the loopback's port says. `net` alone talks to itself, on a port that must be free.
const NET: &str = r#"
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>
int main(int count, char **words) {
    struct sockaddr_in at = {AF_INET, htons(count > 1 ? atoi(words[1]) : 4711), {htonl(INADDR_LOOPBACK)}};
    int server = socket(AF_INET, SOCK_STREAM, 0), client = socket(AF_INET, SOCK_STREAM, 0);
    char text[16] = "";
    if (count == 1 && (bind(server, (void *)&at, sizeof at) || listen(server, 1))) return 1;
    if (connect(client, (void *)&at, sizeof at)) return puts("refused") < 0;
    if (count == 1 && (write(server = accept(server, 0, 0), "itself", 6) < 0 || close(server))) return 1;
    return read(client, text, 15) < 0 || puts(text) < 0;
}"#;

#[test]
fn the_network_is_a_private_loopback_unless_asked_for() {
    sandboxed(|lab| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let call = format!("./net {}", listener.local_addr().unwrap().port());
        std::thread::spawn(move || {
            (1..=3).try_for_each(|count| listener.accept()?.0.write_all(format!("call {count}").as_bytes()))
        });
        let online = |properties| and(action("out", &["net"], &call), "execution properties", properties);
        lab.write("net.c", NET).targets(json!({
            "net": and(action("net", &["net.c"], "cc -o new net.c; mv new net"), "env", json!({"PATH": SYSTEM_PATH})),
            "first": action("first", &["net"], "./net"),
            "offline": action("out", &["net", "first"], &format!("cat first; ./net; {call}; tail -n +2 /proc/net/route")),
            "online": online(json!({"network": "true"})),
            "cached": online(json!({"network": "true", "cacheable": "true"})),
        }));
        lab.run(&["build", "-j1", "-p", "offline"]).ok().prints("itself\nitself\nrefused\n");
        lab.print("online").ok().prints("call 1\n");
        lab.print("online").ok().prints("call 2\n").ran(1);
        lab.print("cached").ok().prints("call 3\n");
        lab.print("cached").ok().prints("call 3\n").ran(0);
    });
}

#[test]
fn a_program_behind_a_symlink_on_the_path_comes_with_its_toolchain() {
    sandboxed(|lab| {
        let files = ["home/versions/3/lib/a", "home/versions/3/secret", "home/scripts/secret"];
        files.iter().for_each(|path| _ = lab.put(path, "seen\n"));
        lab.tool("home/versions/3/bin/interpreter", "echo interpreter").tool("home/scripts/lone", "echo lone");
        let links = "ln -s ../../versions/3/bin/interpreter ../../scripts/lone ../../scripts/secret home/venv/bin";
        lab.shell(&format!("mkdir -p home/venv/bin; {links}"));
        with_path(
            &lab,
            &lab.place("home/venv/bin"),
            &format!("interpreter; lone\n{}", pry(&files.map(|it| lab.place(it)))),
        );
        lab.print("it").ok().prints("interpreter\nlone\nseen\nhidden\nhidden\n");
        lab.print("it").ok().ran(0);

        // The links decide what is seen, so they count for an action that never uses them.
        with_path(&lab, &lab.place("home/venv/bin"), &pry(&[lab.place(files[0])]));
        lab.print("it").ok().prints("seen\n");
        lab.shell("rm home/venv/bin/interpreter");
        lab.print("it").ok().prints("hidden\n");
        lab.tool("home/venv/bin/unrelated", "true").shell("ln -s /usr/bin/env home/venv/bin/system");
        lab.print("it").ok().ran(0);
    });
}
