//! Noticing that a compiler is asked to build for the processor that it runs on.
//!
//! It learns the processor from an instruction, which cannot be traced. So the request is looked for instead.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use super::process::{PAGE, Process};

/// How the options of gcc, clang, rustc, nvcc, zig and Intel's compilers end or start.
const REQUESTS: [&str; 6] = ["arch=native", "tune=native", "cpu=native", "-xHost", "-xhost", "--native"];
/// How much of one argument, and of a response file, is searched.
const LONGEST_ARGUMENT: usize = 4096;
const LONGEST_FILE: u64 = 1 << 20;

pub fn is_requested_in(text: &[u8]) -> bool {
    let text = String::from_utf8_lossy(text);
    REQUESTS.iter().any(|request| text.contains(request))
}

/// Reads the memory of a process a page at a time, since arguments mostly lie side by side.
struct Pages {
    process: Process,
    start: Option<u64>,
    bytes: [u8; PAGE as usize],
}

impl Pages {
    fn new(process: Process) -> Pages {
        Pages { process, start: None, bytes: [0; PAGE as usize] }
    }

    /// The bytes from `address` to the end of its page.
    fn from(&mut self, address: u64) -> io::Result<&[u8]> {
        let start = address - address % PAGE;
        if self.start != Some(start) {
            self.start = None;
            self.process.read(start, &mut self.bytes)?;
            self.start = Some(start);
        }
        Ok(&self.bytes[(address - start) as usize..])
    }

    fn text(&mut self, address: u64) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        while text.len() < LONGEST_ARGUMENT {
            let rest = self.from(address.wrapping_add(text.len() as u64))?;
            let end = rest.iter().position(|byte| *byte == 0);
            text.extend_from_slice(&rest[..end.unwrap_or(rest.len())]);
            if end.is_some() {
                break;
            }
        }
        Ok(text)
    }
}

/// Whether the list of arguments at `address`, or a response file that it names, holds such a request.
pub fn is_requested(process: Process, mut address: u64) -> io::Result<bool> {
    let (mut list, mut texts) = (Pages::new(process), Pages::new(process));
    while address != 0 {
        let pointer = match list.from(address)?.first_chunk() {
            Some(bytes) => u64::from_ne_bytes(*bytes),
            None => process.read_number(address)?,
        };
        if pointer == 0 {
            break;
        }
        if is_requested_by(process, &texts.text(pointer)?) {
            return Ok(true);
        }
        address = address.wrapping_add(8);
    }
    Ok(false)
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
