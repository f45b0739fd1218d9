//! Runs a command-line client.

use std::fs;
use std::process::{Child, Command, Stdio};

use tempfile::NamedTempFile;

use crate::support::{Exit, Server, require_tool, wait_for, wait_until, words};

/// A running command-line program, such as `redis-cli`. Dropping a `Tool` kills the process.
pub struct Tool {
    child: Child,
    output: NamedTempFile,
}

impl Tool {
    /// Starts a program from the `redis-tools` package, with the host and port of `server`.
    pub fn against(server: &Server, name: &str, arguments: &str) -> Self {
        let mut command = Command::new(require_tool(name, "redis-tools"));
        command.args(["-h", "127.0.0.1", "-p", &server.port.to_string()]);
        command.args(words(arguments).into_iter().map(|word| String::from_utf8(word).unwrap()));
        Self::spawn(&mut command)
    }

    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        let share = || output.as_file().try_clone().unwrap();
        command.env_remove("REDISCLI_AUTH").stdin(Stdio::null()).stdout(share()).stderr(share());
        Self { child: command.spawn().unwrap(), output }
    }

    /// Everything that the program has written to standard output and standard error so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.output).unwrap()).into()
    }

    #[track_caller]
    pub fn wait_for_output(&self, part: &str) {
        wait_until(|| self.output().contains(part));
    }

    #[track_caller]
    pub fn finish(mut self) -> Exit {
        let status = wait_for(|| self.child.try_wait().unwrap());
        Exit { code: status.code(), output: self.output() }
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- output of the tool ---\n{}", self.output());
        }
    }
}
