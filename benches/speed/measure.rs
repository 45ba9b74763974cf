//! Running the tools, and taking their time and memory.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::Settings;

#[derive(Clone, Copy, PartialEq)]
pub enum Tool {
    Tenon,
    Ninja,
    Just,
    /// An earlier tenon, which `TENON_BASELINE` names.
    Baseline,
}

impl Tool {
    pub fn is_tenon(self) -> bool {
        matches!(self, Tool::Tenon | Tool::Baseline)
    }
}

pub struct Tools {
    ninja: PathBuf,
    just: Option<PathBuf>,
    pub baseline: Option<PathBuf>,
}

impl Tools {
    pub fn find(settings: &Settings) -> Tools {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let all = |name: &'static str| {
            std::env::split_paths(&path).map(move |folder| folder.join(name)).filter(|file| file.is_file())
        };
        // A command runner has the same name.
        let is_justbuild = |program: &PathBuf| {
            let output = Command::new(program).args(["traverse", "--help"]).current_dir("/").output();
            output.is_ok_and(|output| String::from_utf8_lossy(&output.stdout).contains("--graph-file"))
        };
        let just = all("just").chain(all("justbuild")).find(is_justbuild).filter(|_| !settings.no_justbuild);
        let baseline = std::env::var_os("TENON_BASELINE").map(|path| fs::canonicalize(path).expect("the baseline"));
        Tools { ninja: all("ninja").next().expect("the benchmark needs ninja on the path"), just, baseline }
    }
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub seconds: f64,
    /// Of the largest process.
    pub bytes: f64,
}

/// One part of the benchmark, in a folder of its own. The workspace is `ws` in it.
#[derive(Clone, Copy)]
pub struct Bench<'a> {
    pub settings: &'a Settings,
    pub tools: &'a Tools,
    pub folder: &'a Path,
}

impl Bench<'_> {
    /// Those of `tools` that are installed.
    pub fn among(&self, tools: &[Tool]) -> Vec<Tool> {
        let is_installed = |tool: &Tool| match tool {
            Tool::Just => self.tools.just.is_some(),
            Tool::Baseline => self.tools.baseline.is_some(),
            Tool::Tenon | Tool::Ninja => true,
        };
        tools.iter().copied().filter(is_installed).collect()
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.folder.join("ws").join(path)
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let path = self.path(path);
        fs::create_dir_all(path.parent().expect("a folder above"))
            .and_then(|()| fs::write(&path, content))
            .expect("writing");
    }

    pub fn append(&self, path: &str, text: &str) {
        File::options()
            .append(true)
            .open(self.path(path))
            .and_then(|mut file| file.write_all(text.as_bytes()))
            .expect("writing");
    }

    pub fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.path(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    /// Lets the disk catch up, and files grow old enough for their times to be trusted.
    pub fn settle(&self) {
        rustix::fs::sync();
        std::thread::sleep(Duration::from_millis(3100));
    }

    /// Removes all that `tool` has built or cached. Ninja's files are in `out`.
    pub fn forget(&self, tool: Tool) {
        let state = self.path(["../tenon", "out", "../just", "../baseline"][tool as usize]);
        let outputs = tool.is_tenon().then(|| self.path("tenon-out"));
        for folder in outputs.into_iter().chain([state]).filter(|folder| folder.exists()) {
            fs::remove_dir_all(folder).expect("removing");
        }
        rustix::fs::sync();
    }

    /// Runs a subcommand of tenon or justbuild; for Ninja, `build` is all that there is.
    pub fn run(&self, tool: Tool, subcommand: &str, more: &[&str]) -> Sample {
        self.attempt(tool, subcommand, more).unwrap_or_else(|failure| panic!("{failure}"))
    }

    /// Like [`Bench::run`], but a failure is an error with the command and what it printed.
    pub fn attempt(&self, tool: Tool, subcommand: &str, more: &[&str]) -> Result<Sample, String> {
        let root = |name: &str| format!("--local-build-root={}", self.folder.join(name).display());
        let (program, first): (&Path, Vec<String>) = match tool {
            Tool::Tenon => (Path::new(env!("CARGO_BIN_EXE_tenon")), vec![root("tenon")]),
            Tool::Just => (self.tools.just.as_deref().expect("justbuild"), vec![root("just")]),
            Tool::Baseline => (self.tools.baseline.as_deref().expect("a baseline"), vec![root("baseline")]),
            Tool::Ninja => (&self.tools.ninja, Vec::new()),
        };
        let mut command = Command::new(program);
        command.args(subcommand.split(' ').filter(|_| tool != Tool::Ninja)).args(more);
        if !matches!(subcommand.split(' ').next(), Some("version" | "gate")) {
            command.args(first).arg(format!("-j{}", self.settings.jobs));
        }
        self.time(command)
    }

    /// What the last command printed.
    pub fn printed(&self) -> String {
        String::from_utf8_lossy(&self.read("../log")).into_owned()
    }

    // `wait4` reaps the child, which the lint cannot see.
    #[allow(clippy::zombie_processes)]
    pub fn time(&self, mut command: Command) -> Result<Sample, String> {
        let log = File::create(self.folder.join("log")).expect("a log file");
        // A locale or a long environment would slow Ninja's commands down, which inherit it.
        command.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", self.folder).current_dir(self.path(""));
        command.stdin(Stdio::null()).stdout(log.try_clone().expect("a descriptor")).stderr(log);
        let start = Instant::now();
        let child = command.spawn().expect("starting the tool");
        let mut status = 0;
        // SAFETY: all zeroes is a valid `rusage`, and the child is ours and has not been waited for.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::wait4(child.id() as i32, &mut status, 0, &mut usage);
            usage
        };
        let seconds = start.elapsed().as_secs_f64();
        if status != 0 {
            return Err(format!("{command:?} failed:\n{}", self.printed()));
        }
        Ok(Sample { seconds, bytes: usage.ru_maxrss as f64 * 1024.0 })
    }
}
