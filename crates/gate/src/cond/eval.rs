//! Evaluates a condition, and finds the terms that decided it.

use std::ops::Range;

use super::tree::{Attribute, Expr, Function, Operand, OperandKind, Predicate, Term, Test};
use crate::diagnostic::missing_fact;
use crate::facts::{AffectedTarget, Facts};
use crate::regex::{Dialect, Regexes};
use crate::report::{brief, quoted};
use crate::{Change, Diagnostic, Explain, Source};

const MAX_CONCAT_BYTES: usize = 16 << 20;

/// Text, or `None` for unknown. `true` and `false` in any case are the booleans.
type Value = Option<String>;

/// The result and, if asked for, its explanation.
pub fn evaluate(
    source: &'static Source,
    root: &Expr,
    change: &Change<'_>,
    explain: Explain,
) -> Result<(bool, Option<Vec<String>>), Diagnostic> {
    let regexes = Regexes::new(Dialect::Ruby);
    let mut evaluator = Evaluator { source, change, regexes, explain, seen: Vec::new(), decisive: Vec::new() };
    let result = evaluator.expr(root)?;
    let explanation = explain.is_on().then(|| {
        let mut lines = std::mem::take(&mut evaluator.decisive);
        if !result {
            lines.push(format!("still needed: {}", evaluator.needed(root, true)));
        }
        lines
    });
    Ok((result, explanation))
}

fn boolean(value: &Value) -> Option<bool> {
    let text = value.as_deref()?;
    [true, false].into_iter().find(|&b| text.eq_ignore_ascii_case(if b { "true" } else { "false" }))
}

fn equal(left: &Value, right: &Value) -> bool {
    left == right || (boolean(left).is_some() && boolean(left) == boolean(right))
}

fn attribute(facts: &Facts, attribute: Attribute) -> Value {
    let job = facts.job.as_ref();
    match attribute {
        Attribute::Type => facts.event.map(|event| event.to_string()),
        Attribute::Repo => facts.repo.clone(),
        Attribute::Branch => facts.branch.clone(),
        Attribute::Tag => facts.tag.clone(),
        Attribute::CommitMessage => facts.commit_message.clone(),
        Attribute::Sender => facts.sender.clone(),
        Attribute::Fork => facts.fork.map(|fork| fork.to_string()),
        Attribute::Draft => facts.draft.map(|draft| draft.to_string()),
        Attribute::HeadRepo => facts.head_repo.clone(),
        Attribute::HeadBranch => facts.head_branch.clone(),
        Attribute::Os => job?.os.clone(),
        Attribute::Language => job?.language.clone(),
        Attribute::Sudo => job?.sudo.clone(),
        Attribute::Dist => job?.dist.clone(),
        Attribute::Group => job?.group.clone(),
    }
}

struct Evaluator<'a> {
    source: &'static Source,
    change: &'a Change<'a>,
    regexes: Regexes,
    explain: Explain,
    /// The values that the present term has read.
    seen: Vec<String>,
    /// A line for each term that the result so far rests on.
    decisive: Vec<String>,
}

impl Evaluator<'_> {
    fn written(&self, span: &Range<usize>) -> String {
        brief(&self.source.text[span.clone()])
    }

    fn place(&self, operand: &Operand, error: Diagnostic) -> Diagnostic {
        error.or_at(|| self.source.place_at_offset(operand.span.start))
    }

    fn expr(&mut self, expr: &Expr) -> Result<bool, Diagnostic> {
        match expr {
            Expr::Or(parts) | Expr::And(parts) => {
                let stop_at = matches!(expr, Expr::Or(_));
                let first = self.decisive.len();
                for part in parts {
                    let own = self.decisive.len();
                    if self.expr(part)? == stop_at {
                        self.decisive.drain(first..own);
                        return Ok(stop_at);
                    }
                }
                Ok(!stop_at)
            }
            Expr::Not(inner) => Ok(!self.expr(inner)?),
            Expr::Term(term) => {
                let result = self.test(term)? != term.negated;
                if self.explain.is_on() {
                    let seen = std::mem::take(&mut self.seen).join("; ");
                    let seen = if seen.is_empty() { seen } else { format!(" ({seen})") };
                    self.decisive.push(format!("{result}: {}{seen}", self.written(&term.span)));
                }
                Ok(result)
            }
        }
    }

    fn test(&mut self, term: &Term) -> Result<bool, Diagnostic> {
        let left = self.operand(&term.left)?;
        let is_set = left.is_some() && boolean(&left) != Some(false);
        let is_present = is_set && left.as_deref() != Some("");
        Ok(match &term.test {
            Test::Truth => is_set,
            Test::Equals(right) => equal(&left, &self.operand(right)?),
            Test::Matches(regex) => match (left, self.operand(regex)?) {
                (_, None) => Ok(false),
                (Some(text), Some(pattern)) if is_set => self.regexes.search(&pattern, &text),
                (_, Some(pattern)) => self.regexes.compile(&pattern).map(|_| false),
            }
            .map_err(|error| self.place(regex, error))?,
            Test::In(items) => {
                let mut found = false;
                for item in items {
                    found |= equal(&left, &self.operand(item)?);
                }
                found
            }
            Test::Is(Predicate::Present) => is_present,
            Test::Is(Predicate::Blank) => !is_present,
            Test::Is(Predicate::True) => boolean(&left) == Some(true),
            Test::Is(Predicate::False) => boolean(&left) == Some(false),
        })
    }

    fn operand(&mut self, operand: &Operand) -> Result<Value, Diagnostic> {
        let facts = &self.change.facts;
        let value = match &operand.kind {
            OperandKind::Text(text) => return Ok(Some(text.clone())),
            OperandKind::Attribute(name) => attribute(facts, *name),
            OperandKind::Call(Function::Env, args) => {
                self.operand(&args[0])?.and_then(|name| facts.env.as_ref()?.get(&name).cloned())
            }
            OperandKind::Call(Function::Concat, args) => {
                let mut joined = String::new();
                for arg in args {
                    let part = self.operand(arg)?;
                    joined += &boolean(&part).map(|value| value.to_string()).or(part).unwrap_or_default();
                    if joined.len() > MAX_CONCAT_BYTES {
                        let message = format!("`concat` gives more than the limit of {} MiB", MAX_CONCAT_BYTES >> 20);
                        return Err(self.place(operand, Diagnostic::coded("limit", message)));
                    }
                }
                Some(joined)
            }
            OperandKind::Call(function @ (Function::Affected | Function::Passed), args) => {
                let glob = self.operand(&args[0])?;
                let glob = glob.ok_or_else(|| self.place(&args[0], missing_fact(&self.written(&args[0].span))))?;
                let targets = self.change.affected_matching(&glob).map_err(|error| self.place(operand, error))?;
                let result = match function {
                    Function::Affected => !targets.is_empty(),
                    _ => targets.iter().all(|target| target.has_passed()),
                };
                if self.explain.is_on() {
                    self.seen.push(format!("matching targets: {}", AffectedTarget::describe(targets)));
                }
                return Ok(Some(result.to_string()));
            }
        };
        if self.explain.is_on() {
            let shown = value.as_deref().map_or("unknown".into(), quoted);
            self.seen.push(format!("{} is {shown}", self.written(&operand.span)));
        }
        Ok(value)
    }

    /// What remains of `expr`, as a condition, without the parts that already give `wanted`. Empty if all do.
    ///
    /// This looks past the first obstacle, but not if that would ask for the affected targets anew or fail: such a
    /// term counts as still needed.
    fn needed(&mut self, expr: &Expr, wanted: bool) -> String {
        match expr {
            Expr::Not(inner) => self.needed(inner, !wanted),
            Expr::Term(term) => {
                let may_test = self.change.has_asked() || !reads_targets(term);
                if may_test && self.test(term).is_ok_and(|result| (result != term.negated) == wanted) {
                    return String::new();
                }
                format!("{}{}", if wanted { "" } else { "NOT " }, self.written(&term.span))
            }
            Expr::Or(parts) | Expr::And(parts) => {
                let needs_all = matches!(expr, Expr::And(_)) == wanted;
                let mut rest: Vec<String> = parts.iter().map(|part| self.needed(part, wanted)).collect();
                if needs_all {
                    rest.retain(|part| !part.is_empty());
                    rest.join(" AND ")
                } else if rest.iter().any(String::is_empty) {
                    String::new()
                } else {
                    format!("({})", rest.join(" OR "))
                }
            }
        }
    }
}

fn reads_targets(term: &Term) -> bool {
    fn reads(operand: &Operand) -> bool {
        match &operand.kind {
            OperandKind::Call(Function::Affected | Function::Passed, _) => true,
            OperandKind::Call(_, args) => args.iter().any(reads),
            _ => false,
        }
    }
    reads(&term.left)
        || match &term.test {
            Test::Equals(right) | Test::Matches(right) => reads(right),
            Test::In(items) => items.iter().any(reads),
            Test::Truth | Test::Is(_) => false,
        }
}
