//! Making a graph of actions in place, for a front end that has commands and their order but no language.

use foldhash::HashMap;

use super::{ArtifactId, Edge, Graph, NONE, OriginRow, ProducerRow, Span, Step, StepId, StepKind, Text};
use tenon_store::Hasher;

/// One command that runs on the real files.
#[derive(Default)]
pub struct InPlace<'a> {
    /// These two name it in reports.
    pub label: &'a str,
    pub rule: &'a str,
    pub command: &'a [&'a str],
    /// An absolute path.
    pub cwd: &'a str,
    /// The variables that it gets beside the caller's, and its execution properties.
    pub env: &'a [(&'a str, &'a str)],
    pub properties: &'a [(&'a str, &'a str)],
    /// The files that it is meant to make. Its result is kept only if it does.
    pub outputs: &'a [&'a str],
    /// Whether the steps after it run although it fails.
    pub may_fail: bool,
    /// The steps that have to end before it starts.
    pub after: &'a [StepId],
}

#[derive(Default)]
pub struct Builder {
    text: String,
    ends: Vec<u32>,
    known_texts: HashMap<String, Text>,
    words: Vec<Text>,
    edges: Vec<Edge>,
    origins: Vec<OriginRow>,
    steps: Vec<Step>,
}

impl Builder {
    fn text(&mut self, text: &str) -> Text {
        if text.is_empty() {
            return Text::default();
        }
        if let Some(known) = self.known_texts.get(text) {
            return *known;
        }
        self.text.push_str(text);
        self.ends.push(self.text.len() as u32);
        let new = Text(self.ends.len() as u32);
        self.known_texts.insert(text.to_owned(), new);
        new
    }

    fn words<'a>(&mut self, words: impl IntoIterator<Item = &'a str>) -> Span {
        let start = self.words.len() as u32;
        for word in words {
            let word = self.text(word);
            self.words.push(word);
        }
        Span { start, len: self.words.len() as u32 - start }
    }

    fn pairs(&mut self, pairs: &[(&str, &str)]) -> Span {
        let mut sorted = pairs.to_vec();
        sorted.sort_unstable();
        self.words(sorted.into_iter().flat_map(<[&str; 2]>::from))
    }

    /// The id that the next step gets.
    pub fn next_step(&self) -> StepId {
        StepId(self.steps.len() as u32)
    }

    fn push(&mut self, step: Step, origin: OriginRow, after: &[StepId]) -> StepId {
        // Each step has one artifact and one origin, which thus have the step's own index.
        let id = self.next_step();
        let inputs =
            [Span { start: self.edges.len() as u32, len: after.len() as u32 }, Span::default(), Span::default()];
        self.edges.extend(after.iter().map(|step| Edge { path: Text::default(), artifact: ArtifactId(step.0) }));
        self.origins.push(origin);
        self.steps.push(Step { inputs, timeout_scaling: 1.0, first_output: id.0, origin: id.0, ..step });
        id
    }

    pub fn add(&mut self, action: &InPlace) -> StepId {
        let mut id = Hasher::new("step in place 1");
        id.texts(action.command).text(action.cwd).texts(action.outputs);
        action.env.iter().chain(action.properties).for_each(|(name, value)| _ = id.text(name).text(value));
        let (label, rule, config) = (self.text(action.label), self.text(action.rule), self.text("{}"));
        let step = Step {
            id: id.finish(),
            command: self.words(action.command.iter().copied()),
            env: self.pairs(action.env),
            properties: self.pairs(action.properties),
            files: self.words(action.outputs.iter().copied()),
            cwd: self.text(action.cwd),
            may_fail: if action.may_fail { self.text("it has failed").0 } else { NONE },
            kind: StepKind::InPlace as u16,
            ..Step::default()
        };
        self.push(step, OriginRow { label, rule, config, ..OriginRow::default() }, action.after)
    }

    /// Adds a step that ends once all those in `after` have.
    pub fn join(&mut self, after: &[StepId]) -> StepId {
        let origin = after.first().map(|step| self.origins[step.index()]).unwrap_or_default();
        self.push(Step { may_fail: NONE, kind: StepKind::Join as u16, ..Step::default() }, origin, after)
    }

    /// The graph of all steps so far.
    pub fn graph(&self) -> Graph {
        let mut id = Hasher::new("graph in place 1");
        id.text(&self.text).bytes(bytemuck::cast_slice(&self.steps)).bytes(bytemuck::cast_slice(&self.edges));
        let producer = |row| ProducerRow { table: ProducerRow::STEPS, row };
        Graph {
            id: id.finish(),
            text: self.text.clone().leak(),
            offsets: Vec::from_iter([0, 0].into_iter().chain(self.ends.iter().copied())).leak(),
            words: self.words.clone().leak(),
            edges: self.edges.clone().leak(),
            producers: Vec::from_iter((0..self.steps.len() as u32).map(producer)).leak(),
            origins: self.origins.clone().leak(),
            steps: self.steps.clone().leak(),
            ..Graph::default()
        }
    }
}
