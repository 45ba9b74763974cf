//! The settings of the C library's allocator.

/// Has the heap of each thread start large. glibc would grow it a page at a time, with a system call for each.
/// Only the pages in use take memory.
pub fn reserve() {
    #[cfg(target_env = "gnu")]
    {
        const RESERVE_BYTES: libc::c_int = 16 << 20;
        // SAFETY: this only sets a number of the allocator, and no other thread runs yet.
        unsafe { libc::mallopt(libc::M_TOP_PAD, RESERVE_BYTES) };
    }
}
