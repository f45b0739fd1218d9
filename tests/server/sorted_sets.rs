//! Commands on sorted sets.

use crate::support::{NOT_AN_INTEGER, Observed, SYNTAX_ERROR, Server, WRONG_TYPE};

const BOTH_FORMS: [&str; 2] = ["", "--zset-max-listpack-entries 0"];

#[test]
fn zadd_obeys_its_conditions() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.answers("ZADD z XX 1 a", ":0");
        client.answers("EXISTS z", ":0");
        client.answers("ZADD z 1 a 2 b 3 a", ":2");
        client.answers("ZADD z NX CH 9 a 4 c", ":1");
        client.answers("ZADD z GT CH 1 a 5 b 6 d", ":2");
        client.answers("ZADD z XX LT CH 1 a 9 b 0 e", ":1");
        client.answers("ZADD z INCR 0.5 a", "1.5");
        client.answers("ZADD z GT INCR -1 a", "$-1");
        client.answers("ZINCRBY z inf e", "inf");
        client.answers("ZRANGE z 0 -1 WITHSCORES", "[a 1.5 c 4 b 5 d 6 e inf]");
    }
}

#[test]
fn members_are_found_and_removed() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("ZADD z 1 a 2 b 3 c 4 d 5 e");
        client.answers("ZCARD z", ":5");
        client.answers("ZSCORE z b", "2");
        client.answers("ZMSCORE z a x", "[1 $-1]");
        client.answers("ZRANK z b", ":1");
        client.answers("ZREVRANK z b WITHSCORE", "[:3 2]");
        client.answers("ZRANK z x", "$-1");
        client.answers("ZRANK z x WITHSCORE", "*-1");
        client.answers("ZSCAN z 0 MATCH c COUNT 100", "[0 [c 3]]");
        client.answers("ZREM z c x", ":1");
        client.answers("ZPOPMIN z", "[a 1]");
        client.answers("ZPOPMAX z 0", "[]");
        client.answers("ZMPOP 2 missing z MAX COUNT 2", "[z [[e 5] [d 4]]]");
        client.answers("ZRANDMEMBER z -2 WITHSCORES", "[b 2 b 2]");
        client.answers("BZPOPMAX missing z 0", "[z b 2]");
        client.answers("ZPOPMIN z", "[]");
        client.answers("ZMPOP 1 z MIN", "*-1");
    }
}

#[test]
fn ranges_of_ranks_and_scores_run_either_way() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("ZADD z 1 a 2 b 3 c 4 d 5 e");
        client.answers("ZRANGE z -2 99", "[d e]");
        client.answers("ZREVRANGE z 1 2", "[d c]");
        client.answers("ZRANGE z 0 0 REV LIMIT 3 -1", "[e]");
        client.answers("ZRANGEBYSCORE z (1 3", "[b c]");
        client.answers("ZRANGEBYSCORE z 3 1", "[]");
        client.answers("ZRANGE z -inf +inf BYSCORE LIMIT 3 -1", "[d e]");
        client.answers("ZRANGE z -inf +inf BYSCORE LIMIT -1 2", "[]");
        client.answers("ZREVRANGEBYSCORE z (5 1 WITHSCORES LIMIT 1 2", "[c 3 b 2]");
        client.answers("ZCOUNT z 2 (4", ":2");
        client.answers("ZRANGESTORE copy z 5 2 BYSCORE REV LIMIT 0 2", ":2");
        client.answers("ZRANGE copy 0 -1 WITHSCORES", "[d 4 e 5]");
        client.answers("ZREMRANGEBYRANK z -1 -1", ":1");
        client.answers("ZREMRANGEBYSCORE z -inf (3", ":2");
        client.answers("ZRANGE z 0 -1", "[c d]");
    }
}

#[test]
fn ranges_of_strings_run_either_way() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("ZADD z 0 a 0 b 0 c 0 d");
        client.answers("ZRANGEBYLEX z (a [c", "[b c]");
        client.answers("ZRANGEBYLEX z + -", "[]");
        client.answers("ZREVRANGEBYLEX z + - LIMIT 1 2", "[c b]");
        client.answers("ZRANGE z (c - BYLEX REV", "[b a]");
        client.answers("ZLEXCOUNT z [b +", ":3");
        client.answers("ZREMRANGEBYLEX z - (d", ":3");
    }
}

#[test]
fn sorted_sets_and_sets_combine() {
    for flags in BOTH_FORMS {
        let server = Server::with(flags);
        let mut client = server.client();
        client.call("ZADD y 1 a 2 b 3 c");
        client.call("ZADD z 10 b 1 c 5 d");
        client.call("SADD s a c");
        client.answers("ZUNION 2 y z WITHSCORES", "[a 1 c 4 d 5 b 12]");
        client.answers("ZUNION 2 y s WEIGHTS 2 5 AGGREGATE MAX WITHSCORES", "[b 4 a 5 c 6]");
        client.answers("ZINTER 2 y z AGGREGATE MIN WITHSCORES", "[c 1 b 2]");
        client.answers("ZINTER 2 y missing", "[]");
        client.answers("ZDIFF 2 z s WITHSCORES", "[d 5 b 10]");
        client.answers("ZINTERCARD 3 y z s", ":1");
        client.answers("ZINTERCARD 2 y z LIMIT 1", ":1");
        client.answers("ZINTERSTORE y 2 y y", ":3");
        client.answers("ZDIFFSTORE s 2 y s", ":1");
        client.answers("ZRANGE s 0 -1 WITHSCORES", "[b 4]");
    }
}

#[test]
fn a_combined_score_that_is_not_a_number_is_zero() {
    let server = Server::start();
    let mut client = server.client();
    client.call("ZADD y inf a");
    client.call("ZADD z -inf a");
    client.answers("ZUNION 2 y z WITHSCORES", "[a 0]");
    client.answers("ZINTER 2 y z WITHSCORES", "[a 0]");
    client.answers("ZUNION 1 y WEIGHTS 0 WITHSCORES", "[a 0]");
    client.answers("ZINTER 2 y z WEIGHTS 1 0 AGGREGATE MIN WITHSCORES", "[a inf]");
}

#[test]
fn resp3_has_doubles_and_pairs() {
    let server = Server::start();
    let mut client = server.client().resp3();
    client.call("ZADD z 1 a 2 b 3 c 4 d");
    client.answers("ZINCRBY z 0.5 a", ",1.5");
    client.answers("ZMSCORE z a x", "[,1.5 _]");
    client.answers("ZRANK z b WITHSCORE", "[:1 ,2]");
    client.answers("ZRANGE z 0 1 WITHSCORES", "[[a ,1.5] [b ,2]]");
    client.answers("ZPOPMIN z", "[a ,1.5]");
    client.answers("ZPOPMIN z 1", "[[b ,2]]");
    client.answers("BZPOPMIN z 0", "[z c ,3]");
    client.answers("ZUNION 1 z WITHSCORES", "[[d ,4]]");
    client.answers("ZRANDMEMBER z 1 WITHSCORES", "[[d ,4]]");
    client.answers("ZMPOP 1 z MIN", "[z [[d ,4]]]");
}

#[test]
fn errors_change_nothing() {
    let server = Server::start();
    let mut client = server.client();
    client.call("ZADD z inf a");
    client.call("SET s x");
    client.answers("ZADD s 1 a", WRONG_TYPE);
    client.answers("ZADD new 1 a nan b", "-ERR value is not a valid float");
    client.answers("ZADD new 1 a 2", SYNTAX_ERROR);
    client.answers(
        "ZADD new NX XX 1 a",
        "-ERR XX and NX options at the same time are not compatible",
    );
    client.answers(
        "ZADD new GT NX 1 a",
        "-ERR GT, LT, and/or NX options at the same time are not compatible",
    );
    client.answers(
        "ZADD new INCR 1 a 2 b",
        "-ERR INCR option supports a single increment-element pair",
    );
    client.answers("ZINCRBY z -inf a", "-ERR resulting score is not a number (NaN)");
    client.answers("ZRANK z a WITHSCORE x", "-ERR wrong number of arguments for 'zrank' command");
    client.answers("ZPOPMIN z 1 1", SYNTAX_ERROR);
    client.answers("ZREMRANGEBYRANK z 0 x", NOT_AN_INTEGER);
    client.answers("ZREMRANGEBYSCORE z 0 x", "-ERR min or max is not a float");
    client.answers("ZREMRANGEBYLEX z a +", "-ERR min or max not valid string range item");
    client.answers("ZRANGEBYSCORE z 0 1 REV", SYNTAX_ERROR);
    client.answers("ZRANGESTORE z missing 0 1 WITHSCORES", SYNTAX_ERROR);
    client.answers(
        "ZRANGE z 0 1 LIMIT 0 1",
        "-ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
    );
    client.answers(
        "ZRANGEBYLEX z - + WITHSCORES",
        "-ERR syntax error, WITHSCORES not supported in combination with BYLEX",
    );
    client.answers(
        "ZUNIONSTORE z 0 y",
        "-ERR at least 1 input key is needed for 'zunionstore' command",
    );
    client.answers("ZUNIONSTORE z 2 y", SYNTAX_ERROR);
    client.answers("ZUNIONSTORE z 1 s NONSENSE", WRONG_TYPE);
    client.answers("ZUNIONSTORE z 1 y WEIGHTS x", "-ERR weight value is not a float");
    client.answers("ZDIFF 1 z WEIGHTS 1", SYNTAX_ERROR);
    client.answers("ZRANGE z 0 -1 WITHSCORES", "[a inf]");
    client.answers("DBSIZE", ":2");
}

#[test]
fn writes_raise_events_and_propagate_in_forms_that_never_block() {
    let mut client = Observed::start();
    client.causes("ZADD z 1 a 2 b 3 c 4 d 5 e", "zadd z", "ZADD z 1 a 2 b 3 c 4 d 5 e");
    client.causes("ZADD z 1 a", "", "");
    client.causes("ZINCRBY z 1 e", "zincr z", "ZINCRBY z 1 e");
    client.causes("ZINCRBY z 0 e", "", "");
    client.causes("ZUNIONSTORE y 1 z", "zunionstore y", "ZUNIONSTORE y 1 z");
    client.causes("ZINTERSTORE y 1 z", "zinterstore y", "ZINTERSTORE y 1 z");
    client.causes("ZDIFFSTORE y 1 z", "zdiffstore y", "ZDIFFSTORE y 1 z");
    client.causes("ZRANGESTORE y z 0 2", "zrangestore y", "ZRANGESTORE y z 0 2");
    client.causes("ZREMRANGEBYRANK y 0 0", "zremrangebyrank y", "ZREMRANGEBYRANK y 0 0");
    client.causes("ZREMRANGEBYSCORE y 2 2", "zremrangebyscore y", "ZREMRANGEBYSCORE y 2 2");
    client.causes("ZREMRANGEBYLEX y - +", "zremrangebylex y, del y", "ZREMRANGEBYLEX y - +");
    client.causes("ZREM z a", "zrem z", "ZREM z a");
    client.causes("BZPOPMIN z 0", "zpopmin z", "ZPOPMIN z");
    client.causes("ZMPOP 1 z MAX", "zpopmax z", "ZPOPMAX z 1");
    client.causes("BZMPOP 0 1 z MIN COUNT 9", "zpopmin z, del z", "ZPOPMIN z 2");
}
