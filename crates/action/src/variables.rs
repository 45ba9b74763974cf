//! The variables that an action gets from whoever started tenon. Their values may be secrets.
//!
//! An action only names them, so no graph, dump or message has a value. The values join its [`Job`] in memory, from
//! where they reach its command, and its keys as a part of a hash.

use std::collections::BTreeMap;

use super::inheritance::Inheritance;
use super::job::{Job, VARIABLES_FILE};

/// The entry of an action's environment that lists, with spaces between them, the caller's variables that it gets.
pub const CALLER_VARIABLES: &str = "TENON_CALLER_VARIABLES";
/// The entry that lists, likewise, the output files that are logs, and are masked as stdout and stderr are.
const LOG_FILES: &str = "TENON_LOG_FILES";
/// A shorter value, such as `1` or `clang`, is no secret, and turns up in any output by chance.
pub(super) const SHORTEST_SECRET: usize = 8;

/// The caller's environment. The type is not `Debug`, so that it cannot be printed by mistake.
#[derive(Default)]
pub struct Caller {
    variables: BTreeMap<String, String>,
    /// The names of those that look like secrets.
    secrets: Vec<String>,
}

fn listed<'a>(job: &Job<'a>, entry: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    job.env.iter().find(|(name, _)| *name == entry).map_or("", |(_, list)| *list).split_whitespace()
}

impl Caller {
    pub fn new(variables: impl IntoIterator<Item = (String, String)>) -> Caller {
        let variables = variables.into_iter().filter(|(name, _)| name != CALLER_VARIABLES).collect();
        Caller { variables, secrets: Vec::new() }
    }

    /// Has the secrets in `inherited` kept out of the logs of the actions that can get any variable.
    pub fn with_secrets_of(self, inherited: &Inheritance) -> Caller {
        Caller { secrets: inherited.secrets(&[]).into_iter().map(|(name, _)| name.to_owned()).collect(), ..self }
    }

    /// The variables that `job` names and the caller has.
    fn named_by<'a>(&'a self, job: &Job) -> Vec<(&'a str, &'a str)> {
        let found = listed(job, CALLER_VARIABLES).filter_map(|name| self.variables.get_key_value(name));
        found.map(|(name, value)| (name.as_str(), value.as_str())).collect()
    }

    /// Lays the variables that `job` names over its own.
    pub fn supply<'a>(&'a self, mut job: Job<'a>) -> Job<'a> {
        for (name, value) in self.named_by(&job) {
            match job.env.binary_search_by_key(&name, |entry| entry.0) {
                Ok(at) => job.env[at].1 = value,
                Err(at) => job.env.insert(at, (name, value)),
            }
        }
        job
    }

    /// What has to be kept out of the logs of `job`, if anything.
    pub fn mask_for<'a>(&'a self, job: &Job<'a>) -> Option<Mask<'a>> {
        let mut values = self.named_by(job);
        if job.uses_build_folder() || job.property(VARIABLES_FILE).is_some() {
            let secrets = self.secrets.iter().filter_map(|name| self.variables.get_key_value(name));
            values.extend(secrets.map(|(name, value)| (name.as_str(), value.as_str())));
        }
        values.retain(|(_, value)| value.len() >= SHORTEST_SECRET);
        values.sort_by_key(|(_, value)| std::cmp::Reverse(value.len()));
        (!values.is_empty()).then(|| Mask { values, log_files: listed(job, LOG_FILES).collect() })
    }
}

pub struct Mask<'a> {
    /// The names and values. The longest value comes first, since one may begin with another.
    values: Vec<(&'a str, &'a str)>,
    pub log_files: Vec<&'a str>,
}

impl Mask<'_> {
    /// `text` with `${NAME}` in place of each value.
    pub fn apply(&self, mut text: &[u8]) -> Vec<u8> {
        let mut masked = Vec::with_capacity(text.len());
        while let [first, rest @ ..] = text {
            if let Some((name, value)) = self.values.iter().find(|(_, value)| text.starts_with(value.as_bytes())) {
                masked.extend(format!("${{{name}}}").bytes());
                text = &text[value.len()..];
            } else {
                masked.push(*first);
                text = rest;
            }
        }
        masked
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_gets_only_what_it_names_and_long_values_are_masked() {
        let outer = [("A", "12345678"), ("B", "123456789"), ("SHORT", "1"), ("UNNAMED", "abcdefgh")];
        let caller = Caller::new(outer.map(|(name, value)| (name.to_owned(), value.to_owned())));
        let names = (CALLER_VARIABLES, "SHORT B A UNSET");
        let job = caller.supply(Job { env: vec![("A", "own"), names, ("UNSET", "own")], ..Job::default() });
        assert_eq!(job.env, [outer[0], outer[1], outer[2], names, ("UNSET", "own")]);
        assert_eq!(caller.mask_for(&job).unwrap().apply(b"123456789 123456780 1 abcdefgh"), b"${B} ${A}0 1 abcdefgh");
    }
}
