//! Putting the shared libraries that a program was built with beside it, where it looks first.

use std::collections::BTreeMap;

use foldhash::HashMap;

use crate::build::{Error, ErrorKind, Result, Targets};
use tenon_analysis::definition::Artifact;
use tenon_analysis::{Analysed, Analyser};
use tenon_base::text::quoted;
use tenon_base::{Sym, path, sym};
use tenon_expr::{Map, Value};

/// Adds to the runfiles of each target the libraries of its programs, also of those that it took from a dependency.
#[expect(clippy::mutable_key_type, reason = "an artifact is hashed and compared by what never changes")]
pub fn beside_programs(analyser: &Analyser, targets: Targets) -> Result<Targets> {
    let mut needs = HashMap::default();
    for target in Analysed::closure(&targets) {
        if let Some(libraries) = provided(target) {
            needs.extend(linked_files(&target.offer.artifacts).map(|(_, file)| (file, libraries)));
        }
    }
    if needs.is_empty() {
        return Ok(targets);
    }
    let complete = |target: &'static Analysed| {
        let offer = &target.offer;
        let (own, mut added) = (Map::union(vec![&offer.runfiles, &offer.artifacts]), BTreeMap::new());
        for (program, file) in linked_files(&own) {
            // Two targets can make one program and give it different libraries, so the target's own word comes first.
            let libraries = provided(target).filter(|_| offer.artifacts.get(program).is_some());
            for (name, library) in libraries.or(needs.get(&file).copied()).into_iter().flat_map(linked_files) {
                let place = Sym::new(&path::join(path::parent(program.as_str()), name.as_str()));
                if own.get(place).is_none() && added.insert(place, library).is_some_and(|other| other != library) {
                    let (label, place) = (analyser.show(target.target), quoted(&place));
                    let message = format!("the programs of {label} need different libraries at {place}");
                    return Err(Error::new(ErrorKind::Analysis, message + "\n  = help: give each a folder of its own"));
                }
            }
        }
        if added.is_empty() {
            return Ok(target);
        }
        let added: Map = added.into_iter().map(|(place, library)| (place, library.into())).collect();
        Ok(target.restaged(offer.artifacts.clone(), Map::union(vec![&added, &offer.runfiles])))
    };
    targets.into_iter().map(complete).collect()
}

/// The shared libraries that the rule of `target` says it needs.
fn provided(target: &'static Analysed) -> Option<&'static Map> {
    target.offer.provides.get(sym!("run-libs")).and_then(Value::as_map).filter(|libraries| !libraries.is_empty())
}

/// The files of `stage` apart from static libraries, which only pass their needs on.
fn linked_files(stage: &Map) -> impl Iterator<Item = (Sym, Artifact)> {
    let files = stage.iter().filter(|(path, _)| ![".a", ".rlib"].iter().any(|ending| path.as_str().ends_with(ending)));
    files.filter_map(|(path, value)| Some((*path, Artifact::of(value)?)))
}
