//! Making a root of each type, and knowing one that was made before.

use std::path::{Path, PathBuf};

use gix_hash::ObjectId;

use super::description::{KnownBy, Placed, Source, Special, Subdir, Wanted};
use super::draft::Draft;
use super::{Context, Failure, Job, Result, StoredCopy, archive, command, commit, distfile, submodules};
use tenon_base::path;
use tenon_repo::git::{GitTree, Layout, Objects};
use tenon_repo::{EntryKind, RootSpec, mend};
use tenon_store::{Digest, Hasher, IoContext, Kind, Object, StatCache, Store, Tree};

/// The root, if having it takes no work. Whatever goes wrong here goes wrong again, with a message, in [`make`].
pub fn present(context: &Context, wanted: &Wanted) -> Option<RootSpec> {
    let cache = &context.cache;
    match &wanted.source {
        Source::Given(root) => Some(root.clone()),
        Source::Commit(commit, subdir) => {
            let tree = cache.git_tree(&commit_key(&commit.id.value, &subdir.value))?;
            let repository = cache.git_repository(&commit.id.value);
            repository.is_dir().then(|| git_root(tree, repository, wanted))
        }
        Source::Folder(folder) => {
            let (layout, subdir) = checkout(folder).ok()??;
            let key = commit_key(&commit::recorded_head(&layout)?, &subdir);
            if resolves(wanted) {
                return Some(stored_root(cache.object(&resolved_key(&key, wanted))?, &cache.fetched));
            }
            Some(git_root(cache.git_tree(&key)?, layout.top, wanted))
        }
        Source::Python(lock) => Some(stored_root(cache.object(&lock.key(context).ok()?)?, &cache.fetched)),
        _ => Some(stored_root(cache.object(&key(wanted))?, &cache.fetched)),
    }
}

pub fn make(job: &Job, wanted: &Wanted) -> Result<RootSpec> {
    let cache = &job.context.cache;
    let _lock = if let Source::Promise(promise) = &wanted.source { cache.lock(&promise.id.value, job) } else { None };
    if let Some(root) = present(job.context, wanted).filter(|_| job.stored == StoredCopy::Use) {
        return Ok(root);
    }
    let files = |files| {
        let tree = Tree::new(files).map_err(|name| Failure::bad(format!("{name:?} cannot be the name of a file")))?;
        Draft::new(cache, &cache.fetched).keep(&tree.encode(), Kind::Tree)
    };
    let tree = match &wanted.source {
        Source::Given(root) => return Ok(root.clone()),
        Source::Folder(folder) => return fix_folder(job, folder, wanted),
        Source::Commit(commit, subdir) => {
            let repository = commit::fetch(job, commit)?;
            let tree = commit::tree(&repository, &commit.id.value, subdir)?.to_string();
            cache.remember_git_tree(&commit_key(&commit.id.value, &subdir.value), &tree)?;
            return Ok(git_root(tree, repository, wanted));
        }
        Source::WithSubmodules(commit, subdir) => {
            let mut draft = Draft::new(cache, &cache.fetched);
            submodules::add_commit(job, &mut draft, commit, "", 0)?;
            draft.enter(subdir)?;
            draft.finish(wanted.special)?
        }
        Source::Archive(file, subdir) => {
            let packed = cache.fetched.path(tenon_store::Area::Blobs, &distfile::obtain(job, file)?.digest);
            job.report(&format!("unpacking {}", file.name));
            let mut draft = Draft::new(cache, &cache.fetched);
            archive::unpack(&packed, &mut draft)
                .map_err(|failure| failure.with(|error| error.note(format!("while unpacking {}", file.name))))?;
            draft.enter(subdir)?;
            draft.finish(wanted.special)?
        }
        Source::File { file, name, executable } => {
            let kind = if *executable { Kind::Executable } else { Kind::File };
            files(vec![(name.to_string(), distfile::obtain(job, file)?.with_kind(kind))])?
        }
        Source::Distdir(archives) => files(
            archives
                .iter()
                .map(|file| Ok((file.name.to_owned(), distfile::obtain(job, file)?)))
                .collect::<Result<_>>()?,
        )?,
        Source::Python(lock) => {
            let (key, tree) = (lock.key(job.context)?, lock.make(job)?.0);
            // The lock may have been edited meanwhile.
            if lock.key(job.context)? == key {
                cache.remember_object(&key, &tree)?;
            }
            return Ok(stored_root(tree, &cache.fetched));
        }
        Source::Promise(promise) => command::run(job, promise)?.finish(wanted.special)?,
    };
    cache.remember_object(&key(wanted), &tree)?;
    Ok(stored_root(tree, &cache.fetched))
}

/// Reads all of a fetched root, which checks it.
pub fn is_whole(root: &RootSpec) -> bool {
    let Ok(tree) = mend::open(root, None) else { return false };
    let mut folders = vec![String::new()];
    while let Some(folder) = folders.pop() {
        let Ok(entries) = tree.list(&folder) else { return false };
        for (name, kind) in entries {
            match kind {
                EntryKind::Folder => folders.push(path::join(&folder, &name)),
                EntryKind::File | EntryKind::Symlink if tree.check(&path::join(&folder, &name)).is_err() => {
                    return false;
                }
                _ => {}
            }
        }
    }
    true
}

/// A `file` root with fixed content: what `HEAD` has there if the folder is in a checkout, else what it holds now.
fn fix_folder(job: &Job, folder: &Path, wanted: &Wanted) -> Result<RootSpec> {
    let cache = &job.context.cache;
    let Some((layout, subdir)) = checkout(folder)? else {
        // Each edit makes a new tree, so these belong where `gc` collects them.
        let mut draft = Draft::new(cache, &cache.main);
        let stamps = StatCache::new(&cache.main, folder.as_os_str().as_encoded_bytes());
        draft.add_folder(folder, Some(&stamps).filter(|_| job.stored == StoredCopy::Use))?;
        stamps.save(&cache.main)?;
        return Ok(stored_root(draft.finish(wanted.special)?, &cache.main));
    };
    let head = commit::head(job, &layout)?;
    let key = commit_key(&head, &subdir);
    let tree = commit::tree(&layout.top, &head, &Subdir { value: subdir, place: wanted.place }).map_err(|failure| {
        failure.with(|error| error.note(format!("a fixed root in a checkout is read from HEAD: {}", folder.display())))
    })?;
    if !resolves(wanted) {
        cache.remember_git_tree(&key, &tree.to_string())?;
        return Ok(git_root(tree.to_string(), layout.top, wanted));
    }
    let mut draft = Draft::new(cache, &cache.fetched);
    draft.add_tree_at("", &GitTree::new(Objects::open(&layout.top, &tree)?, tree)?)?;
    let resolved = draft.finish(wanted.special)?;
    cache.remember_object(&resolved_key(&key, wanted), &resolved)?;
    Ok(stored_root(resolved, &cache.fetched))
}

/// The checkout that holds `folder`, and the path from its top.
fn checkout(folder: &Path) -> Result<Option<(Layout, String)>> {
    let real = folder.canonicalize().cannot("read", folder).map_err(|error| Failure::bad(error.to_string()))?;
    let Some(layout) = Layout::around(&real) else { return Ok(None) };
    let subdir = real.strip_prefix(&layout.top).unwrap_or(&real).to_string_lossy().into_owned();
    Ok(Some((layout, subdir)))
}

fn resolves(wanted: &Wanted) -> bool {
    matches!(wanted.special, Special::ResolveUpwards | Special::ResolveAll)
}

fn git_root(tree: String, repository: PathBuf, wanted: &Wanted) -> RootSpec {
    RootSpec::Git { tree, repository: Some(repository), ignore_special: wanted.special == Special::Ignore }
}

/// The pragma has been applied to the tree itself.
fn stored_root(tree: Object, store: &Store) -> RootSpec {
    RootSpec::Stored { tree, store: store.build_root().to_owned(), ignore_special: false }
}

fn commit_key(commit: &ObjectId, subdir: &str) -> Digest {
    Hasher::new("tree of a commit 1").bytes(commit.as_slice()).text(subdir).finish()
}

fn resolved_key(commit_key: &Digest, wanted: &Wanted) -> Digest {
    Hasher::new("resolved tree 1").digest(commit_key).number(wanted.special as u64).finish()
}

/// Covers all that the content of a fetched tree depends on, and nothing about where it comes from.
fn key(wanted: &Wanted) -> Digest {
    let mut hasher = Hasher::new("fetched tree 1");
    hasher.number(wanted.special as u64);
    match &wanted.source {
        Source::Archive(_, Placed { value: subdir, .. }) => hasher.text("archive").text(subdir),
        Source::File { name, executable, .. } => hasher.text("file").text(name).number(u64::from(*executable)),
        Source::WithSubmodules(commit, subdir) => {
            hasher.text("submodules").digest(&commit_key(&commit.id.value, &subdir.value))
        }
        Source::Promise(promise) => hasher.text("git tree").bytes(promise.id.value.as_slice()),
        Source::Distdir(files) => hasher.text("distdir").texts(files.iter().map(|file| file.name)),
        Source::Given(_) | Source::Folder(_) | Source::Commit(..) | Source::Python(_) => {
            unreachable!("these roots have other keys")
        }
    };
    for file in wanted.source.distfiles() {
        hasher.bytes(file.content.value.as_slice());
        if file.known_by == KnownBy::Sha256 {
            hasher.text("sha256");
        }
    }
    hasher.finish()
}
