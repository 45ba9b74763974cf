//! End-to-end tests, filed by behaviour: each runs the real binary in a temporary workspace.

mod gate;
mod library;
mod programs;
mod repositories;
mod support;
mod usage;
mod version;
