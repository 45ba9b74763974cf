//! Telling a kill for lack of memory from any other.

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;

use tenon_base::lock;

/// The kernel's count of such kills, in our control group if it keeps one, or else on the whole machine.
pub struct OomKills {
    counter: Option<PathBuf>,
    accounted: Mutex<u64>,
}

impl OomKills {
    /// Starts counting from now.
    pub fn new() -> OomKills {
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let found = counters(&groups).into_iter().find_map(|counter| Some((read(&counter)?, counter)));
        let (count, counter) = found.unzip();
        OomKills { counter, accounted: Mutex::new(count.unwrap_or(0)) }
    }

    /// Whether there has been a kill that no action has been blamed for yet.
    pub fn claim(&self) -> bool {
        let mut accounted = lock(&self.accounted);
        let unclaimed = self.counter.as_ref().and_then(read).is_some_and(|count| count > *accounted);
        *accounted += u64::from(unclaimed);
        unclaimed
    }
}

/// The files that may hold the count, the most specific first, given the text of `/proc/self/cgroup`.
fn counters(groups: &str) -> Vec<PathBuf> {
    let own = groups.lines().filter_map(|line| match line.split_once(':')?.1.split_once(':')? {
        ("", group) => Some(format!("/sys/fs/cgroup{group}/memory.events")),
        ("memory", group) => Some(format!("/sys/fs/cgroup/memory{group}/memory.oom_control")),
        _ => None,
    });
    own.chain(["/proc/vmstat".to_owned()]).map(PathBuf::from).collect()
}

fn read(counter: &PathBuf) -> Option<u64> {
    fs::read_to_string(counter).ok()?.lines().find_map(|line| line.strip_prefix("oom_kill ")?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kill_is_claimed_once() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let kills = OomKills { counter: Some(file.path().into()), accounted: Mutex::new(3) };
        fs::write(&file, "oom_kill_disable 0\noom_kill 3\n").unwrap();
        assert!(!kills.claim());
        fs::write(&file, "oom_kill_disable 0\noom_kill 4\n").unwrap();
        assert!(kills.claim() && !kills.claim());
    }

    #[test]
    fn both_versions_of_control_groups_are_known() {
        let expected = ["/sys/fs/cgroup/memory/a/memory.oom_control", "/sys/fs/cgroup/b/memory.events", "/proc/vmstat"];
        assert_eq!(counters("5:cpu:/\n4:memory:/a\n0::/b\n"), expected.map(PathBuf::from));
    }
}
