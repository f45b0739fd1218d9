//! Seeded property tests, run as scripts, for the sandbox's codecs and pattern matcher, and a test
//! of the script cache's eviction.

use fastrand::Rng;

use super::{Budget, Cache, Retention};
use crate::resp::{Reply, RequestList};

const BUDGET: Budget = Budget { memory: 64 << 20, deadline: None };

/// Lua helpers for the properties: `text(len)` makes a random string, `value(depth)` makes a random
/// value that JSON can represent, and `same` compares two values deeply.
const HELPERS: &str = "
    math.randomseed(5)
    local function text(len)
        local bytes = {}
        for i = 1, len do bytes[i] = math.random(0, 255) end
        return string.char(unpack(bytes))
    end
    local function value(depth)
        local kind, made = math.random(depth > 0 and 6 or 4), {}
        if kind == 1 then return math.random() < 0.5 end
        if kind == 2 then return math.floor((math.random() - 0.5) * 2 ^ math.random(44)) end
        if kind == 3 then return math.random(-99999, 99999) / 64 end
        if kind == 4 then return text(math.random(0, 300)) end
        for i = 1, math.random(0, 20) do made[kind == 5 and i or text(3)] = value(depth - 1) end
        return made
    end
    local function same(left, right)
        if type(left) ~= 'table' or type(right) ~= 'table' then return left == right end
        for key, item in pairs(left) do if not same(item, right[key]) then return false end end
        for key in pairs(right) do if left[key] == nil then return false end end
        return true
    end
";

/// Runs `source` with `arguments` as `ARGV`. Returns the RESP reply, or the error message.
fn run(cache: &mut Cache, source: &str, arguments: &[&[u8]]) -> Result<Vec<u8>, String> {
    let script = cache.load(source.as_bytes(), Retention::Evictable, BUDGET).unwrap();
    let (mut list, mut reply) = (RequestList::default(), Reply::default());
    list.push(arguments);
    let arguments = list.iter().next().unwrap();
    let result = script.run(&mut { BUDGET }, arguments.take(0).unwrap(), arguments, &mut reply);
    result
        .map(|()| reply.buffer().clone())
        .map_err(|failure| String::from_utf8_lossy(&failure.text).into())
}

#[track_caller]
fn holds(property: &str) {
    let source = format!("{HELPERS} for round = 1, 300 do {property} end return 1");
    assert_eq!(run(&mut Cache::default(), &source, &[]), Ok(b":1\r\n".to_vec()));
}

#[test]
fn json_gives_back_what_it_was_given() {
    holds("local made = value(3) assert(same(made, cjson.decode(cjson.encode(made))))");
}

#[test]
fn json_writes_numbers_as_printf_does() {
    holds(
        "local number, digits = (math.random() - 0.5) * 10 ^ math.random(-25, 25), math.random(14)
         if round % 3 == 0 then number = math.floor(number) end
         cjson.encode_number_precision(digits)
         assert(cjson.encode(number) == string.format('%.' .. digits .. 'g', number), number)",
    );
}

#[test]
fn message_pack_gives_back_what_it_was_given() {
    holds(
        "local made = {value(3), value(1), math.random() * 1e300}
         assert(same(made, {cmsgpack.unpack(cmsgpack.pack(unpack(made)))}))",
    );
}

#[test]
fn message_pack_that_is_cut_short_is_refused() {
    holds(
        "local packed = cmsgpack.pack({value(2), 1})
         local ok, problem = pcall(cmsgpack.unpack, packed:sub(1, math.random(#packed - 1)))
         assert(not ok and problem:find('Missing bytes'))",
    );
}

#[test]
fn struct_gives_back_what_it_was_given() {
    holds(
        "local len = math.random(6)
         local format = ({'<', '>', '!4', '>!'})[math.random(4)] .. 'bi' .. len .. 'xdI' .. len
         local whole = math.floor(math.random() * 2 ^ (8 * len - 1))
         local made = {math.random(-128, 127), -whole - 1, math.random(), 2 * whole}
         local packed = struct.pack(format, unpack(made))
         made[5] = struct.size(format) + 1
         assert(#packed + 1 == made[5] and same(made, {struct.unpack(format, packed)}))",
    );
}

#[test]
fn bit_agrees_with_arithmetic() {
    holds(
        "local left, right, count = math.random(2 ^ 30), math.random(2 ^ 30), math.random(0, 20)
         assert(bit.bxor(left, right) + 2 * bit.band(left, right) == left + right)
         assert(bit.lshift(left, count) % 2 ^ 32 == left * 2 ^ count % 2 ^ 32)
         assert(bit.arshift(-left, count) == math.floor(-left / 2 ^ count))
         assert(bit.ror(bit.rol(left, count), count) == left)
         assert(tonumber(bit.tohex(left), 16) == left)",
    );
}

#[test]
fn a_pattern_finds_what_a_plain_search_does() {
    holds(
        "local subject = text(200)
         local start = math.random(200)
         local wanted = subject:sub(start, start + math.random(0, 2))
         local pattern = wanted:gsub('%p', '%%%0'):gsub('%z', '%%z')
         local first, last, found = subject:find('(' .. pattern .. ')')
         assert(found == wanted and same({first, last}, {subject:find(wanted, 1, true)}))",
    );
}

#[test]
fn every_parser_survives_random_input() {
    const ALPHABET: &[u8] = b"[]{}()\"\\:,.-+*?^$%01e9 xubfcdisI!<>\0\xc4\xdb\xdd\x92\x81";
    const SOURCE: &str = "
        local input, other = ARGV[1], ARGV[2]
        pcall(cjson.decode, input)
        pcall(cmsgpack.unpack, input)
        pcall(struct.unpack, other, input)
        pcall(struct.pack, other, 1, '2', -3)
        pcall(string.gsub, input, other, input)
        pcall(string.find, input, other, -3)
        pcall(function() for _ in input:gmatch(other) do end end)
        return 1";
    let (mut rng, mut cache) = (Rng::with_seed(5), Cache::default());
    for _ in 0..20_000 {
        let [input, other] = [12, 7].map(|most| {
            (0..rng.usize(..most))
                .map(|_| ALPHABET[rng.usize(..ALPHABET.len())])
                .collect::<Vec<_>>()
        });
        assert_eq!(run(&mut cache, SOURCE, &[&input, &other]), Ok(b":1\r\n".to_vec()));
    }
}

#[test]
fn the_cache_keeps_what_was_loaded_and_what_is_in_use() {
    let mut cache = Cache::default();
    let mut add = |source: &str, retention| {
        cache.load(source.as_bytes(), retention, BUDGET).unwrap().name.clone()
    };
    let loaded = add("return 'loaded'", Retention::UntilFlushed);
    let [idle, used] =
        ["return 'idle'", "return 'used'"].map(|source| add(source, Retention::Evictable));
    for number in 0..25_000 {
        cache.load(format!("return {number}").as_bytes(), Retention::Evictable, BUDGET).unwrap();
        assert!(cache.find(used.as_bytes()).is_some() && cache.len() <= 10_001);
    }
    assert!(cache.find(loaded.as_bytes()).is_some() && cache.find(idle.as_bytes()).is_none());
}
