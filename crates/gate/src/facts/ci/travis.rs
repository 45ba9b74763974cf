//! The variables of Travis CI.

use super::{Range, Variables, set};
use crate::facts::git::Head;
use crate::facts::{Event, Facts, Job};

/// For a pull request, the checkout is a merge of the change into its base.
pub fn range(variable: Variables<'_>) -> Range {
    let base = variable("TRAVIS_COMMIT_RANGE").and_then(|range| Some(range.split_once("..")?.0.to_owned()));
    Range { bases: base.into_iter().collect(), head: variable("TRAVIS_PULL_REQUEST_SHA").map(Head::Commit) }
}

pub fn fill(facts: &mut Facts, variable: Variables<'_>) {
    if let Some(name) = variable("TRAVIS_EVENT_TYPE") {
        facts.event = Event::NAMES.iter().find(|(known, _)| *known == name).map(|(_, event)| *event);
        // Travis leaves these empty when the build is not of a tag or a pull request, whatever git says.
        (facts.tag, facts.head_branch) = (None, None);
    }
    for (fact, name) in [
        (&mut facts.repo, "TRAVIS_REPO_SLUG"),
        (&mut facts.branch, "TRAVIS_BRANCH"),
        (&mut facts.tag, "TRAVIS_TAG"),
        (&mut facts.head_branch, "TRAVIS_PULL_REQUEST_BRANCH"),
        (&mut facts.head_repo, "TRAVIS_PULL_REQUEST_SLUG"),
    ] {
        set(fact, variable(name));
    }
    // For a pull request, this is the message of the merge commit.
    if variable("TRAVIS_PULL_REQUEST_SHA").is_none() || facts.commit_message.is_none() {
        set(&mut facts.commit_message, variable("TRAVIS_COMMIT_MESSAGE"));
    }
    set(&mut facts.draft, variable("TRAVIS_PULL_REQUEST_IS_DRAFT").and_then(|draft| draft.parse().ok()));
    if let Some(repo) = variable("TRAVIS_REPO_SLUG") {
        facts.fork = Some(variable("TRAVIS_PULL_REQUEST_SLUG").is_some_and(|head| head != repo));
    }
    let job = ["TRAVIS_OS_NAME", "TRAVIS_LANGUAGE", "TRAVIS_SUDO", "TRAVIS_DIST"].map(variable);
    if job.iter().any(Option::is_some) {
        let [os, language, sudo, dist] = job;
        facts.job = Some(Job { os, language, sudo, dist, group: None });
    }
}
