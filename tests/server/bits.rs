//! Tests the bitmap and `BITFIELD` commands.

use crate::support::{Observed, Server};

#[test]
fn single_bits_grow_the_string() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("SETBIT k 9 1", ":0");
    client.answers("SETBIT k 9 1", ":1");
    client.answers("GETBIT k 9", ":1");
    client.answers("GETBIT k 4294967295", ":0");
    client.answers("GET k", r#""\x00@""#);
    client.answers("SETBIT k 4294967296 1", "-ERR bit offset is not an integer or out of range");
    client.answers("SETBIT k -1 1", "-ERR bit offset is not an integer or out of range");
    client.answers("SETBIT other 0 2", "-ERR bit is not an integer or out of range");
    client.answers("EXISTS other", ":0");
}

#[test]
fn ranges_count_bytes_or_bits_from_either_end() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("SET k a-string-of-several-words");
    client.answers("BITCOUNT k", ":109");
    client.answers("BITCOUNT k 1 -2", ":101");
    client.answers("BITCOUNT k 5 130 BIT", ":70");
    client.answers("BITCOUNT k -100 -200", ":0");
    client.answers("BITCOUNT k -9223372036854775808 9223372036854775807", ":109");
    client.answers("BITCOUNT k 0", "-ERR syntax error");
    client.answers("BITCOUNT missing 0", ":0");
    client.answers("BITPOS k 1 2", ":17");
    client.answers("BITPOS k 0 9 -1 BIT", ":9");
    client.answers("BITPOS k 2", "-ERR The bit argument must be 1 or 0.");
    client.answers("BITPOS k 1 0 x WORD", "-ERR syntax error");
}

#[test]
fn a_zero_is_found_past_the_end_unless_an_end_is_given() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("BITFIELD k SET u16 0 65535", "[:0]");
    client.answers("BITPOS k 0", ":16");
    client.answers("BITPOS k 0 0 -1", ":-1");
    client.answers("BITPOS k 0 2", ":-1");
    client.answers("BITPOS missing 0", ":0");
    client.answers("BITPOS missing 1", ":-1");
}

#[test]
fn bitop_pads_short_sources_and_deletes_an_empty_result() {
    let server = Server::start();
    let mut client = server.client();
    client.ok("MSET a abc b f");
    client.answers("BITOP AND k a b", ":3");
    client.answers("GET k", r#""`\x00\x00""#);
    client.answers("BITOP XOR k a b missing", ":3");
    client.answers("GET k", r#""\x07bc""#);
    client.answers("BITOP NOT k b", ":1");
    client.answers("GET k", r#""\x99""#);
    client.answers("BITOP NOT k a b", "-ERR BITOP NOT must be called with a single source key.");
    client.answers("BITOP NAND k a b", "-ERR syntax error");
    client.answers("BITOP OR k missing", ":0");
    client.answers("EXISTS k", ":0");
}

#[test]
fn fields_wrap_saturate_or_fail() {
    let server = Server::start();
    let mut client = server.client();
    client.answers("BITFIELD k SET i8 #1 127 INCRBY i8 8 1 GET u8 #1", "[:0 :-128 :128]");
    client.answers("BITFIELD k OVERFLOW SAT INCRBY i8 8 -1 SET u4 3 -1 GET u4 3", "[:-128 :0 :15]");
    client.answers(
        "BITFIELD k OVERFLOW FAIL INCRBY u4 3 1 SET i64 5 -1 GET u63 6",
        "[$-1 :-3458764513820540928 :9223372036854775807]",
    );
    client.answers("BITFIELD_RO k GET i64 5 GET u8 1000", "[:-1 :0]");
    client.answers("BITFIELD_RO k SET u8 0 1", "-ERR BITFIELD_RO only supports the GET subcommand");
    client.answers(
        "BITFIELD k GET u64 0",
        "-ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported \
         but i64 is.",
    );
    client.answers(
        "BITFIELD k GET u8 #9223372036854775807",
        "-ERR bit offset is not an integer or out of range",
    );
    client.answers("BITFIELD k OVERFLOW MAYBE", "-ERR Invalid OVERFLOW type specified");
    client.answers("BITFIELD other SET u8 0 1 GET u8", "-ERR syntax error");
    client.answers("EXISTS other", ":0");
    let mut client = client.resp3();
    client.answers("BITFIELD k OVERFLOW FAIL SET u1 0 2", "[_]");
}

#[test]
fn only_real_changes_are_announced_and_propagated() {
    let mut client = Observed::start();
    client.causes("SETBIT k 0 0", "setbit k", "SETBIT k 0 0");
    client.causes("SETBIT k 0 0", "", "");
    client.causes("BITFIELD k SET u8 0 0", "", "");
    client.causes("BITFIELD k SET u8 0 1", "setbit k", "BITFIELD k SET u8 0 1");
    client.causes("BITOP NOT k k", "set k", "BITOP NOT k k");
    client.causes("BITOP NOT k missing", "del k", "BITOP NOT k missing");
}

#[test]
fn growth_is_propagated_even_if_every_write_fails() {
    let request = "BITFIELD k OVERFLOW FAIL SET u1 0 2";
    Observed::start().causes(request, "", request);
}

#[test]
fn a_newer_operator_is_propagated_as_its_result_after_the_expiry_of_its_destination() {
    let mut client = Observed::start();
    client.ok("MSET x c y a");
    client.ok("SET d old PXAT 1");
    client.causes("BITOP ANDOR d x y", "expired d, set d", "MULTI, DEL d, SET d a, EXEC");
    client.causes("BITOP ONE d missing", "del d", "DEL d");
    client.causes("BITOP ONE d missing", "", "");
}
