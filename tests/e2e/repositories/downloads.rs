//! Servers that fail for a while, redirect, or want a password.

use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::json;

use super::archives::{TARGETS, content, tarball};
use super::server::{Site, serve};
use super::{describe, user};
use crate::support::{Run, Space};

struct Server {
    /// Without the scheme.
    address: String,
    site: Arc<Mutex<Site>>,
}

fn archive() -> Vec<u8> {
    tarball(&[("TARGETS", TARGETS), ("d/f", "fetched")])
}

impl Server {
    /// Gives the `answers`, and from then on the archive as `a`.
    fn start(answers: &[String]) -> Server {
        let (url, site) = serve();
        site.lock().unwrap().files.insert("a".to_owned(), archive());
        site.lock().unwrap().script.extend(answers.iter().cloned());
        Server { address: url.replace("http://", ""), site }
    }

    /// `USER:PASSWORD` of each request, or `-`.
    fn logins(&self) -> Vec<String> {
        let decode =
            |header: &str| String::from_utf8(BASE64_STANDARD.decode(&header["Basic ".len()..]).unwrap()).unwrap();
        self.site
            .lock()
            .unwrap()
            .authorizations
            .iter()
            .map(|header| header.as_deref().map_or("-".into(), decode))
            .collect()
    }
}

/// An answer without a body. Headers may follow the status.
fn answer(status: &str) -> String {
    format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")
}

fn fetch(space: &Space, url: &str) -> Run {
    describe(space, json!({"type": "archive", "fetch": url, "content": content(space, &archive())})).run(&["fetch"])
}

#[test]
fn passing_failures_are_tried_again() {
    let cut_off = "HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nshort".to_owned();
    for failure in [answer("503 Busy"), answer("429 Slow down\r\nRetry-After: 0"), cut_off, String::new()] {
        let (Some(space), server) = (user(), Server::start(&[failure])) else { return };
        fetch(&space, &format!("http://{}/a", server.address)).ok().says("trying again");
        assert_eq!(server.logins().len(), 2);
    }
}

#[test]
fn lasting_failures_end_the_attempts() {
    for (status, requests, message) in [
        ("404 Not Found", 1, "404 Not Found"),
        ("401 Unauthorized", 1, "~/.netrc"),
        ("429 Slow down\r\nRetry-After: 3600", 1, "asks for a pause of 3600 s"),
        ("500 Broken", 4, "(after 4 attempts)"),
    ] {
        let (Some(space), server) = (user(), Server::start(&vec![answer(status); 5])) else { return };
        fetch(&space, &format!("http://{}/a", server.address)).exits(16).says(message);
        assert_eq!(server.logins().len(), requests);
    }
}

#[test]
fn a_password_is_decoded_and_follows_a_redirect_only_to_the_same_origin() {
    let (Some(space), other) = (user(), Server::start(&[])) else { return };
    let server = Server::start(&[]);
    let locations =
        ["../b/c?u=http://d".to_owned(), format!("http://{}/e", server.address), format!("//{}/a", other.address)];
    server.site.lock().unwrap().script = locations.map(|to| answer(&format!("302 Found\r\nLocation: {to}"))).into();
    fetch(&space, &format!("http://m%65:p%40w@{}/x/y/z ü", server.address)).ok();
    assert_eq!((server.logins(), other.logins()), (vec!["me:p@w".to_owned(); 3], vec!["-".to_owned()]));
    let requests = server.site.lock().unwrap().requests.join(" ").replace(" HTTP/1.1", "");
    assert_eq!(requests, "GET /x/y/z%20%C3%BC GET /x/b/c?u=http://d GET /e");
}

#[test]
fn netrc_gives_what_the_url_lacks() {
    for (in_url, expected) in [("", "ana:first"), ("bo@", "bo:second"), ("bo:own@", "bo:own")] {
        let (Some(space), server) = (user(), Server::start(&[])) else { return };
        let entries = "machine 127.0.0.1 login ana password first\r\nmachine 127.0.0.1 login bo password second\r\n";
        space.write("../home/.netrc", format!("\u{feff}{entries}"));
        fetch(&space, &format!("http://{in_url}{}/a", server.address)).ok();
        assert_eq!(server.logins(), [expected]);
    }
}

#[test]
fn no_message_shows_a_password() {
    let (Some(space), server) = (user(), Server::start(&[])) else { return };
    let id = "1".repeat(40);
    for password in ["secret", &"secret".repeat(30), "secret/secret"] {
        let url = format!("http://me:{password}@{}/gone", server.address);
        for repository in [
            json!({"type": "archive", "fetch": url, "content": id}),
            json!({"type": "archive", "fetch": url, "content": "short"}),
            json!({"type": "git", "repository": url, "branch": "main", "commit": id}),
            json!({"type": "git tree", "id": id, "cmd": ["/bin/echo", url]}),
        ] {
            // On one line, the URL is beside whatever an error points at.
            space.write("repos.json", json!({"repositories": {"m": {"repository": repository}}}).to_string());
            let run = space.run(&["fetch"]).says("--> repos.json:1:");
            assert!(!run.stderr.contains("secr") && !run.stderr.contains("cret"), "{}", run.stderr);
        }
    }
}
