//! End-to-end tests, filed by behaviour: each runs the real binary in a temporary workspace.

mod cargo;
mod faults;
mod gate;
mod hermetic;
mod in_place;
mod input;
mod lab;
mod library;
mod old_store;
mod programs;
mod project;
mod release;
mod remote;
mod repositories;
mod support;
mod tools;
mod usage;
mod version;
