//! Choosing a proxy as curl does, and asking it for a plain request.

use std::ffi::OsStr;
use std::net::IpAddr;

use ureq::unversioned::transport::{Buffers, ConnectionDetails, Connector, NextTimeout, Transport};

use super::Environment;

/// The variable that names the proxy for `host`, and its value.
pub fn proxy_for<'a>(scheme: &str, host: &str, environment: &'a Environment) -> Option<(String, &'a str)> {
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
pub struct Forward(pub String);

#[derive(Debug)]
pub struct Forwarding {
    inner: Box<dyn Transport>,
    origin: String,
    /// Whether the next bytes to go out start a request.
    is_at_start: bool,
}

impl Connector<Box<dyn Transport>> for Forward {
    type Out = Forwarding;

    fn connect(
        &self,
        _: &ConnectionDetails,
        to: Option<Box<dyn Transport>>,
    ) -> Result<Option<Forwarding>, ureq::Error> {
        Ok(to.map(|inner| Forwarding { inner, origin: self.0.clone(), is_at_start: true }))
    }
}

impl Transport for Forwarding {
    fn buffers(&mut self) -> &mut dyn Buffers {
        self.inner.buffers()
    }

    fn transmit_output(&mut self, amount: usize, timeout: NextTimeout) -> Result<(), ureq::Error> {
        if !std::mem::take(&mut self.is_at_start) {
            return self.inner.transmit_output(amount, timeout);
        }
        let output = self.inner.buffers().output();
        let (method, rest) =
            output[..amount].split_at(output[..amount].iter().position(|byte| *byte == b'/').unwrap_or(0));
        let room = output.len();
        for part in [method, self.origin.as_bytes(), rest].concat().chunks(room) {
            self.buffers().output()[..part.len()].copy_from_slice(part);
            self.inner.transmit_output(part.len(), timeout)?;
        }
        Ok(())
    }

    fn await_input(&mut self, timeout: NextTimeout) -> Result<bool, ureq::Error> {
        self.is_at_start = true;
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
}
