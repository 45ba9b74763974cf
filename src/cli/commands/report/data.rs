//! What the report says, as JSON. Actions and targets refer to each other by their positions.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use serde_json::{Value as Json, json};

use crate::cli::commands::explain::Last;
use crate::cli::term::transcript;
use crate::inspect::timeline::critical_path;
use tenon_base::text::shorten;
use tenon_exec::journal::{Fate, Visit};
use tenon_graph::{Graph, StepId};

const LONGEST_COMMAND: usize = 2000;
/// The most bytes that a report shows of what one action printed.
const LONGEST_OUTPUT: usize = 16 << 10;
/// The most bytes that a report shows of what all actions printed, not counting those that failed.
const ALL_OUTPUT: usize = 8 << 20;

#[derive(serde::Serialize)]
struct Target {
    label: &'static str,
    rule: &'static str,
    deps: BTreeSet<usize>,
}

/// The targets, with the configurations of each taken together, and their positions by label.
fn targets(graph: &Graph) -> (Vec<Target>, HashMap<&'static str, usize>) {
    let origins = graph.steps.iter().map(|step| graph.origin(step)).map(|origin| (origin.label, origin.rule));
    let named = graph.targets.iter().map(|row| (row.label, row.rule)).chain(origins);
    let rules: BTreeMap<&str, &str> = named.map(|(label, rule)| (graph.text(label), graph.text(rule))).collect();
    let positions: HashMap<&str, usize> = rules.keys().copied().zip(0..).collect();
    let mut targets =
        Vec::from_iter(rules.into_iter().map(|(label, rule)| Target { label, rule, deps: BTreeSet::new() }));
    for row in graph.targets {
        let own = positions[graph.text(row.label)];
        targets[own]
            .deps
            .extend(graph.words(row.dependencies).map(|label| positions[label]).filter(|other| *other != own));
    }
    (targets, positions)
}

fn rounded(seconds: f32) -> f64 {
    (f64::from(seconds) * 1e6).round() / 1e6
}

pub fn gather(last: &Last) -> Json {
    let (graph, log) = (&last.saved.graph, &last.log);
    let ((targets, owners), skipped) = (targets(graph), log.skipped(&last.saved));
    let visits: HashMap<StepId, &Visit> = log.visits.iter().map(|visit| (visit.step, visit)).collect();
    let steps: Vec<StepId> = graph.step_ids().filter(|id| graph.step(*id).is_action()).collect();
    let positions = |ids: &[StepId]| Json::from_iter(ids.iter().filter_map(|id| steps.binary_search(id).ok()));
    let (mut room, mut rules) = (ALL_OUTPUT, BTreeMap::<&str, (usize, f32)>::new());
    let action = |id: &StepId| {
        let (step, visit) = (graph.step(*id), visits.get(id).filter(|visit| visit.ran()));
        let state = match visit.map(|visit| visit.fate) {
            Some(Fate::Failed) => "failed",
            Some(Fate::Tolerated) => "tolerated",
            Some(_) => "ran",
            None if skipped[id.index()] => "skipped",
            None => "cached",
        };
        let mut action = json!({
            "target": owners[graph.text(graph.origin(step).label)],
            // This output says most about a test.
            "output": graph.output_paths(step).min_by_key(|path| *path != "result"),
            "command": shorten(&transcript::command(graph, step), LONGEST_COMMAND),
            "state": state,
        });
        if visits.get(id).is_some_and(|visit| visit.is_spared()) {
            action["spared"] = true.into();
        }
        if let Some(server) = visits.get(id).and_then(|visit| visit.server.as_deref()) {
            action["place"] = server.into();
        }
        if let Some(visit) = visit {
            (action["slot"], action["exit"]) = (visit.slot.into(), visit.exit.into());
            visit.uncached.iter().for_each(|why| action["not kept"] = why.as_str().into());
            (action["start"], action["end"]) = (rounded(visit.start).into(), rounded(visit.end).into());
            let (count, seconds) = rules.entry(graph.text(graph.origin(step).rule)).or_default();
            (*count, *seconds) = (*count + 1, *seconds + visit.seconds());
        }
        let run = &last.saved.state.records[id.index()].run;
        for (stream, object) in [("stdout", &run.stdout), ("stderr", &run.stderr)] {
            if object.size() == 0 || state == "skipped" {
                continue;
            }
            let whole = format!("`tenon install-cas {}` prints it all", object.digest);
            action[stream] = match (room > 0 || matches!(state, "failed" | "tolerated"))
                .then(|| transcript::excerpt(object, &**last.workspace.store))
            {
                Some(Ok(text)) if text.len() <= LONGEST_OUTPUT => text,
                Some(Ok(text)) => {
                    let head = &text[..text.floor_char_boundary(LONGEST_OUTPUT / 2)];
                    format!(
                        "{head}\n[shortened; {whole}]\n{}",
                        &text[text.ceil_char_boundary(text.len() - LONGEST_OUTPUT / 2)..]
                    )
                }
                Some(Err(_)) => "[no longer in the store]".to_owned(),
                None => format!("[left out; {whole}]"),
            }
            .into();
            room = room.saturating_sub(action[stream].as_str().map_or(0, str::len));
        }
        action
    };
    let actions = Json::from_iter(steps.iter().map(action));
    let mut rules = Vec::from_iter(rules);
    rules.sort_by(|a, b| b.1.1.total_cmp(&a.1.1));
    let rule = |(rule, (actions, seconds))| json!({"rule": rule, "actions": actions, "seconds": rounded(seconds)});
    let cause = |group: &_| {
        let mut cause = last.describe(group);
        cause["actions"] = positions(&group.steps);
        cause
    };
    json!({
        "began": log.began,
        "seconds": rounded(log.seconds),
        "requested": Json::from_iter(graph.requested.iter().map(|target| graph.text(target.label))),
        "config": serde_json::from_str::<Json>(&log.config).unwrap_or(json!({})),
        "summary": last.summary(),
        "targets": targets,
        "actions": actions,
        "critical_path": positions(&critical_path(graph, log)),
        "causes": Json::from_iter(last.groups.iter().map(cause)),
        "rules": Json::from_iter(rules.into_iter().map(rule)),
    })
}
