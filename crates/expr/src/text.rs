//! The functions that take strings apart, compare and sort. justbuild lacks all of them.

use std::cmp::Ordering;

use super::limits::{MAX_STRING, check_entries, check_string};
use super::{Call, Function, List, Machine, Result, Value};
use tenon_base::path;
use tenon_syntax::Diagnostic;

/// What making one part of a string, or finding its place in a sorted list, costs in steps.
const PART_STEPS: usize = 16;

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

pub(super) fn apply(m: &mut Machine, call: &Call) -> Result<Value> {
    Ok(match call.function {
        Function::Split => split(m, call)?,
        Function::Replace => replace(m, call)?,
        Function::StartsWith => Value::Bool(text(&m.string(call, 0)?).starts_with(text(&m.string(call, 1)?))),
        Function::EndsWith => Value::Bool(text(&m.string(call, 0)?).ends_with(text(&m.string(call, 1)?))),
        Function::Dirname => match text(&m.string(call, 0)?) {
            absolute if absolute.rfind('/') == Some(0) => "/".into(),
            other => path::parent(other).into(),
        },
        Function::Upper => text(&m.string(call, 0)?).to_uppercase().into(),
        Function::Lower => text(&m.string(call, 0)?).to_lowercase().into(),
        Function::Trim => text(&m.string(call, 0)?).trim().into(),
        Function::Slice => slice(m, call)?,
        Function::Sort => sort(m, call)?,
        Function::In => Value::Bool(contains(m, call)?),
        Function::Less => Value::Bool(compare(m, call)?.is_lt()),
        Function::LessOrEqual => Value::Bool(compare(m, call)?.is_le()),
        Function::Greater => Value::Bool(compare(m, call)?.is_gt()),
        Function::GreaterOrEqual => Value::Bool(compare(m, call)?.is_ge()),
        Function::ToString => match m.value(call, 0)? {
            // Adding zero turns -0 into 0.
            Value::Number(number) if number.fract() == 0.0 => format!("{}", number + 0.0).into(),
            string if string.is_string() => string,
            other => other.encode(false, MAX_STRING).into(),
        },
        Function::ToNumber => {
            let value = m.string(call, 0)?;
            let number = text(&value).trim().parse().ok().filter(|number: &f64| number.is_finite());
            Value::Number(number.ok_or_else(|| call.must_be(0, "a decimal number", &value))?)
        }
        _ => unreachable!("{} is a special form", call.name()),
    })
}

fn not_empty(m: &mut Machine, call: &Call, index: usize) -> Result<Value> {
    let value = m.string(call, index)?;
    if value.is_true() { Ok(value) } else { Err(call.must_be(index, "a string that is not empty", &value)) }
}

fn split(m: &mut Machine, call: &Call) -> Result<Value> {
    let (whole, separator) = (m.string(call, 0)?, not_empty(m, call, 1)?);
    let parts = || text(&whole).split(text(&separator));
    let count = parts().count();
    check_entries(count)?;
    m.spend(count * PART_STEPS)?;
    parts().map(|part| m.check_memory().map(|()| part.into())).collect::<Result<List>>().map(Value::List)
}

fn replace(m: &mut Machine, call: &Call) -> Result<Value> {
    let values = [m.string(call, 0)?, not_empty(m, call, 1)?, m.string(call, 2)?];
    let [whole, old, new] = values.each_ref().map(text);
    let count = whole.matches(old).count();
    check_string(count.saturating_mul(new.len()) + whole.len() - count * old.len())?;
    m.spend(count)?;
    Ok(whole.replace(old, new).into())
}

/// The positions from `start` to before `end` among `length` items. One that is negative counts from the end.
fn span(m: &mut Machine, call: &Call, length: usize) -> Result<std::ops::Range<usize>> {
    let mut position = |index: usize, absent: usize| match m.value(call, index)? {
        Value::Null => Ok(absent),
        Value::Number(at) if at.fract() == 0.0 && at < 0.0 => Ok(length.saturating_sub(-at as usize)),
        Value::Number(at) if at.fract() == 0.0 => Ok(length.min(at as usize)),
        other => Err(call.must_be(index, "a whole number or null", &other)),
    };
    let (start, end) = (position(1, 0)?, position(2, length)?);
    Ok(start..end.max(start))
}

fn slice(m: &mut Machine, call: &Call) -> Result<Value> {
    let whole = m.value(call, 0)?;
    if let Some(items) = whole.as_list() {
        return Ok(List::from(items[span(m, call, items.len())?].to_vec()).into());
    }
    let string = whole.as_str().ok_or_else(|| call.must_be(0, "a string or a list", &whole))?;
    m.spend(string.len() / 4)?;
    let span = span(m, call, string.chars().count())?;
    Ok(string.chars().skip(span.start).take(span.len()).collect::<String>().into())
}

/// Numbers are ordered by their size, and strings by their code points. Nothing else has an order.
fn order(left: &Value, right: &Value) -> Option<Ordering> {
    match (left, right) {
        (Value::Number(left), Value::Number(right)) => left.partial_cmp(right),
        _ => Some(left.as_str()?.cmp(right.as_str()?)),
    }
}

fn compare(m: &mut Machine, call: &Call) -> Result<Ordering> {
    let (left, right) = (m.value(call, 0)?, m.value(call, 1)?);
    m.spend(text(&left).len().min(text(&right).len()) / 16)?;
    order(&left, &right).ok_or_else(|| {
        let message = format!("'{}' compares two numbers or two strings, but has {left} and {right}", call.name());
        let is_mixed = left.is_string() != right.is_string();
        Diagnostic::error(message).help(is_mixed.then(|| "jst.to_number reads a number".to_owned()))
    })
}

fn sort(m: &mut Machine, call: &Call) -> Result<Value> {
    let list = m.list(call, 0)?;
    if let Some(other) = list.iter().find(|item| order(&list[0], item).is_none()) {
        return Err(call.must_hold(0, "a list of strings or of numbers", other));
    }
    let size: usize = list.iter().map(|item| 1 + text(item).len() / 16).sum();
    m.spend(size.saturating_mul(PART_STEPS))?;
    let mut items = list.to_vec();
    items.sort_by(|left, right| order(left, right).unwrap_or(Ordering::Equal));
    Ok(List::from(items).into())
}

fn contains(m: &mut Machine, call: &Call) -> Result<bool> {
    let (item, container) = (m.comparable(call, 0)?, m.value(call, 1)?);
    let key = || item.as_str().ok_or_else(|| call.must_be(0, "a string", &item));
    match &container {
        Value::List(items) => {
            m.spend(items.len().saturating_mul(item.shape().weight.clamp(1, 1 << 16) as usize))?;
            Ok(items.contains(&item))
        }
        Value::Map(map) => {
            m.spend(key()?.len() / 16)?;
            Ok(item.as_sym().is_some_and(|key| map.get(key).is_some()))
        }
        _ if container.is_string() => {
            m.spend(text(&container).len() / 16)?;
            Ok(text(&container).contains(key()?))
        }
        _ => Err(call.must_be(1, "a list, a map or a string", &container)),
    }
}
