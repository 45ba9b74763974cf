use crate::support::Space;

#[test]
fn version_is_json_with_three_numbers() {
    let version = Space::new().run(&["version"]).ok().json();
    assert_eq!(version["version"].as_array().unwrap().len(), 3);
}
