"""Settings for the manual, which `make docs` builds."""

import claimzoo

project = "claimzoo"
release = claimzoo.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = f"claimzoo {release}"
html_show_copyright = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
# Members that one layer offers another, and that are no part of the promise to users.
INTERNAL = [
    "adding",
    "as_fitted_by",
    "from_dict",
    "group_columns",
    "inputs",
    "keys",
    "lag_pairs",
    "methods",
    "noise",
    "pairs",
    "parts",
    "responses",
    "tiers_with",
    "to_dict",
    "with_bootstrap",
]
autodoc_default_options = {"exclude-members": ",".join(INTERNAL)}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"
add_module_names = False
