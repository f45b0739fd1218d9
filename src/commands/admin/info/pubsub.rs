//! The Pub/Sub fields that Herald adds to the Stats section of `INFO`.

use super::Fields;
use crate::commands::admin::pubsub::all_groups;
use crate::engine::Engine;

pub fn pubsub(engine: &Engine, fields: &mut Fields) {
    let (stats, histories, total) = (&engine.stats, &engine.histories, engine.pubsub.traffic.total);
    let subscribers = engine.clients.tokens().filter(|&token| engine.pubsub.is_subscriber(token));
    let (count, most_unsent) = subscribers.fold((0, 0), |(count, most), token| {
        (count + 1, engine.clients[token].output.len().max(most))
    });
    fields.add("herald_clients_cut_off", stats.clients_cut_off);
    fields.add("herald_pubsub_subscribers_cut_off", stats.subscribers_cut_off);
    fields.add("herald_pubsub_subscribers", count);
    fields.add("herald_pubsub_max_bytes_behind", most_unsent);
    fields.add("herald_pubsub_messages", total.messages);
    fields.add("herald_pubsub_message_bytes", total.bytes);
    fields.add("herald_pubsub_deliveries", total.deliveries);
    fields.add("herald_history_recorded", histories.stats.recorded);
    fields.add("herald_history_unrecorded", histories.stats.unrecorded);
    fields.add("herald_history_bytes", histories.budget.used());
    fields.add("herald_history_trimmed", histories.stats.trimmed);
    fields
        .add("herald_resume_subscriptions", histories.subscriptions.len() + histories.relay.len());
    fields.add("herald_resume_relayed_subscriptions", histories.relay.len());
    fields.add(
        "herald_resume_max_messages_behind",
        histories.max_messages_behind(&engine.cx.keyspace),
    );
    let sent = histories.stats.sent;
    fields.add("herald_resume_deliveries", sent.messages);
    fields.add("herald_resume_gaps", sent.gaps());
    fields.add("herald_resume_gaps_certain", sent.certain_gaps);
    fields.add("herald_resume_gaps_possible", sent.possible_gaps);
    let groups = all_groups(&engine.pubsub, histories, &engine.cx.keyspace);
    let (count, members, max_lag) =
        groups.fold((0, 0, 0), |(count, members, max_lag), (group, _)| {
            (count + 1, members + group.members, group.lag.max(max_lag))
        });
    let stats = &histories.groups.stats;
    fields.add("herald_groups", count);
    fields.add("herald_group_members", members);
    fields.add("herald_group_max_lag", max_lag);
    fields.add("herald_group_deliveries", stats.sent.messages + engine.pubsub.groups.deliveries);
    fields.add("herald_group_redeliveries", stats.redeliveries);
    fields.add("herald_group_missed_messages", stats.missed);
    fields.add("herald_group_gaps", stats.sent.gaps());
}
