//! The C interface of the crate `words`.

use std::ffi::{c_char, CStr};

/// # Safety
///
/// `text` must point to a C string.
#[no_mangle]
pub unsafe extern "C" fn count_words(text: *const c_char) -> usize {
    words::tally(&CStr::from_ptr(text).to_string_lossy()).words
}
