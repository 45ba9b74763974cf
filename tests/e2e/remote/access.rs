//! Getting in: TLS, headers, instances, capabilities, and options that are wrong.

use std::fs;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use serde_json::json;
use tonic::Status;
use tonic::transport::{Certificate, Identity, ServerTlsConfig};

use super::mock::{Mock, State, Trouble, proto, version};
use super::{HASTY, listing, oddities, two_steps};
use crate::support::Space;

const SECRET: &str = "hunter2-very-secret";

/// Writes `NAME.ca`, and `NAME.crt` with `NAME.key` for loopback, signed by it.
fn certify(space: &Space, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new(["127.0.0.1".to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    for (ending, pem) in [("ca", authority.pem()), ("crt", certificate.pem()), ("key", key.serialize_pem())] {
        space.write(&format!("{name}.{ending}"), pem);
    }
}

fn server_tls(space: &Space) -> ServerTlsConfig {
    ["server", "client"].into_iter().for_each(|name| certify(space, name));
    ServerTlsConfig::new().identity(Identity::from_pem(space.read("server.crt"), space.read("server.key")))
}

#[test]
fn tls_checks_the_server() {
    let space = two_steps();
    let mock = Mock::secure(server_tls(&space));
    let url = format!("grpcs://{}", mock.address);
    let with = |args: &[&str]| space.on("a").install(&[args, &HASTY].concat());
    with(&["-r", &url, "--tls-ca-cert", "client.ca"]).exits(16).says("invalid peer certificate");
    with(&["-r", &mock.address]).exits(16).says("cannot be reached");
    assert!(mock.state().calls.is_empty());
    with(&["-r", &mock.address, "--tls-ca-cert", "server.ca"]).ok().ran(2);

    let mut trusting = space.on("b").command("install", &["-r", &url]);
    crate::support::Run::from(trusting.env("SSL_CERT_FILE", space.path("server.ca")).output().unwrap()).ok().ran(0);
    space.assert_as_local("b");
}

#[test]
fn mutual_tls_checks_the_client() {
    let space = two_steps();
    let tls = server_tls(&space);
    let mock = Mock::secure(tls.client_ca_root(Certificate::from_pem(space.read("client.ca"))));
    let with = |args: &[&str]| {
        space.on("a").install(&[&["-r", &mock.address, "--tls-ca-cert", "server.ca"], args, &HASTY].concat())
    };
    with(&[]).exits(16).says("cannot be reached");
    with(&["--tls-client-cert", "server.crt", "--tls-client-key", "server.key"]).exits(16);
    with(&["--tls-client-cert", "client.crt", "--tls-client-key", "server.key"]).exits(16).says("cannot be used");
    assert!(mock.state().calls.is_empty());
    with(&["--tls-client-cert", "client.crt", "--tls-client-key", "client.key"]).ok().ran(2);
}

#[test]
fn headers_and_the_instance_go_with_every_call_and_values_go_nowhere_else() {
    let (space, mock) = (oddities(2_000_000), Mock::start());
    space.write("tree/large", vec![1; 2_000_000]);
    fs::write(space.outside("headers"), format!("\nx-api-key={SECRET}\n")).unwrap();
    mock.state().instance = "team/main".to_owned();
    let bearer = format!("Authorization=Bearer {SECRET}");
    let common = ["--remote-instance-name", "team/main", "--remote-header", &bearer, "--remote-header", "@../headers"];
    let logging = ["--log-limit", "6", "-f", "log", "--log-append", "--profile", "profile.json"];
    let install =
        |machine, option: &str| space.on(machine).install(&[&[option, &mock.address], &common[..], &logging].concat());
    let mut runs = vec![install("a", "-r").ok(), install("b", "--remote-cache").ok()];
    for metadata in &mock.state().metadata {
        assert_eq!(metadata.get("authorization").unwrap(), &format!("Bearer {SECRET}"));
        assert_eq!(metadata.get("x-api-key").unwrap(), SECRET);
    }

    // A server may well quote what it refuses.
    mock.trouble(|_, _| Some(Trouble::Fail(Status::unauthenticated(format!("{SECRET} has expired")))));
    runs.push(install("c", "-r").exits(16).says("denies access (UNAUTHENTICATED: *** has expired)"));
    runs.push(install("d", "--remote-cache").ok().says("denies access"));
    for wrong in [SECRET.to_owned(), format!("{SECRET} x=y"), format!("a={SECRET}é"), format!("-{SECRET}")] {
        runs.push(
            space.run(&["build", "-r", &mock.address, "--remote-header", &wrong]).exits(32).says("number 1 is wrong"),
        );
    }
    runs.push(space.run(&["build", "-r", &format!("grpcs://me:{SECRET}@{}", mock.address)]).exits(32));
    assert!(runs.iter().all(|run| !run.stderr.contains(SECRET) && !run.stdout.contains(SECRET)));
    fs::remove_file(space.outside("headers")).unwrap();
    for (path, _) in listing(&space.outside("")).into_iter().filter(|(_, kind)| kind.starts_with("file")) {
        let bytes = fs::read(space.outside("").join(&path)).unwrap();
        assert!(!String::from_utf8_lossy(&bytes).contains(SECRET), "{}", path.display());
    }
}

#[test]
fn a_server_that_cannot_do_what_is_needed_is_refused_by_its_capabilities() {
    type Change = fn(&mut State);
    let cases: [(Change, &str); 5] = [
        (
            |state| state.cache().digest_functions = vec![proto::digest_function::Value::Sha1 as i32],
            "does not use SHA-256",
        ),
        (|state| state.capabilities.execution_capabilities = None, "does not execute actions"),
        (|state| state.capabilities.cache_capabilities = None, "announces no cache"),
        (
            |state| {
                (state.capabilities.low_api_version, state.capabilities.high_api_version) =
                    (version(3, 0), version(4, 0))
            },
            "speaks versions 3 to 4",
        ),
        (|state| state.instance = "other".to_owned(), "--remote-instance-name"),
    ];
    let space = two_steps();
    for (change, message) in cases {
        let mock = Mock::start();
        change(&mut mock.state());
        space.on("a").install(&["-r", &mock.address]).exits(16).says(message);
        assert!(mock.state().calls.iter().all(|call| *call == "GetCapabilities"));
    }
    let mock = Mock::start();
    mock.state().cache().max_cas_blob_size_bytes = 1000;
    space
        .write("source", [b'x'; 2000])
        .on("a")
        .install(&["-r", &mock.address])
        .exits(1)
        .says("exceeds the server's limit");
}

#[test]
fn wrong_options_are_named() {
    let (space, mock) = (two_steps(), Mock::start());
    let (at, url) = (&*mock.address, format!("grpc://{}", mock.address));
    certify(&space, "server");
    space.json("map.json", json!({})).json("short.json", json!([[{}]])).json("number.json", json!([[{"a": 1}, at]]));
    space.json("port.json", json!([[{}, "127.0.0.1"]]));
    let cases: [(&[&str], &str); 14] = [
        (&["-r", "127.0.0.1"], "-r: \"127.0.0.1\" has no port"),
        (&["-r", &format!("http://{at}")], "has a scheme that is not gRPC"),
        (&["--remote-cache-read-only"], "--remote-cache <ADDRESS>"),
        (&["--remote-execution-property", "key"], "it must be KEY:VALUE"),
        (&["--max-attempts", "0"], "--max-attempts"),
        (&["--endpoint-configuration", "map.json"], "the endpoint configuration must be a list"),
        (&["--endpoint-configuration", "short.json"], "short.json:2:3"),
        (&["--endpoint-configuration", "number.json"], "the property \"a\" must be a string"),
        (&["--endpoint-configuration", "port.json"], "has no port"),
        (&["-r", at, "--tls-ca-cert", "none"], "--tls-ca-cert: cannot read none"),
        (&["-r", at, "--tls-ca-cert", "server.key"], "server.key holds no certificate"),
        (&["-r", at, "--tls-client-cert", "server.crt"], "--tls-client-key"),
        (&["-r", &url, "--tls-ca-cert", "server.ca"], "write grpcs://"),
        (&["-r", at, "--remote-header", "@source"], "the header at source:1 is wrong"),
    ];
    for (args, message) in cases {
        space.on("a").install(args).exits(32).says(message);
    }
    assert!(mock.state().calls.is_empty());
}
