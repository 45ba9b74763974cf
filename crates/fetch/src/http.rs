//! Downloading over HTTP and HTTPS.

use std::io::Read;
use std::time::Duration;

use ureq::Body;
use ureq::http::{Method, Response, StatusCode};
use url::Url;

use super::locations::shown;
use tenon_http::{Client, Credentials, Environment, Tls};

const MAX_REDIRECTS: usize = 20;
/// How long a server may stay silent.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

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
    if !matches!(url.scheme(), "http" | "https") || url.host_str().is_none() {
        return Err(DownloadError::permanent("only http://, https:// and file:// URLs can be fetched"));
    }
    let client = Client::new(url, environment, &Tls::default(), SILENCE_LIMIT).map_err(DownloadError::permanent)?;
    let mut request = client.request(Method::GET, url);
    if let Some(credentials) = credentials {
        request = request.header("authorization", credentials.header());
    }
    // A server that cannot be reached at all is not asked again.
    client.send(request, ()).map_err(|failure| DownloadError {
        message: failure.message,
        retry: if failure.was_cut_off { Retry::SOON } else { Retry::Never },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_asks_for_a_pause_in_seconds_or_by_a_date() {
        assert_eq!(retry_after("7"), Some(Duration::from_secs(7)));
        assert!(retry_after("Fri, 01 Jan 2100 00:00:00 GMT").is_some_and(|pause| pause.as_secs() > 1 << 20));
        assert_eq!([retry_after("Sun, 06 Nov 1994 08:49:37 GMT"), retry_after("soon")], [None, None]);
    }
}
