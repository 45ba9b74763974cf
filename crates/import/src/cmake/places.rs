//! From the absolute paths that CMake uses to paths in the workspace.

use tenon_base::path;

/// The folder of the workspace that stands for CMake's build folder.
pub const GENERATED: &str = "cmake-generated";
/// What programs get in place of the absolute path of the sources. The rule for tests makes it a symlink.
pub const SOURCE_ROOT: &str = "source-root";

/// Folders that every machine of a kind has.
const SYSTEM_FOLDERS: [&str; 6] = ["/usr/", "/lib/", "/lib64/", "/bin/", "/dev/", "/etc/"];

/// The two folders of a configured project. Both are absolute and free of symlinks.
pub struct Places {
    pub source: String,
    pub build: String,
}

impl Places {
    /// The path from the top of the workspace, if `path` is the project's. A relative one starts at the sources.
    pub fn inside(&self, path: &str) -> Option<String> {
        let absolute = path::join(&self.source, path);
        let below = |folder: &str| if absolute == folder { Some(".") } else { path::below(folder, &absolute) };
        match below(&self.build) {
            Some(inner) => Some(path::join(GENERATED, inner)),
            None => below(&self.source).map(str::to_owned),
        }
    }

    /// Where the file at the workspace's `path` lies now.
    pub fn on_disk(&self, path: &str) -> std::path::PathBuf {
        match path::below(GENERATED, path) {
            Some(inner) => path::join(&self.build, inner).into(),
            None => path::join(&self.source, path).into(),
        }
    }

    /// `text` with `top` in place of the project's folders.
    pub fn rebased(&self, text: &str, top: &str) -> String {
        replace_folder(&replace_folder(text, &self.build, &format!("{top}/{GENERATED}")), &self.source, top)
    }

    /// The project's path that a flag ends with, as in `-Wl,--version-script=/src/a.map`.
    pub fn named_by(&self, flag: &str) -> Option<String> {
        self.inside(&flag[flag.find(&self.build).or_else(|| flag.find(&self.source))?..])
    }

    /// The first of some calls that is in the project's own files, as `FILE:LINE`.
    pub fn own_call<'a>(&self, mut calls: impl Iterator<Item = (&'a str, u64)>) -> Option<String> {
        calls.find_map(|(file, line)| Some(format!("{}:{line}", self.inside(file)?)))
    }
}

/// Whether the absolute `path` means the same on other machines.
pub fn is_system(path: &str) -> bool {
    SYSTEM_FOLDERS.iter().any(|folder| path.starts_with(folder))
}

/// Replaces `folder` where it is a whole path or the start of one, and so not in `/src-old` or `/usr/src`.
fn replace_folder(text: &str, folder: &str, with: &str) -> String {
    let is_name = |letter: char| letter.is_alphanumeric() || "_-.".contains(letter);
    let (mut replaced, mut done) = (String::new(), 0);
    for (start, _) in text.match_indices(folder) {
        let (before, end) = (&text[..start], start + folder.len());
        let word_before = &before[before.trim_end_matches(is_name).len()..];
        let starts_a_path = word_before.is_empty() || word_before.starts_with('-');
        if starts_a_path && !text[end..].starts_with(is_name) {
            replaced.extend([&text[done..start], with]);
            done = end;
        }
    }
    replaced + &text[done..]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_folders_are_replaced() {
        let places = Places { source: "/src".to_owned(), build: "/tmp/b".to_owned() };
        let cases = [
            ("DIR=\"/src/data\"", "DIR=\"top/data\""),
            ("-I/tmp/b -L/src", "-Itop/cmake-generated -Ltop"),
            ("/usr/src/x /src-old", "/usr/src/x /src-old"),
        ];
        for (text, rebased) in cases {
            assert_eq!(places.rebased(text, "top"), rebased);
        }
        assert_eq!(places.inside("/tmp/b/x/../a.h").as_deref(), Some("cmake-generated/a.h"));
        assert_eq!((places.inside("/src").as_deref(), places.inside("../other")), (Some("."), None));
    }
}
