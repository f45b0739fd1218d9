//! `CLIENT KILL`.

use super::client_type;
use crate::acl::UserId;
use crate::client::{ClientId, ClientToken, ClientType, Lifecycle};
use crate::commands::admin::prelude::*;

#[derive(Default)]
struct KillFilter<'a> {
    id: Option<ClientId>,
    client_type: Option<ClientType>,
    user: Option<UserId>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    spares_caller: bool,
}

impl<'a> KillFilter<'a> {
    fn parse(engine: &Engine, args: &mut Args<'a>) -> CommandResult<Self> {
        let mut filter = Self { spares_caller: true, ..Self::default() };
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "ID" => {
                    let id = args.integer_in(1..=i64::MAX, "client-id should be greater than 0")?;
                    filter.id = Some(id as ClientId);
                }
                "TYPE" => filter.client_type = Some(client_type(args)?),
                "ADDR" => filter.peer = Some(args.bytes()?),
                "LADDR" => filter.local = Some(args.bytes()?),
                "USER" => {
                    let name = args.bytes()?;
                    let unknown = || Error::quoting("No such user '", name, "'");
                    filter.user = Some(engine.users.find(name).ok_or_else(unknown)?);
                }
                "SKIPME" => filter.spares_caller = args.choice(&[("YES", true), ("NO", false)])?,
                _ => return Err(Error::Syntax),
            }
        }
        Ok(filter)
    }

    fn passes(&self, engine: &Engine, token: ClientToken) -> bool {
        let client = &engine.clients[token];
        !(self.spares_caller && token == engine.cx.caller)
            && self.id.is_none_or(|id| id == client.id)
            && self.client_type.is_none_or(|wanted| wanted == engine.client_type(token))
            && self.user.is_none_or(|user| user == client.user)
            && self.peer.is_none_or(|name| name == client.connection.peer_name().as_bytes())
            && self.local.is_none_or(|name| name == client.connection.local_name().as_bytes())
    }
}

/// CLIENT KILL <ip:port | filter value [filter value ...]>
pub fn client_kill_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let by_address_alone = args.len() == 1;
    let filter = if by_address_alone {
        KillFilter { peer: args.next(), ..KillFilter::default() }
    } else {
        KillFilter::parse(engine, args)?
    };
    let victims: Vec<_> =
        engine.clients.tokens().filter(|&token| filter.passes(engine, token)).collect();
    for &token in &victims {
        if token == engine.cx.caller {
            engine.client().lifecycle = Lifecycle::CloseAfterReply;
        } else {
            engine.close_client(token);
        }
    }
    match (by_address_alone, victims.len()) {
        (true, 0) => return Err(Error::new("No such client")),
        (true, _) => engine.cx.reply.ok(),
        (false, count) => engine.cx.reply.count(count),
    }
    Ok(())
}
