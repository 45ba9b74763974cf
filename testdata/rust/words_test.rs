#[test]
fn skips_stop_words_in_any_case() {
    assert_eq!(words::tally("The cat AND a hat").words, 2);
}

#[test]
fn the_macro_names_the_struct() {
    assert_eq!(words::Tally::NAME, "Tally");
}
