//! How much isolation is asked for, and how much the machine gives.

use std::fmt;

use crate::job::RunError;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Mode {
    /// The strongest sandbox that this machine allows
    #[default]
    Auto,
    /// Namespaces and tracing of host files, or an error
    Strict,
    /// At most Landlock, as where namespaces are refused
    Landlock,
    /// A plain folder, as where Landlock is missing too
    Plain,
    /// A plain folder and no tracing, for debugging
    Off,
}

/// What keeps an action in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Off,
    Plain,
    Landlock,
    Namespaces,
}

impl Level {
    pub const ALL: [Level; 4] = [Level::Off, Level::Plain, Level::Landlock, Level::Namespaces];
}

/// The isolation under which a result was made. Stored: the level in the low two bits, then whether it was traced,
/// then whether the result is [bound](Isolation::bound).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Isolation(pub u32);

const TRACED: u32 = 4;
const BOUND: u32 = 8;

impl Isolation {
    pub const STRONGEST: Isolation = Isolation::new(Level::Namespaces, true);

    pub const fn new(level: Level, traced: bool) -> Isolation {
        Isolation(level as u32 | if traced { TRACED } else { 0 })
    }

    pub fn level(self) -> Level {
        Level::ALL[self.0 as usize & 3]
    }

    pub fn traced(self) -> bool {
        self.0 & TRACED != 0
    }

    /// The isolation of a result that holds the path of its action's folder. That path means something else in any
    /// other sandbox, so the result serves none.
    pub fn bound(self) -> Isolation {
        Isolation(self.0 | BOUND)
    }

    pub fn hides_files(self) -> bool {
        self.level() >= Level::Landlock
    }

    /// Whether a result made under `self` may be served where `other` is in force.
    pub fn covers(self, other: Isolation) -> bool {
        if self.0 & BOUND != 0 {
            return self == other.bound();
        }
        self.level() >= other.level() && self.traced() >= other.traced()
    }
}

impl fmt::Display for Isolation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.level() {
            Level::Off => return f.write_str("no sandbox"),
            Level::Plain => "a plain folder",
            Level::Landlock => "Landlock",
            Level::Namespaces => "namespaces",
        })?;
        f.write_str(if self.traced() { "" } else { " without tracing" })
    }
}

/// What the machine would not let a worker do, and the kernel's reason.
#[derive(Debug)]
pub enum Refusal {
    Level(String),
    Tracing(String),
}

/// The result of trying each isolation in turn.
pub struct Probed {
    mode: Mode,
    isolation: Isolation,
    /// Each step down: its cause, and what would undo it.
    causes: Vec<(String, &'static str)>,
}

const ALLOW_NAMESPACES: &str = "allow user namespaces: on Ubuntu, `sysctl kernel.apparmor_restrict_unprivileged_userns=0` \
    or an AppArmor profile for tenon; in Docker, `--security-opt seccomp=unconfined --security-opt apparmor=unconfined \
    --security-opt systempaths=unconfined`";
const ALLOW_LANDLOCK: &str = "use Linux 5.19 or later with `landlock` in the `lsm=` boot option";
const ALLOW_TRACING: &str = "run tenon outside any other tool that intercepts system calls, on Linux 5.5 or later";

impl Probed {
    /// Steps down from the best that `mode` asks for until `start` is not refused.
    pub fn find(
        mode: Mode,
        mut start: impl FnMut(Isolation) -> Result<Option<Refusal>, RunError>,
    ) -> Result<Probed, RunError> {
        let mut level = match mode {
            Mode::Auto | Mode::Strict => Level::Namespaces,
            Mode::Landlock => Level::Landlock,
            Mode::Plain => Level::Plain,
            Mode::Off => Level::Off,
        };
        let mut traced = mode != Mode::Off;
        let mut causes = Vec::new();
        while let Some(refusal) = start(Isolation::new(level, traced))? {
            match (refusal, level) {
                (Refusal::Tracing(why), _) if traced => {
                    causes.push((format!("host files cannot be traced ({why})"), ALLOW_TRACING));
                    traced = false;
                }
                (Refusal::Level(why), Level::Namespaces) => {
                    causes.push((format!("namespaces are refused ({why})"), ALLOW_NAMESPACES));
                    level = Level::Landlock;
                }
                (Refusal::Level(why), Level::Landlock) => {
                    causes.push((format!("Landlock is not available ({why})"), ALLOW_LANDLOCK));
                    level = Level::Plain;
                }
                (refusal, _) => return Err(refusal.into()),
            }
            if mode == Mode::Strict {
                break;
            }
        }
        Ok(Probed { mode, isolation: Isolation::new(level, traced), causes })
    }

    pub fn verdict(&self) -> Result<Isolation, RunError> {
        match self.causes.first() {
            Some((cause, remedy)) if self.mode == Mode::Strict => Err(RunError::Environment(format!(
                "--sandbox=strict allows no weaker sandbox, and {cause}\nTo get the full sandbox, {remedy}."
            ))),
            _ => Ok(self.isolation),
        }
    }

    pub fn notice(&self) -> Option<String> {
        if self.causes.is_empty() || self.mode == Mode::Strict {
            return None;
        }
        let (causes, remedies): (Vec<&str>, Vec<&str>) =
            self.causes.iter().map(|(cause, remedy)| (cause.as_str(), *remedy)).unzip();
        let reach = match self.isolation.level() {
            Level::Namespaces => "",
            Level::Landlock => "\nActions can use the network, and see their real path and user.",
            Level::Plain | Level::Off => "\nActions can read and write whatever you can, and use the network.",
        };
        let keys = match self.isolation.traced() {
            true => "",
            false => "\nOf the host, only the programs that a command names are part of its key.",
        };
        let (causes, remedies) = (causes.join(" and "), remedies.join("; and "));
        Some(format!(
            "the sandbox falls back to {}, as {causes}{reach}{keys}\nTo get more, {remedies}.",
            self.isolation
        ))
    }
}

impl From<Refusal> for RunError {
    fn from(refusal: Refusal) -> RunError {
        let (Refusal::Level(why) | Refusal::Tracing(why)) = refusal;
        RunError::Environment(format!("cannot start the sandbox: {why}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weaker_results_never_serve_stronger_modes() {
        let untraced = Isolation::new(Level::Namespaces, false);
        let landlock = Isolation::new(Level::Landlock, true);
        assert!(Isolation::STRONGEST.covers(untraced) && Isolation::STRONGEST.covers(landlock));
        assert!(!untraced.covers(landlock) && !landlock.covers(untraced) && !landlock.covers(Isolation::STRONGEST));
        assert!(landlock.covers(landlock) && landlock.covers(Isolation::new(Level::Plain, false)));
        assert!(
            Isolation::STRONGEST.bound().covers(Isolation::STRONGEST) && !Isolation::STRONGEST.bound().covers(landlock)
        );
    }
}
