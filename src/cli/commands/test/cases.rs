//! The single cases of a test program, from the JUnit XML that it writes or from what Rust's harness prints.

use roxmltree::{Document, Node};

use crate::cli::term::colours::without_colours;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Failed,
    Skipped,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    /// GoogleTest's suite, or Catch2's class. It may be empty.
    pub group: String,
    pub name: String,
    pub outcome: Outcome,
    pub seconds: f32,
    /// Why it failed.
    pub message: String,
}

impl Case {
    pub fn full_name(&self) -> String {
        if self.group.is_empty() { self.name.clone() } else { format!("{}.{}", self.group, self.name) }
    }
}

pub fn from_xml(text: &str) -> Result<Vec<Case>, roxmltree::Error> {
    let document = Document::parse(text)?;
    Ok(document.descendants().filter(|node| node.has_tag_name("testcase")).map(case_of).collect())
}

fn case_of(node: Node) -> Case {
    let attribute = |name| node.attribute(name).unwrap_or_default();
    let failures: Vec<Node> =
        node.children().filter(|it| it.has_tag_name("failure") || it.has_tag_name("error")).collect();
    // GoogleTest marks a disabled case by its status alone.
    let is_skipped = attribute("status") == "notrun" || node.children().any(|it| it.has_tag_name("skipped"));
    let message = |failure: &Node| {
        let text = failure.text().map(str::trim).filter(|text| !text.is_empty());
        text.or(failure.attribute("message")).unwrap_or_default().to_owned()
    };
    Case {
        group: attribute("classname").to_owned(),
        name: attribute("name").to_owned(),
        outcome: match (failures.is_empty(), is_skipped) {
            (false, _) => Outcome::Failed,
            (true, true) => Outcome::Skipped,
            (true, false) => Outcome::Passed,
        },
        seconds: attribute("time").parse().ok().filter(|seconds: &f32| seconds.is_finite()).unwrap_or(0.0),
        message: Vec::from_iter(failures.iter().map(message)).join("\n"),
    }
}

/// Rust's harness has no stable format for machines, so this reads the one for people.
pub fn from_libtest(stdout: &str) -> Vec<Case> {
    let stdout = without_colours(stdout);
    let mut cases: Vec<Case> = Vec::new();
    let mut is_listing = false;
    // What a failed case printed follows the list, and may look like a part of it.
    let mut printing: Option<usize> = None;
    for line in stdout.lines() {
        let count = line.strip_prefix("running ").and_then(|rest| rest.split_once(" test"));
        if printing.is_none() && count.is_some_and(|(count, _)| count.parse::<u32>().is_ok()) {
            is_listing = true;
        } else if line == "failures:" || line == "successes:" || line.starts_with("test result: ") {
            (is_listing, printing) = (false, None);
        } else if is_listing {
            cases.extend(listed_case(line));
        } else if let Some(name) = line.strip_prefix("---- ").and_then(|rest| rest.strip_suffix(" stdout ----")) {
            printing = cases.iter().rposition(|case| case.name == name);
        } else if let Some(index) = printing {
            cases[index].message.extend([line, "\n"]);
        }
    }
    cases
}

/// How many cases the arguments of a test have selected, and how many they have not.
#[derive(Clone, Copy, Default)]
pub struct Selection {
    pub taken: u64,
    pub filtered_out: u64,
}

impl Selection {
    /// An XML report does not say how many cases were left out, so an empty one counts for one.
    pub fn add_report(&mut self, cases: &[Case]) {
        self.taken += cases.len() as u64;
        self.filtered_out += u64::from(cases.is_empty());
    }

    /// Adds the counts in the last lines of the runs of Rust's harness in `stdout`.
    pub fn add(&mut self, stdout: &str) {
        let plain = without_colours(stdout);
        for part in
            plain.lines().filter_map(|line| line.strip_prefix("test result: ")).flat_map(|it| it.split([';', '.']))
        {
            match part.trim().split_once(' ').and_then(|(count, what)| Some((count.parse::<u64>().ok()?, what))) {
                Some((count, "filtered out")) => self.filtered_out += count,
                Some((count, "passed" | "failed" | "ignored" | "measured")) => self.taken += count,
                _ => {}
            }
        }
    }
}

fn listed_case(line: &str) -> Option<Case> {
    let (name, result) = line.strip_prefix("test ")?.split_once(" ... ")?;
    let timed =
        result.rsplit_once(" <").and_then(|(result, time)| Some((result, time.strip_suffix("s>")?.parse().ok()?)));
    let (result, seconds) = timed.unwrap_or((result, 0.0));
    let outcome = match result {
        "ok" => Outcome::Passed,
        _ if result.starts_with("FAILED") => Outcome::Failed,
        _ if result.starts_with("ignored") => Outcome::Skipped,
        _ => return None,
    };
    let name = name.trim_end_matches(" - should panic").to_owned();
    Some(Case { group: String::new(), name, outcome, seconds, message: String::new() })
}

#[cfg(test)]
mod tests {
    use super::Outcome::{Failed, Passed, Skipped};
    use super::*;

    #[test]
    fn xml_gives_each_outcome() {
        let cases = from_xml(
            r#"<testsuites><testsuite><testcase classname="S" name="a" time="0.5"/>
               <testcase name="b"><failure message="m"><![CDATA[1 < 2]]></failure></testcase>
               <testcase name="c" status="notrun"/><testcase name="d"><skipped/></testcase></testsuite></testsuites>"#,
        );
        let cases = cases.unwrap();
        assert_eq!(Vec::from_iter(cases.iter().map(|case| case.outcome)), [Passed, Failed, Skipped, Skipped]);
        assert_eq!((&*cases[0].full_name(), cases[0].seconds, &*cases[1].message), ("S.a", 0.5, "1 < 2"));
        assert!(from_xml("<testsuites><testcase").is_err());
    }

    #[test]
    fn what_a_rust_case_prints_is_not_taken_for_a_case() {
        let cases = from_libtest(
            "\nrunning 3 tests\ntest a::b - should panic ... ok\ntest c ... ignored, slow\ntest d ... FAILED\n\n\
             failures:\n\n---- d stdout ----\ntest fake ... ok\n\nfailures:\n    d\n\ntest result: FAILED.\n",
        );
        let found = Vec::from_iter(cases.iter().map(|case| (&*case.name, case.outcome)));
        assert_eq!(found, [("a::b", Passed), ("c", Skipped), ("d", Failed)]);
        assert_eq!(cases[2].message.trim(), "test fake ... ok");
        assert_eq!(from_libtest("test x ... ok\n"), []);
    }
}
