//! The HTTP connections to the metrics port.
//!
//! The event loop takes each request from [`MetricsPort::next_request`], gathers what it asks for,
//! and passes that to one of the request's `answer_*` methods.

use std::time::{Duration, Instant};

use indexmap::IndexMap;
use log::debug;

use super::http::{self, Parsed, Response};
use super::{Page, Report};
use crate::net::{Connection, LinkEvent, LinkId, Links, Owner};

/// The most HTTP connections open at once. They use the file descriptors that are kept in reserve
/// beyond `maxclients`.
const MAX_CONNECTIONS: usize = 16;
/// How long a connection has to send its request and read the response.
const TIME_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
pub enum Resource {
    Metrics,
    Health,
    Readiness,
}

/// A request that has yet to be answered.
pub struct Request {
    pub resource: Resource,
    link: LinkId,
    wants_body: bool,
}

struct Scrape {
    deadline: Instant,
    /// False if protected mode refuses the peer.
    is_allowed: bool,
    is_answered: bool,
}

#[derive(Default)]
pub struct MetricsPort {
    /// The open connections, oldest first.
    scrapes: IndexMap<LinkId, Scrape>,
}

impl MetricsPort {
    /// Adds a connection. At `MAX_CONNECTIONS` the oldest connection is closed, so that idle
    /// connections cannot lock Prometheus out.
    pub fn accept(
        &mut self,
        connection: Connection,
        is_allowed: bool,
        links: &mut Links,
        now: Instant,
    ) {
        if self.scrapes.len() == MAX_CONNECTIONS
            && let Some((oldest, _)) = self.scrapes.shift_remove_index(0)
        {
            links.close(oldest);
        }
        let scrape = Scrape { deadline: now + TIME_LIMIT, is_allowed, is_answered: false };
        match links.adopt(Owner::Metrics, connection) {
            Ok(id) => _ = self.scrapes.insert(id, scrape),
            Err(error) => debug!("Error accepting a connection on the metrics port: {error}"),
        }
    }

    /// The next valid request that has arrived. Invalid requests are answered here.
    #[inline]
    pub fn next_request(&mut self, links: &mut Links) -> Option<Request> {
        loop {
            match links.next_event(Owner::Metrics)? {
                (id, LinkEvent::Input) => {
                    if let Some(request) = self.read_request(id, links) {
                        return Some(request);
                    }
                }
                (id, LinkEvent::Closed(_)) => _ = self.scrapes.shift_remove(&id),
                (_, LinkEvent::Connected) => {}
            }
        }
    }

    fn read_request(&mut self, link: LinkId, links: &mut Links) -> Option<Request> {
        let (scrape, input) = (self.scrapes.get_mut(&link)?, links.input(link)?);
        if scrape.is_answered || http::parse(input) == Parsed::Incomplete {
            return None;
        }
        scrape.is_answered = true;
        let input = std::mem::take(input);
        links.set_paused(link, true);
        let refusal = match http::parse(&input) {
            Parsed::Request { path, wants_body } if scrape.is_allowed => {
                let request = |resource| Some(Request { resource, link, wants_body });
                match path {
                    "/metrics" => return request(Resource::Metrics),
                    "/healthz" => return request(Resource::Health),
                    "/readyz" => return request(Resource::Readiness),
                    _ => {
                        Response::line("404 Not Found", "there are /metrics, /healthz and /readyz")
                            .encode(wants_body)
                    }
                }
            }
            Parsed::Refused(status) => Response::line(status, status).encode(true),
            _ => Response::line("403 Forbidden", "protected mode: loopback only").encode(true),
        };
        links.send(link, refusal);
        None
    }

    /// Closes the connections that have been sent their response, or have run out of time.
    #[inline]
    pub fn close_finished(&mut self, links: &mut Links, now: Instant) {
        if self.scrapes.is_empty() {
            return;
        }
        links.flush();
        self.scrapes.retain(|&id, scrape| {
            let is_done = scrape.is_answered && links.unsent_len(id) == 0;
            let stays = !is_done && now < scrape.deadline;
            if !stays {
                links.close(id);
            }
            stays
        });
    }
}

impl Request {
    pub fn answer_metrics(self, report: &Report, links: &mut Links) {
        let body = report.page().to_string();
        let response = Response { status: "200 OK", content_type: Page::CONTENT_TYPE, body };
        links.send(self.link, response.encode(self.wants_body));
    }

    /// Answers `/healthz` or `/readyz`, with 200 if there is no `problem`.
    pub fn answer_health(self, problem: Option<&str>, links: &mut Links) {
        let response = match problem {
            None => Response::line("200 OK", "ok"),
            Some(problem) => Response::line("503 Service Unavailable", problem),
        };
        links.send(self.link, response.encode(self.wants_body));
    }
}
