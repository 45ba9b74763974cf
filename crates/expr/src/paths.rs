//! Functions on paths, down to the corners of C++'s `std::filesystem::path`, which justbuild's results follow.

use tenon_base::path;

pub fn change_ending(original: &str, ending: &str) -> String {
    let name = path::basename(original);
    let stem = match name.rfind('.') {
        Some(dot) if dot > 0 && name != ".." => &name[..dot],
        _ => name,
    };
    let folder = &original[..original.len() - name.len()];
    [folder.trim_end_matches('/'), if folder.is_empty() { "" } else { "/" }, stem, ending].concat()
}

/// `inner` relative to `folder` and normalised, unless that leads upwards. Neither is normalised first.
pub fn relative(inner: &str, folder: &str) -> Option<String> {
    if inner.starts_with('/') != folder.starts_with('/') {
        return Some(".".to_owned());
    }
    let names = |path| str::split(path, '/').filter(|name| !name.is_empty()).peekable();
    let (mut inner, mut folder) = (names(inner), names(folder));
    while inner.peek().is_some() && inner.peek() == folder.peek() {
        inner.next();
        folder.next();
    }
    let climb: i64 =
        folder.map(|name| [(".", 0), ("..", -1)].iter().find(|odd| odd.0 == name).map_or(1, |odd| odd.1)).sum();
    let rest = if climb < 0 { String::new() } else { inner.collect::<Vec<_>>().join("/") };
    (climb <= 0 && !path::leaves_root(&rest)).then(|| path::normalise(&rest).into_owned())
}
