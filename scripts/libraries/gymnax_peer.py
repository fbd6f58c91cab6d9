"""omnigym's vector environment beside gymnax's CartPole. scripts/speed gymnax runs this."""

import gymnax
import jax
import numpy as np
from speed_suite.peers import SIZE, batch_clock
from speed_suite.timing import in_turn, seconds, versus

env, parameters = gymnax.make("CartPole-v1")
actions = jax.numpy.array(np.random.default_rng(0).integers(2, size=(512, SIZE)))
keys = jax.random.split(jax.random.key(0), SIZE)
start = jax.vmap(env.reset, (0, None))(keys, parameters)[1]


@jax.jit
def step(carried, batch):
    key, own = jax.random.split(carried[0])
    outcome = jax.vmap(env.step, (0, 0, 0, None))
    observations, state, *rest = outcome(jax.random.split(own, SIZE), carried[1], batch, parameters)
    return (key, state), (observations, *rest[:2])


def from_python():
    carried = (keys[0], start)
    for batch in batches:
        carried, shown = step(carried, batch)
        jax.block_until_ready(shown)


batches = list(actions)
scanned = jax.jit(lambda: jax.lax.scan(step, (keys[0], start), actions))
ours, stepped, whole = in_turn(
    batch_clock("omnigym/Season-v0", info="minimal"),
    lambda: seconds(from_python) / actions.size,
    lambda: seconds(lambda: jax.block_until_ready(scanned())) / actions.size,
    rounds=21,
)
print(f"stepped from Python: {versus(ours, stepped, 'ns')}")
print(f"inside one compiled scan: {versus(ours, whole, 'ns')}")
