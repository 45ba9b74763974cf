//! The regular functions that are available everywhere.

use super::limits::{MAX_STRING, check_entries, check_string};
use super::value::intern;
use super::{Call, Function, List, Machine, Map, Result, Value, paths};
use tenon_base::text::quoted;
use tenon_base::{Sym, path};
use tenon_syntax::Diagnostic;

/// What making a string costs in steps, apart from its length: hashing it and finding it among the interned ones.
const STRING_STEPS: usize = 8;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(super) fn apply(m: &mut Machine, call: &Call) -> Result<Value> {
    let value = match call.function {
        Function::And => return Ok(Value::Bool(walked(m, call)?.iter().all(Value::is_true))),
        Function::Or => return Ok(Value::Bool(walked(m, call)?.iter().any(Value::is_true))),
        Function::Not => return Ok(Value::Bool(!m.value(call, 0)?.is_true())),
        Function::Length => return length(m, call).map(|length| Value::Number(length as f64)),
        Function::Equal => {
            let (left, right) = (m.comparable(call, 0)?, m.comparable(call, 1)?);
            m.spend(left.shape().weight.min(right.shape().weight).min(1 << 16) as usize)?;
            return Ok(Value::Bool(left == right));
        }
        Function::Sum => return arithmetic(&walked(m, call)?, call, 0.0, |sum, number| sum + number),
        Function::Product => return arithmetic(&walked(m, call)?, call, 1.0, |product, number| product * number),
        Function::Lookup => {
            let key = m.sym(call, 0)?;
            let found = m.map(call, 1)?.value(key);
            return if found.is_null() { m.value(call, 2) } else { Ok(found) };
        }
        Function::Index => return index(m, call),
        Function::Fail => {
            return Err(Diagnostic::error(m.message(call, 0).unwrap_or_else(|| "\"fail\" was reached".to_owned())));
        }
        Function::Context => {
            let value = m.value(call, 0).map_err(|error| match m.message(call, 1) {
                Some(words) => error.note_at(words, call.json.place),
                None => error,
            })?;
            if call.json.get("trace").is_some_and(|wanted| Value::from(wanted).is_true()) {
                m.print(call, &value);
            }
            return Ok(value);
        }
        Function::AssertNonEmpty => {
            let value = m.value(call, 0)?;
            if value.is_true() && (value.is_string() || matches!(value, Value::List(_) | Value::Map(_))) {
                return Ok(value);
            }
            return Err(m.complain(
                call,
                1,
                format!("expected a string, list or map that is not empty, but found {value}"),
            ));
        }
        Function::Concat => return concat(m, call),
        Function::MapUnion | Function::DisjointMapUnion => return union(m, call),
        Function::NubLeft | Function::NubRight => return nub(m, call),

        Function::Keys => Value::strings(m.map(call, 0)?.keys()),
        Function::Values => Value::List(m.map(call, 0)?.iter().map(|entry| entry.1.clone()).collect()),
        Function::Reverse => Value::List(m.list(call, 0)?.iter().rev().cloned().collect()),
        Function::Range => range(m, call)?,
        Function::Enumerate => {
            let items = m.list(call, 0)?;
            m.spend(items.len() * STRING_STEPS)?;
            Map::from_sorted(
                (0..).zip(&*items).map(|(at, item): (u32, _)| (intern(&format!("{at:010}")), item.clone())).collect(),
            )
            .into()
        }
        Function::Set => {
            let members = m.strings(call, 0)?;
            m.spend(members.len() * STRING_STEPS)?;
            Value::Map(members.iter().filter_map(Value::as_sym).map(|key| (key, Value::Bool(true))).collect())
        }
        Function::ZipMap => zip_map(m, call)?,
        Function::SingletonMap => Map::single(m.sym(call, 0)?, m.value(call, 1)?).into(),
        Function::ToSubdir => to_subdir(m, call)?,
        Function::FromSubdir => {
            let (map, folder) = (m.map(call, 0)?, m.sym(call, 1)?);
            m.spend(map.len() * STRING_STEPS)?;
            let inside =
                map.iter().filter_map(|(key, value)| Some((intern(&paths::relative(key, &folder)?), value.clone())));
            Map::disjoint(inside.collect()).map_err(|conflict| Diagnostic::error(conflict.to_string()))?.into()
        }

        Function::Basename => path::basename(text(&m.string(call, 0)?)).into(),
        Function::ChangeEnding => paths::change_ending(text(&m.string(call, 0)?), text(&m.string(call, 1)?)).into(),
        Function::Join => join(&m.strings(call, 0)?, text(&m.string(call, 1)?))?,
        Function::JoinCmd => join_cmd(&m.strings(call, 0)?)?.into(),
        Function::JsonEncode => m.value(call, 0)?.encode(false, MAX_STRING).into(),
        Function::EscapeChars => {
            escape(text(&m.string(call, 0)?), text(&m.string(call, 1)?), text(&m.string(call, 2)?))?.into()
        }
        Function::ConcatTargetName => concat_target_name(m, call)?,
        _ => super::text::apply(m, call)?,
    };
    match &value {
        Value::List(items) => m.spend(items.len() + 4)?,
        Value::Map(entries) => m.spend(entries.len() + 4)?,
        _ => {
            check_string(text(&value).len())?;
            m.spend(STRING_STEPS + text(&value).len() / 4)?;
        }
    }
    Ok(value)
}

/// The first argument: a list, all of which will be looked at.
fn walked(m: &mut Machine, call: &Call) -> Result<List> {
    let list = m.list(call, 0)?;
    m.spend(list.len()).map(|()| list)
}

/// Whether `call` has the key that makes it take other values than lists, which justbuild passes over.
fn takes_any(call: &Call) -> bool {
    call.json.get("any").is_some_and(|wanted| Value::from(wanted).is_true())
}

fn length(m: &mut Machine, call: &Call) -> Result<usize> {
    match m.value(call, 0)? {
        Value::List(items) => Ok(items.len()),
        other if !takes_any(call) => Err(call.must_be(0, "a list", &other)),
        Value::Map(entries) => Ok(entries.len()),
        string if string.is_string() => m.spend(text(&string).len() / 16).map(|()| text(&string).chars().count()),
        other => Err(call.must_be(0, "a list, a map or a string", &other)),
    }
}

/// What `+` makes of `operands`, which are not all lists.
#[cold]
fn add(m: &mut Machine, call: &Call, operands: &List) -> Result<Value> {
    if let Some(maps) = operands.iter().map(Value::as_map).collect::<Option<Vec<_>>>() {
        m.spend(maps.iter().map(|map| 1 + map.len()).sum())?;
        let merged = Map::union(maps);
        return check_entries(merged.len()).map(|()| merged.into());
    }
    if operands.iter().all(Value::is_string) {
        let joined = join(operands, "")?;
        return m.spend(STRING_STEPS + text(&joined).len() / 4).map(|()| joined);
    }
    if operands.iter().all(|operand| matches!(operand, Value::Number(_))) {
        return arithmetic(operands, call, 0.0, |sum, number| sum + number);
    }
    let found = Vec::from_iter(operands.iter().take(8).map(Value::to_string)).join(" and ");
    let has_empty_list = operands.iter().any(|operand| operand.as_list().is_some_and(|list| list.is_empty()));
    let help = "[] is also what DEP_PROVIDES gives without a default, and an `if` without `else`";
    Err(Diagnostic::error(format!("'+' takes numbers, strings, lists or maps, all of one kind, but has {found}"))
        .help(has_empty_list.then(|| help.to_owned())))
}

fn arithmetic(numbers: &List, call: &Call, neutral: f64, combine: fn(f64, f64) -> f64) -> Result<Value> {
    let step = |sofar, item: &Value| match item {
        Value::Number(number) => Ok(combine(sofar, *number)),
        other => Err(call.must_hold(0, "a list of numbers", other)),
    };
    numbers.iter().try_fold(neutral, step).map(Value::Number)
}

/// A number rounded, a string read as far as it is a decimal integer, and anything else as zero.
pub(super) fn integer(value: &Value) -> i64 {
    if let Value::Number(number) = value {
        return number.round() as i64;
    }
    let written = text(value).trim_start_matches([' ', '\t', '\n', '\x0b', '\x0c', '\r']);
    let digits = written.strip_prefix(['+', '-']).unwrap_or(written).bytes().take_while(u8::is_ascii_digit);
    let size = digits.fold(0i64, |sofar, digit| sofar.saturating_mul(10).saturating_add(i64::from(digit - b'0')));
    if written.starts_with('-') { -size } else { size }
}

fn index(m: &mut Machine, call: &Call) -> Result<Value> {
    let (at, list) = (integer(&m.value(call, 0)?), m.list(call, 1)?);
    let at = if at < 0 { at + list.len() as i64 } else { at };
    match usize::try_from(at).ok().and_then(|at| list.get(at)) {
        Some(entry) => Ok(entry.clone()),
        None => m.value(call, 2),
    }
}

fn range(m: &mut Machine, call: &Call) -> Result<Value> {
    let value = m.value(call, 0)?;
    if value.is_string() && integer(&value) < 0 {
        return Err(call.must_be(0, "a length", &value));
    }
    let length = integer(&value).max(0) as usize;
    check_entries(length)?;
    m.spend(length * 2 * STRING_STEPS)?;
    let entry = |at: usize| m.check_memory().map(|()| at.to_string().into());
    (0..length).map(entry).collect::<Result<List>>().map(Value::List)
}

fn concat(m: &mut Machine, call: &Call) -> Result<Value> {
    let lists = walked(m, call)?;
    let mut total = 0;
    for list in &*lists {
        match list.as_list() {
            Some(list) => total += list.len(),
            None if takes_any(call) => return add(m, call, &lists),
            None => return Err(call.must_hold(0, "a list of lists", list)),
        }
    }
    let lists = || lists.iter().filter_map(Value::as_list);
    if let Some(whole) = lists().find(|list| list.len() == total) {
        return Ok(whole.clone().into());
    }
    check_entries(total)?;
    m.spend(total)?;
    Ok(List::concat(&Vec::from_iter(lists())).into())
}

fn union(m: &mut Machine, call: &Call) -> Result<Value> {
    let disjoint = call.function == Function::DisjointMapUnion;
    let value = if disjoint { m.comparable(call, 0)? } else { m.value(call, 0)? };
    let list = value.as_list().ok_or_else(|| call.must_be(0, "a list of maps", &value))?;
    let mut maps = Vec::with_capacity(list.len());
    for map in &**list {
        maps.push(map.as_map().ok_or_else(|| call.must_hold(0, "a list of maps", map))?);
    }
    m.spend(4 + maps.iter().map(|map| 1 + map.len()).sum::<usize>())?;
    let merged = if disjoint {
        Map::disjoint_union(maps).map_err(|conflict| m.complain(call, 1, conflict.to_string()))?
    } else {
        Map::union(maps)
    };
    check_entries(merged.len())?;
    Ok(merged.into())
}

fn nub(m: &mut Machine, call: &Call) -> Result<Value> {
    let value = m.comparable(call, 0)?;
    let list = value.as_list().ok_or_else(|| call.must_be(0, "a list", &value))?;
    if list.len() < 2 {
        return Ok(value);
    }
    m.spend(4 * list.len())?;
    if list.is_known_distinct() {
        return Ok(list.marked_distinct().into());
    }
    // The lint fears the hash that lists and maps cache, which never changes once it is set.
    #[allow(clippy::mutable_key_type)]
    let mut seen = foldhash::HashSet::with_capacity_and_hasher(list.len(), Default::default());
    let mut kept: Vec<Value> = Vec::with_capacity(list.len());
    if call.function == Function::NubLeft {
        kept.extend(list.iter().filter(|item| seen.insert(*item)).cloned());
    } else {
        kept.extend(list.iter().rev().filter(|item| seen.insert(*item)).cloned());
        kept.reverse();
    }
    Ok(if kept.len() == list.len() { list.marked_distinct() } else { List::from(kept) }.into())
}

fn zip_map(m: &mut Machine, call: &Call) -> Result<Value> {
    let keys = m.list(call, 0)?;
    let values = if keys.is_empty() { List::default() } else { m.list(call, 1)? };
    m.spend(keys.len() * STRING_STEPS)?;
    let entry = |(key, value): (&Value, &Value)| {
        Ok((key.as_sym().ok_or_else(|| call.must_hold(0, "a list of strings", key))?, value.clone()))
    };
    keys.iter().zip(&*values).map(entry).collect::<Result<Map>>().map(Value::Map)
}

fn to_subdir(m: &mut Machine, call: &Call) -> Result<Value> {
    let (map, folder, flat) = (m.map(call, 0)?, m.sym(call, 1)?, m.value(call, 2)?.is_true());
    m.spend(map.len() * (STRING_STEPS + folder.len() / 16))?;
    check_string(map.len().saturating_mul(folder.len()) / 4)?;
    let moved = if flat {
        let flattened =
            |(key, value): &(Sym, Value)| (intern(&path::join(&folder, path::basename(key))), value.clone());
        Map::disjoint(map.iter().map(flattened).collect())
    } else {
        map.to_subdir(folder)
    };
    moved.map(Value::Map).map_err(|conflict| m.complain(call, 3, format!("moving to {}: {conflict}", quoted(&folder))))
}

fn join(parts: &[Value], separator: &str) -> Result<Value> {
    if let [only] = parts {
        return Ok(only.clone());
    }
    let length: usize = parts.iter().map(|part| text(part).len() + separator.len()).sum();
    check_string(length.saturating_sub(separator.len()))?;
    let mut joined = String::with_capacity(length);
    for (at, part) in parts.iter().enumerate() {
        joined.push_str(if at > 0 { separator } else { "" });
        joined.push_str(text(part));
    }
    Ok(joined.into())
}

fn join_cmd(words: &[Value]) -> Result<String> {
    let mut line = String::new();
    for (at, word) in words.iter().enumerate() {
        line.push_str(if at > 0 { " '" } else { "'" });
        line.push_str(&text(word).replace('\'', "'\\''"));
        line.push('\'');
        check_string(line.len())?;
    }
    Ok(line)
}

fn escape(original: &str, special: &str, prefix: &str) -> Result<String> {
    let special: foldhash::HashSet<char> = special.chars().collect();
    let mut escaped = String::with_capacity(original.len());
    for character in original.chars() {
        if special.contains(&character) {
            escaped.push_str(prefix);
            check_string(escaped.len())?;
        }
        escaped.push(character);
    }
    Ok(escaped)
}

fn concat_target_name(m: &mut Machine, call: &Call) -> Result<Value> {
    const WANTED: &str = "a string or a list of strings";
    let (name, suffix) = (m.value(call, 0)?, m.value(call, 1)?);
    let suffix = match suffix.as_strings() {
        Some(parts) => join(parts, "")?,
        None if suffix.is_string() => suffix,
        None => return Err(call.must_be(1, WANTED, &suffix)),
    };
    if name.is_string() {
        return join(&[name, suffix], "");
    }
    let mut parts = name.as_strings().ok_or_else(|| call.must_be(0, WANTED, &name))?.to_vec();
    if let Some(last) = parts.last_mut() {
        *last = join(&[last.clone(), suffix], "")?;
    }
    Ok(List::from(parts).into())
}
