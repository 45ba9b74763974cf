//! Gathering the small requests of many threads into few calls.
//!
//! Nothing waits on a timer. A request goes out at once unless several calls are in flight already. Otherwise it goes
//! when one of those ends, with all that has gathered by then. So batches grow with load and with latency.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use super::link::Link;
use crate::error::Fault;
use tenon_base::lock;

const CALLS_AT_ONCE: usize = 4;

/// A request that can travel with others of its type.
pub trait Item: Sized + Send + Sync + 'static {
    type Answer: Send + 'static;

    /// What it adds to the larger of the call's two messages, in bytes.
    fn weight(&self) -> u64;

    /// One answer for each of `items`, in order.
    fn send(link: &Link, items: &[Self]) -> impl Future<Output = Result<Vec<Self::Answer>, Fault>> + Send;
}

type Reply<I> = oneshot::Sender<Result<<I as Item>::Answer, Fault>>;

struct Waiting<I: Item> {
    items: VecDeque<(I, Reply<I>)>,
    calls_in_flight: usize,
}

pub struct Batcher<I: Item>(Arc<Mutex<Waiting<I>>>);

impl<I: Item> Default for Batcher<I> {
    fn default() -> Self {
        Batcher(Arc::new(Mutex::new(Waiting { items: VecDeque::new(), calls_in_flight: 0 })))
    }
}

impl<I: Item> Batcher<I> {
    /// The answers to `items`, in order, through calls that weigh at most `limit` or hold one item.
    pub fn ask(&self, link: &Arc<Link>, limit: u64, items: Vec<I>) -> Result<Vec<I::Answer>, Fault> {
        if items.is_empty() {
            return Ok(Vec::new());
        }
        let (runtime, mut pending) = (link.runtime()?, Vec::with_capacity(items.len()));
        let calls = items.iter().map(I::weight).sum::<u64>().div_ceil(limit) as usize;
        let mut waiting = lock(&self.0);
        for item in items {
            let (reply, answer) = oneshot::channel();
            waiting.items.push_back((item, reply));
            pending.push(answer);
        }
        for _ in 0..calls.min(CALLS_AT_ONCE - waiting.calls_in_flight) {
            waiting.calls_in_flight += 1;
            runtime.spawn(drain(self.0.clone(), link.clone(), limit));
        }
        drop(waiting);
        link.block(async {
            let mut answers = Vec::with_capacity(pending.len());
            // Waiting for the last answer first wakes this thread once, and not once for each.
            for answer in pending.into_iter().rev() {
                answers.push(answer.await.unwrap_or(Err(Fault::Cancelled))?);
            }
            answers.reverse();
            Ok(answers)
        })
    }
}

async fn drain<I: Item>(shared: Arc<Mutex<Waiting<I>>>, link: Arc<Link>, limit: u64) {
    loop {
        let (items, replies): (Vec<I>, Vec<Reply<I>>) = {
            let (mut waiting, mut weight) = (lock(&shared), 0);
            if waiting.items.is_empty() {
                waiting.calls_in_flight -= 1;
                return;
            }
            let fitting = waiting.items.iter().take_while(|(item, _)| {
                weight += item.weight();
                weight <= limit
            });
            let count = fitting.count().max(1);
            waiting.items.drain(..count).unzip()
        };
        // A thread that no longer waits has been cancelled.
        match link.while_open(I::send(&link, &items)).await {
            Ok(answers) => replies.into_iter().zip(answers).for_each(|(reply, answer)| drop(reply.send(Ok(answer)))),
            Err(fault) => replies.into_iter().for_each(|reply| drop(reply.send(Err(fault.clone())))),
        }
    }
}
