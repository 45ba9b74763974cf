//! The declared inputs and outputs of a rule's action that runs in place. Its keys cover those, so they are no facts.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use foldhash::HashSet;

use super::{Found, Ledger};
use crate::in_place::build_folder::is_open_to_all;
use tenon_action::job::{BUILT, Job};
use tenon_action::reads::{Use, Uses};
use tenon_base::path::folders_above;

pub(super) struct Declared {
    build_folder: PathBuf,
    /// The real paths of the inputs and outputs, and of the folders that were made for them.
    paths: HashSet<OsString>,
    /// What the action has used in the build folder, if it is to have a read set.
    uses: Option<Uses>,
}

impl Declared {
    pub fn covers(&self, path: &Path) -> bool {
        self.paths.contains(path.as_os_str())
    }
}

impl Ledger<'_> {
    /// Takes the folder of `job`, and the paths that it has `declared` in the `build_folder`, out of the account.
    pub fn leave_out<'p>(&mut self, job: &Job, build_folder: &Path, declared: impl Iterator<Item = &'p str>) {
        let own = Path::new(job.cwd);
        let mut paths = HashSet::from_iter([own.as_os_str().to_owned()]);
        self.own_folders.insert(own.into());
        for path in declared.map(|path| build_folder.join(path)) {
            let inside = folders_above(&path).take_while(|folder| folder.len() >= build_folder.as_os_str().len());
            let missing = Vec::from_iter(inside.take_while(|folder| !paths.contains(*folder)).map(OsString::from));
            paths.extend(missing.into_iter().chain([path.clone().into()]));
            self.own_folders.insert(path.into());
        }
        for (path, _) in job.inputs.iter().filter(|(_, object)| is_open_to_all(object)) {
            self.own_folders.remove(build_folder.join(path).as_os_str());
        }
        let uses = job.can_have_read_set().then(Uses::default);
        self.declared = Some(Declared { build_folder: build_folder.to_owned(), paths, uses });
    }

    pub(super) fn note_use(&mut self, path: &Path, how: Use) {
        let Some(Declared { build_folder, uses: Some(uses), .. }) = &mut self.declared else { return };
        let inside = path.strip_prefix(build_folder).ok().filter(|inside| inside.starts_with(BUILT));
        inside.and_then(Path::to_str).into_iter().for_each(|inside| uses.add(inside, how));
    }

    /// Notes a look at `path` by an action whose result may serve other checkouts whatever programs it runs.
    pub(super) fn note_look_of_rule(&mut self, path: &Path, found: &Found) {
        self.note_use(path, if *found == Found::Folder { Use::Kind } else { Use::Open });
        // Whoever searches the folders above for a file of settings comes here first.
        let beside = self.settings.roots.all().next().and_then(|checkout| Path::new(checkout).parent());
        let missing = match found {
            Found::Unreachable(end) => end,
            Found::Folder | Found::Link(_) => return,
            _ => path,
        };
        let is_temporary = || crate::view::SHARED_TEMPORARIES.iter().any(|shared| beside == Some(Path::new(shared)));
        let is_of_settings = || missing.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
        self.is_bound |= missing.parent() == beside && (!is_temporary() || is_of_settings());
    }

    pub fn is_of_rule(&self) -> bool {
        self.declared.is_some()
    }

    pub fn take_uses(&mut self) -> Option<Uses> {
        self.declared.as_mut()?.uses.take()
    }

    /// Whether the action has tried to change a path that is not declared.
    pub fn has_changes(&self) -> bool {
        !self.changed_entries.is_empty()
    }
}
