//! The list of all benchmark scenarios, each with its report group and its performance target.

use std::time::Duration;

use anyhow::{Result, bail};

use crate::cache::{self, Figure};
use crate::fanout::{Fanout, Subscription};
use crate::groups::Sharing;
use crate::keys::KeyShape;
use crate::memory::Memory;
use crate::overload::Overload;
use crate::requests::Requests;
use crate::scale::Job;
use crate::scenario::{Group, Scenario, Target, Workload};
use crate::snapshot::Step;
use crate::steady::Steady;
use crate::units::Unit;

const FANOUT: Group =
    Group { name: "fanout", heading: "Server CPU per delivery", unit: Unit::Nanoseconds };
const LOADS: Group =
    Group { name: "traffic", heading: "Server CPU per delivery", unit: Unit::Nanoseconds };
const CONNECTIONS: Group =
    Group { name: "traffic", heading: "Server CPU per client", unit: Unit::Nanoseconds };
const BESIDE_FANOUT: Group =
    Group { name: "traffic", heading: "A bystander's `PING`, p99", unit: Unit::Nanoseconds };
const GROUPS: Group =
    Group { name: "groups", heading: "Server CPU per delivery", unit: Unit::Nanoseconds };
const HISTORY: Group =
    Group { name: "history", heading: "Server CPU per delivery", unit: Unit::Nanoseconds };
const REQUESTS: Group =
    Group { name: "requests", heading: "Server CPU per request", unit: Unit::Nanoseconds };
const SCALE: Group = Group { name: "scale", heading: "Slowest reply", unit: Unit::Nanoseconds };
const SNAPSHOTS: Group = Group { name: "snapshots", heading: "Time", unit: Unit::Nanoseconds };
const SENTINEL: Group =
    Group { name: "sentinel", heading: "Time without a primary", unit: Unit::Nanoseconds };
const CLUSTER: Group =
    Group { name: "cluster", heading: "CPU of three nodes per message", unit: Unit::Nanoseconds };
const ALARMS: Group =
    Group { name: "cluster", heading: "False suspicions of a node", unit: Unit::Count };
const CACHE: Group =
    Group { name: "cache", heading: "Misses in 1,000 skewed reads", unit: Unit::Count };
const MEMORY: Group = Group { name: "memory", heading: "Resident memory", unit: Unit::Bytes };
const BACKLOG: Group = Group { name: "stress", heading: "Largest backlog", unit: Unit::Bytes };
const EVICTION: Group =
    Group { name: "stress", heading: "Largest `used_memory`", unit: Unit::Bytes };
const EXPIRY: Group =
    Group { name: "stress", heading: "Keys left over, of 1,000 written", unit: Unit::Count };
const BYSTANDER: Group =
    Group { name: "stress", heading: "A bystander's `PING`, p99", unit: Unit::Nanoseconds };

pub static SCENARIOS: &[Scenario] = &[
    Scenario {
        group: &FANOUT,
        name: "1-single",
        description: "1 subscriber, one message at a time",
        workload: Workload::Fanout(Fanout::new(1, 1)),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &FANOUT,
        name: "100-single",
        description: "100 subscribers, one message at a time",
        workload: Workload::Fanout(Fanout::new(100, 1)),
        target: Some(Target::RatioAtLeast(1.2)),
    },
    Scenario {
        group: &FANOUT,
        name: "1000-single",
        description: "1,000 subscribers, one message at a time",
        workload: Workload::Fanout(Fanout::new(1000, 1)),
        target: Some(Target::RatioAtLeast(1.3)),
    },
    Scenario {
        group: &FANOUT,
        name: "1-batched",
        description: "1 subscriber, batches of 128",
        workload: Workload::Fanout(Fanout::new(1, 128)),
        target: Some(Target::RatioAtLeast(2.4)),
    },
    Scenario {
        group: &FANOUT,
        name: "100-batched",
        description: "100 subscribers, batches of 128",
        workload: Workload::Fanout(Fanout::new(100, 128)),
        target: Some(Target::RatioAtLeast(2.8)),
    },
    Scenario {
        group: &FANOUT,
        name: "1000-batched",
        description: "1,000 subscribers, batches of 128",
        workload: Workload::Fanout(Fanout::new(1000, 128)),
        target: Some(Target::RatioAtLeast(2.8)),
    },
    Scenario {
        group: &FANOUT,
        name: "100-large",
        description: "100 subscribers, 16 KiB, batches of 8",
        workload: Workload::Fanout(Fanout { message_bytes: 16 * 1024, ..Fanout::new(100, 8) }),
        target: Some(Target::RatioAtLeast(2.3)),
    },
    Scenario {
        group: &FANOUT,
        name: "patterns-prefix",
        description: "1 subscriber, batches of 128, beside 10,000 patterns `tenant.N.*`",
        workload: beside_idle_patterns("tenant.N.*"),
        target: Some(Target::RatioAtLeast(300.0)),
    },
    Scenario {
        group: &FANOUT,
        name: "patterns-suffix",
        description: "1 subscriber, batches of 128, beside 10,000 patterns `*.tenantN`",
        workload: beside_idle_patterns("*.tenantN"),
        target: Some(Target::RatioAtLeast(300.0)),
    },
    Scenario {
        group: &FANOUT,
        name: "patterns-inner",
        description: "1 subscriber, batches of 128, beside 10,000 patterns `*:tenantN:*`",
        workload: beside_idle_patterns("*:tenantN:*"),
        target: Some(Target::RatioAtLeast(300.0)),
    },
    Scenario {
        group: &FANOUT,
        name: "100-interleaved",
        description: "100 subscribers on 4 interleaved channels, batches of 128",
        workload: Workload::Fanout(Fanout { channels: 4, ..Fanout::new(100, 128) }),
        target: None,
    },
    Scenario {
        group: &FANOUT,
        name: "100-matching",
        description: "100 subscribers on a matching pattern, batches of 128",
        workload: Workload::Fanout(Fanout {
            subscription: Subscription::Pattern,
            ..Fanout::new(100, 128)
        }),
        target: None,
    },
    Scenario {
        group: &LOADS,
        name: "steady-rate",
        description: "100 subscribers, 1,000 messages a second",
        workload: Workload::Steady(STEADY),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &LOADS,
        name: "write-delay",
        description: "100 subscribers, 1,000 messages a second, `pubsub-write-delay 10`",
        workload: Workload::Steady(Steady { write_delay_ms: 10, ..STEADY }),
        target: Some(Target::RatioAtLeast(5.0)),
    },
    Scenario {
        group: &LOADS,
        name: "own-channel",
        description: "10,000 subscribers with a channel each, batches of 100",
        workload: Workload::OwnChannels { subscribers: 10_000 },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &LOADS,
        name: "tls-messages",
        description: "100 subscribers over TLS, one message at a time",
        workload: Workload::TlsFanout(Fanout::new(100, 1)),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &LOADS,
        name: "tls-batches",
        description: "100 subscribers over TLS, batches of 128",
        workload: Workload::TlsFanout(Fanout::new(100, 128)),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &CONNECTIONS,
        name: "reconnect",
        description: "10,000 clients reconnect and subscribe at once",
        workload: Workload::Reconnections { clients: 10_000 },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &BESIDE_FANOUT,
        name: "bystander",
        description: "15,000 subscribers get 4 messages a second",
        workload: Workload::Steady(Steady {
            subscribers: 15_000,
            interval: Duration::from_millis(250),
            has_bystander: true,
            ..STEADY
        }),
        target: Some(Target::RatioAtLeast(10.0)),
    },
    Scenario {
        group: &GROUPS,
        name: "shared-messages",
        description: "A group of 4, one message at a time",
        workload: Workload::Group(Sharing { batch_messages: 1, is_durable: false }),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &GROUPS,
        name: "shared-batches",
        description: "A group of 4, batches of 128",
        workload: Workload::Group(Sharing { batch_messages: 128, is_durable: false }),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &GROUPS,
        name: "durable-batches",
        description: "A durable group of 4, batches of 128; NATS stores nothing",
        workload: Workload::Group(Sharing { batch_messages: 128, is_durable: true }),
        target: None,
    },
    Scenario {
        group: &HISTORY,
        name: "100-resuming",
        description: "100 subscribers, each resumed from its own id, batches of 128; the peer's are plain",
        workload: Workload::Resuming(Fanout::new(100, 128)),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &REQUESTS,
        name: "set-unpipelined",
        description: "SET, not pipelined",
        workload: requests("-t set", 1, FILL, 60_000),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &REQUESTS,
        name: "get-unpipelined",
        description: "GET, not pipelined",
        workload: requests("-t get", 1, FILL, 60_000),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &REQUESTS,
        name: "string-set",
        description: "SET with `-P 64`",
        workload: requests("-t set", 64, FILL, 1_000_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "string-get",
        description: "GET with `-P 64`",
        workload: requests("-t get", 64, FILL, 1_000_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "incr",
        description: "INCR with `-P 64`",
        workload: requests("-t incr", 64, "-t incr -P 64 -n 1000000", 1_000_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "sadd",
        description: "SADD with `-P 64`",
        workload: requests("-t sadd", 64, "-t sadd -P 64 -n 1000000", 1_000_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "hset",
        description: "HSET with `-P 64`",
        workload: requests("-t hset", 64, "-t hset -P 64 -n 1000000", 1_000_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "zadd",
        description: "ZADD with `-P 64`",
        workload: requests("-t zadd", 64, "-t zadd -P 64 -n 1000000", 300_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "lpush",
        description: "LPUSH with `-P 64`",
        workload: requests("-t lpush", 64, FILL_LIST, 1_000_000),
        target: Some(Target::RatioAtLeast(2.2)),
    },
    Scenario {
        group: &REQUESTS,
        name: "lrange",
        description: "LRANGE_100 with `-P 16`",
        workload: requests("lrange mylist 0 99", 16, FILL_LIST, 80_000),
        target: Some(Target::RatioAtLeast(1.8)),
    },
    Scenario {
        group: &REQUESTS,
        name: "evalsha",
        description: "EVALSHA of a GET and a SET, with `-P 16`",
        workload: requests(CALL_SCRIPT, 16, LOAD_SCRIPT, 200_000),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &REQUESTS,
        name: "aof",
        description: "SET with `-P 64` and the append-only file",
        workload: Workload::Requests(Requests {
            test: "-t set",
            pipeline: 64,
            set_up: FILL,
            with_aof: true,
            replicas: 0,
            per_second: 600_000,
        }),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &REQUESTS,
        name: "replicated",
        description: "SET with `-P 64` and two replicas",
        workload: Workload::Requests(Requests {
            test: "-t set",
            pipeline: 64,
            set_up: FILL,
            with_aof: false,
            replicas: 2,
            per_second: 600_000,
        }),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &SNAPSHOTS,
        name: "full-sync",
        description: "A full sync of 5 million keys",
        workload: Workload::FullSync { keys: 5_000_000 },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &SNAPSHOTS,
        name: "save",
        description: "Saving 5 million keys",
        workload: Workload::Snapshot { step: Step::Save, keys: 5_000_000 },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &SNAPSHOTS,
        name: "load",
        description: "Loading 5 million keys",
        workload: Workload::Snapshot { step: Step::Load, keys: 5_000_000 },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &SENTINEL,
        name: "failover",
        description: "From the primary's death to the first write, with `down-after-milliseconds 1000`",
        workload: Workload::Failover,
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &CLUSTER,
        name: "publish",
        description: "PUBLISH in batches of 128, with a subscriber on each node",
        workload: Workload::ClusterPublish,
        target: Some(Target::RatioAtLeast(2.0)),
    },
    Scenario {
        group: &ALARMS,
        name: "saturation",
        description: "A minute of PUBLISH on all nodes, with `cluster-node-timeout 1000`",
        workload: Workload::ClusterSaturation,
        target: Some(Target::CostAtMost(0.0)),
    },
    at_scale("flush", "10 million keys, set and flushed", Job::Keys, 10_000_000),
    at_scale(
        "listener",
        "5 million channels of one client, which leaves",
        Job::Channels,
        5_000_000,
    ),
    at_scale(
        "tenants",
        "100,000 patterns of 1,000 clients, dropped at once",
        Job::Patterns,
        100_000,
    ),
    at_scale("exodus", "19,000 subscribers, dropped at once", Job::Connections, 19_000),
    at_scale("huge-message", "A message of 500 million bytes", Job::MessageBytes, 500_000_000),
    Scenario {
        group: &MEMORY,
        name: "idle-subscribers",
        description: "An idle subscriber, of 9,000",
        workload: Workload::Memory(Memory::IdleSubscribers { count: 9000 }),
        target: Some(Target::CostAtMost(1e3)),
    },
    Scenario {
        group: &MEMORY,
        name: "channels",
        description: "A channel with a 17-byte name, of 500,000",
        workload: Workload::Memory(Memory::Channels { count: 500_000, name_bytes: 17 }),
        target: Some(Target::CostAtMost(150.0)),
    },
    Scenario {
        group: &MEMORY,
        name: "stalled-subscribers",
        description: "100 stalled subscribers, each 20 MB behind",
        workload: Workload::Memory(Memory::StalledSubscribers {
            count: 100,
            behind_bytes: 20_000_000,
        }),
        target: Some(Target::CostAtMost(40e6)),
    },
    Scenario {
        group: &MEMORY,
        name: "small-keys",
        description: "A key of 16 + 16 bytes, of a million",
        workload: Workload::Memory(Memory::Keys { count: 1_000_000 }),
        target: Some(Target::RatioAtLeast(1.4)),
    },
    shaped("small-expiring", "The same with an expiry time", KeyShape::Expiring),
    shaped("small-hashes", "A hash of 5 fields, of a million", KeyShape::Hash),
    shaped("small-sets", "A set of 5 members, of a million", KeyShape::Set),
    shaped("small-sorted-sets", "A sorted set of 5 members, of a million", KeyShape::SortedSet),
    shaped("small-lists", "A list of 5 items, of a million", KeyShape::List),
    Scenario {
        group: &MEMORY,
        name: "long-reply",
        description: "The peak of one `LRANGE` of 300 MB",
        workload: Workload::Memory(Memory::LongReply { count: 300_000 }),
        target: Some(Target::CostAtMost(330e6)),
    },
    Scenario {
        group: &MEMORY,
        name: "defragmented",
        description: "After 90% of 1.5 million keys are deleted, with `activedefrag yes`",
        workload: Workload::Memory(Memory::Fragmented { count: 1_500_000 }),
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &MEMORY,
        name: "evicting",
        description: "Under sustained writes at `maxmemory 200mb`",
        workload: Workload::Cache { policy: "allkeys-lru", figure: Figure::PeakResidentBytes },
        target: Some(Target::CostAtMost(1.3 * cache::LIMIT_BYTES as f64)),
    },
    Scenario {
        group: &CACHE,
        name: "lru",
        description: "`allkeys-lru` at `maxmemory 200mb`",
        workload: Workload::Cache { policy: "allkeys-lru", figure: Figure::MissesPerThousand },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    Scenario {
        group: &CACHE,
        name: "lfu",
        description: "`allkeys-lfu` at `maxmemory 200mb`",
        workload: Workload::Cache { policy: "allkeys-lfu", figure: Figure::MissesPerThousand },
        target: Some(Target::RatioAtLeast(1.0)),
    },
    overloaded(
        &BACKLOG,
        "replica-of-big-values",
        "A replica; 50 clients set 100 KB values",
        Overload::ReplicaOfLargeValues,
    ),
    overloaded(
        &BACKLOG,
        "replica-of-pipelines",
        "A replica; 50 clients set 1 KB values in pipelines of 200",
        Overload::ReplicaOfPipelines,
    ),
    overloaded(
        &BACKLOG,
        "replica-beside-crowd",
        "A replica; 10,000 busy subscribers, and 30 MB of writes a second",
        Overload::ReplicaBesideSubscribers,
    ),
    overloaded(
        &BACKLOG,
        "flooded-reader",
        "A subscriber; 50 clients publish 1 KB in pipelines of 200",
        Overload::Subscriber,
    ),
    overloaded(
        &EVICTION,
        "lazy-eviction",
        "Hashes of 200 fields, evicted lazily at `maxmemory 100mb`",
        Overload::LazyEviction,
    ),
    overloaded(
        &EXPIRY,
        "short-lived",
        "50 clients send `SET ... PX 1000` in pipelines of 200",
        Overload::Expiry,
    ),
    overloaded(
        &BYSTANDER,
        "bulk-writers",
        "16 clients send `SET` in pipelines of 10,000",
        Overload::Bystander,
    ),
];

const STEADY: Steady = Steady {
    subscribers: 100,
    interval: Duration::from_millis(1),
    write_delay_ms: 0,
    has_bystander: false,
};

const FILL: &str = "-t set -P 64 -n 2000000";
const FILL_LIST: &str = "-t lpush -n 1000";
/// The Lua source must contain no space, because this string is split into arguments at spaces.
const LOAD_SCRIPT: &str =
    "-n 1 script load redis.call('GET',KEYS[1]);return(redis.call('SET',KEYS[1],ARGV[1]))";
const CALL_SCRIPT: &str =
    "evalsha 4ada0d61af2f99ed604a92748d23cd36cc35665d 1 key:__rand_int__ value";

const fn requests(
    test: &'static str,
    pipeline: usize,
    set_up: &'static str,
    per_second: usize,
) -> Workload {
    Workload::Requests(Requests {
        test,
        pipeline,
        set_up,
        with_aof: false,
        replicas: 0,
        per_second,
    })
}

const fn at_scale(
    name: &'static str,
    description: &'static str,
    job: Job,
    size: usize,
) -> Scenario {
    let workload = Workload::Scale { job, size };
    Scenario { group: &SCALE, name, description, workload, target: Some(Target::RatioAtLeast(1.0)) }
}

const fn shaped(name: &'static str, description: &'static str, shape: KeyShape) -> Scenario {
    let workload = Workload::Memory(Memory::Shaped { count: 1_000_000, shape });
    Scenario {
        group: &MEMORY,
        name,
        description,
        workload,
        target: Some(Target::RatioAtLeast(1.0)),
    }
}

const fn overloaded(
    group: &'static Group,
    name: &'static str,
    description: &'static str,
    overload: Overload,
) -> Scenario {
    let workload = Workload::Overload(overload);
    Scenario { group, name, description, workload, target: Some(Target::RatioAtLeast(1.0)) }
}

const fn beside_idle_patterns(shape: &'static str) -> Workload {
    Workload::Fanout(Fanout { idle_patterns: Some((10_000, shape)), ..Fanout::new(1, 128) })
}

/// The scenarios whose full name contains any of `filters`, or all scenarios if there is no filter.
/// Without `can_launch`, scenarios that need to launch their own servers are left out.
pub fn select(filters: &[String], can_launch: bool) -> Result<Vec<&'static Scenario>> {
    let runnable =
        || SCENARIOS.iter().filter(|scenario| can_launch || !scenario.workload.needs_launch());
    for filter in filters {
        if !runnable().any(|scenario| scenario.full_name().contains(filter)) {
            let scope = if can_launch { "" } else { " that runs with --connect" };
            bail!("no scenario{scope} has {filter:?} in its name; see --list");
        }
    }
    let is_wanted = |scenario: &&Scenario| {
        filters.is_empty() || filters.iter().any(|filter| scenario.full_name().contains(filter))
    };
    Ok(runnable().filter(is_wanted).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(filters: &[&str], can_launch: bool) -> Result<Vec<&'static str>> {
        let filters: Vec<_> = filters.iter().map(ToString::to_string).collect();
        Ok(select(&filters, can_launch)?.iter().map(|scenario| scenario.name).collect())
    }

    #[test]
    fn each_name_selects_its_scenario_alone() {
        for scenario in SCENARIOS {
            assert_eq!(names(&[scenario.name], true).unwrap(), [scenario.name]);
        }
    }

    #[test]
    fn filters_add_up_in_catalogue_order() {
        let selected = names(&["channels", "single", "1-single"], true).unwrap();
        assert_eq!(selected, ["1-single", "100-single", "1000-single", "channels"]);
    }

    #[test]
    fn a_filter_that_selects_nothing_is_refused() {
        assert!(names(&["single", "snigle"], true).unwrap_err().to_string().contains("snigle"));
    }

    #[test]
    fn a_running_server_gets_only_the_fanout_group() {
        assert_eq!(names(&[], false).unwrap(), names(&["fanout"], true).unwrap());
        assert!(names(&["memory"], false).is_err());
    }
}
