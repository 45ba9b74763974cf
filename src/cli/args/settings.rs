//! `tenon.json`: a team's usual options and named configurations, as words for the command line.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::build::{Error, Result, SETTINGS_FILE as FILE};
use crate::cli::args::values::{marked_folder, parse_json, read_json};
use tenon_base::text::{quoted, suggest};
use tenon_repo::check_settings_version;
use tenon_syntax::{Diagnostic, Json, Kind, Member};

/// The configurations that every workspace has, unless it has its own of the same name.
const BUILT_IN: &str = include_str!("configurations.json");
const KEYS: [&str; 8] = ["version", "doc", "options", "commands", "configurations", "cargo", "cmake", "meson"];

#[derive(clap::Args, Clone, Debug, Default)]
#[command(next_help_heading = "Configuration")]
pub struct SettingsArgs {
    /// Apply a configuration: debug, release, asan, ubsan, tsan, or one of tenon.json; may be repeated
    #[arg(long = "use", id = "use", value_name = "NAME")]
    _names: Vec<String>,
    /// Do not read tenon.json
    #[arg(long = "no-settings", id = "no-settings", conflicts_with = "use")]
    _skip: bool,
}

/// The subcommands that were chosen, outermost first, each with the index of the word after its name.
type Levels<'a> = Vec<(&'a Command, &'a ArgMatches, usize)>;

fn levels<'a>(mut command: &'a Command, mut matches: &'a ArgMatches, words: &[OsString]) -> Levels<'a> {
    let (mut levels, mut at) = (Vec::new(), 1);
    while let Some((inner, inner_matches)) =
        matches.subcommand().and_then(|(name, inner)| Some((command.find_subcommand(name)?, inner)))
    {
        let names =
            |word: &OsString| command.find_subcommand(word).is_some_and(|found| found.get_name() == inner.get_name());
        at += words[at..].iter().position(names).map_or(0, |skipped| skipped + 1);
        (command, matches) = (inner, inner_matches);
        levels.push((command, matches, at));
    }
    levels
}

fn values<'a, T: Clone + Send + Sync + 'static>(levels: &'a Levels, id: &str) -> Option<Vec<&'a T>> {
    levels.iter().rev().find_map(|(_, matches, _)| Some(matches.try_get_many::<T>(id).ok()??.collect()))
}

/// `words` with the options of the workspace's settings put before the user's own, which therefore win.
/// `None` if no settings apply.
pub fn amend(top: &Command, matches: &ArgMatches, words: &[OsString]) -> Result<Option<Vec<OsString>>> {
    let levels = levels(top, matches, words);
    // A gate that is given its facts consults nothing else.
    let has_facts = values::<PathBuf>(&levels, "facts").is_some();
    let Some(skip) = values::<bool>(&levels, "no-settings").filter(|_| !has_facts) else { return Ok(None) };
    let given = values::<PathBuf>(&levels, "workspace_root").and_then(|roots| roots.last().map(|root| (*root).clone()));
    let mut names: Vec<&str> = values::<String>(&levels, "use").into_iter().flatten().map(String::as_str).collect();
    if values::<bool>(&levels, "release").is_some_and(|release| *release[0]) && !names.contains(&"release") {
        names.insert(0, "release");
    }
    let folder = given.or_else(marked_folder).filter(|folder| !*skip[0] && folder.join(FILE).exists());
    let json = match &folder {
        Some(folder) => read_json(&folder.join(FILE))?,
        None if names.is_empty() => return Ok(None),
        None => parse_json(FILE, b"{}".to_vec())?,
    };
    let added = Settings { top, levels: &levels, folder: &folder.unwrap_or_default() }.read(&json, &names);
    let mut added = added.map_err(|error| Error::usage(error.body()))?;
    added.sort_by_key(|(at, _)| *at);
    let mut words = words.to_vec();
    added.into_iter().rev().for_each(|(at, word)| words.insert(at, word));
    Ok(Some(words))
}

struct Settings<'a> {
    top: &'a Command,
    levels: &'a Levels<'a>,
    folder: &'a Path,
}

/// Words, each with the index at which it goes.
type Added = std::result::Result<Vec<(usize, OsString)>, Diagnostic>;

fn unknown<'a>(what: &str, member: &Member, known: impl IntoIterator<Item = &'a str>) -> Diagnostic {
    Diagnostic::error(format!("unknown {what} {}", quoted(&member.key)))
        .at(member.key_place)
        .help(suggest(&member.key, known))
}

/// This sets up every subcommand below `command`, which takes time.
fn all_options(command: &Command) -> Vec<String> {
    let mut built = command.clone();
    built.build();
    let (mut options, mut pending) = (Vec::new(), vec![&built]);
    while let Some(command) = pending.pop() {
        options.extend(command.get_arguments().filter_map(Arg::get_long).map(str::to_owned));
        pending.extend(command.get_subcommands());
    }
    options
}

impl Settings<'_> {
    fn read(&self, json: &Json, names: &[&str]) -> Added {
        let members = json.as_object().ok_or_else(|| json.must_be("the settings", "a map"))?;
        check_settings_version(json)?;
        if let Some(stray) = members.iter().find(|member| !KEYS.contains(&&*member.key)) {
            return Err(unknown("key", stray, KEYS));
        }
        let mut added = json.get("options").map_or(Ok(Vec::new()), |options| self.options(options, self.top))?;
        for member in json.members_at("commands")? {
            let stray = || unknown("subcommand", member, self.top.get_subcommands().map(Command::get_name));
            let command = self.top.find_subcommand(&*member.key).ok_or_else(stray)?;
            let words = self.options(&member.value, command)?;
            added.extend(words.into_iter().filter(|_| command.get_name() == self.levels[0].0.get_name()));
        }
        let named = json.members_at("configurations")?;
        let built_in = tenon_syntax::parse("the built-in configurations", BUILT_IN.into())?.root;
        let built_in = built_in.as_object().unwrap_or_default();
        let is_built_in = |name: &&str| names.contains(name) && named.iter().all(|member| *member.key != **name);
        for name in names {
            let known = || named.iter().copied().chain(built_in);
            let missing = || {
                let all: BTreeSet<String> = known().map(|member| quoted(&member.key)).collect();
                Diagnostic::error(format!("there is no configuration {}, built in or in {FILE}", quoted(name)))
                    .note(format!("there are [{}]", Vec::from_iter(all).join(", ")))
                    .help(suggest(name, known().map(|member| member.key)))
            };
            let member = known().find(|member| *member.key == **name).ok_or_else(missing)?;
            added.extend(self.options(&member.value, self.top)?);
        }
        if ["asan", "tsan"].iter().all(is_built_in) {
            return Err(Diagnostic::error("asan and tsan cannot be combined: no compiler has both in one program"));
        }
        Ok(added)
    }

    /// The chosen subcommand's option with the long name `name`, and the index at which it goes.
    fn taken(&self, name: &str) -> Option<(&Arg, usize)> {
        self.levels.iter().find_map(|(command, _, at)| {
            Some((command.get_arguments().find(|option| option.get_long() == Some(name))?, *at))
        })
    }

    /// The words for those of `options` that the chosen subcommand takes. All must be known somewhere in `scope`.
    fn options(&self, options: &Json, scope: &Command) -> Added {
        let (mut added, known) = (Vec::new(), std::cell::LazyCell::new(|| all_options(scope)));
        for member in options.as_object().ok_or_else(|| options.must_be("this", "a map from options to values"))? {
            if &*member.key == "doc" {
                continue;
            }
            let taken = self.taken(&member.key);
            let in_scope = [self.top, self.levels[0].0].iter().any(|command| command.get_name() == scope.get_name());
            let is_known = taken.is_some() && in_scope || known.iter().any(|option| *option == *member.key);
            if !is_known || matches!(&*member.key, "use" | "no-settings" | "workspace-root") {
                return Err(unknown("option", member, known.iter().map(String::as_str)));
            }
            if let Some((option, at)) = taken {
                added.extend(self.words(option, member)?.into_iter().map(|word| (at, word)));
            }
        }
        Ok(added)
    }

    fn words(
        &self,
        option: &Arg,
        Member { key, value, .. }: &Member,
    ) -> std::result::Result<Vec<OsString>, Diagnostic> {
        let takes = |name: &str| option.get_value_names().is_some_and(|names| names[0] == name);
        let values = match (&value.kind, option.get_action()) {
            (Kind::Bool(on), ArgAction::SetTrue) => return Ok(Vec::from_iter(on.then(|| format!("--{key}").into()))),
            (_, ArgAction::SetTrue) => return Err(value.must_be(&quoted(key), "true or false")),
            (Kind::List(items), ArgAction::Append) => items,
            _ => std::slice::from_ref(value),
        };
        let word = |value: &Json| {
            let text: OsString = match &value.kind {
                Kind::String(text) if takes("PATH") || takes("DIR") || takes("FILE") => {
                    self.folder.join(&**text).into()
                }
                Kind::String(text) => text.as_str().into(),
                Kind::Number(_) => value.place.text().into(),
                Kind::List(_) | Kind::Object(_) if takes("JSON") => value.place.text().into(),
                _ => return Err(value.must_be(&quoted(key), "a string or a number")),
            };
            let name = if key.as_str() == "defines" { "settings-defines" } else { key.as_str() };
            let mut word = OsString::from(format!("--{name}="));
            word.push(text);
            // Checked alone, so that a wrong value is blamed on its place and not on the command line.
            let alone = Arg::new("value").long(name);
            let check =
                Command::new("tenon").no_binary_name(true).arg(alone.value_parser(option.get_value_parser().clone()));
            let refuse = |error: clap::Error| {
                let text = error.to_string();
                let cause: Vec<&str> = text
                    .trim_start_matches("error: ")
                    .lines()
                    .take_while(|line| !line.is_empty())
                    .map(str::trim)
                    .collect();
                Diagnostic::error(cause.join(" ").replace(" <value>", "")).at(value.place)
            };
            check.try_get_matches_from([&word]).map(|_| word.clone()).map_err(refuse)
        };
        values.iter().map(word).collect()
    }
}
