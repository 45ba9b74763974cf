//! The custom commands that make sources and headers.

use std::collections::BTreeSet;

use super::model::{Call, Kind};
use super::places::{GENERATED, SOURCE_ROOT};
use super::text::{Definition, reference};
use super::{FILES, Importer};
use tenon_base::path;
use tenon_base::text::{quoted, shell_word};
use tenon_syntax::justlang::quote;

/// The keywords of `add_custom_command`.
const KEYWORDS: [&str; 19] = [
    "OUTPUT",
    "COMMAND",
    "ARGS",
    "MAIN_DEPENDENCY",
    "DEPENDS",
    "BYPRODUCTS",
    "IMPLICIT_DEPENDS",
    "WORKING_DIRECTORY",
    "COMMENT",
    "DEPFILE",
    "JOB_POOL",
    "JOB_SERVER_AWARE",
    "VERBATIM",
    "APPEND",
    "USES_TERMINAL",
    "CODEGEN",
    "COMMAND_EXPAND_LISTS",
    "DEPENDS_EXPLICIT_ONLY",
    "TARGET",
];
/// Words that CMake hands to the shell as they are.
const OPERATORS: [&str; 8] = ["<", ">", ">>", "2>", "2>&1", "|", "&&", "||"];

/// The words after each `keyword` in `call`.
fn clauses<'a>(call: &'a Call, keyword: &str) -> Vec<Vec<&'a str>> {
    let (mut clauses, mut is_inside) = (Vec::<Vec<&str>>::new(), false);
    for argument in &call.args {
        match argument.as_str() {
            "ARGS" => {}
            word if KEYWORDS.contains(&word) => {
                is_inside = word == keyword;
                clauses.extend(is_inside.then(Vec::new));
            }
            // The trace shows a list as one argument.
            list if is_inside => clauses.last_mut().into_iter().for_each(|words| {
                words.extend(list.split(';').filter(|word| !word.is_empty()));
            }),
            _ => {}
        }
    }
    clauses
}

/// The same command without CMake, for `cmake -E NAME`.
fn without_cmake(name: &str) -> Option<&'static [&'static str]> {
    Some(match name {
        "copy" | "copy_if_different" => &["cp"],
        "make_directory" => &["mkdir", "-p"],
        "touch" => &["touch"],
        "echo" => &["echo"],
        "cat" => &["cat"],
        "env" => &["env"],
        "rename" => &["mv"],
        "remove" | "rm" => &["rm", "-f"],
        _ => return None,
    })
}

impl Importer<'_> {
    /// Writes a target for each custom command that makes a file that some target lists.
    pub(super) fn custom_commands(&mut self) {
        let project = self.project;
        let sources = project.targets.iter().flat_map(|target| &target.sources).filter(|source| source.is_generated);
        let wanted = BTreeSet::from_iter(sources.filter_map(|source| self.places.inside(&source.path)));
        // CMake also lists a file `OUTPUT.rule` for each command that it needs on the way.
        let wanted = BTreeSet::from_iter(wanted.iter().map(|file| file.strip_suffix(".rule").unwrap_or(file)));
        let mut commands = Vec::new();
        for call in &project.custom_commands {
            let place = self.places.own_call([(call.file.as_str(), call.line)].into_iter());
            if let Some(target) = clauses(call, "TARGET").concat().first() {
                self.leave_out(place, format!("a command that runs when {} is built", quoted(target)));
            } else if let Some((folder, outputs)) = self.outputs_of(call, &wanted) {
                self.makers.extend(outputs.iter().map(|output| (output.clone(), format!("make {}", outputs[0]))));
                commands.push((call, place, folder, outputs));
            }
        }
        for (call, place, folder, outputs) in commands {
            match self.generic(call, &folder, &outputs) {
                Ok(definition) => self.definitions.push(definition),
                Err(why) => {
                    self.leave_out(place, format!("the command that makes {}, as {why}", outputs[0]));
                    self.makers.retain(|output, _| !outputs.contains(output));
                }
            }
        }
    }

    /// The build folder of the `CMakeLists.txt` that made `call`, and its outputs, if one of them is `wanted`.
    fn outputs_of(&self, call: &Call, wanted: &BTreeSet<&str>) -> Option<(String, Vec<String>)> {
        let outputs = clauses(call, "OUTPUT").concat();
        // The trace does not name the folder. That of the calling file, or one above it, fits nearly always.
        let file = self.places.inside(&call.file).unwrap_or_default();
        let above = file.rmatch_indices('/').map(|(end, _)| path::join(GENERATED, &file[..end]));
        let by_name = wanted.iter().filter_map(|file| file.strip_suffix(outputs.first()?)?.strip_suffix('/'));
        above.chain([GENERATED.to_owned()]).chain(by_name.map(str::to_owned)).find_map(|folder| {
            let placed = |output: &&str| match output.starts_with('/') {
                true => self.places.inside(output),
                false => Some(path::join(&folder, output)),
            };
            let outputs: Vec<String> = outputs.iter().map(placed).collect::<Option<_>>()?;
            outputs.iter().any(|output| wanted.contains(output.as_str())).then_some((folder, outputs))
        })
    }

    fn generic(&self, call: &Call, build_folder: &str, outputs: &[String]) -> Result<Definition, String> {
        if outputs.iter().any(|output| path::below(GENERATED, output).is_none()) {
            return Err("it writes among the sources".to_owned());
        }
        let folder = match clauses(call, "WORKING_DIRECTORY").concat().first() {
            Some(folder) if folder.starts_with('/') => {
                self.places.inside(folder).ok_or("it runs outside the project")?
            }
            Some(folder) => path::join(build_folder, folder),
            None => build_folder.to_owned(),
        };
        let mut needs = BTreeSet::new();
        // A link to the top of the action keeps the commands free of absolute paths.
        let enter = format!("top=$PWD && mkdir -p {0} && cd {0} && ln -s \"$top\" {SOURCE_ROOT}", shell_word(&folder));
        let mut lines = vec![enter];
        for command in clauses(call, "COMMAND").iter().filter(|command| !command.is_empty()) {
            lines.push(self.shell_line(command, &mut needs)?);
        }
        for input in [clauses(call, "DEPENDS"), clauses(call, "MAIN_DEPENDENCY")].concat().concat() {
            let file = self.places.inside(input).filter(|_| input.starts_with('/'));
            let maker = self.makers.get(&file.unwrap_or_else(|| path::join(build_folder, input)));
            needs.extend(maker.map(|maker| quote(maker)));
        }
        let mut definition = Definition::new("", &format!("make {}", outputs[0]), "generic");
        definition.list("deps", [quote(FILES)].into_iter().chain(needs));
        definition.words("outs", outputs).words("cmds", lines);
        Ok(definition)
    }

    /// Adds the programs that `command` runs to `needs`.
    fn shell_line(&self, command: &[&str], needs: &mut BTreeSet<String>) -> Result<String, String> {
        let (start, rest) = match command {
            [cmake, "-E", name, rest @ ..] if path::basename(cmake) == "cmake" => {
                (without_cmake(name).ok_or_else(|| format!("it runs `cmake -E {name}`"))?, rest)
            }
            [cmake, ..] if path::basename(cmake) == "cmake" => return Err("it runs CMake".to_owned()),
            all => (&[][..], all),
        };
        let mut words = Vec::from_iter(start.iter().map(|word| (*word).to_owned()));
        for word in rest {
            let file_of = word.strip_prefix("$<TARGET_FILE:").and_then(|rest| rest.strip_suffix('>'));
            let name = file_of.or(words.is_empty().then_some(word));
            let programs = self.project.targets.iter().filter(|target| target.kind == Kind::Executable);
            words.push(match programs.into_iter().find(|target| Some(target.name.as_str()) == name) {
                Some(program) => {
                    needs.insert(reference("", &self.module_of(program), &program.name));
                    shell_word(&format!("{SOURCE_ROOT}/{}", program.name_on_disk)).into_owned()
                }
                None if word.contains("$<") => return Err(format!("it uses {word}")),
                None if OPERATORS.contains(word) => (*word).to_owned(),
                None if words.is_empty() => shell_word(&self.program_word(word)).into_owned(),
                None => shell_word(&self.places.rebased(word, SOURCE_ROOT)).into_owned(),
            });
        }
        Ok(words.join(" "))
    }
}
