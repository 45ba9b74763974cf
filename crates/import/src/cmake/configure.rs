//! Running CMake and CTest once, and reading their answers.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::process::{Command, Stdio};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::model::{Backtraces, Call, Kind, Project, Target, Test, Toolchain};
use super::{Result, cannot};
use tenon_syntax::Diagnostic;

const API: &str = ".cmake/api/v1";
const TRACE: &str = ".cmake/trace";

/// Configures the project in `source`, with the empty folder `build`.
pub fn configure(source: &Path, build: &Path, arguments: &[OsString]) -> Result<Project> {
    let query = build.join(API).join("query");
    fs::create_dir_all(&query).map_err(cannot("create", &query))?;
    for kind in ["codemodel-v2", "toolchains-v1"] {
        fs::write(query.join(kind), "").map_err(cannot("write to", &query))?;
    }
    let mut cmake = Command::new("cmake");
    cmake.args(arguments).arg("-S").arg(source).arg("-B").arg(build).args(["--trace-expand", "--trace-format=json-v1"]);
    run(cmake.arg(format!("--trace-redirect={}", build.join(TRACE).display())))?;

    let (configuration, targets, toolchains) = read_replies(&build.join(API).join("reply"))?;
    let list = list_tests(build, &configuration, &targets)?;
    let custom_commands = custom_commands(&build.join(TRACE))?;
    Ok(Project { targets, tests: list.tests, test_places: list.backtrace_graph, toolchains, custom_commands })
}

/// What `command` prints. If it fails, its complaints are in the error.
fn run(command: &mut Command) -> Result<Vec<u8>> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().map_err(|cause| {
        let help = "importing needs CMake 3.20 or later on the PATH".to_owned();
        Diagnostic::error(format!("cannot run {program}: {cause}")).help(help).environment()
    })?;
    if !output.status.success() {
        let complaints = String::from_utf8_lossy(&output.stderr);
        return Err(Diagnostic::error(format!(
            "{program} failed, and nothing was written:\n{}",
            complaints.trim_end()
        )));
    }
    Ok(output.stdout)
}

fn decode<T: DeserializeOwned>(bytes: &[u8], what: &str) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| Diagnostic::error(format!("cannot understand {what}: {cause}")))
}

fn read<T: DeserializeOwned>(folder: &Path, name: &str) -> Result<T> {
    decode(&fs::read(folder.join(name)).map_err(cannot("read", &folder.join(name)))?, &format!("CMake's {name}"))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pointer {
    json_file: String,
}

/// The name and the targets of the first configuration, and the compilers.
fn read_replies(folder: &Path) -> Result<(String, Vec<Target>, Vec<Toolchain>)> {
    #[derive(Deserialize)]
    struct Index {
        reply: BTreeMap<String, Value>,
    }
    #[derive(Deserialize)]
    struct Codemodel {
        configurations: Vec<Configuration>,
    }
    #[derive(Deserialize)]
    struct Configuration {
        name: String,
        targets: Vec<Pointer>,
    }
    #[derive(Deserialize)]
    struct Toolchains {
        toolchains: Vec<Toolchain>,
    }
    let silent = || Diagnostic::error("cmake did not describe the project").help("use CMake 3.20 or later".to_owned());
    let names = fs::read_dir(folder).map_err(|_| silent())?.flatten().map(|it| it.file_name().display().to_string());
    let index: Index = read(folder, &names.filter(|name| name.starts_with("index-")).max().ok_or_else(silent)?)?;
    let reply = |kind: &str| index.reply.get(kind).and_then(|reply| reply["jsonFile"].as_str()).ok_or_else(silent);
    let codemodel: Codemodel = read(folder, reply("codemodel-v2")?)?;
    let first = codemodel.configurations.into_iter().next().ok_or_else(silent)?;
    let targets = first.targets.iter().map(|target| read(folder, &target.json_file)).collect::<Result<_>>()?;
    Ok((first.name, targets, read::<Toolchains>(folder, reply("toolchains-v1")?)?.toolchains))
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct TestList {
    tests: Vec<Test>,
    backtrace_graph: Backtraces,
}

fn list_tests(build: &Path, configuration: &str, targets: &[Target]) -> Result<TestList> {
    // CTest gives the command of a test only if its program exists, so each gets a stand-in for the while.
    let programs = targets.iter().filter(|target| target.kind == Kind::Executable).flat_map(|it| it.artifacts.first());
    let mut stand_ins = Vec::new();
    for path in programs.map(|program| build.join(&program.path)) {
        if path.parent().is_some_and(|folder| folder.starts_with(build) && fs::create_dir_all(folder).is_ok())
            && let Ok(mut file) = File::options().write(true).create_new(true).mode(0o755).open(&path)
        {
            file.write_all(b"#!/bin/sh\n").map_err(cannot("write", &path))?;
            stand_ins.push(path);
        }
    }
    let mut ctest = Command::new("ctest");
    ctest.current_dir(build).arg("--show-only=json-v1");
    if !configuration.is_empty() {
        ctest.args(["-C", configuration]);
    }
    let list = run(&mut ctest);
    stand_ins.iter().try_for_each(|path| fs::remove_file(path).map_err(cannot("remove", path)))?;
    match list? {
        nothing if nothing.trim_ascii().is_empty() => Ok(TestList::default()),
        list => decode(&list, "CTest's list of tests"),
    }
}

fn custom_commands(trace: &Path) -> Result<Vec<Call>> {
    let mut calls = Vec::new();
    for line in BufReader::new(File::open(trace).map_err(cannot("read", trace))?).split(b'\n') {
        let call = serde_json::from_slice::<Call>(&line.map_err(cannot("read", trace))?);
        // The first line gives the format's version, and is no call.
        calls.extend(call.ok().filter(|call| call.cmd.eq_ignore_ascii_case("add_custom_command")));
    }
    Ok(calls)
}
