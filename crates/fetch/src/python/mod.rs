//! A repository of the wheels that a Python lockfile pins. It has a folder for each wheel, and a targets file.

mod interpreter;
mod lock;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use pep508_rs::{ExtraName, Requirement};
use rayon::prelude::*;
use serde_json::{Value, json};
use url::Url;

use self::interpreter::Interpreter;
use self::lock::{Files, Lock, Need, Wheel, needs_of, normalised};
use super::description::{Distfile, KnownBy, Placed, Special};
use super::draft::Draft;
use super::{Context, Failure, Job, Result, archive, distfile};
use tenon_base::text::{quoted, suggest};
use tenon_base::{Sym, path};
use tenon_repo::git::object_id;
use tenon_store::{Area, Blobs, Digest, Hasher, IoContext, Kind, Object, Tree};
use tenon_syntax::Place;

const USUAL_INDEX: &str = "https://pypi.org/simple";
/// The most bytes of a wheel's metadata that are read.
const MAX_METADATA: u64 = 16 << 20;

#[derive(Clone)]
pub struct PythonLock {
    pub file: Placed<PathBuf>,
    /// The name or the path of the interpreter.
    pub python: String,
    pub index: Option<&'static str>,
    /// If there are any, only these packages are taken, with what they need.
    pub packages: Vec<&'static str>,
}

/// The texts that the repository is made from.
struct Given {
    lock: Vec<u8>,
    interpreter: Vec<u8>,
}

/// A wheel that has been fetched.
struct Fetched {
    file: Distfile,
    files: Object,
    requirements: Vec<Requirement>,
    extras: Vec<String>,
}

/// What has become of a package: its wheel, or why it has none. A project of the workspace has no entry.
type Outcomes = BTreeMap<String, std::result::Result<Fetched, String>>;

impl PythonLock {
    fn given(&self, context: &Context) -> Result<Given> {
        let lock = context.options.read(&self.file.value).cannot("read", &self.file.value);
        let lock = lock.map_err(|cause| Failure::bad(cause.to_string()))?;
        Ok(Given { lock, interpreter: interpreter::describe(&context.cache, &self.python)? })
    }

    /// Covers all that the repository depends on. The kernel's version is left out, since no lock goes by it.
    pub(super) fn key(&self, context: &Context) -> Result<Digest> {
        let Given { lock, interpreter } = self.given(context)?;
        let mut facts: Value = serde_json::from_slice(&interpreter).unwrap_or_default();
        facts["markers"]
            .as_object_mut()
            .into_iter()
            .for_each(|it| it.retain(|name, _| !matches!(&**name, "platform_release" | "platform_version")));
        let mut hasher = Hasher::new("python lock 1");
        Ok(hasher
            .bytes(&lock)
            .text(&facts.to_string())
            .text(&self.python)
            .texts(self.packages.iter().copied())
            .finish())
    }

    /// The tree of the repository, and the wheels in it.
    pub(super) fn make(&self, job: &Job) -> Result<(Object, Vec<Distfile>)> {
        let (given, cache) = (self.given(job.context)?, &job.context.cache);
        let refuse =
            |why: String| Failure::bad(format!("cannot use {}: {}", self.file.value.display(), why.trim_end()));
        let interpreter: Interpreter = serde_json::from_slice(&given.interpreter)
            .map_err(|cause| Failure::environment(format!("{} gives no usable version: {cause}", self.python)))?;
        let text = String::from_utf8(given.lock).map_err(|_| refuse("it is not UTF-8".to_owned()))?;
        let mut lock = Lock::read(&self.file.value, &text, &interpreter.markers).map_err(refuse)?;
        if !self.packages.is_empty() {
            lock.roots = self.chosen(&lock).map_err(refuse)?;
        }
        let mut packages = Packages { source: self, job, interpreter, lock, outcomes: Outcomes::new() };
        packages.fetch_all()?;
        let draft = Draft::new(cache, &cache.fetched);
        let targets = draft.keep(format!("{:#}\n", packages.targets()).as_bytes(), Kind::File)?;
        let wheels = Vec::from_iter(packages.outcomes.into_iter().filter_map(|(name, it)| Some((name, it.ok()?))));
        let entries =
            wheels.iter().map(|(name, wheel)| (name.clone(), wheel.files)).chain([("TARGETS".to_owned(), targets)]);
        let tree = Tree::new(entries.collect()).map_err(|name| refuse(format!("{name} cannot name a package")))?;
        Ok((draft.keep(&tree.encode(), Kind::Tree)?, wheels.into_iter().map(|(_, wheel)| wheel.file).collect()))
    }

    fn chosen(&self, lock: &Lock) -> std::result::Result<Vec<Need>, String> {
        let mut needs = Vec::new();
        for written in &self.packages {
            let requirement = lock::read_requirement(written)?;
            if !lock.packages.contains_key(requirement.name.as_ref()) {
                let hint = suggest(written, lock.packages.keys()).map(|hint| format!("; {hint}")).unwrap_or_default();
                return Err(format!("it has no package {}{hint}", quoted(written)));
            }
            needs.extend(needs_of(&requirement));
        }
        Ok(needs)
    }
}

struct Packages<'a> {
    source: &'a PythonLock,
    job: &'a Job<'a>,
    interpreter: Interpreter,
    lock: Lock,
    outcomes: Outcomes,
}

fn file_name(url: &str) -> String {
    let name = path::basename(url.split(['#', '?']).next().unwrap_or_default());
    percent_encoding::percent_decode_str(name).decode_utf8_lossy().into_owned()
}

impl Packages<'_> {
    /// What `need` needs in turn, as far as the lock has it. A wheel's own metadata tells, so no edge is written down.
    fn edges(&self, (name, extra): &Need) -> Vec<Need> {
        let extras = Vec::from_iter(ExtraName::from_str(extra));
        let mut needs = match (self.lock.packages.get(name), self.outcomes.get(name)) {
            (Some(Files::Local(sets)), _) => sets.get(extra).cloned().unwrap_or_default(),
            (_, Some(Ok(wheel))) => {
                let applies = |it: &&Requirement| it.evaluate_markers(&self.interpreter.markers, &extras);
                wheel.requirements.iter().filter(applies).flat_map(needs_of).collect()
            }
            _ => Vec::new(),
        };
        needs.push((name.clone(), String::new()));
        needs.retain(|need| self.lock.packages.contains_key(&need.0));
        needs
    }

    /// The packages that `roots` lead to, without the workspace's own projects.
    fn closure(&self, roots: &[Need]) -> BTreeSet<String> {
        let (mut seen, mut pending) = (BTreeSet::new(), roots.to_vec());
        while let Some(need) = pending.pop() {
            if !seen.contains(&need) {
                pending.extend(self.edges(&need));
                seen.insert(need);
            }
        }
        seen.into_iter()
            .map(|need| need.0)
            .filter(|name| !matches!(self.lock.packages[name], Files::Local(_)))
            .collect()
    }

    fn fetch_all(&mut self) -> Result<()> {
        // Downloads mostly wait, and must not take the threads of analysis.
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(super::FETCHES_AT_ONCE).stack_size(super::STACK_BYTES).build();
        let pool = pool.map_err(|cause| Failure::environment(format!("cannot start a thread: {cause}")))?;
        loop {
            let mut new = self.closure(&self.lock.roots);
            new.retain(|name| !self.outcomes.contains_key(name));
            if new.is_empty() {
                return Ok(());
            }
            let fetch = |name: String| self.fetch(&name).map(|outcome| (name, outcome));
            let fetched: Vec<_> = pool.install(|| new.into_par_iter().map(fetch).collect::<Result<_>>())?;
            self.outcomes.extend(fetched);
        }
    }

    /// The files with one of `hashes` that an index lists for `name`.
    fn in_index(&self, name: &str, hashes: &[String]) -> Result<Vec<Wheel>> {
        let environment = &self.job.context.options.environment;
        let of_caller = ["UV_DEFAULT_INDEX", "PIP_INDEX_URL"]
            .iter()
            .find_map(|it| environment.get(std::ffi::OsStr::new(it))?.to_str());
        let usual = self.source.index.or(of_caller).unwrap_or(USUAL_INDEX);
        let named = self.lock.indexes.iter().map(|index| if index.is_empty() { usual } else { index });
        let mut failure = None;
        for index in named.chain(self.lock.indexes.is_empty().then_some(usual)) {
            let page = format!(
                "{}/{name}/{}",
                index.trim_end_matches('/'),
                if index.starts_with("file:") { "index.html" } else { "" }
            );
            let text = match distfile::text(self.job, &page) {
                Ok(text) => text,
                Err(error) => {
                    failure = Some(error);
                    continue;
                }
            };
            // A simple index has one anchor for each file, whose address ends in its hash.
            let links = text.split("href=").skip(1).filter_map(|rest| rest.get(1..)?.split(['"', '\'']).next());
            let wheel = |link: &str| {
                let (address, sha256) =
                    link.split_once("#sha256=").filter(|(_, hash)| hashes.iter().any(|it| it == hash))?;
                let url = Url::parse(&page).ok()?.join(&address.replace("&amp;", "&")).ok()?.into();
                Some(Wheel { url, sha256: sha256.to_owned() })
            };
            match Vec::from_iter(links.filter_map(wheel)) {
                wheels if wheels.is_empty() => {}
                wheels => return Ok(wheels),
            }
        }
        Err(failure.unwrap_or_else(|| {
            Failure::environment(format!("no file of {name} in the index has a hash that the lock pins"))
        }))
    }

    fn fetch(&self, name: &str) -> Result<std::result::Result<Fetched, String>> {
        let looked_up;
        let wheels = match &self.lock.packages[name] {
            Files::Listed(wheels) => wheels,
            Files::InIndex(hashes) => {
                looked_up = self.in_index(name, hashes)?;
                &looked_up
            }
            Files::Local(_) => unreachable!("a closure leaves local projects out"),
        };
        let fits = wheels.iter().filter_map(|wheel| Some((self.interpreter.fit(&file_name(&wheel.url))?, wheel)));
        let Some((_, wheel)) = fits.max_by_key(|(fit, _)| *fit) else {
            let version = self.interpreter.markers.python_version();
            return Ok(Err(format!(
                "the lock pins no wheel of {name} by its hash for Python {version} on this machine"
            )));
        };
        let (file, cache) = (distfile_of(wheel, self.source.file.place)?, &self.job.context.cache);
        let packed = cache.fetched.path(Area::Blobs, &distfile::obtain(self.job, &file)?.digest);
        let mut draft = Draft::new(cache, &cache.fetched);
        archive::unpack(&packed, &mut draft)
            .map_err(|it| it.with(|error| error.note(format!("while unpacking {}", file.name))))?;
        let files = draft.finish(Special::Ignore)?;
        let metadata =
            self.metadata(&files)?.ok_or_else(|| Failure::bad(format!("the wheel {} has no METADATA", file.name)))?;
        let headers = || metadata.lines().take_while(|line| !line.is_empty());
        let values = |key: &'static str| headers().filter_map(move |line| Some(line.strip_prefix(key)?.trim()));
        let requirements = values("Requires-Dist:").map(lock::read_requirement).collect::<std::result::Result<_, _>>();
        let requirements =
            requirements.map_err(|cause| Failure::bad(format!("the METADATA of {} is wrong: {cause}", file.name)))?;
        let extras = values("Provides-Extra:").filter_map(|extra| normalised(extra).ok()).collect();
        Ok(Ok(Fetched { file, files, requirements, extras }))
    }

    fn metadata(&self, files: &Object) -> Result<Option<String>> {
        let store = &self.job.context.cache.fetched;
        let inside = |tree: &Object, is_it: fn(&str) -> bool| {
            Ok::<_, Failure>(store.tree(tree)?.entries().iter().find(|entry| is_it(&entry.0)).map(|entry| entry.1))
        };
        let Some(folder) = inside(files, |name| name.ends_with(".dist-info"))?.filter(Object::is_tree) else {
            return Ok(None);
        };
        let Some(file) = inside(&folder, |name| name == "METADATA")? else { return Ok(None) };
        let (path, mut bytes) = (store.path(Area::Blobs, &file.digest), Vec::new());
        std::fs::File::open(&path)
            .and_then(|it| it.take(MAX_METADATA).read_to_end(&mut bytes))
            .cannot("read", Path::new("METADATA"))?;
        Ok(Some(String::from_utf8_lossy(&bytes).into_owned()))
    }

    /// A target for each package and for each of its extras, which names its whole closure: wheels may need each other.
    fn targets(&self) -> Value {
        let rule = |name: &str| json!(["@", "rules", "python", name]);
        let library = |roots: &[Need]| {
            let wheels = Vec::from_iter(self.closure(roots).into_iter().map(|name| format!("{name}.whl")));
            json!({"type": rule("library"), "deps": wheels})
        };
        let mut targets = json!({"all": library(&self.lock.roots)});
        for (name, files) in &self.lock.packages {
            let extras: Vec<&String> = match (files, self.outcomes.get(name)) {
                (Files::Local(sets), _) => sets.keys().collect(),
                (_, Some(Ok(wheel))) => {
                    targets[format!("{name}.whl")] =
                        json!({"type": rule("wheel"), "files": ["TREE", null, name], "python": self.source.python});
                    wheel.extras.iter().collect()
                }
                (_, Some(Err(why))) => {
                    targets[format!("{name}.whl")] =
                        json!({"type": rule("wheel"), "files": {"type": "fail", "msg": why}});
                    Vec::new()
                }
                (_, None) => continue,
            };
            for extra in extras.into_iter().cloned().chain([String::new()]) {
                let target = if extra.is_empty() { name.clone() } else { format!("{name}[{extra}]") };
                let roots = [(name.clone(), extra)];
                if self.closure(&roots).iter().all(|name| self.outcomes.contains_key(name)) {
                    targets[target] = library(&roots);
                }
            }
        }
        targets
    }
}

fn distfile_of(wheel: &Wheel, place: Place) -> Result<Distfile> {
    let name = Sym::new(path::basename(&file_name(&wheel.url))).as_str();
    let value = Some(&wheel.sha256).filter(|hash| hash.len() == 64).and_then(|hash| object_id(hash));
    let value = value.ok_or_else(|| Failure::bad(format!("the hash of {name} must be 64 hexadecimal digits")))?;
    let urls = vec![Sym::new(&wheel.url).as_str()];
    let sha256 = Some(Placed { value: Sym::new(&wheel.sha256).as_str(), place });
    Ok(Distfile { content: Placed { value, place }, known_by: KnownBy::Sha256, name, urls, sha256, sha512: None })
}
