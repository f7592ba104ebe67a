//! Times as people write them, and as the command prints them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use presync::taskset::TaskSet;
use presync_sync::__host::from_nanos;
use serde::de::{self, Deserialize, Deserializer, Visitor};
use serde::{Serialize, Serializer};

/// A whole number of ticks, or a time with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Written {
    Ticks(u64),
    Exact(Duration),
}

impl Written {
    /// Saturates just past the limit, which validation then names.
    pub fn resolve(self, tick: Duration) -> Duration {
        let nanos = match self {
            Self::Ticks(ticks) => tick.as_nanos().saturating_mul(ticks.into()),
            Self::Exact(time) => time.as_nanos(),
        };
        from_nanos(nanos.min(TaskSet::MAX_TIME.as_nanos() + 1))
    }
}

/// The nanoseconds in a unit.
pub fn unit(name: &str) -> Option<u64> {
    Some(match name.to_lowercase().as_str() {
        "ns" => 1,
        "us" | "µs" | "μs" => 1_000,
        "ms" => 1_000_000,
        "s" | "sec" => 1_000_000_000,
        "min" => 60_000_000_000,
        "h" => 3_600_000_000_000,
        _ => return None,
    })
}

impl FromStr for Written {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let bad = |why: &str| format!("{:?} is not a time: {why}", crate::render::clip(text, 40));
        let digits = text.strip_prefix('+').unwrap_or(text);
        let (number, name) = digits.split_at(
            digits.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(digits.len()),
        );
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if text.starts_with(['-', '−']) {
            return Err(bad("it is negative"));
        } else if name.starts_with([',', '\''])
            || name.trim_start().starts_with(|c: char| c.is_ascii_digit())
        {
            return Err(bad("write it without separators, and with a point for decimals"));
        } else if !number.contains(|c: char| c.is_ascii_digit()) || fraction.contains('.') {
            return Err(bad(
                "write a whole number of ticks, or a number and a unit, such as 250us",
            ));
        } else if name.is_empty()
            && fraction.len() == 3
            && whole.len() <= 3
            && !whole.starts_with('0')
        {
            return Err(bad("the point could mark thousands or decimals; write it without one"));
        }
        let fraction = fraction.trim_end_matches('0');
        let scaled =
            format!("0{whole}{fraction}").parse::<u64>().ok().filter(|_| fraction.len() < 19);
        let scaled = scaled.ok_or_else(|| bad("it has too many digits"))?;
        match name.trim_start() {
            "" if fraction.is_empty() => Ok(Self::Ticks(scaled)),
            "" => Err(bad("ticks are whole, so give a fraction a unit, such as 1.5ms")),
            name => {
                let unit =
                    unit(name).ok_or_else(|| bad("the units are ns, us, ms, s, min and h"))?;
                let (nanos, divisor) =
                    (u128::from(scaled) * u128::from(unit), 10u128.pow(fraction.len() as u32));
                if nanos % divisor != 0 {
                    return Err(bad("it is finer than a nanosecond"));
                }
                Ok(Self::Exact(from_nanos((nanos / divisor).min(Duration::MAX.as_nanos()))))
            }
        }
    }
}

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Time;
        impl Visitor<'_> for Time {
            type Value = Written;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a whole number of ticks, or a string such as \"250us\"")
            }
            fn visit_u64<E: de::Error>(self, ticks: u64) -> Result<Written, E> {
                Ok(Written::Ticks(ticks))
            }
            fn visit_i64<E: de::Error>(self, ticks: i64) -> Result<Written, E> {
                self.visit_str(&ticks.to_string())
            }
            fn visit_f64<E: de::Error>(self, ticks: f64) -> Result<Written, E> {
                // The zero rules out a point that marks thousands.
                self.visit_str(&if ticks.fract() > 0.0 {
                    format!("{ticks}0")
                } else {
                    ticks.to_string()
                })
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
