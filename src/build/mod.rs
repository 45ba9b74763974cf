//! The course of a build, from a workspace and a request to results.
//!
//! [`Workspace::open`] finds the repositories, and a [`Driver`] analyses and builds in them. Nothing here prints or
//! reads the command line: the caller gives plain values, and hears of progress through [`Events`].

pub mod archive;
mod cargo;
mod computed;
mod config_source;
mod course;
pub mod dependencies;
mod driver;
mod error;
mod events;
mod front_end;
pub mod gc;
mod in_place;
pub mod input;
mod library;
pub mod ninja;
mod plan;
pub mod project;
mod repositories;
mod request;
mod revision;
mod settings;
mod tally;
pub mod user_file;
mod workspace;

#[cfg(test)]
mod tests;

pub use cargo::{CargoSpec, Goal};
pub use config_source::ConfigSource;
pub use course::{Course, Round};
pub use driver::Driver;
pub use error::{Error, ErrorKind, Result};
pub use events::{Events, Follower, Listener, Prepared};
pub use front_end::{FrontEnd, Subject};
pub use in_place::InPlaceOptions;
pub use library::library;
pub use plan::Exports;
pub use repositories::RepositoriesSpec;
pub use request::{Built, Onlooker, Request, Targets};
pub use revision::Revision;
pub use settings::Settings;
pub use tally::{ByServer, Tally};
pub use tenon_fetch::Coverage;
pub use workspace::{OpenStore, RootOverride, SETTINGS_FILE, Workspace, WorkspaceSpec};
