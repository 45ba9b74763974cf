//! Which features and optional dependencies each package gets.
//!
//! `cargo metadata` gives one union for all uses of a package, which is not what Cargo builds.

use std::collections::{BTreeMap, BTreeSet};

use super::manifest::Resolver;
use super::metadata::{Edge, Purpose};
use super::project::Project;
use super::{Options, Result};
use tenon_base::text::{quoted, suggest};
use tenon_syntax::Diagnostic;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Side {
    Target,
    /// For a build script or a procedural macro.
    Host,
}

/// Whether anything is built that needs development dependencies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Development {
    Without,
    With,
}

/// A package on one side.
pub type Node = (usize, Side);

pub struct Features<'a> {
    project: &'a Project<'a>,
    roots: Vec<usize>,
    development: Development,
    enabled: BTreeMap<Node, BTreeSet<&'a str>>,
    visited: BTreeSet<Node>,
    /// The optional dependencies that are turned on.
    optional: BTreeSet<(Node, &'a str)>,
    /// The features of `dependency?/feature` that wait for their dependency.
    waiting: BTreeMap<(Node, &'a str), Vec<&'a str>>,
    /// The packages that are compiled for the target.
    on_target: BTreeSet<usize>,
}

pub fn requested(options: &Options) -> impl Iterator<Item = &str> {
    options.features.iter().flat_map(|list| list.split([',', ' '])).filter(|it| !it.is_empty())
}

/// What `--features wanted` means for `member`, if anything.
fn meaning<'a>(project: &Project, member: usize, wanted: &'a str) -> Option<&'a str> {
    let package = &project.packages[member];
    let Some((owner, feature)) = wanted.split_once('/') else {
        return package.features.contains_key(wanted).then_some(wanted);
    };
    let owner = owner.trim_end_matches('?');
    match package.edges.iter().find(|edge| edge.name() == owner) {
        Some(edge) => project.packages[edge.to].features.contains_key(feature).then_some(wanted),
        None => (package.name == owner && package.features.contains_key(feature)).then_some(feature),
    }
}

/// Under resolver 1, the options about features are for the package in the working folder, whichever are selected.
fn leading_member(project: &Project) -> Option<usize> {
    let follows_folder = project.resolver == Resolver::One && !project.root_manifest["package"].is_null();
    project.member_around(project.request.here).filter(|_| follows_folder)
}

/// Fails unless the options about features make sense for the selected packages.
pub fn check_options(project: &Project) -> Result<()> {
    let selected = || project.selected.iter().copied().chain(leading_member(project));
    if let Some(stray) =
        requested(project.request.options).find(|it| selected().all(|member| meaning(project, member, it).is_none()))
    {
        let known = selected().flat_map(|member| project.packages[member].features.keys());
        return Err(Diagnostic::error(format!("none of the selected packages has the feature {}", quoted(stray)))
            .help(suggest(stray, known)));
    }
    Ok(())
}

impl<'a> Features<'a> {
    pub fn resolve(project: &'a Project<'a>, roots: &'a [usize], development: Development) -> Features<'a> {
        let mut features = Features {
            project,
            roots: roots.iter().copied().chain(leading_member(project).filter(|it| !roots.contains(it))).collect(),
            development,
            enabled: BTreeMap::new(),
            visited: BTreeSet::new(),
            optional: BTreeSet::new(),
            waiting: BTreeMap::new(),
            on_target: BTreeSet::new(),
        };
        let (options, leader) = (project.request.options, leading_member(project));
        for root in features.roots.clone() {
            let package = &project.packages[root];
            // `member/feature` is for a selected member, and all else for the leader if that knows it.
            let is_for_root = |wanted: &&str| {
                let is_owner = |member: &&usize| wanted.split('/').next() == Some(&project.packages[**member].name);
                let owner = roots.iter().find(is_owner).filter(|_| wanted.contains('/')).copied();
                let knowing = leader.filter(|leader| meaning(project, *leader, wanted).is_some());
                leader.is_none() || owner.or(knowing).is_none_or(|meant| meant == root)
            };
            let mut wanted =
                Vec::from_iter(requested(options).filter(is_for_root).filter_map(|it| meaning(project, root, it)));
            let keeps_default = !options.no_default_features || leader.is_some_and(|leader| leader != root);
            wanted.extend(keeps_default.then_some("default"));
            wanted.extend(package.features.keys().map(String::as_str).filter(|_| options.all_features));
            features.add_package((root, Side::Target), &wanted);
            if package.is_macro() {
                features.add_package(features.node(root, Side::Host), &wanted);
            }
        }
        features.find_packages_on_target();
        features
    }

    fn find_packages_on_target(&mut self) {
        let mut pending = self.roots.clone();
        while let Some(package) = pending.pop() {
            if !self.project.packages[package].is_macro() && self.on_target.insert(package) {
                let develops = self.development == Development::With && self.roots.contains(&package);
                let used = self.dependencies((package, Side::Target)).into_iter();
                let used =
                    used.filter(|(edge, side)| *side == Side::Target && (develops || edge.declared.kind.is_none()));
                pending.extend(used.map(|(edge, _)| edge.to));
            }
        }
    }

    pub fn is_on_target(&self, package: usize) -> bool {
        self.on_target.contains(&package)
    }

    fn node(&self, package: usize, side: Side) -> Node {
        (package, if self.project.resolver == Resolver::One { Side::Target } else { side })
    }

    /// `None` if the package is not used on that side.
    pub fn of(&self, (package, side): Node) -> Option<&BTreeSet<&'a str>> {
        self.enabled.get(&self.node(package, side))
    }

    /// The side on which the dependency of `edge` is built.
    fn side_of(&self, edge: &Edge, from: Side) -> Side {
        let for_host = edge.declared.kind == Some(Purpose::Build) || self.project.packages[edge.to].is_macro();
        if for_host { Side::Host } else { from }
    }

    fn fits_platform(&self, edge: &Edge, from: Side) -> bool {
        let side = if edge.declared.kind == Some(Purpose::Build) { Side::Host } else { from };
        edge.condition.as_ref().is_none_or(|condition| self.project.platform(side).matches(condition))
    }

    /// The dependencies that `package` is built with, of every kind, each with its own side.
    pub fn dependencies(&self, (package, side): Node) -> Vec<(&'a Edge, Side)> {
        let is_on = |edge: &Edge| self.optional.contains(&(self.node(package, side), edge.name()));
        let edges = self.project.packages[package].edges.iter();
        let used = edges.filter(|edge| self.fits_platform(edge, side) && (!edge.declared.optional || is_on(edge)));
        used.map(|edge| (edge, self.side_of(edge, side))).collect()
    }

    /// The dependencies whose features count, whether or not they are optional.
    fn counting(&self, (package, side): Node) -> Vec<(&'a Edge, Node)> {
        let unifies_all = self.project.resolver == Resolver::One;
        let develops = self.roots.contains(&package) && (unifies_all || self.development == Development::With);
        let counts = |edge: &&Edge| {
            (unifies_all || self.fits_platform(edge, side)) && (develops || edge.declared.kind != Some(Purpose::Dev))
        };
        let edges = self.project.packages[package].edges.iter().filter(counts);
        edges.map(|edge| (edge, self.node(edge.to, self.side_of(edge, side)))).collect()
    }

    fn add_package(&mut self, node: Node, wanted: &[&'a str]) {
        self.enabled.entry(node).or_default();
        wanted.iter().for_each(|value| self.add_value(node, value));
        if self.visited.insert(node) {
            for (edge, to) in self.counting(node).into_iter().filter(|(edge, _)| !edge.declared.optional) {
                self.add_edge(edge, to);
            }
        }
    }

    fn add_edge(&mut self, edge: &'a Edge, to: Node) {
        let mut wanted: Vec<&str> = edge.declared.features.iter().map(String::as_str).collect();
        wanted.extend(edge.declared.uses_default_features.then_some("default"));
        self.add_package(to, &wanted);
    }

    /// Turns on an entry of a list of features. A feature that the package lacks, such as `default`, does nothing.
    fn add_value(&mut self, node: Node, value: &'a str) {
        if let Some(dependency) = value.strip_prefix("dep:") {
            self.add_optional(node, dependency);
        } else if let Some((dependency, feature)) = value.split_once('/') {
            self.add_feature_of(node, dependency, feature);
        } else if let Some(implied) = self.project.packages[node.0].features.get(value)
            && self.enabled.entry(node).or_default().insert(value)
        {
            implied.iter().for_each(|value| self.add_value(node, value));
        }
    }

    fn add_optional(&mut self, node: Node, name: &'a str) {
        self.optional.insert((node, name));
        let waiting = self.waiting.remove(&(node, name)).unwrap_or_default();
        for (edge, to) in self.counting(node).into_iter().filter(|(edge, _)| edge.name() == name) {
            waiting.iter().for_each(|feature| self.add_value(to, feature));
            self.add_edge(edge, to);
        }
    }

    fn add_feature_of(&mut self, node: Node, dependency: &'a str, feature: &'a str) {
        let name = dependency.trim_end_matches('?');
        let is_weak = name != dependency;
        for (edge, to) in self.counting(node).into_iter().filter(|(edge, _)| edge.name() == name) {
            if edge.declared.optional && is_weak && !self.optional.contains(&(node, name)) {
                self.waiting.entry((node, name)).or_default().push(feature);
                continue;
            }
            if edge.declared.optional && !is_weak {
                self.add_optional(node, name);
                self.add_value(node, name);
            }
            self.add_value(to, feature);
        }
    }

    /// Whether an entry of `required-features` is met.
    pub fn meets(&self, node: Node, required: &str) -> bool {
        let has = |node, feature| self.of(node).is_some_and(|enabled| enabled.contains(feature));
        let Some((name, feature)) = required.split_once('/') else { return has(node, required) };
        self.dependencies(node).iter().any(|(edge, side)| edge.name() == name && has((edge.to, *side), feature))
    }
}
