//! What CMake says of a project: the replies of cmake-file-api(7), CTest's list, and the trace.

use serde::Deserialize;
use serde_json::Value;

/// A configured project.
pub struct Project {
    pub targets: Vec<Target>,
    pub tests: Vec<Test>,
    /// Where the tests were defined.
    pub test_places: Backtraces,
    pub toolchains: Vec<Toolchain>,
    /// The calls of `add_custom_command`, with their variables expanded.
    pub custom_commands: Vec<Call>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Target {
    pub name: String,
    pub id: String,
    #[serde(rename = "type")]
    pub kind: Kind,
    pub paths: Paths,
    pub backtrace: Option<usize>,
    pub backtrace_graph: Backtraces,
    #[serde(default)]
    pub name_on_disk: String,
    #[serde(default)]
    pub artifacts: Vec<Named>,
    #[serde(default)]
    pub sources: Vec<Source>,
    #[serde(default)]
    pub compile_groups: Vec<CompileGroup>,
    #[serde(default)]
    pub link: Link,
    #[serde(default)]
    pub dependencies: Vec<Dependency>,
    pub install: Option<Value>,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Kind {
    Executable,
    StaticLibrary,
    SharedLibrary,
    ModuleLibrary,
    ObjectLibrary,
    InterfaceLibrary,
    #[serde(other)]
    Utility,
}

#[derive(Deserialize)]
pub struct Paths {
    pub source: String,
}

#[derive(Deserialize)]
pub struct Named {
    pub path: String,
}

#[derive(Deserialize)]
pub struct Dependency {
    pub id: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Source {
    pub path: String,
    #[serde(default)]
    pub is_generated: bool,
}

/// Sources that are compiled in the same way.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct CompileGroup {
    pub language: String,
    pub source_indexes: Vec<usize>,
    #[serde(default)]
    pub compile_command_fragments: Vec<Fragment>,
    #[serde(default)]
    pub includes: Vec<Include>,
    #[serde(default)]
    pub defines: Vec<Define>,
    #[serde(default)]
    pub precompile_headers: Vec<Header>,
}

/// Part of a command, as a shell reads it.
#[derive(Deserialize)]
pub struct Fragment {
    pub fragment: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Include {
    pub path: String,
    #[serde(default)]
    pub is_system: bool,
}

#[derive(Deserialize)]
pub struct Define {
    pub define: String,
}

#[derive(Deserialize)]
pub struct Header {
    pub header: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Link {
    pub command_fragments: Vec<Fragment>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Backtraces {
    files: Vec<String>,
    nodes: Vec<Frame>,
}

#[derive(Deserialize)]
struct Frame {
    file: usize,
    line: Option<u64>,
    parent: Option<usize>,
}

impl Backtraces {
    /// The file and line of the call `node`, and then of each of its callers.
    pub fn calls(&self, node: Option<usize>) -> impl Iterator<Item = (&str, u64)> {
        let frames = std::iter::successors(self.nodes.get(node.unwrap_or(usize::MAX)), |it| self.nodes.get(it.parent?));
        frames.take(self.nodes.len()).filter_map(|frame| Some((self.files.get(frame.file)?.as_str(), frame.line?)))
    }
}

#[derive(Deserialize)]
pub struct Test {
    pub name: String,
    /// Empty if CTest cannot find the program.
    #[serde(default)]
    pub command: Vec<String>,
    pub backtrace: Option<usize>,
    #[serde(default)]
    properties: Vec<Property>,
}

#[derive(Deserialize)]
struct Property {
    name: String,
    value: Value,
}

impl Test {
    /// The words of a property. One that is not set, or is false, has none.
    pub fn property(&self, name: &str) -> Vec<String> {
        let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        match self.properties.iter().find(|property| property.name == name).map(|property| &property.value) {
            None | Some(Value::Bool(false)) => Vec::new(),
            Some(Value::Array(values)) => values.iter().map(word).collect(),
            Some(value) => vec![word(value)],
        }
    }
}

#[derive(Deserialize)]
pub struct Toolchain {
    pub language: String,
    pub compiler: Compiler,
}

#[derive(Deserialize)]
pub struct Compiler {
    #[serde(default)]
    pub path: String,
}

/// One line of `--trace-format=json-v1`.
#[derive(Deserialize)]
pub struct Call {
    pub file: String,
    pub line: u64,
    pub cmd: String,
    pub args: Vec<String>,
}
