//! Real servers on loopback: BuildBox, BuildGrid and `just execute`, from the folder that `TENON_PEERS` names.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    BuildBox,
    BuildGrid,
    Justbuild,
}

/// The folder that `tests/peers/install` and `tests/peers/install-buildgrid` have filled.
pub fn programs() -> Option<PathBuf> {
    std::env::var_os("TENON_PEERS").map(PathBuf::from)
}

pub struct Server {
    pub address: String,
    process: Child,
    _folder: tempfile::TempDir,
}

impl Server {
    /// With nothing in its store.
    pub fn start(programs: &Path, kind: Kind) -> Server {
        let folder = tempfile::Builder::new().prefix("tenon-server-").tempdir().unwrap();
        let (state, log) = (folder.path().join("state"), folder.path().join("log"));
        // BuildBox does not tell which port it got, so one is picked that was free a moment ago.
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let (program, ready) = match kind {
            Kind::BuildBox => (programs.join("buildbox-casd"), "Server listening on"),
            Kind::BuildGrid => {
                (Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/peers/buildgrid-server"), "BuildGrid is ready")
            }
            Kind::Justbuild => (programs.join("just"), "execution service started"),
        };
        let mut command = Command::new(program);
        // BuildBox hands its own environment to every action.
        command.env_clear().env("PATH", "/usr/local/bin:/usr/bin:/bin").stdin(Stdio::null());
        match kind {
            Kind::BuildBox => {
                let runner = format!("--buildbox-run={}", programs.join("buildbox-run-hosttools").display());
                command.env("BUILDBOX_STAGER", "copy-or-link");
                command.args([&format!("--bind=127.0.0.1:{port}"), &runner, "--log-level=info"]).arg(state);
            }
            Kind::BuildGrid => {
                command.arg(programs).arg(state).arg(port.to_string()).stdin(Stdio::piped());
            }
            Kind::Justbuild => {
                command.args(["execute", "--compatible", "--plain-log", "--interface", "127.0.0.1"]);
                command.args(["--port", &port.to_string(), "--local-build-root"]).arg(state);
            }
        }
        let output = File::options().append(true).create(true).open(&log).unwrap();
        command.stdout(output.try_clone().unwrap()).stderr(output);
        let process = command.spawn().unwrap_or_else(|error| panic!("TENON_PEERS: {command:?}: {error}"));
        let (mut server, began) =
            (Server { address: format!("127.0.0.1:{port}"), process, _folder: folder }, Instant::now());
        loop {
            let said = fs::read_to_string(&log).unwrap();
            if said.contains(ready) {
                return server;
            }
            let alive = server.process.try_wait().unwrap().is_none();
            assert!(alive && began.elapsed() < Duration::from_secs(240), "{kind:?} does not start:\n{said}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub fn kill(&mut self) {
        // BuildGrid's script stops its processes when its input is closed.
        if self.process.stdin.take().is_none() {
            let _ = self.process.kill();
        }
        let _ = self.process.wait();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}
