//! Checking that what was read would be read again.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::Mutex;

use super::{Aspect, Folder, Observation};
use crate::{Digest, Stamp};
use tenon_base::lock;

/// The variables that tenon was started with.
pub type Environment = BTreeMap<OsString, OsString>;

#[derive(Default)]
pub struct Validator {
    environment: Environment,
    /// The digest of each command's answer, by folder and command. Each is run once.
    answers: Mutex<BTreeMap<(PathBuf, String), Option<Digest>>>,
}

pub(super) fn digest_of_variable(environment: &Environment, name: &str) -> Option<Digest> {
    environment.get(OsStr::new(name)).map(|value| Digest::of(value.as_bytes()))
}

/// Runs `command`, whose words have a NUL between them, and gives its output if it succeeds.
pub(super) fn answer_of(folder: &Path, command: &str) -> Option<String> {
    let mut words = command.split('\0');
    let mut command = Command::new(words.next()?);
    command.args(words).stdin(Stdio::null()).stderr(Stdio::null());
    if folder.is_dir() {
        command.current_dir(folder);
    }
    String::from_utf8(command.output().ok().filter(|output| output.status.success())?.stdout).ok()
}

impl Validator {
    pub fn new(environment: Environment) -> Validator {
        Validator { environment, answers: Mutex::default() }
    }

    /// Checks that reading `name` again would give what was `found` under `stamp`. If so, returns the stamp that
    /// vouches for that now.
    pub fn confirm(
        &self,
        folder: &Folder,
        name: &str,
        aspect: Aspect,
        found: Option<Digest>,
        stamp: Stamp,
    ) -> Option<Stamp> {
        let unstamped = |now: Option<Digest>| (now == found).then_some(Stamp::NONE);
        let now = match aspect {
            Aspect::Variable => return unstamped(digest_of_variable(&self.environment, name)),
            Aspect::Answer => return unstamped(self.answer(folder.path(), name)),
            Aspect::Presence => folder.probe(name).ok()?.1,
            Aspect::Program => folder.identify(name).ok()?,
            _ if folder.stat_following(name).ok()?.is_some_and(|stat| stat.stamp == stamp) => return Some(stamp),
            Aspect::Content => folder.read(name).ok()?.1,
            Aspect::Listing => folder.list(name).ok()?.1,
        };
        (now.found == found).then_some(now.stamp)
    }

    /// Whether all of `observations` still hold.
    pub fn holds(&self, observations: &[Observation]) -> bool {
        observations.chunk_by(|a, b| a.folder == b.folder).all(|in_one_folder| {
            let folder = Folder::open(&in_one_folder[0].folder);
            in_one_folder.iter().all(|it| self.confirm(&folder, &it.name, it.aspect, it.found, it.stamp).is_some())
        })
    }

    fn answer(&self, folder: &Path, command: &str) -> Option<Digest> {
        let ask = || answer_of(folder, command).map(|text| Digest::of(text.as_bytes()));
        *lock(&self.answers).entry((folder.into(), command.into())).or_insert_with(ask)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::observe::Reads;
    use crate::record::{Reader, Writer};

    #[test]
    fn each_kind_of_read_notices_its_own_change_and_no_other() {
        type Read = fn(&mut Reads, &Path);
        let cases: [(Read, &str, &str); 6] = [
            (|reads, top| _ = reads.read(&top.join("file")), "touch file", "echo new >file"),
            (|reads, top| _ = reads.read(&top.join("no/file")), "mkdir no", "touch no/file"),
            (|reads, top| _ = reads.list(top), "echo new >file", "touch other"),
            (|reads, top| _ = reads.exists(&top.join("file")), "echo new >file", "rm file"),
            (|reads, top| reads.program(&top.join("file")), "touch other", "cp file new; mv new file"),
            (|reads, top| _ = reads.ask(top, &["cat", "file"]), "touch file", "echo new >file"),
        ];
        for (read, harmless, change) in cases {
            let top = tempfile::tempdir().unwrap();
            let shell =
                |script| assert!(Command::new("sh").args(["-c", script]).current_dir(&top).status().unwrap().success());
            shell("echo old >file");
            let mut reads = Reads::default();
            read(&mut reads, top.path());
            let mut record = Writer::new(b"sample 1");
            Observation::write_all(&reads.into_observations(), &mut record);
            let seen = Observation::read_all(&mut Reader::open(b"sample 1", &record.finish()).unwrap()).unwrap();
            shell(harmless);
            assert!(Validator::default().holds(&seen), "{harmless}");
            shell(change);
            assert!(!Validator::default().holds(&seen), "{change}");
        }
    }

    #[test]
    fn a_variable_holds_only_with_the_same_value() {
        let with = |value: &str| Environment::from([("NAME".into(), value.into())]);
        let mut reads = Reads::default();
        assert_eq!(reads.variable(&with(""), "NAME").as_deref(), Some(""));
        let seen = reads.into_observations();
        let verdicts = [with(""), with("other"), Environment::new()].map(|now| Validator::new(now).holds(&seen));
        assert_eq!(verdicts, [true, false, false]);
    }
}
