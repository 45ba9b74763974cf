//! `tenon coverage`.
//!
//! The rules instrument the code, and each test's action turns its own counters into text in the output folder
//! `coverage`. That is cached like the rest of the test's report, so only the merging happens here.

mod counts;
mod project;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use self::counts::{FileCounts, Records, Share};
use super::test::{self, verdict};
use crate::build::input::absolute;
use crate::build::{Built, Error, ErrorKind, Result, Workspace};
use crate::cli::term::real_paths::{from_working_folder, within_action};
use crate::cli::term::{log, output};
use tenon_base::text::printable;
use tenon_base::{path, sym};
use tenon_expr::{Map, Value};
use tenon_store::{Blobs, IoContext};

#[derive(clap::Args)]
#[command(
    after_help = "Exits as `tenon test` does.\n\nExample:\n  tenon coverage //... --lcov coverage.info --html coverage"
)]
pub struct Args {
    /// Write an LCOV tracefile, with paths from the top of the workspace
    #[arg(long, value_name = "FILE")]
    lcov: Option<PathBuf>,
    /// Have LCOV's genhtml draw pages into DIR
    #[arg(long, value_name = "DIR")]
    html: Option<PathBuf>,
    #[command(flatten)]
    tests: test::TestArgs,
}

/// The counts of each file, by its path in the workspace.
type Coverage = BTreeMap<String, FileCounts>;

pub fn run(args: &Args) -> Result<()> {
    if let Some(found) = args.tests.start(args.lcov.as_ref())? {
        return project::run(args, found);
    }
    args.tests.run("coverage", variables, |built, workspace| {
        let coverage = gather(built, &workspace.folder)?;
        if coverage.is_empty() {
            // A test that was not built has been reported, and is the cause.
            built.check()?;
            let note = "the embedded rules for C, C++ and Rust instrument code; other rules can read TENON_COVERAGE";
            return Err(Error::new(
                ErrorKind::Analysis,
                format!("no test measured a file of the workspace\n  = {note}"),
            ));
        }
        args.show(&coverage, &workspace.folder)
    })
}

impl Args {
    /// Prints the table, and writes the reports that are asked for.
    fn show(&self, coverage: &Coverage, workspace: &Path) -> Result<()> {
        let tracefile: String = coverage.iter().map(|(path, counts)| counts.to_lcov(path)).collect();
        let table = table(coverage, workspace);
        if self.lcov.as_deref() == Some(Path::new("-")) {
            log::info(table.trim_end())
        } else {
            output::print(&table)?
        }
        self.lcov.iter().try_for_each(|path| output::write(path, &tracefile))?;
        self.html.iter().try_for_each(|folder| draw_pages(&tracefile, folder, workspace))
    }
}

fn variables(workspace: &Workspace) -> Map {
    let folders = rust_tool_folders(workspace).unwrap_or_default();
    let folders = Value::List(folders.iter().map(|folder| Value::from(folder.as_str())).collect());
    [(sym!("TENON_COVERAGE"), Value::Bool(true)), (sym!("TENON_COVERAGE_PATH"), folders)].into_iter().collect()
}

/// Where rustup's component `llvm-tools` lies. The toolchain's own `bin` lets the sandbox show the tools' libraries.
fn rust_tool_folders(workspace: &Workspace) -> Option<Vec<String>> {
    let toolchain: serde_json::Value = serde_json::from_str(workspace.toolchain.describe()).ok()?;
    let (sysroot, host) = (toolchain["sysroot"].as_str()?, toolchain["host"].as_str()?);
    let tools = format!("{sysroot}/lib/rustlib/{host}/bin");
    Path::new(&tools).join("llvm-cov").exists().then(|| vec![tools, format!("{sysroot}/bin")])
}

/// Adds up what all tests measured of the files in `workspace`.
fn gather(built: &Built, workspace: &Path) -> Result<Coverage> {
    let (graph, mut coverage) = (&built.build.graph, Coverage::new());
    for test in graph.requested {
        let label = graph.text(test.label);
        let actions = verdict::own_actions(graph, test);
        let folders = actions.iter().filter_map(|id| verdict::output_of(built.build, *id, "coverage"));
        for folder in folders.filter(|folder| folder.is_tree()) {
            for (name, file) in built.materials.tree(&folder)?.entries().iter().filter(|entry| !entry.1.is_tree()) {
                let records = parse(name, &String::from_utf8_lossy(&built.materials.read(file)?));
                let refuse = |cause: String| {
                    Error::environment(format!("cannot read the coverage of {label}: {}", cause.trim()))
                };
                for (recorded, counts) in records.map_err(refuse)? {
                    let recorded = Path::new(&recorded)
                        .strip_prefix(workspace)
                        .ok()
                        .and_then(Path::to_str)
                        .unwrap_or(within_action(&recorded));
                    coverage.entry(path::normalise(recorded).into_owned()).or_default().merge(counts);
                }
            }
        }
    }
    coverage.retain(|file, counts| {
        !path::leaves_root(file) && counts.shares()[0].total > 0 && workspace.join(file).is_file()
    });
    Ok(coverage)
}

/// Reads the file `name` of a test's folder `coverage`.
fn parse(name: &str, text: &str) -> std::result::Result<Records, String> {
    match name.rsplit('.').next() {
        Some("json") => counts::from_gcov_json(text),
        Some("gcov" | "lcov") => counts::from_tagged_lines(text),
        Some("error") => Err(text.to_owned()),
        _ => Ok(Records::new()),
    }
}

fn table(coverage: &Coverage, workspace: &Path) -> String {
    let cell = |Share { reached, total }| match total {
        0 => "-".to_owned(),
        // Rounding down keeps 100 % for a file that is wholly covered.
        _ => format!("{reached}/{total} {:>5.1}%", (reached * 1000 / total) as f64 / 10.0),
    };
    let mut rows = vec![("File".to_owned(), ["Lines", "Functions", "Branches"].map(str::to_owned))];
    let mut totals = [Share::default(); 3];
    for (file, counts) in coverage {
        let shown = from_working_folder(&workspace.join(file), workspace);
        rows.push((printable(&shown.to_string_lossy()).into_owned(), counts.shares().map(cell)));
        for (total, share) in totals.iter_mut().zip(counts.shares()) {
            total.reached += share.reached;
            total.total += share.total;
        }
    }
    rows.push(("Total".to_owned(), totals.map(cell)));
    let left = rows.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    let width = rows.iter().flat_map(|(_, cells)| cells).map(String::len).max().unwrap_or(0);
    let line = |(name, [lines, functions, branches]): &(String, [String; 3])| {
        format!("{name:left$}  {lines:>width$}  {functions:>width$}  {branches:>width$}\n")
    };
    rows.iter().map(line).collect()
}

fn draw_pages(tracefile: &str, folder: &Path, workspace: &Path) -> Result<()> {
    let scratch = tempfile::tempdir().cannot("create", "a temporary folder")?;
    let input = scratch.path().join("tenon");
    output::write_file(&input, tracefile)?;
    let mut command = Command::new("genhtml");
    command.args(["--quiet", "--branch-coverage", "--legend", "--title", "tenon coverage", "--output-directory"]);
    command.arg(absolute(folder).cannot("resolve", folder)?).arg("--prefix").arg(workspace).arg(input);
    let ran = command.current_dir(workspace).stdin(Stdio::null()).output().map_err(|cause| {
        Error::environment(format!("cannot run genhtml: {cause}\n  = help: it is part of the package lcov"))
    })?;
    if !ran.status.success() {
        return Err(Error::environment(format!("genhtml failed: {}", String::from_utf8_lossy(&ran.stderr).trim())));
    }
    log::info(&format!("Wrote {}", folder.join("index.html").display()));
    Ok(())
}
