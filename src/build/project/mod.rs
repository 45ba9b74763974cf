//! A CMake or Meson project, untouched. Its own tool configures it for Ninja, and tenon runs the edges.

mod configure;
mod custom;
mod options;
mod reads;
mod step;
pub mod tests;
mod watched;

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

pub use self::options::Options;
pub use self::reads::BuildReads;
use super::ninja::{BuildFolder, reads as reads_of_edges};
use super::{Course, Error, ErrorKind, Result};
use tenon_analysis::{Module, Selection, Selector};
use tenon_base::text::{quoted, suggest};
use tenon_import::outline::{Target, label};
use tenon_import::{cmake, meson};
use tenon_ninja::{Manifest, NodeId};
use tenon_repo::OUTPUT_FOLDER;
use tenon_store::install::kept::BUILD_FOLDERS;

/// The folder of a build folder in which each test has one of its own.
const PRIVATE_FOLDERS: &str = ".tenon-tests";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tool {
    CMake,
    Meson,
}

impl Tool {
    /// The tool whose file lies in `folder`. CMake comes first.
    pub fn of(folder: &Path) -> Option<Tool> {
        [(Tool::CMake, "CMakeLists.txt"), (Tool::Meson, "meson.build")]
            .into_iter()
            .find(|(_, file)| folder.join(file).is_file())
            .map(|(tool, _)| tool)
    }

    pub fn name(self) -> &'static str {
        match self {
            Tool::CMake => "CMake",
            Tool::Meson => "Meson",
        }
    }
}

/// The top of the project that `folder` lies in, where `marked` is the nearest folder with a marker.
///
/// That is the outermost folder with a project's file. Without a marker, no folder without one may lie between.
pub fn top(folder: &Path, marked: Option<&Path>) -> Option<PathBuf> {
    let has_file = |folder: &&Path| Tool::of(folder).is_some();
    let top = match marked {
        Some(marked) => folder.ancestors().take_while(|above| above.starts_with(marked)).filter(has_file).last(),
        None => folder.ancestors().skip_while(|above| !has_file(above)).take_while(has_file).last(),
    };
    top.map(Path::to_owned)
}

/// A project in one configuration.
#[derive(Clone)]
pub struct Project {
    pub tool: Tool,
    /// Both are real paths.
    pub top: PathBuf,
    pub folder: PathBuf,
    /// The further arguments for configuring.
    arguments: Vec<String>,
    /// The variables that configuring gets beside the caller's.
    environment: Vec<(String, String)>,
    callers_variables: BTreeMap<String, String>,
}

/// A project whose manifest is up to date. No other tenon builds in its folder while this lives.
pub struct Configured<'a> {
    pub project: &'a Project,
    pub folder: BuildFolder<'a>,
    /// Whether the scripts that CTest reads may set variables for the tests. Listing those finds it out.
    scripts_set_variables: bool,
    _lock: File,
}

impl Project {
    pub fn new(tool: Tool, top: PathBuf, options: &Options) -> Project {
        let (arguments, environment) = options.translate(tool);
        let folder =
            top.join(OUTPUT_FOLDER).join(BUILD_FOLDERS).join(options.folder_name(tool, &arguments, &environment));
        Project { tool, top, folder, arguments, environment, callers_variables: options.callers_variables.clone() }
    }

    pub fn open<'a>(&'a self, course: &mut Course<'a>) -> Result<Configured<'a>> {
        let lock = self.configure(course)?;
        let mut folder = BuildFolder::open(course, &self.folder, "build.ninja")?;
        folder.environment = vec![self.ninja_variable()];
        folder.regenerate(course)?;
        self.refuse_separate_project(&folder.manifest, &course.driver.workspace.here)?;
        Ok(Configured { project: self, folder, scripts_set_variables: false, _lock: lock })
    }

    /// Fails if the module `here` lies in a project of its own that this one leaves out, as an example may.
    fn refuse_separate_project(&self, manifest: &Manifest, here: &str) -> Result<()> {
        let name = self.tool.description_file();
        let mut files = Path::new(here).ancestors().filter(|it| *it != "").map(|it| self.top.join(it).join(name));
        let Some(file) = files.find(|file| file.is_file()) else { return Ok(()) };
        let is_included = |input: &NodeId| reads_of_edges::absolute(manifest, *input) == file;
        let generator = manifest.find("build.ninja").and_then(|node| manifest.producer(node));
        let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap_or_default()).to_ascii_lowercase();
        let is_project = text.lines().any(|line| line.replace([' ', '\t'], "").starts_with("project("));
        if !is_project || generator.is_none_or(|edge| edge.inputs.iter().any(is_included)) {
            return Ok(());
        }
        let folder = file.parent().unwrap_or(&file).display();
        let help = format!("`-w {folder}` builds it by itself");
        Err(Error::usage(format!("{folder} is no part of the project in {}\n  = help: {help}", self.top.display())))
    }
}

/// The positions among `named`, which are modules and names, of what the label `word` stands for from the module `here`.
pub fn select<'n>(
    word: &str,
    here: &str,
    named: impl Iterator<Item = (&'n str, &'n str)> + Clone,
    noun: &str,
) -> Result<Vec<usize>> {
    let by_name = Selector {
        repository: None,
        module: Module::Around(here.to_owned()),
        selection: Selection::Named(word.to_owned()),
    };
    let is_plain_name = named.clone().any(|(_, name)| name == word);
    let Selector { module, selection, .. } = Selector::parse(word, here).filter(|_| !is_plain_name).unwrap_or(by_name);
    let (Module::Exact(wanted) | Module::Around(wanted)) = &module;
    let wanted = wanted.trim_matches('/');
    let matching = |is_wanted: &dyn Fn(&str, &str) -> bool| {
        Vec::from_iter(named.clone().zip(0..).filter(|((module, name), _)| is_wanted(module, name)).map(|(_, at)| at))
    };
    let mut found = matching(&|module, name| match &selection {
        Selection::Named(wanted_name) => module == wanted && name == wanted_name,
        Selection::Default => module == wanted,
        Selection::Below => Path::new(module).starts_with(wanted),
    });
    // A project's names are mostly unique, so a name serves from any folder.
    if let (Selection::Named(wanted_name), Module::Around(_), true) = (&selection, &module, found.is_empty()) {
        found = matching(&|_, name| name == wanted_name);
    }
    if found.is_empty() {
        let labels =
            named.clone().map(|(module, name)| label(module, name)).chain(named.map(|(_, name)| name.to_owned()));
        let hint = suggest(word, labels).map(|hint| format!("\n  = help: {hint}")).unwrap_or_default();
        return Err(Error::new(ErrorKind::Analysis, format!("no {noun} matches {}{hint}", quoted(word))));
    }
    Ok(found)
}

/// What some labels ask for.
pub struct Goals {
    pub nodes: Vec<NodeId>,
    /// The positions of the targets that those make.
    pub targets: Vec<usize>,
}

impl Configured<'_> {
    pub fn targets(&self) -> Result<Vec<Target>> {
        let Project { tool, top, folder, .. } = self.project;
        if *tool == Tool::CMake { cmake::targets(top, folder) } else { meson::targets(top, folder) }
            .map_err(Error::environment)
    }

    pub fn nodes_of(&self, target: &Target) -> Vec<NodeId> {
        target.goals.iter().chain(&target.files).filter_map(|goal| self.folder.manifest.find(goal)).collect()
    }

    /// What the labels `words` stand for in the module `here`. A pattern takes only what the project builds by default.
    pub fn goals(&self, targets: &[Target], words: &[String], here: &str) -> Result<Goals> {
        let manifest = &self.folder.manifest;
        let is_everything = |word: &String| word == "//..." || word == "all";
        let defaults = manifest.default_targets();
        let mut is_default = vec![false; manifest.nodes.len()];
        let mut pending = defaults.clone();
        while let Some(node) = pending.pop() {
            if !std::mem::replace(&mut is_default[node.0 as usize], true) {
                pending.extend(manifest.producer(node).into_iter().flat_map(tenon_ninja::Edge::prerequisites));
            }
        }
        let is_built_by_default =
            |at: &usize| self.nodes_of(&targets[*at]).iter().any(|node| is_default[node.0 as usize]);
        let mut goals = Goals { nodes: Vec::new(), targets: Vec::new() };
        if words.is_empty() || words.iter().any(is_everything) {
            goals = Goals { nodes: defaults, targets: (0..targets.len()).filter(is_built_by_default).collect() };
        }
        for word in words.iter().filter(|word| !is_everything(word)) {
            let found = select(word, here, targets.iter().map(|target| (&*target.module, &*target.name)), "target");
            // Any other name that Ninja would build serves too, as that of a generated file does.
            if let Some(node) = manifest.find(word).filter(|node| found.is_err() && manifest.producer(*node).is_some())
            {
                goals.nodes.push(node);
                continue;
            }
            let mut found = found?;
            if Selector::parse(word, here).is_some_and(|selector| !matches!(selector.selection, Selection::Named(_))) {
                found.retain(is_built_by_default);
            }
            goals.nodes.extend(found.iter().flat_map(|at| self.nodes_of(&targets[*at])));
            goals.targets.extend(found);
        }
        goals.targets.sort_unstable();
        goals.targets.dedup();
        Ok(goals)
    }
}
