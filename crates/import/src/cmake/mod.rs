//! A CMake project, turned into a workspace that builds without CMake.
//!
//! [`import`] configures the project in a folder of its own, and gives the files to write. It writes none itself.

mod configure;
mod ctest;
mod custom;
mod files;
mod model;
mod places;
mod targets;
mod text;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io};

use serde_json::json;

use self::files::{Files, Part, is_header};
use self::model::{Kind, Project, Target};
use self::places::{GENERATED, Places, SOURCE_ROOT};
use self::text::{Definition, reference};
use tenon_base::path;
use tenon_repo::SETTINGS_FILE;
use tenon_syntax::Diagnostic;
use tenon_syntax::justlang::quote;

type Result<T, E = Diagnostic> = std::result::Result<T, E>;

/// The top module's target with all that a compile may include. No target of CMake's has a space in its name.
const HEADERS: &str = "all headers";
/// Its target with all that a test or a custom command may read.
const FILES: &str = "all files";

/// A file to write.
pub struct NewFile {
    pub content: Vec<u8>,
    pub is_executable: bool,
}

/// Something of the project that the workspace lacks.
pub struct LeftOut {
    /// `FILE:LINE`, if it is in the project's own files.
    pub place: Option<String>,
    pub what: String,
}

pub struct Imported {
    /// By their paths from the top of the sources.
    pub files: BTreeMap<String, NewFile>,
    pub targets: usize,
    pub left_out: Vec<LeftOut>,
}

fn cannot(action: &str, path: &Path) -> impl Fn(io::Error) -> Diagnostic {
    move |cause| Diagnostic::error(format!("cannot {action} {}: {cause}", path.display())).environment()
}

fn real_path(folder: &Path) -> Result<String> {
    let real = fs::canonicalize(folder).map_err(cannot("find", folder))?.into_os_string();
    real.into_string().map_err(|_| Diagnostic::error(format!("the path of {} is not UTF-8", folder.display())))
}

/// Imports the project in `folder`. CMake gets `arguments`.
pub fn import(folder: &Path, arguments: &[OsString]) -> Result<Imported> {
    if !folder.join("CMakeLists.txt").is_file() {
        return Err(Diagnostic::error(format!("there is no CMakeLists.txt in {}", folder.display())));
    }
    let build = tempfile::Builder::new().prefix("tenon").tempdir().map_err(cannot("make a folder for", folder))?;
    let places = Places { source: real_path(folder)?, build: real_path(build.path())? };
    let project = configure::configure(Path::new(&places.source), Path::new(&places.build), arguments)?;
    let mut importer = Importer {
        project: &project,
        by_id: project.targets.iter().map(|target| (target.id.as_str(), target)).collect(),
        files: Files::find(&places)?,
        places,
        definitions: Vec::new(),
        names: BTreeSet::new(),
        makers: BTreeMap::new(),
        omitted: BTreeSet::new(),
        used: BTreeSet::new(),
        test_folders: BTreeSet::new(),
        left_out: Vec::new(),
    };
    importer.names = project.targets.iter().map(|target| (importer.module_of(target), target.name.clone())).collect();
    importer.custom_commands();
    importer.targets();
    importer.tests();
    importer.finish()
}

struct Importer<'a> {
    project: &'a Project,
    by_id: BTreeMap<&'a str, &'a Target>,
    places: Places,
    files: Files,
    definitions: Vec<Definition>,
    /// The modules and names of targets.
    names: BTreeSet<(String, String)>,
    /// For each file that a custom command makes, the target of that command.
    makers: BTreeMap<String, String>,
    /// The ids of the targets that cannot be built.
    omitted: BTreeSet<&'a str>,
    /// The files that targets name.
    used: BTreeSet<String>,
    /// The parts of the build folder in which tests start.
    test_folders: BTreeSet<String>,
    left_out: Vec<LeftOut>,
}

impl Importer<'_> {
    fn module_of(&self, target: &Target) -> String {
        self.places.inside(&target.paths.source).filter(|module| module != ".").unwrap_or_default()
    }

    fn leave_out(&mut self, place: Option<String>, what: String) {
        self.left_out.push(LeftOut { place, what });
    }

    /// Takes `name` in `module` or, if a target has it, the name with `suffix` and perhaps a number.
    fn free_name(&mut self, module: &str, name: &str, suffix: &str) -> String {
        let numbered = (2..).map(|number| format!("{name}{suffix}{number}"));
        let mut names = [name.to_owned(), format!("{name}{suffix}")].into_iter().chain(numbered);
        names.find(|name| self.names.insert((module.to_owned(), name.clone()))).unwrap_or_default()
    }

    /// A target with just `file`, which is among the outputs of `maker`.
    fn single_output(&mut self, maker: &str, file: &str) -> String {
        let others = self.makers.iter().filter(|(other, its_maker)| *its_maker == maker && *other != file);
        let others = Vec::from_iter(others.map(|(other, _)| other));
        if others.is_empty() {
            return maker.to_owned();
        }
        if self.names.insert((String::new(), file.to_owned())) {
            let mut definition = Definition::new("", file, "data:staged");
            definition.words("srcs", [maker]).words("drop", others);
            self.definitions.push(definition);
        }
        file.to_owned()
    }

    /// The first word of a command. A program of this machine is looked for on the `PATH`.
    fn program_word(&self, word: &str) -> String {
        let is_foreign = word.starts_with('/') && self.places.inside(word).is_none();
        if is_foreign { path::basename(word).to_owned() } else { self.places.rebased(word, SOURCE_ROOT) }
    }

    fn finish(mut self) -> Result<Imported> {
        let targets = self.definitions.len();
        let headers = self.files.headers(&self.places, self.used.iter().cloned());
        let has_commands = !self.makers.is_empty();
        let is_needed = |file: &&String| {
            let is_near_a_test = || self.test_folders.iter().any(|folder| path::below(folder, file).is_some());
            // What FetchContent downloaded is no data of the project's own tests.
            let is_data = (has_commands || is_near_a_test()) && !file.contains("/_deps/");
            is_header(file) || self.used.contains(*file) || headers.others.contains(*file) || is_data
        };
        let mut files = BTreeMap::new();
        for file in self.files.all.iter().filter(|file| path::below(GENERATED, file).is_some()).filter(is_needed) {
            files.insert(file.clone(), self.configured(file)?);
        }

        let mut top =
            [("", "install"), (HEADERS, "install"), (FILES, "install")].map(|it| Definition::new("", it.0, it.1));
        let [default, all_headers, all_files] = &mut top;
        default
            .list("dirs", self.products().map(|it| format!("[{}, '.']", reference("", &self.module_of(it), &it.name))));
        let globs = headers.endings.iter().map(|ending| format!("jst.glob({})", quote(&format!("**/*.{ending}"))));
        all_headers.list("deps", globs.chain(headers.others.iter().map(|file| format!("jst.file({})", quote(file)))));
        let parts = self.files.parts().into_iter().filter_map(|part| match part {
            Part::File(file) if ["TARGETS", "ROOT", SETTINGS_FILE].contains(&file.as_str()) => None,
            Part::File(file) => Some(format!("jst.file({})", quote(&file))),
            Part::Folder(folder) => Some(format!("jst.tree({})", quote(&folder))),
        });
        // Files, and not a tree, since commands put their outputs among them.
        all_files.list("deps", parts.chain((!files.is_empty()).then(|| format!("jst.glob('{GENERATED}/**')"))));
        self.definitions.splice(0..0, top);

        let mut modules: BTreeMap<&str, Vec<&Definition>> = BTreeMap::new();
        for definition in &self.definitions {
            modules.entry(&definition.module).or_default().push(definition);
        }
        let text = |text: String| NewFile { content: text.into_bytes(), is_executable: false };
        for (module, definitions) in modules {
            files.insert(path::join(module, "TARGETS"), text(text::module(&definitions)?));
        }
        files.insert("ROOT".to_owned(), text(String::new()));
        files.insert(SETTINGS_FILE.to_owned(), text(self.settings()?));
        Ok(Imported { files, targets, left_out: self.left_out })
    }

    /// What the default target builds: all that CMake installs or, if that is nothing, every library and program.
    fn products(&self) -> impl Iterator<Item = &Target> {
        let installs = self.project.targets.iter().any(|target| target.install.is_some());
        let mut files = BTreeSet::new();
        self.project.targets.iter().filter(move |target| {
            let has_file = !matches!(target.kind, Kind::Utility | Kind::InterfaceLibrary | Kind::ObjectLibrary);
            let is_wanted = has_file && (target.install.is_some() || !installs);
            is_wanted && !self.omitted.contains(target.id.as_str()) && files.insert(&target.name_on_disk)
        })
    }

    /// A file that configuring made, without the paths of this machine.
    fn configured(&self, file: &str) -> Result<NewFile> {
        let path = self.places.on_disk(file);
        let content = match String::from_utf8(fs::read(&path).map_err(cannot("read", &path))?) {
            Ok(text) => self.places.rebased(&text, SOURCE_ROOT).into_bytes(),
            Err(binary) => binary.into_bytes(),
        };
        let mode = fs::metadata(&path).map_err(cannot("read", &path))?.permissions().mode();
        Ok(NewFile { content, is_executable: mode & 0o100 != 0 })
    }

    /// The workspace's settings. They name CMake's compilers, unless those are the usual ones.
    fn settings(&self) -> Result<String> {
        let mut settings = json!({});
        for toolchain in &self.project.toolchains {
            match (toolchain.language.as_str(), path::basename(&toolchain.compiler.path)) {
                (_, "" | "cc" | "c++") => {}
                ("C", program) => settings["options"]["defines"]["CC"] = program.into(),
                ("CXX", program) => settings["options"]["defines"]["CXX"] = program.into(),
                _ => {}
            }
        }
        Ok(tenon_syntax::format(&tenon_syntax::parse(SETTINGS_FILE, settings.to_string().into_bytes())?.root))
    }
}
