//! Finding all mentions of a local, or of an entry of an imported file, and giving them another name.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

use lsp_types::TextEdit;
use serde_json::{Value, json};

use super::document::{Document, range_of};
use crate::inspect::check::{Checker, View};
use tenon_base::text::quoted;
use tenon_base::{leak, path};
use tenon_expr::justlang::{Importer, Location};
use tenon_syntax::justlang::{self, Entry, MemberUse, Mentions, Module, Owner, Word, is_identifier, mentions};
use tenon_syntax::{Place, Source};

/// A file in Justlang, with what its imports lead to.
struct Parsed {
    mentions: Mentions<'static>,
    /// By where the import's path is written.
    imported: BTreeMap<u32, &'static Module>,
}

/// The definition of a name, and the other places that mention it.
pub struct Occurrences {
    pub definition: Place,
    pub uses: Vec<Place>,
    /// The other keys of its map, if it is an entry of one.
    siblings: Vec<Word>,
    /// A place that may mention it too, although only evaluation would tell.
    doubtful: Option<Place>,
}

impl Parsed {
    /// The entries of the map that `owner` stands for, as far as they are written out.
    fn entries(&self, owner: Owner<'static>) -> &'static [Entry] {
        match owner {
            Owner::Map(entries) => entries,
            Owner::Import(path) => self.imported.get(&path.place.start).map_or(&[], |module| module.entries()),
            Owner::Unknown => &[],
        }
    }

    /// The entry that `member` stands for, if that shows.
    fn entry(&self, member: &MemberUse<'static>) -> Option<&'static Entry> {
        self.entries(member.owner).iter().rfind(|it| it.name().is_some_and(|key| key.text == member.key.text))
    }
}

impl Document {
    /// `module`, which lies at `location` as `view` sees it, and all that it imports and `seen` lacks.
    fn with_imports(&self, view: View, start: (&'static Module, Location), seen: &mut HashSet<PathBuf>) -> Vec<Parsed> {
        let (importer, mut pending, mut all) =
            (self.analyser.importer(view.role, view.repository), vec![start], Vec::new());
        while let Some((module, location)) = pending.pop() {
            if !self.file_at(module.root.place).is_some_and(|file| seen.insert(file)) {
                continue;
            }
            let mut parsed = Parsed { mentions: mentions(&module.root), imported: BTreeMap::new() };
            for path in &parsed.mentions.imports {
                let mut candidates = location.candidates(&path.text).unwrap_or_default().into_iter();
                if let Some(found) = candidates.find_map(|it| Some((importer.module(it).ok()??, it))) {
                    parsed.imported.insert(path.place.start, found.0);
                    pending.push(found);
                }
            }
            all.push(parsed);
        }
        all
    }

    /// This file first, then the description files of the workspace in Justlang and what they import.
    fn justlang_files(&self, own: &'static Module) -> Vec<Parsed> {
        let located = |view: View| Location::own(&path::join(&view.module, "file"));
        let mut seen = HashSet::new();
        let mut all = self.with_imports(self.views[0], (own, located(self.views[0])), &mut seen);
        for view in Checker::new(self.analyser).workspace_files().unwrap_or_default().into_iter().flatten() {
            if let Some(module) = self.analyser.syntax_of(view.role, view.repository, view.module) {
                all.extend(self.with_imports(view, (module, located(view)), &mut seen));
            }
        }
        all
    }

    fn is_same(&self, left: Place, right: Place) -> bool {
        left.start == right.start && self.file_at(left) == self.file_at(right)
    }

    /// Those of the local, parameter or entry whose name starts at `start`.
    pub fn occurrences(&self, start: u32) -> Option<Occurrences> {
        let module = leak(self.parsed()?);
        let files = self.justlang_files(module);
        let own = files.first()?;
        let all_members = || files.iter().flat_map(|file| file.mentions.members.iter().map(move |it| (it, file)));
        // Each of these is a mention of an entry, with that entry and its map.
        let members = || all_members().filter_map(|(it, file)| Some((it, file.entry(it)?, file.entries(it.owner))));
        let parameters_of = |entry: &'static Entry| {
            let mut aliases = files.iter().flat_map(|file| &file.mentions.aliases);
            let alias = aliases.find(|(it, _)| self.is_same(it.key.place(), entry.key.place()));
            alias.map_or(&entry.value, |(_, value)| value).parameters()
        };
        if let Some(binder) = own.mentions.names.iter().find(|it| it.name.place.start == start).and_then(|it| it.binder)
        {
            let is_it = |other: Word| other.place.start == binder.place.start;
            let uses = own.mentions.names.iter().filter(|it| it.binder.is_some_and(is_it) && !is_it(it.name));
            let has_it = |entry| parameters_of(entry).iter().any(|it| self.is_same(it.binder.name.place, binder.place));
            let arguments = members().filter(|(_, entry, _)| has_it(entry)).flat_map(|(member, ..)| &member.arguments);
            let uses = uses.map(|it| &it.name).chain(arguments.filter(|name| name.text == binder.text));
            let of_unknown =
                all_members().filter(|(it, file)| file.entry(it).is_none_or(|it| parameters_of(it).is_empty()));
            let loose = files.iter().flat_map(|file| &file.mentions.loose_arguments);
            let doubtful = loose.chain(of_unknown.flat_map(|(it, _)| &it.arguments)).find(|it| it.text == binder.text);
            return Some(Occurrences {
                definition: binder.place,
                uses: uses.map(|it| it.place).collect(),
                siblings: Vec::new(),
                doubtful: doubtful.filter(|_| own.mentions.parameters.iter().copied().any(is_it)).map(|it| it.place),
            });
        }
        let here = Place { source: self.source, start, end: start };
        let is_here = |entry: &&Entry| entry.name().is_some_and(|key| self.is_same(key.place, here));
        let exported =
            self.is_imported.then(|| module.entries()).and_then(|map| Some((map.iter().find(is_here)?, map)));
        let mentioned = || members().find(|(member, entry, _)| self.is_same(member.key.place, here) || is_here(entry));
        let (entry, map) = exported.or_else(|| mentioned().map(|(_, entry, map)| (entry, map)))?;
        let definition = entry.key.place();
        let uses = members().filter(|(_, entry, _)| self.is_same(entry.key.place(), definition));
        let siblings = map.iter().filter_map(Entry::name).filter(|key| key.place.start != definition.start).collect();
        let name = entry.name()?.text;
        let doubtful = all_members().find(|(it, file)| it.key.text == name && file.entry(it).is_none());
        let (uses, doubtful) = (uses.map(|(it, ..)| it.key.place).collect(), doubtful.map(|(it, _)| it.key.place));
        Some(Occurrences { definition, uses, siblings, doubtful })
    }

    /// The edits that give `found` the name `new`, or why that cannot be done.
    pub fn rename(&self, found: &Occurrences, new: &str) -> Result<Value, String> {
        if !is_identifier(new) {
            return Err(format!("{} cannot be a name", quoted(new)));
        }
        if self.file_at(found.definition).is_none_or(|file| file.starts_with(&self.copies)) {
            return Err("this is defined in a repository that cannot be edited".to_owned());
        }
        if let Some(place) = found.doubtful {
            return Err(format!("only evaluation would show whether the name at {place} means this too"));
        }
        let places = Vec::from_iter([found.definition].into_iter().chain(found.uses.iter().copied()));
        if found.siblings.iter().any(|key| key.text.as_str() == new) || self.changes_meaning(&places, new) {
            return Err(format!("the name {} is in use here", quoted(new)));
        }
        let mut changes: BTreeMap<String, Vec<TextEdit>> = BTreeMap::new();
        for place in places {
            let new_text = if place.text().starts_with(['\'', '"']) { justlang::quote(new) } else { new.to_owned() };
            let Some(location) = self.location(place) else { continue };
            changes.entry(location.uri.to_string()).or_default().push(TextEdit { range: range_of(place), new_text });
        }
        Ok(json!({"changes": changes}))
    }

    /// Whether a name of this file would stand for something else with `new` at `places`.
    fn changes_meaning(&self, places: &[Place], new: &str) -> bool {
        let mut own =
            Vec::from_iter(places.iter().filter(|it| std::ptr::eq(it.source, self.source) && is_identifier(it.text())));
        own.sort_by_key(|place| std::cmp::Reverse(place.start));
        let mut text = self.text().to_owned();
        own.iter().for_each(|place| text.replace_range(place.start as usize..place.end as usize, new));
        // For each mention of a name, this gives the position of its binder among them.
        let binders = |source: &'static Source| {
            let names = justlang::name_uses(&justlang::parse(source).ok()?.root);
            let positions = BTreeMap::from_iter(names.iter().enumerate().map(|(at, it)| (it.name.place.start, at)));
            Some(Vec::from_iter(names.iter().map(|it| it.binder.map(|binder| positions[&binder.place.start]))))
        };
        binders(self.source) != binders(leak(Source { name: String::new(), text }))
    }
}
