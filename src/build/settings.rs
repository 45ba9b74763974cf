//! How actions are to be run, and the engine that follows from it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::{Events, Workspace};
use tenon_action::inheritance::UNSELECTED_PACKAGES;
use tenon_action::job::HAS_STDIN;
use tenon_action::variables::Caller;
use tenon_exec::{Engine, Options, ReadSets, Slots};
use tenon_remote::Remote;
use tenon_repo::{Dialect, OUTPUT_FOLDER, RootSpec};
use tenon_sandbox::in_place::Stdin;
use tenon_sandbox::{Checkout, Sandbox, in_place};

const DEFAULT_CACHE_SIZE: u64 = 20 << 30;

#[derive(Clone)]
pub struct Settings {
    pub options: Options,
    /// Its number of slots is the number of actions that run at once.
    pub sandbox: tenon_sandbox::Settings,
    /// How many bytes the running actions may claim together.
    pub memory: u64,
    /// The jobserver of a GNU make that started tenon.
    pub jobserver: Option<jobserver::Client>,
    pub remote: Option<tenon_remote::settings::Settings>,
    pub read_sets: ReadSets,
    /// For every action but tests, which may have their own.
    pub timeout: Option<Duration>,
    pub max_cache_size: Option<u64>,
    /// Whether export targets are written to the target-level cache.
    pub caches_exports: bool,
    /// The settings that are part of every key, for people to read.
    pub description: String,
}

impl Settings {
    /// The size that the store in `folder` is kept within.
    pub(super) fn cache_size(&self, folder: &Path) -> u64 {
        self.max_cache_size.unwrap_or_else(|| {
            let disk = rustix::fs::statvfs(folder).map_or(0, |disk| disk.f_blocks * disk.f_frsize);
            if disk == 0 { DEFAULT_CACHE_SIZE } else { DEFAULT_CACHE_SIZE.min(disk / 2) }
        })
    }

    /// Starts no process and creates no file.
    pub(super) fn engine(&self, workspace: &Workspace, events: &Arc<dyn Events>) -> Engine {
        let store = &workspace.store;
        let mut sandbox = self.sandbox.clone();
        let private = sandbox.hidden.iter().cloned().chain([store.build_root(), store.folder()].map(Into::into));
        let outputs = (workspace.config.dialect != Dialect::Justbuild).then(|| workspace.top().join(OUTPUT_FOLDER));
        sandbox.checkout = Checkout::new(&workspace.folder, outputs, private.collect());
        let roots = workspace.config.repositories.values().flat_map(|spec| spec.roots.iter().flatten());
        sandbox.hidden.extend(roots.filter_map(|root| match root {
            RootSpec::Folder { path, .. } => Some(path.clone()),
            _ => None,
        }));
        sandbox.hidden.extend([&workspace.folder, store.build_root(), store.folder()].map(Into::into));
        let text = |word: &std::ffi::OsString| word.to_string_lossy().into_owned();
        let environment = workspace.spec.repositories.environment.iter();
        let environment = BTreeMap::from_iter(environment.map(|(name, value)| (text(name), text(value))));
        if let Some((top, layout)) = workspace.build_folder()
            && let Some(settings) = workspace.spec.in_place.settings(&[&top, &layout.path], environment.clone())
        {
            let unlisted = settings.roots.all().next().map(|top| Path::new(top).join(OUTPUT_FOLDER));
            sandbox.in_place = in_place::Settings { build_folder: Some(layout), unlisted, ..settings };
            let variables = &mut sandbox.in_place.variables;
            // Where the user stands has no part in the results, and each command's shell sets this anew.
            variables.set("PWD", "/");
            let unselected = workspace.cargo_members().into_iter().flatten().filter(|member| !member.is_selected);
            variables.set(UNSELECTED_PACKAGES, &unselected.fold(":".to_owned(), |list, it| list + &it.name + ":"));
            if Stdin::of_this_process() == Stdin::Data {
                variables.set(HAS_STDIN, "1");
            }
        }
        let caller = Caller::new(environment).with_secrets_of(&sandbox.in_place.variables);
        let slots = Slots::new(sandbox.slots, self.memory, self.jobserver.clone());
        let events = events.clone();
        let warn = Box::new(move |text: &str| events.warning(text));
        let remote = self.remote.clone().map(|settings| Remote::new(settings, Arc::clone(store), warn));
        let mut engine = Engine::new(Arc::clone(store), Sandbox::new(sandbox, Arc::clone(store)), slots, remote);
        engine.read_sets = self.read_sets;
        engine.timeout = self.timeout;
        engine.caller = caller;
        engine
    }
}
