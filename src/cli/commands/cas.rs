//! `tenon install-cas` and `tenon add-to-cas`.

use std::io::{Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::build::input::absolute;
use crate::build::{Error, Result};
use crate::cli::args::remote::RemoteArgs;
use crate::cli::args::workspace::StoreArgs;
use crate::cli::term::{log, output};
use tenon_base::path;
use tenon_base::text::quoted;
use tenon_store::install::install_object;
use tenon_store::{Blobs, Digest, IoContext, Kind, Object, Special};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  tenon install-cas '[af13...:512:t]' -P include/config.h")]
pub struct InstallArgs {
    /// [HASH:SIZE:TYPE], as a build lists it; only the hash is needed for a file
    #[arg(value_name = "OBJECT_ID")]
    id: String,
    /// Where to put it, rather than print it; in a folder that exists, it is named by its hash
    #[arg(short = 'o', long, value_name = "PATH")]
    output_path: Option<PathBuf>,
    /// Take the object at this path inside the tree
    #[arg(short = 'P', long, value_name = "LOGICAL_PATH")]
    sub_object_path: Option<String>,
    /// Make a tar archive of the tree
    #[arg(long)]
    archive: bool,
    /// Print a tree as it is stored
    #[arg(long)]
    raw_tree: bool,
    /// Keep an object from a server in the local store too
    #[arg(long)]
    remember: bool,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    remote: RemoteArgs,
}

#[derive(clap::Args)]
pub struct AddArgs {
    /// A file, symlink or folder
    path: PathBuf,
    /// If PATH is a symlink, take what it points to
    #[arg(long)]
    follow_symlinks: bool,
    /// For symlinks in a folder: "ignore" them, or resolve the upward ones inside it ("tree-upwards"), all inside it
    /// ("tree-all") or "all"
    #[arg(long, value_name = "STRATEGY")]
    resolve_special: Option<String>,
    #[command(flatten)]
    store: StoreArgs,
    #[command(flatten)]
    remote: RemoteArgs,
}

/// The hash, size and kind in `[HASH:SIZE:TYPE]`. Only a server needs the size.
fn parse_id(id: &str) -> Result<(Digest, Option<u64>, Kind)> {
    let mut parts = id.trim().trim_start_matches('[').trim_end_matches(']').split(':');
    let digest = parts.next().and_then(Digest::from_hex);
    let size = parts.next().and_then(|size| size.parse().ok());
    let kind = parts.next().and_then(|word| Kind::from_letter(word.get(..1)?)).unwrap_or(Kind::File);
    let refuse =
        || Error::environment(format!("{} is not in the store, whose ids have 64 hexadecimal digits", quoted(id)));
    Ok((digest.ok_or_else(refuse)?, size, kind))
}

pub fn install(args: &InstallArgs) -> Result<()> {
    let (store, (digest, size, kind)) = (args.store.open()?, parse_id(&args.id)?);
    let found = match store.size_of(&digest) {
        Some(size) => Some(Object::new(digest, size, kind)),
        None => args.remote.exchange(&store, |remote| remote.receive(digest, size, kind))?,
    };
    let mut object = found.ok_or_else(|| Error::environment(format!("{digest} is not in the store")))?;
    let blobs = &**store;
    if let Some(inner) = &args.sub_object_path {
        let lacking = || Error::environment(format!("there is nothing at {} in {object}", quoted(inner)));
        object = blobs.descend(&object, &path::normalise(inner))?.ok_or_else(lacking)?;
    }
    if args.archive && !object.is_tree() {
        return Err(Error::usage(format!("--archive needs a tree, but {object} is none")));
    }
    blobs.verify(&object)?;
    let Some(path) = &args.output_path else {
        return match (args.archive, args.raw_tree) {
            (true, _) => output::stream(|out| archive(&object, blobs, out, Path::new("stdout"))),
            (_, true) => output::print_object(&object.with_kind(Kind::File), blobs),
            _ => output::print_object(&object, blobs),
        };
    };
    let mut path = absolute(path).cannot("resolve", path)?;
    if path.is_dir() {
        path.push(object.digest.to_string());
    }
    let installed = if args.archive {
        store.put_written(|file, temporary| {
            archive(&object, blobs, &mut std::io::BufWriter::new(file), temporary)?;
            let mut written = std::fs::File::open(temporary).cannot("read", temporary)?;
            tenon_store::copy_hashing(&mut written, temporary, &mut std::io::sink(), temporary)
        })?
    } else {
        object
    };
    install_object(&installed, &path, blobs)?;
    log::info(&format!("Installed {object} as {}", path.display()));
    Ok(())
}

/// Writes the tree as a tar archive whose bytes depend on nothing else.
fn archive(tree: &Object, blobs: &dyn Blobs, out: &mut dyn Write, destination: &Path) -> tenon_store::Result<()> {
    let mut archive = tar::Builder::new(out);
    let mut pending = vec![(PathBuf::new(), *tree)];
    while let Some((path, object)) = pending.pop() {
        let mut header = tar::Header::new_gnu();
        header.set_mode(if object.kind() == Kind::File { 0o444 } else { 0o755 });
        header.set_size(0);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(0);
        match object.kind() {
            Kind::Tree => {
                pending
                    .extend(blobs.tree(&object)?.entries().iter().rev().map(|(name, inner)| (path.join(name), *inner)));
                header.set_entry_type(tar::EntryType::Directory);
                if path.as_os_str().is_empty() { Ok(()) } else { archive.append_data(&mut header, &path, &[][..]) }
            }
            Kind::Symlink => {
                header.set_entry_type(tar::EntryType::Symlink);
                archive.append_link(&mut header, &path, std::ffi::OsString::from_vec(blobs.read(&object)?))
            }
            Kind::File | Kind::Executable => {
                // Only the header comes from the builder, so that the content is never held in memory.
                header.set_size(object.size());
                archive.append_data(&mut header, &path, &[][..]).cannot("write", destination)?;
                blobs.copy(&object, archive.get_mut(), destination)?;
                let padding = object.size().next_multiple_of(512) - object.size();
                std::io::copy(&mut std::io::repeat(0).take(padding), archive.get_mut()).map(drop)
            }
        }
        .cannot("write", destination)?;
    }
    archive.into_inner().and_then(|out| out.flush()).cannot("write", destination)
}

pub fn add(args: &AddArgs) -> Result<()> {
    let store = args.store.open()?;
    let special = match args.resolve_special.as_deref() {
        None => Special::Keep,
        Some("ignore") => Special::Ignore,
        Some("tree-upwards") => Special::ResolveUpwards,
        Some("tree-all") => Special::ResolveInside,
        Some("all") => Special::ResolveAll,
        // justbuild's manual promises this.
        Some(other) => {
            log::warn(&format!("--resolve-special {} is unknown, so symlinks are kept as they are", quoted(other)));
            Special::Keep
        }
    };
    let path = if args.follow_symlinks { args.path.canonicalize() } else { absolute(&args.path) };
    let object = store.put_path(&path.cannot("read", &args.path)?, special)?;
    match args.remote.exchange(&store, |remote| remote.send(&object))? {
        Some(id) => output::print(&format!("{id}\n")),
        None => output::print(&format!("{}\n", object.digest)),
    }
}
