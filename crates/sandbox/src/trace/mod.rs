//! Watching an action's system calls for what it uses of the host and of its inputs.
//!
//! A seccomp filter holds each call that names a path until the slot's thread has looked at it. A host file is thus
//! examined before the action uses it, and again when the action has ended: if both agree, that is what it saw.
//! A program that makes many such calls takes the [`shortcut`] instead.

pub mod address;
pub mod arguments;
pub mod calls;
pub mod filter;
mod folder_stat;
pub mod interpreter;
mod likeness;
pub mod listener;
mod masked;
mod mount_map;
pub mod process;
pub mod processor;
pub mod ptrace;
mod recorder;
mod resolve;
mod seen;
pub mod shortcut;
pub mod signals;
mod tracer;
mod unresolvable_paths;

#[cfg(test)]
mod tests;

pub use self::listener::Listener;
pub use self::mount_map::{Mount, MountMap, Reach};
pub use self::process::Process;
pub use self::recorder::{LookupCache, Recorder};
pub use self::seen::{Method, Seen};
pub use self::shortcut::Log;
pub use self::tracer::{Tracer, try_out};
