//! Recognising the calls that a library makes with a constant path, in whichever process and at whichever address.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use foldhash::HashMap;

use super::process::{PAGE, Process};

/// An instruction that makes a call, together with the path that it passes.
///
/// A library is mapped at a multiple of the page size, and all in one piece. So both numbers are the same in every
/// process, and other code has both only by a chance of one in billions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct CallSite {
    pub within_page: u32,
    /// The low half of the path's address less the instruction's.
    pub distance_to_path: u32,
}

impl CallSite {
    pub fn new(instruction: u64, path: u64) -> CallSite {
        CallSite { within_page: (instruction % PAGE) as u32, distance_to_path: path.wrapping_sub(instruction) as u32 }
    }
}

/// Finds out which places call `fstatat` with an empty path and nothing else.
///
/// That is how glibc 2.36, for one, does `fstat`, which makes a third of the stops of a short command. The call needs no
/// stop, but a filter cannot read the path, and the kernel takes any path with `AT_EMPTY_PATH`. A filter can, however,
/// be told the places whose path is an empty constant.
#[derive(Default)]
pub struct Fstats {
    stops: HashMap<CallSite, u32>,
    /// The places that have stopped often, and whose path is constant.
    constant: Vec<CallSite>,
}

impl Fstats {
    const STOPS_BEFORE_READING_MAPS: u32 = 32;
    /// This many stops take about as long as starting a worker with a new filter, and filling its caches again.
    const STOPS_BEFORE_NEW_FILTER: u32 = 500;
    /// A path on the stack or the heap makes a new place in each process.
    const MOST_PLACES: usize = 256;

    /// Counts a call in which `process` waits, whose `path` is the address of an empty string.
    pub(super) fn count(&mut self, process: Process, instruction: u64, path: u64) {
        if self.stops.len() >= Fstats::MOST_PLACES {
            self.stops.retain(|site, _| self.constant.contains(site));
        }
        let site = CallSite::new(instruction, path);
        let stops = self.stops.entry(site).or_default();
        *stops = stops.saturating_add(1);
        let maps = || std::fs::read(process.folder().join("maps")).unwrap_or_default();
        if *stops == Fstats::STOPS_BEFORE_READING_MAPS
            && is_constant(&String::from_utf8_lossy(&maps()), instruction, path)
        {
            self.constant.push(site);
        }
    }

    /// The places that a new filter should let pass, once that pays.
    pub fn worth_sparing(&self) -> Option<&[CallSite]> {
        let needless = self.constant.iter().filter_map(|site| self.stops.get(site)).map(|stops| u64::from(*stops));
        (needless.sum::<u64>() >= u64::from(Fstats::STOPS_BEFORE_NEW_FILTER)).then_some(&self.constant)
    }
}

/// One line of `/proc/PID/maps`.
struct Mapping<'a> {
    addresses: Range<u64>,
    is_writable: bool,
    /// The device and the inode.
    file: [&'a str; 2],
}

impl Mapping<'_> {
    fn parse(line: &str) -> Option<Mapping<'_>> {
        let mut fields = line.split(' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let addresses = u64::from_str_radix(start, 16).ok()?..u64::from_str_radix(end, 16).ok()?;
        let is_writable = fields.next()?.contains('w');
        Some(Mapping { addresses, is_writable, file: [fields.nth(1)?, fields.next()?] })
    }
}

/// Whether `maps` shows `path` in a read-only part of the file that `instruction` is from.
fn is_constant(maps: &str, instruction: u64, path: u64) -> bool {
    let around = |address| maps.lines().filter_map(Mapping::parse).find(|it| it.addresses.contains(&address));
    let Some((code, text)) = around(instruction).zip(around(path)) else { return false };
    code.file == text.file && text.file[1] != "0" && !text.is_writable
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_read_only_data_of_the_same_file_is_constant() {
        let maps = "1000-2000 r-xp 00001000 fe:00 7  /lib/libc.so.6\n\
                    2000-3000 r--p 00002000 fe:00 7  /lib/libc.so.6\n\
                    3000-4000 rw-p 00003000 fe:00 7  /lib/libc.so.6\n\
                    4000-5000 r--p 00000000 fe:00 8  /bin/a program\n\
                    5000-6000 r-xp 00000000 00:00 0 \n";
        assert!(is_constant(maps, 0x1800, 0x2000));
        for (instruction, path) in [(0x1800, 0x3000), (0x1800, 0x4800), (0x5000, 0x5800), (0x1800, 0x6000)] {
            assert!(!is_constant(maps, instruction, path), "{path:x}");
        }
    }

    #[test]
    fn a_place_is_spared_once_it_has_cost_enough_and_only_if_its_path_is_constant() {
        let own = Process(std::process::id() as i32);
        let (instruction, on_heap) = (is_constant as *const () as u64, String::from("\0"));
        let mut fstats = Fstats::default();
        (0..2 * Fstats::STOPS_BEFORE_NEW_FILTER).for_each(|_| fstats.count(own, instruction, on_heap.as_ptr() as u64));
        let constant = c"".as_ptr() as u64;
        for _ in 0..Fstats::STOPS_BEFORE_NEW_FILTER {
            assert_eq!(fstats.worth_sparing(), None);
            fstats.count(own, instruction, constant);
        }
        assert_eq!(fstats.worth_sparing(), Some(&[CallSite::new(instruction, constant)][..]));
    }
}
