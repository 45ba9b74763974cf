//! The solver and the submit rules, by tables and seeded properties.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;
use crate::input;
use crate::testing::{FACTS, change, codes, fuzz, operand};
use tenon_testing::property;

fn decide(texts: &[&str], facts: &str) -> Result<Report, Diagnostics> {
    let files: Vec<&Source> = texts.iter().enumerate().map(|(n, text)| input::text(&format!("f{n}"), text)).collect();
    Ok(Rules::parse(&files, &[])?.evaluate(&change(facts), Explain::Yes)?)
}

/// The text of the answer on one line, or the codes of the mistakes.
fn outcome(texts: &[&str], facts: &str) -> String {
    decide(texts, facts).map_or_else(|errors| codes(&errors), |report| report.lines.join(", "))
}

const HELPERS: &str =
    "p(1). p(2). p(3). first(X) :- p(X), !. first(9). q(a, 1). q(b, 2). q(a, 3). double(X, Y) :- Y is 2*X.";

fn prove(goal: &str) -> String {
    outcome(&[&format!("submit_rule(submit(label(l, ok(_)))) :- {goal}.\n{HELPERS}")], FACTS)
}

#[track_caller]
fn all_hold(goals: &str) {
    for goal in goals.trim().lines() {
        assert_eq!(prove(goal), "ok l, submittable", "{goal}");
    }
}

#[test]
fn control() {
    all_hold(
        r"findall(X, first(X), [1]), findall(X, (p(X), X > 1 -> true ; X = 0), [2])
          findall(X, (p(X), (X > 1, ! ; true)), [1, 2]), findall(X, (p(X), call(!)), [1, 2, 3])
          findall(X, (G = !, p(X), G), [1|_]), findall(X, (p(X), (!, fail -> true ; true)), [1, 2, 3])
          \+ (fail -> true), \+ \+ X = 1, var(X), not(p(4)), once(p(Y)), Y == 1, (false ; true)
          G = double(2), call(G, 4), call(gerrit:change_topic, cache), user:p(1), forall(p(X), X < 4)
          catch(throw(f(1)), f(X), true), X == 1, catch(catch(throw(a), b, fail), a, true)
          catch((X = 1, throw(a)), a, var(X)), findall(X, catch(p(X), _, fail), [1, 2, 3])
          catch((catch(p(X), _, fail), X > 1, throw(out)), out, true)
          catch(findall(X, (p(X), throw(X)), _), 1, true)
          catch(nope(1), error(existence_error(procedure, nope/1), _), true)
          catch(_ is _ + 1, error(instantiation_error, _), true)
          catch(_ is 1 // 0, error(evaluation_error(zero_divisor), _), true)",
    );
}

#[test]
fn terms_and_numbers() {
    all_hold(
        r#"7 =:= 1 + 2 * 3, 0 =:= 3 - 2 - 1, -3 is -7 // 2, 1 is -7 mod 2, -1 is 7 mod -2, 2 is max(abs(-2), min(1, 5))
           97 = 0'a, 39 = 0''', 10 = 0'\n, 255 = 0xff, "a""b" = [97, 34, 98], 'a\x41\\101\''' = 'aAA\''
           integer(-1), compound(- 1), compound(-(1)), 1 - -1 =:= 2, 3 -1 =:= 2, X = -, atom(X), {a} =.. [{}, a]
           f(X, b) \= f(a, a), var(X), f(X) \== f(_), _ @< 1, 1 @< a, z @< f(a), g(a) @< f(a, a), compare(<, a, b)
           f(a, B) =.. [f, a, C], B == C, T =.. [g, 1], T == g(1), 1 =.. [1], functor(U, h, 2), U = h(1, 2)
           functor(f(a), f, 1), arg(2, f(a, b), b), findall(N, arg(N, f(a, b, a), a), [1, 3]), \+ arg(0, f(a), _)
           copy_term(f(X, X, Y), f(A, B, C)), A == B, A \== C, A \== X, atomic(a), number(1), nonvar([])
           sort([c, 1, a, c], [1, a, c]), msort([b, a, b], [a, b, b]), sum_list([1, 2], 3), reverse([1, 2], [2, 1])
           findall(L, reverse(L, [1, 2]), [[2, 1]]), findall(A-B, append(A, B, [1]), [[]-[1], [1]-[]])
           length([a, b], 2), length(L, 2), L = [_, _], length(M, N), N > 1, M = [_, _], \+ length([a|_], 0)
           maplist(p, [1, 2]), maplist(double, [1, 2], [2, 4]), findall(x, memberchk(_, [1, 2]), [x])
           findall(K-L, bagof(V, q(K, V), L), [a-[1, 3], b-[2]]), setof(K, V^q(K, V), [a, b]), \+ bagof(X, fail, _)
           findall(L, bagof(X, functor(_, f, 1), L), [[_]]), findall(L, bagof(X, (p(X), functor(_, f, 1)), L), [[1, 2, 3]])
           name(X, "12"), X == 12, name(Y, "1a"), Y == '1a', atom_codes(Z, "12"), Z == '12', number_codes(-4, "-4")
           atom_chars(é1, [é, '1']), atom_length('é', 1), atom_concat(a, 1, a1), atom_concat(a, X, ab), X == b
           findall(A+B, atom_concat(A, B, ab), [''+ab, a+b, ab+'']), atom_concat(X, '.rs', 'a.rs'), X == a
           findall(B-A, sub_atom(éaaa, B, _, A, aa), [1-1, 2-0]), sub_atom(hello, _, 2, 0, lo), \+ sub_atom(a, 2, _, _, _)
           findall(S, sub_atom(ab, _, _, _, S), ['', a, ab, '', b, '']), regex_matches('^b$', 'a\nb')"#,
    );
}

#[test]
fn facts_and_labels() {
    all_hold(
        r"gerrit:commit_committer(user(anonymous), 'Bo', ''), gerrit:uploader(user(8)), gerrit:commit_stats(3, 11, 5)
          findall(T-P, gerrit:commit_delta('^(old|a)', T, P), [delete-'old.rs', add-'src/new.rs', add-'b.tar.GZ'])
          gerrit:commit_delta(lock, modify, 'Cargo.lock', []), findall(x, gerrit:commit_delta('.'), [x])
          gerrit:commit_edits(lock, '^serde$'), \+ gerrit:commit_edits(lock, unsafe)
          findall(L, gerrit:max_with_block(-2, 2, 'Code-Review', L), [label('Code-Review', ok(user(8)))])
          gerrit:max_with_block('Lint', -1, 1, reject(user(9))), \+ gerrit:max_with_block('Lint', -1, 1, need(_))
          gerrit:max_no_block(1, 'Lint', label('Lint', need(1))), gerrit:max_no_block('Code-Review', 2, ok(user(9)))
          gerrit:find_label(submit(label(a, x), label(b, y)), b, label(b, y)), \+ gerrit:find_label([], _, _)
          gerrit:remove_label(submit(label(a, x), label(b, y)), label(a, _), submit(label(b, y)))
          gerrit:not_same(ok(1), ok(2)), \+ gerrit:not_same(label(a, ok(1)), label(b, ok(1))), gerrit:not_same(a, a)
          setof(U, N^(gerrit:commit_label(N, U)), [user(8), user(9)]), findall(T, tenon:affected(T), [_, _])",
    );
    assert_eq!(outcome(&["submit_rule(label(a, ok(_))) :- \\+ gerrit:change_owner(_)."], "{}"), "ok a, submittable");
    assert_eq!(outcome(&["submit_rule(_) :-\n catch(gerrit:commit_delta(a), _, true)."], "{}"), "missing-fact@2");
}

#[test]
fn escapes_and_regular_expressions_are_those_of_gerrit() {
    all_hold(
        r"'\.\(\[\s\1z\x4g' == '.([s1zx4g', atom_codes('\d\e\x41\\101\', [127, 27, 65, 65])
          findall(G, regex_matches('(.)=(x)?', 'a=x b=', G), [['a=x', a, x], ['b=', b, '']])
          regex_matches('^b', [a, bc]), \+ regex_matches('.', []), findall(x, regex_matches('.', [a, b]), [x])
          ground(f(a)), \+ ground(f(_)), callable(a), \+ callable(1), char_code(C, 97), C == a",
    );
}

#[test]
fn the_facts_of_gerrits_reference() {
    all_hold(
        r"gerrit:current_user(user(9)), gerrit:commit_parent_count(2), gerrit:pure_revert(0)
          gerrit:unresolved_comments_count(2), gerrit:includes_file(file('b.tar.GZ', 'C', _))
          gerrit:files([file('Cargo.lock', 'M', 'REGULAR'), _, file('src/new.rs', 'R', 'REGULAR')])
          gerrit:commit_edits_old(lock, serde), \+ gerrit:commit_edits_new(lock, serde), gerrit:commit_edits_new(rs, un)
          gerrit:get_legacy_label_types([label_type('Code-Review', 'MaxWithBlock', -2, 2)])
          gerrit:default_submit([label_type('Lint', 'AnyWithBlock', -1, 1)], submit(label('Lint', reject(user(9)))))",
    );
    for name in ["current_user", "commit_parent_count", "pure_revert", "unresolved_comments_count", "files"] {
        assert_eq!(outcome(&[&format!("submit_rule(_) :- gerrit:{name}(_).")], "{}"), "missing-fact@1", "{name}");
    }
}

#[test]
fn a_further_file_stands_in_for_a_plugin() {
    let rules = [input::text("rules", "submit_rule(label(owners, ok(U))) :- owners:approver(U).")];
    let with = |plugin| {
        let report = Rules::parse(&rules, &[input::text("plugin", plugin)])?.evaluate(&change(FACTS), Explain::No)?;
        Ok::<_, Diagnostics>(report.json())
    };
    let plugin = "owners:owner(user(9)).\nowners:approver(U) :- once(gerrit:commit_label(_, _)), owner(U).";
    assert!(with(plugin).unwrap().contains(r#""status":"ok","by":9"#));
    assert_eq!(codes(&with("\napprover(user(9)).").unwrap_err()), "syntax@2");
    assert!(
        with("").unwrap_err().0[0].message.ends_with("owners:approver/1; give a plugin's answers with --predicates")
    );
    assert_eq!(outcome(&["owners:approver(a)."], "{}"), "syntax@1");
}

#[test]
fn mistakes() {
    for (goal, expected) in [
        ("X = 1.5", "syntax@1"),
        (r"X = '\x110000\'", "syntax@1"),
        ("a = b = c", "syntax@1"),
        ("X = ‘a'", "syntax@1"),
        ("p (1)", "syntax@1"),
        ("\n assert(a)", "unknown-predicate@2"),
        ("gerrit:p(1)", "unknown-predicate@1"),
        ("plugin:member(_, _)", "unknown-predicate@1"),
        ("'$between'(1, 2, _)", "unknown-predicate@1"),
        ("_ is 9223372036854775807 + 1", "exception@1"),
        ("call(_)", "exception@1"),
        ("regex_matches('(', a)", "regex@1"),
        ("X = [a|X], sort(X, _)", "limit@1"),
        ("X = 1 + X, _ is X", "limit@1"),
        ("catch(functor(_, f, 100000000), _, true)", "limit@1"),
        (&"f(".repeat(100_000), "syntax@1"),
    ] {
        assert_eq!(prove(goal), expected, "{goal}");
    }
    for (text, expected) in [
        ("a :- b c.\nok.\nd :- 'e\n.\nf, g.\n3.", "syntax@1 syntax@3 syntax@5 syntax@6"),
        (":- dynamic a/1\nsubmit_rule(a).", "syntax@2"),
        (":- initialization(main).", "syntax@1"),
        ("a :- b(X).\nX \\= c.\nX = d.\nX is 1.\nX >= 2 :- a.", "syntax@2 syntax@3 syntax@4 syntax@5"),
        ("a.\n/* b", "syntax@2"),
        ("a :- b\n\n", "syntax@1"),
        ("submit_rule(submit).", "bad-result@1"),
        ("submit_rule(submit(\nlabel(\"a\", ok(_)))).", "bad-result@1"),
        ("submit_rule(S) :- S = submit(S).", "bad-result@1"),
    ] {
        assert_eq!(outcome(&[text], "{}"), expected, "{text}");
    }
}

#[test]
fn files_replace_the_library_for_themselves_alone() {
    let own = ":- package user. :- dynamic a/1, b/2.\nmember(mine, _). always() :- true.
        submit_rule(submit(label(X, ok(_)))) :- always(), member(X, []), memberchk(b, [a, b]).";
    let parent = "submit_filter(submit(L), submit(L, label(X, may(_)))) :- member(X, [theirs]).";
    assert_eq!(outcome(&[own, parent], "{}"), "ok mine, may theirs, submittable");
}

#[test]
fn filters_see_every_solution_up_to_the_first_acceptable() {
    let rules = "submit_rule(label(N, need(_))) :- member(N, [a, b, a]). submit_rule(label(c, may(_))).
                 submit_rule(_) :- throw(not_reached).";
    for (filter, expected) in [
        (r"submit_filter(S, S) :- S \= submit(label(c, _)).", "need a, need b, not submittable"),
        (r"submit_filter(submit(label(N, _)), submit(label(N, ok(_)))) :- N \= c.", "ok a, submittable"),
        ("submit_filter(_, _) :- fail.", "no-solution@1"),
    ] {
        assert_eq!(outcome(&[rules, filter], "{}"), expected);
    }
}

#[test]
fn the_explanation_names_clauses_answers_and_needs() {
    let rules = "submit_rule(submit(L)) :- lint(L).\nlint(label('Lint', ok(_))) :- gerrit:commit_label(label('Lint', V), _), V > 0.\nlint(label('Lint', need(_))).";
    assert_eq!(
        decide(&[rules], FACTS).unwrap().explanation.unwrap(),
        [
            "solution 1 from submit_rule: submit(label('Lint', need(_)))",
            "  by f0:1: submit_rule(submit(label('Lint', need(_))))",
            "  by f0:3: lint(label('Lint', need(_)))",
            "f0:2: yes: gerrit:commit_label(label('Lint', -1), user(9))",
            "f0:2: no: -1 > 0",
            "still needed for solution 1: Lint (now need; votes: -1 by user 9)"
        ]
    );
}

#[test]
fn long_bodies_lists_and_recursions_need_no_deep_stack() {
    let (body, list) = (["true"; 10_000].join(", "), ["1"; 10_000].join(","));
    let goal =
        format!("{body}, append([{list}], [], L), copy_term(L, L), sum_list(L, N), N =:= {}", list.replace(',', "+"));
    assert_eq!(prove(&goal), "ok l, submittable");
}

#[test]
fn following_a_chain_of_variables_is_counted() {
    let mut cells = term::Cells::from(Vec::from_iter((0..100u32).map(|n| term::Cell::Var(n.saturating_sub(1)))));
    let last = cells.list(&[term::Cell::Var(99)], term::Cell::NIL);
    let mut heap = heap::Heap::new(Symbols::new());
    heap.cells = cells;
    heap.charge(heap::MAX_WORK - 10).unwrap();
    assert_eq!(heap.store(last).unwrap_err().code, Some("limit"));
}

/// A term, written with operators and in canonical form.
#[derive(Clone, Debug)]
struct Written {
    text: String,
    canonical: String,
    priority: u32,
}

fn written_terms() -> impl Strategy<Value = Written> {
    // Name, priority, and the highest priorities of the operands, from the standard's table.
    const OPERATORS: &[(&str, u32, u32, u32)] = &[
        (";", 1100, 1099, 1100),
        ("->", 1050, 1049, 1050),
        (",", 1000, 999, 1000),
        ("=", 700, 699, 699),
        ("-", 500, 500, 499),
        ("mod", 400, 400, 399),
        ("^", 200, 199, 200),
    ];
    let leaves = select(vec!["a", "'B c'", "1", "-2", "[]", "X"]);
    let leaves = leaves.prop_map(|leaf| Written { text: leaf.into(), canonical: leaf.into(), priority: 0 });
    leaves.prop_recursive(4, 32, 2, |inner| {
        (inner.clone(), inner, select(OPERATORS), 0..6).prop_map(|(left, right, operator, form)| {
            let (name, priority, left_max, right_max) = operator;
            let (a, b) =
                (operand(&left.text, left.priority, left_max), operand(&right.text, right.priority, right_max));
            let (left, right) = (left.canonical, right.canonical);
            let (text, canonical, priority) = match form {
                0 => (format!("[({a})|({b})]"), format!("'.'({left}, {right})"), 0),
                1 => (format!("\\+ ({a})"), format!("'\\\\+'({left})"), 900),
                _ => (format!("{a} {name} {b}"), format!("'{name}'({left}, {right})"), priority),
            };
            Written { text, canonical, priority }
        })
    })
}

#[test]
fn operators_read_as_their_canonical_form() {
    property::check(300, written_terms(), |Written { text, canonical, .. }| {
        assert_eq!(prove(&format!("({text}) == {canonical}")), "ok l, submittable");
    });
}

#[test]
fn mutated_rules_are_decided_or_refused() {
    let seeds = [
        "% four eyes\nsubmit_rule(S) :- gerrit:default_submit(X), X =.. [submit|Ls], other(L), S =.. [submit, L|Ls].
         other(label('Other', ok(U))) :- gerrit:commit_label(label(_, 2), U), \\+ gerrit:commit_author(U), !.
         other(label('Other', need(_))). /* end */",
        "submit_rule(label(N, S)) :- setof(P, T^(gerrit:commit_delta('\\\\.rs$', T, P)), [N|_]), name(N, C), length(C, K),
         catch((K * 2 mod 3 > 0'a -> S = ok(_) ; throw(\"x\")), _, S = need(K)), sub_atom(N, 1, 2, _, _), functor(S, _, 1).",
    ];
    fuzz(&seeds, &[", !", " ; ", "X", "_", "[]", "- ", "0'", "call", ":- ", " -> "], |text| decide(&[text], FACTS));
}
