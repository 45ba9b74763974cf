//! From definitions to the flat graph. Only what the requested targets need gets a step.

use std::path::Path;

use foldhash::HashMap;
use rustix::fs::FileType;

use super::flat::{KnownRow, NONE, ObservationRow, ProducerRow, SourceRow, Span, Text};
use super::{
    Action, Artifact, ArtifactId, Definition, Edge, ExportHit, Graph, Origin, OriginRow, Requested, SourceFile, Step,
    StepKind, Survey, stage,
};
use crate::base::{Sym, sym};
use crate::expr::{Map, Value};
use crate::repo::{Aspect, Observation};
use crate::store::{Digest, Hasher};
use crate::syntax::Diagnostic;

#[derive(Default)]
pub struct Flattener {
    text: String,
    offsets: Vec<u32>,
    words: Vec<Text>,
    edges: Vec<Edge>,
    producers: Vec<ProducerRow>,
    origins: Vec<OriginRow>,
    steps: Vec<Step>,
    sources: Vec<SourceRow>,
    known: Vec<KnownRow>,
    requested: Vec<Requested>,
    folders: Vec<Text>,
    survey: Survey,

    symbols: HashMap<Sym, Text>,
    /// Artifacts by address, which is quick, and what makes them by id, which finds equal ones.
    by_address: HashMap<usize, ArtifactId>,
    by_id: HashMap<Digest, ArtifactId>,
    origin_rows: HashMap<*const Origin, u32>,
    configs: HashMap<Map, Text>,
}

/// A step whose inputs are being flattened.
struct Open {
    artifact: Artifact,
    inputs: Vec<(Sym, Artifact)>,
    done: usize,
    origin: u32,
}

fn span(start: usize, end: usize) -> Span {
    Span { start: start as u32, len: (end - start) as u32 }
}

impl Flattener {
    pub fn new() -> Flattener {
        let mut flattener = Flattener { offsets: vec![0], ..Flattener::default() };
        flattener.symbol(sym!(""));
        flattener
    }

    fn push_text(&mut self, text: &str) -> Text {
        self.text.push_str(text);
        self.offsets.push(self.text.len() as u32);
        Text(self.offsets.len() as u32 - 2)
    }

    fn symbol(&mut self, symbol: Sym) -> Text {
        if let Some(text) = self.symbols.get(&symbol) {
            return *text;
        }
        let text = self.push_text(&symbol);
        self.symbols.insert(symbol, text);
        text
    }

    fn string(&mut self, value: &Value) -> Text {
        match value {
            Value::Sym(symbol) => self.symbol(*symbol),
            long => self.push_text(long.as_str().unwrap_or_default()),
        }
    }

    fn push_words(&mut self, words: impl IntoIterator<Item = Value>) -> Span {
        let start = self.words.len();
        for word in words {
            let text = self.string(&word);
            self.words.push(text);
        }
        span(start, self.words.len())
    }

    fn path_text(&mut self, path: &Path) -> Result<Text, Diagnostic> {
        let text = path
            .to_str()
            .ok_or_else(|| Diagnostic::error(format!("the path of the root {} is not UTF-8", path.display())))?;
        Ok(self.symbol(Sym::new(text)))
    }

    fn folder(&mut self, path: &Path) -> Result<u32, Diagnostic> {
        let is_it = |text: &Text| {
            self.text.as_bytes()[self.offsets[text.index()] as usize..self.offsets[text.index() + 1] as usize]
                == *path.as_os_str().as_encoded_bytes()
        };
        if let Some(known) = self.folders.iter().position(is_it) {
            return Ok(known as u32);
        }
        let text = self.path_text(path)?;
        self.folders.push(text);
        Ok(self.folders.len() as u32 - 1)
    }

    fn origin(&mut self, origin: &'static Origin) -> Result<u32, Diagnostic> {
        if let Some(row) = self.origin_rows.get(&std::ptr::from_ref(origin)) {
            return Ok(*row);
        }
        let config = self.configs.get(&origin.config).copied().unwrap_or_else(|| {
            let set = Map::from_sorted(origin.config.iter().filter(|entry| !entry.1.is_null()).cloned().collect());
            self.push_text(&Value::from(set).encode(false, 1 << 20))
        });
        self.configs.insert(origin.config.clone(), config);
        let row = OriginRow {
            label: self.push_text(&origin.label),
            rule: self.symbol(Sym::new(&origin.rule)),
            config,
            folder: self.path_text(origin.folder.unwrap_or(Path::new("")))?,
            module: self.symbol(origin.module),
        };
        self.origins.push(row);
        self.origin_rows.insert(origin, self.origins.len() as u32 - 1);
        Ok(self.origins.len() as u32 - 1)
    }

    /// Adds a requested target. `name` is its qualified name as JSON.
    pub fn request(
        &mut self,
        origin: &'static Origin,
        name: &str,
        stages: [&Map; 2],
        tainted: &[Sym],
    ) -> Result<(), Diagnostic> {
        let row = self.origin(origin)?;
        let mut spans = [Span::default(); 2];
        for (map, edges) in stages.into_iter().zip(&mut spans) {
            let normal = stage::normalise(map)
                .map_err(|problem| Diagnostic::error(format!("the result of {} {problem}", origin.label)))?;
            let entries: Vec<_> = stage::entries(&normal).collect();
            for (_, artifact) in &entries {
                self.add(*artifact, row)?;
            }
            *edges = self.push_edges(&entries);
        }
        let (label, name) = (self.origins[row as usize].label, self.push_text(name));
        let tainted = self.push_words(tainted.iter().map(|&mark| mark.into()));
        let passages = self.push_words(stages.into_iter().flat_map(stage::passages).map(Value::from));
        self.requested.push(Requested { label, name, artifacts: spans[0], runfiles: spans[1], tainted, passages });
        Ok(())
    }

    /// Has `artifact` built although no requested target needs it.
    pub fn require(&mut self, origin: &'static Origin, artifact: Artifact) -> Result<ArtifactId, Diagnostic> {
        let row = self.origin(origin)?;
        self.add(artifact, row)
    }

    fn push_edges(&mut self, entries: &[(Sym, Artifact)]) -> Span {
        let start = self.edges.len();
        for (path, artifact) in entries {
            let edge = Edge { path: self.symbol(*path), artifact: self.by_address[&artifact.address()] };
            self.edges.push(edge);
        }
        span(start, self.edges.len())
    }

    /// Flattens `top` and all below it. A loop, since chains of actions can be very long.
    fn add(&mut self, top: Artifact, origin: u32) -> Result<ArtifactId, Diagnostic> {
        let mut stack: Vec<Open> = Vec::from_iter(self.visit(top, origin)?);
        while let Some(open) = stack.last_mut() {
            if let Some(&(_, input)) = open.inputs.get(open.done) {
                open.done += 1;
                let origin = open.origin;
                stack.extend(self.visit(input, origin)?);
            } else if let Some(open) = stack.pop() {
                self.close(open);
            }
        }
        Ok(self.by_address[&top.address()])
    }

    /// Numbers `artifact` if that can be done at once, and otherwise returns the step that makes it.
    fn visit(&mut self, artifact: Artifact, origin: u32) -> Result<Option<Open>, Diagnostic> {
        if self.by_address.contains_key(&artifact.address()) {
            return Ok(None);
        }
        let (id, offset) = maker(artifact);
        if let Some(first) = self.by_id.get(&id) {
            self.by_address.insert(artifact.address(), ArtifactId(first.0 + offset));
            return Ok(None);
        }
        let number = ArtifactId(self.producers.len() as u32);
        let (inputs, origin) = match artifact.definition() {
            Definition::Source(source) => {
                self.push_source(source, number.0)?;
                self.register(artifact, ProducerRow { table: 0, row: self.sources.len() as u32 - 1 }, 1);
                return Ok(None);
            }
            Definition::Known { object, content } => {
                let content = content.as_ref().map_or(NONE, |content| self.string(content).0);
                self.known.push(KnownRow { object: *object, artifact: number, content });
                self.register(artifact, ProducerRow { table: 1, row: self.known.len() as u32 - 1 }, 1);
                return Ok(None);
            }
            Definition::Output { action, .. } => {
                let refuse =
                    |problem| Diagnostic::error(format!("the input of an action of {} {problem}", action.origin.label));
                let plain = action.inputs.keys().all(Sym::is_plain_path);
                let inputs =
                    if plain { action.inputs.clone() } else { stage::normalise(&action.inputs).map_err(refuse)? };
                (merge_top(&inputs), self.origin(action.origin)?)
            }
            Definition::Tree { stage, .. } => (merge_top(stage), origin),
            Definition::Overlay { layers, .. } => (layers.iter().map(|layer| (sym!(""), *layer)).collect(), origin),
        };
        Ok(Some(Open { artifact, inputs, done: 0, origin }))
    }

    fn push_source(&mut self, source: &SourceFile, artifact: u32) -> Result<(), Diagnostic> {
        let symlink = (source.stat.file_type() == FileType::Symlink).into();
        let row =
            SourceRow { folder: self.folder(source.folder.path())?, path: self.symbol(source.path), symlink, artifact };
        self.sources.push(row);
        self.survey.sources.push(source.stat);
        Ok(())
    }

    /// Numbers the `count` artifacts that `producer` makes, of which `artifact` is one.
    fn register(&mut self, artifact: Artifact, producer: ProducerRow, count: usize) {
        let ((id, offset), first) = (maker(artifact), self.producers.len() as u32);
        self.producers.extend(std::iter::repeat_n(producer, count));
        self.by_id.insert(id, ArtifactId(first));
        self.by_address.insert(artifact.address(), ArtifactId(first + offset));
    }

    fn close(&mut self, open: Open) {
        let (id, inputs) = (maker(open.artifact).0, self.push_edges(&open.inputs));
        let base = Step {
            id,
            inputs,
            may_fail: NONE,
            first_output: self.producers.len() as u32,
            origin: open.origin,
            ..Step::default()
        };
        let step = match open.artifact.definition() {
            Definition::Output { action, .. } => self.action(action, base),
            Definition::Overlay { disjoint: true, .. } => Step { kind: StepKind::DisjointOverlay as u16, ..base },
            Definition::Overlay { .. } => Step { kind: StepKind::Overlay as u16, ..base },
            _ => Step { kind: StepKind::Tree as u16, ..base },
        };
        self.register(open.artifact, ProducerRow { table: 2, row: self.steps.len() as u32 }, step.outputs().len());
        self.steps.push(step);
    }

    fn action(&mut self, action: &Action, base: Step) -> Step {
        fn pairs(map: &Map) -> impl Iterator<Item = Value> {
            map.iter().flat_map(|(name, value)| [(*name).into(), value.clone()])
        }
        let cwd = action.cwd.normalised();
        Step {
            timeout_scaling: action.timeout_scaling,
            command: self.push_words(action.command.iter().cloned()),
            env: self.push_words(pairs(&action.env)),
            properties: self.push_words(pairs(&action.properties)),
            files: self.push_words(action.files.iter().map(|&path| path.into())),
            folders: self.push_words(action.folders.iter().map(|&path| path.into())),
            cwd: if cwd == sym!(".") { Text::default() } else { self.symbol(cwd) },
            may_fail: action.may_fail.map_or(NONE, |message| self.symbol(message).0),
            subtask: action.subtask as u32,
            kind: StepKind::Action as u16,
            no_cache: action.no_cache.into(),
            ..base
        }
    }

    /// Completes the graph with what analysis rested on: every source that it found, and the rest as the names say.
    pub fn finish(
        mut self,
        sources: impl IntoIterator<Item = Artifact>,
        observations: &[Observation],
        export_hits: Vec<ExportHit>,
        toolchain: Option<&str>,
        warnings: &[String],
    ) -> Result<(Graph, Survey), Diagnostic> {
        for artifact in sources {
            if let Definition::Source(source) = artifact.definition()
                && !self.by_address.contains_key(&artifact.address())
            {
                self.push_source(source, NONE)?;
            }
        }
        let mut rows = Vec::with_capacity(observations.len());
        for seen in observations {
            let (folder, path) = (self.folder(&seen.folder)?, self.push_text(&seen.path));
            rows.push(ObservationRow {
                digest: seen.digest,
                folder,
                path,
                listing: (seen.aspect == Aspect::Listing).into(),
            });
            self.survey.observations.push(seen.stamp);
        }
        let toolchain = self.push_text(toolchain.unwrap_or_default());
        let warnings = self.push_words(warnings.iter().map(|warning| warning.as_str().into()));
        if [self.text.len(), self.edges.len(), self.words.len()].iter().any(|count| *count >= NONE as usize) {
            return Err(Diagnostic::error("the action graph exceeds the limit of 4 GiB of text or 2^32 inputs"));
        }
        let made = format!("{:?} {}", std::time::SystemTime::now(), std::process::id());
        let graph = Graph {
            id: Hasher::new("graph").text(&made).finish(),
            text: self.text.leak(),
            offsets: self.offsets.leak(),
            words: self.words.leak(),
            edges: self.edges.leak(),
            producers: self.producers.leak(),
            origins: self.origins.leak(),
            steps: self.steps.leak(),
            sources: self.sources.leak(),
            known: self.known.leak(),
            requested: self.requested.leak(),
            folders: self.folders.leak(),
            observations: rows.leak(),
            export_hits: export_hits.leak(),
            toolchain,
            warnings,
        };
        Ok((graph, self.survey))
    }
}

/// The id of what makes `artifact`, and which of its outputs that is.
fn maker(artifact: Artifact) -> (Digest, u32) {
    match artifact.definition() {
        Definition::Output { action, index } => (action.id, *index as u32),
        _ => (artifact.id(), 0),
    }
}

/// The entries of a normal stage. If a tree is staged at `.` beside others, they are laid over it.
fn merge_top(stage: &Map) -> Vec<(Sym, Artifact)> {
    match stage.get(sym!(".")).and_then(Artifact::of) {
        Some(top) if stage.len() > 1 => {
            let rest = Map::from_sorted(stage.iter().filter(|entry| entry.0 != sym!(".")).cloned().collect());
            vec![(sym!("."), Artifact::overlay(vec![top, Artifact::tree(rest)], true))]
        }
        _ => stage::entries(stage).collect(),
    }
}
