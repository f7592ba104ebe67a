//! A time left, as a header value.

use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use presync_sync::__host::from_nanos;

pub(super) const GRPC_TIMEOUT: HeaderName = HeaderName::from_static("grpc-timeout");

/// gRPC's units in nanoseconds, finest first.
const GRPC_UNITS: [(char, u64); 6] = [
    ('n', 1),
    ('u', 1_000),
    ('m', 1_000_000),
    ('S', 1_000_000_000),
    ('M', 60_000_000_000),
    ('H', 3_600_000_000_000),
];
const GRPC_LARGEST: u128 = 99_999_999;

/// The least well-formed time in `grpc-timeout` and `custom`.
pub(super) fn read(headers: &HeaderMap, custom: Option<&HeaderName>) -> Option<Duration> {
    let texts =
        |name: &HeaderName| headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
    let custom = custom.into_iter().flat_map(texts).filter_map(parse_plain);
    texts(&GRPC_TIMEOUT).filter_map(parse_grpc).chain(custom).min()
}

/// One to eight digits and a unit.
fn parse_grpc(text: &str) -> Option<Duration> {
    let (digits, nanos) =
        GRPC_UNITS.iter().find_map(|&(unit, nanos)| Some((text.strip_suffix(unit)?, nanos)))?;
    let count = number(digits).filter(|_| digits.len() <= 8)?;
    Some(from_nanos(u128::from(count) * u128::from(nanos)))
}

/// A whole number of milliseconds, or of the unit after it.
fn parse_plain(text: &str) -> Option<Duration> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let from = match unit {
        "ns" => Duration::from_nanos,
        "us" => Duration::from_micros,
        "" | "ms" => Duration::from_millis,
        "s" => Duration::from_secs,
        _ => return None,
    };
    number(digits).map(from)
}

fn number(digits: &str) -> Option<u64> {
    digits.parse().ok().filter(|_| !digits.starts_with('+'))
}

/// In the finest unit that fits, rounded down. gRPC allows no zero.
pub(super) fn grpc_value(left: Duration) -> HeaderValue {
    let left = left.max(Duration::from_nanos(1));
    let mut counts =
        GRPC_UNITS.iter().map(|&(unit, nanos)| (left.as_nanos() / u128::from(nanos), unit));
    let (count, unit) =
        counts.find(|(count, _)| *count <= GRPC_LARGEST).unwrap_or((GRPC_LARGEST, 'H'));
    format!("{count}{unit}").try_into().expect("digits and a letter")
}

/// Whole milliseconds, which most servers read. A time that is not over is never sent as zero.
pub(super) fn plain_value(left: Duration) -> HeaderValue {
    u64::try_from(left.as_millis()).unwrap_or(u64::MAX).max((!left.is_zero()).into()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_only_well_formed_values() {
        assert_eq!(parse_grpc("5m"), Some(Duration::from_millis(5)));
        assert_eq!(parse_grpc("99999999H"), Some(Duration::from_secs(99_999_999 * 3600)));
        assert_eq!(parse_plain("250"), Some(Duration::from_millis(250)));
        assert_eq!(parse_plain("250us"), Some(Duration::from_micros(250)));
        for bad in ["", "m", "5", "+5m", "-5m", "5 m", "5s", "123456789m", "1.5S", "5é"] {
            assert_eq!(parse_grpc(bad), None, "{bad:?}");
        }
        for bad in ["", "ms", "-5", "+5", "5m", "1.5s", "99999999999999999999"] {
            assert_eq!(parse_plain(bad), None, "{bad:?}");
        }
    }

    #[test]
    fn writes_the_finest_unit_that_fits() {
        assert_eq!(grpc_value(Duration::from_millis(99)), "99000000n");
        assert_eq!(grpc_value(Duration::from_millis(100)), "100000u");
        assert_eq!(grpc_value(Duration::ZERO), "1n");
        assert_eq!(grpc_value(Duration::MAX), "99999999H");
        assert_eq!(plain_value(Duration::from_micros(10)), "1");
    }
}
