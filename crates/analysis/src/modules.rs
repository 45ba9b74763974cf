//! Finding the modules of a repository.

use rayon::prelude::*;

use super::{Analyser, Result};
use tenon_base::{Sym, path};
use tenon_repo::{EntryKind, Role, Root};

/// Listing fewer folders takes less time than waking a thread for them.
const FOLDERS_FOR_A_THREAD: usize = 16;

/// What a walk learns in one folder.
#[derive(Default)]
struct Visited {
    /// Whether it has each of the files that are looked for.
    has_names: Vec<bool>,
    /// The paths of the folders to go on to.
    inner: Vec<String>,
}

impl Analyser {
    /// The modules at and below `top` that have a file for `role`, sorted.
    pub fn modules_below(&self, role: Role, repository: Sym, top: Sym) -> Result<Vec<Sym>> {
        Ok(self.modules_by_role(&[role], repository, top)?.remove(0))
    }

    /// Likewise for each of `roles`. A root that serves several is walked once.
    pub fn modules_by_role(&self, roles: &[Role], repository: Sym, top: Sym) -> Result<Vec<Vec<Sym>>> {
        let spec = &self.repositories.get(repository)?.spec;
        let names = Vec::from_iter(roles.iter().map(|role| spec.file_name(*role)));
        let mut walks: Vec<(&Root, Vec<Vec<Sym>>)> = Vec::new();
        let of_role = |(at, role): (usize, &Role)| {
            let root = self.repositories.root(repository, *role)?;
            let walk = walks.iter().position(|(walked, _)| std::ptr::eq(*walked, root)).unwrap_or(walks.len());
            if walk == walks.len() {
                walks.push((root, self.folders_with(root, top, &names)?));
            }
            Ok(std::mem::take(&mut walks[walk].1[at]))
        };
        roles.iter().enumerate().map(of_role).collect()
    }

    /// For each of `names`, the sorted folders at and below `top` that have such a file.
    fn folders_with(&self, root: &Root, top: Sym, names: &[&str]) -> Result<Vec<Vec<Sym>>> {
        let visit = |folder: &String| -> Result<Visited> {
            let entries = self.list_without_outputs(root, folder)?.unwrap_or_default();
            let has = |wanted: &str| entries.iter().any(|(name, kind)| name == wanted && *kind != EntryKind::Folder);
            if *folder != *top && has("ROOT") {
                return Ok(Visited::default());
            }
            let inner = entries.iter().filter(|(name, kind)| *kind == EntryKind::Folder && name != ".git");
            Ok(Visited {
                has_names: names.iter().map(|name| has(name)).collect(),
                inner: inner.map(|(name, _)| path::join(folder, name)).collect(),
            })
        };
        let (mut found, mut level) = (vec![Vec::new(); names.len()], vec![top.to_string()]);
        while !level.is_empty() {
            // Errors are gathered too, so that the one reported does not depend on which thread is first.
            let visited: Vec<Result<Visited>> =
                level.par_iter().with_min_len(FOLDERS_FOR_A_THREAD).map(visit).collect();
            for (folder, visited) in std::mem::take(&mut level).into_iter().zip(visited) {
                let Visited { has_names, inner } = visited?;
                found.iter_mut().zip(has_names).for_each(|(found, has)| found.extend(has.then(|| Sym::new(&folder))));
                level.extend(inner);
            }
        }
        found.iter_mut().for_each(|folders| folders.sort_unstable());
        Ok(found)
    }
}
