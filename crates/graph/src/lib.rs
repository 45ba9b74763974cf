//! The action graph as every front end returns it: flat tables that are stored and executed.

mod flat;
mod stored;
mod validate;

pub use flat::*;
pub use validate::Survey;
