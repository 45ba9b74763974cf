//! The workspace's checkout, for the actions that ask to see it.
//!
//! Such an action is staged like any other, and its view also shows the checkout. What it reads there becomes host
//! facts. The folders in which tenon itself writes look empty, or each build would change what the next one sees.

use std::fs;
use std::path::{Path, PathBuf};

use super::Sandbox;
use super::view;

#[derive(Clone, Debug)]
pub struct Checkout {
    /// Its real path.
    folder: String,
    /// The folder in which `build` leaves its files, if it does.
    outputs: Option<PathBuf>,
    /// Other folders that stay hidden if they lie inside: the build root and the home folder.
    private: Vec<PathBuf>,
}

impl Checkout {
    /// The error says why `folder` cannot be shown to an action.
    pub fn new(folder: &Path, outputs: Option<PathBuf>, private: Vec<PathBuf>) -> Result<Checkout, String> {
        let real = fs::canonicalize(folder).map_err(|_| "the main repository is not a folder".to_owned())?;
        if view::is_reserved(&real) {
            return Err(format!("the sandbox has a {} of its own; move the workspace", real.display()));
        }
        let folder = real.to_str().ok_or_else(|| format!("the path {} is not UTF-8", real.display()))?;
        Ok(Checkout { folder: folder.to_owned(), outputs, private })
    }

    pub(crate) fn folder(&self) -> &Path {
        Path::new(&self.folder)
    }

    /// The real paths of the folders inside that look empty.
    pub(crate) fn hidden_parts(&self) -> impl Iterator<Item = PathBuf> {
        let real = self.outputs.iter().chain(&self.private).filter_map(|path| fs::canonicalize(path).ok());
        real.filter(|path| path.starts_with(self.folder()) && path != self.folder() && path.is_dir())
    }
}

impl Sandbox {
    /// The real path of the checkout, or why it cannot be shown.
    ///
    /// The first call makes the output folder if there is none. An action that lists the checkout thus finds the same
    /// names in a new clone as after a build.
    pub fn checkout(&self) -> Result<&str, &str> {
        let checkout = self.shared.settings.checkout.as_ref().map_err(String::as_str)?;
        self.checkout_is_ready.call_once(|| {
            // If the folder cannot be made here, no build can make it.
            if checkout.outputs.as_ref().is_some_and(|outputs| fs::create_dir(outputs).is_ok()) {
                self.shared.host.forget();
            }
        });
        Ok(&checkout.folder)
    }
}
