//! Facts from the git checkout, by running `git`. Every option that a user's configuration could change is given.

use super::{ChangedFile, Commit, Facts, FileStatus, Person};
use crate::fetch::{Git, GitError, parse_remote};
use crate::gate::Diagnostic;
use crate::gate::report::quoted;

/// What a change is compared with.
pub enum Base<'a> {
    /// Named by the user, so it must be found.
    Required(&'a str),
    /// The first of these that a shallow clone has. Without one, the files and commits stay unknown.
    Candidates(&'a [String]),
}

/// The facts of the checkout around the current folder, and the commit where the change left its base.
pub fn gather(base: Base<'_>) -> Result<(Facts, Option<String>), Diagnostic> {
    gather_or_explain(base).map_err(|problem| Diagnostic::coded("facts", problem))
}

fn gather_or_explain(base: Base<'_>) -> Result<(Facts, Option<String>), String> {
    let head = match (log(&["-1", "HEAD"], "%an%x00%ae%x00%cn%x00%ce%x00%B"), &base) {
        (Ok(head), _) => head,
        (Err(cause), Base::Required(_)) => return Err(format!("--since needs a git checkout with a commit: {cause}")),
        (Err(_), Base::Candidates(_)) => return Ok((Facts::default(), None)),
    };
    let mut fields = head.split('\0');
    let mut person = || {
        let [name, email] = [fields.next(), fields.next()].map(|text| text.map(String::from));
        Some(Person { name, email, ..Person::default() })
    };
    let (author, committer) = (person(), person());
    let current = line(&["symbolic-ref", "--quiet", "HEAD"]).and_then(|name| branch_of(&name));
    let mut facts = Facts {
        author,
        committer,
        commit_message: fields.next().map(|message| message.trim_end().to_owned()),
        branch: current.clone(),
        tag: line(&["for-each-ref", "--points-at=HEAD", "--sort=refname", "--format=%(refname:lstrip=2)", "refs/tags"]),
        repo: line(&["config", "--get", "remote.origin.url"]).and_then(|url| slug(&url)),
        ..Facts::default()
    };
    let fork_point = match base {
        Base::Candidates(revisions) => revisions.iter().find_map(|revision| fork_point(revision).ok()),
        Base::Required(revision) => {
            let full_name = line(&["rev-parse", "--verify", "--symbolic-full-name", "--end-of-options", revision]);
            let destination = full_name.and_then(|name| branch_of(&name));
            if destination.is_some() && destination != current {
                (facts.branch, facts.head_branch) = (destination, current);
            }
            Some(fork_point(revision)?)
        }
    };
    if let Some(commit) = &fork_point {
        facts.commits = Some(commits(commit)?);
        facts.files = Some(files(commit)?);
    }
    Ok((facts, fork_point))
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

fn fork_point(revision: &str) -> Result<String, String> {
    let shown = quoted(revision);
    let commit = line(&["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{revision}^{{commit}}")])
        .filter(|id| id.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .ok_or_else(|| format!("there is no revision {shown}; check its name, or fetch it"))?;
    line(&["merge-base", &commit, "HEAD"])
        .ok_or_else(|| format!("{shown} and HEAD share no history; in a shallow clone, run `git fetch --unshallow`"))
}

/// Oldest first.
fn commits(base: &str) -> Result<Vec<Commit>, String> {
    let output = log(&["--topo-order", "--reverse", &format!("{base}..HEAD")], "%P%n%B")?;
    let records = output.split('\0').filter_map(|record| record.split_once('\n'));
    let commit = |(parents, message): (&str, &str)| Commit {
        message: Some(message.trim_end().to_owned()),
        parents: parents.split_whitespace().count() as u32,
    };
    Ok(records.map(commit).collect())
}

/// The tracked files of the working tree that differ from `base`, with paths from the top of the checkout.
fn files(base: &str) -> Result<Vec<ChangedFile>, String> {
    let format = ["diff", "-z", "--raw", "--patch", "--unified=0", "--no-color", "--no-relative", "-O/dev/null"];
    let content = ["--no-ext-diff", "--no-textconv", "--submodule=short", "--ignore-submodules=dirty"];
    let algorithm = ["--find-renames=50%", "-l1000", "--diff-algorithm=myers", "--indent-heuristic"];
    let output = git(&[&format[..], &content, &algorithm, &[base, "--"]].concat())?;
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
        let status = match field()?.rsplit_once(' ')?.1.chars().next()? {
            'A' => FileStatus::Add,
            'D' => FileStatus::Delete,
            'R' => FileStatus::Rename,
            'C' => FileStatus::Copy,
            _ => FileStatus::Modify,
        };
        let old_path = if matches!(status, FileStatus::Rename | FileStatus::Copy) { Some(field()?) } else { None };
        let (added_lines, deleted_lines) = (Vec::new(), Vec::new());
        files.push(ChangedFile { path: field()?, status, old_path, added: 0, deleted: 0, added_lines, deleted_lines });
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
