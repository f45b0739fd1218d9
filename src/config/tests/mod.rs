//! Tests of the `config` module through its public interface. Expected values come from Redis 7.2.

mod arguments;
mod loading;
mod properties;
mod rewriting;
mod runtime;

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

/// A temporary directory with a `redis.conf` in it.
struct Site(TempDir);

impl Site {
    fn new(config: impl AsRef<[u8]>) -> Self {
        let site = Self(TempDir::new().unwrap());
        site.write("redis.conf", config);
        site
    }

    /// Like `new`, but prepends a `dir` line for the temporary directory, so that `config` can
    /// include files by relative path.
    fn entered(config: &str) -> Self {
        let site = Self::new("");
        site.write("redis.conf", format!("dir \"{}\"\n{config}", site.root().display()));
        site
    }

    fn root(&self) -> PathBuf {
        self.0.path().canonicalize().unwrap()
    }

    fn file(&self) -> PathBuf {
        self.root().join("redis.conf")
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.root().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    fn text(&self) -> String {
        fs::read_to_string(self.file()).unwrap()
    }

    fn config(&self) -> Config {
        launch(&[self.file()]).unwrap()
    }

    fn problems(&self) -> Vec<String> {
        launch(&[self.file()]).err().expect("the config is refused")
    }
}

fn launch(arguments: &[impl Clone + Into<OsString>]) -> Result<Config, Vec<String>> {
    let Invocation::Serve(sources) =
        parse_arguments("herald-server".as_ref(), arguments.iter().cloned().map(Into::into))
    else {
        panic!("the arguments do not start a server");
    };
    load(&sources).map_err(|problems| problems.iter().map(Problem::to_string).collect())
}

fn shown(config: &Config, name: &str) -> String {
    String::from_utf8(config.value(name)).unwrap()
}

fn set(config: &Config, pairs: &[(&str, &str)]) -> Result<Config, String> {
    let pairs: Vec<_> =
        pairs.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes())).collect();
    config.with_changes(&pairs, true).map_err(|error| error.to_string())
}

/// Every directive's name and value, hidden ones included.
fn settings(config: &Config) -> Vec<(&'static str, String)> {
    let setting = |(name, _)| (name, config.value(name).escape_ascii().to_string());
    directive::spellings().map(setting).collect()
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}
