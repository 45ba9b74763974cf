//! `tenon compdb`.
//!
//! A compiler sees its headers staged, not where they lie. So each set of inputs is mirrored in the store as a folder
//! of symlinks: to the real sources, and to copies of what is generated. An editor then finds exactly the headers that
//! the build finds, and opens the real ones.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use serde_json::{Value as Json, json};

use crate::analysis::Analysed;
use crate::base::text::counted;
use crate::base::{Sym, lock, path};
use crate::build::input::absolute;
use crate::build::{Built, Request, Result, Targets};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::summary::conclude;
use crate::cli::term::{log, output};
use crate::expr::{Map, Value};
use crate::graph::{Action, Artifact, Definition, stage};
use crate::store::install::install_stage;
use crate::store::{Area, Hasher, IoContext, remove_all};

const ENDINGS: [&str; 12] = ["c", "cc", "cpp", "cxx", "c++", "cp", "C", "CPP", "m", "mm", "cu", "S"];
/// The flags that name a folder of headers, in the next word or in the rest of their own.
const FOLDER_FLAGS: [&str; 4] = ["-isystem", "-iquote", "-idirafter", "-I"];

#[derive(clap::Args)]
#[command(after_help = "\
Generated headers and sources are built; nothing else is. Run it again after changing a TARGETS file.

Examples:
  tenon compdb
  tenon compdb //app/... -D '{\"DEBUG\": true}' -o build/compile_commands.json")]
pub struct Args {
    /// The targets, with all that they depend on [default: //...]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
    /// Where to write it; - is stdout [default: compile_commands.json in the workspace]
    #[arg(short = 'o', long, value_name = "PATH")]
    output: Option<PathBuf>,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let workspace = args.workspace.open()?;
    let file = args.output.clone().unwrap_or_else(|| workspace.folder.join("compile_commands.json"));
    let mut name = Hasher::new("compdb");
    name.text(&format!("{:?}", (&workspace.folder, absolute(&file).cannot("resolve", &file)?)));
    let folder = workspace.store.path(Area::Mirrors, &name.finish());
    let mut driver = args.exec.driver(&workspace)?;
    // An editor is most needed when the build is broken.
    driver.settings.options.keep_going = true;
    let mirror = Mutex::new(Mirror::default());
    let refine = |_, targets: Targets| {
        let mut fresh = Mirror { folder: folder.clone(), ..Mirror::default() };
        Analysed::closure(&targets)
            .iter()
            .flat_map(|target| &target.defined.actions)
            .for_each(|action| fresh.add(action));
        let generated = fresh.generated.iter().map(|(path, artifact)| (Sym::new(path), (*artifact).into())).collect();
        *lock(&mirror) = fresh;
        Ok(vec![targets[0].restaged(generated, Map::default())])
    };
    let request = Request {
        selectors: workspace.patterns(&args.targets)?,
        refine: Some(&refine),
        refinement: "compilation database".to_owned(),
        afresh: true,
        behind_exports: true,
        ..Request::default()
    };
    let result = driver.build(&request, |built| {
        let mirror = lock(&mirror);
        mirror.write(built)?;
        let parent = file.parent().unwrap_or(Path::new(""));
        fs::create_dir_all(parent).cannot("create", parent)?;
        output::write(&file, &output::pretty(&mirror.commands.values().cloned().collect()))?;
        log::info(&format!("Wrote {} to {}", counted(mirror.commands.len(), "command"), file.display()));
        built.check()
    });
    conclude(&driver, result)
}

/// Its own paths are relative to `folder`.
#[derive(Default)]
struct Mirror {
    folder: PathBuf,
    /// By source file; one that is compiled in several configurations gets the first.
    commands: BTreeMap<PathBuf, Json>,
    folders: std::collections::BTreeSet<String>,
    links: BTreeMap<String, PathBuf>,
    generated: BTreeMap<String, Artifact>,
}

impl Mirror {
    /// The real path that stands for `artifact`, which is staged as `name`.
    fn place(&mut self, name: &str, artifact: Artifact) -> PathBuf {
        let id = artifact.id().to_string();
        let own = match artifact.definition() {
            Definition::Source(source) => return source.folder.path().join(&*source.path),
            Definition::Tree { stage, .. } => self.lay_out(&id, stage),
            _ => {
                let own = path::join(&id[..16], path::basename(name));
                self.generated.insert(own.clone(), artifact);
                own
            }
        };
        self.folder.join(own)
    }

    fn lay_out(&mut self, id: &str, inputs: &Map) -> String {
        let top = id[..16].to_owned();
        if self.folders.insert(top.clone()) {
            for (name, artifact) in stage::entries(inputs).filter(|entry| entry.0.is_plain_path()) {
                let real = self.place(&name, artifact);
                self.links.insert(path::join(&top, &name), real);
            }
        }
        top
    }

    /// Takes `action` in if it compiles one source.
    fn add(&mut self, action: &Action) {
        let words: Vec<&str> = action.command.iter().filter_map(Value::as_str).collect();
        let source = words.iter().enumerate().skip(1).find_map(|(at, word)| {
            word.rsplit_once('.').filter(|(_, ending)| ENDINGS.contains(ending))?;
            let staged = Sym::new(&path::join(&action.cwd, word));
            Some((at, staged, action.inputs.iter().find(|input| input.0 == staged)?.1))
        });
        let Some((at, staged, source)) = source.filter(|_| words.contains(&"-c")) else { return };
        let file = self.place(&staged, source);
        if self.commands.contains_key(&file) {
            return;
        }
        // Without its source, an action has the inputs of the target's other actions, and shares their folder.
        let others =
            Map::from_sorted(action.inputs.to_map().iter().filter(|entry| entry.0 != staged).cloned().collect());
        let top = self.lay_out(&Artifact::tree(others.clone()).id().to_string(), &others);
        let mut inside = |folder: &str| {
            let inner = path::join(&action.cwd, folder);
            if path::leaves_root(&inner) {
                return folder.to_owned();
            }
            self.folders.insert(path::join(&top, &inner));
            self.folder.join(path::join(&top, &inner)).display().to_string()
        };
        let mut arguments = Vec::new();
        for (index, word) in words.iter().enumerate() {
            let joined = FOLDER_FLAGS.iter().find_map(|flag| Some((flag, word.strip_prefix(flag)?)));
            match joined.filter(|(_, folder)| !folder.is_empty()) {
                _ if index == at => arguments.push(file.display().to_string()),
                _ if index > 0 && FOLDER_FLAGS.contains(&words[index - 1]) => arguments.push(inside(word)),
                Some((flag, folder)) => arguments.push(format!("{flag}{}", inside(folder))),
                None => arguments.push((*word).to_owned()),
            }
        }
        // What is staged beside the source need not lie beside it.
        let beside = Some(path::parent(words[at])).filter(|folder| !folder.is_empty()).unwrap_or(".");
        arguments.extend(["-iquote".to_owned(), inside(beside)]);
        let command = json!({"arguments": arguments, "directory": inside("."), "file": file.display().to_string()});
        self.commands.insert(file, command);
    }

    fn write(&self, built: &Built) -> Result<()> {
        let (build, graph) = (built.build, &built.build.graph);
        remove_all(&self.folder).cannot("remove", &self.folder)?;
        let edges = graph.results().filter(|edge| build.is_built(edge.artifact));
        let stage: Vec<_> = edges.map(|edge| (graph.text(edge.path), build.object(edge.artifact))).collect();
        install_stage(&stage, &[], &self.folder, &built.materials)?;
        let create = |folder: &Path| fs::create_dir_all(folder).cannot("create", folder);
        for (name, real) in &self.links {
            let link = self.folder.join(name);
            create(&self.folder.join(path::parent(name)))?;
            std::os::unix::fs::symlink(real, &link).cannot("create", &link)?;
        }
        for folder in &self.folders {
            // One that lies behind a link is the link's business, which may lead into the workspace.
            if !Path::new(folder).ancestors().any(|above| self.links.contains_key(&*above.to_string_lossy())) {
                create(&self.folder.join(folder))?;
            }
        }
        // Installing leaves out a generated folder that is empty.
        let mut trees = stage.iter().filter(|entry| entry.1.is_tree());
        Ok(trees.try_for_each(|entry| create(&self.folder.join(entry.0)))?)
    }
}
