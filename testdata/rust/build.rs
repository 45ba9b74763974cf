//! Turns the list of stop words into Rust.

use std::{env, fs, io, path::Path};

fn main() -> io::Result<()> {
    let text = fs::read_to_string("stop_words.txt")?;
    let words: Vec<&str> = text.lines().collect();
    let out = env::var_os("OUT_DIR").expect("the rule sets OUT_DIR");
    fs::write(Path::new(&out).join("stop_words.rs"), format!("{words:?}"))?;
    println!("cargo::rustc-cfg=has_stop_words");
    Ok(())
}
