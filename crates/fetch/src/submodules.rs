//! Filling a commit's tree with its submodules, for the pragma `"submodules"`.

use std::path::Path;

use foldhash::HashMap;

use super::description::{Commit, Placed};
use super::draft::Draft;
use super::locations::resolve;
use super::{Failure, Job, Result, commit};
use tenon_base::text::quoted;
use tenon_base::{Sym, path};
use tenon_repo::git::object_id;

/// Far beyond real use. It also ends a chain of submodules that never would.
const MAX_NESTING: usize = 16;

/// Puts the tree of `commit` at the folder `at` of `draft`, with the trees of its submodules in their places.
pub fn add_commit(job: &Job, draft: &mut Draft, commit: &Commit, at: &str, nesting: usize) -> Result<()> {
    if nesting > MAX_NESTING {
        return Err(Failure::bad(format!("submodules are nested deeper than the limit of {MAX_NESTING}")));
    }
    let repository = commit::fetch(job, commit)?;
    draft.add_tree_at(at, &commit::top(&repository, &commit.id.value)?)?;
    let id = commit.id.value.to_string();
    let listing = ask(job, &repository, &["ls-tree", "-r", "-z", &id])?.map_err(Failure::environment)?;
    let submodules = listing.split('\0').filter_map(|entry| entry.strip_prefix("160000 commit ")?.split_once('\t'));
    let urls = urls_by_path(job, &repository, &id)?;
    for (id, folder) in submodules {
        let whole = path::join(at, folder);
        let refuse = |why: &str| {
            Failure::bad(format!("the submodule {} {why}", quoted(&whole))).with(|error| error.at(commit.id.place))
        };
        let url = resolve(commit.urls[0], urls.get(folder).ok_or_else(|| refuse("has no URL in .gitmodules"))?);
        // As git does, a repository from the network is kept from naming one on this machine.
        if commit::is_local(&url) && !commit::is_local(commit.urls[0]) {
            return Err(refuse("lies on this machine, though its repository does not"));
        }
        let id = Placed { value: object_id(id).ok_or_else(|| refuse("names no commit"))?, place: commit.id.place };
        let inner = Commit { id, branch: "HEAD", urls: vec![Sym::new(&url).as_str()] };
        add_commit(job, draft, &inner, &whole, nesting + 1)
            .map_err(|failure| failure.with(|error| error.note(format!("in the submodule {}", quoted(&whole)))))?;
    }
    Ok(())
}

fn ask(job: &Job, repository: &Path, arguments: &[&str]) -> Result<std::result::Result<String, String>> {
    commit::run(commit::git(job).arg("--git-dir").arg(repository).args(arguments))
}

/// What the `.gitmodules` of `commit` says. A commit without that file has no URLs.
fn urls_by_path(job: &Job, repository: &Path, commit: &str) -> Result<HashMap<String, String>> {
    let blob = format!("{commit}:.gitmodules");
    let text = ask(job, repository, &["config", "-z", "--list", "--blob", &blob])?.unwrap_or_default();
    let settings: HashMap<&str, &str> = text.split('\0').filter_map(|setting| setting.split_once('\n')).collect();
    let entry = |(key, folder): (&&str, &&str)| {
        let url = settings.get(&*format!("{}.url", key.strip_suffix(".path")?))?;
        Some((folder.trim_end_matches('/').to_owned(), (*url).to_owned()))
    };
    Ok(settings.iter().filter_map(entry).collect())
}
