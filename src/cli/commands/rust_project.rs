//! `tenon rust-project`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::{Value as Json, json};

use crate::build::{Error, ErrorKind, Exports, Result};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::{log, output};
use tenon_analysis::Analysed;
use tenon_analysis::definition::{Artifact, Definition};
use tenon_base::text::counted;
use tenon_base::{path, sym};
use tenon_expr::Value;

#[derive(clap::Args)]
#[command(after_help = "\
A Cargo workspace needs no such file, since rust-analyzer reads its Cargo.toml.

Example:
  tenon rust-project //...")]
pub struct Args {
    /// The targets whose crates, with all that they use, are described [default: //...]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
    /// The file to write [default: rust-project.json at the top of the workspace]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    #[command(flatten)]
    workspace: WorkspaceArgs,
}

/// The provider "crate description" of `target`, with the real path of the crate's root. A crate whose root is
/// generated or fetched has no such path.
fn describe(target: &Analysed) -> Option<(PathBuf, Json)> {
    let description = target.offer.provides.get(sym!("crate description"))?;
    let root = Artifact::of(description.as_map()?.get(sym!("root"))?)?;
    let Definition::Source(file) = root.definition() else { return None };
    Some((file.folder.path().join(&*file.path), Value::to_serde(description)))
}

pub fn run(args: &Args) -> Result<()> {
    args.workspace.refuse_project(&args.targets, "rust-project", "`tenon compdb` describes it to an editor")?;
    let workspace = args.workspace.open()?;
    let driver = ExecArgs::default().driver(&workspace)?;
    let targets = driver.analyse(driver.analyser(Exports::Analysed)?, &workspace.patterns(&args.targets)?)?;
    // A crate that is compiled in several configurations is described once.
    let crates: BTreeMap<PathBuf, Json> = Analysed::closure(&targets).into_iter().filter_map(describe).collect();
    if crates.is_empty() {
        return Err(Error::new(ErrorKind::Analysis, "there is no hand-written Rust target among these"));
    }
    let is_library = |description: &Json| description["kind"] == "rlib" || description["kind"] == "proc-macro";
    let position = |file: &Json| {
        let folder = path::parent(file.as_str()?);
        crates.values().position(|description| is_library(description) && description["folder"] == folder)
    };
    let entry = |(root, description): (&PathBuf, &Json)| {
        let externs = description["externs"].as_object().into_iter().flatten();
        let deps = externs.filter_map(|(name, file)| Some(json!({"name": name, "crate": position(file)?})));
        let features = description["features"].as_array().into_iter().flatten();
        let cfgs = features.map(|feature| format!("feature={feature}")).chain(["test".to_owned()]);
        json!({
            "display_name": description["name"],
            "root_module": root.display().to_string(),
            "edition": description["edition"],
            "deps": Vec::from_iter(deps),
            "cfg": Vec::from_iter(cfgs),
            "is_proc_macro": description["kind"] == "proc-macro",
            "is_workspace_member": root.starts_with(&workspace.folder),
        })
    };
    let toolchain: Json = serde_json::from_str(workspace.toolchain.describe()).unwrap_or_default();
    let project = json!({"sysroot": toolchain["sysroot"], "crates": Vec::from_iter(crates.iter().map(entry))});
    let file = args.output.clone().unwrap_or_else(|| workspace.folder.join("rust-project.json"));
    output::replace(&file, &output::pretty(&project))?;
    log::info(&format!("Wrote {} to {}", counted(crates.len(), "crate"), file.display()));
    Ok(())
}
