//! The folder in the store that a compilation database points to.
//!
//! A compiler sees its headers staged, not where they lie. So the mirror has a stand-in at each staged name. That of a
//! header is a file that includes the real one, which an editor therefore opens. Anything else is a symlink, to a
//! source or to a copy of what is generated.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use foldhash::HashMap;
use serde_json::{Value as Json, json};

use super::layer::{Files, Layers};
use super::real_folders::RealFolders;
use crate::build::{Built, Result};
use tenon_analysis::definition::{Action, Artifact, Definition, stage};
use tenon_base::{Sym, path};
use tenon_expr::{Map, Value};
use tenon_store::install::overwrite_stage;
use tenon_store::{IoContext, remove_all};

const SOURCE_ENDINGS: [&str; 12] = ["c", "cc", "cpp", "cxx", "c++", "cp", "C", "CPP", "m", "mm", "cu", "S"];
const HEADER_ENDINGS: [&str; 12] = ["h", "hh", "hpp", "hxx", "h++", "H", "cuh", "inc", "inl", "ipp", "tcc", "def"];
/// The flags that name a folder of headers, in the next word or in the rest of their own.
const FOLDER_FLAGS: [&str; 4] = ["-isystem", "-iquote", "-idirafter", "-I"];
/// An include folder with no more files than this is mirrored exactly. A larger one is shared between targets.
const EXACT_FILES: usize = 64;

enum StandIn {
    Link(PathBuf),
    Include(PathBuf),
}

/// What the compiles of one target see.
#[derive(Clone)]
struct View {
    /// Stands for the top folder of the action.
    top: String,
    /// The outermost include folders, with the folders of the mirror that stand for them.
    includes: Vec<(String, String)>,
    /// The folders of the mirror in which a generated header has neighbours.
    beside_generated: BTreeSet<String>,
    /// For each include folder, the real ones that are searched before its mirror.
    real: HashMap<String, Vec<PathBuf>>,
}

impl View {
    /// The path in the mirror for the path `staged` of the action.
    fn locate(&self, staged: &str) -> String {
        let inside = |(folder, own): &(String, String)| Some(path::join(own, within(folder, staged)?));
        self.includes.iter().find_map(inside).unwrap_or_else(|| path::join(&self.top, staged))
    }
}

/// `inner` as seen from `folder`, if it is that folder or lies below it.
fn within<'a>(folder: &str, inner: &'a str) -> Option<&'a str> {
    match folder {
        _ if folder == inner => Some("."),
        "." => Some(inner),
        _ => path::below(folder, inner),
    }
}

fn has_ending(name: &str, endings: &[&str]) -> bool {
    name.rsplit_once('.').is_some_and(|(_, ending)| endings.contains(&ending))
}

/// Adds the files of `artifact`, which is staged as `name`, with trees opened.
fn add_files(name: &str, artifact: Artifact, files: &mut Files) {
    match artifact.definition() {
        Definition::Tree { stage, .. } => {
            stage::entries(stage).for_each(|(inner, artifact)| add_files(&path::join(name, &inner), artifact, files));
        }
        // An editor has its own compiler, which cannot read the build's precompiled headers.
        _ if name.ends_with(".gch") => {}
        _ => files.extend(Some((Sym::new(name), artifact)).filter(|file| file.0.is_plain_path())),
    }
}

/// The words of a response file, as compilers read it.
fn split_response_file(text: &str) -> Vec<String> {
    let mut words = Vec::new();
    let mut word: Option<String> = None;
    let mut quote = None;
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match character {
            '\\' => word.get_or_insert_default().extend(characters.next()),
            _ if quote == Some(character) => quote = None,
            '"' | '\'' if quote.is_none() => {
                word.get_or_insert_default();
                quote = Some(character);
            }
            _ if quote.is_none() && character.is_ascii_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    words
}

/// The command of `action`, with the response files that its rule wrote spelled out.
fn words_of(action: &Action) -> Vec<String> {
    let response_file = |word: &str| {
        let staged = Sym::new(&path::join(&action.cwd, word.strip_prefix('@')?));
        match action.inputs.iter().find(|input| input.0 == staged)?.1.definition() {
            Definition::Known { content: Some(text), .. } => Some(split_response_file(text.as_str()?)),
            _ => None,
        }
    };
    let words = action.command.iter().filter_map(Value::as_str);
    words.flat_map(|word| response_file(word).unwrap_or_else(|| vec![word.to_owned()])).collect()
}

/// If the word at `index` names an include folder: the flag in front of it in that word, and the folder.
fn include_folder(words: &[String], index: usize) -> Option<(&str, &str)> {
    let word = words[index].as_str();
    if index > 0 && FOLDER_FLAGS.contains(&words[index - 1].as_str()) {
        return Some(("", word));
    }
    FOLDER_FLAGS.iter().find_map(|flag| Some((*flag, word.strip_prefix(flag).filter(|rest| !rest.is_empty())?)))
}

/// Its own paths are relative to `folder`.
#[derive(Default)]
pub struct Mirror {
    folder: PathBuf,
    /// The command for each source file. A file that is compiled in several configurations gets the first.
    commands: BTreeMap<PathBuf, Json>,
    /// The views made so far, by a compile's inputs other than the source, and its include folders.
    views: HashMap<(Artifact, Vec<String>), View>,
    layers: Layers,
    real_folders: RealFolders,
    folders: BTreeSet<String>,
    stand_ins: BTreeMap<String, StandIn>,
    generated: BTreeMap<String, Artifact>,
}

impl Mirror {
    pub fn new(folder: PathBuf) -> Mirror {
        Mirror { folder, ..Mirror::default() }
    }

    pub fn commands(&self) -> &BTreeMap<PathBuf, Json> {
        &self.commands
    }

    /// The stage of what has to be built.
    pub fn generated(&self) -> Map {
        self.generated.iter().map(|(path, artifact)| (Sym::new(path), (*artifact).into())).collect()
    }

    /// The real path that stands for `artifact`, which is staged as `name`.
    fn place(&mut self, name: &str, artifact: Artifact) -> PathBuf {
        let id = artifact.id().to_string();
        let own = match artifact.definition() {
            Definition::Source(source) => return source.folder.path().join(&*source.path),
            Definition::Tree { .. } => {
                let own = id[..16].to_owned();
                if self.folders.insert(own.clone()) {
                    let mut files = Files::new();
                    add_files(".", artifact, &mut files);
                    files.into_iter().for_each(|(name, file)| self.link(&own, &name, file));
                }
                own
            }
            _ => {
                let own = path::join(&id[..16], path::basename(name));
                self.generated.insert(own.clone(), artifact);
                own
            }
        };
        self.folder.join(own)
    }

    fn link(&mut self, folder: &str, name: &str, artifact: Artifact) {
        let real = self.place(name, artifact);
        self.stand_ins.insert(path::join(folder, name), StandIn::Link(real));
    }

    /// Gives each of `files` a stand-in in `folder`, unless it has one.
    fn lay_out(&mut self, folder: &str, files: &Files) {
        self.folders.insert(folder.to_owned());
        for &(name, file) in files {
            let own = path::join(folder, &name);
            if self.stand_ins.contains_key(&own) {
                continue;
            }
            let real = self.place(&name, file);
            // A header that wraps one of the system uses #include_next, and so has to be found in the folder itself.
            let can_be_included = matches!(file.definition(), Definition::Source(_))
                && (has_ending(&name, &HEADER_ENDINGS) || has_ending(&name, &SOURCE_ENDINGS))
                && real.to_str().is_some_and(|real| !real.contains(['"', '\n']))
                && !(self.layers.hides_system_header(name) && uses_include_next(&real));
            self.stand_ins.insert(own, if can_be_included { StandIn::Include(real) } else { StandIn::Link(real) });
        }
    }

    /// Mirrors `inputs` for a compiler that searches the folders `searched`.
    fn view(&mut self, inputs: &Map, searched: &[String]) -> View {
        let top = format!("view-{}", self.views.len());
        let mut outermost: Vec<&String> = Vec::new();
        for folder in searched {
            let is_inner = searched.iter().any(|other| other != folder && within(other, folder).is_some());
            if !is_inner && !outermost.contains(&folder) {
                outermost.push(folder);
            }
        }

        let mut contents = vec![Files::new(); outermost.len()];
        for (name, artifact) in stage::entries(inputs).filter(|entry| entry.0.is_plain_path()) {
            let holder =
                outermost.iter().enumerate().find_map(|(at, folder)| Some((at, within(folder, name.as_str())?)));
            match holder {
                Some((at, inner)) => add_files(inner, artifact, &mut contents[at]),
                None if name.ends_with(".gch") => {}
                None => self.link(&top, &name, artifact),
            }
        }

        let files_in = |folder: &String| {
            let holder =
                outermost.iter().zip(&contents).find_map(|(outer, files)| Some((within(outer, folder)?, files)));
            let Some((inner, files)) = holder else { return Files::new() };
            files.iter().filter_map(|(name, file)| Some((Sym::new(within(inner, name.as_str())?), *file))).collect()
        };
        let real = self.real_folders.choose(&Vec::from_iter(searched.iter().map(files_in)), &mut self.layers);
        let real = searched.iter().cloned().zip(real).collect();

        let mut view = View { top, includes: Vec::new(), beside_generated: BTreeSet::new(), real };
        for (at, (folder, files)) in outermost.into_iter().zip(&contents).enumerate() {
            let is_behind_link = Path::new(&path::join(&view.top, folder))
                .ancestors()
                .any(|above| self.stand_ins.contains_key(&*above.to_string_lossy()));
            if is_behind_link {
                continue;
            }
            let own = self.include_folder(&view.top, folder, files, &contents[at + 1..], inputs);
            let generated = files.iter().filter(|file| !matches!(file.1.definition(), Definition::Source(_)));
            let folders = generated.map(|file| path::parent(file.0.as_str())).filter(|folder| !folder.is_empty());
            view.beside_generated.extend(folders.map(|folder| path::join(&own, folder)));
            view.includes.push((folder.clone(), own));
        }
        view
    }

    /// Mirrors the `files` of the include folder `staged`, which is searched before the `later` ones. Returns where.
    fn include_folder(&mut self, top: &str, staged: &str, files: &Files, later: &[Files], inputs: &Map) -> String {
        let exact = path::join(top, staged);
        let whole = inputs.get(Sym::new(staged)).and_then(Artifact::of);
        if let Some(generated) = whole.filter(|whole| !matches!(whole.definition(), Definition::Tree { .. })) {
            self.link(top, staged, generated);
            return exact;
        }
        // Transitive headers come as one tree, and are shared even if they are few, as they repeat from target to target.
        if files.len() <= EXACT_FILES && whole.is_none() || staged == "." {
            self.lay_out(&exact, files);
            return exact;
        }
        let later = Vec::from_iter(later.iter().flatten().map(|file| file.0));
        let shared = format!("layer-{}", self.layers.share(files, &later));
        self.lay_out(&shared, files);
        self.stand_ins.insert(exact, StandIn::Link(self.folder.join(&shared)));
        shared
    }

    /// Takes `action` in if it compiles one source.
    pub fn add(&mut self, action: &Action) {
        let words = words_of(action);
        if !words.iter().any(|word| word == "-c") {
            return;
        }
        let staged = |word: &str| path::join(&action.cwd, word);
        let source = words.iter().enumerate().skip(1).find_map(|(at, word)| {
            let is_source = has_ending(word, &SOURCE_ENDINGS) && words[at - 1] != "-include";
            let name = is_source.then(|| Sym::new(&staged(word)))?;
            Some((at, name, action.inputs.iter().find(|input| input.0 == name)?.1))
        });
        let Some((source_at, source_name, source)) = source else { return };
        let file = self.place(&source_name, source);
        if self.commands.contains_key(&file) {
            return;
        }

        // Without its source, an action has the inputs of the target's other actions, and shares their view.
        let others = action.inputs.iter().filter(|input| input.0 != source_name);
        let others = Map::from_sorted(others.map(|(name, artifact)| (name, artifact.into())).collect());
        let searched = (0..words.len()).filter_map(|index| Some(staged(include_folder(&words, index)?.1)));
        let key = (Artifact::tree(others.clone()), Vec::from_iter(searched.filter(|it| !path::leaves_root(it))));
        let view = self.views.get(&key).cloned().unwrap_or_else(|| self.view(&others, &key.1));
        self.views.insert(key, view.clone());

        let mut mirrored = |folder: &str| {
            if path::leaves_root(&staged(folder)) {
                return folder.to_owned();
            }
            let own = view.locate(&staged(folder));
            let real = self.folder.join(&own).display().to_string();
            self.folders.insert(own);
            real
        };
        let mut arguments = Vec::new();
        for (index, word) in words.iter().enumerate() {
            match include_folder(&words, index) {
                _ if index == source_at => arguments.push(file.display().to_string()),
                Some((flag, folder)) => {
                    for real in view.real.get(&staged(folder)).into_iter().flatten() {
                        arguments.push(format!("{flag}{}", real.display()));
                        // A flag that is a word of its own has been written once, and the next folder needs it again.
                        arguments.extend(flag.is_empty().then(|| words[index - 1].clone()));
                    }
                    arguments.push(format!("{flag}{}", mirrored(folder)));
                }
                None => arguments.push(word.clone()),
            }
        }
        // What is staged beside the source, or beside a header, need not lie beside it.
        let beside = Some(path::parent(&words[source_at])).filter(|folder| !folder.is_empty()).unwrap_or(".");
        arguments.extend(["-iquote".to_owned(), mirrored(beside)]);
        let directory = mirrored(".");
        for folder in &view.beside_generated {
            arguments.extend(["-idirafter".to_owned(), self.folder.join(folder).display().to_string()]);
        }
        let command = json!({"arguments": arguments, "directory": directory, "file": file.display().to_string()});
        self.commands.insert(file, command);
    }

    /// Returns about how many bytes of disk it takes.
    pub fn write(&self, built: &Built) -> Result<u64> {
        let (build, graph) = (built.build, &built.build.graph);
        remove_all(&self.folder).cannot("remove", &self.folder)?;
        let edges = graph.results().filter(|edge| build.is_built(edge.artifact));
        let stage: Vec<_> = edges.map(|edge| (graph.text(edge.path), build.object(edge.artifact))).collect();
        overwrite_stage(&stage, &self.folder, built.materials)?;
        let create = |folder: &Path| fs::create_dir_all(folder).cannot("create", folder);
        for (name, stand_in) in &self.stand_ins {
            let own = self.folder.join(name);
            create(&self.folder.join(path::parent(name)))?;
            match stand_in {
                StandIn::Link(real) => std::os::unix::fs::symlink(real, &own),
                StandIn::Include(real) => fs::write(&own, format!("#include \"{}\"\n", real.display())),
            }
            .cannot("create", &own)?;
        }
        for folder in &self.folders {
            // One that lies behind a link is the link's business, which may lead into the workspace.
            if !Path::new(folder).ancestors().any(|above| self.stand_ins.contains_key(&*above.to_string_lossy())) {
                create(&self.folder.join(folder))?;
            }
        }
        // Installing leaves out a generated folder that is empty.
        for (folder, _) in stage.iter().filter(|entry| entry.1.is_tree()) {
            create(&self.folder.join(folder))?;
        }
        Ok(tenon_store::disk_usage(&self.folder))
    }
}

fn uses_include_next(header: &Path) -> bool {
    fs::read(header).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains("include_next"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_file_is_split_as_compilers_do() {
        assert_eq!(split_response_file("-I a\\ b\n\"\" '-DX=\"1 2\"'\n"), ["-I", "a b", "", "-DX=\"1 2\""]);
    }
}
