//! Having CMake or Meson configure a project, and install it.
//!
//! The first run in a build folder is an action in place, so a new clone gets its result from the cache. From then on
//! the manifest's own generator edge configures again when a description changes. It knows nothing of what a glob found
//! or `file(READ)` read, so what any run has looked at is kept in a record of its own. See [`super::watched`].

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use super::{Configured, Project, Tool, step};
use crate::build::ninja::TRACED_VARIABLE;
use crate::build::{Course, Result};
use tenon_action::job::IGNORES_TIMES;
use tenon_graph::InPlace;
use tenon_import::{cmake, meson};
use tenon_repo::OUTPUT_FOLDER;
use tenon_sandbox::in_place::{Aspect, Knowledge, Standing};
use tenon_store::install::{kept, replace_link};
use tenon_store::{IoContext, remove_all};

/// The action of that record.
pub(super) const CONFIGURING: &str = "configure";
/// The file beside the build folders that changes whenever configuring writes among the sources.
const LAST_WRITER: &str = "sources-written";

impl Project {
    /// A link to this program, under the name by which it stands for Ninja.
    fn ninja(&self) -> PathBuf {
        self.folder.with_file_name("ninja")
    }

    /// Meson looks for Ninja by this variable, whenever it configures.
    pub(super) fn ninja_variable(&self) -> (String, String) {
        ("NINJA".to_owned(), self.ninja().to_string_lossy().into_owned())
    }

    fn command(&self, is_first: bool) -> Vec<String> {
        let [top, folder, ninja] =
            [&self.top, &self.folder, &self.ninja()].map(|path| path.to_string_lossy().into_owned());
        let (start, end) = match self.tool {
            Tool::CMake => {
                let end = [
                    "-S",
                    &top,
                    "-B",
                    &folder,
                    "-GNinja",
                    &format!("-DCMAKE_MAKE_PROGRAM={ninja}"),
                    "-DCMAKE_EXPORT_COMPILE_COMMANDS=ON",
                    "--no-warn-unused-cli",
                ]
                .map(String::from);
                (vec!["cmake"], end.to_vec())
            }
            Tool::Meson if is_first => (vec!["meson", "setup"], vec![folder, top]),
            Tool::Meson => (vec!["meson", "setup", "--reconfigure"], vec![folder, top]),
        };
        start.into_iter().map(String::from).chain(self.arguments.iter().cloned()).chain(end).collect()
    }

    /// Makes the folder that holds all build folders, and waits until no other tenon works in this one.
    fn claim(&self, course: &Course) -> Result<File> {
        kept::claim(&self.top.join(OUTPUT_FOLDER))?;
        let (ninja, path) = (self.ninja(), self.folder.with_extension("lock"));
        path.parent().map_or(Ok(()), |folder| fs::create_dir_all(folder).cannot("create", folder))?;
        let lock = File::create(&path).cannot("create", &path)?;
        if lock.try_lock().is_err() {
            course.driver.events.progress("Waiting for another build of this project");
            lock.lock().cannot("lock", &path)?;
        }
        let program = std::env::current_exe().cannot("find", "this program")?;
        if fs::read_link(&ninja).ok().as_ref() != Some(&program) {
            replace_link(&program, &ninja)?;
        }
        Ok(lock)
    }

    /// Sees to it that the build folder has a manifest, and returns its lock.
    pub(super) fn configure(&self, course: &mut Course) -> Result<File> {
        let lock = self.claim(course)?;
        let driver = course.driver;
        let sandbox = &driver.engine.sandbox;
        let mut standing = Standing::load(self.folder.with_extension("configured"), sandbox);
        let is_first = !standing.knows(CONFIGURING) || !self.folder.join("build.ninja").is_file();
        let names_file = self.folder.with_extension("variables");
        if !is_first
            && standing.is_current(CONFIGURING, &self.values_of(&fs::read_to_string(&names_file).unwrap_or_default()))
        {
            return Ok(lock);
        }
        let mut known = Vec::from_iter(
            standing.knowledge(CONFIGURING).filter(|_| !is_first).map(|known| sandbox.learn_again(&known)),
        );
        if is_first {
            let _ = fs::remove_file(self.folder.with_extension("configured"));
            remove_all(&self.folder).cannot("remove", &self.folder)?;
            let query = self.folder.join(cmake::QUERY);
            let needed = if self.tool == Tool::CMake { query.parent().unwrap_or(&query) } else { &self.folder };
            fs::create_dir_all(needed).cannot("create", needed)?;
            if self.tool == Tool::CMake {
                File::create(&query).cannot("create", &query)?;
            }
        }
        let (command, ninja, top) = (self.command(is_first), self.ninja_variable(), self.top.to_string_lossy());
        let own = self.environment.iter().chain([&ninja]).map(|(name, value)| (name.as_str(), value.as_str()));
        // A later run goes by the times of what the first has left, so it must never be a hit. It is traced all the same.
        let occasion = if is_first { "first".to_owned() } else { jiff::Timestamp::now().to_string() };
        let action = InPlace {
            label: &format!("Configuring with {}", self.tool.name()),
            rule: CONFIGURING,
            command: &Vec::from_iter(command.iter().map(String::as_str)),
            cwd: &top,
            env: &Vec::from_iter(own.chain([("CCACHE_DISABLE", "1"), (TRACED_VARIABLE, "1"), ("PWD", &top)])),
            properties: &[(IGNORES_TIMES, "true"), ("occasion", &occasion)],
            ..InPlace::default()
        };
        let finished = step::run(course, &action, true)?;
        let facts = &finished.record.run.host_facts;
        let trail = finished.effects.and_then(|effects| sandbox.trail(facts, &effects, &*driver.engine.store));
        let is_whole = trail.is_some();
        // A run that was not kept, as one that downloads, is known in part.
        let (written, mut learnt) = trail.unwrap_or_else(|| (Vec::new(), sandbox.knowledge(facts).unwrap_or_default()));
        learnt.retain(|known| self.is_worth_watching(known));
        // When one configuration has written among the sources, each other one has to write its own files again.
        let last_writer = self.folder.with_file_name(LAST_WRITER);
        if written.iter().any(|path| self.holds(path) && !path.starts_with(self.top.join(".git"))) {
            fs::write(&last_writer, jiff::Timestamp::now().to_string()).cannot("write", &last_writer)?;
        }
        known.retain(|old| old.path() != last_writer);
        known.push(sandbox.learn(&last_writer, Aspect::Content));
        known.extend(learnt);
        let names = self.variables_named_by(&known);
        fs::write(&names_file, &names).cannot("write", &names_file)?;
        // The top description is on record only while all that configuring reads is. The generator edge watches it anyway.
        known.retain(|known| is_whole || !self.is_description(known));
        standing.remember(CONFIGURING, &self.values_of(&names), finished.record.run.seconds, known);
        standing.save()?;
        Ok(lock)
    }

    fn is_description(&self, known: &Knowledge) -> bool {
        known.is_of_content() && known.path() == self.top.join(self.tool.description_file())
    }
}

impl Configured<'_> {
    /// Whether an install rule names a place outside the `prefix`. In doubt one does.
    pub fn installs_outside(&self, prefix: &Path) -> bool {
        let Project { tool, folder, .. } = self.project;
        let places = if *tool == Tool::CMake { cmake::destinations(folder) } else { meson::destinations(folder) };
        let is_inside =
            |place: &PathBuf| place.strip_prefix(prefix).is_ok_and(|rest| !rest.iter().any(|it| it == ".."));
        !places.is_ok_and(|places| places.iter().all(is_inside))
    }

    /// Runs the project's install rules, with `staging` put before every path that they write to.
    pub fn install(&self, course: &mut Course, staging: Option<&Path>) -> Result<()> {
        let (folder, (name, ninja)) = (self.project.folder.to_string_lossy(), self.project.ninja_variable());
        let command: &[&str] = match self.project.tool {
            Tool::CMake => &["cmake", "--install", &folder],
            Tool::Meson => &["meson", "install", "--no-rebuild", "-C", &folder],
        };
        let staging = staging.map(Path::to_string_lossy);
        let env = Vec::from_iter(staging.iter().map(|folder| ("DESTDIR", &**folder)).chain([(&*name, &*ninja)]));
        let action =
            InPlace { label: "Installing", rule: "install", command, cwd: &folder, env: &env, ..InPlace::default() };
        step::run(course, &action, false).map(drop)
    }
}
