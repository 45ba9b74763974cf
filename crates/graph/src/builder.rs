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
    /// The names and values of its execution properties, sorted by name.
    pub properties: &'a [(&'a str, &'a str)],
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

    pub fn add(&mut self, action: &InPlace) -> StepId {
        let properties = || action.properties.iter().flat_map(|(name, value)| [*name, *value]);
        let mut id = Hasher::new("step in place 1");
        id.texts(action.command).text(action.cwd).texts(properties().collect::<Vec<_>>());
        // Each step has one artifact, which thus has the step's own index.
        let position = self.steps.len() as u32;
        let inputs = Span { start: self.edges.len() as u32, len: action.after.len() as u32 };
        self.edges.extend(action.after.iter().map(|step| Edge { path: Text::default(), artifact: ArtifactId(step.0) }));
        let (label, rule, config) = (self.text(action.label), self.text(action.rule), self.text("{}"));
        self.origins.push(OriginRow { label, rule, config, ..OriginRow::default() });
        let step = Step {
            id: id.finish(),
            timeout_scaling: 1.0,
            inputs: [inputs, Span::default(), Span::default()],
            command: self.words(action.command.iter().copied()),
            properties: self.words(properties()),
            cwd: self.text(action.cwd),
            may_fail: NONE,
            first_output: position,
            origin: position,
            kind: StepKind::InPlace as u16,
            ..Step::default()
        };
        self.steps.push(step);
        StepId(position)
    }

    pub fn finish(self) -> Graph {
        let mut id = Hasher::new("graph in place 1");
        id.text(&self.text).bytes(bytemuck::cast_slice(&self.steps)).bytes(bytemuck::cast_slice(&self.edges));
        let producer = |row| ProducerRow { table: ProducerRow::STEPS, row };
        Graph {
            id: id.finish(),
            text: self.text.leak(),
            offsets: Vec::from_iter([0, 0].into_iter().chain(self.ends)).leak(),
            words: self.words.leak(),
            edges: self.edges.leak(),
            producers: Vec::from_iter((0..self.steps.len() as u32).map(producer)).leak(),
            origins: self.origins.leak(),
            steps: self.steps.leak(),
            ..Graph::default()
        }
    }
}
