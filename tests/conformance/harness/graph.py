"""Action graphs up to renaming: every id is replaced by a fingerprint of what it stands for."""

import hashlib
import json
import os
import subprocess
import sys
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path

from . import process

ACTION_DEFAULTS: dict[str, object] = {
    "command": None,
    "env": {},
    "cwd": "",
    "input": {},
    "output": [],
    "output_dirs": [],
    "may_fail": None,
    "no_cache": False,
    "timeout scaling": 1,
    "execution properties": {},
}
ARTIFACT_TYPES = ("LOCAL", "KNOWN", "ACTION", "TREE", "TREE_OVERLAY")
GIT_MODES = {"100644": "f", "100755": "x", "120000": "l"}
MALFORMED = (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError)

sys.setrecursionlimit(10000)


def fingerprint(value):
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def git_blob_id(content):
    return hashlib.sha1(b"blob %d\0%b" % (len(content), content)).hexdigest()


def is_text(content):
    return content.decode(errors="replace").encode() == content


def git_sources(args, cwd):
    """{(repository, path): (file type, content)} for the git workspace roots that -C names."""
    paths = [path for flag, path in pairwise(args) if flag in ("-C", "--repository-config")]
    config = json.loads(Path(cwd, paths[-1]).read_text()) if paths else {}
    sources = {}
    for name, repository in config.get("repositories", {}).items():
        root = repository.get("workspace_root", [])
        if len(root) != 3 or not root[0].startswith("git tree"):
            continue
        git = ["git", "-C", str(Path(cwd, root[2]))]
        listing = os.fsdecode(subprocess.check_output([*git, "ls-tree", "-rz", root[1]]))
        rows = [row.split("\t", 1) for row in listing.split("\0") if row[:6] in GIT_MODES]
        request = "".join(meta.split()[2] + "\n" for meta, _ in rows).encode()
        stream = subprocess.check_output([*git, "cat-file", "--batch"], input=request)
        position = 0
        for meta, path in rows:
            start = stream.index(b"\n", position) + 1
            end = start + int(stream[position:start].split()[2])
            sources[name, path] = GIT_MODES[meta[:6]], stream[start:end]
            position = end + 1
    return sources


class Graph:
    """One tool's --dump-graph output, able to rewrite any dump of the same run without ids."""

    def __init__(self, tool, raw, sources):
        self.raw, self.sources, self.memo = raw, sources, {}
        texts = sorted(
            {blob.encode() for blob in raw["blobs"]} | {content for _, content in sources.values() if is_text(content)}
        )
        self.contents = {git_blob_id(text): text for text in texts}
        if texts:  # The tool itself says which id it gives each text, so any hash function works.
            _, artifacts = process.generate(tool, "analyse", [text.decode() for text in texts])
            self.contents.update((a["data"]["id"], text) for a, text in zip(artifacts, texts, strict=True))

    def rewrite(self, value):
        if isinstance(value, list):
            return [self.rewrite(item) for item in value]
        if isinstance(value, dict):
            if value.keys() == {"type", "data"} and value["type"] in ARTIFACT_TYPES:
                return self.artifact(value["type"], value["data"])
            if value.keys() == {"type", "id"} and value["type"] == "NODE":
                return "node"
            return {key: self.rewrite(item) for key, item in value.items()}
        return float(value) if type(value) is int else value

    def artifact(self, kind, data):
        if kind == "LOCAL":
            place = data["repository"], data["path"]
            if place not in self.sources:
                return f"source {place}"
            file_type, content = self.sources[place]
            return self.blob(file_type, content if is_text(content) else None, len(content))
        if kind == "KNOWN":
            if data["file_type"] == "t":
                return "known tree"  # Even its size depends on how the tool encodes trees.
            return self.blob(data["file_type"], self.contents.get(data["id"]), data["size"])
        if kind == "ACTION":
            return f"action {self.node('actions', data['id'])[0]} {data['path']}"
        section = "trees" if kind == "TREE" else "tree_overlays"
        return f"{kind.lower()} {self.node(section, data['id'])[0]}"

    @staticmethod
    def blob(file_type, content, size):
        if content is None:
            return f"known {file_type} of {size} bytes"
        return f"blob {file_type} {content[:40]!r} {git_blob_id(content)[:16]}"

    def action(self, description):
        return self.rewrite({key: description.get(key, default) for key, default in ACTION_DEFAULTS.items()})

    def node(self, section, name):
        """(fingerprint, id-free form). Nodes enter `memo` after everything they depend on."""
        if (section, name) not in self.memo:
            description = self.raw[section][name]
            if section == "actions":
                form = self.action(description)
            elif section == "trees":
                form = self.rewrite(description)
            else:
                form = {"trees": self.rewrite(description["trees"]), "disjoint": description.get("disjoint", False)}
            self.memo[section, name] = fingerprint(form), form
        return self.memo[section, name]

    def actions(self):
        return dict(Counter(self.node("actions", name)[0] for name in self.raw["actions"]))

    def unmatched(self, other):
        """(section, form) of the nodes that `other` lacks, dependencies first."""
        known = {mark for mark, _ in other.memo.values()}
        return [(section, form) for (section, _), (mark, form) in self.memo.items() if mark not in known]


def explain(want, got):
    """Name the deepest differing node, as all that depends on it differs too."""
    missing, extra = want.unmatched(got), got.unmatched(want)
    if not missing:
        return f"only the tool has {extra[0]!r:.400}" if extra else "some actions are duplicated"
    section, form = missing[0]
    rivals = [rival for rival_section, rival in extra if rival_section == section]
    if not rivals:
        return f"only the reference has {missing[0]!r:.400}"
    nearest = max(rivals, key=lambda rival: sum(rival.get(key) == form[key] for key in form))
    label = f"action for {form['output'] + form['output_dirs']} " if section == "actions" else section
    return f"{len(missing)} nodes missing, {len(extra)} extra; first: " + process.difference(form, nearest, label)


def analyse(tool, args):
    """Analyse in the current directory; returns the graph and its id-free comparable form."""
    with process.scratch() as home:
        dumps = {name: Path(home, name) for name in ("graph", "artifacts-to-build")}
        flags = [word for name, path in dumps.items() for word in (f"--dump-{name}", path)]
        start = time.monotonic()
        outcome = process.run(tool, ["analyse", *flags, *args], ".", home, timeout=600)
        seconds = time.monotonic() - start
        if outcome.exit != 0:
            raise ValueError(outcome.summary())
        raw, artifacts = (json.loads(path.read_text()) for path in dumps.values())
    graph = Graph(tool, raw, git_sources(args, "."))
    return graph, {"artifacts": graph.rewrite(artifacts), "actions": graph.actions()}, seconds


def compare(tool, reference, args):
    sides = []
    for side, program in (("reference", reference), ("tool", tool)):
        try:
            graph, form, seconds = analyse(program, args)
        except MALFORMED as error:
            return [("graph", [f"no usable graph from the {side}: {error}"])]
        print(
            f"{side}: {len(graph.raw['actions'])} actions, {len(graph.raw['trees'])} trees, "
            f"{len(graph.raw['blobs'])} blobs, {len(form['artifacts'])} artifacts, {seconds:.2f} s"
        )
        sides.append((graph, form))
    (want, want_form), (got, got_form) = sides
    if not any(want_form.values()):
        problem = "the reference's graph is empty, so there is nothing to compare"
    elif want_form["actions"] != got_form["actions"] or want.unmatched(got):
        problem = explain(want, got)
    else:
        problem = process.difference(want_form["artifacts"], got_form["artifacts"], "artifacts")
    return [("graph", [problem] if problem else [])]
