//! tenon beside Ninja and justbuild: `cargo bench --bench speed -- [PART...]`. `docs/performance.md` has the method.

mod caches;
mod cargo;
mod clones;
mod cmake;
mod exec;
mod extremes;
mod justlang;
mod measure;
mod monorepo;
mod projects;
mod real;
mod remote;
mod table;
mod workload;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    /// Lua at -O0 with the built-in rules: cold, no-op, and edits of sources and headers
    C,
    /// The same for the project that --checkout names, and its last commits one by one
    Checkout,
    /// Programs that do nothing but look at the host's files
    Tracing,
    /// Single commands through `tenon exec`: a compiler, pytest, tsc, and the fixed costs
    Exec,
    /// Go, javac and lld run through `tenon exec`, as programs that have threads
    Threads,
    /// An untouched CMake project beside Ninja, ccache and CTest: Lua, or the one that --checkout names
    Cmake,
    /// The Cargo workspace that --checkout names, beside Cargo and sccache
    Cargo,
    /// Many small actions: cold, no-op, edits, analysis, memory and the queries
    Monorepo,
    /// Lua at -O2
    Lua,
    /// Analysis with a full C++ rule set
    Rules,
    /// One long chain among many short actions
    Chain,
    /// The monorepo at ten times the size
    Growth,
    /// Very many inputs, a very large tree and a very large output
    Large,
    /// Justlang beside JSON, and the language server
    Justlang,
    /// The gates beside `tenon version`
    Gate,
    /// A tenth of the monorepo on BuildBox, from the folder that TENON_PEERS names
    Remote,
    /// The monorepo's results through one file, a folder and nginx, beside tar and BuildBox; with --checkout, the file's growth
    Caches,
}

/// TENON_BASELINE may name an earlier tenon, which then takes turns with this one in monorepo, lua, rules, chain, large, justlang and gate
#[derive(Parser)]
pub struct Settings {
    /// What to measure [default: all]
    parts: Vec<Part>,
    /// Libraries in the generated projects; the large cases scale with it
    #[arg(long, default_value_t = 1000)]
    libraries: usize,
    /// How often slow things are measured; quick ones get five times as many rounds
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    #[arg(short, long, default_value_t = 2)]
    jobs: usize,
    /// The rule set for the part `rules`, and a second one for `c` and `checkout`, such as the folder `rules` of rules-cc [default: tenon's own]
    #[arg(long)]
    rules: Option<PathBuf>,
    /// Leave justbuild out, even if `just` on the path is justbuild
    #[arg(long)]
    no_justbuild: bool,
    #[command(flatten)]
    checkout: projects::Checkout,
    /// Cargo passes this.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() {
    let settings = Settings::parse();
    let tools = measure::Tools::find(&settings);
    for part in Part::value_variants().iter().filter(|part| settings.parts.is_empty() || settings.parts.contains(part))
    {
        let folder = tempfile::Builder::new().prefix("tenon-bench-").tempdir().expect("a temporary folder");
        let bench = measure::Bench { settings: &settings, tools: &tools, folder: folder.path() };
        match part {
            Part::C => projects::lua(&bench),
            Part::Checkout => projects::checkout(&bench),
            Part::Tracing => projects::tracing(&bench),
            Part::Exec => exec::run(&bench),
            Part::Threads => exec::with_threads(&bench),
            Part::Cmake => cmake::compare(&bench),
            Part::Cargo => cargo::compare(&bench),
            Part::Monorepo => monorepo::compare(&bench),
            Part::Growth => monorepo::growth(&bench),
            Part::Lua => real::lua(&bench),
            Part::Rules => real::rules(&bench),
            Part::Justlang => justlang::run(&bench),
            Part::Gate => real::gate(&bench),
            Part::Remote => remote::run(&bench),
            Part::Caches => caches::run(&bench),
            Part::Chain => extremes::chain(&bench),
            Part::Large => extremes::large(&bench),
        }
    }
}
