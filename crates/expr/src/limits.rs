//! What one evaluation may use. The limits are far above real use, and stop a runaway within seconds.

use std::cell::Cell;

use tenon_syntax::Diagnostic;

/// A step is one construct evaluated, one entry copied or sixteen bytes of text: 5 to 15 ns.
pub const MAX_STEPS: u64 = 200_000_000;
/// The most bytes that the live values of one evaluation may take.
pub const MAX_MEMORY: isize = 384 << 20;
pub const MAX_STRING: usize = 64 << 20;
pub const MAX_ENTRIES: usize = 1 << 22;
/// Entries of a value if everything shared inside it were written out.
pub const MAX_WEIGHT: u64 = 1 << 32;
/// How deeply a value may nest, and an expression together with those that it imports.
pub const MAX_DEPTH: u32 = 10_000;
pub const MAX_IMPORT_DEPTH: usize = 2_000;
/// The stack that a thread needs for `MAX_DEPTH`. Only the part in use takes memory.
pub const STACK_BYTES: usize = if cfg!(debug_assertions) { 256 << 20 } else { 64 << 20 };

thread_local! {
    static ALLOCATED: Cell<isize> = const { Cell::new(0) };
}

/// Notes that this thread made (or, if negative, freed) values of that many bytes.
pub fn allocate(bytes: isize) {
    ALLOCATED.set(ALLOCATED.get() + bytes);
}

pub fn allocated() -> isize {
    ALLOCATED.get()
}

/// The error for passing a limit. Analysis stops at the first of these, since each may have taken seconds.
#[cold]
pub fn exceeded(what: &str, limit: impl std::fmt::Display) -> Diagnostic {
    Diagnostic::error(format!("{what} exceeds the limit of {limit}")).fatal()
}

pub fn check_entries(count: usize) -> Result<(), Diagnostic> {
    if count > MAX_ENTRIES {
        Err(exceeded("the length of this list or map", format_args!("{MAX_ENTRIES} entries")))
    } else {
        Ok(())
    }
}

pub fn check_string(bytes: usize) -> Result<(), Diagnostic> {
    if bytes > MAX_STRING {
        Err(exceeded("the length of this string", format_args!("{} MiB", MAX_STRING >> 20)))
    } else {
        Ok(())
    }
}
