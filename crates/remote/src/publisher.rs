//! Uploading entries to the shared cache on a thread of its own, so that no action waits for that.

use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use foldhash::HashSet;

use super::error::{Error, Fault, Result};
use super::input_encoder::InputEncoder;
use super::shared::{self, Blob, COMMAND, SharedEntry};
use super::warnings::Warnings;
use super::wire::{OutgoingBlob, Purpose, Server};
use tenon_action::cache::Entry;
use tenon_base::lock;
use tenon_store::{Blobs, Digest, Store};

/// How many entries go up together, in the four round trips that one would take.
const BATCH: usize = 256;

pub struct Offer {
    pub key: Digest,
    pub entry: Entry,
    pub offered: Offered,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Offered {
    /// The action has just run, so its entry replaces one that the server has for the same conditions.
    Fresh,
    /// The entry is from the local cache, and leaves such a one as it is.
    Old,
}

pub struct Uploader {
    /// The uploads have connections of their own, so that look-ups never queue behind uploads.
    pub server: Server,
    pub store: Arc<Store>,
    pub encoder: Arc<InputEncoder>,
    pub warnings: Arc<Warnings>,
    /// How many offers have not been dealt with, and the signal that there are fewer.
    pub open: (Mutex<usize>, Condvar),
}

pub struct Publisher {
    pub uploader: Arc<Uploader>,
    running: Mutex<Option<(Sender<Offer>, JoinHandle<()>)>>,
}

impl Publisher {
    pub fn new(uploader: Uploader) -> Publisher {
        Publisher { uploader: Arc::new(uploader), running: Mutex::default() }
    }

    pub fn offer(&self, offer: Offer) {
        let mut running = lock(&self.running);
        if running.is_none() {
            let ((offers, queue), uploader) = (mpsc::channel(), self.uploader.clone());
            let work = move || {
                while let Ok(first) = queue.recv() {
                    let batch: Vec<Offer> = [first].into_iter().chain(queue.try_iter().take(BATCH - 1)).collect();
                    if let Err(error) = uploader.publish(&batch) {
                        uploader.complain(&error);
                    }
                    *lock(&uploader.open.0) -= batch.len();
                    uploader.open.1.notify_all();
                }
            };
            match std::thread::Builder::new().name("uploads".to_owned()).spawn(work) {
                Ok(thread) => *running = Some((offers, thread)),
                Err(error) => self.uploader.complain(&Error::Unusable(format!("no thread can be started: {error}"))),
            }
        }
        if let Some((offers, _)) = &*running {
            *lock(&self.uploader.open.0) += 1;
            offers.send(offer).expect("the thread ends only when the sender is dropped");
        }
    }

    /// Waits until all that was offered is on the server, or the server is given up.
    pub fn finish(&self) {
        let Some((offers, thread)) = lock(&self.running).take() else { return };
        drop(offers);
        thread.join().expect("the uploads panicked");
    }
}

impl Uploader {
    pub fn await_offers(&self, limit: Duration) -> usize {
        let waited = self.open.1.wait_timeout_while(lock(&self.open.0), limit, |open| *open > 0);
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }

    fn complain(&self, error: &Error) {
        let address = self.server.address();
        match error {
            Error::Fault(Fault::Cancelled) => {}
            Error::Fault(Fault::Down(why)) => {
                self.warnings.once(address, "down", || format!("{why}; nothing more is uploaded"))
            }
            other => {
                self.warnings.once(address, "upload", || format!("some results are not uploaded to {address}: {other}"))
            }
        }
    }

    fn publish(&self, offers: &[Offer]) -> Result<()> {
        let server = &self.server;
        if !server.capabilities()?.accepts_results {
            let why = format!("the remote cache {} accepts no results (--remote-cache-read-only)", server.address());
            return Err(server.close(Fault::Down(why.into())).into());
        }
        // Two machines may change a list at once. One entry is then lost, which costs a miss.
        let actions: Vec<OutgoingBlob> = offers.iter().map(|offer| shared::action(&offer.key)).collect();
        let found =
            server.results(&actions.iter().map(|action| action.name).collect::<Vec<_>>(), Purpose::default())?;
        let mut lists = Vec::new();
        for ((offer, action), found) in offers.iter().zip(actions).zip(found) {
            let mut entries = shared::read(server, found)?;
            let conditions = |entry: &Entry| (entry.run.isolation, entry.run.host_facts, entry.reads.clone());
            let same = entries.iter().position(|old| conditions(&old.entry) == conditions(&offer.entry));
            if same.is_some() && offer.offered == Offered::Old {
                continue;
            }
            // An entry that came from the server, or whose blobs were collected since, cannot be sent.
            let Ok((new, mut outgoing)) = self.pack(&offer.entry) else { continue };
            same.map(|at| entries.remove(at));
            entries.insert(0, new);
            // A server of the protocol may insist on having the action.
            outgoing.extend([action.clone(), COMMAND.clone()].into_iter().filter(|_| server.plain().is_none()));
            lists.push((action.name, entries, outgoing));
        }
        // A server may refuse a list because the blobs of its older entries are gone. It then gets the new one alone.
        while !lists.is_empty() {
            let mut results = Vec::new();
            for (action, entries, outgoing) in &mut lists {
                let (mut result, list) = shared::write(entries);
                // A cache that only holds files cannot put the list into the result, which saves a round trip.
                if server.plain().is_some() {
                    result.stdout_raw = list;
                } else {
                    let list = OutgoingBlob::of(list);
                    result.stdout_digest = Some(list.name.encode());
                    outgoing.push(list);
                }
                results.push((*action, result));
            }
            let all: Vec<OutgoingBlob> = lists.iter().flat_map(|list| list.2.iter().cloned()).collect();
            if server.provide(&all, &*self.store).is_err() {
                // One blob that is too large, or damaged, must not keep the others from being shared.
                let provide = |outgoing: &[OutgoingBlob]| {
                    server.provide(outgoing, &*self.store).inspect_err(|error| self.complain(error))
                };
                (lists, results) = lists.into_iter().zip(results).filter(|(list, _)| provide(&list.2).is_ok()).unzip();
            }
            let mut verdicts = server.store_results(&results)?.into_iter();
            lists.retain_mut(|(_, entries, _)| match verdicts.next() {
                Some(Err(Fault::Refused(_))) if entries.len() > 1 => {
                    entries.truncate(1);
                    true
                }
                verdict => {
                    verdict.and_then(Result::err).into_iter().for_each(|fault| self.complain(&fault.into()));
                    false
                }
            });
        }
        Ok(())
    }

    /// `entry` with all its blobs.
    fn pack(&self, entry: &Entry) -> tenon_store::Result<(SharedEntry, Vec<OutgoingBlob>)> {
        let (mut pending, mut seen) = (entry.objects().collect::<Vec<_>>(), HashSet::default());
        let (mut blobs, mut outgoing) = (Vec::new(), Vec::new());
        while let Some(object) = pending.pop() {
            if object.size() == 0 || !seen.insert(object) {
                continue;
            }
            if !self.store.has(&object) {
                return Err(tenon_store::Error::Lost(object));
            }
            if object.is_tree() {
                pending.extend(self.store.tree(&object)?.entries().iter().map(|inner| inner.1));
            }
            let outgoing_blob = self.encoder.outgoing_blob(&object, &*self.store)?;
            blobs.push(Blob { object, hash: outgoing_blob.name.hash });
            outgoing.push(outgoing_blob);
        }
        Ok((SharedEntry { entry: entry.clone(), blobs }, outgoing))
    }
}
