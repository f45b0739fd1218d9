//! The fuzz targets that `tests/fuzz` runs. Each parser has a check that accepts arbitrary bytes,
//! and a generator of seed inputs.
//!
//! This module is in the library because the parsers are private. It is built only for the fuzzer
//! and for the test below, which keeps the targets working.

mod files;
mod network;
mod texts;

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

struct Target {
    name: &'static str,
    /// Runs the parser on one input. Panics if the parser panics or its result breaks an invariant.
    check: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: &[Target] = &[
    Target { name: "resp", check: network::resp, seeds: network::resp_seeds },
    Target { name: "http", check: network::http, seeds: network::http_seeds },
    Target { name: "bus", check: network::bus, seeds: network::bus_seeds },
    Target { name: "events", check: network::events, seeds: network::events_seeds },
    Target { name: "hello", check: network::hello, seeds: network::hello_seeds },
    Target { name: "rdb", check: files::rdb, seeds: files::rdb_seeds },
    Target { name: "aof", check: files::aof, seeds: files::aof_seeds },
    Target { name: "config", check: files::config, seeds: files::config_seeds },
    Target { name: "journal", check: files::journal, seeds: files::journal_seeds },
    Target { name: "note", check: files::note, seeds: files::note_seeds },
    Target { name: "acl", check: texts::acl, seeds: texts::acl_seeds },
    Target { name: "glob", check: texts::glob, seeds: texts::glob_seeds },
    Target { name: "regex", check: texts::regex, seeds: texts::regex_seeds },
    Target { name: "lua", check: texts::lua, seeds: texts::lua_seeds },
];

static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("HERALD_FUZZ_TARGET").unwrap_or_default();
    let names: Vec<_> = TARGETS.iter().map(|target| target.name).collect();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.unwrap_or_else(|| panic!("HERALD_FUZZ_TARGET must be one of {names:?}"))
});

pub fn check(input: &[u8]) {
    (CHOSEN.check)(input);
}

pub fn write_seeds() {
    let Some(corpus) = env::var_os("HERALD_FUZZ_CORPUS").map(PathBuf::from) else { return };
    for (index, seed) in (CHOSEN.seeds)().iter().enumerate() {
        fs::write(corpus.join(format!("seed-{index}")), seed).expect("the corpus is writable");
    }
}

fn owned(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

#[test]
fn every_target_takes_its_seeds_whole_and_damaged() {
    let mut rng = fastrand::Rng::with_seed(111);
    for target in TARGETS {
        let seeds = (target.seeds)();
        seeds.iter().for_each(|seed| (target.check)(seed));
        for mut input in seeds.into_iter().cycle().take(100) {
            let index = rng.usize(..input.len());
            input[index] = rng.u8(..);
            (target.check)(&input);
        }
    }
}
