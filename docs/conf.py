"""Sphinx's settings for the manual. Build it with: sphinx-build -W docs site"""

import ast
import importlib
import pkgutil
import shutil
from importlib.util import find_spec
from pathlib import Path

from docutils import nodes
from pygments.lexers import TextLexer
from sphinx.application import Sphinx
from sphinx.ext.autodoc.mock import mock
from sphinx.util.logging import getLogger

import skpercept

project = "skpercept"
release = skpercept.__version__
html_title = f"{project} {release}"
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
myst_heading_anchors = 3
myst_enable_extensions = ["html_image"]  # Without this, the file of an <img> is not copied.
smartquotes = False  # Default values must keep their straight quotes.

autodoc_typehints = "none"  # The docstrings give the types.
autodoc_member_order = "bysource"
autodoc_mock_imports = [] if find_spec("torch") else ["torch"]
autosummary_generate = False
numpydoc_show_class_members = False
# Warn of an unknown, misplaced or repeated section, and of a documented parameter that is not one.
numpydoc_validation_checks = {"GL06", "GL07", "PR02", "PR10"}

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
# Methods that estimators inherit from these libraries are described in their own manuals.
FOREIGN_BASES = "BaseEstimator,TransformerMixin,_MetadataRequester,Module,tuple,BaseException"
# scikit-learn adds these to the classes. To hide a member of ours, put ":meta private:" in its
# docstring.
ROUTING_METHODS = "set_fit_request,set_score_request,set_split_request"


def heading(title: str, underline: str = "=") -> str:
    return f"{title}\n{underline * len(title)}\n\n"


def write_api_reference() -> None:
    """Write a page for each public module, with every name in its ``__all__``."""
    modules = pkgutil.walk_packages(skpercept.__path__, "skpercept.", lambda _: None)
    names = ["skpercept", *(module.name for module in modules if "._" not in module.name)]
    pages, documented = [], {}
    for name in names:
        module, entries = importlib.import_module(name), []
        members = {member: getattr(module, member) for member in getattr(module, "__all__", ())}
        # Functions come before classes.
        for member, value in sorted(members.items(), key=lambda item: isinstance(item[1], type)):
            first_name = documented.setdefault(id(value), f"{name}.{member}")
            if first_name != f"{name}.{member}":
                entries.append(f"``{member}`` is the same as :obj:`{first_name}`.\n")
            elif isinstance(value, type):
                options = f"   :members:\n   :inherited-members: {FOREIGN_BASES}\n"
                fields = ",".join(getattr(value, "_fields", ()))
                options += f"   :exclude-members: {ROUTING_METHODS},{fields}\n"
                entries.append(f".. autoclass:: {name}.{member}\n{options}")
            elif callable(value):
                entries.append(f".. autofunction:: {name}.{member}\n")
            else:
                entries.append(f".. data:: {name}.{member}\n\n   ``{value!r}``\n")
        if entries:
            summary = (module.__doc__ or "").partition("\n\n")[0]
            text = heading(name) + summary + "\n\n" + "\n".join(entries)
            (GENERATED / f"{name}.rst").write_text(text, "utf-8")
            pages.append(name)
    write_index("reference", "API reference", pages)


def write_examples() -> None:
    """Write a page for each script in ``examples/``."""
    pages = []
    scripts = sorted((DOCS.parent / "examples").rglob("*.py"), key=lambda s: (len(s.parts), s))
    for script in scripts:
        name = script.relative_to(DOCS.parent / "examples").as_posix()
        summary = (ast.get_docstring(ast.parse(script.read_text("utf-8"))) or "").split("\n\n")[0]
        text = heading(name) + f"{summary}\n\n.. literalinclude:: ../../examples/{name}\n"
        pages.append(f"example-{name.removesuffix('.py').replace('/', '-')}")
        (GENERATED / f"{pages[-1]}.rst").write_text(text, "utf-8")
    write_index("examples", "Example scripts", pages)


def write_index(name: str, title: str, pages: list[str]) -> None:
    entries = "".join(f"   {page}\n" for page in pages)
    text = heading(title) + f".. toctree::\n   :maxdepth: 2\n\n{entries}"
    (GENERATED / f"{name}.rst").write_text(text, "utf-8")


def warn_of_raw_pictures(app: Sphinx, page: nodes.document) -> None:
    """Sphinx warns of a missing picture, but it neither checks nor copies one inside other HTML."""
    for html in page.findall(nodes.raw):
        if "<img" in html.astext().lower():
            message = "This picture will not be in the site. Put its <img> outside any other HTML."
            getLogger(__name__).warning(message, location=html)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", warn_of_raw_pictures)
    app.add_lexer("csv", TextLexer)
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    with mock(autodoc_mock_imports):
        write_api_reference()
    write_examples()
