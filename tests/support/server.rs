//! A server process.

use std::path::PathBuf;
use std::process::Child;
use std::{array, fs, thread};

use tempfile::TempDir;

use super::{Client, Launch, Port, assert_contains, os, wait_for, wait_until};

pub(super) const OUTPUT_FILE: &str = "output.log";

/// Dropping it kills the process, and shows its log if the test is failing.
pub struct Server {
    child: Child,
    pub port: Port,
    dir: TempDir,
}

impl Server {
    pub(super) fn new(child: Child, port: Port, dir: TempDir) -> Self {
        Self { child, port, dir }
    }

    #[track_caller]
    pub fn start() -> Self {
        Self::with("")
    }

    #[track_caller]
    pub fn with(flags: &str) -> Self {
        Launch::herald(flags).start()
    }

    #[track_caller]
    pub(super) fn wait_until_ready(&mut self) {
        wait_until(|| {
            assert_eq!(self.child.try_wait().unwrap(), None, "the server did not start");
            // Redis 7.0 words the line differently for a Unix socket.
            self.log().to_lowercase().contains("ready to accept connections")
        });
    }

    /// Waits for the port to open, if need be.
    #[track_caller]
    pub fn client(&self) -> Client {
        wait_for(|| Client::connect(self.port.address()).ok())
    }

    pub fn clients<const N: usize>(&self) -> [Client; N] {
        array::from_fn(|_| self.client())
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// A path in the server's working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The text of a file in the working directory. A missing file reads as empty.
    pub fn read_file(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    /// Standard output and standard error so far.
    pub fn log(&self) -> String {
        self.read_file(OUTPUT_FILE)
    }

    #[track_caller]
    pub fn wait_for_log(&self, part: &str) {
        wait_until(|| self.log().contains(part));
    }

    pub fn signal(&self, signal: libc::c_int) {
        os::send_signal(self.pid(), signal).unwrap();
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> Exit {
        let status = wait_for(|| self.child.try_wait().unwrap());
        Exit { code: status.code(), output: self.log() }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- log of the server on port {} ---\n{}", self.port, self.log());
        }
    }
}

pub struct Exit {
    /// Absent if a signal ended the process.
    pub code: Option<i32>,
    pub output: String,
}

impl Exit {
    /// Asserts the exit code, and that the output has each of `parts`.
    #[track_caller]
    pub fn check(&self, code: i32, parts: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.output);
        for part in parts {
            assert_contains(&self.output, part);
        }
    }
}
