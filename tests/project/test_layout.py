"""The rules of the source tree: who may import whom, and what must stay light."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
ROWS = [
    ["cli"],
    ["deploy"],
    ["delivery", "monitor"],
    ["evaluation"],
    ["agents"],
    ["broker"],
    ["protocol", "workload"],
    ["scheduling"],
]
ROW_OF = {folder: number for number, row in enumerate(ROWS) for folder in row}


def imports(folder):
    """Each (file, module) of the folder, imports within functions included."""
    for path in sorted((ROOT / folder).rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


def loaded_by(*modules):
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return set(done.stdout.split())


@pytest.mark.parametrize("folder", ROW_OF)
def test_a_folder_imports_only_from_rows_below(folder):
    for path, module in imports(folder):
        package, other, *_ = *module.split("."), None
        if package == "whittlecdn" and other != folder:
            assert ROW_OF[other] > ROW_OF[folder], f"{path} imports {module}"


@pytest.mark.parametrize("folder", ["scheduling", "protocol"])
def test_the_lowest_rows_have_no_clock_and_no_network(folder):
    packages = {module.partition(".")[0] for _, module in imports(folder)}
    assert not packages & {"asyncio", "socket", "time", "datetime", "aiohttp", "aiomqtt"}


def test_a_plain_install_has_all_that_the_source_imports():
    def plain(name):
        return re.split(r"[^\w-]", name)[0].lower().replace("_", "-")

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared, providers = set(map(plain, project["dependencies"])), packages_distributions()
    declared.add("pydantic-core")  # pydantic pins its exact version.
    for folder in ROW_OF:
        for path, module in imports(folder):
            package = module.partition(".")[0]
            if package not in {"whittlecdn", *sys.stdlib_module_names}:
                assert declared & set(map(plain, providers[package])), f"{path} imports {module}"


def test_the_command_starts_without_heavy_imports():
    heavy = {"numba", "scipy", "matplotlib", "aiohttp", "aiomqtt", "amqtt"}
    assert not heavy & loaded_by("whittlecdn.cli.main")


def test_agents_need_neither_compiler_nor_plots():
    paths = [path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("agents/**/[a-z]*.py")]
    loaded = loaded_by(*(".".join(["whittlecdn", *path.parts]) for path in paths))
    assert "whittlecdn.agents.runtime.runner" in loaded
    assert not {"numba", "matplotlib"} & loaded
