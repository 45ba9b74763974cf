//! Looking in what an action has made and printed for the traces of what it should not depend on, or must not store:
//! secrets, the paths of the roots, the times of files, and the variables that name the run.

use std::fs::File;
use std::path::Path;

use super::ledger::Ledger;
use tenon_action::inheritance;
use tenon_action::job::Job;
use tenon_base::search::Search;

#[derive(Clone, Copy)]
enum Trace<'a> {
    /// These two hold the name of a variable.
    Secret(&'a str),
    Run(&'a str),
    Root,
    /// The time of a file, in seconds since the epoch.
    Time(i128),
}

pub struct Traces<'a> {
    /// What each text of the search is a trace of.
    meanings: Vec<Trace<'a>>,
    pub search: Search,
}

impl<'a> Traces<'a> {
    pub fn new(ledger: &Ledger<'a>, job: &Job) -> Traces<'a> {
        let settings = ledger.settings;
        // A rule's command names variables in order to set them.
        let naming = if job.uses_build_folder() { &[][..] } else { &job.command };
        let secrets = settings.variables.secrets(naming).into_iter().map(|(name, value)| (Trace::Secret(name), value));
        let roots = settings.roots.all().map(|root| (Trace::Root, root));
        let signs = if ledger.reads_environment() { settings.variables.signs() } else { Vec::new() };
        let signs = signs.into_iter().map(|(name, sign)| (Trace::Run(name), sign));
        let times = ledger.signs_of_times();
        let (mut meanings, mut texts): (Vec<Trace>, Vec<&str>) = secrets.chain(roots).chain(signs).unzip();
        meanings.extend(times.iter().map(|(second, _)| Trace::Time(*second)));
        texts.extend(times.iter().map(|(_, sign)| sign.as_str()));
        // A compiler writes a wide string with two or four bytes for each letter.
        let widened =
            |root: &str, zeros: &str| String::from_iter(root.chars().map(|letter| format!("{letter}{zeros}")));
        let wide =
            Vec::from_iter(settings.roots.all().flat_map(|root| ["\0", "\0\0\0"].map(|zeros| widened(root, zeros))));
        meanings.extend(wide.iter().map(|_| Trace::Root));
        texts.extend(wide.iter().map(String::as_str));
        let mut traces = Traces { meanings, search: Search::new(texts) };
        traces.look_for_names(ledger, job);
        traces
    }

    /// Looks for the names of variables in the command and in scripts. Other traces do not count there.
    fn look_for_names(&mut self, ledger: &Ledger, job: &Job) {
        if !ledger.reads_environment() {
            return;
        }
        // tenon itself, which a command may start in place of Ninja, holds all those names.
        let own_program = std::env::current_exe().unwrap_or_default();
        let (installed, own): (Vec<_>, Vec<_>) =
            ledger.scripts().filter(|(path, _)| *path != own_program).partition(|(_, is_installed)| *is_installed);
        let scan = |search: &mut Search, scripts: Vec<(&Path, bool)>| {
            for mut script in scripts.into_iter().filter_map(|(path, _)| File::open(path).ok()) {
                // A file that cannot be read now has changed, which is noticed by itself.
                let _ = std::io::copy(&mut script, search);
            }
        };
        // Packages are full of words such as HOSTNAME, so only the names that a CI service has made up count there.
        scan(&mut self.search, installed);
        self.search.forget(|at| !matches!(self.meanings[at], Trace::Run(name) if inheritance::is_of_service(name)));
        job.command.iter().for_each(|word| self.search.scan(word.as_bytes()));
        scan(&mut self.search, own);
        self.search.forget(|position| !matches!(self.meanings[position], Trace::Run(_)));
    }

    /// Looks through a log whose secrets will be masked. Call it before any output is searched.
    pub fn scan_masked(&mut self, log: &[u8]) {
        self.search.scan(log);
        self.search.forget(|position| matches!(self.meanings[position], Trace::Secret(_)));
    }

    /// Tells `ledger` what has been found, or says why nothing can be kept.
    pub fn conclude(self, ledger: &mut Ledger<'a>) -> Result<(), String> {
        for position in self.search.found() {
            match self.meanings[position] {
                Trace::Secret(name) => return Err(format!("its output holds the value of the variable {name}")),
                Trace::Run(name) => ledger.counts_variable(name),
                Trace::Root => ledger.bind_to_roots(),
                Trace::Time(second) => ledger.times.show(second),
            }
        }
        Ok(())
    }
}
