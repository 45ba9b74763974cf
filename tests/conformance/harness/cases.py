"""Written cases: stage a workspace, run the steps with each tool, compare what can be seen."""

import json
import os
import shutil
import subprocess
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import graph, process

FILE_KEYS = {"targets": "TARGETS", "rules": "RULES", "expressions": "EXPRESSIONS"}
STEP_KEYS = {"exit", "args", "cwd", "config", "files", "dump", "stdout", "stderr", "expr", "value", *FILE_KEYS}
CASE_KEYS = STEP_KEYS | {"git", "then"}


def load(paths):
    """Yields (topic/name, case), with the file's "common" part merged into each case."""
    for path in paths:
        for file in sorted(path.glob("*.json")) if path.is_dir() else [path]:
            content = json.loads(file.read_text(encoding="utf-8"))
            for name, case in content["cases"].items():
                common = content.get("common", {})
                merged = {key: {**part, **case.get(key, {})} for key, part in common.items()}
                yield f"{file.stem}/{name}", {**case, **merged}


def snapshot(root):
    tree = {}
    entry: tuple[str | bytes, ...]
    for folder, folders, files in os.walk(root):
        for path in (Path(folder, name) for name in folders + files):
            if path.is_symlink():
                entry = ("link", os.readlink(path))
            elif path.is_dir():
                entry = ("dir",)
            else:
                entry = ("exec" if path.stat().st_mode & 0o100 else "file", path.read_bytes())
            tree[str(path.relative_to(root))] = entry
    return tree


def target_table(dump):
    """--dump-targets without ids, and without order among a target's configurations."""

    def configs(listed):
        return sorted(json.dumps(config, sort_keys=True) for config in listed)

    named = {
        json.dumps([repository, module, name]): configs(listed)
        for repository, modules in dump.get("@", {}).items()
        for module, targets in modules.items()
        for name, listed in targets.items()
    }
    anonymous = sorted(sorted(map(configs, nodes.values())) for nodes in dump.get("#", {}).values())
    return {"named": named, "anonymous": anonymous}


class Workspace:
    """One tool's private copy of one case."""

    def __init__(self, tool, home):
        self.tool, self.home = tool, Path(home).resolve()
        self.root, self.out = self.home / "ws", self.home / "out"
        self.words = {"@WS@": str(self.root), "@OUT@": str(self.out), "@GIT@": str(self.home / "git")}
        self.write({"ROOT": ""})

    def expand(self, text):
        for word, meaning in self.words.items():
            text = text.replace(word, meaning)
        return text

    def write(self, files):
        for name, content in files.items():
            path = self.root / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.unlink(missing_ok=True)
            match content:
                case None:
                    pass
                case ["dir"]:
                    path.mkdir()
                case ["link", target]:
                    path.symlink_to(target)
                case ["exec", text]:
                    path.write_bytes(text.encode())
                    path.chmod(0o755)
                case dict():
                    path.write_text(self.expand(json.dumps(content)))
                case _:
                    path.write_bytes(content.encode())

    def commit(self, name, files):
        """Store `files` as a git tree that exists nowhere else."""
        folder = self.root / name
        self.write({f"{name}/{path}": content for path, content in files.items()})
        env = {
            "PATH": os.environ["PATH"],
            "GIT_DIR": self.words["@GIT@"],
            "GIT_INDEX_FILE": str(self.home / f"index-{name}"),
            "GIT_CONFIG_NOSYSTEM": "1",
        }
        for args in (["init", "-q", "--bare", "--template="], ["--work-tree=.", "add", "-Af"], ["write-tree"]):
            output = subprocess.check_output(["git", *args], cwd=folder, env=env, text=True)
        self.words[f"@TREE:{name}@"] = output.strip()
        shutil.rmtree(folder)

    def step(self, step):
        """Returns the outcome and what was observed besides the exit code."""
        files = {name: step[key] for key, name in FILE_KEYS.items() if key in step}
        if "expr" in step:
            files["TARGETS"] = {
                "": {
                    "type": "file_gen",
                    "name": "value",
                    "arguments_config": sorted(step.get("config", {})),
                    "data": {"type": "json_encode", "$1": step["expr"]},
                }
            }
        self.write({**files, **step.get("files", {})})

        dumps = step.get("dump", [])
        args = [self.expand(arg) for arg in step.get("args", ["analyse" if dumps else "install"])]
        if args[:1] == ["install"] and "-o" not in args:
            args += ["-o", str(self.out)]
        if "config" in step:
            args += ["-D", json.dumps(step["config"])]
        for name in sorted({"graph", *dumps}) if dumps else []:
            (self.home / name).unlink(missing_ok=True)
            args += [f"--dump-{name}", str(self.home / name)]

        cwd = self.root / step.get("cwd", ".")
        outcome = process.run(self.tool, args, cwd, self.home)
        self.words["@STDOUT@"] = outcome.stdout.decode(errors="replace").strip()
        seen = {}
        if outcome.exit in (0, 2):
            if tree := snapshot(self.out):
                seen["installed"] = tree
            if step.get("stdout", "-P" in args or "-p" in args):
                seen["stdout"] = outcome.stdout
            try:
                seen.update(self.read_dumps(dumps, args, cwd) if dumps else {})
            except graph.MALFORMED as error:
                seen["unusable dump"] = repr(error)
        return outcome, seen

    def read_dumps(self, names, args, cwd):
        def read(name):
            return json.loads((self.home / name).read_text(encoding="utf-8"))

        plan = graph.Graph(self.tool, read("graph"), graph.git_sources(args, cwd))
        forms: dict[str, Callable] = {
            "graph": lambda _: plan.actions(),
            "actions": lambda dump: [plan.action(action) for action in dump],
            "blobs": sorted,
            "targets": lambda dump: target_table(plan.rewrite(dump)),
            "export-targets": lambda dump: target_table(plan.rewrite(dump)),
        }
        return {f"dump-{name}": forms.get(name, plan.rewrite)(read(name)) for name in names}


def play(tool, case, steps):
    with process.scratch() as home:
        workspace = Workspace(tool, home)
        for name, files in case.get("git", {}).items():
            workspace.commit(name, files)
        return [workspace.step(step) for step in steps]


def unmet(step, outcome, seen):
    """How a run departs from what the step itself states, or None."""
    if outcome.exit != step["exit"]:
        return f"expected exit {step['exit']}, got {outcome.summary()}"
    if step.get("stderr", "") not in outcome.stderr:
        return f"stderr lacks {step['stderr']!r}"
    if "unusable dump" in seen:
        return f"unusable dump: {seen['unusable dump']}"
    if "value" in step:
        entry = seen.get("installed", {}).get("value")
        if entry != ("file", step["value"].encode()):
            return f"expected value {step['value']!r}, got {entry!r:.300}"
    return None


def check(tool, reference, case):
    """The first problem with one case, or None."""
    steps = [case, *case.get("then", [])]
    unknown = (case.keys() - CASE_KEYS).union(*(step.keys() - STEP_KEYS for step in steps[1:]))
    if unknown or not all("exit" in step for step in steps):
        return f'BAD CASE: unknown keys {sorted(unknown)} or no "exit"'
    wanted = play(reference, case, steps)
    labels = [f"step {index + 1}: " if len(steps) > 1 else "" for index in range(len(steps))]
    for label, step, (outcome, seen) in zip(labels, steps, wanted, strict=True):
        if problem := unmet(step, outcome, seen):
            return f"BAD CASE, the reference disagrees: {label}{problem}"
    if not any(seen or step["exit"] > 1 or step.get("stderr") for step, (_, seen) in zip(steps, wanted, strict=True)):
        return "BAD CASE: a program that only exits with 0 or 1 would pass"
    for label, step, (_, want), (outcome, got) in zip(labels, steps, wanted, play(tool, case, steps), strict=True):
        if problem := unmet(step, outcome, got) or process.difference(want, got):
            return label + problem
    return None


def compare(tool, reference, paths, only):
    chosen = [(name, case) for name, case in load(paths) if only in name]
    with ThreadPoolExecutor(process.THREADS) as pool:
        problems = pool.map(lambda entry: check(tool, reference, entry[1]), chosen)
        for (name, _), problem in zip(chosen, problems, strict=True):
            yield name, [problem] if problem else []
