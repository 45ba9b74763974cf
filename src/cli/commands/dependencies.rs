//! `tenon add` and `tenon update`.

use std::path::PathBuf;

use crate::build::Result;
use crate::build::dependencies::{Addition, Dependencies, Moved, Origin, without_credentials};
use crate::cli::args::values::missing_file;
use crate::cli::args::workspace::RepositoryArgs;
use crate::cli::term::{log, output};
use tenon_base::text::{printable, quoted};
use tenon_fetch::{Coverage, Reference};

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("origin").required(true)), after_help = "Examples:
  tenon add fmt --git https://github.com/fmtlib/fmt --tag 11.0.2
  tenon add zlib --archive https://zlib.net/zlib-1.3.1.tar.gz
  tenon add pypi --python-lock uv.lock")]
pub struct AddArgs {
    /// The name that targets will know it by
    name: String,
    /// Take it from this git repository
    #[arg(long, value_name = "URL", group = "origin")]
    git: Option<String>,
    /// Take it from this archive
    #[arg(long, value_name = "URL", group = "origin")]
    archive: Option<String>,
    /// Take the wheels that this uv.lock, pylock.toml or requirements.txt pins
    #[arg(long, value_name = "FILE", group = "origin", conflicts_with_all = ["tag", "branch", "subdir", "submodules"])]
    python_lock: Option<PathBuf>,
    /// Pin the commit of this tag
    #[arg(long, conflicts_with_all = ["archive", "branch"])]
    tag: Option<String>,
    /// Pin the newest commit of this branch [default: the repository's default branch]
    #[arg(long, conflicts_with = "archive")]
    branch: Option<String>,
    /// Take only this folder of it [default: the top, or an archive's only folder]
    #[arg(long, value_name = "FOLDER")]
    subdir: Option<String>,
    /// Fetch its submodules too
    #[arg(long, conflicts_with = "archive")]
    submodules: bool,
    #[command(flatten)]
    repositories: RepositoryArgs,
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("destination").requires("name")), after_help = "Examples:
  tenon update
  tenon update fmt --tag 11.1.0")]
pub struct UpdateArgs {
    /// The repository whose pin to move [default: every one that comes from git]
    name: Option<String>,
    /// Move it to this tag
    #[arg(long, group = "destination")]
    tag: Option<String>,
    /// Move it to the newest commit of this branch [default: the branch or tag that it has]
    #[arg(long, group = "destination")]
    branch: Option<String>,
    /// Move it to this archive
    #[arg(long, value_name = "URL", group = "destination")]
    archive: Option<String>,
    #[command(flatten)]
    repositories: RepositoryArgs,
}

fn reference<'a>(tag: Option<&'a str>, branch: Option<&'a str>) -> Option<Reference<'a>> {
    tag.map(Reference::Tag).or(branch.map(Reference::Branch))
}

fn tell_of_credentials(url: Option<&String>) {
    if url.is_some_and(|url| without_credentials(url) != *url) {
        log::info(
            "The URL was written without its user and password. Later fetches take them from ~/.netrc, or from git",
        );
    }
}

pub fn add(args: &AddArgs) -> Result<()> {
    let (store, spec) = (args.repositories.store.open()?, args.repositories.spec()?);
    let lock = args.python_lock.as_ref().map(|file| file.canonicalize().map_err(|_| missing_file(file))).transpose()?;
    let top = spec.folder.as_ref().filter(|_| spec.description_file.is_none()).and_then(|top| top.canonicalize().ok());
    let lock =
        lock.as_ref().map(|file| top.and_then(|top| file.strip_prefix(top).ok()).unwrap_or(file).to_string_lossy());
    let origin = match (&args.archive, &lock) {
        (Some(url), _) => Origin::Archive { url },
        (_, Some(path)) => Origin::PythonLock { path },
        _ => Origin::Git {
            url: args.git.as_deref().unwrap_or_default(),
            reference: reference(args.tag.as_deref(), args.branch.as_deref()).unwrap_or(Reference::DefaultBranch),
        },
    };
    let dependencies = Dependencies::open(&spec, &store, &log::progress)?;
    let file = dependencies.file.display().to_string();
    let added = dependencies.add(Addition {
        name: &args.name,
        origin,
        subdir: args.subdir.as_deref(),
        submodules: args.submodules,
    })?;
    log::info(&format!("Added {} to {file}, at {}", quoted(&args.name), printable(&added.pin)));
    tell_of_credentials(args.archive.as_ref().or(args.git.as_ref()));
    if let Some(name) = added.targets_file {
        log::info(&format!("It has no TARGETS file of its own, so describe any targets that you need of it in {name}"));
    }
    // This fetches what it needs in turn. The pin is written, so a failure here is left to the next build.
    let setup = spec.setup(Coverage::ReachedFromMain, &store);
    match setup.and_then(|setup| setup.map(|setup| setup.config(&log::progress)).transpose()) {
        Ok(config) => config.iter().flat_map(|config| &config.conflicts).for_each(|conflict| log::warn(conflict)),
        Err(failure) => log::warn(&failure.diagnostic.body()),
    }
    Ok(())
}

pub fn update(args: &UpdateArgs) -> Result<()> {
    let (store, spec) = (args.repositories.store.open()?, args.repositories.spec()?);
    let reference = reference(args.tag.as_deref(), args.branch.as_deref());
    let all = Dependencies::open(&spec, &store, &log::progress)?.update(
        args.name.as_deref(),
        reference,
        args.archive.as_deref(),
    )?;
    tell_of_credentials(args.archive.as_ref());
    if all.is_empty() {
        log::info("No repository comes from git, so there is no pin to move");
    }
    for Moved { name, .. } in all.iter().filter(|moved| moved.has_hidden_targets) {
        let help = "to use them, remove \"target_root\" and \"target_file_name\" from its entry";
        log::warn(&format!("{} now has TARGETS files of its own\n  = help: {help}", quoted(name)));
    }
    let line = |Moved { name, before, after, .. }: &Moved| {
        let change = if before == after { format!("stays at {before}") } else { format!("{before} -> {after}") };
        format!("{}\n", printable(&format!("{name}: {change}")))
    };
    output::print(&all.iter().map(line).collect::<String>())
}
