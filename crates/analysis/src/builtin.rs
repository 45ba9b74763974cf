//! The built-in rules, apart from `export`.

use super::definer::{Definer, execution_properties, string_map, timeout_scaling};
use super::engine::Progress;
use super::fields::{Fields, Subject};
use super::result::{Dependency, Offer};
use super::{Analysed, Relation, Result, export, rule_test};
use crate::definition::{Artifact, Recipe, stage};
use tenon_base::text::quoted;
use tenon_base::{Sym, lock, sym};
use tenon_expr::{Host, Map, NoHost, Value};
use tenon_repo::Dialect;
use tenon_syntax::{Diagnostic, Place};

pub struct BuiltIn {
    pub name: &'static str,
    pub doc: &'static str,
    /// Each with its description.
    pub fields: &'static [(&'static str, &'static str)],
    pub(super) start: fn(Subject, Fields) -> Result<Progress>,
}

const NAME: (&str, &str) = ("name", "The path at which the result is staged.");
const NAMED_DEPS: (&str, &str) = ("deps", "Targets that \"outs\" and \"runfiles\" may be asked about.");
const LAYERS: (&str, &str) = ("deps", "Targets whose artifacts form the layers, lowest first.");

pub static BUILT_IN: [BuiltIn; 10] = [
    BuiltIn {
        name: "configure",
        doc: "Another target in an amended configuration.",
        fields: &[("target", "The target."), ("config", "A map of the variables to set.")],
        start: configure,
    },
    BuiltIn {
        name: "disjoint_tree_overlay",
        doc: "Trees laid over one another; the build fails if they differ at a common path.",
        fields: &[NAME, LAYERS],
        start: |subject, fields| overlay(subject, fields, true),
    },
    BuiltIn {
        name: "export",
        doc: "Another target in a restricted configuration, cached as a whole if its repository is content-fixed.",
        fields: &[
            ("target", "The target, as a literal name. It must not be tainted."),
            ("flexible_config", "The variables that are passed on."),
            ("fixed_config", "A literal map of variables to set."),
            ("config_doc", "Doc strings of the flexible variables."),
        ],
        start: export::start,
    },
    BuiltIn {
        name: "file_gen",
        doc: "A file with the given content.",
        fields: &[NAME, ("data", "The content."), NAMED_DEPS],
        start: |subject, fields| generated(subject, fields, |definer, data| Ok(definer.blob(data))),
    },
    BuiltIn {
        name: "generic",
        doc: "The outputs of a shell script.",
        fields: &[
            ("deps", "Targets whose runfiles and artifacts are the inputs."),
            ("cmds", "The lines of the script. The first that fails ends it, unless \"sh -c\" is set."),
            ("outs", "The files that it makes."),
            ("out_dirs", "The folders that it makes."),
            ("env", "Its environment, a map of strings. PATH has a default."),
            ("cwd", "The folder that it starts in."),
            ("sh -c", "The command to which the script is appended; by default [\"sh\", \"-ec\"]."),
            ("timeout scaling", "A factor for the action timeout."),
            ("execution properties", "A map of strings for the executor."),
        ],
        start: generic,
    },
    BuiltIn {
        name: "install",
        doc: "Other targets' files, staged anew.",
        fields: &[
            ("deps", "Targets whose runfiles are taken."),
            ("files", "A map from paths to targets that have a single file."),
            ("dirs", "Pairs of a target and the folder for its artifacts and runfiles."),
        ],
        start: install,
    },
    BuiltIn {
        name: rule_test::NAME,
        doc: "A test of what analysis makes of a target. It builds nothing.",
        fields: rule_test::FIELDS,
        start: rule_test::start,
    },
    BuiltIn {
        name: "symlink",
        doc: "A symbolic link that does not point upwards.",
        fields: &[NAME, ("data", "What it points to."), NAMED_DEPS],
        start: |subject, fields| generated(subject, fields, Definer::symlink),
    },
    BuiltIn {
        name: "tree",
        doc: "One tree that holds other targets' runfiles and artifacts.",
        fields: &[NAME, ("deps", "The targets.")],
        start: tree,
    },
    BuiltIn {
        name: "tree_overlay",
        doc: "Trees laid over one another; at a common path the later one wins.",
        fields: &[NAME, LAYERS],
        start: |subject, fields| overlay(subject, fields, false),
    },
];

/// A target whose result is one artifact, staged at the field `name`.
fn single(
    subject: Subject,
    fields: Fields,
    usual_name: &'static str,
    make: impl FnOnce(&Fields, &[Dependency], &Definer) -> Result<Artifact> + Send + 'static,
) -> Result<Progress> {
    subject.after(fields.targets("deps")?, move |dependencies, definer| {
        let name = fields.string("name", &fields.host(dependencies), usual_name)?.as_sym().unwrap_or(sym!(""));
        Ok(Offer::staged(Map::single(name, make(&fields, dependencies, definer)?.into())))
    })
}

fn generated(
    subject: Subject,
    fields: Fields,
    make: fn(&Definer, Value) -> std::result::Result<Artifact, String>,
) -> Result<Progress> {
    single(subject, fields, "out.txt", move |fields, dependencies, definer| {
        let data = fields.string("data", &fields.host(dependencies), "")?;
        make(definer, data).map_err(|problem| Diagnostic::error(problem).at(fields.place("data")))
    })
}

/// The union of `stages`, which come from `dependencies` in order and must not conflict.
fn merge(fields: &Fields, stages: &[Map], dependencies: &[&Dependency]) -> Result<Map> {
    Map::disjoint_union(stages.iter().collect()).map_err(|conflict| {
        let culprits = conflict.values.iter().filter_map(|value| {
            let (_, dependency) =
                stages.iter().zip(dependencies).find(|(stage, _)| stage.get(conflict.key) == Some(value))?;
            Some(format!("{} stages {value} there", fields.analyser.show(dependency.target)))
        });
        culprits.fold(Diagnostic::error(format!("staging conflict at {}", quoted(&conflict.key))), Diagnostic::note)
    })
}

fn tree(subject: Subject, fields: Fields) -> Result<Progress> {
    single(subject, fields, "", |fields, dependencies, definer| {
        let stages: Vec<Map> = dependencies.iter().map(|dependency| dependency.analysed.offer.everything()).collect();
        definer.tree(&merge(fields, &stages, &Vec::from_iter(dependencies))?).map_err(Diagnostic::error)
    })
}

fn overlay(subject: Subject, fields: Fields, disjoint: bool) -> Result<Progress> {
    single(subject, fields, "", move |_, dependencies, definer| {
        definer
            .overlay(dependencies.iter().map(|dependency| &dependency.analysed.offer.artifacts), disjoint)
            .map_err(Diagnostic::error)
    })
}

fn configure(subject: Subject, fields: Fields) -> Result<Progress> {
    let name = fields.get("target", &NoHost, "", |name| Some(name.clone()))?;
    let name = name.ok_or_else(|| Diagnostic::error("a \"configure\" target needs the field \"target\""))?;
    let (target, place) = fields.target(&name, fields.place("target"))?;
    let transition = fields.get("config", &NoHost, "a map", |config| config.as_map().cloned())?.unwrap_or_default();
    let request = subject.request(target, transition, Relation::Declared, Some(place));
    let forward =
        |dependencies| subject.conclude(dependencies, |dependencies, _| Ok(dependencies[0].analysed.offer.clone()));
    Ok(Progress::Needs(vec![request], Box::new(forward)))
}

fn generic(subject: Subject, fields: Fields) -> Result<Progress> {
    subject.after(fields.targets("deps")?, move |dependencies, definer| {
        let offers = || dependencies.iter().map(|dependency| &dependency.analysed.offer);
        let inputs =
            Map::union(offers().map(|offer| &offer.runfiles).chain(offers().map(|offer| &offer.artifacts)).collect());
        stage::check(&inputs)
            .map_err(|problem| Diagnostic::error(format!("the input {problem}")).at(fields.place("deps")))?;
        let recipe = recipe(&fields, &fields.host(dependencies))?;
        let outputs =
            definer.action(recipe, inputs, fields.place("execution properties")).map_err(Diagnostic::error)?;
        stage::check(&outputs).map_err(|problem| Diagnostic::error(format!("the output {problem}")))?;
        Ok(Offer { artifacts: outputs, ..Offer::default() })
    })
}

fn recipe(fields: &Fields, host: &dyn Host) -> Result<Recipe> {
    let paths = |key| Ok::<Vec<Sym>, Diagnostic>(fields.strings(key, host)?.iter().filter_map(Value::as_sym).collect());
    let lines = fields.strings("cmds", host)?;
    if Value::from(lines.clone()).shape().weight > 1 << 22 {
        return Err(tenon_expr::exceeded("the length of this script", "64 MiB").at(fields.place("cmds")));
    }
    let script: String = lines.iter().flat_map(|line| [line.as_str().unwrap_or_default(), "\n"]).collect();
    let words = |value: &Value| if value.is_null() { Some(Vec::new()) } else { Some(value.as_strings()?.to_vec()) };
    let shell = fields.get("sh -c", host, "a list of strings or null", words)?.filter(|shell| !shell.is_empty());
    let env = fields.get("env", host, "a map of strings", string_map)?.unwrap_or_default();
    let shell_flags = if fields.analyser.repositories.config().dialect == Dialect::Tenon { "-ec" } else { "-c" };
    let shell = shell.unwrap_or_else(|| vec!["sh".into(), shell_flags.into()]);
    Ok(Recipe {
        command: shell.into_iter().chain([script.into()]).collect(),
        env,
        cwd: fields.get("cwd", host, "a string", Value::as_sym)?.unwrap_or(sym!("")),
        files: paths("outs")?,
        folders: paths("out_dirs")?,
        may_fail: None,
        no_cache: false,
        timeout_scaling: fields.get("timeout scaling", host, "a number or null", timeout_scaling)?.unwrap_or(1.0),
        properties: fields
            .get("execution properties", host, "a map of strings or null", execution_properties)?
            .unwrap_or_default(),
    })
}

/// Warns of a dependency in `"deps"` of an `install` that has no runfiles. An empty glob is no slip.
fn warn_if_nothing_is_taken(fields: &Fields, dependency: &Dependency, place: Place) {
    let Analysed { offer, tainted, .. } = dependency.analysed;
    let repositories = fields.analyser.repositories;
    // An `install` is also the way to gather tests, which have nothing to install.
    let is_meant = !tainted.is_empty() || !dependency.analysed.is_defined();
    if !offer.runfiles.is_empty() || is_meant || fields.label.repository != repositories.main() {
        return;
    }
    let name = fields.analyser.show(dependency.target);
    let warning =
        Diagnostic::warning(format!("nothing of {name} is installed: \"deps\" takes runfiles, and it has none"));
    let help = "to install its artifacts, put it in \"dirs\" as [TARGET, \".\"], or in \"files\"";
    lock(&fields.analyser.warnings)
        .push(warning.at(place).help((!offer.artifacts.is_empty()).then(|| help.to_owned())));
}

fn install(subject: Subject, fields: Fields) -> Result<Progress> {
    let mut targets = fields.targets("deps")?;
    let (plain, files) = (targets.len(), fields.json.members_at("files")?);
    for file in &files {
        targets.push(fields.target(&fields.evaluate(&file.value, &NoHost)?, file.value.place)?);
    }
    let places = Vec::from_iter(targets[..plain].iter().map(|target| target.1));
    let mut folders = Vec::new();
    for (pair, place) in fields.entries("dirs", "a list of pairs")? {
        let parts =
            pair.as_list().filter(|parts| parts.len() == 2).and_then(|parts| Some((&parts[0], parts[1].as_sym()?)));
        let refuse = || {
            Diagnostic::error(format!("an entry of \"dirs\" must be a pair of a target and a path, but is {pair}"))
                .at(place)
        };
        let (name, folder) = parts.ok_or_else(refuse)?;
        targets.push(fields.target(name, place)?);
        folders.push((folder, place));
    }
    subject.after(targets, move |dependencies, _| {
        let (whole, rest) = dependencies.split_at(plain);
        for (dependency, place) in whole.iter().zip(places) {
            warn_if_nothing_is_taken(&fields, dependency, place);
        }
        let mut stages: Vec<Map> = whole.iter().map(|dependency| dependency.analysed.offer.runfiles.clone()).collect();
        let taken = Map::union(if files.is_empty() { Vec::new() } else { stages.iter().collect() });
        for (file, dependency) in files.iter().zip(rest) {
            let offer = &dependency.analysed.offer;
            let [(_, artifact)] = &**(if offer.artifacts.is_empty() { &offer.runfiles } else { &offer.artifacts })
            else {
                let (target, all) =
                    (fields.analyser.show(dependency.target), Value::strings(offer.everything().keys()));
                return Err(Diagnostic::error(format!(
                    "{target} must have exactly one file to go here, but has {all}"
                ))
                .at(file.value.place));
            };
            if taken.get(file.key).is_some() {
                return Err(Diagnostic::error(format!(
                    "staging conflict at {}, which \"deps\" has too",
                    quoted(&file.key)
                ))
                .at(file.key_place));
            }
            stages.push(Map::single(file.key, artifact.clone()));
        }
        let mut entries = 0;
        for ((folder, place), dependency) in folders.iter().zip(&rest[files.len()..]) {
            let everything = dependency.analysed.offer.everything();
            entries += everything.len();
            stage::check_size(entries).map_err(|problem| Diagnostic::error(format!("the stage {problem}")))?;
            let moved = everything.to_subdir(*folder);
            stages.push(moved.map_err(|conflict| Diagnostic::error(format!("staging {conflict}")).at(*place))?);
        }
        let stage = merge(&fields, &stages, &Vec::from_iter(dependencies))?;
        stage::check(&stage).map_err(|problem| Diagnostic::error(format!("the stage {problem}")))?;
        Ok(Offer::staged(stage))
    })
}
