//! Bytes to text, however an editor saved them.

use super::Problem;

/// The largest file that is read.
pub const MAX_BYTES: usize = 16 << 20;

/// The text, with `\n` for every line ending.
pub(super) fn decode(bytes: &[u8]) -> Result<String, Problem> {
    if bytes.len() > MAX_BYTES {
        return Err(Problem::new(format!(
            "the file is larger than the limit of {} MiB",
            MAX_BYTES >> 20
        )));
    }
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err(Problem::new("the file is UTF-32: save it as UTF-8")),
        // Without a byte-order mark, the zero half of an ASCII first letter gives UTF-16 away.
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        [b'P', b'K', 3, 4, ..] => Err(Problem::new("the file is a workbook or an archive: save the sheet as CSV")),
        _ => std::str::from_utf8(bytes).map(String::from).map_err(|error| {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            let byte = bytes[error.valid_up_to()];
            Problem::on_line(line, format!("byte {byte:#04X} is not UTF-8, and its code page is unknown: save the file as UTF-8"))
        }),
    }?;
    // Old tools end a file with Ctrl-Z, and some pad it.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches(['\u{1A}', '\0']);
    if text.contains('\0') {
        return Err(Problem::new("the file is not text"));
    }
    let text: String = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    Ok(unfenced(unquoted(&text)))
}

/// Without the `>` that Markdown and mail put before quoted lines.
fn unquoted(text: &str) -> String {
    let is_all: bool =
        text.lines().map(str::trim).all(|line| line.is_empty() || line.starts_with('>'));
    let lines = text.split_inclusive('\n').map(|mut line| {
        // A task may be named `>5V`.
        while let Some(rest) = line
            .trim_start_matches(' ')
            .strip_prefix('>')
            .filter(|rest| is_all || rest.starts_with([' ', '>', '|', '\n']))
        {
            line = rest.strip_prefix(' ').unwrap_or(rest);
        }
        line
    });
    lines.collect()
}

/// Without the marks around a block that was copied from Markdown. Its lines keep their numbers.
fn unfenced(text: String) -> String {
    let inside = text.strip_prefix("```").and_then(|rest| rest.trim_end().strip_suffix("```"));
    match inside.and_then(|inside| inside.split_once('\n')) {
        Some((_language, lines)) => format!("\n{lines}"),
        None => text,
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Problem> {
    let pairs = bytes.chunks_exact(2);
    let rest = pairs.remainder();
    let text: Result<String, _> =
        char::decode_utf16(pairs.map(|pair| unit([pair[0], pair[1]]))).collect();
    text.ok()
        .filter(|_| rest.is_empty())
        .ok_or_else(|| Problem::new("the file looks like UTF-16, but is cut short or damaged"))
}
