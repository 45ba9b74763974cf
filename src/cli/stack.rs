//! A stack that is deep enough for analysis.

use crate::build::{Error, Result};

/// Runs `work` on a stack that has room for the deepest values that the language allows.
pub fn on_deep_stack<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(tenon_expr::STACK_BYTES).spawn_scoped(scope, work);
        let thread = thread.map_err(|cause| Error::environment(format!("cannot start a thread: {cause}")))?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
