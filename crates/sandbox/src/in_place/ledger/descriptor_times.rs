//! Telling from a program's code whether it can learn the time of a file from a descriptor.
//!
//! The call itself says nothing: the C library makes it for every file that is opened, to choose the size of a buffer.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use crate::trace::interpreter;
use tenon_base::programs::library_name;
use tenon_base::search::Search;

/// Parts of the names of the C library's functions that describe an open file.
const FUNCTIONS: [&str; 3] = ["fstat", "fxstat", "statx"];
/// These libraries call them, and pass no time on to a program that does not call one itself.
const DISCREET: [&str; 5] = ["libc.so", "ld-", "libstdc++.so", "libc++.so", "libselinux.so"];

/// Feeds the file at `path` to `search`, until `is_enough` holds for what has been found. Tells whether it did.
fn finds(path: &Path, search: &mut Search, is_enough: impl Fn(&Search) -> bool) -> bool {
    // A file that cannot be read now has changed, which is noticed by itself.
    let Ok(mut file) = File::open(path).map(|file| BufReader::with_capacity(64 << 10, file)) else { return false };
    search.forget(|_| true);
    while !is_enough(search) {
        let Ok(bytes @ [_, ..]) = file.fill_buf() else { return false };
        search.scan(bytes);
        let length = bytes.len();
        file.consume(length);
    }
    true
}

/// Whether one of these programs and shared libraries can ask for the time of an open file.
pub fn any_machine_code<'a>(files: impl Iterator<Item = &'a Path>) -> bool {
    let mut search = Search::new(FUNCTIONS);
    let is_discreet = |path: &Path| {
        path.file_name()
            .is_some_and(|name| DISCREET.iter().any(|start| name.as_encoded_bytes().starts_with(start.as_bytes())))
    };
    // A static program has the functions inside, and perhaps not their names.
    let is_static = |path: &Path| library_name(path).is_none() && !matches!(interpreter::of(path), Ok(Some(_)));
    let mut asked = files.filter(|path| !is_discreet(path));
    asked.any(|path| is_static(path) || finds(path, &mut search, |search| search.found().next().is_some()))
}

/// Whether one of these scripts names both such a call and one of the `uses` of times.
pub fn any_script<'a>(mut scripts: impl Iterator<Item = &'a Path>, uses: &[&str]) -> bool {
    const CALLS: [&str; 2] = ["fstat(", "fstatSync("];
    let mut search = Search::new(CALLS.iter().chain(uses));
    let has_both =
        |search: &Search| search.found().any(|at| at < CALLS.len()) && search.found().any(|at| at >= CALLS.len());
    scripts.any(|path| finds(path, &mut search, has_both))
}
