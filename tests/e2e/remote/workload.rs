//! Generated workspaces, and what a build installed.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

/// A target that runs `script` with `deps` to make the file `out`.
pub fn action(out: &str, deps: &[&str], script: &str) -> Value {
    json!({"type": "generic", "outs": [out], "deps": deps, "cmds": [script]})
}

/// A target with the artifacts of all of `targets`.
pub fn all_of<T: serde::Serialize>(targets: impl IntoIterator<Item = T>) -> Value {
    json!({"type": "install", "dirs": Vec::from_iter(targets.into_iter().map(|target| (target, ".")))})
}

/// Writes `width` independent chains of `depth` actions, each of which adds a source of its own to the output before.
pub fn chains(root: &Path, width: usize, depth: usize) {
    fs::create_dir_all(root).unwrap();
    let mut targets = json!({});
    for (chain, link) in (0..width).flat_map(|chain| (0..depth).map(move |link| (chain, link))) {
        let (name, source) = (format!("{chain}-{link}"), format!("{chain}-{link}.c"));
        fs::write(root.join(&source), format!("int x{chain}_{link};\n")).unwrap();
        let deps: Vec<String> =
            link.checked_sub(1).map(|before| format!("{chain}-{before}")).into_iter().chain([source]).collect();
        let script = format!("cat {} > {name}; echo {name} >> {name}", deps.join(" "));
        targets[&name] = action(&name, &Vec::from_iter(deps.iter().map(String::as_str)), &script);
    }
    targets[""] = all_of((0..width).map(|chain| format!("{chain}-{}", depth - 1)));
    fs::write(root.join("TARGETS"), targets.to_string()).unwrap();
    fs::write(root.join("ROOT"), "").unwrap();
}

/// All below `root`: for each path, its kind and its content or target.
pub fn listing(root: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = BTreeMap::new();
    for entry in walkdir::WalkDir::new(root) {
        let path = entry.unwrap().into_path();
        let about = fs::symlink_metadata(&path).unwrap();
        let description = if about.is_dir() {
            "folder".to_owned()
        } else if about.is_symlink() {
            format!("link to {}", fs::read_link(&path).unwrap().display())
        } else {
            let hash = blake3::Hasher::new().update_reader(fs::File::open(&path).unwrap()).unwrap().finalize();
            format!("{} {hash}", if about.permissions().mode() & 0o100 == 0 { "file" } else { "executable" })
        };
        found.insert(path.strip_prefix(root).unwrap().to_owned(), description);
    }
    found
}
