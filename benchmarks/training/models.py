"""Small networks, with Flax's default initialisers unless they say otherwise."""

import flax.linen as nn
import jax
import jax.numpy as jnp

# The printable ASCII characters.
CHARACTERS = 96


class MLP(nn.Module):
    """Dense layers of the given widths. The last may start at zero."""

    widths: tuple[int, ...]
    zero_head: bool = False

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(len(x), -1)
        for width in self.widths[:-1]:
            x = nn.relu(nn.Dense(width)(x))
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
