//! The built-in functions that format, convert or take apart text.

use super::builtins::Computed;
use super::eval::Context;
use super::json_path;
use super::value::Value;
use crate::Diagnostic;
use crate::report::quoted;

fn not_convertible(text: &str, wanted: &str) -> Diagnostic {
    Diagnostic::coded("type", format!("{} is not {wanted}", quoted(text)))
}

/// Takes the spellings that Go's `ParseBool` takes.
pub fn to_bool(_: &mut Context<'_>, args: &[Value]) -> Computed {
    match args[0].text() {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(Value::Bool(true)),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(Value::Bool(false)),
        other => Err(not_convertible(other, "true or false")),
    }
}

pub fn to_number(_: &mut Context<'_>, args: &[Value]) -> Computed {
    args[0].text().parse().map(Value::Int).map_err(|_| not_convertible(args[0].text(), "an integer"))
}

pub fn to_texts(_: &mut Context<'_>, args: &[Value]) -> Computed {
    let texts: Option<Vec<String>> =
        serde_json::from_str(args[0].text()).map_err(|_| not_convertible(args[0].text(), "a JSON list of strings"))?;
    Ok(Value::texts(texts.unwrap_or_default()))
}

pub fn parse_json(text: &str) -> Result<serde_json::Value, Diagnostic> {
    serde_json::from_str(text).map_err(|cause| not_convertible(text, &format!("JSON: {cause}")))
}

/// What the JSONPath `path` finds. One string is given as it is, nothing as `""`, and all else as JSON.
pub fn select(context: &mut Context<'_>, json: &serde_json::Value, path: &str) -> Computed {
    let found = json_path::select(json, path, &mut |steps| context.charge(steps))?;
    let mut texts = Vec::new();
    for value in &found {
        let text = value.to_string();
        context.charge(text.len() / 32)?;
        texts.push(text);
    }
    Ok(Value::Text(match found[..] {
        [serde_json::Value::String(text)] => text.clone(),
        [] | [_] => texts.concat(),
        _ => format!("[{}]", texts.join(",")),
    }))
}

/// The groups of the first match of `pattern`, or none if there is no match.
pub fn first_groups<'t>(context: &mut Context<'_>, pattern: &str, text: &'t str) -> Result<Vec<&'t str>, Diagnostic> {
    let first = context.regexes.captures(pattern, text)?.into_iter().next().unwrap_or_default();
    context.charge(first.iter().map(|group| group.len() / 32).sum())?;
    Ok(first.into_iter().skip(1).map(|group| &text[group]).collect())
}

/// The text under the heading with a given title and level, up to the next heading of that level.
pub fn markdown_section(context: &mut Context<'_>, args: &[Value]) -> Computed {
    let level @ 1..=6 = args[2].int() else {
        return Err(Diagnostic::coded("type", format!("{} is not the level of a heading, which is 1 to 6", args[2])));
    };
    let marks = "#".repeat(level as usize);
    let pattern = format!(r"(?s){marks} {}\s*\n(.*?)(?:\n{marks}\s|$)", fancy_regex::escape(args[1].text()));
    Ok(Value::Text(first_groups(context, &pattern, args[0].text())?.concat()))
}

/// `%s`, `%v` and `%d` take the next value and `%%` is `%`. Any other `%` is text, and spare values are ignored.
pub fn sprintf(_: &mut Context<'_>, args: &[Value]) -> Computed {
    let (format, mut values) = (args[0].text(), args[1].items().iter());
    let mut out = String::new();
    let mut chars = format.chars().peekable();
    while let Some(c) = chars.next() {
        match chars.next_if(|next| c == '%' && matches!(next, 's' | 'v' | 'd' | '%')) {
            None | Some('%') => out.push(c),
            Some(verb) => {
                let lacking =
                    || Diagnostic::coded("type", format!("no value is left for `%{verb}` in {}", quoted(format)));
                out += &values.next().ok_or_else(lacking)?.plain();
            }
        }
    }
    Ok(Value::Text(out))
}
