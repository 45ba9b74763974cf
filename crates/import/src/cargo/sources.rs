//! Searching the Rust sources of a package, for what neither Cargo nor the compiler tells beforehand.

use std::collections::BTreeSet;
use std::path::Path;

use super::Reads;

/// The text of each Rust file below `folder`. Pass `reads` if the files can change, as those of a local package do.
pub fn below<'a>(folder: &Path, mut reads: Option<&'a mut Reads>) -> impl Iterator<Item = String> + use<'a> {
    let is_of_sources = |entry: &walkdir::DirEntry| {
        let name = entry.file_name().to_string_lossy();
        entry.depth() == 0 || !name.starts_with('.') && !["target", tenon_repo::OUTPUT_FOLDER].contains(&&*name)
    };
    walkdir::WalkDir::new(folder).into_iter().filter_entry(is_of_sources).flatten().filter_map(move |entry| {
        let bytes = match &mut reads {
            Some(reads) if entry.file_type().is_dir() => {
                reads.list(entry.path());
                None
            }
            _ if entry.path().extension().is_none_or(|ending| ending != "rs") => None,
            Some(reads) => reads.read(entry.path()),
            None => std::fs::read(entry.path()).ok(),
        };
        Some(String::from_utf8_lossy(&bytes?).into_owned())
    })
}

/// The text of the build script at `path`, with that of the modules and files that it names.
pub fn of_script(path: &Path, mut reads: Option<&mut Reads>) -> String {
    let mut text: String = below(path, reads.as_deref_mut()).collect();
    let after =
        |start: &'static str, end: char| text.split(start).skip(1).filter_map(move |it| Some(it.split_once(end)?.0));
    let modules = after("mod ", ';').filter(|name| name.chars().all(|it| it.is_alphanumeric() || it == '_'));
    let files = after("#[path = \"", '"').chain(after("include!(\"", '"')).map(str::to_owned);
    let named = BTreeSet::from_iter(modules.flat_map(|name| [name.to_owned(), format!("{name}.rs")]).chain(files));
    for name in named {
        text.extend(below(&path.with_file_name(name), reads.as_deref_mut()));
    }
    text
}

/// The strings of `source` that could be the names of variables.
pub fn capitals(source: &str) -> impl Iterator<Item = &str> {
    source.split('"').filter(|text| {
        text.starts_with(|letter: char| letter.is_ascii_uppercase())
            && text.chars().all(|letter| matches!(letter, 'A'..='Z' | '0'..='9' | '_'))
    })
}

/// The variables that may hold the folder of a package or its `OUT_DIR` as it is compiled, given its build `script`.
pub fn variables_with_paths(script: &str) -> Vec<&str> {
    let own = ["CARGO_MANIFEST_DIR", "OUT_DIR"];
    let knows_path = own.iter().chain(&["current_dir", "cmake::", "autotools::"]).any(|sign| script.contains(sign));
    let set = script.split("rustc-env=").skip(1).filter_map(|rest| Some(rest.split_once('=')?.0));
    own.into_iter().chain(set.filter(|_| knows_path)).collect()
}

/// Whether a program that holds this `source` may look at the path in one of the `variables` when it runs. Such a path
/// usually serves only `include!` and its like, or the tests.
pub fn remembers_path(source: &str, variables: &[&str]) -> bool {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap_or(source);
    let is_kept = |(at, _): (usize, &str)| {
        let line = code[..at].rsplit('\n').next().unwrap_or_default();
        let statement = code[..at].rsplit([';', '{', '}']).next().unwrap_or_default();
        let is_included = ["include!", "include_str!", "include_bytes!"].iter().any(|it| statement.contains(it));
        !line.trim_start().starts_with("//") && !is_included
    };
    variables.iter().any(|name| code.match_indices(&format!("env!(\"{name}\"")).any(is_kept))
}

/// Whether a build `script` may go up from its `OUT_DIR`, into the folder of the program or into the checkout.
pub fn climbs(script: &str) -> bool {
    let goes_up = [".ancestors()", ".pop()", "../.."].iter().any(|step| script.contains(step));
    script.contains("OUT_DIR") && (goes_up || script.matches(".parent()").count() > 1)
}

/// Whether a macro or a script with this `source` may take the folder above `target` for the top of the workspace.
pub fn looks_above_target(source: &str) -> bool {
    let reads_arguments = source.contains("env::args") && source.contains("\"--out-dir\"");
    source.contains("\"target\"") && (reads_arguments || climbs(source))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_remembered_unless_only_the_compiler_or_the_tests_use_it() {
        for (source, is_remembered) in [
            (r#"fn data() -> &'static str { env!("CARGO_MANIFEST_DIR") }"#, true),
            (r#"include!("a.rs"); const A: &str = concat!(env!("OUT_DIR"), "/a");"#, true),
            ("include!(concat!(\n    env!(\"OUT_DIR\"), \"/a.rs\"));", false),
            (r#"/// let path = env!("OUT_DIR");"#, false),
            ("#[cfg(test)]\nmod tests {\n const A: &str = env!(\"OUT_DIR\"); }", false),
        ] {
            assert_eq!(remembers_path(source, &variables_with_paths("")), is_remembered, "{source}");
        }
    }
}
