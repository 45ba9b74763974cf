//! Finding a description of repositories in just-mr's format, and setting it up.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;

use crate::cli::args::lens::Lens;
use crate::fetch::{Failure, Options, Say, Setup, is_description};
use crate::repo::Config;
use crate::store::{IoContext, Store};
use crate::syntax::{self, Diagnostic, Json};

/// In the workspace, in just-mr's order.
pub const USUAL_PLACES: [&str; 2] = ["repos.json", "etc/repos.json"];

#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Repositories")]
pub struct SetupArgs {
    /// Set up the repositories that FILE describes, in just-mr's format [default: repos.json or etc/repos.json]
    #[arg(long, value_name = "FILE")]
    pub repos: Option<PathBuf>,
    /// Do not look for repos.json
    #[arg(long, conflicts_with = "repos")]
    pub no_repos: bool,
    /// Fail rather than use the network to fetch a repository
    #[arg(long)]
    pub offline: bool,
    /// Look for archives in DIR before downloading them; may be repeated
    #[arg(long, value_name = "DIR")]
    pub distdir: Vec<PathBuf>,
    #[arg(skip)]
    pub lens: Lens,
}

/// The configuration that the workspace's description stands for, if it has one, with all that it needs fetched.
pub fn discover(
    args: &SetupArgs,
    workspace: Option<&Path>,
    main: Option<&str>,
    store: &Arc<Store>,
    say: Say,
) -> Result<Option<Config>, Failure> {
    let all = matches!(args.lens, Lens::AtHand);
    prepare(args, workspace, main, all, store)?.map(|setup| args.lens.config(setup, say)).transpose()
}

/// Reads the description, if there is one. `all` takes in repositories that the main one does not reach.
pub fn prepare(
    args: &SetupArgs,
    workspace: Option<&Path>,
    main: Option<&str>,
    all: bool,
    store: &Arc<Store>,
) -> Result<Option<Setup>, Failure> {
    let absolute = |path: &Path| std::path::absolute(path).cannot("resolve", path);
    let json = match (&args.repos, workspace) {
        (Some(path), _) => {
            let bytes =
                args.lens.read(path).cannot("read", path).map_err(|error| Diagnostic::error(error.to_string()))?;
            syntax::parse(path.display().to_string(), bytes)?.root
        }
        (None, Some(workspace)) if !args.no_repos => match find(workspace, &args.lens)? {
            Some(json) => json,
            None => return Ok(None),
        },
        _ => return Ok(None),
    };
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    let mut distdirs = args.distdir.iter().map(|folder| absolute(folder)).collect::<Result<Vec<_>, _>>()?;
    distdirs.extend(home.as_ref().map(|home| home.join(".distfiles")));
    let options = Options {
        // As for just-mr, the paths in a file that is named on the command line start at the working folder.
        base: absolute(workspace.filter(|_| args.repos.is_none()).unwrap_or(Path::new(".")))?,
        offline: args.offline,
        distdirs,
        locations: home.map(|home| home.join(".just-local.json")),
        environment: std::env::vars_os().collect(),
    };
    Setup::new(&json, main, all, options, store).map(Some)
}

/// The first file in the usual places that is in just-mr's format.
fn find(workspace: &Path, lens: &Lens) -> Result<Option<Json>, Failure> {
    for name in USUAL_PLACES {
        let path = workspace.join(name);
        if !lens.has_file(&path) {
            continue;
        }
        let bytes = lens.read(&path).cannot("read", &path)?;
        match syntax::parse(name, bytes.clone()) {
            Ok(document) if is_description(&document.root) => return Ok(Some(document.root)),
            // A slip in a description must not turn it off in silence, but a file with another purpose is left alone.
            Err(error) if String::from_utf8_lossy(&bytes).replace('\0', "").contains("\"repository\"") => {
                return Err(error.note("--no-repos builds without this file").into());
            }
            _ => {}
        }
    }
    Ok(None)
}
