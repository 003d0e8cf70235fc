import dataclasses
import os
import shutil
import subprocess
import sys

import pytest
from places import ROOT

import bbbx
from bbbx.plugins import _registry
from bbbx.plugins._registry import describe, resolve


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a distribution with the given criteria and one module on the path."""

    def forget():
        _registry._installed.cache_clear()
        _registry._registry.cache_clear()

    def install(name, source, **criteria):
        info = tmp_path / f"{name}-1.0.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        lines = [f"{key} = {name}:{attribute}" for key, attribute in criteria.items()]
        (info / "entry_points.txt").write_text("\n".join(["[bbbx.criteria]", *lines]))
        (tmp_path / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        forget()

    yield install
    forget()


@dataclasses.dataclass
class Lean:
    up: bool = True

    def __call__(self, node):
        return bbbx.Branch(node.candidates[0], self.up)


def test_a_class_is_built_with_its_options_and_an_object_is_taken_as_it_is():
    assert resolve("criterion", Lean, {"up": False})[:2] == ("Lean", Lean(up=False))
    ready = Lean()
    assert resolve("criterion", ready).target is ready
    assert resolve("backend", "slsqp", {"tolerance": 1e-7}).target.tolerance == 1e-7


@pytest.mark.parametrize(
    ("kind", "spec", "options", "message"),
    [
        ("backend", "slqsp", None, r"did you mean 'slsqp'.*grg, ipopt, slsqp"),
        ("ranker", "nearest-half", None, r"unknown ranker.*index, none, reduced-gradient"),
        ("backend", "slsqp", {"tol": 1}, r"no option 'tol'.*tolerance, max_iterations"),
        ("backend", "slsqp", {"tolerance": "tight"}, "tolerance must be a positive number"),
        ("backend", "slsqp", {"max_iterations": 2.5}, "positive whole number"),
        ("backend", "slsqp", ["tolerance"], "must be a dict"),
        ("criterion", Lean(), {"up": False}, "takes no options"),
        ("criterion", 3, None, "is not a criterion"),
        ("backend", len, None, r"prepare\(model\)"),
    ],
)
def test_a_mistake_is_named(kind, spec, options, message):
    with pytest.raises(bbbx.InputError, match=message):
        resolve(kind, spec, options)


@pytest.mark.parametrize("source", ["import no_such_module", "raise SystemExit", "def (", "f = 3"])
def test_a_broken_plugin_breaks_only_itself(install, source, request):
    name = f"broken{request.node.callspec.indices['source']}"
    install(name, source, shaky="f")
    assert resolve("criterion", "nearest-half").name == "nearest-half"
    assert name not in sys.modules
    with pytest.raises(bbbx.PluginError, match="'shaky'"):
        resolve("criterion", "shaky")
    errors = {found.name: found.error for found in describe()}
    assert "shaky" in errors["shaky"]
    assert errors["nearest-half"] is None


def test_a_built_in_name_cannot_be_taken(install):
    install("usurper", "def f(node): ...", **{"nearest-half": "f"})
    assert resolve("criterion", "nearest-half").target.__module__.startswith("bbbx_criteria")
    errors = {found.source: found.error for found in describe() if found.name == "nearest-half"}
    assert errors["bbbx"] is None
    assert "built-in" in errors["usurper"]


def test_two_packages_with_one_name_are_both_named(install):
    install("first", "def f(node): ...", twin="f")
    install("second", "def f(node): ...", twin="f")
    with pytest.raises(bbbx.PluginError, match="first and second"):
        resolve("criterion", "twin")


def test_every_built_in_plugin_is_described():
    own = [found for found in describe() if found.source == "bbbx"]
    assert {found.group for found in own} == {
        f"bbbx.{kind}" for kind in ("backends", "criteria", "rankers", "splitters")
    }
    assert all(found.summary and found.error is None for found in own)


def test_a_missing_extra_gives_its_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipyopt", None)
    with pytest.raises(bbbx.MissingExtraError, match=r'pip install "\.\[ipopt\]"'):
        resolve("backend", "ipopt")


def test_the_example_package_installs_and_works(tmp_path):
    package = shutil.copytree(ROOT / "examples" / "plugin_package", tmp_path / "package")
    if uv := shutil.which("uv"):
        command = [uv, "pip", "install", "--python", sys.executable]
    else:
        command = [sys.executable, "-m", "pip", "install"]
    target = tmp_path / "site"
    subprocess.run([*command, "--no-deps", "--target", target, package], check=True, timeout=300)
    script = """
import bbbx, bbbx_example_plugins
problem = bbbx.testing.paper_example().problem
result = bbbx.solve(problem, criterion="narrowest", ranker="decided", classic=True)
print(bbbx_example_plugins.__file__, result.status, round(result.fun))
"""
    environment = os.environ | {"PYTHONPATH": str(target)}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip() == f"{target / 'bbbx_example_plugins.py'} optimal 829"
