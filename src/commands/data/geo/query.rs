//! The arguments of `GEOSEARCH` and of the older `GEORADIUS` commands.

use super::notation::{self, Unit};
use super::places::locate;
use crate::commands::prelude::*;
use crate::types::geo::{Area, Point, Shape};
use crate::types::{End, SortedSet};

/// How a command says where to search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// longitude latitude radius unit
    AroundPoint,
    /// member radius unit
    AroundMember,
    /// In options.
    Search,
}

#[derive(Clone, Copy)]
enum Centre {
    Point(Point),
    /// A member of a missing key is nowhere.
    Member(Option<Point>),
}

impl Centre {
    fn of_member(set: Option<&SortedSet>, member: &[u8]) -> CommandResult<Self> {
        let unknown = || Error::new("could not decode requested zset member");
        set.map(|set| locate(set, member).ok_or_else(unknown)).transpose().map(Self::Member)
    }
}

#[derive(Default)]
pub struct Query<'a> {
    centre: Option<Centre>,
    extent: Option<(Shape, Unit)>,
    /// Where the answer starts, with the nearest place at the front.
    pub order: Option<End>,
    pub count: Option<usize>,
    /// The first `count` places that are found will do.
    pub takes_any: bool,
    pub with_distances: bool,
    pub with_scores: bool,
    pub with_coordinates: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distances: bool,
}

impl<'a> Query<'a> {
    /// Reads all that follows the key, whose value is `set`.
    pub fn parse(
        mut self,
        args: &mut Args<'a>,
        set: Option<&SortedSet>,
        form: Form,
        may_store: bool,
    ) -> CommandResult<Self> {
        self.centre = match form {
            Form::AroundPoint => Some(Centre::Point(notation::point(args)?)),
            Form::AroundMember => Some(Centre::of_member(set, args.bytes()?)?),
            Form::Search => None,
        };
        match self.centre {
            Some(Centre::Member(None)) => _ = args.several(2)?,
            Some(_) => self.extent = Some(notation::circle(args)?),
            None => {}
        }
        while let Some(option) = args.keyword() {
            match option.as_str() {
                "WITHDIST" => self.with_distances = true,
                "WITHHASH" => self.with_scores = true,
                "WITHCOORD" => self.with_coordinates = true,
                "ASC" => self.order = Some(End::Front),
                "DESC" => self.order = Some(End::Back),
                "COUNT" => self.count = Some(count(args)?),
                "ANY" => self.takes_any = true,
                "STOREDIST" if may_store && form == Form::Search => self.stores_distances = true,
                word if form == Form::Search => self.parse_area(word, args, set)?,
                word @ ("STORE" | "STOREDIST") if may_store => {
                    self.destination = Some(args.bytes()?);
                    self.stores_distances = word == "STOREDIST";
                }
                _ => return Err(Error::Syntax),
            }
        }
        self.check(form, args.request().get(0).unwrap_or_default())?;
        Ok(self)
    }

    pub fn storing_in(destination: Option<&'a [u8]>) -> Self {
        Self { destination, ..Self::default() }
    }

    /// Where to search and the unit of the answer, unless the centre is a member of a missing key.
    pub fn area(&self) -> Option<(Area, Unit)> {
        let centre = match self.centre? {
            Centre::Point(point) => point,
            Centre::Member(point) => point?,
        };
        self.extent.map(|(shape, unit)| (Area { centre, shape }, unit))
    }

    /// How many things are to be told of each place, beside its name.
    pub fn detail_count(&self) -> usize {
        [self.with_distances, self.with_scores, self.with_coordinates].map(usize::from).iter().sum()
    }

    /// An option may be repeated, but not follow its alternative.
    fn parse_area(
        &mut self,
        word: &str,
        args: &mut Args,
        set: Option<&SortedSet>,
    ) -> CommandResult {
        match (word, self.centre, self.extent) {
            ("FROMMEMBER", None | Some(Centre::Member(_)), _) => {
                self.centre = Some(Centre::of_member(set, args.bytes()?)?);
            }
            ("FROMLONLAT", None | Some(Centre::Point(_)), _) if args.len() >= 2 => {
                self.centre = Some(Centre::Point(notation::point(args)?));
            }
            ("BYRADIUS", _, None | Some((Shape::Circle { .. }, _))) if args.len() >= 2 => {
                self.extent = Some(notation::circle(args)?);
            }
            ("BYBOX", _, None | Some((Shape::Box { .. }, _))) if args.len() >= 3 => {
                self.extent = Some(notation::rectangle(args)?);
            }
            _ => return Err(Error::Syntax),
        }
        Ok(())
    }

    fn check(&self, form: Form, command: &[u8]) -> CommandResult {
        let lacks = |choice| {
            Error::quoting(&format!("exactly one of {choice} can be specified for "), command, "")
        };
        if self.destination.is_some() && self.detail_count() > 0 {
            let store =
                if form == Form::Search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            Err(Error::new(format!(
                "{store} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"
            )))
        } else if self.centre.is_none() {
            Err(lacks("FROMMEMBER or FROMLONLAT"))
        } else if self.extent.is_none() && form == Form::Search {
            Err(lacks("BYRADIUS and BYBOX"))
        } else if self.takes_any && self.count.is_none() {
            Err(Error::new("the ANY argument requires COUNT argument"))
        } else {
            Ok(())
        }
    }
}

fn count(args: &mut Args) -> CommandResult<usize> {
    let count = usize::try_from(args.integer()?).ok().filter(|&count| count > 0);
    count.ok_or_else(|| Error::new("COUNT must be > 0"))
}
