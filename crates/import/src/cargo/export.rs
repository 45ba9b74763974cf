//! The targets of a workspace as files that the user owns, which build without Cargo.

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::origin::inside;
use super::{Imported, MAIN_BINDING, Repository, Result, Source, unsupported};
use tenon_base::path;
use tenon_syntax::Diagnostic;

/// The folder for the targets that lie in no package's own folder. It also names the repository of that folder.
const FOLDER: &str = "cargo-targets";

/// The text of each file, by its path from `top`.
pub fn files(imported: &Imported, top: &Path) -> Result<BTreeMap<String, String>> {
    let mut files = BTreeMap::from([("TARGETS".to_owned(), json!({}))]);
    for (module, text) in &imported.main.modules {
        files.insert(path::join(module, "TARGETS"), parse(text)?);
    }
    let folder = |path: &str| json!({"type": "file", "path": path});
    let bindings = |repository: &Repository| -> Map<String, Value> {
        repository.bindings.iter().map(|name| (name.clone(), json!(name))).collect()
    };
    let mut repositories = json!({
        MAIN_BINDING: {"repository": folder("."), "bindings": bindings(&imported.main)},
        FOLDER: {"repository": folder(FOLDER)},
    });
    for (name, repository) in &imported.others {
        let (description, root) = match &repository.source {
            None => (folder("."), Some(top)),
            Some(Source::Archive(archive)) if archive.url.is_some() => (archive.describe(), None),
            Some(Source::Folder(root)) if let Some(path) = inside(top, root) => (folder(&path), Some(root.as_path())),
            Some(_) => {
                return Err(unsupported(format!(
                    "writing out {name}, which is neither from crates.io nor in the workspace"
                ))
                .help("copy it into the workspace, as `cargo vendor` does".to_owned()));
            }
        };
        let file_name = format!("TARGETS.{name}");
        for (module, text) in &repository.modules {
            let mut targets = parse(text)?;
            root.iter().try_for_each(|root| spell_out_sources(&mut targets, root, repository))?;
            files.insert(path::join(&path::join(FOLDER, module), &file_name), targets);
        }
        repositories[name] = json!({
            "repository": description,
            "target_root": FOLDER,
            "target_file_name": file_name,
            "bindings": bindings(repository),
        });
    }
    files.insert("repos.json".to_owned(), json!({"main": MAIN_BINDING, "repositories": repositories}));
    let laid_out = |(path, content): (String, Value)| {
        let document = tenon_syntax::parse(path.clone(), content.to_string().into_bytes())?;
        Ok((path, tenon_syntax::format(&document.root)))
    };
    files.into_iter().map(laid_out).collect()
}

fn parse(text: &str) -> Result<Value> {
    Ok(tenon_syntax::parse("generated targets", text.as_bytes().to_vec())?.root.to_serde())
}

/// A `repos.json` cannot hide anything, so each tree that holds a hidden path is replaced by its other entries.
fn spell_out_sources(targets: &mut Value, root: &Path, repository: &Repository) -> Result<()> {
    let definitions = targets.as_object_mut().into_iter().flat_map(Map::values_mut);
    let fields = definitions.filter_map(Value::as_object_mut).flatten();
    for (_, sources) in fields.filter(|(name, _)| matches!(name.as_str(), "srcs" | "data")) {
        let mut spelled = Vec::new();
        for source in sources.as_array().into_iter().flatten() {
            match source[2].as_str().filter(|_| source[0] == "TREE") {
                Some(folder) => spelled.extend(entries(root, if folder == "." { "" } else { folder }, repository)?),
                None => spelled.push(source.clone()),
            }
        }
        *sources = spelled.into();
    }
    Ok(())
}

/// The sources that stand for `folder`.
fn entries(root: &Path, folder: &str, repository: &Repository) -> Result<Vec<Value>> {
    let unreadable = |cause| Diagnostic::error(format!("cannot read {}: {cause}", root.join(folder).display()));
    let listing = root.join(folder).read_dir().and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut names: Vec<_> =
        listing.map_err(unreadable)?.iter().map(|it| it.file_name().display().to_string()).collect();
    names.sort_unstable();
    // The top always gains files that are no sources.
    let (mut sources, mut is_whole) = (Vec::new(), !folder.is_empty());
    for inner in names.iter().map(|name| path::join(folder, name)) {
        let link = root.join(&inner).read_link().ok();
        if repository.hidden.contains(&inner) {
            is_whole = false;
        } else if link.as_ref().is_some_and(|target| path::leaves_root(&target.to_string_lossy())) {
            return Err(unsupported(format!(
                "writing out a package with a symlink that points upwards, as {inner} does"
            )));
        } else if link.is_none() && root.join(&inner).is_dir() {
            let within = entries(root, &inner, repository)?;
            is_whole &= within == [json!(["TREE", null, inner])];
            sources.extend(within);
        } else {
            sources.push(json!([if link.is_some() { "SYMLINK" } else { "FILE" }, null, inner]));
        }
    }
    Ok(if is_whole { vec![json!(["TREE", null, folder])] } else { sources })
}
