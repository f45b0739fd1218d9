//! Writes the server log to standard output or a file, and optionally to syslog.
//! Redis's log levels map to the `log` macros as follows:
//!
//! | Redis's level | Mark | Macro |
//! |---|---|---|
//! | warning | `#` | `warn!`, `error!` |
//! | notice | `*` | `info!` |
//! | verbose | `-` | `debug!` |
//! | debug | `.` | `trace!` |

mod line;
mod throttle;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use env_logger::Target;
use line::Line;
use log::{Level, LevelFilter};
pub use throttle::Throttle;

use crate::config::{Config, LogFormat, LogLevel, TimestampFormat};
use crate::os;

/// The role letter that follows the process id on each log line, as in `1234:M`.
static ROLE: AtomicU8 = AtomicU8::new(b'M');

// The formats are atomics, not values behind a lock, because a forked child logs too.
static FORMAT: AtomicU8 = AtomicU8::new(LogFormat::Legacy as u8);
static TIMESTAMP_FORMAT: AtomicU8 = AtomicU8::new(TimestampFormat::Legacy as u8);

fn formats() -> (LogFormat, TimestampFormat) {
    use TimestampFormat::{Iso8601, Legacy, Milliseconds};
    let (line, time) =
        (usize::from(FORMAT.load(Relaxed)), usize::from(TIMESTAMP_FORMAT.load(Relaxed)));
    (
        [LogFormat::Legacy, LogFormat::Logfmt, LogFormat::Json][line],
        [Legacy, Iso8601, Milliseconds][time],
    )
}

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
        .format(move |output, record| {
            let (level, message) = (record.level(), &escape_controls(&record.args().to_string()));
            if to_syslog {
                os::logging::syslog(syslog_priority(level), message);
            }
            let unix_time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            let (process_id, role) = (std::process::id(), ROLE.load(Relaxed));
            let (format, timestamps) = formats();
            let line = Line { process_id, role, unix_time, level, message };
            writeln!(output, "{}", line.lay_out(format, timestamps))
        })
        .try_init()
        .map_err(io::Error::other)?;
    configure(config);
    Ok(())
}

fn syslog_priority(level: Level) -> libc::c_int {
    match level {
        Level::Error | Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_NOTICE,
        Level::Debug => libc::LOG_INFO,
        Level::Trace => libc::LOG_DEBUG,
    }
}

/// Applies the log directives that `CONFIG SET` can change.
pub fn configure(config: &Config) {
    set_level(config.loglevel);
    FORMAT.store(config.log_format as u8, Relaxed);
    TIMESTAMP_FORMAT.store(config.log_timestamp_format as u8, Relaxed);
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
