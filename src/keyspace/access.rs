//! The 24 access bits of each key, which eviction, `OBJECT IDLETIME` and `OBJECT FREQ` read.
//!
//! As in Redis, under an LFU `maxmemory-policy` the bits hold the minute of the last access (16
//! bits) and a logarithmic access counter (8 bits). Under an LRM policy they hold the second of
//! the last change, and under any other policy the second of the last access.

use super::{Entry, Keyspace};
use crate::config::{Config, EvictionOrder};
use crate::types::table::hash_bytes;

const SECONDS_MASK: u32 = (1 << 24) - 1;
/// The LFU counter of a new key, as in Redis. At zero, a new key would be the first to be evicted.
const FRESH_COUNT: u8 = 5;

/// What a key's access bits record: the time of the last access (LRU), the time of the last change
/// (LRM), or an access counter (LFU).
#[derive(Clone, Copy)]
pub enum Policy {
    Recency,
    LastChange,
    Frequency { log_factor: u32, decay_minutes: u32 },
}

/// A key's LRU idle time or LFU counter, in the form that RDB files and `RESTORE` carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u8),
}

fn seconds(now_ms: i64) -> u32 {
    (now_ms / 1000) as u32 & SECONDS_MASK
}

fn minutes(now_ms: i64) -> u16 {
    (now_ms / 60_000) as u16
}

/// Packs the current minute and an LFU counter into access bits.
fn with_count(count: u8, now_ms: i64) -> u32 {
    u32::from(minutes(now_ms)) << 8 | u32::from(count)
}

/// The LFU counter in `access`, reduced by one for every `decay_minutes` since the last access.
fn decayed_count(access: u32, decay_minutes: u32, now_ms: i64) -> u8 {
    let idle_minutes = minutes(now_ms).wrapping_sub((access >> 8) as u16);
    let periods = u32::from(idle_minutes).checked_div(decay_minutes).unwrap_or(0);
    (access & 0xff).saturating_sub(periods) as u8
}

impl Policy {
    pub fn new(config: &Config) -> Self {
        match config.maxmemory_policy.order() {
            Some(EvictionOrder::Lfu) => Self::Frequency {
                log_factor: config.lfu_log_factor,
                decay_minutes: config.lfu_decay_time,
            },
            Some(EvictionOrder::Lrm) => Self::LastChange,
            _ => Self::Recency,
        }
    }

    /// The access bits of a newly created key.
    #[inline]
    pub fn fresh(self, now_ms: i64) -> u32 {
        match self {
            Self::Recency | Self::LastChange => seconds(now_ms),
            Self::Frequency { .. } => with_count(FRESH_COUNT, now_ms),
        }
    }

    /// The access bits of a key loaded from an RDB file or by `RESTORE`. An idle time is useless
    /// under LFU and a counter is useless under LRU, so in those cases the key is treated as new.
    #[inline]
    pub fn restored(self, usage: Option<Usage>, now_ms: i64) -> u32 {
        match (self, usage) {
            (Self::Recency | Self::LastChange, Some(Usage::IdleSeconds(idle))) => {
                // Cap the idle time at half the range of the 24-bit clock, so that the key can keep
                // ageing before its idle time wraps to zero.
                let idle = idle.min(u64::from(SECONDS_MASK / 2)) as u32;
                seconds(now_ms).wrapping_sub(idle) & SECONDS_MASK
            }
            (Self::Frequency { .. }, Some(Usage::Frequency(count))) => with_count(count, now_ms),
            _ => self.fresh(now_ms),
        }
    }

    /// The new access bits of a key that has just been accessed. The LFU counter follows Redis's
    /// formula: the higher the counter, the less likely an access is to increment it.
    #[inline]
    pub fn touched(self, access: u32, now_ms: i64, rng: &mut fastrand::Rng) -> u32 {
        let (log_factor, decay_minutes) = match self {
            Self::Recency => return seconds(now_ms),
            Self::LastChange => return access,
            Self::Frequency { log_factor, decay_minutes } => (log_factor, decay_minutes),
        };
        let count = decayed_count(access, decay_minutes, now_ms);
        let odds = u64::from(count.saturating_sub(FRESH_COUNT)) * u64::from(log_factor);
        with_count(count.saturating_add((rng.u64(..=odds) == 0).into()), now_ms)
    }
}

impl Keyspace {
    pub fn usage(&self, entry: &Entry) -> Usage {
        let idle = || Usage::IdleSeconds(self.idle_seconds(entry).unwrap_or(0).into());
        self.frequency(entry).map_or_else(idle, Usage::Frequency)
    }

    /// Sets a key's idle time or LFU counter. Does nothing if the key does not exist.
    pub fn set_usage(&mut self, key: &[u8], usage: Usage) {
        let access = self.access.restored(Some(usage), self.now_ms);
        if let Some(location) = self.db().locate(hash_bytes(key), key) {
            self.db_mut().at(location).set_access(access);
        }
    }

    /// Under an LRM policy, restarts the idle time of a key that has been changed.
    #[inline]
    pub(super) fn note_change_time(&mut self, key: &[u8]) {
        if let Policy::LastChange = self.access {
            self.set_usage(key, Usage::IdleSeconds(0));
        }
    }

    /// The seconds since the key was last accessed, or under an LRM policy last changed. `None`
    /// under an LFU policy, which does not track idle time.
    pub fn idle_seconds(&self, entry: &Entry) -> Option<u32> {
        let idle = seconds(self.now_ms).wrapping_sub(entry.access()) & SECONDS_MASK;
        matches!(self.access, Policy::Recency | Policy::LastChange).then_some(idle)
    }

    /// The key's LFU counter after decay. `None` unless `maxmemory-policy` is an LFU policy.
    pub fn frequency(&self, entry: &Entry) -> Option<u8> {
        let Policy::Frequency { decay_minutes, .. } = self.access else { return None };
        Some(decayed_count(entry.access(), decay_minutes, self.now_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_grows_logarithmically_and_decays_by_the_minute() {
        let policy = Policy::Frequency { log_factor: 10, decay_minutes: 1 };
        let mut rng = fastrand::Rng::with_seed(14);
        let access =
            (0..100_000).fold(policy.fresh(0), |access, _| policy.touched(access, 0, &mut rng));
        let count = decayed_count(access, 1, 0);
        assert!((125..160).contains(&count), "{count}");
        assert_eq!(decayed_count(access, 1, 3 * 60_000), count - 3);
    }
}
