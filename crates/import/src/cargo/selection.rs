//! Which members of a workspace a request selects.

use std::collections::BTreeSet;
use std::path::Path;

use super::project::Project;
use super::{Modules, Reads, Result, Scope};
use tenon_base::text::{quoted, suggest};
use tenon_syntax::Diagnostic;

impl Project<'_> {
    /// The member that `folder` lies in.
    pub fn member_around(&self, folder: &str) -> Option<usize> {
        let holds = |member: &usize| Path::new(folder).starts_with(&self.origins[*member].path);
        self.members.iter().copied().filter(holds).max_by_key(|member| self.origins[*member].path.len())
    }

    /// A hand-written target may use any member, so a label that can name one selects them all.
    pub(super) fn select(&self, default_members: Vec<usize>, reads: &mut Reads) -> Result<Vec<usize>> {
        let names = &self.request.options.packages;
        if names.is_empty() {
            return Ok(self.select_by_labels(default_members, reads));
        }
        let find = |name: &String| {
            let known = self.members.iter().map(|member| &self.packages[*member].name);
            let unknown = || Diagnostic::error(format!("the workspace has no package {}", quoted(name)));
            self.member_named(name).ok_or_else(|| unknown().help(suggest(name, known)))
        };
        Ok(Vec::from_iter(names.iter().map(find).collect::<Result<BTreeSet<_>>>()?))
    }

    fn member_named(&self, name: &str) -> Option<usize> {
        self.members.iter().copied().find(|member| self.packages[*member].name == name)
    }

    /// The members that `word` may be about in `folder`.
    fn members_meant(&self, folder: &str, word: &str) -> Vec<usize> {
        let stem = word.strip_suffix("-test").or(word.strip_suffix("-doctest")).unwrap_or(word);
        let has_target =
            |member: &usize| self.packages[*member].targets.iter().any(|it| it.name == word || it.name == stem);
        match self.member_around(folder).filter(has_target).or(self.member_named(word)) {
            Some(member) => vec![member],
            None if self.members.iter().any(has_target) => self.members.iter().copied().filter(has_target).collect(),
            None => Vec::from_iter(self.member_around(folder)),
        }
    }

    fn select_by_labels(&self, default_members: Vec<usize>, reads: &mut Reads) -> Vec<usize> {
        let path = |member: usize| self.origins[member].path.as_str();
        let patterns = match self.request.scope {
            Scope::Workspace => return self.members.clone(),
            Scope::Around(folder) => {
                let member = self.member_around(folder).filter(|member| !path(*member).is_empty());
                return member.map_or(default_members, |member| vec![member]);
            }
            Scope::Modules(patterns) => patterns,
        };
        let mut selected = BTreeSet::new();
        for pattern in patterns {
            let members = self.members.iter().copied();
            let matching: Vec<usize> = match pattern {
                Modules::Exact(module) => members.filter(|member| path(*member) == module).collect(),
                Modules::Around(folder) => self.member_around(folder).into_iter().collect(),
                Modules::Word(folder, word) => self.members_meant(folder, word),
                Modules::Below(top) => members.filter(|member| Path::new(path(*member)).starts_with(top)).collect(),
            };
            if matching.is_empty() || matching.iter().any(|member| self.has_own_targets(*member, reads)) {
                return self.members.clone();
            }
            selected.extend(matching);
        }
        selected.into_iter().collect()
    }

    /// Whether the folder of `member` has a hand-written targets file.
    pub fn has_own_targets(&self, member: usize, reads: &mut Reads) -> bool {
        reads.exists(&self.packages[member].folder().join("TARGETS"))
    }
}
