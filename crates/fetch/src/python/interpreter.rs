//! The Python interpreter that wheels are chosen for.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use pep508_rs::MarkerEnvironment;
use serde::Deserialize;

use crate::cache::Cache;
use crate::draft::Draft;
use crate::{Failure, Result, last_lines};
use tenon_store::{Blobs, Hasher, IoContext, Kind};

/// Where actions look for programs, unless they are told otherwise.
const USUAL_FOLDERS: [&str; 3] = ["/usr/local/bin", "/usr/bin", "/bin"];

/// Prints the variables of environment markers, as the specification of dependencies defines them, and the ABI.
const PROBE: &str = r#"
import json, os, platform as p, sys, sysconfig
v = sys.implementation.version
print(json.dumps({
    "markers": {
        "implementation_name": sys.implementation.name,
        "implementation_version": "%d.%d.%d" % v[:3] + ("" if v[3] == "final" else v[3][0] + str(v[4])),
        "os_name": os.name,
        "platform_machine": p.machine(),
        "platform_python_implementation": p.python_implementation(),
        "platform_release": p.release(),
        "platform_system": p.system(),
        "platform_version": p.version(),
        "python_full_version": p.python_version().rstrip("+"),
        "python_version": "%d.%d" % sys.version_info[:2],
        "sys_platform": sys.platform,
    },
    "abi_flags": sys.abiflags,
    "glibc": [int(n) for n in p.libc_ver()[1].split(".")[:2]] if p.libc_ver()[0] == "glibc" else None,
}))
"#;

#[derive(Deserialize)]
pub struct Interpreter {
    pub markers: MarkerEnvironment,
    abi_flags: String,
    /// Without it, the C library is taken to be musl.
    glibc: Option<(u32, u32)>,
}

/// What the program `python` says of itself, as JSON. It is asked once for as long as its file stays the same.
pub fn describe(cache: &Cache, python: &str) -> Result<Vec<u8>> {
    let places = USUAL_FOLDERS.map(|folder| Path::new(folder).join(python));
    let program: &PathBuf = places.iter().find(|place| place.is_file()).ok_or_else(|| {
        let error = Failure::environment(format!("there is no program {python} to choose wheels for"));
        error.with(|error| {
            error.help("install Python, or name it with \"python\" beside the lock's \"path\"".to_owned())
        })
    })?;
    let stat = program.metadata().cannot("read", program)?;
    let stamp = format!("{:?}", (program, stat.ino(), stat.size(), stat.ctime(), stat.ctime_nsec()));
    let key = Hasher::new("python interpreter 1").text(&stamp).finish();
    if let Some(known) = cache.object(&key).and_then(|object| cache.fetched.read(&object).ok()) {
        return Ok(known);
    }
    let output = Command::new(program).args(["-I", "-S", "-c", PROBE]).output().cannot("run", program)?;
    if !output.status.success() {
        let error = Failure::environment(format!("{} cannot tell its version", program.display()));
        return Err(error.with(|error| error.note(last_lines(&output.stderr))));
    }
    cache.remember_object(&key, &Draft::new(cache, &cache.fetched).keep(&output.stdout, Kind::File)?)?;
    Ok(output.stdout)
}

impl Interpreter {
    /// How well the wheel with this `file_name` fits, if it does at all. More is better.
    pub fn fit(&self, file_name: &str) -> Option<(u32, u32, u32, u64)> {
        let mut parts = file_name.strip_suffix(".whl")?.rsplit('-');
        let (platforms, abis, pythons) = (parts.next()?, parts.next()?, parts.next()?);
        let platform = platforms.split('.').filter_map(|tag| self.fit_of_platform(tag)).max()?;
        let pairs = abis.split('.').flat_map(|abi| pythons.split('.').map(move |python| (python, abi)));
        let (abi, python) = pairs.filter_map(|(python, abi)| self.fit_of_abi(python, abi)).max()?;
        // A build tag stands after the name and the version, and starts with a number.
        let build = file_name.split('-').nth(2).filter(|_| parts.count() == 3).unwrap_or_default();
        let build = build.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().unwrap_or(0);
        Some((abi, platform, python, build))
    }

    fn fit_of_abi(&self, python: &str, abi: &str) -> Option<(u32, u32)> {
        let own = *self.markers.python_version().release().get(1)? as u32;
        let minor = |prefix: &str| python.strip_prefix(prefix)?.parse().ok().filter(|minor: &u32| *minor <= own);
        let of_cpython = minor("cp3").filter(|_| self.markers.implementation_name() == "cpython");
        match (abi, of_cpython) {
            ("none", Some(minor)) if minor == own => Some((1, own)),
            ("none", _) => Some((0, minor("py3").or((python == "py3").then_some(0))?)),
            // A build without the global lock has no stable ABI.
            ("abi3", Some(minor)) if !self.abi_flags.contains('t') => Some((2, minor)),
            (_, Some(minor)) if minor == own && abi == format!("cp3{own}{}", self.abi_flags) => Some((3, own)),
            _ => None,
        }
    }

    fn fit_of_platform(&self, tag: &str) -> Option<u32> {
        if tag == "any" {
            return Some(0);
        }
        let system = tag.strip_suffix(self.markers.platform_machine())?.strip_suffix('_')?;
        let needed = match system {
            "linux" => return Some(1),
            _ if system.starts_with("musllinux_") => return self.glibc.is_none().then_some(2),
            "manylinux1" => 5,
            "manylinux2010" => 12,
            "manylinux2014" => 17,
            _ => system.strip_prefix("manylinux_2_")?.parse().ok()?,
        };
        (self.glibc? >= (2, needed)).then_some(needed + 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_specific_wheel_that_runs_here_fits_best() {
        let markers = serde_json::json!({
            "implementation_name": "cpython", "implementation_version": "3.11.2", "os_name": "posix",
            "platform_machine": "x86_64", "platform_python_implementation": "CPython", "platform_release": "6",
            "platform_system": "Linux", "platform_version": "1", "python_full_version": "3.11.2",
            "python_version": "3.11", "sys_platform": "linux",
        });
        let markers = serde_json::from_str(&markers.to_string()).unwrap();
        let python = Interpreter { markers, abi_flags: String::new(), glibc: Some((2, 28)) };
        let fit = |tags: &str| python.fit(&format!("a-1.0-{tags}.whl"));
        let worst_first = [
            "py2.py3-none-any",
            "2-py3-none-any",
            "10b-py3-none-any",
            "py3-none-manylinux1_x86_64",
            "cp38-abi3-manylinux2014_x86_64",
            "cp311-cp311-manylinux_2_17_x86_64.manylinux2014_x86_64",
            "cp311-cp311-manylinux_2_28_x86_64",
        ];
        assert!(worst_first.map(|tags| fit(tags).unwrap()).is_sorted_by(|a, b| a < b));
        let unfit = ["py2-none-any", "py312-none-any", "cp312-abi3-manylinux1_x86_64", "cp310-cp310-manylinux1_x86_64"];
        let elsewhere = ["manylinux_2_34_x86_64", "manylinux2014_aarch64", "musllinux_1_2_x86_64", "win_amd64"];
        assert!(unfit.iter().all(|tags| fit(tags).is_none()));
        assert!(elsewhere.iter().all(|platform| fit(&format!("cp311-cp311-{platform}")).is_none()));
    }
}
