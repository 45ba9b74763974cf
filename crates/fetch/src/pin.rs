//! Finding out what a tag, a branch or a URL stands for now, so that a description can pin it.

use std::sync::{Arc, OnceLock};

use super::cache::Cache;
use super::locations::shown;
use super::{Context, Failure, Job, Options, Result, Say, StoredCopy, commit, distfile};
use tenon_base::text::{quoted, suggest};
use tenon_store::Store;

/// What to take from a git repository.
#[derive(Clone, Copy)]
pub enum Reference<'a> {
    DefaultBranch,
    Branch(&'a str),
    Tag(&'a str),
    /// A description's field `"branch"` may name either.
    BranchOrTag(&'a str),
}

pub struct PinnedCommit {
    /// The branch or the tag. It starts with `refs/` if the plain name could come to mean something else.
    pub name: String,
    pub commit: String,
}

/// Both hashes are in hexadecimal.
pub struct PinnedFile {
    pub git_blob: String,
    pub sha256: String,
}

pub struct Pinner<'a> {
    context: Context,
    progress: Say<'a>,
}

impl<'a> Pinner<'a> {
    pub fn new(options: Options, store: &Arc<Store>, progress: Say<'a>) -> Pinner<'a> {
        Pinner { context: Context { options, cache: Cache::new(store.clone()), locations: OnceLock::new() }, progress }
    }

    /// `name` is the repository's, for messages.
    fn job<'j>(&'j self, name: &'j str) -> Job<'j> {
        Job { context: &self.context, name, progress: self.progress, stored: StoredCopy::Use }
    }

    pub fn commit(&self, name: &str, url: &str, reference: Reference) -> Result<PinnedCommit> {
        let job = self.job(name);
        job.report(&format!("asking {}", shown(url)));
        let ask = commit::git(&job).args(["ls-remote", "--symref", "--", url, "HEAD", "refs/heads/*", "refs/tags/*"]);
        let listing = commit::run(ask)?
            .map_err(|said| Failure::environment(format!("cannot read the git repository {}: {said}", shown(url))))?;
        choose(&listing, reference).map_err(|failure| failure.with(|error| error.note(format!("in {}", shown(url)))))
    }

    /// Downloads `url`, and keeps the file so that setting it up needs no second download.
    pub fn file(&self, name: &str, url: &str) -> Result<PinnedFile> {
        distfile::pin(&self.job(name), url)
    }
}

/// Finds `reference` in what `git ls-remote --symref` has printed.
fn choose(listing: &str, reference: Reference) -> Result<PinnedCommit> {
    const BRANCHES: &str = "refs/heads/";
    const TAGS: &str = "refs/tags/";
    let lines = || listing.lines().filter_map(|line| line.split_once('\t'));
    let (name, what, folders): (&str, &str, &[&str]) = match reference {
        Reference::Branch(name) => (name, "branch", &[BRANCHES]),
        Reference::Tag(name) => (name, "tag", &[TAGS]),
        Reference::BranchOrTag(full) if let Some(name) = full.strip_prefix(TAGS) => (name, "tag", &[TAGS]),
        Reference::BranchOrTag(full) if let Some(name) = full.strip_prefix(BRANCHES) => (name, "branch", &[BRANCHES]),
        Reference::BranchOrTag(name) => (name, "branch or tag", &[BRANCHES, TAGS]),
        Reference::DefaultBranch => {
            let head =
                lines().find(|(_, name)| *name == "HEAD").and_then(|(to, _)| to.strip_prefix("ref: refs/heads/"));
            let unnamed = || Failure::bad("there is no default branch").with(|it| it.help("pass --branch".to_owned()));
            (head.ok_or_else(unnamed)?, "branch", &[BRANCHES])
        }
    };
    let id_of = |wanted: String| lines().find(|(_, name)| *name == wanted).map(|(id, _)| id);
    // An annotated tag is listed twice, and its commit is the entry that ends in `^{}`.
    let find = |folder: &&str| id_of(format!("{folder}{name}^{{}}")).or_else(|| id_of(format!("{folder}{name}")));
    let (branch, tag) = (find(&BRANCHES), find(&TAGS));
    if folders.len() > 1 && branch.zip(tag).is_some_and(|(branch, tag)| branch != tag) {
        let help = "name the repository, and say which is meant with --tag or --branch".to_owned();
        return Err(Failure::bad(format!("{} is both a branch and a tag", quoted(name))).with(|error| error.help(help)));
    }
    if let Some(commit) = folders.iter().find_map(find) {
        let name = match folders {
            [TAGS] => format!("{TAGS}{name}"),
            [BRANCHES] if tag.is_some() => format!("{BRANCHES}{name}"),
            _ => name.to_owned(),
        };
        return Ok(PinnedCommit { name, commit: commit.to_owned() });
    }
    let known = lines().filter_map(|(_, name)| folders.iter().find_map(|folder| name.strip_prefix(folder)));
    let help = suggest(name, known.filter(|name| !name.ends_with("^{}")));
    Err(Failure::bad(format!("there is no {what} {}", quoted(name))).with(|error| error.help(help)))
}
