"""Rows summed to cells, which is all that the likelihood needs of them."""
