"""feral has no wheel for a free-threaded Python, and no environment marker can tell that one apart."""

import sysconfig
import tomllib
from pathlib import Path

from setuptools import setup

required = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["dependency-groups"]["required"]
is_free_threaded = sysconfig.get_config_var("Py_GIL_DISABLED")
setup(install_requires=[one for one in required if not (is_free_threaded and one.startswith("feral"))])
