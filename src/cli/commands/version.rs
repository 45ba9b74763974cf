//! `tenon version`.

use std::process::ExitCode;

pub fn run() -> ExitCode {
    let version: Vec<u32> = env!("CARGO_PKG_VERSION").split('.').filter_map(|part| part.parse().ok()).collect();
    println!("{}", serde_json::json!({"SOURCE_DATE_EPOCH": null, "suffix": "", "version": version}));
    ExitCode::SUCCESS
}
