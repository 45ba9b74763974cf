//! The names of a CMake project's targets, from its file API, and its tests, from CTest.

pub mod ctest;

use std::path::{Path, PathBuf};

use serde::Deserialize;

use crate::outline::{Target, module_of, read_json};

/// If this file is in a build folder, CMake describes the targets whenever it generates there.
pub const QUERY: &str = ".cmake/api/v1/query/client-tenon/codemodel-v2";
const REPLIES: &str = ".cmake/api/v1/reply";

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reference {
    json_file: String,
}

#[derive(Deserialize)]
struct Index {
    objects: Vec<IndexEntry>,
}

#[derive(Deserialize)]
struct IndexEntry {
    kind: String,
    #[serde(flatten)]
    reference: Reference,
}

#[derive(Deserialize)]
struct CodeModel {
    configurations: Vec<Configuration>,
}

#[derive(Deserialize)]
struct Configuration {
    targets: Vec<Reference>,
}

#[derive(Deserialize)]
struct Described {
    name: String,
    #[serde(rename = "type")]
    kind: String,
    paths: Paths,
    #[serde(default)]
    artifacts: Vec<Artifact>,
}

#[derive(Deserialize)]
struct Paths {
    source: String,
}

#[derive(Deserialize)]
struct Artifact {
    path: String,
}

/// The targets of the project at `top`, which is configured in `folder`.
pub fn targets(top: &Path, folder: &Path) -> Result<Vec<Target>, String> {
    let replies = folder.join(REPLIES);
    let names = replies.read_dir().into_iter().flatten().flatten().map(|entry| entry.file_name());
    // CMake may leave several index files. The current one is the one whose name sorts last.
    let index = names.filter(|name| name.as_encoded_bytes().starts_with(b"index-")).max();
    let index: Index =
        read_json(replies.join(index.ok_or("CMake has not described the targets; it must be 3.14 or later")?))?;
    let model = index
        .objects
        .into_iter()
        .find(|entry| entry.kind == "codemodel")
        .ok_or("CMake has not described the targets")?;
    let model: CodeModel = read_json(replies.join(model.reference.json_file))?;
    let target = |reference: &Reference| {
        let Described { name, kind, paths, artifacts } = read_json(replies.join(&reference.json_file))?;
        let files =
            Vec::from_iter(artifacts.into_iter().map(|artifact| artifact.path).filter(|_| kind != "OBJECT_LIBRARY"));
        Ok(Target {
            module: module_of(&top.join(paths.source).join("CMakeLists.txt"), top),
            goals: vec![name.clone()],
            is_program: kind == "EXECUTABLE",
            kind: kind.to_lowercase().replace('_', " "),
            name,
            files,
        })
    };
    model.configurations.iter().take(1).flat_map(|configuration| &configuration.targets).map(target).collect()
}

/// The absolute folders that the install rules of the build `folder` name. All others start at the prefix.
pub fn destinations(folder: &Path) -> Result<Vec<PathBuf>, String> {
    let mut found = Vec::new();
    for entry in
        walkdir::WalkDir::new(folder).into_iter().flatten().filter(|it| it.file_name() == "cmake_install.cmake")
    {
        let bytes =
            std::fs::read(entry.path()).map_err(|cause| format!("cannot read {}: {cause}", entry.path().display()))?;
        let text = String::from_utf8_lossy(&bytes);
        let places = text.split("DESTINATION ").skip(1).filter_map(|rest| match rest.strip_prefix('"') {
            Some(quoted) => quoted.split('"').next(),
            None => rest.split([' ', ')', '\n']).next(),
        });
        found.extend(places.filter(|place| place.starts_with('/')).map(PathBuf::from));
    }
    Ok(found)
}
