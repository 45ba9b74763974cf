//! The commands that a project's `CTestCustom.cmake` has CTest run before and after all tests.
//!
//! CTest runs both kinds whenever it starts in the build folder, even to list the tests. So it starts in a folder of
//! tenon's, whose own `CTestCustom.cmake` keeps only those that are due.

use std::fs;
use std::path::{Path, PathBuf};

use super::{PRIVATE_FOLDERS, step};
use crate::build::{Course, Result};
use tenon_action::job::SCRATCH;
use tenon_graph::InPlace;
use tenon_import::cmake::ctest::{self, Phase};
use tenon_store::IoContext;

pub struct CustomCommands<'a> {
    build_folder: &'a Path,
    file: PathBuf,
}

impl CustomCommands<'_> {
    /// Gives `None` if the project surely has none.
    pub fn of(build_folder: &Path) -> Option<CustomCommands<'_>> {
        let file = ["CTestCustom.cmake", "CTestCustom.ctest"].map(|name| build_folder.join(name));
        let file = file.into_iter().find(|file| file.exists())?;
        ctest::may_name_commands(&fs::read(&file).ok()?).then_some(CustomCommands { build_folder, file })
    }

    /// Makes the folder in which CTest starts for `phase`.
    pub fn folder_for(&self, phase: Phase) -> Result<PathBuf> {
        let folder = self.build_folder.join(PRIVATE_FOLDERS).join(format!("{phase:?}").to_lowercase());
        fs::create_dir_all(&folder).cannot("create", &folder)?;
        for (name, text) in ctest::files_for(phase, &self.file.to_string_lossy(), &self.build_folder.to_string_lossy())
        {
            fs::write(folder.join(name), text).cannot("write", folder.join(name))?;
        }
        Ok(folder)
    }

    pub fn run(&self, course: &mut Course, phase: Phase) -> Result<()> {
        let label =
            format!("CTestCustom's commands {} the tests", if phase == Phase::Before { "before" } else { "after" });
        let folder = self.folder_for(phase)?;
        let action = InPlace {
            label: &label,
            rule: "ctest",
            command: &["ctest", "--no-tests=ignore"],
            cwd: &folder.to_string_lossy(),
            properties: &[(SCRATCH, "Testing")],
            ..InPlace::default()
        };
        step::run(course, &action, false).map(drop)
    }
}
