//! From definitions to the flat graph. Only what the requested targets need gets a step.

use std::path::Path;

use foldhash::HashMap;
use rustix::fs::FileType;

use super::flat::{KnownRow, NONE, ObservationRow, ProducerRow, SourceRow, Span, TargetRow, Text};
use super::inputs::{Input, Runs};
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
    targets: Vec<TargetRow>,
    folders: Vec<Text>,
    survey: Survey,

    /// The keys of these three hash without following a pointer, which as a map grows would miss the processor's
    /// cache for each entry. Symbols are there by address.
    symbols: HashMap<usize, Text>,
    /// The first artifact of each thing that makes some.
    by_id: HashMap<Id, ArtifactId>,
    by_source: HashMap<[usize; 2], ArtifactId>,
    /// The latest edges, each in the place that its artifact's address gives, with the addresses of path and artifact.
    /// Neighbouring actions share most inputs, which are thus found without hashing.
    recent: Vec<([usize; 2], Edge)>,
    runs: Runs,
    /// The edges of the open steps so far, outermost first.
    gathered: Vec<Edge>,
    origin_rows: HashMap<*const Origin, u32>,
    configs: HashMap<Map, Text>,
}

/// A step whose inputs are being flattened.
struct Open {
    artifact: Artifact,
    /// Where it is wanted in the step that it was opened for.
    path: Sym,
    /// Those that have no edges yet.
    inputs: Box<dyn Iterator<Item = Input>>,
    /// Of an action whose inputs stand as they are: their runs, each with its edges if those were there already.
    runs: Option<[(&'static [Input], Option<Span>); 3]>,
    /// Where its edges start among the gathered ones.
    first_edge: usize,
    origin: u32,
}

/// A digest, with its first bytes at hand.
#[derive(PartialEq, Eq)]
struct Id(u64, &'static Digest);

impl Id {
    fn of(digest: &'static Digest) -> Id {
        Id(bytemuck::pod_read_unaligned(&digest.0[..8]), digest)
    }
}

impl std::hash::Hash for Id {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        state.write_u64(self.0);
    }
}

fn source_key(source: &SourceFile) -> [usize; 2] {
    [source.repository, source.path].map(Sym::address)
}

const RECENT: usize = 1 << 11;

fn span(start: usize, end: usize) -> Span {
    Span { start: start as u32, len: (end - start) as u32 }
}

impl Flattener {
    pub fn new() -> Flattener {
        let mut flattener =
            Flattener { offsets: vec![0], recent: vec![bytemuck::Zeroable::zeroed(); RECENT], ..Flattener::default() };
        flattener.symbol(sym!(""));
        flattener
    }

    fn push_text(&mut self, text: &str) -> Text {
        self.text.push_str(text);
        self.offsets.push(self.text.len() as u32);
        Text(self.offsets.len() as u32 - 2)
    }

    fn symbol(&mut self, symbol: Sym) -> Text {
        if let Some(text) = self.symbols.get(&symbol.address()) {
            return *text;
        }
        let text = self.push_text(&symbol);
        self.symbols.insert(symbol.address(), text);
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
            let normal = stage::settle(map)
                .map_err(|problem| Diagnostic::error(format!("the result of {} {problem}", origin.label)))?;
            stage::entries(&normal).try_for_each(|entry| self.gather(entry, row))?;
            *edges = self.push_edges(0);
        }
        let (label, name) = (self.origins[row as usize].label, self.push_text(name));
        let tainted = self.push_words(tainted.iter().map(|&mark| mark.into()));
        let passages = self.push_words(stages.into_iter().flat_map(stage::passages).map(Value::from));
        self.requested.push(Requested { label, name, artifacts: spans[0], runfiles: spans[1], tainted, passages });
        Ok(())
    }

    /// Notes a target and the labels of its dependencies.
    pub fn target(&mut self, label: Sym, rule: Sym, dependencies: impl Iterator<Item = Sym>) {
        let (label, rule) = (self.symbol(label), self.symbol(rule));
        let dependencies = self.push_words(dependencies.map(Value::from));
        self.targets.push(TargetRow { label, rule, dependencies });
    }

    /// Has `artifact` built although no requested target needs it.
    pub fn require(&mut self, origin: &'static Origin, artifact: Artifact) -> Result<ArtifactId, Diagnostic> {
        let row = self.origin(origin)?;
        self.gather((sym!(""), artifact), row)?;
        Ok(self.gathered.remove(0).artifact)
    }

    /// Moves the edges that were gathered from `first` on into the graph.
    fn push_edges(&mut self, first: usize) -> Span {
        let start = self.edges.len();
        self.edges.extend(self.gathered.drain(first..));
        span(start, self.edges.len())
    }

    /// Flattens `top` and all below it, and gathers its edge. A loop, since chains of actions can be very long.
    fn gather(&mut self, top: Input, origin: u32) -> Result<(), Diagnostic> {
        let mut stack: Vec<Open> = Vec::from_iter(self.visit(top, origin)?);
        while let Some(open) = stack.last_mut() {
            if let Some(input) = open.inputs.next() {
                if let Some(inner) = self.visit(input, open.origin)? {
                    stack.push(inner);
                }
            } else if let Some(open) = stack.pop() {
                self.close(&open);
                self.visit((open.path, open.artifact), open.origin)?;
            }
        }
        Ok(())
    }

    /// Gathers the edge if that can be done at once, and otherwise returns the step that makes its artifact.
    #[inline]
    fn visit(&mut self, (path, artifact): Input, origin: u32) -> Result<Option<Open>, Diagnostic> {
        let (addresses, place) = ([path.address(), artifact.address()], artifact.address() / 32 % RECENT);
        if self.recent[place].0 != addresses {
            let Some(number) = self.number(artifact)? else { return self.open((path, artifact), origin).map(Some) };
            self.recent[place] = (addresses, Edge { path: self.symbol(path), artifact: number });
        }
        self.gathered.push(self.recent[place].1);
        Ok(None)
    }

    /// `None` if a step has to be made first.
    fn number(&mut self, artifact: Artifact) -> Result<Option<ArtifactId>, Diagnostic> {
        let next = ArtifactId(self.producers.len() as u32);
        if let Definition::Source(source) = artifact.definition() {
            let number = *self.by_source.entry(source_key(source)).or_insert(next);
            if number == next {
                self.producers.push(ProducerRow { table: 0, row: self.sources.len() as u32 });
                self.push_source(source, next.0)?;
            }
            return Ok(Some(number));
        }
        let (id, offset) = maker(artifact);
        Ok(match (self.by_id.get(&Id::of(id)), artifact.definition()) {
            (Some(first), _) => Some(ArtifactId(first.0 + offset)),
            (None, Definition::Known { object, content }) => {
                let content = content.as_ref().map_or(NONE, |content| self.string(content).0);
                self.register(id, ProducerRow { table: 1, row: self.known.len() as u32 }, 1);
                self.known.push(KnownRow { object: *object, artifact: next, content });
                Some(next)
            }
            (None, _) => None,
        })
    }

    fn open(&mut self, (path, artifact): Input, mut origin: u32) -> Result<Open, Diagnostic> {
        let mut runs = None;
        let inputs: Box<dyn Iterator<Item = Input>> = match artifact.definition() {
            Definition::Output { action, .. } => {
                origin = self.origin(action.origin)?;
                let refuse =
                    |problem| Diagnostic::error(format!("the input of an action of {} {problem}", action.origin.label));
                let found = action.inputs.runs().map(|run| (run, self.runs.find(run)));
                let new = found.into_iter().filter(|run| run.1.is_none()).flat_map(|run| run.0).copied();
                if new.clone().all(|input| input.0.is_plain_path()) {
                    runs = Some(found);
                    Box::new(new)
                } else {
                    Box::new(merge_top(&stage::settle(&action.inputs.to_map()).map_err(refuse)?).into_iter())
                }
            }
            Definition::Tree { stage, .. } => Box::new(merge_top(stage).into_iter()),
            Definition::Overlay { layers, .. } => Box::new(layers.iter().map(|layer| (sym!(""), *layer))),
            Definition::Source(_) | Definition::Known { .. } => unreachable!("no step makes these"),
        };
        Ok(Open { artifact, path, inputs, runs, first_edge: self.gathered.len(), origin })
    }

    fn push_source(&mut self, source: &SourceFile, artifact: u32) -> Result<(), Diagnostic> {
        let symlink = (source.stat.file_type() == FileType::Symlink).into();
        let row =
            SourceRow { folder: self.folder(source.folder.path())?, path: self.symbol(source.path), symlink, artifact };
        self.sources.push(row);
        self.survey.sources.push(source.stat);
        Ok(())
    }

    /// Numbers the `count` artifacts that `producer`, whose id is `id`, makes.
    fn register(&mut self, id: &'static Digest, producer: ProducerRow, count: usize) {
        self.by_id.insert(Id::of(id), ArtifactId(self.producers.len() as u32));
        self.producers.extend(std::iter::repeat_n(producer, count));
    }

    fn close(&mut self, open: &Open) {
        let (id, own) = (maker(open.artifact).0, self.push_edges(open.first_edge));
        let mut next = own.start as usize;
        let mut place = |run: &'static [Input]| {
            let edges = span(next, next + run.len());
            next += run.len();
            self.runs.note(run, edges);
            edges
        };
        let inputs = match open.runs {
            Some(runs) => runs.map(|(run, edges)| edges.unwrap_or_else(|| place(run))),
            None => [own, Span::default(), Span::default()],
        };
        let base = Step {
            id: *id,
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
        self.register(id, ProducerRow { table: 2, row: self.steps.len() as u32 }, step.outputs().len());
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
                && !self.by_source.contains_key(&source_key(source))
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
            targets: self.targets.leak(),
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
fn maker(artifact: Artifact) -> (&'static Digest, u32) {
    match artifact.definition() {
        Definition::Output { action, index } => (&action.id, *index as u32),
        _ => (artifact.id(), 0),
    }
}

/// The entries of a normal stage. If a tree is staged at `.` beside others, they are laid over it.
fn merge_top(stage: &Map) -> Vec<Input> {
    match stage.get(sym!(".")).and_then(Artifact::of) {
        Some(top) if stage.len() > 1 => {
            let rest = Map::from_sorted(stage.iter().filter(|entry| entry.0 != sym!(".")).cloned().collect());
            vec![(sym!("."), Artifact::overlay(vec![top, Artifact::tree(rest)], true))]
        }
        _ => stage::entries(stage).collect(),
    }
}
