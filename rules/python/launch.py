"""Starts a program of the Python rules, with the folders in launch.json on its path."""

import importlib
import json
import operator
import os
import runpy
import site
import sys


def enter() -> dict:
    """Puts sources and wheels on the path of this process and of those it starts. Gives the settings."""
    top = os.path.dirname(os.path.abspath(__file__))
    with open(os.path.join(top, "launch.json"), encoding="utf-8") as file:
        settings = json.load(file)
    sources = [os.path.normpath(os.path.join(top, "work", name)) for name in settings["imports"]]
    wheels = os.path.join(top, "wheels", "site")
    sys.path[:1] = sources
    os.environ["PYTHONPATH"] = os.pathsep.join(sources)
    if os.path.isdir(wheels):
        # With -S, these names are missing, and the machine's own packages cannot be imported.
        site.setquit()
        site.sethelper()
        site.addsitedir(wheels)
        os.environ["PYTHONPATH"] = os.pathsep.join([*sources, os.path.join(top, "children")])
        os.environ["TENON_PYTHON"] = sys.executable
    settings["work"] = os.path.join(top, "work")
    return settings


def main() -> None:
    settings = enter()
    sys.argv[0] = settings["name"]
    if settings["main"]:
        script = os.path.join(settings["work"], settings["main"])
        sys.path.insert(0, os.path.dirname(script))
        runpy.run_path(script, run_name="__main__")
    elif ":" in settings["entry"]:
        module, function = settings["entry"].split(":")
        sys.exit(operator.attrgetter(function)(importlib.import_module(module))())
    else:
        runpy.run_module(settings["entry"], run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main()
