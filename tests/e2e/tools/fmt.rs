use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use serde_json::json;

use super::piped;
use crate::support::Space;

const MESSY: &str = "\u{feff}{\"z\":{\"type\":\"generic\",\r\n\"outs\":[\"caf\\u00e9\"],\"timeout scaling\":1.50,\"cmds\":[\"echo one >out\"]},\"a\":{}}";
const TIDY: &str = r#"{ "z":
  { "type": "generic"
  , "outs": ["caf\u00e9"]
  , "timeout scaling": 1.50
  , "cmds": ["echo one >out"]
  }
, "a": {}
}
"#;

#[test]
fn description_files_get_one_layout_and_other_files_stay() {
    let space = Space::new();
    let (ours, others) = (["TARGETS", "lib/RULES", "lib/TARGETS.zlib"], ["data.json", "TARGETS.orig", "other/TARGETS"]);
    ours.iter().chain(&others).for_each(|file| assert_eq!(space.write(file, MESSY).read(file), MESSY));
    space.write("other/ROOT", "").write("RULES.md", "# House rules");
    fs::set_permissions(space.path("TARGETS"), fs::Permissions::from_mode(0o640)).unwrap();
    assert_eq!(space.run(&["fmt", "--check", "--json"]).exits(1).json(), json!({"changed": ours}));
    assert_eq!(space.read("TARGETS"), MESSY);
    space.run(&["fmt"]).ok().prints("TARGETS\nlib/RULES\nlib/TARGETS.zlib\n");
    assert_eq!(
        (ours.map(|file| space.read(file)), others.map(|file| space.read(file))),
        ([TIDY; 3].map(String::from), [MESSY; 3].map(String::from))
    );
    assert_eq!(fs::metadata(space.path("TARGETS")).unwrap().permissions().mode() & 0o777, 0o640);
    space.run(&["fmt", "--check"]).ok().prints("");

    symlink("data.json", space.path("link")).unwrap();
    space.run(&["fmt", "link"]).ok();
    assert!(space.path("link").is_symlink() && space.read("data.json") == TIDY);
    piped(&space, &["fmt", "-"], MESSY).ok().prints(TIDY);
    piped(&space, &["fmt", "--check", "-"], MESSY).exits(1);
}

#[test]
fn a_broken_file_is_left_alone_and_named() {
    let space = Space::new();
    space.write("a/TARGETS", "{\"a\": [1;]}").write("b/TARGETS", MESSY);
    space.run(&["fmt"]).exits(8).says("a/TARGETS:1:9");
    assert_eq!((space.read("a/TARGETS"), space.read("b/TARGETS")), ("{\"a\": [1;]}".into(), TIDY.into()));
    space.run(&["fmt", "b/TARGET"]).exits(32).says("did you mean \"b/TARGETS\"?");
}
