//! The cluster bus packet format: a fixed-size header that describes the sender, then a body.
//! Numbers are big-endian.

use bitflags::bitflags;

use super::light::{self, LIGHT};
use super::node::{Flags, NodeId};
use super::slots::SlotBits;
use crate::text::words::is_plain_name;

pub const SIGNATURE: &[u8; 4] = b"RCmb";
/// Length of the signature and the packet length field, which start every packet.
pub const PREFIX_LEN: usize = 8;
pub const HEADER_LEN: usize = 2256;
pub(super) const VERSION: u16 = 1;
const IP_LEN: usize = 46;
/// Maximum body length of a packet other than a Pub/Sub or module message. It leaves room for
/// 65,535 gossip entries, the most that a header can count.
const MAX_CONTROL_LEN: usize = 8 << 20;
const MAX_NAME_LEN: usize = 255;
/// Herald's bits in the last byte of a header's message flags, which Redis and Valkey do not read.
const STORED: u8 = 1 << 7;
const HERALD: u8 = 1 << 6;
const SHARES_EVENTS: u8 = 1 << 5;
const HOLDS_EVENTS: u8 = 1 << 4;
/// Valkey's bit in a header's node flags.
const READS_LIGHT_MESSAGES: u16 = 1 << 11;
/// The module id of a note. A node with no module of this id ignores the packet.
const NOTE_MODULE_ID: &[u8; 8] = b"herald\0\x01";

/// The reason why a packet is invalid, worded for the log.
pub type Malformed = &'static str;

/// The packet type. The discriminants are the type numbers on the wire, so the order is fixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ping,
    Pong,
    Meet,
    Fail,
    Publish,
    VoteRequest,
    Vote,
    Update,
    ManualFailoverStart,
    Module,
    PublishShard,
}

impl Kind {
    /// Every packet type in wire order, with its name in `CLUSTER INFO`.
    pub const ALL: [(Self, &str); 11] = [
        (Self::Ping, "ping"),
        (Self::Pong, "pong"),
        (Self::Meet, "meet"),
        (Self::Fail, "fail"),
        (Self::Publish, "publish"),
        (Self::VoteRequest, "auth-req"),
        (Self::Vote, "auth-ack"),
        (Self::Update, "update"),
        (Self::ManualFailoverStart, "mfstart"),
        (Self::Module, "module"),
        (Self::PublishShard, "publishshard"),
    ];
}

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq)]
    pub struct MessageFlags: u8 {
        /// The sender has paused writes for a manual failover, so its offset is final.
        const PAUSED = 1 << 0;
        /// The sender is a replica in a manual failover, so primaries may vote for it even though
        /// its own primary is not marked FAIL.
        const FORCED = 1 << 1;
        /// The sender supports heartbeat extensions, and this packet may contain some.
        const KNOWS_EXTENSIONS = 1 << 2;
    }
}

/// The fixed-size start of every packet. If the sender is a replica, `slots` and `config_epoch` are
/// those of its primary.
#[derive(Debug, PartialEq)]
pub struct Header<'a> {
    pub sender: NodeId,
    pub current_epoch: u64,
    pub config_epoch: u64,
    pub offset: u64,
    pub slots: &'a SlotBits,
    pub primary: Option<NodeId>,
    /// The sender's `cluster-announce-ip`, or empty if that is not set.
    pub ip: &'a str,
    /// In order: the client port with the same transport (TCP or TLS) as the cluster bus, the other
    /// client port, and the cluster bus port.
    pub ports: [u16; 3],
    pub flags: Flags,
    pub is_cluster_down: bool,
    /// The sender reads the [`light`] form of a published message.
    pub reads_light_messages: bool,
    /// Whether the sender is Herald 0.2 or later.
    pub is_herald: bool,
    /// The sender has `notify-keyspace-events-scope cluster`.
    pub shares_events: bool,
    /// The sender has keyspace events that their histories have not taken yet.
    pub holds_events: bool,
    pub message_flags: MessageFlags,
}

/// One gossip entry: what the sender knows about another node.
#[derive(Debug, PartialEq)]
pub struct Gossip<'a> {
    pub id: NodeId,
    pub ping_sent_s: u32,
    pub pong_received_s: u32,
    pub ip: &'a str,
    pub ports: [u16; 3],
    pub flags: Flags,
}

#[derive(Debug, Default, PartialEq)]
pub struct Heartbeat<'a> {
    pub gossip: Vec<Gossip<'a>>,
    pub hostname: &'a str,
    pub human_nodename: &'a str,
    /// Nodes removed by `CLUSTER FORGET`, each with the seconds left before it may be added again.
    pub forgotten: Vec<(NodeId, u64)>,
    pub shard_id: Option<NodeId>,
    /// The hostname extension comes twice. Redis 7.0 accepts that but never sends it, so this is
    /// how two Herald nodes with hostnames find out that the other is not Redis 7.0.
    pub repeats_hostname: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Message<'a> {
    pub is_sharded: bool,
    /// The sender has stored the message in its channel's history. On the wire, only a message that
    /// is not sharded says so.
    pub is_stored: bool,
    pub channel: &'a [u8],
    pub payload: &'a [u8],
}

impl Message<'_> {
    pub fn kind(&self) -> Kind {
        if self.is_sharded { Kind::PublishShard } else { Kind::Publish }
    }

    /// Which of three headers the message is sent with.
    pub fn header_index(&self) -> u8 {
        if self.is_sharded { 1 } else { 2 * u8::from(self.is_stored) }
    }
}

#[derive(Debug, PartialEq)]
pub enum Body<'a> {
    Empty,
    Heartbeat(Heartbeat<'a>),
    Failed(NodeId),
    Message(Message<'a>),
    /// A module's message: the history ids of a slot that begins to migrate, or keyspace events.
    Note(&'a [u8]),
    /// Tells a node with an outdated slot claim which node owns the slots now.
    Update {
        owner: NodeId,
        config_epoch: u64,
        slots: &'a SlotBits,
    },
}

#[derive(Debug, PartialEq)]
pub struct Packet<'a> {
    /// `None` for an unknown packet type, such as one added by a newer Redis version.
    pub kind: Option<Kind>,
    pub header: Header<'a>,
    pub body: Body<'a>,
}

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const NICKNAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD_ID: u16 = 3;
}

/// Returns the length of the packet at the start of `input`, or `None` if it is still incomplete.
pub fn complete_len(input: &[u8], max_message_len: usize) -> Result<Option<usize>, Malformed> {
    let Some(start) = input.get(..14) else { return Ok(None) };
    let mut fields = Fields(start);
    let (signature, len, version) = (fields.array()?, fields.u32()? as usize, fields.u16()?);
    let (_port, kind) = (fields.u16()?, fields.u16()?);
    let (header_len, kind) =
        if kind & LIGHT == 0 { (HEADER_LEN, kind) } else { (light::HEADER_LEN, kind - LIGHT) };
    let is_message =
        [Kind::Publish, Kind::PublishShard, Kind::Module].map(|one| one as u16).contains(&kind);
    let max_body_len = if is_message { max_message_len } else { MAX_CONTROL_LEN };
    match len.checked_sub(header_len) {
        _ if signature != SIGNATURE => Err("its signature is wrong"),
        _ if version != VERSION => Err("its version is unknown"),
        Some(body_len) if body_len <= max_body_len => Ok((len <= input.len()).then_some(len)),
        _ => Err("its length is out of range"),
    }
}

/// Decodes `bytes`, which must be exactly one full packet as measured by [`complete_len`].
pub fn decode(bytes: &[u8]) -> Result<Packet<'_>, Malformed> {
    let mut fields = Fields(bytes);
    fields.take(PREFIX_LEN + size_of_val(&VERSION))?;
    let (port, kind, gossip_count) = (fields.u16()?, fields.u16()?, fields.u16()?);
    let (current_epoch, config_epoch, offset) = (fields.u64()?, fields.u64()?, fields.u64()?);
    let (sender, slots) = (fields.id()?, fields.array()?);
    let primary = Some(fields.array()?).filter(|id| **id != [0; 40]);
    let primary = primary.map(|id| Fields(id).id()).transpose()?;
    let (ip, extension_count, _unused) = (fields.ip()?, fields.u16()?, fields.take(30)?);
    let ports = [port, fields.u16()?, fields.u16()?];
    let flags = fields.u16()?;
    let &[state, message_flags, _, own_flags] = fields.array()?;
    let (is_cluster_down, message_flags) =
        (state != 0, MessageFlags::from_bits_truncate(message_flags));
    let header = Header {
        sender,
        current_epoch,
        config_epoch,
        offset,
        slots,
        primary,
        ip,
        ports,
        flags: Flags::from_bits_truncate(flags),
        is_cluster_down,
        reads_light_messages: flags & READS_LIGHT_MESSAGES != 0,
        is_herald: own_flags & HERALD != 0,
        shares_events: own_flags & SHARES_EVENTS != 0,
        holds_events: own_flags & HOLDS_EVENTS != 0,
        message_flags,
    };

    let kind = Kind::ALL.get(usize::from(kind)).map(|row| row.0);
    let body = match kind {
        Some(Kind::Ping | Kind::Pong | Kind::Meet) => {
            let extension_count = if message_flags.contains(MessageFlags::KNOWS_EXTENSIONS) {
                extension_count
            } else {
                0
            };
            Body::Heartbeat(fields.heartbeat(gossip_count, extension_count)?)
        }
        Some(Kind::Fail) => Body::Failed(fields.id()?),
        Some(Kind::Publish | Kind::PublishShard) => {
            let (is_sharded, body) =
                (kind == Some(Kind::PublishShard), std::mem::take(&mut fields.0));
            Body::Message(read_message(body, is_sharded, own_flags & STORED != 0)?)
        }
        Some(Kind::Update) => Body::Update {
            config_epoch: fields.u64()?,
            owner: fields.id()?,
            slots: fields.array()?,
        },
        Some(Kind::VoteRequest | Kind::Vote | Kind::ManualFailoverStart) => Body::Empty,
        Some(Kind::Module) if fields.0.starts_with(NOTE_MODULE_ID) => {
            let (_id, len, _type) = (fields.u64()?, fields.u32()? as usize, fields.take(1)?);
            Body::Note(fields.take(len)?)
        }
        Some(Kind::Module) | None => return Ok(Packet { kind, header, body: Body::Empty }),
    };
    if fields.0.is_empty() { Ok(Packet { kind, header, body }) } else { Err(Fields::TOO_LONG) }
}

/// Decodes the whole body of a published message.
#[inline]
pub(super) fn read_message(
    body: &[u8],
    is_sharded: bool,
    is_stored: bool,
) -> Result<Message<'_>, Malformed> {
    let mut fields = Fields(body);
    let (channel_len, payload_len) = (fields.u32()? as usize, fields.u32()? as usize);
    let (channel, payload) = (fields.take(channel_len)?, fields.take(payload_len)?);
    if !fields.0.is_empty() {
        return Err(Fields::TOO_LONG);
    }
    Ok(Message { is_sharded, is_stored, channel, payload })
}

struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    const CUT_SHORT: Malformed = "it is shorter than its parts";
    const TOO_LONG: Malformed = "it is longer than its parts";

    fn take(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..len).ok_or(Self::CUT_SHORT)
    }

    fn array<const LEN: usize>(&mut self) -> Result<&'a [u8; LEN], Malformed> {
        let array;
        (array, self.0) = self.0.split_first_chunk().ok_or(Self::CUT_SHORT)?;
        Ok(array)
    }

    fn u16(&mut self) -> Result<u16, Malformed> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32, Malformed> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64, Malformed> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn id(&mut self) -> Result<NodeId, Malformed> {
        NodeId::parse(self.take(40)?).ok_or("a node id is invalid")
    }

    fn ip(&mut self) -> Result<&'a str, Malformed> {
        name(self.take(IP_LEN)?).ok_or("an address is invalid")
    }

    fn gossip(&mut self) -> Result<Gossip<'a>, Malformed> {
        let (id, ping_sent_s, pong_received_s, ip) =
            (self.id()?, self.u32()?, self.u32()?, self.ip()?);
        let (port, bus_port, flags, other_port) =
            (self.u16()?, self.u16()?, self.u16()?, self.u16()?);
        let (ports, flags) = ([port, other_port, bus_port], Flags::from_bits_truncate(flags));
        self.take(2).map(|_unused| Gossip { id, ping_sent_s, pong_received_s, ip, ports, flags })
    }

    fn heartbeat(
        &mut self,
        gossip_count: u16,
        extension_count: u16,
    ) -> Result<Heartbeat<'a>, Malformed> {
        let gossip = (0..gossip_count).map(|_| self.gossip()).collect::<Result<_, _>>()?;
        let mut heartbeat = Heartbeat { gossip, ..Default::default() };
        for _ in 0..extension_count {
            let (len, kind, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
            let len = len
                .checked_sub(8)
                .filter(|len| len % 8 == 0)
                .ok_or("an extension is not padded")?;
            let mut data = Fields(self.take(len)?);
            match kind {
                // Redis allows names that would corrupt a `nodes.conf` line. Treat those as empty.
                extension::HOSTNAME => {
                    heartbeat.repeats_hostname = !heartbeat.hostname.is_empty();
                    heartbeat.hostname = name(data.0).unwrap_or_default();
                }
                extension::NICKNAME => heartbeat.human_nodename = name(data.0).unwrap_or_default(),
                extension::FORGOTTEN => heartbeat.forgotten.push((data.id()?, data.u64()?)),
                extension::SHARD_ID => heartbeat.shard_id = Some(data.id()?),
                _ => {}
            }
        }
        Ok(heartbeat)
    }
}

/// Returns the text before the first NUL, or `None` if there is no NUL or the text cannot be stored
/// safely in `nodes.conf`.
fn name(field: &[u8]) -> Option<&str> {
    let text = &field[..memchr::memchr(0, field)?];
    str::from_utf8(text).ok().filter(|_| text.len() <= MAX_NAME_LEN && is_plain_name(text))
}

pub fn encode(kind: Kind, header: &Header, body: &Body) -> Vec<u8> {
    let (mut body_bytes, mut gossip_count, mut extension_count) = (Vec::new(), 0, 0);
    match body {
        Body::Empty => {}
        Body::Heartbeat(heartbeat) => {
            heartbeat.gossip.iter().for_each(|gossip| write_gossip(&mut body_bytes, gossip));
            gossip_count = heartbeat.gossip.len() as u16;
            extension_count = write_extensions(&mut body_bytes, heartbeat);
        }
        Body::Failed(id) => body_bytes.extend_from_slice(&id.0),
        Body::Message(message) => write_message(&mut body_bytes, *message),
        Body::Note(note) => {
            body_bytes =
                [NOTE_MODULE_ID, &(note.len() as u32).to_be_bytes()[..], &[0], note].concat();
        }
        Body::Update { owner, config_epoch, slots } => {
            body_bytes = [&config_epoch.to_be_bytes()[..], &owner.0, &slots[..]].concat();
        }
    }
    let is_stored = matches!(body, Body::Message(message) if message.is_stored);
    let flag = |is_set, flag| if is_set { flag } else { 0 };
    let own_flags = flag(is_stored, STORED)
        | flag(header.is_herald, HERALD)
        | flag(header.shares_events, SHARES_EVENTS)
        | flag(header.holds_events, HOLDS_EVENTS);
    let flags =
        header.flags.bits() | if header.reads_light_messages { READS_LIGHT_MESSAGES } else { 0 };
    let [port, other_port, bus_port] = header.ports.map(u16::to_be_bytes);
    let parts: [&[u8]; _] = [
        SIGNATURE,
        &((HEADER_LEN + body_bytes.len()) as u32).to_be_bytes(),
        &VERSION.to_be_bytes(),
        &port,
        &(kind as u16).to_be_bytes(),
        &gossip_count.to_be_bytes(),
        &header.current_epoch.to_be_bytes(),
        &header.config_epoch.to_be_bytes(),
        &header.offset.to_be_bytes(),
        &header.sender.0,
        header.slots,
        &header.primary.map_or([0; 40], |id| id.0),
        &ip_field(header.ip),
        &extension_count.to_be_bytes(),
        &[0; 30],
        &other_port,
        &bus_port,
        &flags.to_be_bytes(),
        &[header.is_cluster_down.into(), header.message_flags.bits(), 0, own_flags],
        &body_bytes,
    ];
    parts.concat()
}

pub fn write_message(bytes: &mut Vec<u8>, Message { channel, payload, .. }: Message) {
    bytes.extend_from_slice(&(channel.len() as u32).to_be_bytes());
    bytes.extend_from_slice(&(payload.len() as u32).to_be_bytes());
    bytes.extend_from_slice(channel);
    bytes.extend_from_slice(payload);
}

fn ip_field(ip: &str) -> [u8; IP_LEN] {
    let (mut field, len) = ([0; IP_LEN], ip.len().min(IP_LEN - 1));
    field[..len].copy_from_slice(&ip.as_bytes()[..len]);
    field
}

fn write_gossip(bytes: &mut Vec<u8>, gossip: &Gossip) {
    let [port, other_port, bus_port] = gossip.ports;
    bytes.extend_from_slice(&gossip.id.0);
    bytes.extend_from_slice(&gossip.ping_sent_s.to_be_bytes());
    bytes.extend_from_slice(&gossip.pong_received_s.to_be_bytes());
    bytes.extend_from_slice(&ip_field(gossip.ip));
    for number in [port, bus_port, gossip.flags.bits(), other_port, 0] {
        bytes.extend_from_slice(&number.to_be_bytes());
    }
}

/// Appends the heartbeat's extensions to `bytes` and returns how many were written.
fn write_extensions(bytes: &mut Vec<u8>, heartbeat: &Heartbeat) -> u16 {
    let mut count = 0;
    let mut write = |kind: u16, parts: &[&[u8]]| {
        let (start, data) = (bytes.len(), parts.concat());
        let len = 8 + data.len().next_multiple_of(8);
        bytes.extend(
            [&(len as u32).to_be_bytes()[..], &kind.to_be_bytes(), &[0; 2], &data].concat(),
        );
        bytes.resize(start + len, 0);
        count += 1;
    };
    for (kind, name) in
        [(extension::HOSTNAME, heartbeat.hostname), (extension::NICKNAME, heartbeat.human_nodename)]
    {
        if !name.is_empty() {
            write(kind, &[name.as_bytes(), b"\0"]);
        }
    }
    if heartbeat.repeats_hostname {
        write(extension::HOSTNAME, &[heartbeat.hostname.as_bytes(), b"\0"]);
    }
    for (id, seconds) in &heartbeat.forgotten {
        write(extension::FORGOTTEN, &[&id.0, &seconds.to_be_bytes()]);
    }
    heartbeat.shard_id.iter().for_each(|id| write(extension::SHARD_ID, &[&id.0]));
    count
}
