//! Text to rows and cells: CSV as spreadsheets save it, Markdown, LaTeX, or columns of spaces.

use csv::{ReaderBuilder, StringRecord, Trim};

use super::Row;
use super::markup::{plain, uncommented};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Layout {
    /// One space between cells, or at least two.
    Spaces {
        wide: bool,
    },
    Latex,
    Delimited(u8),
}

pub(super) const LAYOUTS: [Layout; 7] = {
    use Layout::*;
    [
        Delimited(b','),
        Delimited(b';'),
        Delimited(b'\t'),
        Delimited(b'|'),
        Latex,
        Spaces { wide: true },
        Spaces { wide: false },
    ]
};

impl Layout {
    pub(super) fn rows(self, text: &str) -> Box<dyn Iterator<Item = Row> + '_> {
        let lines = text.lines().zip(1..);
        match self {
            Self::Delimited(delimiter) => Box::new(delimited(text, delimiter)),
            Self::Latex => Box::new(lines.flat_map(|(text, line)| {
                let rows = uncommented(text).split("\\\\").filter(|row| row.contains('&'));
                rows.map(move |row| Row::new(line, plain(row).split('&').map(str::trim)))
            })),
            Self::Spaces { wide } => Box::new(lines.map(move |(text, line)| {
                let cells = text.trim_start_matches('#').split(if wide { "  " } else { " " });
                let mut row = Row::new(line, cells.map(str::trim).filter(|cell| !cell.is_empty()));
                let is_numbered = |rest: &str| rest.starts_with(|c: char| c.is_ascii_digit());
                row.is_comment = text.strip_prefix('#').is_some_and(|rest| !is_numbered(rest));
                row
            })),
        }
    }

    pub(super) fn first_row(self, line: &str) -> Vec<String> {
        self.rows(line).next().map(|row| row.cells).unwrap_or_default()
    }
}

fn delimited(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let mut reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text.as_bytes());
    std::iter::from_fn(move || {
        let mut row = StringRecord::new();
        // Reading valid text from memory with rows of any length cannot fail.
        reader.read_record(&mut row).ok()?.then_some(())?;
        // The reader's position is before the empty lines that it skipped.
        let start = row.position()?;
        let blank = text.as_bytes()[start.byte() as usize..]
            .iter()
            .take_while(|&&byte| byte == b'\n')
            .count();
        Some(Row::new(start.line() as usize + blank, row.iter()))
    })
}
