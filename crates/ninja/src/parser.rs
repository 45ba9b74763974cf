//! Reading the statements of `build.ninja`, and of the files that it names.

use std::borrow::Cow;
use std::path::Path;

use super::lexer::{Error, Lexer, Place, Unexpanded};
use super::manifest::{Edge, EdgeId, Manifest, NodeId, Pool};
use super::variables::{LONGEST_VALUE, RULE_VARIABLES, Rule, Scope, append};
use tenon_base::text::{quoted, suggest};

/// Files may include each other this deep. More is taken for a file that includes itself.
const DEEPEST: usize = 64;

struct Parser<'a> {
    manifest: &'a mut Manifest,
    lexer: Lexer,
    scope: usize,
    depth: usize,
    /// The paths of the present statement.
    paths: Vec<Unexpanded>,
}

impl Manifest {
    /// Reads the file `name` of the build folder `folder`.
    pub fn load(folder: &Path, name: &str) -> Result<Manifest, Error> {
        Manifest::from_lexer(folder, Lexer::open(folder, name)?)
    }

    /// Likewise, but the file's content is given.
    pub fn parse(folder: &Path, name: &str, content: Vec<u8>) -> Result<Manifest, Error> {
        Manifest::from_lexer(folder, Lexer::new(name, content)?)
    }

    fn from_lexer(folder: &Path, lexer: Lexer) -> Result<Manifest, Error> {
        let mut manifest = Manifest {
            folder: folder.to_owned(),
            nodes: Vec::new(),
            edges: Vec::new(),
            pools: vec![Pool { name: "console", depth: 1 }],
            warnings: Vec::new(),
            defaults: Vec::new(),
            by_path: Default::default(),
            rules: vec![Rule { name: "phony", bindings: Vec::new() }],
            scopes: vec![Scope { rules: [("phony", 0)].into_iter().collect(), ..Scope::default() }],
        };
        Parser { manifest: &mut manifest, lexer, scope: 0, depth: 0, paths: Vec::new() }.statements()?;
        Ok(manifest)
    }
}

/// The first two numbers of a version.
pub(super) fn major_and_minor(version: &str) -> (u32, u32) {
    let number = |part: &str| part.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok();
    let mut numbers = version.split('.').map(|part| number(part).unwrap_or(0));
    (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0))
}

fn hint<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    suggest(word, known).map(|hint| format!("; {hint}")).unwrap_or_default()
}

impl Parser<'_> {
    fn statements(&mut self) -> Result<(), Error> {
        while self.lexer.has_statement()? {
            let place = self.lexer.place();
            self.paths.clear();
            match self.lexer.name("a statement")? {
                "build" => self.edge(place)?,
                "rule" => self.rule(place)?,
                "pool" => self.pool(place)?,
                "default" => self.default(place)?,
                "include" => self.include(place, self.scope)?,
                "subninja" => {
                    self.manifest.scopes.push(Scope { parent: Some(self.scope), ..Scope::default() });
                    self.include(place, self.manifest.scopes.len() - 1)?;
                }
                name => self.variable(place, name)?,
            }
        }
        Ok(())
    }

    /// Expands `text` with the variables in `own`, and else with those of the file.
    fn expand(&self, place: Place, text: Unexpanded, own: &[(&str, Cow<str>)]) -> Result<Cow<'static, str>, Error> {
        let value = text.expand(|name, out| {
            let own = own.iter().rfind(|(known, _)| *known == name);
            append(out, own.map_or_else(|| self.manifest.lookup(self.scope, name), |(_, value)| value));
        });
        if value.len() > LONGEST_VALUE { Err(place.error("this value exceeds the limit of 64 MiB")) } else { Ok(value) }
    }

    fn variable(&mut self, place: Place, name: &'static str) -> Result<(), Error> {
        let value = self.lexer.assigned_value()?;
        let value = self.expand(place, value, &[])?;
        if name == "ninja_required_version" && major_and_minor(&value) > major_and_minor(super::VERSION) {
            return Err(place.error(format!("this file needs Ninja {value}, and tenon stands for {}", super::VERSION)));
        }
        self.manifest.scopes[self.scope].variables.insert(name, value);
        Ok(())
    }

    fn include(&mut self, place: Place, scope: usize) -> Result<(), Error> {
        if self.lexer.paths(&mut self.paths)? != 1 {
            return Err(place.error("this statement takes one path"));
        }
        self.lexer.end_line()?;
        let name = self.expand(place, self.paths[0], &[])?;
        if self.depth == DEEPEST {
            return Err(
                place.error(format!("files are included more than {DEEPEST} deep; does {name} include itself?"))
            );
        }
        let lexer = Lexer::open(&self.manifest.folder, &name).map_err(|cause| place.error(cause))?;
        Parser { manifest: self.manifest, lexer, scope, depth: self.depth + 1, paths: Vec::new() }.statements()
    }

    fn default(&mut self, place: Place) -> Result<(), Error> {
        if self.lexer.paths(&mut self.paths)? == 0 {
            return Err(self.lexer.expected("a target"));
        }
        for path in &self.paths {
            let path = self.expand(place, *path, &[])?;
            let unknown = || place.error(format!("unknown target {}", quoted(&path)));
            self.manifest.defaults.push(self.manifest.find(&path).filter(|_| !path.is_empty()).ok_or_else(unknown)?);
        }
        self.lexer.end_line()
    }

    fn pool(&mut self, place: Place) -> Result<(), Error> {
        let (name, mut depth) = (self.lexer.name("the name of a pool")?, None);
        self.lexer.end_line()?;
        if self.manifest.pools.iter().any(|pool| pool.name == name) {
            return Err(place.error(format!("the pool {name} is defined twice")));
        }
        while let Some((place, key, value)) = self.lexer.binding()? {
            if key != "depth" {
                return Err(place.error(format!("a pool has a depth, but no variable {key}")));
            }
            let number = self.expand(place, value, &[])?.trim().parse();
            depth = Some(number.map_err(|_| place.error("the depth of a pool must be a whole number"))?);
        }
        let depth = depth.ok_or_else(|| place.error(format!("the pool {name} has no depth")))?;
        self.manifest.pools.push(Pool { name, depth });
        Ok(())
    }

    fn rule(&mut self, place: Place) -> Result<(), Error> {
        let mut rule = Rule { name: self.lexer.name("the name of a rule")?, bindings: Vec::new() };
        self.lexer.end_line()?;
        while let Some((place, key, value)) = self.lexer.binding()? {
            if !RULE_VARIABLES.contains(&key) {
                return Err(place.error(format!("a rule has no variable {key}{}", hint(key, RULE_VARIABLES))));
            }
            rule.bindings.retain(|(earlier, _)| *earlier != key);
            rule.bindings.push((key, value));
        }
        let has = |key| rule.binding(key).is_some_and(|value| !value.is_empty());
        let problem = match rule.cycle() {
            _ if self.manifest.scopes[self.scope].rules.contains_key(rule.name) => "is defined twice".to_owned(),
            _ if has("rspfile") != has("rspfile_content") => {
                "needs both rspfile and rspfile_content, or neither".to_owned()
            }
            _ if !has("command") => "has no command".to_owned(),
            Some(key) => format!("has a cycle in its variable {key}"),
            None => {
                self.manifest.scopes[self.scope].rules.insert(rule.name, self.manifest.rules.len());
                self.manifest.rules.push(rule);
                return Ok(());
            }
        };
        Err(place.error(format!("the rule {} {problem}", rule.name)))
    }

    /// Reads the paths after `symbol`, if that comes next.
    fn paths_after(&mut self, symbol: &str) -> Result<usize, Error> {
        if self.lexer.take(symbol) { self.lexer.paths(&mut self.paths) } else { Ok(0) }
    }

    fn rule_of_edge(&mut self, place: Place) -> Result<usize, Error> {
        let name = self.lexer.name("the name of a rule")?;
        let rule = self.manifest.scopes_from(self.scope).find_map(|scope| scope.rules.get(name).copied());
        rule.ok_or_else(|| place.error(format!("unknown rule {name}{}", hint(name, self.manifest.rule_names()))))
    }

    fn edge(&mut self, place: Place) -> Result<(), Error> {
        let explicit_outputs = self.lexer.paths(&mut self.paths)?;
        let outputs = explicit_outputs + self.paths_after("|")?;
        if outputs == 0 {
            return Err(self.lexer.expected("an output"));
        }
        self.lexer.expect(":")?;
        let rule = self.rule_of_edge(place)?;
        let explicit_inputs = self.lexer.paths(&mut self.paths)?;
        let inputs = explicit_inputs + self.paths_after("|")?;
        let (order_only, validations) = (self.paths_after("||")?, self.paths_after("|@")?);
        self.lexer.end_line()?;
        let mut bindings = Vec::new();
        while let Some((place, key, value)) = self.lexer.binding()? {
            bindings.push((key, self.expand(place, value, &[])?));
        }

        let mut next = 0;
        let mut nodes = |count: usize| -> Result<Vec<NodeId>, Error> {
            let mut nodes = Vec::with_capacity(count);
            for position in next..next + count {
                let path = self.expand(place, self.paths[position], &bindings)?;
                if path.is_empty() {
                    return Err(place.error("a path of this edge is empty"));
                }
                nodes.push(self.manifest.intern(path));
            }
            next += count;
            Ok(nodes)
        };
        let (outputs, inputs, order_only, validations) =
            (nodes(outputs)?, nodes(inputs)?, nodes(order_only)?, nodes(validations)?);
        let (scope, pool, dyndep) = (self.scope, None, None);
        self.manifest.add(Edge {
            place,
            outputs,
            inputs,
            order_only,
            validations,
            explicit_outputs,
            explicit_inputs,
            pool,
            dyndep,
            rule,
            scope,
            bindings,
        })
    }
}

impl Manifest {
    fn add(&mut self, mut edge: Edge) -> Result<(), Error> {
        if let Some(name) = self.file(&edge, "pool") {
            let pool = self.pools.iter().position(|pool| pool.name == name);
            edge.pool = Some(pool.ok_or_else(|| edge.place.error(format!("unknown pool {name}")))?);
        }
        if let Some(path) = self.file(&edge, "dyndep") {
            let input = self.find(&path).filter(|node| edge.prerequisites().any(|input| input == *node));
            edge.dyndep = Some(
                input.ok_or_else(|| edge.place.error(format!("the dyndep file {path} is no input of this edge")))?,
            );
        }
        // Old versions of CMake wrote such edges.
        if edge.is_phony() && edge.outputs.len() == 1 && edge.prerequisites().any(|input| input == edge.outputs[0]) {
            let own = edge.outputs[0];
            self.warnings.push(format!(
                "{}: the phony target {} is its own input, which is ignored",
                edge.place,
                self.path(own)
            ));
            edge.explicit_inputs -= edge.inputs[..edge.explicit_inputs].iter().filter(|input| **input == own).count();
            edge.inputs.retain(|input| *input != own);
            edge.order_only.retain(|input| *input != own);
        }
        edge.prerequisites().for_each(|input| self.nodes[input.0 as usize].is_used = true);
        let (id, place, outputs) = (EdgeId(self.edges.len() as u32), edge.place, edge.outputs.clone());
        self.edges.push(edge);
        outputs.into_iter().try_for_each(|output| self.set_producer(output, id, place))
    }

    /// `place` is where the file says that `edge` makes `output`.
    pub(super) fn set_producer(&mut self, output: NodeId, edge: EdgeId, place: Place) -> Result<(), Error> {
        match self.nodes[output.0 as usize].producer.replace(edge) {
            Some(other) => Err(place.error(format!(
                "multiple rules generate {}; the first is at {}",
                self.path(output),
                self.edge(other).place
            ))),
            None => Ok(()),
        }
    }
}
