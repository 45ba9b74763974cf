//! The rule library that is compiled into the program.

use std::sync::Arc;

use tenon_repo::{HostValue, Library};

/// The files of `rules/`, with `host` as what its rules know of the machine.
pub fn library(host: Arc<HostValue>) -> Library {
    static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/rules.rs"));
    static IMAGES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/images.rs"));
    Library { files: FILES, images: IMAGES, host }
}
