//! A shared cache on an HTTP server, or in a bucket of S3.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use rusty_s3::{Bucket, S3Action, UrlStyle};
use ureq::http::{Method, Response, StatusCode, header, request};
use ureq::{AsSendBody, Body, SendBody};
use url::Url;

use super::{Files, Name, Trouble};
use crate::settings::Settings;
use crate::wire::CACHE_LOOKUP;
use tenon_http::{Client, Credentials};

/// How long the signature of a request to S3 holds.
const SIGNATURE_LASTS: Duration = Duration::from_secs(900);

pub(super) struct Http {
    /// Its path ends in a slash.
    base: Url,
    settings: Arc<Settings>,
    connection: OnceLock<Result<Connection, String>>,
}

struct Connection {
    /// A build waits for this one, so it has little patience.
    reader: Client,
    writer: Client,
    access: Access,
}

enum Access {
    /// The value of the header `Authorization`, if `.netrc` has one for the server.
    Login(Option<String>),
    S3(Box<Bucket>, Option<rusty_s3::Credentials>),
}

/// The bucket that `url` names, as the variables of the AWS command line describe it.
fn bucket(url: &Url, settings: &Settings) -> Result<Access, String> {
    let variable = |name: &str| settings.environment.get(OsStr::new(name))?.to_str().filter(|it| !it.is_empty());
    let region = variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")).unwrap_or("us-east-1");
    let (name, own) =
        (url.host_str().unwrap_or_default(), variable("AWS_ENDPOINT_URL_S3").or(variable("AWS_ENDPOINT_URL")));
    // Amazon's certificates cover no name with a dot in it.
    let style = if own.is_some() || name.contains('.') { UrlStyle::Path } else { UrlStyle::VirtualHost };
    let endpoint = own.map_or_else(|| format!("https://s3.{region}.amazonaws.com"), str::to_owned).parse().ok();
    let bucket = endpoint.and_then(|endpoint| Bucket::new(endpoint, style, name.to_owned(), region.to_owned()).ok());
    let bucket = bucket.ok_or("AWS_ENDPOINT_URL does not hold an http:// or https:// URL, or AWS_REGION no region")?;
    let credentials = variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY")).map(|(key, secret)| {
        match variable("AWS_SESSION_TOKEN") {
            Some(token) => rusty_s3::Credentials::new_with_token(key, secret, token),
            None => rusty_s3::Credentials::new(key, secret),
        }
    });
    Ok(Access::S3(Box::new(bucket), credentials))
}

impl Http {
    pub fn new(base: Url, settings: Arc<Settings>) -> Http {
        Http { base, settings, connection: OnceLock::new() }
    }

    fn connect(&self) -> Result<Connection, String> {
        let Settings { environment, tls, timeout, .. } = &*self.settings;
        let access = match self.base.scheme() {
            "s3" => bucket(&self.base, &self.settings)?,
            _ => Access::Login(Credentials::complete(None, &self.base, environment)?.map(|login| login.header())),
        };
        let origin = if let Access::S3(bucket, _) = &access { bucket.base_url() } else { &self.base };
        let client = |patience| Client::new(origin, environment, tls, patience);
        Ok(Connection { reader: client(CACHE_LOOKUP.min(*timeout))?, writer: client(*timeout)?, access })
    }

    fn url(&self, access: &Access, method: &Method, Name { area, hash }: Name) -> Url {
        let mut url = self.base.clone();
        url.set_path(&format!("{}{area}/{hash}", self.base.path()));
        let Access::S3(bucket, login) = access else { return url };
        let key = percent_encoding::percent_decode_str(&url.path()[1..]).decode_utf8_lossy();
        match *method {
            Method::GET => bucket.get_object(login.as_ref(), &key).sign(SIGNATURE_LASTS),
            Method::HEAD => bucket.head_object(login.as_ref(), &key).sign(SIGNATURE_LASTS),
            _ => bucket.put_object(login.as_ref(), &key).sign(SIGNATURE_LASTS),
        }
    }

    /// Gives `None` if the file is not there. Nothing that the server writes is shown, since it may quote a key.
    fn send(
        &self,
        method: Method,
        name: Name,
        amend: impl FnOnce(request::Builder) -> request::Builder,
        body: impl AsSendBody,
    ) -> Result<Option<Response<Body>>, Trouble> {
        let connection = self.connection.get_or_init(|| self.connect()).as_ref();
        let Connection { reader, writer, access } =
            connection.map_err(|why| Trouble::Lasting(format!("cannot be used: {why}")))?;
        let client = if method == Method::PUT { writer } else { reader };
        let mut request = amend(client.request(method.clone(), &self.url(access, &method, name)));
        for given in &self.settings.headers {
            request = request.header(given.name.as_str(), given.value.as_bytes());
        }
        if let Access::Login(Some(login)) = access
            && request.headers_ref().is_some_and(|headers| !headers.contains_key(header::AUTHORIZATION))
        {
            request = request.header(header::AUTHORIZATION, login);
        }
        let response = client.send(request, body);
        let mut response =
            response.map_err(|it| if it.has_timed_out { Trouble::Slow } else { Trouble::Passing(it.message) })?;
        let status = response.status();
        if status.is_success() && method != Method::PUT {
            return Ok(Some(response));
        }
        // A connection is used again only if its answer has been read.
        let _ = io::copy(&mut response.body_mut().as_reader().take(1 << 16), &mut io::sink());
        let answered = format!("it answers {method} with {status}");
        Err(match status {
            _ if status.is_success() || status == StatusCode::NOT_FOUND && method != Method::PUT => return Ok(None),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Trouble::Lasting(match access {
                Access::Login(_) => format!("denies access: {answered}; check --remote-header or ~/.netrc"),
                Access::S3(..) => format!("denies access: {answered}; check the AWS_* variables and the key's rights"),
            }),
            StatusCode::PAYLOAD_TOO_LARGE => Trouble::Refused(answered),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::REQUEST_TIMEOUT => Trouble::Passing(answered),
            _ if status.is_server_error() => Trouble::Passing(answered),
            _ => Trouble::Lasting(format!("cannot be used: {answered}")),
        })
    }
}

impl Files for Http {
    fn open(&self, name: Name) -> Result<Option<Box<dyn Read>>, Trouble> {
        Ok(self.send(Method::GET, name, |it| it, ())?.map(|response| Box::new(response.into_body().into_reader()) as _))
    }

    fn has(&self, name: Name, size: u64) -> Result<bool, Trouble> {
        let length = |found: &Response<Body>| found.headers().get(header::CONTENT_LENGTH)?.to_str().ok()?.parse().ok();
        Ok(self.send(Method::HEAD, name, |it| it, ())?.is_some_and(|found| length(&found).unwrap_or(size) == size))
    }

    fn write(&self, name: Name, size: u64, content: &mut dyn Read) -> Result<(), Trouble> {
        let with_length = |request: request::Builder| request.header(header::CONTENT_LENGTH, size);
        self.send(Method::PUT, name, with_length, SendBody::from_reader(content)).map(drop)
    }
}
