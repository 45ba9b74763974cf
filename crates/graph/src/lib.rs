//! The action graph as every front end returns it: flat tables that are stored and executed.

mod builder;
mod flat;
mod stored;
mod validate;

pub use builder::{Builder, InPlace};
pub use flat::*;
pub use validate::Survey;
