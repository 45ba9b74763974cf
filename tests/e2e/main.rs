//! End-to-end tests, filed by behaviour: each runs the real binary in a temporary workspace.

mod cargo;
mod faults;
mod gate;
mod hermetic;
mod input;
mod lab;
mod library;
mod old_store;
mod programs;
#[path = "../../src/base/property.rs"]
#[allow(dead_code, reason = "the unit tests use the rest of it")]
mod property;
mod remote;
mod repositories;
mod support;
mod tools;
mod usage;
mod version;
