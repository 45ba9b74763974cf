//! Dyndep files, in which a command of the build tells further inputs and outputs of later edges.

use std::borrow::Cow;

use foldhash::HashSet;

use super::lexer::{Error, Lexer, Unexpanded};
use super::manifest::{EdgeId, Manifest, NodeId};
use super::parser::major_and_minor;

fn plain(text: Unexpanded) -> Cow<'static, str> {
    text.expand(|_, _| {})
}

impl Manifest {
    /// Adds what the dyndep file `file` says to the edges that name it. `users` are all of those.
    pub fn load_dyndep(&mut self, file: NodeId, users: &[EdgeId]) -> Result<(), Error> {
        let mut lexer = Lexer::open(&self.folder, self.path(file))?;
        let (has_statement, start) = (lexer.has_statement()?, lexer.place());
        if !has_statement || lexer.name("a statement")? != "ninja_dyndep_version" {
            return Err(start.error("a dyndep file must start with ninja_dyndep_version = 1"));
        }
        if major_and_minor(&plain(lexer.assigned_value()?)) != (1, 0) {
            return Err(start.error("the only version of dyndep files is 1"));
        }
        let mut unmentioned = HashSet::from_iter(users.iter().copied());
        while lexer.has_statement()? {
            self.read_dyndep_statement(&mut lexer, &mut unmentioned)?;
        }
        match unmentioned.into_iter().min().map(|id| self.edge(id)) {
            Some(edge) => Err(edge.place.error(format!(
                "{} is missing from its dyndep file {}",
                self.path(edge.outputs[0]),
                self.path(file)
            ))),
            None => Ok(()),
        }
    }

    fn read_dyndep_statement(&mut self, lexer: &mut Lexer, unmentioned: &mut HashSet<EdgeId>) -> Result<(), Error> {
        let place = lexer.place();
        let malformed = || place.error("a statement here has the form: build OUTPUT | OUTPUTS: dyndep | INPUTS");
        let (mut named, mut outputs, mut inputs) = (Vec::new(), Vec::new(), Vec::new());
        if lexer.name("a statement")? != "build" || lexer.paths(&mut named)? != 1 {
            return Err(malformed());
        }
        if lexer.take("|") {
            lexer.paths(&mut outputs)?;
        }
        if !lexer.take(":") || lexer.name("dyndep")? != "dyndep" {
            return Err(malformed());
        }
        if lexer.take("|") {
            lexer.paths(&mut inputs)?;
        }
        lexer.end_line()?;

        let name = plain(named[0]);
        let edge = self.find(&name).and_then(|node| self.node(node).producer).filter(|edge| unmentioned.remove(edge));
        let id = edge.ok_or_else(|| {
            place.error(format!("{name} is named twice, or is made by no edge that has this dyndep file"))
        })?;
        let [outputs, inputs] =
            [outputs, inputs].map(|paths| Vec::from_iter(paths.into_iter().map(|path| self.intern(plain(path)))));
        outputs.iter().try_for_each(|output| self.set_producer(*output, id, place))?;
        inputs.iter().for_each(|input| self.nodes[input.0 as usize].is_used = true);
        let edge = &mut self.edges[id.0 as usize];
        edge.outputs.extend(outputs);
        edge.inputs.extend(inputs);
        edge.dyndep = None;
        while let Some((place, key, value)) = lexer.binding()? {
            if key != "restat" {
                return Err(place.error(format!("a dyndep file can set restat, but not {key}")));
            }
            edge.bindings.extend(Some((key, plain(value))).filter(|(_, value)| !value.is_empty()));
        }
        Ok(())
    }
}
