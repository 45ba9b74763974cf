//! `tenon lsp`: a language server for description files in JSON and in Justlang.
//!
//! The server itself holds only the texts that the editor has open. Analysis never frees its memory, so every question
//! goes to a [worker] process, which is replaced once it has grown.

mod answer;
mod complete;
mod cursor;
mod document;
mod navigate;
mod rename;
mod slot;
mod wire;
pub mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, TryRecvError};

use lsp_server::{ErrorCode, Message, Notification, Request, Response};
use lsp_types::{
    CompletionOptions, DidChangeTextDocumentParams, DidOpenTextDocumentParams, HoverProviderCapability, OneOf,
    RenameOptions, ServerCapabilities, TextDocumentSyncKind, TextDocumentSyncOptions,
};
use serde_json::{Value, json};

use self::answer::Topic;
use self::wire::Received;
use self::worker::{Question, Workers};
use crate::build::{Error, ErrorKind, Result};

#[derive(clap::Args)]
#[command(after_help = "An editor starts this, and talks to it on stdin and stdout.

Examples:
  tenon lsp
  tenon lsp -- --main tests")]
pub struct Args {
    /// Has no effect; some editors pass it
    #[arg(long, hide = true)]
    stdio: bool,
    /// Options that say where the repositories are, as for `tenon check`
    #[arg(last = true, value_name = "OPTION")]
    options: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Uninitialised,
    Serving,
    ShutDown,
}

struct Server {
    phase: Phase,
    options: Vec<OsString>,
    workers: Workers,
    /// The text of each open file, by its URI.
    documents: BTreeMap<String, String>,
    /// The open files whose diagnostics are out of date.
    stale: BTreeSet<String>,
    /// The version of each open file, as the editor counts them.
    versions: BTreeMap<String, i32>,
}

fn capabilities() -> ServerCapabilities {
    let sync = TextDocumentSyncOptions {
        open_close: Some(true),
        change: Some(TextDocumentSyncKind::FULL),
        save: Some(true.into()),
        ..TextDocumentSyncOptions::default()
    };
    let trigger_characters = Some(["'", "\"", ".", "/", ":"].map(str::to_owned).to_vec());
    ServerCapabilities {
        text_document_sync: Some(sync.into()),
        completion_provider: Some(CompletionOptions { trigger_characters, ..CompletionOptions::default() }),
        hover_provider: Some(HoverProviderCapability::Simple(true)),
        definition_provider: Some(OneOf::Left(true)),
        references_provider: Some(OneOf::Left(true)),
        rename_provider: Some(OneOf::Right(RenameOptions {
            prepare_provider: Some(true),
            work_done_progress_options: Default::default(),
        })),
        document_symbol_provider: Some(OneOf::Left(true)),
        workspace_symbol_provider: Some(OneOf::Left(true)),
        document_formatting_provider: Some(OneOf::Left(true)),
        ..ServerCapabilities::default()
    }
}

fn path_of(uri: &str) -> Option<PathBuf> {
    url::Url::parse(uri).ok()?.to_file_path().ok()
}

fn broken(cause: impl std::fmt::Display) -> Error {
    Error::environment(format!("cannot talk to the editor: {cause}"))
}

pub fn run(args: &Args) -> Result<()> {
    let mut server = Server {
        phase: Phase::Uninitialised,
        options: args.options.clone(),
        workers: Workers::new(None, Vec::new()),
        documents: BTreeMap::new(),
        stale: BTreeSet::new(),
        versions: BTreeMap::new(),
    };
    server.serve(&wire::receive().map_err(broken)?)
}

impl Server {
    fn serve(&mut self, messages: &Receiver<Received>) -> Result<()> {
        loop {
            // While the editor has more to say, diagnostics wait: a burst of edits is checked once.
            let message = match messages.try_recv() {
                Ok(message) => Some(message),
                Err(TryRecvError::Empty) if self.phase == Phase::Serving && !self.stale.is_empty() => {
                    self.diagnose_one()?;
                    continue;
                }
                Err(_) => messages.recv().ok(),
            };
            match message {
                Some(Err(refusal)) => wire::send(refusal).map_err(broken)?,
                Some(Ok(Message::Request(request))) => wire::send(json!(self.respond(request))).map_err(broken)?,
                Some(Ok(Message::Response(_))) => {}
                Some(Ok(Message::Notification(notice))) if notice.method != "exit" => {
                    if self.phase == Phase::Serving {
                        self.take_note(notice)?;
                    }
                }
                _ if self.phase == Phase::ShutDown => return Ok(()),
                // The protocol asks for exit code 1 if there was no shutdown.
                Some(_) => return Err(Error::silent(ErrorKind::Negative)),
                None => return Err(broken("it has ended without a shutdown")),
            }
        }
    }

    fn initialise(&mut self, parameters: &Value) -> Value {
        let root = parameters["workspaceFolders"][0]["uri"].as_str().or(parameters["rootUri"].as_str());
        (self.phase, self.workers) = (Phase::Serving, Workers::new(root.and_then(path_of), self.options.clone()));
        json!({"capabilities": capabilities(), "serverInfo": {"name": "tenon", "version": env!("CARGO_PKG_VERSION")}})
    }

    fn ask(&mut self, topic: Topic, uri: Option<&str>, parameters: Value) -> std::result::Result<Value, String> {
        let uri = uri.or(self.documents.keys().next().map(String::as_str));
        let documents = self.documents.iter().filter_map(|(uri, text)| Some((path_of(uri)?, text.clone()))).collect();
        self.workers.ask(&Question { topic, file: uri.and_then(path_of), parameters, documents })
    }

    fn respond(&mut self, Request { id, method, params }: Request) -> Response {
        let refuse = |code: ErrorCode, why: &str| Response::new_err(id.clone(), code as i32, why.to_owned());
        match (self.phase, method.as_str()) {
            (Phase::Uninitialised, "initialize") => return Response::new_ok(id, self.initialise(&params)),
            (Phase::Uninitialised, _) => {
                return refuse(ErrorCode::ServerNotInitialized, "`initialize` must come first");
            }
            (Phase::ShutDown, _) => return refuse(ErrorCode::InvalidRequest, "the server has been shut down"),
            (Phase::Serving, "initialize") => return refuse(ErrorCode::InvalidRequest, "the server is initialised"),
            (Phase::Serving, "shutdown") => {
                self.phase = Phase::ShutDown;
                return Response::new_ok(id, Value::Null);
            }
            (Phase::Serving, _) => {}
        }
        let Some(topic) = Topic::of_method(&method) else {
            return refuse(ErrorCode::MethodNotFound, &format!("there is no method {method}"));
        };
        let uri = params["textDocument"]["uri"].as_str().map(str::to_owned);
        match self.ask(topic, uri.as_deref(), params) {
            Ok(result) => Response::new_ok(id, result),
            Err(cause) => Response::new_err(id, ErrorCode::RequestFailed as i32, cause),
        }
    }

    fn notify(&self, method: &str, parameters: Value) -> Result<()> {
        wire::send(json!({"method": method, "params": parameters})).map_err(broken)
    }

    fn diagnose_one(&mut self) -> Result<()> {
        let Some(uri) = self.stale.pop_first() else { return Ok(()) };
        match self.ask(Topic::Diagnostics, Some(&uri), Value::Null) {
            Ok(Value::Null) => Ok(()),
            Ok(found) => {
                let parameters = json!({"uri": uri, "version": self.versions.get(&uri), "diagnostics": found});
                self.notify("textDocument/publishDiagnostics", parameters)
            }
            Err(cause) => self.notify("window/logMessage", json!({"type": 1, "message": cause})),
        }
    }

    fn set_text(&mut self, uri: String, version: i32, text: String) {
        self.documents.insert(uri.clone(), text);
        self.versions.insert(uri.clone(), version);
        self.stale.insert(uri);
    }

    /// A notification that is malformed cannot be answered, and is passed over.
    fn take_note(&mut self, Notification { method, params }: Notification) -> Result<()> {
        match method.as_str() {
            "textDocument/didOpen" => {
                if let Ok(DidOpenTextDocumentParams { text_document: file }) = serde_json::from_value(params) {
                    self.set_text(file.uri.to_string(), file.version, file.text);
                }
            }
            "textDocument/didChange" => {
                if let Ok(DidChangeTextDocumentParams { text_document: file, content_changes }) =
                    serde_json::from_value(params)
                {
                    let mut text = self.documents.remove(file.uri.as_str()).unwrap_or_default();
                    for change in content_changes {
                        let ends = change.range.map(|it| [it.start, it.end].map(|end| document::offset_at(&text, end)));
                        let [start, end] = ends.unwrap_or([0, text.len()]);
                        text.replace_range(start..end.max(start), &change.text);
                    }
                    self.set_text(file.uri.to_string(), file.version, text);
                }
            }
            "textDocument/didClose" => {
                let uri = params["textDocument"]["uri"].as_str().unwrap_or_default();
                self.documents.remove(uri);
                self.versions.remove(uri);
                self.stale = self.documents.keys().cloned().collect();
                self.notify("textDocument/publishDiagnostics", json!({"uri": uri, "diagnostics": []}))?;
            }
            // One file can make another right or wrong.
            "textDocument/didSave" | "workspace/didChangeWatchedFiles" => {
                self.stale = self.documents.keys().cloned().collect()
            }
            _ => {}
        }
        Ok(())
    }
}
