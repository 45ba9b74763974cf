use std::process::Command;

use serde_json::{Value, json};

use super::{cat, has, project};
use crate::support::Space;

#[test]
fn the_data_and_the_trace_tell_what_ran_and_what_took_longest() {
    let space = project();
    space.run(&["report"]).exits(16).says("no build of this workspace");
    space.run(&["build", "//lib:a"]).ok();
    space.run(&["build", "//...", "--trace", "build.json"]).ok();
    let data = space.run(&["report", "--json", "--trace", "report.json"]).ok().json();
    assert_eq!(data["summary"], json!({"actions": 4, "ran": 3, "failed": 0, "cached": 1, "skipped": 0}));
    let list = |json: &Value| json.as_array().unwrap().clone();
    let output = |at: &Value| data["actions"][at.as_u64().unwrap() as usize]["output"].clone();
    let path = Value::from_iter(list(&data["critical_path"]).iter().map(output));
    assert!(path == json!(["b.out", "app.out"]) || path == json!(["tool.out"]), "{path}");
    assert_eq!((&data["rules"][0]["rule"], &data["rules"][0]["actions"]), (&json!("generic"), &json!(3)));
    let target = |label, deps: &[u8]| json!({"label": label, "rule": "generic", "deps": deps});
    assert_eq!(
        data["targets"],
        json!([target("//:app", &[2, 3]), target("//:tool", &[]), target("//lib:a", &[]), target("//lib:b", &[])])
    );

    assert_eq!(space.read("build.json"), space.read("report.json"));
    let events = list(&serde_json::from_str::<Value>(&space.read("build.json")).unwrap()["traceEvents"]);
    let event = |name: &str| events.iter().find(|event| event["name"] == name && event["ph"] == "X").unwrap();
    let [first, second] =
        ["//lib:b (b.out)", "//:app (app.out)"].map(|name| ["ts", "dur"].map(|key| event(name)[key].as_u64().unwrap()));
    assert!(first[1] > 0 && first[0] + first[1] <= second[0]);
    assert!(!space.path("tenon-report.html").exists());
}

/// The page as a browser has drawn it, without its data and script. `search` is typed into its search field.
fn drawn(space: &Space, search: &str) -> String {
    space.run(&["report"]).ok().says("Wrote tenon-report.html");
    let mut browser = Command::new("chromium");
    // No name resolves, so the browser's own services cannot reach a network.
    browser.args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--dump-dom",
    ]);
    browser.arg(format!("--user-data-dir={}", space.outside("browser").display())).env("HOME", space.outside("home"));
    let output =
        browser.arg(format!("file://{}#{search}", space.path("tenon-report.html").display())).output().unwrap();
    let page = String::from_utf8_lossy(&output.stdout);
    assert!(page.contains("<body data-drawn=\"yes\">"), "{}", String::from_utf8_lossy(&output.stderr));
    page[page.find("<body").unwrap()..page.find("<script id=").unwrap()].to_owned()
}

#[test]
fn in_a_browser_names_and_output_stay_text() {
    let Some(space) = has("chromium").then(project) else { return };
    let name = "</script><img src=x><!--@DATA@";
    let loud = json!({"type": "generic", "deps": [["", "app"]], "outs": ["<b>"], "cmds": ["echo '<h1>loud</h1>' >&2", "false"]});
    space.json("odd/TARGETS", json!({name: loud})).run(&["build", "//odd"]).exits(1);
    let page = drawn(&space, "");
    for text in [
        "//odd:&lt;/script&gt;&lt;img src=x&gt;&lt;!--@DATA@",
        "<pre>&lt;h1&gt;loud&lt;/h1&gt;</pre>",
        "first build",
        "<title>//:app</title>",
    ] {
        assert!(page.contains(text), "{text} is not in {page}");
    }
}

#[test]
fn in_a_browser_ten_thousand_actions_make_a_small_page_that_can_be_searched() {
    let Some(space) = has("chromium").then(Space::new) else { return };
    // The first action fails, so that the others are in the graph without taking time.
    let mut targets =
        Value::from_iter((0..10_000).map(|at| (format!("t{at}"), cat(&format!("t{at}"), json!(["stop"])))));
    targets["stop"] = json!({"type": "generic", "outs": ["stop"], "cmds": ["false"]});
    space.json("TARGETS", targets).run(&["build", "//..."]).exits(1);
    let page = drawn(&space, "");
    assert!(
        page.contains("10,001 actions of 10,001 targets") && page.contains("9991 more") && page.len() < 100_000,
        "{page}"
    );
    let found = drawn(&space, "t9876");
    assert!(found.contains("<h3>//:t9876 (generic): 1 action</h3>") && !found.contains("//:t987<"), "{found}");
}
