//! Cargo's profiles: their defaults, inheritance and overrides.

use serde_json::{Value, json};

use super::config::merge;
use super::features::Side;
use super::project::Project;
use super::{Result, unsupported};
use tenon_base::text::{quoted, suggest};
use tenon_syntax::Diagnostic;

const BUILT_IN: [&str; 4] = ["dev", "release", "test", "bench"];
#[rustfmt::skip]
const SETTINGS: [&str; 11] = [
    "opt-level", "debug", "split-debuginfo", "strip", "debug-assertions", "overflow-checks", "lto", "panic", "codegen-units", "rpath", "incremental",
];

/// A named profile, with all that it inherits.
pub struct Profiles {
    table: Value,
    /// Whether it stems from `release`.
    pub is_release: bool,
    folder: String,
}

/// The settings of one crate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Profile {
    pub is_release: bool,
    /// The name of the folder for what is built.
    pub folder: String,
    pub opt_level: String,
    /// `None` if there is no debug information.
    pub debug: Option<String>,
    /// Whether `split-debuginfo` is `packed`. An action has fixed outputs, so `unpacked` counts as `off`.
    pub is_packed: bool,
    pub strip: Option<String>,
    pub debug_assertions: bool,
    pub overflow_checks: bool,
    pub lto: Lto,
    /// `None` for unwinding.
    pub panic: Option<String>,
    pub codegen_units: Option<String>,
    pub rpath: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Lto {
    Off,
    /// The compiler's default.
    WithinCrate,
    /// Holds `thin` or `fat`.
    Across(String),
}

/// A setting as the text that a variable would hold.
fn text(value: &Value) -> Option<String> {
    (!value.is_null()).then(|| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
}

fn check_keys(name: &str, table: &Value) -> Result<()> {
    const UNSTABLE: [&str; 5] = ["rustflags", "codegen-backend", "trim-paths", "hint-mostly-unused", "frame-pointers"];
    // Cargo only warns of a key that it does not know.
    match table.as_object().into_iter().flatten().find(|(key, _)| UNSTABLE.contains(&key.as_str())) {
        Some((key, _)) => Err(unsupported(format!("the unstable setting profile.{name}.{key}"))),
        None => Ok(()),
    }
}

/// What the manifest, the configuration and the variables say of the profile `name` itself.
fn own_table(project: &Project, name: &str) -> Value {
    let mut table = project.root_manifest["profile"][name].clone();
    merge(&mut table, &project.config.merged["profile"][name]);
    for key in SETTINGS.into_iter().chain(["inherits"]) {
        if let Some(value) = project.config.overriding(&["profile", name, key]) {
            merge(&mut table, &json!({key: value}));
        }
        if let Some(value) = project.config.overriding(&["profile", name, "build-override", key]) {
            merge(&mut table, &json!({"build-override": {key: value}}));
        }
    }
    table
}

impl Profiles {
    pub fn named(project: &Project, name: &str) -> Result<Profiles> {
        let mut chain: Vec<(String, Value)> = Vec::new();
        let folder = match name {
            "dev" | "test" => "debug",
            "bench" => "release",
            custom => custom,
        };
        let mut name = name.to_owned();
        let is_release = loop {
            let table = own_table(project, &name);
            check_keys(&name, &table)?;
            if chain.iter().any(|(seen, _)| *seen == name) {
                return Err(Diagnostic::error(format!("Cargo's profile {} inherits from itself", quoted(&name))));
            }
            let parent = text(&table["inherits"]);
            chain.push((name.clone(), table));
            name = match (name.as_str(), parent) {
                ("dev" | "release", _) => break name == "release",
                (_, Some(parent)) => parent,
                ("test", None) => "dev".to_owned(),
                ("bench", None) => "release".to_owned(),
                _ => {
                    let own = project.root_manifest["profile"].as_object().into_iter().flat_map(|all| all.keys());
                    let message = format!("there is no Cargo profile {} that inherits from another", quoted(&name));
                    return Err(
                        Diagnostic::error(message).help(suggest(&name, own.map(String::as_str).chain(BUILT_IN)))
                    );
                }
            };
        };
        let checks = !is_release;
        let opt_level = if is_release { 3 } else { 0 };
        let mut table =
            json!({"opt-level": opt_level, "debug": checks, "debug-assertions": checks, "overflow-checks": checks});
        table["incremental"] = checks.into();
        chain.iter().rev().for_each(|(_, own)| merge(&mut table, own));
        Ok(Profiles { table, is_release, folder: folder.to_owned() })
    }

    /// The overrides that apply to `package`, the strongest last.
    fn overrides(&self, project: &Project, package: usize, side: Side) -> Vec<&Value> {
        let (name, version) = (&project.packages[package].name, &project.packages[package].version);
        let names_package = |spec: &str| match spec.split_once(['@', ':']) {
            Some((own, start)) => own == name && (start == version || version.starts_with(&format!("{start}."))),
            None => spec == name,
        };
        let by_package = &self.table["package"];
        let mut tables = Vec::from_iter((side == Side::Host).then(|| &self.table["build-override"]));
        tables.extend((!project.members.contains(&package)).then(|| &by_package["*"]));
        tables.extend(by_package.as_object().into_iter().flatten().filter(|it| names_package(it.0)).map(|it| it.1));
        tables
    }

    /// Whether the user has chosen the debug information of `package` as a host tool.
    pub fn sets_debug_for_host(&self, project: &Project, package: usize) -> bool {
        self.overrides(project, package, Side::Host).iter().any(|table| !table["debug"].is_null())
    }

    /// This is no part of a [`Profile`], since a crate is the same with the incremental compiler and without.
    pub fn is_incremental(&self, project: &Project, package: usize, side: Side) -> bool {
        let mut tables = self.overrides(project, package, side).into_iter().rev().chain([&self.table]);
        let in_profile = || tables.find_map(|table| text(&table["incremental"])).as_deref() == Some("true");
        project.runs_in_place(package) && project.incremental.unwrap_or_else(in_profile)
    }

    pub fn of(&self, project: &Project, package: usize, side: Side) -> Profile {
        let for_host = json!({"opt-level": 0, "codegen-units": null, "lto": false, "panic": null});
        let mut tables = vec![&self.table];
        tables.extend((side == Side::Host).then_some(&for_host));
        tables.extend(self.overrides(project, package, side));
        let get = |key: &str| tables.iter().rev().find_map(|table| table.get(key)).and_then(text);
        let is_on = |key: &str| get(key).as_deref() == Some("true");
        Profile {
            is_release: self.is_release,
            folder: self.folder.clone(),
            opt_level: get("opt-level").unwrap_or_default(),
            debug: get("debug").and_then(|level| match level.as_str() {
                "false" | "0" | "none" => None,
                "true" | "full" => Some("2".to_owned()),
                "limited" => Some("1".to_owned()),
                _ => Some(level),
            }),
            is_packed: get("split-debuginfo").as_deref() == Some("packed"),
            strip: get("strip").map(|level| match level.as_str() {
                "true" => "symbols".to_owned(),
                "false" => "none".to_owned(),
                _ => level,
            }),
            debug_assertions: is_on("debug-assertions"),
            overflow_checks: is_on("overflow-checks"),
            lto: match get("lto").as_deref() {
                None | Some("false") => Lto::WithinCrate,
                Some("off" | "no" | "n") => Lto::Off,
                Some("thin") => Lto::Across("thin".to_owned()),
                Some(_) => Lto::Across("fat".to_owned()),
            },
            panic: get("panic").filter(|strategy| strategy != "unwind"),
            codegen_units: get("codegen-units"),
            rpath: is_on("rpath"),
        }
    }
}
