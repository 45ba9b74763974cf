//! Azure Pipelines: its own variables, those of ado-aw, and the `ADO_*` that a generated step exports.

use super::{Range, Variables, on_origin, set, set_reference, short_branch};
use crate::facts::git::Head;
use crate::facts::{Event, Facts};

/// Gives the place of one fact.
type Slot = fn(&mut Facts) -> &mut Option<String>;

const EXPORTS: [(&str, Slot); 8] = [
    ("ADO_BUILD_REASON", |facts| &mut facts.build_reason),
    ("ADO_PR_TITLE", |facts| &mut facts.title),
    ("ADO_AUTHOR_EMAIL", |facts| &mut facts.author.get_or_insert_default().email),
    ("ADO_SOURCE_BRANCH", |facts| &mut facts.head_branch),
    ("ADO_TARGET_BRANCH", |facts| &mut facts.branch),
    ("ADO_COMMIT_MESSAGE", |facts| &mut facts.commit_message),
    ("ADO_TRIGGERED_BY_PIPELINE", |facts| &mut facts.pipeline.get_or_insert_default().name),
    ("ADO_TRIGGERING_BRANCH", |facts| &mut facts.pipeline.get_or_insert_default().branch),
];

pub fn is_in_generated_step(variables: Variables<'_>) -> bool {
    EXPORTS.iter().any(|(name, _)| variables(name).is_some())
}

/// The value of a variable, unless it is empty or is a macro that was not expanded.
fn known(variables: Variables<'_>, name: &str) -> Option<String> {
    variables(name).filter(|value| !value.is_empty() && !is_unexpanded(value))
}

/// Azure leaves a macro such as `$(System.PullRequest.Title)` as it is when the variable does not exist.
fn is_unexpanded(value: &str) -> bool {
    let name = value.strip_prefix("$(").and_then(|rest| rest.strip_suffix(')')).unwrap_or_default();
    ["System.", "Build.", "AW_"].iter().any(|prefix| name.starts_with(prefix))
        && name.chars().all(|c| c.is_ascii_alphabetic() || matches!(c, '.' | '_'))
}

/// The source or target branch of the pull request, which ado-aw names if it has promoted a CI build to one.
fn request_branch(variables: Variables<'_>, side: &str) -> Option<String> {
    let names = [format!("SYSTEM_PULLREQUEST_{side}BRANCH"), format!("AW_PR_{side}BRANCH")];
    names.iter().find_map(|name| known(variables, name)).map(|branch| short_branch(&branch).to_owned())
}

/// For a pull request, the checkout is a merge commit whose parents are the base and the change.
pub fn range(variables: Variables<'_>) -> Range {
    let is_merge =
        variables("BUILD_SOURCEBRANCH").is_some_and(|name| name.starts_with("refs/pull/") && name.ends_with("/merge"));
    let bases = [
        known(variables, "ADO_TARGET_BRANCH").map(on_origin),
        request_branch(variables, "TARGET").map(on_origin),
        is_merge.then(|| "HEAD^1".to_owned()),
    ];
    let head = known(variables, "SYSTEM_PULLREQUEST_SOURCECOMMITID").or(is_merge.then(|| "HEAD^2".to_owned()));
    Range { bases: bases.into_iter().flatten().collect(), head: head.map(Head::Commit) }
}

pub fn fill(facts: &mut Facts, variables: Variables<'_>) {
    // An export without a value makes its fact unknown, since git's answer would be about something else.
    for (_, slot) in EXPORTS.iter().filter(|(name, _)| variables(name).is_some()) {
        *slot(facts) = None;
    }
    if variables("TF_BUILD").is_some() {
        fill_from_predefined(facts, variables);
    }
    set(&mut facts.branch, request_branch(variables, "TARGET"));
    set(&mut facts.head_branch, request_branch(variables, "SOURCE"));
    for (name, slot) in EXPORTS {
        if let Some(value) = known(variables, name) {
            *slot(facts) = Some(if name.ends_with("_BRANCH") { short_branch(&value).to_owned() } else { value });
        }
    }
    if let Some(reason) = &facts.build_reason {
        facts.event = event_of(reason);
    }
    if variables("AW_SYNTHETIC_PR").is_some_and(|value| value == "true") {
        facts.synthetic = Some(true);
        facts.event = Some(Event::PullRequest);
    }
}

fn fill_from_predefined(facts: &mut Facts, variables: Variables<'_>) {
    let variable = |name: &str| known(variables, name);
    facts.build_reason = variable("BUILD_REASON");
    set(&mut facts.repo, variable("BUILD_REPOSITORY_NAME"));
    set(&mut facts.fork, variable("SYSTEM_PULLREQUEST_ISFORK").map(|value| value.eq_ignore_ascii_case("true")));
    // A step that exports the target branch is about a pull request, whose destination is not the branch that is built.
    if let Some(name) = variable("BUILD_SOURCEBRANCH").filter(|_| variables("ADO_TARGET_BRANCH").is_none()) {
        set_reference(facts, &name);
    }
    // A pipeline resource has variables of its own. `Build.TriggeredBy` is set only by a build completion trigger.
    let resource = |field: &str| {
        let alias = variable("RESOURCES_TRIGGERINGALIAS")?.to_uppercase().replace(['.', ' '], "_");
        variable(&format!("RESOURCES_PIPELINE_{alias}_{field}"))
    };
    if let Some(name) = resource("PIPELINENAME").or_else(|| variable("BUILD_TRIGGEREDBY_DEFINITIONNAME")) {
        let pipeline = facts.pipeline.get_or_insert_default();
        pipeline.name = Some(name);
        pipeline.branch = resource("SOURCEBRANCH").map(|branch| short_branch(&branch).to_owned());
    }
}

fn event_of(build_reason: &str) -> Option<Event> {
    match build_reason {
        "IndividualCI" | "BatchedCI" => Some(Event::Push),
        "PullRequest" => Some(Event::PullRequest),
        "Manual" | "UserCreated" => Some(Event::Api),
        "Schedule" | "ScheduleForced" => Some(Event::Cron),
        "ResourceTrigger" | "BuildCompletion" => Some(Event::Pipeline),
        _ => None,
    }
}
