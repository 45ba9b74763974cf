//! Ordinary input works, and bad input is refused with its place and its cause.

mod limits;
mod links;
mod names;
mod paths;
mod text;
