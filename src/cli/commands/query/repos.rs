//! `tenon query repos`: the repositories that the main one reaches.

use std::collections::BTreeSet;

use serde_json::json;

use super::Answer;
use tenon_base::text::printable;
use tenon_repo::Config;

pub(super) fn tree(config: &Config) -> Answer {
    let (mut answer, mut shown) = (Answer::default(), BTreeSet::new());
    let mut pending = vec![(0, config.main_name(), config.main_name())];
    while let Some((depth, local, name)) = pending.pop() {
        let Some(spec) = config.repositories.get(name) else { continue };
        let title = if local == name { name.to_owned() } else { format!("{local} = {name}") };
        let is_new = shown.insert(name);
        let origin = if is_new { spec.origin.as_deref().unwrap_or_default() } else { "(see above)" };
        answer.text.extend([printable(&format!("{}{title}  {origin}", "  ".repeat(depth))).trim_end(), "\n"]);
        if is_new {
            pending.extend(spec.bindings.iter().rev().map(|(local, global)| (depth + 1, &**local, &**global)));
            answer.json.push(json!({"name": name, "origin": spec.origin, "bindings": spec.bindings}));
            answer.nodes.push(name.to_owned());
            let edge = |(local, global): (&String, &String)| {
                (name.to_owned(), global.clone(), if local == global { String::new() } else { local.clone() })
            };
            answer.edges.extend(spec.bindings.iter().map(edge));
        }
    }
    answer
}
