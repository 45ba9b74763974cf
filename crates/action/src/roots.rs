//! The folders that belong to a build in place: the workspace, and a build folder if there is one.
//!
//! Keys and stored paths name a root by its position, so that another checkout can have the same ones.

use std::path::{Component, Path, PathBuf};

/// Real, absolute paths. One may lie in another.
#[derive(Clone, Debug, Default)]
pub struct Roots(Vec<String>);

fn is_part_of_name(letter: char) -> bool {
    letter.is_alphanumeric() || "_-.+~@".contains(letter)
}

impl Roots {
    pub fn new(roots: impl IntoIterator<Item = String>) -> Roots {
        Roots(roots.into_iter().collect())
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn all(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }

    pub fn contain(&self, path: &Path) -> bool {
        self.all().any(|root| tenon_base::path::lies_in(path, root))
    }

    /// The position of the innermost root that holds `path`, and the rest of the path.
    fn split<'p>(&self, path: &'p Path) -> Option<(usize, &'p Path)> {
        let inside = self.all().enumerate().filter_map(|(at, root)| Some((at, path.strip_prefix(root).ok()?)));
        inside.min_by_key(|(_, rest)| rest.as_os_str().len())
    }

    /// `text` with a mark in place of each root. The mark holds a NUL, which no argument or variable can.
    pub fn take_out(&self, text: &str) -> String {
        let mut longest_first = Vec::from_iter(self.all().enumerate().filter(|(_, root)| *root != "/"));
        longest_first.sort_by_key(|(_, root)| std::cmp::Reverse(root.len()));
        longest_first.into_iter().fold(text.to_owned(), |text, (position, root)| {
            let (mut result, mut copied) = (String::new(), 0);
            for (start, _) in text.match_indices(root) {
                let (before, after) = (&text[..start], &text[start + root.len()..]);
                // An option such as `-I` may stand right before a path, but no other path may.
                let word = before.rsplit(|letter| !is_part_of_name(letter) && letter != '/').next().unwrap_or_default();
                let starts_path = word.is_empty() || word.starts_with('-') && !word.contains('/');
                if starts_path && !after.starts_with(is_part_of_name) {
                    result.extend([&text[copied..start], "\0", &position.to_string(), "\0"]);
                    copied = start + root.len();
                }
            }
            result + &text[copied..]
        })
    }

    /// The stored form of the absolute `path`: `@0/rest` below the first root, and `@/whole` outside all.
    pub fn shorten(&self, path: &Path) -> PathBuf {
        match self.split(path) {
            Some((position, rest)) => Path::new(&format!("@{position}")).join(rest),
            None => Path::new("@").join(path.strip_prefix("/").unwrap_or(path)),
        }
    }

    /// The path that [`Roots::shorten`] has made `short` of.
    pub fn lengthen(&self, short: &Path) -> Option<PathBuf> {
        let mut parts = short.components();
        let start = match parts.next()?.as_os_str().to_str()?.strip_prefix('@')? {
            "" => "/",
            position => self.0.get(position.parse::<usize>().ok()?)?,
        };
        Some(Path::new(start).components().chain(parts).collect())
    }

    /// Likewise, but only for a path that cannot lead out of its root by its names.
    pub fn below_root(&self, short: &Path) -> Option<PathBuf> {
        let is_plain = short.components().all(|part| matches!(part, Component::Normal(_)));
        self.lengthen(short).filter(|_| is_plain && !short.starts_with("@"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roots() -> Roots {
        Roots::new(["/w/p", "/w/p/build"].map(String::from))
    }

    #[test]
    fn only_whole_paths_are_taken_out() {
        let cases = [
            ("-I/w/p/inc /w/p/build/a.o", "-I<0>/inc <1>/a.o"),
            ("X=/w/p:/w/p", "X=<0>:<0>"),
            ("/w/p2 /other/w/p ./w/p", "/w/p2 /other/w/p ./w/p"),
            ("/w/p/builds", "<0>/builds"),
        ];
        for (text, expected) in cases {
            assert_eq!(roots().take_out(text), expected.replace(['<', '>'], "\0"));
        }
    }

    #[test]
    fn a_stored_path_comes_back_and_cannot_leave_its_root() {
        for (path, short) in [("/w/p/a", "@0/a"), ("/w/p/build/a", "@1/a"), ("/w/p2", "@/w/p2"), ("/w/p", "@0")] {
            assert_eq!(roots().shorten(path.as_ref()), Path::new(short));
            assert_eq!(roots().lengthen(short.as_ref()).unwrap().as_os_str(), path);
        }
        for short in ["@/etc/passwd", "@0/../x", "@2/x", "/w/p/a", "a"] {
            assert_eq!(roots().below_root(short.as_ref()), None, "{short}");
        }
    }
}
