//! A derive macro that gives a struct its own name as a constant.

use proc_macro::TokenStream;

#[proc_macro_derive(Describe)]
pub fn describe(item: TokenStream) -> TokenStream {
    let mut tokens = item.into_iter().map(|token| token.to_string());
    tokens.find(|token| token == "struct");
    let name = tokens.next().expect("Describe is for structs");
    format!("impl {name} {{ pub const NAME: &str = {name:?}; }}").parse().expect("the template is valid Rust")
}
