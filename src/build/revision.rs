//! A commit of the checkout that a workspace lies in. Names are resolved by `git`, which knows all their forms.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{Error, Result};
use crate::base::text::{quoted, suggest};
use crate::repo::RootSpec;

#[derive(Debug)]
pub struct Revision {
    /// The top of the checkout, with no symlink in it.
    top: PathBuf,
    pub commit: String,
}

/// Standard output, or what git said.
fn git<S: AsRef<OsStr>>(folder: &Path, args: impl IntoIterator<Item = S>) -> io::Result<Vec<u8>> {
    let mut command = Command::new("git");
    // In a hook these are set, and relative to another folder.
    command.env_remove("GIT_DIR").env_remove("GIT_WORK_TREE").env_remove("GIT_INDEX_FILE");
    let output = command.arg("-C").arg(folder).arg("--no-optional-locks").args(args).stdin(Stdio::null()).output()?;
    let said = || io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned());
    if output.status.success() { Ok(output.stdout) } else { Err(said()) }
}

fn line<S: AsRef<OsStr>>(folder: &Path, args: impl IntoIterator<Item = S>) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&git(folder, args)?).trim_end().to_owned())
}

/// `path` with no symlink in the part of it that exists.
fn real(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolve =
        |part: &Path| Some(part.canonicalize().ok()?.join(path.strip_prefix(part).ok()?).components().collect());
    path.ancestors().find_map(resolve).unwrap_or_else(|| path.clone())
}

impl Revision {
    pub fn find(folder: &Path, name: &str) -> Result<Revision> {
        let top = git(folder, ["rev-parse", "--show-toplevel"]).map_err(|cause| match cause.kind() {
            io::ErrorKind::NotFound => Error::environment("--since needs git, which is not installed"),
            _ => Error::usage(format!("--since needs a workspace in a git checkout\n  = git says: {cause}")),
        })?;
        let top = real(Path::new(OsStr::from_bytes(top.strip_suffix(b"\n").unwrap_or(&top))));
        // In two steps, since a suffix would change the meaning of a name such as `:/text`.
        let resolve = |name: &str| line(&top, ["rev-parse", "--verify", "--quiet", "--end-of-options", name]).ok();
        let object = resolve(name).filter(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()));
        match object.and_then(|id| resolve(&format!("{id}^{{commit}}"))) {
            Some(commit) => Ok(Revision { top, commit }),
            None => {
                let known = line(&top, ["for-each-ref", "--format=%(refname:short)"]).unwrap_or_default();
                let remote =
                    known.lines().find(|known| known.strip_suffix(name).is_some_and(|rest| rest.ends_with('/')));
                let help = suggest(name, known.lines().chain(["HEAD"]))
                    .or(remote.map(|remote| format!("did you mean {}?", quoted(remote))))
                    .unwrap_or("name a branch, tag or commit; a shallow clone may have to fetch it first".to_owned());
                Err(Error::usage(format!("there is no revision {}\n  = help: {help}", quoted(name))))
            }
        }
    }

    /// `COMMIT:PATH`, unless git has no say about `path`: it is outside the checkout, or ignored and not in the commit.
    fn object(&self, path: &Path) -> Option<std::ffi::OsString> {
        let path = real(path);
        let inside = path.strip_prefix(&self.top).ok()?;
        let mut name = std::ffi::OsString::from(format!("{}:", self.commit));
        name.push(inside);
        let is_committed = git(&self.top, [OsStr::new("rev-parse"), "--verify".as_ref(), &name]).is_ok();
        let is_ignored = || git(&self.top, [OsStr::new("check-ignore"), "--quiet".as_ref(), path.as_ref()]).is_ok();
        (is_committed || !is_ignored()).then_some(name)
    }

    /// The content that the file at `path` had.
    pub fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let Some(name) = self.object(path) else { return std::fs::read(path) };
        git(&self.top, [OsStr::new("cat-file"), "blob".as_ref(), &name]).map_err(|_| io::ErrorKind::NotFound.into())
    }

    /// The root as it was. A folder that the commit lacks was empty.
    pub fn root(&self, root: &RootSpec) -> RootSpec {
        let RootSpec::Folder { path, ignore_special } = root else { return root.clone() };
        if let Some(inner) = self.submodule_around(&real(path)) {
            return inner.root(root);
        }
        let Some(name) = self.object(path) else { return root.clone() };
        let tree = line(&self.top, [OsStr::new("rev-parse"), "--verify".as_ref(), &name])
            .or_else(|_| line(&self.top, ["hash-object", "-t", "tree", "/dev/null"]));
        RootSpec::Git {
            tree: tree.unwrap_or_default(),
            repository: Some(self.top.clone()),
            ignore_special: *ignore_special,
        }
    }

    /// The outermost submodule that holds `path`, at the commit that this one names for it.
    fn submodule_around(&self, path: &Path) -> Option<Revision> {
        let below = path.ancestors().take_while(|folder| folder.starts_with(&self.top) && *folder != self.top);
        let top = below.filter(|folder| folder.join(".git").exists()).last()?;
        let entry = line(
            &self.top,
            [OsStr::new("--literal-pathspecs"), "ls-tree".as_ref(), self.commit.as_ref(), top.as_ref()],
        )
        .ok()?;
        let commit = entry.strip_prefix("160000 commit ")?.split('\t').next()?.to_owned();
        line(top, ["cat-file", "-e", &commit]).ok().map(|_| Revision { top: top.to_owned(), commit })
    }
}
