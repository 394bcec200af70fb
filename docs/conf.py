"""The manual: sphinx-build -W docs site"""

import logging
import warnings

import pandas as pd

import lgmm_ppl
from lgmm_ppl.cli import use_compilation_cache

project, release = "lgmm-ppl", lgmm_ppl.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_gallery.gen_gallery",
    "sphinxarg.ext",
]
html_theme, html_title = "furo", "lgmm-ppl"
html_show_copyright, html_static_path, html_css_files = False, ["static"], ["manual.css"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role = "literal"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "tutorials",
    "filename_pattern": r"\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
    "min_reported_time": float("inf"),
}

use_compilation_cache()
for library in ("arviz", "jax"):  # an extension turns on informative logging, which would fill the tutorials' output
    logging.getLogger(library).setLevel(logging.WARNING)
pd.set_option("display.width", 120, "display.max_columns", 20)


warnings.formatwarning = lambda message, category, *_, **__: (
    f"{category.__name__}: {message}\n"
)  # without the file's path
