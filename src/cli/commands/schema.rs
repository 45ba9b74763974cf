//! `tenon schema`.

use std::path::PathBuf;

use clap::ValueEnum;

use crate::build::Result;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::commands::check;
use crate::cli::term::{log, output};
use crate::inspect::schema;
use tenon_store::IoContext;

#[derive(Clone, Copy, ValueEnum)]
enum Kind {
    /// With the fields of the workspace's rules
    Targets,
    Rules,
    Expressions,
    #[value(alias = "repos.json")]
    Repos,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tenon schema targets > targets.schema.json\n  tenon schema -o .schemas")]
pub struct Args {
    /// The kind of file [default: all, as one object with a key for each]
    #[arg(ignore_case = true)]
    kind: Option<Kind>,
    /// Write KIND.schema.json in this folder, and print nothing
    #[arg(short = 'o', long, value_name = "PATH")]
    output_dir: Option<PathBuf>,
    /// Print it on one line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    workspace: WorkspaceArgs,
}

pub fn run(args: &Args) -> Result<()> {
    let mut all = serde_json::Map::new();
    for kind in args.kind.as_ref().map_or(Kind::value_variants(), std::slice::from_ref) {
        let (name, schema) = match kind {
            Kind::Targets => ("targets", schema::targets_schema(check::reader(&args.workspace)?.1)?),
            Kind::Rules => ("rules", schema::rules()),
            Kind::Expressions => ("expressions", schema::expressions()),
            Kind::Repos => ("repos", schema::repos()),
        };
        all.insert(name.to_owned(), schema);
    }
    let text = |json: &serde_json::Value| if args.json { format!("{json}\n") } else { output::pretty(json) };
    let Some(folder) = &args.output_dir else {
        let one = args.kind.and_then(|_| all.values().next());
        return output::print(&one.map_or_else(|| text(&all.clone().into()), text));
    };
    std::fs::create_dir_all(folder).cannot("create", folder)?;
    for (name, schema) in &all {
        let path = folder.join(format!("{name}.schema.json"));
        output::write_file(&path, &text(schema))?;
        log::info(&format!("Wrote {}", path.display()));
    }
    Ok(())
}
