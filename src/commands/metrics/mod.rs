//! `metrics-port`: `/metrics` and `/healthz`, served by the loop.
//!
//! | Module | Job |
//! |---|---|
//! | `names` | Which field of `INFO` is which metric |
//! | `report` | Making the page |

mod names;
mod report;

use std::time::{Duration, Instant};

use indexmap::IndexMap;
use log::debug;

use super::context::Context;
use crate::metrics::Page;
use crate::metrics::http::{self, Parsed, Response};
use crate::net::{Connection, LinkEvent, LinkId, Owner};

/// They come out of the descriptors that `maxclients` leaves spare.
const MAX_SCRAPES: usize = 16;
/// For the request and the response together.
const TIME_LIMIT: Duration = Duration::from_secs(5);

struct Scrape {
    deadline: Instant,
    is_allowed: bool,
    is_answered: bool,
}

/// The open connections, oldest first.
#[derive(Default)]
pub struct Scrapes(IndexMap<LinkId, Scrape>);

impl Context {
    /// The oldest connection makes way, so that idle ones cannot lock Prometheus out.
    pub(super) fn accept_scrape(&mut self, connection: Connection) {
        if self.scrapes.0.len() == MAX_SCRAPES
            && let Some((oldest, _)) = self.scrapes.0.shift_remove_index(0)
        {
            self.links.close(oldest);
        }
        let scrape = Scrape {
            deadline: self.clock.now() + TIME_LIMIT,
            is_allowed: !self.is_protected_from(&connection),
            is_answered: false,
        };
        match self.links.adopt(Owner::Metrics, connection) {
            Ok(id) => _ = self.scrapes.0.insert(id, scrape),
            Err(error) => debug!("Error accepting a connection on the metrics port: {error}"),
        }
    }

    /// Answers the requests that have arrived, and closes the connections that are done or overdue.
    #[inline]
    pub fn serve_scrapes(&mut self) {
        while let Some((id, event)) = self.links.next_event(Owner::Metrics) {
            match event {
                LinkEvent::Input => self.answer_scrape(id),
                LinkEvent::Closed(_) => _ = self.scrapes.0.shift_remove(&id),
                LinkEvent::Connected => {}
            }
        }
        if self.scrapes.0.is_empty() {
            return;
        }
        self.links.flush();
        self.scrapes.0.retain(|&id, scrape| {
            let is_done = scrape.is_answered && self.links.unsent_len(id) == 0;
            let stays = !is_done && self.clock.now() < scrape.deadline;
            if !stays {
                self.links.close(id);
            }
            stays
        });
    }

    fn answer_scrape(&mut self, id: LinkId) {
        let (Some(scrape), Some(input)) = (self.scrapes.0.get_mut(&id), self.links.input(id))
        else {
            return;
        };
        if scrape.is_answered || http::parse(input) == Parsed::Incomplete {
            return;
        }
        scrape.is_answered = true;
        let (input, is_allowed) = (std::mem::take(input), scrape.is_allowed);
        let bytes = match http::parse(&input) {
            Parsed::Request { path, wants_body } if is_allowed => {
                self.resource(path).encode(wants_body)
            }
            Parsed::Refused(status) => Response::line(status, status).encode(true),
            _ => Response::line("403 Forbidden", "protected mode: loopback only").encode(true),
        };
        self.links.set_paused(id, true);
        self.links.send(id, bytes);
    }

    fn resource(&mut self, path: &str) -> Response {
        match (path, self.ailment()) {
            ("/metrics", _) => {
                self.stats.note_memory(self.used_memory());
                let body = report::page(self).to_string();
                Response { status: "200 OK", content_type: Page::CONTENT_TYPE, body }
            }
            ("/healthz", None) => Response::line("200 OK", "ok"),
            ("/healthz", Some(ailment)) => Response::line("503 Service Unavailable", ailment),
            _ => Response::line("404 Not Found", "there are /metrics and /healthz"),
        }
    }

    /// Why a read would be refused now.
    fn ailment(&self) -> Option<&'static str> {
        let is_syncing = self.visible_load().is_some_and(|load| !load.is_async);
        let ailments = [
            (self.keyspace.is_loading() || is_syncing, "loading"),
            (self.scripting.is_busy(), "busy with a script"),
            (self.is_stale(), "cut off from the primary"),
            (self.cluster.as_ref().is_some_and(|node| !node.machine.is_ok), "cluster down"),
        ];
        ailments.into_iter().find_map(|(applies, ailment)| applies.then_some(ailment))
    }
}
