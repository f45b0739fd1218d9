//! A feed of many channels, with accounts on both sides: every lost message must have its gap notice,
//! and the test can require that there is no notice at all.

use fastrand::Rng;

use super::{Client, MessageId, Server, call_following};

/// The subscriber's account of one channel. The payloads are consecutive numbers from 1.
struct Account {
    name: String,
    /// The pattern to come back with.
    place: String,
    last_id: MessageId,
    published: u64,
    /// The number of the last message that has come.
    received: u64,
    /// Whether a gap notice has come since that message.
    is_warned: bool,
}

pub struct Feed {
    accounts: Vec<Account>,
    subscriber: Option<Client>,
    pub gaps: u64,
    pub delivered: u64,
}

fn id_in(place: &str) -> MessageId {
    let (epoch, number) = place.split(':').nth(1).and_then(|id| id.split_once('-')).expect("an id");
    (epoch.parse().unwrap(), number.parse().unwrap())
}

fn position(client: &mut Client, name: &str) -> String {
    call_following(client, &format!("PUBSUB POSITION {name}")).text()
}

impl Feed {
    /// Takes the positions of the channels `user.0` and so on from `server`.
    pub fn new(server: &Server, channels: usize) -> Self {
        let mut client = server.client();
        let account = |number| {
            let name = format!("user.{number}");
            let place = position(&mut client, &name);
            Account {
                name,
                last_id: id_in(&place),
                place,
                published: 0,
                received: 0,
                is_warned: false,
            }
        };
        Self {
            accounts: (0..channels).map(account).collect(),
            subscriber: None,
            gaps: 0,
            delivered: 0,
        }
    }

    pub fn published(&self) -> u64 {
        self.accounts.iter().map(|account| account.published).sum()
    }

    /// Publishes up to `at_most` messages. The channels with high numbers seldom get one.
    pub fn publish(&mut self, server: &Server, rng: &mut Rng, at_most: usize) {
        let mut client = server.client();
        for _ in 0..rng.usize(1..=at_most) {
            let index = (0..3).fold(self.accounts.len() - 1, |limit, _| rng.usize(..=limit));
            self.publish_to(&mut client, index);
        }
    }

    pub fn publish_to(&mut self, client: &mut Client, index: usize) {
        let Account { name, published, .. } = &mut self.accounts[index];
        *published += 1;
        call_following(client, &format!("PUBLISH {name} {published}")).integer();
    }

    /// Resumes every channel on `server`. What the earlier connection has not read is dropped.
    pub fn connect(&mut self, server: &Server) {
        let mut client = server.client();
        let places: Vec<_> = self.accounts.iter().map(|account| &*account.place).collect();
        client.send(format!("PSUBSCRIBE {}", places.join(" ")));
        for _ in places {
            let reply = client.read();
            assert!(reply.to_string().starts_with("[psubscribe"), "{reply}");
        }
        self.subscriber = Some(client);
    }

    /// Reads until every channel is at the position that `primary` gives, and checks that nothing is
    /// missing at the end either.
    #[track_caller]
    pub fn catch_up(&mut self, primary: &Server) {
        let mut client = primary.client();
        for index in 0..self.accounts.len() {
            let end = position(&mut client, &self.accounts[index].name);
            while self.accounts[index].place != end {
                self.read();
            }
            let Account { name, published, received, is_warned, .. } = &self.accounts[index];
            assert!(received == published || *is_warned, "a silent gap at the end of {name}");
        }
    }

    fn read(&mut self) {
        let frame = self.subscriber.as_mut().expect("it has connected").read();
        let [_, _, field, payload] = frame.items() else { panic!("got {frame}") };
        let (field, payload) = (field.text(), payload.text());
        let account =
            &mut self.accounts[field.rsplit('.').next().unwrap().parse::<usize>().unwrap()];
        if field.starts_with("__gap__:") {
            (account.last_id, account.place, account.is_warned) = (id_in(&payload), payload, true);
            self.gaps += 1;
            return;
        }
        let (id, number) = (id_in(&field), payload.parse().unwrap());
        assert_eq!(id, (account.last_id.0, account.last_id.1 + 1), "{frame}");
        assert!(number > account.received, "{frame} is a repeat");
        assert!(number == account.received + 1 || account.is_warned, "a silent gap before {frame}");
        (account.last_id, account.place, account.received, account.is_warned) =
            (id, field, number, false);
        self.delivered += 1;
    }

    #[track_caller]
    pub fn check_lossless(&self) {
        assert_eq!((self.gaps, self.delivered), (0, self.published()));
    }
}
