//! The fields about Pub/Sub that Herald adds to the Stats section.

use super::Fields;
use crate::commands::Context;

pub fn pubsub(cx: &Context, fields: &mut Fields) {
    let (stats, readers, total) = (&cx.stats, &cx.pubsub.history.readers, cx.pubsub.traffic.total);
    let subscribers = cx.clients.tokens().filter(|&token| cx.pubsub.is_subscriber(token));
    let (count, most_owed) = subscribers
        .fold((0, 0), |(count, most), token| (count + 1, cx.clients[token].output.len().max(most)));
    fields.add("herald_clients_cut_off", stats.clients_cut_off);
    fields.add("herald_pubsub_subscribers_cut_off", stats.subscribers_cut_off);
    fields.add("herald_pubsub_subscribers", count);
    fields.add("herald_pubsub_max_bytes_behind", most_owed);
    fields.add("herald_pubsub_messages", total.messages);
    fields.add("herald_pubsub_message_bytes", total.bytes);
    fields.add("herald_pubsub_deliveries", total.deliveries);
    fields.add("herald_history_recorded", stats.history_recorded);
    fields.add("herald_history_unrecorded", stats.history_unrecorded);
    fields.add("herald_resume_subscriptions", readers.len());
    let behind =
        readers.lagging().map(|(id, known)| known.unwrap_or_else(|| cx.messages_behind(id))).max();
    fields.add("herald_resume_max_messages_behind", behind.unwrap_or(0));
    fields.add("herald_resume_deliveries", stats.history_deliveries);
    fields.add("herald_resume_gaps", stats.history_gaps);
}
