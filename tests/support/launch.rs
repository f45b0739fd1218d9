//! Describes how a server is to be started.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, iter};

use std::sync::Arc;
use tempfile::TempDir;

use super::server::OUTPUT_FILE;
use super::{Exit, Port, Server, words};

/// The process runs in a temporary directory. In arguments and in the text given to `file` and
/// `stdin`, `{port}` stands for its reserved port and `{dir}` for that directory.
pub struct Launch {
    wrapper: Vec<String>,
    program: PathBuf,
    arguments: String,
    variables: Vec<(String, OsString)>,
    stdin: Stdio,
    port: Port,
    dir: Arc<TempDir>,
}

impl Launch {
    /// Herald on its loopback port, with these flags.
    pub fn herald(flags: &str) -> Self {
        Self::exactly(&format!("--port {{port}} --bind 127.0.0.1 {flags}"))
    }

    /// Herald with a config file of these lines, and of those that put it on its loopback port.
    pub fn configured(lines: &str) -> Self {
        let text = format!("{lines}\nport {{port}}\nbind 127.0.0.1\n");
        Self::exactly("redis.conf").file("redis.conf", &text)
    }

    /// The machine's `redis-server` on its loopback port, with these flags.
    pub fn redis(flags: &str) -> Self {
        Self::herald(&format!("--save '' {flags}")).tool("redis-server")
    }

    /// Herald with these arguments and no others.
    pub fn exactly(arguments: &str) -> Self {
        let stand_in = env::var_os("HERALD_TEST_SERVER");
        Self {
            wrapper: Vec::new(),
            program: stand_in.unwrap_or(env!("CARGO_BIN_EXE_herald-server").into()).into(),
            arguments: arguments.into(),
            variables: Vec::new(),
            stdin: Stdio::null(),
            port: Port::reserve(),
            dir: TempDir::with_prefix("herald-test-").unwrap().into(),
        }
    }

    /// Kills `server`, and runs in its directory.
    pub fn after(self, server: Server) -> Self {
        Self { dir: server.into_dir(), ..self }
    }

    /// Like [`after`](Self::after), and on its port too.
    pub fn in_place_of(self, server: Server) -> Self {
        Self { port: server.port.share(), ..self }.after(server)
    }

    pub fn program(self, program: PathBuf) -> Self {
        Self { program, ..self }
    }

    /// Runs this program of Debian's, from the package of the same name, instead.
    #[track_caller]
    pub fn tool(self, name: &str) -> Self {
        self.program(require_tool(name, name))
    }

    pub fn bytes(self, name: &str, bytes: &[u8]) -> Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
        self
    }

    pub fn file(self, name: &str, text: &str) -> Self {
        let text = self.expand(text);
        self.bytes(name, text.as_bytes())
    }

    pub fn stdin(self, text: &str) -> Self {
        let launch = self.file("stdin", text);
        Self { stdin: File::open(launch.path("stdin")).unwrap().into(), ..launch }
    }

    pub fn env(mut self, name: &str, value: impl Into<OsString>) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Runs the server through this program, which must `exec` it. Outer wrappers come first.
    pub fn through(mut self, wrapper: &[&str]) -> Self {
        self.wrapper.extend(wrapper.iter().map(ToString::to_string));
        self
    }

    /// Runs shell commands, such as `ulimit`, in the process that then becomes the server.
    pub fn after_shell(self, commands: &str) -> Self {
        self.through(&["sh", "-c", &format!("{commands} && exec \"$@\""), "sh"])
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn expand(&self, text: &str) -> String {
        let dir = self.dir.path().to_str().unwrap();
        text.replace("{port}", &self.port.to_string()).replace("{dir}", dir)
    }

    /// Returns once the server says on its standard output that it is ready.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// For a process that is meant to exit by itself.
    #[track_caller]
    pub fn run(self) -> Exit {
        self.spawn().wait_for_exit()
    }

    /// Returns at once.
    pub fn spawn(self) -> Server {
        let arguments: Vec<_> = words(&self.arguments)
            .iter()
            .map(|word| self.expand(str::from_utf8(word).unwrap()))
            .collect();
        let wrapper = self.wrapper.iter().map(PathBuf::from);
        let mut programs = wrapper.chain(iter::once(self.program.clone()));
        let output = File::create(self.path(OUTPUT_FILE)).unwrap();
        let child = Command::new(programs.next().unwrap())
            .args(programs)
            .args(arguments)
            .current_dir(self.dir.path())
            .env_remove("NOTIFY_SOCKET")
            .envs(self.variables)
            .stdin(self.stdin)
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn();
        Server::new(child.expect("starting the server"), self.port, self.dir)
    }
}

/// Finds a program, or fails with the name of the Debian package that has it.
#[track_caller]
pub fn require_tool(name: &str, package: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).map(|dir| dir.join(name)).find(|file| file.is_file());
    let Some(found) = found else {
        panic!("{name} is not on the PATH. Install it: sudo apt-get install {package}")
    };
    found
}
