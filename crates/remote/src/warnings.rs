//! Telling the user of each trouble with a server once, however many actions meet it.

use std::sync::Mutex;

use super::settings::Address;
use tenon_base::lock;

/// Shows a warning. It is called from any thread.
pub type Warn = Box<dyn Fn(&str) + Send + Sync>;

pub struct Warnings {
    show: Warn,
    shown: Mutex<Vec<(Address, &'static str)>>,
}

impl Warnings {
    pub fn new(show: Warn) -> Warnings {
        Warnings { show, shown: Mutex::default() }
    }

    pub fn once(&self, server: &Address, topic: &'static str, text: impl FnOnce() -> String) {
        let mut shown = lock(&self.shown);
        if !shown.iter().any(|(about, on)| about == server && *on == topic) {
            shown.push((server.clone(), topic));
            (self.show)(&text());
        }
    }
}
