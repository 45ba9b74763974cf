//! Writing units as targets of the rules in the library's module `cargo`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use serde_json::{Map, Value, json};

use super::features::Side;
use super::goal::Goal;
use super::metadata::Kind;
use super::names::{Home, Label, Names};
use super::origin::{Source, inside};
use super::project::Project;
use super::units::{Mode, Unit, Units};
use super::{
    Imported, MAIN_BINDING, OWN_REPOSITORY, Reads, Repository, Result, flags, grants, ignored, macros, placement,
    unsupported, variables,
};
use tenon_base::path;
use tenon_repo::OUTPUT_FOLDER;
use tenon_syntax::Diagnostic;

/// The files at the top of a workspace that tools read for any of its packages.
const SHARED_FILES: [&str; 3] = ["Cargo.toml", "clippy.toml", ".clippy.toml"];

/// The first version of Rust whose build scripts can print `cargo::`.
const HAS_TWO_COLONS: u32 = 77;

struct Writer<'a> {
    project: &'a Project<'a>,
    names: &'a Names,
    /// The targets of each module, by repository and module.
    definitions: BTreeMap<Home, BTreeMap<String, Map<String, Value>>>,
}

pub fn generate(project: &Project, reads: &mut Reads) -> Result<Imported> {
    let mut names = Names::of(project, reads)?;
    let mut summaries = Vec::new();
    for goal in Goal::ALL {
        let own =
            Label { home: Home::Other(OWN_REPOSITORY.to_owned()), module: String::new(), name: goal.name().into() };
        summaries.push((goal, names.claim(own, None), project.selected.clone()));
        for &member in project.members.iter().filter(|member| !project.origins[**member].path.is_empty()) {
            summaries.push((goal, names.claim(Label::internal(project, member, goal.name()), None), vec![member]));
        }
    }

    let mut writer = Writer { project, names: &names, definitions: BTreeMap::new() };
    let used: BTreeSet<usize> = names.units.all.iter().map(|unit| unit.package).collect();
    let lent = lent_to_staged(project, &names.units);
    for &package in &used {
        writer.add_package(package, !project.runs_in_place(package) || lent.contains(&package), reads)?;
    }
    let read_by_macros = macros::variables(project, &names.units, reads);
    for (index, label) in &names.labels {
        let unit = &names.units.all[*index];
        let of_script = (unit.mode == Mode::RunScript).then(|| macros::of_script(project, &names.units, unit, reads));
        writer.add_unit(unit, label, of_script.as_ref().unwrap_or(&read_by_macros[*index]))?;
    }
    for (label, unit) in &names.tests {
        writer.add_test(label, *unit);
    }
    for (goal, label, members) in summaries {
        let crates = members.iter().flat_map(|member| goal.crates(project, &names, *member));
        writer.define(&label, goal.rule(), json!({"crates": writer.references(&label, crates)}));
    }

    let mut repositories: BTreeMap<Home, Repository> =
        writer.definitions.into_iter().map(|(home, modules)| (home, repository(modules))).collect();
    let mut main = repositories.remove(&Home::Main).unwrap_or_default();
    main.bindings.insert(OWN_REPOSITORY.to_owned());
    main.hidden = not_sources(project).collect();
    let mut others = BTreeMap::new();
    for (home, mut repository) in repositories {
        let Home::Other(name) = home else { continue };
        let origin = project.origins.iter().find(|origin| origin.folder == name);
        repository.source = origin.and_then(|origin| origin.source.clone());
        repository.hidden = match repository.source {
            Some(Source::Archive(_)) => BTreeSet::new(),
            Some(Source::Folder(_)) => [".git", ".cargo-ok", "target"].map(str::to_owned).into(),
            None => not_sources(project).chain(package_folders(project)).collect(),
        };
        if project.request.options.is_portable {
            repository.hidden.extend(ignored_sources(project, &name, repository.source.as_ref(), reads)?);
        }
        others.insert(name, repository);
    }
    let toolchain = project.toolchain.description.clone();
    let outside = used.iter().filter(|package| project.origins[**package].source.is_some());
    let link = |at: &usize| (format!("src/{}", project.origins[*at].folder), project.source_folder(*at).to_owned());
    let source_links = outside.map(link).chain(placement::links_beside_target(project, reads)).collect();
    Ok(Imported {
        observations: Vec::new(),
        toolchain,
        members: names.members,
        main,
        others,
        source_links,
        target_directory: project.target_directory.clone(),
    })
}

/// The packages with a build script that a staged package uses, as it does a patched one. Such a script may name its
/// own files to the linker.
fn lent_to_staged(project: &Project, units: &Units) -> BTreeSet<usize> {
    let mut is_used = vec![false; units.all.len()];
    // A unit comes after those that it uses.
    for (index, unit) in units.all.iter().enumerate().rev() {
        if is_used[index] || !project.runs_in_place(unit.package) {
            unit.dependencies.values().chain(&unit.script).for_each(|used| is_used[*used] = true);
        }
    }
    let used = units.all.iter().zip(is_used).filter(|(unit, is_used)| *is_used && unit.mode == Mode::RunScript);
    used.map(|(unit, _)| unit.package).collect()
}

/// The paths that git ignores in the repository `name`, but for those that a manifest or a grant names.
fn ignored_sources(project: &Project, name: &str, source: Option<&Source>, reads: &mut Reads) -> Result<Vec<String>> {
    let packages = || project.packages.iter().zip(&project.origins);
    let folder = match source {
        None => project.request.top,
        Some(Source::Folder(folder)) if packages().any(|(it, origin)| origin.folder == name && it.is_local()) => folder,
        Some(_) => return Ok(Vec::new()),
    };
    let mut named = BTreeSet::from(SHARED_FILES.map(str::to_owned));
    for (package, origin) in packages().filter(|(package, _)| package.folder().starts_with(folder)) {
        named.extend(package.readme.iter().chain(&package.license_file).map(|file| path::join(&origin.path, file)));
        let granted = project.grants.of(package).flat_map(|grant| &grant.files).filter(|_| source.is_none());
        named.extend(granted.map(|file| path::normalise(file).to_string()));
    }
    Ok(ignored::below(folder, reads)?.into_iter().filter(|path| !named.contains(path)).collect())
}

/// The folders of the workspace that belong to git, to Cargo and to tenon.
fn not_sources<'a>(project: &'a Project) -> impl Iterator<Item = String> + 'a {
    let target_directory = inside(project.request.top, &project.target_directory);
    let members = project.members.iter().map(|member| project.origins[*member].path.as_str());
    let each = members.chain([""]).flat_map(|folder| [".git", "target"].map(|name| path::join(folder, name)));
    each.chain(target_directory).chain([OUTPUT_FOLDER.to_owned()])
}

/// The folders of the packages below the top of the workspace, vendored ones included.
fn package_folders<'a>(project: &'a Project) -> impl Iterator<Item = String> + 'a {
    let folders = project.packages.iter().filter_map(|package| inside(project.request.top, package.folder()));
    folders.filter(|folder| !folder.is_empty())
}

fn repository(modules: BTreeMap<String, Map<String, Value>>) -> Repository {
    let mut repository = Repository::default();
    for (module, definitions) in modules {
        let mut pending: Vec<&Value> = definitions.values().collect();
        while let Some(value) = pending.pop() {
            match value {
                Value::Array(items) if items.len() == 4 && items[0] == "@" && items[1] != "rules" => {
                    repository.bindings.extend(items[1].as_str().map(str::to_owned));
                }
                Value::Array(items) => pending.extend(items),
                Value::Object(fields) => pending.extend(fields.values()),
                _ => {}
            }
        }
        // Each target has a line of its own, so that a message about one shows only that.
        let lines: Vec<String> = definitions.iter().map(|(name, it)| format!("{}: {it}", json!(name))).collect();
        repository.modules.insert(module, format!("{{\n{}\n}}\n", lines.join(",\n")));
    }
    repository
}

/// What a target at `from` calls the one at `to`.
fn reference(from: &Label, to: &Label) -> Value {
    match &to.home {
        home if *home == from.home && to.module == from.module => json!(to.name),
        home if *home == from.home => json!([to.module, to.name]),
        Home::Main => json!(["@", MAIN_BINDING, to.module, to.name]),
        Home::Other(repository) => json!(["@", repository, to.module, to.name]),
    }
}

/// The folders, from that of its profile, in which Cargo has the file of `crate_type` under its plain name.
fn second_folders(unit: &Unit, kind: Kind, crate_type: &str) -> &'static [&'static str] {
    match (kind, crate_type) {
        _ if unit.mode != Mode::Build => &[],
        (Kind::Bin, _) | (Kind::Lib, "staticlib") => &[""],
        (Kind::Example, "bin" | "cdylib") => &["examples"],
        (Kind::Lib, "cdylib") => &["", "deps"],
        _ => &[],
    }
}

/// What `rules/rust/cargo.sh` has to know for the run of a build script.
fn words_for_script(project: &Project, unit: &Unit) -> Vec<String> {
    let package = &project.packages[unit.package];
    let allowed = project.request.variable("RUSTC_BOOTSTRAP").into_iter().flat_map(|names| names.split(','));
    let library = package.find(Kind::Lib).map(|at| package.targets[at].crate_name());
    let may_bootstrap =
        project.toolchain.is_nightly || allowed.into_iter().any(|it| it == "1" || Some(it) == library.as_deref());
    let is_old = package.minor_rust_version().is_some_and(|minor| minor < HAS_TWO_COLONS);
    let switches = [may_bootstrap.then_some("bootstrap"), is_old.then_some("old"), Some("targets")];
    let directives = BTreeSet::from_iter(package.targets.iter().flat_map(flags::directives_by_kind));
    switches.into_iter().flatten().map(str::to_owned).chain(directives).collect()
}

fn tree(path: &str) -> Value {
    json!(["TREE", null, if path.is_empty() { "." } else { path }])
}

impl Writer<'_> {
    fn insert(&mut self, label: &Label, definition: Value) {
        let module = self.definitions.entry(label.home.clone()).or_default().entry(label.module.clone()).or_default();
        module.insert(label.name.clone(), definition);
    }

    fn define(&mut self, label: &Label, rule: &str, mut fields: Value) {
        if let Some(fields) = fields.as_object_mut() {
            fields.retain(|_, value| value.as_array().is_none_or(|list| !list.is_empty()));
        }
        fields["type"] = json!(["@", "rules", "cargo", rule]);
        self.insert(label, fields);
    }

    fn references(&self, from: &Label, units: impl IntoIterator<Item = usize>) -> Vec<Value> {
        units.into_iter().map(|unit| reference(from, &self.names.labels[&unit])).collect()
    }

    /// Sources can be named only from a module above them, so each package is defined in the top one.
    fn package_label(&self, package: usize) -> Label {
        let described = &self.project.packages[package];
        let name = format!("package {} {}", described.name, described.version);
        Label { module: String::new(), ..Label::internal(self.project, package, &name) }
    }

    /// The files outside the folder of a package of the workspace that its manifest names.
    fn named_sources(&self, index: usize, reads: &mut Reads) -> Result<Vec<Value>> {
        let (project, package) = (self.project, &self.project.packages[index]);
        let own = &project.origins[index].path;
        let mut folders = BTreeSet::from([own.clone()]);
        for target in &package.targets {
            // The modules of a crate lie beside its root.
            folders.insert(path::parent(&project.path_in_source(index, &target.src_path)?).to_owned());
        }
        let covers = |folder: &String, path: &String| Path::new(path).starts_with(folder);
        let outermost = folders.iter().filter(|it| !folders.iter().any(|other| other != *it && covers(other, it)));
        let mut sources: Vec<Value> = outermost.map(|folder| tree(folder)).collect();
        let documents = package.readme.iter().chain(&package.license_file).map(|file| path::join(own, file));
        for file in documents.chain(SHARED_FILES.map(str::to_owned)).collect::<BTreeSet<_>>() {
            let is_apart = !path::leaves_root(&file) && !folders.iter().any(|folder| covers(folder, &file));
            if is_apart && reads.exists(&project.request.top.join(&file)) {
                sources.push(json!(["FILE", null, file]));
            }
        }
        Ok(sources)
    }

    /// The sources that a grant of `granted` stands for.
    fn granted_sources(&self, granted: &str, reads: &mut Reads) -> Result<Vec<Value>> {
        let (granted, top) = (path::normalise(granted), self.project.request.top);
        let granted = if granted == "." { "" } else { &granted };
        if !reads.exists(&top.join(granted)) {
            return Err(Diagnostic::error(format!("tenon.json grants {granted}, which the workspace does not have")));
        }
        if !top.join(granted).is_dir() {
            return Ok(vec![json!(["FILE", null, granted])]);
        }
        // A tree leaves out the packages inside it.
        let inner = package_folders(self.project).filter(|it| it != granted && Path::new(it).starts_with(granted));
        Ok([granted.to_owned()].into_iter().chain(inner).map(|folder| tree(&folder)).collect())
    }

    fn add_package(&mut self, index: usize, is_staged: bool, reads: &mut Reads) -> Result<()> {
        let project = self.project;
        let (package, origin, label) = (&project.packages[index], &project.origins[index], self.package_label(index));
        let sources = match origin.source {
            _ if !is_staged => Vec::new(),
            Some(_) => vec![tree("")],
            None => self.named_sources(index, reads)?,
        };
        let (mut data, mut libraries, mut generated) = (Vec::new(), Vec::new(), Map::new());
        for grant in project.grants.of(package) {
            for granted in grant.files.iter().filter(|_| is_staged && origin.source.is_none()) {
                data.extend(self.granted_sources(granted, reads)?);
            }
            libraries.extend(grant.deps.iter().filter_map(|label| grants::reference(label)));
            for (file, label) in &grant.generated {
                generated.extend(grants::reference(label).map(|target| (path::join(&origin.path, file), target)));
            }
        }
        if !generated.is_empty() {
            let files = Label { name: format!("generated files of {}", label.name), ..label.clone() };
            self.insert(&files, json!({"type": "install", "files": generated}));
            data.push(reference(&label, &files));
        }
        let switch = |is_on: bool| Vec::from_iter(is_on.then_some("yes"));
        let place = match project.runs_in_place(index) {
            true => Some("in place"),
            false => (!project.request.options.is_portable).then_some("staged"),
        };
        let fields = json!({
            "name": [package.name],
            "stage": [format!("src/{}", origin.folder)],
            "folder": [project.staged_folder(index)],
            "place": Vec::from_iter(place),
            "real_folder": Vec::from_iter(project.runs_in_place(index).then(|| project.real_folder(index))),
            "has_script": switch(package.find(Kind::Script).is_some()),
            "path": BTreeSet::from_iter([Side::Host, Side::Target].iter().flat_map(|it| &project.platform(*it).linker_folder)),
            "local": switch(package.is_local()),
            "links": Vec::from_iter(&package.links),
            "network": switch(project.grants.of(package).any(|grant| grant.network)),
            "refusal": Vec::from_iter(project.version_complaint(index)),
            "variables": variables::of_package(project, index),
            "caller_variables": variables::of_caller(project, index),
            "srcs": sources,
            "data": data,
            "c_deps": libraries,
        });
        self.define(&label, "package", fields);
        Ok(())
    }

    /// `may_read` are the variables that the unit's macros, or the script that it runs, may read.
    fn add_unit(&mut self, unit: &Unit, label: &Label, may_read: &BTreeSet<String>) -> Result<()> {
        let project = self.project;
        let (package, target) = (&project.packages[unit.package], unit.target(project));
        let mut fields = json!({
            "package": [reference(label, &self.package_label(unit.package))],
            "script": self.references(label, unit.script),
            "deps": self.references(label, unit.dependencies.values().chain(&unit.unlinked).copied()),
        });
        if unit.mode == Mode::RunScript {
            fields["folder"] = json!([format!("{}/build/{}-{}", unit.output_folder(project), package.name, unit.hash)]);
            fields["variables"] = json!(variables::of_script_run(project, unit));
            fields["wanted"] = json!(words_for_script(project, unit));
            fields["may_read"] = json!(Vec::from_iter(
                may_read.iter().filter(|_| !project.request.options.is_portable || project.runs_in_place(unit.package))
            ));
            fields["replacement"] = json!(unit.replacement(project).unwrap_or_default());
            self.define(label, "script_run", fields);
            return Ok(());
        }
        fields["dep_names"] = json!(Vec::from_iter(unit.dependencies.keys()));
        fields["crate_root"] = json!([project.path_in_source(unit.package, &target.src_path)?]);
        fields["folder"] = json!([unit.output_folder(project)]);
        fields["triple"] = json!(Vec::from_iter(unit.named_platform(project)));
        fields["host_folder"] = json!(Vec::from_iter(unit.named_platform(project).map(|_| unit.host_folder())));
        fields["directives"] = json!(flags::directives(project, unit));
        fields["variables"] = json!(variables::of_compilation(project, unit));
        if unit.mode == Mode::Doctest {
            fields["name"] = json!([label.name]);
            fields["flags"] = json!(flags::for_doctests(project, unit));
            fields["examples"] = json!(self.examples(label, unit));
            self.define(label, "doctest", fields);
            return Ok(());
        }

        let platform = project.platform(unit.side);
        let mut types = unit.crate_types(project);
        if platform.triple.ends_with("emscripten") {
            return Err(unsupported(format!("the target {}", platform.triple)));
        }
        // The file that other crates use comes first.
        types.sort_by_key(|it| (!matches!(*it, "lib" | "rlib"), *it != "dylib"));
        let kind = match types.first().copied() {
            _ if target.kind() == Kind::Script => "script",
            Some("proc-macro") => "macro",
            Some("bin") => "program",
            _ if unit.is_plain_library(project) => "library",
            Some("dylib") => "dylib",
            _ => "linked library",
        };
        let (name, hashed) = (target.crate_name(), format!("{}-{}", target.crate_name(), unit.hash));
        // Each file has its own name, a plain one, and the folders in which Cargo has it under that.
        let mut files = Vec::from_iter(types.iter().map(|it| {
            let plain = platform.file_name(it, if *it == "bin" { &target.name } else { &name });
            (platform.file_name(it, &hashed), plain, second_folders(unit, target.kind(), it))
        }));
        for (at, it) in types.iter().enumerate().filter(|_| flags::packs_debug_information(project, unit)) {
            let (own, plain, folders) = files[at].clone();
            files.extend(matches!(*it, "bin" | "cdylib" | "dylib").then(|| (own + ".dwp", plain + ".dwp", folders)));
        }
        fields["name"] = json!([name]);
        fields["kind"] = json!([kind]);
        fields["outs"] = json!(Vec::from_iter(files.iter().map(|(own, ..)| own)));
        fields["out_names"] = json!(Vec::from_iter(files.iter().map(|(_, plain, _)| plain)));
        if project.runs_in_place(unit.package) {
            let pairs = files.iter().flat_map(|(own, plain, folders)| {
                folders.iter().map(move |folder| format!("{own}:{}", path::join(folder, plain)))
            });
            fields["also_at"] = json!(Vec::from_iter(pairs));
            fields["read_by_macros"] = json!(may_read);
        }
        fields["flags"] = json!(flags::for_rustc(project, unit));
        fields["incremental"] = json!(Vec::from_iter(unit.is_incremental.then_some("yes")));
        fields["launcher"] = json!(if kind == "program" { &platform.runner[..] } else { &[] });
        if project.members.contains(&unit.package) && unit.mode == Mode::Build && target.doc {
            fields["doc_flags"] = json!(flags::for_pages(project, unit));
        }
        self.define(label, "crate", fields);
        Ok(())
    }

    /// The first member with tests also builds the examples of the members that have none.
    fn examples(&self, from: &Label, test: &Unit) -> Vec<Value> {
        let has_tests = |member: &usize| self.names.tested.contains(member);
        let is_first = self.project.selected.iter().copied().find(has_tests) == Some(test.package);
        let others = self.project.selected.iter().filter(|member| is_first && !has_tests(member));
        let examples = others.chain([&test.package]).filter_map(|member| self.names.examples.get(member));
        self.references(from, examples.flatten().copied())
    }

    fn add_test(&mut self, label: &Label, index: usize) {
        let (project, units) = (self.project, &self.names.units);
        let unit = &units.all[index];
        // trybuild reads this file, to give the programs that it compiles the same features.
        let name = &project.packages[unit.package].name;
        let fingerprint = [
            format!("{}/.fingerprint/{name}-{}/test.json", unit.output_folder(project), unit.hash),
            json!({"features": json!(unit.features).to_string()}).to_string(),
        ];
        let fields = json!({
            "fingerprint": fingerprint,
            "tags": [if unit.target(project).kind() == Kind::Test { "integration" } else { "unit" }],
            "examples": self.examples(label, unit),
            "name": [label.name],
            "harness": Vec::from_iter(flags::uses_harness(project, unit).then_some("libtest")),
            "launcher": project.platform(unit.side).runner,
            "variables": variables::of_programs(project, unit),
            "program": self.references(label, [index]),
            "programs": self.references(label, unit.programs.iter().copied()),
        });
        self.define(label, "test", fields);
    }
}
