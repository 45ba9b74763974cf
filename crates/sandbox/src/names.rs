//! The names that a view shows of the host's folders.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Names to show in a folder. One that ends in `*` stands for all that start that way.
pub type Names = &'static [&'static str];

/// The last is how Python knows that it is in a virtual environment.
pub const TOOLCHAIN: Names = &["lib*", "include", "share", "pyvenv.cfg"];
pub const NETWORK: Names = &["resolv.conf", "hosts", "host.conf", "gai.conf", "nsswitch.conf"];
#[rustfmt::skip]
pub const SYSTEM: [(&str, Names); 6] = [
    ("/", &["usr", "bin", "sbin", "lib*", "opt"]),
    ("/nix", &["store"]),
    // What tools need in order to run; nothing that names the machine or its users, or may hold a secret.
    ("/etc", &[
        "alternatives", "ld.so.*", "ld-musl-*", "os-release", "debian_version", "locale.alias", "terminfo", "mime.types",
        "magic", "protocols", "services", "fonts", "crypto-policies", "ca-certificates", "clang*", "java*", "python*",
        "perl", "php*", "R", "mono", "ghc*", "ocamlfind.conf*", "fpc*", "texmf", "groff", "xml", "sgml", "asciidoc",
        "ImageMagick*", "papersize",
    ]),
    ("/etc/ssl", &["certs", "cert.pem", "openssl.cnf"]),
    ("/etc/pki", &["ca-trust", "java"]),
    ("/etc/pki/tls", &["certs", "cert.pem", "openssl.cnf"]),
];

/// Whether every action sees the real path `path`, because it lies in something that [`SYSTEM`] names.
pub fn is_of_system(path: &Path) -> bool {
    let first_name_in = |folder: &str| path.strip_prefix(folder).ok()?.iter().next();
    tenon_base::path::lies_in(path, "/usr")
        || SYSTEM.iter().any(|(folder, names)| first_name_in(folder).is_some_and(|name| picks(names, name.as_bytes())))
}

pub fn picks(names: Names, name: &[u8]) -> bool {
    names.iter().any(|pattern| match pattern.strip_suffix('*') {
        Some(start) => name.starts_with(start.as_bytes()),
        None => name == pattern.as_bytes(),
    })
}
