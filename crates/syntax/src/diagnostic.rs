//! A message about a user's files, and its two layouts.
//!
//! The diagnostics of a build quote the line that they point at. Those of the gates have a code, and take the one
//! line `FILE:LINE:COL: error[CODE]: message`, which CI systems and editors can match.

use std::fmt::{self, Write};

use super::Place;
use tenon_base::text::{hide_credentials, hide_credentials_in, printable};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

impl Severity {
    pub fn as_str(self) -> &'static str {
        match self {
            Severity::Error => "error",
            Severity::Warning => "warning",
        }
    }
}

/// Boxed, so that a `Result` that may hold one stays small.
#[derive(Clone, Debug)]
pub struct Diagnostic(Box<Details>);

#[derive(Clone, Debug)]
pub struct Details {
    pub severity: Severity,
    pub message: String,
    /// Names the kind of mistake for programs, such as `syntax`.
    pub code: Option<&'static str>,
    pub place: Option<Place>,
    /// The file that a diagnostic with a code is about, if it is about no one place in it.
    whole_file: Option<String>,
    /// Context, innermost first.
    pub notes: Vec<(String, Option<Place>)>,
    /// The next step.
    pub help: Option<String>,
    /// Whether looking for further errors would be a waste.
    pub fatal: bool,
    /// Whether the machine is at fault, and not the user's files.
    pub environment: bool,
}

impl std::ops::Deref for Diagnostic {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl Diagnostic {
    fn new(severity: Severity, message: String) -> Diagnostic {
        Diagnostic(Box::new(Details {
            severity,
            message,
            code: None,
            place: None,
            whole_file: None,
            notes: Vec::new(),
            help: None,
            fatal: false,
            environment: false,
        }))
    }

    #[cold]
    pub fn error(message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Severity::Error, message.into())
    }

    #[cold]
    pub fn warning(message: impl Into<String>) -> Diagnostic {
        Diagnostic::new(Severity::Warning, message.into())
    }

    /// An error with a code, as the gates report them.
    #[cold]
    pub fn coded(code: &'static str, message: impl Into<String>) -> Diagnostic {
        let mut error = Diagnostic::error(message);
        error.0.code = Some(code);
        error
    }

    pub fn into_warning(mut self) -> Diagnostic {
        self.0.severity = Severity::Warning;
        self
    }

    /// Appends `text` to the message.
    pub fn adding(mut self, text: &str) -> Diagnostic {
        self.0.message.push_str(text);
        self
    }

    /// Says that the diagnostic is about the file `name` as a whole.
    pub fn in_file(mut self, name: &str) -> Diagnostic {
        self.0.whole_file = Some(name.to_owned());
        self
    }

    /// The name of the file that the diagnostic is about.
    pub fn file(&self) -> Option<&str> {
        self.place.map(|place| place.source.name.as_str()).or(self.whole_file.as_deref())
    }

    /// Like [`Diagnostic::at`], for a place that is costly to find.
    pub fn or_at(self, place: impl FnOnce() -> Place) -> Diagnostic {
        if self.file().is_some() { self } else { self.at(place()) }
    }

    /// Points at `place`, unless there is a more exact place already.
    pub fn at(mut self, place: impl Into<Option<Place>>) -> Diagnostic {
        self.0.place = self.0.place.or(place.into());
        self
    }

    pub fn fatal(mut self) -> Diagnostic {
        self.0.fatal = true;
        self
    }

    pub fn environment(mut self) -> Diagnostic {
        self.0.environment = true;
        self.fatal()
    }

    pub fn note(self, text: impl Into<String>) -> Diagnostic {
        self.note_at(text, None)
    }

    pub fn note_at(mut self, text: impl Into<String>, place: impl Into<Option<Place>>) -> Diagnostic {
        self.0.notes.push((text.into(), place.into()));
        self
    }

    /// Suggests a next step, unless there is a suggestion already.
    pub fn help(mut self, text: impl Into<Option<String>>) -> Diagnostic {
        self.0.help = self.0.help.take().or(text.into());
        self
    }

    /// Replaces the suggestion, if `text` is one.
    pub fn help_instead(mut self, text: Option<String>) -> Diagnostic {
        self.0.help = text.or(self.0.help.take());
        self
    }

    /// Everything after `error: `, without a final newline.
    pub fn body(&self) -> String {
        let mut out = self.message.clone();
        let mut margin = 1;
        if let Some(place) = self.place {
            let line = place.position().0.to_string();
            margin = line.len();
            let (shown, marks) = excerpt(place);
            let pad = " ".repeat(margin);
            let _ = write!(out, "\n{pad}--> {place}\n{pad} |\n{line} | {shown}\n{pad} | {marks}");
        }
        for (text, place) in &self.notes {
            let _ = write!(out, "\n{:margin$} = {text}", "");
            if let Some(place) = place {
                let _ = write!(out, " ({place})");
            }
        }
        if let Some(help) = &self.help {
            let _ = write!(out, "\n{:margin$} = help: {help}", "");
        }
        hide_credentials(&out)
    }
}

/// The part of the line around `place`, and the marks that go under it. Generated files are often one long line.
fn excerpt(place: Place) -> (String, String) {
    const BEFORE: usize = 60;
    const AFTER: usize = 80;
    let tidy = |text: &str| printable(&text.replace('\t', " ")).into_owned();
    let (before, after) = place.line_parts();
    // Passwords are hidden before the line is cut, since part of a URL may no longer look like one.
    let line = [before, after].concat();
    let marked_end = line.len().min(before.len() + (place.end - place.start) as usize);
    let marked_bytes = hide_credentials_in(&line, before.len()..marked_end).len();
    let after = hide_credentials_in(&line, before.len()..line.len());
    let before = hide_credentials_in(&line, 0..before.len());
    let (from, to) = (before.ceil_char_boundary(before.len().saturating_sub(BEFORE)), after.floor_char_boundary(AFTER));
    let lead = format!("{}{}", if from > 0 { "..." } else { "" }, tidy(&before[from..]));
    let marked = tidy(&after[..after.floor_char_boundary(to.min(marked_bytes))]).chars().count();
    let marks = format!("{}{}", " ".repeat(lead.chars().count()), "^".repeat(marked.max(1)));
    (format!("{lead}{}{}", tidy(&after[..to]), if to < after.len() { "..." } else { "" }), marks)
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = self.severity.as_str();
        let Some(code) = self.code else { return write!(f, "{severity}: {}", self.body()) };
        match self.place {
            Some(place) => write!(f, "{place}")?,
            None => f.write_str(self.file().unwrap_or("tenon"))?,
        }
        write!(f, ": {severity}[{code}]: {}", hide_credentials(&self.message))
    }
}
