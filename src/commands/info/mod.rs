//! `INFO`. It has every field of Redis 7.2, in Redis's order. A field about something that Herald
//! does not have or do gives the value that says so.

mod memory;
mod persistence;
mod sections;
mod stats;

use std::fmt::{Display, Write};

use super::prelude::*;
use crate::logging::escape_controls;

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[Command::new("info", -1, info_command)
        .flags(&[Flag::ANY_TIME])
        .category(Category::DANGEROUS)
        .tips("nondeterministic_output request_policy:all_shards response_policy:special")
        .docs("1.0.0", "[section...]", "Reports the server's state and counters.")],
};

struct Section {
    title: &'static str,
    by_default: bool,
    write: fn(&Context, &mut Fields),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", by_default: true, write: sections::server },
    Section { title: "Clients", by_default: true, write: sections::clients },
    Section { title: "Memory", by_default: true, write: memory::memory },
    Section { title: "Persistence", by_default: true, write: persistence::persistence },
    Section { title: "Stats", by_default: true, write: stats::stats },
    Section { title: "Replication", by_default: true, write: sections::replication },
    Section { title: "CPU", by_default: true, write: sections::cpu },
    Section { title: "Modules", by_default: true, write: |_, _| {} },
    Section { title: "Commandstats", by_default: false, write: stats::commands },
    Section { title: "Errorstats", by_default: true, write: stats::errors },
    Section { title: "Latencystats", by_default: false, write: stats::latency },
    Section {
        title: "Cluster",
        by_default: true,
        write: |_, fields| fields.add("cluster_enabled", 0),
    },
    Section { title: "Keyspace", by_default: true, write: sections::keyspace },
];

/// The report being written.
#[derive(Default)]
struct Fields(String);

impl Fields {
    fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    /// Adds a value that came from outside, and so could hold a line break.
    fn add_text(&mut self, name: &str, value: impl Display) {
        self.add(name, escape_controls(&value.to_string()));
    }

    /// Adds fields that count what never happens in Herald, named in a list with blanks.
    fn add_zeros(&mut self, names: &str) {
        names.split_whitespace().for_each(|name| self.add(name, 0));
    }

    fn add_directive(&mut self, name: &str, cx: &Context) {
        self.add(name, String::from_utf8_lossy(&cx.config.value(&name.replace('_', "-"))));
    }
}

/// INFO [section ...]
fn info_command(cx: &mut Context, args: &mut Args) -> CommandResult {
    let asked = |name: &str| args.clone().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let all = asked("all") || asked("everything");
    let defaults = args.is_finished() || asked("default");
    cx.stats.note_memory();
    let mut fields = Fields::default();
    for section in SECTIONS {
        if all || (defaults && section.by_default) || asked(section.title) {
            let gap = if fields.0.is_empty() { "" } else { "\r\n" };
            fields.0 += &format!("{gap}# {}\r\n", section.title);
            (section.write)(cx, &mut fields);
        }
    }
    cx.reply.verbatim(fields.0);
    Ok(())
}
