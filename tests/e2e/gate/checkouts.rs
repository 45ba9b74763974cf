//! A pull request in the checkouts that CI systems make of it, none of which is simply its head.

use serde_json::{Value, json};

use super::{bash, gate, has};
use crate::support::Space;

/// `pr` has two commits that change `a`, and `main` has moved on since. `merge` merges the two.
struct Checkout {
    space: Space,
    base: String,
    head: String,
}

impl Checkout {
    fn at(revision: &str) -> Option<Checkout> {
        let space = (has("git") && has("bash")).then(Space::new)?;
        space.json("TARGETS", json!({"a": {"type": "install", "deps": [["FILE", null, "a"]]}})).write("a", "0");
        let script = format!(
            "set -e; git init -q -b main; git add .; git commit -qm Start
             git checkout -qb pr; echo 1 > a; git commit -qam One; echo 2 > a; git commit -qam Two
             git checkout -q main; echo x > later; git add later; git commit -qm Later
             git update-ref refs/remotes/origin/main main
             git checkout -qb merge; git merge -q --no-ff -m Merge pr
             git checkout -q --detach {revision}; git rev-parse main pr"
        );
        let printed = bash(&space, &script, &[]).ok().stdout;
        let (base, head) = printed.trim().split_once('\n').unwrap();
        Some(Checkout { base: base.to_owned(), head: head.to_owned(), space })
    }

    fn event(&self, head: &str) -> Value {
        json!({"pull_request": {"base": {"ref": "main", "sha": self.base}, "head": {"ref": "pr", "sha": head}}})
    }

    fn on_github(&self, name: &str, event: Value, args: &[&str]) -> Value {
        self.space.json("../event.json", event);
        let variables = [("GITHUB_EVENT_NAME", name), ("GITHUB_EVENT_PATH", "../event.json")];
        gate(&self.space, &[&["facts"], args].concat(), &variables).ok().json()
    }
}

#[track_caller]
fn assert_is_the_pull_request(facts: &Value) {
    assert_eq!(
        facts["commits"],
        json!([{"message": "One", "parents": 1}, {"message": "Two", "parents": 1}]),
        "{facts}"
    );
    assert_eq!(Vec::from_iter(facts["files"].as_array().unwrap().iter().map(|file| &file["path"])), ["a"]);
    assert_eq!((&facts["commit_message"], &facts["up_to_date"]), (&json!("Two"), &json!(false)));
}

#[test]
fn the_merge_commit_is_no_part_of_the_change() {
    let Some(checkout) = Checkout::at("merge") else { return };
    let (base, head) = (checkout.base.as_str(), checkout.head.as_str());
    let range = format!("{base}...{head}");
    let others: [&[(&str, &str)]; 4] = [
        &[("TRAVIS_COMMIT_RANGE", &range), ("TRAVIS_PULL_REQUEST_SHA", head), ("TRAVIS_COMMIT_MESSAGE", "Merge")],
        &[("SYSTEM_PULLREQUEST_TARGETBRANCH", "refs/heads/main"), ("SYSTEM_PULLREQUEST_SOURCECOMMITID", head)],
        &[("BUILD_SOURCEBRANCH", "refs/pull/1/merge")],
        &[
            ("GITLAB_CI", "true"),
            ("CI_COMMIT_MESSAGE", "Merge"),
            ("CI_MERGE_REQUEST_TARGET_BRANCH_NAME", "main"),
            ("CI_MERGE_REQUEST_TARGET_BRANCH_SHA", base),
            ("CI_MERGE_REQUEST_SOURCE_BRANCH_SHA", head),
        ],
    ];
    let github = [&[][..], &["--since", "origin/main"]]
        .map(|args| checkout.on_github("pull_request", checkout.event(head), args));
    for facts in
        github.into_iter().chain(others.map(|variables| gate(&checkout.space, &["facts"], variables).ok().json()))
    {
        assert_is_the_pull_request(&facts);
        assert_eq!(facts["affected"], json!([{"target": "//:a", "status": "passed"}]));
    }
}

#[test]
fn a_checkout_of_the_base_never_gives_an_empty_change() {
    let Some(checkout) = Checkout::at("main") else { return };
    let since = ["--since", "origin/main"];
    for facts in [
        checkout.on_github("pull_request_target", checkout.event(&checkout.head), &[]),
        checkout.on_github("pull_request_target", checkout.event(&checkout.head), &since),
        checkout.on_github("workflow_run", json!({"workflow_run": {"head_sha": checkout.head}}), &since),
    ] {
        assert_is_the_pull_request(&facts);
        assert!(facts["affected"].is_null());
    }
    for facts in [
        checkout.on_github("pull_request_target", checkout.event(&"1".repeat(40)), &since),
        checkout.on_github("issue_comment", json!({"issue": {"pull_request": {}}}), &since),
    ] {
        assert!(["files", "commits", "affected", "commit_message"].iter().all(|fact| facts[fact].is_null()), "{facts}");
    }
    // This is the first step of the recipe in the manual.
    let variables = [("GITHUB_EVENT_NAME", "pull_request_target")];
    gate(&checkout.space, &["cond", "eval", "affected(*)", "--since", "main"], &variables)
        .exits(2)
        .says("missing-fact");
}

#[test]
fn a_pull_request_that_is_merged_already_keeps_its_change() {
    let Some(checkout) = Checkout::at("merge") else { return };
    bash(&checkout.space, "git update-ref refs/remotes/origin/main merge", &[]).ok();
    assert_is_the_pull_request(&checkout.on_github(
        "pull_request_target",
        checkout.event(&checkout.head),
        &["--since", "origin/main"],
    ));
}
