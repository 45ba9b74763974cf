//! The embedded rule library, and the subcommands that are built on it.

mod compdb;
mod examples;
mod projects;
mod running;
mod testing;
