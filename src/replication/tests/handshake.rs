//! Tests of a replica's link against scripted replies from a primary.

use std::time::{Duration, Instant};

use crate::config::Config;
use crate::net::Address;
use crate::replication::{Action, PrimaryLink, ReplicationStream};

struct Dialogue {
    link: PrimaryLink,
    stream: ReplicationStream,
    config: Config,
    now: Instant,
}

impl Dialogue {
    fn connected(configure: impl FnOnce(&mut Config)) -> Self {
        let (mut config, now) = (Config::default(), Instant::now());
        configure(&mut config);
        let mut link = PrimaryLink::new(Address { host: "primary".into(), port: 1 }, now);
        link.handle_tick(&config, now);
        assert_eq!(link.next_action(), Some(Action::Dial));
        link.handle_connected(now);
        Self { link, stream: ReplicationStream::new("a".repeat(40)), config, now }
    }

    /// Feeds `input` to the link and returns the resulting actions as comma-separated text. A
    /// `Send` action appears as the words of its command.
    fn hears(&mut self, input: impl AsRef<[u8]>) -> String {
        self.link.handle_input(&mut input.as_ref().to_vec(), &self.stream, &self.config, self.now);
        let describe = |action| match action {
            Action::Send(bytes) => {
                let text = String::from_utf8(bytes).unwrap();
                text.lines()
                    .filter(|line| !line.starts_with(['*', '$']))
                    .collect::<Vec<_>>()
                    .join(" ")
            }
            other => format!("{other:?}"),
        };
        std::iter::from_fn(|| self.link.next_action()).map(describe).collect::<Vec<_>>().join(", ")
    }

    fn at_psync() -> Self {
        let mut dialogue = Self::connected(|_| {});
        assert!(dialogue.hears("+PONG\r\n+OK\r\n+OK\r\n+OK\r\n").ends_with("PSYNC ? -1"));
        dialogue
    }
}

#[test]
fn it_authenticates_and_announces_itself_before_it_asks() {
    let mut dialogue = Dialogue::connected(|config| {
        (config.masteruser, config.masterauth) = ("user".into(), Some("secret".into()));
        (config.replica_announce_ip, config.replica_announce_port) = ("name".into(), 7);
    });
    assert_eq!(
        dialogue.hears("-NOAUTH Authentication required.\r\n"),
        "PING, AUTH user secret, REPLCONF listening-port 7, REPLCONF ip-address name, \
         REPLCONF capa eof capa psync2 capa any-rdb-dialect, REPLCONF version 9.1.0"
    );
    assert_eq!(dialogue.hears("+OK\r\n+OK\r\n+OK\r\n-ERR unknown\r\n"), "");
    assert_eq!(dialogue.hears("+OK\r\n"), "PSYNC ? -1");
}

#[test]
fn a_primary_without_psync_is_asked_for_a_plain_sync_and_gets_no_acknowledgement() {
    let mut dialogue = Dialogue::at_psync();
    assert_eq!(dialogue.hears("-ERR unknown command\r\n"), "SYNC");
    assert_eq!(dialogue.hears("\n\n$1\r\nx"), "StartLoad(None), Load([120]), EndLoad");
    dialogue.link.handle_loaded(dialogue.now);
    assert_eq!(dialogue.hears(""), "Stream");
}

#[test]
fn an_answer_that_makes_no_sense_ends_the_attempt() {
    let id = "b".repeat(40);
    for answer in [
        "+CONTINUE\r\n".into(),
        "+FULLRESYNC short 0\r\n".into(),
        format!("+FULLRESYNC {id} -1\r\n"),
        format!("+FULLRESYNC {id} 18446744073709551615\r\n"),
        format!("+FULLRESYNC {id} 0\r\n-ERR no fork\r\n"),
        format!("+FULLRESYNC {id} 0\r\nREDIS\r\n"),
        "-LOADING\r\n".into(),
        "x".repeat(5000),
    ] {
        assert_eq!(Dialogue::at_psync().hears(&answer), "HangUp", "{answer}");
    }
}

#[test]
fn a_silent_primary_is_given_up_and_dialled_again() {
    let Dialogue { mut link, config, now, .. } = Dialogue::at_psync();
    let mut at = |seconds| {
        link.handle_tick(&config, now + Duration::from_secs(seconds));
        link.next_action()
    };
    assert_eq!(
        [60, 61, 61, 62].map(&mut at),
        [None, Some(Action::HangUp), None, Some(Action::Dial)]
    );
}

#[test]
fn no_noise_from_a_primary_brings_the_link_up() {
    let mut rng = fastrand::Rng::with_seed(73);
    let pieces = [
        "+",
        "-",
        "\r\n",
        "\n",
        "+OK\r\n",
        "+CONTINUE",
        "+FULLRESYNC ",
        "$",
        "EOF:",
        "3",
        " ",
        "é",
    ];
    for _ in 0..500 {
        let mut dialogue = Dialogue::connected(|_| {});
        for _ in 0..20 {
            let noise: String =
                (0..rng.usize(..6)).map(|_| pieces[rng.usize(..pieces.len())]).collect();
            dialogue.hears(noise);
            assert!(!dialogue.link.is_up());
        }
    }
}

#[test]
fn full_syncs_that_do_not_help_are_retried_ever_more_rarely() {
    let Dialogue { mut link, config, mut now, .. } = Dialogue::connected(|_| {});
    let delays_s = [(); 8].map(|()| {
        link.fail_on_data("a value of an unknown type", now);
        let failed_at = now;
        while link.has_failed() {
            now += Duration::from_secs(1);
            link.handle_tick(&config, now);
        }
        (now - failed_at).as_secs()
    });
    assert_eq!(delays_s, [1, 2, 8, 30, 120, 300, 300, 300]);
}
