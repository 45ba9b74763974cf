//! A whole build, with no command line and no terminal.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::*;
use tenon_base::lock;
use tenon_exec::{Engine, Observer, Report};
use tenon_graph::{Graph, StepId};
use tenon_store::{Blobs, Store};

/// Keeps the warnings, and ignores the rest.
#[derive(Default)]
struct Warnings(Mutex<Vec<String>>);

struct Unobserved;

impl Observer for Unobserved {
    fn planned(&self, _: usize) {}
    fn started(&self, _: StepId, _: Option<&str>) {}
    fn finished(&self, _: &Report) -> tenon_store::Result<()> {
        Ok(())
    }
}

impl Follower for Unobserved {
    fn stop(&mut self) {}
}

impl Events for Warnings {
    fn warning(&self, text: &str) {
        lock(&self.0).push(text.to_owned());
    }
    fn progress(&self, _: &str) {}
    fn detail(&self, _: &str) {}
    fn phase_ended(&self, _: &str, _: Duration) {}
    fn follow<'a>(&'a self, _: Graph, _: &'a Arc<Engine>, _: &'a Path, _: Option<Listener>) -> Box<dyn Follower> {
        Box::new(Unobserved)
    }
}

/// Builds `target` of the workspace in `top`, and gives the text of its first artifact.
fn build(top: &Path, target: &str, define: &str, events: Arc<Warnings>) -> Result<String> {
    let spec = WorkspaceSpec {
        repositories: RepositoriesSpec { folder: Some(top.join("workspace")), ..RepositoriesSpec::default() },
        cargo: Default::default(),
        dialect: Default::default(),
        overrides: Vec::new(),
        variables_file: None,
        defines: vec![define.to_owned()],
        in_place: Default::default(),
        jobs: None,
        working_folder: None,
    };
    let workspace = Workspace::open(spec, OpenStore(Arc::new(Store::new(&top.join("cache")))), &*events)?;
    let settings = Settings {
        options: Default::default(),
        sandbox: Default::default(),
        memory: 1 << 30,
        jobserver: None,
        remote: None,
        read_sets: Default::default(),
        timeout: None,
        max_cache_size: None,
        caches_exports: true,
        description: String::new(),
    };
    let request = Request { selectors: workspace.selectors(&[target.to_owned()])?, ..Request::default() };
    Driver::new(&workspace, settings, events).build(&request, |built| {
        built.check()?;
        let object = built.build.object(built.build.graph.results().next().unwrap().artifact);
        let mut bytes = Vec::new();
        built.materials.copy(&object, &mut bytes, Path::new("memory"))?;
        Ok(String::from_utf8(bytes).unwrap())
    })
}

fn workspace() -> tempfile::TempDir {
    let top = tempfile::tempdir().unwrap();
    let targets = serde_json::json!({"greeting": {
        "type": "file_gen", "name": "out", "arguments_config": ["WHO"], "data": {"type": "var", "name": "WHO"}
    }});
    std::fs::create_dir(top.path().join("workspace")).unwrap();
    std::fs::write(top.path().join("workspace/TARGETS"), targets.to_string()).unwrap();
    top
}

#[test]
fn a_build_gives_its_artifacts_and_reports_warnings() {
    let (top, events) = (workspace(), Arc::<Warnings>::default());
    assert_eq!(build(top.path(), "greeting", r#"{"WHO": "Ana"}"#, events.clone()).unwrap(), "Ana");
    assert!(lock(&events.0).is_empty());
    assert_eq!(build(top.path(), "greeting", r#"{"WHO": "Ana", "WHO": "Bo"}"#, events.clone()).unwrap(), "Bo");
    assert!(lock(&events.0)[0].contains("WHO"));
}

#[test]
fn errors_come_back_with_their_kind() {
    let top = workspace();
    let kind = |target, define| build(top.path(), target, define, Arc::default()).unwrap_err().kind;
    assert_eq!(kind("missing", "{}"), ErrorKind::Analysis);
    assert_eq!(kind("greeting", "[]"), ErrorKind::Usage);
}
