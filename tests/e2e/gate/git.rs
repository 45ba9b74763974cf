//! Facts from a real checkout.

use serde_json::{Value, json};

use super::{bash, gate, has};
use crate::support::Space;

/// A branch `fix` with two commits and an uncommitted edit, forked from a `main` that has moved on since.
fn checkout() -> Option<Space> {
    let script = r#"set -e
        git init -q -b main; git remote add origin https://user:secret@example.com/acme/app.git
        mkdir sub; seq 20 > old.txt; printf -- '-- a\nkeep\n' > sub/edit.sql; echo x > gone; echo x > link; echo x > same
        echo x > mode; git add .; git commit -qm Start
        git checkout -qb fix; git mv old.txt 'new "é".txt'; echo 21 >> 'new "é".txt'; git rm -q gone; git commit -qam Move
        printf '++ b\r\nkeep\n' > sub/edit.sql; printf 'a\0b' > binary; ln -sf same link; chmod +x mode
        printf 'diff --git a b\n@@' > $'two\nlines'; git add .; git commit -qm $'Edit\n\nBug: 12'; git tag -a v1 -m v1
        git checkout -q main; echo x > later; git add .; git commit -qm Later; git checkout -q fix
        echo y >> ROOT; echo x > untracked; touch -d 2001-01-01 same"#;
    (has("git") && has("bash")).then(Space::new).inspect(|space| drop(bash(space, script, &[]).ok()))
}

fn without_clock(mut facts: Value) -> Value {
    facts.as_object_mut().unwrap().remove("now").unwrap();
    facts.as_object_mut().unwrap().remove("affected");
    facts
}

#[test]
fn the_change_runs_from_the_fork_point_to_the_working_tree() {
    let Some(space) = checkout() else { return };
    let file = |path: &str, status: &str, added: &[&str], deleted: &[&str]| {
        json!({"path": path, "status": status, "added": added.len(), "deleted": deleted.len(),
               "added_lines": added, "deleted_lines": deleted})
    };
    let mut renamed = file("new \"é\".txt", "rename", &["21"], &[]);
    renamed["old_path"] = "old.txt".into();
    let mut binary = file("binary", "add", &[], &[]);
    binary["binary"] = true.into();
    let expected = json!({
        "up_to_date": false,
        "repo": "acme/app", "branch": "main", "head_branch": "fix", "tag": "v1", "commit_message": "Edit\n\nBug: 12",
        "author": {"name": "Ana", "email": "ana@example.com"}, "committer": {"name": "Bo", "email": "bo@example.com"},
        "commits": [{"message": "Move", "parents": 1}, {"message": "Edit\n\nBug: 12", "parents": 1}],
        "files": [
            file("ROOT", "modify", &["y"], &[]),
            binary,
            file("gone", "delete", &[], &["x"]),
            file("link", "modify", &["same"], &["x"]),
            file("mode", "modify", &[], &[]),
            renamed,
            file("sub/edit.sql", "modify", &["++ b"], &["-- a"]),
            file("two\nlines", "add", &["diff --git a b", "@@"], &[]),
        ],
    });
    assert_eq!(without_clock(gate(&space, &["facts", "--since", "main"], &[]).ok().json()), expected);

    let settings = "[diff]\nrenames=false\nrelative=true\nnoprefix=true\nexternal=false\norderFile=/none\ncontext=9\n\
        autoRefreshIndex=false\nalgorithm=patience\n[color]\nui=always\n[log]\nshowSignature=true\ndecorate=full\n\
        [format]\npretty=oneline\n[i18n]\nlogOutputEncoding=UTF-16\n[core]\nbigFileThreshold=1\nattributesFile=~/attributes\n";
    space.write("../home/.gitconfig", settings).write("../home/attributes", "* -diff\n");
    let configured = bash(&space, "touch -d 2002-01-01 same; cd sub; tenon gate facts --since main", &[]).ok();
    assert_eq!(without_clock(configured.json()), expected);

    space.write("../facts.json", &configured.stdout);
    gate(&space, &["facts", "--facts", "../facts.json"], &[]).ok().prints(&configured.stdout);
}

#[test]
fn without_a_base_the_files_are_unknown() {
    let Some(space) = checkout() else { return };
    space.write("rules.pl", "submit_rule(label(a, ok(_))) :- gerrit:commit_delta('^gone$').");
    gate(&space, &["submit", "rules.pl"], &[]).exits(2).says("error[missing-fact]").says("--since");
    gate(&space, &["submit", "rules.pl", "--since", "HEAD~2"], &[]).ok();
    gate(&space, &["submit", "rules.pl"], &[("TRAVIS_COMMIT_RANGE", "main...fix")]).ok();
    gate(&space, &["submit", "rules.pl"], &[("TRAVIS_COMMIT_RANGE", "unfetched...fix")]).exits(2);
    gate(&space, &["cond", "eval", "branch = fix AND head_branch IS blank"], &[]).ok();
    gate(&space, &["cond", "eval", "branch = ci AND tag = v1"], &[("TRAVIS_BRANCH", "ci")]).ok();
}

#[test]
fn a_base_that_cannot_be_found_is_an_error() {
    let Some(space) = checkout() else { return };
    gate(&space, &["facts", "--since", "mian"], &[]).exits(2).says("error[facts]: there is no revision \"mian\"");
    gate(&space, &["facts", "--since=--output=written"], &[]).exits(2).says("there is no revision");
    assert!(!space.path("written").exists());
    gate(&Space::new(), &["facts", "--since", "main"], &[]).exits(2).says("--since needs a git checkout");
}
