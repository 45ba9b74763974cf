//! Where files come from: repositories, and their roots and bindings.

mod config;
mod embedded;
mod fixed;
pub mod git;
pub mod mend;
mod repositories;
mod root;
mod stand_in;
mod view;
mod workspace;

pub use config::{Config, Dialect, LIBRARY, RepositorySpec, Role, RootSpec};
pub use embedded::{HostValue, Library};
pub use fixed::{FixedTree, StoredTree};
pub use git::{git_blob_ids, import_git_object};
pub use mend::Mender;
pub use repositories::Repositories;
pub use root::{Entry, Root};
pub use stand_in::{StandIn, StandInEntry};
pub use tenon_store::observe::{EntryKind, Folder};
pub use view::{Refusal, View};
pub use workspace::{MARKERS, OUTPUT_FOLDER, SETTINGS_FILE, check_settings_version};
