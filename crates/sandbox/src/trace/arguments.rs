//! Reading the arguments that a process gives to `execve`.

use std::io;

use super::process::{PAGE, Process};

/// The kernel takes no longer argument.
const LONGEST: usize = 128 << 10;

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
        while text.len() < LONGEST {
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

/// The arguments in the list at `address`.
pub fn read(process: Process, mut address: u64) -> io::Result<Vec<Vec<u8>>> {
    let (mut list, mut texts, mut arguments) = (Pages::new(process), Pages::new(process), Vec::new());
    while address != 0 {
        let pointer = match list.from(address)?.first_chunk() {
            Some(bytes) => u64::from_ne_bytes(*bytes),
            None => process.read_number(address)?,
        };
        if pointer == 0 {
            break;
        }
        arguments.push(texts.text(pointer)?);
        address = address.wrapping_add(8);
    }
    Ok(arguments)
}
