//! Turning the definitions that analysis links by pointers into the tables of a [`Graph`].
//!
//! Only what the requested targets need gets a step. The definitions are walked depth first, and a step is added once
//! all its inputs have been, so steps come after those that they depend on.

use std::path::Path;

use foldhash::HashMap;
use rustix::fs::FileType;

use super::inputs::{Input, Runs};
use super::{Action, Artifact, Definition, Origin, SourceFile, stage};
use tenon_base::{Sym, sym};
use tenon_expr::{Map, Value};
use tenon_graph::{
    ArtifactId, Edge, ExportHit, Graph, KnownRow, NONE, ObservationRow, OriginRow, ProducerRow, Requested, SourceRow,
    Span, Step, StepKind, Survey, TargetRow, Text,
};
use tenon_store::observe::Observation;
use tenon_store::{Digest, Hasher};
use tenon_syntax::Diagnostic;

/// A graph under construction. The first group of fields become the tables of the same names.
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

    // The keys of the next three maps can be hashed without following a pointer. Otherwise each growth of a map would
    // miss the processor's cache once for each entry.
    /// The strings that have been added, by the address of their symbol.
    symbols: HashMap<usize, Text>,
    /// The first artifact of each step and known object that has been added.
    by_id: HashMap<Id, ArtifactId>,
    /// The sources that have been added, by [`source_key`].
    by_source: HashMap<[usize; 2], ArtifactId>,
    /// Neighbouring actions share most inputs, and this small cache finds their edges without hashing. The address of
    /// an artifact decides its position.
    recent: Vec<RecentEdge>,
    /// The runs of inputs that have edges already, so that actions can share them.
    runs: Runs,
    /// The edges that the pending steps have so far, those of the outermost step first.
    gathered: Vec<Edge>,
    origin_rows: HashMap<*const Origin, u32>,
    configs: HashMap<Map, Text>,
}

#[derive(Clone, Copy, bytemuck::Zeroable)]
struct RecentEdge {
    /// The addresses of the input's path and artifact.
    addresses: [usize; 2],
    edge: Edge,
}

/// A step whose inputs are being added.
struct PendingStep {
    /// The output for which the step is needed.
    artifact: Artifact,
    /// The path at which the step's user wants that output.
    path: Sym,
    /// The inputs that have no edges yet.
    inputs: Box<dyn Iterator<Item = Input>>,
    /// The three runs of an action's inputs, unless their paths had to be normalised.
    runs: Option<[InputRun; 3]>,
    /// Where its edges start among the gathered ones.
    first_edge: usize,
    origin: u32,
}

/// Consecutive inputs of an action, which other actions may have too.
#[derive(Clone, Copy)]
struct InputRun {
    inputs: &'static [Input],
    /// Their edges, if an earlier action had the same run.
    edges: Option<Span>,
}

/// A digest together with a copy of its first bytes, which serve as its hash.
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

/// The addresses of the symbols that name a source.
fn source_key(source: &SourceFile) -> [usize; 2] {
    [source.repository, source.path].map(Sym::address)
}

const RECENT_EDGES: usize = 1 << 11;

fn span(start: usize, end: usize) -> Span {
    Span { start: start as u32, len: (end - start) as u32 }
}

impl Flattener {
    pub fn new() -> Flattener {
        let mut flattener = Flattener {
            offsets: vec![0],
            recent: vec![bytemuck::Zeroable::zeroed(); RECENT_EDGES],
            ..Flattener::default()
        };
        flattener.symbol(sym!(""));
        flattener
    }

    /// Makes room for a graph with that many sources. Most graphs have about as many steps.
    pub fn reserve(&mut self, sources: usize) {
        self.by_source.reserve(sources);
        self.by_id.reserve(sources);
        self.symbols.reserve(sources);
        self.sources.reserve(sources);
        self.survey.sources.reserve(sources);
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

    /// The index of the folder root `path`, which is added if it is new.
    fn folder(&mut self, path: &Path) -> Result<u32, Diagnostic> {
        let is_path = |text: &Text| {
            self.text.as_bytes()[self.offsets[text.index()] as usize..self.offsets[text.index() + 1] as usize]
                == *path.as_os_str().as_encoded_bytes()
        };
        if let Some(known) = self.folders.iter().position(is_path) {
            return Ok(known as u32);
        }
        let text = self.path_text(path)?;
        self.folders.push(text);
        Ok(self.folders.len() as u32 - 1)
    }

    /// The index of `origin`, which is added if it is new.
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

    /// Adds a requested target with all that it needs. `name` is its qualified name as JSON, and `stages` are its
    /// artifacts and its runfiles.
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

    /// Adds `top` and all that it needs, and gathers its edge. This does not recurse, since chains of actions can be
    /// very long.
    fn gather(&mut self, top: Input, origin: u32) -> Result<(), Diagnostic> {
        let mut stack: Vec<PendingStep> = Vec::from_iter(self.visit(top, origin)?);
        while let Some(pending) = stack.last_mut() {
            if let Some(input) = pending.inputs.next() {
                if let Some(inner) = self.visit(input, pending.origin)? {
                    stack.push(inner);
                }
            } else if let Some(pending) = stack.pop() {
                self.add_step(&pending);
                self.visit((pending.path, pending.artifact), pending.origin)?;
            }
        }
        Ok(())
    }

    /// Gathers the edge of one input. If the step that makes its artifact must be added first, returns that instead.
    #[inline]
    fn visit(&mut self, (path, artifact): Input, origin: u32) -> Result<Option<PendingStep>, Diagnostic> {
        let addresses = [path.address(), artifact.address()];
        // Artifacts lie at least 32 bytes apart, so the lower bits of an address say nothing.
        let position = artifact.address() / 32 % RECENT_EDGES;
        if self.recent[position].addresses != addresses {
            let Some(id) = self.artifact_id(artifact)? else {
                return self.begin_step((path, artifact), origin).map(Some);
            };
            self.recent[position] = RecentEdge { addresses, edge: Edge { path: self.symbol(path), artifact: id } };
        }
        self.gathered.push(self.recent[position].edge);
        Ok(None)
    }

    /// The index of `artifact`. A new source or known object is added. For the output of a step that has not been
    /// added yet, this returns `None`.
    fn artifact_id(&mut self, artifact: Artifact) -> Result<Option<ArtifactId>, Diagnostic> {
        let next = ArtifactId(self.producers.len() as u32);
        if let Definition::Source(source) = artifact.definition() {
            let number = *self.by_source.entry(source_key(source)).or_insert(next);
            if number == next {
                self.producers.push(ProducerRow { table: ProducerRow::SOURCES, row: self.sources.len() as u32 });
                self.push_source(source, next.0)?;
            }
            return Ok(Some(number));
        }
        let Maker { id, output } = Maker::of(artifact);
        Ok(match (self.by_id.get(&Id::of(id)), artifact.definition()) {
            (Some(first), _) => Some(ArtifactId(first.0 + output)),
            (None, Definition::Known { object, content }) => {
                let content = content.as_ref().map_or(NONE, |content| self.string(content).0);
                self.register(id, ProducerRow { table: ProducerRow::KNOWN, row: self.known.len() as u32 }, 1);
                self.known.push(KnownRow { object: *object, artifact: next, content });
                Some(next)
            }
            (None, _) => None,
        })
    }

    fn begin_step(&mut self, (path, artifact): Input, mut origin: u32) -> Result<PendingStep, Diagnostic> {
        let mut runs = None;
        let inputs: Box<dyn Iterator<Item = Input>> = match artifact.definition() {
            Definition::Output { action, .. } => {
                origin = self.origin(action.origin)?;
                let refuse =
                    |problem| Diagnostic::error(format!("the input of an action of {} {problem}", action.origin.label));
                let found = action.inputs.runs().map(|inputs| InputRun { inputs, edges: self.runs.find(inputs) });
                let new = found.into_iter().filter(|run| run.edges.is_none()).flat_map(|run| run.inputs).copied();
                if new.clone().all(|(path, _)| path.is_plain_path()) {
                    runs = Some(found);
                    Box::new(new)
                } else {
                    Box::new(stage_inputs(&stage::settle(&action.inputs.to_map()).map_err(refuse)?).into_iter())
                }
            }
            Definition::Tree { stage, .. } => Box::new(stage_inputs(stage).into_iter()),
            Definition::Overlay { layers, origin: definer, .. } => {
                origin = definer.map_or(Ok(origin), |definer| self.origin(definer))?;
                Box::new(layers.iter().map(|layer| (sym!(""), *layer)))
            }
            Definition::Source(_) | Definition::Known { .. } => unreachable!("no step makes these"),
        };
        Ok(PendingStep { artifact, path, inputs, runs, first_edge: self.gathered.len(), origin })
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

    /// Adds the step, now that all its inputs have edges.
    fn add_step(&mut self, pending: &PendingStep) {
        let id = Maker::of(pending.artifact).id;
        let new_edges = self.push_edges(pending.first_edge);
        // The new edges are those of the runs that no earlier action had, one run after the other.
        let mut next = new_edges.start as usize;
        let mut take_edges = |run: &'static [Input]| {
            let edges = span(next, next + run.len());
            next += run.len();
            self.runs.note(run, edges);
            edges
        };
        let inputs = match pending.runs {
            Some(runs) => runs.map(|run| run.edges.unwrap_or_else(|| take_edges(run.inputs))),
            None => [new_edges, Span::default(), Span::default()],
        };
        let base = Step {
            id: *id,
            inputs,
            may_fail: NONE,
            first_output: self.producers.len() as u32,
            origin: pending.origin,
            ..Step::default()
        };
        let step = match pending.artifact.definition() {
            Definition::Output { action, .. } => self.action(action, base),
            Definition::Overlay { disjoint: true, .. } => Step { kind: StepKind::DisjointOverlay as u16, ..base },
            Definition::Overlay { .. } => Step { kind: StepKind::Overlay as u16, ..base },
            _ => Step { kind: StepKind::Tree as u16, ..base },
        };
        self.register(
            id,
            ProducerRow { table: ProducerRow::STEPS, row: self.steps.len() as u32 },
            step.outputs().len(),
        );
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

    /// Completes the graph with all that analysis depended on. `sources` are all that it found, whether or not a step
    /// uses them, since the graph is out of date when one of them is gone.
    pub fn finish(
        mut self,
        sources: impl IntoIterator<Item = Artifact>,
        observations: &[Observation],
        export_hits: Vec<ExportHit>,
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
            let (folder, name) = (self.folder(&seen.folder)?, self.push_text(&seen.name));
            rows.push(ObservationRow { found: Digest::or_zero(seen.found), folder, name, aspect: seen.aspect as u32 });
            self.survey.observations.push(seen.stamp);
        }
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
            warnings,
        };
        Ok((graph, self.survey))
    }
}

/// The step or known object that an artifact comes from.
struct Maker {
    id: &'static Digest,
    /// Which of its outputs the artifact is.
    output: u32,
}

impl Maker {
    fn of(artifact: Artifact) -> Maker {
        match artifact.definition() {
            Definition::Output { action, index } => Maker { id: &action.id, output: *index as u32 },
            _ => Maker { id: artifact.id(), output: 0 },
        }
    }
}

/// The entries of a normalised stage. If it has a tree at `.` and other entries too, they become one overlay.
fn stage_inputs(stage: &Map) -> Vec<Input> {
    let inputs = Vec::from_iter(stage::entries(stage));
    match inputs.iter().find(|input| input.0 == sym!(".")) {
        Some(&(_, top)) if inputs.len() > 1 => {
            let rest = Map::from_sorted(stage.iter().filter(|entry| entry.0 != sym!(".")).cloned().collect());
            vec![(sym!("."), Artifact::overlay(vec![top, Artifact::tree(rest)], true, None))]
        }
        _ => inputs,
    }
}

#[cfg(test)]
mod tests;
