//! The one way to ask the local cache for the result of an action.
//!
//! It asks the last build, then the declared key, then the weak keys. An entry under a weak key counts only if its read
//! set matches the inputs.

use super::{Engine, ReadSets, Verify};
use tenon_action::cache::{self, Entry, Miss, Run};
use tenon_action::job::{Job, REPEATABLE};
use tenon_action::reads::{Inputs, Matcher, WeakKeys};
use tenon_sandbox::Suspects;
use tenon_store::{Area, Blobs, Digest};

/// The keys that an action had in a build.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    pub declared: Digest,
    /// The weak key that its result stands under too.
    pub weak: Option<Digest>,
}

/// Why a result counts for an action.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// The action had it in the last build, with the same inputs.
    LastBuild,
    /// It was made from the same inputs.
    DeclaredKey,
    /// It was made from inputs that differ only where the action did not look.
    ReadSet,
    /// It is from another executor, and is only there to be compared with (`rebuild --vs`).
    OtherExecutor,
}

pub struct Found {
    pub entry: Entry,
    pub basis: Basis,
    pub weak_key: Option<Digest>,
    /// The server that had it, unless the local cache did.
    pub server: Option<String>,
}

/// What the caches have for an action.
pub struct Lookup {
    /// A hash of the settings of the executor whose results are asked for.
    pub salt: Digest,
    pub declared_key: Digest,
    /// Whether a new result is kept.
    pub cacheable: bool,
    pub found: Result<Found, Miss>,
}

/// The result that an action had in the last build.
pub struct LastResult {
    pub keys: Keys,
    pub entry: Entry,
}

#[derive(Clone, Copy)]
pub struct Cache<'a> {
    pub engine: &'a Engine,
    pub blobs: &'a dyn Blobs,
    pub verify: Verify,
}

impl Cache<'_> {
    /// Looks for a result of `job` that was made as `salt` says.
    pub fn look_up(&self, job: &Job, salt: &Digest, last: Option<LastResult>) -> Lookup {
        let salt = &if job.uses_build_folder() { self.engine.sandbox.salt_with_build_folder(*salt) } else { *salt };
        let declared_key = self.declared_key(job, salt);
        let cacheable = job.is_cacheable();
        let found = if cacheable { self.find(job, salt, &declared_key, last) } else { Err(Miss::Uncacheable) };
        Lookup { salt: *salt, declared_key, cacheable, found }
    }

    fn declared_key(&self, job: &Job, salt: &Digest) -> Digest {
        if job.in_place { self.engine.sandbox.key_in_place(job) } else { cache::declared_key(salt, job) }
    }

    fn find(&self, job: &Job, salt: &Digest, key: &Digest, last: Option<LastResult>) -> Result<Found, Miss> {
        // The first reason for a miss is the one about the latest result.
        let (mut first_miss, mut suspects) = (None, Suspects::default());
        let mut is_good = |entry: &Entry| {
            self.judge(entry, job, &mut suspects).map_err(|miss| _ = first_miss.get_or_insert(miss)).is_ok()
        };

        // This is the early cut-off: what was rebuilt upstream came out the same.
        if let Some(LastResult { keys, entry }) = last
            && keys.declared == *key
            && self.engine.read_sets.allows(keys.weak)
            && is_good(&entry)
        {
            return Ok(Found { entry, basis: Basis::LastBuild, weak_key: keys.weak, server: None });
        }
        // A clean result is preferred, since others can have results that were made from it.
        let clean_key = job.clean_form().map(|clean| cache::declared_key(salt, &clean));
        if let Some(entry) = clean_key.iter().chain([key]).find_map(|key| self.first_entry(key, &mut is_good)) {
            let weak_key = self.weak_key_of(job, salt, &entry);
            return Ok(Found { entry, basis: Basis::DeclaredKey, weak_key, server: None });
        }
        let mut matches = self.matcher(job);
        for weak_key in self.weak_keys(job, salt) {
            if let Some(entry) = self.first_entry(&weak_key, |entry| matches(entry) && is_good(entry)) {
                return Ok(Found { entry, basis: Basis::ReadSet, weak_key: Some(weak_key), server: None });
            }
        }
        Err(first_miss.unwrap_or_default())
    }

    /// Whether some result of `job` fits its inputs. The host is not asked, so this only says that a hit is likely.
    pub fn knows(&self, job: &Job, salt: &Digest) -> bool {
        let entries = |key: &Digest| cache::read(&self.engine.store.path(Area::Actions, key));
        let mut matches = self.matcher(job);
        !entries(&self.declared_key(job, salt)).is_empty()
            || self.weak_keys(job, salt).iter().flat_map(entries).any(|entry| matches(&entry))
    }

    /// The newest entry under `key` that is `wanted`. It is marked as used.
    fn first_entry(&self, key: &Digest, wanted: impl FnMut(&Entry) -> bool) -> Option<Entry> {
        let path = self.engine.store.path(Area::Actions, key);
        cache::read(&path).into_iter().find(wanted).inspect(|_| self.engine.store.touch(&path))
    }

    /// The weak keys to ask for `job`, in order.
    pub fn weak_keys(&self, job: &Job, salt: &Digest) -> Vec<Digest> {
        match self.engine.read_sets {
            ReadSets::Used if job.can_have_read_set() => WeakKeys::new(salt, job).all(),
            _ => Vec::new(),
        }
    }

    /// Tells whether an entry has a read set that the inputs of `job` match.
    pub fn matcher<'a>(&'a self, job: &'a Job) -> impl FnMut(&Entry) -> bool + use<'a> {
        let mut matcher = Matcher::new(Inputs::new(job, self.blobs));
        move |entry| entry.reads.as_ref().is_some_and(|reads| matcher.matches(reads))
    }

    /// Whether a run is good here and now: under this sandbox, on this host, and within the timeout.
    pub fn conditions_hold(&self, run: &Run, job: &Job, suspects: &mut Suspects) -> Result<(), Miss> {
        self.engine.check_conditions(run, suspects)?;
        if run.exceeds(job.timeout) { Err(Miss::TooSlow) } else { Ok(()) }
    }

    fn judge(&self, entry: &Entry, job: &Job, suspects: &mut Suspects) -> Result<(), Miss> {
        let (files, trees) = job.output_counts();
        if entry.outputs.len() != files + trees {
            return Err(Miss::Unknown);
        }
        let is_repetition = || {
            let is_repeatable =
                job.in_place && job.property(REPEATABLE) == Some("true") && !entry.run.exceeds(job.timeout);
            is_repeatable && self.engine.sandbox.is_as_left_by(&entry.run.host_facts, &entry.outputs[0], self.blobs)
        };
        self.conditions_hold(&entry.run, job, suspects)
            .or_else(|miss| if is_repetition() { Ok(()) } else { Err(miss) })?;
        // Otherwise blobs are checked when they are used, and a loss starts the build again.
        if self.verify == Verify::Contents && entry.objects().any(|object| self.blobs.verify(&object).is_err()) {
            return Err(Miss::Lost);
        }
        Ok(())
    }

    /// The weak key under which to keep `entry`, which was made from exactly the inputs of `job`.
    pub fn weak_key_of(&self, job: &Job, salt: &Digest, entry: &Entry) -> Option<Digest> {
        let reads = entry.reads.as_ref().filter(|_| self.engine.read_sets == ReadSets::Used)?;
        Some(WeakKeys::new(salt, job).for_result(reads))
    }

    pub fn insert(&self, mut keys: impl Iterator<Item = Digest>, entry: &Entry) -> tenon_store::Result<()> {
        keys.try_for_each(|key| cache::insert(&self.engine.store, &key, entry))
    }
}

impl Keys {
    pub fn each(self) -> impl Iterator<Item = Digest> {
        std::iter::once(self.declared).chain(self.weak)
    }
}

impl Found {
    /// The keys that it may be kept under. A declared key gets only results of its very inputs, so that
    /// `--no-read-sets` finds no other.
    pub fn keys(&self, declared: Digest) -> impl Iterator<Item = Digest> + use<> {
        (self.basis != Basis::ReadSet).then_some(declared).into_iter().chain(self.weak_key)
    }
}
