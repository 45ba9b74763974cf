//! The course of a build, from a workspace and a request to results. Nothing here prints or reads the command line.

pub mod gc;
