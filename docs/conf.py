"""Sphinx settings. `make docs` builds the manual into build/docs."""

import ast
import inspect
import re
from pathlib import Path

import torchsubmod

project = "torchsubmod"
html_title = project
html_theme = "furo"
html_show_copyright = False
html_show_sourcelink = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
# Dashes only, because docstrings quote strings that a reader may copy.
smartquotes_action = "D"

default_role = "literal"
add_module_names = False
toc_object_entries_show_parents = "hide"
python_use_unqualified_type_names = True
autodoc_preserve_defaults = True
autodoc_member_order = "bysource"
# An input may be any kind of array, and that union would bury the parameters' names.
autodoc_typehints = "none"
napoleon_numpy_docstring = False
napoleon_use_ivar = True
napoleon_use_rtype = False


def restore_modules():
    """Exported classes claim the top package as their module, for pickles. autodoc needs the file of their `#:`."""
    for node in ast.parse(inspect.getsource(torchsubmod)).body:
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                if alias.name in torchsubmod.__all__ and isinstance(cls := getattr(torchsubmod, alias.name), type):
                    cls.__module__ = node.module


def shorten_signature(app, what, name, obj, options, signature, returns):
    """Drop private parameters, and name the result's type without its modules."""
    if what in ("function", "method") and (result := inspect.signature(obj).return_annotation):
        text = result if isinstance(result, str) else inspect.formatannotation(result)
        returns = None if result is inspect.Signature.empty else re.sub(r"(\w+\.)+(?=\w)|['\"]", "", text)
    return signature and re.sub(r", _\w+=[^,)]+", "", signature), returns


def prepare_docstring(app, what, name, obj, options, lines):
    """Keep the bars and stars of formulas as they are, and turn a page's path, such as docs/large.md, into a link."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith((">>>", "...")):
            continue
        parts = re.split(r"(`+[^`]*`+)", line)
        parts[::2] = [
            re.sub(r"docs/([\w-]+)\.md", r":doc:`/\1`", re.sub(r"[|*]|_(?![\w{])", r"\\\g<0>", part))
            for part in parts[::2]
        ]
        lines[number] = "".join(parts)


def unlink_the_repository(app, docname, source):
    """The README and the folders beside docs/ are not part of the site. Other files there become downloads."""

    def replace(link):
        target = Path(app.srcdir, link[2])
        return link[1] if target.is_dir() or (target.suffix == ".md" and target.exists()) else link[0]

    source[0] = re.sub(r"\[([^\[\]]+)\]\((\.\./[^)#]*)[^)]*\)", replace, source[0])


def setup(app):
    restore_modules()
    app.connect("source-read", unlink_the_repository)
    app.connect("autodoc-process-signature", shorten_signature)
    # Before napoleon, which adds markup of its own.
    app.connect("autodoc-process-docstring", prepare_docstring, priority=400)
