//! The process that answers the server's questions. They travel as JSON, one on each line.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::answer::{self, Topic};
use crate::build::{RepositoriesSpec, Result};
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::output;
use tenon_store::IoContext;

/// A worker is replaced once it has grown by this part of its size after its first answer.
const GROWTH: f64 = 0.3;

#[derive(Serialize, Deserialize)]
pub(super) struct Question {
    pub topic: Topic,
    pub file: Option<PathBuf>,
    /// The parameters of the editor's request.
    pub parameters: Value,
    /// The texts that the editor has open, saved or not.
    pub documents: Vec<(PathBuf, String)>,
}

#[derive(Serialize, Deserialize)]
struct Reply {
    answer: std::result::Result<Value, String>,
    /// The worker's resident memory, in pages.
    size: u64,
}

struct Worker {
    process: Child,
    replies: BufReader<ChildStdout>,
    folder: PathBuf,
    first_size: Option<u64>,
}

impl Drop for Worker {
    fn drop(&mut self) {
        // It ends when its input does. If it has ended already, there is nothing to wait for.
        drop(self.process.stdin.take());
        let _ = self.process.wait();
    }
}

/// Keeps one worker, for the workspace that was last asked about.
pub(super) struct Workers {
    /// The folder that the editor has opened.
    root: Option<PathBuf>,
    options: Vec<OsString>,
    current: Option<Worker>,
}

fn is_marked(folder: &Path) -> bool {
    ["ROOT", "WORKSPACE", ".git"].iter().any(|mark| folder.join(mark).exists())
}

impl Workers {
    pub fn new(root: Option<PathBuf>, options: Vec<OsString>) -> Workers {
        Workers { root, options, current: None }
    }

    /// The nearest workspace above `file`. If only the editor's root describes repositories, `file` is in one of those.
    fn workspace_of(&self, file: Option<&Path>) -> PathBuf {
        let describes = |folder: &Path| RepositoriesSpec::USUAL_PLACES.iter().any(|name| folder.join(name).is_file());
        let mut folders = file.into_iter().flat_map(|file| file.ancestors().skip(1)).filter(|folder| folder.is_dir());
        let nearest = folders.clone().find(|folder| is_marked(folder));
        let root = self.root.as_deref().filter(|root| file.is_none_or(|file| file.starts_with(root)));
        let describing = nearest.into_iter().chain(root).find(|folder| describes(folder));
        describing.or(nearest).or(root).or(folders.next()).unwrap_or(Path::new(".")).to_owned()
    }

    fn start(&self, folder: PathBuf) -> io::Result<Worker> {
        // The path of the program may lead to another version by now, or nowhere.
        let mut command = Command::new("/proc/self/exe");
        command.arg("lsp-worker").current_dir(&folder).stdin(Stdio::piped()).stdout(Stdio::piped());
        if !is_marked(&folder) {
            command.args(["--workspace-root", "."]);
        }
        let mut process = command.args(&self.options).spawn()?;
        let replies = BufReader::new(process.stdout.take().expect("stdout is a pipe"));
        Ok(Worker { process, replies, folder, first_size: None })
    }

    pub fn ask(&mut self, question: &Question) -> std::result::Result<Value, String> {
        let reply = self.exchange(question);
        reply.unwrap_or_else(|cause| Err(format!("tenon cannot answer, and its stderr may say why: {cause}")))
    }

    fn exchange(&mut self, question: &Question) -> io::Result<std::result::Result<Value, String>> {
        let folder = self.workspace_of(question.file.as_deref());
        let mut worker = match self.current.take().filter(|worker| worker.folder == folder) {
            Some(worker) => worker,
            None => self.start(folder)?,
        };
        let mut line = serde_json::to_string(question)? + "\n";
        worker.process.stdin.as_ref().expect("stdin is a pipe").write_all(line.as_bytes())?;
        line.clear();
        worker.replies.read_line(&mut line)?;
        let Reply { answer, size } = serde_json::from_str(&line)?;
        let first_size = *worker.first_size.get_or_insert(size);
        self.current = Some(worker).filter(|_| size as f64 <= first_size as f64 * (1.0 + GROWTH));
        Ok(answer)
    }
}

/// The hidden subcommand `lsp-worker`.
pub fn run(args: &WorkspaceArgs) -> Result<()> {
    for line in io::stdin().lines() {
        let question = serde_json::from_str(&line.cannot("read", "stdin")?).map_err(|cause| cause.to_string());
        let answer = question.and_then(|question| answer::answer(args, question));
        let memory = std::fs::read_to_string("/proc/self/statm").cannot("read", "/proc/self/statm")?;
        let size = memory.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or_default();
        output::print(&format!("{}\n", serde_json::json!(Reply { answer, size })))?;
    }
    Ok(())
}
