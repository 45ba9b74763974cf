//! Finding the user's Rust toolchain, for the embedded rules.

use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::{Value as Json, json};

/// The value of `["host", "rust toolchain"]`. rustup picks a toolchain by folder, so `rustc` is asked in `workspace`.
pub fn find(workspace: &Path) -> Json {
    let mut programs = vec![std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into())];
    programs.extend(std::env::home_dir().map(|home| home.join(".cargo/bin/rustc").into_os_string()));
    let ask = |program| {
        let mut command = Command::new(program);
        command.args(["--print", "sysroot", "--print", "host-tuple"]).stdin(Stdio::null()).stderr(Stdio::null());
        if workspace.is_dir() {
            command.current_dir(workspace);
        }
        let answer = String::from_utf8(command.output().ok().filter(|output| output.status.success())?.stdout).ok()?;
        let (sysroot, host) = answer.trim_end().rsplit_once('\n')?;
        Some(json!({"host": host, "sysroot": sysroot}))
    };
    // Compilers before 1.84 do not know `host-tuple`.
    let ask_older = |program| {
        let line = |arguments: &[&str]| {
            let output = Command::new(program).args(arguments).stdin(Stdio::null()).output().ok()?;
            String::from_utf8(output.stdout).ok().filter(|_| output.status.success())
        };
        let (sysroot, version) = (line(&["--print", "sysroot"])?, line(&["-vV"])?);
        let host = version.lines().find_map(|line| line.strip_prefix("host: "))?;
        Some(json!({"host": host, "sysroot": sysroot.trim_end()}))
    };
    programs.iter().find_map(|program| ask(program).or_else(|| ask_older(program))).unwrap_or_default()
}
