//! Which repositories are needed: those of the workspace's description, and those that its dependencies describe.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;

use foldhash::HashMap;

use super::description::{Base, Known, Source, Special, Text, Wanted, present};
use super::pinned::Pinned;
use super::{Coverage, Options};
use tenon_base::text::{quoted, suggest};
use tenon_repo::{Config, LIBRARY, RepositorySpec, Role, RootSpec};
use tenon_syntax::{Diagnostic, Json, Kind, Member};

type Result<T> = std::result::Result<T, Diagnostic>;

/// The most repositories that dependencies may bring in.
const MAX_FOLLOWED: usize = 10_000;

/// An entry of one of the descriptions, of which the workspace's has the number 0.
#[derive(Clone, Copy)]
struct Entry {
    description: usize,
    member: &'static Member,
}

impl Entry {
    fn key(self) -> (usize, Text) {
        (self.description, self.member.key.as_str())
    }
}

#[derive(Default)]
pub struct Plan {
    /// The configuration of the repositories, which has no roots yet.
    pub config: Config,
    pub wanted: Vec<Wanted>,
    /// Which repository has which of `wanted` in which role.
    pub uses: Vec<(String, Role, usize)>,
    /// The repositories whose own descriptions have not been looked for yet, each with its root among `wanted`.
    pub unfollowed: Vec<(String, usize)>,
    /// Each with the repository that it is the description of.
    descriptions: Vec<(&'static Known, String)>,
    /// The global name of each entry that has been met, and where in `wanted` its root is.
    names: HashMap<(usize, Text), String>,
    numbers: HashMap<(usize, Text), usize>,
    /// What dependencies have pinned, each with its entry and its global name.
    pins: Vec<(Pinned, Entry, String)>,
    /// The files in which dependencies describe the targets of their own dependencies, as `tenon add` writes them.
    overlays: HashMap<(usize, Text), Vec<u8>>,
    pending: VecDeque<(Entry, String)>,
    /// The folders that stand in for repositories, by their global names.
    overrides: BTreeMap<String, PathBuf>,
}

impl Plan {
    pub fn read(json: &'static Json, main: Option<&str>, coverage: Coverage, options: &Options) -> Result<Plan> {
        let known = Known::read(json, Base::Folder(options.base.clone()))?;
        let main = match main {
            Some(main) => known.get(main).map_err(|error| error.note("--main names it"))?,
            None => known.main()?,
        };
        let global = |name: &String| {
            main.value.get("bindings").and_then(|it| it.get(name)?.as_str()).map_or(name.clone(), str::to_owned)
        };
        let overrides = options.overrides.iter().map(|(name, folder)| (global(name), folder.clone())).collect();
        let mut plan = Plan { descriptions: vec![(known, main.key.to_string())], overrides, ..Plan::default() };
        plan.config.main = Some(main.key.to_string());
        for member in known.members.values().filter(|it| coverage == Coverage::All || it.key == main.key) {
            plan.name(Entry { description: 0, member })?;
        }
        plan.add_pending().map(|()| plan)
    }

    /// Fails if a folder was to stand in for a repository that there is not.
    pub fn check_overrides(&self) -> Result<()> {
        let names = || self.config.repositories.keys();
        let Some(stray) = self.overrides.keys().find(|name| names().all(|known| known != *name)) else { return Ok(()) };
        let error =
            Diagnostic::error(format!("--override names {}, but the build uses no such repository", quoted(stray)));
        Err(error.help(suggest(stray, names())).help("`tenon query repos` lists them".to_owned()))
    }

    /// Whether the description at the top of the root `number` could be one that has not been read.
    pub fn may_describe(&self, number: usize) -> bool {
        let is_read = |path: &PathBuf| {
            self.descriptions.iter().any(|(it, _)| matches!(&it.base, Base::Folder(base) if base == path))
        };
        match &self.wanted[number].source {
            Source::Given(RootSpec::Folder { path, .. }) | Source::Folder(path) => !is_read(path),
            Source::Commit(..) | Source::WithSubmodules(..) | Source::Archive(..) => true,
            _ => false,
        }
    }

    /// Gives the repository `name`, whose root is `number`, what its own description `json` says and it lacks.
    /// `read` gives the files of that root.
    pub fn follow(
        &mut self,
        name: &str,
        number: usize,
        json: &'static Json,
        read: impl Fn(&str) -> Option<Vec<u8>>,
    ) -> Result<()> {
        let base = match &self.wanted[number].source {
            Source::Given(RootSpec::Folder { path, .. }) | Source::Folder(path) => Base::Folder(path.clone()),
            fetched => Base::Inside(fetched.clone()),
        };
        let (known, description) = (Known::read(json, base)?, self.descriptions.len());
        let main = known.main()?;
        self.descriptions.push((known, name.to_owned()));
        self.names.insert((description, main.key.as_str()), name.to_owned());
        for member in known.members.values() {
            let text = |key| member.value.get(key).and_then(Json::as_str);
            let file = text("target_file_name").filter(|_| text("target_root") == Some(main.key.as_str()));
            self.overlays.extend(file.and_then(&read).map(|bytes| ((description, member.key.as_str()), bytes)));
        }
        // Where its main repository is only a part of it, the rest of that entry says nothing about the whole.
        let is_whole = known.root_of(main).is_ok_and(|(_, root)| {
            root.get("path").and_then(Json::as_str).is_some_and(|path| tenon_base::path::normalise(path) == ".")
        });
        let has_own_layout = |plan: &Plan| {
            let has_root = plan.uses.iter().any(|(user, role, _)| user == name && *role != Role::Sources);
            has_root || plan.config.repositories[name].file_names.iter().any(Option::is_some)
        };
        if is_whole {
            self.numbers.insert((description, main.key.as_str()), number);
        }
        let entry = Entry { description, member: main };
        if is_whole && !has_own_layout(self) {
            self.add_roots(entry, name, &Role::ALL[1..])?;
            self.spec(name).file_names = RepositorySpec::without_roots(&main.value, main.key_place)?.file_names;
        }
        self.add_bindings(entry, name)?;
        self.add_pending()
    }

    fn spec(&mut self, name: &str) -> &mut RepositorySpec {
        self.config.repositories.entry(name.to_owned()).or_default()
    }

    /// The global name of `entry`. A repository that is new is queued.
    fn name(&mut self, entry: Entry) -> Result<String> {
        if let Some(name) = self.names.get(&entry.key()) {
            return Ok(name.clone());
        }
        let name = match entry.description {
            0 => entry.member.key.to_string(),
            _ => self.name_of_followed(entry)?,
        };
        if !self.config.repositories.contains_key(&name) {
            self.spec(&name);
            self.pending.push_back((entry, name.clone()));
        }
        self.names.insert(entry.key(), name.clone());
        Ok(name)
    }

    /// The repository that stands for what a dependency describes: the workspace's, an earlier one, or a new one.
    fn name_of_followed(&mut self, entry: Entry) -> Result<String> {
        let ((known, owner), (workspace, main)) = (self.descriptions[entry.description].clone(), &self.descriptions[0]);
        let (workspace, key) = (*workspace, entry.member.key.as_str());
        if self.names.len() > workspace.members.len() + MAX_FOLLOWED {
            return Err(Diagnostic::error(format!("the dependencies describe more than {MAX_FOLLOWED} repositories")));
        }
        let is_free = |name: &String| {
            name != LIBRARY
                && !workspace.members.contains_key(name.as_str())
                && !self.config.repositories.contains_key(name)
        };
        let nested =
            std::iter::successors(Some(format!("{owner}/{key}")), |name| Some(format!("{name}'"))).find(is_free);
        let Some(pin) = Pinned::of(known, entry.member) else { return Ok(nested.unwrap_or_default()) };
        let others = || workspace.members.values().copied().filter(|member| *member.key != **main);
        let with_pin = |is_it: &dyn Fn(&Pinned) -> bool| {
            others().find(|it| Pinned::of(workspace, it).is_some_and(|own| is_it(&own)))
        };
        let of_workspace = others().find(|member| member.key == entry.member.key);
        let of_workspace = of_workspace
            .or_else(|| with_pin(&|own| own.is_alike(&pin)))
            .or_else(|| with_pin(&|own| own.has_same_origin(&pin)));
        if let Some(member) = of_workspace {
            let own = Pinned::of(workspace, member);
            if own.as_ref().is_none_or(|own| !own.is_alike(&pin)) {
                let own = own.map_or("as it describes it".to_owned(), |own| format!("at {own}"));
                let (owner, name) = (quoted(&owner), quoted(&member.key));
                self.config.conflicts.push(format!(
                    "{owner} pins {} at {pin}, and gets the workspace's {name} {own}\n  \
                     = help: to say that this is meant, add {}: {name} to the \"bindings\" of {owner}",
                    quoted(key),
                    quoted(key),
                ));
            }
            return self.name(Entry { description: 0, member });
        }
        let is_same = |(other, at, _): &&(Pinned, Entry, String)| {
            at.description != entry.description && other.is_alike(&pin) && self.can_stand_for(*at, entry)
        };
        if let Some((.., name)) = self.pins.iter().find(is_same) {
            return Ok(name.clone());
        }
        let name = Some(key.to_owned()).filter(is_free).or(nested).unwrap_or_default();
        self.pins.push((pin, entry, name.clone()));
        Ok(name)
    }

    /// Whether `one` has the file names and further roots of `other`, and its bindings with the same pins.
    fn can_stand_for(&self, one: Entry, other: Entry) -> bool {
        let pin_of = |entry: Entry, name: Option<&'static Json>| {
            let known = self.descriptions[entry.description].0;
            Pinned::of(known, known.named(name?).ok()?)
        };
        let agree = |ours, theirs| pin_of(one, ours).zip(pin_of(other, theirs)).is_some_and(|(a, b)| a.is_alike(&b));
        let both = |key: &str| [one, other].map(|entry| present(&entry.member.value, key));
        let has_layout = |role: &Role| {
            let [ours, theirs] = [one, other].map(|entry| {
                let root = present(&entry.member.value, &format!("{}_root", role.word()));
                root.filter(|name| name.as_str() != Some(entry.member.key.as_str()))
            });
            let names = both(&format!("{}_file_name", role.word())).map(|name| name.and_then(Json::as_str));
            names[0] == names[1] && (ours.or(theirs).is_none() || agree(ours, theirs))
        };
        let has_binding = |binding: &'static Member| {
            let ours = one.member.value.get("bindings").and_then(|bindings| bindings.get(&binding.key));
            binding.key.as_str() == LIBRARY || agree(ours, Some(&binding.value))
        };
        let bindings = other.member.value.members_at("bindings").unwrap_or_default();
        let overlays = self.overlays.get(&one.key()).zip(self.overlays.get(&other.key()));
        let roles = &Role::ALL[1 + usize::from(overlays.is_some_and(|(ours, theirs)| ours == theirs))..];
        roles.iter().all(has_layout) && bindings.into_iter().all(has_binding)
    }

    fn add_pending(&mut self) -> Result<()> {
        while let Some((entry, name)) = self.pending.pop_front() {
            self.add(entry, &name)
                .map_err(|error| error.note(format!("while reading repository {}", quoted(&name))))?;
        }
        Ok(())
    }

    fn add(&mut self, entry: Entry, name: &str) -> Result<()> {
        let (Member { key_place, value, .. }, known) = (entry.member, self.descriptions[entry.description].0);
        let origin = self.overrides.get(name).map(|folder| format!("{} (--override)", folder.display()));
        let origin = origin.or_else(|| Some(Pinned::describe(known.root_of(entry.member).ok()?.1)));
        let spec = RepositorySpec::without_roots(value, *key_place)?;
        *self.spec(name) = RepositorySpec { bindings: BTreeMap::new(), origin, ..spec };
        self.add_bindings(entry, name)?;
        let first = self.uses.len();
        self.add_roots(entry, name, &Role::ALL)?;
        match present(value, "follow") {
            None | Some(Json { kind: Kind::Bool(true), .. }) => {
                self.unfollowed.push((name.to_owned(), self.uses[first].2))
            }
            Some(Json { kind: Kind::Bool(false), .. }) => {}
            Some(other) => return Err(other.must_be("\"follow\"", "true or false")),
        }
        Ok(())
    }

    /// Gives the repository `name` the bindings of `entry` that it lacks.
    fn add_bindings(&mut self, entry: Entry, name: &str) -> Result<()> {
        let known = self.descriptions[entry.description].0;
        for binding in entry.member.value.members_at("bindings")? {
            let (local, member) = (binding.key.to_string(), known.named(&binding.value)?);
            if self.spec(name).bindings.contains_key(&local) || entry.description > 0 && local == LIBRARY {
                continue;
            }
            match known.check_reach(member) {
                Ok(()) => {
                    let global = self.name(Entry { member, ..entry })?;
                    self.spec(name).bindings.insert(local, global);
                }
                Err(why) => {
                    self.config.conflicts.push(format!("{} gets no {}: {}", quoted(name), quoted(&local), why.body()))
                }
            }
        }
        // Libraries of different rule sets do not fit together, so all that is followed has the workspace's.
        let rules = self.config.repositories[&self.descriptions[0].1].bindings.get(LIBRARY).cloned();
        if let Some(rules) = rules.filter(|_| entry.description > 0) {
            self.spec(name).bindings.entry(LIBRARY.to_owned()).or_insert(rules);
        }
        Ok(())
    }

    fn add_roots(&mut self, entry: Entry, name: &str, roles: &[Role]) -> Result<()> {
        let known = self.descriptions[entry.description].0;
        for &role in roles {
            let giver = match present(&entry.member.value, &format!("{}_root", role.word())) {
                _ if role == Role::Sources => entry.member,
                Some(name) => known.named(name)?,
                None => continue,
            };
            let (owner, root) = known.root_of(giver)?;
            let global = |member| {
                let of_workspace = || (entry.description == 0).then(|| Entry { member, ..entry }.key().1);
                self.names.get(&Entry { member, ..entry }.key()).map(String::as_str).or_else(of_workspace)
            };
            let overridden =
                [giver, owner].into_iter().find_map(|it| Some((it, self.overrides.get(global(it)?)?.clone())));
            let key = Entry { member: overridden.as_ref().map_or(owner, |it| it.0), ..entry }.key();
            if !self.numbers.contains_key(&key) {
                let wanted = match overridden {
                    Some((member, folder)) => stand_in(member, root, folder),
                    None => known.wanted(owner, root, &mut |member| self.name(Entry { member, ..entry }))?,
                };
                self.numbers.insert(key, self.wanted.len());
                self.wanted.push(wanted);
            }
            self.uses.push((name.to_owned(), role, self.numbers[&key]));
        }
        Ok(())
    }
}

/// The `checkout` in the place of `root`. It may be that of the whole, where the root is only a folder.
fn stand_in(member: &Member, root: &Json, checkout: PathBuf) -> Wanted {
    let inner =
        root.get("subdir").and_then(Json::as_str).map(|subdir| checkout.join(subdir).components().collect::<PathBuf>());
    let path = inner.filter(|inner| inner.is_dir()).unwrap_or(checkout);
    let source = Source::Given(RootSpec::Folder { path, ignore_special: false });
    Wanted { name: member.key.as_str(), place: member.key_place, source, special: Special::Keep }
}
