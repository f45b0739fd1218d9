//! Lays out one log line, in the format that `log-format` and `log-timestamp-format` select.

use std::time::Duration;

use log::Level;

use crate::config::{LogFormat, TimestampFormat};
use crate::os::logging::local_time;

pub struct Line<'a> {
    pub process_id: u32,
    /// `M` for a primary, `S` for a replica, or `X` for a sentinel.
    pub role: u8,
    pub unix_time: Duration,
    pub level: Level,
    /// The message, with its control characters already escaped.
    pub message: &'a str,
}

impl Line<'_> {
    pub fn lay_out(&self, format: LogFormat, timestamps: TimestampFormat) -> String {
        let (id, time) = (self.process_id, timestamp(self.unix_time, timestamps));
        let (mark, level) = match self.level {
            Level::Error | Level::Warn => ('#', "warning"),
            Level::Info => ('*', "notice"),
            Level::Debug => ('-', "verbose"),
            Level::Trace => ('.', "debug"),
        };
        let role = match self.role {
            b'S' => "replica",
            b'X' => "sentinel",
            _ => "primary",
        };
        let quoted = || self.message.replace('\\', r"\\").replace('"', r#"\""#);
        match format {
            LogFormat::Legacy => {
                format!("{id}:{} {time} {mark} {}", char::from(self.role), self.message)
            }
            LogFormat::Logfmt => format!(
                r#"pid={id} role={role} timestamp="{time}" level={level} message="{}""#,
                quoted()
            ),
            LogFormat::Json => format!(
                r#"{{"pid":{id},"role":"{role}","timestamp":"{time}","level":"{level}","message":"{}"}}"#,
                quoted()
            ),
        }
    }
}

fn timestamp(unix_time: Duration, format: TimestampFormat) -> String {
    const MONTHS: [&str; 12] =
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let local = local_time(unix_time.as_secs());
    let (day, month, year) = (local.tm_mday, local.tm_mon as usize, local.tm_year + 1900);
    let (hour, minute, second) = (local.tm_hour, local.tm_min, local.tm_sec);
    let clock = format!("{hour:02}:{minute:02}:{second:02}.{:03}", unix_time.subsec_millis());
    match format {
        TimestampFormat::Legacy => format!("{day:02} {} {year} {clock}", MONTHS[month]),
        TimestampFormat::Iso8601 => {
            let sign = if local.tm_gmtoff < 0 { '-' } else { '+' };
            let offset_minutes = local.tm_gmtoff.abs() / 60;
            let zone = format!("{sign}{:02}:{:02}", offset_minutes / 60, offset_minutes % 60);
            format!("{year}-{:02}-{day:02}T{clock}{zone}", month + 1)
        }
        TimestampFormat::Milliseconds => unix_time.as_millis().to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_cannot_end_its_field() {
        let unix_time = Duration::from_millis(1500);
        let line =
            Line { process_id: 7, role: b'S', unix_time, level: Level::Info, message: r#"a\"b"# };
        assert_eq!(
            line.lay_out(LogFormat::Json, TimestampFormat::Milliseconds),
            r#"{"pid":7,"role":"replica","timestamp":"1500","level":"notice","message":"a\\\"b"}"#
        );
        assert_eq!(
            line.lay_out(LogFormat::Logfmt, TimestampFormat::Milliseconds),
            r#"pid=7 role=replica timestamp="1500" level=notice message="a\\\"b""#
        );
    }
}
