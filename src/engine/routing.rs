//! In a cluster, finds a request's keys and asks the [`Router`] whether this node serves them.

use super::request_flags::request_flags;
use super::table::{Flag, KeyFlag, Row, Special};
use super::{CommandResult, Engine, Error};
use crate::client::{BlockReason, ClientToken, Transaction};
use crate::cluster::{Intent, Redirection, Router};
use crate::resp::Request;
use crate::text::slot::HashSlot;

/// Whether the command's handler finds its node, by the key of its channel's history.
fn is_routed_by_history(engine: &Engine, row: &Row, request: Request) -> bool {
    let is_stored = || {
        let channel = request.get(1).filter(|_| engine.cx.config.pubsub_history_sharded);
        channel.is_some_and(|channel| !engine.histories.rules.histories_of(channel).is_empty())
    };
    row.special == Special::RoutedByHistory || (row.special == Special::Spublish && is_stored())
}

fn add_keys<'a>(
    engine: &Engine,
    router: &mut Router<'a>,
    row: &Row,
    request: Request<'a>,
) -> Result<(), Redirection> {
    if is_routed_by_history(engine, row, request) {
        return Ok(());
    }
    for (index, flags) in row.keys_in(request).unwrap_or_default() {
        match request.get(index) {
            // The cursor of `CLUSTERSCAN` is no key either, but it is routed as one.
            Some(channel) if flags.contains(KeyFlag::NOT_KEY) && !row.has(Flag::READONLY) => {
                router.add_shard_channel(channel)?
            }
            Some(key) => router.add_key(key)?,
            None => {}
        }
    }
    Ok(())
}

impl Engine {
    /// Redirects the caller, unless this node serves its request.
    #[inline(never)]
    pub(super) fn admit_by_slot(&mut self, row: &Row, request: Request) -> CommandResult {
        if row.keys.is_empty() && row.special != Special::Exec {
            return Ok(());
        }
        let (token, writes) = (self.cx.caller, request_flags(self, row, request).writes);
        let routed = self.route(token, row, request, writes);
        routed.map(drop).map_err(|redirection| self.redirection_error(token, redirection))
    }

    /// Redirects the caller, unless this node would serve a command that reads or writes `keys`.
    pub fn admit_by_keys<'a>(
        &self,
        mut keys: impl Iterator<Item = &'a [u8]>,
        writes: bool,
    ) -> CommandResult {
        let Some(node) = &self.cluster else { return Ok(()) };
        let (token, mut router) = (self.cx.caller, Router::new(&node.machine, &self.cx.keyspace));
        let routed = keys.try_for_each(|key| router.add_key(key)).and_then(|()| {
            // In a transaction or a script, `ASKING` may have been earned by another key. These keys
            // may then still be on the slot's old node.
            if self.cx.execution.is_nested() {
                router.assume_other_keys();
            }
            router.route(self.intent(token, writes), &self.cx.config)
        });
        routed.map(drop).map_err(|redirection| self.redirection_error(token, redirection))
    }

    /// If this node serves the request, returns its slot, or `None` if it has no keys. `EXEC` is
    /// routed by the keys of its queued commands.
    pub(super) fn route(
        &self,
        token: ClientToken,
        row: &Row,
        request: Request,
        writes: bool,
    ) -> Result<Option<HashSlot>, Redirection> {
        let Some(node) = &self.cluster else { return Ok(None) };
        let transaction =
            self.clients[token].transaction.as_ref().filter(|_| row.special == Special::Exec);
        let history_keys =
            transaction.map(|transaction| self.history_keys(transaction)).unwrap_or_default();
        let mut router = Router::new(&node.machine, &self.cx.keyspace);
        match transaction {
            None => add_keys(self, &mut router, row, request)?,
            Some(transaction) => {
                for request in transaction.queued.iter() {
                    let row =
                        self.commands.resolve(request).expect("it was found when it was queued");
                    add_keys(self, &mut router, row, request)?;
                }
            }
        }
        // While a slot migrates, a transaction must not run with its history on the other node.
        history_keys.iter().for_each(|key| router.add_key_if_same_slot(key));
        let mut intent = self.intent(token, writes);
        intent.is_asking |= row.has(Flag::ASKING);
        intent.is_migrate = row.special == Special::Migrate;
        router.route(intent, &self.cx.config)
    }

    /// The keys of the histories that the queued commands publish to, or ask about.
    fn history_keys(&self, transaction: &Transaction) -> Vec<Vec<u8>> {
        let mut keys = Vec::new();
        for request in transaction.queued.iter().filter(|_| self.histories.is_on()) {
            let row = self.commands.resolve(request).expect("it was found when it was queued");
            if let Some(channel) =
                request.get(row.name_len()).filter(|_| is_routed_by_history(self, row, request))
            {
                keys.extend(
                    self.histories.rules.histories_of(channel).iter().map(|one| one.key.to_vec()),
                );
            }
        }
        keys
    }

    fn intent(&self, token: ClientToken, writes: bool) -> Intent {
        let client = &self.clients[token];
        Intent {
            writes,
            is_asking: client.is_asking,
            reads_from_replica: client.reads_from_replica,
            is_migrate: false,
        }
    }

    fn redirection_error(&self, token: ClientToken, redirection: Redirection) -> Error {
        let node = self.cluster.as_ref().expect("only a cluster node redirects");
        if self.histories.relay.is_peer(token) {
            return Error::Redirection(redirection.text_with_node_id(&node.machine).into());
        }
        let uses_tls = self.clients[token].connection.is_tls();
        Error::Redirection(redirection.text(&node.machine, &self.cx.config, uses_tls).into())
    }

    /// Redirects the clients that are blocked on a key which another node serves now. Nothing here
    /// would ever wake them.
    pub(super) fn redirect_blocked_clients(&mut self) {
        self.for_each_blocked(
            |reason| reason == BlockReason::Keys,
            |engine, token| {
                if let Some(error) = engine.redirection_of_blocked(token) {
                    engine.end_block(token, Some(error));
                }
            },
        );
    }

    fn redirection_of_blocked(&self, token: ClientToken) -> Option<Error> {
        let request = self.clients[token].blocked()?.request();
        let row = self.commands.resolve(request)?;
        match self.route(token, row, request, row.has(Flag::WRITE)) {
            Ok(_) | Err(Redirection::Ask(..) | Redirection::TryAgain) => None,
            Err(redirection) => Some(self.redirection_error(token, redirection)),
        }
    }
}
