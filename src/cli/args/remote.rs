//! The options for remote execution and the shared cache.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;

use crate::build::{Error, Result};
use crate::cli::args::values::{job_count, read_json, seconds};
use crate::cli::term::log;
use tenon_action::job::RunError;
use tenon_base::text::{quoted, shell_word};
use tenon_remote::Remote;
use tenon_remote::settings::{Address, Header, Retry, Route, Settings, Tls, Versus};
use tenon_store::{IoContext, Object, Store};
use tenon_syntax::{Diagnostic, Json};

/// With 20 ms to a server this allows 25,000 look-ups a second, which is more than either side can make.
const DEFAULT_JOBS: usize = 512;

// Addresses and headers are parsed after clap is done, since its errors repeat the value.
#[derive(clap::Args, Clone, Default)]
#[command(next_help_heading = "Remote execution")]
pub struct RemoteArgs {
    /// Run actions on this server: HOST:PORT, grpc://HOST:PORT, grpcs://HOST or unix:PATH
    #[arg(short = 'r', long, value_name = "ADDRESS")]
    remote_execution_address: Option<String>,
    /// Share results through this server, or through file:///FOLDER, http(s)://HOST/PATH or s3://BUCKET/PREFIX
    #[arg(long, value_name = "ADDRESS")]
    remote_cache: Option<String>,
    /// Take results from the shared cache, and upload none
    #[arg(long, requires = "remote_cache")]
    remote_cache_read_only: bool,
    /// Run actions here if their server cannot be reached
    #[arg(long)]
    remote_fallback: bool,
    /// The instance on the servers
    #[arg(long, value_name = "NAME")]
    remote_instance_name: Option<String>,
    /// A property of every action that runs on a server; may be repeated
    #[arg(long, value_name = "KEY:VALUE", value_parser = property)]
    remote_execution_property: Vec<(String, String)>,
    /// A JSON list of [properties, address]; an action goes to the first that it agrees with
    #[arg(long, value_name = "FILE")]
    endpoint_configuration: Option<PathBuf>,
    /// Send a header, such as an API key, with every call; @FILE has one on each line; may be repeated
    #[arg(long, value_name = "NAME=VALUE", allow_hyphen_values = true)]
    remote_header: Vec<String>,
    /// How many actions may be with servers at once [default: 512]
    #[arg(long, value_name = "NUM", value_parser = job_count)]
    remote_jobs: Option<usize>,
    /// Send and fetch blobs uncompressed, which is quicker on a fast network
    #[arg(long)]
    no_remote_compression: bool,
    /// The longest that a call may take or a transfer stand still; actions are not limited [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    remote_timeout: Option<Duration>,
    /// How often to make a call that fails for a passing cause [default: 7]
    #[arg(long, value_name = "NUM", value_parser = clap::value_parser!(u32).range(1..))]
    max_attempts: Option<u32>,
    /// The pause after the first attempt, which doubles with each further one [default: 0.2]
    #[arg(long, value_name = "NUM", value_parser = seconds)]
    initial_backoff_seconds: Option<Duration>,
    /// The longest pause between attempts [default: 60]
    #[arg(long, value_name = "NUM", value_parser = seconds)]
    max_backoff_seconds: Option<Duration>,
    /// Use TLS, and trust this authority in place of the system's
    #[arg(long, value_name = "PATH")]
    tls_ca_cert: Option<PathBuf>,
    /// The certificate for mutual TLS
    #[arg(long, value_name = "PATH", requires = "tls_client_key")]
    tls_client_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "PATH", requires = "tls_client_cert")]
    tls_client_key: Option<PathBuf>,
    /// Accepted for justbuild's sake: tenon always speaks the standard protocol
    #[arg(long)]
    compatible: bool,
    /// What `rebuild --vs` says.
    #[arg(skip)]
    pub versus: Option<String>,
}

/// The headers stay out of it.
impl std::fmt::Debug for RemoteArgs {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("RemoteArgs").field(&self.describe()).finish()
    }
}

fn property(text: &str) -> std::result::Result<(String, String), &'static str> {
    let (key, value) = text.split_once(':').filter(|(key, _)| !key.is_empty()).ok_or("it must be KEY:VALUE")?;
    Ok((key.to_owned(), value.to_owned()))
}

fn read(option: &str, path: &Path) -> Result<Vec<u8>> {
    std::fs::read(path).cannot("read", path).map_err(|error| Error::usage(format!("{option}: {error}")))
}

/// The file at `path`, which must hold a `T` in PEM.
fn read_pem<T: rustls::pki_types::pem::PemObject>(option: &str, path: &Path, what: &str) -> Result<Vec<u8>> {
    let bytes = read(option, path)?;
    match T::from_pem_slice(&bytes) {
        Ok(_) => Ok(bytes),
        Err(_) => Err(Error::usage(format!("{option}: {} holds no {what} in PEM format", path.display()))),
    }
}

fn route(pair: &Json, secure: bool) -> std::result::Result<Route, Diagnostic> {
    let Some([condition, address]) = pair.as_list() else {
        return Err(pair.must_be("an entry of the endpoint configuration", "a list of properties and an address"));
    };
    let members = condition.as_object().ok_or_else(|| condition.must_be("a condition", "a map of strings"))?;
    let condition = members.iter().map(|member| match member.value.as_str() {
        Some(value) => Ok((member.key.to_string(), value.to_owned())),
        None => Err(member.value.must_be(&format!("the property {}", quoted(&member.key)), "a string")),
    });
    let text = address.as_str().ok_or_else(|| address.must_be("an address", "a string"))?;
    Ok(Route {
        condition: condition.collect::<std::result::Result<_, _>>()?,
        address: Address::parse(text, secure).map_err(|problem| Diagnostic::error(problem).at(address.place))?,
    })
}

impl RemoteArgs {
    /// Whether some action may run on a server, which then gets its inputs.
    pub fn sends_sources(&self) -> bool {
        self.remote_execution_address.is_some() || self.endpoint_configuration.is_some()
    }

    /// Whether an address without a scheme is reached through TLS.
    fn is_secure(&self) -> bool {
        self.tls_ca_cert.is_some() || self.tls_client_cert.is_some()
    }

    fn address(&self, option: &str, text: Option<&str>) -> Result<Option<Address>> {
        let parsed = text.map(|text| Address::parse(text, self.is_secure())).transpose();
        parsed.map_err(|problem| Error::usage(format!("{option}: {problem}")))
    }

    fn routes(&self) -> Result<Vec<Route>> {
        let Some(path) = &self.endpoint_configuration else { return Ok(Vec::new()) };
        let json = read_json(path)?;
        let pairs = json.as_list().ok_or_else(|| json.must_be("the endpoint configuration", "a list"));
        let routes = pairs.and_then(|pairs| pairs.iter().map(|pair| route(pair, self.is_secure())).collect());
        routes.map_err(|error: Diagnostic| Error::usage(error.body()))
    }

    fn headers(&self) -> Result<Vec<Header>> {
        let mut headers = Vec::new();
        let mut add = |text: &str, place: String| {
            Header::parse(text)
                .map(|header| headers.push(header))
                .map_err(|why| Error::usage(format!("{place} is wrong: {why}")))
        };
        for (number, text) in (1..).zip(&self.remote_header) {
            let Some(path) = text.strip_prefix('@') else {
                add(text, format!("--remote-header number {number}"))?;
                continue;
            };
            let lines = String::from_utf8_lossy(&read("--remote-header", Path::new(path))?).into_owned();
            for (number, line) in (1..).zip(lines.lines()).filter(|(_, line)| !line.trim().is_empty()) {
                add(line, format!("the header at {path}:{number}"))?;
            }
        }
        Ok(headers)
    }

    fn tls(&self) -> Result<Tls> {
        use rustls::pki_types::{CertificateDer, PrivateKeyDer};
        let certificate = |option, path| read_pem::<CertificateDer>(option, path, "certificate");
        let mut tls = Tls::default();
        if let Some(path) = &self.tls_ca_cert {
            tls.authority = Some(certificate("--tls-ca-cert", path)?);
        }
        if let Some((path, key)) = self.tls_client_cert.as_ref().zip(self.tls_client_key.as_ref()) {
            let key = read_pem::<PrivateKeyDer>("--tls-client-key", key, "private key")?;
            tls.identity = Some((certificate("--tls-client-cert", path)?, key));
        }
        Ok(tls)
    }

    /// The servers that the options name, if there are any.
    pub fn settings(&self) -> Result<Option<Settings>> {
        let cache = self.remote_cache.as_ref().map(|text| Address::of_cache(text, self.is_secure())).transpose();
        let settings = Settings {
            executor: self.address("-r", self.remote_execution_address.as_deref())?,
            routes: self.routes()?,
            properties: self.remote_execution_property.iter().cloned().collect(),
            fallback: self.remote_fallback,
            cache: cache.map_err(|problem| Error::usage(format!("--remote-cache: {problem}")))?,
            cache_read_only: self.remote_cache_read_only,
            versus: match self.versus.as_deref() {
                Some("local") => Some(Versus::Local),
                text => self.address("--vs", text)?.map(Versus::Server),
            },
            instance: self.remote_instance_name.clone().unwrap_or_default(),
            headers: self.headers()?,
            tls: self.tls()?,
            environment: std::env::vars_os().collect(),
            compress: !self.no_remote_compression,
            retry: Retry {
                attempts: self.max_attempts,
                first_pause: self.initial_backoff_seconds.unwrap_or(Duration::from_millis(200)),
                longest_pause: self.max_backoff_seconds.unwrap_or(Duration::from_secs(60)),
            },
            timeout: self.remote_timeout.unwrap_or(Duration::from_secs(60)),
            jobs: self.remote_jobs.unwrap_or(DEFAULT_JOBS),
        };
        let addresses: Vec<&Address> = settings.addresses().collect();
        if addresses.is_empty() {
            return Ok(None);
        }
        if self.is_secure() && !addresses.iter().any(|address| address.secure) {
            return Err(Error::usage(
                "the --tls options cannot apply: that address is without TLS; write grpcs:// or https://",
            ));
        }
        Ok(Some(settings))
    }

    /// The options that decide where an action runs, for people to read.
    pub fn describe(&self) -> Vec<String> {
        let executor = self.address("-r", self.remote_execution_address.as_deref()).ok().flatten();
        let routes = self.endpoint_configuration.as_ref().map(|path| path.display().to_string());
        if executor.is_none() && routes.is_none() {
            return Vec::new();
        }
        let properties = self.remote_execution_property.iter().map(|(key, value)| format!("{key}:{value}"));
        let options = (executor.map(|address| ("-r", address.to_string())).into_iter())
            .chain(routes.map(|path| ("--endpoint-configuration", path)))
            .chain(self.remote_instance_name.clone().map(|name| ("--remote-instance-name", name)))
            .chain(properties.map(|property| ("--remote-execution-property", property)));
        let options = options.map(|(option, value)| format!("{option} {}", shell_word(&value)));
        options.chain(self.remote_fallback.then(|| "--remote-fallback".to_owned())).collect()
    }

    /// Has `exchange` deal with the server of `-r`, if there is one.
    pub fn exchange(
        &self,
        store: &Arc<Store>,
        exchange: impl FnOnce(&Remote) -> tenon_remote::Result<Object>,
    ) -> Result<Option<Object>> {
        let Some(settings) = self.settings()? else { return Ok(None) };
        let remote = Remote::new(settings, store.clone(), Box::new(log::warn));
        let object = exchange(&remote).map_err(RunError::from);
        remote.finish();
        Ok(Some(object?))
    }

    /// The key `remote` of a profile, given the servers in use.
    pub fn profile(&self, remote: Option<&Remote>) -> serde_json::Value {
        let properties = BTreeMap::from_iter(self.remote_execution_property.iter().cloned());
        let mut profile = json!({"dispatch": [], "properties": properties});
        let Some(settings) = remote.map(Remote::settings) else { return profile };
        profile["dispatch"] =
            settings.routes.iter().map(|route| json!([route.condition, route.address.as_str()])).collect();
        for (key, address) in [("address", &settings.executor), ("cache", &settings.cache)] {
            if let Some(address) = address {
                profile[key] = address.as_str().into();
            }
        }
        profile
    }
}
