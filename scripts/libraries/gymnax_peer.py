"""omnigym's vector environment beside gymnax's CartPole. scripts/speed gymnax runs this."""

from functools import partial

import gymnax
import jax
import numpy as np
from speed_suite.peers import SIZE, batch_clock
from speed_suite.timing import in_turn, seconds, versus

env, parameters = gymnax.make("CartPole-v1")
actions = jax.numpy.array(np.random.default_rng(0).integers(2, size=(512, SIZE)))
keys = jax.random.split(jax.random.key(0), SIZE)
start = jax.vmap(env.reset, (0, None))(keys, parameters)[1]


def step(carried, batch, one_key=False):
    """With ``one_key``, all slots that end in a step start again from the same state."""
    key, own = jax.random.split(carried[0])
    outcome = jax.vmap(env.step, (None if one_key else 0, 0, 0, None))
    own = own if one_key else jax.random.split(own, SIZE)
    observations, state, *rest = outcome(own, carried[1], batch, parameters)
    return (key, state), (observations, *rest[:2])


def from_python(one_key):
    compiled, batches = jax.jit(partial(step, one_key=one_key)), list(actions)

    def play():
        carried = (keys[0], start)
        for batch in batches:
            carried, shown = compiled(carried, batch)
            jax.block_until_ready(shown)

    return lambda: seconds(play) / actions.size


def in_a_scan(one_key):
    play = jax.jit(lambda: jax.lax.scan(partial(step, one_key=one_key), (keys[0], start), actions))
    return lambda: seconds(lambda: jax.block_until_ready(play())) / actions.size


peers = {
    "stepped from Python": from_python(False),
    "inside one compiled scan": in_a_scan(False),
    "with one key for all slots, stepped from Python": from_python(True),
    "with one key for all slots, inside a scan": in_a_scan(True),
}
clock = batch_clock("omnigym/Season-v0", info="minimal")
ours, *others = in_turn(clock, *peers.values(), rounds=21)
for name, times in zip(peers, others, strict=True):
    print(f"{name}: {versus(ours, times, 'ns')}")
