//! Generates random commands on a small set of keys, with edge cases among the argument values.
//!
//! In a template, `$name` is a random value from the pool called `name`, `a|b` is either `a` or
//! `b`, and `[...]` is left out half of the time. Within one word, `+` separates several arguments.

use fastrand::Rng;

/// The command templates. No reply depends on the clock or on chance: expiry times are long past or
/// far ahead, and commands that pick random elements are asked for all the elements.
const TEMPLATES: &[&str] = &[
    "DEL|UNLINK|EXISTS|TOUCH $any [$any]",
    "TYPE|PERSIST|EXPIRETIME|PEXPIRETIME $any",
    "RENAME|RENAMENX $any $any",
    "COPY $any $any [DB+$db] [REPLACE]",
    "MOVE $any $db",
    "KEYS *|s*|?1|[lz]*",
    "DBSIZE",
    "EXPIREAT $any $seconds [NX|XX|GT|LT]",
    "PEXPIREAT $any $milliseconds [NX|XX|GT|LT] [XX|GT]",
    "SORT|SORT_RO $list|$set|$zset [LIMIT+$index+$index] [GET+#|GET+s*|GET+h*->a] [DESC] [ALPHA]",
    "SORT $list|$zset [BY+nosort] [DESC] [ALPHA] STORE $list",
    "SET $string $value [NX|XX] [GET] [KEEPTTL|EXAT+$future]",
    "SET $string $value|$integer",
    "SETNX|GETSET|APPEND $string $value",
    "GET|GETDEL|STRLEN|INCR|DECR $string",
    "GETEX $string [PERSIST|EXAT+$seconds|PXAT+$milliseconds]",
    "MGET $string $any",
    "MSET|MSETNX $string $value [$string+$value|$string]",
    "INCRBY|DECRBY $string $integer",
    "INCRBYFLOAT $string $decimal",
    "GETRANGE $string $index $index",
    "SETRANGE $string $offset $value",
    "LCS $string $string [LEN|IDX] [MINMATCHLEN+$count] [WITHMATCHLEN]",
    "SETBIT $string $offset 0|1|2",
    "GETBIT $string $offset",
    "BITCOUNT $string [$index+$index|$index+$index+BIT]",
    "BITPOS $string 0|1 [$index|$index+$index|$index+$index+BIT]",
    "BITOP AND|OR|XOR|NOT $string $string [$string]",
    "BITFIELD $string [OVERFLOW+SAT|OVERFLOW+FAIL] INCRBY $field $offset|#1 $integer [GET+$field+$offset]",
    // `SET` does not use the `$integer` pool, because Redis saturates the most negative integers to
    // the field's maximum value.
    "BITFIELD $string [OVERFLOW+SAT|OVERFLOW+FAIL] SET $field $offset|#1 $count|$offset",
    "BITFIELD_RO $string GET $field $offset",
    "LPUSH|RPUSH $list $value $member [$member+$member+$member]",
    "LPUSHX|RPUSHX $list $member [$value]",
    "LPOP|RPOP $list [$count]",
    "LLEN $list",
    "LINDEX $list $index",
    // `LSET` does not use the `$index` pool, because Redis truncates its index to 32 bits.
    "LSET $list $count $value",
    "LRANGE|LRANGE|LTRIM $list $index $index",
    "LINSERT $list BEFORE|AFTER $member $value",
    "LREM $list $count $member",
    "LPOS $list $member [RANK+$count] [COUNT+$count] [MAXLEN+$count]",
    "LMOVE $list $list LEFT|RIGHT LEFT|RIGHT",
    "RPOPLPUSH $list $list",
    "LMPOP 2|2|1|0 $list $list LEFT|RIGHT [COUNT+$count]",
    "HSET|HSET|HMSET $hash $member $value|$integer [$member+$value+$member+$value|$member]",
    "HSETNX $hash $member $value",
    "HGET|HEXISTS|HSTRLEN $hash $member",
    "HDEL|HMGET $hash $member [$member]",
    "HLEN|HKEYS|HVALS|HGETALL $hash",
    "HINCRBY $hash $member $integer",
    "HINCRBYFLOAT $hash $member $decimal",
    "SADD $set $member|$count [$member+$member|$count+$count+$integer]",
    "SREM|SMISMEMBER $set $member [$count]",
    "SISMEMBER $set $member",
    "SCARD|SMEMBERS $set",
    "SPOP|SRANDMEMBER $set 1000|0|x",
    "SMOVE $set $set $member|$count",
    "SINTER|SUNION|SDIFF $set [$set] [$set]",
    "SINTERSTORE|SUNIONSTORE|SDIFFSTORE $set $set [$set]",
    "SINTERCARD 2|2|1|0 $set $set [LIMIT+$count]",
    "ZADD $zset [NX|XX] [GT|LT] [CH] [INCR] $score $member [$score+$member]",
    "ZADD $zset $score $member $score $member $score $member",
    "ZINCRBY $zset $score $member",
    "ZREM|ZMSCORE $zset $member [$member]",
    "ZSCORE|ZRANK|ZREVRANK $zset $member",
    "ZCARD $zset",
    "ZCOUNT|ZCOUNT|ZREMRANGEBYSCORE $zset $bound $bound",
    "ZRANGE $zset $index $index [REV] [WITHSCORES]",
    "ZREVRANGE $zset $index $index [WITHSCORES]",
    "ZRANGE $zset $bound $bound BYSCORE [REV] [LIMIT+$count+$count] [WITHSCORES]",
    "ZRANGEBYSCORE|ZREVRANGEBYSCORE $zset $bound $bound [WITHSCORES] [LIMIT+$count+$count]",
    "ZRANGESTORE $zset $zset $index+$index|$bound+$bound+BYSCORE [REV]",
    "ZREMRANGEBYRANK $zset $index $index",
    "ZPOPMIN|ZPOPMAX $zset [$count]",
    "ZMPOP 2 $zset $zset MIN|MAX [COUNT+$count]",
    "ZUNION|ZINTER 2 $zset $zset|$set [WEIGHTS+$weight+$weight] [AGGREGATE+MIN|AGGREGATE+MAX] [WITHSCORES]",
    "ZUNIONSTORE|ZINTERSTORE $zset 2 $zset $zset|$set [WEIGHTS+$weight+$weight] [AGGREGATE+MAX]",
    "ZDIFF 2 $zset $zset|$set [WITHSCORES]",
    "ZDIFFSTORE $zset 2 $zset $zset",
    "ZINTERCARD 2 $zset $zset [LIMIT+$count]",
    "ZADD words 0 $member 0 $member",
    "ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX words $word $word",
    "ZRANGEBYLEX|ZREVRANGEBYLEX words $word $word [LIMIT+$count+$count]",
    "PFADD $log [$member] [$value] [$integer]",
    "PFCOUNT $log [$log|$any]",
    "PFMERGE $log [$log] [$log]",
    "GEOADD places [NX|XX] [CH] $longitude $latitude $member",
    "GEOPOS|GEOHASH places $member [$member]",
    "GEODIST places $member $member [km|mi|ft|yd]",
    "GEOSEARCH places FROMLONLAT+$longitude+$latitude|FROMMEMBER+$member \
     BYRADIUS+$distance+km|BYBOX+$distance+$distance+km [WITHHASH] [WITHCOORD]",
    "XADD $stream [NOMKSTREAM] [MAXLEN+$count|MINID+$id] $id|$next|$next $member $value",
    "XLEN $stream",
    "XRANGE|XREVRANGE $stream $id|-|+|(3-1 $id|-|+|(9 [COUNT+$count]",
    "XDEL $stream $id [$id]",
    "XTRIM $stream MAXLEN+$count|MINID+$id",
    "XREAD [COUNT+$count] STREAMS $stream $stream $id $id",
    "XGROUP CREATE $stream $group $id|$ [MKSTREAM]",
    "XGROUP SETID $stream $group $id|$",
    "XGROUP CREATECONSUMER|DELCONSUMER $stream $group $consumer",
    "XREADGROUP GROUP $group $consumer [COUNT+$count] [NOACK] STREAMS $stream >|>|$id",
    "XACK $stream $group $id [$id]",
    "XPENDING $stream $group",
    "XCLAIM $stream $group $consumer 0 $id [$id] [FORCE] [JUSTID]",
    "XAUTOCLAIM $stream $group $consumer 0 $id [COUNT+$count] [JUSTID]",
];

/// Templates that are chosen less often than `TEMPLATES`, so that data has time to build up.
const RARE_TEMPLATES: &[&str] = &[
    "SELECT $db",
    "SWAPDB $db $db",
    "FLUSHDB [ASYNC]",
    "XGROUP DESTROY $stream $group",
    "MULTI",
    "MULTI",
    "EXEC",
    "EXEC",
    "EXEC",
    "DISCARD",
    "WATCH $any [$any]",
    "UNWATCH",
];

const KEY_POOLS: &[&str] = &["string", "list", "hash", "set", "zset", "log", "stream"];

fn pool(name: &str) -> &'static str {
    match name {
        "string" => "s1 s2 sa",
        "list" => "l1 l2",
        "hash" => "h1 ha",
        "set" => "e1 e2 e3",
        "zset" => "z1 z2 z3",
        "log" => "p1 p2",
        "stream" => "x1 x2",
        "db" => "0 0 1 1 -1 16 x",
        "member" => "a b c d e f g h 1 2 10 -3 01  é a-member-that-is-too-long-to-be-packed",
        "value" => {
            "a b hello  0 7 -7 1.5 1e3 \r\n 9223372036854775807 a-value-that-is-too-long-to-pack"
        }
        "integer" => {
            "0 1 -1 5 300 -70000 9223372036854775807 -9223372036854775808 9223372036854775808 1.0"
        }
        "decimal" => "0 1 -1 0.1 2.5e2 -0.3 1e17 1e-5 nan x ",
        "count" => "0 1 1 2 2 3 5 100 -1 -2 x",
        "index" => "0 0 1 2 3 7 -1 -1 -2 -3 -100 100 9223372036854775807 -9223372036854775807 x",
        "offset" => "0 1 7 8 13 64 300 -1 4294967296 x",
        "field" => "u1 u8 i8 i5 u63 i64 u64 i0",
        "score" => "0 1 1 2 3 -1 1.5 -2.25 100 inf -inf nan x",
        "weight" => "1 2 0 -1 0.5 inf x",
        "bound" => "-inf +inf -inf +inf 0 1 (1 2 (3 -1.5 (-inf nan x",
        "word" => "- + - + [a (a [c (e [1 [ ( x",
        "seconds" => "4000000000 4100000000 4200000000 1 0 -1 9223372036854775807 x",
        "milliseconds" => "4000000000000 4100000000001 4200000000000 1 -1 x",
        "future" => "4000000000 4100000000 0 x",
        "longitude" => "13.36 15.08 -0.12 179.9 -180 0 181",
        "latitude" => "38.11 37.5 51.5 -33.9 85 0 86",
        "distance" => "0 1 200 3000 25000 -1",
        "id" => "0 0-0 0-1 1-1 2 3-1 3-2 5-0 5-1 5-2 5-3 9-0 9-1 9-2 x",
        "next" => "5-* 9-*",
        "group" => "g1 g2",
        "consumer" => "ann bob",
        _ => panic!("no pool is called {name}"),
    }
}

fn choose<'a>(rng: &mut Rng, items: impl Iterator<Item = &'a str>) -> &'a str {
    rng.choice(items.collect::<Vec<_>>()).unwrap()
}

/// Picks a random value from the pool called `name`. One key in 30 comes from the pool of a random
/// type instead, to exercise `WRONGTYPE` errors.
fn draw(rng: &mut Rng, name: &str) -> &'static str {
    let takes_any_key = name == "any" || (KEY_POOLS.contains(&name) && rng.u8(..30) == 0);
    let name = if takes_any_key { rng.choice(KEY_POOLS).unwrap() } else { name };
    choose(rng, pool(name).split(' '))
}

pub fn random_command(rng: &mut Rng) -> Vec<String> {
    let templates = if rng.u8(..30) == 0 { RARE_TEMPLATES } else { TEMPLATES };
    let mut command = Vec::new();
    for word in rng.choice(templates).unwrap().split(' ') {
        let optional = word.strip_prefix('[').and_then(|word| word.strip_suffix(']'));
        if optional.is_some() && rng.bool() {
            continue;
        }
        let chosen = choose(rng, optional.unwrap_or(word).split('|'));
        for part in if chosen == "+" { vec![chosen] } else { chosen.split('+').collect() } {
            let name = part.strip_prefix('$').filter(|name| !name.is_empty());
            command.push(name.map_or(part, |name| draw(rng, name)).to_owned());
        }
    }
    command
}
