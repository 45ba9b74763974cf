//! The user and password for a request, from its URL or from `.netrc`.

use std::ffi::OsStr;
use std::io;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use url::Url;

use super::Environment;

/// The type is neither `Debug` nor `Display`, so that it cannot be printed by mistake.
#[derive(Default)]
pub struct Credentials {
    user: Vec<u8>,
    password: Option<Vec<u8>>,
}

impl Credentials {
    /// Reads the two parts as a URL has them, with `%XX` for a byte.
    pub fn decode(user: &str, password: Option<&str>) -> Credentials {
        let decode = |text| percent_decode_str(text).collect();
        Credentials { user: decode(user), password: password.map(decode) }
    }

    pub fn in_url(url: &Url) -> Option<Credentials> {
        let has_any = !url.username().is_empty() || url.password().is_some();
        has_any.then(|| Credentials::decode(url.username(), url.password()))
    }

    /// What to send to `url`. As in curl, `.netrc` fills in what is not `given`.
    pub fn complete(
        given: Option<Credentials>,
        url: &Url,
        environment: &Environment,
    ) -> Result<Option<Credentials>, String> {
        let has_password = given.as_ref().is_some_and(|given| given.password.is_some());
        let Some(path) = netrc_path(environment).filter(|_| !has_password) else { return Ok(given) };
        let text = match std::fs::read(&path) {
            Ok(bytes) => encoding_rs::UTF_8.decode(&bytes).0.into_owned(),
            // A file that is not the user's to read, as under `sudo`, must not stop downloads that need no password.
            Err(cause) if !path.is_file() || cause.kind() == io::ErrorKind::PermissionDenied => return Ok(given),
            Err(cause) => return Err(format!("cannot read {}: {cause}", path.display())),
        };
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        Ok(find_in_netrc(&text, host, given.as_ref().map(|given| &*given.user)).or(given))
    }

    /// The value of an `Authorization` header (RFC 7617).
    pub fn header(&self) -> String {
        let pair = [&*self.user, b":", self.password.as_deref().unwrap_or_default()].concat();
        format!("Basic {}", BASE64_STANDARD.encode(pair))
    }
}

fn netrc_path(environment: &Environment) -> Option<PathBuf> {
    let variable = |name| environment.get(OsStr::new(name)).filter(|value| !value.is_empty()).map(Path::new);
    variable("NETRC").map(Path::to_owned).or_else(|| Some(variable("HOME")?.join(".netrc")))
}

/// The first entry for `host`, and for `user` if one is named.
///
/// The `default` entry is never taken: it would go to any server that somebody's description names.
fn find_in_netrc(text: &str, host: &str, user: Option<&[u8]>) -> Option<Credentials> {
    let mut entries: Vec<Credentials> = Vec::new();
    let mut is_for_host = false;
    let mut rest = text;
    while let Some(keyword) = next_word(&mut rest) {
        match keyword.as_str() {
            "machine" => {
                is_for_host = next_word(&mut rest).is_some_and(|name| name.eq_ignore_ascii_case(host));
                entries.extend(is_for_host.then(Credentials::default));
            }
            "default" => is_for_host = false,
            "login" | "password" | "account" => {
                let value = next_word(&mut rest).unwrap_or_default().into_bytes();
                match entries.last_mut().filter(|_| is_for_host) {
                    Some(entry) if keyword == "login" => entry.user = value,
                    Some(entry) if keyword == "password" => entry.password = Some(value),
                    _ => {}
                }
            }
            // A macro lasts up to an empty line.
            "macdef" => {
                let lines = rest.split_inclusive('\n').enumerate();
                let body = lines.take_while(|(number, line)| *number == 0 || !line.trim().is_empty());
                rest = &rest[body.map(|(_, line)| line.len()).sum::<usize>()..];
            }
            _ if keyword.starts_with('#') => rest = rest.split_once('\n').map_or("", |(_, next)| next),
            _ => {}
        }
    }
    entries.into_iter().find(|entry| user.is_none_or(|user| user == entry.user))
}

/// Takes a word from the start of `rest`. One in double quotes may hold spaces, and `\` quotes a character in it.
fn next_word(rest: &mut &str) -> Option<String> {
    let text = rest.trim_start();
    let Some(quoted) = text.strip_prefix('"') else {
        let word;
        (word, *rest) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
        return (!word.is_empty()).then(|| word.to_owned());
    };
    let mut word = String::new();
    let mut chars = quoted.chars();
    while let Some(c) = chars.next().filter(|c| *c != '"') {
        word.extend(if c == '\\' { chars.next() } else { Some(c) });
    }
    *rest = chars.as_str();
    Some(word)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn netrc_is_read_as_people_write_it() {
        let text = "# machine a login old\r\nmacdef init\r\nmachine a login macro\r\n\r\n\
            machine A\r\n  login ana\r\n  password #1\r\n\
            machine a password \"b \\\"c\" login machine account x\n\
            default login all password any\n";
        let find = |host, user: Option<&str>| {
            let found = find_in_netrc(text, host, user.map(str::as_bytes))?;
            String::from_utf8([found.user, found.password?].join(&b':')).ok()
        };
        assert_eq!(find("a", None).unwrap(), "ana:#1");
        assert_eq!(find("a", Some("machine")).unwrap(), "machine:b \"c");
        assert_eq!([find("a", Some("bo")), find("b", None)], [None, None]);
    }
}
