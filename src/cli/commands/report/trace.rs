//! `--trace`: a build as Chrome trace events, which Perfetto and `chrome://tracing` show.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::json;

use crate::build::Result;
use crate::cli::term::{output, transcript};
use tenon_exec::journal::Visit;
use tenon_graph::Graph;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct TraceArgs {
    /// Write the actions that ran as Chrome trace events; - is stdout
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    trace: Option<PathBuf>,
}

impl TraceArgs {
    pub fn is_given(&self) -> bool {
        self.trace.is_some()
    }

    /// Each job slot is a thread, and each action that ran a complete event.
    pub fn write(&self, graph: &Graph, visits: &[Visit]) -> Result<()> {
        let Some(path) = &self.trace else { return Ok(()) };
        let ran = || visits.iter().filter(|visit| visit.ran());
        let mut lanes: BTreeMap<(Option<&str>, u32), usize> =
            ran().map(|visit| ((visit.server.as_deref(), visit.slot), 0)).collect();
        let mut events =
            vec![json!({"ph": "M", "name": "process_name", "pid": 1, "tid": 0, "args": {"name": "tenon"}})];
        for (((server, slot), thread), number) in lanes.iter_mut().zip(1..) {
            *thread = number;
            let name = format!("{} {}", server.unwrap_or("slot"), slot + 1);
            events.push(json!({"ph": "M", "name": "thread_name", "pid": 1, "tid": number, "args": {"name": name}}));
        }
        let micros = |seconds: f32| (f64::from(seconds) * 1e6) as u64;
        events.extend(ran().map(|visit| {
            let step = graph.step(visit.step);
            let origin = graph.origin(step);
            json!({
                "ph": "X",
                "name": transcript::name(graph, step),
                "cat": graph.text(origin.rule),
                "pid": 1,
                "tid": lanes[&(visit.server.as_deref(), visit.slot)],
                "ts": micros(visit.start),
                "dur": micros(visit.end).saturating_sub(micros(visit.start)),
                "args": {"target": graph.text(origin.label), "exit": visit.exit},
            })
        }));
        output::write(path, &format!("{}\n", json!({"displayTimeUnit": "ms", "traceEvents": events})))
    }
}
