"""A page for every public name, written anew at each build of the site."""

import importlib
import inspect
import pkgutil
import re
import shutil
from pathlib import Path
from types import ModuleType
from typing import Any

from nipype.interfaces.base import BaseInterface, TraitedSpec

import nipype_r2qsm


def public_modules() -> list[ModuleType]:
    names = [found.name for found in pkgutil.iter_modules(nipype_r2qsm.__path__) if not found.name.startswith("_")]
    modules = [nipype_r2qsm, *(importlib.import_module(f"nipype_r2qsm.{name}") for name in names)]
    return [module for module in modules if hasattr(module, "__all__")]


def write_api_pages(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    modules = public_modules()
    _write(folder / "index.rst", "Python reference", _contents([module.__name__ for module in modules]))

    for module in modules:
        # In a folder of their own, since some names differ from a module's only in their case.
        pages = {name: f"{module.__name__}/{_file_name(module, name)}" for name in module.__all__}
        introduction = [f".. automodule:: {module.__name__}", "", *_contents(list(pages.values()))]
        _write(folder / f"{module.__name__}.rst", module.__name__, introduction)
        for name, page in pages.items():
            _write(folder / f"{page}.rst", name, _describe(module, name))


def _file_name(module: ModuleType, name: str) -> str:
    """Some file systems would take ``Phantom`` and ``phantom`` for one file."""
    has_twin = name != name.lower() and name.lower() in module.__all__
    return f"{name}-class" if has_twin else name


def _write(path: Path, title: str, lines: list[str]) -> None:
    path.parent.mkdir(exist_ok=True)
    heading = f"``{title}``" if "_" in title else title
    path.write_text("\n".join([heading, "=" * len(heading), "", *lines, ""]), "utf-8")


def _contents(pages: list[str]) -> list[str]:
    return [".. toctree::", "   :maxdepth: 1", "", *(f"   {page}" for page in pages)]


def _describe(module: ModuleType, name: str) -> list[str]:
    value = getattr(module, name)
    full_name = f"{module.__name__}.{name}"
    if inspect.isclass(value) and issubclass(value, BaseInterface):
        inputs = _traits("Inputs", value.input_spec())
        outputs = _traits("Outputs", value.output_spec())
        return [f".. autoclass:: {full_name}()", "", *inputs, *outputs]
    if inspect.isclass(value):
        return [f".. autoclass:: {full_name}", "   :members:"]
    if callable(value):
        return [f".. autofunction:: {full_name}"]
    return [f".. py:data:: {full_name}", f"   :value: {value!r}", "", f"   {_comment_on(module, name)}"]


def _comment_on(package: ModuleType, name: str) -> str:
    """Return a constant's ``#:`` comment, from the module of the package that defines it."""
    source = "".join(path.read_text("utf-8") for path in Path(inspect.getfile(package)).parent.glob("*.py"))
    return " ".join(re.findall(rf"^#: (.*)\n{name}\b", source, re.MULTILINE))


def _traits(title: str, spec: TraitedSpec) -> list[str]:
    traits = spec.traits(transient=None)
    lines = [f".. rubric:: {title}", ""]
    for name in sorted(traits, key=lambda name: (not traits[name].mandatory, name)):
        lines += [f"``{name}``{_condition(traits[name], getattr(spec, name))}"]
        lines += [f"   {_escaped(traits[name].desc or '')} ({_escaped(traits[name].full_info(spec, name, None))})", ""]
    return lines


def _condition(trait: Any, default: object) -> str:
    if trait.mandatory:
        return ", mandatory"
    return f", by default ``{default!r}``" if trait.usedefault else ""


def _escaped(text: str) -> str:
    for mark in "\\*`|_":
        text = text.replace(mark, "\\" + mark)
    return text
