import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
ORDER = ["operating_models", "estimators", "mse", "experiments"]


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.split(".")[0]


@pytest.mark.parametrize("package", ORDER[:-1])
def test_a_package_imports_only_from_those_before_it(package):
    later = set(ORDER[ORDER.index(package) + 1 :])
    files = (ROOT / package).rglob("*.py")
    assert [path for path in files if later & set(imported_packages(path))] == []


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_changes_no_jax_setting_and_makes_no_array():
    printed = python(f"""
import importlib, pkgutil, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
for name in {ORDER}:
    package = importlib.import_module(name)
    for exported in package.__all__:
        getattr(package, exported)
    for module in pkgutil.walk_packages(package.__path__, name + "."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(changed, xla_bridge.backends_are_initialized())
""")
    assert printed.strip() == "[] False"


def test_help_does_not_import_jax():
    printed = python("""
import sys
from experiments.cli import COMMANDS, main
for words in [[], *([name] for name in COMMANDS)]:
    assert main([*words, "--help"]) == 0
print("jax" in sys.modules)
""")
    assert "simtest" in printed
    assert printed.split()[-1] == "False"
