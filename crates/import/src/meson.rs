//! The targets and tests of a Meson project, from the files in which Meson describes a build folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::outline::{ALL_CORES, Description, Judgement, Target, Test, module_of, read_json};

/// The targets that `meson test` builds first.
pub const TEST_GOAL: &str = "meson-test-prereq";

#[derive(Deserialize)]
struct ListedTarget {
    name: String,
    #[serde(rename = "type")]
    kind: String,
    defined_in: PathBuf,
    filename: Vec<PathBuf>,
}

#[derive(Deserialize)]
struct ListedTest {
    name: String,
    /// Each is `PROJECT` or `PROJECT:SUITE`.
    suite: Vec<String>,
    is_parallel: bool,
    #[serde(default)]
    priority: i64,
}

pub fn targets(top: &Path, folder: &Path) -> Result<Vec<Target>, String> {
    let convert = |ListedTarget { name, kind, defined_in, filename }: ListedTarget| {
        let files = Vec::from_iter(
            filename.iter().filter_map(|file| Some(file.strip_prefix(folder).ok()?.to_str()?.to_owned())),
        );
        let has_files = !matches!(&*kind, "run" | "alias");
        Target {
            module: module_of(&defined_in, top),
            goals: if has_files { files.clone() } else { vec![name.clone()] },
            files: if has_files { files } else { Vec::new() },
            is_program: kind == "executable",
            name,
            kind,
        }
    };
    Ok(read_json::<Vec<ListedTarget>>(folder.join("meson-info/intro-targets.json"))?.into_iter().map(convert).collect())
}

/// The paths that the install rules of the build `folder` write to.
pub fn destinations(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let by_source: BTreeMap<String, PathBuf> = read_json(folder.join("meson-info/intro-installed.json"))?;
    Ok(by_source.into_values().collect())
}

/// The tests, in the order in which Meson starts them. Those of one project that share a name count as one, since
/// `meson test` cannot tell them apart. The tests of a subproject are in a module of its name.
pub fn tests(folder: &Path) -> Result<Vec<Test>, String> {
    #[derive(Deserialize)]
    struct Info {
        descriptive_name: String,
        subprojects: Vec<Subproject>,
    }
    #[derive(Deserialize)]
    struct Subproject {
        name: String,
    }
    let info: Info = read_json(folder.join("meson-info/intro-projectinfo.json"))?;
    let mut listed: Vec<ListedTest> = read_json(folder.join("meson-info/intro-tests.json"))?;
    listed.sort_by_key(|test| std::cmp::Reverse(test.priority));
    let (mut tests, mut positions) = (Vec::<Test>::new(), BTreeMap::new());
    for ListedTest { name, suite, is_parallel, .. } in listed {
        let project = suite.first().and_then(|suite| suite.split(':').next()).unwrap_or_default().to_owned();
        let is_subproject = info.subprojects.iter().any(|subproject| subproject.name == project);
        let position = *positions.entry((project.clone(), name.clone())).or_insert(tests.len());
        if position == tests.len() {
            // A suite has the project's name with its spaces and colons replaced, and a selector can hold no such colon.
            let main = Some(&*info.descriptive_name).filter(|name| !name.contains(':')).unwrap_or_default();
            let selector = format!("{}:{name}", if is_subproject { &project } else { main });
            let module = if is_subproject { format!("subprojects/{project}") } else { String::new() };
            tests.push(Test { module, name, cores: 1, description: Description::Meson(selector), ..Test::default() });
        }
        tests[position].tags.extend(suite.iter().filter_map(|suite| Some(suite.split_once(':')?.1.to_owned())));
        if !is_parallel {
            tests[position].cores = ALL_CORES;
        }
    }
    Ok(tests)
}

/// What `meson test` has made of a test, by the counts that end its output.
pub fn judge(printed: &str, has_succeeded: bool) -> Judgement {
    let count = |heading: &str| {
        printed.lines().rev().find_map(|line| line.strip_prefix(heading)?.trim().parse::<u32>().ok()).unwrap_or(0)
    };
    match has_succeeded {
        true if count("Ok:") + count("Expected Fail:") > 0 => Judgement::Passed,
        true => Judgement::Skipped,
        false if count("Timeout:") > 0 => Judgement::TimedOut,
        false => Judgement::Failed,
    }
}
