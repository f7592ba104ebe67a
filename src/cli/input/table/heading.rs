//! What one heading means, among the names and symbols that courses and papers use.

use std::time::Duration;

use super::markup::plain;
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
    /// It changes the verdict, in a way that a table cannot say, unless it is all zero...
    MustBeZero(&'static str),
    /// ...or all the same.
    MustAgree(&'static str),
    /// Nearly a heading that matters.
    Misspelt(&'static str),
    /// It has such a heading in it, and more.
    Qualified(Column),
    Unknown,
}

/// Each meaning's headings, without spaces and without the words of [`FILLERS`].
#[rustfmt::skip]
const HEADINGS: [(Meaning, &str); 20] = {
    use {Column::*, Meaning::*};
    [
        (Is(Name), "name taskname"),
        (MayBe(Name), "task tasks taskid tid process pid processid thread job jobid label n no nr number τ tau"),
        (Is(Wcet), "wcet execution exec exectime executiontime computation comp cost burst cpuburst cputime runtime worstcase costmax cmax execmax maxexecution maxexec"),
        (MayBe(Wcet), "c ci e ei et bt run budget duration capacity processing"),
        (Is(Period), "period interarrival mininterarrival minimuminterarrival mit cycle"),
        (MayBe(Period), "t ti p pi interval"),
        (Is(Rate), "rate frequency freq"),
        (MayBe(Rate), "f fi"),
        (Is(Deadline), "deadline ddl dl"),
        (MayBe(Deadline), "d di due duedate"),
        (Is(AbsoluteDeadline), "absolutedeadline absdeadline"),
        (Is(Offset), "offset phase firstrelease initialrelease releaseoffset phasing"),
        (MayBe(Offset), "o oi φ φi ϕ ϕi phi arrival release start act activation activationdate at a ai"),
        (Comment, "id comment notes remarks"),
        (Harmless, "bcet acet wcrt priority prio pri u ui utilisation utilization density response r ri slack laxity hyperperiod bestcaseexecution averageexecution costmin cmin execmin minexecution description note comments type periodic criticality"),
        (MustBeZero("a table has no release jitter; to be safe, subtract it from the deadline and the period"), "jitter j ji releasejitter"),
        (MustBeZero("write locks, sleeps and joins as steps, in JSON or TOML"), "blocking b bi lock locks mutex semaphore resource resources criticalsection criticalsections cs suspension selfsuspension predecessor predecessors dependencies depends dependson precedence nonpreemptive"),
        (MustBeZero("give the unit in the heading, or after each number"), "unit timeunit"),
        (MustAgree("make a file for each, or remove the column to schedule all the tasks together"), "cpu core processor pe cpuid coreid processorid affinity partition component componentid"),
        (MustAgree("make a file for each set"), "set setid taskset tasksetid"),
    ]
};

/// Words that add nothing beside another.
const FILLERS: [&str; 11] =
    ["i", "sub", "time", "task", "relative", "rel", "in", "worst", "case", "of", "the"];
const TICKS: [&str; 5] = ["ticks", "tick", "units", "tu", "slots"];

#[derive(Clone, Debug)]
pub(super) struct Heading {
    /// As it was written.
    pub text: String,
    pub meaning: Meaning,
    pub unit: Option<Unit>,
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
        let at = words.iter().rposition(|word| Unit::named(word).is_some()).filter(|&at| at > 0);
        // `exec_min` is a minimum, and `period (min)` is in minutes.
        let at = at.filter(|&at| {
            words[at] != "min" || (at + 1 == words.len() && lookup(&words).is_none())
        });
        let unit = at.and_then(|at| Unit::named(&words.remove(at)));
        let meaning = match lookup(&words) {
            _ if words.is_empty() => Meaning::Comment,
            // A lower-case r is a release, and a capital a response.
            Some(Meaning::Harmless) if ["r", "ri", "r_i"].contains(&&*text) => {
                Meaning::MayBe(Column::Offset)
            }
            None if words == ["hz"] => Meaning::Is(Column::Rate),
            known => known.or_else(|| twice(&words)).unwrap_or_else(|| resemblance(&words)),
        };
        Self { text, meaning, unit, key: words.concat() }
    }

    pub(super) fn column(&self) -> Option<Column> {
        match self.meaning {
            Meaning::Is(column) | Meaning::MayBe(column) => Some(column),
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

/// In lower case, without punctuation or markup, and with `periodMs` as two.
fn words(text: &str) -> Vec<String> {
    let (mut spaced, mut last) = (String::new(), ' ');
    for letter in text.replace("kHz", "khz").replace("1/s", "hz").replace('ᵢ', " i").chars() {
        if last.is_lowercase() && letter.is_uppercase() && letter != 'S' {
            spaced.push(' ');
        }
        spaced.extend(letter.to_lowercase());
        last = letter;
    }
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

fn resemblance(words: &[String]) -> Meaning {
    use Meaning::*;
    let key: String =
        words.iter().map(String::as_str).filter(|word| !FILLERS.contains(word)).collect();
    let matters = |meaning: Meaning| {
        !matches!(meaning, Is(Column::Name) | MayBe(_) | Comment | Harmless | MustAgree(_))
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
    match long.find(|&(_, known)| has(known) || known == "wcet" && key.contains(known)) {
        Some((Is(column), _)) => Qualified(column),
        Some((meaning, _)) => meaning,
        None => match words.first().and_then(|first| lookup(std::slice::from_ref(first))) {
            // A symbol with an index, such as `C_hi`.
            Some(MayBe(column)) if column != Column::Name && words[0].len() == 1 => {
                Qualified(column)
            }
            _ => Unknown,
        },
    }
}
