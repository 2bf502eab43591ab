import jax


def batched(fit, *axes):
    """For hard fits, which would compile the light program only to find that it does not serve."""
    return jax.jit(jax.vmap(fit, *axes))
