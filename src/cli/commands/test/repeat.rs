//! `--runs` for a test whose rule does not repeat it.

use tenon_analysis::Analysed;
use tenon_analysis::definition::{Action, Inputs, Pattern, Recipe};
use tenon_base::{Sym, sym};
use tenon_expr::Map;

/// The variable that tells the runs of a test apart, counting from 0.
pub const RUN_NUMBER: &str = "TEST_RUN_NUMBER";

/// `test` with each of its actions that may fail run `runs` times, uncached.
pub fn repeated(test: &'static Analysed, runs: u32) -> &'static Analysed {
    let actions: Vec<_> = test.defined.actions.iter().filter(|action| action.may_fail.is_some()).collect();
    let is_numbered = |action: &&&Action| action.env.get(sym!(RUN_NUMBER)).is_some();
    let repeats_itself =
        test.config.get(sym!("RUNS_PER_TEST")).is_some() && (actions.len() > 1 || actions.iter().any(is_numbered));
    if actions.is_empty() || repeats_itself {
        return test;
    }
    let mut outputs = Vec::new();
    for run in 0..runs {
        for action in &actions {
            let stage = numbered(action, run).output_stage();
            // One output is enough to have the action run.
            let first = stage.iter().next().map(|(_, output)| output.clone());
            outputs.extend(first.map(|output| (Sym::new(&format!("run {run} of action {}", action.subtask)), output)));
        }
    }
    test.restaged(outputs.into_iter().collect(), Map::default())
}

fn numbered(action: &Action, run: u32) -> &'static Action {
    let recipe = Recipe {
        command: action.command.clone(),
        env: Map::union(vec![&action.env, &Map::single(sym!(RUN_NUMBER), run.to_string().into())]),
        files: action.files.clone(),
        folders: action.folders.clone(),
        properties: action.properties.clone(),
        no_cache: true,
        ..action.recipe
    };
    Action::new(recipe, Inputs::new(&action.inputs.to_map(), &mut Pattern::default()), action.origin, action.subtask)
}
