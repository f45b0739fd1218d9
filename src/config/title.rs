//! Expands `proc-title-template` into the process title.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::Config;

impl Config {
    pub fn process_title(&self, program: &[u8]) -> Vec<u8> {
        let path = |path: &Option<PathBuf>, absent: &[u8]| {
            path.as_ref().map_or(absent, |path| path.as_os_str().as_bytes()).to_vec()
        };
        let value_of = |name: &[u8]| match name {
            b"title" => program.to_vec(),
            b"listen-addr" => {
                match [self.port, self.tls_port].into_iter().find(|&port| port != 0) {
                    Some(port) => {
                        format!("{}:{port}", self.bind.first().map_or("*", String::as_str)).into()
                    }
                    None => [b"unixsocket:", &path(&self.unixsocket, b"")[..]].concat(),
                }
            }
            b"server-mode" if self.cluster_enabled => b"[cluster]".into(),
            b"server-mode" if self.sentinel_lines.is_some() => b"[sentinel]".into(),
            b"config-file" => path(&self.file, b"-"),
            b"port" => self.port.to_string().into(),
            b"tls-port" => self.tls_port.to_string().into(),
            b"unixsocket" => path(&self.unixsocket, b""),
            _ => Vec::new(),
        };
        let (mut title, mut rest) = (Vec::new(), &self.proc_title_template[..]);
        while let Some(open) = memchr::memchr(b'{', rest) {
            title.extend_from_slice(&rest[..open]);
            rest = &rest[open + 1..];
            if let Some(after) = rest.strip_prefix(b"{") {
                title.push(b'{');
                rest = after;
            } else if let Some(close) = memchr::memchr(b'}', rest) {
                title.extend(value_of(&rest[..close]));
                rest = &rest[close + 1..];
            }
        }
        title.extend_from_slice(rest);
        title.trim_ascii().into()
    }
}
