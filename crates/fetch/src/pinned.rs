//! What a description pins a repository to.

use std::fmt;

use super::description::Known;
use tenon_base::path;
use tenon_base::text::hide_credentials;
use tenon_syntax::{Json, Member};

/// A root that is a commit, an archive or a file from elsewhere.
pub struct Pinned {
    root: &'static Json,
    /// Its git URL, no longer relative; or empty.
    url: &'static str,
}

fn text_at(root: &Json, key: &str) -> &'static str {
    root.get(key).and_then(Json::as_str).unwrap_or_default()
}

/// What the root `root` is pinned to, for people to read.
pub fn describe_pin(root: &Json) -> String {
    let short = |key| text_at(root, key).chars().take(12).collect::<String>();
    match text_at(root, "type") {
        "git" => {
            let name = text_at(root, "branch");
            let plain = name.strip_prefix("refs/tags/").or(name.strip_prefix("refs/heads/"));
            format!("{} ({})", plain.unwrap_or(name), short("commit"))
        }
        "archive" | "zip" | "foreign file" => {
            let hash = if root.get("content").is_some() { short("content") } else { short("sha256") };
            format!("{} ({hash})", hide_credentials(text_at(root, "fetch")))
        }
        "file" | "python lock" => text_at(root, "path").to_owned(),
        other => other.to_owned(),
    }
}

impl Pinned {
    pub fn of(known: &Known, member: &'static Member) -> Option<Pinned> {
        let root = known.root_of(member).ok()?.1;
        let is_pinned = matches!(text_at(root, "type"), "git" | "archive" | "zip" | "foreign file");
        is_pinned.then(|| Pinned { root, url: known.absolute(text_at(root, "repository")) })
    }

    /// Where any `root` comes from, for people to read.
    pub fn describe(root: &Json) -> String {
        format!("{} {}", hide_credentials(text_at(root, "repository")), describe_pin(root)).trim_start().to_owned()
    }

    fn takes_same_part(&self, other: &Pinned) -> bool {
        let part = |root| {
            (path::join(".", text_at(root, "subdir")), text_at(root, "name"), root.get("pragma").map(Json::to_serde))
        };
        part(self.root) == part(other.root)
    }

    /// Whether both have the same content.
    pub fn is_alike(&self, other: &Pinned) -> bool {
        let agree = |key| !text_at(self.root, key).is_empty() && text_at(self.root, key) == text_at(other.root, key);
        ["commit", "content", "sha256"].into_iter().any(agree) && self.takes_same_part(other)
    }

    /// Whether both are commits of one git repository.
    pub fn has_same_origin(&self, other: &Pinned) -> bool {
        let [ours, theirs] = [self, other].map(|pin| pin.url.trim_end_matches('/').trim_end_matches(".git"));
        !ours.is_empty() && ours == theirs && self.takes_same_part(other)
    }
}

impl fmt::Display for Pinned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&describe_pin(self.root))
    }
}
