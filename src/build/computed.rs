//! Replacing `computed` and `tree structure` roots by their values.
//!
//! A computed root is built like any other request, with a stored graph of its own, so its value is checked against
//! the host and the isolation in force each time.

use super::front_end::{Purpose, Subject};
use super::input::parse_json;
use super::{Built, Driver, Error, ErrorKind, Request, Result, Targets};
use tenon_analysis::{Analyser, Module, Selection, Selector};
use tenon_base::Sym;
use tenon_base::text::{quoted, suggest};
use tenon_exec::Verify;
use tenon_expr::Value;
use tenon_repo::{Config, Role, RootSpec};
use tenon_store::{Blobs, Object};
use tenon_syntax::Diagnostic;

impl Driver<'_> {
    /// The workspace's repositories, with the value of each such root that the main one reaches.
    pub(super) fn resolve_roots(&self, verify: Verify) -> Result<Config> {
        let mut resolver = Resolver { driver: self, verify, config: self.workspace.config.clone(), open: Vec::new() };
        resolver.reachable_from(self.workspace.config.main_name())?;
        Ok(resolver.config)
    }
}

struct Resolver<'a> {
    driver: &'a Driver<'a>,
    verify: Verify,
    config: Config,
    /// The roots being computed, outermost first, each with a repository that has it.
    open: Vec<(RootSpec, String)>,
}

impl Resolver<'_> {
    fn reachable_from(&mut self, start: &str) -> Result<()> {
        for name in self.driver.workspace.config.reachable(start) {
            Role::ALL.into_iter().try_for_each(|role| self.root(name, role))?;
        }
        Ok(())
    }

    fn root(&mut self, name: &str, role: Role) -> Result<()> {
        let spec = &self.config.repositories[name];
        let Some(root @ (RootSpec::Computed { repository, .. } | RootSpec::TreeStructure { repository })) =
            &spec.roots[role as usize].clone()
        else {
            return Ok(());
        };
        let place = spec.place;
        let refuse = |why: String| {
            Diagnostic::error(format!("the {} root of repository {} {why}", role.word(), quoted(name))).at(place)
        };
        if let Some(start) = self.open.iter().position(|(open, _)| open == root) {
            let cycle: Vec<String> = self.open[start..].iter().map(|(_, name)| quoted(name)).collect();
            let cycle = format!("the cycle is {} -> {}", cycle.join(" -> "), quoted(name));
            return Err(refuse("is computed from itself".to_owned()).note(cycle).into());
        }
        if !self.config.repositories.contains_key(repository) {
            let error = refuse(format!("is computed from {}, but there is no such repository", quoted(repository)));
            return Err(error.help(suggest(repository, self.config.repositories.keys())).into());
        }
        let unfixed = || refuse(format!("is computed from {}, which is not content-fixed", quoted(repository)));
        self.open.push((root.clone(), name.to_owned()));
        let tree = match root {
            RootSpec::Computed { module, target, config, .. } => {
                self.reachable_from(repository)?;
                let not_export =
                    || refuse(format!("is computed from {}, which is not an export target", quoted(target)));
                let check = |_: &'static Analyser, targets: Targets| match &targets[0] {
                    export if export.export_key.is_some() => Ok(targets),
                    export if export.is_export() => Err(unfixed().into()),
                    _ => Err(not_export().into()),
                };
                let (module, selection) = (Module::Exact(module.clone()), Selection::Named(target.clone()));
                let request = Request {
                    selectors: vec![Selector { repository: None, module, selection }],
                    refine: Some(&check),
                    refinement: "computed root".to_owned(),
                    ..Request::default()
                };
                self.build(repository, config, &request)?
            }
            _ => {
                self.root(repository, Role::Sources)?;
                let repositories = self.driver.workspace.repositories(self.config.clone());
                let base = repositories.root(Sym::new(repository), Role::Sources)?;
                base.identity().ok_or_else(unfixed)?;
                base.import_tree("", true)?
            }
        };
        self.open.pop();
        let value =
            RootSpec::Stored { tree, store: self.driver.workspace.store.build_root().into(), ignore_special: false };
        let roots = self.config.repositories.values_mut().flat_map(|spec| spec.roots.iter_mut().flatten());
        roots.filter(|other| *other == root).for_each(|other| other.clone_from(&value));
        Ok(())
    }

    /// The tree of the artifacts that `request` gives in `repository`, whole and sound in the store.
    fn build(&self, repository: &str, variables: &str, request: &Request) -> Result<Object> {
        let variables = Value::from(&parse_json("a computed root", variables.into(), &*self.driver.events)?);
        let variables = tenon_analysis::Config::new(&variables.as_map().cloned().unwrap_or_default());
        let mut config = Config { main: Some(repository.to_owned()), ..self.config.clone() };
        let reached = self.config.reachable(repository);
        config.repositories.retain(|name, _| reached.contains(name.as_str()));
        let store = &*self.driver.workspace.store;
        let mut finish = |built: &Built| {
            built.check()?;
            let (build, graph) = (built.build, &built.build.graph);
            let edges = graph.artifacts(&graph.requested[0]);
            if edges.iter().any(|edge| build.depends_on_failure(edge.artifact)) {
                return Err(Error::new(ErrorKind::Tolerated, "a computed root holds failed artifacts"));
            }
            build.secure(store, edges.iter().map(|edge| edge.artifact))?;
            let stage: Vec<_> = edges.iter().map(|edge| (graph.text(edge.path), build.object(edge.artifact))).collect();
            let tree = store.put_stage(&stage)?;
            Ok(store.verify(&tree).map(|()| tree)?)
        };
        let subject = Subject { config: &config, variables, purpose: Purpose::ComputedRoot };
        self.driver.with_retries(|verify| self.driver.attempt(subject, request, verify.max(self.verify), &mut finish))
    }
}
