"""The HMMs that one would write without claimzoo."""

import numpy as np

COVARIATES = ["x1", "x2", "x3"]


def _forward_loglik(initial, transition, log_emissions):
    """Sum out the states of ``(period, ..., state)`` emissions with a log-space scan."""
    import pytensor
    import pytensor.tensor as pt

    def step(emission, previous, log_transition):
        return pt.logsumexp(previous[..., None] + log_transition, axis=-2) + emission

    forward = pytensor.scan(
        step,
        sequences=log_emissions[1:],
        outputs_info=pt.log(initial) + log_emissions[0],
        non_sequences=pt.log(transition),
        return_updates=False,
    )
    return pt.logsumexp(forward[-1], axis=-1).sum()


def _by_period(table):
    """Return covariates, counts and severities as ``(period, policy, ...)``; one policy is flat."""
    shape = (table["policy"].nunique(), table["period"].nunique(), -1)
    arrays = (table[names].to_numpy() for names in (COVARIATES, "claims", "severity"))
    by_period = [np.ascontiguousarray(each.reshape(shape).swapaxes(0, 1)) for each in arrays]
    return [each[:, 0] for each in by_period] if shape[0] == 1 else by_period


def plain_berry(table):
    """Return a call that gives scheme 1's log density and gradient in plain PyMC."""
    import pymc as pm

    x, claims, severity = _by_period(table)
    with pm.Model() as model:
        count_coef = pm.Normal("count_coef", 0, 3, shape=(2, 3))
        amount_coef = pm.Normal("amount_coef", 0, 3, shape=(2, 3))
        shape = pm.LogNormal("amount_shape", 0, 1, shape=2)
        transition = pm.Dirichlet("transition", np.ones((2, 2)))
        initial = pm.Dirichlet("initial", np.ones(2))
        counts = pm.logp(pm.Poisson.dist(pm.math.exp(x @ count_coef.T)), claims)
        sizes = pm.Gamma.dist(shape, shape / pm.math.exp(x @ amount_coef.T))
        amounts = pm.logp(sizes, np.where(claims > 0, severity, 1.0)) * (claims > 0)
        pm.Potential("claims", _forward_loglik(initial, transition, counts + amounts))
    return gradient_of(model)


def gradient_of(model):
    """Return a call that evaluates a PyMC model's log density and gradient once."""
    function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    size = sum(value.size for value in model.initial_point().values())
    point = np.random.default_rng(0).normal(0, 0.1, size)
    return lambda: function(point)


def dynamax_berry(table, truth):
    """Return a call that gives scheme 1's log likelihood and gradient by dynamax, in doubles."""
    import jax
    import jax.numpy as jnp
    from jax.scipy import stats

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model import hmm_filter

    def loglik(p, x, claims, severity):
        counts = stats.poisson.logpmf(claims, jnp.exp(x @ p["count_coef"].T))
        scale = jnp.exp(x @ p["amount_coef"].T) / p["amount_shape"]
        sizes = jnp.where(claims > 0, severity, 1.0)
        emissions = counts + stats.gamma.logpdf(sizes, p["amount_shape"], scale=scale) * (
            claims > 0
        )

        def one_history(own):
            return hmm_filter(p["initial"], p["transition"], own).marginal_loglik

        if emissions.ndim == 2:
            return one_history(emissions)
        return jax.vmap(one_history, in_axes=1)(emissions).sum()

    compiled = jax.jit(jax.value_and_grad(loglik))
    parameters = {name: jnp.array(value) for name, value in truth.items()}
    data = [jnp.array(each) for each in _by_period(table)]
    return lambda: jax.block_until_ready(compiled(parameters, *data))


def plain_istanbul(claims, seed):
    """Return the posterior of the 2-state negative binomial-gamma model, in plain PyMC."""
    import pymc as pm

    counts, amounts = (claims[[name]].to_numpy() for name in ("claim_count", "claim_amount"))
    with pm.Model():
        rate = pm.LogNormal(
            "rate",
            np.log(counts.mean()),
            0.14,
            shape=2,
            default_transform=pm.distributions.transforms.Ordered(positive=True),
            initval=np.quantile(counts, [0.25, 0.9]),
        )
        dispersion = pm.LogNormal("dispersion", -6.0, 1.5, shape=2)
        mean = pm.LogNormal("mean", np.log(amounts.mean()), 0.16, shape=2)
        shape = pm.LogNormal("shape", 5.7, 1.0, shape=2)
        transition = pm.Dirichlet("transition", 1 + np.eye(2))
        initial = pm.Dirichlet("initial", np.ones(2))
        emissions = pm.logp(pm.NegativeBinomial.dist(mu=rate, alpha=1 / dispersion), counts)
        emissions += pm.logp(pm.Gamma.dist(shape, shape / mean), amounts)
        pm.Potential("claims", _forward_loglik(initial, transition, emissions))
        return pm.sample(chains=4, nuts_sampler="nutpie", random_seed=seed, progressbar=False)
