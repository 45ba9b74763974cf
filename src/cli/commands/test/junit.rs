//! Test results as JUnit XML.

use std::fmt::Write;

use super::cases::{Case, Outcome};
use super::verdict::{Status, Verdict};
use crate::cli::term::colours::without_colours;

/// `text` as the content of an element or attribute. XML cannot hold most control characters, even escaped.
fn escape(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in without_colours(text).chars() {
        match c {
            '&' => out.push_str("&amp;"),
            '<' => out.push_str("&lt;"),
            '>' => out.push_str("&gt;"),
            '"' => out.push_str("&quot;"),
            '\t' | '\n' | '\r' => out.push(c),
            ..' ' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(c),
        }
    }
    out
}

/// What the attributes of a suite count.
#[derive(Default)]
struct Totals {
    tests: usize,
    failures: usize,
    errors: usize,
    skipped: usize,
    seconds: f32,
}

impl Totals {
    fn of<'a>(verdicts: impl IntoIterator<Item = &'a Verdict>) -> Totals {
        let mut totals = Totals::default();
        for verdict in verdicts {
            totals.tests += verdict.cases.len();
            totals.failures += verdict.count(Outcome::Failed);
            totals.skipped += verdict.count(Outcome::Skipped);
            totals.seconds += verdict.seconds;
            if is_a_case_itself(verdict) {
                totals.tests += 1;
                match verdict.status {
                    Status::Pass | Status::Retried => {}
                    Status::Skip => totals.skipped += 1,
                    Status::NotBuilt => totals.errors += 1,
                    Status::Fail | Status::Flaky | Status::Timeout => totals.failures += 1,
                }
            }
        }
        totals
    }

    fn attributes(&self, name: &str) -> String {
        let Totals { tests, failures, errors, skipped, seconds } = self;
        let skipped = if *skipped > 0 { format!(r#" skipped="{skipped}""#) } else { String::new() };
        format!(
            r#"name="{}" tests="{tests}" failures="{failures}" errors="{errors}" time="{seconds:.3}"{skipped}"#,
            escape(name)
        )
    }
}

/// A program can fail although none of its cases did, as when a sanitizer finds a leak at its end.
fn is_a_case_itself(verdict: &Verdict) -> bool {
    verdict.cases.is_empty() || verdict.status != Status::Pass && verdict.count(Outcome::Failed) == 0
}

/// A test that tells its cases is a suite of them. The others are the cases of one suite.
pub fn render(verdicts: &[Verdict]) -> String {
    let mut out = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n");
    let _ = writeln!(out, "<testsuites {}>", Totals::of(verdicts).attributes("tenon"));
    let (whole, by_case): (Vec<_>, Vec<_>) = verdicts.iter().partition(|verdict| verdict.cases.is_empty());
    if !whole.is_empty() || by_case.is_empty() {
        let _ = writeln!(out, "<testsuite {}>", Totals::of(whole.iter().copied()).attributes("tenon"));
        whole.iter().for_each(|verdict| push_test(&mut out, verdict));
        out.push_str("</testsuite>\n");
    }
    for verdict in by_case {
        let _ = writeln!(out, "<testsuite {}>", Totals::of([verdict]).attributes(&verdict.name));
        verdict.cases.iter().for_each(|case| push_case(&mut out, verdict, case));
        if is_a_case_itself(verdict) {
            push_test(&mut out, verdict)
        } else {
            push_logs(&mut out, verdict)
        }
        out.push_str("</testsuite>\n");
    }
    out + "</testsuites>\n"
}

fn push_case(out: &mut String, verdict: &Verdict, case: &Case) {
    let (name, class) = (escape(&case.name), escape(if case.group.is_empty() { &verdict.name } else { &case.group }));
    let inner = match case.outcome {
        Outcome::Passed => String::new(),
        Outcome::Skipped => "<skipped/>".to_owned(),
        Outcome::Failed => format!(r#"<failure message="FAIL">{}</failure>"#, escape(&case.message)),
    };
    let _ =
        writeln!(out, r#"<testcase name="{name}" classname="{class}" time="{:.3}">{inner}</testcase>"#, case.seconds);
}

fn push_test(out: &mut String, verdict: &Verdict) {
    let Verdict { name, status, seconds, stdout, stderr, cause, .. } = verdict;
    let module = escape(name.split(':').next().unwrap_or_default());
    let _ = writeln!(out, r#"<testcase name="{}" classname="{module}" time="{:.3}">"#, escape(name), seconds.abs());
    if *status == Status::Skip {
        out.push_str("<skipped/>\n");
    } else if *status != Status::Pass {
        let element = match status {
            Status::NotBuilt => "error",
            // This is Surefire's word for a failure that does not count.
            Status::Retried => "flakyFailure",
            _ => "failure",
        };
        let parts: Vec<&str> =
            [stdout, stderr, cause].into_iter().filter(|part| !part.is_empty()).map(String::as_str).collect();
        let _ = writeln!(out, r#"<{element} message="{}">{}</{element}>"#, status.word(), escape(&parts.join("\n")));
    }
    push_logs(out, verdict);
    out.push_str("</testcase>\n");
}

fn push_logs(out: &mut String, verdict: &Verdict) {
    for (element, log) in [("system-out", &verdict.stdout), ("system-err", &verdict.stderr)] {
        if !log.is_empty() {
            let _ = writeln!(out, "<{element}>{}</{element}>", escape(log));
        }
    }
}
