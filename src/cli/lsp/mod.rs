//! `tenon lsp`: a language server for description files in JSON and in Justlang.
//!
//! The server itself holds only the texts that the editor has open. Analysis never frees its memory, so every question
//! goes to a [worker] process, which is replaced once it has grown.

mod answer;
mod complete;
mod cursor;
mod document;
mod navigate;
mod slot;
pub mod worker;

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;

use lsp_server::{Connection, ErrorCode, Message, Notification, Request, Response};
use lsp_types::{
    CompletionOptions, DidChangeTextDocumentParams, DidOpenTextDocumentParams, HoverProviderCapability, OneOf,
    ServerCapabilities, TextDocumentSyncKind, TextDocumentSyncOptions,
};
use serde_json::{Value, json};

use self::answer::Topic;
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

struct Server {
    connection: Connection,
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
    let (connection, threads) = Connection::stdio();
    let (id, parameters) = connection.initialize_start().map_err(broken)?;
    let about = json!({"name": "tenon", "version": env!("CARGO_PKG_VERSION")});
    connection.initialize_finish(id, json!({"capabilities": capabilities(), "serverInfo": about})).map_err(broken)?;
    let root = parameters["workspaceFolders"][0]["uri"].as_str().or(parameters["rootUri"].as_str()).and_then(path_of);
    let mut server = Server {
        connection,
        workers: Workers::new(root, args.options.clone()),
        documents: BTreeMap::new(),
        stale: BTreeSet::new(),
        versions: BTreeMap::new(),
    };
    let outcome = server.serve();
    drop(server);
    // After a failure the thread that reads may still wait for input, and is not waited for.
    outcome.and_then(|()| threads.join().map_err(broken))
}

impl Server {
    fn serve(&mut self) -> Result<()> {
        loop {
            // While the editor has more to say, diagnostics wait: a burst of edits is checked once.
            let message = match self.connection.receiver.try_recv() {
                Ok(message) => message,
                Err(error) if error.is_empty() && !self.stale.is_empty() => {
                    self.diagnose_one()?;
                    continue;
                }
                Err(_) => self.connection.receiver.recv().map_err(|_| broken("it has ended without a shutdown"))?,
            };
            match message {
                Message::Request(request) if self.connection.handle_shutdown(&request).map_err(broken)? => {
                    return Ok(());
                }
                Message::Request(request) => {
                    let response = self.respond(request);
                    self.connection.sender.send(response.into()).map_err(broken)?;
                }
                // The protocol asks for exit code 1 if there was no shutdown.
                Message::Notification(notice) if notice.method == "exit" => {
                    return Err(Error::silent(ErrorKind::Negative));
                }
                Message::Notification(notice) => self.take_note(notice)?,
                Message::Response(_) => {}
            }
        }
    }

    fn ask(&mut self, topic: Topic, uri: Option<&str>, parameters: Value) -> std::result::Result<Value, String> {
        let uri = uri.or(self.documents.keys().next().map(String::as_str));
        let documents = self.documents.iter().filter_map(|(uri, text)| Some((path_of(uri)?, text.clone()))).collect();
        self.workers.ask(&Question { topic, file: uri.and_then(path_of), parameters, documents })
    }

    fn respond(&mut self, Request { id, method, params }: Request) -> Response {
        let Some(topic) = Topic::of_method(&method) else {
            return Response::new_err(id, ErrorCode::MethodNotFound as i32, format!("there is no method {method}"));
        };
        let uri = params["textDocument"]["uri"].as_str().map(str::to_owned);
        match self.ask(topic, uri.as_deref(), params) {
            Ok(result) => Response::new_ok(id, result),
            Err(cause) => Response::new_err(id, ErrorCode::RequestFailed as i32, cause),
        }
    }

    fn notify(&self, method: &str, parameters: Value) -> Result<()> {
        self.connection.sender.send(Notification::new(method.to_owned(), parameters).into()).map_err(broken)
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
                if let Ok(DidChangeTextDocumentParams { text_document: file, mut content_changes }) =
                    serde_json::from_value(params)
                    && let Some(change) = content_changes.pop().filter(|change| change.range.is_none())
                {
                    self.set_text(file.uri.to_string(), file.version, change.text);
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
