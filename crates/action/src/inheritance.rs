//! The caller's whole environment, as an action in place inherits it.
//!
//! Nobody can trace `getenv`, so every variable counts, as part of a hash. There are two exceptions. The programs of a
//! toolchain are known to read only some variables. And a variable that only names the run counts only if there is a
//! sign that the action cares for it: its name in the command, in a script or in the output, or its value in the output.

use std::collections::BTreeMap;
use std::ffi::OsString;

use super::roots::Roots;
use super::variables::SHORTEST_SECRET;
use tenon_store::{Digest, Hasher};

/// What compilers, linkers, the C library and the basic tools read beside `PATH`. A name that ends in `*` stands for all that start so.
#[rustfmt::skip]
const READ_BY_TOOLCHAINS: &[&str] = &[
    "PWD", "CDPATH", "IFS", "ENV", "BASH*", "SHELLOPTS", "LANG", "LANGUAGE", "LC_*", "LOCPATH", "NLSPATH", "TZ", "TZDIR",
    "TERM", "COLUMNS", "NO_COLOR", "POSIXLY_CORRECT", "_POSIX2_VERSION", "QUOTING_STYLE", "VERSION_CONTROL", "SIMPLE_BACKUP_SUFFIX",
    "GREP_*", "LD_*", "LDEMULATION", "GLIBC_*", "GCONV_PATH", "MALLOC_*", "CPATH", "*_INCLUDE_PATH", "LIBRARY_PATH", "COMPILER_PATH",
    "GCC_*", "GFORTRAN_*", "COLLECT_*", "GNUTARGET", "DEPENDENCIES_OUTPUT", "SUNPRO_DEPENDENCIES", "SOURCE_DATE_EPOCH", "ZERO_AR_DATE",
    "CXX_MODULE_MAPPER", "CCC_*", "CC_*", "CLANG_*", "LLVM_*", "LLD_*", "MOLD_*", "SDKROOT", "NASM*", "NIX_*", "DEB_BUILD_*",
    "BUILD_PATH_PREFIX_MAP", "CUDA_*", "HIP_*", "ROCM_*", "AS_*", "RUSTC_*",
];

/// This variable names the members of a Cargo workspace that a build was not asked for, each between colons. If they stood
/// in the compiler's command instead, each selection of packages would compile every member again.
pub const UNSELECTED_PACKAGES: &str = "TENON_UNSELECTED";

/// These name the run, the terminal or the login, or lead to a file or socket whose use is noticed by itself.
#[rustfmt::skip]
const NAMING_THE_RUN: &[&str] = &[
    // GitHub Actions.
    "GITHUB_RUN_ID", "GITHUB_RUN_NUMBER", "GITHUB_RUN_ATTEMPT", "GITHUB_SHA", "GITHUB_WORKFLOW_SHA", "GITHUB_WORKFLOW_REF",
    "GITHUB_REF", "GITHUB_REF_NAME", "GITHUB_REF_PROTECTED", "GITHUB_HEAD_REF", "GITHUB_BASE_REF", "GITHUB_EVENT_NAME",
    "GITHUB_ACTOR", "GITHUB_ACTOR_ID", "GITHUB_TRIGGERING_ACTOR", "GITHUB_ENV", "GITHUB_OUTPUT", "GITHUB_PATH", "GITHUB_STATE",
    "GITHUB_STEP_SUMMARY", "GITHUB_TOKEN", "RUNNER_NAME", "RUNNER_TRACKING_ID", "ACTIONS_RUNTIME_TOKEN", "ACTIONS_RUNTIME_URL",
    "ACTIONS_CACHE_URL", "ACTIONS_RESULTS_URL", "ACTIONS_ID_TOKEN_REQUEST_TOKEN", "ACTIONS_ID_TOKEN_REQUEST_URL",
    "ACTIONS_ORCHESTRATION_ID",
    // GitLab.
    "CI_JOB_ID", "CI_JOB_URL", "CI_JOB_TOKEN", "CI_JOB_STARTED_AT", "CI_PIPELINE_ID", "CI_PIPELINE_IID", "CI_PIPELINE_URL",
    "CI_PIPELINE_CREATED_AT", "CI_PIPELINE_SOURCE", "CI_COMMIT_SHA", "CI_COMMIT_SHORT_SHA", "CI_COMMIT_BEFORE_SHA",
    "CI_COMMIT_AUTHOR", "CI_COMMIT_TIMESTAMP", "CI_COMMIT_TITLE", "CI_COMMIT_MESSAGE", "CI_COMMIT_DESCRIPTION", "CI_COMMIT_BRANCH",
    "CI_COMMIT_REF_NAME", "CI_COMMIT_REF_SLUG", "CI_CONCURRENT_ID", "CI_CONCURRENT_PROJECT_ID", "CI_RUNNER_ID",
    "CI_RUNNER_DESCRIPTION", "CI_RUNNER_SHORT_TOKEN", "CI_REPOSITORY_URL", "CI_REGISTRY_PASSWORD", "CI_DEPENDENCY_PROXY_PASSWORD",
    "GITLAB_USER_ID", "GITLAB_USER_NAME", "GITLAB_USER_LOGIN", "GITLAB_USER_EMAIL",
    // Jenkins, CircleCI, Buildkite and Azure.
    "BUILD_ID", "BUILD_NUMBER", "BUILD_TAG", "BUILD_URL", "BUILD_DISPLAY_NAME", "EXECUTOR_NUMBER", "JENKINS_NODE_COOKIE",
    "GIT_COMMIT", "GIT_PREVIOUS_COMMIT", "CIRCLE_BUILD_NUM", "CIRCLE_BUILD_URL", "CIRCLE_SHA1", "CIRCLE_WORKFLOW_ID",
    "CIRCLE_WORKFLOW_JOB_ID", "CIRCLE_WORKFLOW_WORKSPACE_ID", "BUILDKITE_BUILD_ID", "BUILDKITE_BUILD_NUMBER", "BUILDKITE_BUILD_URL",
    "BUILDKITE_JOB_ID", "BUILDKITE_COMMIT", "BUILD_BUILDID", "BUILD_BUILDNUMBER", "BUILD_SOURCEVERSION", "SYSTEM_JOBID",
    // tenon sets these itself, and knows when they count.
    UNSELECTED_PACKAGES, super::job::HAS_STDIN,
    // The login and the terminal.
    "_", "SHLVL", "OLDPWD", "HOSTNAME", "INVOCATION_ID", "JOURNAL_STREAM", "SYSTEMD_EXEC_PID", "SSH_AUTH_SOCK", "SSH_AGENT_PID",
    "SSH_CLIENT", "SSH_CONNECTION", "SSH_TTY", "GPG_TTY", "XDG_SESSION_ID", "XAUTHORITY", "DBUS_SESSION_BUS_ADDRESS",
    "SESSION_MANAGER", "WINDOWID", "TMUX_PANE", "TERM_SESSION_ID", "ITERM_SESSION_ID", "GNOME_TERMINAL_SCREEN",
    "GNOME_TERMINAL_SERVICE", "KITTY_PID", "KITTY_WINDOW_ID", "KONSOLE_DBUS_SESSION", "ALACRITTY_WINDOW_ID", "WEZTERM_PANE",
    "WT_SESSION", "WSL_INTEROP", "VSCODE_IPC_HOOK_CLI", "VSCODE_GIT_IPC_HANDLE", "STARSHIP_SESSION_KEY",
];

/// A variable with one of these in its name is taken for a secret.
const SECRET_WORDS: [&str; 9] = ["SECRET", "TOKEN", "PASS", "KEY", "CREDENTIAL", "AUTH", "PRIVATE", "COOKIE", "DSN"];
/// A commit is often shown by this many of its digits.
const SHORT_COMMIT: usize = 7;

/// The type is not `Debug`, so that it cannot be printed by mistake.
#[derive(Clone, Default)]
pub struct Inheritance {
    variables: BTreeMap<String, String>,
    /// The names of the variables that count only on a sign.
    naming_the_run: Vec<String>,
}

fn matches(pattern: &str, name: &str) -> bool {
    match pattern.split_once('*') {
        Some((start, end)) => name.starts_with(start) && name.ends_with(end),
        None => name == pattern,
    }
}

/// Whether the variable `name` carries the name of a CI service.
pub fn is_of_service(name: &str) -> bool {
    ["GITHUB_", "CI_", "GITLAB_", "CIRCLE_", "BUILDKITE_"].iter().any(|start| name.starts_with(start))
}

/// Whether `value` looks like something that was generated to be hard to guess, or is a URL with a password.
fn looks_secret(value: &str) -> bool {
    let is_random = value.len() >= 16
        && !value.starts_with('/')
        && value.chars().all(|letter| letter.is_ascii_alphanumeric() || "+/=_-".contains(letter))
        && value.contains(|letter: char| letter.is_ascii_digit())
        && !value.contains("linux");
    is_random || value.split_once("://").is_some_and(|(_, rest)| rest.contains('@'))
}

impl Inheritance {
    /// The variables in `ignored` are added to those that only name the run, and those in `keyed` are taken from them.
    /// Either may hold a `*`.
    pub fn new(variables: BTreeMap<String, String>, ignored: &[String], keyed: &[String]) -> Inheritance {
        let is_in = |patterns: &[String], name: &str| patterns.iter().any(|pattern| matches(pattern, name));
        let added = variables.keys().map(String::as_str).filter(|name| is_in(ignored, name));
        let all = NAMING_THE_RUN.iter().copied().chain(added).filter(|name| !is_in(keyed, name));
        let mut naming_the_run = Vec::from_iter(all.map(str::to_owned));
        naming_the_run.sort_unstable();
        naming_the_run.dedup();
        Inheritance { variables, naming_the_run }
    }

    pub fn set(&mut self, name: &str, value: &str) {
        self.variables.insert(name.to_owned(), value.to_owned());
    }

    /// The name and the value of the variable `name`, if it is set.
    pub fn get(&self, name: &str) -> Option<(&str, &str)> {
        self.variables.get_key_value(name).map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn passed_on(&self) -> impl Iterator<Item = (&str, &str)> {
        self.variables.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    /// Whether these are just the variables that this process has.
    pub fn is_of_this_process(&self) -> bool {
        let is_held = |(name, value): (OsString, OsString)| {
            name.to_str().and_then(|name| self.variables.get(name)).is_some_and(|held| value == **held)
        };
        std::env::vars_os().count() == self.variables.len() && std::env::vars_os().all(is_held)
    }

    fn names_the_run(&self, name: &str) -> bool {
        self.naming_the_run.binary_search_by(|known| known.as_str().cmp(name)).is_ok()
    }

    /// A hash of the variable `name`, whether or not it is set.
    pub fn digest_of(&self, name: &str) -> Digest {
        // make names its jobserver differently in each run.
        let counts = |word: &&str| name != "MAKEFLAGS" && name != "MFLAGS" || !word.starts_with("--jobserver-");
        let words = self.variables.get(name).into_iter().flat_map(|value| value.split(' ')).filter(counts);
        Hasher::new("variable 1").text(name).texts(words.collect::<Vec<_>>()).finish()
    }

    /// The names of the variables that count for a program which may read any.
    pub fn counted(&self) -> impl Iterator<Item = &str> {
        self.variables.keys().map(String::as_str).filter(|name| !self.names_the_run(name))
    }

    /// A hash of all that [`Inheritance::counted`] names.
    pub fn digest(&self) -> Digest {
        let mut hasher = Hasher::new("environment 1");
        self.counted().for_each(|name| _ = hasher.digest(&self.digest_of(name)));
        hasher.finish()
    }

    /// A hash of the variables that count for every action.
    pub fn digest_for_toolchains(&self, roots: &Roots) -> Digest {
        let mut hasher = Hasher::new("toolchain variables 1");
        let is_read = |name: &&str| READ_BY_TOOLCHAINS.iter().any(|pattern| matches(pattern, name));
        for name in self.counted().filter(is_read) {
            hasher.text(name).text(&roots.take_out(&self.variables[name]));
        }
        hasher.finish()
    }

    /// The texts that are a sign that a variable which names the run counts, each with that name.
    pub fn signs(&self) -> Vec<(&str, &str)> {
        let names = self.naming_the_run.iter().map(String::as_str).filter(|name| name.len() > 1);
        let value = |name: &str| {
            let value = self.variables.get(name).filter(|value| value.len() >= SHORTEST_SECRET)?;
            let is_commit = value.len() >= 40 && value.bytes().all(|byte| byte.is_ascii_hexdigit());
            // The last folder is often one above the workspace, and so a part of every path.
            (name != "OLDPWD").then(|| if is_commit { &value[..SHORT_COMMIT] } else { value.as_str() })
        };
        names.flat_map(|name| [Some(name), value(name)].into_iter().flatten().map(move |sign| (name, sign))).collect()
    }

    /// The names and values of the variables that must not be in a result of `command`, since that would store them.
    pub fn secrets(&self, command: &[&str]) -> Vec<(&str, &str)> {
        let is_named = |name: &str| {
            let is_part_of_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
            command.iter().flat_map(|word| word.split(|letter| !is_part_of_name(letter))).any(|part| part == name)
        };
        let is_secret = |(name, value): &(&str, &str)| {
            let has_secret_name = SECRET_WORDS.iter().any(|word| name.to_ascii_uppercase().contains(word));
            let is_path = || value.starts_with('/') && std::path::Path::new(value).exists();
            value.len() >= SHORTEST_SECRET && (has_secret_name || looks_secret(value) || is_named(name)) && !is_path()
        };
        self.passed_on().filter(is_secret).collect()
    }

    /// What `MAKEFLAGS` says of make's jobserver: `fifo:PATH`, or two descriptors with a comma between them.
    fn jobserver(&self) -> Option<&str> {
        let words = self.variables.get("MAKEFLAGS")?.split(' ');
        words.rev().find_map(|word| word.strip_prefix("--jobserver-auth=").or(word.strip_prefix("--jobserver-fds=")))
    }

    pub fn jobserver_descriptors(&self) -> Vec<i32> {
        self.jobserver().into_iter().flat_map(|pair| pair.split(',')).filter_map(|number| number.parse().ok()).collect()
    }

    pub fn jobserver_pipe(&self) -> Option<&str> {
        self.jobserver()?.strip_prefix("fifo:")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(variables: &[(&str, &str)]) -> Inheritance {
        let variables = variables.iter().map(|(name, value)| ((*name).to_owned(), (*value).to_owned())).collect();
        Inheritance::new(variables, &["MY_RUN_*".into()], &["SHLVL".into()])
    }

    #[test]
    fn a_variable_counts_unless_it_only_names_the_run() {
        let cases = [
            ("MODE", "a", "b", true, false),
            ("CPLUS_INCLUDE_PATH", "a", "b", true, true),
            ("GITHUB_RUN_ID", "1", "2", false, false),
            ("MY_RUN_ID", "1", "2", false, false),
            ("SHLVL", "1", "2", true, false),
            ("MAKEFLAGS", "-j2 --jobserver-auth=fifo:/a", "-j2 --jobserver-auth=fifo:/b", false, false),
            ("MAKEFLAGS", "-j2", "-j3", true, false),
        ];
        for (name, one, other, counts, counts_for_toolchains) in cases {
            let [one, other] = [one, other].map(|value| of(&[(name, value)]));
            assert_eq!(one.digest() != other.digest(), counts, "{name}");
            let [one, other] = [one, other].map(|all| all.digest_for_toolchains(&Roots::default()));
            assert_eq!(one != other, counts_for_toolchains, "{name}");
        }
        assert_ne!(of(&[("EMPTY", "")]).digest_of("EMPTY"), of(&[]).digest_of("EMPTY"));
    }

    #[test]
    fn secrets_are_told_by_name_by_value_and_by_use() {
        let all = of(&[
            ("API_TOKEN", "plain words"),
            ("DATABASE", "pg://me:word@host"),
            ("HOST", "x86_64-unknown-linux-gnu"),
            ("KEY_FOLDER", "/usr/bin"),
            ("NAMED", "plain words"),
            ("OTHER", "plain words"),
            ("RANDOM", "a81kd02Ld9s7Qp21"),
            ("SHORT_KEY", "1"),
        ]);
        let names = Vec::from_iter(all.secrets(&["echo $NAMED $OTHERS"]).into_iter().map(|(name, _)| name));
        assert_eq!(names, ["API_TOKEN", "DATABASE", "NAMED", "RANDOM"]);
    }
}
