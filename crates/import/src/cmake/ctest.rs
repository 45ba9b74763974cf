//! CTest's list of tests, and having CTest run and judge one of them.
//!
//! Each test gets a `CTestTestfile.cmake` of its own. So CTest does not read the whole list again for each, the result
//! of one test does not rest on the definitions of the others, and tests that run at once have logs of their own.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use serde_json::Value as Json;

use crate::outline::{ALL_CORES, Description, Judgement, Test, module_of};

/// With these arguments, CTest lists the tests.
pub const LIST: &str = "--show-only=json-v1";
/// These properties say when a test runs, which tenon sees to itself.
#[rustfmt::skip]
const ABOUT_ORDER: [&str; 8] = [
    "DEPENDS", "FIXTURES_CLEANUP", "FIXTURES_REQUIRED", "FIXTURES_SETUP", "RESOURCE_LOCK", "COST", "MEASUREMENT", GENERATED_RESOURCES,
];
const RESOURCE_GROUPS: &str = "RESOURCE_GROUPS";
const GENERATED_RESOURCES: &str = "GENERATED_RESOURCE_SPEC_FILE";
/// Every CTest that tenon starts deals out all resources anew, so tests that ask for any take turns.
const LOCK_OF_RESOURCES: &str = ";resource groups";
/// This stands among the properties of a test that asks for resources, and names the file that lists them.
const RESOURCE_FILE: &str = "CTEST_RESOURCE_SPEC_FILE";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct List {
    backtrace_graph: Backtraces,
    tests: Vec<Listed>,
}

#[derive(Deserialize)]
struct Backtraces {
    files: Vec<String>,
    nodes: Vec<Frame>,
}

#[derive(Deserialize)]
struct Frame {
    file: usize,
    parent: Option<usize>,
}

#[derive(Deserialize)]
struct Listed {
    name: String,
    /// It is missing if CTest cannot find the program.
    #[serde(default)]
    command: Vec<String>,
    backtrace: Option<usize>,
    #[serde(default)]
    properties: Vec<Property>,
}

#[derive(Deserialize)]
struct Property {
    name: String,
    value: Json,
}

impl Listed {
    fn property(&self, name: &str) -> &Json {
        self.properties.iter().find(|property| property.name == name).map_or(&Json::Null, |property| &property.value)
    }

    fn list(&self, name: &str) -> impl Iterator<Item = &str> {
        self.property(name).as_array().into_iter().flatten().filter_map(Json::as_str)
    }
}

/// `value` as CMake would have it.
fn as_cmake(value: &Json) -> String {
    match value {
        Json::String(text) => text.clone(),
        Json::Array(items) => Vec::from_iter(items.iter().map(|item| as_cmake(item).replace(';', "\\;"))).join(";"),
        // Only `TIMEOUT_AFTER_MATCH` is an object.
        Json::Object(_) => format!("{};{}", value["timeout"], as_cmake(&value["regex"])),
        other => other.to_string(),
    }
}

/// The value of the property `RESOURCE_GROUPS` that CTest has listed as `groups`.
fn resource_groups(groups: &Json) -> String {
    let items = |list: &Json| list.as_array().cloned().unwrap_or_default().into_iter();
    let requirement = |wanted: Json| format!("{}:{}", as_cmake(&wanted[".type"]), wanted["slots"]);
    let group = |group: Json| Vec::from_iter(items(&group["requirements"]).map(requirement)).join(",");
    Vec::from_iter(items(groups).map(group)).join(";")
}

/// The file of resources that the project names for the tests in the build `folder`.
fn resource_file(folder: &Path) -> Option<String> {
    let script = std::fs::read_to_string(folder.join("CTestTestfile.cmake")).ok()?;
    let start = format!("set({RESOURCE_FILE} \"");
    let path = script.lines().find_map(|line| line.strip_prefix(&start)?.strip_suffix("\")"))?;
    Some(folder.join(path).to_string_lossy().into_owned())
}

/// The limit for a test without one of its own, which the module `CTest` writes to the build `folder`.
pub fn usual_timeout(folder: &Path) -> Option<Duration> {
    let settings = std::fs::read(folder.join("DartConfiguration.tcl")).ok()?;
    let seconds =
        String::from_utf8_lossy(&settings).lines().find_map(|it| it.strip_prefix("TimeOut:")?.trim().parse().ok());
    Duration::try_from_secs_f64(seconds?).ok().filter(|limit| !limit.is_zero())
}

/// Whether a script that CTest reads may set a variable, which every test then gets.
pub fn may_set_variables(script: &[u8]) -> bool {
    script.windows(5).any(|text| text[0] != b'$' && &text[1..] == b"ENV{")
}

/// Reads what CTest has `printed` for [`LIST`], in the build `folder` of the project at `top`.
pub fn tests(printed: &str, top: &Path, folder: &Path) -> Result<Vec<Test>, String> {
    // The project's own scripts may print before the list.
    let start = if printed.starts_with('{') { 0 } else { printed.find("\n{\n").unwrap_or(0) };
    let list = serde_json::Deserializer::from_str(&printed[start..]).into_iter::<List>().next();
    let List { backtrace_graph, mut tests } =
        list.ok_or("CTest has listed nothing")?.map_err(|cause| format!("cannot read CTest's list: {cause}"))?;
    // CTest starts with the costly tests.
    let cost = |test: &Listed| test.property("COST").as_f64().unwrap_or(0.0);
    tests.sort_by(|a, b| cost(b).total_cmp(&cost(a)));
    let index = |names_of: &dyn Fn(&Listed) -> Vec<&str>| {
        let mut positions = BTreeMap::<String, Vec<usize>>::new();
        for (position, test) in tests.iter().enumerate() {
            names_of(test).into_iter().for_each(|name| positions.entry(name.to_owned()).or_default().push(position));
        }
        positions
    };
    let by_name = index(&|test| vec![&test.name]);
    let [set_ups, clean_ups] =
        ["FIXTURES_SETUP", "FIXTURES_CLEANUP"].map(|property| index(&|test| test.list(property).collect()));
    let users = index(&|test| test.list("FIXTURES_REQUIRED").chain(test.list("FIXTURES_SETUP")).collect());
    let generated = tests.iter().find_map(|test| test.property(GENERATED_RESOURCES).as_str());
    let resources = generated.map(str::to_owned).or_else(|| resource_file(folder));
    let convert = |(position, test): (usize, &Listed)| {
        let look_up = |index: &BTreeMap<String, Vec<usize>>, property| {
            // CTest takes no notice of a test's dependency on itself.
            let named = test.list(property).filter_map(|name| index.get(name)).flatten().copied();
            Vec::from_iter(named.filter(|other| *other != position))
        };
        let frames = std::iter::successors(test.backtrace, |frame| backtrace_graph.nodes.get(*frame)?.parent);
        let files = frames
            .take(backtrace_graph.nodes.len())
            .filter_map(|frame| backtrace_graph.files.get(backtrace_graph.nodes.get(frame)?.file));
        let passed_on = test.properties.iter().filter(|property| !ABOUT_ORDER.contains(&&*property.name));
        let resources = resources.as_ref().filter(|_| !test.property(RESOURCE_GROUPS).is_null());
        let setting = |Property { name, value }: &Property| {
            (name.clone(), if name == RESOURCE_GROUPS { resource_groups(value) } else { as_cmake(value) })
        };
        let processors = test.property("PROCESSORS").as_u64().map_or(1, |count| count.max(1) as usize);
        Test {
            module: files
                .map(Path::new)
                .find(|file| file.ends_with("CMakeLists.txt"))
                .map(|file| module_of(file, top))
                .unwrap_or_default(),
            name: test.name.clone(),
            after: [look_up(&by_name, "DEPENDS"), look_up(&users, "FIXTURES_CLEANUP")].concat(),
            set_ups: look_up(&set_ups, "FIXTURES_REQUIRED"),
            clean_ups: look_up(&clean_ups, "FIXTURES_REQUIRED"),
            locks: test.list("RESOURCE_LOCK").chain(resources.map(|_| LOCK_OF_RESOURCES)).map(str::to_owned).collect(),
            cores: if test.property("RUN_SERIAL") == true { ALL_CORES } else { processors },
            tags: test.list("LABELS").map(str::to_owned).collect(),
            is_disabled: test.property("DISABLED") == true,
            description: Description::CTest {
                command: test.command.clone(),
                properties: passed_on
                    .map(setting)
                    .chain(resources.map(|file| (RESOURCE_FILE.to_owned(), file.clone())))
                    .collect(),
            },
        }
    };
    Ok(tests.iter().enumerate().map(convert).collect())
}

/// `text` as one argument of a CMake command, whatever it holds.
fn bracketed(text: &str) -> String {
    let is_free = |signs: &String| !format!("{text}]").contains(&format!("]{signs}]"));
    let signs = (1..).map(|count| "=".repeat(count)).find(is_free).unwrap_or_default();
    // A line break right after the opening bracket is no part of the argument.
    format!("[{signs}[\n{text}]{signs}]")
}

/// The `CTestTestfile.cmake` that has only this test. Its name is one that the project's own scripts do not use.
pub fn test_file(command: &[String], properties: &[(String, String)]) -> String {
    let words = String::from_iter(command.iter().map(|word| format!(" {}", bracketed(word))));
    let settings =
        String::from_iter(properties.iter().map(|(name, value)| format!(" {} {}", bracketed(name), bracketed(value))));
    let resources = properties.iter().filter(|(name, _)| name == RESOURCE_FILE);
    let start = String::from_iter(resources.map(|(name, file)| format!("set({name} {})\n", bracketed(file))));
    format!("{start}add_test(test-of-tenon{words})\nset_tests_properties(test-of-tenon PROPERTIES{settings})\n")
}

/// Further lines for a [`test_file`], with which CTest also reads the scripts of the build `folder`.
pub fn reading_scripts_of(folder: &str) -> String {
    let own = bracketed(&format!("{folder}/CTestCustom.cmake"));
    format!("include({own} OPTIONAL)\nsubdirs({})\n", bracketed(folder))
}

/// The arguments with which CTest runs only the test `name` of the project's own scripts, without its fixtures.
pub fn choosing(name: &str) -> [String; 4] {
    let escape = |letter: char| if "\\^$.[]|()?*+".contains(letter) { format!("\\{letter}") } else { letter.into() };
    ["-R", &format!("^{}$", String::from_iter(name.chars().map(escape))), "-FA", ".*"].map(String::from)
}

/// What CTest is started for, apart from running a test.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Listing,
    Before,
    After,
}

/// Whether a `CTestCustom.cmake` with this `text` may name commands to run before or after the tests.
pub fn may_name_commands(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text).to_ascii_lowercase();
    ["_pre_test", "_post_test", "include"].iter().any(|word| text.contains(word))
}

/// The names and texts of the files with which CTest does just `phase` of the build `folder`, whose settings are in `custom`.
pub fn files_for(phase: Phase, custom: &str, folder: &str) -> [(&'static str, String); 2] {
    let in_folder = bracketed(&format!("env -C \"{folder}\" "));
    let commands =
        [("CTEST_CUSTOM_PRE_TEST", Phase::Before), ("CTEST_CUSTOM_POST_TEST", Phase::After)].map(|(name, due)| {
            if due == phase {
                format!("list(TRANSFORM {name} PREPEND {in_folder})\n")
            } else {
                format!("unset({name})\n")
            }
        });
    let settings = format!("include({})\n", bracketed(custom));
    let tests = if phase == Phase::Listing { format!("subdirs({})\n", bracketed(folder)) } else { String::new() };
    [("CTestCustom.cmake", settings + &commands.concat()), ("CTestTestfile.cmake", tests)]
}

/// The folder and the command of a test that CTest would judge by its exit code alone, and start with no more ado.
/// Starting CTest takes longer than most tests do.
pub fn plain_command(command: &[String], properties: &[(String, String)]) -> Option<(String, Vec<String>)> {
    let mut words = ["env", "--", "CTEST_INTERACTIVE_DEBUG_MODE=1"].map(String::from).to_vec();
    let mut folder = None;
    for (name, value) in properties {
        match name.as_str() {
            "WORKING_DIRECTORY" if value.starts_with('/') => folder = Some(value.clone()),
            "ENVIRONMENT" if !value.contains('\\') && value.split(';').all(|entry| entry.find('=') > Some(0)) => {
                words.extend(value.split(';').map(String::from));
            }
            "LABELS" | "PROCESSORS" | "RUN_SERIAL" | "DEF_SOURCE_LINE" => {}
            _ => return None,
        }
    }
    command.first().filter(|program| program.starts_with('/') && !program.contains('='))?;
    Some((folder?, [&words, command].concat()))
}

/// What `ctest -V` has made of a single test, the test's own output, and CTest's words for its end.
pub fn judge(printed: &str, has_succeeded: bool) -> (Judgement, String, String) {
    const PREAMBLE: [&str; 5] = [
        "Test command: ",
        "Working Directory: ",
        "Environment variables: ",
        "Environment variable modifications: ",
        "Test timeout computed to be: ",
    ];
    let number = printed.lines().find_map(|line| line.strip_prefix("test ")?.parse().ok()).unwrap_or(1_u32);
    let start = format!("{number}: ");
    let own_lines = Vec::from_iter(printed.lines().filter_map(|line| line.strip_prefix(&start)));
    let preamble = own_lines.iter().position(|line| line.starts_with(PREAMBLE[4])).map(|last| last + 1);
    let preamble = preamble
        .unwrap_or(own_lines.iter().take_while(|line| PREAMBLE.iter().any(|start| line.starts_with(start))).count());
    let result = printed
        .lines()
        .rfind(|line| !line.starts_with(&start) && line.contains(&format!(" #{start}")))
        .unwrap_or_default();
    let words = result.rsplit_once("***").map_or("", |(_, words)| {
        words.strip_suffix(" sec").and_then(|words| Some(words.rsplit_once(' ')?.0.trim())).unwrap_or(words)
    });
    let judgement = match has_succeeded {
        true if words.starts_with("Skipped") => Judgement::Skipped,
        true if !result.is_empty() => Judgement::Passed,
        _ if words.starts_with("Timeout") => Judgement::TimedOut,
        _ => Judgement::Failed,
    };
    let reasons = printed.lines().filter(|line| {
        ["Unable to find", "Failed to change", "Insufficient resources"].iter().any(|start| line.starts_with(start))
    });
    let cause = Vec::from_iter([words].into_iter().chain(reasons)).join("; ");
    (judgement, if result.is_empty() { printed.to_owned() } else { own_lines[preamble..].join("\n") }, cause)
}
