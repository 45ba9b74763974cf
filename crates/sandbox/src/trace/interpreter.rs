//! The program that the kernel loads to run another, with no system call to show for it.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

/// How much of a `#!` line the kernel reads.
const HEAD: usize = 256;
const PT_INTERP: u64 = 3;

#[derive(Debug, PartialEq, Eq)]
pub enum Interpreter {
    /// Named by `#!`.
    Script(PathBuf),
    /// The dynamic loader of an ELF program.
    Loader(PathBuf),
}

pub fn of(program: &Path) -> io::Result<Option<Interpreter>> {
    let file = File::open(program)?;
    Ok(parse(&|offset, length| {
        let mut bytes = vec![0; length];
        let count = file.read_at(&mut bytes, offset).unwrap_or(0);
        bytes.truncate(count);
        bytes
    }))
}

/// `read` gives up to so many bytes from an offset.
fn parse(read: &dyn Fn(u64, usize) -> Vec<u8>) -> Option<Interpreter> {
    let path = |bytes: &[u8]| PathBuf::from(OsStr::from_bytes(bytes));
    let head = read(0, HEAD);
    if let Some(line) = head.strip_prefix(b"#!") {
        let line = line.split(|byte| matches!(byte, b'\n' | 0)).next()?;
        let word = line.split(|byte| matches!(byte, b' ' | b'\t')).find(|word| !word.is_empty())?;
        return Some(Interpreter::Script(path(word)));
    }
    // 64-bit and little-endian. Any other program is noticed at its first call.
    head.strip_prefix(b"\x7fELF\x02\x01")?;
    let number = |bytes: &[u8], at: usize, width: usize| {
        Some(bytes.get(at..at + width)?.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    };
    const ENTRY: usize = 56;
    let table = read(number(&head, 32, 8)?, number(&head, 56, 2)? as usize * ENTRY);
    let entry = table.chunks_exact(ENTRY).find(|entry| number(entry, 0, 4) == Some(PT_INTERP))?;
    let name = read(number(entry, 8, 8)?, number(entry, 32, 8)?.min(libc::PATH_MAX as u64) as usize);
    Some(Interpreter::Loader(path(name.split(|byte| *byte == 0).next()?)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use tenon_testing::property;

    fn parse_bytes(bytes: &[u8]) -> Option<Interpreter> {
        parse(&|offset, length| bytes.iter().skip(offset as usize).take(length).copied().collect())
    }

    #[test]
    fn scripts_name_their_interpreter() {
        assert_eq!(parse_bytes(b"#! \t/bin/sh -e\nx"), Some(Interpreter::Script("/bin/sh".into())));
        assert_eq!(parse_bytes(b"#!/bin/sh\r\n"), Some(Interpreter::Script("/bin/sh\r".into())));
        assert_eq!(parse_bytes(b"#!\n/bin/sh"), None);
        assert_eq!(parse_bytes(b"echo"), None);
    }

    #[test]
    fn programs_name_their_loader_and_damage_does_not_panic() {
        let mut elf = vec![0; 120];
        elf[..6].copy_from_slice(b"\x7fELF\x02\x01");
        (elf[32], elf[56], elf[64], elf[72], elf[96]) = (64, 1, 3, 120, 7);
        elf.extend(b"/ld.so\0");
        assert_eq!(parse_bytes(&elf), Some(Interpreter::Loader("/ld.so".into())));
        property::check(2000, property::mutated(&elf), |bytes| _ = parse_bytes(&bytes));
    }
}
