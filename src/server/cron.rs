//! The periodic work, `hz` times a second.

use std::time::{Duration, Instant};

use log::debug;

use crate::client::{ClientId, ClientType, Slot};
use crate::commands::Context;
use crate::os::allocator;

const MIN_CLIENTS_PER_TICK: usize = 5;

pub struct Cron {
    due: Instant,
    /// The last client that was visited. The next tick goes on after it.
    cursor: ClientId,
}

impl Cron {
    pub fn new(now: Instant) -> Self {
        Self { due: now, cursor: 0 }
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    /// Returns whether it ran.
    pub fn run_if_due(&mut self, cx: &mut Context) -> bool {
        let now = cx.clock.now();
        if now < self.due {
            return false;
        }
        let hz = cx.hz();
        self.due = now + Duration::from_secs(1) / hz;
        self.visit_clients(cx, hz);
        cx.pubsub.cron();
        cx.stats.sample_rates(now);
        allocator::release_idle_pages();
        true
    }

    /// Visits a share of the clients, such that each is seen about once a second.
    fn visit_clients(&mut self, cx: &mut Context, hz: u32) {
        let share = cx.clients.len().div_ceil(hz as usize).max(MIN_CLIENTS_PER_TICK);
        let visited = cx.clients.newer_than(self.cursor, share);
        self.cursor = visited.get(share - 1).map_or(0, |&(id, _)| id);
        for (_, slot) in visited {
            visit_client(cx, slot);
        }
    }
}

fn visit_client(cx: &mut Context, slot: Slot) {
    let (client, second) = (&cx.clients[slot], cx.uptime_s());
    cx.instance.largest_input.record(client.input_len(), second);
    cx.instance.largest_output.record(client.limited_output_len(), second);

    let timeout = Duration::from_secs(cx.config.timeout.into());
    let is_idle = !timeout.is_zero() && cx.clock.now() - client.last_interaction > timeout;
    if is_idle && cx.client_type(slot) == ClientType::Normal {
        debug!("Closing idle client");
        cx.free_client(slot);
    } else {
        cx.enforce_output_limit(slot);
    }
}
