//! The arguments of `tenon gate`.

use std::path::PathBuf;

use clap::{Subcommand, ValueEnum};

use super::affected::BuildFlags;
use tenon_gate::Explain;
use tenon_gate::workflows::LocalCopy;

#[derive(clap::Args)]
#[command(after_help = "\
Exits with 0 if the change passes or the input is valid, 1 if it does not pass, and 2 for invalid input.

Examples:
  tenon gate cond eval 'affected(//lib/*)' --since origin/main
  tenon gate filters eval agent.md --since origin/main --explain
  tenon gate facts --since origin/main > facts.json
  tenon gate workflows plan reviewpad.yml --facts facts.json
  tenon gate submit rules.pl --parent all-projects.pl --facts facts.json")]
pub struct Args {
    /// Print one JSON object
    #[arg(long, global = true)]
    pub(super) json: bool,
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// Travis CI conditions: should a job run?
    #[command(subcommand)]
    Cond(CondCommand),
    /// ado-aw trigger filters: should an Azure pipeline run?
    #[command(subcommand)]
    Filters(FiltersCommand),
    /// Reviewpad workflows: what should happen to a pull request?
    #[command(subcommand)]
    Workflows(WorkflowsCommand),
    /// Gerrit submit rules: may the change be submitted?
    Submit {
        /// The project's rules; without them, the default rule applies
        #[arg(value_name = "RULES.pl")]
        rules: Option<PathBuf>,
        /// A parent project's file with a submit_filter; repeat it, nearest parent first
        #[arg(long, value_name = "P.pl")]
        parent: Vec<PathBuf>,
        /// A file that defines plugins' predicates, with clauses such as `plugin:name(..).`; may be repeated
        #[arg(long, value_name = "FILE.pl")]
        predicates: Vec<PathBuf>,
        #[command(flatten)]
        decide: Decide,
    },
    /// Print the facts of the change, in the form that --facts reads
    Facts(FactsFrom),
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum CondCommand {
    /// Print the syntax tree
    Parse {
        /// The condition
        #[arg(allow_hyphen_values = true)]
        expr: String,
    },
    /// Print true or false
    Eval {
        /// The condition
        #[arg(allow_hyphen_values = true)]
        expr: String,
        /// Travis's flat object of attributes, which may also come on standard input
        #[arg(long, value_name = "JSON", conflicts_with_all = ["facts", "since"])]
        data: Option<String>,
        #[command(flatten)]
        decide: Decide,
    },
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum FiltersCommand {
    /// Find mistakes and filters that contradict themselves
    Check {
        /// YAML, Markdown with front matter, or a compiled spec; - is standard input
        file: PathBuf,
        #[command(flatten)]
        _unread: UnreadFacts,
    },
    /// Print the gate specs, or the steps for Azure Pipelines
    Compile {
        /// YAML, or Markdown with front matter; - is standard input
        file: PathBuf,
        /// What to print
        #[arg(long, value_enum, default_value_t = Format::Spec)]
        format: Format,
        #[command(flatten)]
        _unread: UnreadFacts,
    },
    /// Print the result of each check
    Eval {
        /// YAML, Markdown with front matter, or a compiled spec; - is standard input
        file: PathBuf,
        #[command(flatten)]
        decide: Decide,
    },
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Format {
    /// A gate spec per line, as JSON
    Spec,
    /// YAML for Azure Pipelines
    Ado,
}

#[derive(Subcommand)]
#[command(defer = true)]
pub enum WorkflowsCommand {
    /// Find mistakes in names and types
    Check {
        #[command(flatten)]
        files: ReviewpadFiles,
        #[command(flatten)]
        _unread: UnreadFacts,
    },
    /// Print the actions that would be taken, and take none
    Plan {
        #[command(flatten)]
        files: ReviewpadFiles,
        #[command(flatten)]
        decide: Decide,
    },
}

#[derive(clap::Args)]
pub struct ReviewpadFiles {
    /// The Reviewpad file; - is standard input
    pub file: PathBuf,
    /// Read a URL under `extends` or `imports`, and all URLs below it, from this file or folder; may be repeated
    #[arg(long, value_name = "URL=PATH")]
    pub map: Vec<LocalCopy>,
}

#[derive(clap::Args)]
pub struct FactsFrom {
    /// Take the facts from this JSON file, and consult nothing else
    #[arg(long, value_name = "FILE")]
    pub facts: Option<PathBuf>,
    /// The git revision that the change is based on
    #[arg(long, value_name = "REV", conflicts_with = "facts")]
    pub since: Option<String>,
    #[command(flatten)]
    pub build: Box<BuildFlags>,
}

#[derive(clap::Args)]
pub struct Decide {
    /// Also print what decided, the values it saw, and what is still needed
    #[arg(long)]
    explain: bool,
    #[command(flatten)]
    pub from: FactsFrom,
}

impl Decide {
    pub fn explain(&self) -> Explain {
        if self.explain { Explain::Yes } else { Explain::No }
    }
}

// Lets a script give every subcommand the same arguments.
#[derive(clap::Args)]
pub struct UnreadFacts {
    /// Accepted and not read: this command needs no facts
    #[arg(long = "facts", value_name = "FILE")]
    _facts: Option<PathBuf>,
}
