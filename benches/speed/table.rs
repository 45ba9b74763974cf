//! Samples by tool, printed as rows of Markdown.

use crate::measure::{Sample, Tool};

#[derive(Clone, Default)]
pub struct Row([Vec<Sample>; 4]);

#[derive(Clone, Copy)]
pub enum Unit {
    Time,
    Memory,
}

impl Unit {
    fn of(self, sample: &Sample) -> f64 {
        match self {
            Unit::Time => sample.seconds,
            Unit::Memory => sample.bytes,
        }
    }
}

pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

/// The order of `tools` in a round. tenon and its baseline swap places, since whichever comes second finds the
/// processor's caches warm.
pub fn order_in_round(tools: &[Tool], round: usize) -> impl Iterator<Item = Tool> {
    let swaps = round % 2 == 1 && tools.contains(&Tool::Baseline);
    tools.iter().map(move |tool| match tool {
        Tool::Tenon if swaps => Tool::Baseline,
        Tool::Baseline if swaps => Tool::Tenon,
        other => *other,
    })
}

impl Row {
    /// The tools take turns, so that a drift of the machine meets them all.
    pub fn measure(tools: &[Tool], rounds: usize, mut sample: impl FnMut(Tool, usize) -> Sample) -> Row {
        let mut row = Row::default();
        for round in 0..rounds {
            order_in_round(tools, round).for_each(|tool| row.add(tool, sample(tool, round)));
        }
        row
    }

    pub fn add(&mut self, tool: Tool, sample: Sample) {
        self.0[tool as usize].push(sample);
    }

    fn sorted(&self, tool: Tool, unit: Unit) -> Vec<f64> {
        let mut values: Vec<f64> = self.0[tool as usize].iter().map(|sample| unit.of(sample)).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self, tool: Tool, unit: Unit) -> Option<f64> {
        median(self.sorted(tool, unit))
    }

    /// The median, with the lowest and the highest.
    pub fn cell(&self, tool: Tool, unit: Unit) -> String {
        let (values, Some(median)) = (self.sorted(tool, unit), self.median(tool, unit)) else { return String::new() };
        let (scale, name) = match unit {
            Unit::Memory => (1e-6, "MB"),
            Unit::Time if median < 1.0 => (1e3, "ms"),
            Unit::Time => (1.0, "s"),
        };
        let digits = if median * scale < 10.0 { 2 } else { usize::from(median * scale < 100.0) };
        let show = |value: f64| format!("{:.digits$}", value * scale);
        let spread = format!(" ({}–{})", show(values[0]), show(values[values.len() - 1]));
        format!("{} {name}{}", show(median), if values.len() > 1 { &spread } else { "" })
    }

    /// tenon's time here, by that of `peer` in `other`, which `name` stands for.
    pub fn ratio(&self, other: &Row, peer: Tool, name: &str) -> String {
        match self
            .median(Tool::Tenon, Unit::Time)
            .zip(other.median(peer, Unit::Time))
            .map(|(ours, theirs)| ours / theirs)
        {
            Some(ratio) if ratio < 0.2 => format!("1/{:.0} of {name}", ratio.recip().floor()),
            Some(ratio) => format!("{ratio:.2} × {name}"),
            None => String::new(),
        }
    }

    /// tenon's figure by the baseline's, if that was measured. It is the median of the rounds' own ratios.
    fn beside_baseline(&self, unit: Unit) -> String {
        let rounds = self.0[Tool::Tenon as usize].iter().zip(&self.0[Tool::Baseline as usize]);
        let Some(ratio) = median(rounds.map(|(ours, theirs)| unit.of(ours) / unit.of(theirs)).collect()) else {
            return String::new();
        };
        format!("{ratio:.2} × the baseline's {}", self.cell(Tool::Baseline, unit))
    }

    pub fn print(&self, name: &str, unit: Unit, remarks: &[String]) {
        let baseline = self.beside_baseline(unit);
        let remarks = remarks.iter().chain([&baseline]).map(String::as_str);
        let remarks: Vec<&str> = remarks.filter(|remark| !remark.is_empty()).collect();
        let [tenon, ninja, just] = [Tool::Tenon, Tool::Ninja, Tool::Just].map(|tool| self.cell(tool, unit));
        line(&[name, &tenon, &ninja, &just, &remarks.join("; ")]);
    }

    /// Prints the times, and tenon's ratio to `peer`.
    pub fn print_against(&self, name: &str, peer: Tool) {
        self.print(
            name,
            Unit::Time,
            &[self.ratio(self, peer, if peer == Tool::Ninja { "Ninja" } else { "justbuild" })],
        );
    }
}

pub fn line(cells: &[&str]) {
    println!("| {} |", cells.join(" | "));
}

pub fn head(cells: &[&str]) {
    println!();
    line(cells);
    line(&vec!["---"; cells.len()]);
}

pub fn usual_head(title: &str) {
    head(&[title, "tenon", "Ninja", "justbuild", "Ratio"]);
}
