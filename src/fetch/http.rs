//! Downloading over HTTP and HTTPS, through the proxies that curl would use.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::Engine;
use ureq::http::{Response, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, DefaultConnector, NextTimeout, Transport};
use ureq::{Agent, Body, Proxy, ProxyProtocol};

use super::locations::shown;

type Environment = BTreeMap<OsString, OsString>;

const MAX_REDIRECTS: usize = 20;
/// How long a server may stay silent.
const PATIENCE: Duration = Duration::from_secs(60);

/// The system's certificates take milliseconds to load, so this waits for the first use of HTTPS.
static TLS: LazyLock<TlsConfig> = LazyLock::new(|| {
    let system = rustls_native_certs::load_native_certs().certs;
    let roots: Vec<_> = system.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
    // The provider that replaces it needs more than a C compiler to build on some systems.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    TlsConfig::builder()
        .unversioned_rustls_crypto_provider(provider)
        .root_certs(RootCerts::new_with_certs(&roots))
        .build()
});

/// The body at `url`, and its length if the server tells it.
pub fn get(url: &str, environment: &Environment) -> Result<(Box<dyn Read>, Option<u64>), String> {
    let mut current = url.to_owned();
    // Redirects are followed here because each may call for another proxy.
    for redirects in 0..=MAX_REDIRECTS {
        let explain = |why| if redirects == 0 { why } else { format!("redirected to {}: {why}", shown(&current)) };
        let uri: Uri = escape(&current).parse().map_err(|cause| explain(format!("not a URL: {cause}")))?;
        let response = request(&uri, environment).map_err(explain)?;
        match response.headers().get("location") {
            Some(next) if response.status().is_redirection() => {
                current = resolve(&uri, &String::from_utf8_lossy(next.as_bytes()));
            }
            _ if response.status().is_success() => {
                let length = response.body().content_length();
                return Ok((Box::new(response.into_body().into_reader()), length));
            }
            _ => return Err(explain(format!("the server answered {}", response.status()))),
        }
    }
    Err(format!("more than {MAX_REDIRECTS} redirects"))
}

fn request(uri: &Uri, environment: &Environment) -> Result<Response<Body>, String> {
    let (Some(scheme @ ("http" | "https")), Some(host)) = (uri.scheme_str(), uri.host()) else {
        return Err("only http://, https:// and file:// URLs can be fetched".to_owned());
    };
    let proxy = proxy_for(scheme, host, environment)
        .map(|(variable, url)| Proxy::new(url).map_err(|_| format!("{variable} does not hold the URL of a proxy")))
        .transpose()?;
    let mut config = Agent::config_builder()
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent(concat!("tenon/", env!("CARGO_PKG_VERSION")))
        .timeout_connect(Some(PATIENCE))
        .timeout_per_read(Some(PATIENCE));
    if scheme == "https" || proxy.as_ref().is_some_and(|proxy| proxy.protocol() == ProxyProtocol::Https) {
        config = config.tls_config(TLS.clone());
    }
    let through = proxy.as_ref().map(|proxy| format!(" (through the proxy {}:{})", proxy.host(), proxy.port()));
    let response = match proxy {
        // ureq asks every proxy for a tunnel, which most grant only for HTTPS. Plain requests go to the proxy itself.
        Some(proxy) if scheme == "http" && matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            let authority = uri.authority().map_or(host, |authority| authority.as_str());
            let (user, origin) = authority.rsplit_once('@').map_or((None, authority), |(user, at)| (Some(user), at));
            let connector = DefaultConnector::new().chain(Forward(format!("http://{origin}")));
            let agent = Agent::with_parts(config.proxy(None).build(), connector, DefaultResolver::default());
            let secure = if proxy.protocol() == ProxyProtocol::Https { "s" } else { "" };
            let path = uri.path_and_query().map_or("/", |path| path.as_str());
            let mut request =
                agent.get(format!("http{secure}://{}:{}{path}", proxy.host(), proxy.port())).header("host", origin);
            let basic = |pair: String| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair));
            if let Some(name) = proxy.username() {
                let pair = format!("{name}:{}", proxy.password().unwrap_or_default());
                request = request.header("proxy-authorization", basic(pair));
            }
            if let Some(user) = user {
                request = request.header("authorization", basic(unescape(user)));
            }
            request.call()
        }
        proxy => config.proxy(proxy).build().new_agent().get(uri).call(),
    };
    response.map_err(|cause| {
        let cause = cause.to_string();
        let hint =
            if cause.contains("peer certificate") { "; SSL_CERT_FILE names the certificates to trust" } else { "" };
        format!("{}{}{hint}", cause.trim_start_matches("io: "), through.unwrap_or_default())
    })
}

/// The variable that names the proxy for `host`, and its value.
fn proxy_for<'a>(scheme: &str, host: &str, environment: &'a Environment) -> Option<(String, &'a str)> {
    let variable = |name: &str| {
        [name.to_owned(), name.to_uppercase()].into_iter().find_map(|name| {
            let value = environment.get(OsStr::new(&name))?.to_str().filter(|value| !value.is_empty())?;
            Some((name, value))
        })
    };
    if variable("no_proxy").is_some_and(|(_, list)| list.split([',', ' ']).any(|pattern| exempts(pattern, host))) {
        return None;
    }
    variable(&format!("{scheme}_proxy")).or_else(|| variable("all_proxy"))
}

/// Whether an item of `no_proxy`, which is `*`, a domain, an address or a range of addresses, covers `host`.
fn exempts(pattern: &str, host: &str) -> bool {
    let address = |text: &str| match text.trim_matches(['[', ']']).parse().ok()? {
        IpAddr::V4(address) => Some((u128::from(address.to_bits()), 32u32)),
        IpAddr::V6(address) => Some((address.to_bits(), 128)),
    };
    if let Some((host, width)) = address(host).filter(|_| pattern != "*") {
        let (network, prefix) = pattern.split_once('/').map_or((pattern, Ok(width)), |(at, bits)| (at, bits.parse()));
        let (Some((network, network_width)), Ok(prefix)) = (address(network), prefix) else { return false };
        return network_width == width && (host ^ network).unbounded_shr(width.saturating_sub(prefix)) == 0;
    }
    let (domain, host) = (pattern.trim_start_matches("*.").trim_matches('.').to_lowercase(), host.to_lowercase());
    let below = host.trim_end_matches('.').strip_suffix(&domain).filter(|_| !domain.is_empty());
    pattern == "*" || below.is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Where a `Location` header leads from `base`.
fn resolve(base: &Uri, location: &str) -> String {
    let (scheme, authority) = (base.scheme_str().unwrap_or_default(), base.authority().map_or("", |it| it.as_str()));
    let (path, query) = location.split_at(location.find(['?', '#']).unwrap_or(location.len()));
    if path.split('/').next().is_some_and(|first| first.contains(':')) {
        return location.to_owned();
    }
    if path.starts_with("//") {
        return format!("{scheme}:{location}");
    }
    let folder = base.path().rsplit_once('/').map_or("", |(folder, _)| folder);
    let path = match path {
        "" => base.path().to_owned(),
        _ if path.starts_with('/') => path.to_owned(),
        _ => crate::base::path::join(&format!("{folder}/"), path) + if path.ends_with('/') { "/" } else { "" },
    };
    format!("{scheme}://{authority}{path}{query}")
}

/// Escapes the spaces and other characters that people leave in URLs.
fn escape(url: &str) -> String {
    let escaped = |byte: u8| if byte.is_ascii_graphic() { char::from(byte).into() } else { format!("%{byte:02X}") };
    url.bytes().map(escaped).collect()
}

/// Replaces each `%XX` by its byte.
pub fn unescape(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part.split_at_checked(2).and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest))) {
            Some((byte, rest)) => bytes.extend([&[byte], rest.as_bytes()].concat()),
            None => bytes.extend([b"%", part.as_bytes()].concat()),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// Turns `GET /path` into `GET ORIGIN/path`, the form in which a proxy is asked (RFC 9112, 3.2.2).
#[derive(Debug)]
struct Forward(String);

#[derive(Debug)]
struct Forwarding {
    inner: Box<dyn Transport>,
    /// Until the request line has been sent.
    origin: Option<String>,
}

impl Connector<Box<dyn Transport>> for Forward {
    type Out = Forwarding;

    fn connect(
        &self,
        _: &ConnectionDetails,
        to: Option<Box<dyn Transport>>,
    ) -> Result<Option<Forwarding>, ureq::Error> {
        Ok(to.map(|inner| Forwarding { inner, origin: Some(self.0.clone()) }))
    }
}

impl Transport for Forwarding {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        let Some(origin) = self.origin.take() else { return self.inner.transmit_output(amount, timeout) };
        let output = self.buffers().output();
        let (method, rest) = output[..amount].split_at("GET ".len().min(amount));
        let room = output.len();
        for part in [method, origin.as_bytes(), rest].concat().chunks(room) {
            self.buffers().output()[..part.len()].copy_from_slice(part);
            self.inner.transmit_output(part.len(), timeout)?;
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.inner.await_input(timeout)
    }

    fn is_open(&mut self) -> bool {
        self.inner.is_open()
    }

    fn is_tls(&self) -> bool {
        self.inner.is_tls()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_and_ranges() {
        let covered =
            [("*", "::1"), (".a.example", "a.example"), ("A.example", "b.a.example"), ("10.0.0.0/8", "10.2.3.4")];
        let others = [("", "a.example"), ("a.example", "ba.example"), ("10.0.0.0/8", "11.0.0.1"), ("0.1", "10.0.0.1")];
        assert!(covered.iter().all(|(pattern, host)| exempts(pattern, host)) && exempts("::1", "[::1]"));
        assert!(others.iter().all(|(pattern, host)| !exempts(pattern, host)));
    }

    #[test]
    fn each_scheme_has_its_proxy() {
        let set =
            [("HTTPS_PROXY", "s"), ("http_proxy", ""), ("all_proxy", "any"), ("NO_PROXY", "x.example, y.example")];
        let environment = set.map(|(name, value)| (name.into(), value.into())).into();
        let proxy = |scheme, host| proxy_for(scheme, host, &environment).map(|found| found.1);
        assert_eq!(
            [proxy("https", "a"), proxy("http", "a"), proxy("https", "y.example")],
            [Some("s"), Some("any"), None]
        );
    }

    #[test]
    fn redirects_may_be_relative() {
        let base = "https://a.example/x/y/z?q".parse().unwrap();
        let cases = [
            ("http://b.example/f", "http://b.example/f"),
            ("//b.example/f", "https://b.example/f"),
            ("/f?u=http://c", "https://a.example/f?u=http://c"),
            ("../f", "https://a.example/x/f"),
            ("?r", "https://a.example/x/y/z?r"),
        ];
        for (location, url) in cases {
            assert_eq!(resolve(&base, location), url);
        }
        assert_eq!(unescape(&escape("a ü%")), "a ü%");
    }
}
