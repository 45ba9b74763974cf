//! `tenon analyse`.

use std::path::PathBuf;

use serde_json::{Value as Json, json};

use crate::build::{Driver, Error, Exports, Goal, Result};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::request::RequestArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::profile::Profile;
use crate::cli::term::log::{self, Level};
use crate::cli::term::output::{self, pretty, shallow};
use crate::inspect::describe;
use tenon_analysis::Analysed;
use tenon_expr::Value;

#[derive(clap::Args)]
#[command(next_help_heading = "Dumps (- is stdout)")]
#[command(after_help = "Examples:\n  tenon analyse //lib:net\n  tenon analyse //lib:net --dump-actions -")]
pub struct Args {
    /// The target's artifacts, runfiles and providers
    #[arg(long, value_name = "PATH")]
    dump_result: Option<PathBuf>,
    /// The target's own actions
    #[arg(long, value_name = "PATH")]
    dump_actions: Option<PathBuf>,
    /// The target's own blobs
    #[arg(long, value_name = "PATH")]
    dump_blobs: Option<PathBuf>,
    /// The target's own trees
    #[arg(long, value_name = "PATH")]
    dump_trees: Option<PathBuf>,
    /// The target's providers
    #[arg(long, value_name = "PATH")]
    dump_provides: Option<PathBuf>,
    /// The variables that mattered
    #[arg(long, value_name = "PATH")]
    dump_vars: Option<PathBuf>,
    /// Every target that was analysed, with its configurations
    #[arg(long, value_name = "PATH")]
    dump_targets: Option<PathBuf>,
    /// The export targets among them
    #[arg(long, value_name = "PATH")]
    dump_export_targets: Option<PathBuf>,
    /// The graph of configured targets; always a file
    #[arg(long, value_name = "PATH")]
    dump_targets_graph: Option<PathBuf>,
    /// The nodes and rule maps of all anonymous targets
    #[arg(long, value_name = "PATH")]
    dump_anonymous: Option<PathBuf>,
    /// The nodes that the target provides
    #[arg(long, value_name = "PATH")]
    dump_nodes: Option<PathBuf>,
    #[command(flatten)]
    request: RequestArgs,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    args.workspace.refuse_project(
        &args.request.targets,
        "analyse",
        "`tenon query actions LABEL` lists a target's commands",
    )?;
    Profile::around(args.request.profile.as_ref(), "analyse", &args.request.targets, |profile| {
        let workspace = args.workspace.open_for(&args.request.targets, Goal::Build)?;
        profile.opened(&workspace);
        let driver = args.exec.driver(&workspace)?;
        let result = profile.analysed(analyse(args, &driver, profile));
        driver.tidy();
        result
    })
}

fn analyse(args: &Args, driver: &Driver, profile: &Profile) -> Result<()> {
    let (selectors, analyser) =
        (driver.workspace.selectors(&args.request.targets)?, driver.analyser(Exports::FromCache)?);
    profile.set("target", || json!(analyser.select(&selectors).ok().and_then(|all| Some(all.first()?.describe()))));
    let targets = args.request.apply(driver.analyse(analyser, &selectors)?)?;
    // Written out, what is shared takes room each time.
    const MOST: u64 = 1 << 22;
    if let Some(target) = targets.iter().find(|target| target.offer.provides.shape().weight > MOST) {
        let what = format!("the data that {} provides, to be shown,", analyser.show(target.target));
        return Err(tenon_expr::exceeded(&what, format_args!("{MOST} entries")).into());
    }
    for target in targets.iter().filter(|_| log::enabled(Level::Info)) {
        // Each target repeats what those below it provide, so for several that would be quadratic.
        let result = if targets.len() == 1 { describe::result(target) } else { describe::stages(target) };
        let result = shallow(&result, 2);
        log::info(&format!("Result of {}: {}", analyser.show(target.target), result.trim_end()));
        if !target.tainted.is_empty() {
            log::info(&format!("It is tainted {}", Value::strings(target.tainted.iter().copied())));
        }
    }
    dump(args, &targets)
}

/// Writes the dumps in justbuild's order, which shows when several go to stdout.
fn dump(args: &Args, targets: &[&'static Analysed]) -> Result<()> {
    let of_one = |path: &Option<PathBuf>, name: &str, text: &dyn Fn(&'static Analysed) -> String| match (path, targets)
    {
        (None, _) => Ok(()),
        (Some(path), [target]) => output::write(path, &text(target)),
        _ => Err(Error::usage(format!("--dump-{name} needs exactly one target"))),
    };
    let of_all = |path: &Option<PathBuf>, text: &dyn Fn(&[&Analysed]) -> String| {
        path.iter().try_for_each(|path| output::write(path, &text(&Analysed::closure(targets))))
    };
    of_one(&args.dump_result, "result", &|target| format!("{}\n", describe::result(target)))?;
    of_one(&args.dump_actions, "actions", &|target| {
        shallow(&target.defined.actions.iter().map(|action| Json::from(action.describe())).collect(), usize::MAX)
    })?;
    of_one(&args.dump_blobs, "blobs", &|target| pretty(&target.defined.blobs.iter().map(Value::to_serde).collect()))?;
    of_one(&args.dump_trees, "trees", &|target| {
        let trees = describe::trees(&[target], false).into_iter();
        pretty(&trees.map(|(id, tree)| (id.to_string(), describe::tree(tree))).collect())
    })?;
    of_one(&args.dump_provides, "provides", &|target| pretty(&Value::from(target.offer.provides.clone()).to_serde()))?;
    of_one(&args.dump_vars, "vars", &|target| format!("{}\n", Value::strings(target.config.keys()).to_serde()))?;
    of_all(&args.dump_targets, &|all| shallow(&describe::target_table(all, false), usize::MAX))?;
    of_all(&args.dump_export_targets, &|all| shallow(&describe::target_table(all, true), usize::MAX))?;
    if let Some(path) = &args.dump_targets_graph {
        output::write_file(path, &pretty(&describe::target_graph(&Analysed::closure(targets))))?;
    }
    of_all(&args.dump_anonymous, &|all| shallow(&describe::anonymous(all), usize::MAX))?;
    of_one(&args.dump_nodes, "nodes", &|target| {
        shallow(&describe::nodes(vec![target.offer.provides.clone().into()]), usize::MAX)
    })
}
