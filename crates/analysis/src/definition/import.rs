//! Reading an action graph in the format of `just-graph-file(5)`.

use std::path::Path;
use std::sync::Arc;

use foldhash::HashMap;

use super::{Action, Artifact, Definition, Flattener, Inputs, Origin, Pattern, Recipe, SourceFile, stage};
use crate::Plan;
use tenon_base::text::{quoted, shorten};
use tenon_base::{Sym, leak, path, sym};
use tenon_expr::{Map, Value, exceeded};
use tenon_repo::{Entry, Repositories, Role};
use tenon_store::{Digest, Kind, Object, Store};
use tenon_syntax::{Diagnostic, Json};

type Result<T> = std::result::Result<T, Diagnostic>;

/// The longest chain of definitions that refer to one another. They are read by recursion, so this bounds the stack.
const MAX_CHAIN: usize = 50_000;

/// Makes the graph that builds the stage `wanted` from the definitions in `file`.
///
/// A known artifact is looked for among the file's blobs, by tenon's id or git's, then in the store, and then in the
/// git repository `git`.
pub fn import(
    file: &Json,
    wanted: &Json,
    repositories: &Repositories,
    store: &Arc<Store>,
    git: Option<&Path>,
) -> Result<Plan> {
    file.as_object().ok_or_else(|| file.must_be("an action graph", "a map"))?;
    let mut reader =
        Reader { repositories, store, git, blobs: HashMap::default(), nodes: HashMap::default(), depth: 0 };
    for text in file.strings_at("blobs")? {
        let ids =
            tenon_repo::git_blob_ids(text.as_bytes()).into_iter().chain([Digest::of(text.as_bytes()).to_string()]);
        reader.blobs.extend(ids.map(|id| (id, text)));
    }
    for section in [Section::Actions, Section::Trees, Section::Overlays] {
        let members = file.members_at(section.key())?.into_iter();
        reader.nodes.extend(members.map(|member| ((section, member.key), Node::Unread(&member.value))));
    }
    let stage = reader.stage(wanted)?;
    let mut flattener = Flattener::new();
    flattener.request(origin("the graph's artifacts".to_owned()), "null", [&stage, &Map::default()], &[])?;
    let (graph, survey) = flattener.finish([], &repositories.observations(), Vec::new(), &[])?;
    Ok(Plan { graph, survey, exports: Vec::new() })
}

fn origin(label: String) -> &'static Origin {
    leak(Origin { label, rule: String::new(), config: Map::default(), folder: None, module: sym!("") })
}

/// One of the file's maps from ids to definitions.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Section {
    Actions,
    Trees,
    Overlays,
}

impl Section {
    fn key(self) -> &'static str {
        match self {
            Section::Actions => "actions",
            Section::Trees => "trees",
            Section::Overlays => "tree_overlays",
        }
    }
}

/// One definition of the file. It is read when an artifact first refers to it.
#[derive(Clone)]
enum Node<'a> {
    Unread(&'a Json),
    /// Its inputs are being read, so a reference to it now is a cycle.
    BeingRead,
    /// What it makes: an action's outputs by path, or a tree under the empty path.
    Read(Map),
}

struct Reader<'a> {
    repositories: &'a Repositories,
    store: &'a Arc<Store>,
    git: Option<&'a Path>,
    /// The file's blobs, by each of their ids.
    blobs: HashMap<String, Sym>,
    nodes: HashMap<(Section, Sym), Node<'a>>,
    /// How many definitions are being read.
    depth: usize,
}

fn text_at(json: &Json, key: &str) -> Result<Sym> {
    json.get(key)
        .and_then(Json::as_sym)
        .ok_or_else(|| json.must_be("this", &format!("a map with the string {}", quoted(key))))
}

fn strings_by_name(json: &Json, key: &str) -> Result<Map> {
    let entry = |member: &tenon_syntax::Member| match member.value.as_sym() {
        Some(text) => Ok((member.key, text.into())),
        None => Err(member.value.must_be(&format!("an entry of {}", quoted(key)), "a string")),
    };
    json.members_at(key)?.into_iter().map(entry).collect()
}

impl Reader<'_> {
    fn stage(&mut self, json: &Json) -> Result<Map> {
        let members = json.as_object().ok_or_else(|| json.must_be("a stage", "a map from paths to artifacts"))?;
        let map = members
            .iter()
            .map(|member| Ok((member.key, self.artifact(&member.value)?.into())))
            .collect::<Result<_>>()?;
        stage::normalise(&map).map_err(|problem| Diagnostic::error(format!("this stage {problem}")).at(json.place))
    }

    fn artifact(&mut self, json: &Json) -> Result<Artifact> {
        let data = json.get("data").ok_or_else(|| json.must_be("an artifact", "a map with \"type\" and \"data\""))?;
        let (section, path) = match text_at(json, "type")?.as_str() {
            "LOCAL" => return self.source(data).map_err(|error| error.at(data.place)),
            "KNOWN" => return self.known(data).map_err(|error| error.at(data.place)),
            "ACTION" => (Section::Actions, text_at(data, "path")?.normalised()),
            "TREE" => (Section::Trees, sym!("")),
            "TREE_OVERLAY" => (Section::Overlays, sym!("")),
            _ => return Err(json.must_be("an artifact", "of type LOCAL, KNOWN, ACTION, TREE or TREE_OVERLAY")),
        };
        let made = self.node(section, text_at(data, "id")?).map_err(|error| error.at(data.place))?;
        let lacking = || Diagnostic::error(format!("the action has no output {}", quoted(&path))).at(data.place);
        made.get(path).and_then(Artifact::of).ok_or_else(lacking)
    }

    fn source(&self, data: &Json) -> Result<Artifact> {
        let (repository, path) = (text_at(data, "repository")?, text_at(data, "path")?.normalised());
        if path::leaves_root(&path) {
            return Err(Diagnostic::error(format!("the source {} is outside its repository", quoted(&path))));
        }
        let root = self.repositories.root(repository, Role::Sources)?;
        match (root.source(&path).map_err(|error| Diagnostic::error(error.to_string()))?, root.folder()) {
            (Entry::Known(object), _) => Ok(Artifact::known(object)),
            (Entry::Local(stat), Some(folder)) => {
                Ok(Artifact::new(Definition::Source(SourceFile { repository, path, folder, stat })))
            }
            _ => Err(Diagnostic::error(format!("there is no source file {}", root.display(&path)))),
        }
    }

    fn known(&self, data: &Json) -> Result<Artifact> {
        let (id, kind) = (text_at(data, "id")?, Kind::from_letter(&text_at(data, "file_type")?));
        let kind = kind.ok_or_else(|| data.must_be("a known artifact", "of \"file_type\" f, x, l or t"))?;
        if let Some(text) = self.blobs.get(&*id).filter(|_| kind != Kind::Tree) {
            return Ok(Artifact::blob((*text).into(), kind));
        }
        let stored =
            Digest::from_hex(&id).and_then(|digest| Some(Object::new(digest, self.store.size_of(&digest)?, kind)));
        match (stored, self.git) {
            (Some(object), _) => Ok(Artifact::known(object)),
            (None, Some(git)) => tenon_repo::import_git_object(git, &id, kind, self.store)
                .map(Artifact::known)
                .map_err(|error| Diagnostic::error(error.to_string())),
            (None, None) => Err(Diagnostic::error(format!("{id} is neither among the \"blobs\" nor in the store"))
                .help("name a git repository that has it with --git-cas".to_owned())),
        }
    }

    /// What the definition `id` makes, as in [`Node::Read`].
    fn node(&mut self, section: Section, id: Sym) -> Result<Map> {
        let json = match self.nodes.insert((section, id), Node::BeingRead) {
            Some(Node::Unread(_)) if self.depth == MAX_CHAIN => {
                return Err(exceeded("this chain of actions", MAX_CHAIN));
            }
            Some(Node::Unread(json)) => json,
            Some(Node::Read(made)) => {
                self.nodes.insert((section, id), Node::Read(made.clone()));
                return Ok(made);
            }
            Some(Node::BeingRead) => return Err(Diagnostic::error(format!("{} depends on itself", quoted(&id)))),
            None => return Err(Diagnostic::error(format!("{} has no entry {}", quoted(section.key()), quoted(&id)))),
        };
        self.depth += 1;
        let made = match section {
            Section::Actions => self.action(id, json)?,
            Section::Trees => Map::single(sym!(""), Artifact::tree(self.stage(json)?).into()),
            Section::Overlays => {
                let layers = json.get("trees").and_then(Json::as_list);
                let layers = layers.ok_or_else(|| json.must_be("an overlay", "a map with the list \"trees\""))?;
                let layers = layers.iter().map(|layer| self.artifact(layer)).collect::<Result<_>>()?;
                let disjoint = json.get("disjoint").is_some_and(|flag| Value::from(flag).is_true());
                Map::single(sym!(""), Artifact::overlay(layers, disjoint, None).into())
            }
        };
        self.depth -= 1;
        self.nodes.insert((section, id), Node::Read(made.clone()));
        Ok(made)
    }

    fn action(&mut self, id: Sym, json: &Json) -> Result<Map> {
        let value = |key| json.get(key).map(Value::from).unwrap_or_default();
        let mut inputs = json.get("input").map(|inputs| self.stage(inputs)).transpose()?.unwrap_or_default();
        let mut recipe = Recipe {
            command: json.strings_at("command")?.into_iter().map(Value::from).collect(),
            env: strings_by_name(json, "env")?,
            cwd: value("cwd").as_sym().unwrap_or(sym!("")),
            files: json.strings_at("output")?,
            folders: json.strings_at("output_dirs")?,
            may_fail: value("may_fail").as_sym(),
            no_cache: value("no_cache").is_true(),
            timeout_scaling: if let Value::Number(factor) = value("timeout scaling") { factor } else { 1.0 },
            properties: strings_by_name(json, "execution properties")?,
        };
        recipe.check().map_err(|problem| Diagnostic::error(problem).at(json.place))?;
        if recipe.lacks_cwd(&inputs) {
            let folder = Map::single(recipe.cwd, Artifact::tree(Map::default()).into());
            inputs = Map::union(vec![&inputs, &folder]);
        }
        let inputs = Inputs::new(&inputs, &mut Pattern::default());
        Ok(Action::new(recipe, inputs, origin(quoted(&shorten(&id, 64))), 0).output_stage())
    }
}
