//! Running the `git` program. Nothing else in tenon starts it.

use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use super::Environment;

/// The variables that say which checkout is meant. A hook has them set, relative to the folder that it started in.
const CHECKOUT_VARIABLES: [&str; 3] = ["GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE"];
/// The further variables that point git at the objects and references of the caller's repository.
const REPOSITORY_VARIABLES: [&str; 9] = [
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_COMMON_DIR",
    "GIT_GRAFT_FILE",
    "GIT_IMPLICIT_WORK_TREE",
    "GIT_NAMESPACE",
    "GIT_OBJECT_DIRECTORY",
    "GIT_PREFIX",
    "GIT_QUARANTINE_PATH",
    "GIT_SHALLOW_FILE",
];

#[derive(Debug, thiserror::Error)]
pub enum GitError {
    #[error("cannot run git: {0}")]
    NotStarted(io::Error),
    /// Holds what git printed on standard error.
    #[error("{0}")]
    Failed(String),
}

/// One run of git, which reads no input.
pub struct Git(Command);

impl Git {
    /// Works on the repository that git finds from this process's folder and environment.
    pub fn here() -> Git {
        let mut command = Command::new("git");
        command.stdin(Stdio::null()).args(["--no-pager", "--no-optional-locks"]);
        Git(command)
    }

    /// Works on the checkout around `folder`, even if tenon runs in a hook.
    pub fn in_checkout(folder: &Path) -> Git {
        Git::here().without(&CHECKOUT_VARIABLES).args([OsStr::new("-C"), folder.as_ref()])
    }

    /// Works on a repository that the arguments name, and on nothing of the caller's repository.
    /// The rest of `environment` brings the user's credentials, proxies and URL rewriting.
    pub(super) fn detached(folder: &Path, environment: &Environment) -> Git {
        let mut git = Git::here();
        git.0.current_dir(folder).env_clear().envs(environment);
        git.without(&CHECKOUT_VARIABLES).without(&REPOSITORY_VARIABLES)
    }

    fn without(mut self, variables: &[&str]) -> Git {
        for name in variables {
            self.0.env_remove(name);
        }
        self
    }

    pub(super) fn env(mut self, name: &str, value: &str) -> Git {
        self.0.env(name, value);
        self
    }

    pub fn arg(self, arg: impl Into<OsString>) -> Git {
        self.args([arg.into()])
    }

    pub fn args<S: AsRef<OsStr>>(mut self, args: impl IntoIterator<Item = S>) -> Git {
        self.0.args(args);
        self
    }

    /// Runs git, and returns its standard output.
    pub fn bytes(mut self) -> Result<Vec<u8>, GitError> {
        let output = self.0.output().map_err(GitError::NotStarted)?;
        if !output.status.success() {
            return Err(GitError::Failed(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
        }
        Ok(output.stdout)
    }

    /// Runs git, and returns its standard output as text. Bytes that are not UTF-8 become U+FFFD.
    pub fn text(self) -> Result<String, GitError> {
        Ok(String::from_utf8_lossy(&self.bytes()?).into_owned())
    }

    /// Like [`Git::text`], without the white space at the end.
    pub fn line(self) -> Result<String, GitError> {
        Ok(self.text()?.trim_end().to_owned())
    }
}
