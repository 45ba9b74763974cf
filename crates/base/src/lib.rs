//! Small tools that every layer uses: interned strings, logical paths and wording.

pub mod path;
pub mod programs;
pub mod search;
pub mod sharded;
mod symbol;
pub mod text;

pub use symbol::Sym;

/// Locks `mutex`, even if a thread panicked while it held the lock: a panic ends the process anyway.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

thread_local! {
    static ARENA: &'static bumpalo::Bump = Box::leak(Box::default());
}

/// Gives `value` the lifetime of the process. Analysis makes many small, shared, immutable things that are needed
/// until the end; this way they lie side by side, are copied as plain pointers and are never freed one by one.
pub fn leak<T>(value: T) -> &'static T {
    ARENA.with(|arena| arena.alloc(value))
}

/// A copy that lives as long as the process.
pub fn leak_slice<T: Copy>(items: &[T]) -> &'static [T] {
    ARENA.with(|arena| arena.alloc_slice_copy(items))
}
