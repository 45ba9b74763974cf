//! Telling that a workspace is a CMake or Meson project, and opening it as the command line says.

use std::path::Path;

use super::exec::{ExecArgs, jobserver};
use super::values::read_json;
use super::workspace::WorkspaceArgs;
use crate::build::project::{Configured, Options, Project, Tool};
use crate::build::{Course, Driver, Error, Result, SETTINGS_FILE, Workspace};
use crate::cli::events::Terminal;
use crate::cli::term::summary::conclude;
use crate::cli::watch;
use tenon_analysis::{Module, Selector};
use tenon_store::IoContext;

type Recorder<'a> = Box<dyn Fn(&tenon_exec::Build) -> Result<()> + 'a>;

/// A project that has been found, and not yet configured.
pub struct Found<'a> {
    pub tool: Tool,
    pub workspace: Workspace,
    pub options: Options,
    /// It is given the build once that has ended, well or not.
    pub recorder: Option<Recorder<'a>>,
    args: &'a WorkspaceArgs,
}

/// The arguments that the settings at `top` hold for the tool under `key`.
fn recorded_arguments(top: &Path, key: &str) -> Result<Option<Vec<String>>> {
    let path = top.join(SETTINGS_FILE);
    let settings = path.exists().then(|| read_json(&path)).transpose()?;
    let Some(section) = settings.as_ref().and_then(|settings| settings.get(key)) else { return Ok(None) };
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Section {
        #[serde(default)]
        arguments: Vec<String>,
    }
    let wrong = |_| {
        Error::usage(section.must_be(&format!("\"{key}\""), "a map whose \"arguments\" are a list of strings").body())
    };
    serde_json::from_value::<Section>(section.to_serde()).map(|section| Some(section.arguments)).map_err(wrong)
}

impl WorkspaceArgs {
    /// The project that the `labels` are of, unless they are of targets files or of Cargo.
    pub fn project(&self, labels: &[String]) -> Result<Option<Found<'_>>> {
        let Some(top) = self.repositories.folder()?.filter(|_| self.has_usual_descriptions()) else { return Ok(None) };
        let Some(mut tool) = Tool::of(&top) else { return Ok(None) };
        let top = top.canonicalize().cannot("resolve", &top)?;
        let cwd = std::env::current_dir().unwrap_or_default();
        let here = cwd.strip_prefix(&top).ok().and_then(Path::to_str).unwrap_or_default().to_owned();
        let has_targets_file =
            |module: &str| Path::new(module).ancestors().any(|folder| top.join(folder).join("TARGETS").exists());
        let is_described = |selector: Selector| {
            let (Module::Exact(module) | Module::Around(module)) = &selector.module;
            selector.repository.is_some() || has_targets_file(module)
        };
        if has_targets_file(&here) || labels.iter().filter_map(|word| Selector::parse(word, &here)).any(is_described) {
            return Ok(None);
        }
        let (for_cmake, for_meson) = (recorded_arguments(&top, "cmake")?, recorded_arguments(&top, "meson")?);
        if top.join("Cargo.toml").exists() && for_cmake.is_none() && for_meson.is_none() && !self.cargo.spec().is_off {
            return Ok(None);
        }
        if for_cmake.is_none() && for_meson.is_some() {
            tool = Tool::Meson;
        }
        if self.preset.is_some() && tool == Tool::Meson {
            return Err(Error::usage("--preset names a preset of CMake, and this is a Meson project"));
        }
        let mut workspace = Workspace::plain(top, self.repositories.jobs(), self.repositories.store.open()?);
        (workspace.here, workspace.cores) = (here, std::thread::available_parallelism().map_or(1, Into::into));
        let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            name.into_string().ok().zip(value.into_string().ok())
        };
        let (settings, variables) = self.settings_and_variables()?;
        let options = Options {
            recorded: for_cmake.or(for_meson).unwrap_or_default(),
            preset: self.preset.clone(),
            settings,
            variables: variables.iter().map(|(name, value)| (name.to_string(), value.to_serde())).collect(),
            prefix: None,
            callers_variables: std::env::vars_os().filter_map(text).collect(),
        };
        Ok(Some(Found { tool, workspace, options, recorder: None, args: self }))
    }

    /// Fails if the `labels` are of a project, for which the subcommand `name` has no meaning.
    pub fn refuse_project(&self, labels: &[String], name: &str, help: &str) -> Result<()> {
        self.project(labels)?.map_or(Ok(()), |found| Err(found.refuse(&format!("`{name}`"), help)))
    }
}

impl Found<'_> {
    /// The error for the option or subcommand `what`.
    pub fn refuse(&self, what: &str, help: &str) -> Error {
        Error::usage(format!("{what} cannot apply to a {} project\n  = help: {help}", self.tool.name()))
    }

    /// Fails if one of `options` is given. Each comes with its name.
    pub fn refuse_any(&self, options: &[(bool, &str)], help: &str) -> Result<()> {
        options.iter().find(|(is_given, _)| *is_given).map_or(Ok(()), |(_, name)| Err(self.refuse(name, help)))
    }

    /// Configures if that is due, and has `work` answer a question. The workspace's last build stays on record.
    pub fn ask<T>(&self, exec: &ExecArgs, work: impl FnOnce(&Configured, &mut Course) -> Result<T>) -> Result<T> {
        let (project, driver) = self.prepare(exec, |_| {})?;
        let mut course = Course::new(&driver);
        let result = project.open(&mut course).and_then(|configured| work(&configured, &mut course));
        driver.tidy();
        result
    }

    /// Has `work` do the rounds of a build in the project, and then records and sums up that build.
    pub fn build<T>(
        &self,
        exec: &ExecArgs,
        adjust: impl FnOnce(&mut tenon_exec::Options),
        work: impl for<'c> FnOnce(&'c Project, &mut Course<'c>) -> Result<T>,
    ) -> Result<T> {
        watch::child::enters_project();
        let (project, driver) = self.prepare(exec, adjust)?;
        let mut course = Course::new(&driver);
        let result = work(&project, &mut course);
        let saved = course.save(&project.folder.to_string_lossy());
        let saved = saved.and(self.recorder.iter().try_for_each(|record| record(&course.build)));
        watch::child::built_project(&project, &course, &result);
        conclude(&driver, result.and_then(|value| saved.map(|()| value)))
    }

    fn prepare(&self, exec: &ExecArgs, adjust: impl FnOnce(&mut tenon_exec::Options)) -> Result<(Project, Driver<'_>)> {
        self.refuse_any(
            &self.args.of_descriptions(),
            "it is for TARGETS files or Cargo; -D and --use configure a project",
        )?;
        self.refuse_any(&exec.of_staged_actions(), "its commands run in place, as they are; leave the option out")?;
        let (name, workspace) = (self.tool.name(), &self.workspace);
        if exec.remote.sends_sources() {
            return Err(Error::usage(format!(
                "a {name} project is built in place, so -r and --endpoint-configuration cannot apply\n  = help: --remote-cache shares its results"
            )));
        }
        let project = Project::new(self.tool, workspace.folder.clone(), &self.options);
        let mut settings = exec.settings(workspace, jobserver())?;
        settings.sandbox.in_place = self.args.in_place.for_build(&[&project.top, &project.folder])?;
        settings.sandbox.in_place.unlisted = Some(project.top.join(tenon_repo::OUTPUT_FOLDER));
        adjust(&mut settings.options);
        Ok((project, Driver::new(workspace, settings, std::sync::Arc::new(Terminal::default()))))
    }
}
