//! Adding a dependency to a workspace's description of repositories, and moving the pins in it.
//!
//! All is fetched before any file is written, so a failure leaves the workspace as it was.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde_json::{Value, json};

use super::{Error, RepositoriesSpec, Result};
use tenon_base::path;
use tenon_base::text::{hide_credentials, quoted, suggest};
use tenon_fetch::{Pinner, Reference, Say, Setup, is_description};
use tenon_repo::{EntryKind, LIBRARY, Role, mend};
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
    Git { url: &'a str, reference: Reference<'a> },
    Archive { url: &'a str },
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
}

pub struct Dependencies<'a> {
    pub file: PathBuf,
    editor: Editor,
    spec: &'a RepositoriesSpec,
    /// What relative paths in the description start from.
    base: PathBuf,
    store: &'a Arc<Store>,
    progress: Say<'a>,
}

fn text_at<'j>(root: &'j Json, key: &str) -> &'j str {
    root.get(key).and_then(Json::as_str).unwrap_or_default()
}

/// What the root `root` is pinned to, for people to read.
fn describe_pin(root: &Json) -> String {
    let short = |key| text_at(root, key).chars().take(12).collect::<String>();
    match text_at(root, "type") {
        "git" => format!("{} ({})", text_at(root, "branch"), short("commit")),
        _ => {
            let hash = if root.get("content").is_some() { short("content") } else { short("sha256") };
            format!("{} ({hash})", hide_credentials(text_at(root, "fetch")))
        }
    }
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
        let bytes = if file.exists() { std::fs::read(&file).cannot("read", &file)? } else { NEW_DESCRIPTION.into() };
        let root = tenon_syntax::parse(file.display().to_string(), bytes)?.root;
        if !is_description(&root) {
            let error = Diagnostic::error(format!("{} does not describe repositories", file.display()));
            return Err(error.help("name another file with --repos".to_owned()).into());
        }
        Ok(Dependencies { file, editor: Editor::new(root), spec, base, store, progress })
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
    fn fetch(&self, name: &str) -> Result<Vec<(String, EntryKind)>> {
        let alone = json!({"repositories": {name: {"repository": self.root_of(name).to_serde()}}});
        let description =
            tenon_syntax::parse(format!("the new entry {}", quoted(name)), format!("{alone:#}").into())?.root;
        let setup = Setup::new(
            &description,
            Some(name),
            tenon_fetch::Coverage::ReachedFromMain,
            self.spec.options(&self.base)?,
            self.store,
        )?;
        let config = setup.config(self.progress)?;
        let Some(root) = config.repositories[name].root(Role::Sources) else { return Ok(Vec::new()) };
        Ok(mend::open(root, None)?.list("")?)
    }

    /// Makes the only folder of the archive `name` its root, if that is all that the archive holds.
    fn enter_only_folder(&mut self, name: &str) -> Result<()> {
        if self.root_of(name).get("subdir").is_some() {
            self.set(name, &["repository", "subdir"], ".")?;
        }
        if let [(folder, EntryKind::Folder)] = &self.fetch(name)?[..] {
            self.set(name, &["repository", "subdir"], folder.as_str())?;
        }
        Ok(())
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
            self.enter_only_folder(name)?;
        }
        let brings_targets = self.fetch(name)?.iter().any(|(entry, _)| entry == "TARGETS");
        // A rule set has no use for targets at its top.
        let targets_file = (!brings_targets && name != LIBRARY).then(|| format!("TARGETS.{name}"));
        if let Some(file_name) = &targets_file {
            self.set(name, &["target_root"], main)?;
            self.set(name, &["target_file_name"], file_name.as_str())?;
        }
        if let Some(rules) = self.repository(main).and_then(|main| main.get("bindings")?.get(LIBRARY)?.as_str()) {
            self.set(name, &["bindings", LIBRARY], rules)?;
        }
        self.set(main, &["bindings", name], name)?;

        self.save()?;
        let top = self.base.join(text_at(self.root_of(main), "path"));
        if let Some(file) = targets_file.as_ref().map(|name| top.join(name)).filter(|file| !file.exists()) {
            write_whole(&file, STARTING_TARGETS)?;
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
        let mut all = Vec::new();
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
            all.push(Moved { name: candidate.to_owned(), before, after: describe_pin(self.root_of(candidate)) });
        }
        if all.iter().any(|moved| moved.before != moved.after) {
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
        let subdir = text_at(self.root_of(name), "subdir").to_owned();
        // These describe the old file.
        for key in ["sha512", "distfile", "mirrors"] {
            if self.root_of(name).get(key).is_some() {
                self.set(name, &["repository", key], Value::Null)?;
            }
        }
        for (key, value) in [("fetch", url), ("content", &pin.git_blob), ("sha256", &pin.sha256)] {
            self.set(name, &["repository", key], value)?;
        }
        if !matches!(&*subdir, "" | ".") {
            // The top folder of an archive is mostly named after the version.
            self.enter_only_folder(name)?;
            let new_top = text_at(self.root_of(name), "subdir");
            let below = subdir.split_once('/').map_or("", |(_, below)| below);
            let moved = if new_top == "." { subdir.clone() } else { path::join(new_top, below) };
            self.set(name, &["repository", "subdir"], moved)?;
        }
        self.fetch(name).map(drop)
    }

    fn save(&self) -> Result<()> {
        write_whole(&self.file, self.editor.text())
    }
}

/// Replaces the file that `path` leads to in one step, keeping its mode.
fn write_whole(path: &Path, text: &str) -> Result<()> {
    let path = path.canonicalize().or_else(|_| std::path::absolute(path)).cannot("resolve", path)?;
    let usual = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    let mode = path.metadata().map_or(usual, |old| old.permissions());
    let folder = path.parent().unwrap_or(&path);
    let mut file = tempfile::Builder::new().permissions(mode).tempfile_in(folder).cannot("write", &path)?;
    file.write_all(text.as_bytes()).cannot("write", &path)?;
    file.persist(&path).cannot("write", &path)?;
    Ok(())
}
