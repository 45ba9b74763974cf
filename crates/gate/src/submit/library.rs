//! The list and all-solutions predicates, in Prolog. A file's own definition takes the place of any of them.
//!
//! A goal that came from the caller must go through `call/N`, which looks it up in the caller's file.

use super::program::Builtin;
use super::program::Definition::Prolog;

pub const PREDICATES: &[Builtin] = &[
    ("not", 1, Prolog(r"not(G) :- \+ call(G).")),
    ("forall", 2, Prolog(r"forall(C, A) :- \+ (call(C), \+ call(A)).")),
    ("otherwise", 0, Prolog("otherwise.")),
    ("callable", 1, Prolog("callable(T) :- ( atom(T) -> true ; compound(T) ).")),
    ("ground", 1, Prolog("ground(T) :- '$free_variables'([], t(T), [], _).")),
    ("^", 2, Prolog("_ ^ G :- call(G).")),
    ("member", 2, Prolog("member(X, [X|_]). member(X, [_|T]) :- member(X, T).")),
    ("memberchk", 2, Prolog("memberchk(X, L) :- member(X, L), !.")),
    ("append", 3, Prolog("append([], L, L). append([H|T], L, [H|R]) :- append(T, L, R).")),
    ("reverse", 2, Prolog("reverse(L, R) :- '$reverse'(L, [], R, R).")),
    // The last argument grows with the first, which ends the search when only the result is known.
    ("$reverse", 4, Prolog("'$reverse'([], R, R, []). '$reverse'([H|T], A, R, [_|B]) :- '$reverse'(T, [H|A], R, B).")),
    ("sum_list", 2, Prolog("sum_list(L, S) :- '$sum'(L, 0, S).")),
    ("$sum", 3, Prolog("'$sum'([], S, S). '$sum'([H|T], A, S) :- B is A + H, '$sum'(T, B, S).")),
    ("maplist", 2, Prolog("maplist(_, []). maplist(G, [A|As]) :- call(G, A), maplist(G, As).")),
    ("maplist", 3, Prolog("maplist(_, [], []). maplist(G, [A|As], [B|Bs]) :- call(G, A, B), maplist(G, As, Bs).")),
    (
        "length",
        2,
        Prolog(
            r"length(L, N) :-
                '$skip_list'(L, Count, Tail),
                ( nonvar(N), \+ integer(N) -> throw(error(type_error(integer, N), _))
                ; Tail == [] -> N = Count
                ; nonvar(Tail) -> throw(error(type_error(list, L), _))
                ; var(N) -> '$grow'(Tail, Count, N)
                ; N >= Count, '$grow'(Tail, Count, N), ! ).",
        ),
    ),
    ("$grow", 3, Prolog("'$grow'([], N, N). '$grow'([_|T], A, N) :- B is A + 1, '$grow'(T, B, N).")),
    (
        "$between",
        3,
        Prolog("'$between'(L, H, L) :- L =< H. '$between'(L, H, X) :- L < H, M is L + 1, '$between'(M, H, X)."),
    ),
    (
        "bagof",
        3,
        Prolog(
            "bagof(T, G, Bag) :-
                '$free_variables'(T, G, Free, Inner), findall(Free-T, call(Inner), Pairs), '$groups'(Pairs, Free-Bag).",
        ),
    ),
    ("setof", 3, Prolog("setof(T, G, Set) :- bagof(T, G, Bag), sort(Bag, Set).")),
];
