// SPDX-License-Identifier: GPL-2.0

//! What `aqmctl web` answers and refuses. It serves an empty copy of a history, on loopback.

#![cfg(feature = "web")]

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use tempfile::NamedTempFile;

/// Only a server that would wait for ever takes this long.
const TIMEOUT: Duration = Duration::from_secs(30);

struct Server {
    process: Child,
    address: String,
    token: String,
    _history: NamedTempFile,
}

impl Server {
    fn start(arguments: &[&str]) -> Self {
        let history = NamedTempFile::new().unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_aqmctl"));
        command
            .args(["web", "--listen", "0", "--file"])
            .arg(history.path());
        let mut process = command
            .args(arguments)
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let url = lines.next().unwrap().unwrap();
        let (address, token) = url["http://".len()..].split_once("/?token=").unwrap();
        assert!(address.starts_with("127.0.0.1:"), "{url}");
        let (address, token) = (address.into(), token.into());
        Self {
            process,
            address,
            token,
            _history: history,
        }
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream
    }

    /// The status of the answer. `TOKEN` stands for the token.
    fn status(&self, line: &str, headers: &str) -> u16 {
        let mut stream = self.connect();
        let request = format!("{line} HTTP/1.1\r\nHost: router\r\n{headers}\r\n");
        let _ = stream.write_all(request.replace("TOKEN", &self.token).as_bytes());
        let mut start = [0; 12];
        stream.read_exact(&mut start).unwrap();
        String::from_utf8_lossy(&start[9..]).parse().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn every_request_needs_the_token() {
    let server = Server::start(&[]);
    for path in ["/", "/page.js", "/page.css", "/view", "/metrics", "/none"] {
        for query in ["", "?token=", "?token=TOKENx", "?other=TOKEN"] {
            assert_eq!(server.status(&format!("GET {path}{query}"), ""), 401);
        }
        assert_eq!(
            server.status(&format!("POST {path}"), "Authorization: Bearer \r\n"),
            401
        );
    }
    assert_eq!(server.status("GET /?token=TOKEN", ""), 200);
    assert_eq!(
        server.status("GET /view", "Authorization: Bearer TOKEN\r\n"),
        200
    );
    assert!(server.token.len() == 32 && server.token != Server::start(&[]).token);
}

#[test]
fn a_token_file_outlasts_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("token");
    let token = || {
        Server::start(&["--token-file", file.to_str().unwrap()])
            .token
            .clone()
    };
    assert_eq!(token(), token());
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn what_is_wrong_or_too_large_is_refused() {
    let server = Server::start(&[]);
    let large = format!("X-Padding: {}\r\n", "x".repeat(20_000));
    for (line, headers, status) in [
        ("DELETE /?token=TOKEN", "", 405),
        ("GET /../../etc/passwd?token=TOKEN", "", 404),
        ("GET /?token=TOKEN", "Content-Length: 99999999999\r\n", 413),
        ("GET /?token=TOKEN", &large, 431),
        ("GET /view?token=TOKEN&from=-1&to=9", "", 400),
        ("GET /view?token=TOKEN&sort=1;DROP", "", 400),
    ] {
        assert_eq!(server.status(line, headers), status, "{line}");
    }
}

#[test]
fn slow_clients_are_dropped_and_lock_nobody_out() {
    let server = Server::start(&[]);
    let mut slow = Vec::from_iter((0..300).map(|_| server.connect()));
    for stream in &mut slow {
        let _ = stream.write_all(b"GET / HTTP/1.1\r\nHost: r");
    }
    assert_eq!(server.status("GET /?token=TOKEN", ""), 200);
    for mut stream in slow {
        let outcome = stream.read_to_end(&mut Vec::new()).map_err(|it| it.kind());
        assert_ne!(outcome, Err(std::io::ErrorKind::WouldBlock));
    }
}
