//! The machine's capacity for actions: job slots, memory, and the tokens of a GNU make jobserver.

use std::sync::{Arc, Condvar, Mutex, PoisonError};

use tenon_action::job::Job;
use tenon_base::lock;
use tenon_base::text::{parse_size, quoted};

/// The execution properties by which an action says how many job slots and how much memory it needs.
const CORES: &str = "cores";
const MEMORY: &str = "memory";

#[derive(Clone, Copy, Debug, Default)]
pub struct Needs {
    cores: usize,
    memory: u64,
}

impl Needs {
    pub fn of(job: &Job) -> Result<Needs, String> {
        let refuse =
            |name: &str, problem: String| format!("its execution property {} is wrong: {problem}", quoted(name));
        let cores = |text: &str| {
            text.parse()
                .ok()
                .filter(|count| *count > 0)
                .ok_or_else(|| refuse(CORES, format!("{} is not a positive whole number", quoted(text))))
        };
        let memory = |text| parse_size(text).map_err(|problem| refuse(MEMORY, problem));
        Ok(Needs {
            cores: job.property(CORES).map_or(Ok(1), cores)?,
            memory: job.property(MEMORY).map_or(Ok(0), memory)?,
        })
    }
}

#[derive(Default)]
struct Usage {
    busy: Vec<bool>,
    taken: Needs,
    /// Actions start in the order in which they asked, so that a large one is not passed for ever.
    next_ticket: u64,
    serving: u64,
    /// From the jobserver. Every process owns one more without asking.
    tokens: Vec<jobserver::Acquired>,
    requested: bool,
    cancelled: bool,
}

type Shared = Arc<(Mutex<Usage>, Condvar)>;

pub struct Slots {
    capacity: Needs,
    shared: Shared,
    jobserver: Option<jobserver::HelperThread>,
}

pub struct Lease<'a> {
    slots: &'a Slots,
    needs: Needs,
    pub slot: usize,
}

impl Usage {
    fn running(&self) -> usize {
        self.busy.iter().filter(|busy| **busy).count()
    }

    /// Gives back the tokens that no action is using or waiting for.
    fn return_tokens(&mut self) {
        let wanted = self.running() + (self.next_ticket - self.serving) as usize;
        self.tokens.truncate(wanted.saturating_sub(1));
    }
}

impl Slots {
    pub fn new(jobs: usize, memory: u64, jobserver: Option<jobserver::Client>) -> Slots {
        let shared: Shared =
            Arc::new((Mutex::new(Usage { busy: vec![false; jobs], ..Usage::default() }), Condvar::new()));
        let receiver = shared.clone();
        // If the jobserver breaks, no more is asked of it, and the build goes on with the tokens that it has.
        let receive = move |token: std::io::Result<jobserver::Acquired>| {
            let mut usage = lock(&receiver.0);
            usage.requested = token.is_err();
            usage.tokens.extend(token);
            usage.return_tokens();
            receiver.1.notify_all();
        };
        Slots {
            capacity: Needs { cores: jobs, memory },
            shared,
            jobserver: jobserver.and_then(|client| client.into_helper_thread(receive).ok()),
        }
    }

    pub fn jobs(&self) -> usize {
        self.capacity.cores
    }

    /// Waits until there is room for `needs`; what exceeds the machine runs alone. `None` once cancelled.
    pub fn acquire(&self, needs: Needs, preferred: usize) -> Option<Lease<'_>> {
        let needs =
            Needs { cores: needs.cores.min(self.capacity.cores), memory: needs.memory.min(self.capacity.memory) };
        let mut usage = lock(&self.shared.0);
        let ticket = usage.next_ticket;
        usage.next_ticket += 1;
        loop {
            if usage.cancelled {
                return None;
            }
            let fits = usage.taken.cores + needs.cores <= self.capacity.cores
                && needs.memory <= self.capacity.memory - usage.taken.memory;
            if usage.serving == ticket && fits {
                match self.jobserver.as_ref().filter(|_| usage.running() > usage.tokens.len()) {
                    None => break,
                    Some(jobserver) if !std::mem::replace(&mut usage.requested, true) => jobserver.request_token(),
                    Some(_) => {}
                }
            }
            usage = self.shared.1.wait(usage).unwrap_or_else(PoisonError::into_inner);
        }
        let slot = Some(preferred)
            .filter(|slot| usage.busy.get(*slot) == Some(&false))
            .or_else(|| usage.busy.iter().position(|busy| !busy))?;
        usage.busy[slot] = true;
        usage.taken = Needs { cores: usage.taken.cores + needs.cores, memory: usage.taken.memory + needs.memory };
        usage.serving += 1;
        self.wake(&usage);
        Some(Lease { slots: self, needs, slot })
    }

    fn wake(&self, usage: &Usage) {
        if usage.next_ticket > usage.serving {
            self.shared.1.notify_all();
        }
    }

    pub fn cancel(&self) {
        lock(&self.shared.0).cancelled = true;
        self.shared.1.notify_all();
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        let mut usage = lock(&self.slots.shared.0);
        usage.busy[self.slot] = false;
        usage.taken =
            Needs { cores: usage.taken.cores - self.needs.cores, memory: usage.taken.memory - self.needs.memory };
        usage.return_tokens();
        self.slots.wake(&usage);
    }
}
