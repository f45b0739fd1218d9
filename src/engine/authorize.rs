//! Checks commands against the ACL permissions of their caller.

use super::table::{ChannelSpec, Flag, KeyFlag, Row};
use super::{CommandResult, Engine, Error};
use crate::acl::{Denial, Incident, KeyPermissions, Reason, Requirements, Scope, User};
use crate::client::ClientToken;
use crate::resp::Request;

fn permissions_for(flags: KeyFlag) -> KeyPermissions {
    let writing = KeyFlag::INSERT | KeyFlag::UPDATE | KeyFlag::DELETE;
    let mut permissions = KeyPermissions::empty();
    permissions.set(KeyPermissions::READ, flags.contains(KeyFlag::ACCESS));
    permissions.set(KeyPermissions::WRITE, flags.intersects(writing));
    permissions
}

/// The command, key or channel that was denied.
pub fn denied_object<'a>(denial: Denial, row: &Row, request: Request<'a>) -> &'a [u8] {
    match denial {
        Denial::Command => row.name.as_bytes(),
        Denial::Key(index) | Denial::Channel(index) => request.get(index).unwrap_or_default(),
    }
}

/// The error text for a denial, which names the command, key or channel `object`.
pub fn explain_denial(user: &User, denial: Denial, object: &[u8]) -> Vec<u8> {
    let (verb, noun): (&[u8], &[u8]) = match denial {
        Denial::Command => (b"run", b"command"),
        Denial::Key(_) => (b"access", b"key"),
        Denial::Channel(_) => (b"access", b"channel"),
    };
    let name = &user.name[..];
    [b"User ", name, b" has no permissions to ", verb, b" the '", object, b"' ", noun].concat()
}

impl Engine {
    /// The permissions that `user` needs for `request`, whose arity has been checked. If the
    /// request's keys cannot be found it is malformed, and is left for its handler to refuse.
    pub fn needs<'a>(&'a self, user: &User, row: &Row, request: Request<'a>) -> Requirements<'a> {
        let keys =
            user.restricts_keys().then(|| row.keys_in(request)).flatten().unwrap_or_default();
        let keys = keys.into_iter().filter(|(_, flags)| !flags.contains(KeyFlag::NOT_KEY));
        Requirements {
            request,
            command: (!row.has(Flag::NO_AUTH)).then_some(row.id),
            keys: keys.map(|(index, flags)| (index, permissions_for(flags))).collect(),
            channels: match row.channels {
                ChannelSpec::None => 0..0,
                ChannelSpec::First => 1..2,
                ChannelSpec::Second | ChannelSpec::History => 2..3,
                ChannelSpec::All | ChannelSpec::Patterns => 1..request.len(),
            },
            channels_are_patterns: matches!(
                row.channels,
                ChannelSpec::Patterns | ChannelSpec::History
            ),
            special_patterns: match row.channels {
                ChannelSpec::History => &*self.histories.rules,
                _ => &self.histories,
            },
        }
    }

    /// The caller's user.
    #[inline]
    pub fn user(&self) -> &User {
        &self.users[self.clients[self.cx.caller].user]
    }

    /// Whether the caller may run `request`, whose arity has been checked. A denial is neither
    /// logged nor counted.
    pub fn check_permissions(&self, row: &Row, request: Request) -> Result<(), Denial> {
        self.user().check(&self.needs(self.user(), row, request))
    }

    /// Like [`check_permissions`](Self::check_permissions), but logs and counts a denial, and
    /// returns it as an error reply. `scope` says whether the command is in a transaction, a script
    /// or neither.
    #[inline]
    pub fn authorize(&mut self, row: &Row, request: Request, scope: Scope) -> CommandResult {
        if self.user().is_unrestricted() {
            return Ok(());
        }
        self.check_permissions(row, request)
            .map_err(|denial| self.deny(denial, row, request, scope))
    }

    #[cold]
    fn deny(&mut self, denial: Denial, row: &Row, request: Request, scope: Scope) -> Error {
        let object = denied_object(denial, row, request);
        let (reason, text) = match denial {
            Denial::Command => (Reason::Command, explain_denial(self.user(), denial, object)),
            Denial::Key(_) => (Reason::Key, b"No permissions to access a key".into()),
            Denial::Channel(_) => (Reason::Channel, b"No permissions to access a channel".into()),
        };
        let username = self.user().name.clone();
        self.log_incident(
            self.cx.caller,
            Incident { reason, scope, object: object.into(), username },
        );
        match scope {
            Scope::Script => Error::new([b"ACL failure in script: ", &text[..]].concat()),
            Scope::Transaction if self.cx.execution.is_nested() => revoked_since_queued(denial),
            _ => Error::Other([b"NOPERM ", &text[..]].concat().into()),
        }
    }

    /// Whether the running command, such as `SORT ... BY`, may read keys that `request` does not
    /// name.
    pub fn may_read_every_key(&self, request: Request) -> bool {
        let user = self.user();
        user.is_unrestricted()
            || (self.commands.resolve(request))
                .is_some_and(|row| user.may_read_every_key_in(&self.needs(user, row, request)))
    }

    /// The context that `ACL LOG` shows for a denial of the caller's own command.
    #[inline]
    pub fn scope(&self) -> Scope {
        let is_queueing = self.clients[self.cx.caller].transaction.is_some();
        if is_queueing || self.cx.execution.is_nested() {
            Scope::Transaction
        } else {
            Scope::TopLevel
        }
    }

    /// Logs the caller in, for `AUTH` or `HELLO`. After a failure, the caller keeps its current
    /// user.
    pub fn authenticate(
        &mut self,
        request: Request,
        name: &[u8],
        password: &[u8],
    ) -> CommandResult {
        let Some(user) = self.users.authenticate(name, password) else {
            self.log_incident(
                self.cx.caller,
                Incident {
                    reason: Reason::Authentication,
                    scope: self.scope(),
                    object: request.get(0).unwrap_or_default().into(),
                    username: name.into(),
                },
            );
            return Err(Error::coded(
                "WRONGPASS invalid username-password pair or user is disabled.",
            ));
        };
        let client = self.client();
        (client.user, client.authenticated) = (user, true);
        Ok(())
    }

    /// Logs in a client that has just finished its TLS handshake, if `tls-auth-clients-user` is on and
    /// its certificate names an enabled user. Otherwise the client stays the default user.
    #[cold]
    pub fn authenticate_by_certificate(&mut self, token: ClientToken) {
        let Some(field) = self.cx.config.tls_auth_clients_user else { return };
        let client = &mut self.clients[token];
        let names = client.connection.certificate_names(field);
        if let Some(user) = names.iter().find_map(|name| self.users.find_enabled(name)) {
            (client.user, client.authenticated) = (user, true);
        } else if let Some(name) = names.into_iter().next() {
            let (reason, scope) = (Reason::Certificate, Scope::TopLevel);
            self.log_incident(
                token,
                Incident { reason, scope, object: [].into(), username: name.into() },
            );
        }
    }

    fn log_incident(&mut self, token: ClientToken, incident: Incident) {
        *match incident.reason {
            Reason::Command => &mut self.stats.denied_commands,
            Reason::Key => &mut self.stats.denied_keys,
            Reason::Channel => &mut self.stats.denied_channels,
            Reason::Authentication => &mut self.stats.failed_authentications,
            Reason::Certificate => &mut self.stats.unknown_certificates,
        } += 1;
        let client = self.describe_client(token);
        self.acl_log.record(
            incident,
            client,
            self.cx.clock.unix_ms(),
            self.cx.config.acllog_max_len,
        );
    }
}

fn revoked_since_queued(denial: Denial) -> Error {
    let action = match denial {
        Denial::Command => "execute the command or subcommand",
        Denial::Key(_) => "touch the specified keys",
        Denial::Channel(_) => "access one of the channels used as arguments",
    };
    let text = format!(
        "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC \
         call. This command is no longer allowed for the following reason: no permission to {action}"
    );
    Error::Other(text.into_bytes().into())
}
