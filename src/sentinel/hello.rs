//! The hello message, in which a sentinel announces itself and its view of one monitored primary.

use super::{Address, Word, parse_epoch};

pub const HELLO_CHANNEL: &[u8] = b"__sentinel__:hello";

/// Length limit on an ID received from another sentinel. Generated IDs are 40 bytes long.
pub const MAX_ID_LEN: usize = 256;

/// A hello message. On the wire it is:
/// `ip,port,runid,current_epoch,master_name,master_ip,master_port,master_config_epoch`
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub sender: Address,
    pub sender_id: Word,
    pub current_epoch: u64,
    pub group: Word,
    pub primary: Address,
    pub config_epoch: u64,
}

impl Hello {
    /// Parses a hello message. The fields are taken from both ends of `text`, so that
    /// `master_name`, which is left in the middle, may contain commas.
    pub fn parse(mut text: &[u8]) -> Option<Self> {
        let mut first = || {
            let (field, rest) = text.split_at(memchr::memchr(b',', text)?);
            text = &rest[1..];
            Some(field)
        };
        let sender = Address::parse(first()?, first()?)?;
        let sender_id = first().filter(|id| (1..=MAX_ID_LEN).contains(&id.len()))?.into();
        let current_epoch = parse_epoch(first()?)?;
        let mut last = || {
            let (rest, field) = text.split_at(memchr::memrchr(b',', text)?);
            text = rest;
            Some(&field[1..])
        };
        let (config_epoch, port) = (parse_epoch(last()?)?, last()?);
        let primary = Address::parse(last()?, port)?;
        Some(Self { sender, sender_id, current_epoch, group: text.into(), primary, config_epoch })
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Self { sender, primary, .. } = self;
        let before_id = format!("{},{},", sender.host, sender.port);
        let before_group = format!(",{},", self.current_epoch);
        let end = format!(",{},{},{}", primary.host, primary.port, self.config_epoch);
        [
            before_id.as_bytes(),
            &self.sender_id,
            before_group.as_bytes(),
            &self.group,
            end.as_bytes(),
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_are_in_redis_order() {
        let text = b"10.0.0.1,26379,abc,7,cache,::1,6379,5";
        let hello = Hello::parse(text).unwrap();
        assert_eq!(hello.sender.as_name(), "10.0.0.1:26379");
        assert_eq!(hello.primary.as_name(), "[::1]:6379");
        assert_eq!((&*hello.sender_id, &*hello.group), (&b"abc"[..], &b"cache"[..]));
        assert_eq!((hello.current_epoch, hello.config_epoch), (7, 5));
        assert_eq!(hello.to_bytes(), text);
    }

    #[test]
    fn a_group_can_have_any_name() {
        let mut rng = fastrand::Rng::with_seed(3);
        let mut hello = Hello::parse(b"s-0.local,1,abc,7,cache,10.0.0.2,2,5").unwrap();
        for _ in 0..500 {
            hello.group = (0..rng.usize(..8)).map(|_| *rng.choice(b",1 \n\xff").unwrap()).collect();
            assert_eq!(Hello::parse(&hello.to_bytes()).as_ref(), Some(&hello));
        }
    }

    #[test]
    fn a_bad_field_spoils_the_whole_message() {
        for text in [
            "",
            "10.0.0.1,26379,abc,7,10.0.0.2,6379,5",
            "10.0.0.1,65536,abc,7,cache,10.0.0.2,6379,5",
            "10.0.0.1,26379,,7,cache,10.0.0.2,6379,5",
            "10.0.0.1,26379,abc,-7,cache,10.0.0.2,6379,5",
            "10.0.0.1,26379,abc,7,cache,a\nb,6379,5",
            "10.0.0.1,26379,abc,7,cache,10.0.0.2,6379,9223372036854775808",
        ] {
            assert_eq!(Hello::parse(text.as_bytes()), None, "{text}");
        }
    }
}
