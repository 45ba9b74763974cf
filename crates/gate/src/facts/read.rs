//! Reads facts from JSON. An unknown key or a wrong type is an error, so that a slip cannot pass for "unknown".

use super::{
    Activity, AffectedTarget, ChangedFile, Commit, Event, Facts, FileStatus, Job, LabelFunction, LabelType, Person,
    Pipeline, Review, ReviewState, Subject, TargetStatus, Time, Vote,
};
use crate::document::{Fields, Kind, Node, Reader, json};
use crate::{Diagnostics, Source};

/// Reads the JSON object in `source` with `read`.
pub fn document(source: &'static Source, read: fn(&mut Fields<'_, '_>) -> Option<Facts>) -> Result<Facts, Diagnostics> {
    let root = json::parse(source, "facts")?;
    let mut reader = Reader::new(source, "facts");
    let facts = reader.object(&root, read);
    reader.diagnostics.sort_by_place();
    reader.finish(facts)
}

pub fn facts(f: &mut Fields<'_, '_>) -> Option<Facts> {
    Some(Facts {
        kind: f.get("kind", |r, node| r.choice(node, Subject::NAMES)),
        event: f.get("event", |r, node| r.choice(node, Event::NAMES)),
        build_reason: f.get("build_reason", Reader::text),
        action: f.get("action", Reader::text),
        state: f.get("state", Reader::text),
        now: f.get("now", time),
        created_at: f.get("created_at", time),
        updated_at: f.get("updated_at", time),
        repo: f.get("repo", Reader::text),
        head_repo: f.get("head_repo", Reader::text),
        fork: f.get("fork", Reader::boolean),
        sender: f.get("sender", Reader::text),
        tag: f.get("tag", Reader::text),
        topic: f.get("topic", Reader::text),
        branch: f.get("branch", Reader::text),
        head_branch: f.get("head_branch", Reader::text),
        title: f.get("title", Reader::text),
        description: f.get("description", Reader::text),
        draft: f.get("draft", Reader::boolean),
        synthetic: f.get("synthetic", Reader::boolean),
        merged: f.get("merged", Reader::boolean),
        conflicts: f.get("conflicts", Reader::boolean),
        up_to_date: f.get("up_to_date", Reader::boolean),
        pure_revert: f.get("pure_revert", Reader::boolean),
        unresolved_threads: f.get("unresolved_threads", Reader::count),
        projects: f.get("projects", Reader::texts),
        annotations: f.get("annotations", Reader::texts),
        semantic_changes: f.get("semantic_changes", Reader::texts),
        context: f.get("context", Reader::text),
        organization: f.get("organization", Reader::texts),
        activity: f.get("activity", |r, node| r.map(node, |r, node| r.object(node, activity))),
        milestone: f.get("milestone", Reader::text),
        linked_issues: f.list("linked_issues", Reader::integer),
        labels: f.get("labels", Reader::texts),
        assignees: f.get("assignees", Reader::texts),
        requested_reviewers: f.get("requested_reviewers", Reader::texts),
        comments: f.get("comments", Reader::texts),
        teams: f.get("teams", |r, node| r.map(node, Reader::texts)),
        author: f.object("author", person),
        committer: f.object("committer", person),
        owner: f.object("owner", person),
        uploader: f.object("uploader", person),
        current_user: f.object("current_user", person),
        commit_message: f.get("commit_message", Reader::text),
        commits: f.list("commits", |r, node| r.object(node, commit)),
        files: f.list("files", |r, node| r.object(node, file)),
        reviews: f.list("reviews", |r, node| r.object(node, review)),
        votes: f.list("votes", |r, node| r.object(node, vote)),
        checks: f.get("checks", |r, node| r.map(node, Reader::text)),
        label_types: f.list("label_types", |r, node| r.object(node, label_type)),
        pipeline: f.object("pipeline", |f| {
            Some(Pipeline { name: f.get("name", Reader::text), branch: f.get("branch", Reader::text) })
        }),
        env: f.get("env", |r, node| r.map(node, Reader::text)),
        job: f.object("job", |f| Some(job(f))),
        affected: affected(f),
    })
}

/// Text, or a number or boolean as it is written: `sudo` is `required` in one job and `false` in the next.
pub fn scalar(reader: &mut Reader<'_>, node: &Node) -> Option<String> {
    match &node.kind {
        Kind::Literal(text) => Some(text.to_string()),
        _ => reader.text(node),
    }
}

pub fn job(f: &mut Fields<'_, '_>) -> Job {
    let [os, language, sudo, dist, group] = ["os", "language", "sudo", "dist", "group"].map(|key| f.get(key, scalar));
    Job { os, language, sudo, dist, group }
}

pub fn affected(f: &mut Fields<'_, '_>) -> Option<Vec<AffectedTarget>> {
    f.list("affected", |r, node| {
        r.object(node, |f| {
            let target = f.need("target", Reader::text);
            let status = f.get("status", |r, node| r.choice(node, TargetStatus::NAMES));
            Some(AffectedTarget { target: target?, status: status.unwrap_or(TargetStatus::Unbuilt) })
        })
    })
}

fn time(reader: &mut Reader<'_>, node: &Node) -> Option<Time> {
    let parsed = reader.text(node)?.parse().ok().map(Time);
    parsed.or_else(|| reader.expected(node, "a time such as \"2024-05-06T09:00:00Z\""))
}

fn person(f: &mut Fields<'_, '_>) -> Option<Person> {
    Some(Person {
        id: f.get("id", Reader::integer),
        login: f.get("login", Reader::text),
        name: f.get("name", Reader::text),
        email: f.get("email", Reader::text),
        pull_requests: f.get("pull_requests", Reader::count),
    })
}

fn activity(f: &mut Fields<'_, '_>) -> Option<Activity> {
    let by_state = |f: &mut Fields<'_, '_>| {
        let count = |state: &'static str| Some((state.to_owned(), f.get(state, Reader::count)?));
        Some(["all", "closed", "open"].into_iter().filter_map(count).collect())
    };
    Some(Activity {
        pull_requests: f.object("pull_requests", by_state),
        issues: f.object("issues", by_state),
        reviews: f.get("reviews", Reader::count),
    })
}

fn commit(f: &mut Fields<'_, '_>) -> Option<Commit> {
    Some(Commit { message: f.get("message", Reader::text), parents: f.get("parents", Reader::count).unwrap_or(1) })
}

fn file(f: &mut Fields<'_, '_>) -> Option<ChangedFile> {
    Some(ChangedFile {
        status: f.get("status", |r, node| r.choice(node, FileStatus::NAMES)).unwrap_or(FileStatus::Modify),
        old_path: f.get("old_path", Reader::text),
        added: f.get("added", Reader::count).unwrap_or(0),
        deleted: f.get("deleted", Reader::count).unwrap_or(0),
        added_lines: f.get("added_lines", Reader::texts).unwrap_or_default(),
        deleted_lines: f.get("deleted_lines", Reader::texts).unwrap_or_default(),
        binary: f.get("binary", Reader::boolean).unwrap_or(false),
        submodule: f.get("submodule", Reader::boolean).unwrap_or(false),
        path: f.need("path", Reader::text)?,
    })
}

fn review(f: &mut Fields<'_, '_>) -> Option<Review> {
    let user = f.need("user", Reader::text);
    Some(Review { state: f.need("state", |r, node| r.choice(node, ReviewState::NAMES))?, user: user? })
}

fn vote(f: &mut Fields<'_, '_>) -> Option<Vote> {
    let (label, value) = (f.need("label", Reader::text), f.need("value", Reader::integer));
    Some(Vote { user: f.get("user", Reader::integer), label: label?, value: value? })
}

fn label_type(f: &mut Fields<'_, '_>) -> Option<LabelType> {
    let function = f.get("function", |r, node| r.choice(node, LabelFunction::NAMES));
    let function = function.unwrap_or(LabelFunction::MaxWithBlock);
    // A bound that the function reads has no safe default: 0 would let an abstention approve or veto.
    let mut bound = |key, is_read| if is_read { f.need(key, Reader::integer) } else { f.get(key, Reader::integer) };
    let min = bound("min", matches!(function, LabelFunction::MaxWithBlock | LabelFunction::AnyWithBlock));
    let max = bound("max", matches!(function, LabelFunction::MaxWithBlock | LabelFunction::MaxNoBlock));
    Some(LabelType { name: f.need("name", Reader::text)?, function, min: min.unwrap_or(0), max: max.unwrap_or(0) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input;
    use crate::testing::{FACTS, fuzz};

    #[test]
    fn printed_facts_read_back_the_same() {
        let facts = Facts::parse(input::text("f", FACTS)).unwrap();
        assert_eq!(Facts::parse(input::text("f", &facts.to_json())).unwrap(), facts);
        assert!(!serde_json::json!(facts).as_object().unwrap().values().any(|value| value.is_null()));
        assert_eq!(Facts::parse(input::text("f", r#"{"tag": null}"#)).unwrap().to_json(), "{}\n");
    }

    #[test]
    fn mutated_facts_are_read_or_refused() {
        fuzz(&[FACTS], &["null", "[]", "{}", "-1", "1e999", "\\ud800", "true"], |text| {
            let facts = Facts::parse(input::text("f", text))?;
            assert_eq!(Facts::parse(input::text("f", &facts.to_json())).unwrap(), facts);
            Ok(crate::Report::default())
        });
    }

    #[test]
    fn each_mistake_names_its_place_and_key() {
        for (text, expected) in [
            ("{\n \"brnach\": 1}", "f:2:2: error[facts]: unknown key `brnach`; did you mean `branch`?"),
            (r#"{"draft": "no"}"#, r#"f:1:11: error[facts]: expected true or false in `draft`, found "no""#),
            (r#"{"title": 3}"#, "f:1:11: error[facts]: expected text in `title`, found `3`"),
            (r#"{"author": []}"#, "f:1:12: error[facts]: expected a map in `author`, found a list"),
            (r#"{"files": [{}]}"#, "f:1:12: error[facts]: `path` is missing"),
            (r#"{"files": [{"pth": "a"}]}"#, "f:1:13: error[facts]: unknown key `pth`; did you mean `path`?"),
            (r#"{"é": 1,}"#, "f:1:8: error[facts]: JSON allows no trailing comma"),
            ("{\n // note\n}", "f:2:2: error[facts]: JSON has no comments"),
            (r#"{"labels": ["a", ]}"#, "f:1:16: error[facts]: JSON allows no trailing comma"),
            (r#"{"tag": "a", "tag": "b"}"#, "f:1:14: error[facts]: the key `tag` is repeated"),
        ] {
            let errors = Facts::parse(input::text("f", text)).unwrap_err();
            assert_eq!(errors.0.iter().map(ToString::to_string).collect::<Vec<_>>(), [expected]);
        }
    }
}
