#[test]
fn greets_by_name() {
    assert_eq!(greet::greet("Ada"), "Hello, Ada!");
}
