use super::{Event, Network, Node, first_failure, is_replay, run_seeds};

fn events_until<M>(network: &mut Network<M>, limit_ms: u64) -> Vec<(u64, Event<M>)> {
    std::iter::from_fn(|| network.next_until(limit_ms).map(|event| (network.now_ms(), event)))
        .collect()
}

/// Sends increasing numbers between random pairs of nodes while partitions come and go. Returns the
/// number of messages sent, and each arrival with its time.
fn chatter(nodes: usize, seed: u64) -> (usize, Vec<(u64, Event<usize>)>) {
    const MESSAGES: usize = 500;
    let mut network = Network::new(nodes, seed);
    network.delay_ms = 0..=1500;
    let mut events = Vec::new();
    for number in 0..MESSAGES {
        let (from, to): (Node, Node) = (network.rng.usize(..nodes), network.rng.usize(..nodes));
        network.send(from, to, number);
        match network.rng.u8(..50) {
            0 => network.partition(&[from]),
            1 => network.heal(),
            _ => {}
        }
        let limit_ms = network.now_ms() + network.rng.u64(..20);
        events.extend(events_until(&mut network, limit_ms));
    }
    network.heal();
    events.extend(events_until(&mut network, 20_000));
    (MESSAGES, events)
}

#[test]
fn every_message_arrives_and_in_order_for_its_pair() {
    run_seeds(20, |seed| {
        let nodes = if seed == 0 { 100 } else { 3 };
        let (sent, events) = chatter(nodes, seed);
        assert_eq!(events.len(), sent);
        let mut latest = vec![None; nodes * nodes];
        for (time_ms, event) in events {
            if is_replay() {
                println!("{time_ms} {event:?}");
            }
            let Event::Message { from, to, message } = event else { panic!("no timer was set") };
            assert!(latest[from * nodes + to].replace(message) < Some(message));
        }
    });
}

#[test]
fn a_seed_decides_the_whole_schedule() {
    assert_eq!(chatter(4, 7), chatter(4, 7));
    assert_ne!(chatter(4, 7), chatter(4, 8));
}

#[test]
fn timers_fire_on_time_however_far_off() {
    let mut network = Network::<()>::new(4, 0);
    for (node, delay_ms) in [5 + 2048, 5, 0, 5 + 1024].into_iter().enumerate() {
        network.set_timer(node, delay_ms);
    }
    let expected =
        [(0, 2), (5, 1), (1029, 3), (2053, 0)].map(|(ms, node)| (ms, Event::Timer(node)));
    assert_eq!(events_until(&mut network, 3000), expected);
    assert_eq!(network.now_ms(), 3000);
}

#[test]
fn a_cut_holds_back_one_direction_until_it_heals() {
    let mut network = Network::new(2, 0);
    network.delay_ms = 3..=3;
    network.send(0, 1, "held");
    network.cut(0, 1);
    network.send(1, 0, "free");
    let free = Event::Message { from: 1, to: 0, message: "free" };
    assert_eq!(events_until(&mut network, 100), [(3, free)]);
    network.heal();
    let held = Event::Message { from: 0, to: 1, message: "held" };
    assert_eq!(events_until(&mut network, 200), [(103, held)]);
}

#[test]
fn a_crash_loses_timers_and_what_was_on_its_way() {
    let mut network = Network::new(2, 0);
    network.delay_ms = 3..=3;
    network.send(0, 1, "in flight");
    network.send(1, 0, "last words");
    network.set_timer(1, 1);
    network.crash(1);
    assert!(!network.is_up(1));
    network.send(0, 1, "while down");
    network.restart(1);
    network.send(0, 1, "afterwards");
    let last_words = Event::Message { from: 1, to: 0, message: "last words" };
    let afterwards = Event::Message { from: 0, to: 1, message: "afterwards" };
    assert_eq!(events_until(&mut network, 100), [(3, last_words), (3, afterwards)]);
}

#[test]
fn the_lowest_failing_seed_is_reported() {
    assert_eq!(first_failure(100, &|seed| assert!(seed % 40 != 17)), Some(17));
    assert_eq!(first_failure(17, &|seed| assert!(seed % 40 != 17)), None);
}
