//! The facts that only actions in place have.
//!
//! The host holds still during a build, so each of its paths is examined once. The files that such actions work on do
//! not. A fact about one of those has a path that starts with `@`, as [`Roots::shorten`] gives it, and is examined anew
//! whenever it is checked.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{CWD, FileType};

use super::fact::{Answer, Dating, Fact, Order, Query, Shape};
use super::{Finding, Host, examine, sets};
use tenon_action::roots::Roots;
use tenon_base::programs;
use tenon_store::{Digest, Hasher, Object, Stat};

impl Fact {
    /// Whether the answer may change during a build.
    pub(super) fn is_changeable(&self) -> bool {
        self.query != Query::Library && self.path.as_os_str().as_bytes().starts_with(b"@")
    }
}

fn summary(digest: Digest) -> Answer {
    Answer::new(Shape::File, 0, digest)
}

/// The two paths of a fact about their order. A NUL stands between them.
fn pair(path: &Path) -> impl Iterator<Item = &Path> {
    path.as_os_str().as_bytes().split(|byte| *byte == 0).map(|part| Path::new(OsStr::from_bytes(part)))
}

impl Finding {
    /// The time that the file had when it was examined.
    pub fn modified(&self) -> Option<i128> {
        Some(self.stat?.modified)
    }
}

impl Host {
    fn roots(&self) -> &Roots {
        &self.in_place.roots
    }

    /// The present answer to the question of `fact`.
    pub(super) fn answer_now(&self, fact: &Fact) -> Answer {
        let variables = &self.in_place.variables;
        let name = || fact.path.to_string_lossy();
        let real = |path: &Path| self.roots().lengthen(path).unwrap_or_default();
        match fact.query {
            Query::Roots => summary(Hasher::new("roots 1").texts(Vec::from_iter(self.roots().all())).finish()),
            Query::Environment => summary(variables.digest()),
            Query::Limits => summary(self.in_place.digest_of_limits()),
            Query::Variable => summary(variables.digest_of(&name())),
            Query::VariableHint => {
                Answer::new(Shape::File, variables.digest_of(&name()).0[0].into(), Digest::default())
            }
            Query::OwnProgram => {
                let is_own = variables.get("PATH").is_some_and(|(_, folders)| programs::is_own(&fact.path, folders));
                Answer::bare(if is_own { Shape::Executable } else { Shape::Absent })
            }
            Query::Order => {
                let mut times = pair(&fact.path).map(|path| Some(Stat::at(CWD, real(path)).ok()?.modified));
                let both = times.next().flatten().zip(times.next().flatten());
                both.map_or(Answer::bare(Shape::Absent), |(first, second)| Order::of(first, second).into())
            }
            Query::Dating => examine::dating(&real(&fact.path)).map_or(Answer::bare(Shape::Absent), Answer::from),
            query if fact.is_changeable() => {
                let path = real(&fact.path);
                self.examiner.answer(&path, query, &examine::stat(&path, query)).0
            }
            query => self.find(&fact.path, query).fact.answer,
        }
    }

    /// What a message calls the subject of `fact`.
    pub(super) fn subject_of(&self, fact: &Fact) -> PathBuf {
        let shown = |path: &Path| match path.strip_prefix("@0") {
            Ok(inner) if inner.as_os_str().is_empty() => PathBuf::from("."),
            Ok(inner) => inner.to_owned(),
            Err(_) => self.roots().lengthen(path).unwrap_or(path.to_owned()),
        };
        match fact.query {
            Query::Roots => "the path of the checkout".into(),
            Query::Environment => "the set of variables".into(),
            Query::Limits => "the number of cores, a resource limit or the handling of SIGPIPE".into(),
            Query::Variable | Query::VariableHint => format!("the variable {}", fact.path.display()).into(),
            Query::OwnProgram => format!("the program {}", fact.path.display()).into(),
            Query::Order => {
                let paths = Vec::from_iter(pair(&fact.path).map(|path| shown(path).display().to_string()));
                format!("the order in time of {}", paths.join(" and ")).into()
            }
            _ if fact.is_changeable() => shown(&fact.path),
            _ => fact.path.clone(),
        }
    }

    fn present_fact(&self, path: &str, query: Query) -> Fact {
        let question = Fact { path: path.into(), query, answer: Answer::bare(Shape::Absent) };
        Fact { answer: self.answer_now(&question), ..question }
    }

    /// The fact that the roots lie where they do.
    pub fn fact_of_roots(&self) -> Fact {
        self.present_fact("", Query::Roots)
    }

    pub fn fact_of_limits(&self) -> Fact {
        self.present_fact("", Query::Limits)
    }

    pub fn fact_of_variable(&self, name: &str) -> Fact {
        self.present_fact(name, Query::Variable)
    }

    pub fn fact_of_program(&self, name: &str) -> Fact {
        self.present_fact(name, Query::OwnProgram)
    }

    /// The fact that the variables are as they are, after hints that can tell which one has changed.
    pub fn facts_of_environment(&self) -> impl Iterator<Item = Fact> {
        let hints = self.in_place.variables.counted().map(|name| self.present_fact(name, Query::VariableHint));
        hints.chain([self.present_fact("", Query::Environment)])
    }

    /// The fact that two files, whose times these findings have, are in this order.
    pub fn order_of(&self, first: &Finding, second: &Finding) -> Fact {
        let paths = [first, second].map(|finding| self.roots().shorten(&finding.fact.path).into_os_string());
        let answer = Order::of(first.fact.answer.time(), second.fact.answer.time()).into();
        Fact { path: paths.join(OsStr::new("\0")).into(), query: Query::Order, answer }
    }

    /// The fact about the [`Dating`] that a file had when `finding` was examined.
    pub fn dating_in(&self, finding: &Finding) -> Option<Fact> {
        let stat = finding.stat?;
        let answer = Dating { modified: stat.modified, stamped: stat.last_change().nanoseconds() }.into();
        Some(Fact { path: self.roots().shorten(&finding.fact.path), query: Query::Dating, answer })
    }

    /// The answer that [`Query::Time`] had when `finding` was examined.
    pub fn time_in(&self, finding: &Finding) -> Option<Arc<Finding>> {
        let fact = Fact { path: finding.fact.path.clone(), query: Query::Time, answer: examine::time(&finding.stat?) };
        let id = self.next_id.fetch_add(1, Ordering::SeqCst);
        Some(Arc::new(Finding { id, fact, target: None, ..*finding }))
    }

    /// The listing that `folder` had when its entries in `earlier` were of those kinds, or absent.
    pub fn examine_listing(&self, folder: &Path, earlier: &[(&OsStr, Option<FileType>)]) -> Arc<Finding> {
        let mut finding = self.examine(folder, Query::Kind);
        let fact = &mut Arc::get_mut(&mut finding).expect("the finding is new").fact;
        let listing = examine::listing(folder, b"", earlier);
        fact.answer = listing.map_or(Answer::bare(Shape::Unreadable), |digest| fact.answer.with_digest(digest));
        fact.query = Query::Listing;
        finding
    }

    /// Stores the set of an action in place. Its facts are checked in the order `changeable`, `more`, `of_host`.
    pub fn record_in_place<'a>(
        &self,
        of_host: impl Iterator<Item = &'a Arc<Finding>>,
        changeable: impl Iterator<Item = &'a Arc<Finding>>,
        more: Vec<Fact>,
    ) -> tenon_store::Result<Object> {
        let shortened = |found: &Finding| Fact { path: self.roots().shorten(&found.fact.path), ..found.fact };
        let own = Vec::from_iter(sets::essential(changeable).into_iter().map(shortened).chain(more));
        self.record_after(&own, of_host)
    }

    /// Whether `set` would hold if the paths that its action has `changed` were as they were before.
    pub fn holds_apart_from(&self, set: &Object, changed: &[PathBuf]) -> bool {
        let Ok(facts) = self.all_facts(set) else { return false };
        let real = |fact: &Fact| self.roots().lengthen(&fact.path).filter(|_| fact.is_changeable());
        let mut kinds_before: foldhash::HashMap<&Path, Option<FileType>> =
            changed.iter().map(|path| (path.as_path(), None)).collect();
        let tells_kind = |query| !matches!(query, Query::Writable | Query::Time | Query::Dating | Query::Locked);
        for fact in facts.iter().filter(|fact| tells_kind(fact.query)) {
            if let Some(kind) = real(fact).and_then(|path| kinds_before.get_mut(path.as_path())) {
                *kind = match fact.answer.shape() {
                    Shape::Absent => None,
                    Shape::Folder => Some(FileType::Directory),
                    Shape::Symlink => Some(FileType::Symlink),
                    _ => Some(FileType::RegularFile),
                };
            }
        }
        // What a folder of the action's own making holds is no fact, since the action knew it.
        let is_new_folder =
            |(path, kind): (&&Path, &Option<FileType>)| kind.is_none() && path.is_dir() && !path.is_symlink();
        let has_only_own = |folder: &Path| {
            folder.read_dir().is_ok_and(|all| all.flatten().all(|it| kinds_before.contains_key(&*it.path())))
        };
        if !kinds_before.iter().filter(|entry| is_new_folder(*entry)).all(|(folder, _)| has_only_own(folder)) {
            return false;
        }
        facts.iter().all(|fact| match real(fact) {
            Some(path) if fact.query == Query::Listing && fact.answer.shape() == Shape::Folder => {
                self.has_same_listing(fact, &path, &kinds_before)
            }
            Some(path) if fact.query != Query::Locked && kinds_before.contains_key(path.as_path()) => true,
            _ => fact.difference(&self.answer_now(fact)).is_none(),
        })
    }

    fn has_same_listing(
        &self,
        fact: &Fact,
        folder: &Path,
        kinds_before: &foldhash::HashMap<&Path, Option<FileType>>,
    ) -> bool {
        let inside = kinds_before.iter().filter(|(path, _)| path.parent() == Some(folder));
        let earlier = Vec::from_iter(inside.filter_map(|(path, kind)| Some((path.file_name()?, *kind))));
        examine::listing(folder, b"", &earlier) == Some(fact.answer.digest())
    }

    /// The facts of `set` that are about files, with their real paths.
    pub fn facts_of_files(&self, set: &Object) -> Option<Vec<Fact>> {
        let is_of_file = |fact: &Fact| {
            fact.query.is_about_path() && fact.query != Query::Writable
                || matches!(fact.query, Query::Library | Query::Processor)
        };
        let real = |fact: Fact| {
            if fact.is_changeable() {
                Some(Fact { path: self.roots().lengthen(&fact.path)?, ..fact })
            } else {
                Some(fact)
            }
        };
        self.all_facts(set).ok()?.into_iter().filter(is_of_file).map(real).collect()
    }

    /// The paths that `set` is about, each with whether it was read and not only looked at. Absent ones are left out.
    pub fn paths_in(&self, set: &Object) -> Option<Vec<(PathBuf, bool)>> {
        let mut paths = std::collections::BTreeMap::<PathBuf, bool>::new();
        for fact in self.all_facts(set).ok()? {
            if fact.query.is_about_path() && fact.query != Query::Writable && fact.answer.shape() != Shape::Absent {
                *paths.entry(self.subject_of(&fact)).or_default() |=
                    matches!(fact.query, Query::Content | Query::Tracked | Query::Listing);
            }
        }
        Some(paths.into_iter().collect())
    }
}
