//! Adding a dependency to a workspace's description of repositories, and moving the pins in it.
//!
//! All is fetched before any file is written, so a failure leaves the workspace as it was.

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use serde_json::{Value, json};

use super::{Error, RepositoriesSpec, Result, user_file};
use tenon_base::path;
use tenon_base::text::{hide_credentials, quoted, suggest};
use tenon_fetch::{Pinner, Reference, Say, Setup, describe_pin, is_description};
use tenon_repo::{EntryKind, FixedTree, LIBRARY, Role, mend};
use tenon_store::{IoContext, Store};
use tenon_syntax::{Diagnostic, Editor, Json};

const NEW_DESCRIPTION: &str = r#"{
  "main": "main",
  "repositories": {
    "main": {
      "repository": {"type": "file", "path": "."}
    }
  }
}
"#;

/// The targets file for a dependency that has none.
const STARTING_TARGETS: &str = r#"// The targets of a dependency that brings none. The paths here are relative to its top.
{
  // All its files, as one tree.
  tree: { type: 'install', deps: [['TREE', null, '.']] },
}
"#;

/// Where a dependency comes from.
#[derive(Clone, Copy)]
pub enum Origin<'a> {
    Git {
        url: &'a str,
        reference: Reference<'a>,
    },
    Archive {
        url: &'a str,
    },
    /// A lockfile of Python, by its path from the description's folder.
    PythonLock {
        path: &'a str,
    },
}

pub struct Addition<'a> {
    pub name: &'a str,
    pub origin: Origin<'a>,
    /// The folder to take as the root. For an archive it is otherwise its only folder, if that is all it holds.
    pub subdir: Option<&'a str>,
    pub submodules: bool,
}

pub struct Added {
    /// What it is pinned to, for people to read.
    pub pin: String,
    /// The name of the targets file in the workspace that describes it, if it brings none.
    pub targets_file: Option<String>,
}

/// One pin, before and after an update, for people to read.
pub struct Moved {
    pub name: String,
    pub before: String,
    pub after: String,
    /// Whether it now has targets files of its own, while its entry still points at the one that `add` wrote.
    pub has_hidden_targets: bool,
}

pub struct Dependencies<'a> {
    pub file: PathBuf,
    editor: Editor,
    /// What the file held when it was read, if it was there.
    original: Option<Vec<u8>>,
    /// Keeps other runs of `add` and `update` waiting.
    _lock: Option<File>,
    spec: &'a RepositoriesSpec,
    /// What relative paths in the description start from.
    base: PathBuf,
    store: &'a Arc<Store>,
    progress: Say<'a>,
}

fn text_at<'j>(root: &'j Json, key: &str) -> &'j str {
    root.get(key).and_then(Json::as_str).unwrap_or_default()
}

type Listing = Vec<(String, EntryKind)>;

fn only_folder(listing: &Listing) -> Option<&str> {
    if let [(folder, EntryKind::Folder)] = &listing[..] { Some(folder) } else { None }
}

/// The name of a folder such as `zlib-1.3` without its version.
fn stem(folder: &str) -> &str {
    folder.rsplit_once('-').map_or(folder.trim_end_matches(|it: char| !it.is_alphabetic()), |(stem, _)| stem)
}

/// `url` as it may be committed. The user goes too, since it may be a token, unless it is the account for SSH.
pub fn without_credentials(url: &str) -> String {
    let account = url.split_once("://").filter(|(scheme, _)| scheme.contains("ssh"));
    let account = account.and_then(|(_, rest)| rest.split([':', '@']).next());
    let kept = account.map_or("://".to_owned(), |account| format!("://{account}@"));
    hide_credentials(url).replace("://***@", &kept)
}

/// Whether a file called `name` lies anywhere in `tree`.
fn has_file(tree: &dyn FixedTree, name: &str) -> Result<bool> {
    let mut folders = std::collections::VecDeque::from([String::new()]);
    while let Some(folder) = folders.pop_front() {
        for (entry, kind) in tree.list(&folder)? {
            match kind {
                EntryKind::Folder => folders.push_back(path::join(&folder, &entry)),
                _ if entry == name => return Ok(true),
                _ => {}
            }
        }
    }
    Ok(false)
}

impl<'a> Dependencies<'a> {
    /// Reads the workspace's description, or starts one in memory.
    pub fn open(spec: &'a RepositoriesSpec, store: &'a Arc<Store>, progress: Say<'a>) -> Result<Dependencies<'a>> {
        let (file, base) = match (&spec.description_file, &spec.folder) {
            (Some(file), _) => (file.clone(), PathBuf::from(".")),
            (None, Some(top)) => {
                let places = RepositoriesSpec::USUAL_PLACES.map(|place| top.join(place));
                (places.iter().find(|place| place.exists()).unwrap_or(&places[0]).clone(), top.clone())
            }
            (None, None) => return Err(super::repositories::no_workspace()),
        };
        let lock = user_file::lock(&file);
        let original = file.exists().then(|| std::fs::read(&file)).transpose().cannot("read", &file)?;
        let bytes = original.clone().unwrap_or_else(|| NEW_DESCRIPTION.into());
        let root = tenon_syntax::parse(file.display().to_string(), bytes)?.root;
        if !is_description(&root) {
            let error = Diagnostic::error(format!("{} does not describe repositories", file.display()));
            return Err(error.help("name another file with --repos".to_owned()).into());
        }
        Ok(Dependencies { file, editor: Editor::new(root), original, _lock: lock, spec, base, store, progress })
    }

    fn pinner(&self) -> Result<Pinner<'a>> {
        Ok(Pinner::new(self.spec.options(&self.base)?, self.store, self.progress))
    }

    fn repository(&self, name: &str) -> Option<&Json> {
        self.editor.root().get("repositories")?.get(name)
    }

    fn names(&self) -> Result<Vec<&'static str>> {
        Ok(self.editor.root().members_at("repositories")?.iter().map(|member| member.key.as_str()).collect())
    }

    fn root_of(&self, name: &str) -> &Json {
        self.repository(name).and_then(|repository| repository.get("repository")).unwrap_or(self.editor.root())
    }

    fn set(&mut self, name: &str, path: &[&str], value: impl Into<Value>) -> Result<()> {
        Ok(self.editor.set(&[&["repositories", name], path].concat(), value.into())?)
    }

    /// Fetches the root of `name` as it is described now, and lists its top.
    fn fetch(&self, name: &str) -> Result<Listing> {
        Ok(self.fetch_root(name, self.root_of(name).to_serde())?.list("")?)
    }

    /// Likewise, with `subdir` in place of the folder that is described.
    fn list(&self, name: &str, subdir: &str) -> Result<Listing> {
        let mut root = self.root_of(name).to_serde();
        root["subdir"] = subdir.into();
        Ok(self.fetch_root(name, root)?.list("")?)
    }

    fn fetch_root(&self, name: &str, root: Value) -> Result<Box<dyn FixedTree>> {
        let alone = json!({"repositories": {name: {"repository": root}}});
        let description =
            tenon_syntax::parse(format!("the new entry {}", quoted(name)), format!("{alone:#}").into())?.root;
        let setup = Setup::new(
            description,
            Some(name),
            tenon_fetch::Coverage::ReachedFromMain,
            self.spec.options(&self.base)?,
            self.store,
        )?;
        let config = setup.config(self.progress)?;
        Ok(mend::open(config.repositories[name].root(Role::Sources).expect("setup gives each its root"), None)?)
    }

    fn main_name(&self) -> Result<&'a str> {
        let names = self.names()?;
        let named = self.spec.main.as_deref().or(self.editor.root().get("main").and_then(Json::as_str));
        let main = named.or(names.first().copied()).unwrap_or_default();
        self.check_known(main).map(|()| main)
    }

    fn check_known(&self, name: &str) -> Result<()> {
        if self.repository(name).is_some() {
            return Ok(());
        }
        let error = Diagnostic::error(format!("{} has no repository {}", self.file.display(), quoted(name)));
        Err(Error::usage(error.help(suggest(name, self.names()?)).body()))
    }

    pub fn add(mut self, Addition { name, origin, subdir, submodules }: Addition) -> Result<Added> {
        let main = self.main_name()?;
        if !path::is_plain(name) || name.contains(|letter: char| letter == '/' || letter.is_control()) {
            return Err(Error::usage(format!("{} cannot be the name of a dependency", quoted(name))));
        }
        let binding = self.repository(main).and_then(|main| main.get("bindings")?.get(name));
        if let Some(taken) = self.repository(name).or(binding) {
            let error = Diagnostic::error(format!("the name {} is taken", quoted(name))).at(taken.place);
            return Err(Error::usage(
                error.help("choose another, or move its pin with `tenon update`".to_owned()).body(),
            ));
        }
        let mut root = match origin {
            Origin::Git { url, reference } => {
                let pin = self.pinner()?.commit(name, url, reference)?;
                json!({"type": "git", "repository": url, "branch": pin.name, "commit": pin.commit})
            }
            Origin::Archive { url } => {
                let pin = self.pinner()?.file(name, url)?;
                // tenon goes by the content, but just-mr has to be told.
                let kind = if url.ends_with(".zip") || url.ends_with(".7z") { "zip" } else { "archive" };
                json!({"type": kind, "fetch": url, "content": pin.git_blob, "sha256": pin.sha256})
            }
            Origin::PythonLock { path } => json!({"type": "python lock", "path": path}),
        };
        if let Some(subdir) = subdir {
            root["subdir"] = subdir.into();
        }
        if submodules {
            root["pragma"] = json!({"submodules": true});
        }
        if self.editor.root().get("main").is_none() {
            // Otherwise the first name in sorted order is the main one, which the new name may become.
            self.editor.set(&["main"], self.names()?[0].into())?;
        }
        self.set(name, &[], json!({"repository": root}))?;
        if matches!(origin, Origin::Archive { .. }) && subdir.is_none() {
            let listing = self.fetch(name)?;
            only_folder(&listing).map_or(Ok(()), |folder| self.set(name, &["repository", "subdir"], folder))?;
        }
        let brings_targets = has_file(&*self.fetch_root(name, self.root_of(name).to_serde())?, "TARGETS")?;
        // A rule set has no use for targets at its top.
        let targets_file = (!brings_targets && name != LIBRARY).then(|| format!("TARGETS.{name}"));
        if let Some(file_name) = &targets_file {
            self.set(name, &["target_root"], main)?;
            self.set(name, &["target_file_name"], file_name.as_str())?;
            // Its rules and expressions would otherwise be looked for where its targets are.
            self.set(name, &["rule_root"], name)?;
        }
        if let Some(rules) = self.repository(main).and_then(|main| main.get("bindings")?.get(LIBRARY)?.as_str())
            && !matches!(origin, Origin::PythonLock { .. })
        {
            self.set(name, &["bindings", LIBRARY], rules)?;
        }
        self.set(main, &["bindings", name], name)?;
        match origin {
            Origin::Git { url, .. } => self.set(name, &["repository", "repository"], without_credentials(url))?,
            Origin::Archive { url } => self.set(name, &["repository", "fetch"], without_credentials(url))?,
            Origin::PythonLock { .. } => {}
        }

        self.save()?;
        let top = self.base.join(text_at(self.root_of(main), "path"));
        if let Some(file) = targets_file.as_ref().map(|name| top.join(name)).filter(|file| !file.exists()) {
            user_file::replace(&file, None, STARTING_TARGETS).cannot("write", &file)?;
        }
        Ok(Added { pin: describe_pin(self.root_of(name)), targets_file })
    }

    /// Moves the pin of `name`, or of every git repository, to where its branch or tag points now. With a `reference`
    /// or an `archive`, it moves there instead.
    pub fn update(
        mut self,
        name: Option<&str>,
        reference: Option<Reference>,
        archive: Option<&str>,
    ) -> Result<Vec<Moved>> {
        name.map_or(Ok(()), |name| self.check_known(name))?;
        let (mut all, before_all) = (Vec::new(), self.editor.root().to_serde());
        for candidate in self.names()?.into_iter().filter(|candidate| name.is_none_or(|name| name == *candidate)) {
            let before = describe_pin(self.root_of(candidate));
            let refuse = |why: &str| Err(Error::usage(format!("the repository {} {why}", quoted(candidate))));
            match (text_at(self.root_of(candidate), "type"), archive) {
                ("git", None) => self.update_commit(candidate, reference)?,
                ("archive" | "zip", Some(url)) => self.update_archive(candidate, url)?,
                _ if name.is_none() => continue,
                ("git", Some(_)) => return refuse("comes from git, so pass --tag or --branch"),
                ("archive" | "zip", None) => return refuse("is an archive, so name the new one with --archive"),
                _ => return refuse("is neither a commit nor an archive, so it has no pin"),
            }
            let file_name = self.repository(candidate).and_then(|it| it.get("target_file_name")?.as_str());
            let has_hidden_targets = file_name == Some(&format!("TARGETS.{candidate}"))
                && has_file(&*self.fetch_root(candidate, self.root_of(candidate).to_serde())?, "TARGETS")?;
            let after = describe_pin(self.root_of(candidate));
            all.push(Moved { name: candidate.to_owned(), before, after, has_hidden_targets });
        }
        if self.editor.root().to_serde() != before_all {
            self.save()?;
        }
        Ok(all)
    }

    fn update_commit(&mut self, name: &str, reference: Option<Reference>) -> Result<()> {
        let root = self.root_of(name);
        let reference = reference.unwrap_or(Reference::BranchOrTag(text_at(root, "branch")));
        let pin = self.pinner()?.commit(name, text_at(root, "repository"), reference)?;
        self.set(name, &["repository", "branch"], pin.name)?;
        self.set(name, &["repository", "commit"], pin.commit)?;
        self.fetch(name).map(drop)
    }

    fn update_archive(&mut self, name: &str, url: &str) -> Result<()> {
        let pin = self.pinner()?.file(name, url)?;
        let subdir = path::normalise(&format!("./{}", text_at(self.root_of(name), "subdir"))).to_string();
        // The old archive may no longer be had.
        let old_top = self.list(name, ".");
        let old_root = if old_top.is_ok() { self.fetch(name).unwrap_or_default() } else { Listing::new() };
        // These describe the old file.
        for key in ["sha512", "distfile", "mirrors"] {
            if self.root_of(name).get(key).is_some() {
                self.set(name, &["repository", key], Value::Null)?;
            }
        }
        for (key, value) in [("fetch", url), ("content", &pin.git_blob), ("sha256", &pin.sha256)] {
            self.set(name, &["repository", key], value)?;
        }
        let new_top = only_folder(&self.list(name, ".")?).map(str::to_owned);
        let below = subdir.split_once('/').map_or("", |(_, below)| below);
        // The top folder of an archive is mostly named after the version, and may also come or go.
        let had_top = match &old_top {
            Ok(listing) => only_folder(listing).is_some() && subdir != ".",
            Err(_) => !below.is_empty() || new_top.as_deref().is_some_and(|top| stem(top) == stem(&subdir)),
        };
        let inner = [&*subdir].into_iter().chain(had_top.then_some(below));
        let tops = || ["."].into_iter().chain(new_top.as_deref());
        let places =
            inner.flat_map(|inner| tops().map(move |top| path::normalise(&format!("{top}/{inner}")).to_string()));
        let mut found = Vec::new();
        for place in Vec::from_iter(places) {
            // The top of an archive that holds one folder is the root only if it was that before.
            let is_wrapper = place == "." && subdir != "." && new_top.is_some();
            found.extend(self.list(name, &place).ok().filter(|_| !is_wrapper).map(|listing| (place, listing)));
        }
        // The folder that shares the most entries with the old root is taken, and the first one if several do.
        let likeness = |listing: &Listing| listing.iter().filter(|entry| old_root.contains(entry)).count();
        let best = found.into_iter().rev().max_by_key(|(_, listing)| likeness(listing));
        let moved = best.map_or(subdir, |(place, _)| place);
        if moved != "." || self.root_of(name).get("subdir").is_some() {
            self.set(name, &["repository", "subdir"], moved)?;
        }
        self.fetch(name)?;
        self.set(name, &["repository", "fetch"], without_credentials(url))
    }

    fn save(&self) -> Result<()> {
        Ok(user_file::replace(&self.file, self.original.as_deref(), self.editor.text()).cannot("write", &self.file)?)
    }
}
