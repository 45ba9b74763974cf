//! Which definitions a check covers.

mod dependencies;
mod providers;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use foldhash::HashSet;
use rayon::prelude::*;

use tenon_analysis::lint::definition::{self, Checked};
use tenon_analysis::lint::{Code, Finding, extensions_in};
use tenon_analysis::{Analyser, Label, Result, Selection, Selector, real_path};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, sym};
use tenon_expr::justlang::unknown_names;
use tenon_repo::{Role, RootSpec};
use tenon_syntax::{Diagnostic, Member, justlang};

const ROLES: [Role; 3] = [Role::Targets, Role::Rules, Role::Expressions];

#[derive(Default)]
pub struct Verdict {
    /// Sorted by place.
    pub findings: Vec<Finding>,
    pub files: usize,
    /// The repositories whose files are not at hand, so that what names them could not be checked.
    pub unavailable: BTreeSet<Sym>,
}

/// A description file as one repository sees it.
#[derive(Clone, Copy)]
pub struct View {
    pub role: Role,
    pub repository: Sym,
    pub module: Sym,
    /// Whether it lies inside another repository that does not read it. It is then meant for a setup that is not
    /// described, so where its names lead is unknown.
    pub stray: bool,
}

/// Asks about description files as they are written, without analysing any target.
pub struct Checker<'a> {
    analyser: &'a Analyser,
    /// Whether what justbuild lacks is a finding.
    pub wants_portable: bool,
}

impl<'a> Checker<'a> {
    pub fn new(analyser: &'a Analyser) -> Checker<'a> {
        Checker { analyser, wants_portable: false }
    }

    /// Checks what `selectors` name, with the rules and expressions of the same repositories that it uses. Without
    /// selectors, checks every description file of the workspace.
    pub fn check(&self, selectors: &[Selector]) -> Result<Verdict> {
        let (mut files, mut named) = (Vec::new(), Vec::new());
        if selectors.is_empty() {
            files = self.workspace_files()?;
        }
        for selector in selectors {
            match &selector.selection {
                Selection::Named(name) => named.extend(self.definitions_named(selector, Sym::new(name))?),
                _ => files.extend(self.files_of(selector)?.into_iter().map(|view| vec![view])),
            }
        }
        let mut results: Vec<Checked> = files.par_iter().map(|views| self.check_shared_file(views)).collect();
        let mut verdict = Verdict { files: files.len(), ..Verdict::default() };

        let repositories: Vec<Sym> =
            selectors.iter().map(|one| Ok(self.analyser.locate(one)?.0)).collect::<Result<_>>()?;
        let covered: HashSet<_> =
            files.iter().flatten().map(|view| (view.role, view.repository, view.module)).collect();
        let (mut seen, mut touched) = (HashSet::default(), HashSet::default());
        named.extend(results.iter().flat_map(|checked| &checked.uses));
        while let Some((role, label)) = named.pop() {
            let file = (role, label.repository, label.module);
            if repositories.contains(&label.repository) && !covered.contains(&file) && seen.insert((role, label)) {
                let checked = self.check_definition(role, label);
                named.extend(&checked.uses);
                results.push(checked);
                touched.insert(file);
            }
        }
        verdict.files += touched.len();
        let mut providers = Vec::new();
        for checked in results {
            providers.extend(checked.providers);
            verdict.findings.extend(checked.findings);
            verdict.unavailable.extend(checked.unavailable);
        }
        verdict.findings.extend(self.check_providers(providers));
        sort(&mut verdict.findings);
        Ok(verdict)
    }

    /// Where several repositories share a file, a name need only make sense in one of them.
    fn check_shared_file(&self, views: &[View]) -> Checked {
        views.iter().map(|view| self.check_file(*view)).min_by_key(|all| all.findings.len()).unwrap_or_default()
    }

    /// The findings in the one file that `views` are of.
    pub fn check_views(&self, views: &[View]) -> Vec<Finding> {
        let Checked { mut findings, providers, .. } = self.check_shared_file(views);
        findings.extend(self.check_providers(providers));
        sort(&mut findings);
        findings
    }

    /// The views of `file` from the repositories with the nearest root above it, the main one first. Only the roles
    /// whose file name `is_named` accepts count.
    pub fn views_of(&self, file: &Path, is_named: impl Fn(&str) -> bool) -> Vec<View> {
        let (file, mut views) = (real_path(file), Vec::new());
        for (name, spec) in &self.analyser.repositories.config().repositories {
            for role in ROLES.into_iter().filter(|role| is_named(spec.file_name(*role))) {
                if let Some(RootSpec::Folder { path: root, .. }) = spec.root(role)
                    && let Ok(root) = root.canonicalize()
                    && let Some(module) = file.parent().and_then(|folder| folder.strip_prefix(root).ok()?.to_str())
                {
                    views.push(View { role, repository: Sym::new(name), module: Sym::new(module), stray: false });
                }
            }
        }
        let nearest = views.iter().map(|view| view.module.len()).min();
        views.retain(|view| Some(view.module.len()) == nearest);
        views.sort_by_key(|view| view.repository != self.analyser.repositories.main());
        views
    }

    fn check_member(&self, role: Role, label: Label, member: &'static Member) -> Checked {
        let mut checked = definition::check(self.analyser, role, label, member, definition::Reach::WithImports);
        self.check_dependencies(role, label, member, &mut checked);
        if role != Role::Targets {
            checked.providers.extend(providers::providers_read(member).into_iter().map(|name| (label, name)));
        }
        checked
    }

    fn check_definition(&self, role: Role, label: Label) -> Checked {
        let Ok(file) = self.analyser.file(role, label.repository, label.module) else { return Checked::default() };
        let Some(member) = file.get(label.name) else { return Checked::default() };
        let mut checked = self.check_member(role, label, member);
        let span = member.key_place.start..member.value.place.end;
        let inside = file.repeats.iter().filter(|repeat| repeat.place.is_some_and(|place| span.contains(&place.start)));
        checked.findings.extend(inside.map(repeated));
        if self.wants_portable {
            let is_inside = |found: &Finding| {
                found
                    .diagnostic
                    .place
                    .is_some_and(|it| !std::ptr::eq(it.source, file.source) || span.contains(&it.start))
            };
            checked.findings.extend(extensions_in(file, role).into_iter().filter(is_inside));
        }
        checked
    }

    fn check_file(&self, View { role, repository, module, stray }: View) -> Checked {
        let mut all = Checked::default();
        match self.analyser.file(role, repository, module) {
            Err(error) => all.findings.push(Finding::unreadable(error)),
            Ok(file) => {
                all.findings.extend(file.repeats.iter().map(repeated));
                if self.wants_portable {
                    all.findings.extend(extensions_in(file, role));
                }
                all.findings.extend(file.lookalikes.iter().map(|it| Finding::new(Code::PlainMap, it.clone())));
                if let Some(Ok(module)) = file.is_justlang.then(|| justlang::parse(file.source)) {
                    all.findings
                        .extend(unknown_names(&module).into_iter().map(|it| Finding::new(Code::UnknownName, it)));
                }
                for member in &file.members {
                    let checked = self.check_member(role, Label { repository, module, name: member.key }, member);
                    all.providers.extend(checked.providers);
                    all.findings.extend(checked.findings);
                    all.uses.extend(checked.uses);
                    all.unavailable.extend(checked.unavailable);
                }
            }
        }
        all.findings.retain(|found| !stray || !matches!(found.code, Code::UnknownRule | Code::UnknownTarget));
        all
    }

    /// The target, rule and expression of that name, as far as there are such.
    fn definitions_named(&self, selector: &Selector, name: Sym) -> Result<Vec<(Role, Label)>> {
        let (mut found, mut others) = (Vec::new(), Vec::new());
        for View { role, repository, module, .. } in self.files_of(selector)? {
            let file = self.analyser.file(role, repository, module)?;
            found.extend(file.get(name).map(|_| (role, Label { repository, module, name })));
            others.extend(file.names());
        }
        if found.is_empty() {
            let (repository, module) = self.analyser.locate(selector)?;
            let label = self.analyser.show_label(Label { repository, module, name });
            return Err(Diagnostic::error(format!("there is no target, rule or expression {label}"))
                .help(suggest(&name, others)));
        }
        Ok(found)
    }

    fn files_of(&self, selector: &Selector) -> Result<Vec<View>> {
        let (repository, top) = self.analyser.locate(selector)?;
        let mut views = Vec::new();
        for role in ROLES {
            let modules = match selector.selection {
                Selection::Below => self.analyser.modules_below(role, repository, top)?,
                _ => Vec::from_iter(self.analyser.find_file(role, repository, top).transpose().map(|_| top)),
            };
            views.extend(modules.into_iter().map(|module| View { role, repository, module, stray: false }));
        }
        if views.is_empty() {
            let hint = self.analyser.file(Role::Targets, repository, top).err().and_then(|error| error.help.clone());
            return Err(
                Diagnostic::error(format!("there is no description file in the module {}", quoted(&top))).help(hint)
            );
        }
        Ok(views)
    }

    /// The description files of the main repository, and of those whose folders lie in the workspace. Each comes with
    /// the repositories that have the nearest root above it, the main one first.
    pub fn workspace_files(&self) -> Result<Vec<Vec<View>>> {
        let (repositories, main) = (&self.analyser.repositories, self.analyser.repositories.main());
        let others = repositories.config().repositories.keys().map(|name| Sym::new(name)).filter(|name| *name != main);
        let tops = || repositories.shown_from.iter().chain(repositories.workspace());
        let (mut wanted, mut foreign) = (Vec::new(), Vec::new());
        for repository in [main].into_iter().chain(others) {
            let spec = &repositories.get(repository)?.spec;
            let folder =
                |role| if let Some(RootSpec::Folder { path, .. }) = spec.root(role) { Some(path) } else { None };
            foreign.extend(folder(Role::Sources).filter(|_| repository != main));
            let is_in_workspace = |role: &Role| folder(*role).is_some_and(|own| tops().any(|top| own.starts_with(top)));
            let roles = Vec::from_iter(ROLES.into_iter().filter(|role| repository == main || is_in_workspace(role)));
            for (role, modules) in roles.iter().zip(self.analyser.modules_by_role(&roles, repository, sym!(""))?) {
                wanted.push((
                    repository,
                    *role,
                    folder(*role).cloned().unwrap_or_default(),
                    spec.file_name(*role),
                    modules,
                ));
            }
        }
        let mut files: BTreeMap<_, (usize, Vec<View>)> = BTreeMap::new();
        for (repository, role, folder, name, modules) in wanted {
            let depth = folder.as_os_str().len();
            for module in modules {
                let path = folder.join(&*module).join(name);
                let stray = foreign.iter().any(|other| other.as_os_str().len() > depth && path.starts_with(other));
                let (nearest, views) = files.entry(path.into_os_string()).or_default();
                if depth > *nearest {
                    (*nearest, *views) = (depth, Vec::new());
                }
                views.extend((depth == *nearest).then_some(View { role, repository, module, stray }));
            }
        }
        Ok(files.into_values().map(|file| file.1).collect())
    }
}

/// Sorts by place, and keeps one of those that say the same there.
fn sort(findings: &mut Vec<Finding>) {
    fn key(found: &Finding) -> (Option<(&str, u32)>, &str) {
        (found.diagnostic.place.map(|place| (&*place.source.name, place.start)), &found.diagnostic.message)
    }
    findings.sort_by(|a, b| key(a).cmp(&key(b)));
    findings.dedup_by(|a, b| key(a) == key(b));
}

fn repeated(warning: &Diagnostic) -> Finding {
    Finding::new(Code::DuplicateKey, warning.clone().help("remove or rename one of the two".to_owned()))
}
