//! End-to-end tests, filed by behaviour: each runs the real binary in a temporary workspace.

mod support;
mod version;
