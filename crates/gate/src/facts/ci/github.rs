//! GitHub Actions: its variables, and the file that describes the event.

use std::path::Path;

use super::{Range, Variables, on_origin, set, set_reference};
use crate::document::{Kind, Node, json};
use crate::facts::git::Head;
use crate::facts::{Event, Facts, Person, Pipeline, Subject, Time};
use crate::{Diagnostic, input};

/// Holds nothing outside GitHub Actions.
pub struct EventFile(Option<Node>);

/// A place in GitHub's event, which may not exist. What has an unexpected type is unknown.
#[derive(Clone, Copy)]
struct EventPart<'a>(Option<&'a Node>);

impl EventPart<'_> {
    fn at(self, path: &str) -> Self {
        EventPart(path.split('.').fold(self.0, |node, key| node?.get(key)))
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
        Some(self.at(path).0?.one_or_many().iter().filter_map(|item| EventPart(Some(item)).text(key)).collect())
    }
}

impl EventFile {
    pub fn read(variable: Variables<'_>) -> Result<EventFile, Diagnostic> {
        let payload = variable("GITHUB_EVENT_PATH").map(|path| json::parse(input::facts(Path::new(&path))?, "facts"));
        Ok(EventFile(payload.transpose()?))
    }

    /// The checkout is rarely the change itself. For `pull_request` it is a merge of the change into its base.
    /// For `pull_request_target`, `issue_comment` and `workflow_run` it is a branch that lacks the change.
    pub fn range(&self, variable: Variables<'_>) -> Range {
        let payload = EventPart(self.0.as_ref());
        let bases = [
            // The event's `base.sha` can be older than the merge commit that is checked out.
            variable("GITHUB_BASE_REF").or_else(|| payload.text("pull_request.base.ref")).map(on_origin),
            payload.text("pull_request.base.sha"),
            payload.text("merge_group.base_sha"),
            payload.text("before").filter(|_| payload.at("pull_request").0.is_none()),
        ];
        let commit = payload.text("pull_request.head.sha").or_else(|| payload.text("workflow_run.head_sha"));
        let is_unnamed = payload.at("issue.pull_request").0.is_some()
            || variable("GITHUB_EVENT_NAME").is_some_and(|name| name == "pull_request_target");
        let head = commit.map(Head::Commit).or(is_unnamed.then_some(Head::Unnamed));
        Range { bases: bases.into_iter().flatten().collect(), head }
    }

    pub fn fill(&self, facts: &mut Facts, variable: Variables<'_>) {
        let payload = EventPart(self.0.as_ref());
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
            set_reference(facts, &name);
        }
        let queued_for = payload.text("merge_group.base_ref");
        set(&mut facts.branch, queued_for.and_then(|name| name.strip_prefix("refs/heads/").map(String::from)));
        set(&mut facts.branch, payload.text("pull_request.base.ref").or_else(|| variable("GITHUB_BASE_REF")));
        set(&mut facts.head_branch, payload.text("pull_request.head.ref").or_else(|| variable("GITHUB_HEAD_REF")));
        if let Some(name) = payload.text("workflow_run.name") {
            facts.pipeline = Some(Pipeline { name: Some(name), branch: payload.text("workflow_run.head_branch") });
        }
        let (pull_request, issue) = (payload.at("pull_request"), payload.at("issue"));
        if pull_request.0.is_some() {
            fill_from_item(facts, pull_request, Subject::PullRequest);
        } else if issue.0.is_some() {
            // A comment on a pull request arrives as one on an issue.
            fill_from_item(facts, issue, issue.at("pull_request").0.map_or(Subject::Issue, |_| Subject::PullRequest));
        }
    }
}

fn fill_from_item(facts: &mut Facts, item: EventPart<'_>, kind: Subject) {
    facts.kind = Some(kind);
    facts.title = item.text("title");
    facts.state = item.text("state");
    // GitHub writes null where there is none.
    facts.description = Some(item.text("body").unwrap_or_default());
    facts.milestone = Some(item.text("milestone.title").unwrap_or_default());
    facts.draft = item.parse("draft");
    facts.merged = item.parse("merged");
    facts.conflicts = item.parse("mergeable").map(|is_mergeable: bool| !is_mergeable);
    facts.created_at = item.parse("created_at").map(Time);
    facts.updated_at = item.parse("updated_at").map(Time);
    facts.labels = item.each("labels", "name");
    facts.assignees = item.each("assignees", "login");
    facts.requested_reviewers = item.each("requested_reviewers", "login");
    if let (Some(reviewers), Some(teams)) = (&mut facts.requested_reviewers, item.each("requested_teams", "slug")) {
        reviewers.extend(teams);
    }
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
