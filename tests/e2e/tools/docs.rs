//! The manual's examples do what they show.

use crate::gate::docs::run_examples;

#[test]
fn every_console_block_prints_what_it_shows() {
    run_examples(include_str!("../../../docs/rule-tools.md"));
    run_examples(include_str!("../../../docs/justlang.md"));
    run_examples(include_str!("../../../docs/affected-and-watch.md"));
    run_examples(include_str!("../../../docs/understanding-builds.md"));
    run_examples(include_str!("../../../docs/read-sets.md"));
}

#[test]
fn the_tutorial_works_as_printed() {
    if crate::programs::has("cc") {
        run_examples(include_str!("../../../docs/tutorial.md"));
    }
}
