//! Writes the server log in Redis's line format, to standard output or a file, and optionally to
//! syslog. Redis's log levels map to the `log` macros as follows:
//!
//! | Redis's level | Mark | Macro |
//! |---|---|---|
//! | warning | `#` | `warn!`, `error!` |
//! | notice | `*` | `info!` |
//! | verbose | `-` | `debug!` |
//! | debug | `.` | `trace!` |

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use env_logger::Target;
use log::{Level, LevelFilter};

use crate::config::{Config, LogLevel};
use crate::os;

/// The role letter that follows the process id on each log line, as in `1234:M`.
static ROLE: AtomicU8 = AtomicU8::new(b'M');

/// Sets the role letter in log lines: `M` for a primary, `S` for a replica, `X` for a sentinel.
pub fn set_role(letter: u8) {
    ROLE.store(letter, Relaxed);
}

/// Installs the process-wide logger. Fails if the log file cannot be opened for writing.
pub fn init(config: &Config) -> io::Result<()> {
    let target = match &config.logfile {
        Some(path) => {
            let path = std::path::absolute(path)?;
            open(&path)?;
            Target::Pipe(Box::new(ReopenedFile(path)))
        }
        None => Target::Stdout,
    };
    let to_syslog = config.syslog_enabled;
    if to_syslog {
        os::logging::open_syslog(&config.syslog_ident, config.syslog_facility);
    }
    env_logger::Builder::new()
        .filter_module(env!("CARGO_CRATE_NAME"), LevelFilter::Trace)
        .target(target)
        .format(move |line, record| {
            let (mark, priority) = match record.level() {
                Level::Error | Level::Warn => ('#', libc::LOG_WARNING),
                Level::Info => ('*', libc::LOG_NOTICE),
                Level::Debug => ('-', libc::LOG_INFO),
                Level::Trace => ('.', libc::LOG_DEBUG),
            };
            let message = escape_controls(&record.args().to_string());
            if to_syslog {
                os::logging::syslog(priority, &message);
            }
            let (id, role) = (std::process::id(), char::from(ROLE.load(Relaxed)));
            writeln!(line, "{id}:{role} {} {mark} {message}", os::logging::timestamp())
        })
        .try_init()
        .map_err(io::Error::other)?;
    set_level(config.loglevel);
    Ok(())
}

pub fn set_level(level: LogLevel) {
    log::set_max_level(match level {
        LogLevel::Debug => LevelFilter::Trace,
        LogLevel::Verbose => LevelFilter::Debug,
        LogLevel::Notice => LevelFilter::Info,
        LogLevel::Warning => LevelFilter::Warn,
        LogLevel::Nothing => LevelFilter::Off,
    });
}

/// Escapes control characters, so that untrusted text cannot forge a log line or send escape
/// sequences to a terminal.
pub fn escape_controls(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

fn open(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

/// A log writer that reopens the file for every line, so that the log can be rotated at any time
/// without signalling the server.
struct ReopenedFile(PathBuf);

impl Write for ReopenedFile {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        open(&self.0)?.write(line)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_cannot_start_a_new_line() {
        assert_eq!(escape_controls("né\r\n\x1b[0m"), r"né\r\n\u{1b}[0m");
    }
}
