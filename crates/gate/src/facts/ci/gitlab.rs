//! The variables of GitLab CI/CD.

use super::{Range, Variables, on_origin, set};
use crate::facts::git::Head;
use crate::facts::{Event, Facts, Subject};

/// Other systems use names such as `CI_COMMIT_BRANCH` too, with other meanings.
fn is_gitlab(variable: Variables<'_>) -> bool {
    variable("GITLAB_CI").is_some()
}

/// A variable of the merge request, or of the pull request on GitHub that the project mirrors.
fn of_request(variable: Variables<'_>, name: &str) -> Option<String> {
    variable(&format!("CI_MERGE_REQUEST_{name}")).or_else(|| variable(&format!("CI_EXTERNAL_PULL_REQUEST_{name}")))
}

/// In a merged results pipeline the checkout is a merge commit, and only there are the two `_SHA` of the branches set.
pub fn range(variable: Variables<'_>) -> Range {
    if !is_gitlab(variable) {
        return Range::default();
    }
    let bases = match of_request(variable, "TARGET_BRANCH_NAME") {
        Some(target) => {
            vec![
                of_request(variable, "TARGET_BRANCH_SHA"),
                of_request(variable, "DIFF_BASE_SHA"),
                Some(on_origin(target)),
            ]
        }
        // This is all zeros, and so no commit, unless the pipeline follows a push to an existing branch.
        None => vec![variable("CI_COMMIT_BEFORE_SHA")],
    };
    Range {
        bases: bases.into_iter().flatten().collect(),
        head: of_request(variable, "SOURCE_BRANCH_SHA").map(Head::Commit),
    }
}

pub fn fill(facts: &mut Facts, variable: Variables<'_>) {
    if !is_gitlab(variable) {
        return;
    }
    facts.event = match variable("CI_PIPELINE_SOURCE").as_deref() {
        Some("push") => Some(Event::Push),
        Some("merge_request_event" | "external_pull_request_event") => Some(Event::PullRequest),
        Some("api" | "chat" | "trigger" | "web" | "webide") => Some(Event::Api),
        Some("schedule") => Some(Event::Cron),
        Some("pipeline" | "parent_pipeline") => Some(Event::Pipeline),
        _ => None,
    };
    facts.tag = variable("CI_COMMIT_TAG");
    set(&mut facts.repo, of_request(variable, "PROJECT_PATH").or_else(|| variable("CI_PROJECT_PATH")));
    set(&mut facts.sender, variable("GITLAB_USER_LOGIN"));
    set(&mut facts.branch, of_request(variable, "TARGET_BRANCH_NAME").or_else(|| variable("CI_COMMIT_BRANCH")));
    set(&mut facts.head_branch, of_request(variable, "SOURCE_BRANCH_NAME"));
    if of_request(variable, "SOURCE_BRANCH_SHA").is_none() {
        set(&mut facts.commit_message, variable("CI_COMMIT_MESSAGE").map(|message| message.trim_end().to_owned()));
    }
    if variable("CI_MERGE_REQUEST_TARGET_BRANCH_NAME").is_some() {
        fill_from_merge_request(facts, &|name| variable(&format!("CI_MERGE_REQUEST_{name}")));
    }
}

/// GitLab leaves out a variable whose value is empty, and all of these once the merge request is not open.
fn fill_from_merge_request(facts: &mut Facts, field: Variables<'_>) {
    let list =
        |name| field(name).iter().flat_map(|items| items.split(',')).map(|item| item.trim().to_owned()).collect();
    facts.kind = Some(Subject::PullRequest);
    facts.state = Some("open".to_owned());
    facts.title = field("TITLE");
    facts.draft = field("DRAFT").and_then(|draft| draft.parse().ok());
    let is_truncated = field("DESCRIPTION_IS_TRUNCATED").is_some_and(|value| value == "true");
    facts.description = (!is_truncated).then(|| field("DESCRIPTION").unwrap_or_default());
    facts.milestone = Some(field("MILESTONE").unwrap_or_default());
    facts.labels = Some(list("LABELS"));
    facts.assignees = Some(list("ASSIGNEES"));
    facts.head_repo = field("SOURCE_PROJECT_PATH");
    facts.fork = facts.head_repo.as_ref().zip(facts.repo.as_ref()).map(|(head, base)| head != base);
}
