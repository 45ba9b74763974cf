//! Finding the files that a Reviewpad file extends and imports. Nothing is downloaded.

use std::path::{Path, PathBuf};

use crate::document::{Kind, Node, yaml};
use crate::report::quoted;
use crate::{Diagnostic, Diagnostics, Source, input};

/// How often files may be read, counting a file again each time that it is named.
const MAX_FILES: usize = 100;

/// Says that a URL, and every URL below it, is to be read from a path on this machine.
#[derive(Clone)]
pub struct LocalCopy {
    url: String,
    path: PathBuf,
}

impl std::str::FromStr for LocalCopy {
    type Err = &'static str;

    /// Reads `URL=PATH`. The URL may hold `=` itself.
    fn from_str(text: &str) -> Result<LocalCopy, &'static str> {
        let (url, path) = text.rsplit_once('=').filter(|(url, _)| url.contains("://")).ok_or("it must be URL=PATH")?;
        Ok(LocalCopy { url: url.trim_end_matches('/').to_owned(), path: path.into() })
    }
}

impl LocalCopy {
    fn locate(&self, url: &str) -> Option<PathBuf> {
        match url.strip_prefix(&self.url)? {
            "" => Some(self.path.clone()),
            rest => Some(self.path.join(rest.strip_prefix('/')?.trim_start_matches('/'))),
        }
    }
}

pub struct File {
    pub source: &'static Source,
    pub root: Node,
}

pub struct Files {
    /// A later file overrides what an earlier one defines under the same name.
    pub in_order: Vec<File>,
    /// Each is about a file that could not be read.
    pub diagnostics: Diagnostics,
}

/// `source` with all that it names. As in Reviewpad, a file overrides what it extends, and its imports override it.
pub fn load(source: &'static Source, copies: &[LocalCopy]) -> Result<Files, Diagnostic> {
    let files = Files { in_order: Vec::new(), diagnostics: Diagnostics::default() };
    let mut loader = Loader { copies, files, open: vec![identity(Path::new(&source.name))], count: 1 };
    loader.add(source)?;
    Ok(loader.files)
}

struct Loader<'a> {
    copies: &'a [LocalCopy],
    files: Files,
    /// The files that are being read, each named by the one before.
    open: Vec<PathBuf>,
    count: usize,
}

fn identity(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

impl Loader<'_> {
    /// A name of the wrong shape is passed over here, and is reported when the file itself is read.
    fn add(&mut self, source: &'static Source) -> Result<(), Diagnostic> {
        let root = yaml::parse(source, &source.text)?;
        for name in root.get("extends").into_iter().flat_map(Node::one_or_many) {
            self.follow(source, name);
        }
        self.files.in_order.push(File { source, root: root.clone() });
        for name in root.get("imports").into_iter().flat_map(Node::one_or_many).filter_map(|import| import.get("url")) {
            self.follow(source, name);
        }
        Ok(())
    }

    fn follow(&mut self, from: &'static Source, node: &Node) {
        let (Kind::Text(name) | Kind::Plain(name)) = &node.kind else { return };
        if let Err(error) = self.add_named(from, name) {
            self.files.diagnostics.push_with(|| error.or_at(|| from.place_at(node.at)));
        }
    }

    fn add_named(&mut self, from: &'static Source, name: &str) -> Result<(), Diagnostic> {
        let path = self.locate(from, name)?;
        let identity = identity(&path);
        if self.open.contains(&identity) {
            return Err(Diagnostic::coded("file-cycle", format!("{} extends or imports itself", quoted(name))));
        }
        self.count += 1;
        if self.count > MAX_FILES {
            return Err(Diagnostic::coded("limit", format!("more than the limit of {MAX_FILES} files are named")));
        }
        // A pipe or a device could keep the gate waiting for ever.
        if !path.is_file() {
            return Err(Diagnostic::coded("io", format!("there is no file {}", path.display())));
        }
        let source = input::rules(&path)?;
        self.open.push(identity);
        let added = self.add(source);
        self.open.pop();
        added
    }

    fn locate(&self, from: &Source, name: &str) -> Result<PathBuf, Diagnostic> {
        if !name.contains("://") {
            let folder = Path::new(&from.name).parent().filter(|folder| !folder.as_os_str().is_empty());
            return Ok(folder.unwrap_or(Path::new(".")).join(name));
        }
        let found = self.copies.iter().filter_map(|copy| Some((copy.url.len(), copy.locate(name)?)));
        let (_, path) = found.max_by_key(|(length, _)| *length).ok_or_else(|| {
            let message = format!("{} is not downloaded; name a copy of it with --map URL=PATH", quoted(name));
            Diagnostic::coded("unsupported", message)
        })?;
        Ok(path)
    }
}
