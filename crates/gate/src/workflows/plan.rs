//! Walks the workflows and pipelines, and collects the program of actions.

use serde::Serialize;

use super::config::{Code, Condition, Step};
use super::eval::{Evaluator, require};
use super::parse::ExprKind;
use super::value::{Type, Value, comma_separated};
use crate::facts::Subject;
use crate::report::{brief, quoted};
use crate::{Diagnostic, Report};

const MAX_ACTIONS: usize = 100_000;
const MAX_EXPLANATION_LINES: usize = 2000;

#[derive(Serialize)]
struct Action<'a> {
    name: &'a str,
    args: Vec<Value>,
}

#[derive(Serialize)]
struct OpenStage<'a> {
    name: &'a str,
    stage: usize,
}

struct Planner<'a> {
    evaluator: Evaluator<'a>,
    actions: Vec<Action<'a>>,
    enabled: Vec<&'a str>,
    pipeline: Option<OpenStage<'a>>,
    /// A `$fail` has ended the program.
    has_ended: bool,
    /// The conditions that led to the present step, and what each gave.
    guards: Vec<(&'a Code, bool)>,
    explanation: Option<Vec<String>>,
    /// For each action that refuses the change, what would avoid it.
    refusals: Vec<String>,
}

pub fn plan(mut evaluator: Evaluator<'_>) -> Result<Report, Diagnostic> {
    let mut planner = Planner {
        explanation: evaluator.take_seen(),
        evaluator,
        actions: Vec::new(),
        enabled: Vec::new(),
        pipeline: None,
        has_ended: false,
        guards: Vec::new(),
        refusals: Vec::new(),
    };
    // After `$fail` we go on only to list what is enabled. The answer is settled, so nothing can spoil it.
    if let Err(error) = planner.workflows().and_then(|()| planner.pipelines())
        && !planner.has_ended
    {
        return Err(error);
    }
    let Planner { actions, enabled, pipeline, explanation, refusals, .. } = planner;
    let passes = refusals.is_empty();
    let lines = actions.iter().map(|action| format!("${}({})", action.name, comma_separated(&action.args)));
    let mut report = Report::new(passes, lines.collect()).member("passes", &passes).member("workflows", &enabled);
    report.explanation = explanation.map(|lines| [lines, refusals].concat());
    Ok(report.member("pipeline", &pipeline).member("actions", &actions))
}

impl<'a> Planner<'a> {
    fn explain(&mut self, line: impl FnOnce() -> String) {
        match &mut self.explanation {
            Some(lines) if lines.len() < MAX_EXPLANATION_LINES => lines.push(line()),
            Some(lines) if lines.len() == MAX_EXPLANATION_LINES => lines.push("further steps are not listed".into()),
            _ => {}
        }
    }

    /// Explains something about `code`, whose file is named unless it is the user's own.
    fn explain_at(&mut self, code: &Code, text: impl FnOnce() -> String) {
        let is_own = std::ptr::eq(code.source, self.evaluator.source);
        self.explain(|| {
            let file = if is_own { String::new() } else { format!(" of {}", code.source.name) };
            format!("  line {}{file}: {}", code.at.line, text())
        });
    }

    fn subject(&self) -> Subject {
        self.evaluator.context.change.facts.kind.unwrap_or(Subject::PullRequest)
    }

    fn workflows(&mut self) -> Result<(), Diagnostic> {
        let subject = self.subject();
        let mut first_match: Option<&str> = None;
        for workflow in &self.evaluator.config.workflows {
            let name = quoted(&workflow.name);
            if !workflow.on.contains(&subject) {
                self.explain(|| format!("workflow {name} is not on {subject}"));
            } else if let Some(first) = first_match.filter(|_| workflow.is_exclusive) {
                self.explain(|| format!("workflow {name} is suppressed by {}", quoted(first)));
            } else {
                self.explain(|| format!("workflow {name}"));
                let mut is_enabled = false;
                let outcome = self.steps(&workflow.steps, &mut is_enabled);
                if is_enabled {
                    self.enabled.push(&workflow.name);
                    first_match = first_match.or(workflow.is_exclusive.then_some(&workflow.name));
                }
                outcome?;
            }
        }
        Ok(())
    }

    fn pipelines(&mut self) -> Result<(), Diagnostic> {
        if self.subject() != Subject::PullRequest {
            return Ok(());
        }
        for pipeline in &self.evaluator.config.pipelines {
            self.explain(|| format!("pipeline {}", quoted(&pipeline.name)));
            if self.test("trigger", &pipeline.trigger)? == Some(false) {
                continue;
            }
            for (index, stage) in pipeline.stages.iter().enumerate() {
                if self.test("until", &stage.until)? != Some(true) {
                    self.explain(|| format!("  stage {} is open", index + 1));
                    self.pipeline = Some(OpenStage { name: &pipeline.name, stage: index + 1 });
                    self.guards.extend(pipeline.trigger.iter().map(|trigger| (trigger, true)));
                    self.guards.extend(stage.until.iter().map(|until| (until, false)));
                    return self.steps(&stage.actions, &mut true);
                }
            }
        }
        Ok(())
    }

    fn test(&mut self, key: &str, code: &'a Option<Code>) -> Result<Option<bool>, Diagnostic> {
        let Some(code) = code else { return Ok(None) };
        self.evaluator.take_seen();
        let value = self.evaluator.eval(code, &code.expr)?;
        require(&value, Type::BOOL).map_err(|error| code.place(&code.expr, error))?;
        let result = value.is_true();
        self.explain_at(code, || format!("{key} {}: {result}", code.written(&code.expr)));
        for value in self.evaluator.take_seen().into_iter().flatten() {
            self.explain(|| format!("    {value}"));
        }
        Ok(Some(result))
    }

    /// Sets `is_enabled` if one of `steps` is unconditional or has a true condition.
    fn steps(&mut self, steps: &'a [Step], is_enabled: &mut bool) -> Result<(), Diagnostic> {
        for step in steps {
            self.evaluator.context.charge(1)?;
            *is_enabled |= !matches!(step, Step::If { .. });
            match step {
                Step::If { conditions, then, otherwise } => self.branch(conditions, then, otherwise, is_enabled)?,
                _ if self.has_ended => {}
                Step::Action(code) => self.action(code)?,
                Step::ForEach { list: None, .. } => {}
                Step::ForEach { key, variable, list: Some(list), body } => {
                    let outcome = self.for_each(key.as_deref(), variable, list, body);
                    outcome.map_err(|error| list.place(&list.expr, error))?;
                }
            }
        }
        Ok(())
    }

    fn for_each(
        &mut self,
        key: Option<&'a str>,
        variable: &'a str,
        list: &'a Code,
        body: &'a [Step],
    ) -> Result<(), Diagnostic> {
        // The items of a list have no keys, and get the empty one.
        let entries = match self.evaluator.eval(list, &list.expr)? {
            Value::Dictionary(entries) => entries,
            Value::List(items) => items.into_iter().map(|item| (String::new(), item)).collect(),
            other => return require(&other, Type::ANY.list()),
        };
        let outer = self.evaluator.scope.len();
        for (name, value) in entries {
            let bindings =
                Vec::from_iter(key.map(|key| (key, Value::Text(name))).into_iter().chain([(variable, value)]));
            for (name, value) in &bindings {
                self.explain_at(list, || format!("${name} is {}", brief(&value.to_string())));
            }
            self.evaluator.scope.extend(bindings);
            self.steps(body, &mut true)?;
            self.evaluator.scope.truncate(outer);
        }
        Ok(())
    }

    fn branch(
        &mut self,
        conditions: &'a [Condition],
        then: &'a [Step],
        otherwise: &'a [Step],
        is_enabled: &mut bool,
    ) -> Result<(), Diagnostic> {
        let mut holding = Vec::new();
        for condition in conditions {
            if self.test("if", &condition.test)? == Some(true) {
                holding.push(condition);
            }
        }
        *is_enabled |= !holding.is_empty();
        if holding.is_empty() {
            return self.guarded(conditions, false, otherwise);
        }
        self.guarded(holding.iter().copied(), true, then)?;
        holding.into_iter().try_for_each(|condition| self.guarded([condition], true, &condition.extra_actions))
    }

    fn guarded(
        &mut self,
        conditions: impl IntoIterator<Item = &'a Condition>,
        result: bool,
        steps: &'a [Step],
    ) -> Result<(), Diagnostic> {
        let outer = self.guards.len();
        self.guards.extend(conditions.into_iter().flat_map(|condition| &condition.test).map(|code| (code, result)));
        self.steps(steps, &mut true)?;
        self.guards.truncate(outer);
        Ok(())
    }

    fn action(&mut self, code: &'a Code) -> Result<(), Diagnostic> {
        let ExprKind::Call(name, args) = &code.expr.kind else { unreachable!("the checker demands an action") };
        if self.actions.len() == MAX_ACTIONS {
            let error =
                Diagnostic::coded("limit", format!("the plan has more than the limit of {MAX_ACTIONS} actions"));
            return Err(code.place(&code.expr, error));
        }
        let args = self.evaluator.each(code, args)?;
        let call = || brief(&format!("${name}({})", comma_separated(&args)));
        self.explain_at(code, || format!("emits {}", call()));
        if matches!(name.as_str(), "fail" | "failCheckStatus") {
            let guards = self.guards.iter().rev().take(10).rev();
            let mut because: Vec<String> =
                guards.map(|(g, result)| format!("{} is {result}", g.written(&g.expr))).collect();
            if because.is_empty() {
                because.push("nothing guards it".into());
            }
            self.refusals.push(format!("still needed: avoid {}, reached because {}", call(), because.join(" and ")));
            self.has_ended = name == "fail";
        }
        self.actions.push(Action { name, args });
        Ok(())
    }
}
