//! Tests the Lua libraries that scripts can use, such as `cjson`.

use crate::scripts::{evaluates, fails};
use crate::support::Server;

/// Evaluates each Lua expression, and asserts that its values, joined by commas, match the expected
/// text.
#[track_caller]
fn give(cases: &[(&str, &str)]) {
    let server = Server::start();
    let mut client = server.client();
    for (expression, expected) in cases {
        let script = format!(
            "local function show(...)
                 local values = {{...}}
                 for i = 1, select('#', ...) do values[i] = tostring(values[i]) end
                 return table.concat(values, ',')
             end
             local function hex(text)
                 return (text:gsub('.', function(byte) return ('%02x'):format(byte:byte()) end))
             end
             return show({expression})"
        );
        assert_eq!(client.call(["EVAL", &script, "0"]).text(), *expected, "{expression}");
    }
}

#[test]
fn json_is_written_and_read() {
    give(&[
        (
            r#"cjson.encode({1, 'a/"\n\1', {}, cjson.null, nil, 1e15})"#,
            r#"[1,"a\/\"\n\u0001",{},null,null,1e+15]"#,
        ),
        ("cjson.encode({[0] = -0.000012345})", r#"{"0":-1.2345e-05}"#),
        (
            r#"unpack(cjson.decode('["\\u00e9\\ud83d\\ude00", 0x10, -1e2, +1, inf]'))"#,
            "é😀,16,-100,1,inf",
        ),
        (
            "cjson.decode(' null ') == cjson.null, cjson.new().encode_sparse_array(true, 3)",
            "true,true,3,10",
        ),
    ]);
    let server = Server::start();
    fails(
        &mut server.client(),
        &[
            ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
            ("cjson.decode('{\"a\" 1}')", "Expected colon but found T_NUMBER at character 6"),
            (r#"cjson.decode('"a\\ud800"')"#, "found invalid unicode escape code at character 3"),
            ("cjson.decode('1 x')", "Expected the end but found invalid token at character 3"),
            ("cjson.encode({[100] = 1})", "Cannot serialise table: excessively sparse array"),
            ("cjson.encode(0 / 0)", "Cannot serialise number: must not be NaN or Inf"),
            ("cjson.encode(type)", "Cannot serialise function: type not supported"),
        ],
    );
}

#[test]
fn message_pack_is_written_and_read() {
    give(&[
        (
            "hex(cmsgpack.pack(1, -33, 256, 0.5, 0.1, 'a', nil))",
            "01d0dfcd0100ca3f000000cb3fb999999999999aa161c0",
        ),
        ("hex(cmsgpack.pack({}, {true}, {[2] = false}))", "9091c38102c2"),
        (r"cmsgpack.unpack_one('\1\2\3', 1)", "2,2"),
        (r"cmsgpack.unpack_limit('\1\2\3', 5, 1)", "-1,2,3"),
    ]);
}

#[test]
fn structures_are_packed_and_unpacked() {
    give(&[
        (
            "hex(struct.pack('>hI3c2s!4i', -2, 258, 'abc', 'z', 1))",
            "fffe00010261627a0000000000000001",
        ),
        (r"struct.unpack('<Bc0h', 'x\2ab\254\255', 2)", "ab,-2,7"),
        ("struct.size('!bdh')", "18"),
    ]);
}

#[test]
fn bits_wrap_at_thirty_two() {
    give(&[(
        "bit.tobit(2 ^ 32 + 5), bit.bnot(0), bit.lshift(1, 33), bit.rshift(-1, 28), bit.tohex(255, -4)",
        "5,-1,2,15,00FF",
    )]);
}

#[test]
fn patterns_match_as_in_lua() {
    give(&[
        ("('key:12:x'):find(':(%d+)()')", "4,6,12,7"),
        ("('a.b'):find('.', 1, true), ('abc'):find('', 10)", "2,4,3"),
        ("('  trim  '):match('^%s*(.-)%s*$'), ('f(a(b))c'):match('%b()')", "trim,(a(b))"),
        (
            "('a]-^'):match('[]a]+[%-][b^]'), ('abab'):match('(ab)%1'), ('ab'):match('^b')",
            "a]-^,ab,nil",
        ),
        ("('THE (quick) fox'):gsub('%f[%a]%a', '<%0%%>')", "<T%>HE (<q%>uick) <f%>ox,3"),
        ("('abc'):gsub('%w*', 'x')", "xx,2"),
        ("('abc'):gsub('', '-', 2)", "-a-bc,2"),
        (
            "('a b c'):gsub('%a', setmetatable({a = 1, b = false}, {__index = function() return 'z' end}))",
            "1 b z,3",
        ),
        (
            "(function() local all = '' for k, v in ('a=1, b=2'):gmatch('(%w+)=(%w?)') do all = all .. v .. k end return all end)()",
            "1a2b",
        ),
    ]);
}

#[test]
fn the_base_library_behaves_as_in_lua() {
    give(&[
        ("unpack({[0] = 'z', 'a'}, 0, 2)", "z,a,nil"),
        (
            "xpcall(function() error('a', 0) end, function(problem) return problem .. 'b' end)",
            "false,ab",
        ),
        (
            "loadstring('return 1 + ...')(2), loadstring('(')",
            "3,nil,[string \"(\"]:1: unexpected symbol near '<eof>'",
        ),
        ("coroutine.wrap(function(a) coroutine.yield(redis.call('ECHO', a)) end)('x')", "x"),
        ("rawget(_G, 'none'), rawget(_G, 'bit') == bit, next(struct) ~= nil", "nil,true,true"),
        (
            "(function() local count = 0 for _ in pairs(bit) do count = count + 1 end return count end)()",
            "12",
        ),
    ]);
}

#[test]
fn a_seed_gives_the_numbers_that_it_does_in_redis() {
    let server = Server::start();
    evaluates(
        &mut server.client(),
        &[("math.randomseed(0) return {math.random(1000), math.random(5, 104)}", "[:171 :79]")],
    );
}
