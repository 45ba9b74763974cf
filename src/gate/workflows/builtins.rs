//! Aladino's built-in functions and actions: their names, their types, and what the functions compute.

use std::collections::{BTreeMap, BTreeSet};

use super::config::Namespace;
use super::eval::Context;
use super::value::{Type, Value};
use crate::gate::Diagnostic;
use crate::gate::diagnostic::missing_fact;
use crate::gate::facts::{ChangedFile, ReviewState};
use crate::gate::glob::PathGlob;
use crate::gate::report::{brief, quoted};

type Computed = Result<Value, Diagnostic>;

pub struct Builtin {
    /// The name, and its newer alias if it has one.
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
];

pub fn find(name: &str) -> Option<&'static Builtin> {
    FUNCTIONS.iter().find(|builtin| builtin.names.contains(&name))
}

const BOOL: Param = Param::Is(Type::BOOL);
const INT: Param = Param::Is(Type::INT);
const TEXT: Param = Param::Is(Type::TEXT);
const TEXTS: Param = Param::Is(Type::TEXTS);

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
    function(&["assignees"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, assignees)))),
    function(&["milestone"], &[], TEXT, |c, _| text(fact!(c, milestone))),
    function(&["comments"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, comments)))),
    function(&["commentCount"], &[], INT, |c, _| Ok(Value::count(fact!(c, comments).len()))),
    function(&["requestedReviewers"], &[], TEXTS, |c, _| Ok(Value::texts(fact!(c, requested_reviewers)))),
    function(&["isDraft"], &[], BOOL, |c, _| truth(*fact!(c, draft))),
    function(&["createdAt"], &[], INT, |c, _| Ok(Value::Int(fact!(c, created_at).0.as_second()))),
    function(&["lastEventAt"], &[], INT, |c, _| Ok(Value::Int(fact!(c, updated_at).0.as_second()))),
    function(&["commits"], &[], TEXTS, |c, _| {
        let messages = fact!(c, commits).iter().map(|commit| known(&commit.message, "commits.message"));
        Ok(Value::texts(messages.collect::<Result<Vec<_>, _>>()?))
    }),
    function(&["commitCount", "countCommits"], &[], INT, |c, _| Ok(Value::count(fact!(c, commits).len()))),
    function(&["fileCount", "countFiles"], &[], INT, |c, _| Ok(Value::count(fact!(c, files).len()))),
    function(&["filesPath", "getFilePaths"], &[], TEXTS, |c, _| Ok(Value::texts(files(c, 1)?.iter().map(|f| &f.path)))),
    function(&["size", "getSize"], &[Param::Optional(Type::TEXTS)], INT, size),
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
    function(&["reviewerStatus"], &[TEXT], TEXT, |c, args| {
        Ok(Value::Text(statuses(c)?.get(args[0].text()).map(ToString::to_string).unwrap_or_default()))
    }),
    function(&["approvalsCount", "countApprovals"], &[], INT, |c, _| Ok(Value::count(approvers(c)?.len()))),
    function(&["hasRequiredApprovals"], &[INT, TEXTS], BOOL, |c, args| {
        let named: BTreeSet<&str> = args[1].items().iter().map(Value::text).collect();
        truth(approvers(c)?.intersection(&named).count() as i64 >= args[0].int())
    }),
    function(&["reviewers"], &[], TEXTS, reviewers),
    function(&["isWaitingForReview"], &[], BOOL, |c, _| truth(!fact!(c, requested_reviewers).is_empty())),
    function(&["hasLabel"], &[TEXT], BOOL, |c, args| truth(fact!(c, labels).iter().any(|l| l == args[0].text()))),
    function(&["hasLinkedIssues"], &[], BOOL, |c, _| truth(!fact!(c, linked_issues).is_empty())),
    function(&["hasLinearHistory"], &[], BOOL, |c, _| truth(fact!(c, commits).iter().all(|c| c.parents <= 1))),
    function(&["team"], &[TEXT], TEXTS, |c, args| {
        let name = args[0].text();
        fact!(c, teams).get(name).map(Value::texts).ok_or_else(|| missing_fact(&format!("teams.{}", brief(name))))
    }),
    function(&["checkRunConclusion"], &[TEXT], TEXT, |c, args| {
        text(fact!(c, checks).get(args[0].text()).map_or("", String::as_str))
    }),
    function(&["pullRequestCountBy"], &[TEXT, Param::Optional(Type::TEXT)], INT, pull_request_count),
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
    function(&["join"], &[TEXTS, Param::Optional(Type::TEXT)], TEXT, |c, args| {
        let separator = args.get(1).map_or(" ", Value::text);
        c.charge(args[0].items().len() * separator.len() / 32)?;
        Ok(Value::Text(Vec::from_iter(args[0].items().iter().map(Value::text)).join(separator)))
    }),
    function(&["sprintf"], &[TEXT, Param::Items], TEXT, sprintf),
    Builtin { names: &["rule"], params: &[TEXT], result: BOOL, how: How::Lookup(Namespace::Rule) },
    Builtin { names: &["group"], params: &[TEXT], result: TEXTS, how: How::Lookup(Namespace::Group) },
    Builtin { names: &["any"], params: &[Param::Items, Param::Test], result: BOOL, how: How::Any },
    Builtin { names: &["all"], params: &[Param::Items, Param::Test], result: BOOL, how: How::All },
    Builtin { names: &["filter"], params: &[Param::Items, Param::Test], result: Param::Items, how: How::Filter },
];

fn known<'a, T>(fact: &'a Option<T>, name: &str) -> Result<&'a T, Diagnostic> {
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

fn size(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let ignored = args.first().map_or(&[][..], Value::items).iter().map(path_glob).collect::<Result<Vec<_>, _>>()?;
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

fn pull_request_count(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let (login, state) = (args[0].text(), args.get(1).map_or("all", Value::text));
    if login != author(context)? || state != "all" {
        let asked = format!("the number of {} pull requests by {} is unknown", quoted(state), quoted(login));
        return Err(Diagnostic::coded("missing-fact", format!("{asked}; only `author.pull_requests` counts all")));
    }
    Ok(Value::Int((*known(&fact!(context, author).pull_requests, "author.pull_requests")?).into()))
}

/// `%s`, `%v` and `%d` take the next value and `%%` is `%`. Any other `%` is text, and spare values are ignored.
fn sprintf(_: &mut Context<'_>, args: &[Value]) -> Computed {
    let (format, mut values) = (args[0].text(), args[1].items().iter());
    let mut out = String::new();
    let mut chars = format.chars().peekable();
    while let Some(c) = chars.next() {
        match chars.next_if(|next| c == '%' && matches!(next, 's' | 'v' | 'd' | '%')) {
            None | Some('%') => out.push(c),
            Some(verb) => {
                let lacking =
                    || Diagnostic::coded("type", format!("no value is left for `%{verb}` in {}", quoted(format)));
                out += &values.next().ok_or_else(lacking)?.plain();
            }
        }
    }
    Ok(Value::Text(out))
}
