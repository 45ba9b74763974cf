//! Real servers on loopback that only hold files, nginx with WebDAV and MinIO, and a real proxy.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

pub const KEY: &str = "tenon-key";
pub const SECRET: &str = "hush-secret";
/// nginx asks for this header below `/private/`.
pub const TOKEN: &str = "authorization=Bearer hush-token";
pub const NGINX: &str = "/usr/sbin/nginx";

pub struct FileServer {
    pub address: String,
    /// Where the files lie.
    pub data: PathBuf,
    process: Child,
    _folder: tempfile::TempDir,
}

impl FileServer {
    /// `prepare` gets the server's folder and its port. The server is ready once it answers a request for `probe` with
    /// anything but 503.
    fn start(probe: &str, prepare: impl FnOnce(&str, u16) -> Command) -> FileServer {
        let folder = tempfile::Builder::new().prefix("tenon-server-").tempdir().unwrap();
        let (data, log) = (folder.path().join("data"), folder.path().join("log"));
        fs::create_dir_all(data.join("bucket")).unwrap();
        let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let output = File::create(&log).unwrap();
        let mut command = prepare(folder.path().to_str().unwrap(), port);
        let process = command.stdout(output.try_clone().unwrap()).stderr(output).spawn().unwrap();
        let mut server = FileServer { address: format!("127.0.0.1:{port}"), data, process, _folder: folder };
        let (began, address) = (Instant::now(), server.address.clone());
        let answers = || {
            let (mut stream, mut status) = (TcpStream::connect(&address)?, [0; 12]);
            write!(stream, "GET {probe} HTTP/1.0\r\n\r\n")?;
            stream.read_exact(&mut status).map(|()| !status.ends_with(b"503"))
        };
        while !answers().unwrap_or(false) {
            let is_alive = server.process.try_wait().unwrap().is_none();
            assert!(is_alive && began.elapsed().as_secs() < 240, "{}", fs::read_to_string(&log).unwrap());
            std::thread::sleep(Duration::from_millis(20));
        }
        server
    }

    pub fn nginx() -> FileServer {
        FileServer::start("/", |folder, port| {
            let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
            let temporary = temporary.map(|kind| format!("{kind}_temp_path {folder}/{kind};")).join(" ");
            let settings = format!(
                "daemon off; master_process off; user root; pid {folder}/pid; events {{ worker_connections 768; }}
                http {{
                  access_log off; {temporary}
                  server {{
                    listen 127.0.0.1:{port}; root {folder}/data;
                    dav_methods PUT; create_full_put_path on; client_max_body_size 0;
                    location /private/ {{ if ($http_authorization != 'Bearer hush-token') {{ return 401; }} }}
                  }}
                }}"
            );
            fs::write(format!("{folder}/nginx.conf"), settings).unwrap();
            let mut command = Command::new(NGINX);
            command.args(["-e", "stderr", "-c", &format!("{folder}/nginx.conf")]);
            command
        })
    }

    /// It has one bucket, called `bucket`.
    pub fn minio() -> FileServer {
        FileServer::start("/minio/health/cluster", |folder, port| {
            let mut command = Command::new("minio");
            command.args(["server", "--address", &format!("127.0.0.1:{port}"), &format!("{folder}/data")]);
            command.envs([("MINIO_ROOT_USER", KEY), ("MINIO_ROOT_PASSWORD", SECRET), ("HOME", folder)]);
            command.envs([("MINIO_UPDATE", "off"), ("MINIO_BROWSER", "off"), ("MINIO_CI_CD", "on")]);
            command
        })
    }

    /// It sends every request on to `upstream`, whatever host that names.
    pub fn tinyproxy(upstream: &str) -> FileServer {
        FileServer::start("/", |folder, port| {
            let settings = format!("Port {port}\nListen 127.0.0.1\nMaxClients 200\nUpstream http {upstream}\n");
            fs::write(format!("{folder}/proxy.conf"), settings).unwrap();
            let mut command = Command::new("tinyproxy");
            command.args(["-d", "-c", &format!("{folder}/proxy.conf")]);
            command
        })
    }
}

impl Drop for FileServer {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
