//! TARGETS files as editors save them.

use serde_json::json;

use crate::lab::{Lab, action};

const GOOD: &str = "{ \"it\":\n  { \"type\": \"file_gen\", \"data\": \"é\\n\" }\n}\n";

#[test]
fn a_byte_order_mark_and_crlf_are_read() {
    let lab = Lab::new();
    for text in [format!("\u{feff}{GOOD}"), GOOD.replace('\n', "\r\n"), format!("\u{feff}{}", GOOD.replace('\n', "\r"))]
    {
        lab.write("TARGETS", text).print("it").ok().prints("é\n");
    }
    lab.write("config", "\u{feff}{\"A\":\r\n1}\r\n").run(&["build", "-p", "-c", "config"]).ok().prints("é\n");
}

#[test]
fn sources_are_passed_on_byte_for_byte() {
    let lab = Lab::new();
    lab.write("empty", "").write("odd", b"\xef\xbb\xbf\r\n\0\xff");
    lab.targets(json!({"it": action("out", &["empty", "odd"], "wc -c <empty; od -An -tx1 odd"), "none": action("out", &[], "")}));
    lab.print("it").ok().prints("0\n ef bb bf 0d 0a 00 ff\n");
    lab.run(&["install", "-o", "../out", ":empty", ":none"]).ok();
    assert_eq!(crate::lab::contents(&lab.outside("out")), ["empty: ", "out: "]);
}

#[test]
fn each_mistake_gets_its_place_and_its_cause() {
    let utf16 = |order: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let cases: [(Vec<u8>, &str, &str); 12] = [
        (GOOD.replace("\" }", "\",, }").into(), "2:39", "expected a key"),
        ("{\"it\": [1\n2]}".into(), "2:1", "expected ','"),
        (r#"{"it": {"type": "file_gen", "data": {"type": "join"}}} // note"#.into(), "1:38", "fmt --to justlang"),
        (GOOD.replace("  {", "  # note\n{").into(), "2:3", "comment"),
        (format!("{GOOD}/* note").into(), "4:1", "comment"),
        (utf16(u16::to_le_bytes, &format!("\u{feff}{GOOD}")), "1:1", "UTF-16"),
        (utf16(u16::to_be_bytes, GOOD), "1:1", "UTF-16"),
        (b"{\"it\":\n \"\xe9\"}".into(), "2:3", "UTF-8"),
        (Vec::new(), "1:1", "empty"),
        ("\u{feff}\r\n".into(), "2:1", "empty"),
        ("[]".into(), "1:1", "map"),
        ("{\"it\": {".into(), "1:", "end"),
    ];
    let lab = Lab::new();
    for (text, place, cause) in cases {
        lab.write("lib/TARGETS", text).print("//lib:it").exits(8).says(&format!("lib/TARGETS:{place}")).says(cause);
    }
}

#[test]
fn a_duplicate_key_gets_a_warning_with_both_places_on_every_build() {
    let lab = Lab::new();
    lab.write(
        "TARGETS",
        "{ \"it\": {\"type\": \"file_gen\", \"data\": \"a\"}\n, \"it\": {\"type\": \"file_gen\", \"data\": \"b\"}}",
    );
    for _ in 0..2 {
        lab.print("it").ok().prints("b").says("warning").says("TARGETS:1:3").says("TARGETS:2:3");
    }
}

#[test]
fn a_pipe_or_folder_in_the_place_of_a_file_is_an_error_and_no_hang() {
    let lab = Lab::new();
    lab.targets(json!({"it": action("out", &["pipe"], "")}))
        .shell("cd ws; mkdir -p a b/TARGETS; mkfifo pipe a/TARGETS");
    for (target, name) in [("//:it", "pipe"), ("//a:it", "a/TARGETS"), ("//b:it", "b/TARGETS")] {
        lab.print(target).exits(8).says(name);
    }
}
