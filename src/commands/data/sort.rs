//! The implementation of `SORT` and `SORT_RO`. Their command table entries are in `admin::sort`,
//! which decides whether `BY` and `GET` may read other keys.

use std::cmp::Ordering;
use std::ops::Range;

use super::prelude::*;
use super::reply_limit::ReplyLimit;
use crate::keyspace::{Entry, Keyspace, View};
use crate::text::float::parse_double_loosely;
use crate::types::{End, List, OwnedItem};

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    /// Set by a `BY` pattern with no `*`, such as `BY nosort`: the elements are not sorted.
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    offset: usize,
    count: Option<usize>,
    descending: bool,
    as_text: bool,
    destination: Option<&'a [u8]>,
}

impl<'a> Options<'a> {
    /// Parses the options. If `no_lookups` is set, `GET` and a `BY` with a `*` are refused, and its
    /// text is the reason given in the error.
    fn parse(
        args: &mut Args<'a>,
        may_store: bool,
        no_lookups: Option<&str>,
    ) -> CommandResult<Self> {
        let check_lookup = |option| {
            no_lookups.map_or(Ok(()), |why| {
                Err(Error::new(format!("{option} option of SORT denied {why}.")))
            })
        };
        let mut options = Self::default();
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "ASC" => options.descending = false,
                "DESC" => options.descending = true,
                "ALPHA" => options.as_text = true,
                "LIMIT" if args.len() >= 2 => {
                    options.offset = args.integer()?.max(0) as usize;
                    options.count = args.integer()?.try_into().ok();
                }
                "STORE" if may_store => options.destination = Some(args.bytes()?),
                "BY" => {
                    let names_keys = options.by.insert(args.bytes()?).contains(&b'*');
                    options.keeps_order |= !names_keys;
                    if names_keys {
                        check_lookup("BY")?;
                    }
                }
                "GET" => {
                    options.gets.push(args.bytes()?);
                    check_lookup("GET")?;
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(options)
    }

    /// The indexes that `LIMIT offset count` selects out of `len` elements.
    fn window(&self, len: usize) -> Range<usize> {
        self.offset.min(len)..self.count.map_or(len, |count| len.min(self.offset + count))
    }
}

/// Runs `SORT`, or `SORT_RO` if `may_store` is false. If `BY` and `GET` must not read other keys,
/// `no_lookups` is the reason to give in the error.
pub fn sort(
    cx: &mut Context,
    args: &mut Args,
    may_store: bool,
    no_lookups: Option<&'static str>,
) -> CommandResult {
    let (key, mut options) = (args.bytes()?, Options::parse(args, may_store, no_lookups)?);
    let source = cx.keyspace.read_entry(key).map(Entry::view);
    // A set has no defined order, but a result that is stored or returned to a script must be
    // deterministic. In those cases, sort alphabetically even if `BY` asked for no sorting.
    let must_not_vary = options.destination.is_some() || cx.execution.script_time().is_some();
    if options.keeps_order && must_not_vary && matches!(source, Some(View::Set(_))) {
        options = Options { by: None, keeps_order: false, as_text: true, ..options };
    }
    let mut elements = source.map_or(Ok(Vec::new()), |source| elements_of(source, &options))?;
    if !options.keeps_order {
        elements = sorted(&mut cx.keyspace, elements, &options)?;
    }

    let limit = if options.gets.len() > 1 { ReplyLimit::of(cx) } else { ReplyLimit::NONE };
    let packing = cx.keyspace.packing;
    let gets = if options.gets.is_empty() { &[&b"#"[..]][..] } else { &options.gets };
    let mut wanted = elements.iter().flat_map(|element| gets.iter().map(move |get| (get, element)));
    let count = elements.len() * gets.len();
    let Some(destination) = options.destination else {
        cx.reply.array(count);
        let mut next =
            || wanted.next().and_then(|(get, element)| look_up(&mut cx.keyspace, get, element));
        return limit.repeat(&mut cx.reply, count, |reply| reply.bulk_or_null(next()));
    };
    let mut list = List::default();
    for (get, element) in wanted {
        list.push(
            End::Back,
            look_up(&mut cx.keyspace, get, element).as_deref().unwrap_or_default(),
            &packing,
        );
    }
    cx.keyspace.count_changes(count.saturating_sub(1));
    cx.keyspace.store_result(destination, list, Event::list("sortstore"));
    cx.reply.count(count);
    Ok(())
}

/// Copies the elements out of a list, set or sorted set. If they will not be sorted, copies only
/// the elements that `LIMIT` selects.
fn elements_of(source: View, options: &Options) -> CommandResult<Vec<OwnedItem>> {
    let len = source.len();
    let window = if options.keeps_order { options.window(len) } else { 0..len };
    let (indexes, end) = match options.keeps_order && options.descending {
        true => (len - window.end..len - window.start, End::Back),
        false => (window.clone(), End::Front),
    };
    Ok(match source {
        View::List(list) => list.range(indexes, end).map(|item| OwnedItem::new(&item)).collect(),
        View::SortedSet(set) => {
            set.range(indexes, end).map(|(item, _)| OwnedItem::new(&item)).collect()
        }
        View::Set(set) => set
            .iter()
            .take(window.end)
            .skip(window.start)
            .map(|item| OwnedItem::new(&item))
            .collect(),
        _ => return Err(Error::WrongType),
    })
}

/// An element with the values that it is sorted by.
struct Weighed {
    score: f64,
    /// With both `ALPHA` and `BY`, the string to sort by. `None` otherwise, or if the `BY` key is
    /// missing.
    text: Option<OwnedItem>,
    element: OwnedItem,
}

/// Returns the sorted elements that `LIMIT` selects, without sorting the elements past the limit.
/// Ties are broken by comparing the elements themselves.
fn sorted(
    keyspace: &mut Keyspace,
    elements: Vec<OwnedItem>,
    options: &Options,
) -> CommandResult<Vec<OwnedItem>> {
    let weigh = |element: OwnedItem| {
        let weight = options.by.map(|pattern| look_up(keyspace, pattern, &element));
        if options.as_text {
            return Some(Weighed { score: 0.0, text: weight.flatten(), element });
        }
        let number = weight.as_ref().map_or(Some(&element), Option::as_ref);
        let score = number.map_or(Some(0.0), |number| parse_double_loosely(number))?;
        Some(Weighed { score, text: None, element })
    };
    let weighed: Option<Vec<_>> = elements.into_iter().map(weigh).collect();
    let mut weighed =
        weighed.ok_or_else(|| Error::data("One or more scores can't be converted into double"))?;
    let compare = |a: &Weighed, b: &Weighed| {
        let order = (a.score, a.text.as_deref(), &*a.element).partial_cmp(&(
            b.score,
            b.text.as_deref(),
            &*b.element,
        ));
        let order = order.unwrap_or(Ordering::Equal);
        if options.descending { order.reverse() } else { order }
    };
    let window = options.window(weighed.len());
    if window.end < weighed.len() {
        weighed.select_nth_unstable_by(window.end, compare);
        weighed.truncate(window.end);
    }
    weighed.sort_unstable_by(compare);
    Ok(weighed.into_iter().skip(window.start).map(|weighed| weighed.element).collect())
}

/// Evaluates a `BY` or `GET` pattern for one element. The pattern `#` gives the element itself.
/// Otherwise the element replaces the first `*` to form the name of a string key, or the name of a
/// hash if the pattern ends in `->field`.
fn look_up(keyspace: &mut Keyspace, pattern: &[u8], element: &[u8]) -> Option<OwnedItem> {
    if pattern == b"#" {
        return Some(OwnedItem::new(element));
    }
    let star = memchr::memchr(b'*', pattern)?;
    let (prefix, rest) = (&pattern[..star], &pattern[star + 1..]);
    let arrow = memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len());
    let key = [prefix, element, &rest[..arrow.unwrap_or(rest.len())]].concat();
    let Some(arrow) = arrow else { return keyspace.read_string(&key).ok()?.map(OwnedItem::new) };
    let (field, now_ms) = (&rest[arrow + 2..], keyspace.now_for_expiry_ms());
    let hash = keyspace.read_hash(&key, [field]).ok()??;
    hash.get_live(field, now_ms).map(|value| OwnedItem::new(&value))
}
