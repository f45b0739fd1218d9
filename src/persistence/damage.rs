//! What a load does about a damaged file: cuts the AOF's end off if the config allows, or else says
//! how to repair the file.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use log::warn;

use super::aof::{self, Ending, cut};
use super::rdb;
use crate::config::Config;

/// When at least this many bytes are truncated from the AOF, they are saved to a separate file. A
/// crash rarely leaves so long a partial write. The cause may instead be a corrupt length field,
/// which makes the valid commands after it look like one unfinished command.
const SUSPICIOUS_TRUNCATION_LEN: u64 = 4096;

pub struct TailPolicy {
    may_truncate: bool,
    max_corrupt_len: u64,
    /// Whether a tail that start-up would cut off is left as it is.
    pub is_read_only: bool,
    manifest: PathBuf,
}

/// The path as one word of a shell command.
fn shell_word(path: &Path) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"/._-+@:,".contains(byte);
    let bytes = path.as_os_str().as_bytes();
    let escaped = || bytes.escape_ascii().to_string();
    if bytes.iter().all(is_plain) { escaped() } else { format!("$'{}'", escaped()) }
}

/// The error and, if the file is damaged, what can be done about that.
pub fn describe_snapshot_error(problem: rdb::Error, path: &Path) -> String {
    if !problem.is_damage() {
        return problem.to_string();
    }
    format!(
        "{problem}. A snapshot cannot be repaired. To see what it holds before that point, run: \
         herald-server --check-rdb {}",
        shell_word(path)
    )
}

impl TailPolicy {
    pub fn new(config: &Config) -> Self {
        Self {
            may_truncate: config.aof_load_truncated,
            max_corrupt_len: config.aof_load_corrupt_tail_max_size as u64,
            is_read_only: false,
            manifest: aof::manifest_path(config),
        }
    }

    /// Deals with how one of the AOF's files ends. Only the last file may be cut.
    pub fn apply(
        &self,
        ending: Ending,
        path: &Path,
        len: u64,
        is_last: bool,
    ) -> Result<(), String> {
        let (valid_len, problem, is_corrupt) = match ending {
            Ending::Clean => return Ok(()),
            Ending::Truncated { valid_len } => {
                let problem = format!(
                    "Unexpected end of file reading the append only file, after offset {valid_len}"
                );
                (valid_len, problem, false)
            }
            Ending::Damaged { valid_len, offset } => {
                let problem =
                    format!("Bad file format reading the append only file, at offset {offset}");
                (valid_len, problem, true)
            }
        };
        let tail_len = len.saturating_sub(valid_len);
        if !is_last {
            let kind = if is_corrupt { "damaged" } else { "truncated" };
            return Err(format!(
                "{problem}, and the {kind} file is not the last file. Restore a backup. Or, to give up \
                 the last {tail_len} bytes of this file and keep the later files, run: \
                 herald-server --check-aof --fix {}",
                shell_word(path)
            ));
        }
        let (is_allowed, directive, value) = if is_corrupt {
            let is_allowed = (1..=self.max_corrupt_len).contains(&tail_len);
            (is_allowed, "aof-load-corrupt-tail-max-size", tail_len.to_string())
        } else {
            (self.may_truncate || self.is_read_only, "aof-load-truncated", "yes".into())
        };
        if !is_allowed {
            let target = shell_word(if self.manifest.exists() { &self.manifest } else { path });
            return Err(format!(
                "{problem}. To give up the last {tail_len} bytes, set {directive} {value}, or run: \
                 herald-server --check-aof --fix {target}"
            ));
        }
        if self.is_read_only {
            return Ok(());
        }
        let reason = if is_corrupt { "allows that" } else { "is enabled" };
        warn!("{}: {problem}. Truncating it there, because {directive} {reason}", path.display());
        let aside = if is_corrupt {
            cut::discard_tail(path, valid_len).map(Some)
        } else {
            let aside =
                (tail_len >= SUSPICIOUS_TRUNCATION_LEN).then(|| cut::keep_tail(path, valid_len));
            aside.transpose().and_then(|aside| cut::truncate(path, valid_len).map(|()| aside))
        };
        if let Some(aside) = aside.map_err(|error| format!("{problem}: {error}"))? {
            warn!("The bytes that were cut off are in {}", aside.display());
        }
        Ok(())
    }
}
