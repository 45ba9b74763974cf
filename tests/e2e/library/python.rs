//! The rules for Python, with wheels that the test makes.

use std::io::Write;

use sha2::{Digest, Sha256};

use crate::programs::{bash, has};
use crate::support::Space;

fn has_pytest() -> bool {
    has("/usr/bin/python3") && has("/usr/bin/pytest-3")
}

/// Writes a wheel with one module to the index beside the workspace, and gives its URL and its hash.
fn wheel(space: &Space, name: &str, tags: &str, module: &str, metadata: &str) -> (String, String) {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    let metadata = format!("Metadata-Version: 2.1\nName: {name}\nVersion: 1\n{metadata}\n\nRequires-Dist: prose");
    // Each wheel adds a module to one package, which only `top` starts.
    let shared = if name == "top" { "shared/__init__.py".to_owned() } else { format!("shared/{name}.py") };
    let info = format!("{name}-1.dist-info/METADATA");
    for (path, text) in [(format!("{name}.py"), module), (shared, ""), (info, &metadata)] {
        archive.start_file(path, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    let (bytes, file) = (archive.finish().unwrap().into_inner(), format!("{name}-1-{tags}.whl"));
    let hash = String::from_iter(Sha256::digest(&bytes).iter().map(|byte| format!("{byte:02x}")));
    space.write(&format!("../index/{name}/{file}"), bytes);
    space.write(&format!("../index/{name}/index.html"), format!("<a href=\"{file}#sha256={hash}\">{file}</a>"));
    (format!("file://{}/{name}/{file}", space.outside("index").display()), hash)
}

/// The three kinds of lock, for packages of which `top` needs `low`, and `low` needs `top` in turn.
fn locks(space: &Space, word: &str) -> [(&'static str, String); 3] {
    let needs = "Requires-Dist: Low>=1\nRequires-Dist: windows ; sys_platform == 'win32'\nRequires-Dist: more ; extra == 'x'\nProvides-Extra: x";
    let wheels = [
        ("top", wheel(space, "top", "py3-none-any", "from low import WORD", needs)),
        ("low", wheel(space, "low", "py2.py3-none-any", &format!("WORD = {word:?}"), "Requires-Dist: top")),
        ("more", wheel(space, "more", "py3-none-any", "", "")),
        ("windows", wheel(space, "windows", "py3-none-win_amd64", "", "")),
    ];
    let each = |line: &dyn Fn(&str, &str, &str) -> String| {
        String::from_iter(wheels.iter().map(|(name, (url, hash))| line(name, url, hash)))
    };
    let project =
        "[[package]]\nname = 'app'\nsource = {editable = '.'}\ndependencies = [{name = 'top', extra = ['x']}]\n";
    let uv = each(&|name, url, hash| {
        format!("[[package]]\nname = '{name}'\nwheels = [{{url = '{url}', hash = 'sha256:{hash}'}}]\n")
    });
    let standard = each(&|name, url, hash| {
        let marker = "marker = \"'dev' in dependency_groups or 'x' not in extras\"";
        format!(
            "[[packages]]\nname = '{name}'\n{marker}\nwheels = [{{url = '{url}', hashes = {{sha256 = '{hash}'}}}}]\n"
        )
    });
    let plain = each(&|name, _, hash| format!("{name}==1 \\\r\n    --hash=sha256:{hash}\r\n    # via app\r\n"));
    [
        ("uv.lock", format!("version = 1\n{project}{uv}")),
        ("pylock.toml", format!("lock-version = '1.0'\n{standard}")),
        ("requirements.txt", format!("--index-url file://{}\n{plain}", space.outside("index").display())),
    ]
}

#[test]
fn a_program_gets_the_wheels_of_each_kind_of_lock_and_no_others() {
    if !has_pytest() {
        return;
    }
    for kind in 0..3 {
        let space = Space::new();
        let (file, text) = locks(&space, "old")[kind].clone();
        let found = "import importlib.util as u, subprocess, sys, top, shared.low\n\
                     print(top.WORD, [bool(u.find_spec(n)) for n in ['more', 'pytest']], flush=True)\n\
                     if sys.argv[1:]: subprocess.run([sys.executable, __file__], check=True)";
        space.write(file, text).write("main.py", found).write(
            "TARGETS",
            "{[name]: {type: @'rules//python:program', main: 'main.py', deps: [['@', 'pypi', '', dep]]}
              for name, dep in {plain: 'top', extra: 'top[x]', foreign: 'windows'}}",
        );
        space.run(&["add", "pypi", "--python-lock", file]).ok();
        space.run(&["run", "plain"]).ok().prints("old [False, False]\n");
        space.run(&["run", "plain", "--", "child"]).ok().prints("old [False, False]\nold [False, False]\n");
        space.write(file, &locks(&space, "new")[kind].1).run(&["fetch"]).ok();
        std::fs::remove_dir_all(space.outside("index")).unwrap();
        space.run(&["run", "extra", "--offline"]).ok().prints("new [True, False]\n");
        space.run(&["build", "foreign"]).exits(8).says("windows");
        bash(&space, "tenon install plain -o ../out && ln -s /bin/false python3 && PATH=$PWD:$PATH && cd / && $OLDPWD/../out/plain", &[])
            .ok()
            .prints("new [False, False]\n");
    }
}

#[test]
fn a_lock_that_cannot_be_used_is_named() {
    if !has_pytest() {
        return;
    }
    let space = Space::new();
    let add = |file: &str, text: &str| space.write(file, text).run(&["add", "pypi", "--python-lock", file]);
    add("r.txt", "\nsix==1\n").exits(8).says("line 2: six has no --hash");
    for line in ["six- --hash=sha256:aa", "six_==1", "six[a, b-]==1"] {
        add("r.txt", line).exits(8).says("line 1: Not a valid package or extra name");
    }
    add("r.txt", "--no-index\nsix==1").exits(8).says("line 1: --no-index is not supported");
    add("r.txt", "-i file:///${FOLDER}").exits(8).says("are not expanded");
    add("uv.lock", "version = 1\nrequires-python = '>=9'").exits(8).says("needs Python >=9");
    add("uv.lock", "version = ").exits(8).says("line 1");
    let (_, text) = locks(&space, "one")[1].clone();
    locks(&space, "other");
    add("pylock.toml", &text).exits(16).says("low-1-py2.py3-none-any.whl");
    assert!(!space.path("repos.json").exists());
}

#[test]
fn a_test_file_runs_again_only_for_what_it_imports() {
    if !has_pytest() {
        return;
    }
    for mode in ["auto", "landlock"] {
        let space = Space::new();
        for name in ["a", "b"] {
            space.write(&format!("p/src/pkg/{name}.py"), "VALUE = 1").write("p/src/pkg/__init__.py", "");
            space.write(
                &format!("p/tests/test_{name}.py"),
                format!("from pkg.{name} import VALUE\ndef test(one):\n    assert VALUE == one"),
            );
        }
        space
            .write("p/tests/conftest.py", "import pytest\n@pytest.fixture\ndef one():\n    return 1")
            .write("p/tests/test_none.py", "");
        space.write(
            "p/TARGETS",
            "{lib: {type: @'rules//python:library', srcs: [jst.glob('src/**')], imports: ['src']}}
             + {[file]: {type: @'rules//python:pytest', srcs: [jst.file(file)], data: [jst.glob('tests/**')], deps: ['lib']}
                for file in jst.glob('tests/test_*.py')}",
        );
        let test = || space.run(&["test", "//...", "--sandbox", mode]);
        test().ok().says("3 tests: 2 passed, 0 failed, 1 skipped").ran(3);
        space.write("p/tests/test_b.py", space.read("p/tests/test_b.py") + "\n");
        test().ok().ran(1);
        space.write("p/src/pkg/new.py", "");
        test().ok().ran(0);
        space.run(&["test", "//...", "--sandbox", mode, "--", "-k", "typo"]).exits(8).says("no case of any test");
        space.write("p/src/pkg/a.py", "VALUE = 2");
        test().exits(2).says("p/tests/test_a.py:3: AssertionError").says("1 case: 0 passed, 1 failed").ran(1);
    }
}
