//! Several repositories: the roots of `-C`, the target-level cache, and setting up `repos.json`.

mod archives;
mod downloads;
mod fetching;
mod pins;
mod roots;
mod server;
mod sharing;

use serde_json::{Value, json};

use crate::programs::{bash, has};
use crate::support::Space;

/// A workspace whose default target installs the default target of the repository that it calls `dep`.
fn user() -> Option<Space> {
    let space = (has("git") && has("bash")).then(Space::new)?;
    space.json("TARGETS", json!({"": {"type": "install", "dirs": [[["@", "dep", "", ""], "."]]}}));
    Some(space)
}

/// Makes `repos.json` bind `dep` to this kind of repository.
fn describe(space: &Space, repository: Value) -> &Space {
    let main = json!({"repository": {"type": "file", "path": "."}, "bindings": {"dep": "dep"}});
    space.json("repos.json", json!({"main": "main", "repositories": {"main": main, "dep": {"repository": repository}}}))
}

fn line(space: &Space, script: &str) -> String {
    bash(space, &format!("set -e; {script}"), &[]).ok().stdout.trim().to_owned()
}

/// Commits the folder `name` beside the workspace, and gives the ids of the commit and of its tree.
fn commit(space: &Space, name: &str) -> (String, String) {
    let commit =
        line(space, &format!("cd ../{name}; git init -qb main; git add -A; git commit -qm c; git rev-parse HEAD"));
    (commit, line(space, &format!("git -C ../{name} rev-parse HEAD:")))
}
