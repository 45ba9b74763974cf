//! The language, case by case. Each expected value is what justbuild 1.6.5 gives.

use super::*;
use tenon_base::{Sym, leak};
use tenon_syntax::{Diagnostic, parse};

fn program(text: &str) -> Program {
    let document = parse("E", text.replace('\'', "\"").replace('^', "'").into_bytes()).unwrap();
    Program::compile(leak(document.root), &[Sym::new("given")], &[])
}

fn eval(text: &str) -> Result<String> {
    Machine::new(&NoHost).run(&program(text), [Value::from("g")]).map(|value| value.encode(false, usize::MAX))
}

fn error(text: &str) -> Diagnostic {
    eval(text).unwrap_err()
}

#[test]
fn values() {
    let cases = [
        ("{'type':'var','name':'given'}", "'g'"),
        (
            "{'type':'let*','bindings':[['a',1],['a',[{'type':'var','name':'a'}]]],'body':{'type':'env','vars':['a','z']}}",
            "{'a':[1.0],'z':null}",
        ),
        (
            "{'type':'`','$1':{'k':[0,{'type':',@','$1':[1,2]},{'type':',','$1':{'type':'var','name':'given'}}]}}",
            "{'k':[0.0,1.0,2.0,'g']}",
        ),
        ("{'type':'if','cond':[null],'then':1,'else':{'type':'nonsense'}}", "1.0"),
        ("{'type':'cond','cond':[[0,1],['x',2],'malformed']}", "2.0"),
        ("{'type':'case*','expr':[1],'case':[[1,'a'],[[1.0],'b']]}", "'b'"),
        ("{'type':'case','expr':'z','case':{'a':1}}", "[]"),
        ("{'type':'or','$1':[0,'x',{'type':'fail'}]}", "true"),
        ("{'type':'foldl','range':[1],'var':'a','accum_var':'a','start':5,'body':{'type':'var','name':'a'}}", "1.0"),
        (
            "{'type':'zip_with','range_1':[1,2],'range_2':['a'],'body':{'type':'env','vars':['$1','$2']}}",
            "[{'$1':1.0,'$2':'a'}]",
        ),
        ("{'type':'zip_map','range_key':['k','k',1],'range_val':[1,2]}", "{'k':2.0}"),
        ("{'type':'nub_right','$1':[1,0,-0.0,1,[1],[1]]}", "[0.0,-0.0,1.0,[1.0]]"),
        (
            "[{'type':'range','$1':' 2.9'},{'type':'range','$1':1.5},{'type':'range','$1':true}]",
            "[['0','1'],['0','1'],[]]",
        ),
        ("[{'type':'[]','list':[1,2],'index':-0.5},{'type':'[]','list':[1],'index':'7','default':3}]", "[2.0,3.0]"),
        ("{'type':'change_ending','$1':'a//b//c.d.e','ending':'.o'}", "'a//b/c.d.o'"),
        ("{'type':'escape_chars','$1':'a.b','chars':'.'}", "'a\\\\.b'"),
        (
            "{'type':'to_subdir','subdir':'s/','$1':{'type':'^','$1':{'../a':1,'./b':2,'/c':3}}}",
            "{'/c':3.0,'a':1.0,'s/b':2.0}",
        ),
        (
            "{'type':'from_subdir','subdir':'a/','$1':{'type':'^','$1':{'a':1,'a/./c':2,'ab':3,'./a/d':4}}}",
            "{'.':1.0,'c':2.0}",
        ),
        ("{'type':'concat_target_name','$1':['m','a'],'$2':['b','c']}", "['m','abc']"),
        ("{'type':'*','$1':[1e308,10]}", "null"),
    ];
    for (text, expected) in cases {
        assert_eq!(eval(text).unwrap(), expected.replace('\'', "\""), "{text}");
    }
}

#[test]
fn errors_point_at_the_argument_and_suggest() {
    let wrong = error("{'type':'join','$1':['a',1]}");
    assert_eq!(wrong.message, r#""$1" of "join" must be a list of strings, but holds 1.0"#);
    assert_eq!(wrong.place.unwrap().position(), (1, 21));
    assert_eq!(error("{'type':'foraech'}").help.as_deref(), Some(r#"did you mean "foreach"?"#));
    assert_eq!(
        error("{'type':'keys','$1':{'type':'var','name':'givn'}}").help.as_deref(),
        Some(r#"did you mean "given"?"#)
    );
    assert_eq!(error("{'type':'assert','$1':'x','predicate':0,'msg':{'type':'var','name':'_'}}").message, "x");
}

#[test]
fn unions_agree_with_an_ordered_map() {
    use proptest::collection::vec;
    tenon_testing::property::check(500, vec(vec((0..24u8, 0..2u8), 0..6), 0..7), |entries| {
        let entry = |(key, value): &(u8, u8)| (Sym::new(&key.to_string()), Value::Number((*value).into()));
        let maps: Vec<Map> = entries.iter().map(|entries| entries.iter().map(entry).collect()).collect();
        let mut model = std::collections::BTreeMap::new();
        let mut clash = false;
        for (key, value) in maps.iter().flat_map(|map| map.iter()) {
            clash |= model.insert(*key, value.clone()).is_some_and(|earlier| earlier != *value);
        }
        assert!(Map::union(maps.iter().collect()).to_vec() == Vec::from_iter(model));
        assert_eq!(Map::disjoint_union(maps.iter().collect()).is_err(), clash);
    });
}

#[test]
fn runaways_meet_their_limits() {
    let doubled =
        |body: &str| format!("{{'type':'foldl','range':{{'type':'range','$1':60}},'start':['x'],'body':{body}}}");
    let twice = "[{'type':'var','name':'$1'},{'type':'var','name':'$1'}]";
    assert!(error(&doubled(twice)).message.contains("what it shares written out"));
    assert!(error(&doubled(&format!("{{'type':'++','$1':{twice}}}"))).message.contains("4194304 entries"));
    assert!(
        error(&doubled(&format!("[{{'type':'join','$1':{{'type':'++','$1':{twice}}}}}]"))).message.contains("64 MiB")
    );
    assert!(error("{'type':'range','$1':1e12}").fatal);

    let nested = program("{'type':'foreach','range':{'type':'range','$1':300},'body':{'type':'range','$1':300}}");
    let within = |steps, bytes| {
        Machine::new(&NoHost).with_budget(steps, bytes).run(&nested, [Value::Null]).err().map(|e| e.message.clone())
    };
    assert_eq!(within(10_000_000, 10 << 20), None);
    assert!(within(100_000, 10 << 20).unwrap().contains("steps"));
    assert!(within(10_000_000, 1 << 20).unwrap().contains("memory"));
}

#[test]
fn shared_values_are_compared_without_writing_them_out() {
    let doubled = "{'type':'foldl','range':{'type':'range','$1':30},'body':[{'type':'var','name':'$1'},{'type':'var','name':'$1'}]}";
    assert_eq!(eval(&format!("{{'type':'==','$1':{doubled},'$2':{doubled}}}")).unwrap(), "true");
}
