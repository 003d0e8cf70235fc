"""The manual's code runs and prints what it shows, its links resolve, and it is complete."""

import contextlib
import importlib
import inspect
import io
import os
import pkgutil
import re
import sys
import tomllib
import types
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from places import ROOT

import bbbx

PAGES = sorted(page for folder in ("", "docs", "examples") for page in (ROOT / folder).glob("*.md"))
NUMBER = re.compile(r"([-+]?\d[\d,]*\.?\d*(?:e[-+]\d+)?)")
FENCED = re.compile(r"^( *)```(\w*).*?\n(.*?)^\1```", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)[^)]*\)|^\[[^\]]+\]: *(\S+)", re.MULTILINE)


def read(page):
    return page.read_text(encoding="utf-8")


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page, and its output if shown.

    That is a `text` block with nothing between the two.
    """
    text = read(page)
    for block in FENCED.finditer(text):
        indent, language, code = block.groups()
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(3))
            shown = re.match(r"(?s)\s*```text\n(.*?)```", text[block.end() :])
            yield padding + re.sub(f"(?m)^{indent}", "", code), shown and shown[1]


def assert_prints(printed, shown):
    """Numbers must agree to four digits. A last line "…" stands for the rest."""
    lines, wanted = printed.splitlines(), shown.splitlines()
    if wanted[-1] == "…":
        lines, wanted = lines[: len(wanted) - 1], wanted[:-1]
    assert len(lines) == len(wanted), printed
    for line, want in zip(lines, wanted, strict=True):
        if not (line.startswith("search ") and want.startswith("search ")):  # effort and time
            parts, parts_wanted = (NUMBER.split(" ".join(each.split())) for each in (line, want))
            assert parts[::2] == parts_wanted[::2], printed
            assert numbers(parts) == pytest.approx(numbers(parts_wanted), 1e-4, 1e-5), printed


def numbers(parts):
    return [float(part.replace(",", "")) for part in parts[1::2]]


def run(page, monkeypatch):
    # A real module, so that a page's functions can be pickled and its dataclasses made.
    module = types.ModuleType(f"page_{page.stem}")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    for code, shown in python_blocks(page):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), vars(module))
        if shown:
            assert_prints(printed.getvalue(), shown)


def prose(page):
    return FENCED.sub("", read(page))


def anchors(page):
    headings = re.findall(r"(?m)^#+ +(.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", text.strip().lower()).replace(" ", "-") for text in headings}


def broken_links(page):
    for match in LINK.finditer(re.sub(r"`[^`\n]*`", "", prose(page))):
        link = urlsplit(match[1] or match[2])
        if not link.scheme:
            target = page.parent / unquote(link.path) if link.path else page
            names_heading = link.fragment and target.suffix == ".md"
            if not target.exists() or (
                names_heading and unquote(link.fragment) not in anchors(target)
            ):
                yield link.geturl()


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if any(python_blocks(page))], ids=name_of)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Pyomo looks for the `bbbx` command, which is beside the interpreter.
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    run(page, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_of_a_page_resolve(page):
    assert not list(broken_links(page))


def test_a_wrong_page_is_caught(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `title`\n[good](#a-title) [bad](page.md#other) [gone](gone.md) `f[0](x)`\n"
        "```python\nx = 1\n```\n```sh\nexit\n```\n- item\n  ```python\n  1 / (x - 1)\n  ```\n"
    )
    assert list(broken_links(page)) == ["page.md#other", "gone.md"]
    with pytest.raises(ZeroDivisionError) as caught:
        run(page, monkeypatch)
    assert caught.traceback[-1].lineno + 1 == 11


@pytest.mark.parametrize("shown", ["cost 1.6", "price 1.5", "cost 1.5\nand more", "cost 2\n…"])
def test_a_wrong_output_is_caught(tmp_path, monkeypatch, shown):
    page, text = tmp_path / "page.md", "```python\nprint('cost', 1.5)\n```\n\n```text\n{}\n```\n"
    page.write_text(text.format("cost  1.50001"), encoding="utf-8")
    run(page, monkeypatch)
    page.write_text(text.format(shown), encoding="utf-8")
    with pytest.raises(AssertionError):
        run(page, monkeypatch)


def test_the_site_and_the_readme_list_every_page():
    navigation = str(tomllib.loads(read(ROOT / ".ci" / "zensical.toml"))["project"]["nav"])
    assert not [page for page in PAGES if f"'{name_of(page)}'" not in navigation]
    listed = read(ROOT / "README.md") + "(README.md)"
    assert not [page for page in PAGES if f"({name_of(page)})" not in listed]


def test_every_option_of_solve_is_in_the_manual():
    named = set(re.findall(r"`(\w+)[`=]", prose(ROOT / "docs" / "options.md")))
    parameters = inspect.signature(bbbx.solve).parameters.values()
    options = {each.name for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert "time_limit" in options
    assert not options - named


def public_modules():
    names = [each.name for each in pkgutil.iter_modules(bbbx.__path__) if each.name[0] != "_"]
    plugins = [path.name for path in sorted(ROOT.glob("[bc]*/bbbx_*")) if path.is_dir()]
    return ["bbbx", *(f"bbbx.{name}" for name in names), *plugins]


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"(?m)^::: (\S+)", read(ROOT / "docs" / "api.md")))
    modules = {
        name for name in public_modules()[1:] if any(public_things(importlib.import_module(name)))
    }
    assert listed == modules | {f"bbbx.{name}" for name in bbbx.__all__}


def has_docstring(thing):
    if inspect.isclass(thing):
        # Dataclasses and named tuples make up a docstring from their fields.
        text = vars(thing).get("__doc__") or ""
        return bool(text) and not text.startswith(f"{thing.__name__}(")
    return bool(inspect.getdoc(thing))


def public_things(module):
    """The classes and functions that a module offers, and the methods of those classes."""
    defined = [
        name
        for name, thing in vars(module).items()
        if name[0] != "_" and getattr(thing, "__module__", None) == module.__name__
    ]
    for name in getattr(module, "__all__", defined):
        thing = getattr(module, name)
        if callable(thing) and thing.__module__.startswith("bbbx"):
            yield name, thing
        for part, member in vars(thing).items() if inspect.isclass(thing) else ():
            kinds = types.FunctionType | property | staticmethod | classmethod
            if part[0] != "_" and isinstance(member, kinds):
                yield f"{name}.{part}", getattr(thing, part)


@pytest.mark.parametrize("name", public_modules())
def test_every_public_name_has_a_docstring(name):
    module = importlib.import_module(name)
    things = dict(public_things(module))
    assert module.__doc__ or not things
    assert not [name for name, thing in things.items() if not has_docstring(thing)]
