//! Getting a file that is known by its content: from an earlier fetch, from a distdir or from a URL.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::time::{Duration, Instant};

use gix_hash::ObjectId;
use sha2::{Digest as _, Sha256, Sha512};
use url::Url;

use super::description::{Distfile, KnownBy};
use super::http::{Download, DownloadError, Retry};
use super::locations::shown;
use super::pin::PinnedFile;
use super::{Failure, Fault, Job, Result, http};
use tenon_base::text::{counted, quoted, size};
use tenon_store::{Area, Blobs, Digest, Hasher, IoContext, Kind, Object};

const MAX_BYTES: u64 = 8 << 30;
const REPORT_EVERY: Duration = Duration::from_secs(3);
/// How often a URL is tried whose server fails for a passing cause.
const ATTEMPTS: u32 = 4;
/// The pause after the first attempt. Each further one is three times as long.
const FIRST_PAUSE: Duration = Duration::from_millis(300);
/// A server that asks for a longer pause than this is given up.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The file as a blob of the store of fetched content, where it has just been checked.
pub fn obtain(job: &Job, file: &Distfile) -> Result<Object> {
    let (cache, options, id) = (&job.context.cache, &job.context.options, file.content.value);
    let key = key(&id, file.known_by);
    let _lock = cache.lock(&id, job);
    if let Some(object) = cache.object(&key)
        && cache.fetched.copy(&object, &mut io::sink(), Path::new("")).is_ok()
    {
        return Ok(object);
    }
    let in_distdirs = options.distdirs.iter().map(|folder| folder.join(file.name)).filter(|path| path.is_file());
    let mut origins: Vec<_> = in_distdirs.map(Origin::Distdir).collect();
    let mut urls = job.context.locations()?.order(&file.urls);
    urls.retain(|url| !options.offline || Url::parse(url).is_ok_and(|url| url.scheme() == "file"));
    origins.extend(urls.iter().map(|url| Origin::Url(url)));
    let mut failure = match urls[..] {
        [] => job.not_fetched(file.name),
        _ => Failure::environment(format!("cannot fetch {} for repository {}", file.name, quoted(job.name))),
    };
    let scratch = cache.scratch_folder()?;
    let copy = scratch.path().join("download");
    for origin in origins {
        // A copy is checked, and not the original, which might change meanwhile.
        let checked = match receive_with_retries(job, &origin, &copy)? {
            Ok(()) => check(&copy, file, &origin)?,
            Err(why) => Err(Failure::environment(why)),
        };
        match checked {
            Ok(object) => {
                cache.main.publish(&copy, &cache.fetched.path(Area::Blobs, &object.digest), object.size())?;
                cache.remember_object(&key, &object)?;
                return Ok(object);
            }
            // The content is right and the checksum is not, so no mirror can do better.
            Err(wrong) if wrong.fault == Fault::Description => return Err(wrong),
            Err(why) => failure = failure.with(|error| error.note(format!("{origin}: {}", why.diagnostic.message))),
        }
    }
    Err(failure.with(|error| error.at(file.content.place)))
}

fn key(id: &ObjectId, known_by: KnownBy) -> Digest {
    let purpose = if known_by == KnownBy::GitBlobId { "distfile 1" } else { "distfile by SHA-256 1" };
    Hasher::new(purpose).bytes(id.as_slice()).finish()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Downloads whatever `url` gives now, and keeps it under its git blob id.
pub fn pin(job: &Job, url: &str) -> Result<PinnedFile> {
    let (cache, origin) = (&job.context.cache, Origin::Url(tenon_base::Sym::new(url).as_str()));
    if job.context.options.offline && !url.starts_with("file:") {
        return Err(job.not_fetched(&origin.to_string()));
    }
    let scratch = cache.scratch_folder()?;
    let copy = scratch.path().join("download");
    receive_with_retries(job, &origin, &copy)?
        .map_err(|why| Failure::environment(format!("cannot fetch {origin}: {why}")))?;
    let (mut own, mut sha256) = (blake3::Hasher::new(), Sha256::new());
    let id = blob_id(&copy, &ObjectId::null(gix_hash::Kind::Sha1), &mut |bytes| {
        own.update(bytes);
        sha256.update(bytes);
    })?;
    let object = Object::new(own.finalize().into(), own.count(), Kind::File);
    cache.main.publish(&copy, &cache.fetched.path(Area::Blobs, &object.digest), object.size())?;
    cache.remember_object(&key(&id, KnownBy::GitBlobId), &object)?;
    Ok(PinnedFile { git_blob: id.to_string(), sha256: hex(&sha256.finalize()) })
}

/// The page that `url` gives now.
pub fn text(job: &Job, url: &str) -> Result<String> {
    let origin = Origin::Url(tenon_base::Sym::new(url).as_str());
    if job.context.options.offline && !url.starts_with("file:") {
        return Err(job.not_fetched(&origin.to_string()));
    }
    let scratch = job.context.cache.scratch_folder()?;
    let copy = scratch.path().join("page");
    receive_with_retries(job, &origin, &copy)?
        .map_err(|why| Failure::environment(format!("cannot fetch {origin}: {why}")))?;
    Ok(fs::read_to_string(&copy).cannot("read", url)?)
}

/// Puts a copy of the file into `distdir`.
pub fn export(job: &Job, file: &Distfile, distdir: &Path) -> Result<()> {
    let (object, path) = (obtain(job, file)?, distdir.join(file.name));
    let readable = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    let mut copy = tempfile::Builder::new().permissions(readable).tempfile_in(distdir).cannot("write", &path)?;
    job.context.cache.fetched.copy(&object, &mut copy, &path)?;
    copy.persist(&path).cannot("write", &path)?;
    Ok(())
}

enum Origin {
    Distdir(std::path::PathBuf),
    Url(&'static str),
}

impl std::fmt::Display for Origin {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Origin::Distdir(path) => path.display().fmt(f),
            Origin::Url(url) => shown(url).fmt(f),
        }
    }
}

impl Origin {
    fn open(&self, job: &Job) -> std::result::Result<Download, DownloadError> {
        let url = match self {
            Origin::Distdir(path) => return open_file(path),
            Origin::Url(url) => Url::parse(url).map_err(|cause| {
                DownloadError::permanent(format!("not a URL: {cause}; a file of this machine is file:///PATH"))
            })?,
        };
        job.report(&format!("fetching {self}"));
        if url.scheme() != "file" {
            return http::get(&url, &job.context.options.environment);
        }
        // In a path, `?` and `#` are characters like any other, and a host is the first folder of a relative path.
        let path = percent_encoding::percent_decode_str(&url[url::Position::BeforeHost..]).collect();
        open_file(Path::new(&OsString::from_vec(path)))
    }
}

fn open_file(path: &Path) -> std::result::Result<Download, DownloadError> {
    let unreadable = |cause: io::Error| DownloadError::permanent(cause.to_string());
    let stat = fs::metadata(path).map_err(unreadable)?;
    if !stat.is_file() {
        return Err(DownloadError::permanent("not a regular file"));
    }
    Ok(Download { body: Box::new(File::open(path).map_err(unreadable)?), length: Some(stat.len()) })
}

/// Copies what `origin` gives to `path`. The inner error is the origin's fault, and the next origin may do better.
fn receive_with_retries(job: &Job, origin: &Origin, path: &Path) -> Result<std::result::Result<(), String>> {
    let mut attempts = 0;
    loop {
        let Err(DownloadError { message, retry }) = receive(job, origin, path)? else { return Ok(Ok(())) };
        attempts += 1;
        let asked = match retry {
            Retry::After(asked) if asked > LONGEST_PAUSE => {
                return Ok(Err(format!("{message}, and asks for a pause of {} s", asked.as_secs())));
            }
            Retry::After(asked) if attempts < ATTEMPTS => asked,
            _ if attempts == 1 => return Ok(Err(message)),
            _ => return Ok(Err(format!("{message} (after {})", counted(attempts as usize, "attempt")))),
        };
        // The random part keeps machines that failed together from coming back together.
        let pause = (FIRST_PAUSE * 3u32.pow(attempts - 1)).mul_f64(1.0 + fastrand::f64() / 2.0).max(asked);
        job.report(&format!("{message}; trying again in {:.1} s", pause.as_secs_f64()));
        std::thread::sleep(pause);
    }
}

/// Makes one attempt at copying what `origin` gives to `path`.
fn receive(job: &Job, origin: &Origin, path: &Path) -> Result<std::result::Result<(), DownloadError>> {
    let Download { body: mut from, length: promised } = match origin.open(job) {
        Ok(download) => download,
        Err(error) => return Ok(Err(error)),
    };
    let mut to = File::create(path).cannot("create", path)?;
    let (mut buffer, mut received, mut reported) = (vec![0; 128 << 10], 0, Instant::now());
    loop {
        if promised.unwrap_or(0).max(received) > MAX_BYTES {
            let message = format!("the file is larger than the limit of {} GiB", MAX_BYTES >> 30);
            return Ok(Err(DownloadError::permanent(message)));
        }
        let count = match from.read(&mut buffer) {
            Ok(0) => return Ok(Ok(())),
            Ok(count) => count,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => continue,
            Err(cause) => {
                let message = format!("the transfer broke off after {}: {cause}", size(received));
                return Ok(Err(DownloadError { message, retry: Retry::SOON }));
            }
        };
        to.write_all(&buffer[..count]).cannot("write", path)?;
        received += count as u64;
        if reported.elapsed() > REPORT_EVERY {
            let total = promised.map(|total| format!(" of {}", size(total))).unwrap_or_default();
            job.report(&format!("{}{total} fetched", size(received)));
            reported = Instant::now();
        }
    }
}

/// Compares the file at `path` with its description. As for just-mr, further checksums apply only to a
/// download.
fn check(path: &Path, file: &Distfile, origin: &Origin) -> Result<Result<Object>> {
    let downloaded = matches!(origin, Origin::Url(_));
    let mut own = blake3::Hasher::new();
    let mut sha256 = file.sha256.filter(|_| downloaded || file.known_by == KnownBy::Sha256).map(|_| Sha256::new());
    let mut sha512 = file.sha512.filter(|_| downloaded).map(|_| Sha512::new());
    let id = blob_id(path, &file.content.value, &mut |bytes| {
        own.update(bytes);
        sha256.iter_mut().for_each(|hasher| hasher.update(bytes));
        sha512.iter_mut().for_each(|hasher| hasher.update(bytes));
    })?;
    let blob = (file.known_by == KnownBy::GitBlobId).then(|| id.to_string());
    let sums = [
        ("content", Some((file.content.value.to_string(), file.content.place)), blob),
        ("sha256", file.sha256.map(|sum| (sum.value.to_owned(), sum.place)), sha256.map(|sum| hex(&sum.finalize()))),
        ("sha512", file.sha512.map(|sum| (sum.value.to_owned(), sum.place)), sha512.map(|sum| hex(&sum.finalize()))),
    ];
    let differences: Vec<_> = sums
        .into_iter()
        .filter_map(|(field, expected, found)| Some((field, expected?, found?)))
        .filter(|(_, (expected, _), found)| !expected.eq_ignore_ascii_case(found))
        .map(|(field, (expected, place), found)| {
            (format!("{field} differs: expected {expected}, found {found}"), place)
        })
        .collect();
    let Some((_, place)) = differences.first() else {
        return Ok(Ok(Object::new(own.finalize().into(), own.count(), Kind::File)));
    };
    let message = differences.iter().map(|(text, _)| text.as_str()).collect::<Vec<_>>().join("; ");
    let naming_field = if file.known_by == KnownBy::GitBlobId { "content" } else { "sha256" };
    let is_the_right_file = !differences.iter().any(|(text, _)| text.starts_with(naming_field));
    Ok(Err(match is_the_right_file {
        true => Failure::bad(format!("{}: {message}", file.name)).with(|error| error.at(*place)),
        false => Failure::environment(message),
    }))
}

/// The id, of the same kind as `like`, that git gives the file at `path`. `also` sees the bytes.
pub fn blob_id(path: &Path, like: &ObjectId, also: &mut dyn FnMut(&[u8])) -> Result<ObjectId> {
    let file = File::open(path).cannot("read", path)?;
    let mut hasher = gix_hash::hasher(like.kind());
    hasher.update(format!("blob {}\0", file.metadata().cannot("read", path)?.len()).as_bytes());
    let mut file = BufReader::with_capacity(128 << 10, file);
    while let bytes @ [_, ..] = file.fill_buf().cannot("read", path)? {
        hasher.update(bytes);
        also(bytes);
        let count = bytes.len();
        file.consume(count);
    }
    hasher.try_finalize().map_err(|cause| Failure::bad(cause.to_string()))
}
