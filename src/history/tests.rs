//! Tests resuming while the history loses messages in every possible way, and while it passes from
//! one server to the next.

use fastrand::Rng;

use super::batch::{Batch, Extent, Round};
use super::cursor::{Cursor, Source};
use super::ids::notes::{Line, single_note};
use super::rules::Coverage;
use super::subscriptions::Work;
use super::*;
use crate::resp::Protocol;
use crate::types::stream::{Id, NodeLimits, Threshold, Trim};

const CHANNEL: &[u8] = b"c";
const NO_SOURCE: Source = Source { log: None, issued: None, is_replica: false };

fn new_ids(now_us: u64) -> Ids {
    let mut ids = Ids::default();
    ids.restart(Some(Coverage { own: vec![b"*".into()], shared: Vec::new() }), now_us);
    ids
}

/// Checks that every missed message comes with a gap notice, and that no message comes twice. Each
/// payload starts with a number, which counts up from 1.
struct Subscriber {
    cursor: Cursor,
    last: u64,
    is_warned: bool,
}

impl Subscriber {
    /// Reads one batch, and returns whether that reached the end of the history.
    fn read(&mut self, source: Source, new_messages: usize) -> bool {
        let Batch { mut frames, progress, .. } = Batch::read(
            (CHANNEL, false),
            source,
            self.cursor,
            Extent::Resuming(new_messages),
            &mut Payloads::default(),
        );
        let (slices, _) = frames.encode((0, b"p"), Protocol::Resp2);
        let bytes: Vec<u8> = slices.iter().flat_map(|slice| slice.bytes().to_vec()).collect();
        let lines: Vec<_> = str::from_utf8(&bytes).unwrap().lines().collect();
        for frame in lines.chunks(9) {
            let ["*4", "$8", "pmessage", "$1", "p", _, name, len, payload] = frame else {
                panic!("{frame:?}")
            };
            assert_eq!(*len, format!("${}", payload.len()));
            if *name == "__gap__:c" {
                self.is_warned = true;
                continue;
            }
            let number = payload.trim_end().parse().unwrap();
            assert!(number == self.last + 1 || (self.is_warned && number > self.last));
            (self.last, self.is_warned) = (number, false);
        }
        self.cursor.advance(progress);
        progress.is_at_end
    }
}

/// A primary and its replica, which always have the same stream.
struct Pair {
    primary: Ids,
    replica: Ids,
    log: Log,
}

impl Pair {
    fn append(&mut self, id: Id, field: &[u8], value: &[u8]) {
        self.log.append(
            id,
            [(field, value)].into_iter(),
            NodeLimits { max_entries: 7, max_bytes: 4096 },
        );
    }

    fn change(&mut self, change: impl FnOnce(&mut Self)) {
        change(self);
        self.primary.note_changed_stream(CHANNEL, self.log.last_id);
    }

    /// Ends an event loop iteration, and checks that the replica knows what the primary knows.
    fn replicate(&mut self) {
        let Self { primary, replica, log } = self;
        replica.follow_stream(CHANNEL, log.last_id);
        [&mut *primary, replica].into_iter().for_each(|ids| ids.retire(CHANNEL));
        primary.announce("id", |note| {
            Line::parse_note(note).unwrap().iter().for_each(|line| _ = replica.apply(line));
        });
        assert_eq!(
            replica.last_issued(CHANNEL, log.last_id),
            primary.last_issued(CHANNEL, log.last_id)
        );
    }
}

fn run(seed: u64, is_gentle: bool) {
    let (mut rng, mut now_us, mut saved) = (Rng::with_seed(seed), 1_000_000_000, Log::default());
    let mut pair = Pair { primary: new_ids(now_us), replica: Ids::default(), log: Log::default() };
    pair.replicate();
    let issued = Some(pair.replica.last_issued(CHANNEL, Id::ZERO));
    let cursor = Cursor::new(Start::Now, Source { issued, ..NO_SOURCE });
    let (mut subscriber, mut published) = (Subscriber { cursor, last: 0, is_warned: false }, 0);
    for _ in 0..400 {
        now_us += rng.u64(..3);
        let end = pair.log.last_id;
        match rng.u32(..if is_gentle { 27 } else { 36 }) {
            0..20 => {
                published += 1;
                let width = [1, 1, 2_000, 30_000][rng.usize(..4)];
                let id = pair.primary.issue_stored(CHANNEL, end);
                pair.append(id, b"message", format!("{published:<width$}").as_bytes());
            }
            20..25 => {
                let issued = Some(pair.primary.last_issued(CHANNEL, end));
                if subscriber.read(
                    Source { log: Some(&pair.log), issued, is_replica: false },
                    rng.usize(..3),
                ) {
                    assert!(subscriber.last == published || subscriber.is_warned);
                }
                assert!(!(is_gentle && subscriber.is_warned));
            }
            // A failover that loses nothing, after which the old primary needs a full sync.
            25 => {
                let note = single_note(pair.replica.all_lines("id"));
                pair.primary = std::mem::take(&mut pair.replica);
                Line::parse_note(note.as_bytes())
                    .unwrap()
                    .iter()
                    .for_each(|line| _ = pair.replica.apply(line));
            }
            // The stream expires when the subscriber has read all of it.
            26 if subscriber.cursor.after >= end => pair.change(|pair| pair.log = Log::default()),
            26 => {}
            27 => (published, ()) = (published + 1, pair.primary.issue_unstored(CHANNEL, end)),
            28 => pair
                .change(|pair| _ = pair.log.trim(Trim::Exactly(Threshold::MaxLen(rng.usize(..5))))),
            29 => pair.change(|pair| _ = pair.log.delete(end)),
            30 => saved = pair.log.clone(),
            31 => pair.change(|pair| pair.log = Log::default()),
            32 => pair.change(|pair| pair.log = saved.clone()),
            33 => pair.change(|pair| pair.append(end.next().unwrap(), b"foreign", b"")),
            34 => {
                now_us += 100_000_000;
                pair.primary.forget_some_idle(now_us);
            }
            // A crash, or a failover that loses messages.
            _ => {
                now_us += rng.u64(100_000_000..200_000_000);
                (pair.primary, pair.log) = (new_ids(now_us), saved.clone());
            }
        }
        pair.replicate();
    }
}

#[test]
fn whatever_is_lost_is_reported_and_nothing_comes_twice() {
    (0..100).for_each(|seed| run(seed, false));
}

#[test]
fn where_nothing_is_lost_nothing_is_reported() {
    (0..10).for_each(|seed| run(seed, true));
}

#[test]
fn a_large_payload_is_shared_only_while_its_bytes_are_the_same() {
    let (mut rng, mut payloads) = (Rng::with_seed(1), Payloads::default());
    let mut unsent = vec![None; 40];
    for _ in 0..400 {
        let index = rng.usize(..unsent.len());
        let payload = vec![rng.u8(b'a'..=b'b'); 70_000 + rng.usize(..2)];
        let slice = payloads.encode(Id { ms: 1, sequence: index as u64 }, &payload);
        let header = format!("${}\r\n", payload.len());
        assert!(*slice.bytes() == [header.as_bytes(), &payload, b"\r\n"].concat());
        if let Some(earlier) = unsent[index].replace(slice.clone()) {
            assert_eq!(earlier == slice, *earlier.bytes() == *slice.bytes());
        }
        unsent[rng.usize(..40)] = None;
    }
}

#[test]
fn a_client_with_room_is_queued_once_however_many_of_its_subscriptions_are_stalled() {
    let (mut subscriptions, token, round) =
        (Subscriptions::default(), ClientToken::new(0), Round::default());
    let cursor = Cursor::new(Start::Now, NO_SOURCE);
    for topic in 0..100 {
        subscriptions.add((token, topic), CHANNEL, cursor);
        subscriptions.next_work(&round);
        subscriptions.stall((token, topic));
    }
    for topic in 0..100 {
        (0..2).for_each(|_| subscriptions.note_drained(token, 0));
        assert_eq!(subscriptions.begin_round(), 1);
        assert!(matches!(subscriptions.next_work(&round), Some(Work::Client(_))));
        assert!(subscriptions.begin_client(token));
        assert_eq!(subscriptions.next_stalled(token, &round), Some((token, topic)));
    }
}

#[test]
fn two_servers_behind_the_streams_clock_do_not_pick_one_epoch() {
    let last_id = Id { ms: 9_000_000_000, sequence: 4 };
    let epochs = [5_000, 5_001].map(|now_us| new_ids(now_us).last_issued(CHANNEL, last_id).ms);
    assert!(epochs[0] != epochs[1] && epochs.iter().all(|&epoch| epoch > last_id.ms));
}

#[test]
fn a_flush_reaches_every_subscription_once_and_a_limited_number_in_each_iteration() {
    const COUNT: usize = 10_000;
    let (mut histories, keyspace) = (Histories::default(), Keyspace::new(&Config::default()));
    let ids = || (0..COUNT as u32).map(|topic| (ClientToken::new(0), topic));
    let cursor = Cursor::new(Start::Now, NO_SOURCE);
    (histories.ids, histories.is_issuing) = (new_ids(1), true);
    for id in ids() {
        histories.subscriptions.add(id, (id.1 / 2).to_string().as_bytes(), cursor);
        histories.ids.pin(format!("unused {}", id.1).as_bytes(), Id::ZERO);
    }
    let mut flagged = 0;
    for iteration in 0.. {
        // Further flushes neither raise the budget nor start the pass again.
        for _ in 0..3 {
            histories.review.note_streams_replaced(true);
            histories.continue_review(&keyspace);
        }
        histories.review.end_iteration();
        let is_flagged = |&id: &_| histories.subscriptions.get(id).unwrap().cursor.needs_gap_notice;
        let before = std::mem::replace(&mut flagged, ids().filter(is_flagged).count());
        assert!(flagged - before <= review::MAX_REVIEWS_PER_ITERATION && iteration < 100);
        if flagged == COUNT {
            break;
        }
    }
    assert_eq!(histories.ids.counter_count(), 0);
}

#[test]
fn idle_histories_are_forgotten_one_slot_at_a_time_and_never_repeat_an_id() {
    let (mut ids, names) = (new_ids(1_000), (0..500).map(|number| format!("c{number}")));
    let mut last = Vec::new();
    for name in names.clone() {
        last.push(ids.issue_stored(name.as_bytes(), Id::ZERO));
        ids.note_changed_stream(name.as_bytes(), Id::ZERO);
        ids.retire(name.as_bytes());
    }
    while ids.idle_len() > 0 {
        let remembered = |ids: &Ids| {
            names
                .clone()
                .zip(&last)
                .filter(|(name, id)| ids.last_issued(name.as_bytes(), Id::ZERO) == **id)
                .count()
        };
        let before = remembered(&ids);
        ids.forget_some_idle(1_000);
        assert!((1..5).contains(&(before - remembered(&ids))));
    }
    assert!(
        names.zip(last).all(|(name, id)| ids.last_issued(name.as_bytes(), Id::ZERO).ms > id.ms)
    );
}
