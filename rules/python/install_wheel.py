"""Lays the unpacked wheel in the first argument out in the second, as it is imported, with its bytecode."""

import compileall
import py_compile
import shutil
import sys
from pathlib import Path

given, installed = map(Path, sys.argv[1:])
for part in [given, *given.glob("*.data/purelib"), *given.glob("*.data/platlib")]:
    shutil.copytree(part, installed, dirs_exist_ok=True, copy_function=shutil.copyfile)
    for program in (path for path in part.rglob("*") if path.is_file() and path.stat().st_mode & 0o100):
        (installed / program.relative_to(part)).chmod(0o755)
# A wheel may hold files that are not meant to compile, so errors are passed over, as pip does.
compileall.compile_dir(installed, quiet=2, invalidation_mode=py_compile.PycInvalidationMode.UNCHECKED_HASH)
