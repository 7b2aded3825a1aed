"""The Sphinx configuration. Nothing here needs a network."""

import inspect
import re
import sys
from pathlib import Path

from docutils import nodes
from sphinx.util.docutils import SphinxDirective

import control_mare

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS / "_ext"))

project = "control_mare"
author = "the control_mare developers"
copyright = f"2026, {author}"
release = control_mare.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx.ext.viewcode",
    "sphinx-mathjax-offline",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
    "matplotlib.sphinxext.plot_directive",
    "diagram",
    "notebooks",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "py:obj"
html_theme = "furo"
html_title = project
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["site.css"]

autodoc_typehints = "none"
numpydoc_show_class_members = False

plot_formats = ["png"]
plot_html_show_formats = False
plot_html_show_source_link = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "subsection_order": [
        f"../examples/{part}" for part in ("links", "learning", "agents", "paper")
    ],
    "within_subsection_order": "FileNameSortKey",
    "backreferences_dir": "generated/uses",
    "doc_module": ("control_mare",),
    "prefer_full_module": [r"control_mare\.plants"],
    "reference_url": {"control_mare": None},
    "ignore_pattern": r"quickstart\.py",
    "capture_repr": (),
    "notebook_images": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 3600,
    "abort_on_example_error": True,
}


# Functions return these, and users never construct them.
RESULTS = {"LossyAnalysis", "LossyResponse", "MareResult", "MareSweep", "QLearnResult"}


def public_signature(app, what, name, function, options, signature, returns):
    """Hide a result's constructor, and put a function's first call form in place of ``*args``."""
    if what == "class" and function.__name__ in RESULTS:
        return "", ""
    if what == "function" and (form := re.search(r"Call it as ``\w+\((.*?)\)", function.__doc__)):
        parameters = inspect.signature(function).parameters.values()
        options = [f"{p.name}={p.default!r}" for p in parameters if p.kind is p.KEYWORD_ONLY]
        return f"({', '.join([form[1], *['*'] * bool(options), *options])})", ""


class Answer(SphinxDirective):
    """The answer to an exercise, folded away. tests/test_gallery.py runs its code."""

    has_content = True

    def run(self):
        opening = '<details class="answer"><summary>Answer</summary>'
        return [
            nodes.raw("", opening, format="html"),
            *self.parse_content_to_nodes(),
            nodes.raw("", "</details>", format="html"),
        ]


def setup(app):
    app.add_directive("answer", Answer)
    app.connect("autodoc-process-signature", public_signature)
