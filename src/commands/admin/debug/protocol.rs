//! `DEBUG PROTOCOL`, which replies with a sample of a RESP type, for testing client libraries.

use crate::commands::admin::prelude::*;
use crate::resp::Protocol;

/// DEBUG PROTOCOL type
pub fn protocol_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    const BIG_NUMBER: &str = "1234567999999999999999999999999999999";
    let (reply, name) = (&mut engine.cx.reply, args.keyword().ok_or(Error::Syntax)?);
    let is_resp3 = reply.protocol == Protocol::Resp3;
    match name.as_str() {
        "STRING" => reply.bulk("Hello World"),
        "INTEGER" => reply.integer(12345),
        "DOUBLE" => reply.double(3141.0 / 1000.0),
        "BIGNUM" => reply.big_number(BIG_NUMBER),
        "NULL" => reply.null(),
        "TRUE" => reply.boolean(true),
        "FALSE" => reply.boolean(false),
        "VERBATIM" => reply.verbatim("This is a verbatim\nstring"),
        name @ ("ARRAY" | "SET") => {
            if name == "SET" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.count(number));
        }
        "MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.count(number);
                reply.boolean(number == 1);
            }
        }
        "ATTRIB" => {
            if is_resp3 {
                reply.attributes(1);
                reply.bulk("key-popularity");
                reply.array(2);
                reply.bulk("key:123");
                reply.count(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        "PUSH" if is_resp3 => {
            reply.bulk("Some real reply following the push reply");
            let push = b">2\r\n$16\r\nserver-cpu-usage\r\n:42\r\n";
            engine.clients.push(&[engine.cx.caller], None, |_| [push.to_vec().into()]);
        }
        "PUSH" => return Err(Error::new("RESP2 is not supported by this command")),
        _ => {
            return Err(Error::new(
                "Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|push|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
