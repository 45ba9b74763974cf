//! What kind of thing belongs at the cursor. Completion lists such things, and navigation looks up the one that is there.

use super::cursor::{Cursor, Frame};
use tenon_analysis::{BUILT_IN, Holds, TargetType};
use tenon_base::{Sym, sym};
use tenon_expr::justlang::{Builtin, builtin_named};
use tenon_expr::{Function, Value};
use tenon_repo::Role;
use tenon_syntax::justlang::TokenKind;

pub enum Slot {
    /// The name of a target, a rule or an expression. If that is written as a list, with the index of its bracket.
    Label(Role, Option<usize>),
    /// The key that names a definition.
    OwnName,
    /// A key of a target.
    Field(Option<TargetType>),
    /// A key of a rule or of an expression.
    DefinitionKey,
    /// The argument of `FIELD`.
    FieldName,
    /// The argument of `CALL_EXPRESSION`.
    ImportName,
    Variable,
    Provider,
    /// The `"type"` of a JSON construct.
    Construct,
    ConstructKey(Function),
    /// The path after `import`.
    ImportPath,
    /// The argument of `jst.file` and its like.
    SourcePath,
    /// What follows `name.`.
    Member(&'static str),
    /// A local or a function; at the start of an argument, also a parameter of the function that is called.
    Name(Option<&'static Builtin>),
    Nothing,
}

impl Cursor<'_> {
    /// The function of the JSON construct `frame`.
    fn construct(&self, frame: &Frame) -> Option<Function> {
        let is_definition = self.frames.get(1).is_some_and(|definition| definition.opening >= frame.opening);
        Function::named(self.document.content_at(self.type_of(frame)?)?)
            .filter(|_| self.document.is_json && !is_definition)
    }

    /// The position among the frames of the map that is the definition around the cursor.
    pub fn definition_frame(&self) -> Option<usize> {
        let maps = || (0..self.frames.len()).filter(|position| self.frames[*position].bracket == b'{');
        let is_in_definitions =
            self.frames.first().is_some_and(|top| self.document.top_level().maps.contains(&top.opening));
        let has_type = |position: &usize| self.type_of(&self.frames[*position]).is_some();
        match self.document.role() {
            // A function or a rule test may hold a target anywhere.
            Role::Targets if !self.document.is_json => {
                maps().rfind(has_type).or(maps().nth(usize::from(is_in_definitions)))
            }
            _ => maps().nth(usize::from(is_in_definitions)),
        }
    }

    /// The rule that the target `frame` names.
    fn target_type(&self, frame: &Frame) -> Option<TargetType> {
        let (analyser, name) = (self.document.analyser, self.document.name_at(self.type_of(frame)?)?);
        if let Some(rule) = BUILT_IN.iter().find(|rule| name.as_str() == Some(rule.name)) {
            return Some(TargetType::BuiltIn(rule));
        }
        analyser
            .parse_label(&name, self.document.label(sym!("")))
            .and_then(|label| analyser.rule(label))
            .map(TargetType::Rule)
            .ok()
    }

    /// The rule of the target around the cursor.
    pub fn enclosing_rule(&self) -> Option<TargetType> {
        self.target_type(&self.frames[self.definition_frame()?]).filter(|_| self.document.role() == Role::Targets)
    }

    /// The name under the cursor, which is the list that opens at `list` if there is one.
    pub fn name(&self, list: Option<usize>) -> Option<Value> {
        self.document.name_at(list.or(self.is_on_token.then_some(self.index))?)
    }

    /// The parameter or the key of a function that the cursor is the direct value of.
    fn argument(&self) -> Option<(Function, &'static str)> {
        // The names of `jst.vars` and `env` stand in a list.
        let frame = self.frames.iter().rev().take(2).find(|frame| frame.bracket != b'[')?;
        if let Some(function) = self.construct(frame) {
            return Some((function, frame.key?.as_str()));
        }
        let builtin = builtin_named(&self.callee(frame)?)?;
        let parameter = frame.key.map(Sym::as_str).or(builtin.parameters.get(frame.position).map(|it| it.name))?;
        let known = [Function::Field, Function::Var, Function::Env, Function::CallExpression, Function::DepProvides];
        let is_it = |function: &Function| Builtin::of(*function).is_some_and(|it| it.name == builtin.name);
        known.into_iter().chain([Function::Outs, Function::Runfiles]).find(is_it).map(|function| (function, parameter))
    }

    pub fn slot(&self) -> Slot {
        let (document, text) = (self.document, self.token_text());
        let innermost = self.frames.last();
        let is_word = !self.is_quoted();
        let callee = innermost.and_then(|frame| self.callee(frame));
        match (self.before(1), self.argument()) {
            _ if self.is_on_token && document.kind_at(self.index) == TokenKind::TextBlock => return Slot::Nothing,
            _ if text.starts_with('$') => return Slot::Variable,
            ("import", _) => return Slot::ImportPath,
            (".", _) if is_word => return Slot::Member(self.before(2)),
            _ if is_word && !document.is_json => {}
            (_, Some((Function::Field, "name"))) => return Slot::FieldName,
            (_, Some((Function::CallExpression, "name"))) => return Slot::ImportName,
            (_, Some((Function::Var | Function::Env, "name" | "names" | "vars"))) => return Slot::Variable,
            (_, Some((Function::DepProvides, "provider"))) => return Slot::Provider,
            (_, Some((Function::Outs | Function::Runfiles, "dep"))) => {
                return Slot::Label(Role::Targets, self.list_in(0));
            }
            _ if matches!(callee.as_deref(), Some("jst.file" | "jst.tree" | "jst.symlink")) => return Slot::SourcePath,
            _ => {}
        }
        let in_definition = self.definition_frame().and_then(|position| self.slot_in_definition(position));
        let is_key = innermost.is_some_and(|frame| frame.bracket == b'{' && frame.key.is_none());
        match (in_definition, innermost) {
            (Some(slot), _) => slot,
            _ if text.starts_with('@') && document.role() == Role::Targets => Slot::Label(Role::Targets, None),
            _ if text.starts_with('@') => Slot::Label(Role::Expressions, None),
            (_, Some(frame)) if is_key && document.top_level().maps.contains(&frame.opening) => Slot::OwnName,
            (_, Some(frame)) if is_key => self.construct(frame).map_or(Slot::Nothing, Slot::ConstructKey),
            (_, Some(frame)) if document.is_json && frame.key == Some(sym!("type")) => Slot::Construct,
            _ if is_word && !document.is_json => {
                Slot::Name(callee.filter(|_| matches!(self.before(1), "(" | ",")).and_then(|name| builtin_named(&name)))
            }
            _ => Slot::Nothing,
        }
    }

    /// The bracket of the innermost list, if more than `outer` lists lie directly around the cursor.
    fn list_in(&self, outer: usize) -> Option<usize> {
        let lists = self.frames.iter().rev().take_while(|frame| frame.bracket == b'[').count();
        // The operands of `++` and the pairs of `cond` add a level of lists.
        let holder = self.frames.iter().rev().nth(lists).filter(|frame| self.construct(frame).is_some());
        let extra = match holder.and_then(|frame| frame.key).as_deref() {
            Some("$1") => 1,
            Some("cond" | "case") => 2,
            _ => 0,
        };
        self.frames.last().filter(|_| lists > outer + extra).map(|frame| frame.opening)
    }

    fn slot_in_definition(&self, position: usize) -> Option<Slot> {
        let (frame, role) = (&self.frames[position], self.document.role());
        let inner = &self.frames[position + 1..];
        let Some(key) = frame.key else {
            let slot = if role == Role::Targets { Slot::Field(self.target_type(frame)) } else { Slot::DefinitionKey };
            return inner.is_empty().then_some(slot);
        };
        // Inside a JSON construct only a list or a branch holds names, and elsewhere a word is a local.
        let is_name = match inner.last() {
            Some(last) if self.document.is_json && last.bracket == b'{' => {
                last.key.is_some_and(|key| key != sym!("type")) && (inner.len() == 1 || self.construct(last).is_some())
            }
            Some(last) if last.bracket == b'{' && last.key.is_none() => false,
            _ => self.is_quoted() || !self.is_on_token,
        };
        Some(match (role, key.as_str()) {
            (Role::Targets, "type")
                if is_name || inner.is_empty() && self.document.kind_at(self.index + 1) != TokenKind::Mark(b'.') =>
            {
                Slot::Label(Role::Rules, self.list_in(0))
            }
            _ if !is_name => return None,
            (_, "arguments_config" | "flexible_config" | "config_vars") => Slot::Variable,
            (Role::Targets, _) => match self.target_type(frame)? {
                TargetType::Rule(rule) => {
                    let field = rule.fields_of(Holds::Targets).find(|field| field.name == key)?;
                    Slot::Label(Role::Targets, self.list_in(usize::from(!field.is_single)))
                }
                TargetType::BuiltIn(_) => match key.as_str() {
                    "deps" => Slot::Label(Role::Targets, self.list_in(1)),
                    "dirs" => Slot::Label(Role::Targets, self.list_in(2)),
                    "target" | "files" => Slot::Label(Role::Targets, self.list_in(0)),
                    _ => return None,
                },
            },
            (_, "imports") => Slot::Label(Role::Expressions, self.list_in(0)),
            (_, "implicit") => Slot::Label(Role::Targets, self.list_in(1)),
            _ => return None,
        })
    }
}
