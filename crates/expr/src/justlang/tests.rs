//! Justlang case by case, and the properties of its formatter and of conversion.

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value as Data, json};

use super::*;
use crate::{Import, Machine, NoHost, Program, Result, Value};
use tenon_base::{Sym, leak};
use tenon_syntax::justlang::{self, Module, TokenKind};
use tenon_syntax::{Parsed, Source};
use tenon_testing::property;

const KINDS: [FileKind; 2] = [FileKind::FieldExpression, FileKind::RuleExpression];

fn source(name: &str, text: &str) -> &'static Source {
    tenon_syntax::decode(name.to_owned(), text.into()).unwrap()
}

struct Files;

impl Importer for Files {
    fn module(&self, location: Location) -> Result<Option<&'static Module>> {
        let text = match location.path.as_str() {
            "foo.jst" => "{bar: 'BAR', baz(): 'BAZ'}",
            "sub/up.jst" => "{get(): import '../foo.jst', broken(x): x + 1}",
            "a.jst" => "import 'b.jst'",
            "b.jst" => "\n import 'sub/../a.jst'",
            _ => return Ok(None),
        };
        justlang::parse(source(&location.path, text)).map(|module| Some(leak(module)))
    }
}

/// The value of `text` with the variables `s`, `l`, `m` and `n`. The import `peek` gives the variables `x` and `y`.
fn value_as(kind: FileKind, text: &str) -> Result<String> {
    let compile = |json: &str| leak(tenon_syntax::parse("", json.into()).unwrap().root);
    let vars = ["x", "y"].map(Sym::new).to_vec();
    let program = Program::compile(compile(r#"{"type": "env", "vars": ["x", "y"]}"#), &vars, &[]);
    let imports = [(Sym::new("peek"), leak(Import { label: "peek".to_owned(), vars, program }))];
    let Value::Map(variables) = compile(r#"{"s": "S", "l": ["b", "a"], "m": {"k": "v"}, "n": 2}"#).into() else {
        panic!()
    };
    let json = leak(read(source("F", text), kind, "F", &Files)?.root);
    let program = Program::compile(json, &Vec::from_iter(variables.keys()), &imports);
    let value = Machine::new(&NoHost).run(&program, variables.iter().map(|entry| entry.1.clone()))?;
    Ok(value.encode(false, usize::MAX).replace('"', "'"))
}

fn on_deep_stack(work: impl FnOnce() + Send + 'static) {
    std::thread::Builder::new().stack_size(crate::STACK_BYTES).spawn(work).unwrap().join().unwrap();
}

#[test]
fn values() {
    let cases = [
        ("['1' == 1, '1' != 1, 'yes' && [], 'yes' || [], !'yes', $'s' && $'z']", "[false,true,false,true,false,false]"),
        ("[1 + 2 * 3 - 4 - 5, 2 * -2, -$'n', 1 - $'n', -(1), !1 == 2]", "[-2.0,-4.0,-2.0,-1.0,-1.0,false]"),
        ("['a' + $'s', $'l' + ['c'], {k: 1, a: 2} + $'m']", "['aS',['b','a','c'],{'a':2.0,'k':'v'}]"),
        ("jst.env('s', default='') + $'s'", "'SS'"),
        ("[if $'z' then 1, if $'z' then 1 else if $'n' then 2 else 3]", "[[],2.0]"),
        ("[0] + if $'n' then [1] + [2]", "[0.0,1.0,2.0]"),
        ("local a = 'a'; local f(x, y=x + a) = [x, y]; f($'s') + f(y=1, x=2)", "['S','Sa',2.0,1.0]"),
        ("local s = 1; [s, $'s', ['' + s + $'s' for s in $'l' if s == 'a']]", "[1.0,'S',['aS']]"),
        ("local f(a) = ['' + a + x for x in $'l']; [f(x) for x in $'l']", "[['bb','ba'],['ab','aa']]"),
        ("[['x', 'y'][-1], ['x', 'y']['1'], $'l'[1], $'m'.k, $'m'['k'], {a: 1}.b]", "['y','y','a','v','v',null]"),
        ("{['k' + x]: 'v' + x for x in $'l'} + {[$'s']: 1, z: 2}", "{'S':1.0,'ka':'va','kb':'vb','z':2.0}"),
        ("[k + v for k, v in $'m' + {a: 'b'}] + [k for k, v in {b: 1, a: 2}]", "['ab','kv','a','b']"),
        ("[[x, y] for x in ['p'] for y in $'l']", "[['p','b'],['p','a']]"),
        ("|||\r\n  a\r\n\r\n    |||\r\n |||", r"'a\n\n  |||\n'"),
        (r#"['\u00e9\'\q', "\/"] // A comment."#, r"['é'\\q','/']"),
        (
            "local foo = import '/foo.jst'; [foo.baz(), foo, (import 'sub/up.jst').get().bar]",
            "['BAZ',{'bar':'BAR'},'BAR']",
        ),
        (
            r#"[@':a', @'./b/c', @'//:d', @'r//e:f:g', @'//"h:i":""']"#,
            "['a',['./','b/c','c'],['','d'],['@','r','e','f:g'],['h:i','']]",
        ),
        ("[jst.file('a'), jst.glob('*')]", "[['FILE',null,'a'],['GLOB',null,'*']]"),
        (
            "[jst.get('k', $'z', 1), jst.get('k', $'m'), jst.get('a', {a: $'z'}, 3), jst.at(2, $'l', 4)]",
            "[1.0,'v',3.0,4.0]",
        ),
        (
            "local f(it, all) = all + ':' + it; [jst.foldl(f, 'x', $'l'), jst.foldl(f, 'x', ['y', $'s', 'z'])]",
            "['x:b:a','x:y:S:z']",
        ),
        ("jst.zip_with(function(a, b) [a, b], $'l', [1]) + jst.foreach(jst.basename, ['a/b'])", "[['b',1.0],'b']"),
        ("[jst.range('2.4'), jst.range(-3), jst.escape_chars('foobar', 'fb', ',')]", "[['0','1'],[],',foo,bar']"),
        ("[jst.case($'s', {S: 1}), jst.case($'n', [[1, 'a']], 'b'), jst.vars(['n'])]", "[1.0,'b',{'n':2.0}]"),
        ("jst.any([$'n', local f = jst.fail('no'); f])", "true"),
        ("assert $'n' == 2 : 'no'; jst.assert($'s', function(s) s == 'S')", "'S'"),
        ("{['type']: ',', other: $'n'}", "{'other':2.0,'type':','}"),
        ("jst.json({type: 'var', name: 'n'})", "2.0"),
        ("local x = $'n'; CALL_EXPRESSION('peek', y=x)", "{'x':null,'y':2.0}"),
        ("CALL_EXPRESSION('peek', x=$'s', y=CALL_EXPRESSION('peek'))", "{'x':'S','y':{'x':null,'y':null}}"),
    ];
    for (text, expected) in cases {
        for kind in KINDS {
            assert_eq!(value_as(kind, text).unwrap_or_else(|error| error.to_string()), expected, "{text}");
        }
    }
}

#[test]
fn targets_substitute_locals_as_jst_does_and_rules_evaluate_them_once() {
    let both = |text| KINDS.map(|kind| value_as(kind, text).unwrap_or_else(|error| error.message.clone()));
    assert_eq!(both("local unused = jst.fail('reached'); 1"), ["1.0", "reached"]);
    assert_eq!(both("jst.keys({b: 1, a: 2})"), ["['b','a']", "['a','b']"]);
    assert_eq!(
        both("local $'x' = 1; CALL_EXPRESSION('peek').x"),
        ["only rules and expressions can set a variable", "1.0"]
    );
    let doubling = format!("local a = $'n'; {} a", "local a = a * 1 + a * 0;".repeat(40));
    assert_eq!(value_as(FileKind::RuleExpression, &doubling).unwrap(), "2.0");
}

#[test]
fn mistakes_have_place_and_cause() {
    let cases = [
        ("{a: 1 b: 2}", "F:1:7 expected ',' or '}', but found 'b'"),
        ("[1,\n 'a]", "F:2:2 this string is not closed on its line"),
        ("1 /* a", "F:1:3 this comment is not closed"),
        ("|||\n    a\n  b\n|||", "F:3:1 this line is indented less than the first line of its text block"),
        ("@'a'", "F:1:1 this reference is not valid: it must start with ':' or './', or hold '//'"),
        ("local abc = 1; abd", r#"F:1:16 unknown name "abd""#),
        ("jst.jion([])", r#"F:1:5 jst has no function "jion""#),
        ("jst.join([], separator='')", r#"F:1:14 jst.join has no parameter "separator""#),
        ("local f(a) = a; f()", r#"F:1:17 f needs the argument "a""#),
        ("'foo' + 42 + 'bar'", "F:1:9 '+' cannot add a number to a string"),
        ("$'s' + $'n'", r#"F:1:1 '+' takes numbers, strings, lists or maps, all of one kind, but has "S" and 2.0"#),
        ("(import 'sub/up.jst').broken('a')", "sub/up.jst:1:45 '+' cannot add a number to a string"),
        ("(import 'sub/up.jst').broken($'s')", "sub/up.jst:1:41 these operands must be numbers, but one is \"S\""),
        ("jst.join($'n')", r#"F:1:10 "items" of jst.join must be a list of strings, but is 2.0"#),
        ("import '../up.jst'", r#"F:1:1 the import "../up.jst" leads out of its repository"#),
        ("import 'none.jst'", r#"F:1:8 there is no file "none.jst" to import"#),
        ("local f(x) = x; [f]", "F:1:8 a function cannot be a value during analysis"),
        (
            r#"{"type": "range", "$1": 3} // Three."#,
            r#"F:1:2 in Justlang this is a plain map, and not the construct "range" as in JSON"#,
        ),
    ];
    for (text, expected) in cases {
        let error = value_as(FileKind::RuleExpression, text).unwrap_err();
        assert_eq!(format!("{} {}", error.place.unwrap(), error.message), expected);
    }
    let cycle = value_as(FileKind::FieldExpression, "import 'a.jst'").unwrap_err().to_string();
    assert!(cycle.contains("a.jst imports 'b.jst' (a.jst:1:8)") && cycle.contains("(b.jst:2:9)"), "{cycle}");
}

#[test]
fn runaways_meet_their_limits() {
    on_deep_stack(|| {
        let doubling = |first: &str| {
            let rest: String =
                (0..60).map(|level| format!("local f{}(x) = f{level}(f{level}(x));", level + 1)).collect();
            format!("local f0(x) = {first}; {rest} f60")
        };
        let cases = [
            (doubling("x + x") + "('text')", "steps"),
            (doubling("x + x") + "([1])", "steps"),
            (format!("local a = $'n'; {} a", "local a = [a, a];".repeat(60)), "steps"),
            ("local f(g) = g(g); f(f)".to_owned(), "nesting"),
            ("(".repeat(100_000), "nested deeper"),
            (format!("x{}", ".y".repeat(100_000)), "nested deeper"),
            (format!("local a = $'n'; {} a", "local a = !a;".repeat(5_000)), "nesting"),
        ];
        for (text, expected) in cases {
            let error = value_as(FileKind::FieldExpression, &text).unwrap_err();
            assert!(error.message.contains(expected) && error.place.is_some(), "{error}");
        }
    });
}

const SAMPLE: &str = r#"// Top.
local f(a, b=[1, -2.5e3]) = if a && !b then {k: a, [a + 'x']: b} else if a == $'n' then - 0 else b[0];
local lib = import 'foo.jst'; /* Two
lines. */ assert lib.baz() != "" : 'no';
[f(x, b=|||
  text
|||) for k, x in $'m' if k] + [@'r//m:n', {[y]: (1 - 2) * 3 for y in $'l'}, jst.foreach(function(z) z, []), lib + {
  last: null,  // End.
}]"#;

/// The tokens of `text` that layout must keep, and its comments.
fn essence(text: &str) -> [Vec<String>; 2] {
    let tokens = justlang::tokens(text).into_iter().filter(|token| !matches!(token.kind, TokenKind::Mark(b',' | b';')));
    let (comments, code): (Vec<_>, Vec<_>) = tokens.partition(|token| token.kind == TokenKind::Comment);
    [code, comments].map(|tokens| tokens.iter().map(|token| text[token.range()].split_whitespace().collect()).collect())
}

fn check_layout(text: &str) {
    let Ok(module) = justlang::parse(source("F", text)) else { return };
    let once = justlang::format(&module);
    let again = justlang::parse(source("F", &once)).unwrap_or_else(|error| panic!("{error}\n{once}"));
    assert_eq!(essence(&once), essence(text), "{once}");
    assert_eq!(justlang::format(&again), once);
    assert_eq!(
        value_as(KINDS[0], &format!("({once})")).ok(),
        value_as(KINDS[0], &format!("({}\n)", text.trim_end_matches(';'))).ok()
    );
}

#[test]
fn mutated_texts_are_read_or_refused_with_a_place_and_keep_their_meaning_when_formatted() {
    property::check(1_500, property::mutated(SAMPLE.as_bytes()), |bytes| {
        let Ok(text) = String::from_utf8(bytes) else { return };
        if tenon_syntax::decode(String::new(), text.clone().into_bytes()).is_ok() {
            for error in KINDS.into_iter().filter_map(|kind| value_as(kind, &text).err()) {
                assert!(error.place.is_some() && !error.to_string().is_empty());
            }
            check_layout(&text);
        }
    });
}

#[test]
fn comments_and_line_breaks_anywhere_are_kept_and_laid_out_once() {
    let tokens = justlang::tokens(SAMPLE);
    let gaps = ["\n", "\n\n", " // Line.\n", "\n// Own line.\n", " /* Block. */ ", "\r\n/* Own\r\n block. */\r\n"];
    let insertions = proptest::collection::btree_map(0..tokens.len(), select(gaps.to_vec()), 1..6);
    property::check(1_000, insertions, |insertions| {
        let mut text = SAMPLE.to_owned();
        for (index, gap) in insertions.into_iter().rev() {
            text.insert_str(tokens[index].start as usize, gap);
        }
        check_layout(&text);
    });
}

/// Expressions in the JSON form. Most are of a fitting type, so that many have a value.
fn expressions() -> impl Strategy<Value = Data> {
    let name = || select(vec!["x", "y", "s", "l", "a b", "a_b", "jst", "if", "$1", "_"]);
    let literals =
        vec![json!(null), json!(true), json!(-1), json!(0), json!(2.5), json!(""), json!("join"), json!("a\nb'\n")];
    let leaf = prop_oneof![
        select(literals),
        select(vec![json!([]), json!(["a", "b/c"]), json!(["@", "r", "a:b", ""]), json!({"type": "empty_map"})]),
        select(vec![
            json!({"type": "'", "$1": {"type": "var", "b": {}, "a": [1]}}),
            json!({"type": "CALL_EXPRESSION", "name": "peek"})
        ]),
        name().prop_map(|name| json!({"type": "var", "name": name})),
        name().prop_map(|name| json!({"type": "env", "vars": [name, "n"]})),
    ];
    leaf.prop_recursive(4, 40, 3, move |inner| {
        (0..31, name(), name(), inner.clone(), inner.clone(), inner).prop_map(|(form, p, q, a, b, c)| {
            let text = |value: &Data| json!({"type": "json_encode", "$1": value});
            let single = |key: Data, value: &Data| json!({"type": "singleton_map", "key": key, "value": value});
            let list = json!({"type": "++", "$1": [{"type": "var", "name": "l", "default": []}, [a]]});
            let each = |body: Data| json!({"type": "foreach", "var": p, "range": list, "body": body});
            match form {
                0 => json!([a, b]),
                1 => json!({"type": "let*", "bindings": [[p, a], [q, b]], "body": c}),
                2 => json!({"type": "let*", "bindings": [[p, a], [q, b]], "body": {"type": "CALL_EXPRESSION", "name": "peek"}}),
                3 => json!({"type": "if", "cond": a, "then": b, "else": c}),
                4 => json!({"type": "if", "cond": a, "then": b, "doc": ["A remark."], "stray": 1}),
                5 => json!({"type": "cond", "cond": [[a, b]], "default": c}),
                6 => json!({"type": "case", "expr": p, "case": {"x": a, "type": b}, "default": c}),
                7 => json!({"type": "case*", "expr": a, "case": [[b, c]]}),
                8 => json!({"type": "and", "$1": [a, {"type": "or", "$1": [b, c]}]}),
                9 => json!({"type": "not", "$1": {"type": "==", "$1": a, "$2": b}}),
                10 => each(b),
                11 => json!({"type": "foreach", "var": p, "range": [a, b], "body": c}),
                12 => json!({"type": "foreach_map", "var_key": p, "var_val": q, "range": single(text(&a), &b), "body": c}),
                13 => json!({"type": "foldl", "var": p, "accum_var": q, "range": [a, 1], "start": b, "body": c}),
                14 => json!({"type": "zip_with", "var_1": p, "range_1": list, "range_2": [b, 1], "body": c}),
                15 => json!({"type": "join", "$1": ["a", text(&a), text(&b)]}),
                16 => json!({"type": "++", "$1": [[a], b]}),
                17 => json!({"type": "++", "$1": each(json!({"type": "if", "cond": b, "then": [c]}))}),
                18 => json!({"type": "map_union", "$1": [single(json!(p), &a), single(json!("type"), &b), single(text(&c), &a)]}),
                19 => json!({"type": "map_union", "$1": each(single(text(&b), &c))}),
                20 => json!({"type": "lookup", "key": p, "map": single(json!(q), &a), "default": b}),
                21 => json!({"type": "lookup", "key": "a", "map": a}),
                22 => json!({"type": "[]", "index": -1, "list": [a, b]}),
                23 => json!({"type": "`", "$1": {"k": [1, {"type": ",@", "$1": [a]}], "j": {"type": ",", "$1": b}}}),
                24 => json!({"type": "var", "name": p, "default": a}),
                25 => json!({"type": "+", "$1": [-1, {"type": "*", "$1": [2, {"type": "length", "$1": list}]}]}),
                26 => json!({"type": "values", "$1": {"type": "map_union", "$1": [single(json!(p), &a), single(json!(q), &b)]}}),
                27 => json!({"type": "assert", "$1": a, "var": p, "predicate": [b], "msg": c}),
                28 => json!({"type": "if", "cond": [], "then": {"type": p, "$1": a}, "else": b}),
                29 => json!({"type": "disjoint_map_union", "$1": [single(json!(p), &a), single(json!(q), &b)], "msg": c}),
                _ => json!({"type": "keys", "$1": a}),
            }
        })
    })
}

#[test]
fn random_expressions_go_to_justlang_and_back_with_the_same_value() {
    on_deep_stack(|| {
        property::check(600, (expressions(), select(KINDS.to_vec())), |(expression, kind)| {
            let json = expression.to_string();
            // A target cannot call an expression, so its locals do not become variables for one.
            if kind == FileKind::FieldExpression && json.contains("CALL_EXPRESSION") {
                return;
            }
            let parsed = tenon_syntax::parse_either(source("F", &json)).unwrap();
            let raised = convert(&parsed, Notation::Justlang, Some(kind), "", &Files).unwrap();
            let module = Parsed::Justlang(justlang::parse(source("F", &raised)).unwrap());
            let back = convert(&module, Notation::Json, Some(kind), "", &Files).unwrap();
            let result = value_as(kind, &back).map_err(|error| error.to_string());
            // What fails may come to succeed, because Justlang drops an entry of a literal that is never picked.
            if let Ok(value) = value_as(kind, &json) {
                assert_eq!(result, Ok(value), "{raised}");
            }
        });
    });
}
