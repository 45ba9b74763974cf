//! What the next action does not need, set aside beside the slot's folder.
//!
//! On ext4, creating and removing a small file costs about 80 µs and a rename about 10. So a folder of inputs is
//! kept for when its path is wanted again, and a small file is kept to be overwritten with another.

use std::collections::VecDeque;

use super::Held;
use crate::sandbox::private::Time;

/// The attic's name beside the action's folder.
pub const NAME: &str = "attic";
const MAX_FOLDERS: usize = 256;
const MAX_BYTES: u64 = 256 << 20;
pub const MAX_SPARES: usize = 64;
/// For a larger file, the copying outweighs what reuse saves.
pub const MAX_SPARE_SIZE: u64 = 64 << 10;

pub struct Parked {
    /// Where it was, and where it is. Both are relative to the action's folder.
    pub origin: String,
    pub place: String,
    pub held: Box<Held>,
    /// The last action that could change it started after this.
    pub fence: Time,
}

/// An input file that no action has touched, and its size.
pub struct Spare(pub String, pub u64);

#[derive(Default)]
pub struct Attic {
    /// The oldest comes first.
    folders: VecDeque<Parked>,
    bytes: u64,
    pub spares: Vec<Spare>,
    places: u64,
}

impl Attic {
    /// An unused path, relative to the action's folder.
    pub fn new_place(&mut self) -> String {
        self.places += 1;
        format!("../{NAME}/{}", self.places)
    }

    pub fn is_worth_keeping(held: &Held) -> bool {
        (1..=MAX_BYTES).contains(&held.bytes)
    }

    pub fn park(&mut self, parked: Parked) {
        self.bytes += parked.held.bytes;
        self.folders.push_back(parked);
    }

    pub fn take(&mut self, origin: &str) -> Option<Parked> {
        let at = self.folders.iter().rposition(|parked| parked.origin == origin)?;
        self.folders.remove(at).inspect(|parked| self.bytes -= parked.held.bytes)
    }

    /// The oldest folder, if there is too much.
    pub fn take_excess(&mut self) -> Option<Parked> {
        let full = self.folders.len() > MAX_FOLDERS || self.bytes > MAX_BYTES;
        self.folders.pop_front_if(|_| full).inspect(|parked| self.bytes -= parked.held.bytes)
    }
}
