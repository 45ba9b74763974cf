//! The file that a question is about, the workspace around it, and the protocol's way of naming places.

use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use lsp_types::{Location, Position, Range};

use crate::inspect::check::View;
use tenon_analysis::{Analyser, Label, RootPath};
use tenon_base::{Sym, path};
use tenon_repo::{EntryKind, Role, Root, RootSpec};
use tenon_store::Digest;
use tenon_syntax::justlang::{self, Token, TokenKind};
use tenon_syntax::{Place, Source};

pub struct Document {
    pub path: PathBuf,
    pub source: &'static Source,
    /// The tokens of the text, without comments.
    pub tokens: Vec<Token>,
    /// Whether the text looks like JSON, so that what is inserted has to be JSON too.
    pub is_json: bool,
    pub analyser: &'static Analyser,
    /// How the repositories that read the file see it, the main one first. An imported file is seen as rules beside it.
    pub views: Vec<View>,
    /// Whether it is a file that others import, and not a description file itself.
    pub is_imported: bool,
    /// Where copies of files that lie in no folder are put for the editor.
    pub copies: PathBuf,
}

/// Whether `tokens` hold nothing that only Justlang has. A word that is being typed does not count.
pub fn looks_like_json(text: &str, tokens: &[Token]) -> bool {
    let is_justlang = |pair: &[Token]| match (pair[0].kind, pair[1].kind) {
        (TokenKind::Identifier, TokenKind::Mark(b':' | b'(' | b'.' | b'=')) => true,
        (TokenKind::Comment | TokenKind::Variable | TokenKind::Reference | TokenKind::TextBlock, _) => true,
        (TokenKind::String | TokenKind::OpenString, _) => !text[pair[0].range()].starts_with('"'),
        _ => false,
    };
    text.contains('"') && !tokens.windows(2).any(is_justlang)
}

/// Where the lines of `text` start. For the protocol, a line ends with `\n`, `\r\n` or `\r`.
fn line_starts(text: &str) -> impl Iterator<Item = usize> {
    let ends = text.match_indices(['\n', '\r']).filter(|(at, _)| !text[*at..].starts_with("\r\n"));
    [0].into_iter().chain(ends.map(|(at, _)| at + 1))
}

/// The protocol counts lines from 0, and columns in UTF-16.
pub fn position_at(text: &str, offset: usize) -> Position {
    let (line, start) = line_starts(text).take_while(|start| *start <= offset).enumerate().last().unwrap_or_default();
    Position::new(line as u32, text[start..offset].trim_end_matches('\r').encode_utf16().count() as u32)
}

/// A position beyond its line or the text stands for the end of that.
pub fn offset_at(text: &str, position: Position) -> usize {
    let start = line_starts(text).nth(position.line as usize).unwrap_or(text.len());
    let line = text[start..].split(['\n', '\r']).next().unwrap_or_default();
    let mut column = 0;
    let is_before = |character: &char| {
        column += character.len_utf16() as u32;
        column <= position.character
    };
    start + line.chars().take_while(is_before).map(char::len_utf8).sum::<usize>()
}

pub fn range_of(place: Place) -> Range {
    let text = &place.source.text;
    Range::new(position_at(text, place.start as usize), position_at(text, place.end as usize))
}

pub fn location_in(file: &Path, range: Range) -> Option<Location> {
    Some(Location::new(url::Url::from_file_path(file).ok()?.as_str().parse().ok()?, range))
}

/// Writes the file at `path` below `folder`, or everything below it if it is a folder. The copies are read-only.
fn copy(root: &Root, path: &str, folder: &Path) -> Option<()> {
    if let Some(entries) = root.list(path).ok()? {
        let wanted = entries.iter().filter(|(_, kind)| matches!(kind, EntryKind::File | EntryKind::Folder));
        return wanted.into_iter().try_for_each(|(name, _)| copy(root, &path::join(path, name), folder));
    }
    let file = folder.join(path);
    if !file.exists() {
        std::fs::create_dir_all(file.parent()?).ok()?;
        let open = |path: &Path| std::fs::File::options().write(true).create_new(true).mode(0o444).open(path);
        let mut new = tempfile::Builder::new().make_in(file.parent()?, open).ok()?;
        std::io::Write::write_all(&mut new, &root.read(path).ok()??).ok()?;
        new.persist(file).ok()?;
    }
    Some(())
}

impl Document {
    pub fn text(&self) -> &'static str {
        &self.source.text
    }

    pub fn place(&self, token: Token) -> Place {
        Place { source: self.source, start: token.start, end: token.end }
    }

    pub fn role(&self) -> Role {
        self.views[0].role
    }

    /// The label `name` in the file's own module.
    pub fn label(&self, name: Sym) -> Label {
        Label { repository: self.views[0].repository, module: self.views[0].module, name }
    }

    pub fn parsed(&self) -> Option<justlang::Module> {
        justlang::parse(self.source).ok()
    }

    /// A file with the content of `wanted` that an editor can open.
    pub fn file_of(&self, wanted: RootPath) -> Option<PathBuf> {
        let repositories = self.analyser.repositories;
        let root = repositories.root(wanted.repository, wanted.role).ok()?;
        if let Some(folder) = root.folder() {
            return Some(folder.path().join(&*wanted.path));
        }
        let folder = self.copies.join(&Digest::of(root.identity()?.as_bytes()).to_string()[..16]);
        // The library is small. As a whole it is a workspace, in which the editor can go on from file to file.
        let is_library = repositories.get(wanted.repository).ok()?.spec.root(wanted.role) == Some(&RootSpec::Library);
        copy(root, if is_library { "" } else { &wanted.path }, &folder)?;
        Some(folder.join(&*wanted.path))
    }

    /// The file that `place` is in. The analyser has a reading of its own of this document.
    pub fn file_at(&self, place: Place) -> Option<PathBuf> {
        if std::ptr::eq(place.source, self.source) {
            return Some(self.path.clone());
        }
        let file = self.file_of(self.analyser.origin_of(place.source)?)?;
        Some(if tenon_analysis::real_path(&file) == tenon_analysis::real_path(&self.path) {
            self.path.clone()
        } else {
            file
        })
    }

    pub fn location(&self, place: Place) -> Option<Location> {
        location_in(&self.file_at(place)?, range_of(place))
    }
}
