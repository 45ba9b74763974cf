//! A web server on the loopback interface.

use std::collections::{HashMap, VecDeque};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

#[derive(Default)]
pub struct Site {
    pub files: HashMap<String, Vec<u8>>,
    /// Whether answers break off halfway.
    pub broken: bool,
    /// The first line of each request.
    pub requests: Vec<String>,
    /// The `Authorization` header of each request.
    pub authorizations: Vec<Option<String>>,
    /// Whole answers, which the next requests get in place of a file.
    pub script: VecDeque<String>,
}

/// Serves until the test process ends. As a proxy, it answers tunnelled requests itself. Gives its URL.
pub fn serve() -> (String, Arc<Mutex<Site>>) {
    let (listener, site) = (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::new(Mutex::new(Site::default())));
    let (url, shared) = (format!("http://{}", listener.local_addr().unwrap()), site.clone());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let mut lines = BufReader::new(stream.try_clone().unwrap()).lines().map_while(Result::ok);
            while let Some(request) = lines.next() {
                let headers: Vec<String> = lines.by_ref().take_while(|line| !line.is_empty()).collect();
                let mut site = shared.lock().unwrap();
                site.requests.push(request.clone());
                let authorization = headers.iter().find_map(|line| line.strip_prefix("authorization: "));
                site.authorizations.push(authorization.map(str::to_owned));
                if let Some(answer) = site.script.pop_front() {
                    let _ = stream.write_all(answer.as_bytes());
                    break;
                }
                if request.starts_with("CONNECT") {
                    stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
                    continue;
                }
                let file = site.files.get(request.split(' ').nth(1).unwrap().rsplit('/').next().unwrap());
                let (status, body) = file.map_or(("404 Not Found", &[][..]), |file| ("200 OK", file));
                let head = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n", body.len());
                let _ = stream
                    .write_all(&[head.as_bytes(), &body[..body.len() / if site.broken { 2 } else { 1 }]].concat());
                break;
            }
        }
    });
    (url, site)
}
