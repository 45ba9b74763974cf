//! Which part of the host an action sees.
//!
//! A view is a subset of the host in which every path means what it means outside: folders are shown at their real
//! paths, and the symlinks on the way to them are made again. So a path that an action used can be resolved on the
//! host, by the tracer now and by a later build that has no sandbox running.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::linked::LinkedPrograms;
use super::names::{NETWORK, Names, SYSTEM, TOOLCHAIN, picks};
use super::{Checkout, Settings};
use tenon_base::lock;

/// Where an action's folder appears under namespaces.
pub const ACTION: &str = "/action";
/// The user and group id of every action under namespaces. It is not 0, so `execve` drops the worker's capabilities.
pub const USER: u32 = 1000;
/// Allocators and thread pools count the processors here.
pub const PROCESSORS: &str = "/sys/devices/system/cpu";
/// The symlinks that the sandbox supplies in `/dev`, and their targets.
pub const DEVICE_LINKS: [(&str, &str); 5] = [
    ("/dev/fd", "/proc/self/fd"),
    ("/dev/stdin", "/proc/self/fd/0"),
    ("/dev/stdout", "/proc/self/fd/1"),
    ("/dev/stderr", "/proc/self/fd/2"),
    ("/dev/ptmx", "pts/ptmx"),
];
/// What Landlock lets an action read beside its view, where namespaces would supply something of their own.
pub const ALSO_READ: [&str; 7] =
    ["/proc", PROCESSORS, "/etc/passwd", "/etc/group", "/etc/hosts", "/etc/nsswitch.conf", "/etc/localtime"];
/// The host's temporary folders, which actions share under Landlock.
pub const SHARED_TEMPORARIES: [&str; 2] = ["/tmp", "/dev/shm"];
/// The kernel's limit on the symlinks in one lookup.
pub const MAX_LINKS: usize = 40;

/// Paths that are the sandbox's own, so that the host's cannot be shown there.
const RESERVED: [&str; 6] = ["/", "/tmp", "/dev", "/dev/shm", "/proc", ACTION];
/// Nothing runs without these, even if one is the caller's home folder, as it is for some service accounts.
const NEVER_HIDDEN: [&str; 7] = ["/usr", "/bin", "/sbin", "/lib", "/usr/bin", "/usr/sbin", "/usr/lib"];

/// What an action asks to see.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Needs<'a> {
    /// Values of `PATH`.
    pub paths: Vec<&'a str>,
    pub rustup_homes: Vec<&'a str>,
    pub network: bool,
    pub checkout: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rule {
    /// Visible with all below it. Holds the device and inode.
    Show(u64, u64),
    /// Inside something shown, and covered up.
    Hide,
    /// A folder that holds only the way to other rules.
    Passage,
    Link(PathBuf),
    /// The path does not exist. If it is created, it leads to something that is shown.
    VisibleIfCreated,
}

/// What an action finds at a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sight {
    /// What the host has there.
    Host,
    /// A folder, without most of the host's entries.
    Passage,
    /// Nothing is there. If the host gains something there, a new view shows it.
    VisibleIfCreated,
    Nothing,
}

#[derive(Debug, PartialEq, Eq)]
pub struct View {
    /// The rules are sorted by real path, so a folder comes before what is in it.
    pub rules: BTreeMap<PathBuf, Rule>,
    /// A copy of the rules, for quick look-ups.
    index: foldhash::HashMap<OsString, Rule>,
    /// The real paths to keep from the action, whether or not a rule is needed for that.
    pub hidden: BTreeSet<PathBuf>,
    pub network: bool,
    /// The real path of the checkout, if the action has asked to see it.
    checkout: Option<PathBuf>,
    partly_shown: BTreeSet<(PathBuf, Names)>,
}

impl View {
    /// Also gives what it found of symlinks in the folders on `PATH`.
    fn new(settings: &Settings, needs: &Needs) -> (View, Vec<LinkedPrograms>) {
        let mut plan = Plan::default();
        let hidden = settings.hidden.iter().filter_map(|path| fs::canonicalize(path).ok());
        plan.hidden = hidden.filter(|path| !NEVER_HIDDEN.iter().any(|vital| path == Path::new(vital))).collect();
        let checkout = settings.checkout.as_ref().ok().filter(|_| needs.checkout);
        checkout.iter().for_each(|checkout| plan.show_checkout(checkout));
        for (folder, names) in SYSTEM {
            plan.show_some(Path::new(folder), names);
        }
        if needs.network {
            plan.show_some(Path::new("/etc"), NETWORK);
        }
        for path in &settings.expose {
            match plan.follow(path) {
                Some(real) if is_reserved(&real) => plan.show_some(&real, &["*"]),
                Some(real) => {
                    plan.hidden.remove(&real);
                    plan.shown.insert(real);
                }
                None => {}
            }
        }
        if let Some(program) = settings.launcher.first() {
            plan.show(Path::new(program));
        }
        let mut linked = Vec::new();
        for entry in needs.paths.iter().flat_map(|path| path.split(':')).map(Path::new) {
            let real = plan.show(entry);
            for parent in [entry].into_iter().chain(real.as_deref()).filter_map(Path::parent) {
                if parent != Path::new("/") {
                    plan.show_some(parent, TOOLCHAIN);
                }
            }
            if let Some(folder) = real.filter(|folder| LinkedPrograms::are_followed_in(folder)) {
                let found = LinkedPrograms::of(&folder);
                plan.show_linked(&found);
                linked.push(found);
            }
        }
        for home in needs.rustup_homes.iter().map(Path::new) {
            plan.show_some(home, &["toolchains", "settings.toml"]);
            // A toolchain made by `rustup toolchain link` is a symlink to elsewhere.
            for toolchain in fs::read_dir(home.join("toolchains")).into_iter().flatten().flatten() {
                plan.show(&toolchain.path());
            }
        }
        (plan.finish(needs.network, checkout.map(|checkout| checkout.folder().to_owned())), linked)
    }

    /// Whether the real `path` lies in a checkout that this view shows, be it in a hidden part.
    pub fn is_in_checkout(&self, path: &Path) -> bool {
        self.checkout.as_ref().is_some_and(|checkout| path.starts_with(checkout))
    }

    /// For a path whose folder is a real path that the action can reach.
    pub fn sight(&self, path: &Path) -> Sight {
        match path.ancestors().find_map(|above| Some((above, self.index.get(above.as_os_str())?))) {
            Some((_, Rule::Show(..) | Rule::Link(_))) => Sight::Host,
            Some((_, Rule::VisibleIfCreated)) => Sight::VisibleIfCreated,
            Some((above, Rule::Passage | Rule::Hide)) if above == path => Sight::Passage,
            _ => {
                let name = path.file_name().unwrap_or_default().as_bytes();
                let picked = |(folder, names): &(PathBuf, Names)| path.parent() == Some(folder) && picks(names, name);
                let is_picked = self.partly_shown.iter().any(picked) && !self.hidden.contains(path);
                if is_picked { Sight::VisibleIfCreated } else { Sight::Nothing }
            }
        }
    }

    /// The names that a partly shown `folder` may show.
    fn names_shown_in<'a>(&'a self, folder: &'a Path) -> impl Iterator<Item = Names> {
        self.partly_shown.iter().filter(move |(shown, _)| shown == folder).map(|(_, names)| *names)
    }

    /// The host's paths that decide what an action lists in `folder`, of which the view shows only a part.
    /// A path that ends in `*` stands for all that start that way.
    pub fn paths_behind_listing(&self, folder: &Path) -> Vec<PathBuf> {
        // Any symlink on the way to something shown could come to lead through this folder.
        let matters = |(path, rule): &(&PathBuf, &Rule)| {
            path.parent() == Some(folder) || matches!(rule, Rule::Link(_) | Rule::VisibleIfCreated)
        };
        let named = self.names_shown_in(folder).flatten().map(|name| folder.join(name));
        self.rules.iter().filter(matters).map(|(path, _)| path.clone()).chain(named).collect()
    }

    /// An entry that the host's `folder` has gained, and that a new view would show.
    pub fn lacking_entry(&self, folder: &Path) -> Option<PathBuf> {
        let mut entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        entries.find(|entry| self.sight(entry) == Sight::VisibleIfCreated)
    }

    /// Whether the host has replaced what a rule for exactly this path shows. A mount would still show the old one.
    pub fn is_outdated_at(&self, path: &Path) -> bool {
        match self.index.get(path.as_os_str()) {
            Some(rule @ Rule::Show(..)) => show_rule(path).as_ref() != Some(rule),
            Some(Rule::Link(target)) => fs::read_link(path).ok().as_ref() != Some(target),
            _ => false,
        }
    }
}

pub fn is_reserved(path: &Path) -> bool {
    RESERVED.iter().any(|own| path == Path::new(own)) || path.starts_with("/proc") || path.starts_with(ACTION)
}

fn show_rule(path: &Path) -> Option<Rule> {
    fs::symlink_metadata(path).ok().map(|found| Rule::Show(found.dev(), found.ino()))
}

/// Puts the names of `path` on the stack of those still to be walked, the first on top.
pub fn push_names(stack: &mut Vec<OsString>, path: &Path) {
    let names = path.components().filter(|name| matches!(name, Component::Normal(_) | Component::ParentDir));
    stack.extend(names.rev().map(|name| name.as_os_str().to_owned()));
}

#[derive(Default)]
struct Plan {
    shown: BTreeSet<PathBuf>,
    hidden: BTreeSet<PathBuf>,
    partly_shown: BTreeSet<(PathBuf, Names)>,
    /// What lies on the way to things shown.
    steps: BTreeMap<PathBuf, Rule>,
}

impl Plan {
    /// The real path of an absolute path that exists. Notes each step on the way.
    fn follow(&mut self, path: &Path) -> Option<PathBuf> {
        if !path.is_absolute() || path.starts_with("/proc") || path.starts_with(ACTION) {
            return None;
        }
        let (mut at, mut rest, mut links) = (PathBuf::from("/"), Vec::new(), 0);
        push_names(&mut rest, path);
        while let Some(name) = rest.pop() {
            if name == ".." {
                at.pop();
                continue;
            }
            at.push(name);
            let step = self.steps.entry(at.clone()).or_insert_with(|| match rustix::fs::readlink(&at, Vec::new()) {
                Ok(target) => Rule::Link(std::ffi::OsStr::from_bytes(target.as_bytes()).into()),
                Err(rustix::io::Errno::INVAL) => Rule::Passage,
                Err(_) => Rule::VisibleIfCreated,
            });
            match step {
                Rule::Passage => {}
                Rule::Link(target) if links < MAX_LINKS => {
                    links += 1;
                    push_names(&mut rest, target);
                    at = at.parent().filter(|_| target.is_relative()).unwrap_or(Path::new("/")).to_owned();
                }
                _ => return None,
            }
        }
        Some(at)
    }

    fn show(&mut self, path: &Path) -> Option<PathBuf> {
        let real = self.follow(path).filter(|real| !is_reserved(real) && !self.hidden.contains(real))?;
        self.shown.insert(real.clone());
        Some(real)
    }

    /// The folder roots that lie in the checkout are shown with it.
    fn show_checkout(&mut self, checkout: &Checkout) {
        self.hidden.retain(|path| !path.starts_with(checkout.folder()));
        self.hidden.extend(checkout.hidden_parts());
        self.show(checkout.folder());
    }

    fn show_some(&mut self, folder: &Path, names: Names) {
        let Some(real) = self.follow(folder) else { return };
        if self.is_visible(&real) || !self.partly_shown.insert((real.clone(), names)) {
            return;
        }
        for entry in fs::read_dir(&real).into_iter().flatten().flatten() {
            if picks(names, entry.file_name().as_bytes()) {
                self.show(&entry.path());
            }
        }
    }

    /// A program in a folder `bin` comes with its toolchain. Any other comes alone, since its folder could be anything.
    fn show_linked(&mut self, linked: &LinkedPrograms) {
        for bin in linked.programs.iter().filter_map(|program| program.parent()).filter(|it| it.ends_with("bin")) {
            self.show(bin);
            if let Some(toolchain) = bin.parent().filter(|folder| *folder != Path::new("/")) {
                self.show_some(toolchain, TOOLCHAIN);
            }
        }
        for link in &linked.links {
            self.show(link);
        }
    }

    /// The nearest of the shown and hidden paths above `path` decides.
    fn is_visible(&self, path: &Path) -> bool {
        let nearest = path.ancestors().find(|above| self.shown.contains(*above) || self.hidden.contains(*above));
        nearest.is_some_and(|above| self.shown.contains(above))
    }

    fn finish(self, network: bool, checkout: Option<PathBuf>) -> View {
        let in_visible = |path: &Path| path.parent().is_some_and(|parent| self.is_visible(parent));
        let steps = self.steps.iter().filter(|(path, _)| !self.is_visible(path) && !is_reserved(path));
        let mut rules: BTreeMap<PathBuf, Rule> = steps.map(|(path, step)| (path.clone(), step.clone())).collect();
        rules.extend(self.hidden.iter().filter(|path| in_visible(path)).map(|path| (path.clone(), Rule::Hide)));
        let shown = self.shown.iter().filter(|path| !in_visible(path));
        rules.extend(shown.map(|path| (path.clone(), show_rule(path).unwrap_or(Rule::VisibleIfCreated))));
        let index = rules.iter().map(|(path, rule)| (path.clone().into(), rule.clone())).collect();
        // A checkout in a shared temporary folder still has to be guarded against writes.
        let hidden = self.hidden.into_iter().chain(checkout.clone()).collect();
        View { rules, index, hidden, network, checkout, partly_shown: self.partly_shown }
    }
}

/// The view for some needs, and what it rests on besides them.
#[derive(Clone)]
pub struct Chosen {
    pub view: Arc<View>,
    pub linked: Arc<[LinkedPrograms]>,
}

/// The views made so far. Needs that come to the same share one, and with it their workers.
#[derive(Default)]
pub struct Views(Mutex<foldhash::HashMap<String, Chosen>>);

impl Views {
    pub fn get(&self, settings: &Settings, needs: &Needs) -> Chosen {
        let Needs { paths, rustup_homes, network, checkout } = needs;
        let key = format!("{}\0\0{}\0\0{network} {checkout}", paths.join("\0"), rustup_homes.join("\0"));
        let mut views = lock(&self.0);
        if let Some(chosen) = views.get(&key) {
            return chosen.clone();
        }
        let (view, linked) = View::new(settings, needs);
        let same = views.values().map(|known| &known.view).find(|known| ***known == view).cloned();
        let chosen = Chosen { view: same.unwrap_or_else(|| Arc::new(view)), linked: linked.into() };
        views.insert(key, chosen.clone());
        chosen
    }

    /// After the host has changed. Workers follow, since a slot looks for a worker by the identity of its view.
    pub fn forget(&self) {
        lock(&self.0).clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_entry_shows_its_toolchain_and_never_its_parent() {
        // Under `tenon test` the usual temporary folder lies in /action, where no view shows anything.
        let folder = tempfile::tempdir_in("/tmp").unwrap();
        let home = folder.path().canonicalize().unwrap();
        for name in ["v1/bin/ws", "v1/lib64", "v1/registry"] {
            fs::create_dir_all(home.join(name)).unwrap();
        }
        std::os::unix::fs::symlink("v1", home.join("tool")).unwrap();
        let settings = Settings { hidden: vec![home.clone(), home.join("v1/bin/ws")], ..Settings::default() };
        let path = format!("{0}/tool/bin:{0}/later/bin:{0}:relative:/", home.display());
        let (view, _) = View::new(&settings, &Needs { paths: vec![&path], ..Needs::default() });
        let cases = [
            ("tool", Sight::Host),
            ("v1", Sight::Passage),
            ("v1/bin/cc", Sight::Host),
            ("v1/lib64/libc.so", Sight::Host),
            ("v1/include", Sight::VisibleIfCreated),
            ("later", Sight::VisibleIfCreated),
            ("v1/registry", Sight::Nothing),
            ("v1/bin/ws/secret", Sight::Nothing),
            (".ssh", Sight::Nothing),
        ];
        for (name, sight) in cases {
            assert_eq!(view.sight(&home.join(name)), sight, "{name}");
        }
        assert_eq!(view.sight(Path::new("/etc/shadow")), Sight::Nothing);
    }

    #[test]
    fn system_paths_share_the_default_view() {
        let (views, settings) = (Views::default(), Settings::default());
        let usual = views.get(&settings, &Needs { paths: vec!["/usr/local/bin:/usr/bin:/bin"], ..Needs::default() });
        assert!(Arc::ptr_eq(&usual.view, &views.get(&settings, &Needs::default()).view));
    }
}
