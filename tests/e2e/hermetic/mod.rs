//! What an action can see and do, and what of the host is in its key.

mod checkout;
mod containers;
mod forgotten;
mod host;
mod large_trees;
mod lasting;
mod learning;
mod likeness;
mod modes;
mod processes;
mod read_sets;
mod sight;
mod signals;
mod surroundings;
mod times;
