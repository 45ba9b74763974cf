//! Reading the editor's messages. One that is malformed is answered with an error, and the next one is read.

use std::io::{self, BufRead, Read, Write};
use std::sync::mpsc::{Receiver, channel};

use lsp_server::{ErrorCode, Message};
use serde_json::{Value, json};

/// A message, or the response to one that cannot be read.
pub type Received = Result<Message, Value>;

/// The messages on stdin, up to its end.
pub fn receive() -> io::Result<Receiver<Received>> {
    let (sender, receiver) = channel();
    std::thread::Builder::new().spawn(move || {
        let mut input = io::stdin().lock();
        while let Ok(Some(body)) = next_body(&mut input)
            && sender.send(decode(body)).is_ok()
        {}
    })?;
    Ok(receiver)
}

pub fn send(mut message: Value) -> io::Result<()> {
    message["jsonrpc"] = "2.0".into();
    let (body, mut output) = (message.to_string(), io::stdout().lock());
    write!(output, "Content-Length: {}\r\n\r\n{body}", body.len())?;
    output.flush()
}

/// Text that is no header is passed over, so that reading finds its way again after a wrong length.
fn next_body(input: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut length = None;
    loop {
        let mut line = Vec::new();
        if input.read_until(b'\n', &mut line)? == 0 {
            return Ok(None);
        }
        let line = String::from_utf8_lossy(&line).to_ascii_lowercase();
        match (line.rsplit_once("content-length:"), length) {
            (Some((_, number)), _) => length = number.trim().parse().ok(),
            (None, Some(length)) if line.trim().is_empty() => {
                let mut body = Vec::new();
                return input.take(length).read_to_end(&mut body).map(|_| Some(body));
            }
            (None, _) => {}
        }
    }
}

/// An editor's text is UTF-16, and may hold half of a surrogate pair. That becomes U+FFFD, which is as long.
fn replace_lone_surrogates(json: &mut [u8]) {
    let unit_at = |json: &[u8], at: usize| {
        u16::from_str_radix(str::from_utf8(json.get(at..at + 6)?.strip_prefix(b"\\u")?).ok()?, 16).ok()
    };
    let mut at = 0;
    while at < json.len() {
        at += match unit_at(json, at) {
            Some(0xd800..0xdc00) if matches!(unit_at(json, at + 6), Some(0xdc00..0xe000)) => 12,
            Some(0xd800..0xe000) => {
                json[at..at + 6].copy_from_slice(b"\\ufffd");
                6
            }
            _ if json[at] == b'\\' => 2,
            _ => 1,
        };
    }
}

fn decode(mut body: Vec<u8>) -> Received {
    let refuse = |id: &Value, code: ErrorCode, cause: String| json!({"id": id, "error": {"code": code as i32, "message": cause}});
    replace_lone_surrogates(&mut body);
    let json: Value = serde_json::from_str(&String::from_utf8_lossy(&body))
        .map_err(|cause| refuse(&Value::Null, ErrorCode::ParseError, cause.to_string()))?;
    let (id, has_method) = (json["id"].clone(), json.get("method").is_some());
    match serde_json::from_value(json) {
        Ok(Message::Response(_)) if has_method => {}
        Ok(message) => return Ok(message),
        Err(_) => {}
    }
    Err(refuse(&id, ErrorCode::InvalidRequest, "this is no message of the protocol".to_owned()))
}
