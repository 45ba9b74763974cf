//! The Rust toolchain, and the platforms that it compiles for.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use cargo_platform::Cfg;
use serde_json::Value;

use super::config::{Config, upper_case, words};
use super::{Reads, Request, Result, unsupported};
use tenon_base::programs;
use tenon_syntax::Diagnostic;

pub struct Toolchain {
    /// As the rule library gets it.
    pub description: Value,
    pub sysroot: PathBuf,
    pub host: String,
    /// The 95 of 1.95.0.
    pub minor_version: u32,
    pub is_nightly: bool,
}

#[derive(Clone, Default)]
pub struct Platform {
    pub triple: String,
    /// Whether the compiler is given `--target`.
    pub is_named: bool,
    pub cfgs: Vec<Cfg>,
    pub rustflags: Vec<String>,
    pub rustdocflags: Vec<String>,
    pub linker: Option<String>,
    /// The folder of the linker, unless it is one of the system's.
    pub linker_folder: Option<String>,
    /// The words before the command of a program.
    pub runner: Vec<String>,
}

/// Whether the `rustc` on the path is rustup's proxy.
fn uses_rustup(request: &Request) -> bool {
    let rustc = request.variable("PATH").and_then(|folders| programs::find("rustc", folders));
    let size = |path: PathBuf| path.metadata().ok().map(|file| file.len());
    request.variable("RUSTC").is_none() && rustc.is_some_and(|it| size(it.with_file_name("rustup")) == size(it))
}

impl Toolchain {
    pub fn find(request: &Request, reads: &mut Reads) -> Result<Toolchain> {
        for folder in request.working_folder().ancestors() {
            reads.read(&folder.join("rust-toolchain"));
            reads.read(&folder.join("rust-toolchain.toml"));
        }
        if let Some(home) = request.home_of("RUSTUP_HOME", ".rustup") {
            reads.read(&home.join("settings.toml"));
        }
        // The files that guide rustup are recorded above. Any other manager of toolchains has to be asked each time.
        let record = if uses_rustup(request) { &mut Reads::default() } else { &mut *reads };
        let description = super::find_toolchain(&request.working_folder(), request.environment, record);
        let Some((sysroot, host)) = description["sysroot"].as_str().zip(description["host"].as_str()) else {
            return Err(Diagnostic::error("this is a Cargo workspace, but Cargo and rustc cannot be run here")
                .help("install Rust, or the toolchain that rust-toolchain.toml names, and put it on PATH".to_owned()));
        };
        let (sysroot, host) = (PathBuf::from(sysroot), host.to_owned());
        let mut toolchain = Toolchain { description, sysroot, host, minor_version: 0, is_nightly: false };
        reads.program(&toolchain.program("rustc"));
        reads.program(&toolchain.program("cargo"));
        let version = toolchain.ask_rustc(request.top, &["-V".to_owned()])?;
        toolchain.minor_version = version.split('.').nth(1).and_then(|minor| minor.parse().ok()).unwrap_or(0);
        toolchain.is_nightly = version.contains("-nightly") || version.contains("-dev");
        Ok(toolchain)
    }

    pub fn program(&self, name: &str) -> PathBuf {
        self.sysroot.join("bin").join(name)
    }

    fn ask_rustc(&self, folder: &Path, arguments: &[String]) -> Result<String> {
        let program = self.program("rustc");
        let output = Command::new(&program).args(arguments).current_dir(folder).stdin(Stdio::null()).output();
        let output = output.map_err(|cause| Diagnostic::error(format!("cannot run {}: {cause}", program.display())))?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(Diagnostic::error(format!("`rustc {}` failed", arguments.join(" "))).note(said.trim_end()));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// The platform of build scripts and macros, and that of all else.
    pub fn platforms(&self, request: &Request, config: &Config) -> Result<[Platform; 2]> {
        let configured = words(&config.get(&["build", "target"]));
        let named = match (&request.options.target, &configured[..]) {
            (Some(triple), _) | (None, [triple]) => Some(if triple == "host-tuple" { &self.host } else { triple }),
            (None, []) => None,
            _ => return Err(unsupported("several values in build.target").help("choose with --target".to_owned())),
        };
        if let Some(file) = named.filter(|triple| triple.ends_with(".json")) {
            return Err(unsupported(format!("a target that a file describes, as {file} does")));
        }
        let triple = named.unwrap_or(&self.host).clone();
        let mut target = Platform { triple, is_named: named.is_some(), ..Platform::default() };
        // The flags may depend on the cfgs, which depend on the flags. Like Cargo, this asks twice at most.
        target.rustflags = target.configured_flags(request, config, "rustflags");
        self.ask_cfgs(request, &mut target)?;
        let flags = target.configured_flags(request, config, "rustflags");
        if flags != target.rustflags {
            target.rustflags = flags;
            self.ask_cfgs(request, &mut target)?;
        }
        target.rustdocflags = target.configured_flags(request, config, "rustdocflags");
        target.find_tools(request, config);
        if !target.is_named {
            return Ok([target.clone(), target]);
        }
        let mut host = Platform { triple: self.host.clone(), ..Platform::default() };
        self.ask_cfgs(request, &mut host)?;
        host.find_tools(request, config);
        Ok([host, target])
    }

    fn ask_cfgs(&self, request: &Request, platform: &mut Platform) -> Result<()> {
        let mut arguments = vec!["--print=cfg".to_owned()];
        arguments.extend(platform.is_named.then(|| format!("--target={}", platform.triple)));
        arguments.extend(platform.rustflags.iter().cloned());
        platform.cfgs = self.ask_rustc(request.top, &arguments)?.lines().filter_map(|it| it.parse().ok()).collect();
        Ok(())
    }
}

impl Platform {
    pub fn matches(&self, condition: &cargo_platform::Platform) -> bool {
        condition.matches(&self.triple, &self.cfgs)
    }

    pub fn has(&self, key: &str, value: &str) -> bool {
        self.cfgs.iter().any(|cfg| matches!(cfg, Cfg::KeyPair(name, it) if name.as_str() == key && it == value))
    }

    /// The `[target.'cfg(..)']` tables that apply.
    fn conditional_tables<'a>(&'a self, config: &'a Config) -> impl Iterator<Item = &'a Value> {
        let applies = |key: &str| key.starts_with("cfg(") && key.parse().is_ok_and(|it| self.matches(&it));
        let tables = config.merged["target"].as_object().into_iter().flatten();
        tables.filter(move |(key, _)| applies(key)).map(|(_, table)| table)
    }

    /// The first of Cargo's four sources of flags that has any.
    fn configured_flags(&self, request: &Request, config: &Config, key: &str) -> Vec<String> {
        if let Some(encoded) = request.variable(&format!("CARGO_ENCODED_{}", upper_case(key))) {
            return encoded.split('\x1f').filter(|_| !encoded.is_empty()).map(str::to_owned).collect();
        }
        if let Some(plain) = request.variable(&upper_case(key)) {
            return words(&plain.into());
        }
        let mut flags = config.flags(&["target", &self.triple, key]);
        flags.extend(self.conditional_tables(config).flat_map(|table| words(&table[key])));
        if flags.is_empty() { config.flags(&["build", key]) } else { flags }
    }

    fn find_tools(&mut self, request: &Request, config: &Config) {
        let tool = |key: &str| {
            let own = config.get(&["target", &self.triple, key]);
            let mut settings = [&own].into_iter().chain(self.conditional_tables(config).map(|table| &table[key]));
            let mut command =
                settings.find(|it| !it.is_null()).map_or(Vec::new(), |it| words(it.get("command").unwrap_or(it)));
            if let Some(program) = command.first_mut().filter(|program| program.contains('/')) {
                *program = request.working_folder().join(&*program).to_string_lossy().into_owned();
            }
            command
        };
        (self.linker, self.runner) = (tool("linker").into_iter().next(), tool("runner"));
        let on_path = |name: &String| programs::find(name, request.variable("PATH")?);
        let folder = self.linker.as_ref().and_then(on_path).and_then(|it| Some(it.parent()?.to_str()?.to_owned()));
        self.linker_folder = folder.filter(|folder| !programs::is_system_folder(folder));
    }

    /// What the compiler calls a crate of this type, where `stem` is its name.
    pub fn file_name(&self, crate_type: &str, stem: &str) -> String {
        let (windows, wasm) = (self.has("target_family", "windows"), self.has("target_family", "wasm"));
        match crate_type {
            "lib" | "rlib" => format!("lib{stem}.rlib"),
            "staticlib" if self.has("target_env", "msvc") => format!("{stem}.lib"),
            "staticlib" => format!("lib{stem}.a"),
            _ if wasm => format!("{stem}.wasm"),
            "bin" if windows => format!("{stem}.exe"),
            "bin" if self.has("target_os", "uefi") => format!("{stem}.efi"),
            "bin" => stem.to_owned(),
            _ if windows => format!("{stem}.dll"),
            _ if self.has("target_vendor", "apple") => format!("lib{stem}.dylib"),
            _ => format!("lib{stem}.so"),
        }
    }
}
