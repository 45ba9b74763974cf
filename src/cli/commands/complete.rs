//! Shell completion. The scripts only ask `tenon complete`, so they never go out of date.

use clap::{Arg, Command};

use crate::build::Result;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::term::output;
use tenon_analysis::{Analyser, Module, Selection, Selector};
use tenon_base::{Sym, path};
use tenon_repo::{EntryKind, Role};

/// Bash splits words at `:` and `=`, so the line is split again here, and what Bash keeps is cut off each answer.
const BASH: &str = r#"_tenon() {
  local line=${COMP_LINE:0:COMP_POINT} words answer
  read -a words <<<"$line"
  [[ $line == *[!\\]' ' ]] && words+=('')
  local kept=${words[-1]%"${2//\\/}"}
  COMPREPLY=()
  while IFS= read -r answer; do
    [[ $answer == *[/:] ]] && compopt -o nospace 2>/dev/null
    printf -v answer %q "${answer#"$kept"}"
    COMPREPLY+=("$answer")
  done < <("$1" complete -- "${words[@]:1}" 2>/dev/null)
}
complete -o default -F _tenon tenon
"#;

const ZSH: &str = r#"#compdef tenon
_tenon() {
  local -a answers=(${(f)"$(${words[1]} complete -- "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
  (( $#answers )) || { _files; return }
  compadd -S '' -- ${(M)answers:#*[/:]}
  compadd -- ${answers:#*[/:]}
}
if [[ $funcstack[1] == _tenon ]]; then _tenon "$@"; else compdef _tenon tenon; fi
"#;

const FISH: &str = r#"function __tenon_answers
    set -l words (commandline -opc)
    set -l last (commandline -ct)
    $words[1] complete -- $words[2..] "$last" 2>/dev/null
end
complete -c tenon -f -n '__tenon_answers | count >/dev/null' -a '(__tenon_answers)'
"#;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(tenon completions bash)")]
pub struct ScriptArgs {
    #[arg(value_parser = ["bash", "zsh", "fish"])]
    shell: String,
}

#[derive(clap::Args)]
pub struct Args {
    /// The words after `tenon`, the last being the one to complete
    #[arg(last = true)]
    words: Vec<String>,
}

pub fn script(args: &ScriptArgs) -> Result<()> {
    output::print(match args.shell.as_str() {
        "bash" => BASH,
        "zsh" => ZSH,
        _ => FISH,
    })
}

/// Prints a candidate a line. With none, the shell falls back to file names.
pub fn run(args: &Args, mut top: clap::Command) -> Result<()> {
    let (word, before) = args.words.split_last().map_or(("", &[][..]), |(word, before)| (word.as_str(), before));
    top.build();
    let command = before.iter().fold(&top, |command, word| command.find_subcommand(word).unwrap_or(command));
    let named = |option: &&Arg| {
        let spellings =
            [option.get_long().map(|long| format!("--{long}")), option.get_short().map(|short| format!("-{short}"))];
        option.get_action().takes_values() && before.last().is_some_and(|last| spellings.contains(&Some(last.clone())))
    };
    let choices = |option: &Arg| option.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
    let mut candidates: Vec<String> = match command.get_arguments().find(named) {
        _ if before.iter().any(|word| word == "--") => Vec::new(),
        Some(option) => choices(option),
        None if word.starts_with('-') => {
            let shown = command.get_arguments().filter(|option| !option.is_hide_set());
            shown.filter_map(|option| Some(format!("--{}", option.get_long()?))).collect()
        }
        None if command.has_subcommands() => command
            .get_subcommands()
            .filter(|inner| !inner.is_hide_set())
            .map(|inner| inner.get_name().to_owned())
            .collect(),
        None if takes_labels(command) => labels(word).unwrap_or_default(),
        None => command.get_positionals().flat_map(choices).collect(),
    };
    candidates.retain(|candidate| candidate.starts_with(word) && !candidate.contains(char::is_control));
    output::print(&candidates.iter().flat_map(|candidate| [candidate, "\n"]).collect::<String>())
}

fn takes_labels(command: &Command) -> bool {
    let mut names = command.get_positionals().filter_map(Arg::get_value_names).flatten();
    names.any(|name| matches!(name.as_str(), "LABEL" | "PATTERN" | "FROM"))
}

/// The targets and modules that `word` could go on to. Nothing is analysed or fetched.
fn labels(word: &str) -> Option<Vec<String>> {
    let mut args = WorkspaceArgs::default();
    if let Ok(Some(found)) = args.project(&[word.to_owned()]) {
        return Some(super::project::names(&found, word));
    }
    args.repositories.setup.offline = true;
    let without_repositories = |_| {
        let mut args = WorkspaceArgs::default();
        args.repositories.setup.no_repos = true;
        args.open()
    };
    let workspace = args.open().or_else(without_repositories).ok()?;
    let analyser = Analyser::new(workspace.repositories(workspace.config.clone()), None);
    let targets = |front: &str, (repository, module): (Sym, Sym)| {
        let names = analyser
            .find_file(Role::Targets, repository, module)
            .ok()
            .flatten()
            .into_iter()
            .flat_map(|file| file.names());
        names.filter(|name| !name.is_empty()).map(|name| format!("{front}{name}")).collect::<Vec<_>>()
    };
    let selector = match Selector::parse(word, &workspace.here) {
        Some(selector) => selector,
        None if word.starts_with('@') => {
            return Some(workspace.config.repositories.keys().map(|name| format!("@{name}//")).collect());
        }
        None => {
            let here = analyser.locate(&Selector::parse(":", &workspace.here)?).ok()?;
            return Some([targets("", here), vec!["//".to_owned()]].concat());
        }
    };
    if let Selection::Named(name) = &selector.selection {
        return Some(targets(word.strip_suffix(name)?, analyser.locate(&selector).ok()?));
    }
    let (front, typed) = word.split_at(word.find("//")? + 2);
    let parent = Selector { module: Module::Exact(path::parent(typed).to_owned()), ..selector };
    let (repository, module) = analyser.locate(&parent).ok()?;
    let root = analyser.repositories.root(repository, Role::Targets).ok()?;
    let mut found = vec![format!("{front}{}", path::join(&module, "..."))];
    found.extend(module.is_empty().then(|| targets(&format!("{front}:"), (repository, module))).into_iter().flatten());
    for (name, _) in
        root.list(&module).ok()??.iter().filter(|(name, kind)| *kind == EntryKind::Folder && !name.starts_with('.'))
    {
        let inner = path::join(&module, name);
        if inner.starts_with(typed) {
            found.push(format!("{front}{inner}/"));
            found.extend(targets(&format!("{front}{inner}:"), (repository, Sym::new(&inner))));
        }
    }
    Some(found)
}
