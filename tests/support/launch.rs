//! A builder that configures and starts a server process for a test.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::{env, iter};

use std::sync::Arc;
use tempfile::TempDir;

use super::server::OUTPUT_FILE;
use super::{Exit, Port, Server, words};

/// The settings for starting a server, which runs in a temporary directory. In the arguments and in
/// the text passed to `file` and `stdin`, `{port}` is replaced by the server's reserved port and
/// `{dir}` by that directory.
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
    /// Prepares to launch Herald on a reserved loopback port, with the extra command-line `flags`.
    pub fn herald(flags: &str) -> Self {
        Self::exactly(&format!("--port {{port}} --bind 127.0.0.1 {flags}"))
    }

    /// Prepares to launch Herald with a config file that holds `lines`, plus the `port` and `bind`
    /// directives for a reserved loopback port.
    pub fn configured(lines: &str) -> Self {
        let text = format!("{lines}\nport {{port}}\nbind 127.0.0.1\n");
        Self::exactly("redis.conf").file("redis.conf", &text)
    }

    /// Prepares to launch the installed `redis-server` on a reserved loopback port, with `flags`.
    pub fn redis(flags: &str) -> Self {
        Self::herald(&format!("--save '' {flags}")).tool("redis-server")
    }

    /// Like [`redis`](Self::redis), but for the Redis 8.8 that `HERALD_TEST_REDIS_8` names.
    #[track_caller]
    pub fn redis_8(flags: &str) -> Self {
        Self::herald(&format!("--save '' {flags}")).program(redis_8_path())
    }

    /// Like [`redis`](Self::redis), but for the Valkey 9.1 that `HERALD_TEST_VALKEY` names.
    #[track_caller]
    pub fn valkey(flags: &str) -> Self {
        Self::herald(&format!("--save '' {flags}")).program(valkey_path())
    }

    /// Prepares to launch Herald with exactly `arguments`, adding no `--port` or `--bind`.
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

    /// Starts the server from a config file called `name` that holds `text`, before its flags.
    pub fn with_config(self, name: &str, text: &str) -> Self {
        let arguments = format!("{name} {}", self.arguments);
        Self { arguments, ..self }.file(name, text)
    }

    /// Kills `server`, and makes the new process use the same working directory.
    pub fn after(self, server: Server) -> Self {
        Self { dir: server.into_dir(), ..self }
    }

    /// Kills `server`, and makes the new process use the same working directory and port.
    pub fn in_place_of(self, server: Server) -> Self {
        Self { port: server.port.share(), ..self }.after(server)
    }

    /// Copies the snapshot and the AOF of `server`, where it has them, to the new directory.
    pub fn with_files_of(self, server: &Server) -> Self {
        let aof = fs::read_dir(server.path("appendonlydir")).into_iter().flatten();
        let aof = aof.map(|file| format!("appendonlydir/{}", file.unwrap().file_name().display()));
        let names = aof.chain(["dump.rdb".into()]).filter(|name| server.path(name).exists());
        names.fold(self, |launch, name| launch.bytes(&name, &fs::read(server.path(&name)).unwrap()))
    }

    pub fn program(self, program: PathBuf) -> Self {
        Self { program, ..self }
    }

    /// Runs the installed program `name` instead of Herald. Its Debian package must have the same
    /// name.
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

    /// Starts the server through the command `wrapper`, which must `exec` the server. With several
    /// calls, the first wrapper is the outermost.
    pub fn through(mut self, wrapper: &[&str]) -> Self {
        self.wrapper.extend(wrapper.iter().map(ToString::to_string));
        self
    }

    /// Runs shell commands, such as `ulimit`, in the process that then becomes the server.
    pub fn after_shell(self, commands: &str) -> Self {
        self.through(&["sh", "-c", &format!("{commands} && exec \"$@\""), "sh"])
    }

    /// Compiles the C `source`, and loads it into the server.
    pub fn preload(self, source: &[u8]) -> Self {
        let launch = self.bytes("preload.c", source);
        let (source, library) = (launch.path("preload.c"), launch.path("preload.so"));
        let mut compiler = Command::new(require_tool("cc", "gcc"));
        compiler.args(["-shared", "-fPIC", "-o"]).args([&library, &source]);
        assert!(compiler.status().unwrap().success());
        launch.env("LD_PRELOAD", library)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn expand(&self, text: &str) -> String {
        let dir = self.dir.path().to_str().unwrap();
        text.replace("{port}", &self.port.to_string()).replace("{dir}", dir)
    }

    /// Starts the server, and waits until its output says that it is ready to accept connections.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Starts a process that is expected to exit by itself, and waits for it to exit.
    #[track_caller]
    pub fn run(self) -> Exit {
        self.spawn().wait_for_exit()
    }

    /// Starts the process without waiting for it to be ready.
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

#[track_caller]
pub fn redis_8_path() -> PathBuf {
    require_peer("HERALD_TEST_REDIS_8", "redis-server", "8.8.0")
}

#[track_caller]
pub fn valkey_path() -> PathBuf {
    require_peer("HERALD_TEST_VALKEY", "valkey-server", "9.1.0")
}

/// Finds the server that the environment variable names, or fails the test and says how to get it.
#[track_caller]
fn require_peer(variable: &str, package: &str, version: &str) -> PathBuf {
    let Some(path) = env::var_os(variable).and_then(|path| fs::canonicalize(path).ok()) else {
        panic!(
            "{variable} must be the path of {package} {version}. To get it:\n  \
             micromamba create -y -p DIR -c conda-forge {package}={version}\n  \
             export {variable}=DIR/bin/{package}"
        )
    };
    path
}

/// Finds a program on the `PATH`, or fails the test and names the Debian package to install.
#[track_caller]
pub fn require_tool(name: &str, package: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let found = env::split_paths(&path).map(|dir| dir.join(name)).find(|file| file.is_file());
    let Some(found) = found else {
        panic!("{name} is not on the PATH. Install it: sudo apt-get install {package}")
    };
    found
}
