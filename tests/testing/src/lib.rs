//! What the tests of several crates share. The program does not use it.

pub mod property;
pub mod record;
