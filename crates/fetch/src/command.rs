//! `git tree` repositories: running the command, and finding the promised tree in what it leaves.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use gix_hash::ObjectId;
use gix_object::Kind as GitKind;

use super::description::Promise;
use super::distfile::blob_id;
use super::draft::{Draft, MAX_DEPTH};
use super::{Failure, Job, Result, last_lines};
use tenon_base::text::shell_word;
use tenon_store::{IoContext, Kind};

/// Runs the command in an empty folder, and gives the promised tree.
pub fn run<'a>(job: &Job<'a>, promise: &Promise) -> Result<Draft<'a>> {
    let (context, id) = (job.context, promise.id.value);
    if context.options.offline {
        return Err(job.not_fetched(&format!("the tree {id}")));
    }
    let scratch = context.cache.scratch_folder()?;
    let (folder, log_path) = (scratch.path().join("work"), scratch.path().join("log"));
    fs::create_dir(&folder).cannot("create", &folder)?;
    let mut log = File::options().read(true).append(true).create(true).open(&log_path).cannot("create", &log_path)?;
    let output = || log.try_clone().cannot("open", &log_path);
    let inherited = promise.inherit.iter().chain(&context.locations()?.inherit);
    let shown = promise.command.iter().map(|word| shell_word(word)).collect::<Vec<_>>().join(" ");
    job.report(&format!("running {shown}"));
    let status = Command::new(promise.command[0])
        .args(&promise.command[1..])
        .current_dir(&folder)
        .env_clear()
        .envs(promise.environment.iter().copied())
        .envs(inherited.filter_map(|name| context.options.environment.get_key_value(std::ffi::OsStr::new(name))))
        .stdin(Stdio::null())
        .stdout(output()?)
        .stderr(output()?)
        .status()
        .map_err(|cause| Failure::environment(format!("cannot run {shown}: {cause}")))?;

    // The tree is what was promised. How the command ended matters only if the tree is not there.
    let mut search = Search { wanted: id, found: None };
    let [whole, _] = search.folder(&folder, 0)?;
    if let Some(Found { path, contents }) = search.found {
        let mut draft = Draft::new(&context.cache, &context.cache.fetched);
        draft.add_folder(&path, None)?;
        if contents == Contents::AsGitCommits {
            draft.drop_what_git_omits();
        }
        return Ok(draft);
    }
    let mut failure = if status.success() {
        Failure::bad(format!("the command did not produce the tree {id}"))
            .with(|error| error.note(format!("its folder as a whole is the tree {whole}")))
    } else {
        Failure::environment(format!("the command that should produce the tree {id} failed with {status}"))
    };
    failure = failure.with(|error| error.at(promise.id.place).note(format!("the command: {shown}")));
    let mut printed = Vec::new();
    log.seek(SeekFrom::End(-8192)).or_else(|_| log.seek(SeekFrom::Start(0))).cannot("read", &log_path)?;
    log.take(8192).read_to_end(&mut printed).cannot("read", &log_path)?;
    if !printed.is_empty() {
        failure = failure.with(|error| error.note(format!("it printed: {}", last_lines(&printed))));
    }
    Err(failure)
}

/// Looks for the folder that is the git tree `wanted`.
struct Search {
    wanted: ObjectId,
    found: Option<Found>,
}

struct Found {
    path: PathBuf,
    contents: Contents,
}

/// Which entries of a folder count.
#[derive(PartialEq, Eq)]
enum Contents {
    All,
    /// All but `.git` and empty folders.
    AsGitCommits,
}

impl Search {
    /// The id of the folder as it is, and as git would commit it: without `.git` and without empty folders.
    fn folder(&mut self, folder: &Path, depth: usize) -> Result<[ObjectId; 2]> {
        if depth > MAX_DEPTH {
            return Err(Failure::bad(format!("the command made folders more than {MAX_DEPTH} deep")));
        }
        let mut entries = Vec::new();
        for entry in fs::read_dir(folder).cannot("read", folder)? {
            let entry = entry.cannot("read", folder)?;
            let (path, name) = (entry.path(), entry.file_name().into_vec());
            let stat = entry.metadata().cannot("read", &path)?;
            let (mode, ids) = if stat.is_dir() {
                ("40000", self.folder(&path, depth + 1)?)
            } else if stat.is_symlink() {
                let target = fs::read_link(&path).cannot("read", &path)?;
                ("120000", [self.hash(GitKind::Blob, target.as_os_str().as_encoded_bytes())?; 2])
            } else if stat.is_file() {
                let mode = if Kind::of_file(stat.mode()) == Kind::Executable { "100755" } else { "100644" };
                (mode, [blob_id(&path, &self.wanted, &mut |_| {})?; 2])
            } else {
                continue;
            };
            // Git sorts a folder as if its name ended in a slash.
            entries.push(([&name[..], if stat.is_dir() { &b"/"[..] } else { b"" }].concat(), name, mode, ids));
        }
        entries.sort_unstable();
        let mut trees = [Vec::new(), Vec::new()];
        for (_, name, mode, ids) in &entries {
            let omitted = name == b".git" || ids[1].is_empty_tree();
            for (tree, id) in trees.iter_mut().zip(ids).take(if omitted { 1 } else { 2 }) {
                tree.extend([mode.as_bytes(), b" ", name, b"\0", id.as_slice()].concat());
            }
        }
        let ids = [self.hash(GitKind::Tree, &trees[0])?, self.hash(GitKind::Tree, &trees[1])?];
        if ids.contains(&self.wanted) {
            let contents = if ids[0] == self.wanted { Contents::All } else { Contents::AsGitCommits };
            self.found = Some(Found { path: folder.to_owned(), contents });
        }
        Ok(ids)
    }

    fn hash(&self, kind: GitKind, content: &[u8]) -> Result<ObjectId> {
        gix_object::compute_hash(self.wanted.kind(), kind, content).map_err(|cause| Failure::bad(cause.to_string()))
    }
}
