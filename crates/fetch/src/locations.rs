//! The user's own mirrors and checkouts, from just-mr's `.just-local.json`.

use std::collections::BTreeMap;
use std::path::Path;

use url::Url;

use super::Result;
use tenon_base::Sym;
use tenon_base::text::{hide_credentials, printable};
use tenon_store::IoContext;
use tenon_syntax::Json;

type Text = &'static str;

#[derive(Default)]
pub struct Locations {
    /// The places that are tried before each main URL: a git checkout, if there is one, and then the local mirrors.
    nearby: BTreeMap<Text, Vec<Text>>,
    preferred_hosts: Vec<Text>,
    /// Variables that every command inherits.
    pub inherit: Vec<Text>,
}

impl Locations {
    pub fn read(path: Option<&Path>) -> Result<Locations> {
        let Some(path) = path.filter(|path| path.exists()) else { return Ok(Locations::default()) };
        let json = tenon_syntax::parse(path.display().to_string(), std::fs::read(path).cannot("read", path)?)?.root;
        let texts = |json: &Json, key: &str| json.strings_at(key).map(|all| all.into_iter().map(Sym::as_str).collect());
        let mut nearby = BTreeMap::<Text, Vec<Text>>::new();
        for member in
            json.get("checkouts").map(|checkouts| checkouts.members_at("git")).transpose()?.unwrap_or_default()
        {
            let folder = member.value.as_str().ok_or_else(|| member.value.must_be("a checkout", "a path"))?;
            nearby.insert(member.key.as_str(), vec![folder]);
        }
        if let Some(mirrors) = json.get("local mirrors") {
            for member in json.members_at("local mirrors")? {
                nearby.entry(member.key.as_str()).or_default().append(&mut texts(mirrors, &member.key)?);
            }
        }
        let preferred_hosts = texts(&json, "preferred hostnames")?;
        Ok(Locations { nearby, preferred_hosts, inherit: texts(&json, "extra inherit env")? })
    }

    /// The order in which to try `urls`, which are the main one and its mirrors, and the user's own.
    pub fn order(&self, urls: &[Text]) -> Vec<Text> {
        let mut public = urls.to_vec();
        let rank = |url: &Text| {
            let url = parse_remote(url)?;
            self.preferred_hosts
                .iter()
                .position(|host| url.host_str().is_some_and(|own| own.eq_ignore_ascii_case(host)))
        };
        public.sort_by_key(|url| rank(url).unwrap_or(usize::MAX));
        let nearby = urls.first().and_then(|main| self.nearby.get(main));
        nearby.into_iter().flatten().copied().chain(public).collect()
    }
}

/// Reads a URL, or git's short form `user@host:path`. The path of a folder is neither.
pub fn parse_remote(address: &str) -> Option<Url> {
    if address.contains("://") {
        return Url::parse(address).ok();
    }
    let (host, path) = address.split_once(':').filter(|(host, _)| !host.contains('/'))?;
    Url::parse(&format!("ssh://{host}/{path}")).ok()
}

/// `url` as messages show it: without a user and password, which may be a token.
pub fn shown(url: &str) -> String {
    printable(&hide_credentials(url).replacen("://***@", "://", 1)).into_owned()
}

/// A URL that starts with `./` or `../` is relative to that of its repository, taken as a folder.
pub fn resolve(repository: &str, url: &str) -> String {
    if !url.starts_with("./") && !url.starts_with("../") {
        return url.to_owned();
    }
    let (mut base, mut rest, mut separator) = (repository.trim_end_matches('/'), url, "/");
    while let Some((step @ ("." | ".."), after)) = rest.split_once('/') {
        // In `host:name`, the colon ends a folder too.
        if let Some(end) = base.rfind(['/', ':']).filter(|_| step == "..") {
            (base, separator) = (&base[..end], &base[end..=end]);
        }
        rest = after;
    }
    format!("{base}{separator}{rest}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_mirrors_come_first_and_then_preferred_hosts() {
        let nearby = BTreeMap::from([("https://a.example/x", vec!["/near"])]);
        let locations = Locations { nearby, preferred_hosts: vec!["c.example", "b.example"], inherit: vec![] };
        assert_eq!(
            locations.order(&["https://a.example/x", "https://b.example:8/x", "git@c.example:x"]),
            ["/near", "git@c.example:x", "https://b.example:8/x", "https://a.example/x"]
        );
    }

    #[test]
    fn passwords_are_not_shown() {
        assert_eq!(shown("https://me:secret@a.example/x@1"), "https://a.example/x@1");
        assert_eq!(shown("https://a.example/x@1"), "https://a.example/x@1");
    }

    #[test]
    fn relative_urls_start_at_the_repository() {
        let cases = [
            ("https://example.org/team/app.git", "../lib.git", "https://example.org/team/lib.git"),
            ("https://example.org/team/app/", "./../../other/lib", "https://example.org/other/lib"),
            ("git@example.org:app", "../lib", "git@example.org:lib"),
            ("/srv/app", "./lib", "/srv/app/lib"),
            ("/srv/app", "https://example.org/lib", "https://example.org/lib"),
        ];
        for (repository, url, expected) in cases {
            assert_eq!(resolve(repository, url), expected);
        }
    }
}
