//! What is true of one host path, and the stored form of a list of such facts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytemuck::{Pod, Zeroable};

use tenon_store::Digest;
use tenon_store::record::{Reader, Tag, Writer};

/// The record is the number of facts as a `u64`, then for each its path, its [`Query`] as a byte and its [`Answer`].
/// They are sorted and hold no inode, so equal uses of equal hosts give equal blobs.
const TAG: &Tag = b"host   3";

/// The order is that of the stored numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Query {
    /// What is there: its kind and permissions, the size of a file, or the target of a symlink.
    Shape,
    /// The shape, with the bytes of a file.
    Content,
    /// The shape, with the names and kinds in a folder.
    Listing,
    /// What the dynamic loader's cache says for the library of this name.
    Library,
    /// The shape, with the time of a file. A program that asks for that and does not read the file may go by the time
    /// alone, as Python does for a module that it has compiled before.
    Status,
    /// The names and kinds of a folder's entries that start like the path's last name, which ends in `*`.
    Matching,
    /// The kind of processor.
    Processor,
    /// The programs in hidden places that the symlinks in a folder lead to.
    Links,
    /// The shape without the size. This and all further ones are for [actions in place](super::in_place).
    Kind,
    /// Whether replacing what is there is the same as writing over it: it is absent, or the user's own writable file
    /// with one name.
    Writable,
    /// The time of the last change of its content, and how many names a file has. What shows the one can show the other.
    Time,
    /// It has one answer for every path, and is never stored.
    Anything,
    /// The [`Order`] of two files.
    Order,
    /// Where the roots lie.
    Roots,
    /// A hash of the variable of this name.
    Variable,
    /// One byte of that hash. It mostly shows a change, and tells next to nothing of the value.
    VariableHint,
    /// A hash of all variables that count.
    Environment,
    /// Whether a process holds a lock on the file.
    Locked,
    /// A hash of what a process inherits beside variables: its cores, its limits, and whether it ignores SIGPIPE.
    Limits,
    /// The [`Dating`] of a file.
    Dating,
    /// Whether the caller's `PATH` has a program of this name that is not the system's.
    OwnProgram,
    /// The content of a file of the checkout, which git has looked at as it does at all of them.
    Tracked,
}

const QUERIES: [Query; 22] = [
    Query::Shape,
    Query::Content,
    Query::Listing,
    Query::Library,
    Query::Status,
    Query::Matching,
    Query::Processor,
    Query::Links,
    Query::Kind,
    Query::Writable,
    Query::Time,
    Query::Anything,
    Query::Order,
    Query::Roots,
    Query::Variable,
    Query::VariableHint,
    Query::Environment,
    Query::Locked,
    Query::Limits,
    Query::Dating,
    Query::OwnProgram,
    Query::Tracked,
];

/// How the time of one file stands to that of another.
///
/// Whether two files that are written one after the other get the same time depends on the clock's ticks. So
/// [`Order::NextTick`] passes for both of its neighbours, and they pass for it.
#[derive(Clone, Copy)]
pub enum Order {
    Same = 0,
    NextTick = 1,
    Later = 2,
    Earlier = 4,
}

impl Order {
    /// The order of `second` to `first`, which are in nanoseconds.
    pub fn of(first: i128, second: i128) -> Order {
        /// Linux ticks at least a hundred times a second.
        const TICK: i128 = 10_100_000;
        match second - first {
            ..0 => Order::Earlier,
            0 => Order::Same,
            1..TICK => Order::NextTick,
            TICK.. => Order::Later,
        }
    }
}

impl From<Order> for Answer {
    fn from(order: Order) -> Answer {
        Answer::new(Shape::File, order as u64, Digest::default())
    }
}

/// The time of a file that a program may hold against a date or a stored value.
///
/// The time with which a clone makes a file is a reading of the clock, which no result rests on. So a time that the
/// clock gave may be replaced by that of a file which has been made since, and not been changed. No other may.
#[derive(Clone, Copy)]
pub struct Dating {
    /// The file's time, in nanoseconds.
    pub modified: i128,
    /// When the clock last stamped the file: as its inode changed for a recorded fact, and as the file was made for
    /// the present answer. It is 0 if that is unknown.
    pub stamped: i128,
}

impl Dating {
    /// Whether the file got its time from the clock as it was stamped. Writing it may have taken a moment.
    fn is_of_clock(self) -> bool {
        const WRITING: u128 = 2_000_000_000;
        self.modified.abs_diff(self.stamped) < WRITING
    }

    fn passes_for(self, recorded: Dating) -> bool {
        let is_touched = (self.stamped..self.modified).contains(&recorded.modified);
        self.modified == recorded.modified || recorded.is_of_clock() && self.is_of_clock() && !is_touched
    }
}

impl From<Dating> for Answer {
    fn from(Dating { modified, stamped }: Dating) -> Answer {
        Answer::new(Shape::File, 0, Digest(bytemuck::cast([modified, stamped])))
    }
}

impl From<&Answer> for Dating {
    fn from(answer: &Answer) -> Dating {
        let [modified, stamped] = bytemuck::pod_read_unaligned(&answer.digest.0);
        Dating { modified, stamped }
    }
}

impl Query {
    pub fn from_number(number: usize) -> Option<Query> {
        QUERIES.get(number).copied()
    }

    /// Whether the fact's path is that of the file on which the answer rests.
    pub fn is_about_path(self) -> bool {
        use Query::*;
        matches!(self, Shape | Content | Listing | Status | Kind | Writable | Time | Tracked)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    Absent,
    File,
    Executable,
    Symlink,
    Folder,
    Special,
    Unreadable,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Answer {
    shape: u32,
    /// The type and permissions as `stat` gives them, or 0 for anything but a file or a folder.
    mode: u32,
    size: u64,
    digest: Digest,
}

impl Answer {
    pub fn new(shape: Shape, size: u64, digest: Digest) -> Answer {
        Answer { shape: shape as u32, mode: 0, size, digest }
    }

    pub fn bare(shape: Shape) -> Answer {
        Answer::new(shape, 0, Digest::default())
    }

    pub fn with_mode(self, mode: u32) -> Answer {
        Answer { mode, ..self }
    }

    pub fn with_digest(self, digest: Digest) -> Answer {
        Answer { digest, ..self }
    }

    pub fn with_time(self, nanoseconds: i128) -> Answer {
        self.with_digest(Digest(bytemuck::cast([nanoseconds, 0])))
    }

    pub fn digest(&self) -> Digest {
        self.digest
    }

    /// The time in an answer to [`Query::Time`].
    pub fn time(&self) -> i128 {
        bytemuck::pod_read_unaligned(&self.digest.0[..size_of::<i128>()])
    }

    pub fn shape(&self) -> Shape {
        use Shape::*;
        *[Absent, File, Executable, Symlink, Folder, Special].get(self.shape as usize).unwrap_or(&Unreadable)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Fact {
    pub path: PathBuf,
    pub query: Query,
    pub answer: Answer,
}

impl Fact {
    /// How the answer `now` differs, in words that follow the path. `None` if the fact still holds.
    pub fn difference(&self, now: &Answer) -> Option<&'static str> {
        let then = &self.answer;
        Some(match (then.shape(), now.shape()) {
            _ if now == then => return None,
            (Shape::File, Shape::File) if self.query == Query::Order && now.size.abs_diff(then.size) <= 1 => {
                return None;
            }
            (Shape::File, Shape::File) if self.query == Query::Dating => {
                return (!Dating::from(now).passes_for(then.into())).then_some("has another time");
            }
            _ if self.query == Query::OwnProgram => "is another on PATH",
            _ if self.query == Query::Writable => "cannot be replaced as it could be before",
            _ if self.query == Query::Locked => "is locked by another process",
            _ if now.with_mode(then.mode) == *then => "has other permissions",
            _ if self.query == Query::Library => "is found elsewhere by the dynamic loader",
            _ if self.query == Query::Processor => "describes another kind of processor",
            (Shape::Absent, _) => "has appeared",
            (_, Shape::Absent) => "is gone",
            (_, Shape::Unreadable) => "can no longer be read",
            _ if self.query == Query::Matching => "matches other names",
            _ if self.query == Query::Links => "has symlinks to other programs",
            _ if self.query == Query::Time && now.size != then.size => "has another owner or number of names",
            _ if self.query == Query::Time => "has another time",
            (Shape::Symlink, Shape::Symlink) => "points elsewhere",
            (Shape::Folder, Shape::Folder) => "has other entries",
            (Shape::File, Shape::Executable) => "has become executable",
            (Shape::Executable, Shape::File) => "is no longer executable",
            _ => "has changed",
        })
    }
}

pub fn encode<'a>(facts: impl ExactSizeIterator<Item = &'a Fact>) -> Vec<u8> {
    let mut record = Writer::new(TAG);
    record.put(&(facts.len() as u64));
    for fact in facts {
        record.slice(fact.path.as_os_str().as_bytes()).put(&(fact.query as u8)).put(&fact.answer);
    }
    record.finish()
}

pub fn decode(bytes: &[u8]) -> Option<Vec<Fact>> {
    let mut record = Reader::open(TAG, bytes)?;
    let facts = (0..record.get::<u64>()?).map(|_| {
        let path = OsStr::from_bytes(record.slice()?).into();
        Some(Fact { path, query: Query::from_number(record.get::<u8>()?.into())?, answer: record.get()? })
    });
    facts.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn facts_survive_storing_and_damage_is_noticed() {
        let facts = QUERIES.map(|query| Fact { path: "/a".into(), query, answer: Answer::bare(Shape::Folder) });
        let bytes = encode(facts.iter());
        assert_eq!(decode(&bytes).unwrap(), facts);
        tenon_testing::record::fuzz(&bytes, |bytes| Some(encode(decode(bytes)?.iter())));
    }

    #[test]
    fn only_a_file_that_was_made_anew_may_have_another_time() {
        let dating =
            |modified: i128, stamped: i128| Dating { modified: modified * 1_000_000, stamped: stamped * 1_000_000 };
        let (written, chosen) = (dating(50_000, 50_000), dating(7_000, 50_000));
        for (recorded, now, passes, story) in [
            (written, dating(50_000, 10_000), true, "the same time"),
            (written, dating(90_004, 90_000), true, "a later clone"),
            (written, dating(20_000, 20_000), true, "an earlier clone"),
            (written, dating(50_100, 50_000), false, "touched at once"),
            (written, dating(99_000, 90_000), false, "touched in a later clone"),
            (written, dating(7_000, 90_000), false, "given a date"),
            (written, dating(90_000, 0), false, "no time of birth"),
            (chosen, dating(7_000, 90_000), true, "unpacked again"),
            (chosen, dating(90_000, 90_000), false, "a clone of a file that had a date"),
        ] {
            assert_eq!(now.passes_for(recorded), passes, "{story}");
        }
    }

    #[test]
    fn a_difference_is_named() {
        let file = |size, mode| Answer::new(Shape::File, size, Digest::default()).with_mode(mode);
        let fact = Fact { path: "/a".into(), query: Query::Shape, answer: file(7, 0o100644) };
        assert_eq!(fact.difference(&file(7, 0o100644)), None);
        assert_eq!(fact.difference(&file(8, 0o100644)), Some("has changed"));
        assert_eq!(fact.difference(&file(7, 0o100600)), Some("has other permissions"));
    }
}
