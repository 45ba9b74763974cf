//! Aladino's built-in functions and actions: their names, their types, and what the functions compute.

use std::collections::{BTreeMap, BTreeSet};

use super::config::Namespace;
use super::eval::Context;
use super::value::{Type, Value};
use super::{server_facts, text_functions};
use crate::Diagnostic;
use crate::diagnostic::missing_fact;
use crate::facts::{ChangedFile, ReviewState};
use crate::glob::PathGlob;
use crate::report::{brief, quoted};

pub type Computed = Result<Value, Diagnostic>;

pub struct Builtin {
    /// The name, and its aliases.
    pub names: &'static [&'static str],
    pub params: &'static [Param],
    pub result: Param,
    pub how: How,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Param {
    Is(Type),
    Optional(Type),
    Regex,
    /// `T`, which is the same type throughout one call.
    Item,
    /// `[]T`.
    Items,
    /// A lambda from `T` to `Bool`.
    Test,
}

#[derive(Clone, Copy)]
pub enum How {
    /// From the values of the arguments, which have the declared types.
    Compute(fn(&mut Context<'_>, &[Value]) -> Computed),
    Lookup(Namespace),
    /// One value of a dictionary, whose type the checker works out.
    DictionaryValue,
    Any,
    All,
    Filter,
}

pub const ACTIONS: &[&str] = &[
    "addLabel",
    "removeLabel",
    "removeLabels",
    "comment",
    "commentOnce",
    "addComment",
    "info",
    "warn",
    "error",
    "reportInfo",
    "reportWarning",
    "reportBlocker",
    "fail",
    "failCheckStatus",
    "approve",
    "review",
    "merge",
    "rebase",
    "close",
    "deleteHeadBranch",
    "assignReviewer",
    "addReviewers",
    "assignTeamReviewer",
    "assignRandomReviewer",
    "assignCodeAuthorReviewers",
    "assignAssignees",
    "addToProject",
    "commitLint",
    "titleLint",
    "summarize",
    "triggerWorkflow",
    "disableActions",
    "addAssignees",
    "addReviewersBasedOnCodeAuthor",
    "addReviewerRandomly",
    "addTeamsForReview",
    "removeFromProject",
    "setProjectField",
    "robinPrompt",
    "robinRawPrompt",
    "robinSummarize",
];

pub fn find(name: &str) -> Option<&'static Builtin> {
    FUNCTIONS.iter().find(|builtin| builtin.names.contains(&name))
}

const BOOL: Param = Param::Is(Type::BOOL);
const INT: Param = Param::Is(Type::INT);
const TEXT: Param = Param::Is(Type::TEXT);
const TEXTS: Param = Param::Is(Type::TEXTS);
const OPTIONAL_TEXT: Param = Param::Optional(Type::TEXT);
const OPTIONAL_TEXTS: Param = Param::Optional(Type::TEXTS);

const fn function(
    names: &'static [&'static str],
    params: &'static [Param],
    result: Param,
    compute: fn(&mut Context<'_>, &[Value]) -> Computed,
) -> Builtin {
    Builtin { names, params, result, how: How::Compute(compute) }
}

/// The fact `$field`, or the error that it is unknown.
macro_rules! fact {
    ($context:expr, $field:ident) => {
        known(&$context.change.facts.$field, stringify!($field))?
    };
}

pub const FUNCTIONS: &[Builtin] = &[
    function(&["author", "getAuthor"], &[], TEXT, |c, _| text(author(c)?)),
    function(&["title", "getTitle"], &[], TEXT, |c, _| text(fact!(c, title))),
    function(&["description", "getDescription"], &[], TEXT, |c, _| text(fact!(c, description))),
    function(&["base", "getBaseBranch"], &[], TEXT, |c, _| text(fact!(c, branch))),
    function(&["head", "getHeadBranch"], &[], TEXT, |c, _| text(fact!(c, head_branch))),
    function(&["state", "getState"], &[], TEXT, |c, _| text(fact!(c, state))),
    function(&["eventType", "getEventType"], &[], TEXT, |c, _| text(fact!(c, action))),
    function(&["labels", "getLabels"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, labels)))),
    function(&["assignees", "getAssignees"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, assignees)))),
    function(&["milestone", "getMilestone"], &[], TEXT, |c, _| text(fact!(c, milestone))),
    function(&["comments", "getComments"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, comments)))),
    function(&["commentCount", "countComments"], &[], INT, |c, _| Ok(Value::count(fact!(c, comments).len()))),
    function(&["requestedReviewers"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, requested_reviewers)))),
    function(&["isDraft"], &[], BOOL, |c, _| truth(*fact!(c, draft))),
    function(&["createdAt", "getCreatedAt"], &[], INT, |c, _| Ok(Value::Int(fact!(c, created_at).0.as_second()))),
    function(&["lastEventAt", "getLastEventTime"], &[], INT, |c, _| Ok(Value::Int(fact!(c, updated_at).0.as_second()))),
    function(&["commits", "getCommits"], &[], TEXTS, |c, _| {
        let messages = fact!(c, commits).iter().map(|commit| known(&commit.message, "commits.message"));
        Ok(Value::texts(messages.collect::<Result<Vec<_>, _>>()?))
    }),
    function(&["commitCount", "countCommits"], &[], INT, |c, _| Ok(Value::count(fact!(c, commits).len()))),
    function(&["fileCount", "countFiles"], &[], INT, |c, _| Ok(Value::count(fact!(c, files).len()))),
    function(&["filesPath", "getFilePaths"], &[], TEXTS, |c, _| Ok(Value::texts(files(c, 1)?.iter().map(|f| &f.path)))),
    function(&["size", "getSize"], &[OPTIONAL_TEXTS], INT, size),
    function(&["hasFileName", "containsFileName"], &[TEXT], BOOL, |c, args| {
        truth(files(c, 1)?.iter().any(|file| file.path == args[0].text()))
    }),
    function(&["hasFilePattern", "containsFilePattern"], &[TEXT], BOOL, |c, args| {
        let glob = path_glob(&args[0])?;
        truth(files(c, args[0].weight())?.iter().any(|file| glob.matches(&file.path)))
    }),
    function(&["hasCodePattern", "containsCodePattern"], &[Param::Regex], BOOL, has_code_pattern),
    function(&["hasFileExtensions", "containsOnlyFileExtensions"], &[TEXTS], BOOL, |c, args| {
        let endings: Vec<String> = args[0].items().iter().map(|ending| ending.text().to_lowercase()).collect();
        let mut paths = files(c, args[0].weight())?.iter().map(|file| file.path.to_lowercase());
        truth(paths.all(|path| endings.iter().any(|ending| path.ends_with(ending))))
    }),
    function(&["reviewerStatus", "getReviewerStatus"], &[TEXT], TEXT, |c, args| {
        Ok(Value::Text(statuses(c)?.get(args[0].text()).map(ToString::to_string).unwrap_or_default()))
    }),
    function(&["approvalsCount", "countApprovals"], &[], INT, |c, _| Ok(Value::count(approvers(c)?.len()))),
    function(&["hasRequiredApprovals"], &[INT, TEXTS], BOOL, |c, args| {
        let named: BTreeSet<&str> = args[1].items().iter().map(Value::text).collect();
        truth(approvers(c)?.intersection(&named).count() as i64 >= args[0].int())
    }),
    function(&["reviewers"], &[], TEXTS, reviewers),
    function(&["isWaitingForReview", "hasAnyPendingReviews"], &[], BOOL, |c, _| {
        truth(!fact!(c, requested_reviewers).is_empty())
    }),
    function(&["hasLabel"], &[TEXT], BOOL, |c, args| truth(fact!(c, labels).iter().any(|l| l == args[0].text()))),
    function(&["hasLinkedIssues"], &[], BOOL, |c, _| truth(!fact!(c, linked_issues).is_empty())),
    function(&["hasLinearHistory"], &[], BOOL, |c, _| truth(fact!(c, commits).iter().all(|c| c.parents <= 1))),
    function(&["team", "getTeamMembers"], &[TEXT], TEXTS, |c, args| {
        let name = args[0].text();
        fact!(c, teams).get(name).map(Value::texts).ok_or_else(|| missing_fact(&format!("teams.{}", brief(name))))
    }),
    function(&["checkRunConclusion", "getCheckRunConclusion"], &[TEXT], TEXT, |c, args| {
        text(fact!(c, checks).get(args[0].text()).map_or("", String::as_str))
    }),
    function(
        &["pullRequestCountBy", "countUserPullRequests"],
        &[TEXT, OPTIONAL_TEXT],
        INT,
        server_facts::pull_request_count,
    ),
    function(&["totalCreatedPullRequests"], &[TEXT], INT, server_facts::pull_request_count),
    function(&["issueCountBy", "countUserIssues"], &[TEXT, OPTIONAL_TEXT], INT, server_facts::issue_count),
    function(&["totalCodeReviews", "countUserReviews"], &[TEXT], INT, server_facts::review_count),
    function(&["organization", "getOrganizationMembers"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, organization)))),
    function(&["getOrganizationTeams"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, teams).keys()))),
    function(&["getUserTeams"], &[TEXT], TEXTS, server_facts::teams_of_user),
    function(&["getReviewers"], &[OPTIONAL_TEXT], TEXTS, |c, args| {
        Ok(Value::texts(server_facts::reviewers_in_state(c, args.first().map_or("", Value::text))?))
    }),
    function(&["hasAnyReviewers"], &[], BOOL, |c, _| truth(!server_facts::reviewers_in_state(c, "")?.is_empty())),
    function(&["hasOnlyApprovedReviews"], &[], BOOL, |c, _| {
        truth(
            fact!(c, requested_reviewers).is_empty()
                && statuses(c)?.values().all(|state| *state == ReviewState::Approved),
        )
    }),
    function(&["hasUnaddressedThreads", "hasAnyUnaddressedThreads"], &[], BOOL, |c, _| {
        truth(*fact!(c, unresolved_threads) > 0)
    }),
    function(&["hasAnyCheckRunCompleted"], &[OPTIONAL_TEXTS, OPTIONAL_TEXTS], BOOL, server_facts::any_check_completed),
    function(
        &["haveAllChecksRunCompleted", "hasOnlyCompletedCheckRuns"],
        &[OPTIONAL_TEXTS, OPTIONAL_TEXT, OPTIONAL_TEXTS],
        BOOL,
        server_facts::all_checks_completed,
    ),
    function(&["workflowStatus"], &[TEXT], TEXT, server_facts::workflow_status),
    function(&["isMerged"], &[], BOOL, |c, _| truth(*fact!(c, merged))),
    function(&["hasGitConflicts"], &[], BOOL, |c, _| truth(*fact!(c, conflicts))),
    function(&["isUpdatedWithBaseBranch"], &[], BOOL, |c, _| truth(*fact!(c, up_to_date))),
    function(&["isLinkedToProject"], &[TEXT], BOOL, |c, args| {
        truth(fact!(c, projects).iter().any(|title| title == args[0].text()))
    }),
    function(&["hasAnnotation", "containsCodeAnnotation"], &[TEXT], BOOL, |c, args| {
        let wanted = args[0].text().to_lowercase();
        truth(fact!(c, annotations).iter().any(|word| word.to_lowercase() == wanted))
    }),
    function(
        &["hasCodeWithoutSemanticChanges", "containsOnlyCodeWithoutSemanticChanges"],
        &[OPTIONAL_TEXTS],
        BOOL,
        has_no_semantic_changes,
    ),
    function(&["hasBinaryFile", "containsBinaryFiles"], &[], BOOL, |c, _| {
        truth(files(c, 1)?.iter().any(|file| file.binary))
    }),
    function(&["isBinary", "isBinaryFile"], &[TEXT], BOOL, is_binary),
    function(&["changed"], &[TEXT, TEXT], BOOL, changed_together),
    function(&["context"], &[], TEXT, |c, _| text(fact!(c, context))),
    function(&["selectFromContext"], &[TEXT], TEXT, |c, args| {
        let context = fact!(c, context);
        c.charge(context.len() / 8)?;
        text_functions::select(c, &text_functions::parse_json(context)?, args[0].text())
    }),
    function(&["toJSON"], &[TEXT], Param::Is(Type::JSON), |_, args| {
        text_functions::parse_json(args[0].text()).map(Value::Json)
    }),
    function(&["selectFromJSON"], &[Param::Is(Type::JSON), TEXT], TEXT, |c, args| {
        let Value::Json(json) = &args[0] else { unreachable!("the arguments have their declared types") };
        text_functions::select(c, json, args[1].text())
    }),
    function(&["toBool"], &[TEXT], BOOL, text_functions::to_bool),
    function(&["toNumber"], &[TEXT], INT, text_functions::to_number),
    function(&["toStringArray"], &[TEXT], TEXTS, text_functions::to_texts),
    function(&["subMatchesString"], &[Param::Regex, TEXT], TEXTS, |c, args| {
        Ok(Value::texts(text_functions::first_groups(c, args[0].text(), args[1].text())?))
    }),
    function(&["extractMarkdownHeadingContent"], &[TEXT, TEXT, INT], TEXT, text_functions::markdown_section),
    function(&["affected"], &[TEXT], BOOL, |c, args| truth(!c.affected(args[0].text())?.is_empty())),
    function(&["passed"], &[TEXT], BOOL, |c, args| truth(c.affected(args[0].text())?.iter().all(|t| t.has_passed()))),
    function(&["affectedTargets"], &[], TEXTS, |c, _| Ok(Value::texts(c.change.affected()?.iter().map(|t| &t.target)))),
    function(&["contains"], &[TEXT, TEXT], BOOL, |_, args| truth(args[0].text().contains(args[1].text()))),
    function(&["startsWith"], &[TEXT, TEXT], BOOL, |_, args| truth(args[0].text().starts_with(args[1].text()))),
    function(&["matchString"], &[Param::Regex, TEXT], BOOL, |c, args| {
        truth(c.regexes.search(args[0].text(), args[1].text())?)
    }),
    function(&["isElementOf"], &[Param::Item, Param::Items], BOOL, |_, args| truth(args[1].items().contains(&args[0]))),
    function(&["length"], &[Param::Items], INT, |_, args| Ok(Value::count(args[0].items().len()))),
    function(&["append"], &[Param::Items, Param::Items], Param::Items, |_, args| {
        Ok(Value::List([args[0].items(), args[1].items()].concat()))
    }),
    function(&["join"], &[TEXTS, OPTIONAL_TEXT], TEXT, |c, args| {
        let separator = args.get(1).map_or(" ", Value::text);
        c.charge(args[0].items().len() * separator.len() / 32)?;
        Ok(Value::Text(Vec::from_iter(args[0].items().iter().map(Value::text)).join(separator)))
    }),
    function(&["sprintf"], &[TEXT, Param::Items], TEXT, text_functions::sprintf),
    Builtin {
        names: &["dictionary"],
        params: &[TEXT],
        result: Param::Is(Type::DICTIONARY),
        how: How::Lookup(Namespace::Dictionary),
    },
    Builtin {
        names: &["dictionaryValueFromKey"],
        params: &[TEXT, TEXT],
        result: Param::Item,
        how: How::DictionaryValue,
    },
    Builtin { names: &["rule"], params: &[TEXT], result: BOOL, how: How::Lookup(Namespace::Rule) },
    Builtin { names: &["group"], params: &[TEXT], result: TEXTS, how: How::Lookup(Namespace::Group) },
    Builtin { names: &["any"], params: &[Param::Items, Param::Test], result: BOOL, how: How::Any },
    Builtin { names: &["all"], params: &[Param::Items, Param::Test], result: BOOL, how: How::All },
    Builtin { names: &["filter"], params: &[Param::Items, Param::Test], result: Param::Items, how: How::Filter },
];

pub fn known<'a, T>(fact: &'a Option<T>, name: &str) -> Result<&'a T, Diagnostic> {
    fact.as_ref().ok_or_else(|| missing_fact(name))
}

fn text(text: &str) -> Computed {
    Ok(Value::Text(text.to_owned()))
}

fn truth(value: bool) -> Computed {
    Ok(Value::Bool(value))
}

fn author<'a>(context: &Context<'a>) -> Result<&'a str, Diagnostic> {
    let login = context.change.facts.author.as_ref().and_then(|author| author.login.as_deref());
    login.ok_or_else(|| missing_fact("author.login"))
}

/// The changed files, for a caller that spends `steps` on each.
fn files<'a>(context: &mut Context<'a>, steps: usize) -> Result<&'a [ChangedFile], Diagnostic> {
    let files = fact!(context, files);
    context.charge(files.len() * steps)?;
    Ok(files)
}

fn path_glob(pattern: &Value) -> Result<PathGlob, Diagnostic> {
    PathGlob::new(pattern.text()).map_err(|problem| Diagnostic::coded("limit", problem))
}

fn path_globs(patterns: Option<&Value>) -> Result<Vec<PathGlob>, Diagnostic> {
    patterns.map_or(&[][..], Value::items).iter().map(path_glob).collect()
}

fn size(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let ignored = path_globs(args.first())?;
    let files = files(context, 1 + ignored.len())?.iter();
    let counted = files.filter(|file| !ignored.iter().any(|glob| glob.matches(&file.path)));
    Ok(Value::Int(counted.map(|file| i64::from(file.added) + i64::from(file.deleted)).sum()))
}

fn has_code_pattern(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let lines = files(context, 1)?.iter().flat_map(|file| &file.added_lines);
    truth(context.regexes.search_any(args[0].text(), lines)?)
}

/// Each reviewer's latest state that is not a comment, or else `COMMENTED`.
fn statuses<'a>(context: &mut Context<'a>) -> Result<BTreeMap<&'a str, ReviewState>, Diagnostic> {
    let reviews = fact!(context, reviews);
    context.charge(reviews.len())?;
    let mut statuses = BTreeMap::new();
    for review in reviews {
        let status = statuses.entry(review.user.as_str()).or_insert(review.state);
        if review.state != ReviewState::Commented {
            *status = review.state;
        }
    }
    Ok(statuses)
}

fn approvers<'a>(context: &mut Context<'a>) -> Result<BTreeSet<&'a str>, Diagnostic> {
    Ok(statuses(context)?
        .into_iter()
        .filter(|(_, state)| *state == ReviewState::Approved)
        .map(|(user, _)| user)
        .collect())
}

fn reviewers(context: &mut Context<'_>, _: &[Value]) -> Computed {
    let reviews = fact!(context, reviews);
    context.charge(reviews.len())?;
    let mut seen = if reviews.is_empty() { BTreeSet::new() } else { [author(context)?].into() };
    Ok(Value::texts(reviews.iter().map(|review| review.user.as_str()).filter(|user| seen.insert(user))))
}

fn has_no_semantic_changes(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let ignored = path_globs(args.first())?;
    let paths = fact!(context, semantic_changes);
    context.charge(paths.len() * ignored.len())?;
    truth(paths.iter().all(|path| ignored.iter().any(|glob| glob.matches(path))))
}

fn is_binary(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let path = args[0].text();
    let file = files(context, 1)?.iter().find(|file| file.path == path).ok_or_else(|| {
        Diagnostic::coded("missing-fact", format!("{} is not among `files`, so its content is unknown", quoted(path)))
    })?;
    truth(file.binary)
}

/// `$changed("src/@1.go", "test/@1.go")`: whatever a placeholder stands for on the left, it also does on the right.
fn changed_together(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let left = placeholder_values(context, args[0].text())?;
    truth(left.is_subset(&placeholder_values(context, args[1].text())?))
}

/// Each placeholder of `pattern`, with each text that it stands for in the path of a changed file.
fn placeholder_values<'a>(context: &mut Context<'a>, pattern: &str) -> Result<BTreeSet<(String, &'a str)>, Diagnostic> {
    let mut parts = pattern.split('@');
    let mut regex = parts.next().unwrap_or_default().to_owned();
    for (index, part) in parts.enumerate() {
        regex += &match part.split_at(part.find(|c: char| !c.is_ascii_digit()).unwrap_or(part.len())) {
            ("", _) => format!("@{part}"),
            // The index keeps the groups apart if one placeholder is written twice.
            (number, rest) => format!("(?P<at{number}_{index}>.*){rest}"),
        };
    }
    let compiled = context.regexes.compile(&regex)?;
    let mut values = BTreeSet::new();
    for file in files(context, compiled.captures_len())? {
        for groups in context.regexes.captures(&regex, &file.path)?.into_iter().take(1) {
            let placeholders = compiled.capture_names().map(|name| Some(name?.strip_prefix("at")?.split_once('_')?.0));
            values
                .extend(placeholders.zip(groups).filter_map(|(number, at)| Some((number?.to_owned(), &file.path[at]))));
        }
    }
    Ok(values)
}
