"""Runs pytest on one file, and writes the report of a test. The arguments are the file and options."""

import importlib
import os
import sys
from importlib.machinery import EXTENSION_SUFFIXES, FileFinder, ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

import launch

NOTHING_COLLECTED = 5


class OnlyOneFile:
    """Keeps pytest from looking at other files, since each look would make the result depend on one."""

    def __init__(self, file: Path) -> None:
        self.wanted = {file, *file.parents}

    def pytest_ignore_collect(self, collection_path: Path) -> "bool | None":
        return None if collection_path in self.wanted else True


class FinderByName(FileFinder):
    """Finds a module without listing its folder, since a listing would make the result depend on every name there."""

    def find_spec(self, fullname: str, target: object = None) -> "ModuleSpec | None":
        base = os.path.join(self.path, fullname.rpartition(".")[2])
        is_folder = os.path.isdir(base)
        for stem in [os.path.join(base, "__init__"), base] if is_folder else [base]:
            for ending in [*EXTENSION_SUFFIXES, ".py", ".pyc"]:
                if os.path.isfile(stem + ending):
                    return spec_from_file_location(fullname, stem + ending)
        if not is_folder:
            return None
        portion = ModuleSpec(fullname, None)
        portion.submodule_search_locations = [base]
        return portion


def find_by_name_below(work: Path) -> None:
    def finder_of(folder: str) -> FileFinder:
        if not Path(folder).is_relative_to(work) or not os.path.isdir(folder):
            raise ImportError
        return FinderByName(folder)

    sys.path_hooks.insert(0, finder_of)
    sys.path_importer_cache.clear()


def main() -> int:
    top, (file, *options) = Path(__file__).resolve().parent, sys.argv[1:]
    log = os.open(top / "stdout", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
    os.dup2(log, 1)
    os.dup2(log, 2)
    (top / "test.xml").touch()
    (top / "result").write_text("FAIL\n")
    (top / "home").mkdir()
    os.environ["HOME"] = str(top / "home")
    work = Path(launch.enter()["work"])
    find_by_name_below(work)
    try:
        pytest = importlib.import_module("pytest")
    except ModuleNotFoundError as error:
        print(f'{error}: name the wheel of pytest in "deps", or install it on this machine')
        return 1
    test = work / file
    own = ["-p", "no:cacheprovider", "--rootdir=.", f"--junitxml={top / 'test.xml'}", os.path.relpath(test)]
    plugins = [OnlyOneFile(test)] if int(pytest.__version__.split(".")[0]) > 6 else []
    code = int(pytest.main(own + options, plugins=plugins))
    # A log that names the action's folder would keep the result from other machines.
    sys.stdout.flush()
    (top / "stdout").write_bytes((top / "stdout").read_bytes().replace(os.fsencode(top) + b"/", b""))
    (top / "result").write_text({0: "PASS\n", NOTHING_COLLECTED: "SKIP\n"}.get(code, "FAIL\n"))
    return 0 if code == NOTHING_COLLECTED else code


if __name__ == "__main__":
    sys.exit(main())
