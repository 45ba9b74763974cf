"""Gives a Python process that a program starts the program's wheels, in place of the machine's packages."""

import os
import site
import sys

# Another interpreter, such as that of a virtual environment, keeps its own packages.
if os.environ.get("TENON_PYTHON") == sys.executable:
    of_machine = (*site.getsitepackages(), site.getusersitepackages())
    sys.path[:] = [folder for folder in sys.path if not folder.startswith(of_machine)]
    site.addsitedir(os.path.join(os.path.dirname(os.path.dirname(__file__)), "wheels", "site"))
