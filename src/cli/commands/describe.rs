//! `tenon describe`.

use std::fmt::Write as _;
use std::path::PathBuf;

use serde_json::json;

use crate::build::{Error, Exports, Result, Workspace};
use crate::cli::args::exec::ExecArgs;
use crate::cli::args::workspace::WorkspaceArgs;
use crate::cli::profile::Profile;
use crate::cli::term::output;
use tenon_analysis::{Analyser, BUILT_IN, BuiltIn, Holds, Label, Rule, Selection, Target, TargetType};
use tenon_base::Sym;
use tenon_base::text::{printable, quoted};
use tenon_expr::Value;
use tenon_repo::Role;
use tenon_syntax::Json;

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tenon describe //lib:net\n  tenon describe --rule @rules//CC:library")]
pub struct Args {
    /// A label; or, as in justbuild, [[MODULE] TARGET]
    #[arg(value_name = "LABEL")]
    targets: Vec<String>,
    /// The label names a rule, not a target
    #[arg(long)]
    rule: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Write what was done, as JSON
    #[arg(long, value_name = "PATH")]
    profile: Option<PathBuf>,
    #[arg(long, hide = true)]
    request_action_input: Option<String>,
    #[command(flatten)]
    workspace: WorkspaceArgs,
    #[command(flatten)]
    exec: ExecArgs,
}

pub fn run(args: &Args) -> Result<()> {
    if args.request_action_input.is_some() {
        return Err(Error::usage("--request-action-input cannot apply: `describe` does not look at actions"));
    }
    if !args.rule {
        args.workspace.refuse_project(
            &args.targets,
            "describe",
            "`tenon query targets --long` lists the targets and their kinds",
        )?;
    }
    Profile::around(args.profile.as_ref(), "describe", &args.targets, |profile| {
        let workspace = args.workspace.open()?;
        profile.opened(&workspace);
        let driver = args.exec.driver(&workspace)?;
        let text =
            driver.analyser(Exports::Analysed).and_then(|analyser| describe(args, &workspace, analyser, profile));
        driver.tidy();
        output::print(&profile.analysed(text)?)
    })
}

fn describe(args: &Args, workspace: &Workspace, analyser: &Analyser, profile: &Profile) -> Result<String> {
    let (selectors, mut out) = (workspace.selectors(&args.targets)?, String::new());
    if !args.rule {
        for label in analyser.select(&selectors)? {
            profile.set("target", || label.describe());
            out += &target(analyser, label, &workspace.variables.clone().into(), args.json)?;
        }
        return Ok(out);
    }
    for selector in &selectors {
        let (repository, module) = analyser.locate(selector)?;
        let Selection::Named(name) = &selector.selection else {
            return Err(Error::usage("--rule needs the name of a rule, such as @rules//CC:library"));
        };
        let rule = analyser.rule(Label { repository, module, name: Sym::new(name) });
        out += &match (rule, BUILT_IN.iter().find(|rule| rule.name == name)) {
            (Err(_), Some(rule)) if args.json => output::pretty(&json!({"type": rule.name})),
            (Err(_), Some(rule)) => built_in(rule),
            (rule, _) if args.json => rule_json(rule?),
            (rule, _) => rule_text(rule?),
        };
    }
    Ok(out)
}

fn target(analyser: &Analyser, label: Label, variables: &Value, as_json: bool) -> Result<String> {
    let name = format!("[{},{}]", label.describe(), variables.encode(false, usize::MAX));
    let Some(member) = analyser.file(Role::Targets, label.repository, label.module)?.get(label.name) else {
        let source = || format!("{name} is implicitly a source file.\n");
        return Ok(if as_json { output::pretty(&json!({"type": null})) } else { source() });
    };
    let (definition, mut out) = (&member.value, String::new());
    match analyser.target_type(label, member)? {
        TargetType::Rule(rule) if as_json => return Ok(rule_json(rule)),
        TargetType::BuiltIn(rule) if as_json => return Ok(output::pretty(&json!({"type": rule.name}))),
        TargetType::Rule(rule) => {
            let _ = writeln!(out, "{name} is defined by user-defined rule {}.", rule.label.describe());
            doc(&mut out, 1, definition.get("doc"));
            out.extend(["\n", &rule_text(rule)]);
        }
        TargetType::BuiltIn(rule) => {
            let _ = writeln!(out, "{name} is defined by built-in rule {}.", quoted(rule.name));
            doc(&mut out, 1, definition.get("doc"));
            match (rule.name, definition.get("target")) {
                ("export", _) => {
                    let flexible = definition.strings_at("flexible_config")?;
                    section(&mut out, "Flexible configuration variables", &flexible, definition.get("config_doc"));
                }
                ("configure", Some(inner)) => {
                    let _ = writeln!(out, "The target to be configured is defined as {}.", inner.to_serde());
                }
                _ => out.extend(["\n", &built_in(rule)]),
            }
        }
    }
    Ok(out)
}

fn doc(out: &mut String, indent: usize, lines: Option<&Json>) {
    let lines = lines.map(|lines| lines.as_list().unwrap_or(std::slice::from_ref(lines))).unwrap_or_default();
    for line in lines.iter().filter_map(Json::as_str) {
        let _ = writeln!(out, "{}", format!("{:indent$}| {}", "", printable(line)).trim_end());
    }
}

fn section(out: &mut String, title: &str, names: &[Sym], docs: Option<&Json>) {
    if !names.is_empty() {
        let _ = writeln!(out, " {title}");
    }
    for name in names {
        let _ = writeln!(out, " - {}", quoted(name));
        doc(out, 3, docs.and_then(|docs| docs.get(name)));
    }
}

fn fields(out: &mut String, title: &str, rule: &Rule, holds: Holds) {
    for (at, field) in rule.fields_of(holds).enumerate() {
        out.extend((at == 0).then(|| format!(" {title}\n")));
        let terms = Some(field.terms()).filter(|terms| !terms.is_empty()).map(|terms| format!(" ({terms})"));
        let _ = writeln!(out, " - {}{}", quoted(&field.name), printable(&terms.unwrap_or_default()));
        doc(out, 3, field.doc);
    }
}

fn built_in(rule: &BuiltIn) -> String {
    let fields = rule.fields.iter().map(|(name, doc)| format!(" - {}\n   | {doc}\n", quoted(name)));
    format!(" | {}\n Fields\n{}", rule.doc, fields.collect::<String>())
}

fn rule_text(rule: &Rule) -> String {
    let (json, mut out) = (&rule.definition.value, String::new());
    let field_doc = json.get("field_doc");
    doc(&mut out, 1, json.get("doc"));
    fields(&mut out, "String fields", rule, Holds::Strings);
    fields(&mut out, "Target fields", rule, Holds::Targets);
    for (field, targets) in &rule.implicit {
        out.push_str(" - implicit dependency\n");
        doc(&mut out, 3, field_doc.and_then(|docs| docs.get(field)));
        out.extend(targets.iter().map(|(target, _): &(Target, _)| format!("   - {}\n", target.describe())));
    }
    fields(&mut out, "Config fields", rule, Holds::Config);
    let variables = json.strings_at("config_vars").unwrap_or_default();
    section(&mut out, "Variables taken from the configuration", &variables, json.get("config_doc"));
    out.push_str(" Result\n - Artifacts\n");
    doc(&mut out, 3, json.get("artifacts_doc"));
    out.push_str(" - Runfiles\n");
    doc(&mut out, 3, json.get("runfiles_doc"));
    let providers = json.members_at("provides_doc").unwrap_or_default();
    out.extend((!providers.is_empty()).then_some(" - Documented providers\n"));
    for provider in providers {
        let _ = writeln!(out, "   - {}", printable(&provider.key));
        doc(&mut out, 5, Some(&provider.value));
    }
    out + "\n"
}

fn rule_json(rule: &Rule) -> String {
    let mut described = json!({"type": rule.label.describe()});
    for member in rule.definition.value.sorted_members() {
        if member.key.ends_with("doc") || member.key.ends_with("fields") || &*member.key == "config_vars" {
            described[&*member.key] = member.value.to_serde();
        }
    }
    output::pretty(&described)
}
