//! Requests over HTTP and HTTPS, through the proxies and with the credentials that curl would use.

mod credentials;
mod proxy;

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ureq::http::{Method, Request, Response, request};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig};
use ureq::unversioned::resolver::DefaultResolver;
use ureq::unversioned::transport::{Connector, DefaultConnector};
use ureq::{Agent, AsSendBody, Body, Proxy, ProxyProtocol};
use url::{Position, Url};

pub use self::credentials::Credentials;
use self::proxy::{Forward, proxy_for};

/// The variables of a process, by name.
pub type Environment = BTreeMap<OsString, OsString>;

/// How many connections a client keeps open between requests.
pub const CONNECTIONS: usize = 128;

/// The system's certificates take milliseconds to load, so this waits for the first use of HTTPS.
static SYSTEM_ROOTS: LazyLock<RootCerts> = LazyLock::new(|| {
    let system = rustls_native_certs::load_native_certs().certs;
    RootCerts::from(system.iter().map(|root| Certificate::from_der(root).to_owned()))
});

/// The contents of PEM files. Without an authority, the system's are trusted.
#[derive(Clone, Default)]
pub struct Tls {
    pub authority: Option<Vec<u8>>,
    /// A certificate and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

fn certificates(pem: &[u8]) -> Vec<Certificate<'static>> {
    let certificate = |item| if let Ok(PemItem::Certificate(found)) = item { Some(found) } else { None };
    ureq::tls::parse_pem(pem).filter_map(certificate).collect()
}

impl Tls {
    fn config(&self) -> TlsConfig {
        // The provider that replaces it needs more than a C compiler to build on some systems.
        #[allow(deprecated)]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let roots = self.authority.as_ref().map_or_else(|| SYSTEM_ROOTS.clone(), |pem| certificates(pem).into());
        let identity = self.identity.as_ref().and_then(|(chain, key)| {
            Some(ClientCert::new_with_certs(&certificates(chain), PrivateKey::from_pem(key).ok()?))
        });
        TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider)
            .root_certs(roots)
            .client_cert(identity)
            .build()
    }
}

/// Why a request has no answer.
pub struct Failure {
    /// It holds no part of the URL.
    pub message: String,
    /// Whether the server took the connection and then dropped it.
    pub was_cut_off: bool,
    pub has_timed_out: bool,
}

/// Makes the requests to one origin. It follows no redirect.
pub struct Client {
    agent: Agent,
    /// The scheme and the authority that are connected to.
    peer: String,
    headers: Vec<(&'static str, String)>,
    /// The words about the proxy for a message, if there is one.
    through: String,
}

impl Client {
    /// A request fails once the server has been silent for as long as `patience`.
    pub fn new(origin: &Url, environment: &Environment, tls: &Tls, patience: Duration) -> Result<Client, String> {
        let (scheme, authority) = (origin.scheme(), &origin[Position::BeforeHost..Position::AfterPort]);
        let proxy = proxy_for(scheme, origin.host_str().unwrap_or_default(), environment)
            .map(|(variable, url)| Proxy::new(url).map_err(|_| format!("{variable} does not hold the URL of a proxy")))
            .transpose()?;
        let mut config = Agent::config_builder()
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("tenon/", env!("CARGO_PKG_VERSION")))
            .max_idle_connections(CONNECTIONS)
            .max_idle_connections_per_host(CONNECTIONS)
            .timeout_resolve(Some(patience))
            .timeout_connect(Some(patience))
            .timeout_per_read(Some(patience))
            .timeout_per_write(Some(patience));
        if scheme == "https" || proxy.as_ref().is_some_and(|proxy| proxy.protocol() == ProxyProtocol::Https) {
            config = config.tls_config(tls.config());
        }
        let through = proxy.iter().map(|it| format!(" (through the proxy {}:{})", it.host(), it.port())).collect();
        Ok(match proxy {
            // ureq asks every proxy for a tunnel, which most grant only for HTTPS. Plain requests go to the proxy itself.
            Some(proxy)
                if scheme == "http" && matches!(proxy.protocol(), ProxyProtocol::Http | ProxyProtocol::Https) =>
            {
                let connector = DefaultConnector::new().chain(Forward(format!("http://{authority}")));
                let agent = Agent::with_parts(config.proxy(None).build(), connector, DefaultResolver::default());
                let proxy_scheme = if proxy.protocol() == ProxyProtocol::Https { "https" } else { "http" };
                let login = proxy.username().map(|user| Credentials::decode(user, proxy.password()).header());
                let mut headers = vec![("host", authority.to_owned())];
                headers.extend(login.map(|login| ("proxy-authorization", login)));
                Client { agent, peer: format!("{proxy_scheme}://{}:{}", proxy.host(), proxy.port()), headers, through }
            }
            proxy => {
                let agent = config.proxy(proxy).build().new_agent();
                Client { agent, peer: format!("{scheme}://{authority}"), headers: Vec::new(), through }
            }
        })
    }

    /// The start of a request for `url`, which has this client's origin.
    pub fn request(&self, method: Method, url: &Url) -> request::Builder {
        let uri = [&self.peer, &url[Position::BeforePath..Position::AfterQuery]].concat();
        self.headers
            .iter()
            .fold(Request::builder().method(method).uri(uri), |it, (name, value)| it.header(*name, value))
    }

    pub fn send(&self, request: request::Builder, body: impl AsSendBody) -> Result<Response<Body>, Failure> {
        use std::io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, UnexpectedEof};
        request.body(body).map_err(ureq::Error::from).and_then(|request| self.agent.run(request)).map_err(|cause| {
            let kind = if let ureq::Error::Io(cause) = &cause { Some(cause.kind()) } else { None };
            let text =
                if let ureq::Error::BadUri(_) = cause { "the URL is not valid".into() } else { cause.to_string() };
            let hint =
                if text.contains("peer certificate") { "; SSL_CERT_FILE names the certificates to trust" } else { "" };
            Failure {
                message: format!("{}{}{hint}", text.trim_start_matches("io: "), self.through),
                was_cut_off: matches!(kind, Some(BrokenPipe | ConnectionAborted | ConnectionReset | UnexpectedEof)),
                has_timed_out: matches!(cause, ureq::Error::Timeout(_)),
            }
        })
    }
}
