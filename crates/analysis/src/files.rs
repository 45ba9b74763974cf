//! Targets, rules and expressions files, each read once.

use super::{Analyser, Label, Result, RootPath, glob, rule_test};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, lock, path};
use tenon_expr::justlang::{self, Description, FileKind, ImportRoot, Importer, Location};
use tenon_repo::{EntryKind, Role};
use tenon_syntax::justlang::Module;
use tenon_syntax::{Diagnostic, Json, Member, Source};

/// A file that maps names to definitions.
pub struct File {
    pub source: &'static Source,
    pub is_justlang: bool,
    /// Its JSON form, whichever notation it is written in.
    pub json: &'static Json,
    /// Sorted by name.
    pub members: Vec<&'static Member>,
    /// A warning for each repeated key.
    pub repeats: Vec<Diagnostic>,
    /// A warning for each plain map that looks like a JSON construct.
    pub lookalikes: Vec<Diagnostic>,
    /// A warning for each use of what Justlang has beyond justbuild.
    pub extensions: Vec<Diagnostic>,
}

impl File {
    pub fn get(&self, name: Sym) -> Option<&'static Member> {
        let found = self.members.binary_search_by_key(&name, |member| member.key).ok().map(|at| self.members[at]);
        found.or_else(|| self.inline_target(name))
    }

    /// The target that is written out inside a rule test, if `name` is the name of one.
    fn inline_target(&self, name: Sym) -> Option<&'static Member> {
        let test = &self.get(Sym::new(name.strip_suffix(rule_test::INLINE_ENDING)?))?.value;
        let members = test.as_object().filter(|_| test.get("type").and_then(Json::as_str) == Some(rule_test::NAME))?;
        members.iter().rfind(|member| &*member.key == "definition")
    }

    pub fn names(&self) -> impl Iterator<Item = Sym> {
        self.members.iter().map(|member| member.key)
    }
}

pub(super) fn unreadable(error: tenon_store::Error) -> Diagnostic {
    let environment = !matches!(error, tenon_store::Error::Refused(_));
    let error = Diagnostic::error(error.to_string());
    if environment { error.environment() } else { error }
}

/// Finds the files that the description files of one role and repository import.
struct Imports<'a> {
    analyser: &'a Analyser,
    role: Role,
    repository: Sym,
}

impl Importer for Imports<'_> {
    fn module(&self, Location { repository: way, root, path }: Location) -> Result<Option<&'static Module>> {
        let role = if root == ImportRoot::Workspace { Role::Sources } else { self.role };
        let repository =
            if way.is_empty() { self.repository } else { self.analyser.repositories.bound(self.repository, &way)? };
        let load = || {
            let source = self.analyser.text(RootPath { repository, role, path })?;
            source.map(|source| tenon_syntax::justlang::parse(source).map(leak)).transpose()
        };
        self.analyser.imported_files.get((role, repository, path), load).clone()
    }

    fn glob(&self, module: Sym, patterns: &[Sym]) -> Result<Vec<Sym>> {
        let root = self.analyser.repositories.root(self.repository, Role::Sources)?;
        let label = Label { repository: self.repository, module, name: glob::name_of(patterns) };
        Ok(self.analyser.paths_of_glob(root, label)?.iter().map(|path| Sym::new(path)).collect())
    }
}

impl Analyser {
    pub fn importer(&self, role: Role, repository: Sym) -> impl Importer {
        Imports { analyser: self, role, repository }
    }

    /// The text of `file`, if there is one.
    fn text(&self, file: RootPath) -> Result<Option<&'static Source>> {
        let root = self.repositories.root(file.repository, file.role)?;
        let bytes = match self.editing.get().and_then(|editing| editing.read(root, file)) {
            Some(unsaved) => Some(unsaved),
            None => root.read(&file.path).map_err(unreadable)?,
        };
        bytes.map(|bytes| tenon_syntax::decode(root.display(&file.path), bytes)).transpose()
    }

    /// The JSON form of `source`, which is the text of `file`.
    fn description(&self, source: &'static Source, file: RootPath) -> Result<Description> {
        let RootPath { repository, role, path } = file;
        let Some(image) = self.repositories.image(repository, role, &path) else {
            let kind = match role {
                Role::Rules => FileKind::Rules,
                Role::Expressions => FileKind::Expressions,
                Role::Targets | Role::Sources => FileKind::Targets,
            };
            return justlang::read(source, kind, &path, &self.importer(role, repository));
        };
        let source_named = |name: &str| {
            let path = Sym::new(name);
            let load = || Ok(self.text(RootPath { path, ..file })?.expect("an image names files of the library"));
            if path == file.path { Ok(source) } else { self.library_texts.get(path, load).clone() }
        };
        let root = tenon_syntax::image::read(image, source_named)?;
        Ok(Description::plain(root, true))
    }

    pub(super) fn file_path(&self, role: Role, repository: Sym, module: Sym) -> Result<String> {
        Ok(path::join(&module, self.repositories.get(repository)?.spec.file_name(role)))
    }

    /// The module's file for `role`, if it has one.
    pub fn find_file(&self, role: Role, repository: Sym, module: Sym) -> Result<Option<&'static File>> {
        if let Some(outer) = self.outer {
            return outer.find_file(role, repository, module);
        }
        let load = || {
            let path = Sym::new(&self.file_path(role, repository, module)?);
            let Some(source) = self.text(RootPath { repository, role, path })? else { return Ok(None) };
            if role == Role::Targets {
                self.repositories.check_settings(repository)?;
            }
            let Description { root, is_justlang, repeats, lookalikes, extensions } =
                self.description(source, RootPath { repository, role, path })?;
            lock(&self.warnings).extend(repeats.iter().chain(&lookalikes).cloned());
            let json: &'static Json = leak(root);
            json.as_object().ok_or_else(|| {
                json.must_be(&format!("a file of {}s", role.word()), "a map from names to definitions")
            })?;
            Ok(Some(leak(File {
                source,
                is_justlang,
                json,
                members: json.sorted_members(),
                repeats,
                lookalikes,
                extensions,
            })))
        };
        self.files.get((role, repository, module), load).clone()
    }

    /// The syntax tree of the module's file for `role`, if that can be read as Justlang.
    pub fn syntax_of(&self, role: Role, repository: Sym, module: Sym) -> Option<&'static Module> {
        let path = self.file_path(role, repository, module).ok()?;
        self.importer(role, repository).module(Location::own(&path)).ok()?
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
        let (path, sources) =
            (self.file_path(role, repository, module)?, self.repositories.root(repository, Role::Sources));
        let is_hidden =
            role != Role::Targets && sources.is_ok_and(|root| root.read(&path).is_ok_and(|it| it.is_some()));
        let hidden = format!(
            "its sources have that file; give the repository \"{}_root\": {}",
            role.word(),
            quoted(&repository)
        );
        Err(error.help(is_hidden.then_some(hidden)).help(suggest(&module, folders).filter(|_| !exists)))
    }

    /// The definition of the target, rule or expression `label`.
    pub fn definition(&self, role: Role, label: Label) -> Result<&'static Member> {
        let file = self.file(role, label.repository, label.module)?;
        let member = file.get(label.name).ok_or_else(|| {
            let message = format!("{} defines no {} {}", file.source.name, role.word(), quoted(&label.name));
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
