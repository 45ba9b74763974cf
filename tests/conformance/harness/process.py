"""Finding and running the two tools, and describing how their results differ."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

THREADS = 2
MISSING = "<missing>"


class Outcome(NamedTuple):
    exit: object  # The exit code, a negated signal number, or "timeout".
    stdout: bytes
    stderr: str

    def summary(self):
        return f"exit {self.exit} {self.stderr.strip()[-200:]!r}"


def locate(program):
    return os.path.abspath(shutil.which(program) or sys.exit(f"not an executable: {program}"))


def reference():
    """justbuild, from the folder that TENON_PEERS names or else from the installer."""
    if peers := os.environ.get("TENON_PEERS"):
        return locate(os.path.join(peers, "just"))
    installer = Path(__file__).resolve().parents[2] / "peers" / "install"
    return os.path.join(subprocess.check_output([installer], text=True).strip(), "just")


def link_as_just(tool: str, folder: str) -> str:
    """A link to `tool` in `folder`, under the name that makes tenon follow justbuild to the letter."""
    link = os.path.join(folder, "just")
    os.symlink(tool, link)
    return link


def scratch():
    return tempfile.TemporaryDirectory(prefix="compare-", ignore_cleanup_errors=True)


def run(tool, args, cwd, home, timeout=30):
    """Run `tool args` in a bare environment, with its build root below `home`."""
    if args and args[0] != "version":
        args = [args[0], "--local-build-root", Path(home, "build-root"), *args[1:]]
    env = {"PATH": os.environ["PATH"], "HOME": str(home), "TMPDIR": str(home), "CALLER": "set"}
    with subprocess.Popen(
        [tool, *args],
        cwd=cwd,
        env=env,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as child:
        try:
            stdout, stderr = child.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            return Outcome("timeout", b"", "")
    return Outcome(child.returncode, stdout, stderr.decode(errors="replace"))


def generate(tool, command, contents):
    """Install or analyse one file_gen per expression in `contents`.

    Returns the outcome and, if all went well, per expression the file's bytes (install) or
    its artifact (analyse).
    """
    names = [str(index) for index in range(len(contents))]
    targets = {
        name: {"type": "file_gen", "name": name, "data": data} for name, data in zip(names, contents, strict=True)
    }
    targets[""] = {"type": "install", "deps": names}
    with scratch() as home:
        workspace, out = Path(home, "ws"), Path(home, "out")
        workspace.mkdir()
        (workspace / "ROOT").touch()
        (workspace / "TARGETS").write_text(json.dumps(targets))
        flag = "-o" if command == "install" else "--dump-artifacts-to-build"
        outcome = run(tool, [command, flag, out], workspace, home)
        try:
            if outcome.exit != 0:
                return outcome, None
            if command == "install":
                return outcome, [(out / name).read_bytes() for name in names]
            artifacts = json.loads(out.read_text())
            return outcome, [artifacts[name] for name in names]
        except (OSError, ValueError, KeyError):
            return outcome, None


def difference(want, got, where=""):
    """The first place where two JSON-like values differ, or None. 1 equals 1.0 but not true."""
    if isinstance(want, dict) and isinstance(got, dict):
        parts = [(want.get(key, MISSING), got.get(key, MISSING), key) for key in sorted({*want, *got})]
    elif isinstance(want, list) and isinstance(got, list) and len(want) == len(got):
        parts = list(zip(want, got, range(len(want)), strict=True))
    elif want == got and isinstance(want, bool) == isinstance(got, bool):
        return None
    else:
        return f"{where}: reference {want!r:.300}, tool {got!r:.300}"
    return next(filter(None, (difference(w, g, f"{where}[{key!r}]") for w, g, key in parts)), None)
