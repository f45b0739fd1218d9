//! The relay's I/O: asks the owners of histories for positions and messages, and delivers them.

use std::mem::take;
use std::time::Duration;

use indexmap::IndexMap;
use log::warn;

use super::feeds::{FeedId, Upstream};
use super::link::{Incoming, Link, Pending, Reply, feed_in};
use super::{Answer, Asked, Question};
use crate::client::{ClientToken, Lifecycle};
use crate::cluster::{NodeId, SlotMigration};
use crate::history::cursor::Start;
use crate::history::frames::Frames;
use crate::history::names::slot_of_history;
use crate::history::subscriptions::Subscriptions;
use crate::history::{GroupName, HistoryIo, Resume};
use crate::net::{LinkEvent, Owner};
use crate::resp::{NoValue, Value};
use crate::types::stream::{Id, MAX_NODE_BYTES};

/// How often the links are checked, and the feeds that could not be opened are tried again.
const TICK_INTERVAL: Duration = Duration::from_millis(50);
/// A subscriber whose output buffer holds this many bytes leaves its feed. Messages that are already
/// on their way are then thrown away, so this is more than the window of a local subscriber.
const WINDOW_LEN: usize = 4 * Subscriptions::WINDOW_LEN;
/// After this many redirections a request is given up, or tried again later.
const MAX_HOPS: u8 = 4;
/// How long a client that joins a group waits for an owner that cannot be reached, beyond the time that a
/// failover takes.
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_FRAME_LEN: usize = 2 * MAX_NODE_BYTES;
const KEPT_INPUT_CAPACITY: usize = 256 * 1024;

/// Where to ask for a history.
#[derive(Clone, Copy)]
enum Target {
    Here,
    Node { id: NodeId, is_asking: bool },
}

/// The frames that one read from a link has brought for each feed, and the last id among them.
type Arrived = IndexMap<FeedId, (Frames, Id)>;

/// Finding a history.
impl HistoryIo<'_> {
    /// The primary that has the history, as far as this node knows.
    fn locate(&self, name: &[u8]) -> Option<Target> {
        let (cluster, slot) = (self.cluster?, slot_of_history(name));
        let topology = &cluster.topology;
        let owner = topology.owner(slot)?;
        if owner != topology.myself {
            return Some(Target::Node { id: topology[owner].id, is_asking: false });
        }
        match topology.migrations.get(&slot) {
            _ if self.is_stored_here(name) => self.here(name),
            Some(&SlotMigration::MigratingTo(target)) => {
                Some(Target::Node { id: topology[target].id, is_asking: true })
            }
            _ => None,
        }
    }

    /// `Here`, if this node can serve the history now.
    fn here(&self, name: &[u8]) -> Option<Target> {
        let is_ok = self.cluster?.is_ok && self.histories.is_issuing && self.is_stored_here(name);
        is_ok.then_some(Target::Here)
    }

    /// Where a `MOVED` or an `ASK` leads. `None` for any other reply, and after too many hops.
    fn redirected(&self, reply: &Reply, name: &[u8], hops: u8) -> Option<Target> {
        let (id, is_asking) = match *reply {
            Reply::Moved(id) if hops < MAX_HOPS => (id, false),
            Reply::Ask(id) if hops < MAX_HOPS => (id, true),
            _ => return None,
        };
        let is_myself = id == self.cluster?.topology.me().id;
        if is_myself { self.here(name) } else { Some(Target::Node { id, is_asking }) }
    }

    /// Dials the node if there is no link to it. Returns false if the node is unknown.
    fn prepare_link(&mut self, id: NodeId, is_asking: bool) -> bool {
        let Some(topology) = self.cluster.map(|cluster| &cluster.topology) else { return false };
        let Some(node) = topology.find(id.as_ref()).map(|key| &topology[key]) else { return false };
        let dial = || Link::dial(node, self.links, self.config, self.clock.now());
        let link = self.histories.relay.links.entry(id).or_insert_with(dial);
        if is_asking {
            link.send_asking(self.links);
        }
        true
    }
}

/// Starting a subscription.
impl HistoryIo<'_> {
    /// Asks the owner of a history where a subscription starts. `run_relay` returns the client when
    /// all its questions have been answered.
    pub fn ask_owner(&mut self, token: ClientToken, pattern: &[u8], name: &[u8], asked: Asked) {
        let waiting = self.histories.relay.waiting.entry(token).or_default();
        if waiting.answers.try_insert(pattern.into(), None).is_ok() {
            waiting.unanswered += 1;
            let client_id = self.clients[token].id;
            let question = Question {
                token,
                client_id,
                pattern: pattern.into(),
                name: name.into(),
                asked,
                first_asked: self.clock.now(),
            };
            self.send_question(question, self.locate(name), 0);
        }
    }

    fn send_question(&mut self, question: Question, target: Option<Target>, hops: u8) {
        match (target, &question.asked) {
            (Some(Target::Here), &Asked::Position(start)) => {
                let position = self.position(&question.name, start);
                self.answer(question, Answer::Position(position));
            }
            // The group is created when its member is added.
            (Some(Target::Here), Asked::Group(_)) => {
                self.answer(question, Answer::Position(Id::ZERO))
            }
            (Some(Target::Node { id, is_asking }), _) if self.prepare_link(id, is_asking) => {
                let link = self.histories.relay.links.get_mut(&id).expect("it has been prepared");
                link.ask_question(question, hops, self.links);
            }
            // A subscriber that knows its position can wait for the owner to come back.
            (_, &Asked::Position(Start::After(id))) => self.answer(question, Answer::Position(id)),
            (_, Asked::Group(_)) if self.clock.now() - question.first_asked < self.patience() => {
                self.histories.relay.postponed_questions.push(question);
            }
            _ => self.answer(question, Answer::Redirect),
        }
    }

    fn patience(&self) -> Duration {
        PATIENCE + Duration::from_millis(self.config.cluster_node_timeout)
    }

    fn handle_answer(&mut self, question: Question, hops: u8, reply: Reply) {
        let answer = match (&reply, &question.asked) {
            (Reply::Position(_), &Asked::Position(Start::After(id)))
            | (&Reply::Position(id), _) => Answer::Position(id),
            (Reply::Done, Asked::Group(_)) => Answer::Position(Id::ZERO),
            (Reply::Error(text), _) => Answer::Error(text.to_vec()),
            (Reply::Denied(_) | Reply::Done, _) => Answer::Redirect,
            _ => {
                let target = self.redirected(&reply, &question.name, hops);
                return self.send_question(question, target, hops + 1);
            }
        };
        self.answer(question, answer);
    }

    fn answer(&mut self, Question { token, client_id, pattern, .. }: Question, answer: Answer) {
        let relay = &mut self.histories.relay;
        if let Some(waiting) = relay.waiting.get_mut(&token)
            && self.clients[token].id == client_id
            && let Some(slot @ None) = waiting.answers.get_mut(&pattern)
        {
            *slot = Some(answer);
            waiting.unanswered -= 1;
            relay.answered.extend((waiting.unanswered == 0).then_some(token));
        }
    }

    /// Starts a subscription to the messages after `after` of a history that another node stores.
    pub fn subscribe_relayed(
        &mut self,
        token: ClientToken,
        pattern: &[u8],
        name: &[u8],
        after: Id,
    ) {
        self.hint_at_shared_history(name);
        let id = (token, self.pubsub.subscribe_unindexed(token, pattern));
        if self.histories.subscriptions.get(id).is_none() {
            self.histories.relay.join(id, name.into(), after);
        }
    }
}

/// Keeping the feeds open.
impl HistoryIo<'_> {
    /// Handles what the links have received, and sends what has been decided since the last call.
    /// Returns the clients whose `PSUBSCRIBE` can now be run again.
    pub fn run_relay(&mut self) -> Vec<ClientToken> {
        while let Some((id, event)) = self.links.next_event(Owner::Relay) {
            let links = &self.histories.relay.links;
            let Some((&node, _)) = links.iter().find(|(_, link)| link.id == id) else { continue };
            match event {
                LinkEvent::Connected => {}
                LinkEvent::Input => self.read_link(node),
                LinkEvent::Closed(error) => self.close_link(node, &error.to_string(), false),
            }
        }
        self.report_to_owners();
        self.tick_if_due();
        let relay = &mut self.histories.relay;
        for Upstream { node, pattern } in take(&mut relay.feeds.unneeded) {
            relay
                .links
                .get_mut(&node)
                .into_iter()
                .for_each(|link| link.unsubscribe(&pattern, self.links));
        }
        for id in take(&mut relay.feeds.unopened) {
            let Some(name) = self.histories.relay.feeds.get(id).map(|feed| feed.place.0.clone())
            else {
                continue;
            };
            self.open_feed(id, self.locate(&name), 0);
        }
        let relay = &mut self.histories.relay;
        let is_waiting =
            |token: &_| relay.waiting.get(token).is_some_and(|one| one.unanswered == 0);
        relay.answered.drain(..).filter(is_waiting).collect()
    }

    fn tick_if_due(&mut self) {
        let (relay, now) = (&mut self.histories.relay, self.clock.now());
        if relay.last_tick.is_some_and(|last| now - last < TICK_INTERVAL) {
            return;
        }
        relay.last_tick = Some(now);
        relay.feeds.unopened.append(&mut relay.postponed);
        let is_unused =
            relay.feeds.is_empty() && relay.feeds.unneeded.is_empty() && relay.waiting.is_empty();
        let mut silent = Vec::new();
        for (&node, link) in &mut relay.links {
            if is_unused || !link.keep_alive(self.links, now) {
                silent.push(node);
            }
        }
        silent.into_iter().for_each(|node| self.close_link(node, "it does not answer", false));
        for question in take(&mut self.histories.relay.postponed_questions) {
            let target = self.locate(&question.name);
            self.send_question(question, target, 0);
        }
    }

    fn open_feed(&mut self, id: FeedId, target: Option<Target>, hops: u8) {
        match target {
            Some(Target::Here) => self.serve_feed_here(id),
            Some(Target::Node { id: node, is_asking }) if self.prepare_link(node, is_asking) => {
                let relay = &mut self.histories.relay;
                let link = relay.links.get_mut(&node).expect("it has been prepared");
                let feed = relay.feeds.get(id).expect("the caller has found it");
                let pattern = link.subscribe(id, feed, hops, self.links);
                feed.upstream = Some(Upstream { node, pattern });
                relay.feeds.unreported.insert(id);
            }
            _ => self.histories.relay.postponed.push(id),
        }
    }

    /// The feed's history has come to this node.
    fn serve_feed_here(&mut self, id: FeedId) {
        let members = self.histories.relay.feeds.get(id).map(|feed| feed.members.clone());
        let membership =
            self.histories.relay.feeds.get(id).and_then(|feed| feed.membership.as_ref());
        let group = membership.map(|membership| membership.group.clone());
        for member in members.unwrap_or_default() {
            let (name, after) = self.histories.relay.feeds.leave(member).expect("it is a member");
            match &group {
                Some(group) => self.add_member(member, GroupName { group, history: &name }),
                None => self
                    .start_subscription(member, Resume { start: Start::After(after), name: &name }),
            }
        }
    }

    /// Ends a feed that cannot be opened. Its subscribers get the reason when they subscribe again.
    fn abandon_feed(&mut self, id: FeedId) {
        let members = self.histories.relay.feeds.get(id).map(|feed| feed.members.clone());
        for member in members.unwrap_or_default() {
            self.histories.relay.feeds.leave(member);
            self.disconnect(member.0, "the node that has its history refuses to relay it");
        }
    }

    /// Closes the link to a node. If the node `has_refused`, the subscribers are sent to it, and
    /// otherwise their feeds are opened again.
    fn close_link(&mut self, node: NodeId, reason: &str, has_refused: bool) {
        let relay = &mut self.histories.relay;
        let Some(link) = relay.links.remove(&node) else { return };
        self.links.close(link.id);
        relay.feeds.unneeded.retain(|upstream| upstream.node != node);
        let feeds = relay.feeds.open_at(node);
        if (has_refused || !feeds.is_empty()) && relay.warnings.allows(self.clock.now()) {
            warn!("Can't relay histories from node {node}: {reason}");
        }
        for id in feeds {
            self.histories.relay.feeds.get(id).into_iter().for_each(|feed| feed.upstream = None);
            if has_refused {
                self.abandon_feed(id)
            } else {
                self.histories.relay.postponed.push(id)
            }
        }
        for pending in link.pending {
            match pending {
                Pending::Question(question, _) if has_refused => {
                    self.answer(question, Answer::Redirect)
                }
                Pending::Question(question, _) => self.send_question(question, None, 0),
                _ => {}
            }
        }
    }
}

/// Reading a link.
impl HistoryIo<'_> {
    fn read_link(&mut self, node: NodeId) {
        let link = self.histories.relay.links.get_mut(&node).expect("the caller has found it");
        let link_id = link.id;
        link.last_heard = self.clock.now();
        let Some(mut input) = self.links.input(link_id).map(take) else { return };
        let (mut used, mut arrived) = (0, Arrived::new());
        let failure = loop {
            let (value, len) = match Value::parse_within(&input[used..], MAX_FRAME_LEN) {
                Ok(parsed) => parsed,
                Err(NoValue::Incomplete) => break None,
                Err(NoValue::Malformed) => break Some(("it does not speak RESP".into(), true)),
            };
            used += len;
            let Some(incoming) = Incoming::of(&value) else {
                break Some(("it has sent a message with no id".into(), true));
            };
            if let Err(failure) = self.handle_incoming(node, incoming, &mut arrived) {
                break Some(failure);
            }
        };
        self.deliver(&mut arrived);
        input.drain(..used);
        if used > 0 {
            input.shrink_to(KEPT_INPUT_CAPACITY);
        }
        self.links.input(link_id).into_iter().for_each(|kept| *kept = take(&mut input));
        if let Some((reason, has_refused)) = failure {
            self.close_link(node, &reason, has_refused);
        }
    }

    /// The feed that is subscribed at `node` with `pattern`. `None` if that subscription has ended.
    fn feed_of(&mut self, node: NodeId, pattern: &[u8]) -> Option<FeedId> {
        let id = feed_in(pattern)?;
        let upstream = self.histories.relay.feeds.get(id)?.upstream.as_ref()?;
        (upstream.node == node && upstream.pattern == pattern).then_some(id)
    }

    /// An error closes the link. It has the reason, and whether the node has refused to relay.
    fn handle_incoming(
        &mut self,
        node: NodeId,
        incoming: Incoming,
        arrived: &mut Arrived,
    ) -> Result<(), (String, bool)> {
        match incoming {
            Incoming::Message { pattern, id, channel, payload } => {
                let Some(feed) = self.feed_of(node, pattern) else { return Ok(()) };
                let (frames, after) = arrived.entry(feed).or_default();
                frames.add_message(channel, id, payload, &mut self.histories.payloads);
                *after = id;
            }
            Incoming::ForMember { pattern, channel, payload } => {
                let Some(feed) = self.feed_of(node, pattern) else { return Ok(()) };
                let (frames, _) = arrived.entry(feed).or_default();
                frames.add_plain_message(channel, Id::ZERO, payload, &mut self.histories.payloads);
            }
            Incoming::Gap { pattern, after: to } => {
                let Some(id) = self.feed_of(node, pattern) else { return Ok(()) };
                let (name, from) =
                    &self.histories.relay.feeds.get(id).expect("it was just found").place;
                let (frames, after) =
                    arrived.entry(id).or_insert_with(|| (Frames::default(), *from));
                frames.add_gap(name, std::mem::replace(after, to), to);
            }
            Incoming::Unsubscribed { pattern } => {
                let Some(id) = self.feed_of(node, pattern) else { return Ok(()) };
                let feeds = &mut self.histories.relay.feeds;
                feeds.get(id).expect("it was just found").upstream = None;
                feeds.unopened.push(id);
            }
            Incoming::Reply(reply) => return self.handle_reply(node, reply),
        }
        Ok(())
    }

    fn handle_reply(&mut self, node: NodeId, reply: Reply) -> Result<(), (String, bool)> {
        let link = self.histories.relay.links.get_mut(&node).expect("it is being read");
        let text = |text: &[u8]| text.escape_ascii().to_string();
        if let Reply::Denied(error) = reply {
            return Err((text(error), true));
        }
        match (link.pending.pop_front(), reply) {
            (Some(Pending::Greeting), Reply::Error(error)) => return Err((text(error), true)),
            (Some(Pending::Greeting), Reply::Unavailable) => {
                return Err(("it is busy".into(), false));
            }
            (Some(Pending::Question(question, hops)), reply) => {
                self.handle_answer(question, hops, reply)
            }
            (Some(Pending::Subscription(..)), Reply::Done) => {}
            (Some(Pending::Subscription(id, pattern, hops)), reply)
                if self.feed_of(node, &pattern).is_some() =>
            {
                let feed = self.histories.relay.feeds.get(id).expect("it was just found");
                feed.upstream = None;
                let name = feed.place.0.clone();
                match reply {
                    Reply::Error(_) => self.abandon_feed(id),
                    reply => self.open_feed(id, self.redirected(&reply, &name, hops), hops + 1),
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn deliver(&mut self, arrived: &mut Arrived) {
        arrived.retain(|&id, (frames, _)| {
            let is_for_group =
                self.histories.relay.feeds.get(id).is_some_and(|feed| feed.membership.is_some());
            if is_for_group {
                self.pass_to_member(id, frames);
            }
            !is_for_group
        });
        for (&id, (frames, _)) in arrived.iter_mut() {
            let members = self
                .histories
                .relay
                .feeds
                .get(id)
                .map(|feed| Vec::from_iter(feed.members.iter().copied()));
            for member in members.unwrap_or_default() {
                let client = &self.clients[member.0];
                if client.output.len() >= WINDOW_LEN {
                    self.histories.relay.feeds.stall(member);
                } else if client.lifecycle == Lifecycle::Open {
                    self.send_frames(member, frames);
                }
            }
        }
        let moves: Vec<_> = arrived.iter().map(|(&id, (_, after))| (id, *after)).collect();
        self.histories.relay.feeds.advance(&moves);
    }
}
