//! From a job and the launcher to what is handed to `execve`.

use std::ffi::CString;

use super::protocol::Request;
use super::view::Needs;
use tenon_action::job::Job;
use tenon_base::path;

pub const DEFAULT_LAUNCHER: [&str; 2] = ["env", "--"];
/// Where `env` searches when there is no `PATH`.
const DEFAULT_PATH: &str = "/bin:/usr/bin";
/// The most that Linux takes in one argument, with its final NUL (`MAX_ARG_STRLEN` with 4 kB pages).
const MAX_ARGUMENT: usize = 128 << 10;

/// A job's command behind the launcher.
pub struct Command<'a> {
    pub words: Vec<&'a str>,
    env: &'a [(&'a str, &'a str)],
    launcher: &'a [String],
    /// Further folders that it sees as if they were on its `PATH`.
    pub shown: &'a [String],
}

impl<'a> Command<'a> {
    /// The default launcher only searches `PATH`, which the worker does itself: that saves a third of the cost of
    /// a small action. It is needed only for a first word that `env` would not take for a program.
    pub fn new(launcher: &'a [String], words: &[&'a str], env: &'a [(&'a str, &'a str)]) -> Command<'a> {
        let names_program = words.first().is_some_and(|word| !word.contains('=') && *word != "-");
        let launcher = if launcher == DEFAULT_LAUNCHER && names_program { &[] } else { launcher };
        Command {
            words: launcher.iter().map(String::as_str).chain(words.iter().copied()).collect(),
            env,
            launcher,
            shown: &[],
        }
    }

    /// The values that the action's environment and the launcher give to `name`.
    pub fn values(&self, name: &str) -> Vec<&'a str> {
        let own = self.env.iter().filter(|(key, _)| *key == name).map(|(_, value)| *value);
        own.chain(self.launcher.iter().filter_map(|word| word.strip_prefix(name)?.strip_prefix('='))).collect()
    }

    pub fn needs(&self, job: &Job) -> Needs<'a> {
        Needs {
            paths: self.values("PATH").into_iter().chain(self.shown.iter().map(String::as_str)).collect(),
            rustup_homes: self.values("RUSTUP_HOME"),
            network: job.uses_network(),
            checkout: job.sees_checkout(),
        }
    }

    /// The paths at which to look for the program `name`, in order.
    pub fn candidates(&self, name: &str) -> Vec<String> {
        if name.contains('/') {
            return vec![name.to_owned()];
        }
        let mut paths = self.values("PATH");
        // The launcher belongs to the machine, and must be found whatever the action's `PATH` is.
        if paths.is_empty() || !self.launcher.is_empty() {
            paths.push(DEFAULT_PATH);
        }
        let folders = paths.into_iter().flat_map(|path| path.split(':'));
        folders.map(|folder| if folder.is_empty() { name.to_owned() } else { format!("{folder}/{name}") }).collect()
    }

    /// Fails, with a message, if a word cannot be passed to a program.
    pub fn request(&self, cwd: &[u8], tmpdir: Option<&[u8]>, renew: bool) -> Result<Request, String> {
        fn text(bytes: impl Into<Vec<u8>>) -> Result<CString, String> {
            CString::new(bytes).map_err(|_| "the command or its environment holds a NUL character".to_owned())
        }
        let mut env: Vec<Vec<u8>> = self.env.iter().map(|(name, value)| format!("{name}={value}").into()).collect();
        env.extend(tmpdir.filter(|_| self.values("TMPDIR").is_empty()).map(|folder| [b"TMPDIR=", folder].concat()));
        Ok(Request {
            candidates: self.candidates(self.words[0]).into_iter().map(text).collect::<Result<_, _>>()?,
            arguments: self.arguments().into_iter().map(text).collect::<Result<_, _>>()?,
            env: env.into_iter().map(text).collect::<Result<_, _>>()?,
            cwd: text(cwd)?,
            renew,
        })
    }

    /// A script for `sh -c` or `sh -ec` that is too long for one argument is passed in pieces, which the shell joins.
    fn arguments(&self) -> Vec<Vec<u8>> {
        let bytes = |words: &[&str]| words.iter().map(|word| word.as_bytes().to_vec()).collect::<Vec<_>>();
        match self.words[..] {
            [.., shell, "-c" | "-ec", script]
                if script.len() >= MAX_ARGUMENT && matches!(path::basename(shell), "sh" | "bash" | "dash") =>
            {
                let pieces = script.as_bytes().chunks(MAX_ARGUMENT - 1);
                let joined: String = (1..=pieces.len()).map(|number| format!("${{{number}}}")).collect();
                let mut arguments = bytes(&self.words[..self.words.len() - 1]);
                arguments.extend(bytes(&[&format!("eval \"set --;{joined}\""), shell]));
                arguments.extend(pieces.map(<[u8]>::to_vec));
                arguments
            }
            _ => bytes(&self.words),
        }
    }

    /// The exit code and the message for a program that `execve` refused with `errno`, with the codes of `env`.
    pub fn explain(&self, errno: i32) -> (i32, String) {
        let program = self.words[0];
        let cause = match errno {
            libc::ENOENT if !program.contains('/') => {
                let paths = self.values("PATH");
                format!("not found in PATH ({})", paths.first().unwrap_or(&DEFAULT_PATH))
            }
            libc::E2BIG => format!(
                "the command is too long, with {} bytes: the kernel's limit is {MAX_ARGUMENT} bytes for one argument, \
                 and a quarter of `ulimit -s` for all of them and the environment; pass the arguments in a file",
                self.words.iter().map(|word| word.len() + 1).sum::<usize>()
            ),
            _ => std::io::Error::from_raw_os_error(errno).to_string(),
        };
        (if errno == libc::ENOENT { 127 } else { 126 }, format!("cannot run {program}: {cause}"))
    }
}
