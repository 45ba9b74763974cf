//! Counts the words in its arguments, after a greeting from a C library.

use std::ffi::{c_char, CStr};

extern "C" {
    fn greet(name: *const c_char) -> *const c_char;
}

fn main() {
    // SAFETY: `greet` takes and returns a C string, which stays valid because
    // there is no second call.
    let greeting = unsafe { CStr::from_ptr(greet(c"Rust".as_ptr())) };
    let text = std::env::args().skip(1).collect::<Vec<_>>().join(" ");
    let count = words::tally(&text).words;
    println!("{} {count} words", greeting.to_string_lossy());
}
