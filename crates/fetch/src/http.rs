//! Downloading over HTTP and HTTPS, through the proxies that curl would use.

use std::ffi::OsStr;
use std::io::Read;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ureq::http::{Response, StatusCode};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, DefaultConnector, NextTimeout, Transport};
use ureq::{Agent, Body, Proxy, ProxyProtocol};
use url::{Position, Url};

use super::Environment;
use super::credentials::Credentials;
use super::locations::shown;

const MAX_REDIRECTS: usize = 20;
/// How long a server may stay silent.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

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

/// A file that is about to be read.
pub struct Download {
    pub body: Box<dyn Read>,
    /// The length in bytes, if it is known beforehand.
    pub length: Option<u64>,
}

/// Why one attempt at a download failed.
pub struct DownloadError {
    pub message: String,
    pub retry: Retry,
}

/// Whether another attempt at the same URL may succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Never,
    /// The server may ask for a least pause.
    After(Duration),
}

impl Retry {
    pub const SOON: Retry = Retry::After(Duration::ZERO);
}

impl DownloadError {
    pub fn permanent(message: impl Into<String>) -> DownloadError {
        DownloadError { message: message.into(), retry: Retry::Never }
    }
}

/// Asks for `url`, and follows redirects.
///
/// The user and password of `url` go to its origin and to no other. Any host gets what `.netrc` has for it.
pub fn get(url: &Url, environment: &Environment) -> Result<Download, DownloadError> {
    let mut current = url.clone();
    // Redirects are followed here because each may call for another proxy and other credentials.
    for redirects in 0..=MAX_REDIRECTS {
        let in_context = |error: DownloadError| match redirects {
            0 => error,
            _ => DownloadError {
                message: format!("redirected to {}: {}", shown(current.as_str()), error.message),
                ..error
            },
        };
        let inherited = || Credentials::in_url(url).filter(|_| current.origin() == url.origin());
        let given = Credentials::in_url(&current).or_else(inherited);
        let credentials = Credentials::complete(given, &current, environment).map_err(DownloadError::permanent)?;
        let response = request(&current, credentials.as_ref(), environment).map_err(in_context)?;
        match response.headers().get("location") {
            Some(location) if response.status().is_redirection() => {
                let next = current.join(&String::from_utf8_lossy(location.as_bytes()));
                let invalid =
                    |cause| DownloadError::permanent(format!("the server redirects to no valid URL: {cause}"));
                current = next.map_err(|cause| in_context(invalid(cause)))?;
            }
            _ if response.status().is_success() => {
                let length = response.body().content_length();
                return Ok(Download { body: Box::new(response.into_body().into_reader()), length });
            }
            _ => return Err(in_context(refusal(&response, credentials.as_ref()))),
        }
    }
    Err(DownloadError::permanent(format!("more than {MAX_REDIRECTS} redirects")))
}

fn refusal(response: &Response<Body>, sent: Option<&Credentials>) -> DownloadError {
    let status = response.status();
    let mut message = format!("the server answered {status}");
    if status == StatusCode::UNAUTHORIZED && sent.is_none() {
        message += "; put a login and password for it in ~/.netrc";
    }
    if !status.is_server_error() && !matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT) {
        return DownloadError::permanent(message);
    }
    let asked = response.headers().get("retry-after").and_then(|value| retry_after(value.to_str().ok()?));
    DownloadError { message, retry: Retry::After(asked.unwrap_or_default()) }
}

/// Reads a `Retry-After` header, which holds seconds or a date (RFC 9110, 10.2.3).
fn retry_after(value: &str) -> Option<Duration> {
    if let Ok(seconds) = value.parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
    date.duration_since(jiff::Timestamp::now()).try_into().ok()
}

fn request(
    url: &Url,
    credentials: Option<&Credentials>,
    environment: &Environment,
) -> Result<Response<Body>, DownloadError> {
    let (scheme @ ("http" | "https"), Some(host)) = (url.scheme(), url.host_str()) else {
        return Err(DownloadError::permanent("only http://, https:// and file:// URLs can be fetched"));
    };
    let invalid = |variable| DownloadError::permanent(format!("{variable} does not hold the URL of a proxy"));
    let proxy = proxy_for(scheme, host, environment)
        .map(|(variable, url)| Proxy::new(url).map_err(|_| invalid(variable)))
        .transpose()?;
    let mut config = Agent::config_builder()
        .max_redirects(0)
        .http_status_as_error(false)
        .user_agent(concat!("tenon/", env!("CARGO_PKG_VERSION")))
        .timeout_connect(Some(SILENCE_LIMIT))
        .timeout_per_read(Some(SILENCE_LIMIT));
    if scheme == "https" || proxy.as_ref().is_some_and(|proxy| proxy.protocol() == ProxyProtocol::Https) {
        config = config.tls_config(TLS.clone());
    }
    let through = proxy.as_ref().map(|proxy| format!(" (through the proxy {}:{})", proxy.host(), proxy.port()));
    let authority = &url[Position::BeforeHost..Position::AfterPort];
    let path = &url[Position::BeforePath..Position::AfterQuery];
    let mut request = match proxy {
        // ureq asks every proxy for a tunnel, which most grant only for HTTPS. Plain requests go to the proxy itself.
        Some(proxy) if scheme == "http" && matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) => {
            let connector = DefaultConnector::new().chain(Forward(format!("http://{authority}")));
            let agent = Agent::with_parts(config.proxy(None).build(), connector, DefaultResolver::default());
            let proxy_scheme = if proxy.protocol() == ProxyProtocol::Https { "https" } else { "http" };
            let request = agent.get(format!("{proxy_scheme}://{}:{}{path}", proxy.host(), proxy.port()));
            let request = request.header("host", authority);
            match proxy.username().map(|user| Credentials::decode(user, proxy.password())) {
                Some(credentials) => request.header("proxy-authorization", credentials.header()),
                None => request,
            }
        }
        proxy => config.proxy(proxy).build().new_agent().get(format!("{scheme}://{authority}{path}")),
    };
    if let Some(credentials) = credentials {
        request = request.header("authorization", credentials.header());
    }
    request.call().map_err(|cause| {
        let retry = if was_cut_off(&cause) { Retry::SOON } else { Retry::Never };
        let cause = cause.to_string();
        let hint =
            if cause.contains("peer certificate") { "; SSL_CERT_FILE names the certificates to trust" } else { "" };
        let message = format!("{}{}{hint}", cause.trim_start_matches("io: "), through.unwrap_or_default());
        DownloadError { message, retry }
    })
}

/// Whether the server took the connection and then dropped it. One that cannot be reached at all is not asked again.
fn was_cut_off(error: &ureq::Error) -> bool {
    use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
    let ureq::Error::Io(cause) = error else { return false };
    matches!(cause.kind(), BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)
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
    fn a_server_asks_for_a_pause_in_seconds_or_by_a_date() {
        assert_eq!(retry_after("7"), Some(Duration::from_secs(7)));
        assert!(retry_after("Fri, 01 Jan 2100 00:00:00 GMT").is_some_and(|pause| pause.as_secs() > 1 << 20));
        assert_eq!([retry_after("Sun, 06 Nov 1994 08:49:37 GMT"), retry_after("soon")], [None, None]);
    }
}
