//! Keeping the values of the caller's variables out of what an action has printed.

use super::Engine;
use tenon_action::job::{Job, Outcome};
use tenon_base::lock;
use tenon_store::{Area, Blobs, Object, Result};

impl Engine {
    /// Replaces each log in `outcome` that holds such a value by a masked copy.
    pub(super) fn mask(&self, job: &Job, outcome: &mut Outcome, blobs: &dyn Blobs) -> Result<()> {
        let Some(mask) = self.caller.mask_for(job) else { return Ok(()) };
        let outputs = outcome.outputs.iter_mut().flatten().zip(&job.output_files);
        let log_files = outputs.filter(|(_, path)| mask.log_files.contains(path)).map(|(object, _)| object);
        let mut replaced: Vec<Object> = Vec::new();
        for log in log_files.chain([&mut outcome.stdout, &mut outcome.stderr]) {
            let text = blobs.read(log)?;
            let masked = mask.apply(&text);
            if masked != text {
                replaced.push(Object::of(&text, log.kind()));
                *log = self.store.put(&masked, log.kind())?;
            }
        }
        if !replaced.is_empty() {
            let mut outputs = Vec::new();
            outcome.outputs.iter().flatten().for_each(|output| self.store.list_within(*output, &mut outputs));
            replaced.retain(|log| outputs.iter().all(|output| output.digest != log.digest));
            lock(&self.unmasked_logs).extend(replaced);
        }
        Ok(())
    }

    /// Removes the originals of the masked logs. This waits for the build's end, as two actions may print the same.
    pub(super) fn remove_unmasked_logs(&self) {
        for log in lock(&self.unmasked_logs).drain(..) {
            // A log that is listed twice is gone already.
            let _ = std::fs::remove_file(self.store.path(Area::Blobs, &log.digest));
        }
    }
}
