//! A command and its arguments.

use std::ops::Range;

/// Where one argument lies in a request's bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub start: usize,
    pub end: usize,
}

/// A list of arguments, the command's name first, borrowed from the buffer that they arrived in.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) spans: &'a [Span],
}

impl<'a> Request<'a> {
    pub fn len(self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(self) -> bool {
        self.spans.is_empty()
    }

    #[inline]
    pub fn get(self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.bytes[span.start..span.end])
    }

    pub fn iter(self) -> impl ExactSizeIterator<Item = &'a [u8]> + DoubleEndedIterator + Clone {
        self.spans.iter().map(move |span| &self.bytes[span.start..span.end])
    }

    /// Its first `count` arguments, if it has that many.
    pub fn take(self, count: usize) -> Option<Self> {
        Some(Self { spans: self.spans.get(..count)?, ..self })
    }

    /// The request without its first `count` arguments.
    pub fn skip(self, count: usize) -> Self {
        Self { spans: self.spans.get(count..).unwrap_or_default(), ..self }
    }
}

/// Requests that outlive the buffer that they arrived in.
#[derive(Default)]
pub struct RequestList {
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// Each request's part of `spans`.
    requests: Vec<Range<usize>>,
}

impl RequestList {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    /// The length of all arguments, and of the bookkeeping for each.
    pub fn byte_len(&self) -> usize {
        self.bytes.len() + self.spans.len() * size_of::<Span>()
    }

    /// Keeps its allocations, unless they are large.
    pub fn clear(&mut self) {
        const KEPT_LEN: usize = 16 * 1024;
        if self.byte_len() > KEPT_LEN {
            *self = Self::default();
        }
        self.bytes.clear();
        self.spans.clear();
        self.requests.clear();
    }

    pub fn push(&mut self, arguments: impl IntoIterator<Item: AsRef<[u8]>>) {
        let first = self.spans.len();
        for argument in arguments {
            let start = self.bytes.len();
            self.bytes.extend_from_slice(argument.as_ref());
            self.spans.push(Span { start, end: self.bytes.len() });
        }
        self.requests.push(first..self.spans.len());
    }

    pub fn iter(&self) -> impl Iterator<Item = Request<'_>> {
        self.requests
            .iter()
            .map(|range| Request { bytes: &self.bytes, spans: &self.spans[range.clone()] })
    }
}
