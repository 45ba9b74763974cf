//! Setup: from a description in the format of `just-mr-repository-config(5)` to a [`Config`], fetching what it lacks.
//!
//! Nothing is kept before it has been checked against the hash in the description, and everything appears by one
//! rename, so a kill leaves either all or nothing. Setup runs before every build: a root that is present costs one
//! small read and one `stat`.

mod archive;
mod cache;
mod command;
mod commit;
mod description;
mod distfile;
mod draft;
mod git;
mod http;
mod local;
mod locations;
mod pin;
mod pinned;
mod plan;
mod python;
mod roots;
mod submodules;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use cache::Cache;
pub use description::is_description;
use description::{Source, Wanted};
pub use git::{Git, GitError};
use locations::Locations;
pub use locations::parse_remote;
pub use pin::{Pinner, Reference};
pub use pinned::describe_pin;
use plan::Plan;

use tenon_base::leak;
use tenon_base::text::{hide_credentials, printable, quoted, shorten};
use tenon_repo::{Config, Mender, RootSpec, mend};
use tenon_store::{IoContext, Store};
use tenon_syntax::{Diagnostic, Json};

/// Fetching mostly waits, so this does not depend on the number of cores.
const FETCHES_AT_ONCE: usize = 8;
/// Enough for [`draft::MAX_DEPTH`] levels of recursion in a debug build.
const STACK_BYTES: usize = 32 << 20;

pub use self::cache::{adopt, used};
use tenon_http::Environment;

#[derive(Default)]
pub struct Options {
    /// What relative paths in the description start from. Absolute, like the other paths here.
    pub base: PathBuf,
    /// Use no network and run no command of a `git tree` repository.
    pub offline: bool,
    /// Where to look for archives before downloading them.
    pub distdirs: Vec<PathBuf>,
    /// The user's `.just-local.json`, which need not exist.
    pub locations: Option<PathBuf>,
    /// The variables that `git`, the choice of a proxy and `"inherit env"` go by.
    pub environment: Environment,
    /// Whether the descriptions that dependencies bring are read too.
    pub follows: bool,
    /// The folders to take in the place of repositories, each with the name of one.
    pub overrides: Vec<(String, PathBuf)>,
    /// Reads a lockfile or a description in the user's folders, if not as it is now.
    pub reader: Option<Arc<Reader>>,
}

type Reader = dyn Fn(&Path) -> std::io::Result<Vec<u8>> + Send + Sync;

impl Options {
    fn read(&self, file: &Path) -> std::io::Result<Vec<u8>> {
        self.reader.as_ref().map_or_else(|| std::fs::read(file), |read| read(file))
    }
}

/// The files of a repository that may describe those it needs, in just-mr's order.
pub const DESCRIPTION_FILES: [&str; 2] = ["repos.json", "etc/repos.json"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The description, or the content that it asks for, is wrong.
    Description,
    /// The network, a server, a program or the disk failed.
    Environment,
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub fault: Fault,
    pub diagnostic: Diagnostic,
}

type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    fn bad(message: impl Into<String>) -> Failure {
        Diagnostic::error(message).into()
    }

    fn environment(message: impl Into<String>) -> Failure {
        Failure { fault: Fault::Environment, diagnostic: Diagnostic::error(message) }
    }

    fn with(self, add: impl FnOnce(Diagnostic) -> Diagnostic) -> Failure {
        Failure { diagnostic: add(self.diagnostic), ..self }
    }
}

impl From<Diagnostic> for Failure {
    fn from(diagnostic: Diagnostic) -> Failure {
        Failure { fault: Fault::Description, diagnostic }
    }
}

impl From<tenon_store::Error> for Failure {
    fn from(error: tenon_store::Error) -> Failure {
        match error {
            tenon_store::Error::Refused(why) => Failure::bad(why),
            other => Failure::environment(other.to_string()),
        }
    }
}

/// Shows one line of progress.
pub type Say<'a> = &'a (dyn Fn(&str) + Sync);

/// What all the work of one setup shares.
struct Context {
    options: Options,
    cache: Cache,
    locations: OnceLock<Result<Locations>>,
}

impl Context {
    fn locations(&self) -> Result<&Locations> {
        let read = || Locations::read(self.options.locations.as_deref());
        self.locations.get_or_init(read).as_ref().map_err(Failure::clone)
    }
}

/// The making of one root.
struct Job<'a> {
    context: &'a Context,
    /// The repository, for messages.
    name: &'a str,
    progress: Say<'a>,
    stored: StoredCopy,
}

/// What to do with a copy of a root that was fetched before.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StoredCopy {
    Use,
    /// It is damaged.
    Replace,
}

impl Job<'_> {
    fn report(&self, what: &str) {
        (self.progress)(&format!("repository {}: {}", quoted(self.name), printable(&hide_credentials(what))));
    }

    fn not_fetched(&self, what: &str) -> Failure {
        Failure::environment(format!("{what} has not been fetched, and --offline forbids that"))
            .with(|error| error.help("run `tenon fetch` while the network is there".to_owned()))
    }
}

/// A description whose roots are yet to be made.
pub struct Setup {
    plan: Plan,
    context: Arc<Context>,
    /// Whether every `file` repository is read from its folder, even if a pragma fixes its content.
    has_live_folders: bool,
}

/// Which repositories of a description are set up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    ReachedFromMain,
    All,
}

impl Setup {
    pub fn new(
        json: Json,
        main: Option<&str>,
        coverage: Coverage,
        options: Options,
        store: &Arc<Store>,
    ) -> Result<Setup> {
        let plan = Plan::read(leak(json), main, coverage, &options)?;
        let context = Context { options, cache: Cache::new(store.clone()), locations: OnceLock::new() };
        Ok(Setup { plan, context: Arc::new(context), has_live_folders: false })
    }

    /// The root for each that is wanted, with those that dependencies describe. `make` gives those that take work.
    fn roots(&mut self, make: impl Fn(&Context, &[&Wanted]) -> Result<Vec<RootSpec>>) -> Result<Vec<RootSpec>> {
        let mut roots = Vec::new();
        loop {
            self.make_folders_live();
            let new = &self.plan.wanted[roots.len()..];
            let present = Vec::from_iter(new.iter().map(|root| roots::present(&self.context, root)));
            let missing = Vec::from_iter(new.iter().zip(&present).filter(|pair| pair.1.is_none()).map(|pair| pair.0));
            let mut made = make(&self.context, &missing)?.into_iter();
            roots.extend(present.into_iter().filter_map(|root| root.or_else(|| made.next())));
            let unfollowed = std::mem::take(&mut self.plan.unfollowed);
            if unfollowed.is_empty() || !self.context.options.follows {
                return Ok(roots);
            }
            for (name, number) in unfollowed {
                let Some(read) = self.reader(number, &roots[number]) else { continue };
                let description = |file| {
                    let parsed = tenon_syntax::parse(format!("@{name}//{file}"), read(file)?).ok()?;
                    Some(parsed.root).filter(is_description)
                };
                let Some(json) = DESCRIPTION_FILES.into_iter().find_map(description) else { continue };
                let help =
                    format!("\"follow\": false in the entry of {} leaves its own description unread", quoted(&name));
                self.plan.follow(&name, number, leak(json), &read).map_err(|error| error.help(help))?;
            }
        }
    }

    /// Reads the files of `root`, which has that `number` in the plan, unless it cannot bring a description.
    fn reader(&self, number: usize, root: &RootSpec) -> Option<impl Fn(&str) -> Option<Vec<u8>> + use<>> {
        if !self.plan.may_describe(number) {
            return None;
        }
        let (context, root) = (self.context.clone(), root.clone());
        let mender = mender(context.clone(), vec![(root.clone(), self.plan.wanted[number].clone())]);
        let tree = mend::open(&root, Some(&mender)).ok();
        Some(move |file: &str| match &root {
            RootSpec::Folder { path, .. } => context.options.read(&path.join(file)).ok(),
            _ => tree.as_ref().filter(|tree| tree.kind(file).is_ok_and(|kind| kind.is_some()))?.read(file).ok(),
        })
    }

    fn fetch_missing(&mut self, progress: Say) -> Result<Vec<RootSpec>> {
        let roots =
            self.roots(|context, missing| for_each_root(context, missing, progress, StoredCopy::Use, roots::make))?;
        Ok(self.plan.check_overrides().map(|()| roots)?)
    }

    /// Fetches what is missing, and gives the configuration to build with.
    pub fn config(mut self, progress: Say) -> Result<Config> {
        let roots = self.fetch_missing(progress)?;
        let Setup { plan: Plan { mut config, wanted, uses, .. }, context, .. } = self;
        let mender = mender(context, roots.iter().cloned().zip(wanted).collect());
        for (name, role, root) in uses {
            let spec = config.repositories.entry(name).or_default();
            spec.roots[role as usize] = Some(roots[root].clone());
            spec.mender = Some(mender.clone());
        }
        Ok(config)
    }

    /// Fetches what is missing and reads all that is there, replacing what is damaged. Copies the archives and
    /// foreign files to `distdir`, if given. Tells how many roots are now ready.
    pub fn fetch(mut self, distdir: Option<&Path>, progress: Say) -> Result<usize> {
        self.fetch_missing(progress)?;
        let remote: Vec<_> = self.plan.wanted.iter().filter(|root| root.source.is_fetched()).collect();
        if let Some(distdir) = distdir {
            std::fs::create_dir_all(distdir).cannot("create", distdir)?;
            description::distinct_names(remote.iter().flat_map(|root| root.source.distfiles()))?;
        }
        for_each_root(&self.context, &remote, progress, StoredCopy::Use, |job, root| {
            if !roots::is_whole(&roots::make(job, root)?) {
                job.report("the fetched copy is damaged");
                roots::make(&Job { stored: StoredCopy::Replace, ..*job }, root)?;
            }
            let Some(distdir) = distdir else { return Ok(()) };
            let wheels = if let Source::Python(lock) = &root.source { lock.make(job)?.1 } else { Vec::new() };
            root.source.distfiles().iter().chain(&wheels).try_for_each(|file| distfile::export(job, file, distdir))
        })?;
        Ok(remote.len())
    }
}

fn mender(context: Arc<Context>, made: Vec<(RootSpec, Wanted)>) -> Mender {
    Mender(Arc::new(move |spec| {
        let (_, wanted) = made.iter().find(|(root, _)| root == spec)?;
        // The git repository of a `file` root is the user's own.
        if matches!((spec, &wanted.source), (RootSpec::Git { .. }, Source::Folder(_))) {
            return None;
        }
        Some(
            for_each_root(&context, &[wanted], &|_| {}, StoredCopy::Replace, roots::make)
                .map(drop)
                .map_err(|failed| failed.diagnostic.body()),
        )
    }))
}

/// Does `work` for each root, several at a time, and starts no more once one has failed.
///
/// The threads are not rayon's: they block, and a [`Mender`] is called from rayon's threads while those hold locks.
fn for_each_root<T: Send + Sync>(
    context: &Context,
    roots: &[&Wanted],
    progress: Say,
    stored: StoredCopy,
    work: impl Fn(&Job, &Wanted) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let results: Vec<OnceLock<Result<T>>> = roots.iter().map(|_| OnceLock::new()).collect();
    let (next, failed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let worker = || {
        while !failed.load(Ordering::Relaxed) {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(root) = roots.get(index) else { break };
            let result = results[index].get_or_init(|| {
                let note = format!("while setting up repository {}", quoted(root.name));
                work(&Job { context, name: root.name, progress, stored }, root)
                    .map_err(|failure| failure.with(|error| error.at(root.place).note(note)))
            });
            failed.fetch_or(result.is_err(), Ordering::Relaxed);
        }
    };
    std::thread::scope(|scope| {
        (0..roots.len().min(FETCHES_AT_ONCE))
            .try_for_each(|_| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, worker).map(drop))
    })
    .map_err(|cause| Failure::environment(format!("cannot start a thread: {cause}")))?;
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}

/// The end of what a program printed, to be shown in a note.
fn last_lines(output: &[u8]) -> String {
    let output = hide_credentials(&String::from_utf8_lossy(output));
    let mut lines: Vec<_> = output.lines().rev().filter(|line| !line.trim().is_empty()).take(10).collect();
    lines.reverse();
    let tidy = |line| printable(&shorten(line, 500)).into_owned();
    lines.into_iter().map(tidy).collect::<Vec<_>>().join("\n      ")
}
