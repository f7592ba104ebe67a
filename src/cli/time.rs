//! Times as people write them, and as the command prints them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use presync::taskset::TaskSet;
use presync_sync::__host::from_nanos;
use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde::{Serialize, Serializer};

/// A number that is not negative, to 18 decimals.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Decimal(u128);

impl Decimal {
    const DIGITS: i32 = 18;
    const ONE: u128 = 10u128.pow(Self::DIGITS as u32);

    /// Reads the number that `text` begins with, and returns the rest too.
    pub fn split(text: &str) -> Result<(Self, &str), &'static str> {
        fn digits(text: &str) -> (&str, &str) {
            text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()))
        }
        let (whole, rest) = digits(text.strip_prefix('+').unwrap_or(text));
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), digits);
        let (exponent, rest) = match rest.strip_prefix(['e', 'E']) {
            Some(after) => {
                after.split_at(after.len() - digits(after.trim_start_matches(['+', '-'])).1.len())
            }
            None => ("0", rest),
        };
        if text.starts_with(['-', '−']) {
            return Err("it is negative");
        } else if whole.is_empty() && fraction.is_empty() {
            return Err("write a number of ticks, or a number and a unit, such as 250us");
        } else if rest.starts_with([',', '\'', '.'])
            || rest.trim_start().starts_with(|c: char| c.is_ascii_digit())
        {
            return Err("write it without separators, and with a point for decimals");
        }
        let exponent: i8 = exponent.parse().map_err(|_| "its exponent cannot be read")?;
        let kept = whole.len().saturating_add_signed((Self::DIGITS + i32::from(exponent)) as isize);
        let mut all =
            whole.bytes().chain(fraction.bytes()).chain(std::iter::repeat(b'0')).take(kept);
        let value = all
            .try_fold(0u128, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        Ok((Self(value.ok_or("it has too many digits")?), rest.trim_start()))
    }

    pub fn whole(self) -> Option<u64> {
        (self.0 % Self::ONE == 0).then(|| (self.0 / Self::ONE).try_into().unwrap_or(u64::MAX))
    }

    pub fn is_zero(self) -> bool {
        self.0 == 0
    }

    /// This many of `unit`, to the nearest nanosecond. It saturates just past the limit, which
    /// validation then names.
    fn of(self, unit: Duration) -> Duration {
        let nanos =
            self.0.saturating_mul(unit.as_nanos()).saturating_add(Self::ONE / 2) / Self::ONE;
        from_nanos(nanos.min(TaskSet::MAX_TIME.as_nanos() + 1))
    }

    /// The period of this many events in each `unit`.
    pub fn period(self, unit: Duration) -> Option<Duration> {
        (unit.as_nanos() * Self::ONE + self.0 / 2).checked_div(self.0).map(from_nanos)
    }
}

impl From<u64> for Decimal {
    fn from(whole: u64) -> Self {
        Self(u128::from(whole) * Self::ONE)
    }
}

/// A number of ticks, or a time with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Ticks(Decimal),
    Exact(Duration),
}

impl Written {
    pub fn resolve(self, tick: Duration) -> Duration {
        match self {
            Self::Ticks(ticks) => ticks.of(tick),
            Self::Exact(time) => time,
        }
    }

    /// Reads a time whose point is known to mark decimals. Without a unit of its own it is in
    /// `usual`, or else in ticks.
    pub fn read(text: &str, usual: Option<Duration>) -> Result<Self, String> {
        let bad = |why: &str| not_a_time(text, why);
        let (number, name) = Decimal::split(text.trim()).map_err(bad)?;
        let own =
            (!name.is_empty()).then(|| unit(name).ok_or("the units are ns, us, ms, s, min and h"));
        match own.transpose().map_err(bad)?.or(usual).map(|unit| number.of(unit)) {
            Some(Duration::ZERO) if !number.is_zero() => Err(bad("it is finer than a nanosecond")),
            time => Ok(time.map_or(Self::Ticks(number), Self::Exact)),
        }
    }
}

pub fn not_a_time(text: &str, why: &str) -> String {
    format!("{:?} is not a time: {why}", crate::render::clip(text.trim(), 40))
}

pub fn unit(name: &str) -> Option<Duration> {
    let name = name.to_lowercase();
    let singular = name.strip_suffix('s').filter(|rest| rest.len() > 2).unwrap_or(&name);
    Some(Duration::from_nanos(match singular {
        "ns" | "nsec" | "nano" | "nanosecond" => 1,
        "us" | "µs" | "μs" | "usec" | "µsec" | "μsec" | "micro" | "microsecond" => 1_000,
        "ms" | "msec" | "milli" | "millisecond" => 1_000_000,
        "s" | "sec" | "second" => 1_000_000_000,
        "min" | "minute" => 60_000_000_000,
        "h" | "hour" => 3_600_000_000_000,
        _ => return None,
    }))
}

/// Whether `mark` could set off thousands as well as decimals in this bare number, as in `9.500`.
pub fn could_mark_thousands(text: &str, mark: char) -> bool {
    text.trim().split_once(mark).is_some_and(|(whole, fraction)| {
        (1..=3).contains(&whole.len())
            && !whole.starts_with('0')
            && fraction.len() == 3
            && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
    })
}

pub const DOUBTFUL_POINT: &str =
    "the point could mark thousands or decimals; remove it, or add a digit";

impl FromStr for Written {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if could_mark_thousands(text, '.') {
            return Err(not_a_time(text, DOUBTFUL_POINT));
        }
        Self::read(text, None)
    }
}

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Time;
        impl Visitor<'_> for Time {
            type Value = Written;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a number of ticks, or a string such as \"250us\"")
            }
            fn visit_u64<E: de::Error>(self, ticks: u64) -> Result<Written, E> {
                Ok(Written::Ticks(ticks.into()))
            }
            fn visit_i64<E: de::Error>(self, ticks: i64) -> Result<Written, E> {
                self.visit_str(&ticks.to_string())
            }
            fn visit_f64<E: de::Error>(self, ticks: f64) -> Result<Written, E> {
                Written::read(&ticks.to_string(), None).map_err(E::custom)
            }
            fn visit_str<E: de::Error>(self, text: &str) -> Result<Written, E> {
                text.parse().map_err(E::custom)
            }
        }
        deserializer.deserialize_any(Time)
    }
}

/// A time in ticks: an integer if it is whole.
#[derive(Clone, Copy, Debug)]
pub struct Ticks {
    time: Duration,
    tick: Duration,
}

impl Ticks {
    pub fn new(time: Duration, tick: Duration) -> Self {
        Self { time, tick }
    }

    fn whole(self) -> Option<u128> {
        let (time, tick) = (self.time.as_nanos(), self.tick.as_nanos());
        (time % tick == 0).then(|| time / tick)
    }

    fn fractional(self) -> f64 {
        self.time.div_duration_f64(self.tick)
    }
}

impl Serialize for Ticks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.whole().and_then(|whole| u64::try_from(whole).ok()) {
            Some(whole) => serializer.serialize_u64(whole),
            None => serializer.serialize_f64(self.fractional()),
        }
    }
}

impl fmt::Display for Ticks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self
            .whole()
            .map_or_else(|| format!("{:.3}", self.fractional()), |whole| format!("{whole}."));
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}
