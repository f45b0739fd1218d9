//! Places on the Earth, kept as the scores of a sorted set.
//!
//! The map is a grid of 2^26 rows and as many columns. A score interleaves the bits of a row and a
//! column, so each cell of any coarser grid is one range of scores.

mod search;

pub use search::{Area, Found, Shape};

/// The radius of the sphere on which Redis measures.
const EARTH_RADIUS_M: f64 = 6_372_797.560_856;
/// The bits of a row or a column in a score.
const FULL_DEPTH: u32 = 26;

const LONGITUDE: Axis = Axis { limit: 180.0 };
/// The limits of the Web Mercator map.
const LATITUDE: Axis = Axis { limit: 85.051_128_78 };
/// A standard geohash divides the latitudes from pole to pole.
const GEOHASH_LATITUDE: Axis = Axis { limit: 90.0 };

/// The degrees from `-limit` to `limit`.
struct Axis {
    limit: f64,
}

impl Axis {
    /// Which of 2^`depth` equal bands `degrees` is in. The upper limit itself is in one more.
    fn band(&self, degrees: f64, depth: u32) -> i64 {
        ((degrees + self.limit) / (2.0 * self.limit) * f64::from(1 << depth)).floor() as i64
    }

    /// The middle of a band at full depth.
    fn middle(&self, band: u32) -> f64 {
        let edge = |band: f64| band / f64::from(1 << FULL_DEPTH) * (2.0 * self.limit) - self.limit;
        self.clamp((edge(band.into()) + edge(f64::from(band) + 1.0)) / 2.0)
    }

    fn clamp(&self, degrees: f64) -> f64 {
        degrees.clamp(-self.limit, self.limit)
    }
}

/// A place on the map, in degrees.
#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    /// Fails if the place is off the map.
    pub fn new(longitude: f64, latitude: f64) -> Option<Self> {
        let is_on_map = longitude.abs() <= LONGITUDE.limit && latitude.abs() <= LATITUDE.limit;
        is_on_map.then_some(Self { longitude, latitude })
    }

    /// The middle of a score's cell. Any score gives some place, even one that `ZADD` stored.
    pub fn from_score(score: f64) -> Self {
        let bits = if score < 0.0 { score as i64 as u64 } else { score as u64 };
        Self {
            longitude: LONGITUDE.middle(even_bits(bits >> 1)),
            latitude: LATITUDE.middle(even_bits(bits)),
        }
    }

    pub fn score(self) -> i64 {
        self.encode(&LATITUDE) as i64
    }

    /// The standard geohash, of 11 characters. A score has no bits for the last, which is zero.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let bits = self.encode(&GEOHASH_LATITUDE) >> 2 << 5;
        std::array::from_fn(|index| ALPHABET[(bits >> (50 - 5 * index)) as usize % 32])
    }

    /// The great-circle distance, by the haversine formula.
    pub fn distance_m(self, other: Self) -> f64 {
        let (latitude, other_latitude) = (self.latitude.to_radians(), other.latitude.to_radians());
        let across = ((other.longitude.to_radians() - self.longitude.to_radians()) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_M * (other_latitude - latitude).abs();
        }
        let along = ((other_latitude - latitude) / 2.0).sin();
        let haversine = along * along + latitude.cos() * other_latitude.cos() * across * across;
        2.0 * EARTH_RADIUS_M * haversine.sqrt().min(1.0).asin()
    }

    fn encode(self, latitudes: &Axis) -> u64 {
        let row = latitudes.band(self.latitude, FULL_DEPTH);
        interleave(row, LONGITUDE.band(self.longitude, FULL_DEPTH))
    }
}

/// Masks of runs of 1, 2, 4, 8, 16 and 32 bits, with gaps as wide.
const RUNS: [u64; 6] = [
    u64::MAX / 0x3,
    u64::MAX / 0x5,
    u64::MAX / 0x11,
    u64::MAX / 0x101,
    u64::MAX / 0x1_0001,
    u64::MAX / 0x1_0000_0001,
];

/// Puts the row in the even bits and the column in the odd ones.
fn interleave(row: i64, column: i64) -> u64 {
    let spread = |bits| (0..5).rev().fold(bits, |bits: u64, n| (bits | bits << (1 << n)) & RUNS[n]);
    spread(row as u64) | spread(column as u64) << 1
}

fn even_bits(bits: u64) -> u32 {
    (0..5).fold(bits & RUNS[0], |bits, n| (bits | bits >> (1 << n)) & RUNS[n + 1]) as u32
}
