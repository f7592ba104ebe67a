//! What one heading means, and its unit.

use std::time::Duration;

use super::markup::plain;
use super::vocabulary::{
    FILLERS, HEADINGS, NOT_TIMES, OUTCOMES, STATISTICS, SUSPECT, TICKS, TIES, is_listed,
};
use crate::time::unit;

/// A column that tasks are made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Column {
    Name,
    Wcet,
    Period,
    Rate,
    Deadline,
    AbsoluteDeadline,
    Offset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Meaning {
    Is(Column),
    /// That, unless a plainer heading is.
    MayBe(Column),
    /// Skipped without a word.
    Comment,
    /// It cannot change a verdict.
    Harmless,
    /// Nor can this, unless its cells have units of time after all.
    NotATime,
    /// It changes the verdict, in a way that a table cannot say, unless it is all zero...
    MustBeZero(&'static str),
    /// ...or all yes...
    MustBeYes(&'static str),
    /// ...or all the same.
    MustAgree(&'static str),
    /// It may tie a task to others, unless it is all zero.
    MayTie,
    /// It is the period, unless another column is.
    LeastGap,
    /// Nearly a heading that matters.
    Misspelt(&'static str),
    /// Another figure for a column, such as its mean.
    Variant(Column),
    /// It has such a heading in it, and more.
    Qualified(Column),
    Unknown,
}

#[derive(Clone, Debug)]
pub(super) struct Heading {
    /// As it was written.
    pub text: String,
    pub meaning: Meaning,
    pub unit: Option<Unit>,
    /// The unit's word, unless brackets or the like show that it is no subscript.
    pub suffix: Option<String>,
    /// Its words but for the unit, without spaces.
    pub key: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Ticks,
    Time(Duration),
    /// Events in this long.
    Rate(Duration),
}

impl Unit {
    pub(super) fn named(word: &str) -> Option<Self> {
        match &*word.to_lowercase() {
            "hz" | "hertz" | "fps" => Some(Self::Rate(Duration::from_secs(1))),
            "khz" => Some(Self::Rate(Duration::from_millis(1))),
            word if TICKS.contains(&word) => Some(Self::Ticks),
            word => unit(word).map(Self::Time),
        }
    }
}

impl Heading {
    pub(super) fn new(cell: &str) -> Self {
        let text = crate::render::clip(plain(cell).trim_start_matches('#').trim(), 60);
        let mut words = words(&text);
        let last_unit = |is_min: bool| {
            let is_unit = |word: &String| Unit::named(word).is_some() && (word == "min") == is_min;
            words.iter().rposition(is_unit).filter(|&at| at > 0)
        };
        // `exec_min` and `T_min (ms)` are minima, and `C (min)` is in minutes.
        let minutes: Option<usize> = last_unit(true).filter(|&at| {
            at + 1 == words.len() && (is_set_off(&text, "min") || lookup(&words).is_none())
        });
        let word: Option<String> = last_unit(false).or(minutes).map(|at| words.remove(at));
        let unit: Option<Unit> = word.as_deref().and_then(Unit::named);
        let suffix: Option<String> = word.filter(|word| !is_set_off(&text, word));
        let meaning = match lookup(&words) {
            _ if words.is_empty() => Meaning::Comment,
            // A lower-case r is a release, and a capital a response.
            Some(Meaning::Harmless) if ["r", "ri", "r_i"].contains(&&*text) => {
                Meaning::MayBe(Column::Offset)
            }
            None if words == ["hz"] => Meaning::Is(Column::Rate),
            _ if words.len() > 1 && ["note", "comment"].contains(&&*words[0]) => Meaning::Comment,
            known => known.or_else(|| twice(&words)).unwrap_or_else(|| resemblance(&words, unit)),
        };
        Self { text, meaning, unit, suffix, key: words.concat() }
    }

    pub(super) fn is_in_minutes(&self) -> bool {
        self.unit == Unit::named("min")
    }

    pub(super) fn column(&self) -> Option<Column> {
        match self.meaning {
            Meaning::Is(column) | Meaning::MayBe(column) => Some(column),
            Meaning::LeastGap => Some(Column::Period),
            _ => None,
        }
    }
}

impl Column {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Name => "name",
            Self::Wcet => "wcet",
            Self::Period => "period",
            Self::Rate => "rate",
            Self::Deadline => "deadline",
            Self::AbsoluteDeadline => "absolute deadline",
            Self::Offset => "offset",
        }
    }
}

/// Whether `word` is written as only a unit is: `T (min)`, `T [min]`, `T/min` or `T in min`.
fn is_set_off(text: &str, word: &str) -> bool {
    text.to_lowercase().rsplit_once(word).is_some_and(|(before, _)| {
        let before: &str = before.trim_end_matches([' ', '_']);
        ["(", "[", "/", " in", "(in", "[in", "_in"].iter().any(|mark| before.ends_with(mark))
    })
}

/// In lower case, without punctuation or markup, and with `periodMs` and `Tmin` as two.
fn words(text: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for letter in text.replace("kHz", "khz").replace("1/s", "hz").replace('ᵢ', " i").chars() {
        if last.is_lowercase() && letter.is_uppercase() && letter != 'S' {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
        last = letter;
    }
    let spaced: String = spaced.replace("tmin", "t min").replace("tmax", "t max");
    let words = spaced.split(|c: char| !c.is_alphanumeric());
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}

fn known() -> impl Iterator<Item = (Meaning, &'static str)> + Clone {
    HEADINGS.into_iter().flat_map(|(meaning, keys)| keys.split(' ').map(move |key| (meaning, key)))
}

fn lookup(words: &[String]) -> Option<Meaning> {
    let find = |key: String| known().find(|known| known.1 == key).map(|known| known.0);
    let without = |fillers: &[&str]| {
        words.iter().map(String::as_str).filter(|word| !fillers.contains(word)).collect()
    };
    find(words.concat())
        .or_else(|| find(without(&FILLERS[..3])))
        .or_else(|| find(without(&FILLERS)))
}

/// A name and its symbol, as in `Period (T)` or `Priority (P)`.
fn twice(words: &[String]) -> Option<Meaning> {
    (1..words.len()).find_map(|at| {
        let is_symbol = |words: &[String]| words[0].chars().count() <= 2 && words.len() <= 2;
        let (first, second) = words.split_at(at);
        match (lookup(first)?, lookup(second)?) {
            (Meaning::Is(a) | Meaning::MayBe(a), Meaning::Is(b) | Meaning::MayBe(b)) if a == b => {
                Some(Meaning::Is(a))
            }
            (named, _) if is_symbol(second) && !is_symbol(first) && second[0] != "id" => {
                Some(named)
            }
            _ => None,
        }
    })
}

fn resemblance(words: &[String], unit: Option<Unit>) -> Meaning {
    use Meaning::*;
    let key: String =
        words.iter().map(String::as_str).filter(|word| !FILLERS.contains(word)).collect();
    let matters = |meaning: Meaning| {
        !matches!(
            meaning,
            Is(Column::Name) | MayBe(_) | LeastGap | MayTie | Comment | Harmless | MustAgree(_)
        )
    };
    let mut long = known().filter(|&(meaning, known)| matters(meaning) && known.len() > 3);
    let misspelt = long.clone().map(|(_, known)| (strsim::damerau_levenshtein(&key, known), known));
    let misspelt = misspelt.filter(|&(distance, known)| {
        distance <= if known.len() > 5 { 2 } else { 1 } && key.get(..1) == known.get(..1)
            || distance == 1 && (known.len() > 4 || known == "wcet")
            || key.len() > 2
                && ["period", "deadline", "offset", "wcet"].contains(&known)
                && known.starts_with(&key)
    });
    if let Some((_, known)) = misspelt.min() {
        return Misspelt(known);
    }
    let has = |known: &str| {
        words.iter().any(|word| word == known) || known.len() > 5 && key.contains(known)
    };
    let mentions = |list: &str| words.iter().any(|word| is_listed(list, word));
    let rest: Vec<String> =
        words.iter().filter(|word| !is_listed(STATISTICS, word)).cloned().collect();
    match lookup(&rest) {
        Some(Is(column) | MayBe(column)) if column != Column::Name => return Variant(column),
        Some(MustBeZero(_) | MayTie) => return MayTie,
        _ => {}
    }
    let is_time: bool = unit.is_some() || mentions("time");
    let found = long.find(|&(_, known)| has(known) || known == "wcet" && key.contains(known));
    match found {
        Some((meaning @ (MustBeZero(_) | MustBeYes(_)), _)) => meaning,
        Some((Is(_), _)) if mentions("misses missed miss met ratio order rank priority") => {
            Harmless
        }
        Some((Is(column), _)) => Qualified(column),
        Some((meaning, _)) => meaning,
        None if mentions(TIES) => MayTie,
        None if mentions(OUTCOMES) && !mentions(SUSPECT) => Harmless,
        None if mentions(NOT_TIMES) && !mentions(SUSPECT) && !is_time => NotATime,
        None => match words.first().and_then(|first| lookup(std::slice::from_ref(first))) {
            // A symbol with an index, such as `C_np`.
            Some(MayBe(column)) if column != Column::Name && words[0].len() == 1 => {
                Qualified(column)
            }
            _ => Unknown,
        },
    }
}
