//! The rule library that is compiled into the program.

use std::sync::Arc;

use tenon_repo::{Library, Toolchain};

/// The files of `rules/`, with `toolchain` as the host's Rust toolchain.
pub fn library(toolchain: Arc<Toolchain>) -> Library {
    static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/rules.rs"));
    static IMAGES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/images.rs"));
    Library { files: FILES, images: IMAGES, toolchain }
}
