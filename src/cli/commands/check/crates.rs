//! The part of `tenon check` that has the compiler or Clippy check the crates of a Cargo workspace.

use std::sync::Mutex;

use serde_json::{Value as Json, json};

use crate::build::{Error, ErrorKind, Goal, Request, Result};
use crate::cli::args::cargo::PackageArgs;
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::colours::without_colours;
use crate::cli::term::summary::conclude;
use crate::cli::term::transcript;
use tenon_base::{lock, sym};
use tenon_exec::Report;
use tenon_exec::journal::Fate;
use tenon_expr::{Map, Value};
use tenon_graph::Graph;
use tenon_import::cargo::{self, OWN_REPOSITORY};

#[derive(clap::Args)]
pub struct CrateArgs {
    /// Also check the tests, examples and benchmarks
    #[arg(long, help_heading = "Cargo")]
    all_targets: bool,
    /// Check all targets with Clippy
    #[arg(long, help_heading = "Cargo")]
    clippy: bool,
    /// Flags for Clippy, such as -D warnings
    #[arg(last = true, value_name = "ARGS", requires = "clippy")]
    flags: Vec<String>,
    #[command(flatten)]
    packages: PackageArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

#[derive(Default)]
pub struct Checked {
    pub has_failed: bool,
    /// One for each action that has failed, as `--json` prints it.
    pub diagnostics: Vec<Json>,
}

impl CrateArgs {
    fn goal(&self) -> cargo::Goal {
        match (self.clippy, self.all_targets) {
            (true, _) => cargo::Goal::Clippy,
            (false, true) => cargo::Goal::CheckAll,
            (false, false) => cargo::Goal::Check,
        }
    }

    /// Checks the packages that `patterns` name. Gives `None` if they name none, or this is no Cargo workspace.
    pub fn check(&self, args: &WorkspaceArgs, patterns: &[String]) -> Result<Option<Checked>> {
        let args = args.with_packages(&self.packages).executed_by(&self.exec);
        let opened = args.may_be_of_cargo()?.then(|| args.open_for(patterns, Goal::Build)).transpose()?;
        let is_selected = |members: &[cargo::Member]| members.iter().any(|member| member.is_selected);
        let Some(mut workspace) = opened.filter(|it| it.cargo_members().is_some_and(is_selected)) else {
            let needs_cargo = self.goal() != cargo::Goal::Check || self.packages.are_given();
            let is_broken = args.may_be_of_cargo()? && patterns.is_empty();
            let refusal = || Error::usage("--clippy, --all-targets and -p need the packages of a Cargo workspace");
            return if needs_cargo && !is_broken { Err(refusal()) } else { Ok(None) };
        };
        if !self.flags.is_empty() {
            let flags = Value::List(self.flags.iter().map(|flag| Value::from(flag.as_str())).collect());
            workspace.variables =
                Map::union(vec![&workspace.variables, &Map::single(sym!("CARGO_CLIPPY_ARGS"), flags)]);
        }
        let driver = self.exec.driver(&workspace)?;
        let diagnostics = Mutex::new(Vec::new());
        let listener = |graph: &Graph, report: &Report| {
            if report.visit.fate == Fate::Failed {
                let printed = transcript::excerpt(&report.record.run.stderr, &**workspace.store).unwrap_or_default();
                let name = transcript::name(graph, graph.step(report.visit.step));
                lock(&diagnostics).push(json!({
                    "severity": "error",
                    "code": self.goal().name(),
                    "message": format!("{name} failed"),
                    "file": null,
                    "line": null,
                    "column": null,
                    "notes": [without_colours(&printed)],
                    "help": null,
                }));
            }
            false
        };
        let request = Request {
            selectors: workspace.selectors(&[format!("@{OWN_REPOSITORY}//:{}", self.goal().name())])?,
            listener: Some(&listener),
            ..Request::default()
        };
        let has_failed = match conclude(&driver, driver.build(&request, |built| built.check())) {
            Err(error) if error.kind != ErrorKind::ActionFailed => return Err(error),
            result => result.is_err(),
        };
        Ok(Some(Checked { has_failed, diagnostics: std::mem::take(&mut lock(&diagnostics)) }))
    }
}
