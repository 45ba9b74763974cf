//! Unpacking archives, and refusing those that cannot be a root.

use std::io::{Read, Write};

use serde_json::{Value, json};

use super::{describe, line, user};
use crate::support::{Run, Space};

pub const TARGETS: &str = r#"{"": {"type": "install", "deps": [["TREE", null, "d"]]}}"#;

/// A `.tar.gz` of these paths, taken as they are. Content that starts with `-> ` or `=> ` makes a symlink or hard link.
pub fn tarball(entries: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = tar::Builder::new(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast()));
    for (path, content) in entries {
        let (mut header, mut content) = (tar::Header::new_gnu(), *content);
        header.as_old_mut().name[..path.len()].copy_from_slice(path.as_bytes());
        if let Some((arrow @ ("-> " | "=> "), target)) = content.split_at_checked(3) {
            header.set_entry_type(if arrow == "-> " { tar::EntryType::Symlink } else { tar::EntryType::Link });
            header.set_link_name_literal(target).unwrap();
            content = "";
        }
        header.set_mode(0o644);
        header.set_size(content.len() as u64);
        header.set_cksum();
        archive.append(&header, content.as_bytes()).unwrap();
    }
    archive.into_inner().unwrap().finish().unwrap()
}

/// git's id of the blob.
pub fn content(space: &Space, bytes: &[u8]) -> String {
    line(space.write("../blob", bytes), "git hash-object ../blob")
}

fn install(space: &Space, kind: &str, bytes: &[u8], pragma: Value) -> Run {
    let fetch = format!("file://{}", space.outside("blob").display());
    describe(space, json!({"type": kind, "fetch": fetch, "content": content(space, bytes), "pragma": pragma}));
    space.run(&["install", "-o", "out"])
}

#[test]
fn a_zip_keeps_execute_bits() {
    let Some(space) = user() else { return };
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (path, content, mode) in [("TARGETS", TARGETS, 0o644), ("d/run é", "#!/bin/sh\necho ran", 0o755)] {
        zip.start_file(path, zip::write::SimpleFileOptions::default().unix_permissions(mode)).unwrap();
        zip.write_all(content.as_bytes()).unwrap();
    }
    install(&space, "zip", &zip.finish().unwrap().into_inner(), json!({})).ok();
    assert_eq!(line(&space, "'out/d/run é'"), "ran");
}

#[test]
fn a_tar_in_several_zstd_frames_is_read_whole_and_a_cut_one_is_refused() {
    let Some(space) = user() else { return };
    let mut tar = Vec::new();
    flate2::read::GzDecoder::new(&*tarball(&[("TARGETS", TARGETS), ("d/f", "text")])).read_to_end(&mut tar).unwrap();
    let [first, second] = [&tar[..700], &tar[700..]].map(|part| zstd::bulk::compress(part, 1).unwrap());
    let skippable_frame = [0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 7, 7];
    install(&space, "archive", &[&skippable_frame[..], &first, &second].concat(), json!({})).ok();
    assert_eq!(space.read("out/d/f"), "text");
    let cut = [&first[..], &second[..second.len() / 2]].concat();
    install(&space, "archive", &cut, json!({})).exits(8).says("the archive cannot be read");
}

#[test]
fn pragmas_decide_about_upward_symlinks() {
    let Some(space) = user() else { return };
    let archive =
        tarball(&[("TARGETS", TARGETS), ("f", "text"), ("d/up", "-> ../f"), ("d/hard", "=> f"), ("d/near", "-> hard")]);
    install(&space, "archive", &archive, json!({})).exits(8).says("d/up");
    for (special, listing) in [
        ("ignore", "hard f"),
        ("resolve-partially", "hard f near l up f"),
        ("resolve-completely", "hard f near f up f"),
    ] {
        install(&space, "archive", &archive, json!({"special": special})).ok();
        assert_eq!(line(&space, "find out/d -mindepth 1 -printf '%f %y\\n' | sort | xargs; rm -r out"), listing);
    }
}

#[test]
fn an_entry_that_would_land_outside_is_refused_by_name() {
    let Some(space) = user() else { return };
    let (outside, link) = (space.outside("escaped"), format!("-> {}", space.outside("").display()));
    let cases: [&[(&str, &str)]; 4] = [
        &[("d/../../escaped", "x")],
        &[(outside.to_str().unwrap(), "x")],
        &[("d", &link), ("d/escaped", "x")],
        &[("escaped", "=> ../blob")],
    ];
    for entries in cases {
        install(&space, "archive", &tarball(entries), json!({})).exits(8).says("escaped").says("repository \"dep\"");
        assert!(!outside.exists());
    }
}

#[test]
fn an_archive_past_the_size_limit_is_refused_at_once() {
    let Some(space) = user() else { return };
    let mut header = tar::Header::new_gnu();
    header.set_path("huge").unwrap();
    header.set_mode(0o644);
    header.set_size(17 << 30);
    header.set_cksum();
    install(&space, "archive", &[header.as_bytes(), &[0; 4096][..]].concat(), json!({})).exits(8).says("16");
}
