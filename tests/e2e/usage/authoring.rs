//! What helps the authors of rules: globs as lists, declared fields, and tests with several actions.

use crate::support::Space;

fn targets(space: &Space) -> String {
    space.run(&["query", "targets"]).ok().stdout.replace("//:", "").replace('\n', " ")
}

#[test]
fn going_through_a_glob_gives_its_files_and_follows_them() {
    let space = Space::new();
    for file in ["a.py", "b_test.py", "sub/c.py", "vendor/deep/d.py"] {
        space.write(file, "");
    }
    space.write(
        "TARGETS",
        "local files = jst.glob('**/*.py', exclude=['**/*_test.py', 'vendor']);
         {['t ' + jst.basename(file)]: {type: 'install', deps: [file]} for file in files}
         + {all: {type: 'generic', deps: [files], outs: ['o'], cmds: ['echo ' + jst.join(files, ' ') + ' $(ls) >o']}}",
    );
    assert_eq!(targets(&space), "all t a.py t c.py ");
    space.run(&["build", "all", "-P", "o"]).ok().prints("a.py sub/c.py a.py sub\n");
    space.write("sub/e.py", "").run(&["build", "all", "-P", "o"]).ok().prints("a.py sub/c.py sub/e.py a.py sub\n");
    let eval = |text: &str| space.run(&["eval", "--json", text, "-D", "X=1"]).ok();
    eval("[jst.length(jst.glob('*.py')), 'a.py' in jst.glob('*.py'), !jst.glob('*.c')]").prints("[2.0,true,true]\n");
    eval("[f for f in if $'X' then jst.glob('a*') else jst.glob('b*')] + jst.glob('b*')")
        .prints("[\"a.py\",\"b_test.py\"]\n");
    space.run(&["eval", "[f for f in jst.glob($'X')]"]).exits(8).says("must be known when the file is read");
    space.run(&["fmt", "--to", "json"]).exits(8).says("files of a glob");
}

#[test]
fn strings_can_be_taken_apart_in_both_notations() {
    let space = Space::new();
    let cases = [
        ("jst.split($'S', '/')", r#"["é","","b.c"]"#),
        ("jst.replace($'S', '/', '::')", r#""é::::b.c""#),
        ("[jst.starts_with($'S', 'é'), jst.ends_with($'S', 'b')]", "[true,false]"),
        ("[jst.dirname('a/b/c'), jst.dirname('a'), jst.dirname('/a')]", r#"["a/b","","/"]"#),
        (
            "[jst.slice($'S', 0, 1), jst.slice($'S', -3), jst.slice([1, 2], 5), jst.slice($'S', 4, 2)]",
            r#"["é","b.c",[],""]"#,
        ),
        ("[jst.sort(['b', $'S', 'B']), jst.sort([10, 9])]", r#"[["B","b","é//b.c"],[9.0,10.0]]"#),
        ("[jst.to_string(jst.length($'S')), jst.to_string(1.5), jst.to_string(0 * -1)]", r#"["6","1.5","0"]"#),
        ("jst.upper($'S') + jst.lower('Ä') + jst.trim(' x\\n')", r#""É//B.Cäx""#),
        ("['b.' in $'S', $'S' in [$'S'], 'k' in {k: null}, 'x' in $'M']", "[true,true,true,false]"),
        ("[1 + 1 <= 2, 'b' > $'S', jst.to_number('10') >= 9 == true]", "[true,false,true]"),
        ("[$'S' + $'S', $'M' + $'M']", r#"["é//b.cé//b.c",{"k":1.0}]"#),
    ];
    let eval = |text: &str| space.run(&["eval", "--json", text, "-D", r#"{"S": "é//b.c", "M": {"k": 1}}"#]);
    for (text, expected) in cases {
        eval(text).ok().prints(&format!("{expected}\n"));
        for notation in ["json", "justlang"] {
            let written = if notation == "json" { text.to_owned() } else { space.read("expression") };
            space.write("expression", written).run(&["fmt", "--to", notation, "expression"]).ok();
            eval(&space.read("expression")).ok().prints(&format!("{expected}\n"));
        }
    }
    let mistakes = [
        ("jst.split($'S', '')", "not empty"),
        ("$'S' < 1", "two numbers or two strings"),
        ("1 < 2 < 3", "cannot be chained"),
        ("jst.sort([1, $'S'])", "strings or of numbers"),
        ("$'S' + $'M'", "all of one kind"),
        (r#"{"type": "length", "$1": "abc"}"#, "must be a list"),
        ("jst.foldl(function(_, s) jst.replace(s, 'é', s), $'S' + 'é', jst.range(99))", "exceeds the limit"),
    ];
    for (text, message) in mistakes {
        eval(text).exits(8).says(message);
    }
}

const FIELDS: &str = "
local suffix = '.txt';
{r: {
  fields: {
    word: {kind: 'string', default: 'usual'},
    tool: {kind: 'target', default: 'own tool'},
    srcs: {kind: 'targets', required: true},
    mode: {kind: 'string', config: true},
  },
  config_transitions: {tool: [{V: FIELD('mode')}]},
  expression:
    local inputs = DEP_ARTIFACTS(FIELD('tool')) + jst.to_subdir(DEP_ARTIFACTS(FIELD('srcs')[0]), 'srcs');
    local out = TARGET_NAME() + suffix;
    RESULT(artifacts=ACTION(inputs, ['sh', '-c', 'echo $0 $(cat v srcs/v) $PATH >$1', FIELD('word'), out], outs=[out])),
}}";

#[test]
fn declared_fields_have_defaults_and_their_one_transition() {
    let space = Space::new();
    let tool = "{'own tool': {type: 'file_gen', name: 'v', arguments_config: ['V'], data: jst.env('V', 'unset')}}";
    space.write("lib/RULES", FIELDS).write("lib/TARGETS", tool).write(
        "TARGETS",
        "local base = {type: @'//lib:r', srcs: [@'//lib:own tool']};
         {a: base, b: base, c: base + {word: 'mine', mode: 'set'}, none: {type: @'//lib:r'}, list: base + {word: ['x']}}",
    );
    let path = "/usr/local/bin:/usr/bin:/bin";
    for (name, text) in [("a", "usual unsetunset"), ("b", "usual unsetunset"), ("c", "mine setunset")] {
        space.run(&["build", name, "-P", &format!("{name}.txt")]).ok().prints(&format!("{text} {path}\n"));
    }
    space.run(&["build", "none"]).exits(8).says("needs the field \"srcs\"");
    space.run(&["build", "list"]).exits(8).says("\"word\" must be a string");
    let found = space.run(&["check"]).exits(1).stdout;
    assert!(found.contains("[missing-key]") && found.contains("[wrong-type]"), "{found}");
    assert!(space.run(&["describe", "a"]).ok().stdout.contains("\"word\" (one string, by default \"usual\")"));
    space
        .run(&["eval", "--json", "--in", "a", "[out, suffix, jst.keys(base)]"])
        .ok()
        .prints("[\"a.txt\",\".txt\",[\"srcs\",\"type\"]]\n");
    space
        .write("lib/RULES", FIELDS.replace("'target',", "'traget',"))
        .run(&["build", "a"])
        .exits(8)
        .says("did you mean \"target\"");
}

#[test]
fn check_finds_what_justbuild_lacks_only_when_asked() {
    let space = Space::new();
    let with_data = |data: &str| format!("{{t: {{type: 'file_gen', arguments_config: ['A'], data: {data}}}}}");
    space
        .write("TARGETS", with_data("jst.join(jst.env('A', []) + jst.env('A', []))"))
        .run(&["check", "--portable"])
        .ok();
    let uses =
        ["jst.upper('a')", "if 1 < 2 then 'a' else 'b'", "$'A' + $'A'", "jst.join(jst.glob('*'))"].map(with_data);
    let in_json = r#"{"t": {"type": "file_gen", "data": {"type": "dirname", "$1": "a/b"}}}"#.to_owned();
    for text in uses.into_iter().chain([in_json]) {
        space.write("TARGETS", &text).run(&["check"]).ok();
        space.run(&["check", "--portable"]).exits(1).says("1 finding");
    }
    let rule = "{r: {target_fields: ['d'], config_transitions: {d: [{A: 1}]},
                 expression: RESULT(artifacts=jst.union([DEP_ARTIFACTS(d) for d in FIELD('d')]))}}";
    let found = space.write("TARGETS", "{}").write("RULES", rule).run(&["check", "--portable"]).exits(1);
    assert!(found.stdout.contains("leaving out the transition"), "{found:?}");
}

#[test]
fn slips_that_change_the_result_get_a_warning() {
    let space = Space::new();
    space.write(
        "TARGETS",
        "{made: {type: 'generic', outs: ['o'], cmds: ['touch o'], 'execution properties': {core: '1', pool: 'x', mem: '1G', network: 'yes'}},
          release: {type: 'install', deps: ['made']}}",
    );
    let run =
        space.run(&["build", "release"]).ok().says("did you mean \"cores\"").says("nothing of //:made is installed");
    let run = run.says("did you mean \"memory\"").says("\"network\" is off");
    assert_eq!(run.stderr.matches("warning: ").count(), 4);
    assert!(space.run(&["check"]).exits(1).stdout.contains("[unknown-property]"));
}

const EACH: &str = "
local run(path, file) = ACTION({[path]: file}, ['sh', '-c', 'touch result; sh $0 >stdout', path], outs=['result', 'stdout'],
  may_fail=['test'], fail_message=path + ' failed');
{each: {tainted: ['test'], fields: {srcs: 'targets'}, expression: RESULT(artifacts=jst.union([
  jst.to_subdir(run(path, file), path) for src in FIELD('srcs') for path, file in DEP_ARTIFACTS(src)]))}}";

#[test]
fn the_actions_of_one_test_are_told_apart() {
    let space = Space::new();
    space.write("RULES", EACH).write("sub/a.sh", "echo a.sh:1: first; false").write("sub/b.sh", "echo second; false");
    space.write("sub/c.sh", "echo third").write("sub/skip", "echo SKIP >result").write("sub/lie", "echo FAIL >result");
    let test = |srcs: &str| format!("{{type: @'//:each', srcs: {srcs}}}");
    let tests = [
        ("t", "jst.glob('*.sh')"),
        ("s", "[jst.file('skip')]"),
        ("l", "['skip', 'lie']"),
        ("moved", "[jst.glob('*.py')]"),
    ];
    space
        .write("sub/TARGETS", format!("{{{}}}", tests.map(|(name, srcs)| format!("{name}: {}", test(srcs))).join(",")));
    let run = space.run(&["test", "//sub:t"]).exits(2).says("sub/a.sh:1: first").says("second").says("b.sh failed");
    assert!(!run.stderr.contains("third"));
    assert!(space.run(&["explain"]).ok().stdout.contains("//sub:t (#1 b.sh)"));
    space.run(&["test", "//sub:t", "--show-output"]).exits(2).says("third");
    space.run(&["shell", "//sub:t", "--action", "stdout", "--json"]).exits(32).says("fits 3 actions");
    assert_eq!(space.run(&["shell", "//sub:t", "--action", "c.sh", "--json"]).ok().json()["index"], 2);
    space.run(&["test", "//sub:s"]).ok().says("SKIP //sub:s");
    space.run(&["test", "//sub:l"]).exits(2);
    space.run(&["test", "//sub:s", "//sub:moved"]).exits(8).says("//sub:moved has nothing to run");
}
