//! The language server, spoken to directly and through Neovim.

use std::io::BufReader;
use std::process::{Child, ChildStdout, Stdio};

use lsp_server::{Message, Notification, Request};
use serde_json::{Value, json};

use crate::programs::has;
use crate::support::Space;

/// In the texts of these tests, this marks the cursor.
const CURSOR: char = '§';

struct Editor<'a> {
    space: &'a Space,
    server: Child,
    messages: BufReader<ChildStdout>,
    requests: i32,
}

impl Editor<'_> {
    fn start(space: &Space) -> Editor<'_> {
        let mut server = space.command(&["lsp"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let messages = BufReader::new(server.stdout.take().unwrap());
        let mut editor = Editor { space, server, messages, requests: 0 };
        editor.request("initialize", json!({"capabilities": {}, "rootUri": editor.uri("")}));
        editor.notify("initialized", json!({}));
        editor
    }

    fn uri(&self, file: &str) -> String {
        url::Url::from_file_path(self.space.path(file)).unwrap().into()
    }

    fn notify(&mut self, method: &str, parameters: Value) {
        Message::from(Notification::new(method.to_owned(), parameters))
            .write(self.server.stdin.as_mut().unwrap())
            .unwrap();
    }

    fn request(&mut self, method: &str, parameters: Value) -> Value {
        self.try_request(method, parameters).unwrap()
    }

    fn try_request(&mut self, method: &str, parameters: Value) -> Result<Value, String> {
        self.requests += 1;
        let request = Request::new(self.requests.into(), method.to_owned(), parameters);
        Message::from(request).write(self.server.stdin.as_mut().unwrap()).unwrap();
        loop {
            if let Message::Response(response) = Message::read(&mut self.messages).unwrap().unwrap() {
                return response.response_result.map_err(|error| error.message);
            }
        }
    }

    /// Gives `file` a text that is not saved, and waits for its diagnostics.
    fn edit(&mut self, file: &str, text: &str) -> Vec<Value> {
        let document =
            json!({"uri": self.uri(file), "languageId": "tenon", "version": 1, "text": text.replace(CURSOR, "")});
        self.notify("textDocument/didOpen", json!({"textDocument": document}));
        match Message::read(&mut self.messages).unwrap().unwrap() {
            Message::Notification(notice) if notice.params["uri"] == self.uri(file) => {
                notice.params["diagnostics"].as_array().unwrap().clone()
            }
            other => panic!("{other:?}"),
        }
    }

    fn ask(&mut self, method: &str, file: &str, text: &str) -> Value {
        self.edit(file, text);
        let before = text.split(CURSOR).next().unwrap();
        let column = before.rsplit('\n').next().unwrap().encode_utf16().count();
        let position = json!({"line": before.matches('\n').count(), "character": column});
        let parameters = json!({"textDocument": {"uri": self.uri(file)}, "position": position, "context": {"includeDeclaration": false}});
        let answer = self.request(&format!("textDocument/{method}"), parameters);
        self.edit(file, &std::fs::read_to_string(self.space.path(file)).unwrap_or("{}".to_owned()));
        answer
    }

    /// The resident memory of the server and its worker, in pages.
    fn memory(&self) -> u64 {
        let read = |path: String| std::fs::read_to_string(path).unwrap_or_default();
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.server.id())).unwrap();
        let children: String =
            threads.map(|thread| read(format!("{}/children", thread.unwrap().path().display()))).collect();
        let size =
            |id: &str| read(format!("/proc/{id}/statm")).split(' ').nth(1).map_or(0, |pages| pages.parse().unwrap());
        size(&self.server.id().to_string()) + children.split_whitespace().map(size).sum::<u64>()
    }
}

impl Drop for Editor<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return drop(self.server.kill());
        }
        self.request("shutdown", Value::Null);
        self.notify("exit", Value::Null);
        assert!(self.server.wait().unwrap().success());
    }
}

fn project() -> Space {
    let space = Space::new();
    space
        .write("lib/TARGETS", "{\n  // The network.\n  net: {type: @'//:pack', srcs: ['net.c']},\n}\n")
        .write("lib/net.c", "");
    space.write("TARGETS", r#"{"app": {"type": "pack", "srcs": [["lib", "net"]]}}"#);
    space.write("flags.jst", "{\n  // For debugging.\n  debug(): ['-g'],\n}\n");
    space.write("EXPRESSIONS", "{helper: {expression: 1}}");
    space.write(
        "RULES",
        "{pack: {doc: ['Packs files.'], target_fields: ['srcs'], field_doc: {srcs: ['What to pack.']},
           config_vars: ['LEVEL'], expression: RESULT(provides={packed: @':helper'()})}}",
    );
    space
}

#[test]
fn unsaved_and_half_written_text_gets_diagnostics() {
    let space = project();
    let mut editor = Editor::start(&space);
    let mut first = |file, text| {
        let found = editor.edit(file, text).into_iter().next()?;
        Some(format!(
            "{}:{} {}",
            found["range"]["start"]["line"],
            found["range"]["start"]["character"],
            found["code"].as_str()?
        ))
    };
    assert_eq!(first("TARGETS", "{a: {type: 'pack',\n srcs: ['😀', 'x").unwrap(), "1:14 syntax");
    assert_eq!(first("TARGETS", r#"{"a": {"type": "pack", "src": []}}"#).unwrap(), "0:23 unknown-field");
    assert_eq!(first("TARGETS", "{a: {type: 'pack', srcs: [@'//lib:new']}}").unwrap(), "0:26 unknown-target");
    assert_eq!(first("lib/TARGETS", "{new: {type: 'tree'}}"), None);
    assert_eq!(first("TARGETS", "{a: {type: 'pack', srcs: [@'//lib:new']}}"), None);
    assert_eq!(first("flags.jst", "{debug(): unknown}").unwrap(), "0:10 unknown-name");
    assert_eq!(
        first("TARGETS", "{a: {type: 'file_gen',\n data: (import 'flags.jst').debug()}}").unwrap(),
        "1:7 syntax"
    );
}

#[test]
fn completion_knows_what_belongs_at_the_cursor() {
    let cases = [
        ("TARGETS", "{a: {type: §", "@'rules//CC:binary'"),
        ("TARGETS", "{a: {type: 'p§", "pack"),
        ("TARGETS", "{a: {type: @'rules//CC:§'}}", "rules//CC:library"),
        ("TARGETS", "{a: {type: @'rules//C§", "rules//CC"),
        ("TARGETS", r#"{"a": {"type": ["@", "rules", "CC", "§"#, "binary"),
        ("TARGETS", r#"{"a": {"type": "gen§"}}"#, "generic"),
        ("TARGETS", "{a: {§ type: 'pack'}}", "srcs"),
        ("TARGETS", "{a: {type: @'rules//CC:binary', pr§", "'private-deps'"),
        ("TARGETS", r#"{"a": {"type": "pack", "§"#, "srcs"),
        ("TARGETS", "{b: {}, a: {type: 'pack', srcs: ['§", "b"),
        ("TARGETS", "{a: {type: 'pack', srcs: ['lib/§']}}", "lib/net.c"),
        ("TARGETS", "{a: {type: 'pack', srcs: if $'X' then [@'//lib:§']}}", "//lib:net"),
        ("TARGETS", r#"{"a": {"type": "pack", "srcs": [["lib", "§"]]}}"#, "net"),
        ("TARGETS", "{a: {type: 'pack', arguments_config: ['§']}}", "LEVEL"),
        ("TARGETS", "{a: {type: 'file_gen', arguments_config: ['OS'], data: $'§", "OS"),
        ("TARGETS", "{a: {type: 'file_gen', data: jst.§", "join"),
        ("TARGETS", "local name = 1; {a: {type: 'file_gen', data: na§", "name"),
        ("TARGETS", "local f = import '§", "flags.jst"),
        ("TARGETS", "local f = import 'flags.jst'; {a: {type: 'generic', cmds: f.§", "debug"),
        ("RULES", "{r: {target_fields: ['deps'], expression: FIELD('§", "deps"),
        ("RULES", "{r: {expression: DEP_PROVIDES(dep, '§", "link-args"),
        ("RULES", "{r: {expression: RESULT(provides={own: DEP_PROVIDES(dep, '§')})}}", "own"),
        ("RULES", "{r: {expression: [§ for entry in []]}}", "entry"),
        ("RULES", "{r: {expression: ACTION(cmd=[], §", "outs="),
        ("RULES", "{r: {expression: @':§", ":helper"),
        ("RULES", "{r: {tar§", "target_fields"),
        ("RULES", r#"{"r": {"expression": {"type": "RES§"#, "RESULT"),
        ("RULES", r#"{"r": {"expression": {"type": "RESULT", "§"#, "artifacts"),
        (
            "RULES",
            r#"{"r": {"expression": {"type": "let*", "bindings": [["x", 1]], "body": {"type": "var", "name": "§"#,
            "x",
        ),
    ];
    let space = project();
    let mut editor = Editor::start(&space);
    let is_missed = |(file, text, expected): &(&str, &str, &str)| {
        let items = editor.ask("completion", file, text);
        items.as_array().unwrap().iter().all(|item| item["textEdit"]["newText"] != *expected)
    };
    assert_eq!(Vec::from_iter(cases.into_iter().filter(is_missed)), []);
}

#[test]
fn names_lead_to_their_documentation_definitions_and_uses() {
    let cases = [
        ("{a: {type: 'pa§ck'}}", "Packs files.", "/RULES", "pack"),
        (r#"{"a": {"type": "pack", "sr§cs": []}}"#, "What to pack.", "/RULES", "'srcs'"),
        (r#"{"a": {"type": ["@", "rules", "C§C", "binary"]}}"#, "A program in C", "/CC/RULES", "binary"),
        ("{a: {type: 'pack', srcs: [@'//lib:n§et'", "The network.", "/lib/TARGETS", "net"),
        ("local f = import 'flags.jst'; {a: {cmds: f.de§bug()}}", "For debugging.", "/flags.jst", "debug"),
    ];
    let space = project();
    let mut editor = Editor::start(&space);
    for (text, doc, file, name) in cases {
        let hover = editor.ask("hover", "TARGETS", text);
        assert!(hover["contents"]["value"].as_str().is_some_and(|value| value.contains(doc)), "{text}: {hover}");
        let target = editor.ask("definition", "TARGETS", text);
        let path = url::Url::parse(target["uri"].as_str().unwrap()).unwrap().to_file_path().unwrap();
        let [line, column] = ["line", "character"].map(|key| target["range"]["start"][key].as_u64().unwrap() as usize);
        assert!(path.to_str().unwrap().ends_with(file), "{target}");
        assert!(
            std::fs::read_to_string(path).unwrap().lines().nth(line).unwrap()[column..].starts_with(name),
            "{target}"
        );
    }
    let source = editor.ask("definition", "lib/TARGETS", "{a: {type: 'tree', deps: ['net§.c']}}");
    assert_eq!(source["uri"], editor.uri("lib/net.c"));

    let top = editor.uri("TARGETS").replace("TARGETS", "");
    let mut users = |file, text: &str| {
        let found = editor.ask("references", file, text);
        Vec::from_iter(found.as_array().unwrap().iter().map(|it| it["uri"].as_str().unwrap().replace(&top, "")))
    };
    assert_eq!(users("lib/TARGETS", "{n§et: {type: 'tree'}}"), ["TARGETS"]);
    assert_eq!(users("RULES", &space.read("RULES").replacen("pack", "p§ack", 1)), ["TARGETS", "lib/TARGETS"]);
    assert_eq!(users("EXPRESSIONS", "{h§elper: {expression: 1}}"), ["RULES"]);
    assert_eq!(users("TARGETS", "local §x = 1; [x, [x for x in [x]]]").len(), 2);
}

#[test]
fn symbols_and_formatting() {
    let space = project();
    let mut editor = Editor::start(&space);
    let names = |symbols: Value| Vec::from_iter(symbols.as_array().unwrap().iter().map(|it| it["name"].clone()));
    assert_eq!(names(editor.ask("documentSymbol", "TARGETS", "local l = {k: 1}; {a: {b: 1}, 'c': {")), ["l", "a", "c"]);
    assert_eq!(names(editor.request("workspace/symbol", json!({"query": "NE"}))), ["net"]);
    assert_eq!(editor.ask("formatting", "TARGETS", "{a:{} // A.\n}")[0]["newText"], "{\n  a: {},  // A.\n}\n");
    assert_eq!(editor.ask("formatting", "TARGETS", r#"{"a":{}}"#)[0]["newText"], "{\"a\": {}}\n");
}

#[test]
fn no_position_in_any_half_written_text_ends_the_worker() {
    let space = project();
    let editor = std::cell::RefCell::new(Editor::start(&space));
    let sample =
        r#"local f = import 'flags.jst'; {a: {type: 'pack', srcs: [@'//lib:é', ["lib", "x"], f.debug($'V')]}}"#;
    let strategy =
        (tenon_testing::property::mutated(sample.as_bytes()), proptest::prelude::any::<proptest::sample::Index>());
    tenon_testing::property::check(40, strategy, |(bytes, position)| {
        let mut text = String::from_utf8_lossy(&bytes).replace('\0', "");
        text.insert(text.floor_char_boundary(position.index(text.len() + 1)), CURSOR);
        for (method, file) in
            [("completion", "TARGETS"), ("completion", "RULES"), ("references", "TARGETS"), ("documentSymbol", "RULES")]
        {
            editor.borrow_mut().ask(method, file, &text);
        }
    });
}

#[test]
fn a_thousand_edits_do_not_double_the_memory() {
    let space = project();
    let mut editor = Editor::start(&space);
    // Each text is new and large, so that a process that kept them all would grow by 50 MB.
    let mut edit = |number: usize| {
        let text = format!("{{a: {{type: 'file_gen', data: '{}'}}}}", format!("{number:05}").repeat(4_000));
        assert!(editor.edit("TARGETS", &text).is_empty());
        editor.memory()
    };
    let first = edit(0);
    let most = (1..1000).map(edit).max().unwrap();
    assert!(most < 2 * first, "{first} pages grew to {most}");
}

#[test]
fn neovim_shows_diagnostics_completes_and_goes_to_a_definition() {
    if !has("nvim") {
        return;
    }
    let script = r#"
        vim.cmd('edit lib/TARGETS')
        vim.api.nvim_buf_set_lines(0, 0, -1, false, {"{a: {type: @'rules//CC:binary', src: []}}"})
        local client = vim.lsp.start_client({cmd = {vim.env.TENON, 'lsp'}, root_dir = vim.fn.getcwd()})
        vim.lsp.buf_attach_client(0, client)
        assert(vim.wait(60000, function() return #vim.diagnostic.get(0) > 0 end))
        io.stdout:write(vim.diagnostic.get(0)[1].message, '\n')
        vim.api.nvim_win_set_cursor(0, {1, 24})
        local at = {textDocument = {uri = vim.uri_from_bufnr(0)}, position = {line = 0, character = 23}}
        for _, item in ipairs(vim.lsp.buf_request_sync(0, 'textDocument/completion', at, 60000)[client].result) do
          io.stdout:write(item.label, '\n')
        end
        vim.lsp.buf.definition()
        assert(vim.wait(60000, function() return vim.fn.expand('%:t') == 'RULES' end))
        io.stdout:write(vim.api.nvim_get_current_line(), '\n')
    "#;
    let space = project();
    space.write("../session.lua", script);
    let session = "nvim --headless --clean -n -c 'luafile ../session.lua' -c 'qall!' </dev/null";
    let run = crate::programs::bash(&space, &format!("TENON=$(command -v tenon) {session}"), &[]).ok();
    for expected in ["did you mean \"srcs\"?", "rules//CC:library\n", "  binary: "] {
        assert!(run.stdout.contains(expected), "{}{}", run.stdout, run.stderr);
    }
}

#[test]
fn a_function_is_found_and_renamed_in_every_file() {
    let space = project();
    let helpers = "local twice(x) = [x, x];\n{\n  debug(level): twice(x=level),\n  other: 1,\n}\n";
    space.write("flags.jst", helpers).write("lib/more.jst", "{all: (import '/flags.jst').debug(1)}");
    let user = "local f = import '../flags.jst'; local more = import 'more.jst';\r{t: {type: 'file_gen', data: f.debug(level='a')[0]}}";
    space.write("lib/TARGETS", user);
    let mut editor = Editor::start(&space);
    let references = editor.ask("references", "flags.jst", &helpers.replace("debug", "de§bug"));
    assert_eq!(references.as_array().unwrap().len(), 2, "{references}");
    let uri = editor.uri("flags.jst");
    let mut rename = |line: u32, character: u32| {
        let position = json!({"line": line, "character": character});
        let edit = editor.request(
            "textDocument/rename",
            json!({"textDocument": {"uri": uri}, "position": position, "newName": "new"}),
        );
        let starts = edit["changes"].as_object().unwrap().iter().flat_map(|(uri, edits)| {
            let start = move |edit: &Value| {
                format!(
                    "{} {}:{}",
                    uri.rsplit('/').next().unwrap(),
                    edit["range"]["start"]["line"],
                    edit["range"]["start"]["character"]
                )
            };
            edits.as_array().unwrap().iter().map(start)
        });
        Vec::from_iter(starts).join(", ")
    };
    assert_eq!(rename(2, 3), "flags.jst 2:2, TARGETS 1:31, more.jst 0:28");
    assert_eq!(rename(2, 9), "flags.jst 2:8, flags.jst 2:24, TARGETS 1:37");
    assert_eq!(rename(0, 12), "flags.jst 0:12, flags.jst 0:18, flags.jst 0:21, flags.jst 2:22");
}

#[test]
fn a_rename_that_could_miss_a_use_is_refused() {
    let helpers = "local foo(x) = x;\n{foo: foo}\n";
    let (parameter, entry) = ((0, 10), (1, 1));
    for (data, (line, character), is_refused) in [
        ("l.foo(x='a')", parameter, false),
        ("local f = l.foo; f(x='a')", parameter, true),
        ("(l + {k: 1}).foo(x='a')", parameter, true),
        ("(l + {k: 1}).foo('a')", entry, true),
        ("local call(it) = it.foo('a'); call(l)", entry, true),
    ] {
        let space = project();
        let user = format!("local l = import '/l.jst'; {{t: {{type: 'file_gen', data: {data}}}}}");
        space.write("l.jst", helpers).write("lib/TARGETS", user);
        let mut editor = Editor::start(&space);
        editor.edit("l.jst", helpers);
        let (document, position) = (json!({"uri": editor.uri("l.jst")}), json!({"line": line, "character": character}));
        let parameters = json!({"textDocument": document, "position": position, "newName": "new"});
        match editor.try_request("textDocument/rename", parameters) {
            Ok(edit) => assert!(!is_refused && edit["changes"].as_object().unwrap().len() == 2, "{data}: {edit}"),
            Err(why) => assert!(is_refused && why.contains("lib/TARGETS:1:"), "{data}: {why}"),
        }
    }
}

#[test]
fn the_server_answers_every_message_as_the_protocol_says() {
    let space = project();
    let document = json!({"uri": url::Url::from_file_path(space.path("x.jst")).unwrap().as_str(), "languageId": "", "version": 1, "text": "local a = 'HALF'; local b = 1; a"});
    let request = |id: u32, method: &str, parameters: Value| {
        json!({"id": id, "method": method, "params": parameters}).to_string()
    };
    let rename = json!({"textDocument": document, "position": {"line": 0, "character": 6}, "newName": "b"});
    let bodies = [
        request(1, "shutdown", Value::Null),
        request(2, "initialize", json!({})),
        "{".to_owned(),
        "[1]".to_owned(),
        json!({"method": "textDocument/didOpen", "params": {"textDocument": document}})
            .to_string()
            .replace("HALF", "\\ud83d"),
        request(3, "textDocument/documentSymbol", json!({"textDocument": document})),
        request(4, "textDocument/rename", rename),
        request(5, "shutdown", Value::Null),
        request(6, "textDocument/hover", Value::Null),
        json!({"method": "exit"}).to_string(),
    ];
    let framed = bodies.map(|body| format!("noise\r\ncontent-length: {}\r\n\r\n{body}", body.len())).concat();
    let input = std::fs::File::open(space.write("../input", framed).outside("input")).unwrap();
    let output = crate::support::Run::from(space.command(&["lsp"]).stdin(input).output().unwrap()).ok().stdout;
    let messages = output
        .split("Content-Length")
        .filter_map(|part| serde_json::from_str::<Value>(part.split_once("\r\n\r\n")?.1).ok());
    let codes = messages.filter(|it| it.get("id").is_some()).map(|it| it["error"]["code"].as_i64().unwrap_or(0));
    assert_eq!(Vec::from_iter(codes), [-32002, 0, -32700, -32600, 0, -32803, 0, -32600]);
}
