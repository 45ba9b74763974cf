//! Facts from the git checkout, by running `git`. Every option that a user's configuration could change is given.

use super::{ChangedFile, Commit, Facts, FileStatus, Person};
use crate::Diagnostic;
use crate::report::quoted;
use tenon_fetch::{Git, GitError, parse_remote};

/// What a change is compared with.
pub struct Base<'a> {
    /// The user names this revision, so it must be found.
    pub since: Option<&'a str>,
    /// The CI system names these, best first. If a shallow clone has none, the files and commits stay unknown.
    pub candidates: &'a [String],
}

/// Where a change ends.
pub enum Head {
    WorkingTree,
    /// The CI system names this revision, which need not be checked out, nor be in the clone at all.
    Commit(String),
    /// The CI system names no revision, and has checked out the base unless the job has seen to more.
    Unnamed,
}

/// The facts of the checkout around the current folder.
/// If the working tree holds the change, also gives the commit where it left its base.
pub fn gather(base: &Base<'_>, head: &Head) -> Result<(Facts, Option<String>), Diagnostic> {
    gather_or_explain(base, head).map_err(|problem| Diagnostic::coded("facts", problem))
}

fn gather_or_explain(base: &Base<'_>, head: &Head) -> Result<(Facts, Option<String>), String> {
    let checked_out = match git(&["rev-parse", "--verify", "HEAD"]) {
        Ok(id) => id.trim_end().to_owned(),
        Err(cause) if base.since.is_some() => {
            return Err(format!("--since needs a git checkout with a commit: {cause}"));
        }
        Err(_) => return Ok((Facts::default(), None)),
    };
    let mut facts = Facts {
        branch: line(&["symbolic-ref", "--quiet", "HEAD"]).and_then(|name| branch_of(&name)),
        repo: line(&["config", "--get", "remote.origin.url"]).and_then(|url| slug(&url)),
        ..Facts::default()
    };
    let since = base.since.map(|revision| find_since(revision, &mut facts)).transpose()?;
    let tip = match head {
        Head::Commit(revision) => resolve(revision),
        Head::WorkingTree | Head::Unnamed => Some(checked_out.clone()),
    };
    let Some(tip) = tip else { return Ok((facts, None)) };

    // A base that holds the head already, as after a merge, would make the change look empty.
    let may_be_empty = tip == checked_out && !matches!(head, Head::Unnamed);
    let mut bases = since.into_iter().chain(base.candidates.iter().filter_map(|revision| resolve(revision)));
    let start = bases.find_map(|base| {
        let fork_point = merge_base(&base, &tip).filter(|fork_point| may_be_empty || *fork_point != tip)?;
        Some((base, fork_point))
    });
    if start.is_some() || !matches!(head, Head::Unnamed) {
        describe_commit(&tip, &mut facts)?;
    }
    let Some((base, fork_point)) = start else { return Ok((facts, None)) };
    facts.up_to_date = Some(fork_point == base);
    facts.commits = Some(commits(&fork_point, &tip)?);
    if tip == checked_out {
        facts.files = Some(files(&[&fork_point])?);
        return Ok((facts, Some(fork_point)));
    }
    facts.files = Some(files(&[&fork_point, &tip])?);
    let is_checked_out = merge_base(&tip, &checked_out).is_some_and(|common| common == tip);
    Ok((facts, merge_base(&base, &checked_out).filter(|_| is_checked_out)))
}

/// The commit that `--since` names. If that is another branch, it is the change's destination.
fn find_since(revision: &str, facts: &mut Facts) -> Result<String, String> {
    let shown = quoted(revision);
    let commit =
        resolve(revision).ok_or_else(|| format!("there is no revision {shown}; check its name, or fetch it"))?;
    if merge_base(&commit, "HEAD").is_none() {
        return Err(format!("{shown} and HEAD share no history; in a shallow clone, run `git fetch --unshallow`"));
    }
    let full_name = line(&["rev-parse", "--verify", "--symbolic-full-name", "--end-of-options", revision]);
    let destination = full_name.and_then(|name| branch_of(&name));
    if destination.is_some() && destination != facts.branch {
        facts.head_branch = std::mem::replace(&mut facts.branch, destination);
    }
    Ok(commit)
}

fn describe_commit(commit: &str, facts: &mut Facts) -> Result<(), String> {
    let record = log(&["-1", commit], "%an%x00%ae%x00%cn%x00%ce%x00%B")?;
    let mut fields = record.split('\0');
    let mut person = || {
        let [name, email] = [fields.next(), fields.next()].map(|text| text.map(String::from));
        Some(Person { name, email, ..Person::default() })
    };
    facts.author = person();
    facts.committer = person();
    facts.commit_message = fields.next().map(|message| message.trim_end().to_owned());
    facts.tag =
        line(&["for-each-ref", "--points-at", commit, "--sort=refname", "--format=%(refname:lstrip=2)", "refs/tags"]);
    Ok(())
}

/// Standard output, or why git failed. Bytes that are not UTF-8 become U+FFFD.
fn git(args: &[&str]) -> Result<String, String> {
    let settings = ["core.attributesFile=/dev/null", "core.bigFileThreshold=512m", "diff.autoRefreshIndex=true"];
    let git = Git::here().args(settings.into_iter().flat_map(|setting| ["-c", setting])).args(args);
    git.text().map_err(|error| match error {
        GitError::Failed(complaint) => format!("git {}: {complaint}", args[0]),
        GitError::NotStarted(_) => error.to_string(),
    })
}

/// The first line of the output, if git succeeds and prints one.
fn line(args: &[&str]) -> Option<String> {
    git(args).ok()?.lines().next().map(String::from)
}

fn log(selection: &[&str], format: &str) -> Result<String, String> {
    let format = format!("--format={format}");
    let options = ["log", "-z", "--no-show-signature", "--no-notes", "--no-color", "--encoding=UTF-8", &format];
    git(&[&options[..], selection, &["--"]].concat())
}

fn branch_of(full_name: &str) -> Option<String> {
    let remote = || full_name.strip_prefix("refs/remotes/")?.split_once('/').map(|(_, name)| name);
    full_name.strip_prefix("refs/heads/").or_else(remote).map(String::from)
}

/// The path of a remote's address, as `acme/app`. The host and any password in it are left out.
fn slug(address: &str) -> Option<String> {
    let url = parse_remote(address).filter(|url| url.scheme() != "file")?;
    let path = percent_encoding::percent_decode_str(url.path().trim_matches('/')).decode_utf8_lossy();
    Some(path.strip_suffix(".git").unwrap_or(&path).to_owned())
}

/// The id of the commit that `revision` names, if the clone has it.
fn resolve(revision: &str) -> Option<String> {
    line(&["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{revision}^{{commit}}")])
        .filter(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

fn merge_base(one: &str, other: &str) -> Option<String> {
    line(&["merge-base", one, other])
}

/// The commits after `base` up to `tip`, oldest first.
fn commits(base: &str, tip: &str) -> Result<Vec<Commit>, String> {
    let output = log(&["--topo-order", "--reverse", &format!("{base}..{tip}")], "%P%n%B")?;
    let records = output.split('\0').filter_map(|record| record.split_once('\n'));
    let commit = |(parents, message): (&str, &str)| Commit {
        message: Some(message.trim_end().to_owned()),
        parents: parents.split_whitespace().count() as u32,
    };
    Ok(records.map(commit).collect())
}

/// The tracked files that differ between two `commits`, or between one and the working tree.
/// Their paths start at the top of the checkout.
fn files(commits: &[&str]) -> Result<Vec<ChangedFile>, String> {
    let format = ["diff", "-z", "--raw", "--patch", "--unified=0", "--no-color", "--no-relative", "-O/dev/null"];
    let content = ["--no-ext-diff", "--no-textconv", "--submodule=short", "--ignore-submodules=dirty"];
    let algorithm = ["--find-renames=50%", "-l1000", "--diff-algorithm=myers", "--indent-heuristic"];
    let output = git(&[&format[..], &content, &algorithm, commits, &["--"]].concat())?;
    parse_diff(&output).ok_or_else(|| "cannot read the output of git diff".into())
}

/// Reads the raw records (`:MODES IDS STATUS`, then one or two paths, each ended by NUL) and the patch after them.
fn parse_diff(mut output: &str) -> Option<Vec<ChangedFile>> {
    let mut files = Vec::new();
    while output.starts_with(':') {
        let mut field = || {
            let field;
            (field, output) = output.split_once('\0')?;
            Some(field.to_owned())
        };
        let record = field()?;
        // This is the mode of a submodule, on the new side of the record.
        let submodule = record.split(' ').nth(1) == Some("160000");
        let status = match record.rsplit_once(' ')?.1.chars().next()? {
            'A' => FileStatus::Add,
            'D' => FileStatus::Delete,
            'R' => FileStatus::Rename,
            'C' => FileStatus::Copy,
            _ => FileStatus::Modify,
        };
        let old_path = if matches!(status, FileStatus::Rename | FileStatus::Copy) { Some(field()?) } else { None };
        files.push(ChangedFile {
            path: field()?,
            status,
            old_path,
            added: 0,
            deleted: 0,
            added_lines: Vec::new(),
            deleted_lines: Vec::new(),
            binary: false,
            submodule,
        });
    }
    // The patch has a section for each record, in the same order. A file that changes its type has two, under the
    // same header. No line of content looks like a header, because each starts with `+`, `-` or a space.
    let mut remaining = files.iter_mut();
    let (mut header, mut file, mut in_hunk) = ("", None, false);
    for line in output.trim_start_matches('\0').split('\n') {
        if line.starts_with("diff --git ") {
            if line != header {
                (header, file) = (line, Some(remaining.next()?));
            }
            in_hunk = false;
        } else if let Some(file) = file.as_mut().filter(|_| line.starts_with("Binary files ")) {
            file.binary = true;
        } else if line.starts_with("@@") {
            in_hunk = true;
        } else if let (true, Some(file), Some((sign @ ("+" | "-"), text))) =
            (in_hunk, &mut file, line.split_at_checked(1))
        {
            let (count, lines) = match sign {
                "+" => (&mut file.added, &mut file.added_lines),
                _ => (&mut file.deleted, &mut file.deleted_lines),
            };
            *count += 1;
            lines.push(text.strip_suffix('\r').unwrap_or(text).to_owned());
        }
    }
    remaining.next().is_none().then_some(files)
}

#[cfg(test)]
mod tests {
    use super::slug;

    #[test]
    fn a_remote_gives_only_its_path() {
        for url in
            ["https://ana:secret@example.com/acme/app.git", "git@example.com:acme/app.git", "ssh://h:29418/acme/app/"]
        {
            assert_eq!(slug(url).as_deref(), Some("acme/app"));
        }
        assert_eq!(slug("/srv/git/a:b"), None);
    }
}
