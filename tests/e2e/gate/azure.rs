//! The generated Azure Pipelines step, run by bash as an agent would run it.

use super::{bash, gate, has};
use crate::support::Space;

const VERDICT: &str = "##vso[task.setvariable variable=SHOULD_RUN;isOutput=true]";

#[test]
fn the_step_sets_should_run_and_a_title_stays_text() {
    if !has("bash") {
        return;
    }
    let space = Space::new();
    space.write("agent.md", "---\non:\n  pr:\n    filters:\n      title: '*$(ship)*'\n---\n");
    let yaml = gate(&space, &["filters", "compile", "agent.md", "--format", "ado"], &[]).ok().stdout;
    let lines =
        yaml.lines().skip_while(|line| *line != "- bash: |").skip(1).take_while(|line| line.starts_with("    "));
    let script = lines.collect::<Vec<_>>().join("\n");
    assert!(!script.contains("$("), "Azure would expand a macro in:\n{script}");
    let step = |title| bash(&space, &script, &[("ADO_BUILD_REASON", "PullRequest"), ("ADO_PR_TITLE", title)]);

    step("$(ship) \"; touch ran; `touch ran`").ok().prints(&format!("pass title\n{VERDICT}true\n"));
    assert!(!space.path("ran").exists());
    step("wip").ok().prints(&format!("fail title\n##vso[build.addbuildtag]pr-gate:title-mismatch\n{VERDICT}false\n"));
    bash(&space, &script.replace("\"eyJ", "\"AAA"), &[]).exits(1).says("error[");
}

#[test]
fn a_macro_that_was_not_expanded_is_unknown() {
    let space = Space::new();
    space.write("f.yml", "on: {pr: {filters: {title: '*'}}}");
    let run =
        gate(&space, &["filters", "eval", "f.yml", "--explain"], &[("ADO_PR_TITLE", "$(System.PullRequest.Title)")]);
    assert!(run.exits(1).stdout.contains("| fail title: pr_title is unknown, and its policy is fail_closed\n"));
}

#[test]
fn a_build_that_is_promoted_to_a_pull_request_meets_its_gate() {
    let space = Space::new();
    space.write("f.yml", "on: {pr: {mode: synthetic, filters: {target-branch: main}}}");
    let eval = |promoted, target| {
        let variables = [
            ("ADO_BUILD_REASON", "IndividualCI"),
            ("ADO_TARGET_BRANCH", "$(System.PullRequest.TargetBranch)"),
            ("AW_SYNTHETIC_PR", promoted),
            ("AW_PR_TARGETBRANCH", target),
        ];
        gate(&space, &["filters", "eval", "f.yml"], &variables)
    };
    assert!(eval("true", "refs/heads/other").exits(1).stdout.starts_with("fail target-branch"));
    assert!(eval("true", "refs/heads/main").ok().stdout.starts_with("pass target-branch"));
    eval("$(AW_SYNTHETIC_PR)", "").ok().prints(&format!("{VERDICT}true\n"));
    let compiled = gate(&space, &["filters", "compile", "f.yml", "--format", "ado", "--json"], &[]).ok().json();
    assert_eq!(compiled["condition"], "and(succeeded(), eq(dependencies.Setup.outputs['prGate.SHOULD_RUN'], 'true'))");
}

#[test]
fn a_pattern_that_matches_less_than_in_ado_aw_is_warned_of() {
    let space = Space::new();
    let check = |pattern: &str| {
        space.write("f.yml", format!("on: {{pr: {{filters: {{changed-files: {{include: ['{pattern}']}}}}}}}}"));
        gate(&space, &["filters", "check", "f.yml"], &[]).ok()
    };
    check("src/*.rs").says(r#"f.yml:1:47: warning[narrower-pattern]: "src/*.rs" matches "src/a/b.rs" in ado-aw"#);
    for narrower in ["*.md", "docs/*", "src/**.rs", "app/[id].tsx"] {
        check(narrower).says("narrower-pattern");
    }
    for same in ["README.md", "docs/**", "src/**/*.rs", "**"] {
        assert_eq!(check(same).stderr, "");
    }
}
