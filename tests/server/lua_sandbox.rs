//! Tests that scripts cannot escape the Lua sandbox. `docs/scripting.md` lists the security
//! advisories that motivate these tests.

use crate::scripts::{evaluates, fails};
use crate::support::Server;

#[test]
fn nothing_reaches_files_environments_or_finalizers() {
    let server = Server::start();
    let mut client = server.client();
    for name in "os io debug package require module dofile loadfile print getfenv setfenv newproxy"
        .split(' ')
    {
        fails(&mut client, &[(&format!("return {name}"), "nonexistent global variable")]);
    }
}

#[test]
fn nothing_that_scripts_share_can_be_changed() {
    let server = Server::start();
    let mut client = server.client();
    for table in [
        "_G",
        "redis",
        "string",
        "math",
        "cjson",
        "getmetatable(_G)",
        "getmetatable('')",
        "getmetatable('').__index",
        "rawget(_G, 'table')",
        "select(2, pairs(bit))",
    ] {
        for change in
            ["t.len = 1", "rawset(t, 'x', 1)", "setmetatable(t, {})", "table.insert(t, 1)"]
        {
            fails(
                &mut client,
                &[(&format!("local t = {table} {change}"), "Attempt to modify a readonly table")],
            );
        }
    }
    let every_global = "for name, value in pairs(_G) do
        if type(value) == 'table' and pcall(rawset, value, 1, 1) ~= (name == 'KEYS' or name == 'ARGV') then return name end
    end";
    evaluates(&mut client, &[(every_global, "$-1")]);
    fails(&mut client, &[("loadstring('leak = 1')()", "readonly table")]);
}

#[test]
fn only_text_of_a_bounded_length_is_compiled() {
    let server = Server::start();
    let mut client = server.client();
    evaluates(
        &mut client,
        &[
            (
                "return {select(2, loadstring(string.dump(function() end)))}",
                "[\"binary chunks cannot be loaded\"]",
            ),
            (
                "local code = string.dump(function() end) return load(function() local piece = code code = nil return piece end) == nil",
                ":1",
            ),
            (
                "return select(2, loadstring('return [' .. ('='):rep(2 ^ 25)))",
                "\"the source is longer than 32 MiB\"",
            ),
        ],
    );
    fails(&mut client, &[("\x1bLuaQ", "binary chunks cannot be loaded")]);
}

#[test]
fn a_chunk_keeps_its_name_when_its_reader_collects_garbage() {
    let server = Server::start();
    let script = "local pieces = {'', '\"x\")', 'error('}
        local chunk = load(function() collectgarbage() local _ = ('y'):rep(7) return table.remove(pieces) end)
        return select(2, pcall(chunk))";
    evaluates(&mut server.client(), &[(script, "\"(load):1: x\"")]);
}

#[test]
fn extreme_numbers_are_errors_or_harmless() {
    let server = Server::start();
    let mut client = server.client();
    fails(
        &mut client,
        &[
            ("unpack({}, -2 ^ 31, 2 ^ 31 - 1)", "too many results to unpack"),
            ("unpack({}, 0, 2 ^ 31 - 1)", "too many results to unpack"),
            ("table.insert({}, -2 ^ 31, 1)", "position out of bounds"),
            ("struct.pack('I4294967297', 1)", "integral size overflow"),
            ("struct.unpack('b', 'a', -5)", "data string too short"),
            ("struct.unpack('bc0', '\\255')", "data string too short"),
            ("cmsgpack.unpack('\\219\\255\\255\\255\\255')", "Missing bytes in input"),
            ("cmsgpack.unpack(('\\1'):rep(9000))", "too many return values"),
            ("cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
            ("error({})", "unknown error"),
        ],
    );
    evaluates(
        &mut client,
        &[
            ("return bit.tohex(255, -2 ^ 31)", "000000FF"),
            (
                "return select('#', unpack({}, 2 ^ 31 - 1, 2 ^ 31 - 1), unpack({}, -2 ^ 31, -2 ^ 31))",
                ":2",
            ),
            ("return #cmsgpack.pack(unpack({}, 1, 7000))", ":7000"),
            (
                "return loadstring('return function(' .. ('a,'):rep(190) .. '...) return 1 end')()()",
                ":1",
            ),
        ],
    );
}

#[test]
fn runaway_nesting_is_an_error() {
    let server = Server::start();
    fails(
        &mut server.client(),
        &[
            ("local function f() return 1 + f() end f()", "stack overflow"),
            ("local function f() string.gsub('a', '.', f) end f()", "stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "stack overflow"),
            ("local t = {} t[1] = t return t", "reached lua stack limit"),
            ("local t = {} t.map = {[t] = t} return t", "reached lua stack limit"),
            (
                "local t = {} t[1] = t cjson.encode_max_depth(2 ^ 30) cjson.encode(t)",
                "excessive nesting",
            ),
            ("cjson.decode_max_depth(2 ^ 30) cjson.decode(('['):rep(1e6))", "too many nested"),
            ("cmsgpack.unpack(('\\145'):rep(1e6))", "Too many nested"),
            ("return ('a'):rep(1e6):find(('a?'):rep(1e6))", "pattern too complex"),
            ("assert(loadstring(('('):rep(1e6)))", "too many syntax levels"),
        ],
    );
}

#[test]
fn runaway_memory_is_an_error() {
    const WIDE: &str = "local t = {'text'} for _ = 1, 15 do t = {t, t, t, t} end";
    let server = Server::with("--script-memory-limit 4mb");
    let mut client = server.client();
    fails(
        &mut client,
        &[
            ("local text = 'a' while true do text = text .. text end", "not enough memory"),
            ("return ('a'):rep(2 ^ 40)", "not enough memory"),
            ("local t = {} for i = 1, 1e9 do t[i] = i end", "not enough memory"),
            ("local t while true do pcall(function() t = {t} end) end", "script-memory-limit"),
            ("cjson.decode('[' .. ('{},'):rep(3e5) .. '1]')", "script-memory-limit"),
            ("local text = ('a'):rep(1e5) text:gsub('.', text)", "not enough memory"),
            (&format!("{WIDE} return t"), "not enough memory"),
            (&format!("{WIDE} cjson.encode(t)"), "not enough memory"),
            (&format!("{WIDE} cmsgpack.pack(t)"), "not enough memory"),
        ],
    );
    evaluates(
        &mut client,
        &[("for i = 1, 200 do local _ = ('a'):rep(5e5) .. i end return 1", ":1")],
    );
}

#[test]
fn the_buffers_of_nested_calls_share_the_limit() {
    let server = Server::with("--script-memory-limit 2mb");
    for nest in ["string.gsub('aaaa', 'a', piece)", "assert(load(piece))"] {
        let script = format!(
            "local text, deepest = ('a'):rep(5e5), 0
             local function go(depth)
               local count = 0
               deepest = depth
               local function piece()
                 count = count + 1
                 if count < 4 then return text end
                 if depth < 50 then go(depth + 1) end
               end
               {nest}
             end
             local _, problem = pcall(go, 1)
             return {{deepest, problem:match('not enough memory')}}"
        );
        evaluates(&mut server.client(), &[(&script, "[:2 \"not enough memory\"]")]);
    }
}

#[test]
fn a_table_that_outgrows_the_limit_keeps_its_entries() {
    const LIBRARY: &str = "#!lua name=tables
        local t = {}
        redis.register_function('grow', function()
          for i = 1, 4096 do t['k' .. i] = 1 end
          for i = 4096, 1, -1 do t[i] = i end
          collectgarbage()
          local padding = ('x'):rep(4 * 2 ^ 20 - collectgarbage('count') * 1024 - 160000)
          t.more = 1
          for _ = 1, 2000 do end
        end)
        redis.register_function('count', function()
          local count = 0
          for i = 1, 4096 do count = count + (t[i] and 1 or 0) end
          return count
        end)";
    let server = Server::with("--script-memory-limit 4mb");
    let mut client = server.client();
    client.answers(["FUNCTION", "LOAD", LIBRARY], "tables");
    let outcome = client.call("FCALL grow 0").to_string();
    assert!(outcome == "$-1" || outcome.contains("memory"), "{outcome}");
    client.answers("FCALL count 0", ":4096");
}

#[test]
fn the_text_of_an_error_forges_neither_a_reply_nor_a_field() {
    let server = Server::start();
    let mut client = server.client();
    evaluates(&mut client, &[("return {err = 'a:b\\r\\n+OK c'}", "-a:b  +OK c")]);
    fails(&mut client, &[("error('a\\r\\n+OK')", "a  +OK")]);
    assert_eq!(client.info().get("errorstat_ERR"), Some("count=2"));
}
