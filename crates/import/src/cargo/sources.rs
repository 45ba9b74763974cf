//! Searching the Rust sources of a package, for what neither Cargo nor the compiler tells beforehand.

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

/// Whether a program that holds this `source` may look into the folder of its package, or into its `OUT_DIR`, when it
/// runs. Such a path usually serves only `include!` and its like, or the tests.
pub fn remembers_path(source: &str) -> bool {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap_or(source);
    let is_kept = |(at, _): (usize, &str)| {
        let line = code[..at].rsplit('\n').next().unwrap_or_default();
        let statement = code[..at].rsplit([';', '{', '}']).next().unwrap_or_default();
        let is_included = ["include!", "include_str!", "include_bytes!"].iter().any(|it| statement.contains(it));
        !line.trim_start().starts_with("//") && !is_included
    };
    [r#"env!("CARGO_MANIFEST_DIR""#, r#"env!("OUT_DIR""#].iter().any(|call| code.match_indices(call).any(is_kept))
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
            assert_eq!(remembers_path(source), is_remembered, "{source}");
        }
    }
}
