//! Noticing that a compiler is asked to build for the processor that it runs on.
//!
//! It learns the processor from an instruction, which cannot be traced. So the request is looked for instead.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use super::process::Process;

/// How the options of gcc, clang, rustc, nvcc, zig and Intel's compilers end or start.
const REQUESTS: [&str; 6] = ["arch=native", "tune=native", "cpu=native", "-xHost", "-xhost", "--native"];
/// How much of a response file is searched.
const LONGEST_FILE: u64 = 1 << 20;

pub fn is_requested_in(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text);
    REQUESTS.iter().any(|request| text.contains(request))
}

/// Whether the list of arguments at `address`, or a response file that it names, holds such a request.
pub fn is_requested(process: Process, address: u64) -> io::Result<bool> {
    Ok(super::arguments::read(process, address)?.iter().any(|argument| is_requested_by(process, argument)))
}

/// Whether one `argument` of `process`, or the response file that it names, holds such a request.
pub fn is_requested_by(process: Process, argument: &[u8]) -> bool {
    let file = argument.strip_prefix(b"@").and_then(|name| response_file(process, name));
    is_requested_in(file.as_deref().unwrap_or(argument))
}

fn response_file(process: Process, name: &[u8]) -> Option<Vec<u8>> {
    let (start, name) = name.strip_prefix(b"/").map_or(("cwd", name), |name| ("root", name));
    let path = process.folder().join(start).join(OsStr::from_bytes(name));
    // Reading from a pipe would take what is meant for the program.
    path.metadata().ok().filter(std::fs::Metadata::is_file)?;
    let mut bytes = Vec::new();
    std::fs::File::open(path).ok()?.take(LONGEST_FILE).read_to_end(&mut bytes).ok()?;
    Some(bytes)
}
