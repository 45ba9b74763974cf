//! Real projects, whose sources Cargo has fetched.

use crate::programs::{copy, crate_sources, with_rust};
use crate::support::Space;

#[test]
#[ignore = "slow: compiles all of Lua"]
fn lua_builds_and_a_comment_costs_one_compile() {
    let space = Space::new();
    let folders = crate_sources("lua-src").read_dir().unwrap().map(|entry| entry.unwrap().path());
    copy(&space, folders.into_iter().find(|folder| folder.to_string_lossy().contains("/lua-5.4")).unwrap(), ".");
    copy(&space, "testdata/lua/TARGETS.lua", "TARGETS");
    space.write("script.lua", "print(_VERSION, ('ab'):rep(2), 7 // 2)");
    space.run(&["run", "--", "script.lua"]).ok().prints("Lua 5.4\tabab\t3\n").ran(35);
    space.run(&["test", "//..."]).ok().ran(1);
    space.run(&["build"]).ok().ran(0);
    space.write("lzio.c", space.read("lzio.c").replacen("/*", "/* edited", 1)).run(&["build"]).ok().ran(1);
}

#[test]
#[ignore = "slow: compiles serde and its macro"]
fn serde_derives_with_its_build_scripts_and_macro() {
    let space = Space::new();
    for name in ["serde", "serde_core", "serde_derive", "syn", "quote", "proc-macro2", "unicode-ident"] {
        copy(&space, crate_sources(name), name);
    }
    copy(&space, "testdata/serde/TARGETS.serde", "TARGETS");
    copy(&space, "testdata/serde/main.rs", "main.rs");
    with_rust(&space, &["run", "-D", r#"{"DEBUG": true}"#]).ok().prints("Point { x: 3, y: 4 }\n");
}
