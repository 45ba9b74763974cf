//! A [`Space`] for tests of the sandbox and the store: other users, other machines, and builds that are watched.

mod machine;
mod refusal;

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Gid, Pid, Signal, Uid};
use serde_json::{Value, json};

pub use self::machine::{Machine, Mount};
pub use self::refusal::{Refuse, enter_container_if_asked, has_landlock, has_namespaces, has_tracing, impose};
pub use crate::support::skip;
use crate::support::{Run, Space, TENON};

const NOBODY: u32 = 65534;
pub const SYSTEM_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Held open, since an ordinary user may have no way to the folder that it is in.
static PROGRAM: LazyLock<File> =
    LazyLock::new(|| File::open(std::env::var_os(RELEASE).unwrap_or(TENON.into())).unwrap());
/// Names an optimised tenon to test in place of the one that Cargo built.
const RELEASE: &str = "TENON_RELEASE_BINARY";

/// Whether the tenon under test is fit for the full sizes and the stated times.
pub fn is_optimised() -> bool {
    !cfg!(debug_assertions) || std::env::var_os(RELEASE).is_some()
}

/// Runs `test` on a thread whose user is `nobody`. It skips unless this process is root and may change its user.
pub fn as_nobody(test: impl FnOnce() + Send) {
    let runnable = PROGRAM.metadata().unwrap().permissions().mode() & 0o005 == 0o005;
    if !rustix::process::geteuid().is_root() {
        return skip("only root can run a test as another user");
    }
    let name = format!("{} as nobody", std::thread::current().name().unwrap_or_default());
    let body = || {
        let (user, group) = (Uid::from_raw(NOBODY), Gid::from_raw(NOBODY));
        // These calls change the one thread, and what it starts.
        let changed = rustix::thread::set_thread_groups(&[])
            .and_then(|()| rustix::thread::set_thread_res_gid(group, group, group))
            .and_then(|()| rustix::thread::set_thread_res_uid(user, user, user));
        if runnable && changed.is_ok() && tempfile::tempdir().is_ok() { test() } else { skip("cannot be nobody") }
    };
    let ended =
        std::thread::scope(|scope| std::thread::Builder::new().name(name).spawn_scoped(scope, body).unwrap().join());
    ended.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Runs `test` as the caller and, if that is root, as an ordinary user too.
pub fn each_user(test: impl Fn(Lab) + Sync) {
    test(Lab::new());
    // A caller who is not root is an ordinary user already.
    if rustix::process::geteuid().is_root() {
        as_nobody(|| test(Lab::new()));
    }
}

/// Runs `test` for each user to whom the machine gives the full sandbox.
pub fn sandboxed(test: impl Fn(Lab) + Sync) {
    each_user(|lab| if has_namespaces() && has_tracing() { test(lab) } else { skip("the full sandbox is refused") });
}

/// Runs `test` for each user whose actions can be traced, in whatever mode.
pub fn traced(test: impl Fn(Lab) + Sync) {
    each_user(|lab| if has_tracing() { test(lab) } else { skip("tracing is refused") });
}

/// Runs `test` for each user and each `--sandbox`.
pub fn each_mode(test: impl Fn(Lab) + Sync) {
    for mode in ["auto", "landlock", "plain", "off"] {
        println!("--sandbox={mode}");
        each_user(|lab| test(lab.with(&["--sandbox", mode])));
    }
}

/// A target that makes the file `out` of what `script` prints.
pub fn action(out: &str, deps: &[&str], script: &str) -> Value {
    json!({"type": "generic", "outs": [out], "deps": deps, "cmds": [format!("set -e; exec >'{out}'"), script]})
}

/// `target` with one more field. A map is quoted.
pub fn and(mut target: Value, field: &str, value: Value) -> Value {
    target[field] = if value.is_object() { json!({"type": "'", "$1": value}) } else { value };
    target
}

pub struct Lab {
    space: Space,
    /// Added to every command that builds.
    pub flags: Vec<String>,
    pub machine: Option<Machine>,
    pub refused: Vec<Refuse>,
    /// A command that waits until the test ends it, and that no other test uses.
    pub pause: String,
}

impl std::ops::Deref for Lab {
    type Target = Space;

    fn deref(&self) -> &Space {
        &self.space
    }
}

impl Lab {
    pub fn new() -> Lab {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let pause = format!("sleep 300.{:07}{:05}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Lab { space: Space::new(), flags: Vec::new(), machine: None, refused: Vec::new(), pause }
    }

    pub fn with(mut self, flags: &[&str]) -> Lab {
        self.flags.extend(flags.iter().map(|flag| (*flag).to_owned()));
        self
    }

    /// A path beside the workspace, as text for a script.
    pub fn place(&self, path: &str) -> String {
        self.outside(path).to_str().unwrap().to_owned()
    }

    /// The store in the usual build root.
    pub fn store(&self) -> PathBuf {
        self.outside("home/.cache/tenon/tenon-store-1")
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> &Lab {
        self.space.write(path, content);
        self
    }

    /// Writes a file beside the workspace.
    pub fn put(&self, path: &str, content: impl AsRef<[u8]>) -> &Lab {
        self.write(&format!("../{path}"), content)
    }

    /// Writes a shell script beside the workspace.
    pub fn tool(&self, path: &str, script: &str) -> &Lab {
        self.program(path, format!("#!/bin/sh\n{script}\n"))
    }

    /// Another process does the writing: a descriptor of ours, forked by another test, would make the file busy.
    pub fn program(&self, path: &str, content: impl AsRef<[u8]>) -> &Lab {
        self.put("program", content)
            .shell(&format!("mkdir -p \"$(dirname '{path}')\"; cat program >'{path}'; chmod 755 '{path}'"))
    }

    /// Runs `script` beside the workspace.
    pub fn shell(&self, script: &str) -> &Lab {
        let mut command = Command::new("/bin/sh");
        command.args(["-ec", script]).env("PATH", format!("{SYSTEM_PATH}:/usr/sbin:/sbin")).env_remove("TMPDIR");
        self.enter(&mut command, &self.outside(""));
        Run::from(command.output().unwrap()).ok();
        self
    }

    pub fn targets(&self, targets: Value) -> &Lab {
        self.json("TARGETS", targets);
        self
    }

    fn enter(&self, command: &mut Command, folder: &Path) {
        command.current_dir(folder);
        self.machine.iter().for_each(|machine| machine.enter(command, folder));
    }

    /// tenon in the workspace, with a cleared environment.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(format!("/proc/self/fd/{}", PROGRAM.as_raw_fd()));
        command.arg0("tenon").arg(args[0]);
        command.args(self.flags.iter().filter(|_| matches!(args[0], "build" | "install"))).args(&args[1..]);
        command.env_clear().env("PATH", SYSTEM_PATH).env("HOME", self.outside("home"));
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        self.enter(&mut command, &self.path(""));
        impose(&self.refused, &mut command);
        command
    }

    pub fn run(&self, args: &[&str]) -> Run {
        finish(&mut self.command(args))
    }

    /// Builds `target` and prints its one artifact.
    pub fn print(&self, target: &str) -> Run {
        self.run(&["build", "-p", target])
    }

    /// Builds a lone action, and prints what `script` does.
    pub fn script(&self, script: &str) -> Run {
        self.targets(json!({"it": action("out", &[], script)})).print("it")
    }

    /// The processes that are running [`Lab::pause`].
    pub fn paused(&self) -> Vec<Pid> {
        let wanted = self.pause.replace(' ', "\0") + "\0";
        let matching = |entry: fs::DirEntry| {
            let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
            (fs::read(entry.path().join("cmdline")).ok()? == wanted.as_bytes()).then_some(pid)
        };
        fs::read_dir("/proc").unwrap().flatten().filter_map(matching).collect()
    }

    /// Runs tenon, calls `meanwhile` when an action first pauses, and ends that pause and any later one.
    /// The test fails if no action pauses.
    #[track_caller]
    pub fn during(&self, args: &[&str], meanwhile: impl FnOnce()) -> Run {
        let mut meanwhile = Some(meanwhile);
        let run = self.end_pauses(args, || meanwhile.take().into_iter().for_each(|call| call()));
        assert!(meanwhile.is_none(), "no action paused, so nothing happened during the build:\n{}", run.stderr);
        run
    }

    /// Runs tenon, and ends at once the pause of any action that runs.
    pub fn without_pauses(&self, args: &[&str]) -> Run {
        self.end_pauses(args, || {})
    }

    fn end_pauses(&self, args: &[&str], mut at_each_pause: impl FnMut()) -> Run {
        let mut running = Running::start(&mut self.command(args));
        until("tenon ends", || {
            for pid in self.paused() {
                at_each_pause();
                let _ = rustix::process::kill_process(pid, Signal::KILL);
            }
            running.has_ended()
        });
        running.wait()
    }

    /// Runs tenon, and gives also the most memory that it was seen to use, in bytes, and its processor time.
    ///
    /// A run that ends before its memory is first sampled has measured nothing, and is made again.
    pub fn measure(&self, args: &[&str]) -> (Run, u64, Duration) {
        let mut runs = (0..10).map(|_| self.sample(args));
        runs.find(|(_, memory, _)| *memory > 0).expect("tenon's memory could not be sampled in any of ten runs")
    }

    fn sample(&self, args: &[&str]) -> (Run, u64, Duration) {
        let (mut running, mut most, mut ticks) = (Running::start(&mut self.command(args)), 0, 0);
        let folder = PathBuf::from(format!("/proc/{}", running.pid().as_raw_pid()));
        until("tenon ends", || {
            let [status, stat] =
                ["status", "stat"].map(|name| fs::read_to_string(folder.join(name)).unwrap_or_default());
            let peak =
                status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
            let times = stat.rsplit(')').next().unwrap().split_whitespace().skip(11).take(2);
            most = most.max(peak.unwrap_or(0u64) << 10);
            ticks = ticks.max(times.map(|time| time.parse::<u64>().unwrap()).sum());
            running.has_ended()
        });
        (running.wait(), most, Duration::from_millis(10 * ticks))
    }
}

pub fn finish(command: &mut Command) -> Run {
    Running::start(command).wait()
}

/// Has `command` make a system call before it starts. `call` must not allocate or lock.
pub fn before_start(command: &mut Command, mut call: impl FnMut() -> rustix::io::Result<()> + Send + Sync + 'static) {
    // SAFETY: the callers only make system calls, which is allowed between `fork` and `execve`.
    unsafe { command.pre_exec(move || Ok(call()?)) };
}

/// Waits for `condition`, for far longer than a loaded machine needs.
#[track_caller]
pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(240), "waited in vain until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Waits until files written so far are old enough for tenon to trust their stamps.
pub fn settle() {
    std::thread::sleep(Duration::from_millis(3100));
}

/// A process whose output goes to files, and which is killed if the test fails.
pub struct Running {
    child: Child,
    printed: [File; 2],
}

impl Running {
    pub fn start(command: &mut Command) -> Running {
        let printed = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdout(printed[0].try_clone().unwrap()).stderr(printed[1].try_clone().unwrap());
        Running { child: command.spawn().unwrap(), printed }
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn kill(mut self) -> Run {
        self.child.kill().unwrap();
        self.wait()
    }

    pub fn wait(mut self) -> Run {
        use std::os::unix::fs::FileExt;
        let code = self.child.wait().unwrap().code();
        let [stdout, stderr] = self.printed.each_ref().map(|file| {
            let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            String::from_utf8_lossy(&bytes).into_owned()
        });
        assert!(!stderr.contains("panicked at"), "{stderr}");
        Run { code, stdout, stderr }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Everything below `folder` that is not a folder, sorted.
pub fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).min_depth(1).into_iter().flatten();
    let mut found: Vec<PathBuf> =
        entries.filter(|entry| !entry.file_type().is_dir()).map(walkdir::DirEntry::into_path).collect();
    found.sort();
    found
}

/// A line for each file below `folder`: its path, a `*` if it is executable, and its content or target.
pub fn contents(folder: &Path) -> Vec<String> {
    let describe = |file: PathBuf| {
        let name = file.strip_prefix(folder).unwrap().display();
        if let Ok(target) = fs::read_link(&file) {
            return format!("{name} -> {}", target.display());
        }
        let star = if file.metadata().unwrap().permissions().mode() & 0o100 == 0 { "" } else { "*" };
        format!("{name}{star}: {}", String::from_utf8_lossy(&fs::read(&file).unwrap()))
    };
    files(folder).into_iter().map(describe).collect()
}

#[derive(Clone, Copy, Debug)]
pub enum Damage {
    Delete,
    Empty,
    Halve,
    Flip,
    /// What a power cut leaves of a file whose size reached the disk before its data.
    Zero,
}

impl Damage {
    pub const ALL: [Damage; 5] = [Damage::Delete, Damage::Empty, Damage::Halve, Damage::Flip, Damage::Zero];

    /// In place, keeping the time of modification.
    pub fn apply(self, path: &Path, random: &mut fastrand::Rng) {
        let (Ok(mut bytes), Ok(before)) = (fs::read(path), path.metadata()) else { return };
        match self {
            Damage::Delete => return fs::remove_file(path).unwrap(),
            Damage::Empty => bytes.clear(),
            Damage::Halve => bytes.truncate(bytes.len() / 2),
            Damage::Flip => random.choice(0..bytes.len()).into_iter().for_each(|at| bytes[at] ^= 1 << random.u8(..8)),
            Damage::Zero => bytes.fill(0),
        }
        fs::set_permissions(path, fs::Permissions::from_mode(before.permissions().mode() | 0o600)).unwrap();
        fs::write(path, bytes).unwrap();
        File::open(path).unwrap().set_modified(before.modified().unwrap()).unwrap();
    }
}
