//! End-to-end tests, filed by behaviour: each runs the real binary in a temporary workspace.

mod gate;
mod support;
mod version;
