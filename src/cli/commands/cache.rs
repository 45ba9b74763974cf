//! `tenon cache`.

use std::fmt::Write as _;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde_json::json;

use crate::build::archive::{self, Counts};
use crate::build::{Result, gc};
use crate::cli::args::workspace::StoreArgs;
use crate::cli::term::{log, output};
use tenon_base::lock;
use tenon_base::text::{counted, parse_size, printable, size};
use tenon_exec::uses::{Summary, Uses};
use tenon_store::{Area, Store, disk_usage};

const PROGRESS_TICK: Duration = Duration::from_secs(2);
const DAYS: i64 = 7;
/// The parts of the store, with their names in JSON and for people.
const KINDS: [(&str, &str, &[Area]); 5] = [
    ("blobs", "Outputs and logs", &[Area::Blobs]),
    ("results", "Records of results", &[Area::Actions, Area::Exports]),
    ("graphs", "Graphs and memos", &[Area::Sessions, Area::Journals, Area::Memos]),
    ("repositories", "Fetched repositories", &[Area::Repositories]),
    ("folders", "Folders of tools", &[Area::Lasting, Area::Mirrors]),
];

#[derive(clap::Args)]
#[command(after_help = "Example, for CI:
  tenon cache import cache.tar.zst
  tenon test
  tenon cache export cache.tar.zst --max-size 2G")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write what the builds since the last import have used, as one compressed file
    Export {
        file: PathBuf,
        /// Leave out what saves the least time, so that the file is no larger
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        max_size: Option<u64>,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Merge such a file into the store. One that is absent or damaged costs only hits
    Import {
        file: PathBuf,
        #[command(flatten)]
        store: StoreArgs,
    },
    /// Show the store's size by kind, and the hits of the last days
    Stats {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        store: StoreArgs,
    },
}

/// Shows now and then how far the work is that `verb` names.
fn meter(verb: &str) -> impl Fn(Counts) + Sync {
    let last = Mutex::new(Instant::now());
    move |counts| {
        let mut last = lock(&last);
        if last.elapsed() >= PROGRESS_TICK {
            *last = Instant::now();
            log::progress(&format!("{verb}: {} so far", counted(counts.results, "result")));
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    match &args.command {
        Command::Export { file, max_size, store } => {
            let counts = archive::export(&*store.open()?, file, max_size.unwrap_or(u64::MAX), &meter("Exporting"))?;
            let (results, bytes) = (counted(counts.results, "result"), size(counts.bytes));
            let rest =
                if counts.left_out > 0 { format!("; {} more did not fit", counts.left_out) } else { String::new() };
            log::info(&format!("Exported {results} in {bytes}{rest}"));
        }
        Command::Import { file, store } => {
            let imported = archive::import(&*store.open()?, file, &meter("Importing"))?;
            let (results, name) = (counted(imported.counts.results, "result"), file.to_string_lossy());
            match imported.trouble {
                Some(trouble) => log::warn(&printable(&format!("{name} {trouble}; imported {results}"))),
                // A pipe has no size.
                None if imported.counts.bytes == 0 => log::info(&format!("Imported {results}")),
                None => log::info(&format!("Imported {results} from {}", size(imported.counts.bytes))),
            }
        }
        Command::Stats { json, store } => output::print(&stats(&*store.open()?, *json))?,
    }
    Ok(())
}

fn stats(store: &Store, as_json: bool) -> String {
    let sizes =
        KINDS.map(|(key, name, areas)| (key, name, areas.iter().map(|it| disk_usage(&store.area(*it))).sum::<u64>()));
    let total: u64 = sizes.iter().map(|kind| kind.2).sum();
    let since = gc::now() - DAYS * 86_400 * 1_000_000_000;
    let recent = Vec::from_iter(Uses::read(store).into_iter().map(|uses| uses.summary).filter(|it| it.time > since));
    let count = |of: fn(&Summary) -> u32| recent.iter().map(|summary| of(summary) as usize).sum::<usize>();
    let (hits, ran) = (count(|it| it.hits), count(|it| it.ran));
    let saved = recent.iter().fold(0.0, |sum, summary| sum + summary.seconds_saved);
    if as_json {
        let bytes = serde_json::Value::from_iter(
            sizes.map(|(key, _, bytes)| (key, bytes)).into_iter().chain([("total", total)]),
        );
        let lately = json!({"days": DAYS, "commands": recent.len(), "hits": hits, "ran": ran, "seconds saved": saved});
        return output::pretty(&json!({"folder": store.folder().to_string_lossy(), "bytes": bytes, "lately": lately}));
    }
    let mut text = format!("The store {} has {}:\n", printable(&store.folder().to_string_lossy()), size(total));
    sizes.iter().for_each(|(_, name, bytes)| _ = writeln!(text, "  {name:<22}{:>10}", size(*bytes)));
    let (commands, hits, ran) = (counted(recent.len(), "command"), counted(hits, "cache hit"), counted(ran, "action"));
    text + &format!("In the last {DAYS} days, {commands} ran {ran}, and {hits} saved {saved:.1} s of work.\n")
        + "What was up to date already is not counted.\n"
}
