//! Commands on hashes.

use crate::support::{NOT_AN_INTEGER, Observed, SYNTAX_ERROR, Server, WRONG_TYPE};

const BOTH_FORMS: [&str; 2] = ["", "--hash-max-listpack-entries 0"];

#[test]
fn fields_are_stored_read_and_removed() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.answers("HSET h a 1 b 22 a 3", ":2");
        client.answers("HMSET h c 4", "+OK");
        client.answers("HSETNX h c 5", ":0");
        client.answers("HSETNX h d 5", ":1");
        client.answers("HGET h a", "3");
        client.answers("HMGET h c missing", "[4 $-1]");
        client.answers("HMGET missing a", "[$-1]");
        client.answers("HEXISTS h d", ":1");
        client.answers("HSTRLEN h b", ":2");
        client.answers("HLEN h", ":4");
        client.answers_unordered("HKEYS h", "[a b c d]");
        client.answers_unordered("HVALS h", "[22 3 4 5]");
        client.answers("HSCAN h 0 MATCH b COUNT 100", "[0 [b 22]]");
        client.answers("HDEL h a a b c missing", ":3");
        client.answers("HGETALL h", "[d 5]");
        client.answers("HDEL h d", ":1");
        client.answers("EXISTS h", ":0");
    }
}

#[test]
fn fields_count() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("HINCRBY h n -5", ":-5");
    client.answers("HINCRBYFLOAT h n 15.1", "10.1");
    client.answers("HINCRBYFLOAT h n 1e2", "110.1");
    client.answers("HGET h n", "110.1");
}

#[test]
fn random_fields_repeat_only_for_a_negative_count() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.answers("HRANDFIELD h", "$-1");
        client.answers("HRANDFIELD h -2", "[]");
        client.call("HSET h a 1");
        client.answers("HRANDFIELD h", "a");
        client.answers("HRANDFIELD h 0", "[]");
        client.answers("HRANDFIELD h 3", "[a]");
        client.answers("HRANDFIELD h -2 WITHVALUES", "[a 1 a 1]");
    }
}

#[test]
fn resp3_has_maps_and_pairs() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.answers("HGETALL h", "{}");
    client.call("HSET h a 1");
    client.answers("HGETALL h", "{a 1}");
    client.answers("HMGET h b", "[_]");
    client.answers("HINCRBYFLOAT h a 0.5", "1.5");
    client.answers("HRANDFIELD h 1 WITHVALUES", "[[a 1.5]]");
}

#[test]
fn errors_change_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.call("HSET h text x most 9223372036854775807 infinite inf");
    client.call("SET s x");
    client.answers("HSET s a 1", WRONG_TYPE);
    client.answers("HGETALL s", WRONG_TYPE);
    client.answers("HSET new a 1 b", "-ERR wrong number of arguments for 'hset' command");
    client.answers("HINCRBY new a x", NOT_AN_INTEGER);
    client.answers("HINCRBY h text 1", "-ERR hash value is not an integer");
    client.answers("HINCRBY h most 1", "-ERR increment or decrement would overflow");
    client.answers("HINCRBYFLOAT new a nan", "-ERR value is not a valid float");
    client.answers("HINCRBYFLOAT new a inf", "-ERR value is NaN or Infinity");
    client.answers("HINCRBYFLOAT h text 1", "-ERR hash value is not a float");
    client.answers("HINCRBYFLOAT h infinite 1", "-ERR increment would produce NaN or Infinity");
    client.answers("HRANDFIELD h 1 WITHSCORES", SYNTAX_ERROR);
    client.answers("HRANDFIELD h -4611686018427387904 WITHVALUES", "-ERR value is out of range");
    client.answers("HVALS h", "[x 9223372036854775807 inf]");
    client.answers("DBSIZE", ":2");
}

#[test]
fn writes_raise_events_and_a_float_propagates_as_its_sum() {
    let mut client = Observed::start();
    client.causes("HSET h a 1", "hset h", "HSET h a 1");
    client.causes("HSETNX h a 2", "", "");
    client.causes("HSETNX h b 2", "hset h", "HSETNX h b 2");
    client.causes("HINCRBY h a 1", "hincrby h", "HINCRBY h a 1");
    client.causes("HINCRBYFLOAT h a 0.5", "hincrbyfloat h", "HSET h a 2.5");
    client.causes("HDEL h missing", "", "");
    client.causes("HDEL h a b", "hdel h, del h", "HDEL h a b");
}
