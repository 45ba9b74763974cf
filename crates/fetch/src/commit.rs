//! Commits: fetching one with the `git` program, finding its trees, and finding a checkout's `HEAD`.

use std::fs;
use std::path::{Path, PathBuf};

use gix_hash::ObjectId;
use gix_object::Kind;

use super::description::{Commit, Subdir};
use super::locations::shown;
use super::{Failure, Fault, Git, GitError, Job, Result, StoredCopy, last_lines};
use tenon_base::text::quoted;
use tenon_repo::git::{GitTree, Layout, Objects, first_line, object_id};
use tenon_store::IoContext;

pub fn git(job: &Job) -> Git {
    let options = &job.context.options;
    let git = Git::detached(&options.base, &options.environment);
    if options.offline { git.env("GIT_ALLOW_PROTOCOL", "file") } else { git }
}

/// What git printed: on standard output if it succeeded, and otherwise on standard error.
pub fn run(git: Git) -> Result<std::result::Result<String, String>> {
    match git.line() {
        Ok(printed) => Ok(Ok(printed)),
        Err(GitError::Failed(complaint)) => Ok(Err(last_lines(complaint.as_bytes()))),
        Err(error @ GitError::NotStarted(_)) => Err(Failure::environment(error.to_string())
            .with(|error| error.help("install git, or add its folder to PATH".to_owned()))),
    }
}

pub fn is_local(url: &str) -> bool {
    ["/", "./", "../", "file://"].iter().any(|start| url.starts_with(start))
}

/// The bare repository that has the commit, fetched if need be.
pub fn fetch(job: &Job, commit: &Commit) -> Result<PathBuf> {
    let (cache, id) = (&job.context.cache, &commit.id.value);
    let repository = cache.git_repository(id);
    let _lock = cache.lock(id, job);
    if job.stored == StoredCopy::Use && top(&repository, id).is_ok() {
        return Ok(repository);
    }
    let mut urls = job.context.locations()?.order(&commit.urls);
    urls.retain(|url| is_local(url) || !job.context.options.offline);
    let mut failure = match urls[..] {
        [] => job.not_fetched(&format!("commit {id}")),
        _ => Failure::environment(format!("cannot fetch commit {id} of repository {}", quoted(job.name))),
    };
    let mut answered = 0;
    for url in &urls {
        job.report(&format!("fetching {}", shown(url)));
        let scratch = cache.scratch_folder()?;
        let fresh = scratch.path().join("new");
        let why = match fetch_into(job, &fresh, url, commit)? {
            Err(said) => said,
            Ok(()) if top(&fresh, id).is_err() => {
                answered += 1;
                format!("its branch {} does not hold that commit", quoted(commit.branch))
            }
            Ok(()) => {
                let parent = repository.parent().unwrap_or(&repository);
                fs::create_dir_all(parent).cannot("create", parent)?;
                // Mostly there is nothing to move away. If there is and it will not go, the next step says so.
                let _ = fs::rename(&repository, scratch.path().join("damaged"));
                let moved = fs::rename(&fresh, &repository);
                if moved.is_err() && top(&repository, id).is_err() {
                    moved.cannot("write", &repository)?;
                }
                return Ok(repository);
            }
        };
        failure = failure.with(|error| error.note(format!("{}: {why}", shown(url))));
    }
    if answered > 0 && answered == urls.len() {
        failure.fault = Fault::Description;
    }
    Err(failure.with(|error| error.at(commit.id.place)))
}

/// Makes a bare repository at `fresh` and fetches into it. The inner error is git's complaint.
fn fetch_into(job: &Job, fresh: &Path, url: &str, commit: &Commit) -> Result<std::result::Result<(), String>> {
    let format = if commit.id.value.kind() == gix_hash::Kind::Sha1 { "sha1" } else { "sha256" };
    run(git(job).env("GIT_DEFAULT_HASH", format).args(["init", "--quiet", "--bare", "--template="]).arg(fresh))?
        .map_err(|said| Failure::environment(format!("git cannot create a repository: {said}")))?;
    let fetch = |options: &[&str], wanted: &str| {
        let git = git(job)
            .arg("--git-dir")
            .arg(fresh)
            // These give one pack, and start nothing that goes on after the repository has been moved.
            .args(["-c", "fetch.unpackLimit=1", "-c", "gc.auto=0", "-c", "maintenance.auto=false"])
            .args(["fetch", "--quiet", "--no-tags", "--no-recurse-submodules"])
            .args(options);
        run(git.args(["--", url, &format!("+{wanted}:refs/fetched")]))
    };
    // The commit alone is far less than its history, but not every server hands out a commit by its id.
    if fetch(&["--depth=1"], &commit.id.value.to_string())?.is_ok() {
        return Ok(Ok(()));
    }
    Ok(fetch(&["--update-shallow"], commit.branch)?.map(drop))
}

pub fn top(repository: &Path, commit: &ObjectId) -> tenon_store::Result<GitTree> {
    let objects = Objects::open(repository, commit)?;
    let content = objects.read(commit, Kind::Commit)?;
    let tree = String::from_utf8_lossy(&content).lines().next().and_then(|line| object_id(line.strip_prefix("tree ")?));
    GitTree::new(
        objects,
        tree.ok_or_else(|| tenon_store::Error::Refused(format!("the commit {commit} names no tree")))?,
    )
}

/// The tree at `subdir` in `commit`.
pub fn tree(repository: &Path, commit: &ObjectId, subdir: &Subdir) -> Result<ObjectId> {
    top(repository, commit)?.subtree(&subdir.value)?.ok_or_else(|| {
        Failure::bad(format!("commit {commit} has no folder {}", quoted(&subdir.value)))
            .with(|error| error.at(subdir.place))
    })
}

/// The commit that is checked out, if the references are kept in plain files.
pub fn recorded_head(layout: &Layout) -> Option<ObjectId> {
    // As in git.
    const MAX_SYMBOLIC: usize = 5;
    let mut value = first_line(&layout.own.join("HEAD"))?;
    for _ in 0..MAX_SYMBOLIC {
        let Some(name) = value.strip_prefix("ref: ") else { break };
        value = first_line(&layout.common.join(name)).or_else(|| {
            let packed = fs::read_to_string(layout.common.join("packed-refs")).ok()?;
            packed.lines().find_map(|line| line.strip_suffix(name)?.strip_suffix(' ').map(str::to_owned))
        })?;
    }
    object_id(&value)
}

/// The commit that is checked out, however the references are kept.
pub fn head(job: &Job, layout: &Layout) -> Result<ObjectId> {
    if let Some(head) = recorded_head(layout) {
        return Ok(head);
    }
    let printed = run(git(job).arg("--git-dir").arg(&layout.own).args(["rev-parse", "--verify", "HEAD"]))?;
    printed.ok().as_deref().and_then(object_id).ok_or_else(|| {
        Failure::bad(format!("the checkout {} has no commit to read the root from", layout.top.display()))
    })
}
