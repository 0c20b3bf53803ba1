"""NUTS's change of coordinates, which takes the funnels out of a latent Gaussian model.

Random effects are hard to sample, because thin levels and large ones need different
parametrisations (Papaspiliopoulos, Roberts and Sköld, 2007). So NUTS moves a vector z, which a
Laplace approximation at the current variances turns into coefficients. For a normal response z
is then standard normal whatever the variances, and for the others nearly so. The density is the
exact one with the map's Jacobian, so this changes the speed and never the posterior.

Two kernels do this behind one interface. ``forward(coordinates, precision, z)`` maps z, given the
precisions that `precisions` works out from the scales. ``pull_back`` turns a gradient in the
coefficients into one in z and in the log precisions, with that of the log Jacobian added.

- `blocks` diagonalises each block once, so a gradient makes no pass over the observations. It
  needs one precision for all the observations, and one for each block.
- `sparse` factorises anew at every gradient, at the cost of a pass over all pairs of entries. In
  return each observation and each effect may have a precision of its own, as Student-t steps and
  outliers need, and the design may depend on parameters.
"""
