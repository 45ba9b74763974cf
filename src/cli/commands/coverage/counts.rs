//! How often each line, function and branch was reached, and the formats that tools write this in.

use std::collections::BTreeMap;
use std::fmt::Write;

use serde::Deserialize;

#[derive(Debug, Default, PartialEq)]
pub struct FileCounts {
    lines: BTreeMap<u32, u64>,
    /// How often each function was called, by line and mangled name.
    functions: BTreeMap<(u32, String), u64>,
    /// How often each branch was taken, by line and position in that line.
    branches: BTreeMap<(u32, usize), u64>,
}

/// How many things of one kind were reached, of how many.
#[derive(Clone, Copy, Default)]
pub struct Share {
    pub reached: usize,
    pub total: usize,
}

fn share<Key>(counts: &BTreeMap<Key, u64>) -> Share {
    Share { reached: counts.values().filter(|count| **count > 0).count(), total: counts.len() }
}

fn add<Key: Ord>(counts: &mut BTreeMap<Key, u64>, key: Key, count: u64) {
    let sum = counts.entry(key).or_default();
    *sum = sum.saturating_add(count);
}

impl FileCounts {
    /// The covered shares of lines, functions and branches, in that order.
    pub fn shares(&self) -> [Share; 3] {
        [share(&self.lines), share(&self.functions), share(&self.branches)]
    }

    pub fn merge(&mut self, other: FileCounts) {
        other.lines.into_iter().for_each(|(key, count)| add(&mut self.lines, key, count));
        other.functions.into_iter().for_each(|(key, count)| add(&mut self.functions, key, count));
        other.branches.into_iter().for_each(|(key, count)| add(&mut self.branches, key, count));
    }

    /// One record of a tracefile, as `geninfo(1)` describes it.
    pub fn to_lcov(&self, path: &str) -> String {
        let [lines, functions, branches] = self.shares();
        let mut out = format!("SF:{path}\n");
        out.extend(self.functions.keys().map(|(line, name)| format!("FN:{line},{name}\n")));
        out.extend(self.functions.iter().map(|((_, name), count)| format!("FNDA:{count},{name}\n")));
        let _ = writeln!(out, "FNF:{}\nFNH:{}", functions.total, functions.reached);
        for ((line, position), count) in &self.branches {
            let taken = if self.lines.get(line) == Some(&0) { "-".to_owned() } else { count.to_string() };
            let _ = writeln!(out, "BRDA:{line},0,{position},{taken}");
        }
        let _ = writeln!(out, "BRF:{}\nBRH:{}", branches.total, branches.reached);
        out.extend(self.lines.iter().map(|(line, count)| format!("DA:{line},{count}\n")));
        out + &format!("LF:{}\nLH:{}\nend_of_record\n", lines.total, lines.reached)
    }
}

/// Counts by the path that the compiler recorded. A path may come more than once.
pub type Records = Vec<(String, FileCounts)>;

#[derive(Deserialize)]
struct GcovObject {
    files: Vec<GcovFile>,
}

#[derive(Deserialize)]
struct GcovFile {
    file: String,
    functions: Vec<GcovFunction>,
    lines: Vec<GcovLine>,
}

#[derive(Deserialize)]
struct GcovFunction {
    name: String,
    start_line: u32,
    execution_count: u64,
}

#[derive(Deserialize)]
struct GcovLine {
    line_number: u32,
    /// Threads that race on a counter can make gcov work out less than zero.
    count: i64,
    branches: Vec<GcovBranch>,
}

#[derive(Deserialize)]
struct GcovBranch {
    count: i64,
    throw: bool,
}

/// Reads what `gcov --json-format --stdout` prints: a JSON value for each object file.
pub fn from_gcov_json(text: &str) -> Result<Records, String> {
    let mut records = Records::new();
    for object in serde_json::Deserializer::from_str(text).into_iter::<GcovObject>() {
        for file in object.map_err(|cause| cause.to_string())?.files {
            let mut counts = FileCounts::default();
            for function in file.functions {
                add(&mut counts.functions, (function.start_line, function.name), function.execution_count);
            }
            for line in file.lines {
                add(&mut counts.lines, line.line_number, line.count.max(0).unsigned_abs());
                // Nearly every call in C++ has a branch for exceptions, which nobody wrote.
                for (position, branch) in line.branches.iter().filter(|branch| !branch.throw).enumerate() {
                    add(&mut counts.branches, (line.line_number, position), branch.count.max(0).unsigned_abs());
                }
            }
            records.push((file.file, counts));
        }
    }
    Ok(records)
}

/// Reads a tracefile, or the intermediate format of `llvm-cov gcov`. Both have lines of a tag, a colon and fields.
pub fn from_tagged_lines(text: &str) -> Result<Records, String> {
    let mut records = Records::new();
    let mut function_lines = BTreeMap::new();
    for line in text.lines() {
        let Some((tag, rest)) = line.split_once(':') else { continue };
        if tag == "SF" || tag == "file" {
            records.push((rest.to_owned(), FileCounts::default()));
            function_lines.clear();
        } else if let Some((_, counts)) = records.last_mut() {
            read_fields(counts, tag, rest, &mut function_lines)
                .ok_or_else(|| format!("the line {line:?} is malformed"))?;
        }
    }
    Ok(records)
}

/// How a tracefile's count refers to a function: `FNDA` by its name, and `FNA` by its index.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Function<'a> {
    Name(&'a str),
    Index(&'a str),
}

fn read_fields<'a>(
    counts: &mut FileCounts,
    tag: &str,
    text: &'a str,
    function_lines: &mut BTreeMap<Function<'a>, u32>,
) -> Option<()> {
    let Some((first, rest)) = text.split_once(',') else { return Some(()) };
    let mut add_branch = |count| {
        let line: u32 = first.parse().ok()?;
        let position = counts.branches.range((line, 0)..=(line, usize::MAX)).count();
        add(&mut counts.branches, (line, position), count);
        Some(())
    };
    match tag {
        "BRDA" => add_branch(rest.rsplit(',').next()?.parse().unwrap_or(0))?,
        "branch" => add_branch((rest == "taken").into())?,
        "DA" | "lcount" => add(&mut counts.lines, first.parse().ok()?, rest.split(',').next()?.parse().ok()?),
        "FN" => {
            // The function's last line may come before its name, which may itself hold commas.
            let name = rest.split_once(',').filter(|(end, _)| end.parse::<u32>().is_ok()).map_or(rest, |it| it.1);
            function_lines.insert(Function::Name(name), first.parse().ok()?);
            add(&mut counts.functions, (first.parse().ok()?, name.to_owned()), 0);
        }
        "FNDA" => {
            let line = *function_lines.get(&Function::Name(rest))?;
            add(&mut counts.functions, (line, rest.to_owned()), first.parse().ok()?);
        }
        "FNL" => drop(function_lines.insert(Function::Index(first), rest.split(',').next()?.parse().ok()?)),
        "FNA" => {
            let (line, (count, name)) = (*function_lines.get(&Function::Index(first))?, rest.split_once(',')?);
            add(&mut counts.functions, (line, name.to_owned()), count.parse().ok()?);
        }
        "function" => {
            let (count, name) = rest.split_once(',')?;
            add(&mut counts.functions, (first.parse().ok()?, name.to_owned()), count.parse().ok()?);
        }
        _ => {}
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn functions_are_read_in_the_forms_of_every_version() {
        for form in [
            "FN:3,f<a, b>\nFN:9,g\nFNDA:2,f<a, b>",
            "FN:3,7,f<a, b>\nFN:9,9,g\nFNDA:2,f<a, b>\nFNDA:0,g",
            "FNL:0,3,7\nFNA:0,2,f<a, b>\nFNL:1,9\nFNA:1,0,g",
        ] {
            let written = from_tagged_lines(&format!("SF:a\n{form}\n")).unwrap()[0].1.to_lcov("a");
            assert!(written.contains("FN:3,f<a, b>\nFN:9,g\nFNDA:2,f<a, b>\nFNDA:0,g\nFNF:2\nFNH:1\n"), "{written}");
        }
        assert!(from_tagged_lines("SF:a\nFNL:0,3\nSF:b\nFNA:0,1,f\n").is_err());
    }

    #[test]
    fn the_three_formats_agree_and_add_up() {
        let gcc = r#"{"files": [{"file": "a.c", "functions": [{"name": "f", "start_line": 1, "execution_count": 1}],
            "lines": [{"line_number": 2, "count": 1, "branches": [{"count": 1, "throw": false},
            {"count": 0, "throw": true}, {"count": 0, "throw": false}]}, {"line_number": 3, "count": 0, "branches": []}]}]}"#;
        let clang = "file:a.c\nfunction:1,1,f\nlcount:2,1\nbranch:2,taken\nbranch:2,nottaken\nlcount:3,0\n";
        let mut records = from_gcov_json(gcc).unwrap();
        assert_eq!(from_tagged_lines(clang).unwrap(), records);
        assert_eq!(from_tagged_lines(&records[0].1.to_lcov("a.c")).unwrap(), records);
        records[0].1.merge(from_tagged_lines("SF:a.c\nDA:2,4\nDA:3,1\n").unwrap().remove(0).1);
        assert!(records[0].1.to_lcov("a.c").contains("DA:2,5\nDA:3,1\nLF:2\nLH:2\n"));
        assert!(from_tagged_lines("SF:a.c\nDA:x,1\n").is_err());
    }
}
