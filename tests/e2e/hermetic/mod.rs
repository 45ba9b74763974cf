//! What an action can see and do, and what of the host is in its key.

mod forgotten;
mod host;
mod modes;
mod processes;
mod sight;
mod surroundings;
