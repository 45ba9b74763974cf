//! Logical paths: strings with `/` between names, never resolved against a file system.

use std::borrow::Cow;

/// Whether `path` is a non-empty run of ordinary names: relative, with no empty, `.` or `..` part.
pub fn is_plain(path: &str) -> bool {
    path.as_bytes().split(|byte| *byte == b'/').all(|part| !matches!(part, b"" | b"." | b".."))
}

/// Removes empty and `.` parts, and each `..` that has a name before it. What is left of nothing is `.`.
pub fn normalise(path: &str) -> Cow<'_, str> {
    if is_plain(path) {
        return Cow::Borrowed(path);
    }
    let absolute = path.starts_with('/');
    let mut parts: Vec<&str> = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." if parts.last().is_some_and(|last| *last != "..") => drop(parts.pop()),
            ".." if absolute => {}
            _ => parts.push(part),
        }
    }
    match (absolute, parts.is_empty()) {
        (true, _) => Cow::Owned(format!("/{}", parts.join("/"))),
        (false, true) => Cow::Borrowed("."),
        (false, false) => Cow::Owned(parts.join("/")),
    }
}

/// `path` below `folder`, normalised. An absolute `path` stands for itself.
pub fn join(folder: &str, path: &str) -> String {
    if folder.is_empty() || path.starts_with('/') {
        return normalise(path).into_owned();
    }
    let joined = [folder, "/", path].concat();
    if is_plain(&joined) { joined } else { normalise(&joined).into_owned() }
}

/// Whether `path` is absolute or climbs above the folder that it starts in.
pub fn leaves_root(path: &str) -> bool {
    let normal = normalise(path);
    normal.starts_with('/') || normal == ".." || normal.starts_with("../")
}

/// Whether a symlink to `target` stays inside its tree, if its own folder lies `depth` folders below the tree's top.
pub fn link_stays_inside(target: &str, depth: usize) -> bool {
    if !leaves_root(target) {
        return true;
    }
    // A `..` after a name climbs from wherever that name leads, so only those at the start can be counted.
    let mut parts = target.split('/').filter(|part| !matches!(*part, "" | "."));
    let climbs = parts.by_ref().take_while(|part| *part == "..").count();
    !target.starts_with('/') && (1..=depth).contains(&climbs) && parts.all(|part| part != "..")
}

/// The part after the last `/`.
pub fn basename(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

/// The part before the last `/`; empty if there is none.
pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// What follows `folder/` in `path`, if `path` starts that way.
pub fn below<'a>(folder: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(folder)?.strip_prefix('/')
}

/// Whether `path` is `folder` or lies in it. Both are absolute and normal, so their bytes can be compared, which is
/// several times quicker than [`std::path::Path::starts_with`].
pub fn lies_in(path: &std::path::Path, folder: &str) -> bool {
    let rest = path.as_os_str().as_encoded_bytes().strip_prefix(folder.as_bytes());
    rest.is_some_and(|rest| rest.first().is_none_or(|next| *next == b'/') || folder == "/")
}

/// The folders above the real `path`, nearest first and without `/`. This is several times as fast as `ancestors`.
pub fn folders_above(path: &std::path::Path) -> impl Iterator<Item = &std::ffi::OsStr> {
    use std::os::unix::ffi::OsStrExt;
    let bytes = path.as_os_str().as_bytes();
    (1..bytes.len()).rev().filter(|end| bytes[*end] == b'/').map(|end| std::ffi::OsStr::from_bytes(&bytes[..end]))
}

/// Among sorted, distinct, normal paths: one that is also used as a folder, and a path inside it.
pub fn first_nested<'a>(sorted: impl IntoIterator<Item = &'a str>) -> Option<(&'a str, &'a str)> {
    // `a.c` sorts between `a` and `a/b`, so every earlier path that is still a prefix has to be remembered.
    let mut prefixes: Vec<&str> = Vec::new();
    for path in sorted {
        // Once the byte after a prefix sorts after `/`, no later path lies inside that prefix.
        let may_hold = |prefix: &str| path.as_bytes().get(prefix.len()).is_some_and(|next| *next <= b'/');
        while prefixes.last().is_some_and(|prefix| !may_hold(prefix) || !path.starts_with(prefix)) {
            prefixes.pop();
        }
        match prefixes.last() {
            Some(prefix) if path.as_bytes().get(prefix.len()) == Some(&b'/') => return Some((prefix, path)),
            _ => prefixes.push(path),
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn normal_forms() {
        let cases = [("", "."), ("a//b/", "a/b"), ("a/../..", ".."), ("/../a", "/a"), ("./a/./..", "."), ("//", "/")];
        for (path, normal) in cases {
            assert_eq!(normalise(path), normal);
        }
        assert!(leaves_root("a/../../b") && leaves_root("/a") && !leaves_root("a/../..b"));
    }

    #[test]
    fn a_link_may_climb_to_the_top_of_its_tree() {
        for (target, depth) in [("a", 0), ("a/../b", 0), ("..", 1), ("../a", 1), ("./..//../a/b", 2)] {
            assert!(link_stays_inside(target, depth), "{target}");
        }
        for (target, depth) in [("..", 0), ("../../a", 1), ("/a", 9), ("/../a", 9), ("../a/..", 9), ("a/../../b", 9)] {
            assert!(!link_stays_inside(target, depth), "{target}");
        }
    }

    #[test]
    fn nesting_is_found_past_neighbours() {
        assert_eq!(first_nested(["a", "a.c", "a.c.o", "a/b"]), Some(("a", "a/b")));
        assert_eq!(first_nested(["a", "a.c", "ab/c"]), None);
    }

    #[test]
    fn nesting_is_found_wherever_a_comparison_of_all_pairs_finds_it() {
        let paths = proptest::collection::btree_set("[a+]{1,2}(/[a+]{1,2}){0,2}", 0..6);
        tenon_testing::property::check(2000, paths, |paths| {
            let is_nested = paths.iter().any(|outer| paths.iter().any(|inner| below(outer, inner).is_some()));
            let found = first_nested(paths.iter().map(String::as_str));
            assert_eq!(found.map(|(outer, inner)| below(outer, inner).is_some()), is_nested.then_some(true));
        });
    }
}
