//! From targets to the definitions of their artifacts.
//!
//! An [`Analyser`] keeps a map from configured targets to small state machines that run on rayon: no thread waits
//! for a dependency, and nothing recurses along the target graph.

mod builtin;
mod config;
mod declaration;
mod definer;
pub mod definition;
mod editing;
mod engine;
mod export;
mod fields;
mod files;
mod fingerprint;
mod glob;
mod host;
pub mod lint;
mod modules;
mod name;
mod node;
mod plan;
mod probe;
mod result;
mod rule;
mod rule_test;
mod select;
mod snapshot;
mod source;
mod surroundings;
mod unread;
mod user;

pub use builtin::{BUILT_IN, BuiltIn};
pub use config::Config;
pub use declaration::{Declaration, Holds};
pub use editing::{RootPath, real_path};
pub use engine::{Analyser, MAX_ERRORS};
pub use export::{ExportCache, PendingExport};
pub use fields::TargetType;
pub use fingerprint::{Fingerprint, HashedSource, Ingredient, fingerprints};
pub use name::{Label, SourceKind, Target};
pub use node::{Node, unfold};
pub use plan::Plan;
pub use probe::Surroundings;
pub use result::{Analysed, Relation};
pub use rule::Rule;
pub use select::{Module, Selection, Selector};

pub type Result<T> = std::result::Result<T, tenon_syntax::Diagnostic>;
