//! Tries every command in the command table, to check that none bypasses authentication or ACL
//! permissions. Requests are generated at random from the syntax that `COMMAND DOCS` returns.

use fastrand::Rng;

use crate::acl::{NO_CHANNEL, NO_KEY, alice};
use crate::support::{DEBUG, Server, Value, seeded_rng};

/// The only commands that a client may run before it authenticates.
const HANDSHAKES: [&str; 4] = ["auth", "hello", "quit", "reset"];

/// Commands that take channel names but need no channel permission, because they neither publish
/// nor subscribe.
const NEED_NO_CHANNEL: [&str; 4] =
    ["unsubscribe", "sunsubscribe", "pubsub|numsub", "pubsub|shardnumsub"];

#[derive(Clone, Copy, PartialEq)]
enum Word<'a> {
    Plain(&'a [u8]),
    Key,
    Channel,
}

fn field<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    map.items().chunks(2).find(|pair| pair[0].text() == name).map(|pair| &pair[1])
}

fn list<'a>(map: &'a Value, name: &str) -> &'a [Value] {
    field(map, name).map_or(&[], Value::items)
}

/// Returns the name and `COMMAND DOCS` entry of every command. A container command, such as
/// `CLIENT`, is replaced by its subcommands.
fn commands(all_docs: &Value) -> Vec<(String, &Value)> {
    let mut found = Vec::new();
    for [name, docs] in all_docs.items().as_chunks().0 {
        match field(docs, "subcommands") {
            Some(subcommands) => found.extend(commands(subcommands)),
            None => found.push((name.text(), docs)),
        }
    }
    assert!(!found.is_empty());
    found
}

fn random_request<'a>(rng: &mut Rng, name: &'a str, docs: &'a Value) -> Vec<Word<'a>> {
    let mut words: Vec<_> = name.split('|').map(|word| Word::Plain(word.as_bytes())).collect();
    list(docs, "arguments").iter().for_each(|argument| add_argument(rng, argument, &mut words));
    if name == "migrate" && words.contains(&Word::Plain(b"KEYS")) {
        words[3] = Word::Plain(b"");
    }
    if name == "psubscribe" {
        words[1] = Word::Channel;
    }
    words
}

/// Appends random words for one `COMMAND DOCS` argument. A repeatable argument appears once and
/// every number is 1, so that a count such as `numkeys` matches the list that follows it.
fn add_argument<'a>(rng: &mut Rng, argument: &'a Value, words: &mut Vec<Word<'a>>) {
    if list(argument, "flags").iter().any(|flag| flag.text() == "optional") && rng.bool() {
        return;
    }
    words.extend(field(argument, "token").map(|token| Word::Plain(token.bytes())));
    let parts = list(argument, "arguments");
    match argument.get("type").text().as_str() {
        "pure-token" => {}
        "block" => parts.iter().for_each(|part| add_argument(rng, part, words)),
        "oneof" => {
            let chosen = &parts[rng.usize(..parts.len())];
            add_argument(rng, chosen, words);
        }
        "key" => words.push(Word::Key),
        _ if argument.get("name").text().ends_with("channel") => words.push(Word::Channel),
        _ => words.push(Word::Plain(b"1")),
    }
}

/// Turns `words` into a request. Every key and channel is named `open`, which the test user may
/// access, except that the word at index `closed` gets the forbidden name `closed`.
fn spell(words: &[Word], closed: Option<usize>) -> Vec<Vec<u8>> {
    let spell = |(index, word): (usize, &Word)| match *word {
        Word::Plain(text) => text.to_vec(),
        _ if Some(index) == closed => b"closed".into(),
        _ => b"open".into(),
    };
    words.iter().enumerate().map(spell).collect()
}

#[test]
fn every_command_needs_a_login_and_the_right_to_run_it() {
    let (server, mut rng) = (Server::with(DEBUG), seeded_rng(1));
    let (mut admin, mut powerless) = (server.client(), alice(&server, "~* &*"));
    let all_docs = admin.call("COMMAND DOCS");
    admin.ok("ACL SETUSER default >secret");
    let mut stranger = server.client();
    for (name, docs) in commands(&all_docs) {
        if HANDSHAKES.contains(&name.as_str()) {
            continue;
        }
        // Pick a request of at most 10 arguments, because a longer one is a protocol error before
        // authentication.
        let mut requests = (0..1000).map(|_| spell(&random_request(&mut rng, &name, docs), None));
        let request = requests.find(|request| request.len() <= 10).unwrap();
        let refusal = stranger.call(&request[..]).to_string();
        assert!(refusal.ends_with("NOAUTH Authentication required."), "{name}: {refusal}");
        let refusal = powerless.call(&request[..]).to_string();
        assert!(refusal.ends_with(&format!("to run the '{name}' command")), "{name}: {refusal}");
    }
}

#[test]
fn every_key_and_channel_of_every_command_is_checked() {
    let (server, mut rng) = (Server::with(DEBUG), seeded_rng(2));
    let (mut admin, mut client) = (server.client(), alice(&server, "+@all ~open &open"));
    let (all_docs, mut checked) = (client.call("COMMAND DOCS"), 0);
    // Open a transaction, so that a command that wrongly passes the ACL check is queued and not
    // run.
    client.ok("MULTI");
    for (name, docs) in commands(&all_docs) {
        for _ in 0..20 {
            let words = random_request(&mut rng, &name, docs);
            for (index, word) in words.iter().enumerate() {
                let refusal = match word {
                    Word::Key => NO_KEY,
                    Word::Channel if !NEED_NO_CHANNEL.contains(&name.as_str()) => NO_CHANNEL,
                    _ => continue,
                };
                client.answers(&spell(&words, Some(index))[..], refusal);
                let dry_run = ["ACL", "DRYRUN", "alice"].map(Vec::from).into_iter();
                let dry_run: Vec<_> = dry_run.chain(spell(&words, None)).collect();
                admin.ok(&dry_run[..]);
                checked += 1;
            }
        }
    }
    assert!(checked > 3000, "only {checked} arguments were checked");
}
