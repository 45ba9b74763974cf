//! What the user says about servers: where they are, how to reach them, and how hard to try.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use tonic::metadata::{AsciiMetadataKey, AsciiMetadataValue};
use url::Url;

use tenon_base::text::quoted;
pub use tenon_http::{Environment, Tls};

const SOCKET_SCHEME: &str = "unix:";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Protocol {
    Grpc,
    /// The others are for a shared cache only. The path of a URL ends in a slash.
    Folder(PathBuf),
    Http(Url),
    S3(Url),
}

/// Where a server listens, and whether it is reached through TLS.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// `HOST:PORT`, `unix:` and an absolute path, or a URL.
    authority: String,
    pub secure: bool,
    pub(super) protocol: Protocol,
}

impl Address {
    /// `HOST:PORT`, which is `secure` or not as given, a `grpc://` or `grpcs://` URL, or `unix:PATH`.
    pub fn parse(text: &str, secure: bool) -> Result<Address, String> {
        // `unix:8980` is a port of a host with that name.
        if let Some(path) = text.strip_prefix(SOCKET_SCHEME).filter(|rest| rest.parse::<u16>().is_err()) {
            return Address::of_socket(path.strip_prefix("//").unwrap_or(path));
        }
        // What stands before an `@` is a secret, so such a text is not repeated.
        if text.contains('@') {
            return Err("an address cannot hold a user name or password; pass those with --remote-header".to_owned());
        }
        let refuse =
            |why: &str| format!("{} {why}; write HOST:PORT, grpc://HOST:PORT, grpcs://HOST or unix:PATH", quoted(text));
        let (rest, secure, usual_port) = match text.split_once("://") {
            None => (text, secure, None),
            Some(("grpc", rest)) => (rest, false, Some(80)),
            Some(("grpcs", rest)) => (rest, true, Some(443)),
            Some(_) => return Err(refuse("has a scheme that is not gRPC")),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let parsed: tonic::codegen::http::uri::Authority = rest.parse().map_err(|_| refuse("is not an address"))?;
        let port = if parsed.host() == rest { usual_port } else { parsed.port_u16().filter(|port| *port > 0) };
        match port {
            _ if parsed.host().is_empty() => Err(refuse("names no host")),
            None => Err(refuse("has no port from 1 to 65535")),
            Some(port) => {
                Ok(Address { authority: format!("{}:{port}", parsed.host()), secure, protocol: Protocol::Grpc })
            }
        }
    }

    fn of_socket(path: &str) -> Result<Address, String> {
        // This is what a `sockaddr_un` holds, without the final NUL.
        const LONGEST_BYTES: usize = 107;
        let path = std::path::absolute(path).map_err(|_| "unix: needs the path of a socket".to_owned())?;
        let path = path.to_string_lossy();
        if path.len() > LONGEST_BYTES {
            return Err(format!("{} is longer than the limit of {LONGEST_BYTES} bytes for a socket", quoted(&path)));
        }
        Ok(Address { authority: format!("{SOCKET_SCHEME}{path}"), secure: false, protocol: Protocol::Grpc })
    }

    /// As [`Address::parse`], or a `file://`, `http://`, `https://` or `s3://` URL.
    pub fn of_cache(text: &str, secure: bool) -> Result<Address, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        let protocol = match scheme {
            "file" if rest.starts_with('/') => {
                Protocol::Folder(percent_encoding::percent_decode_str(rest).decode_utf8_lossy().into_owned().into())
            }
            // Such a text may hold a secret, so it is not repeated.
            _ if !matches!(scheme, "" | "unix" | "grpc" | "grpcs") && text.contains(['@', '?', '#']) => {
                return Err("an address cannot hold a password or a query; use --remote-header or ~/.netrc".to_owned());
            }
            "file" => return Err(format!("{} has no absolute path; write file:///FOLDER", quoted(text))),
            "http" | "https" | "s3" => {
                let url = Url::parse(&format!("{}/", text.trim_end_matches('/'))).ok().filter(Url::has_host);
                let url = url.ok_or_else(|| format!("{} is not a URL with a host or a bucket", quoted(text)))?;
                if scheme == "s3" { Protocol::S3(url) } else { Protocol::Http(url) }
            }
            _ => {
                let others = ", or file:///FOLDER, http://HOST/PATH, https://HOST/PATH or s3://BUCKET/PREFIX";
                return Address::parse(text, secure)
                    .map_err(|why| if why.ends_with("PATH") { why + others } else { why });
            }
        };
        Ok(Address {
            authority: text.trim_end_matches('/').to_owned(),
            secure: matches!(scheme, "https" | "s3"),
            protocol,
        })
    }

    pub(super) fn is_socket(&self) -> bool {
        self.authority.strip_prefix(SOCKET_SCHEME).is_some_and(|rest| rest.starts_with('/'))
    }

    pub(super) fn uri(&self) -> String {
        if self.is_socket() {
            return self.authority.clone();
        }
        format!("{}://{}", if self.secure { "https" } else { "http" }, self.authority)
    }

    /// The host as a certificate names it, so an IPv6 address has no brackets.
    pub(super) fn host(&self) -> &str {
        self.authority.rsplit_once(':').map_or("", |(host, _)| host).trim_matches(['[', ']'])
    }

    /// `HOST:PORT`, `unix:PATH` or a URL.
    pub fn as_str(&self) -> &str {
        &self.authority
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.authority)
    }
}

/// Sent with every call. The type is neither `Debug` nor `Display`, so that its value cannot be printed by mistake.
#[derive(Clone)]
pub struct Header {
    pub(super) name: AsciiMetadataKey,
    pub(super) value: AsciiMetadataValue,
}

impl Header {
    /// `NAME=VALUE`. An error repeats no part of `text`, since in a malformed one any part may be the secret.
    pub fn parse(text: &str) -> Result<Header, &'static str> {
        let (name, value) = text.split_once('=').ok_or("it is not of the form NAME=VALUE")?;
        let name: AsciiMetadataKey =
            name.parse().map_err(|_| "its name is not one of letters, digits and dashes, or ends in -bin")?;
        if name.as_str().starts_with("grpc-") || matches!(name.as_str(), "te" | "content-type" | "host") {
            return Err("its name is one that gRPC keeps for itself");
        }
        let printable = value.bytes().all(|byte| (b' '..=b'~').contains(&byte));
        let mut value: AsciiMetadataValue =
            value.trim().parse().ok().filter(|_| printable).ok_or("its value is not printable ASCII")?;
        value.set_sensitive(true);
        Ok(Header { name, value })
    }
}

#[derive(Clone, Copy)]
pub struct Retry {
    /// How often a call is made at most; `None` leaves that to the kind of server and call.
    pub attempts: Option<u32>,
    pub first_pause: Duration,
    pub longest_pause: Duration,
}

/// Actions whose properties agree with `condition` go to `address`.
#[derive(Clone)]
pub struct Route {
    pub condition: BTreeMap<String, String>,
    pub address: Address,
}

/// Whose cached results a rebuild is compared with.
#[derive(Clone)]
pub enum Versus {
    Local,
    Server(Address),
}

#[derive(Clone)]
pub struct Settings {
    /// Runs the actions that match no route; without one, they run here.
    pub executor: Option<Address>,
    pub routes: Vec<Route>,
    /// Every action gets these properties, unless it has its own of the same name.
    pub properties: BTreeMap<String, String>,
    /// Whether actions run here once their executor is given up.
    pub fallback: bool,
    /// Shares the results of the actions that run here.
    pub cache: Option<Address>,
    pub cache_read_only: bool,
    pub versus: Option<Versus>,
    pub instance: String,
    pub headers: Vec<Header>,
    pub tls: Tls,
    /// The caller's variables, which name proxies and the keys for S3.
    pub environment: Environment,
    /// Whether blobs are compressed for the servers that offer it.
    pub compress: bool,
    pub retry: Retry,
    /// The longest that a call may take, or a transfer stand still. It does not limit an action.
    pub timeout: Duration,
    /// How many actions may be with servers at once.
    pub jobs: usize,
}

impl Settings {
    /// The addresses of all servers. One may come more than once.
    pub fn addresses(&self) -> impl Iterator<Item = &Address> {
        let versus = if let Some(Versus::Server(address)) = &self.versus { Some(address) } else { None };
        self.executor.iter().chain(self.routes.iter().map(|route| &route.address)).chain(&self.cache).chain(versus)
    }

    /// A server's `text` without the values of the headers, which one that refuses a key may well quote.
    pub(super) fn redact(&self, text: &str) -> String {
        let values = self.headers.iter().filter_map(|header| header.value.to_str().ok());
        // A server may quote the token of `Bearer TOKEN` alone.
        let secrets = values.flat_map(|value| [value, value.rsplit(' ').next().unwrap_or(value)]);
        secrets.filter(|secret| !secret.is_empty()).fold(text.to_owned(), |text, secret| text.replace(secret, "***"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses() {
        let good = [
            ("build:8980", "http://build:8980"),
            ("grpc://10.0.0.1:1/", "http://10.0.0.1:1"),
            ("grpcs://cache.example", "https://cache.example:443"),
            ("[::1]:9", "http://[::1]:9"),
            ("unix:/run/user@1/cas", "unix:/run/user@1/cas"),
            ("unix:///run/cas", "unix:/run/cas"),
            ("unix:8980", "http://unix:8980"),
        ];
        for (text, uri) in good {
            assert_eq!(Address::parse(text, false).unwrap().uri(), uri);
        }
        assert_eq!(Address::parse("[::1]:9", true).map(|to| (to.host() == "::1", to.secure)), Ok((true, true)));
        for bad in ["", "build", ":80", "a:0", "a:70000", "grpc://a:x", "grpc://a:1/path", "http://a:1", "a b:1"] {
            assert!(Address::parse(bad, false).is_err(), "{bad}");
        }
        assert!(Address::parse("unix:", false).unwrap_err().contains("needs the path"));
        assert!(Address::parse(&format!("unix:/{}", "a".repeat(107)), false).unwrap_err().contains("107 bytes"));
        assert!(!Address::parse("grpcs://me:secret@a", false).unwrap_err().contains("secret"));
    }

    #[test]
    fn addresses_of_caches() {
        let protocol = |text| Address::of_cache(text, false).map(|address| address.protocol);
        assert_eq!(protocol("file:///a%20b/c@d"), Ok(Protocol::Folder("/a b/c@d".into())));
        assert_eq!(protocol("s3://bucket"), Ok(Protocol::S3("s3://bucket/".parse().unwrap())));
        assert_eq!(protocol("https://host/a//"), Ok(Protocol::Http("https://host/a/".parse().unwrap())));
        for bad in
            ["file://cache", "/cache", "ftp://host", "http://", "s3://", "http://me:secret@a", "http://a/?secret"]
        {
            assert!(!protocol(bad).unwrap_err().contains("secret"), "{bad}");
        }
    }

    #[test]
    fn headers() {
        let header = Header::parse("X-Key=a=b").ok().unwrap();
        assert_eq!((header.name.as_str(), header.value.to_str().unwrap()), ("x-key", "a=b"));
        for bad in ["key", "=v", "a b=v", "a-bin=v", "grpc-timeout=1", "a=\n", "a=é"] {
            assert!(Header::parse(bad).is_err(), "{bad}");
        }
    }
}
