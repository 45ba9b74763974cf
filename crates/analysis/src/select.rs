//! Which targets the command line asks for.

use super::name::module_path;
use super::{Analyser, Label, Result};
use tenon_base::text::quoted;
use tenon_base::{Sym, path};
use tenon_repo::{EntryKind, Role};
use tenon_syntax::Diagnostic;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Module {
    Exact(String),
    /// The module that this folder belongs to: the nearest one at or above it that has a targets file.
    Around(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selection {
    Named(String),
    /// The module's first target in byte order.
    Default,
    /// Every target of the module and of those below it, not entering a folder that has its own `ROOT`.
    Below,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    /// A global name, or else one that the main repository binds; `None` for the main repository.
    pub repository: Option<String>,
    pub module: Module,
    pub selection: Selection,
}

impl Selector {
    /// Reads `//module:name`, `//module`, `//module/...` or `:name`, the first three also after `@repository`,
    /// or `folder/...`, which starts at `here`.
    /// `None` if `text` has none of these forms. `here` is the current folder within the workspace.
    pub fn parse(text: &str, here: &str) -> Option<Selector> {
        if let Some(name) = text.strip_prefix(':') {
            return Some(Selector {
                repository: None,
                module: Module::Around(here.to_owned()),
                selection: Selection::Named(name.to_owned()),
            });
        }
        let Some((repository, rest)) = text.split_once("//") else {
            let folder = text.strip_suffix("...").filter(|folder| folder.is_empty() || folder.ends_with('/'))?;
            let module = Module::Exact(path::join(here, folder));
            return Some(Selector { repository: None, module, selection: Selection::Below });
        };
        let repository = if repository.is_empty() { None } else { Some(repository.strip_prefix('@')?.to_owned()) };
        let rest = rest.strip_suffix(":all").filter(|pattern| path::basename(pattern) == "...").unwrap_or(rest);
        let (module, selection) = match (rest.split_once(':'), rest.strip_suffix("...")) {
            (Some((module, name)), _) => (module, Selection::Named(name.to_owned())),
            (None, Some(module)) if module.is_empty() || module.ends_with('/') => (module, Selection::Below),
            _ => (rest, Selection::Default),
        };
        Some(Selector { repository, module: Module::Exact(module.to_owned()), selection })
    }

    pub fn of(label: Label) -> Selector {
        Selector {
            repository: Some(label.repository.to_string()),
            module: Module::Exact(label.module.to_string()),
            selection: Selection::Named(label.name.to_string()),
        }
    }

    /// `//...`.
    pub fn everything() -> Selector {
        Selector { repository: None, module: Module::Exact(String::new()), selection: Selection::Below }
    }
}

impl Analyser {
    /// The targets that `selectors` stand for, each once.
    pub fn select(&self, selectors: &[Selector]) -> Result<Vec<Label>> {
        let (labels, errors) = self.select_each(selectors);
        errors.into_iter().next().map_or(Ok(labels), Err)
    }

    /// Likewise, but going on past a selector or a targets file that is wrong.
    pub fn select_each(&self, selectors: &[Selector]) -> (Vec<Label>, Vec<Diagnostic>) {
        let (mut labels, mut errors) = (Vec::new(), Vec::new());
        for selector in selectors {
            match self.select_one(selector, &mut errors) {
                Ok(found) => labels.extend(found),
                Err(error) => errors.push(error),
            }
        }
        let mut seen = foldhash::HashSet::default();
        labels.retain(|label| seen.insert(*label));
        (labels, errors)
    }

    /// Whether one of `patterns` covers `label`. A module without a name stands for all its targets.
    pub fn is_among(&self, label: &Label, patterns: &[Selector]) -> bool {
        patterns.iter().any(|pattern| {
            let Ok((repository, module)) = self.locate(pattern) else { return false };
            let is_named = match &pattern.selection {
                Selection::Named(name) => name == "all" || *name == *label.name,
                Selection::Default | Selection::Below => true,
            };
            let is_below =
                pattern.selection == Selection::Below && std::path::Path::new(&*label.module).starts_with(&*module);
            repository == label.repository && is_named && (module == label.module || is_below)
        })
    }

    /// The errors of single modules below a pattern go to `errors`.
    fn select_one(&self, selector: &Selector, errors: &mut Vec<Diagnostic>) -> Result<Vec<Label>> {
        let (repository, module) = self.locate(selector)?;
        let defined_in = |module| -> Result<Vec<Label>> {
            let names = self.file(Role::Targets, repository, module)?.names();
            Ok(names.map(|name| Label { repository, module, name }).collect())
        };
        match &selector.selection {
            // A target or a file that is called "all" comes first.
            Selection::Named(name) if name == "all" && !self.has_name(repository, module, name)? => defined_in(module),
            Selection::Named(name) => Ok(vec![Label { repository, module, name: Sym::new(name) }]),
            Selection::Default => {
                let file = self.file(Role::Targets, repository, module)?;
                let empty =
                    || Diagnostic::error("this file defines no target, so there is no default one").at(file.json.place);
                Ok(vec![Label { repository, module, name: file.names().next().ok_or_else(empty)? }])
            }
            Selection::Below => {
                let (mut labels, earlier_errors) = (Vec::new(), errors.len());
                for module in self.modules_below(Role::Targets, repository, module)? {
                    match defined_in(module) {
                        Ok(found) => labels.extend(found),
                        Err(error) => errors.push(error),
                    }
                }
                if labels.is_empty() && errors.len() == earlier_errors {
                    let hint = defined_in(module).err().and_then(|error| error.help.clone());
                    let message = format!("there is no target in or below the module {}", quoted(&module));
                    return Err(Diagnostic::error(message).help(hint));
                }
                Ok(labels)
            }
        }
    }

    /// Whether the module has a target or a source file called `name`.
    fn has_name(&self, repository: Sym, module: Sym, name: &str) -> Result<bool> {
        if self.file(Role::Targets, repository, module)?.get(Sym::new(name)).is_some() {
            return Ok(true);
        }
        let sources = self.repositories.root(repository, Role::Sources)?;
        let entries = self.list_without_outputs(sources, &module)?.unwrap_or_default();
        Ok(entries.iter().any(|(entry, kind)| entry == name && *kind != EntryKind::Folder))
    }

    /// Whether `selector` names a target or source that surely does not exist. A file with an error leaves that open.
    pub fn lacks(&self, selector: &Selector) -> bool {
        let Selection::Named(name) = &selector.selection else { return false };
        let Ok((repository, module)) = self.locate(selector) else { return true };
        let exists = || -> Result<bool> {
            let Some(file) = self.find_file(Role::Targets, repository, module)? else { return Ok(false) };
            if file.get(Sym::new(name)).is_some() {
                return Ok(true);
            }
            let (sources, source) = (self.repositories.root(repository, Role::Sources)?, path::join(&module, name));
            let entries = self.list_without_outputs(sources, &Sym::new(path::parent(&source)))?.unwrap_or_default();
            Ok(entries.iter().any(|(entry, kind)| entry == path::basename(&source) && *kind != EntryKind::Folder))
        };
        matches!(exists(), Ok(false))
    }

    /// The repository and module of `selector`.
    pub fn locate(&self, selector: &Selector) -> Result<(Sym, Sym)> {
        let (repositories, main) = (&self.repositories, self.repositories.main());
        let repository = match selector.repository.as_deref().map(Sym::new) {
            None => main,
            Some(name) => repositories
                .get(name)
                .map(|_| name)
                .or_else(|error| repositories.bound(main, &name).map_err(|_| error))?,
        };
        let mut folder = match &selector.module {
            Module::Exact(module) => return Ok((repository, module_path(Sym::new(module))?)),
            Module::Around(folder) => folder.as_str(),
        };
        while !folder.is_empty() && self.find_file(Role::Targets, repository, Sym::new(folder))?.is_none() {
            folder = path::parent(folder);
        }
        Ok((repository, Sym::new(folder)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_testing::property::{check, mutated};

    #[test]
    fn forms() {
        let parse = |text| {
            Selector::parse(text, "here").map(|s| format!("{:?} {:?} {:?}", s.repository, s.module, s.selection))
        };
        assert_eq!(parse("//a/b:c:d").unwrap(), r#"None Exact("a/b") Named("c:d")"#);
        assert_eq!(parse("@r//a/...").unwrap(), r#"Some("r") Exact("a/") Below"#);
        assert_eq!(parse("//a...").unwrap(), r#"None Exact("a...") Default"#);
        assert_eq!(parse(":x").unwrap(), r#"None Around("here") Named("x")"#);
        assert_eq!(parse("./...").unwrap(), r#"None Exact("here") Below"#);
        assert_eq!(parse("../a/...").unwrap(), r#"None Exact("a") Below"#);
        assert_eq!(parse("//a/...:all").unwrap(), r#"None Exact("a/") Below"#);
        assert_eq!(parse("a//b"), None);
    }

    #[test]
    fn a_mutated_label_that_parses_keeps_all_its_text() {
        check(2000, mutated("@é//lib/...:n/...".as_bytes()), |bytes| {
            let text = String::from_utf8_lossy(&bytes).into_owned();
            // The short forms of patterns are normalised.
            if text.ends_with(":all") || !text.contains("//") {
                return;
            }
            let Some(Selector { repository, module, selection }) = Selector::parse(&text, "") else { return };
            let front = repository.map(|name| format!("@{name}")).unwrap_or_default();
            let module = if let Module::Exact(module) = module { format!("//{module}") } else { String::new() };
            let end = match selection {
                Selection::Named(name) => format!(":{name}"),
                Selection::Default => String::new(),
                Selection::Below => "...".to_owned(),
            };
            assert_eq!(front + &module + &end, text);
        });
    }
}
