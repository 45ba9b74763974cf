//! Caches that need no server of the protocol: one file, a folder, an HTTP server and a bucket.

use std::fs;
use std::path::Path;
use std::time::Duration;

use serde_json::json;

use super::file_servers::{FileServer, KEY, NGINX, SECRET, TOKEN};
use super::proxy::{Mode, Proxy};
use crate::cargo::{manifest, tenon_command};
use crate::lab::{Damage, Running, action, files, has_landlock, until};
use crate::programs::{bash, has};
use crate::support::{Run, Space};

/// Runs tenon as on a machine whose store is called `store`.
fn on(space: &Space, store: &str, variables: &[(&str, &str)], args: &[&str]) -> Run {
    let mut command = tenon_command(space, args);
    command.arg("--local-build-root").arg(space.outside(store)).envs(variables.iter().copied());
    let run = Run::from(command.output().unwrap());
    assert!(!format!("{run:?}").contains("hush-"), "{run:?}");
    run
}

/// The result `all` is made of a small file, one that is too large to be held in memory, and a folder.
fn chain() -> Space {
    let space = Space::new();
    let folder = json!({"type": "generic", "out_dirs": ["d"], "cmds": ["mkdir -p d/e && echo inner >d/e/f"]});
    space.write("source", "one\n").json(
        "TARGETS",
        json!({
            "all": {"type": "install", "dirs": [["small", "."], ["large", "."], ["folder", "."]]},
            "small": action("s", &["source"], "cat source source"),
            "large": action("l", &["small"], "cat s; seq 300000"),
            "folder": folder,
        }),
    );
    space
}

#[track_caller]
fn assert_right(space: &Space) {
    let twice = space.read("source").repeat(2);
    assert_eq!([space.read("tenon-out/s"), space.read("tenon-out/d/e/f")], [&*twice, "inner\n"]);
    assert!(space.read("tenon-out/l").starts_with(&twice) && space.read("tenon-out/l").ends_with("\n300000\n"));
    fs::remove_dir_all(space.path("tenon-out")).unwrap();
}

fn warnings(run: &Run) -> usize {
    run.stderr.matches("warning: ").count()
}

/// A workspace with targets, a CMake project and a Cargo workspace, each with a C or Rust program.
fn three_projects() -> [Space; 3] {
    let spaces = [(); 3].map(|()| Space::new());
    let program =
        json!({"type": ["@", "rules", "CC", "binary"], "name": ["m"], "srcs": ["m.c"], "private-deps": ["l"]});
    let library = json!({"type": ["@", "rules", "CC", "library"], "name": ["l"], "srcs": ["l.c"]});
    spaces[0].json("TARGETS", json!({"": program, "l": library}));
    spaces[1]
        .write("CMakeLists.txt", "cmake_minimum_required(VERSION 3.20)\nproject(m C)\nadd_executable(m m.c l.c)\n");
    for space in &spaces[..2] {
        space.write("m.c", "#include <stdio.h>\nint l(void); int main(void) { printf(\"%d\", l()); }");
        space.write("l.c", "int l(void) { return 7; }");
    }
    spaces[2].write("Cargo.toml", manifest("m", "")).write("src/main.rs", "fn main() { print!(\"7\") }");
    spaces
}

#[test]
fn what_ci_has_built_under_landlock_serves_a_new_clone_through_each_way() {
    if !(has("cmake") && has(NGINX) && has("minio") && has_landlock()) {
        return;
    }
    let (nginx, minio) = (FileServer::nginx(), FileServer::minio());
    let endpoint = format!("http://{}", minio.address);
    let variables = [
        ("AWS_ENDPOINT_URL", &*endpoint),
        ("AWS_ACCESS_KEY_ID", KEY),
        ("AWS_SECRET_ACCESS_KEY", SECRET),
        ("CI", "true"),
    ];
    for (at, space) in three_projects().iter().enumerate() {
        let folder = format!("file://{}", space.outside("shared").display());
        let caches = [folder, format!("http://{}/cache", nginx.address), "s3://bucket/a prefix".to_owned()];
        let in_new_clone = |store: &str, args: &[&str]| {
            bash(space, "rm -rf tenon-out && cp -r . ../clone && rm -r ../ws && mv ../clone ../ws", &[]).ok();
            on(space, store, &variables, args).ok().prints("7")
        };
        for (number, cache) in caches.iter().enumerate() {
            let filled = in_new_clone("ci", &["run", "--sandbox=landlock", "--remote-cache", cache]);
            assert_eq!(warnings(&filled), 0, "{}", filled.stderr);
            in_new_clone(&format!("laptop-{number}"), &["run", "--remote-cache", cache]).ran(0);
        }
        on(space, "ci", &[], &["cache", "export", "../file"]).ok();
        on(space, "laptop", &[], &["cache", "import", "../file"]).ok();
        in_new_clone("laptop", &["run"]).ran(0);
        if at == 0 {
            bash(space, "cp -r . ../elsewhere", &[]).ok();
            on(space, "far", &[], &["run", "--workspace-root=../elsewhere", "--remote-cache", &caches[1]]).ok().ran(0);
        }
    }
}

#[test]
fn a_damaged_cache_costs_only_hits_and_is_mended() {
    if !has(NGINX) {
        return;
    }
    let (space, nginx, mut random) = (chain(), FileServer::nginx(), fastrand::Rng::with_seed(1));
    let folder = space.outside("shared");
    let caches =
        [(format!("file://{}", folder.display()), &folder), (format!("http://{}", nginx.address), &nginx.data)];
    let mut machines = (0..).map(|number| format!("store-{number}"));
    for (address, data) in caches {
        let mut build = || {
            let run = on(&space, &machines.next().unwrap(), &[], &["build", "--remote-cache", &address]).ok();
            assert_right(&space);
            run
        };
        build().ran(3);
        for (area, damage) in
            [("cas", Damage::Flip), ("cas", Damage::Delete), ("cas", Damage::Halve), ("ac", Damage::Zero)]
        {
            // The blobs of host facts are left alone, so that the loss shows only after the look-up.
            let is_output =
                |file: &Path| fs::read(file).is_ok_and(|bytes| bytes.starts_with(b"one") || bytes == b"inner\n");
            let victims = files(&data.join(area)).into_iter().filter(|file| area == "ac" || is_output(file));
            victims.for_each(|file| damage.apply(&file, &mut random));
            let run = build().ran(3);
            assert_eq!(warnings(&run), usize::from(area == "cas"), "{damage:?}: {}", run.stderr);
            build().ran(0);
        }
    }
}

#[test]
fn a_writer_that_is_killed_leaves_nothing_wrong() {
    if !has(NGINX) {
        return;
    }
    let (space, nginx) = (chain(), FileServer::nginx());
    let (slow, folder) = (Proxy::start(&nginx.address, Duration::from_millis(200)), space.outside("shared"));
    let of_folder = format!("file://{}", folder.display());
    let (through, direct) = (format!("http://{}", slow.address), format!("http://{}", nginx.address));
    for (at, (written, read, data)) in
        [(&of_folder, &of_folder, &folder), (&through, &direct, &nginx.data)].iter().enumerate()
    {
        let writer = Running::start(&mut space.command(&["build", "--remote-cache", written]));
        until("a blob is uploaded", || !files(&data.join("cas")).is_empty());
        writer.kill();
        on(&space, &format!("reader-{at}"), &[], &["build", "--remote-cache", read]).ok();
        assert_right(&space);
    }
}

#[test]
fn a_refused_key_or_a_silent_server_is_one_warning() {
    if !(has(NGINX) && has("minio")) {
        return;
    }
    let (space, nginx, minio) = (chain(), FileServer::nginx(), FileServer::minio());
    let (private, endpoint) = (format!("http://{}/private", nginx.address), format!("http://{}", minio.address));
    let silent = Proxy::start(&nginx.address, Duration::ZERO);
    silent.line().mode = Mode::Silent;
    let wrong = [("AWS_ENDPOINT_URL", &*endpoint), ("AWS_ACCESS_KEY_ID", KEY), ("AWS_SECRET_ACCESS_KEY", "hush-wrong")];
    let cases = [(&*private, "401"), ("s3://bucket", "403"), (&format!("http://{}", silent.address), "too slow")];
    for (at, (address, message)) in cases.into_iter().enumerate() {
        let run =
            on(&space, &format!("store-{at}"), &wrong, &["build", "--remote-cache", address, "--remote-timeout=2"]);
        assert_eq!(warnings(&run.ok().ran(3).says(message)), 1);
    }
    for (store, count) in [("writer", 3), ("reader", 0)] {
        on(&space, store, &[], &["build", "--remote-cache", &private, "--remote-header", TOKEN]).ok().ran(count);
    }
    for file in files(&space.outside("")) {
        assert!(!String::from_utf8_lossy(&fs::read(&file).unwrap_or_default()).contains("hush-"), "{file:?}");
    }
}

#[test]
fn a_proxy_carries_the_requests() {
    if !(has(NGINX) && has("tinyproxy")) {
        return;
    }
    let (space, nginx) = (chain(), FileServer::nginx());
    let proxy = FileServer::tinyproxy(&nginx.address);
    let variables = [("http_proxy", &*format!("http://{}", proxy.address))];
    for (store, count) in [("writer", 3), ("reader", 0)] {
        on(&space, store, &variables, &["build", "--remote-cache", "http://cache.invalid"]).ok().ran(count);
        assert_right(&space);
    }
}

#[test]
fn gc_bounds_a_folder_and_keeps_what_was_used_last() {
    let space = chain();
    let address = format!("file://{}", space.outside("shared").display());
    let build = |store: &str, source: &str| {
        on(space.write("source", source), store, &[], &["build", "--remote-cache", &address]).ok()
    };
    build("a", "one\n");
    build("a", "two\n");
    std::thread::sleep(Duration::from_millis(30));
    build("b", "one\n").ran(0);
    space.run(&["gc", "--shared", "../shared", "--max-size", "3M"]).ok();
    build("c", "one\n").ran(0);
    assert!(!build("c", "two\n").stderr.contains(" 0 actions run"));
}

#[test]
fn an_exported_file_has_what_was_used_since_the_import_and_nothing_older() {
    let space = chain();
    let mut sizes = Vec::new();
    for (at, source) in ["one\n", "two\n", "six\n", "six\n"].into_iter().enumerate() {
        let run = |args: &[&str]| on(&space, &format!("job-{at}"), &[], args).ok();
        run(&["cache", "import", "../file"]).says(if at == 0 { "does not exist" } else { "Imported" });
        space.write("source", source);
        run(&["build"]).ran([3, 2, 2, 0][at]);
        assert_right(&space);
        // The results of one command with other files stand under one key.
        space
            .run(&[
                "exec",
                "--local-build-root",
                &format!("../job-{at}"),
                "--",
                "sh",
                "-c",
                "seq 99999 | shuf --random-source=/bin/sh | sed \"s/1/$(cat source)/\"",
            ])
            .ok();
        run(&["cache", "export", "../file"]);
        sizes.push(space.outside("file").metadata().unwrap().len());
    }
    assert!(sizes.iter().all(|size| *size < sizes[0] + sizes[0] / 10), "{sizes:?}");

    on(&space, "job-3", &[], &["cache", "export", "../bounded", "--max-size", "100K"]).ok().says("did not fit");
    assert!(space.outside("bounded").metadata().unwrap().len() <= 100 << 10);
    on(&space, "small", &[], &["cache", "import", "../bounded"]).ok();
    on(&space, "small", &[], &["build"]).ok().ran(1);
    let stats = on(&space, "small", &[], &["cache", "stats", "--json"]).ok().json();
    assert_eq!([&stats["lately"]["hits"], &stats["lately"]["ran"]], [2, 1]);
    assert!(stats["bytes"]["blobs"].as_u64().unwrap() > 1 << 20);
}

#[test]
fn a_damaged_or_foreign_file_costs_only_hits() {
    let (space, mut random) = (chain(), fastrand::Rng::with_seed(2));
    on(&space, "first", &[], &["build"]).ok();
    bash(&space, "mkfifo ../pipe; tenon cache export ../pipe; test -p ../pipe", &[]).ok().says("no regular file");
    for (at, damage) in Damage::ALL.into_iter().enumerate() {
        on(&space, "first", &[], &["cache", "export", "../file"]).ok();
        damage.apply(&space.outside("file"), &mut random);
        let store = format!("store-{at}");
        assert_eq!(warnings(&on(&space, &store, &[], &["cache", "import", "../file"]).ok()), 1, "{damage:?}");
        on(&space, &store, &[], &["build"]).ok();
        assert_right(&space);
    }
    for (version, name) in [("tenon-cache-1", "repositories/../../../../out"), ("tenon-cache-2", "blobs/x")] {
        let mut archive = tar::Builder::new(Vec::new());
        for name in [version, name] {
            let mut header = tar::Header::new_gnu();
            header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
            header.set_size(0);
            header.set_cksum();
            archive.append(&header, std::io::empty()).unwrap();
        }
        space.write("../file", zstd::encode_all(&*archive.into_inner().unwrap(), 0).unwrap());
        let message = if version.ends_with('1') { "leads elsewhere" } else { "later release" };
        on(&space, "foreign", &[], &["cache", "import", "../file"]).ok().says(message);
        assert!(files(&space.outside("")).iter().all(|file| !file.ends_with("out")));
    }
}

#[test]
fn the_recipes_are_valid_and_their_second_run_only_hits() {
    if !has("actionlint") {
        return;
    }
    let blocks = include_str!("../../../docs/ci.md").split("```yaml\n").skip(1);
    let recipes = Vec::from_iter(blocks.map(|block| block.split("```").next().unwrap()));
    assert_eq!(recipes.len(), 2);
    for recipe in &recipes {
        let space = Space::new();
        let test = json!({"type": ["@", "rules", "shell/test", "script"], "name": ["t"], "test": ["t.sh"]});
        space.write("t.sh", "true").json("TARGETS", json!({"t": test, "file": action("out", &[], "echo")}));
        let script = recipe.lines().find_map(|line| line.find("tenon cache import").map(|at| &line[at..])).unwrap();
        for (job, count) in [("first", "2 actions run"), ("second", "0 actions run")] {
            bash(&space, script, &[("XDG_CACHE_HOME", space.outside(job).to_str().unwrap())]).ok().says(count);
        }
    }
    let space = Space::new();
    space.write("test.yml", recipes[0]);
    Run::from(std::process::Command::new("actionlint").arg(space.path("test.yml")).output().unwrap()).ok();
}
