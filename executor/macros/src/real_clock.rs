//! Warns of `Instant::now()` in a paused test, where tokio's would give the virtual time.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::quote_spanned;

/// Code that makes the compiler warn at the first such call in `body`. Writing the path out from
/// `std` shows that the real clock is meant.
pub(crate) fn warn(body: TokenStream) -> Option<TokenStream> {
    find(body).map(|span| {
        quote_spanned! {span=> {
            #[deprecated = "`Instant::now()` and `elapsed()` read the real clock, even under \
                `start_paused`: use `presync::time::now()`, or write `std::time::Instant::now()`"]
            const REAL_CLOCK: () = ();
            let () = REAL_CLOCK;
        }}
    })
}

fn find(tokens: TokenStream) -> Option<Span> {
    let mut path: Vec<String> = Vec::new();
    tokens.into_iter().find_map(|token| {
        match &token {
            TokenTree::Ident(name) => path.push(name.to_string()),
            TokenTree::Punct(mark) if mark.as_char() == ':' => return None,
            _ => path.clear(),
        }
        match (&token, &path[..]) {
            (TokenTree::Group(group), _) => find(group.stream()),
            (_, [.., root, _, kind, call])
                if root == "std" && kind == "Instant" && call == "now" =>
            {
                None
            }
            (_, [.., kind, call]) if kind == "Instant" && call == "now" => Some(token.span()),
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use quote::quote;

    use super::find;

    #[test]
    fn only_a_path_from_std_is_taken_to_mean_the_real_clock() {
        assert!(find(quote!({ assert!(a < Instant::now()) })).is_some());
        assert!(find(quote!(let a = presync::time::Instant::now();)).is_some());
        assert!(find(quote!(let a: Instant = now(); std::time::Instant::now())).is_none());
    }
}
