//! The text of a cell, without its Markdown, HTML or LaTeX.

/// LaTeX's commands that stand for text. All others only change how it looks.
#[rustfmt::skip]
const SYMBOLS: [(&str, &str); 10] = [
    ("tau", "τ"), ("phi", "φ"), ("varphi", "φ"), ("Phi", "φ"), ("mu", "u"), ("textmu", "u"),
    ("micro", "u"), ("milli", "m"), ("nano", "n"), ("second", "s"),
];

pub(super) fn plain(text: &str) -> String {
    let (mut plain, mut rest) = (String::new(), text);
    while let Some(next) = rest.chars().next() {
        rest = &rest[next.len_utf8()..];
        let word_at =
            |text: &str| text.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(text.len());
        match next {
            '\\' => {
                let (command, after) = rest.split_at(word_at(rest));
                plain.extend(
                    SYMBOLS.iter().find(|symbol| symbol.0 == command).map(|symbol| symbol.1),
                );
                rest = after.strip_prefix([' ', ',', ';']).unwrap_or(after);
            }
            '<' => {
                let name = rest.strip_prefix('/').unwrap_or(rest);
                match name[word_at(name)..].strip_prefix('>') {
                    Some(after) => rest = after,
                    None => plain.push(next),
                }
            }
            '*' if rest.starts_with('*') => rest = &rest[1..],
            '`' | '$' | '{' | '}' => {}
            _ => plain.push(next),
        }
    }
    plain.trim().into()
}

/// A line of LaTeX, up to its comment.
pub(super) fn uncommented(line: &str) -> &str {
    let comment = line.match_indices('%').find(|(at, _)| !line[..*at].ends_with('\\'));
    &line[..comment.map_or(line.len(), |(at, _)| at)]
}
