//! Facts from the variables of GitHub Actions, Travis CI and Azure Pipelines. They take priority over git's.

use std::path::Path;

use super::git::{self, Base};
use super::{Event, Facts, Person, Subject, Time};
use crate::gate::Diagnostic;
use crate::gate::document::{Kind, Node, json};
use crate::gate::input;

/// Looks up an environment variable.
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

pub struct Gathered {
    pub facts: Facts,
    /// The commit where the change left its base, if a base is known.
    pub base: Option<String>,
    /// Whether a step of Azure Pipelines runs us.
    pub in_azure: bool,
}

/// Gathers from the clock, the git checkout and the CI variables. `since` replaces the base that the CI system names.
pub fn gather(variables: Variables<'_>, since: Option<&str>) -> Result<Gathered, Diagnostic> {
    let variable = |name: &str| variables(name).filter(|value| !value.is_empty());
    let payload = variable("GITHUB_EVENT_PATH").map(|path| json::parse(input::facts(Path::new(&path))?, "facts"));
    let payload = payload.transpose()?;
    let payload = At(payload.as_ref());
    let candidates = bases(&variable, payload);
    let (mut facts, base) = git::gather(since.map_or(Base::Candidates(&candidates), Base::Required))?;
    facts.now = Some(Time::now());
    github(&mut facts, &variable, payload);
    travis(&mut facts, &variable);
    let in_azure = azure(&mut facts, variables);
    Ok(Gathered { facts, base, in_azure })
}

/// The revisions that the CI system names as the base, best first.
fn bases(variable: Variables<'_>, payload: At<'_>) -> Vec<String> {
    let remote =
        |branch: String| format!("refs/remotes/origin/{}", branch.strip_prefix("refs/heads/").unwrap_or(&branch));
    let is_azure_merge = |name: &String| name.starts_with("refs/pull/") && name.ends_with("/merge");
    let candidates = [
        // The event's `base.sha` can be older than the merge commit that is checked out.
        variable("GITHUB_BASE_REF").or_else(|| payload.text("pull_request.base.ref")).map(remote),
        payload.text("pull_request.base.sha"),
        payload.text("merge_group.base_sha"),
        payload.text("before").filter(|_| payload.at("pull_request").0.is_none()),
        variable("TRAVIS_COMMIT_RANGE").and_then(|range| Some(range.split_once("..")?.0.to_owned())),
        variable("ADO_TARGET_BRANCH").map(remote),
        variable("SYSTEM_PULLREQUEST_TARGETBRANCH").map(remote),
        variable("BUILD_SOURCEBRANCH").filter(is_azure_merge).map(|_| "HEAD^1".into()),
    ];
    candidates.into_iter().flatten().collect()
}

fn set<T>(fact: &mut Option<T>, value: Option<T>) {
    if value.is_some() {
        *fact = value;
    }
}

/// A place in GitHub's event, which may not exist. What has an unexpected type is unknown.
#[derive(Clone, Copy)]
struct At<'a>(Option<&'a Node>);

impl At<'_> {
    fn at(self, path: &str) -> Self {
        At(path.split('.').fold(self.0, |node, key| node?.get(key)))
    }

    fn text(self, path: &str) -> Option<String> {
        match &self.at(path).0?.kind {
            Kind::Text(text) | Kind::Literal(text) => Some(text.to_string()),
            _ => None,
        }
    }

    fn parse<T: std::str::FromStr>(self, path: &str) -> Option<T> {
        self.text(path)?.parse().ok()
    }

    /// The member `key` of each item of a list.
    fn each(self, path: &str, key: &str) -> Option<Vec<String>> {
        Some(self.at(path).0?.one_or_many().iter().filter_map(|item| At(Some(item)).text(key)).collect())
    }
}

fn github(facts: &mut Facts, variable: Variables<'_>, payload: At<'_>) {
    if let Some(name) = variable("GITHUB_EVENT_NAME") {
        facts.event = match name.as_str() {
            "push" | "merge_group" => Some(Event::Push),
            "schedule" => Some(Event::Cron),
            "workflow_dispatch" | "repository_dispatch" => Some(Event::Api),
            "workflow_run" => Some(Event::Pipeline),
            _ => name.starts_with("pull_request").then_some(Event::PullRequest),
        };
    }
    set(&mut facts.repo, variable("GITHUB_REPOSITORY").or_else(|| payload.text("repository.full_name")));
    set(&mut facts.sender, payload.text("sender.login").or_else(|| variable("GITHUB_ACTOR")));
    set(&mut facts.action, payload.text("action"));
    set(&mut facts.fork, payload.parse("repository.fork"));
    set(&mut facts.commit_message, payload.text("head_commit.message"));
    if let Some(name) = variable("GITHUB_REF").or_else(|| payload.text("ref")) {
        facts.tag = name.strip_prefix("refs/tags/").map(String::from);
        set(&mut facts.branch, name.strip_prefix("refs/heads/").map(String::from));
    }
    let queued_for = payload.text("merge_group.base_ref");
    set(&mut facts.branch, queued_for.and_then(|name| name.strip_prefix("refs/heads/").map(String::from)));
    set(&mut facts.branch, payload.text("pull_request.base.ref").or_else(|| variable("GITHUB_BASE_REF")));
    set(&mut facts.head_branch, payload.text("pull_request.head.ref").or_else(|| variable("GITHUB_HEAD_REF")));
    if let Some(name) = payload.text("workflow_run.name") {
        facts.pipeline = Some(super::Pipeline { name: Some(name), branch: payload.text("workflow_run.head_branch") });
    }
    let (pull_request, issue) = (payload.at("pull_request"), payload.at("issue"));
    if pull_request.0.is_some() {
        github_item(facts, pull_request, Subject::PullRequest);
    } else if issue.0.is_some() {
        // A comment on a pull request arrives as one on an issue.
        github_item(facts, issue, issue.at("pull_request").0.map_or(Subject::Issue, |_| Subject::PullRequest));
    }
}

fn github_item(facts: &mut Facts, item: At<'_>, kind: Subject) {
    facts.kind = Some(kind);
    facts.title = item.text("title");
    facts.state = item.text("state");
    // GitHub writes null where there is none.
    facts.description = Some(item.text("body").unwrap_or_default());
    facts.milestone = Some(item.text("milestone.title").unwrap_or_default());
    facts.draft = item.parse("draft");
    facts.created_at = item.parse("created_at").map(Time);
    facts.updated_at = item.parse("updated_at").map(Time);
    facts.labels = item.each("labels", "name");
    facts.assignees = item.each("assignees", "login");
    facts.requested_reviewers = item.each("requested_reviewers", "login");
    facts.head_repo = item.text("head.repo.full_name");
    if let (Some(head), Some(base)) = (&facts.head_repo, &facts.repo) {
        facts.fork = Some(head != base);
    }
    if let Some(login) = item.text("user.login") {
        let opener = Person { id: item.parse("user.id"), login: Some(login), ..Person::default() };
        let author = facts.author.get_or_insert_default();
        (author.id, author.login) = (opener.id, opener.login.clone());
        facts.owner = Some(opener);
    }
}

fn travis(facts: &mut Facts, variable: Variables<'_>) {
    if let Some(name) = variable("TRAVIS_EVENT_TYPE") {
        facts.event = Event::NAMES.iter().find(|(known, _)| *known == name).map(|(_, event)| *event);
        // Travis leaves these empty when the build is not of a tag or a pull request, whatever git says.
        (facts.tag, facts.head_branch) = (None, None);
    }
    for (fact, name) in [
        (&mut facts.repo, "TRAVIS_REPO_SLUG"),
        (&mut facts.branch, "TRAVIS_BRANCH"),
        (&mut facts.tag, "TRAVIS_TAG"),
        (&mut facts.commit_message, "TRAVIS_COMMIT_MESSAGE"),
        (&mut facts.head_branch, "TRAVIS_PULL_REQUEST_BRANCH"),
        (&mut facts.head_repo, "TRAVIS_PULL_REQUEST_SLUG"),
    ] {
        set(fact, variable(name));
    }
    set(&mut facts.draft, variable("TRAVIS_PULL_REQUEST_IS_DRAFT").and_then(|draft| draft.parse().ok()));
    if let Some(repo) = variable("TRAVIS_REPO_SLUG") {
        facts.fork = Some(variable("TRAVIS_PULL_REQUEST_SLUG").is_some_and(|head| head != repo));
    }
    let job = ["TRAVIS_OS_NAME", "TRAVIS_LANGUAGE", "TRAVIS_SUDO", "TRAVIS_DIST"].map(variable);
    if job.iter().any(Option::is_some) {
        let [os, language, sudo, dist] = job;
        facts.job = Some(super::Job { os, language, sudo, dist, group: None });
    }
}

/// Whether any of the variables is set. One that is empty makes its fact unknown, as git's answer is another.
fn azure(facts: &mut Facts, variables: Variables<'_>) -> bool {
    type Slot = fn(&mut Facts) -> &mut Option<String>;
    let exports: [(&str, Slot); 8] = [
        ("ADO_BUILD_REASON", |facts| &mut facts.build_reason),
        ("ADO_PR_TITLE", |facts| &mut facts.title),
        ("ADO_AUTHOR_EMAIL", |facts| &mut facts.author.get_or_insert_default().email),
        ("ADO_SOURCE_BRANCH", |facts| &mut facts.head_branch),
        ("ADO_TARGET_BRANCH", |facts| &mut facts.branch),
        ("ADO_COMMIT_MESSAGE", |facts| &mut facts.commit_message),
        ("ADO_TRIGGERED_BY_PIPELINE", |facts| &mut facts.pipeline.get_or_insert_default().name),
        ("ADO_TRIGGERING_BRANCH", |facts| &mut facts.pipeline.get_or_insert_default().branch),
    ];
    let mut in_azure = false;
    for (name, slot) in exports {
        let Some(value) = variables(name) else { continue };
        in_azure = true;
        let value = value.strip_prefix("refs/heads/").filter(|_| name.ends_with("_BRANCH")).unwrap_or(&value);
        *slot(facts) = Some(value.to_owned()).filter(|value| !value.is_empty() && !is_unexpanded(value));
    }
    if let Some(reason) = &facts.build_reason {
        let reason = if reason == "BatchedCI" { "IndividualCI" } else { reason };
        facts.event = Event::NAMES.iter().map(|(_, event)| *event).find(|event| event.build_reason() == reason);
    }
    in_azure
}

/// Azure leaves a macro such as `$(System.PullRequest.Title)` as it is when the variable does not exist.
fn is_unexpanded(value: &str) -> bool {
    let name = value.strip_prefix("$(").and_then(|rest| rest.strip_suffix(')')).unwrap_or("");
    (name.starts_with("System.") || name.starts_with("Build."))
        && name.chars().all(|c| c.is_ascii_alphabetic() || c == '.')
}
