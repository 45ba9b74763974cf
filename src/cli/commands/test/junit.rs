//! Test results as JUnit XML.

use std::fmt::Write;

use super::verdict::{Status, Verdict};

/// `text` as the content of an element or attribute. XML cannot hold most control characters, even escaped.
fn escape(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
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

pub fn render(verdicts: &[Verdict]) -> String {
    let count = |wanted: &[Status]| verdicts.iter().filter(|verdict| wanted.contains(&verdict.status)).count();
    let totals = format!(
        r#"name="tenon" tests="{}" failures="{}" errors="{}" time="{:.3}""#,
        verdicts.len(),
        count(&[Status::Fail, Status::Flaky, Status::Timeout]),
        count(&[Status::NotBuilt]),
        verdicts.iter().fold(0.0, |sum, verdict| sum + verdict.seconds)
    );
    let mut out = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n<testsuite {totals}>\n");
    for Verdict { name, status, seconds, stdout, stderr, cause, .. } in verdicts {
        let module = escape(name.split(':').next().unwrap_or_default());
        let _ = writeln!(out, r#"<testcase name="{}" classname="{module}" time="{:.3}">"#, escape(name), seconds.abs());
        if *status != Status::Pass {
            let element = if *status == Status::NotBuilt { "error" } else { "failure" };
            let parts: Vec<&str> =
                [stdout, stderr, cause].into_iter().filter(|part| !part.is_empty()).map(String::as_str).collect();
            let _ =
                writeln!(out, r#"<{element} message="{}">{}</{element}>"#, status.word(), escape(&parts.join("\n")));
        }
        for (element, log) in
            [("system-out", stdout), ("system-err", stderr)].into_iter().filter(|log| !log.1.is_empty())
        {
            let _ = writeln!(out, "<{element}>{}</{element}>", escape(log));
        }
        out.push_str("</testcase>\n");
    }
    out + "</testsuite>\n</testsuites>\n"
}
