//! The repositories of one request, with their roots opened on demand.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};

use foldhash::HashMap;

use super::embedded::Library;
use super::root::Content;
use super::{
    Config, Folder, LIBRARY, RepositorySpec, Role, Root, RootSpec, SETTINGS_FILE, View, check_settings_version, mend,
};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, leak, lock};
use tenon_store::observe::Observation;
use tenon_store::{Digest, Hasher, Store};
use tenon_syntax::Diagnostic;

pub struct Repository {
    pub spec: RepositorySpec,
    roots: [OnceLock<Result<&'static Root, Diagnostic>>; 4],
    settings_check: OnceLock<Result<(), Diagnostic>>,
}

pub struct Repositories {
    config: Config,
    main: Sym,
    library: Sym,
    by_name: HashMap<Sym, Repository>,
    /// The open roots, by their description and the digest of their view.
    opened: Mutex<HashMap<(RootSpec, Option<Digest>), &'static Root>>,
    store: Arc<Store>,
    embedded: Library,
    /// Where the paths in messages start, if not at the main repository's sources.
    pub shown_from: Option<PathBuf>,
}

impl Repositories {
    pub fn new(config: Config, store: Arc<Store>, embedded: Library) -> Repositories {
        let mut library = LIBRARY.to_owned();
        while config.repositories.contains_key(&library) {
            library.insert_str(0, "tenon-");
        }
        let spec = RepositorySpec { roots: [Some(RootSpec::Library), None, None, None], ..RepositorySpec::default() };
        let by_name = config.repositories.iter().chain([(&library, &spec)]).map(|(name, spec)| {
            (
                Sym::new(name),
                Repository { spec: spec.clone(), roots: Default::default(), settings_check: OnceLock::new() },
            )
        });
        let (main, by_name) = (Sym::new(config.main_name()), by_name.collect());
        Repositories {
            config,
            main,
            library: Sym::new(&library),
            by_name,
            opened: Mutex::default(),
            store,
            embedded,
            shown_from: None,
        }
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn main(&self) -> Sym {
        self.main
    }

    /// The JSON form of the description file at `path`, if that is one of the embedded library.
    pub fn image(&self, name: Sym, role: Role, path: &str) -> Option<&'static [u8]> {
        let is_embedded = self.by_name.get(&name)?.spec.root(role) == Some(&RootSpec::Library);
        self.embedded.image(path).filter(|_| is_embedded)
    }

    /// The repository with the global name `name`.
    pub fn get(&self, name: Sym) -> Result<&Repository, Diagnostic> {
        self.by_name.get(&name).ok_or_else(|| {
            Diagnostic::error(format!("there is no repository {}", quoted(&name)))
                .help(suggest(&name, self.by_name.keys()))
        })
    }

    /// The global name of what `from` calls `local`.
    pub fn bound(&self, from: Sym, local: &str) -> Result<Sym, Diagnostic> {
        let spec = &self.get(from)?.spec;
        match spec.bindings.get(local).map(|global| Sym::new(global)) {
            Some(global) => self.get(global).map(|_| global).map_err(|error| {
                error.note_at(format!("repository {} binds {} to it", quoted(&from), quoted(local)), spec.place)
            }),
            None if local == LIBRARY => Ok(self.library),
            // A file that is imported from another repository names what that one binds by the way there.
            None if let Some((way, last)) = local.rsplit_once('/').filter(|(way, _)| way.len() < 4096) => {
                self.bound(self.bound(from, way)?, last)
            }
            None => {
                Err(Diagnostic::error(format!("repository {} has no binding for {}", quoted(&from), quoted(local)))
                    .note_at("its \"bindings\" say which repositories it may name", spec.place)
                    .help(suggest(local, spec.bindings.keys().map(String::as_str).chain([LIBRARY]))))
            }
        }
    }

    pub fn root(&self, name: Sym, role: Role) -> Result<&'static Root, Diagnostic> {
        let repository = self.get(name)?;
        let open = || {
            let spec = repository.spec.root(role).ok_or("none is given".to_owned());
            spec.and_then(|spec| self.open(name, spec, repository.spec.view(role))).map_err(|cause| {
                let message = format!("cannot open the {} root of repository {}: {cause}", role.word(), quoted(&name));
                Diagnostic::error(message).at(repository.spec.place)
            })
        };
        repository.roots[role as usize].get_or_init(open).clone()
    }

    /// Refuses a repository whose settings say that its targets files were written for another behaviour.
    pub fn check_settings(&self, name: Sym) -> Result<(), Diagnostic> {
        let check = || {
            // The settings belong to the targets files, so their root is asked first.
            for root in [Role::Targets, Role::Sources].into_iter().filter_map(|role| self.root(name, role).ok()) {
                let Ok(Some(bytes)) = root.read(SETTINGS_FILE) else { continue };
                // A file that cannot be parsed declares nothing. The command line reports that of its own workspace.
                let settings = tenon_syntax::parse(root.display(SETTINGS_FILE), bytes);
                return settings.map_or(Ok(()), |document| check_settings_version(&document.root));
            }
            Ok(())
        };
        self.get(name)?.settings_check.get_or_init(check).clone()
    }

    fn open(&self, name: Sym, spec: &RootSpec, view: Option<&Arc<View>>) -> Result<&'static Root, String> {
        let key = (spec.clone(), view.map(|view| view.digest()));
        let mut opened = lock(&self.opened);
        if let Some(root) = opened.get(&key) {
            return Ok(root);
        }
        let mut prefix = format!("@{name}//");
        let (content, ignore_special) = match spec {
            RootSpec::Folder { path, ignore_special } => {
                let inside = self
                    .shown_from
                    .as_ref()
                    .or(self.workspace())
                    .and_then(|workspace| path.strip_prefix(workspace).ok());
                prefix = inside.unwrap_or(path).join("").display().to_string();
                match self.by_name.get(&name).and_then(|repository| repository.spec.stand_ins.get(path)) {
                    Some(stand_in) => (Content::StandIn(stand_in.clone()), *ignore_special),
                    None => (Content::Folder(Folder::open(path)), *ignore_special),
                }
            }
            RootSpec::Git { ignore_special, .. } | RootSpec::Stored { ignore_special, .. } => {
                let mender = self.by_name.get(&name).and_then(|repository| repository.spec.mender.as_ref());
                (Content::Fixed(mend::open(spec, mender).map_err(|error| error.to_string())?), *ignore_special)
            }
            RootSpec::Library => (Content::Fixed(Box::new(self.embedded.clone())), false),
            RootSpec::Computed { .. } | RootSpec::TreeStructure { .. } => {
                return Err("it is computed, and the main repository's bindings do not lead to it".to_owned());
            }
        };
        let root = leak(Root { ignore_special, view: view.cloned(), ..Root::new(content, prefix, self.store.clone()) });
        opened.insert(key, root);
        Ok(root)
    }

    /// The folder that holds the main repository's sources, unless they come from a fixed root.
    pub fn workspace(&self) -> Option<&PathBuf> {
        match self.by_name.get(&self.main)?.spec.root(Role::Sources)? {
            RootSpec::Folder { path, .. } => Some(path),
            _ => None,
        }
    }

    /// What has been read so far, from folders and to find the value that the library has of the host.
    pub fn observations(&self) -> Vec<Observation> {
        let mut all: Vec<_> = lock(&self.opened).values().flat_map(|root| lock(&root.observations).clone()).collect();
        all.extend_from_slice(self.embedded.host.observations());
        all.sort_by(|a, b| (a.folder.as_os_str(), &a.name, a.aspect).cmp(&(b.folder.as_os_str(), &b.name, b.aspect)));
        all
    }

    /// For a repository whose roots are all fixed, as are those of all that it can reach: a digest of that content
    /// and the dialect, which does not depend on global names or on where the content lies.
    pub fn content_key(&self, name: Sym) -> Option<Digest> {
        let mut hasher = Hasher::new("repository 1");
        hasher.digest(&self.embedded.digest()).number(self.config.dialect as u64);
        let mut order = vec![name];
        let mut next = 0;
        while let Some(&current) = order.get(next) {
            let spec = &self.get(current).ok()?.spec;
            for role in Role::ALL {
                if matches!(spec.root(role)?, RootSpec::Folder { .. }) {
                    return None;
                }
                hasher.text(&self.root(current, role).ok()?.identity()?).text(spec.file_name(role));
            }
            for digest in spec.view_digests() {
                hasher.digest(&digest);
            }
            hasher.number(spec.bindings.len() as u64);
            for (local, global) in &spec.bindings {
                let global = Sym::new(global);
                let position = order.iter().position(|seen| *seen == global).unwrap_or(order.len());
                order.extend((position == order.len()).then_some(global));
                hasher.text(local).number(position as u64);
            }
            next += 1;
        }
        Some(hasher.finish())
    }
}
