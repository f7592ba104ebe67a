//! The `main` and `test` attributes. Use them through the `presync` crate.

mod real_clock;

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{Error, Ident, ItemFn, LitBool, LitInt, LitStr, Path, ReturnType, Type, parse_quote};

/// Runs an `async fn` on a new runtime, with `Runtime::block_on`.
///
/// | Option | Meaning |
/// |---|---|
/// | `worker_threads = 2` | The default is one for each core. |
/// | `preemption = "auto"` | Or `"off"`, or `"real_time"`. |
/// | `flavor = "current_thread"` | Nothing runs in parallel. With a `preemption` that is not `"off"`, it means one worker instead. The default is `"multi_thread"`, also for tests. |
/// | `start_paused = true` | Runs on the simulator's virtual time. |
/// | `name = "name"` | Names the runtime. |
/// | `crate = "name"` | For a dependency that is renamed. |
#[proc_macro_attribute]
pub fn main(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    expand(options.into(), item.into(), TokenStream::new()).into()
}

/// Makes an `async fn` a test with a runtime of its own. It takes the options of [`macro@main`].
#[proc_macro_attribute]
pub fn test(
    options: proc_macro::TokenStream,
    item: proc_macro::TokenStream,
) -> proc_macro::TokenStream {
    expand(options.into(), item.into(), quote!(#[::core::prelude::v1::test])).into()
}

fn expand(options: TokenStream, item: TokenStream, attribute: TokenStream) -> TokenStream {
    let expanded =
        Options::parse(options).and_then(|options| wrap(&options, syn::parse2(item.clone())?));
    match expanded {
        Ok(function) => quote!(#attribute #function),
        Err(error) => {
            // The item stays, so that editors keep working inside it.
            let error = error.into_compile_error();
            quote!(#error #item)
        }
    }
}

struct Options {
    presync: Path,
    workers: Option<usize>,
    preemption: Option<Ident>,
    current_thread: bool,
    paused: bool,
    name: Option<LitStr>,
}

impl Options {
    fn parse(tokens: TokenStream) -> syn::Result<Self> {
        let mut options = Self {
            presync: parse_quote!(::presync),
            workers: None,
            preemption: None,
            current_thread: false,
            paused: false,
            name: None,
        };
        let parser = syn::meta::parser(|meta| {
            let name = meta.path.get_ident().map(ToString::to_string).unwrap_or_default();
            match name.as_str() {
                "worker_threads" => match meta.value()?.parse::<LitInt>()?.base10_parse()? {
                    0 => return Err(meta.error("`worker_threads` must be at least 1")),
                    workers => options.workers = Some(workers),
                },
                "preemption" => {
                    options.preemption = match meta.value()?.parse::<LitStr>()?.value().as_str() {
                        "auto" => Some(parse_quote!(Auto)),
                        "off" => Some(parse_quote!(Off)),
                        "real_time" => Some(parse_quote!(RealTime)),
                        _ => return Err(meta.error(r#"expected "auto", "off" or "real_time""#)),
                    }
                }
                "flavor" => match meta.value()?.parse::<LitStr>()?.value().as_str() {
                    "multi_thread" => {}
                    "current_thread" => options.current_thread = true,
                    _ => return Err(meta.error(r#"expected "multi_thread" or "current_thread""#)),
                },
                "name" => options.name = Some(meta.value()?.parse()?),
                "crate" => options.presync = meta.value()?.parse::<LitStr>()?.parse()?,
                "start_paused" => options.paused = meta.value()?.parse::<LitBool>()?.value,
                _ => {
                    return Err(
                        meta.error("expected `worker_threads`, `preemption`, `flavor`, `start_paused`, `name` or `crate`")
                    );
                }
            }
            Ok(())
        });
        parser.parse2(tokens)?;
        Ok(options)
    }

    fn builder(&self) -> TokenStream {
        let Self { presync, preemption, paused, .. } = self;
        let workers = self.workers.or(self.current_thread.then_some(1));
        let local = self.current_thread && preemption.as_ref().is_none_or(|mode| mode == "Off");
        let new = if local { quote!(new_current_thread) } else { quote!(new) };
        let workers = workers.map(|workers| quote!(.worker_threads(#workers)));
        let preemption =
            preemption.as_ref().map(|mode| quote!(.preemption(#presync::Preemption::#mode)));
        let name = self.name.as_ref().map(|name| quote!(.name(#name)));
        quote!(#presync::Builder::#new() #name #workers #preemption .start_paused(#paused))
    }
}

fn wrap(options: &Options, function: ItemFn) -> syn::Result<TokenStream> {
    let ItemFn { attrs, vis, mut sig, block, .. } = function;
    if sig.asyncness.take().is_none() {
        return Err(Error::new_spanned(sig.fn_token, "the `async` keyword is missing"));
    }
    if sig.ident == "main" && !sig.inputs.is_empty() {
        return Err(Error::new_spanned(&sig.inputs, "`main` takes no arguments"));
    }
    // Naming the output lets the body's last expression coerce, and `?` convert, as in a function.
    let output = match &sig.output {
        ReturnType::Type(_, output) if matches!(**output, Type::Never(_)) => quote!(_),
        ReturnType::Type(_, output) if quote!(#output).to_string().contains("impl ") => quote!(_),
        ReturnType::Type(_, output) => quote!(#output),
        ReturnType::Default => quote!(()),
    };
    let builder = options.builder();
    let warning = options.paused.then(|| real_clock::warn(quote!(#block)));
    let run = quote_spanned! {sig.span()=>
        match #builder.build() {
            ::core::result::Result::Ok(runtime) => runtime.block_on(body),
            ::core::result::Result::Err(error) => ::core::panic!("could not start the runtime: {}", error),
        }
    };
    let body = quote_spanned! {sig.span()=>
        let body: ::core::pin::Pin<&mut dyn ::core::future::Future<Output = #output>> =
            ::core::pin::pin!(async move #block);
    };
    Ok(quote!(#(#attrs)* #vis #sig { #warning #body #run }))
}
