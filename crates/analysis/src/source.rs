//! Source targets: files, symlinks, trees and, through `glob`, globs.

use super::files::unreadable;
use super::name::hint_for_label;
use super::result::{Defined, Offer};
use super::{Analysed, Analyser, Label, Result, SourceKind, Target};
use crate::definition::{Artifact, Definition, SourceFile};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, lock, path};
use tenon_expr::Map;
use tenon_repo::{Dialect, Entry, EntryKind, OUTPUT_FOLDER, Role, Root};
use tenon_syntax::Diagnostic;

impl Analyser {
    /// Fails if `target` is neither defined nor among the sources.
    pub fn exists(&self, target: Target) -> Result<()> {
        match target {
            Target::Named(label) => match self.file(Role::Targets, label.repository, label.module)?.get(label.name) {
                Some(_) => Ok(()),
                None if self.is_local_file(label) => Ok(()),
                None => self.implicit_source(label).map(drop),
            },
            Target::Source(kind @ (SourceKind::File | SourceKind::Symlink), label) => {
                self.source(kind, label).map(drop)
            }
            // A folder that is missing is an empty tree, and a pattern may match nothing.
            Target::Source(..) | Target::Anonymous(..) => Ok(()),
        }
    }

    /// Whether `label` plainly names a file in a folder. Unlike analysing it, this keeps nothing in memory.
    fn is_local_file(&self, label: Label) -> bool {
        let is_there = |root: &Root| matches!(root.source(&label.beside(&label.name)), Ok(Entry::Local(_)));
        label.name.is_plain_path()
            && self
                .repositories
                .root(label.repository, Role::Sources)
                .is_ok_and(|root| root.folder().is_some() && is_there(root))
    }

    /// The source file `label`, which its module's targets file does not define.
    pub(super) fn implicit_source(&self, label: Label) -> Result<&'static Analysed> {
        self.source(SourceKind::File, label).map_err(|error| {
            let targets = self.file(Role::Targets, label.repository, label.module).ok();
            let error = error.note(format!(
                "nor does {} define a target of that name",
                targets.map_or("", |file| &file.source.name)
            ));
            // A near target is the likelier slip, and so replaces a near file.
            let near = || suggest(&label.name, targets.into_iter().flat_map(|file| file.names()));
            error.help_instead(hint_for_label(&label.name).or_else(near))
        })
    }

    pub(super) fn source(&self, kind: SourceKind, label: Label) -> Result<&'static Analysed> {
        if let Some(outer) = self.outer {
            return outer.source(kind, label);
        }
        let analyse = || {
            let root = self.repositories.root(label.repository, Role::Sources)?;
            if kind != SourceKind::Glob && !label.name.is_plain_path() && path::leaves_root(&label.name) {
                return Err(Diagnostic::error(format!("the source {} is outside its module", quoted(&label.name))));
            }
            let path = label.beside(&label.name);
            let path = if path == "." { "" } else { &path };
            let mut defined = Defined::default();
            let stage = match kind {
                SourceKind::File | SourceKind::Symlink => {
                    Map::single(label.name, self.source_file(root, label.repository, path)?.into())
                }
                SourceKind::Tree => {
                    Map::single(label.name, self.source_tree(root, label, path, 0, &mut defined.trees)?.into())
                }
                SourceKind::Glob => self.glob(root, label)?,
            };
            Ok(leak(Analysed {
                defined: defined.keep(),
                ..Analysed::plain(Target::Source(kind, label), Offer::staged(stage))
            }))
        };
        self.sources.get((kind, label), analyse).clone()
    }

    pub(super) fn source_file(&self, root: &'static Root, repository: Sym, path: &str) -> Result<Artifact> {
        match (root.source(path).map_err(unreadable)?, root.folder()) {
            (Entry::Known(object), _) => Ok(Artifact::known(object)),
            (Entry::Local(stat), Some(folder)) => {
                let artifact =
                    Artifact::new(Definition::Source(SourceFile { repository, path: Sym::new(path), folder, stat }));
                lock(&self.source_files).push(artifact);
                Ok(artifact)
            }
            (Entry::Folder, _) => Err(Diagnostic::error(format!("{} is a folder, not a file", root.display(path)))
                .help("to use a whole folder, write [\"TREE\", null, PATH]".to_owned())),
            _ => {
                let beside = root.list(path::parent(path)).ok().flatten().unwrap_or_default();
                let hint = suggest(path::basename(path), beside.into_iter().map(|(name, _)| name));
                let hint = hint_for_submodule(root, path).or(hint);
                Err(Diagnostic::error(format!("there is no source file {}", root.display(path))).help(hint))
            }
        }
    }

    fn source_tree(
        &self,
        root: &'static Root,
        label: Label,
        path: &str,
        depth: usize,
        trees: &mut Vec<Artifact>,
    ) -> Result<Artifact> {
        let entries = self.list_without_outputs(root, path)?;
        if entries.is_some() && root.folder().is_none() && !root.ignores_special() {
            return root.import_tree(path, false).map(Artifact::known).map_err(unreadable);
        }
        if entries.is_none() {
            // justbuild takes this in silence, so it cannot be an error.
            lock(&self.warnings).push(Diagnostic::warning(format!(
                "there is no folder {}, so {} is an empty tree",
                root.display(path),
                self.show(Target::Source(SourceKind::Tree, label))
            )));
        }
        let mut stage = Vec::new();
        for (name, kind) in entries.unwrap_or_default() {
            let inner = path::join(path, &name);
            let artifact = match kind {
                EntryKind::Symlink if let Some(link) = root.upward_link(&inner, depth).map_err(unreadable)? => {
                    Artifact::known(link)
                }
                EntryKind::File | EntryKind::Symlink => self.source_file(root, label.repository, &inner)?,
                EntryKind::Folder => self.source_tree(root, label, &inner, depth + 1, trees)?,
                other => return Err(unreadable(root.unusable(&inner, other))),
            };
            stage.push((Sym::new(&name), artifact.into()));
        }
        let tree = Artifact::tree(Map::from_sorted(stage));
        trees.push(tree);
        Ok(tree)
    }

    /// The entries of `folder`, without the folder that builds keep their outputs in.
    pub(super) fn list_without_outputs(&self, root: &Root, folder: &str) -> Result<Option<Vec<(String, EntryKind)>>> {
        let Some(mut entries) = root.list(folder).map_err(unreadable)? else { return Ok(None) };
        let is_outputs = |(name, kind): &(String, EntryKind)| name == OUTPUT_FOLDER && *kind == EntryKind::Folder;
        if let Some(index) = entries.iter().position(is_outputs)
            && self.repositories.config().dialect == Dialect::Tenon
        {
            entries.remove(index);
        }
        Ok(Some(entries))
    }
}

/// How to get the files of the git submodule that `path` lies in, if it lies in one that is not here.
fn hint_for_submodule(root: &Root, path: &str) -> Option<String> {
    let remedy = match root.folder() {
        Some(_) => "run `git submodule update --init`",
        None => "add \"submodules\": true to the repository in repos.json",
    };
    Some(format!("it lies in the git submodule {}; {remedy}", quoted(root.absent_submodule(path)?)))
}
