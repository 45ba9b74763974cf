//! Lowers `on.pr.filters` and `on.pipeline.filters` to checks, and finds the filters that contradict themselves.

use std::collections::HashSet;

use super::spec::{Check, Context, Fact, FilePattern, Gate, Predicate, Selection, Set, bad_time, minutes};
use super::{Filters, Mode};
use crate::document::{Fields, Kind, Node, Reader};
use crate::report::{printable, quoted, some_of};
use crate::{Diagnostics, Source};
use tenon_syntax::{Place, Position};

/// The order in which a gate's conflicts are reported. The last is a warning.
const CONFLICTS: [&str; 8] = [
    "min-max",
    "empty-window",
    "author-overlap",
    "reason-overlap",
    "any-none-overlap",
    "all-none-overlap",
    "bad-time",
    "empty-labels",
];

pub fn lower(source: &'static Source, root: &Node) -> Result<Filters, Diagnostics> {
    let mut reader = Reader::new(source, "schema").accepting_underscores();
    if !matches!(root.kind, Kind::Map(_) | Kind::Null) {
        reader.expected::<()>(root, "a map with `on`");
    }
    let mut filters = Filters { file: source.name.clone(), ..Filters::default() };
    if let Some(mode) = root.get("on").and_then(|on| on.get("pr")?.get("mode"))
        && matches!(&mode.kind, Kind::Plain(text) | Kind::Text(text) if &**text == "synthetic")
    {
        filters.mode = Mode::Synthetic;
    }
    for (trigger, context) in [
        ("pr", ["PullRequest", "pr-gate", "prGate", "PR"]),
        ("pipeline", ["ResourceTrigger", "pipeline-gate", "pipelineGate", "pipeline"]),
    ] {
        let Some(node) = root.get("on").and_then(|on| on.get(trigger)?.get("filters")) else { continue };
        let mut lowering = Lowering::default();
        reader.object(node, |f| {
            if trigger == "pr" {
                lowering.pull_request(f);
            } else {
                lowering.pipeline(f);
            }
            lowering.common(f);
            filters.expressions.extend(f.get("expression", expression));
            Some(())
        });
        lowering.conflicts.sort_by_key(|(_, code, _)| CONFLICTS.iter().position(|known| known == code));
        for (at, code, message) in lowering.conflicts {
            let error = source.error(at, code, message);
            reader.diagnostics.push(if code == "empty-labels" { error.into_warning() } else { error });
        }
        if !lowering.checks.is_empty() {
            let [build_reason, tag_prefix, step_name, bypass_label] = context.map(String::from);
            filters
                .gates
                .push(Gate::new(Context { build_reason, tag_prefix, step_name, bypass_label }, lowering.checks));
        }
    }
    filters.warnings = reader.diagnostics.clone();
    reader.finish(Some(filters))
}

fn file_pattern(reader: &mut Reader<'_>, node: &Node) -> Option<FilePattern> {
    let pattern = FilePattern::read(reader, node)?;
    if let Some(path) = matched_only_upstream(&pattern) {
        let (pattern, path) = (quoted(&pattern.text), quoted(&path));
        let message = format!(
            "{pattern} matches {path} in ado-aw, but not here: it is a path glob, in which only `**` crosses `/`"
        );
        reader.warning(node.at, "narrower-pattern", message);
    }
    Some(pattern)
}

/// A path that `pattern` matches in ado-aw's evaluator and not in ours.
/// There, `*` also crosses `/`, and brackets and braces stand for themselves.
fn matched_only_upstream(pattern: &FilePattern) -> Option<String> {
    // Each star is tried at the cost of a match of the whole pattern.
    const MOST_STARS: usize = 16;
    let fill = |text: &str| text.replace("**", "*").replace(['*', '?'], "a");
    let text = &pattern.text;
    let stars = text.match_indices('*').take(MOST_STARS);
    let crossing = stars.map(|(at, _)| format!("{}a/b{}", fill(&text[..at]), fill(&text[at + 1..])));
    [fill(text)].into_iter().chain(crossing).find(|path| !pattern.glob.matches(path))
}

/// A raw condition, on one line. It is pasted into the pipeline as it is, so what would need escaping is refused.
fn expression(reader: &mut Reader<'_>, node: &Node) -> Option<(Place, String)> {
    let text = reader.text(node)?.trim().lines().map(str::trim).collect::<Vec<_>>().join(" ");
    if text.is_empty() || printable(&text) != text {
        return reader.expected(node, "a condition without control characters or logging commands");
    }
    Some((reader.source.place_at(node.at), text))
}

#[derive(Default)]
struct Lowering {
    checks: Vec<Check>,
    conflicts: Vec<(Position, &'static str, String)>,
}

impl Lowering {
    fn pull_request(&mut self, f: &mut Fields<'_, '_>) {
        self.glob(f, "title", Fact::PrTitle);
        self.sets(f, "author", Fact::AuthorEmail, "author-overlap");
        self.glob(f, "source-branch", Fact::SourceBranch);
        self.glob(f, "target-branch", Fact::TargetBranch);
        self.glob(f, "commit-message", Fact::CommitMessage);
        self.labels(f);
        self.flag(f, "draft", Fact::PrIsDraft);
        if let Some(files) = f.object("changed-files", |f| Selection::read(f, Some(Fact::ChangedFiles), file_pattern)) {
            self.add("changed-files", Predicate::FileGlobMatch(files));
        }
        self.window(f);
        self.change_count(f);
    }

    fn pipeline(&mut self, f: &mut Fields<'_, '_>) {
        self.glob(f, "source-pipeline", Fact::TriggeredByPipeline);
        self.glob(f, "branch", Fact::TriggeringBranch);
        self.window(f);
    }

    fn common(&mut self, f: &mut Fields<'_, '_>) {
        self.sets(f, "build-reason", Fact::BuildReason, "reason-overlap");
        if let Some(targets) = f.object("affected", |f| Selection::read(f, Some(Fact::AffectedTargets), Reader::text)) {
            self.add("affected", Predicate::TargetGlobMatch(targets));
        }
        self.flag(f, "passed", Fact::AffectedPassed);
    }

    fn add(&mut self, name: &str, predicate: Predicate) {
        self.checks.push(Check { name: name.into(), predicate, tag_suffix: format!("{name}-mismatch") });
    }

    fn conflict(&mut self, f: &Fields<'_, '_>, key: &str, code: &'static str, message: String) {
        self.conflicts.push((f.place(key).unwrap_or(f.at), code, message));
    }

    fn glob(&mut self, f: &mut Fields<'_, '_>, key: &'static str, fact: Fact) {
        if let Some(pattern) = f.get(key, Reader::text) {
            self.add(key, Predicate::GlobMatch { fact, pattern });
        }
    }

    fn flag(&mut self, f: &mut Fields<'_, '_>, key: &'static str, fact: Fact) {
        if let Some(value) = f.get(key, Reader::boolean) {
            self.add(key, Predicate::Equals { fact, value: value.to_string() });
        }
    }

    fn sets(&mut self, f: &mut Fields<'_, '_>, key: &'static str, fact: Fact, code: &'static str) {
        let lists = f.object(key, |f| Selection::read(f, Some(fact), Reader::text));
        let Some(Selection { include, exclude, .. }) = lists else { return };
        if let Some(both) = overlap(&include, &exclude) {
            self.conflict(f, key, code, format!("`{key}` both includes and excludes {both}"));
        }
        let mut add = |values: Vec<String>, side: &str, tag: &str, predicate: fn(Set) -> Predicate| {
            if !values.is_empty() {
                let predicate = predicate(Set { fact, values, case_insensitive: true });
                self.checks.push(Check {
                    name: format!("{key} {side}"),
                    predicate,
                    tag_suffix: format!("{key}-{tag}"),
                });
            }
        };
        add(include, "include", "mismatch", Predicate::ValueInSet);
        add(exclude, "exclude", "excluded", Predicate::ValueNotInSet);
    }

    fn labels(&mut self, f: &mut Fields<'_, '_>) {
        let mistakes = f.reader.diagnostics.0.len();
        let lists = f.object("labels", |f| {
            Some(["any-of", "all-of", "none-of"].map(|key| f.get(key, Reader::texts).unwrap_or_default()))
        });
        let Some([any_of, all_of, none_of]) = lists else { return };
        for (key, wanted, code) in [("any-of", &any_of, "any-none-overlap"), ("all-of", &all_of, "all-none-overlap")] {
            if let Some(both) = overlap(wanted, &none_of) {
                self.conflict(f, "labels", code, format!("`labels` has {both} in both `{key}` and `none-of`"));
            }
        }
        if any_of.is_empty() && all_of.is_empty() && none_of.is_empty() && f.reader.diagnostics.0.len() == mistakes {
            self.conflict(f, "labels", "empty-labels", "`labels` names no label, so it checks nothing".into());
        }
        self.add("labels", Predicate::LabelSetMatch { fact: Fact::PrLabels, any_of, all_of, none_of });
    }

    fn window(&mut self, f: &mut Fields<'_, '_>) {
        let times = f.object("time-window", |f| {
            Some(["start", "end"].map(|key| {
                let time = f.need(key, Reader::text)?;
                if minutes(&time).is_none() {
                    self.conflict(f, key, "bad-time", bad_time(&time));
                }
                Some(time)
            }))
        });
        let Some([Some(start), Some(end)]) = times else { return };
        if minutes(&start).is_some() && minutes(&start) == minutes(&end) {
            let message = format!("`time-window` starts and ends at {start}, so no time is within it");
            self.conflict(f, "time-window", "empty-window", message);
        }
        self.add("time-window", Predicate::TimeWindow { start, end });
    }

    fn change_count(&mut self, f: &mut Fields<'_, '_>) {
        let (min, max) = (f.get("min-changes", Reader::count), f.get("max-changes", Reader::count));
        if let (Some(min), Some(max)) = (min, max)
            && min > max
        {
            self.conflict(f, "min-changes", "min-max", format!("`min-changes` ({min}) exceeds `max-changes` ({max})"));
        }
        if min.or(max).is_some() {
            let predicate = Predicate::NumericRange { fact: Fact::ChangedFileCount, min, max };
            self.checks.push(Check { name: "change-count".into(), predicate, tag_suffix: "changes-mismatch".into() });
        }
    }
}

/// The values that are in both lists, ignoring case.
fn overlap(left: &[String], right: &[String]) -> Option<String> {
    let right: HashSet<String> = right.iter().map(|value| value.to_lowercase()).collect();
    let both: Vec<String> =
        left.iter().filter(|value| right.contains(&value.to_lowercase())).map(|v| quoted(v)).collect();
    (!both.is_empty()).then(|| some_of(both))
}
