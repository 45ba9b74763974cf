//! `jst.glob`, which is a name where a name can stand, and the list of its files where a list is needed.

use super::lower::Lowerer;
use super::term::*;
use crate::{Function, Result};
use tenon_base::{Sym, sym};
use tenon_syntax::{Diagnostic, Place};

impl<'a> Lowerer<'a> {
    /// The name of the files that match `pattern` and none of the patterns in `excluded`.
    pub fn glob(&mut self, place: Place, pattern: Term<'a>, excluded: Option<Term<'a>>) -> Result<Term<'a>> {
        let mut parts = vec![Term::string(place, sym!("GLOB")), Term::leaf(place, Form::Null), pattern];
        if let Some(excluded) = excluded {
            self.note_extension(excluded.place, "\"exclude\" of jst.glob");
            let excluded = self.listed(excluded)?;
            let excluded = self.settle(excluded, "\"exclude\" of jst.glob")?;
            match excluded.form {
                Form::List(patterns) => parts.extend(patterns),
                _ => parts.push(excluded),
            }
        }
        let mut name = self.list(place, &parts)?;
        name.facts.is_glob = true;
        Ok(name)
    }

    /// `term`, or the paths of its files if it is a glob. The same goes for each branch of a choice.
    pub fn listed(&mut self, term: Term<'a>) -> Result<Term<'a>> {
        match term.form {
            Form::List([_, _, patterns @ ..]) if term.facts.is_glob => self.files_of(term.place, patterns),
            Form::Code(Code::Construct(function, parts), sort) if term.facts.is_glob => {
                let listed = |&(key, part): &(&'static str, Part<'a>)| match (function, key, part) {
                    (Function::Cond, "cond", Part::Expression(pairs)) => {
                        Ok((key, Part::Expression(self.listed_pairs(pairs)?)))
                    }
                    (_, "then" | "else" | "default", Part::Expression(branch)) => {
                        Ok((key, Part::Expression(self.listed(branch)?)))
                    }
                    _ => Ok((key, part)),
                };
                let parts: Vec<_> = parts.iter().map(listed).collect::<Result<_>>()?;
                Ok(self.construct(term.place, *function, &parts, sort))
            }
            _ if term.facts.is_glob => {
                let error =
                    Diagnostic::error("which glob this is shows only during analysis, so its files are not known");
                Err(error.at(term.place).help("choose the glob with a plain `if`".to_owned()))
            }
            _ => Ok(term),
        }
    }

    fn listed_pairs(&mut self, pairs: Term<'a>) -> Result<Term<'a>> {
        let mut listed = Vec::new();
        for pair in pairs.as_list().unwrap_or_default() {
            listed.push(self.listed_entries(*pair)?);
        }
        self.list(pairs.place, &listed)
    }

    /// `lists`, with each glob in it as the list of its files.
    pub fn listed_entries(&mut self, lists: Term<'a>) -> Result<Term<'a>> {
        let Some(entries) = lists.as_list().filter(|entries| entries.iter().any(|entry| entry.facts.is_glob)) else {
            return Ok(lists);
        };
        let entries: Vec<Term> = entries.iter().map(|entry| self.listed(*entry)).collect::<Result<_>>()?;
        self.list(lists.place, &entries)
    }

    fn files_of(&mut self, place: Place, patterns: &[Term<'a>]) -> Result<Term<'a>> {
        self.note_extension(place, "going through the files of a glob");
        let what = "the pattern of a glob that is gone through";
        let patterns: Vec<Sym> = patterns.iter().map(|it| self.literal_string(*it, what)).collect::<Result<_>>()?;
        let files = self.importer.glob(self.module, &patterns).map_err(|error| error.at(place))?;
        self.list(place, &Vec::from_iter(files.into_iter().map(|file| Term::string(place, file))))
    }
}

/// Whether the value of `code` may be a glob.
pub fn gives_glob(code: &Code) -> bool {
    let is_glob = |term: &Term| term.facts.is_glob;
    let ends_in_glob = |pair: &Term| pair.as_list().and_then(<[Term]>::last).is_some_and(is_glob);
    let part_gives = |function: Function, (key, part): &(&str, Part)| match (function, *key, part) {
        (Function::Cond, "cond", Part::Expression(pairs)) => {
            pairs.as_list().is_some_and(|it| it.iter().any(ends_in_glob))
        }
        (_, "then" | "else" | "default", Part::Expression(branch)) => is_glob(branch),
        _ => false,
    };
    match code {
        Code::Construct(function, parts) => parts.iter().any(|part| part_gives(*function, part)),
        Code::Read(binding) => binding.value.as_ref().is_some_and(is_glob),
        Code::Let(_, body) => is_glob(body),
        Code::Call(..) | Code::Json(_) => false,
    }
}
