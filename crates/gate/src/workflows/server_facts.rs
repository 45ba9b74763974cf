//! The built-in functions about users, reviews and checks, which only the code's host knows.

use std::collections::BTreeMap;

use super::builtins::{Computed, known};
use super::eval::Context;
use super::value::Value;
use crate::Diagnostic;
use crate::diagnostic::missing_fact;
use crate::facts::{Activity, Event};
use crate::report::{brief, quoted};

/// The statuses of a check that has no conclusion yet.
const UNFINISHED: [&str; 6] = ["", "in_progress", "pending", "queued", "requested", "waiting"];

fn activity<'a>(context: &Context<'a>, login: &str) -> Option<&'a Activity> {
    context.change.facts.activity.as_ref()?.get(login)
}

/// The state that the optional second argument names.
fn state(args: &[Value]) -> Result<&str, Diagnostic> {
    match args.get(1).map_or("", Value::text) {
        "" => Ok("all"),
        state @ ("all" | "closed" | "open") => Ok(state),
        other => Err(Diagnostic::coded("type", format!("{} is not one of all, closed, open", quoted(other)))),
    }
}

fn in_state(counts: &BTreeMap<String, u32>, state: &str) -> Option<i64> {
    let count = |state: &str| counts.get(state).copied().map(i64::from);
    count(state).or_else(|| Some(count("open")? + count("closed")?).filter(|_| state == "all"))
}

pub fn pull_request_count(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let (login, state) = (args[0].text(), state(args)?);
    let listed = activity(context, login).and_then(|activity| in_state(activity.pull_requests.as_ref()?, state));
    let author = context.change.facts.author.as_ref();
    let author = author.filter(|author| state == "all" && author.login.as_deref() == Some(login));
    let count = listed.or(author.and_then(|author| author.pull_requests).map(i64::from));
    count.map(Value::Int).ok_or_else(|| match author {
        Some(_) => missing_fact("author.pull_requests"),
        None => missing_fact(&format!("activity.{}.pull_requests.{state}", brief(login))),
    })
}

pub fn issue_count(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let (login, state) = (args[0].text(), state(args)?);
    let count = activity(context, login).and_then(|activity| in_state(activity.issues.as_ref()?, state));
    count.map(Value::Int).ok_or_else(|| missing_fact(&format!("activity.{}.issues.{state}", brief(login))))
}

pub fn review_count(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let login = args[0].text();
    let count = activity(context, login).and_then(|activity| activity.reviews);
    Ok(Value::Int(count.ok_or_else(|| missing_fact(&format!("activity.{}.reviews", brief(login))))?.into()))
}

pub fn teams_of_user(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let teams = known(&context.change.facts.teams, "teams")?;
    context.charge(teams.values().map(Vec::len).sum())?;
    let joined = teams.iter().filter(|(_, members)| members.iter().any(|member| member == args[0].text()));
    Ok(Value::texts(joined.map(|(name, _)| name)))
}

/// The requested reviewers, who count as `PENDING`, and then the author of each review. The empty `state` is any.
pub fn reviewers_in_state<'a>(context: &mut Context<'a>, state: &str) -> Result<Vec<&'a str>, Diagnostic> {
    let facts = &context.change.facts;
    let is_wanted = |other: &str| state.is_empty() || state.eq_ignore_ascii_case(other);
    let mut logins = Vec::new();
    if is_wanted("PENDING") {
        logins.extend(known(&facts.requested_reviewers, "requested_reviewers")?.iter().map(String::as_str));
    }
    if !state.eq_ignore_ascii_case("PENDING") {
        let reviews = known(&facts.reviews, "reviews")?;
        context.charge(reviews.len())?;
        logins.extend(reviews.iter().filter(|review| is_wanted(&review.state.to_string())).map(|review| &*review.user));
    }
    Ok(logins)
}

fn lists(list: Option<&Value>, text: &str) -> bool {
    list.is_some_and(|list| list.items().iter().any(|item| item.text() == text))
}

/// The conclusions of the checks that the first argument does not name. Reviewpad's own check never counts.
/// `None` stands for a check that has not finished.
fn conclusions<'a>(context: &mut Context<'a>, args: &[Value]) -> Result<Vec<Option<&'a str>>, Diagnostic> {
    let checks = known(&context.change.facts.checks, "checks")?;
    context.charge(checks.len() * (1 + args.iter().map(Value::weight).sum::<usize>()))?;
    let counted = checks.iter().filter(|(name, _)| *name != "reviewpad" && !lists(args.first(), name));
    Ok(counted.map(|(_, status)| Some(status.as_str()).filter(|status| !UNFINISHED.contains(status))).collect())
}

/// The arguments are the checks to ignore, and the conclusions that count. If none is named, all do.
pub fn any_check_completed(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let wanted = args.get(1).filter(|list| !list.items().is_empty());
    let mut finished = conclusions(context, args)?.into_iter().flatten();
    Ok(Value::Bool(finished.any(|conclusion| wanted.is_none() || lists(wanted, conclusion))))
}

/// The arguments are the checks to ignore, the conclusion that all must have, and the conclusions to ignore.
pub fn all_checks_completed(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let wanted = args.get(1).map_or("", Value::text);
    let is_fine = |conclusion: &str| wanted.is_empty() || conclusion == wanted || lists(args.get(2), conclusion);
    Ok(Value::Bool(conclusions(context, args)?.into_iter().all(|conclusion| conclusion.is_some_and(is_fine))))
}

/// As in Reviewpad, there is a status only in a run that another workflow has triggered.
pub fn workflow_status(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let facts = &context.change.facts;
    if *known(&facts.event, "event")? != Event::Pipeline {
        return Ok(Value::Text(String::new()));
    }
    let status = known(&facts.checks, "checks")?.get(&args[0].text().to_lowercase());
    Ok(Value::Text(status.cloned().unwrap_or_default()))
}
