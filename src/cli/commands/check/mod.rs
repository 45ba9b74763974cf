//! `tenon check`.

mod crates;

use serde_json::json;

use self::crates::CrateArgs;
use crate::build::{ConfigSource, Error, ErrorKind, Result, Workspace};
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::{log, output};
use crate::inspect::check::Checker;
use tenon_analysis::Analyser;
use tenon_analysis::lint::Finding;
use tenon_base::text::{counted, quoted};
use tenon_syntax::{Place, Severity};

/// Finding a line takes a pass over its file, so a generated file full of mistakes would take quadratic time.
const MOST_SHOWN: usize = 2000;

#[derive(clap::Args)]
#[command(after_help = "In a Cargo workspace it also has the compiler check the crates, as `cargo check` does.
Exits with 0 if there is no finding, and with 1 if there is one.

Examples:
  tenon check
  tenon check //lib/... //app:server
  tenon check --json
  tenon check --clippy -- -D warnings")]
pub struct Args {
    /// //module/..., //module, or the label of a target, rule or expression [default: the whole workspace]
    #[arg(value_name = "PATTERN")]
    patterns: Vec<String>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also find what justbuild lacks
    #[arg(long)]
    portable: bool,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    crates: CrateArgs,
}

/// An analyser of the description files as they are now. It fetches nothing and builds nothing.
pub fn reader(args: &WorkspaceArgs) -> Result<(Workspace, &'static Analyser)> {
    let workspace = args.open_from(ConfigSource::Unfetched)?;
    let mut repositories = workspace.repositories(workspace.config.clone());
    repositories.shown_from = args.repositories.folder()?;
    Ok((workspace, Analyser::new(repositories, None)))
}

pub fn run(args: &Args) -> Result<()> {
    // This comes first, since it fetches the crates and makes a missing lockfile.
    let crates = args.crates.check(&args.workspace, &args.patterns)?.unwrap_or_default();
    let (workspace, analyser) = reader(&args.workspace)?;
    let selectors = if args.patterns.is_empty() { Vec::new() } else { workspace.selectors(&args.patterns)? };
    let mut checker = Checker::new(analyser);
    checker.wants_portable = args.portable;
    let verdict = checker.check(&selectors);
    // A project may hold targets files in some of its folders.
    if !verdict.as_ref().is_ok_and(|verdict| verdict.files > 0) {
        let help = "it checks TARGETS files; `tenon query targets` configures the project, and shows its mistakes";
        args.workspace.refuse_project(&args.patterns, "check", help)?;
    }
    let verdict = verdict?;
    let (count, shown) = (verdict.findings.len(), verdict.findings.iter().take(MOST_SHOWN));
    let is_valid = verdict.findings.is_empty() && !crates.has_failed;
    output::print(&if args.json {
        let diagnostics = Vec::from_iter(shown.map(describe).chain(crates.diagnostics));
        output::pretty(&json!({"valid": is_valid, "diagnostics": diagnostics, "unchecked": verdict.unavailable}))
    } else {
        shown
            .map(|found| format!("{}[{}]: {}\n\n", severity(found), found.code.name(), found.diagnostic.body()))
            .collect()
    })?;
    verdict.findings.iter().take(MOST_SHOWN).for_each(|found| log::annotate(&found.diagnostic.body()));
    if !verdict.unavailable.is_empty() {
        let names = Vec::from_iter(verdict.unavailable.iter().map(|name| quoted(name))).join(", ");
        log::info(&format!("Uses of {names} are not checked: their files are not at hand; try `tenon fetch`"));
    }
    let cut = if count > MOST_SHOWN { format!(", of which the first {MOST_SHOWN} are shown") } else { String::new() };
    if count > 0 || !crates.has_failed {
        log::info(&format!("Checked {}: {}{cut}", counted(verdict.files, "file"), counted(count, "finding")));
    }
    if is_valid { Ok(()) } else { Err(Error::silent(ErrorKind::Negative)) }
}

fn severity(found: &Finding) -> &'static str {
    if found.diagnostic.severity == Severity::Error { "error" } else { "warning" }
}

fn describe(found: &Finding) -> serde_json::Value {
    let (diagnostic, place) = (&found.diagnostic, found.diagnostic.place);
    let (line, column) = place.map(|place| place.position()).unzip();
    let note =
        |(text, place): &(String, Option<Place>)| place.map_or(text.clone(), |place| format!("{text} ({place})"));
    json!({
        "severity": severity(found),
        "code": found.code.name(),
        "message": diagnostic.message,
        "file": place.map(|place| &place.source.name),
        "line": line,
        "column": column,
        "notes": Vec::from_iter(diagnostic.notes.iter().map(note)),
        "help": diagnostic.help,
    })
}
