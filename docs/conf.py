"""The Sphinx configuration. Nothing here needs a network."""

import inspect
import typing
from importlib.metadata import version as installed_version

project = "control_mare"
author = "the control_mare developers"
copyright = f"2026, {author}"
release = installed_version("control-mare")

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "py:obj"
html_theme = "furo"
html_title = project
html_show_sourcelink = False
html_static_path = ["_static"]
html_css_files = ["wide.css"]

autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "subsection_order": ["../examples/paper", "../examples/lessons"],
    "within_subsection_order": "FileNameSortKey",
    "backreferences_dir": "generated/uses",
    "doc_module": ("control_mare",),
    "prefer_full_module": [r"control_mare\.plants"],
    "reference_url": {"control_mare": None},
    "ignore_pattern": r"quickstart\.py",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}


def first_call_form(app, what, name, function, options, signature, returns):
    """Show an overloaded function's first form, and not its ``*args``."""
    if what == "function" and (forms := typing.get_overloads(function)):
        typed = inspect.signature(forms[0]).parameters.values()
        return str(inspect.Signature([p.replace(annotation=p.empty) for p in typed])), ""


def setup(app):
    app.connect("autodoc-process-signature", first_call_form)
