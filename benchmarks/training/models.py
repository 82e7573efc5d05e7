"""Small networks, with Flax's default initialisers unless they say otherwise."""

from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp

# The printable ASCII characters.
CHARACTERS = 96


class MLP(nn.Module):
    """Dense layers of the given widths. The last may start at zero."""

    widths: tuple[int, ...]
    zero_head: bool = False
    activation: Callable[[jax.Array], jax.Array] = nn.relu

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1)
        for width in self.widths[:-1]:
            x = self.activation(nn.Dense(width)(x))
        start = nn.initializers.zeros if self.zero_head else nn.initializers.lecun_normal()
        return nn.Dense(self.widths[-1], kernel_init=start)(x)


class ResNet(nn.Module):
    """Two residual blocks with batch normalisation, which takes the statistics of its input."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        def layer(x: jax.Array, width: int, stride: int = 1) -> jax.Array:
            x = nn.Conv(width, (3, 3), stride, use_bias=False)(x)
            return nn.BatchNorm(use_running_average=False)(x)

        for width in 12, 24:
            x = nn.relu(layer(x, width, 2))
            x = nn.relu(x + layer(nn.relu(layer(x, width)), width))
        return nn.Dense(10)(x.mean((1, 2)))


class SignalNet(nn.Module):
    """Three 1-D convolutions with no normalisation."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for stride in 1, 2, 2:
            x = nn.relu(nn.Conv(24, (5,), stride)(x))
        return nn.Dense(10)(x.max(1))


class Transformer(nn.Module):
    """Two causal blocks, normalised before each part."""

    width: int = 48

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        places = self.param("places", nn.initializers.normal(0.02), (tokens.shape[1], self.width))
        x, mask = nn.Embed(CHARACTERS, self.width)(tokens) + places, nn.make_causal_mask(tokens)
        for _ in range(2):
            x += nn.MultiHeadDotProductAttention(2)(nn.LayerNorm()(x), mask=mask)
            x += nn.Dense(self.width)(nn.relu(nn.Dense(2 * self.width)(nn.LayerNorm()(x))))
        return nn.Dense(CHARACTERS)(nn.LayerNorm()(x))


class Recurrent(nn.Module):
    """One GRU layer over embedded characters."""

    @nn.compact
    def __call__(self, tokens: jax.Array) -> jax.Array:
        return nn.Dense(CHARACTERS)(nn.RNN(nn.GRUCell(64))(nn.Embed(CHARACTERS, 24)(tokens)))


class Tabular(nn.Module):
    """An MLP on three embedded categories and the other columns."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        kinds = [nn.Embed(8, 4)(x[:, i].astype(int)) for i in range(3)]
        return MLP((64, 64, 1))(jnp.concatenate([*kinds, x[:, 3:]], 1))


class SmallConv(nn.Module):
    """Two narrow convolutions and a mean over the picture, which want a high rate."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        for width in 8, 16:
            x = nn.relu(nn.Conv(width, (3, 3), 2)(x))
        return nn.Dense(10)(x.mean((1, 2)))


class Siren(nn.Module):
    """Sine layers, with the frequency and the initialisers of Sitzmann and others (2020)."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        first = nn.initializers.variance_scaling(1 / 6, "fan_in", "uniform")
        later = nn.initializers.variance_scaling(2 / 30**2, "fan_in", "uniform")
        for start in first, later, later:
            x = jnp.sin(30 * nn.Dense(32, kernel_init=start)(x))
        return nn.Dense(1, kernel_init=later)(x)


class FourierFeatures(nn.Module):
    """An MLP on fixed random waves of the coordinates."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        phases = x @ (8 * jax.random.normal(jax.random.key(0), (2, 16)))
        return MLP((32, 32, 1))(jnp.concatenate([jnp.sin(phases), jnp.cos(phases)], 1))


class PoissonNet(nn.Module):
    """The Laplacian and the value of a function that is zero on the edge of the square."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        net = MLP((32, 32, 1), activation=nn.tanh)
        net(x)  # Makes the parameters, outside the derivatives.

        def u(x: jax.Array) -> jax.Array:
            return net(x) * jnp.prod(1 - x**2, 1, keepdims=True)

        def second_derivative(axis: jax.Array) -> jax.Array:
            along = jnp.broadcast_to(axis, x.shape)
            return jax.jvp(lambda x: jax.jvp(u, (x,), (along,))[1], (x,), (along,))[1]

        return jnp.concatenate([sum(map(second_derivative, jnp.eye(2))), u(x)], 1)


class Factors(nn.Module):
    """The product of a row's and a column's embedding, which start small."""

    shape: tuple[int, int] = (300, 200)
    rank: int = 8

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        small = nn.initializers.normal(0.01)
        rows, columns = (nn.Embed(count, self.rank, embedding_init=small) for count in self.shape)
        return jnp.sum(rows(x[:, 0]) * columns(x[:, 1]), 1)


class MeanField(nn.Module):
    """A linear model with weights drawn from independent Gaussians, and their entropy."""

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, log_sd = (
            self.param(n, nn.initializers.zeros, x.shape[1:]) for n in ("mean", "log_sd")
        )
        weights = mean + jnp.exp(log_sd) * jax.random.normal(self.make_rng("noise"), mean.shape)
        return x @ weights, log_sd.sum()


class VariationalAutoencoder(nn.Module):
    """The logits of a picture drawn from its code, and the code's divergence from the prior."""

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, log_sd = jnp.split(MLP((48, 16))(x), 2, 1)
        code = mean + jnp.exp(log_sd) * jax.random.normal(self.make_rng("noise"), mean.shape)
        divergence = jnp.sum((mean**2 + jnp.exp(2 * log_sd) - 1) / 2 - log_sd, 1)
        return MLP((48, x.shape[1]))(code), divergence


class Mixture(nn.Module):
    """The negative log density of eight Gaussians, which start near the origin."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        means = self.param("means", nn.initializers.normal(1.0), (8, x.shape[1]))
        log_sds = self.param("log_sds", nn.initializers.constant(3.0), means.shape)
        logits = self.param("logits", nn.initializers.zeros, (8,))
        parts = jax.scipy.stats.norm.logpdf(x[:, None], means, jnp.exp(log_sds)).sum(2)
        return -nn.logsumexp(parts + nn.log_softmax(logits), 1)
