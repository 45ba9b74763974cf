//! Evaluates gates: the bypass, the failure policies of unknown facts, and the predicates.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use super::spec::{Check, Fact, FilePattern, Gate, Policy, Predicate, Selection, Set, minutes};
use crate::facts::{AffectedTarget, named};
use crate::glob::text_matches;
use crate::report::{printable, quoted, some_of};
use crate::{Change, Diagnostic, Explain, LoggingCommands, Report};

named!(Outcome { Pass = "pass", Fail = "fail", Skip = "skip" });

#[derive(Serialize)]
struct GateResult<'a> {
    step_name: &'a str,
    bypassed: bool,
    checks: Vec<CheckResult<'a>>,
}

#[derive(Serialize)]
struct CheckResult<'a> {
    name: &'a str,
    result: Outcome,
}

/// The known facts that a check reads. One that is not a list has exactly one item.
type Values = BTreeMap<Fact, Vec<String>>;

pub fn evaluate(
    gates: &[Gate],
    change: &Change<'_>,
    commands: LoggingCommands,
    explain: Explain,
) -> Result<Report, Diagnostic> {
    let reason = change.facts.build_reason().filter(|reason| !reason.is_empty());
    let (mut results, mut tags, mut lines) = (Vec::new(), Vec::new(), Vec::new());
    let (mut explanation, mut needed) = (Vec::new(), Vec::new());
    for gate in gates {
        let context = &gate.context;
        let mut checks = Vec::new();
        let is_promoted = change.facts.synthetic == Some(true) && context.build_reason == "PullRequest";
        let other_reason = reason.filter(|reason| !is_promoted && !reason.eq_ignore_ascii_case(&context.build_reason));
        if let Some(reason) = other_reason {
            let (step, own) = (&context.step_name, &context.build_reason);
            explanation.push(format!("{step} is bypassed: the build reason is {}, not {own}", quoted(reason)));
        } else {
            for check in &gate.checks {
                let (result, why) = evaluate_check(gate, check, change, explain)?;
                lines.push(format!("{result} {}", check.name));
                explanation.push(format!("{result} {}: {why}", check.name));
                if result == Outcome::Fail {
                    tags.push(format!("{}:{}", context.tag_prefix, check.tag_suffix));
                    needed.push(format!("still needed: {}", describe(&check.predicate)));
                }
                checks.push(CheckResult { name: &check.name, result });
            }
        }
        results.push(GateResult { step_name: &context.step_name, bypassed: other_reason.is_some(), checks });
    }
    let should_run = tags.is_empty();
    let mut report = Report::new(should_run, lines).member("should_run", &should_run);
    if commands == LoggingCommands::Azure {
        // The agent decodes `%0A` and the like in a command's data; `%AZP25` is its escape for `%`.
        let tag_command = |tag: &String| format!("##vso[build.addbuildtag]{}", printable(tag).replace('%', "%AZP25"));
        report.commands.extend(tags.iter().map(tag_command));
        report.commands.push(format!("##vso[task.setvariable variable=SHOULD_RUN;isOutput=true]{should_run}"));
    }
    report.explanation = explain.is_on().then(|| [explanation, needed].concat());
    Ok(report.member("tags", &tags).member("gates", &results))
}

/// The outcome of a check, and the reason if it is to be explained.
fn evaluate_check(
    gate: &Gate,
    check: &Check,
    change: &Change<'_>,
    explain: Explain,
) -> Result<(Outcome, String), Diagnostic> {
    let listed = |fact: Fact| gate.facts.iter().find(|entry| entry.kind == fact);
    let read = check.predicate.facts();
    let dependencies = read.iter().filter_map(|fact| fact.dependency()).filter(|&fact| listed(fact).is_some());
    let mut values = Values::new();
    let mut unknown = Vec::new();
    for fact in dependencies.chain(read.iter().copied()) {
        match acquire(fact, change)? {
            Some(value) => drop(values.insert(fact, value)),
            None => unknown.push((listed(fact).map_or(fact.default_policy(), |entry| entry.failure_policy), fact)),
        }
    }
    if let Some((policy, fact)) = unknown.into_iter().max() {
        let outcome = match policy {
            Policy::FailOpen => Outcome::Pass,
            Policy::FailClosed => Outcome::Fail,
            Policy::SkipDependents => Outcome::Skip,
        };
        return Ok((outcome, format!("{fact} is unknown, and its policy is {policy}")));
    }
    let mut seen = Vec::new();
    for fact in read.iter().filter(|_| explain.is_on()) {
        let shown = match fact {
            Fact::AffectedPassed => format!("{} of {}", values[fact][0], AffectedTarget::describe(change.affected()?)),
            Fact::CurrentUtcMinutes => {
                number(&values, *fact).map_or(String::new(), |n| format!("{n} ({:02}:{:02})", n / 60, n % 60))
            }
            _ => some_of(values[fact].iter().map(|item| quoted(item))),
        };
        seen.push(format!("{fact} is {shown}"));
    }
    Ok((if holds(&check.predicate, &values) { Outcome::Pass } else { Outcome::Fail }, seen.join("; ")))
}

fn acquire(fact: Fact, change: &Change<'_>) -> Result<Option<Vec<String>>, Diagnostic> {
    let facts = &change.facts;
    let text = |text: Option<&str>| text.filter(|text| !text.is_empty()).map(|text| vec![short(fact, text).to_owned()]);
    fn one(value: Option<impl ToString>) -> Option<Vec<String>> {
        value.map(|value| vec![value.to_string()])
    }
    let pipeline = facts.pipeline.as_ref();
    Ok(match fact {
        Fact::PrTitle => text(facts.title.as_deref()),
        Fact::AuthorEmail => text(facts.author.as_ref().and_then(|author| author.email.as_deref())),
        Fact::SourceBranch => text(facts.head_branch.as_deref()),
        Fact::TargetBranch => text(facts.branch.as_deref()),
        Fact::CommitMessage => text(facts.commit_message.as_deref()),
        Fact::BuildReason => text(facts.build_reason()),
        Fact::TriggeredByPipeline => text(pipeline.and_then(|pipeline| pipeline.name.as_deref())),
        Fact::TriggeringBranch => text(pipeline.and_then(|pipeline| pipeline.branch.as_deref())),
        Fact::PrMetadata => one((facts.draft.is_some() || facts.labels.is_some()).then_some("known")),
        Fact::PrIsDraft => one(facts.draft),
        Fact::PrLabels => facts.labels.clone(),
        Fact::ChangedFiles => facts.files.as_ref().map(|files| files.iter().map(|file| file.path.clone()).collect()),
        Fact::ChangedFileCount => one(facts.files.as_ref().map(Vec::len)),
        Fact::CurrentUtcMinutes => one(facts.now.map(|now| now.0.as_second().rem_euclid(86_400) / 60)),
        Fact::AffectedTargets => change.affected_if_known()?.map(|all| all.iter().map(|a| a.target.clone()).collect()),
        Fact::AffectedPassed => one(change.affected_if_known()?.map(|all| all.iter().all(AffectedTarget::has_passed))),
    })
}

/// A value of `fact`, or a pattern for one, without the prefix of a full branch name.
fn short(fact: Fact, text: &str) -> &str {
    let stripped = ["refs/heads/", "refs/tags/", "refs/pull/"].iter().find_map(|prefix| text.strip_prefix(prefix));
    stripped.filter(|_| fact.is_branch()).unwrap_or(text)
}

fn number(values: &Values, fact: Fact) -> Option<u32> {
    values[&fact][0].parse().ok()
}

fn holds(predicate: &Predicate, values: &Values) -> bool {
    let is_member = |Set { fact, values: members, case_insensitive }: &Set| {
        let fold = |text: &str| if *case_insensitive { text.to_lowercase() } else { text.to_owned() };
        let value = fold(&values[fact][0]);
        members.iter().any(|member| fold(short(*fact, member)) == value)
    };
    match predicate {
        Predicate::GlobMatch { fact, pattern } => text_matches(short(*fact, pattern), &values[fact][0]),
        Predicate::Equals { fact, value } => short(*fact, value) == values[fact][0],
        Predicate::ValueInSet(set) => is_member(set),
        Predicate::ValueNotInSet(set) => !is_member(set),
        Predicate::NumericRange { fact, min, max } => {
            number(values, *fact).is_some_and(|n| (min.unwrap_or(0)..=max.unwrap_or(u32::MAX)).contains(&n))
        }
        Predicate::TimeWindow { start, end } => {
            let (now, start, end) = (number(values, Fact::CurrentUtcMinutes), minutes(start), minutes(end));
            if start <= end { start <= now && now < end } else { start <= now || now < end }
        }
        Predicate::LabelSetMatch { fact, any_of, all_of, none_of } => {
            let labels: HashSet<String> = values[fact].iter().map(|label| label.to_lowercase()).collect();
            let has = |label: &String| labels.contains(&label.to_lowercase());
            (any_of.is_empty() || any_of.iter().any(has)) && all_of.iter().all(has) && !none_of.iter().any(has)
        }
        Predicate::FileGlobMatch(files) => selects(files, values, |pattern, path| pattern.glob.matches(path)),
        Predicate::TargetGlobMatch(targets) => selects(targets, values, |pattern, name| text_matches(pattern, name)),
        Predicate::And { operands } => operands.iter().all(|operand| holds(operand, values)),
        Predicate::Or { operands } => operands.iter().any(|operand| holds(operand, values)),
        Predicate::Not { operand } => !holds(operand, values),
    }
}

fn selects<P>(selection: &Selection<P>, values: &Values, matches: fn(&P, &str) -> bool) -> bool {
    let Selection { fact, include, exclude } = selection;
    let any = |patterns: &[P], item: &str| patterns.iter().any(|pattern| matches(pattern, item));
    match &values[fact][..] {
        [] => include.is_empty(),
        items => items.iter().any(|item| (include.is_empty() || any(include, item)) && !any(exclude, item)),
    }
}

/// What a predicate asks for, in words.
fn describe(predicate: &Predicate) -> String {
    let list = |items: &[String]| some_of(items.iter().map(|item| quoted(item)));
    let clauses = |subject: String, parts: &[(&str, &[String])]| {
        let parts = parts.iter().filter(|(_, items)| !items.is_empty());
        let parts: Vec<String> = parts.map(|(words, items)| format!("{words} {}", list(items))).collect();
        format!("{subject} {}", parts.join(" and "))
    };
    let selection = |fact: Fact, include: &[String], exclude: &[String]| {
        clauses(format!("an item of {fact} that"), &[("matches one of", include), ("matches none of", exclude)])
    };
    let chain =
        |operands: &[Predicate], word| format!("({})", Vec::from_iter(operands.iter().map(describe)).join(word));
    match predicate {
        Predicate::GlobMatch { fact, pattern } => format!("{fact} matches {}", quoted(pattern)),
        Predicate::Equals { fact, value } => format!("{fact} is {}", quoted(value)),
        Predicate::ValueInSet(set) => format!("{} is one of {}", set.fact, list(&set.values)),
        Predicate::ValueNotInSet(set) => format!("{} is none of {}", set.fact, list(&set.values)),
        Predicate::NumericRange { fact, min, max: None } => format!("{fact} is at least {}", min.unwrap_or(0)),
        Predicate::NumericRange { fact, min, max: Some(max) } => format!("{fact} is {} to {max}", min.unwrap_or(0)),
        Predicate::TimeWindow { start, end } => format!("the time is from {start} to before {end} UTC"),
        Predicate::LabelSetMatch { fact, any_of, all_of, none_of } => {
            clauses(format!("{fact} has"), &[("one of", any_of), ("all of", all_of), ("none of", none_of)])
        }
        Predicate::FileGlobMatch(files) => {
            let texts = |patterns: &[FilePattern]| Vec::from_iter(patterns.iter().map(|pattern| pattern.text.clone()));
            selection(files.fact, &texts(&files.include), &texts(&files.exclude))
        }
        Predicate::TargetGlobMatch(targets) => selection(targets.fact, &targets.include, &targets.exclude),
        Predicate::And { operands } => chain(operands, " and "),
        Predicate::Or { operands } => chain(operands, " or "),
        Predicate::Not { operand } => format!("not ({})", describe(operand)),
    }
}
