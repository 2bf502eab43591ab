"""A model whose leaves are parameters, integers and things that are not arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp


class Curve(eqx.Module):
    weights: jax.Array
    order: jax.Array
    degree: int
    link: object

    def __call__(self, t):
        value = jnp.vander(t, self.degree + 1) @ self.weights[self.order]
        return value if self.link is None else self.link(value)
