//! Builds a [`Config`] from the config file, standard input and command-line options.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::sync::Arc;

use super::directive::{self, Directive};
use super::files::{self, MAX_FILE_BYTES};
use super::kinds::{Arity, Reason, Word};
use super::table::Statement;
use super::{Config, Origin, Problem, Sources};
use crate::text::words::split;

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_INCLUDED_FILES: usize = 10_000;
const MAX_PROBLEMS: usize = 100;

const SENTINEL_PORT: u16 = 26379;

const UNBALANCED_QUOTES: &str = "Unbalanced quotes in configuration line";

/// A `rename-command` line. Whether the command exists is checked later, by the command table.
#[derive(Clone)]
pub struct Rename {
    pub from: Vec<u8>,
    /// The command's new name. An empty name disables the command.
    pub to: Vec<u8>,
    pub origin: Origin,
}

/// A `user` line. Its rules are not checked here; the `acl` module parses them later.
#[derive(Clone)]
pub struct UserLine {
    pub name: Word,
    pub rules: Vec<Word>,
    pub origin: Origin,
}

/// A `sentinel` line, without the leading `sentinel` word. The Sentinel code parses `words` later.
#[derive(Clone)]
pub struct SentinelLine {
    pub words: Vec<Word>,
    pub origin: Origin,
}

impl SentinelLine {
    pub fn problem(&self, reason: Reason) -> Problem {
        let line = [b"sentinel ", &self.words.join(&b' ')[..]].concat();
        Problem::in_line(self.origin.clone(), &line, reason)
    }
}

/// Reads the configuration from `sources`, or returns the problems found in it. Loading has no side
/// effects; for example, a `dir` line does not change the working directory.
pub fn load(sources: &Sources) -> Result<Config, Vec<Problem>> {
    let mut loader = Loader::new(defaults(sources.is_sentinel));
    if let Some(path) = &sources.file {
        let path = path::absolute(path).unwrap_or_else(|_| path.clone());
        match File::open(&path).and_then(|file| loader.config.read_main_file(file)) {
            Ok(text) => loader.read_file(&path, &text),
            Err(error) => loader.report_unreadable(&path, &error),
        }
        loader.config.file = Some(path);
    }
    if sources.standard_input {
        match files::read(io::stdin()) {
            Ok(text) => loader.read_lines(&text, &|line| Origin::StandardInput { line }),
            Err(error) => loader.report_unreadable(Path::new("-"), &error),
        }
    }
    loader.read_lines(&sources.options, &|_| Origin::CommandLine);
    loader.finish()
}

impl Config {
    /// Reads the main config file, which a sentinel may have been overwriting when it crashed.
    pub(super) fn read_main_file(&self, file: File) -> io::Result<Vec<u8>> {
        if self.sentinel_lines.is_some() { super::in_place::read(file) } else { files::read(file) }
    }
}

fn defaults(is_sentinel: bool) -> Config {
    let mut config = Config::default();
    if is_sentinel {
        (config.port, config.protected_mode) = (SENTINEL_PORT, false);
        config.sentinel_lines = Some(Vec::new());
    }
    config
}

/// The configuration that the `running` server would have after a restart if its config file at
/// `path` contained `text`. Bad lines are ignored.
pub fn preview(running: &Config, path: &Path, text: &[u8]) -> Config {
    let mut config = defaults(running.sentinel_lines.is_some());
    config.dir.clone_from(&running.launch_dir);
    let mut loader = Loader::new(config);
    loader.read_file(path, text);
    loader.config
}

struct Loader {
    config: Config,
    problems: Vec<Problem>,
    /// The canonical paths of the files being read, outermost first. Used to detect include cycles
    /// and to limit the nesting depth.
    open_files: Vec<PathBuf>,
    included_files: usize,
    included_bytes: usize,
}

impl Loader {
    fn new(config: Config) -> Self {
        Self {
            config,
            problems: Vec::new(),
            open_files: Vec::new(),
            included_files: 0,
            included_bytes: 0,
        }
    }

    fn finish(mut self) -> Result<Config, Vec<Problem>> {
        if self.has_given_up() {
            self.problems.push(Problem::general("Too many problems; the rest was not read"));
        }
        if self.config.cluster_enabled {
            self.config.databases = 1;
            if self.config.replicaof.is_some() {
                self.problems
                    .push(Problem::general("replicaof directive not allowed in cluster mode"));
            }
            if self.config.sentinel_lines.is_some() {
                self.problems.push(Problem::general("A sentinel cannot be a cluster node"));
            }
        }
        let rule_count = self.config.pubsub_history.len() + self.config.pubsub_shared_history.len();
        if self.config.sentinel_lines.is_some() && rule_count > 0 {
            self.problems.push(Problem::general("pubsub-history is not allowed in sentinel mode"));
        }
        if self.problems.is_empty() { Ok(self.config) } else { Err(self.problems) }
    }

    fn has_given_up(&self) -> bool {
        self.problems.len() >= MAX_PROBLEMS
    }

    fn report_unreadable(&mut self, path: &Path, error: &io::Error) {
        self.problems.push(Problem::general(unreadable(path, error)));
    }

    fn read_file(&mut self, path: &Path, text: &[u8]) {
        self.open_files.push(identity(path));
        let path: Arc<Path> = path.into();
        self.read_lines(text, &|line| Origin::File { path: path.clone(), line });
        self.open_files.pop();
    }

    fn read_lines(&mut self, text: &[u8], origin: &dyn Fn(usize) -> Origin) {
        for (number, line) in (1..).zip(files::lines(text)) {
            if self.has_given_up() {
                return;
            }
            if let Err(reason) = self.read_line(line, origin(number)) {
                self.problems.push(Problem::in_line(origin(number), line, reason));
            }
        }
    }

    fn read_line(&mut self, line: &[u8], origin: Origin) -> Result<(), Reason> {
        if !files::is_significant(line) {
            return Ok(());
        }
        let words = split(line).map_err(|_| UNBALANCED_QUOTES)?;
        let Some((name, arguments)) = words.split_first() else { return Ok(()) };
        if let Some((_, directive)) = directive::find(name) {
            return self.set(directive, arguments);
        }
        match (Statement::find(name), arguments) {
            (Some(Statement::Include), [pattern]) => self.include(OsStr::from_bytes(pattern)),
            (Some(Statement::RenameCommand), [from, to]) => {
                let rename = Rename { from: from.clone(), to: to.clone(), origin };
                self.config.renamed_commands.push(rename);
                Ok(())
            }
            (Some(Statement::User), [name, rules @ ..]) => {
                self.config.users.push(UserLine {
                    name: name.clone(),
                    rules: rules.into(),
                    origin,
                });
                Ok(())
            }
            // A bare `sentinel` line comes from the `--sentinel` option, which has already set the
            // mode.
            (Some(Statement::Sentinel), []) => Ok(()),
            (Some(Statement::Sentinel), words) => {
                let lines = self.config.sentinel_lines.as_mut();
                let lines = lines.ok_or("sentinel directive while not in sentinel mode")?;
                lines.push(SentinelLine { words: words.into(), origin });
                Ok(())
            }
            (Some(Statement::Refused(reason)), _) => Err(reason.into()),
            _ => Err("Bad directive or wrong number of arguments".into()),
        }
    }

    fn set(&mut self, directive: &'static Directive, arguments: &[Word]) -> Result<(), Reason> {
        match arguments {
            [list] if directive.setting.arity() == Arity::List && !list.is_empty() => {
                directive.add(&mut self.config, &split(list).map_err(|_| UNBALANCED_QUOTES)?)
            }
            _ => directive.add(&mut self.config, arguments),
        }
    }

    fn include(&mut self, pattern: &OsStr) -> Result<(), Reason> {
        if self.open_files.len() > MAX_INCLUDE_DEPTH {
            return Err(format!("Includes are nested more than {MAX_INCLUDE_DEPTH} deep").into());
        }
        let paths = files::expand(&self.config.dir, pattern.as_ref(), MAX_INCLUDED_FILES)
            .map_err(|error| unreadable(pattern.as_ref(), &error))?;
        paths
            .iter()
            .filter(|path| path.as_os_str() != "/dev/null")
            .try_for_each(|path| self.include_file(path))
    }

    fn include_file(&mut self, path: &Path) -> Result<(), Reason> {
        if self.open_files.contains(&identity(path)) {
            return Err(format!("Config file '{}' includes itself", path.display()).into());
        }
        let text = files::read_regular(path).map_err(|error| unreadable(path, &error))?;
        self.included_files += 1;
        self.included_bytes += text.len();
        if self.included_files > MAX_INCLUDED_FILES || self.included_bytes > MAX_FILE_BYTES {
            let limits = format!("{MAX_INCLUDED_FILES} files or {} MB", MAX_FILE_BYTES >> 20);
            return Err(format!("Includes add up to more than {limits}").into());
        }
        self.read_file(path, &text);
        Ok(())
    }
}

fn identity(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.into())
}

fn unreadable(path: &Path, error: &io::Error) -> String {
    format!("Fatal error, can't open config file '{}': {}", path.display(), files::describe(error))
}
