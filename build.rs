//! Lists the files that are embedded in the binary.

use std::fmt::Write;
use std::path::Path;
use std::{env, fs};

fn main() {
    let (package, out) = (env::var("CARGO_MANIFEST_DIR").unwrap(), env::var("OUT_DIR").unwrap());
    for folder in ["rules", "templates"] {
        println!("cargo::rerun-if-changed={folder}");
        let mut files = Vec::new();
        collect(&Path::new(&package).join(folder), "", &mut files);
        files.sort();
        let mut list = String::from("&[");
        for file in files {
            let path = format!("/{folder}/{file}");
            write!(list, "({file:?}, include_bytes!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))),").unwrap();
        }
        fs::write(Path::new(&out).join(format!("{folder}.rs")), list + "]").unwrap();
    }
}

fn collect(folder: &Path, prefix: &str, files: &mut Vec<String>) {
    for entry in fs::read_dir(folder).into_iter().flatten() {
        let entry = entry.unwrap();
        let name = format!("{prefix}{}", entry.file_name().to_str().unwrap());
        if entry.path().is_dir() { collect(&entry.path(), &format!("{name}/"), files) } else { files.push(name) }
    }
}
