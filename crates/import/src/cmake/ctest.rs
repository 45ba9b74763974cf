//! CTest's tests as targets.

use super::model::{Kind, Target, Test};
use super::places::{GENERATED, SOURCE_ROOT};
use super::text::{Definition, reference};
use super::{FILES, Importer};
use tenon_base::path;
use tenon_base::text::quoted;

/// Properties whose meaning would be lost, each with the reason.
const UNSUPPORTED: [(&str, &str); 5] = [
    ("DISABLED", "it is disabled"),
    ("DEPENDS", "it has to run after another"),
    ("FIXTURES_REQUIRED", "it needs a fixture"),
    ("SKIP_REGULAR_EXPRESSION", "it has a SKIP_REGULAR_EXPRESSION"),
    ("ENVIRONMENT_MODIFICATION", "it has an ENVIRONMENT_MODIFICATION"),
];

impl<'a> Importer<'a> {
    pub(super) fn tests(&mut self) {
        for test in &self.project.tests {
            match self.test(test) {
                Ok(definition) => self.definitions.push(definition),
                Err(why) => {
                    let place = self.places.own_call(self.project.test_places.calls(test.backtrace));
                    self.leave_out(place, format!("the test {}, as {why}", quoted(&test.name)));
                }
            }
        }
    }

    /// The program that is built at `path`, which may start at the workspace's `folder`.
    fn program_at(&self, path: &str, folder: &str) -> Option<&'a Target> {
        let path = if path.starts_with('/') { self.places.inside(path)? } else { path::join(folder, path) };
        let is_there = |file: &str| self.places.inside(&path::join(&self.places.build, file)).as_ref() == Some(&path);
        let mut programs = self.project.targets.iter().filter(|target| target.kind == Kind::Executable);
        programs.find(|program| program.artifacts.iter().any(|artifact| is_there(&artifact.path)))
    }

    fn test(&mut self, test: &Test) -> Result<Definition, String> {
        if let Some((_, why)) = UNSUPPORTED.iter().find(|(property, _)| !test.property(property).is_empty()) {
            return Err((*why).to_owned());
        }
        let folder = test.property("WORKING_DIRECTORY").pop().unwrap_or_else(|| self.places.build.clone());
        let folder = self.places.inside(&folder).ok_or("it runs outside the project")?;
        // GoogleTest and Catch2 list their cases only once they are built. The whole program is then one test.
        let unlisted = test.name.split_once("_NOT_BUILT").map(|(name, _)| name);
        let whole = self.project.targets.iter().find(|target| Some(target.name.as_str()) == unlisted);
        let (mut programs, mut command) =
            (Vec::from_iter(whole), Vec::from_iter(whole.map(|it| it.name_on_disk.clone())));
        for word in test.command.iter().filter(|_| whole.is_none()) {
            command.push(match self.program_at(word, &folder) {
                Some(program) => {
                    programs.push(program);
                    if command.is_empty() {
                        program.name_on_disk.clone()
                    } else {
                        format!("./{}", program.name_on_disk)
                    }
                }
                None if ["cmake", "ctest"].contains(&path::basename(word)) => return Err("it runs CMake".to_owned()),
                None if command.is_empty() => self.program_word(word),
                None => self.places.rebased(word, SOURCE_ROOT),
            });
        }
        if command.is_empty() {
            return Err("CTest does not find its program".to_owned());
        }
        if let Some(absent) = programs.iter().find(|program| self.omitted.contains(program.id.as_str())) {
            return Err(format!("it needs {}", quoted(&absent.name)));
        }

        let calls = self.project.test_places.calls(test.backtrace).filter_map(|(file, _)| self.places.inside(file));
        let list = calls.into_iter().find(|file| path::basename(file) == "CMakeLists.txt");
        let module = list.map(|list| path::parent(&list).to_owned()).or(whole.map(|it| self.module_of(it)));
        let module = module.unwrap_or_default();
        let name = self.free_name(&module, whole.map_or(&test.name, |whole| &whole.name), ".test");
        let rebased =
            |property| Vec::from_iter(test.property(property).iter().map(|it| self.places.rebased(it, SOURCE_ROOT)));
        let mut definition = Definition::new(&module, &name, "CC/ctest:test");
        definition
            .words("name", [name.replace('/', "_")])
            .words("command", command)
            .words("folder", Some(&folder).filter(|folder| *folder != "."))
            .words("env", rebased("ENVIRONMENT"))
            .words("pass", test.property("PASS_REGULAR_EXPRESSION"))
            .words("fail", test.property("FAIL_REGULAR_EXPRESSION"))
            .switch("will-fail", !test.property("WILL_FAIL").is_empty())
            .words("skip-code", test.property("SKIP_RETURN_CODE"))
            .list("programs", programs.iter().map(|it| reference(&module, &self.module_of(it), &it.name)))
            .list("data", [reference(&module, "", FILES)]);
        if folder.starts_with(GENERATED) {
            self.test_folders.insert(folder);
        }
        Ok(definition)
    }
}
