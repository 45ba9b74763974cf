//! The files whose effect on a target cannot be told by comparing two analyses.

use std::cell::OnceCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use rayon::prelude::*;
use walkdir::{DirEntry, WalkDir};

use super::recorded::Recorded;
use crate::build::{Driver, Revision};
use tenon_action::job::{BUILD_FOLDER, CHECKOUT};
use tenon_analysis::definition::Action;
use tenon_analysis::{Analyser, HashedSource, Ingredient};
use tenon_base::leak;
use tenon_base::text::printable;
use tenon_expr::Value;
use tenon_store::Digest;
use tenon_store::observe::Aspect;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cause {
    /// The commit does not say what the file held.
    Ignored,
    /// The bytes differ from the commit's because of line ends, LFS or another filter.
    Converted,
    /// The file is no declared input, but the sandbox shows it, as it does a tool on `PATH`.
    Visible,
    /// The file is no declared input, but a command has its absolute path.
    Named,
    /// An action sees the checkout. It can read any file there, also one whose earlier content git does not know.
    Checkout,
    /// An action in place has read the file, and it has changed. This is no news to the user.
    Read,
    /// No recent build tells what an action in place would read now.
    Unrecorded,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Doubt {
    pub cause: Cause,
    /// It is absolute.
    pub file: PathBuf,
}

/// How messages name the absolute `path`.
pub fn shown(path: &Path, workspace: &Path) -> String {
    let real_workspace = workspace.canonicalize().unwrap_or_else(|_| workspace.to_owned());
    let inside = path.strip_prefix(workspace).or(path.strip_prefix(real_workspace));
    printable(&inside.unwrap_or(path).to_string_lossy()).into_owned()
}

impl Doubt {
    /// A sentence that names the file.
    pub fn describe(&self, workspace: &Path) -> String {
        let file = shown(&self.file, workspace);
        match self.cause {
            Cause::Ignored => format!("git ignores {file}, so its earlier content is not known"),
            Cause::Converted => format!("git converts {file} on checkout, so it cannot be compared with the commit"),
            Cause::Visible => format!("{file} has changed, and actions can read it through PATH or an exposed folder"),
            Cause::Named => format!("{file} has changed, and a command names it by its absolute path"),
            Cause::Checkout => "an action has the execution property \"checkout\", and can read any file".to_owned(),
            Cause::Read => format!("{file} has changed"),
            Cause::Unrecorded => "what a member of a Cargo workspace reads is on record only after a build".to_owned(),
        }
    }
}

/// Finds the doubt, if any, about each source and action of the working tree.
pub struct Doubts<'a> {
    driver: &'a Driver<'a>,
    revision: &'a Revision,
    /// The doubt about each source, by the id of its artifact.
    sources: HashMap<Digest, &'static Doubt>,
    /// The doubt about each environment, by those of its variables that may hold paths.
    environments: HashMap<Vec<(&'static str, &'static str)>, Option<&'static Doubt>>,
    /// The doubt about each absolute path that a command holds.
    named: HashMap<String, Option<&'static Doubt>>,
    /// The doubt about every action that sees the checkout.
    checkout: &'static Doubt,
    recorded: OnceCell<Recorded<'a>>,
}

/// The path of the file `path` of the folder `root`, if git ignores it. A root that is ignored as a whole belongs to the
/// machine, and is taken to be the same on both sides.
fn ignored_file(revision: &Revision, root: &Path, path: &str) -> Option<PathBuf> {
    let root = root.canonicalize().ok().filter(|root| !revision.ignores(root))?;
    let written = root.join(path);
    [with_real_folder(&written), Some(written)].into_iter().flatten().find(|path| revision.ignores(path))
}

/// `path` with the symlinks above it resolved.
fn with_real_folder(path: &Path) -> Option<PathBuf> {
    Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?))
}

fn doubt_about_source(revision: &Revision, source: &HashedSource) -> Option<Doubt> {
    let root = source.file.folder.path();
    if let Some(file) = ignored_file(revision, root, &source.file.path) {
        return Some(Doubt { cause: Cause::Ignored, file });
    }
    let file = with_real_folder(&root.join(&*source.file.path))?;
    revision.converts(&file, source.object).then_some(Doubt { cause: Cause::Converted, file })
}

/// The description files that `analyser` has read and that git ignores.
pub fn ignored_descriptions(revision: &Revision, analyser: &Analyser) -> BTreeSet<Doubt> {
    let observations = analyser.repositories.observations();
    let read = observations.iter().filter(|seen| seen.aspect == Aspect::Content && seen.found.is_some());
    let ignored = read.filter_map(|seen| {
        let link_target = || seen.folder.join(&seen.name).canonicalize().ok().filter(|real| revision.ignores(real));
        let is_in_ignored_root = seen.folder.canonicalize().is_ok_and(|root| revision.ignores(&root));
        ignored_file(revision, &seen.folder, &seen.name).or_else(|| link_target().filter(|_| !is_in_ignored_root))
    });
    ignored.map(|file| Doubt { cause: Cause::Ignored, file }).collect()
}

/// A changed file that a symlink in a folder on the `PATH` of `env` leads to. The full sandbox hides such a file, but
/// the weaker ones let an action run it.
fn changed_behind_link_on_path(revision: &Revision, env: &[(&str, &str)]) -> Option<PathBuf> {
    let (_, path) = env.iter().find(|(name, _)| *name == "PATH")?;
    let folders = path.split(':').map(Path::new).filter(|folder| folder.is_absolute());
    let entries = folders.flat_map(|folder| WalkDir::new(folder).min_depth(1).max_depth(1)).flatten();
    let link = entries.filter(DirEntry::path_is_symlink).find(|link| revision.file_differs(link.path()))?.into_path();
    Some(link.canonicalize().unwrap_or(link))
}

/// The parts of `word` that look like absolute paths. The word may be a whole shell script.
fn absolute_paths(word: &str) -> impl Iterator<Item = &str> {
    let ends_a_path = |c: char| c.is_whitespace() || "\"'`;:=,<>|&(){}".contains(c);
    // The whole word comes first, for a path that has one of those characters in it.
    [word].into_iter().chain(word.split(ends_a_path)).filter(|part| part.starts_with('/') && !part.contains('\0'))
}

fn has_property(action: &Action, wanted: &str) -> bool {
    action.properties.iter().any(|(name, value)| name.as_str() == wanted && value.as_str() == Some("true"))
}

impl<'a> Doubts<'a> {
    pub fn new(driver: &'a Driver<'a>, revision: &'a Revision, sources: &[HashedSource]) -> Doubts<'a> {
        let doubtful: Vec<(Digest, Doubt)> =
            sources.par_iter().filter_map(|source| Some((source.id, doubt_about_source(revision, source)?))).collect();
        let sources = doubtful.into_iter().map(|(id, doubt)| (id, leak(doubt))).collect();
        let checkout = leak(Doubt { cause: Cause::Checkout, file: driver.workspace.folder.clone() });
        Doubts {
            driver,
            revision,
            sources,
            checkout,
            recorded: OnceCell::new(),
            environments: HashMap::default(),
            named: HashMap::default(),
        }
    }

    pub fn about(&mut self, ingredient: Ingredient) -> Option<&'static Doubt> {
        match ingredient {
            Ingredient::Source(id) => self.sources.get(id).copied(),
            Ingredient::Action(action) if has_property(action, CHECKOUT) => Some(self.checkout),
            Ingredient::Action(action) if has_property(action, BUILD_FOLDER) => {
                let recorded = self.recorded.get_or_init(|| Recorded::new(self.driver, self.revision));
                recorded.doubt_about(&action.id).map(leak)
            }
            Ingredient::Action(action) => self.visible_change(action).or_else(|| self.named_change(action)),
        }
    }

    /// A changed file of the checkout that the sandbox shows to `action`.
    fn visible_change(&mut self, action: &'static Action) -> Option<&'static Doubt> {
        let variables = action.env.iter().filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)));
        let with_paths: Vec<_> = variables.filter(|(_, value)| value.contains('/')).collect();
        *self.environments.entry(with_paths).or_insert_with_key(|env| {
            // If git cannot list the changes, every target is affected anyway.
            let mut touched = self.revision.touched().into_iter().flatten();
            let sandbox = &self.driver.engine.sandbox;
            let shown = touched.find(|path| sandbox.shows(env, path) && self.revision.entry_differs(path)).cloned();
            let file = shown.or_else(|| changed_behind_link_on_path(self.revision, env))?;
            Some(leak(Doubt { cause: Cause::Visible, file }))
        })
    }

    /// A changed file that `action` names by its absolute path. The weaker sandboxes let it read such a file.
    fn named_change(&mut self, action: &'static Action) -> Option<&'static Doubt> {
        let own = action.command.iter().chain(action.env.iter().map(|(_, value)| value)).filter_map(Value::as_str);
        let launcher = self.driver.settings.sandbox.launcher.iter().map(String::as_str);
        launcher.chain(own).flat_map(absolute_paths).find_map(|path| {
            *self.named.entry(path.to_owned()).or_insert_with(|| {
                let differs = self.revision.file_differs(Path::new(path));
                differs.then(|| leak(Doubt { cause: Cause::Named, file: path.into() }))
            })
        })
    }
}
