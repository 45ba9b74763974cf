//! Which times of files an action's result rests on.
//!
//! The time of a file that was asked for and not read is a fact, as make needs it. Where the file was read, a new clone
//! should still hit. So only its order among the others counts, and that the time has changed by nothing but a clone
//! (`Query::Dating`). It counts as it is if there is a sign that it went into the result, or if a script of the project
//! has a word with which it takes times.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use foldhash::HashSet;

use super::looks::is_module;
use super::{Account, Ledger, descriptor_times};
use crate::host::{Fact, Finding, Query, Shape};
use crate::in_place::programs::Class;
use tenon_base::search::Search;

const SECOND: i128 = 1_000_000_000;
/// The clock that stamps files lags behind the true one by at most two of its ticks.
const LAG: i128 = SECOND / 50;
/// The first bytes of a file tell whether it is an archive.
pub const ARCHIVE_HEAD: usize = 262;

/// With these, a script in Python, JavaScript, Perl, Ruby, PHP or Tcl takes a time from what `stat` has given.
#[rustfmt::skip]
const USES_OF_TIMES: [&str; 20] = [
    "_mtime", ".mtime", " mtime", "{mtime", ",mtime", "->mtime", "getmtime", "filemtime", "mtimeMs", "mtimeNs", "ST_MTIME",
    "st_ctime", "getctime", "ctimeMs", "birthtime", ")[9]", "-M $", "-M \"", "-M '", "-M _",
];
const SCRIPT_ENDINGS: [&str; 12] = ["py", "js", "cjs", "mjs", "ts", "mts", "cts", "pl", "pm", "rb", "php", "tcl"];

/// What is known of the action's dealings with times. All times are in nanoseconds since the epoch.
#[derive(Default)]
pub struct Times {
    began: i128,
    /// Whether no program's look at a time counts, because the front end says so.
    pub are_ignored: bool,
    pub shell_compares: bool,
    /// Whether the action has given a file a time of its choosing, which may be that of another file.
    pub are_copied: bool,
    /// Whether a compiler has put the time of each file that it read into its output. No front end can ignore that.
    pub are_stamped: bool,
    /// Whether a file has taken its time along to another path.
    pub are_moved: bool,
    /// Whether the result holds an archive, in which times cannot be searched for.
    pub are_archived: bool,
    /// Whether the command or a script of the project takes the time of some file.
    are_used_by_script: bool,
    /// Whether a program was given a date, which may lie between the times of two clones.
    is_date_given: bool,
    /// The programs of unknown ways that have run, and their shared libraries.
    machine_code: HashSet<PathBuf>,
    /// Whether one of those, and whether a script of an installed package, may have compared the times of open files.
    machine_code_compares: bool,
    package_compares: bool,
    /// The seconds that stand in the result as text.
    shown: HashSet<i128>,
}

fn now() -> i128 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos() as i128
}

impl Times {
    pub fn new(are_ignored: bool) -> Times {
        Times { began: now(), are_ignored, ..Times::default() }
    }

    pub fn note_machine_code(&mut self, path: &Path) {
        if !self.are_ignored {
            self.machine_code.insert(path.to_owned());
        }
    }

    /// Notes the `arguments` of a program that may go by times.
    pub fn note_arguments(&mut self, arguments: &[String]) {
        self.is_date_given |= !self.are_ignored && arguments.iter().any(|word| has_date(word));
    }

    pub fn show(&mut self, second: i128) {
        self.shown.insert(second);
    }
}

/// Whether a file that starts with `head` is a zip or tar archive, or may be a compressed one.
pub fn is_archive(head: &[u8]) -> bool {
    let starts: [&[u8]; 5] = [b"PK\x03\x04", b"\x1f\x8b\x08", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"];
    starts.iter().any(|start| head.starts_with(start)) || head.get(257..ARCHIVE_HEAD) == Some(b"ustar")
}

fn has_ending_of_script(path: &Path) -> bool {
    path.extension().is_some_and(|ending| SCRIPT_ENDINGS.iter().any(|known| ending == *known))
}

/// Whether `text` has a date like `2027-01-02`, or a count of seconds or milliseconds since the epoch.
fn has_date(text: &str) -> bool {
    let shape = text.replace(|letter: char| letter.is_ascii_digit(), "0");
    let is_count = |word: &str| word == "0000000000" || word == "0000000000000";
    shape.contains("0000-00-00") || shape.split(|letter: char| !letter.is_ascii_alphanumeric()).any(is_count)
}

/// The time of day at `second`, in UTC and in the local zone.
fn times_of_day(second: i128) -> [String; 2] {
    // SAFETY: all zeros are a valid `tm`, and both pointers are good for the call.
    let offset = unsafe {
        let mut local: libc::tm = std::mem::zeroed();
        libc::localtime_r(&(second as _), &mut local);
        local.tm_gmtoff
    };
    let of_day = [second, second + i128::from(offset)].map(|second| second.rem_euclid(24 * 3600));
    of_day.map(|second| format!("{:02}:{:02}:{:02}", second / 3600, second / 60 % 60, second % 60))
}

impl Account {
    /// The time that the file had before the action, if the action has read it.
    fn time_when_read(&self) -> Option<i128> {
        self.content()?.modified()
    }
}

impl Ledger<'_> {
    /// The time that a program has asked for, unless that was a shell with no use for it.
    fn asked<'t>(times: &Times, account: &'t Account) -> Option<&'t (Arc<Finding>, Class)> {
        account.time.as_ref().filter(|(_, class)| times.shell_compares || !class.is_shell())
    }

    /// Looks in `command`, and in the code that has run, for the words with which times are taken.
    pub fn look_for_uses_of_times(&mut self, command: &[&str]) {
        if self.times.are_ignored || !self.reads_environment {
            return;
        }
        let mut search = Search::new(USES_OF_TIMES);
        command.iter().for_each(|word| search.scan(word.as_bytes()));
        for (path, _) in self.scripts().filter(|(path, is_installed)| !is_installed && self.is_below_root(path)) {
            // A file that cannot be read now has changed, which is noticed by itself.
            let Ok(mut script) = File::open(path).map(BufReader::new) else { continue };
            if has_ending_of_script(path) || script.fill_buf().is_ok_and(|start| start.starts_with(b"#!")) {
                let _ = std::io::copy(&mut script, &mut search);
            }
        }
        self.times.are_used_by_script = search.found().next().is_some();
        let machine_code = self.times.machine_code.iter().map(PathBuf::as_path);
        let is_shown = |account: &Account| account.is_opened_by_machine_code && account.shows_time_to_script;
        self.times.machine_code_compares =
            self.accounts.values().any(is_shown) && descriptor_times::any_machine_code(machine_code);
        let installed = self.scripts().filter(|(path, is_installed)| *is_installed && has_ending_of_script(path));
        self.times.package_compares = descriptor_times::any_script(installed.map(|(path, _)| path), &USES_OF_TIMES);
    }

    /// The texts by which the time of a file that was read would show in the result, each with that time's second.
    pub fn signs_of_times(&self) -> Vec<(i128, String)> {
        let may_be_known =
            |account: &&Account| account.reader.is_some() || Ledger::asked(&self.times, account).is_some();
        let known = self.accounts.values().filter(may_be_known).filter_map(Account::time_when_read);
        let (mut signs, mut seconds) = (HashSet::default(), HashSet::default());
        for time in known.filter(|_| !self.times.are_ignored) {
            let second = time.div_euclid(SECOND);
            if seconds.insert(second) {
                signs.extend(times_of_day(second).map(|text| (second, text)));
            }
            if second != self.times.began.div_euclid(SECOND) {
                signs.insert((second, second.to_string()));
                continue;
            }
            // The clock's own reading starts with the same digits, so what follows them has to tell the two apart.
            let hundredths = format!("{:02}", time.rem_euclid(SECOND) / (SECOND / 100));
            let endings = [&format!(".{hundredths}"), &hundredths, "\n", " ", ",", "\"", ")", "}"];
            signs.extend(endings.map(|ending| (second, format!("{second}{ending}"))));
        }
        Vec::from_iter(signs)
    }

    /// Whether a file that has the time `modified` now got it by the action's choice or from an older file, and not
    /// from the clock.
    pub fn is_chosen_time(&self, modified: i128) -> bool {
        let Times { began, are_copied, are_moved, .. } = self.times;
        let is_of_older_file = || {
            let mut findings =
                self.accounts.values().flat_map(|it| it.facts.iter().chain(it.time.iter().map(|it| &it.0)));
            findings.any(|it| it.fact.answer.shape() != Shape::Folder && it.modified() == Some(modified))
        };
        (are_copied || are_moved)
            && (modified < began - LAG || modified > now() || modified <= began && is_of_older_file())
    }

    /// The newest file outside the roots that a compiled program has read. It may hold the times of an earlier run.
    fn newest_outside(&self) -> Option<Arc<Finding>> {
        let opened = self.accounts.iter().filter(|(_, account)| account.is_opened_by_machine_code);
        let outside = opened.filter(|(path, account)| account.time.is_none() && !self.is_below_root(Path::new(path)));
        let newest =
            outside.filter_map(|(_, account)| account.content()).max_by_key(|it| (it.modified(), &it.fact.path));
        self.host.time_in(newest.filter(|_| self.times.machine_code_compares)?)
    }

    /// Notes the times that count as they are, and gives the facts about those that a new clone may change.
    pub(super) fn settle_times(&mut self) -> Vec<Fact> {
        let (mut ordered, mut modules, mut facts) = (Vec::from_iter(self.newest_outside()), Vec::new(), Vec::new());
        let (times, mut is_any_fixed) = (&self.times, false);
        // A tool that has no use for the content of a file may have compared its time with the others that it asked for.
        let is_only_asked = |account: &Account| {
            account.is_asked_by_tool && account.reader.is_none() && account.time_when_read().is_some()
        };
        let tool_compares = !times.are_ignored && self.accounts.values().any(is_only_asked);
        for (path, account) in &mut self.accounts {
            let may_be_compared = tool_compares && account.is_asked_by_tool
                || (times.machine_code_compares && account.is_opened_by_machine_code || times.package_compares)
                    && account.shows_time_to_script;
            let is_loaded =
                account.content().zip(Ledger::asked(times, account)).is_some_and(|(content, (_, class))| {
                    let (path, is_unknown) = (Path::new(path), *class == Class::Unknown);
                    is_unknown && is_module(path)
                        || content.fact.answer.shape() == Shape::Executable
                            && (is_unknown || !self.settings.roots.contain(path))
                });
            let may_meet_date =
                may_be_compared || !times.are_ignored && (account.is_asked_by_unknown || account.is_asked_by_tool);
            if times.are_used_by_script && account.shows_time_to_script
                || times.is_date_given && may_meet_date && !is_loaded
            {
                account.facts.extend(account.facts.first().and_then(|first| self.host.time_in(first)));
            } else if let Some(content) = account.content().filter(|_| may_meet_date) {
                facts.extend(self.host.dating_in(content));
                ordered.extend(self.host.time_in(content).filter(|_| may_be_compared && account.time.is_none()));
            }
            let stamped = account.content().filter(|it| times.are_stamped && it.fact.answer.shape() == Shape::File);
            account.facts.extend(stamped.and_then(|content| self.host.time_in(content)));
            let is_archived = times.are_archived
                && !times.are_ignored
                && matches!(account.reader, Some(Class::Unknown | Class::TimeBlind));
            let is_shown = account.time_when_read().is_some_and(|time| times.shown.contains(&time.div_euclid(SECOND)));
            let is_in_result = times.are_copied && !times.are_ignored || is_archived || is_shown;
            let Some((time, class)) = Ledger::asked(times, account).cloned() else {
                // The time of a file can also be had from its descriptor.
                let content = account.content().filter(|_| is_in_result && account.reader.is_some());
                account.facts.extend(content.and_then(|content| self.host.time_in(content)));
                continue;
            };
            // make asks for each folder that it searches. A new entry there is noticed by itself.
            if class == Class::Make && account.facts.iter().any(|known| known.fact.query == Query::Listing) {
                continue;
            }
            if account.content().is_none() || is_in_result {
                account.facts.push(time.clone());
                is_any_fixed = true;
            }
            if is_loaded && !may_be_compared { &mut modules } else { &mut ordered }.push(time);
        }
        // A new clone misses anyway then, and a module may be what the fixed time was compared with.
        ordered.extend(modules.into_iter().filter(|_| is_any_fixed));
        ordered.sort_by(|a, b| {
            (a.fact.answer.time(), a.fact.path.as_os_str()).cmp(&(b.fact.answer.time(), b.fact.path.as_os_str()))
        });
        facts.sort_by(|a, b| a.path.cmp(&b.path));
        facts.extend(ordered.windows(2).map(|pair| self.host.order_of(&pair[0], &pair[1])));
        facts
    }
}
