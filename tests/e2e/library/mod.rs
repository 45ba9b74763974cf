//! The embedded rule library, and the subcommands that are built on it.

mod c_rules;
mod compdb;
mod examples;
mod foreign;
mod projects;
mod python;
mod running;
mod testing;
