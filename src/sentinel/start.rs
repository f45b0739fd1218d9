//! Builds a sentinel from its config file.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::{Sentinel, Word};
use crate::config::{Config, Origin, SentinelLine, files};

/// Returns `None` outside Sentinel mode. An error lists every problem in the configuration.
pub fn load_sentinel(config: &Config) -> Result<Option<Sentinel>, Vec<String>> {
    let Some(lines) = &config.sentinel_lines else { return Ok(None) };
    let Some(path) = &config.file else {
        return Err(vec!["Sentinel needs config file on disk to save state. Exiting...".into()]);
    };
    let uses_tls_port = config.tls_replication && config.tls_port != 0;
    let port = if uses_tls_port { config.tls_port } else { config.port };
    let password = config.requirepass.as_deref().map(Word::from);
    let mut sentinel = Sentinel::new(port, password, fastrand::Rng::with_seed(random_seed()?));

    let lines = without_superseded(lines, path);
    let directives: Vec<_> = lines.iter().map(|line| &line.words).collect();
    let problems = sentinel.configure(&directives, &config.dir).into_iter();
    let mut problems: Vec<_> =
        problems.map(|(place, reason)| lines[place].problem(reason).to_string()).collect();
    if let Err(error) = check_writable(path) {
        let (path, reason) = (path.display(), files::describe(&error));
        problems.push(format!("Sentinel config file {path} is not writable: {reason}. Exiting..."));
    }
    if problems.is_empty() { Ok(Some(sentinel)) } else { Err(problems) }
}

/// A seed for the generator that picks this sentinel's id. It comes from the operating system,
/// because sentinels that start at the same instant in identical containers need different ids.
fn random_seed() -> Result<u64, Vec<String>> {
    getrandom::u64().map_err(|error| vec![format!("Can't draw an id for the sentinel: {error}")])
}

/// Drops a `sentinel monitor` line from an included file or the command line if the main config
/// file monitors a primary of the same name. Sentinel saves its state to the main file, so the line
/// there has the primary's current address.
fn without_superseded<'a>(lines: &'a [SentinelLine], main_file: &Path) -> Vec<&'a SentinelLine> {
    let is_in_main_file = |line: &SentinelLine| matches!(&line.origin, Origin::File { path, .. } if **path == *main_file);
    let monitored = |line: &'a SentinelLine| match &line.words[..] {
        [directive, name, ..] if directive.eq_ignore_ascii_case(b"monitor") => Some(name),
        _ => None,
    };
    let saved: HashSet<_> =
        lines.iter().filter(|line| is_in_main_file(line)).filter_map(monitored).collect();
    let is_superseded = |line| monitored(line).is_some_and(|name| saved.contains(name));
    lines.iter().filter(|line| is_in_main_file(line) || !is_superseded(line)).collect()
}

/// Checks that the config file can be rewritten. A file with no write permission is refused even
/// for root, who could write to it anyway.
fn check_writable(path: &Path) -> io::Result<()> {
    let metadata = fs::metadata(path)?;
    if !metadata.is_file() {
        return Err(io::Error::other("Not a regular file"));
    }
    if metadata.permissions().readonly() {
        return Err(io::Error::from_raw_os_error(libc::EACCES));
    }
    File::options().append(true).open(path).map(drop)
}
