//! Lists the files that are embedded in the program, and lowers the rule library from Justlang.
//!
//! Lowering would otherwise take most of the time of a small analysis.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use tenon_expr::justlang::{self, FileKind, Importer, Location};
use tenon_syntax::justlang::Module;
use tenon_syntax::{Diagnostic, Source};

fn main() {
    let package = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap());
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap());
    for folder in ["rules", "templates"] {
        println!("cargo::rerun-if-changed={folder}");
        let list = table("CARGO_MANIFEST_DIR", &files_in(&package.join(folder)), |file| format!("/{folder}/{file}"));
        fs::write(out.join(format!("{folder}.rs")), list).unwrap();
    }

    let library = Library(package.join("rules"));
    let mut lowered = Vec::new();
    for file in files_in(&library.0) {
        let Some(kind) = FileKind::of_name(tenon_base::path::basename(&file)) else { continue };
        match library.image_of(&file, kind) {
            Ok(image) => {
                fs::write(out.join(image_name(&file)), image).unwrap();
                lowered.push(file);
            }
            Err(error) => error.body().lines().for_each(|line| println!("cargo::error={line}")),
        }
    }
    fs::write(out.join("images.rs"), table("OUT_DIR", &lowered, |file| format!("/{}", image_name(file)))).unwrap();
}

fn image_name(file: &str) -> String {
    format!("{}.image", file.replace('/', "-"))
}

/// The paths of all files below `folder`, sorted.
fn files_in(folder: &Path) -> Vec<String> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            files.extend(files_in(&entry.path()).iter().map(|inner| format!("{name}/{inner}")));
        } else {
            files.push(name);
        }
    }
    files.sort();
    files
}

/// Rust for a slice of the paths and contents of `files`. `place` tells where each lies below the folder that
/// `variable` names.
fn table(variable: &str, files: &[String], place: impl Fn(&str) -> String) -> String {
    let mut list = String::from("&[");
    for file in files {
        let path = place(file);
        write!(list, "({file:?}, include_bytes!(concat!(env!({variable:?}), {path:?}))),").unwrap();
    }
    list + "]"
}

/// The folder of the rule library. Its sources are named by their paths in it.
struct Library(PathBuf);

impl Library {
    fn source(&self, path: &str) -> Result<Option<&'static Source>, Diagnostic> {
        fs::read(self.0.join(path)).ok().map(|bytes| tenon_syntax::decode(path.to_owned(), bytes)).transpose()
    }

    fn image_of(&self, path: &str, kind: FileKind) -> Result<Vec<u8>, Diagnostic> {
        let description = justlang::read(self.source(path)?.expect("it was listed"), kind, path, self)?;
        // An image keeps no warning, so none may arise.
        match description.repeats.into_iter().chain(description.lookalikes).next() {
            Some(warning) => Err(warning),
            None => Ok(tenon_syntax::image::write(&description.root)),
        }
    }
}

impl Importer for Library {
    fn module(&self, location: Location) -> Result<Option<&'static Module>, Diagnostic> {
        self.source(&location.path)?
            .map(|source| tenon_syntax::justlang::parse(source).map(tenon_base::leak))
            .transpose()
    }
}
