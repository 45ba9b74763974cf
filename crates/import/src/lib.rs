//! Projects of other build tools. A Cargo workspace is turned into targets. Of a CMake or Meson project only the names
//! of targets and tests are read, since its own commands are run.

pub mod cargo;
pub mod cmake;
pub mod meson;
pub mod outline;
