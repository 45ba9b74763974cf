//! The modules `gerrit` and `tenon`: the facts of the change as predicates, and Gerrit's library for labels.

use super::builtins::unify;
use super::heap::{Heap, Stop};
use super::machine::{Machine, Outcome};
use super::program::Builtin;
use super::program::Definition::{Native, Prolog};
use super::term::Cell;
use super::text::text;
use crate::Diagnostic;
use crate::diagnostic::missing_fact;
use crate::facts::{ChangedFile, FileStatus, LabelFunction, Person};

pub const TENON: &[Builtin] = &[("affected", 1, Native(affected)), ("affected", 2, Native(affected))];

pub const GERRIT: &[Builtin] = &[
    ("commit_author", 1, Native(|m, a| person(m, a, &m.change.facts.author))),
    ("commit_author", 3, Native(|m, a| person(m, a, &m.change.facts.author))),
    ("commit_committer", 1, Native(|m, a| person(m, a, &m.change.facts.committer))),
    ("commit_committer", 3, Native(|m, a| person(m, a, &m.change.facts.committer))),
    ("change_owner", 1, Native(|m, a| person(m, a, &m.change.facts.owner))),
    ("uploader", 1, Native(|m, a| person(m, a, &m.change.facts.uploader))),
    ("current_user", 1, Native(current_user)),
    ("commit_parent_count", 1, Native(commit_parent_count)),
    ("pure_revert", 1, Native(|m, a| number(m, a[0], m.change.facts.pure_revert.map(i64::from), "pure_revert"))),
    (
        "unresolved_comments_count",
        1,
        Native(|m, a| number(m, a[0], m.change.facts.unresolved_threads.map(i64::from), "unresolved_threads")),
    ),
    ("files", 1, Native(file_list)),
    ("includes_file", 1, Prolog("includes_file(File) :- files(Files), memberchk(File, Files).")),
    ("commit_message", 1, Native(|m, a| atom(m, a[0], &m.change.facts.commit_message))),
    ("change_project", 1, Native(|m, a| atom(m, a[0], &m.change.facts.repo))),
    ("change_topic", 1, Native(|m, a| atom(m, a[0], &m.change.facts.topic))),
    ("change_branch", 1, Native(change_branch)),
    ("commit_label", 2, Native(commit_label)),
    ("commit_stats", 3, Native(commit_stats)),
    ("commit_edits", 2, Prolog("commit_edits(P, L) :- ( commit_edits_new(P, L) -> true ; commit_edits_old(P, L) ).")),
    ("commit_edits_new", 2, Native(|m, a| commit_edits(m, a, |file| &file.added_lines))),
    ("commit_edits_old", 2, Native(|m, a| commit_edits(m, a, |file| &file.deleted_lines))),
    ("commit_delta", 4, Native(commit_delta)),
    ("commit_delta", 1, Prolog("commit_delta(Regex) :- commit_delta(Regex, _, _, _), !.")),
    (
        "commit_delta",
        3,
        Prolog(
            "commit_delta(Regex, Type, Path) :-
                commit_delta(Regex, Status, New, Old),
                ( Status == rename -> ( Type-Path = delete-Old ; Type-Path = add-New )
                ; Status == copy -> Type-Path = add-New
                ; Type-Path = Status-New ).",
        ),
    ),
    ("commit_message_matches", 1, Prolog("commit_message_matches(R) :- commit_message(M), regex_matches(R, M).")),
    ("get_legacy_label_types", 1, Native(label_types)),
    ("default_submit", 1, Prolog("default_submit(S) :- get_legacy_label_types(Ts), default_submit(Ts, S).")),
    ("default_submit", 2, Prolog("default_submit(Ts, S) :- '$labels'(Ts, Ls), S =.. [submit|Ls].")),
    (
        "$labels",
        2,
        Prolog(
            "'$labels'([], []).
             '$labels'([label_type(Name, Function, Min, Max)|Ts], [label(Name, S)|Ls]) :-
                legacy_submit_rule(Function, Name, Min, Max, S), '$labels'(Ts, Ls).",
        ),
    ),
    (
        "legacy_submit_rule",
        5,
        Prolog(
            "legacy_submit_rule(Function, Name, Min, Max, S) :-
                ( Function == 'MaxWithBlock' -> max_with_block(Name, Min, Max, S)
                ; Function == 'MaxNoBlock' -> max_no_block(Name, Max, S)
                ; Function == 'AnyWithBlock' -> any_with_block(Name, Min, S)
                ; memberchk(Function, ['NoBlock', 'NoOp', 'PatchSetLock']) -> S = may(_)
                ; S = impossible(unsupported(Function)) ).",
        ),
    ),
    (
        "any_with_block",
        3,
        Prolog(
            "any_with_block(Name, Min, S) :-
                ( Min < 0, commit_label(label(Name, Min), Who) -> S = reject(Who) ; S = may(_) ).",
        ),
    ),
    (
        "max_with_block",
        4,
        Prolog(
            "max_with_block(Min, Max, Name, Label) :- integer(Min), atom(Name), !,
                Label = label(Name, S), max_with_block(Name, Min, Max, S).
             max_with_block(Name, Min, _, S) :- commit_label(label(Name, Min), _), !,
                S = reject(Who), once(commit_label(label(Name, Min), Who)).
             max_with_block(Name, _, Max, S) :- max_no_block(Name, Max, S).",
        ),
    ),
    (
        "max_no_block",
        3,
        Prolog(
            "max_no_block(Max, Name, Label) :- integer(Max), atom(Name), !,
                Label = label(Name, S), max_no_block(Name, Max, S).
             max_no_block(Name, Max, S) :- commit_label(label(Name, Max), _), !,
                S = ok(Who), once(commit_label(label(Name, Max), Who)).
             max_no_block(_, Max, need(Max)).",
        ),
    ),
    (
        "$unpack",
        2,
        Prolog("'$unpack'(In, Ls) :- ( nonvar(In), In =.. [submit|Args] -> Ls = Args ; Ls = In )."),
    ),
    ("find_label", 3, Prolog("find_label(In, Name, L) :- '$unpack'(In, Ls), L = label(Name, _), member(L, Ls).")),
    (
        "remove_label",
        3,
        Prolog(
            "remove_label(In, Label, Out) :-
                '$unpack'(In, Ls), '$without'(Ls, Label, Kept), ( Ls == In -> Out = Kept ; Out =.. [submit|Kept] ).",
        ),
    ),
    (
        "$without",
        3,
        Prolog(
            "'$without'([], _, []) :- !.
             '$without'([L|Ls], Label, Out) :- ( L = Label -> Out = Rest ; Out = [L|Rest] ), '$without'(Ls, Label, Rest).",
        ),
    ),
    (
        "not_same",
        2,
        Prolog(
            r"not_same(A, B) :-
                ( ( A-B = ok(X)-ok(Y) ; A-B = label(_, ok(X))-label(_, ok(Y)) ) -> X \= Y ; true ).",
        ),
    ),
];

/// Succeeds for each row whose leading cells unify with the arguments.
fn rows<const N: usize>(machine: &mut Machine<'_>, args: &[Cell], rows: &[[Cell; N]]) -> Outcome {
    let heap = &mut machine.heap;
    heap.reserve(rows.len() * (N + 1))?;
    let answers = rows.iter().map(|row| heap.make("row", &row[..args.len()])).collect();
    let pattern = heap.make("row", args);
    machine.answer(pattern, answers)
}

fn user(heap: &mut Heap, id: Option<i64>) -> Cell {
    let id = id.map_or_else(|| heap.atom("anonymous"), Cell::Int);
    heap.make("user", &[id])
}

fn person(machine: &mut Machine<'_>, args: &[Cell], person: &Option<Person>) -> Outcome {
    let Some(person) = person else { return Ok(false) };
    let [name, email] = [&person.name, &person.email].map(|text| machine.heap.atom(text.as_deref().unwrap_or("")));
    let user = user(&mut machine.heap, person.id);
    rows(machine, args, &[[user, name, email]])
}

fn atom(machine: &mut Machine<'_>, arg: Cell, fact: &Option<String>) -> Outcome {
    let Some(text) = fact else { return Ok(false) };
    machine.heap.charge(text.len() / 32)?;
    let atom = machine.heap.atom(text);
    unify(machine, arg, atom)
}

/// Unifies `arg` with a number that cannot be done without: to fail would mean that it is another.
fn number(machine: &mut Machine<'_>, arg: Cell, value: Option<i64>, fact: &str) -> Outcome {
    unify(machine, arg, Cell::Int(value.ok_or_else(|| missing_fact(fact))?))
}

fn current_user(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let person = machine.change.facts.current_user.as_ref().ok_or_else(|| missing_fact("current_user"))?;
    let user = user(&mut machine.heap, person.id);
    unify(machine, args[0], user)
}

fn commit_parent_count(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let newest = machine.change.facts.commits.as_ref().and_then(|commits| commits.last());
    number(machine, args[0], newest.map(|commit| commit.parents.into()), "commits")
}

/// `files([file(Path, Change, Type), ..])`. Gerrit lists the last file first.
fn file_list(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let files = files(machine)?;
    let heap = &mut machine.heap;
    heap.reserve(4 * files.len())?;
    let terms = files.iter().rev().map(|file| {
        let change = match file.status {
            FileStatus::Add => "A",
            FileStatus::Modify => "M",
            FileStatus::Delete => "D",
            FileStatus::Rename => "R",
            FileStatus::Copy => "C",
        };
        let fields = [file.path.as_str(), change, if file.submodule { "SUBMODULE" } else { "REGULAR" }]
            .map(|text| heap.atom(text));
        heap.make("file", &fields)
    });
    let terms: Vec<Cell> = terms.collect();
    let list = heap.list(&terms)?;
    unify(machine, args[0], list)
}

fn change_branch(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let full = |name: &String| if name.starts_with("refs/") { name.clone() } else { format!("refs/heads/{name}") };
    atom(machine, args[0], &machine.change.facts.branch.as_ref().map(full))
}

fn commit_label(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let heap = &mut machine.heap;
    let votes = machine.change.facts.votes.iter().flatten().map(|vote| {
        let name = heap.atom(&vote.label);
        [heap.make("label", &[name, Cell::Int(vote.value)]), user(heap, vote.user)]
    });
    let votes: Vec<_> = votes.collect();
    rows(machine, args, &votes)
}

/// `get_legacy_label_types([label_type(Name, Function, Min, Max), ..])`.
fn label_types(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let types = match &machine.change.facts.label_types {
        Some(types) => types.iter().map(|label| (label.name.as_str(), label.function, label.min, label.max)).collect(),
        None => {
            vec![("Code-Review", LabelFunction::MaxWithBlock, -2, 2), ("Verified", LabelFunction::MaxWithBlock, -1, 1)]
        }
    };
    let heap = &mut machine.heap;
    let types = types.into_iter().map(|(name, function, min, max)| {
        let fields = [heap.atom(name), heap.atom(&function.to_string()), Cell::Int(min), Cell::Int(max)];
        heap.make("label_type", &fields)
    });
    let types: Vec<Cell> = types.collect();
    let list = heap.list(&types)?;
    unify(machine, args[0], list)
}

fn files<'a>(machine: &mut Machine<'a>) -> Result<&'a [ChangedFile], Diagnostic> {
    let files = machine.change.facts.files.as_ref().ok_or_else(|| missing_fact("files"))?;
    machine.heap.charge(files.len())?;
    Ok(files)
}

/// The files whose new or old path matches the regex.
fn matching_files<'a>(machine: &mut Machine<'a>, regex: Cell) -> Result<Vec<&'a ChangedFile>, Stop> {
    let pattern = text(&mut machine.heap, regex)?;
    machine.regexes.compile(&pattern)?;
    let mut matching = Vec::new();
    for file in files(machine)? {
        if machine.regexes.search_any(&pattern, [&file.path].into_iter().chain(&file.old_path))? {
            matching.push(file);
        }
    }
    Ok(matching)
}

fn commit_stats(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let files = files(machine)?;
    let sum = |count: fn(&ChangedFile) -> u32| Cell::Int(files.iter().map(|file| i64::from(count(file))).sum());
    rows(machine, args, &[[sum(|_| 1), sum(|file| file.added), sum(|file| file.deleted)]])
}

fn commit_delta(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let files = matching_files(machine, args[0])?;
    let heap = &mut machine.heap;
    let deltas = files.into_iter().map(|file| {
        let old = file.old_path.as_ref().map_or(Cell::NIL, |path| heap.atom(path));
        [heap.atom(&file.status.to_string()), heap.atom(&file.path), old]
    });
    let deltas: Vec<_> = deltas.collect();
    rows(machine, &args[1..], &deltas)
}

fn commit_edits(machine: &mut Machine<'_>, args: &[Cell], side: fn(&ChangedFile) -> &[String]) -> Outcome {
    let pattern = text(&mut machine.heap, args[1])?;
    let files = matching_files(machine, args[0])?;
    let lines = files.into_iter().flat_map(side);
    Ok(machine.regexes.search_any(&pattern, lines)?)
}

fn affected(machine: &mut Machine<'_>, args: &[Cell]) -> Outcome {
    let heap = &mut machine.heap;
    let targets = machine.change.affected()?.iter();
    let targets: Vec<_> = targets.map(|one| [heap.atom(&one.target), heap.atom(&one.status.to_string())]).collect();
    rows(machine, args, &targets)
}
