//! `tenon compdb`.

mod layer;
mod mirror;
mod real_folders;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use self::mirror::Mirror;
use crate::build::input::absolute;
use crate::build::{Request, Result, Targets};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::summary::conclude;
use crate::cli::term::{log, output};
use tenon_analysis::Analysed;
use tenon_base::lock;
use tenon_base::text::counted;
use tenon_expr::Map;
use tenon_store::{Area, Hasher, IoContext};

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
    if let Some(found) = args.workspace.project(&args.targets)? {
        let file = args.output.clone().unwrap_or_else(|| found.workspace.folder.join("compile_commands.json"));
        if args.targets.iter().any(|word| word != "//...") {
            log::warn(&format!(
                "{} writes the commands of all targets, so the labels choose nothing",
                found.tool.name()
            ));
        }
        return super::project::compdb(&found, &args.exec, &file);
    }
    let workspace = args.workspace.executed_by(&args.exec).open()?;
    let file = args.output.clone().unwrap_or_else(|| workspace.folder.join("compile_commands.json"));
    let mut name = Hasher::new("compdb");
    name.text(&format!("{:?}", (&workspace.folder, absolute(&file).cannot("resolve", &file)?)));
    let folder = workspace.store.path(Area::Mirrors, &name.finish());
    let mut driver = args.exec.driver(&workspace)?;
    // An editor is most needed when the build is broken.
    driver.settings.options.keep_going = true;
    let mirror = Mutex::new(Mirror::default());
    let refine = |_, targets: Targets| {
        let mut fresh = Mirror::new(folder.clone());
        Analysed::closure(&targets)
            .iter()
            .flat_map(|target| &target.defined.actions)
            .for_each(|action| fresh.add(action));
        let generated = fresh.generated();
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
        workspace.store.count(mirror.write(built)?);
        let commands = mirror.commands();
        let parent = file.parent().unwrap_or(Path::new(""));
        fs::create_dir_all(parent).cannot("create", parent)?;
        output::replace(&file, &output::pretty(&commands.values().cloned().collect()))?;
        log::info(&format!("Wrote {} to {}", counted(commands.len(), "command"), file.display()));
        built.check()
    });
    conclude(&driver, result)
}
