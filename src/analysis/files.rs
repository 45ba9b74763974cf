//! Targets, rules and expressions files, each read once.

use super::{Analyser, Label, Result};
use crate::base::text::{quoted, suggest};
use crate::base::{Sym, leak, lock, path};
use crate::repo::{EntryKind, Role};
use crate::syntax::{Diagnostic, Json, Member, parse};

/// A file that maps names to definitions.
pub struct File {
    pub json: &'static Json,
    /// Sorted by name.
    pub members: Vec<&'static Member>,
    /// A warning for each repeated key.
    pub repeats: Vec<Diagnostic>,
}

impl File {
    pub fn get(&self, name: Sym) -> Option<&'static Member> {
        self.members.binary_search_by_key(&name, |member| member.key).ok().map(|at| self.members[at])
    }

    pub fn names(&self) -> impl Iterator<Item = Sym> {
        self.members.iter().map(|member| member.key)
    }
}

pub(super) fn unreadable(error: crate::store::Error) -> Diagnostic {
    let environment = !matches!(error, crate::store::Error::Refused(_));
    let error = Diagnostic::error(error.to_string());
    if environment { error.environment() } else { error }
}

impl Analyser {
    fn file_path(&self, role: Role, repository: Sym, module: Sym) -> Result<String> {
        Ok(path::join(&module, self.repositories.get(repository)?.spec.file_name(role)))
    }

    /// The module's file for `role`, if it has one.
    pub fn find_file(&self, role: Role, repository: Sym, module: Sym) -> Result<Option<&'static File>> {
        let load = || {
            let (root, path) = (self.repositories.root(repository, role)?, self.file_path(role, repository, module)?);
            let Some(bytes) = root.read(&path).map_err(unreadable)? else { return Ok(None) };
            let document = parse(root.display(&path), bytes)?;
            lock(&self.warnings).extend(document.warnings.iter().cloned());
            let json: &'static Json = leak(document.root);
            json.as_object().ok_or_else(|| {
                json.must_be(&format!("a file of {}s", role.word()), "a map from names to definitions")
            })?;
            Ok(Some(leak(File { json, members: json.sorted_members(), repeats: document.warnings })))
        };
        self.files.get((role, repository, module), load).clone()
    }

    /// The module's file for `role`, which has to exist.
    pub fn file(&self, role: Role, repository: Sym, module: Sym) -> Result<&'static File> {
        if let Some(file) = self.find_file(role, repository, module)? {
            return Ok(file);
        }
        let root = self.repositories.root(repository, role)?;
        let parent = path::parent(&module);
        let beside = root.list(parent).ok().flatten().unwrap_or_default();
        let folders =
            beside.iter().filter(|(_, kind)| *kind == EntryKind::Folder).map(|(name, _)| path::join(parent, name));
        let exists = module.is_empty() || folders.clone().any(|folder| folder == *module);
        let missing = root.display(&self.file_path(role, repository, module)?);
        let error = Diagnostic::error(format!(
            "there is no file {missing}, so module {} has no {}s",
            quoted(&module),
            role.word()
        ));
        Err(error.help(suggest(&module, folders).filter(|_| !exists)))
    }

    /// The definition of the rule or expression `label`.
    pub fn definition(&self, role: Role, label: Label) -> Result<&'static Member> {
        let file = self.file(role, label.repository, label.module)?;
        let member = file.get(label.name).ok_or_else(|| {
            let message = format!("{} defines no {} {}", file.json.place.source.name, role.word(), quoted(&label.name));
            Diagnostic::error(message).help(suggest(&label.name, file.names()))
        })?;
        let what = || format!("the definition of {} {}", role.word(), quoted(&label.name));
        member.value.as_object().map(|_| member).ok_or_else(|| member.value.must_be(&what(), "a map"))
    }

    /// Warns of the keys of `definition` that are not `known`, and so have no effect.
    pub(super) fn warn_of_strays<S: AsRef<str>>(
        &self,
        definition: &Json,
        known: impl Iterator<Item = S> + Clone,
        describe: impl Fn(&str) -> String,
    ) {
        for member in definition.as_object().unwrap_or_default() {
            if known.clone().all(|key| key.as_ref() != &*member.key) {
                let warning = Diagnostic::warning(describe(&quoted(&member.key))).at(member.key_place);
                lock(&self.warnings).push(warning.help(suggest(&member.key, known.clone())));
            }
        }
    }
}
