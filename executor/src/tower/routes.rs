//! Which of a layer's routes a request's path falls under.

/// A path in axum's syntax. It also covers the paths below it.
#[derive(Clone, Debug)]
pub(super) struct Pattern(Vec<Segment>);

#[derive(Clone, Debug)]
enum Segment {
    Literal(String),
    /// `{id}`, with the text before and after it.
    Parameter(String, String),
    /// `{*rest}`, with the text before it.
    Rest(String),
    /// What follows a last slash: anything, or nothing.
    Below,
}

impl Segment {
    fn new(text: &str) -> Self {
        // A doubled brace stands for itself. No path has these two control characters.
        let marked = text.replace("{{", "\u{1}").replace("}}", "\u{2}");
        let plain = |text: &str| text.replace('\u{1}', "{").replace('\u{2}', "}");
        let parts = marked.split_once('{').and_then(|it| Some((it.0, it.1.split_once('}')?)));
        match parts {
            Some((before, (name, ""))) if name.starts_with('*') => Self::Rest(plain(before)),
            Some((before, (_, after))) => Self::Parameter(plain(before), plain(after)),
            None => Self::Literal(plain(&marked)),
        }
    }

    /// `rest` is the path from this segment on.
    fn matches(&self, rest: &str) -> bool {
        let segment = rest.split('/').next().unwrap_or(rest);
        match self {
            Self::Literal(text) => segment == text,
            Self::Parameter(before, after) => segment
                .strip_prefix(before)
                .and_then(|value| value.strip_suffix(after))
                .is_some_and(|value| !value.is_empty()),
            Self::Rest(before) => rest.strip_prefix(before).is_some_and(|value| !value.is_empty()),
            Self::Below => true,
        }
    }

    /// `whole` says that the pattern has matched all of the path.
    fn precision(&self, whole: bool) -> (u8, usize) {
        match self {
            Self::Below if whole => (3, 0),
            Self::Below => (0, 0),
            Self::Rest(before) => (1, before.len()),
            Self::Parameter(before, after) => (2, before.len() + after.len()),
            Self::Literal(_) => (3, 0),
        }
    }
}

impl Pattern {
    pub(super) fn new(path: &str) -> Self {
        let mut segments: Vec<Segment> = path.split('/').map(Segment::new).collect();
        if let Some(last) = segments.last_mut().filter(|_| path.ends_with('/')) {
            *last = Segment::Below;
        }
        Self(segments)
    }

    /// `None` unless it covers the path. Otherwise, whether it matches all of it.
    fn covers(&self, path: &str) -> Option<bool> {
        let mut rest = Some(path);
        for segment in &self.0 {
            let here = rest.filter(|here| segment.matches(here))?;
            rest = here.split_once('/').map(|parts| parts.1);
        }
        Some(match self.0.last() {
            Some(Segment::Rest(_)) => true,
            Some(Segment::Below) => rest.is_none() && path.ends_with('/'),
            _ => rest.is_none(),
        })
    }

    /// Of the patterns that match all of the path, axum's choice: the more exact where they first
    /// differ. If there is none, the longest that covers it.
    pub(super) fn choose<'a, T>(routes: &'a [(Self, T)], path: &str) -> Option<&'a T> {
        let fits = routes.iter().filter_map(|route| Some((route.0.covers(path)?, route)));
        let best = fits.max_by(|(whole, (one, _)), (other_whole, (other, _))| {
            let length = |pattern: &Self| if *whole { 0 } else { pattern.0.len() };
            let exactness = || {
                one.0
                    .iter()
                    .map(|it| it.precision(*whole))
                    .cmp(other.0.iter().map(|it| it.precision(*whole)))
            };
            whole.cmp(other_whole).then(length(one).cmp(&length(other))).then_with(exactness)
        });
        best.map(|(_, route)| &route.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_cover_what_axum_routes_and_the_paths_below() {
        for (pattern, covered, others) in [
            ("/a", &["/a", "/a/", "/a/b"][..], &["/", "/ab", "/b/a"][..]),
            ("/a/", &["/a/", "/a/b"], &["/a"]),
            ("/", &["/", "/a/b"], &["*"]),
            ("/u/{id}/q", &["/u/7/q", "/u/x/q/more"], &["/u//q", "/u/7", "/u/7/8/q"]),
            ("/img{n}.png", &["/img7.png"], &["/img.png", "/img7.jpg"]),
            ("/f/{*rest}", &["/f/a", "/f/a/b", "/f//"], &["/f", "/f/"]),
            ("/{{id}}", &["/{id}"], &["/7"]),
            ("/{open", &["/{open"], &["/7"]),
        ] {
            let covers = |path: &&str| Pattern::new(pattern).covers(path).is_some();
            assert!(covered.iter().all(covers) && !others.iter().any(covers), "{pattern}");
        }
    }
}
