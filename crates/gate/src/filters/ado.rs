//! Generates the Azure Pipelines steps that evaluate gates, and the condition of the job that waits for them.
//!
//! Azure expands `$(..)` in a script before the shell reads it. So macros stand only under `env:`, where a title
//! stays data, and the spec is in base64, where a pattern cannot look like a macro.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Serialize;

use super::Mode;
use super::spec::{Fact, Gate};
use crate::Report;
use crate::report::to_json;

const ALWAYS_EXPORTED: &[(&str, &str)] = &[
    ("ADO_BUILD_ID", "$(Build.BuildId)"),
    ("ADO_BUILD_REASON", "$(Build.Reason)"),
    ("ADO_COLLECTION_URI", "$(System.CollectionUri)"),
    ("ADO_PROJECT", "$(System.TeamProject)"),
];

fn exports(fact: Fact) -> &'static [(&'static str, &'static str)] {
    match fact {
        Fact::PrTitle => &[("ADO_PR_TITLE", "$(System.PullRequest.Title)")],
        Fact::AuthorEmail => &[("ADO_AUTHOR_EMAIL", "$(Build.RequestedForEmail)")],
        Fact::SourceBranch => &[("ADO_SOURCE_BRANCH", "$(System.PullRequest.SourceBranch)")],
        Fact::TargetBranch => &[("ADO_TARGET_BRANCH", "$(System.PullRequest.TargetBranch)")],
        Fact::CommitMessage => &[("ADO_COMMIT_MESSAGE", "$(Build.SourceVersionMessage)")],
        Fact::TriggeredByPipeline => &[("ADO_TRIGGERED_BY_PIPELINE", "$(Build.TriggeredBy.DefinitionName)")],
        Fact::TriggeringBranch => &[("ADO_TRIGGERING_BRANCH", "$(Build.SourceBranch)")],
        Fact::PrMetadata | Fact::PrIsDraft | Fact::PrLabels | Fact::ChangedFiles | Fact::ChangedFileCount => {
            &[("ADO_PR_ID", "$(System.PullRequest.PullRequestId)"), ("ADO_REPO_ID", "$(Build.Repository.ID)")]
        }
        Fact::BuildReason | Fact::CurrentUtcMinutes | Fact::AffectedTargets | Fact::AffectedPassed => &[],
    }
}

#[derive(Serialize)]
struct Step<'a> {
    name: &'a str,
    display_name: String,
    gate_spec: String,
    exports: Vec<Export>,
}

#[derive(Serialize)]
struct Export {
    name: &'static str,
    r#macro: &'static str,
}

impl Step<'_> {
    fn new(gate: &Gate) -> Step<'_> {
        let needed = gate.facts.iter().flat_map(|entry| exports(entry.kind));
        let sorted: BTreeSet<_> = needed.chain(ALWAYS_EXPORTED).collect();
        Step {
            name: &gate.context.step_name,
            display_name: format!("Evaluate {} filters", gate.context.bypass_label),
            gate_spec: BASE64_STANDARD.encode(to_json(gate)),
            exports: sorted.into_iter().map(|&(name, r#macro)| Export { name, r#macro }).collect(),
        }
    }

    fn yaml(&self) -> Vec<String> {
        let mut lines = vec![
            "- bash: |".into(),
            "    set -o pipefail".into(),
            format!("    export GATE_SPEC=\"{}\"", self.gate_spec),
            "    printf '%s' \"$GATE_SPEC\" | base64 --decode | tenon gate filters eval - || [ $? -eq 1 ]".into(),
            format!("  name: {}", self.name),
            format!("  displayName: \"{}\"", self.display_name),
            "  env:".into(),
        ];
        lines.extend(self.exports.iter().map(|export| format!("    {}: {}", export.name, export.r#macro)));
        lines
    }
}

pub fn steps<'a>(gates: &[Gate], mode: Mode, expressions: impl Iterator<Item = &'a str>) -> Report {
    let steps: Vec<Step<'_>> = gates.iter().map(Step::new).collect();
    let mut parts = vec!["succeeded()".to_owned()];
    parts.extend(gates.iter().map(|Gate { context, .. }| {
        let has_passed = format!("eq(dependencies.Setup.outputs['{}.SHOULD_RUN'], 'true')", context.step_name);
        // The reason of a promoted build is not `PullRequest`, so only the step can tell whether the gate applies.
        if mode == Mode::Synthetic && context.build_reason == "PullRequest" {
            return has_passed;
        }
        format!("or(ne(variables['Build.Reason'], '{}'), {has_passed})", context.build_reason)
    }));
    parts.extend(expressions.map(String::from));
    // Azure's `and` takes at least two arguments.
    let condition = if parts.len() == 1 { parts.remove(0) } else { format!("and({})", parts.join(", ")) };

    let mut lines =
        vec!["# In the job named Setup:".into(), if steps.is_empty() { "steps: []" } else { "steps:" }.into()];
    lines.extend(steps.iter().flat_map(Step::yaml));
    lines.push("# In the job that the filters guard:".into());
    lines.extend((!steps.is_empty()).then(|| "dependsOn: Setup".into()));
    lines.extend(["condition: |".into(), format!("  {condition}")]);
    Report::new(true, lines).member("steps", &steps).member("condition", &condition)
}
