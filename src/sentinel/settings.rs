//! Global and per-primary Sentinel settings, under the names that the config file and the
//! `SENTINEL` subcommands use.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::{Host, Ms, Word, parse};

/// Upper limit on a period, about 30,000 years: long enough to mean "never", and small enough that
/// time arithmetic cannot overflow.
const MAX_PERIOD: Ms = 1_000_000_000_000_000;

/// The reason why a setting was rejected.
#[derive(Debug, PartialEq, Eq)]
pub enum Invalid {
    /// The setting's name is unknown, or it has the wrong number of values.
    Name,
    /// A value is invalid. Holds the value's zero-based index and a description of what was
    /// expected.
    Value(usize, &'static str),
    /// A script path is not an executable file. Holds the kind of script, for the error message.
    Script(&'static str),
}

/// The global settings, which apply to all monitored primaries.
#[derive(Clone, Default)]
pub struct Options {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: Option<Host>,
    /// The port to announce in hello messages. Zero means the port that this sentinel listens on.
    pub announce_port: u16,
    /// `sentinel-user` and `sentinel-pass`, for authenticating to other sentinels.
    pub credentials: Credentials,
    pub allows_script_changes: bool,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Credentials {
    pub user: Option<Word>,
    pub password: Option<Word>,
}

impl Options {
    /// Sets one option. `name` must be in lower case.
    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), Invalid> {
        match name {
            b"resolve-hostnames" => self.resolve_hostnames = yes_or_no(value)?,
            b"announce-hostnames" => self.announce_hostnames = yes_or_no(value)?,
            b"announce-ip" if value.is_empty() => self.announce_ip = None,
            b"announce-ip" => {
                let host = Host::parse(value).ok_or(Invalid::Value(0, "an address or a name"))?;
                self.announce_ip = Some(host);
            }
            b"announce-port" => {
                self.announce_port = parse(value).ok_or(Invalid::Value(0, "a port number"))?;
            }
            b"sentinel-user" => self.credentials.user = unless_empty(value),
            b"sentinel-pass" => self.credentials.password = unless_empty(value),
            b"deny-scripts-reconfig" => self.allows_script_changes = !yes_or_no(value)?,
            _ => return Err(Invalid::Name),
        }
        Ok(())
    }

    /// Returns the name and value of each option that `SENTINEL CONFIG SET` can change.
    pub fn changeable(&self) -> [(&'static str, Vec<u8>); 6] {
        let text = |word: &Option<Word>| word.as_deref().unwrap_or_default().to_vec();
        let announce_ip = self.announce_ip.as_ref().map(Host::to_string).unwrap_or_default();
        [
            ("resolve-hostnames", yes_if(self.resolve_hostnames).into()),
            ("announce-hostnames", yes_if(self.announce_hostnames).into()),
            ("announce-ip", announce_ip.into()),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", text(&self.credentials.user)),
            ("sentinel-pass", text(&self.credentials.password)),
        ]
    }
}

/// The settings of one monitored primary, which `SENTINEL SET` changes.
#[derive(Clone)]
pub struct Policy {
    pub quorum: usize,
    pub down_after: Ms,
    pub failover_timeout: Ms,
    pub parallel_syncs: usize,
    /// How long a restarted primary may spend loading before it is marked SDOWN. Zero means no
    /// limit.
    pub reboot_down_after: Ms,
    /// `auth-user` and `auth-pass`, for authenticating to the primary and its replicas.
    pub credentials: Credentials,
    pub notification_script: Option<Word>,
    pub reconfiguration_script: Option<Word>,
    /// Maps a command's standard name, in upper case, to the name that `sentinel rename-command`
    /// gives it for this primary.
    pub renamed_commands: BTreeMap<Vec<u8>, Word>,
}

impl Policy {
    pub(super) fn new(quorum: usize, timing: &Timing) -> Self {
        Self {
            quorum,
            down_after: timing.default_down_after,
            failover_timeout: timing.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: 0,
            credentials: Credentials::default(),
            notification_script: None,
            reconfiguration_script: None,
            renamed_commands: BTreeMap::new(),
        }
    }

    /// Sets one option. `name` must be in lower case. Relative script paths are checked against
    /// `dir`.
    pub fn set(&mut self, name: &[u8], values: &[&[u8]], dir: &Path) -> Result<(), Invalid> {
        match (name, values) {
            (b"quorum", [value]) => self.quorum = count(value)?,
            (b"parallel-syncs", [value]) => self.parallel_syncs = count(value)?,
            (b"down-after-milliseconds", [value]) => self.down_after = period(value)?,
            (b"failover-timeout", [value]) => self.failover_timeout = period(value)?,
            (b"master-reboot-down-after-period" | b"primary-reboot-down-after-period", [value]) => {
                self.reboot_down_after = number(value, 0..=MAX_PERIOD, "milliseconds, or zero")?;
            }
            (b"auth-user", [value]) => self.credentials.user = unless_empty(value),
            (b"auth-pass", [value]) => self.credentials.password = unless_empty(value),
            (b"notification-script", [path]) => {
                self.notification_script = script(dir, path, "Notification")?;
            }
            (b"client-reconfig-script", [path]) => {
                self.reconfiguration_script = script(dir, path, "Client reconfiguration")?;
            }
            (b"rename-command", [from, to]) => self.rename(from, to)?,
            _ => return Err(Invalid::Name),
        }
        Ok(())
    }

    fn rename(&mut self, from: &[u8], to: &[u8]) -> Result<(), Invalid> {
        if let Some(place) = [from, to].iter().position(|name| name.is_empty()) {
            return Err(Invalid::Value(place, "the name of a command"));
        }
        if from.eq_ignore_ascii_case(to) {
            self.renamed_commands.remove(&from.to_ascii_uppercase());
        } else {
            self.renamed_commands.insert(from.to_ascii_uppercase(), to.into());
        }
        Ok(())
    }
}

/// Declares [`Timing`] from a list of `field: "SENTINEL DEBUG name" = default` entries.
macro_rules! define_timing {
    ($($field:ident: $name:literal = $default:expr,)*) => {
        /// Sentinel's periods and timeouts, in milliseconds. Only `SENTINEL DEBUG` changes them.
        #[derive(Clone)]
        pub struct Timing {
            $(pub $field: Ms,)*
        }

        impl Default for Timing {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Timing {
            pub fn all(&self) -> Vec<(&'static str, Ms)> {
                vec![$(($name, self.$field),)*]
            }

            /// Sets one period by its `SENTINEL DEBUG` name, which must be in upper case.
            pub fn set(&mut self, name: &str, value: &[u8]) -> Result<(), Invalid> {
                match name {
                    $($name => self.$field = period(value)?,)*
                    _ => return Err(Invalid::Name),
                }
                Ok(())
            }
        }
    };
}

define_timing! {
    info_period: "INFO-PERIOD" = 10_000,
    ping_period: "PING-PERIOD" = 1000,
    ask_period: "ASK-PERIOD" = 1000,
    hello_period: "PUBLISH-PERIOD" = 2000,
    default_down_after: "DEFAULT-DOWN-AFTER" = 30_000,
    default_failover_timeout: "DEFAULT-FAILOVER-TIMEOUT" = 180_000,
    tilt_trigger: "TILT-TRIGGER" = 2000,
    tilt_period: "TILT-PERIOD" = 30_000,
    reconfiguration_timeout: "SLAVE-RECONF-TIMEOUT" = 10_000,
    min_connection_age: "MIN-LINK-RECONNECT-PERIOD" = 15_000,
    election_timeout: "ELECTION-TIMEOUT" = 10_000,
    script_timeout: "SCRIPT-MAX-RUNTIME" = 60_000,
    script_retry_delay: "SCRIPT-RETRY-DELAY" = 30_000,
}

pub fn yes_if(is_set: bool) -> &'static str {
    if is_set { "yes" } else { "no" }
}

fn yes_or_no(value: &[u8]) -> Result<bool, Invalid> {
    let is_meant = |answer: &bool| value.eq_ignore_ascii_case(yes_if(*answer).as_bytes());
    [true, false].into_iter().find(is_meant).ok_or(Invalid::Value(0, "yes or no"))
}

fn unless_empty(value: &[u8]) -> Option<Word> {
    (!value.is_empty()).then(|| value.into())
}

fn number(text: &[u8], range: RangeInclusive<i64>, expected: &'static str) -> Result<i64, Invalid> {
    parse(text).filter(|number| range.contains(number)).ok_or(Invalid::Value(0, expected))
}

fn count(value: &[u8]) -> Result<usize, Invalid> {
    Ok(number(value, 1..=i32::MAX.into(), "a number above zero")? as usize)
}

fn period(value: &[u8]) -> Result<Ms, Invalid> {
    number(value, 1..=MAX_PERIOD, "milliseconds, above zero")
}

fn script(dir: &Path, path: &[u8], kind: &'static str) -> Result<Option<Word>, Invalid> {
    let is_executable = dir
        .join(OsStr::from_bytes(path))
        .metadata()
        .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0);
    if is_executable || path.is_empty() {
        Ok(unless_empty(path))
    } else {
        Err(Invalid::Script(kind))
    }
}
