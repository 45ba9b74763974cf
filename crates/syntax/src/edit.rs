//! Changing one value of a JSON file, and leaving the rest of its text as its author wrote it.

use super::{Diagnostic, Json, parse};

pub struct Editor {
    root: Json,
}

impl Editor {
    pub fn new(root: Json) -> Editor {
        Editor { root }
    }

    pub fn root(&self) -> &Json {
        &self.root
    }

    pub fn text(&self) -> &'static str {
        &self.root.place.source.text
    }

    /// Sets the value that the keys of `path` lead to, and makes the maps on the way that are missing.
    pub fn set(&mut self, path: &[&str], value: serde_json::Value) -> Result<(), Diagnostic> {
        let (mut at, mut rest) = (&self.root, path);
        while let Some((inner, after)) = rest.split_first().and_then(|(key, after)| Some((at.get(key)?, after))) {
            (at, rest) = (inner, after);
        }
        let nest = |keys: &[&str]| keys.iter().rev().fold(value, |inner, key| serde_json::json!({*key: inner}));
        let mut text = self.text().to_owned();
        match rest.split_first() {
            None => text.replace_range(at.place.start as usize..at.place.end as usize, &nest(&[]).to_string()),
            Some((key, inner_keys)) => {
                let (offset, lead) = end_of_members(at)?;
                let indent = lead.rsplit_once('\n').map(|(_, line)| line.replace(',', " "));
                let line_end = if text.contains("\r\n") { "\r\n" } else { "\n" };
                let value = match indent {
                    Some(indent) => format!("{:#}", nest(inner_keys)).replace('\n', &format!("\n{indent}")),
                    None => nest(inner_keys).to_string(),
                };
                text.insert_str(offset, &format!("{lead}{}: {value}", serde_json::json!(key)).replace('\n', line_end));
            }
        }
        self.root = parse(self.root.place.source.name.clone(), text.into_bytes())?.root;
        Ok(())
    }
}

/// Where a new member of `map` goes, and what has to stand before its key so that it looks like the last one.
fn end_of_members(map: &Json) -> Result<(usize, String), Diagnostic> {
    let members = map.as_object().ok_or_else(|| map.must_be("this", "a map"))?;
    let Some(last) = members.last() else { return Ok((map.place.start as usize + 1, String::new())) };
    let before_key = &map.place.source.text[..last.key_place.start as usize];
    let line = before_key.rsplit('\n').next().unwrap_or_default();
    let indent = &line[..line.len() - line.trim_start().len()];
    let lead = match line.trim() {
        "" => format!(",\n{indent}"),
        // This is justbuild's layout, with the commas at the starts of the lines.
        "," | "{" if map.place.text().contains('\n') => format!("\n{indent}, "),
        _ => ", ".to_owned(),
    };
    Ok((last.value.place.end as usize, lead))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_member_follows_the_layout_of_its_neighbours() {
        let cases = [
            ("{}", &["a", "b"][..], r#"{"a": {"b":1}}"#),
            (r#"{"z": 0, "a": 0}"#, &["a"], r#"{"z": 0, "a": 1}"#),
            (r#"{"z": 0}"#, &["a"], r#"{"z": 0, "a": 1}"#),
            ("{\r\n\t\"z\": 0\r\n}", &["a", "b"], "{\r\n\t\"z\": 0,\r\n\t\"a\": {\r\n\t  \"b\": 1\r\n\t}\r\n}"),
            ("{ \"y\": 0\n, \"z\": 0\n}\n", &["a"], "{ \"y\": 0\n, \"z\": 0\n, \"a\": 1\n}\n"),
        ];
        for (before, path, after) in cases {
            let mut editor = Editor::new(parse("file", before.into()).unwrap().root);
            editor.set(path, 1.into()).unwrap();
            assert_eq!(editor.text(), after);
        }
    }
}
