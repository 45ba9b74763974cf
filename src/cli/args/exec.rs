//! The options of execution, and the driver that they describe.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::remote::RemoteArgs;
use super::values::{job_count, seconds};
use crate::build::input::absolute;
use crate::build::{Driver, Result, Settings, Workspace};
use crate::cli::events::Terminal;
use tenon_action::isolation::Mode;
use tenon_base::text::{parse_size, shell_word};
use tenon_exec::{Options, ReadSets};
use tenon_store::IoContext;

#[derive(Clone, Debug)]
struct Launcher(Vec<String>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum WriteStrategy {
    Sync,
    Split,
    Disable,
}

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Execution")]
pub struct ExecArgs {
    /// After an action has failed, go on with all that does not depend on it
    #[arg(short = 'k', long)]
    pub keep_going: bool,
    /// How many actions to run at once [default: as -j]
    #[arg(short = 'J', long, value_name = "NUM", value_parser = job_count)]
    pub build_jobs: Option<usize>,
    /// End an action after that long [default: never on this machine]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub action_timeout: Option<Duration>,
    /// Words to put before every command, as a JSON list [default: ["env", "--"]]
    #[arg(short = 'L', long, value_name = "JSON", value_parser = launcher)]
    local_launcher: Option<Launcher>,
    /// auto; strict (never fall back); landlock or plain (as on a weaker machine); off (to debug) [default: auto]
    #[arg(long, value_name = "MODE", hide_possible_values = true)]
    sandbox: Option<Mode>,
    /// Let every action read PATH; may be repeated
    #[arg(long, value_name = "PATH")]
    sandbox_expose: Vec<PathBuf>,
    /// Run an action again whenever any of its inputs changes, even one that it did not read
    #[arg(long)]
    no_read_sets: bool,
    /// Collect garbage when the store grows past SIZE [default: 20G, or half of a smaller disk]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, help_heading = "Store")]
    max_cache_size: Option<u64>,
    /// Whether export targets are written to the target-level cache [default: sync]
    #[arg(long, value_name = "STRATEGY", help_heading = "Store")]
    target_cache_write_strategy: Option<WriteStrategy>,
    #[command(flatten)]
    pub remote: RemoteArgs,
}

fn launcher(text: &str) -> std::result::Result<Launcher, String> {
    serde_json::from_str(text).map(Launcher).map_err(|cause| format!("it must be a JSON list of strings: {cause}"))
}

impl ExecArgs {
    /// The defaults, apart from these.
    pub fn with(sandbox: Option<Mode>, remote: RemoteArgs) -> ExecArgs {
        ExecArgs { sandbox, remote, ..ExecArgs::default() }
    }

    /// The settings that are part of every key, for people to read.
    pub fn describe(&self) -> String {
        let launcher = self.local_launcher.iter().map(|words| serde_json::json!(words.0).to_string());
        let exposed = self.sandbox_expose.iter().map(|path| path.display().to_string());
        let mut flags: Vec<String> = launcher.map(|words| format!("-L {}", shell_word(&words))).collect();
        flags.extend(exposed.map(|path| format!("--sandbox-expose {}", shell_word(&path))));
        flags.extend((self.sandbox == Some(Mode::Off)).then(|| "--sandbox=off".to_owned()));
        flags.extend(self.remote.describe());
        flags.join(" ")
    }

    /// The options that an action in place cannot heed, each with whether it is given.
    pub(super) fn of_staged_actions(&self) -> [(bool, &'static str); 2] {
        [(self.local_launcher.is_some(), "--local-launcher"), (self.no_read_sets, "--no-read-sets")]
    }

    /// A driver that builds in `workspace` and reports to the terminal.
    pub fn driver<'a>(&self, workspace: &'a Workspace) -> Result<Driver<'a>> {
        Ok(Driver::new(workspace, self.settings(workspace, jobserver())?, Arc::new(Terminal::default())))
    }

    pub fn settings(&self, workspace: &Workspace, jobserver: Option<&jobserver::Client>) -> Result<Settings> {
        // Under make its tokens are the limit, and they may be more than the cores.
        let usual_jobs = || workspace.cores.max(jobserver.and_then(|_| make_jobs()).unwrap_or(1));
        let mut sandbox = tenon_sandbox::Settings {
            mode: self.sandbox.unwrap_or_default(),
            slots: self.build_jobs.or(workspace.spec.jobs).unwrap_or_else(usual_jobs),
            hidden: Vec::from_iter(std::env::home_dir()),
            ..tenon_sandbox::Settings::default()
        };
        if let Some(launcher) = &self.local_launcher {
            sandbox.launcher.clone_from(&launcher.0);
        }
        for path in &self.sandbox_expose {
            sandbox.expose.push(absolute(path).cannot("resolve", path)?);
        }
        Ok(Settings {
            options: Options { keep_going: self.keep_going, ..Options::default() },
            sandbox,
            memory: memory(),
            jobserver: jobserver.cloned(),
            remote: self.remote.settings()?,
            read_sets: if self.no_read_sets { ReadSets::Ignored } else { ReadSets::Used },
            timeout: self.action_timeout,
            max_cache_size: self.max_cache_size,
            caches_exports: self.target_cache_write_strategy != Some(WriteStrategy::Disable),
            description: self.describe(),
        })
    }
}

/// The jobserver of a GNU make that started tenon. The first call must come before any file is opened.
pub fn jobserver() -> Option<&'static jobserver::Client> {
    static CLIENT: std::sync::OnceLock<Option<jobserver::Client>> = std::sync::OnceLock::new();
    // SAFETY: this runs once, before tenon has opened anything, so if the descriptors that MAKEFLAGS names are open
    // they were inherited; they are checked to be pipes.
    CLIENT.get_or_init(|| unsafe { jobserver::Client::from_env_ext(true) }.client.ok()).as_ref()
}

/// The exit code for doing nothing, if make runs this line although `-n`, `-q` or `-t` asks it to run none.
pub fn make_dry_run() -> Option<u8> {
    // make puts its options of one letter first, as one word without a dash.
    let flags = std::env::var("MAKEFLAGS").ok()?;
    let letters = flags.split(' ').next().filter(|word| word.chars().all(|c| c.is_ascii_alphabetic()))?;
    // To `-q`, 0 would say that all is up to date, which only a build can tell.
    letters.contains(['n', 'q', 't']).then(|| letters.contains('q').into())
}

fn make_jobs() -> Option<usize> {
    let flags = std::env::var("MAKEFLAGS").ok()?;
    flags.split(' ').rev().find_map(|flag| job_count(flag.strip_prefix("-j")?).ok())
}

/// The machine's memory, or the lowest limit of this process's control groups.
fn memory() -> u64 {
    let machine = rustix::system::sysinfo();
    let groups = std::fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let files = groups.lines().filter_map(|line| match line.split_once(':')?.1.split_once(":/")? {
        ("", group) => Some(("/sys/fs/cgroup", group, "memory.max")),
        ("memory", group) => Some(("/sys/fs/cgroup/memory", group, "memory.limit_in_bytes")),
        _ => None,
    });
    let limits = files.flat_map(|(top, group, name)| {
        let read = move |group| std::fs::read_to_string(PathBuf::from(top).join(group).join(name)).ok();
        std::path::Path::new(group).ancestors().filter_map(move |group| read(group)?.trim().parse().ok())
    });
    // The field's width depends on the architecture.
    #[allow(clippy::unnecessary_cast)]
    limits.fold(machine.totalram as u64 * u64::from(machine.mem_unit), u64::min)
}
