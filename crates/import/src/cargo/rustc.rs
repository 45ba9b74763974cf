//! Finding the user's Rust toolchain, for Cargo's targets and for the embedded rules.

use std::path::Path;

use serde_json::{Value as Json, json};

use tenon_store::observe::{Environment, Reads};

/// The name of the expression in the rule library that gives the toolchain.
pub const TOOLCHAIN_EXPRESSION: &str = "rust toolchain";

/// The toolchain's `sysroot` and `host`, or null. rustup picks a toolchain by folder, so `rustc` is asked in `workspace`.
pub fn find_toolchain(workspace: &Path, environment: &Environment, reads: &mut Reads) -> Json {
    let mut programs = vec![reads.variable(environment, "RUSTC").unwrap_or_else(|| "rustc".into())];
    programs.extend(reads.variable(environment, "HOME").map(|home| home + "/.cargo/bin/rustc"));
    programs.iter().find_map(|program| ask(program, workspace, reads)).unwrap_or_default()
}

fn ask(program: &str, workspace: &Path, reads: &mut Reads) -> Option<Json> {
    if let Some(answer) = reads.ask(workspace, &[program, "--print", "sysroot", "--print", "host-tuple"])
        && let Some((sysroot, host)) = answer.trim_end().rsplit_once('\n')
    {
        return Some(json!({"host": host, "sysroot": sysroot}));
    }
    // Compilers before 1.84 do not know `host-tuple`.
    let sysroot = reads.ask(workspace, &[program, "--print", "sysroot"])?;
    let version = reads.ask(workspace, &[program, "-vV"])?;
    let host = version.lines().find_map(|line| line.strip_prefix("host: "))?;
    Some(json!({"host": host, "sysroot": sysroot.trim_end()}))
}
