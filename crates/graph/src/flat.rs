//! The action graph as tables of plain rows, which are used straight from a mapped file.

use std::path::Path;

use bytemuck::{Pod, Zeroable};

use tenon_store::observe::{Aspect, Observation};
use tenon_store::{Digest, Object, Stamp};

macro_rules! index {
    ($(#[$doc:meta] $name:ident,)*) => {$(
        #[$doc]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Pod, Zeroable)]
        #[repr(transparent)]
        pub struct $name(pub u32);

        impl $name {
            pub fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

index! {
    /// The index of one of the graph's strings. The default is that of the empty string.
    Text,
    /// The index of a source, a known object or an output of a step.
    ArtifactId,
    /// The index of an action, tree or overlay. A step comes after all the steps that it depends on.
    StepId,
}

/// Stands for "no index" in a row, where an `Option` cannot be stored.
pub const NONE: u32 = u32::MAX;

/// A range of consecutive rows in one of the tables.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    fn of<T>(self, table: &[T]) -> &[T] {
        &table[self.start as usize..][..self.len as usize]
    }
}

/// An artifact at a normalised path: an input of a step, or a result of a target.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Edge {
    pub path: Text,
    pub artifact: ArtifactId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StepKind {
    Action,
    Tree,
    Overlay,
    DisjointOverlay,
    /// An action that runs on the real files.
    InPlace,
    /// It does nothing, and only passes on the order of actions in place.
    Join,
}

/// Something that makes artifacts from others: an action, a tree or an overlay.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Step {
    /// The id of its definition, as dumps show it.
    pub id: Digest,
    pub timeout_scaling: f64,
    /// Three spans of edges, which together are sorted by path. The actions of one target mostly have the same first
    /// and last span, which are then stored once. The inputs of an overlay are its layers, in order.
    pub inputs: [Span; 3],
    /// This and the next four are spans of words. In `env` and `properties`, names and values alternate.
    pub command: Span,
    pub env: Span,
    pub properties: Span,
    pub files: Span,
    pub folders: Span,
    /// A normalised path, or empty for the action's folder itself.
    pub cwd: Text,
    /// The index of the message for a tolerated failure, or `NONE`.
    pub may_fail: u32,
    /// The index of its first output. The others follow it.
    pub first_output: u32,
    /// An index into the origins.
    pub origin: u32,
    /// How many actions its target had defined before this one.
    pub subtask: u32,
    /// A [`StepKind`].
    pub kind: u16,
    pub no_cache: u16,
}

impl Step {
    pub fn kind(&self) -> StepKind {
        use StepKind::*;
        [Action, Tree, Overlay, DisjointOverlay, InPlace, Join][self.kind as usize]
    }

    pub fn is_action(&self) -> bool {
        matches!(self.kind(), StepKind::Action | StepKind::InPlace)
    }

    pub fn no_cache(&self) -> bool {
        self.no_cache != 0
    }

    /// For an action whose failure does not stop the build, the message to show when it fails.
    pub fn may_fail(&self) -> Option<Text> {
        (self.may_fail != NONE).then_some(Text(self.may_fail))
    }

    /// The indices of its artifacts: an action's files and then its folders, or else one tree.
    pub fn outputs(&self) -> std::ops::Range<usize> {
        let count = if self.kind() == StepKind::Action { self.files.len + self.folders.len } else { 1 };
        self.first_output as usize..(self.first_output + count) as usize
    }
}

/// The target that defined a step. The configuration is JSON. The folder is empty if there is none.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(C)]
pub struct OriginRow {
    pub label: Text,
    pub rule: Text,
    pub config: Text,
    pub folder: Text,
    pub module: Text,
}

/// A file or symlink in a folder root.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct SourceRow {
    /// The index of its root among the graph's folders.
    pub folder: u32,
    pub path: Text,
    /// 1 for a symlink, and 0 for a file.
    pub symlink: u32,
    /// `NONE` if analysis only needed the file to exist.
    pub artifact: u32,
}

impl SourceRow {
    pub fn artifact(&self) -> Option<ArtifactId> {
        (self.artifact != NONE).then_some(ArtifactId(self.artifact))
    }
}

/// An artifact whose content analysis already knew.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct KnownRow {
    pub object: Object,
    pub artifact: ArtifactId,
    /// The index of its text if a rule gave that, or `NONE` if the object is in the store.
    pub content: u32,
}

/// The stored form of an [`Observation`].
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ObservationRow {
    /// All zeros if nothing was found.
    pub found: Digest,
    pub folder: u32,
    pub name: Text,
    /// An [`Aspect`].
    pub aspect: u32,
}

impl ObservationRow {
    pub fn aspect(&self) -> Aspect {
        Aspect::from_number(self.aspect).expect("the graph's checksum was right")
    }
}

/// A target that was asked for.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Requested {
    pub label: Text,
    /// Its qualified name, as JSON.
    pub name: Text,
    pub artifacts: Span,
    pub runfiles: Span,
    /// A span of words: the strings that it is tainted with.
    pub tainted: Span,
    /// A span of words: the folders that its paths, as they were written, enter and leave again by `..`. `install`
    /// creates them, so that those paths can be followed.
    pub passages: Span,
}

/// A target that a rule made, in one configuration. Only reports read these.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct TargetRow {
    pub label: Text,
    pub rule: Text,
    /// A span of words: the labels of the targets that it names, apart from sources.
    pub dependencies: Span,
}

/// An entry of the target-level cache that took the place of an export target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(C)]
pub struct ExportHit {
    pub key: Digest,
    /// The digest of the cached result.
    pub digest: Digest,
}

/// Where an artifact comes from.
pub enum Producer<'a> {
    Source(&'a SourceRow),
    Known(&'a KnownRow),
    Step(StepId),
}

/// The stored form of a [`Producer`].
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct ProducerRow {
    /// One of the three constants below.
    pub table: u32,
    pub row: u32,
}

impl ProducerRow {
    pub const SOURCES: u32 = 0;
    pub const KNOWN: u32 = 1;
    pub const STEPS: u32 = 2;
}

/// The action graph of one request. Its tables live as long as the process: they are either a mapped file, or were
/// made by analysis and leaked.
#[derive(Clone, Copy, Default)]
pub struct Graph {
    /// Tells this graph from any other, so that results by index are never applied to the wrong one.
    pub id: Digest,
    /// All strings, end to end, and where each starts; the last offset is the end.
    pub text: &'static str,
    pub offsets: &'static [u32],
    /// Lists of strings, such as commands, are spans of this table.
    pub words: &'static [Text],
    pub edges: &'static [Edge],
    /// Where each artifact comes from.
    pub producers: &'static [ProducerRow],
    pub origins: &'static [OriginRow],
    pub steps: &'static [Step],
    pub sources: &'static [SourceRow],
    pub known: &'static [KnownRow],
    pub requested: &'static [Requested],
    pub targets: &'static [TargetRow],
    /// The paths of the folder roots.
    pub folders: &'static [Text],
    /// What the front end read. The graph may be reused while this and the export hits are unchanged.
    pub observations: &'static [ObservationRow],
    pub export_hits: &'static [ExportHit],
    /// A span of words: the warnings of analysis, without their `warning: `.
    pub warnings: Span,
}

impl Graph {
    pub fn text(&self, text: Text) -> &'static str {
        &self.text[self.offsets[text.index()] as usize..self.offsets[text.index() + 1] as usize]
    }

    pub fn words(&self, span: Span) -> impl ExactSizeIterator<Item = &'static str> + Clone {
        span.of(self.words).iter().map(|word| self.text(*word))
    }

    /// Reads a span of words in which names and values alternate.
    pub fn pairs(&self, span: Span) -> impl Iterator<Item = (&'static str, &'static str)> {
        span.of(self.words).chunks_exact(2).map(|pair| (self.text(pair[0]), self.text(pair[1])))
    }

    pub fn step(&self, step: StepId) -> &'static Step {
        &self.steps[step.index()]
    }

    pub fn step_ids(&self) -> impl DoubleEndedIterator<Item = StepId> + use<> {
        (0..self.steps.len() as u32).map(StepId)
    }

    pub fn inputs(&self, step: &Step) -> impl Iterator<Item = &'static Edge> + use<> {
        let [head, middle, tail] = step.inputs.map(|run| run.of(self.edges));
        head.iter().chain(middle).chain(tail)
    }

    /// An action's files and then its folders. For one in place, the files that it is meant to make.
    pub fn output_paths(&self, step: &Step) -> impl Iterator<Item = &'static str> {
        self.words(step.files).chain(self.words(step.folders))
    }

    /// The target that defined an action. For another kind of step, a target that needs it.
    pub fn origin(&self, step: &Step) -> &'static OriginRow {
        &self.origins[step.origin as usize]
    }

    pub fn artifact_count(&self) -> usize {
        self.producers.len()
    }

    pub fn producer(&self, artifact: ArtifactId) -> Producer<'static> {
        let ProducerRow { table, row } = self.producers[artifact.index()];
        match table {
            ProducerRow::SOURCES => Producer::Source(&self.sources[row as usize]),
            ProducerRow::KNOWN => Producer::Known(&self.known[row as usize]),
            _ => Producer::Step(StepId(row)),
        }
    }

    /// The steps whose outputs `step` takes, once for each input.
    pub fn dependencies(&self, step: &Step) -> impl Iterator<Item = StepId> {
        self.inputs(step).filter_map(|edge| match self.producer(edge.artifact) {
            Producer::Step(producer) => Some(producer),
            _ => None,
        })
    }

    /// The content of a known artifact that came from a rule's string.
    pub fn content(&self, known: &KnownRow) -> Option<&'static str> {
        (known.content != NONE).then(|| self.text(Text(known.content)))
    }

    pub fn folder(&self, index: u32) -> &'static Path {
        Path::new(self.text(self.folders[index as usize]))
    }

    /// What the front end read, without the stamps.
    pub fn observed(&self) -> impl Iterator<Item = Observation> {
        self.observations.iter().map(|row| Observation {
            folder: self.folder(row.folder).into(),
            name: self.text(row.name).into(),
            aspect: row.aspect(),
            found: row.found.unless_zero(),
            stamp: Stamp::NONE,
        })
    }

    pub fn source_path(&self, source: &SourceRow) -> std::path::PathBuf {
        self.folder(source.folder).join(self.text(source.path))
    }

    pub fn artifacts(&self, target: &Requested) -> &'static [Edge] {
        target.artifacts.of(self.edges)
    }

    pub fn runfiles(&self, target: &Requested) -> &'static [Edge] {
        target.runfiles.of(self.edges)
    }

    /// The artifacts and runfiles of every requested target.
    pub fn results(&self) -> impl Iterator<Item = &'static Edge> {
        self.requested.iter().flat_map(|target| self.artifacts(target).iter().chain(self.runfiles(target)))
    }
}
