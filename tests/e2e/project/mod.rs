//! CMake and Meson projects.

mod commands;
