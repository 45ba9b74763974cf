//! Facts from the variables of CI systems.

use serde_json::json;

use super::gate;
use crate::support::Space;

#[test]
fn a_github_pull_request() {
    let space = Space::new();
    let pull_request = json!({
        "title": "Fix", "body": null, "state": "open", "draft": true, "milestone": null, "user": {"login": "ana", "id": 7},
        "created_at": "2024-05-06T09:00:00Z", "labels": [{"name": "bug"}], "assignees": [],
        "requested_reviewers": [{"login": "bo"}], "base": {"ref": "main"},
        "head": {"ref": "fix", "repo": {"full_name": "ana/app"}},
    });
    space.json("event.json", json!({"action": "opened", "sender": {"login": "cy"}, "pull_request": pull_request}));
    let variables = [
        ("GITHUB_EVENT_NAME", "pull_request_target"),
        ("GITHUB_EVENT_PATH", "event.json"),
        ("GITHUB_REPOSITORY", "acme/app"),
        ("GITHUB_REF", "refs/pull/1/merge"),
        ("SECRET", "never a fact"),
    ];
    let mut facts = gate(&space, &["facts"], &variables).ok().json();
    facts.as_object_mut().unwrap().remove("now").unwrap();
    let ana = json!({"id": 7, "login": "ana"});
    assert_eq!(
        facts,
        json!({"kind": "pull_request", "event": "pull_request", "action": "opened", "sender": "cy", "repo": "acme/app",
               "head_repo": "ana/app", "fork": true, "branch": "main", "head_branch": "fix", "title": "Fix",
               "description": "", "state": "open", "draft": true, "milestone": "", "author": ana, "owner": ana,
               "created_at": "2024-05-06T09:00:00Z", "labels": ["bug"], "assignees": [], "requested_reviewers": ["bo"]})
    );
    space.write("event.json", "{");
    gate(&space, &["facts"], &variables).exits(2).says("event.json:1:2: error[facts]");
}

#[test]
fn pushes_and_schedules() {
    let space = Space::new();
    let holds =
        |condition, variables: &[(&str, &str)]| drop(gate(&space, &["cond", "eval", condition], variables).ok());
    holds("type = push AND tag = v1", &[("GITHUB_EVENT_NAME", "push"), ("GITHUB_REF", "refs/tags/v1")]);
    holds("type = cron AND branch = a/b", &[("GITHUB_EVENT_NAME", "schedule"), ("GITHUB_REF", "refs/heads/a/b")]);
    holds("type = api", &[("ADO_BUILD_REASON", "Manual")]);
    let travis =
        [("TRAVIS_EVENT_TYPE", "push"), ("TRAVIS_TAG", ""), ("TRAVIS_OS_NAME", "osx"), ("TRAVIS_REPO_SLUG", "a/b")];
    holds("type = push AND NOT tag AND os = osx AND fork = false AND env(TRAVIS_OS_NAME) IS blank", &travis);
}

#[test]
fn given_facts_leave_out_the_variables_and_the_clock() {
    let space = Space::new();
    space.write("facts.json", "{}");
    gate(&space, &["facts", "--facts", "facts.json"], &[("TRAVIS_BRANCH", "main")]).ok().prints("{}\n");
}

#[test]
fn a_gitlab_merge_request() {
    let mut variables = vec![
        ("GITLAB_CI", "true"),
        ("GITLAB_USER_LOGIN", "cy"),
        ("CI_PIPELINE_SOURCE", "merge_request_event"),
        ("CI_PROJECT_PATH", "ana/app"),
        ("CI_COMMIT_MESSAGE", "Fix\n"),
        ("CI_MERGE_REQUEST_PROJECT_PATH", "acme/app"),
        ("CI_MERGE_REQUEST_SOURCE_PROJECT_PATH", "ana/app"),
        ("CI_MERGE_REQUEST_TARGET_BRANCH_NAME", "main"),
        ("CI_MERGE_REQUEST_SOURCE_BRANCH_NAME", "fix"),
        ("CI_MERGE_REQUEST_TITLE", "Draft: Fix"),
        ("CI_MERGE_REQUEST_DRAFT", "true"),
        ("CI_MERGE_REQUEST_LABELS", "bug,needs review"),
        ("CI_MERGE_REQUEST_DESCRIPTION", "The start of"),
        ("CI_MERGE_REQUEST_DESCRIPTION_IS_TRUNCATED", "true"),
    ];
    let facts = |variables: &[(&str, &str)]| {
        let mut facts = gate(&Space::new(), &["facts"], variables).ok().json();
        facts.as_object_mut().unwrap().remove("now").unwrap();
        facts
    };
    assert_eq!(
        facts(&variables),
        json!({"kind": "pull_request", "event": "pull_request", "state": "open", "sender": "cy", "repo": "acme/app",
               "head_repo": "ana/app", "fork": true, "branch": "main", "head_branch": "fix", "title": "Draft: Fix",
               "draft": true, "labels": ["bug", "needs review"], "assignees": [], "milestone": "",
               "commit_message": "Fix"})
    );
    variables.remove(0);
    assert_eq!(facts(&variables), json!({}));
}

#[test]
fn the_variables_that_azure_defines_itself() {
    let holds = |condition, variables: &[(&str, &str)]| {
        gate(&Space::new(), &["cond", "eval", condition], &[variables, &[("TF_BUILD", "True")]].concat()).ok();
    };
    holds("type = push AND tag = v1", &[("BUILD_REASON", "BatchedCI"), ("BUILD_SOURCEBRANCH", "refs/tags/v1")]);
    holds(
        "type = cron AND branch = a/b",
        &[("BUILD_REASON", "ScheduleForced"), ("BUILD_SOURCEBRANCH", "refs/heads/a/b")],
    );
    holds("type = pipeline", &[("BUILD_REASON", "BuildCompletion")]);
    let pull_request = [
        ("BUILD_REASON", "PullRequest"),
        ("BUILD_SOURCEBRANCH", "refs/pull/1/merge"),
        ("SYSTEM_PULLREQUEST_TARGETBRANCH", "refs/heads/main"),
        ("SYSTEM_PULLREQUEST_SOURCEBRANCH", "fix"),
        ("SYSTEM_PULLREQUEST_ISFORK", "True"),
    ];
    holds("type = pull_request AND branch = main AND head_branch = fix AND fork = true", &pull_request);
}
