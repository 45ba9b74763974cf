//! From tenon's options to the arguments with which CMake or Meson configures.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value as Json;

use super::Tool;
use tenon_store::Hasher;

/// The tools read these variables when they first configure a folder, and never again.
#[rustfmt::skip]
const READ_AT_FIRST: [&str; 20] = [
    "CC", "CXX", "FC", "ASM", "AR", "CUDACXX", "CFLAGS", "CXXFLAGS", "CPPFLAGS", "FFLAGS", "ASMFLAGS", "LDFLAGS", "CC_LD", "CXX_LD",
    "PKG_CONFIG_PATH", "PKG_CONFIG_LIBDIR", "PKG_CONFIG_SYSROOT_DIR", "CMAKE_BUILD_TYPE", "CMAKE_TOOLCHAIN_FILE", "CMAKE_PREFIX_PATH",
];
/// The variables for flags that tenon's configurations set, with the variable and the CMake setting that each adds to.
const FLAGS: [(&str, &str, &str); 3] = [
    ("ADD_CFLAGS", "CFLAGS", "CMAKE_C_FLAGS"),
    ("ADD_CXXFLAGS", "CXXFLAGS", "CMAKE_CXX_FLAGS"),
    ("ADD_LDFLAGS", "LDFLAGS", "CMAKE_EXE_LINKER_FLAGS"),
];

#[derive(Clone, Default)]
pub struct Options {
    /// The arguments that the workspace's settings have for the tool.
    pub recorded: Vec<String>,
    pub preset: Option<String>,
    /// Each `-D NAME=VALUE`, as it was typed.
    pub settings: BTreeMap<String, String>,
    /// What `-c`, `--use` and the other forms of `-D` give.
    pub variables: BTreeMap<String, Json>,
    /// Where the project is to be installed.
    pub prefix: Option<PathBuf>,
    pub callers_variables: BTreeMap<String, String>,
}

fn words(value: &Json) -> Vec<String> {
    match value {
        Json::Null => Vec::new(),
        Json::Array(items) => items.iter().flat_map(words).collect(),
        Json::String(text) => vec![text.clone()],
        Json::Number(number) => Vec::from_iter(number.as_f64().map(|number| number.to_string())),
        other => vec![other.to_string()],
    }
}

impl Options {
    fn is_on(&self, name: &str) -> bool {
        self.variables.get(name).is_some_and(|value| !matches!(value, Json::Null | Json::Bool(false)))
    }

    fn finds(&self, program: &str) -> bool {
        self.callers_variables.get("PATH").and_then(|folders| tenon_base::programs::find(program, folders)).is_some()
    }

    /// The build type, as CMake and as Meson name it.
    fn build_type(&self) -> Option<[&'static str; 2]> {
        let is_debug = self.variables.get("DEBUG") == Some(&Json::Bool(true))
            || self.settings.get("DEBUG").is_some_and(|value| value == "true");
        match (is_debug, self.is_on("TENON_RELEASE")) {
            (true, true) => Some(["RelWithDebInfo", "debugoptimized"]),
            (true, false) => Some(["Debug", "debug"]),
            (false, true) => Some(["Release", "release"]),
            (false, false) => None,
        }
    }

    /// The arguments for configuring, of which later ones win, and the variables to do it with.
    pub(super) fn translate(&self, tool: Tool) -> (Vec<String>, Vec<(String, String)>) {
        let is_cmake = tool == Tool::CMake;
        let (mut arguments, mut environment) = (self.recorded.clone(), Vec::new());
        arguments.extend(self.preset.iter().map(|name| format!("--preset={name}")));
        arguments.extend(self.build_type().map(|[cmake, meson]| {
            if is_cmake { format!("-DCMAKE_BUILD_TYPE={cmake}") } else { format!("-Dbuildtype={meson}") }
        }));
        let is_own = |name: &str, value: &Json| {
            name.starts_with("TENON_")
                || FLAGS.iter().any(|(own, ..)| *own == name)
                || name == "DEBUG" && *value == true
        };
        let is_variable = |name: &str| ["CC", "CXX", "FC", "AR", "CFLAGS", "CXXFLAGS", "LDFLAGS"].contains(&name);
        let joined = |(name, value): (&String, &Json)| {
            let separator = if is_variable(name) {
                " "
            } else if is_cmake {
                ";"
            } else {
                ","
            };
            (name.clone(), words(value).join(separator))
        };
        let given = self.variables.iter().filter(|(name, value)| !is_own(name, value) && !value.is_null());
        for (name, value) in BTreeMap::from_iter(given.map(joined).chain(self.settings.clone())) {
            // Meson refuses an option that it does not know, whereas a CMake project may have a setting of any name.
            let is_option = !is_variable(&name) && (name != "DEBUG" || value != "true");
            arguments.extend((is_cmake || is_option).then(|| format!("-D{name}={value}")));
            environment.extend(is_variable(&name).then_some((name, value)));
        }
        // Meson puts sccache before a compiler that it finds by itself, and nothing that asks that server can be cached.
        for (name, usual) in [("CC", "cc"), ("CXX", "c++")].into_iter().filter(|_| !is_cmake && self.finds("sccache")) {
            let is_set = self.callers_variables.contains_key(name) || environment.iter().any(|own| own.0 == name);
            environment.extend((!is_set && self.finds(usual)).then(|| (name.to_owned(), usual.to_owned())));
        }
        for (own, variable, setting) in FLAGS {
            // The project's own flags for a release take the place of tenon's.
            let is_for_release =
                |flag: &String| self.is_on("TENON_RELEASE") && matches!(flag.as_str(), "-O2" | "-DNDEBUG");
            let flags = Vec::from_iter(
                self.variables.get(own).into_iter().flat_map(words).filter(|flag| !is_for_release(flag)),
            )
            .join(" ");
            if flags.is_empty() {
                continue;
            }
            let sets = |argument: &&mut String| {
                argument.strip_prefix("-D").and_then(|rest| rest.split([':', '=']).next()) == Some(setting)
            };
            arguments.iter_mut().filter(sets).for_each(|argument| argument.extend([" ", &flags]));
            let earlier = environment
                .iter()
                .find(|(name, _)| name == variable)
                .map(|(_, value)| value)
                .or(self.callers_variables.get(variable));
            let value = earlier.map_or(flags.clone(), |earlier| format!("{earlier} {flags}"));
            environment.retain(|(name, _)| name != variable);
            environment.push((variable.to_owned(), value));
        }
        arguments.extend(self.prefix.iter().map(|prefix| {
            format!("{}={}", if is_cmake { "-DCMAKE_INSTALL_PREFIX" } else { "-Dprefix" }, prefix.display())
        }));
        (arguments, environment)
    }

    /// Each configuration has a build folder of its own, so that going back to it runs nothing.
    pub(super) fn folder_name(&self, tool: Tool, arguments: &[String], environment: &[(String, String)]) -> String {
        let callers =
            READ_AT_FIRST.iter().filter_map(|name| Some(format!("{name}={}", self.callers_variables.get(*name)?)));
        let settings = Vec::from_iter(
            arguments
                .iter()
                .cloned()
                .chain(environment.iter().map(|(name, value)| format!("{name}={value}")))
                .chain(callers),
        );
        if settings.is_empty() {
            return tool.name().to_lowercase();
        }
        format!(
            "{}-{}",
            tool.name().to_lowercase(),
            &Hasher::new("build folder 1").texts(&settings).finish().to_string()[..10]
        )
    }
}
