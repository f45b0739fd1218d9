//! Controls and inspects a running server process.

use std::path::PathBuf;
use std::process::Child;
use std::{array, fs, thread};

use std::sync::Arc;
use tempfile::TempDir;

use super::{Client, Launch, Port, assert_contains, os, wait_for, wait_until};

pub(super) const OUTPUT_FILE: &str = "output.log";

/// A running server. Dropping it kills the process, and prints the log if the test is failing.
pub struct Server {
    child: Child,
    pub port: Port,
    dir: Arc<TempDir>,
}

impl Server {
    pub(super) fn new(child: Child, port: Port, dir: Arc<TempDir>) -> Self {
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
            // Ignore case, because Redis 7.0 words this log line differently for a Unix socket.
            self.log().to_lowercase().contains("ready to accept connections")
        });
    }

    /// Connects a new client, retrying until the server's port is open.
    #[track_caller]
    pub fn client(&self) -> Client {
        wait_for(|| Client::connect(self.port.address()).ok())
    }

    pub fn clients<const N: usize>(&self) -> [Client; N] {
        array::from_fn(|_| self.client())
    }

    pub(super) fn into_dir(self) -> Arc<TempDir> {
        Arc::clone(&self.dir)
    }

    /// Kills the process, and starts Herald again in its directory.
    #[track_caller]
    pub fn restart(self, flags: &str) -> Self {
        Launch::herald(flags).after(self).start()
    }

    /// Returns the `DEBUG DIGEST` of the dataset. The server needs `enable-debug-command`.
    pub fn digest(&self) -> String {
        let digest = self.client().call("DEBUG DIGEST").text();
        assert_eq!(digest.len(), 40, "{digest}");
        digest
    }

    /// Waits until no `BGSAVE` is running, and no AOF rewrite is running or scheduled.
    #[track_caller]
    pub fn wait_for_background_work(&self) {
        let fields = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        let mut client = self.client();
        wait_until(|| {
            let info = client.info();
            fields.iter().all(|field| info.number(field) == 0)
        });
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The pid of the child process that the server forked most recently, read from the server's
    /// log.
    pub fn last_child(&self) -> u32 {
        let log = self.log();
        log.rsplit("started by pid ").next().unwrap().lines().next().unwrap().parse().unwrap()
    }

    /// A path in the server's working directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// The text of a file in the working directory. A missing file reads as empty.
    pub fn read_file(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    /// Everything that the server has written to standard output and standard error so far.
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
    /// The exit code, or `None` if a signal ended the process.
    pub code: Option<i32>,
    pub output: String,
}

impl Exit {
    /// Asserts that the process exited with `code`, and that its output contains each of `parts`.
    #[track_caller]
    pub fn check(&self, code: i32, parts: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.output);
        for part in parts {
            assert_contains(&self.output, part);
        }
    }
}
