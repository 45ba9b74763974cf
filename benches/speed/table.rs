//! Samples by tool, printed as rows of Markdown.

use crate::measure::{Sample, Tool};

#[derive(Clone, Default)]
pub struct Row([Vec<Sample>; 3]);

#[derive(Clone, Copy)]
pub enum Unit {
    Time,
    Memory,
}

impl Row {
    /// The tools take turns, so that a drift of the machine meets them all.
    pub fn measure(tools: &[Tool], rounds: usize, mut sample: impl FnMut(Tool, usize) -> Sample) -> Row {
        let mut row = Row::default();
        for round in 0..rounds {
            tools.iter().for_each(|tool| row.add(*tool, sample(*tool, round)));
        }
        row
    }

    pub fn add(&mut self, tool: Tool, sample: Sample) {
        self.0[tool as usize].push(sample);
    }

    fn sorted(&self, tool: Tool, unit: Unit) -> Vec<f64> {
        let value = |sample: &Sample| if matches!(unit, Unit::Time) { sample.seconds } else { sample.bytes };
        let mut values: Vec<f64> = self.0[tool as usize].iter().map(value).collect();
        values.sort_by(f64::total_cmp);
        values
    }

    pub fn median(&self, tool: Tool, unit: Unit) -> Option<f64> {
        let values = self.sorted(tool, unit);
        Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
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

    pub fn print(&self, name: &str, unit: Unit, remarks: &[String]) {
        let remarks: Vec<&str> = remarks.iter().map(String::as_str).filter(|remark| !remark.is_empty()).collect();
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
