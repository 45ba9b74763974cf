//! Symlinks that point upwards, as those in a `node_modules` do.

use std::os::unix::fs::symlink;

use serde_json::json;

use crate::support::Space;

/// A workspace whose target `use` reads through `modules/.bin/tool`, and whose target `copy` copies the folder.
fn modules(target: &str) -> Space {
    let (space, tree) = (Space::new(), json!([["TREE", null, "modules"]]));
    space.write("modules/a/tool", "a").write("modules/b/tool", "b").write("modules/.bin/other", "");
    symlink(target, space.path("modules/.bin/tool")).unwrap();
    let targets = json!({
        "use": {"type": "generic", "deps": tree, "outs": ["out"], "cmds": ["cat modules/.bin/tool > out"]},
        "copy": {"type": "generic", "deps": tree, "out_dirs": ["out"], "cmds": ["cp -r modules/. out"]},
        "part": {"type": "install", "deps": [["TREE", null, "modules/.bin"]]},
    });
    space.json("TARGETS", targets);
    space
}

#[test]
fn a_link_inside_its_tree_is_a_source_an_output_and_installed() {
    let space = modules("../a/tool");
    space.run(&["build", "use", "-P", "out"]).ok().prints("a");
    std::fs::remove_file(space.path("modules/.bin/tool")).unwrap();
    symlink("../b/tool", space.path("modules/.bin/tool")).unwrap();
    space.run(&["build", "use", "-P", "out"]).ok().prints("b");
    space.write("modules/b/tool", "edited").run(&["build", "use", "-P", "out"]).ok().prints("edited");

    space.run(&["install", "copy", "-o", "installed"]).ok();
    assert_eq!(space.path("installed/out/.bin/tool").read_link().unwrap().to_str(), Some("../b/tool"));
    assert_eq!(space.read("installed/out/.bin/tool"), "edited");
    space.run(&["add-to-cas", "modules"]).ok();
}

#[test]
fn a_link_that_leaves_its_tree_is_refused() {
    modules("../a/tool").run(&["build", "part"]).exits(8).says("modules/.bin/tool");
    let space = modules("../../TARGETS");
    space.run(&["build", "use"]).exits(8).says("modules/.bin/tool");
    let command = "mkdir -p out/d && ln -s ../../x out/d/link";
    space.json("TARGETS", json!({"": {"type": "generic", "out_dirs": ["out"], "cmds": [command]}}));
    space.run(&["build"]).exits(1).says("out/d/link is a symlink to ../../x");
}
