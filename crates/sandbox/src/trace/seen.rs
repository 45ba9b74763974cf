//! What one action has been seen to do.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::mount_map::Mount;
use super::resolve::Resolution;
use crate::host::{Finding, Shape};
use crate::shared_tmp::Claims;
use tenon_action::reads::Uses;
use tenon_base::path;

/// How many of the latest lookups are kept, to name a forgotten input.
const RECENT: usize = 4096;

/// The ways to follow an action, from the quickest to the most cautious.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Method {
    /// Calls stop for tenon, except that busy programs write theirs to a log.
    Shortcut,
    /// Every call stops.
    Stops,
    /// Every call stops under `ptrace`.
    Ptrace,
    Untraced,
}

/// When tenon learns of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timing {
    /// While the caller waits.
    Before,
    /// From the log.
    After,
}

#[derive(Default)]
pub struct Seen {
    /// What it learnt of the host, by [`Finding::id`].
    pub findings: HashMap<u64, Arc<Finding>>,
    /// The findings whose first use was read from the log.
    pub logged: Vec<Arc<Finding>>,
    /// How it used the paths in its folder.
    pub uses: Uses,
    /// Why the findings and the uses may be incomplete.
    pub doubt: Option<String>,
    /// Whether a path may have led through a symlink of the action's, a descriptor or a changed current folder.
    /// Another thread can change what such a path means between tenon's look at it and the kernel's.
    pub has_indirect_paths: bool,
    /// The method with which the action has to run again, if this run cannot be used.
    pub retry: Option<Method>,
    /// A path at which the worker's mounts no longer match the host.
    pub outdated: Option<PathBuf>,
    /// Whether the network or IPC namespace was used.
    pub used_namespaces: bool,
    /// Without namespaces: whether it has come upon anything that they would hide or fix.
    pub may_notice_host: bool,
    /// What it has claimed in the shared temporary folders.
    pub claims: Claims,
    /// Absolute paths in the action's folder or beyond the view.
    recent: VecDeque<PathBuf>,
}

impl Seen {
    /// Whether the action surely named no other path in its folder than those of [`Seen::uses`].
    pub fn has_all_uses(&self) -> bool {
        self.doubt.is_none() && !self.is_in_vain() && !self.has_indirect_paths
    }

    /// Whether this run is known to be of no use.
    pub fn is_in_vain(&self) -> bool {
        self.retry.is_some() || self.claims.refused.is_some()
    }

    pub(super) fn retry_with(&mut self, method: Method) {
        self.retry = self.retry.max(Some(method));
    }

    pub(super) fn remember(&mut self, path: PathBuf) {
        if self.recent.len() == RECENT {
            self.recent.pop_front();
        }
        self.recent.push_back(path);
    }

    pub(super) fn forget_lookups(&mut self) {
        self.recent.clear();
    }

    pub(super) fn add_finding(&mut self, finding: &Arc<Finding>, timing: Timing) {
        self.findings.entry(finding.id).or_insert_with(|| {
            self.logged.extend((timing == Timing::After).then(|| finding.clone()));
            finding.clone()
        });
    }

    pub(super) fn add(&mut self, resolution: &Resolution, timing: Timing) {
        resolution.findings.iter().for_each(|finding| self.add_finding(finding, timing));
        for (path, how) in &resolution.uses {
            self.uses.add(&path.to_string_lossy(), *how);
        }
        if let Some(path) = &resolution.unseen {
            self.remember(path.clone());
        }
        if let Some(path) = &resolution.unreadable {
            self.doubt = Some(format!("it ran {}, which cannot be read", path.display()));
        }
        if let Some(why) = resolution.lost {
            self.doubt = Some(why.into());
        }
        if resolution.outdated.is_some() {
            self.outdated.clone_from(&resolution.outdated);
        }
        self.may_notice_host |= resolution.may_notice_host || resolution.is_refused || resolution.leads_through_place;
        self.has_indirect_paths |= resolution.leads_through_descriptor;
        if resolution.needs_process || resolution.is_refused && timing == Timing::After {
            self.retry_with(Method::Stops);
        }
    }

    /// What the action looked for in vain: on the host, in its `folder`, or where the view does not show what is there.
    /// The latest come last.
    pub fn missed(&self, folder: &Mount) -> Vec<String> {
        let mut unique = HashSet::default();
        let latest_first = self.recent.iter().rev().filter_map(|path| {
            let text = path::normalise(path.to_str()?).into_owned();
            let path = Path::new(&text);
            if !unique.insert(text.clone()) {
                return None;
            }
            if let Ok(inner) = path.strip_prefix(&folder.inside) {
                return folder.host.join(inner).symlink_metadata().is_err().then(|| inner.to_string_lossy().into());
            }
            let is_supplied = ["/dev", "/sys", "/etc"].iter().any(|supplied| path.starts_with(supplied));
            (!is_supplied && path.exists() && !folder.inside.starts_with(path)).then_some(text)
        });
        let mut missed: Vec<String> = latest_first.collect();
        let mut absent: Vec<_> = self.findings.values().filter(|it| it.fact.answer.shape() == Shape::Absent).collect();
        absent.sort_unstable_by_key(|finding| std::cmp::Reverse(finding.id));
        missed.extend(absent.iter().take(RECENT).filter_map(|finding| Some(finding.fact.path.to_str()?.to_owned())));
        missed.reverse();
        missed
    }
}
