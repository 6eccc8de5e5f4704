"""APG, PPO and SHAC on PointMassNavigate in JAX, with their default settings: the speed to beat.

It does the work that apg-bench does (resets from a queue drawn in bulk, normaliser, clipping, annealed Adam),
with a hundredth of the run in each jitted call. As a script it is the default run, with a final evaluation.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

Array = Any
HORIZON, OBS, ACTIONS, WIDTH, GAMMA, DT = 100, 14, 2, 64, 0.99, 1 / 60
PPO_STEPS, EPOCHS, MINIBATCHES = 128, 4, 4
SHAC_EPOCHS, ROLLOUT_STEPS = 16, {"apg": HORIZON, "ppo": PPO_STEPS, "shac": 32}


class Carry(NamedTuple):
    params: Any
    optimizer: Any
    moments: tuple[Array, Array, Array]  # Count, mean, variance.
    envs: tuple[Array, Array, Array]  # State, age, start states used.
    starts: Array
    key: Array


def norm(x: Array) -> Array:
    return jnp.sqrt((x * x).sum(-1) + 1e-20)


def reset(key: Array, shape: tuple[int, ...]) -> Array:
    keys = jax.random.split(key, 4)
    position = jax.random.uniform(keys[0], (*shape, 2), minval=-0.6, maxval=0.6)
    goal = jax.random.uniform(keys[1], (*shape, 2), minval=-0.7, maxval=0.7)
    radii = jax.random.uniform(keys[2], (*shape, 2, 1), minval=0.08, maxval=0.15)
    # Three candidates for each obstacle: all crowd the goal once in 2,000 times.
    candidates = jax.random.uniform(keys[3], (3, *shape, 2, 2), minval=-0.8, maxval=0.8)
    clear = (norm(candidates - goal[..., None, :]) > 0.25)[..., None]
    centres = jnp.where(clear[0], candidates[0], jnp.where(clear[1], candidates[1], candidates[2]))
    obstacles = jnp.concatenate([centres, radii], -1).reshape(*shape, 6)
    return jnp.concatenate([position, 0 * position, goal, 0 * position, obstacles], -1)


def step(state: Array, action: Array) -> tuple[Array, Array, Array]:
    action = jnp.clip(action, -1, 1)
    velocity = state[:, 2:4] * (1 - 5 * DT) + action * (5 * DT)
    position = jnp.clip(state[:, :2] + velocity * DT, -1, 1)
    distance, circles = norm(position - state[:, 4:6]), state[:, 8:].reshape(-1, 2, 3)
    depths = jnp.maximum(circles[..., 2] - norm(position[:, None] - circles[..., :2]), 0)
    reward = -distance + 0.5 * jnp.exp(-(distance**2) / 0.005) - 0.01 * (velocity**2).sum(-1)
    reward -= 0.001 * ((action - state[:, 6:8]) ** 2).sum(-1) + 2 * (depths**2).sum(-1)
    return (jnp.concatenate([position, velocity, state[:, 4:6], action, state[:, 8:]], -1), reward, distance < 0.03)


def init_network(key: Array, outputs: int, gain: float) -> list[tuple[Array, Array]]:
    layers = ((OBS, WIDTH), 2**0.5), ((WIDTH, WIDTH), 2**0.5), ((WIDTH, outputs), gain)
    return [
        (jax.nn.initializers.orthogonal(scale)(layer_key, shape), jnp.zeros(shape[1]))
        for layer_key, (shape, scale) in zip(jax.random.split(key, 3), layers, strict=True)
    ]


def network(layers: list[tuple[Array, Array]], x: Array) -> Array:
    for weights, bias in layers[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def normalize(moments: tuple[Array, ...], obs: Array) -> Array:
    return (obs - moments[1]) * jax.lax.rsqrt(moments[2] + 1e-8)


def update_moments(moments: tuple[Array, ...], obs: Array) -> tuple[Array, Array, Array]:
    (count, mean, variance), rows = moments, obs.reshape(-1, OBS)
    share, jump = len(rows) / (count + len(rows)), rows.mean(0) - mean
    variance += share * (rows.var(0) - variance) + jump**2 * share * (1 - share)
    return count + len(rows), mean + jump * share, variance


def rollout(params: Any, carry: Carry, noise: Array) -> tuple[Any, tuple[Array, ...]]:
    def advance(envs: tuple[Array, ...], step_noise: Array) -> tuple[Any, tuple[Array, ...]]:
        state, age, used = envs
        action = network(params["actor"], normalize(carry.moments, state)) + step_noise
        after, reward, success = step(state, action)
        done = success | (age + 1 >= HORIZON)
        fresh = jnp.where(done[:, None], carry.starts[used, jnp.arange(len(state))], after)
        return (fresh, (age + 1) * ~done, used + done), (state, action, reward, after, success, done)

    return jax.lax.scan(advance, carry.envs, jnp.exp(params["log_std"]) * noise)


def apg_update(optimizer: Any, carry: Carry, noise: Array, key: Array) -> tuple[Carry, Array, Array]:
    def loss(params: Any) -> tuple[Array, Any]:
        envs, (obs, _, rewards, *_) = rollout(params, carry, noise)
        return -(GAMMA ** jnp.arange(HORIZON) @ rewards).mean(), (envs, obs)

    (value, (envs, obs)), gradient = jax.value_and_grad(loss, has_aux=True)(carry.params)
    change, optimizer_state = optimizer.update(gradient, carry.optimizer)
    return (
        carry._replace(params=optax.apply_updates(carry.params, change), optimizer=optimizer_state, envs=envs),
        obs,
        value,
    )


def ppo_update(optimizer: Any, carry: Carry, noise: Array, key: Array) -> tuple[Carry, Array, Array]:
    envs, (obs, actions, rewards, after, success, done) = rollout(carry.params, carry, noise)
    inputs = normalize(carry.moments, obs)
    values, next_values = network(carry.params["critic"], jnp.stack([inputs, normalize(carry.moments, after)]))[..., 0]
    errors = rewards + GAMMA * next_values * ~success - values
    _, advantages = jax.lax.scan(
        lambda later, now: (now[0] + GAMMA * 0.95 * ~now[1] * later,) * 2, 0 * errors[0], (errors, done), reverse=True
    )
    log_probs = -(0.5 * noise**2 + carry.params["log_std"]).sum(-1)
    batch = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), (inputs, actions, log_probs, values, advantages))

    def loss(params: Any, rows: Array) -> Array:
        x, action, old_log_prob, old_value, advantage = (column[rows] for column in batch)
        target, advantage = (advantage + old_value, (advantage - advantage.mean()) / (advantage.std(ddof=1) + 1e-8))
        normal = (action - network(params["actor"], x)) * jnp.exp(-params["log_std"])
        ratio = jnp.exp(-(0.5 * normal**2 + params["log_std"]).sum(-1) - old_log_prob)
        surrogate = jnp.minimum(ratio * advantage, jnp.clip(ratio, 0.8, 1.2) * advantage).mean()
        value = network(params["critic"], x)[:, 0]
        clipped = jnp.clip(value, old_value - 0.2, old_value + 0.2)
        error = jnp.maximum((value - target) ** 2, (clipped - target) ** 2).mean()
        return -surrogate + 0.25 * error - 0.01 * params["log_std"].sum()

    def descend(learner: Any, rows: Array) -> tuple[Any, Array]:
        value, gradient = jax.value_and_grad(loss)(learner[0], rows)
        change, optimizer_state = optimizer.update(gradient, learner[1])
        return (optax.apply_updates(learner[0], change), optimizer_state), value

    order = jax.vmap(lambda k: jax.random.permutation(k, rewards.size))(jax.random.split(key, EPOCHS))
    (params, optimizer_state), losses = jax.lax.scan(descend, carry[:2], order.reshape(EPOCHS * MINIBATCHES, -1))
    return carry._replace(params=params, optimizer=optimizer_state, envs=envs), obs, losses[-1]


def shac_update(optimizer: Any, carry: Carry, noise: Array, key: Array) -> tuple[Carry, Array, Array]:
    """`optimizer` is the actor's and the critic's."""
    policy, target = {name: carry.params[name] for name in ("actor", "log_std")}, carry.params["target"]

    def loss(params: Any) -> tuple[Array, Any]:
        envs, (obs, _, rewards, after, success, done) = rollout(params, carry, noise)
        values, ends = network(target, normalize(carry.moments, after))[..., 0] * ~success, done.at[-1].set(True)
        _, discounts = jax.lax.scan(
            lambda now, end: (jnp.where(end, 1.0, GAMMA * now), now), jnp.ones(len(ends[0])), ends
        )
        return -(discounts * (rewards + GAMMA * values * ends)).mean(), (envs, obs, rewards, values, ends)

    (value, (envs, obs, rewards, values, ends)), gradient = jax.value_and_grad(loss, has_aux=True)(policy)
    change, actor_state = optimizer[0].update(gradient, carry.optimizer[0])
    carried = GAMMA * 0.95 * ~ends
    terms = rewards + (GAMMA - carried) * values
    _, targets = jax.lax.scan(
        lambda later, now: (now[0] + now[1] * later,) * 2, 0 * terms[0], (terms, carried), reverse=True
    )
    inputs, targets = normalize(carry.moments, obs).reshape(-1, OBS), targets.ravel()

    def descend(learner: Any, rows: Array) -> tuple[Any, None]:
        gradient = jax.grad(lambda critic: ((network(critic, inputs[rows])[:, 0] - targets[rows]) ** 2).mean())(
            learner[0]
        )
        change, state = optimizer[1].update(gradient, learner[1])
        return (optax.apply_updates(learner[0], change), state), None

    order = jax.vmap(lambda k: jax.random.permutation(k, rewards.size))(jax.random.split(key, SHAC_EPOCHS))
    (critic, critic_state), _ = jax.lax.scan(
        descend, (carry.params["critic"], carry.optimizer[1]), order.reshape(SHAC_EPOCHS * MINIBATCHES, -1)
    )
    params = {
        **optax.apply_updates(policy, change),
        "critic": critic,
        "target": optax.incremental_update(critic, target, 0.8),
    }
    return carry._replace(params=params, optimizer=(actor_state, critic_state), envs=envs), obs, value


def annealed_adam(lr: float, shared: int, total: int, max_norm: float, **betas: float) -> Any:
    adam = optax.adam(lambda count: lr * (1 - count // shared * shared / total), eps=1e-5, **betas)
    return optax.flatten(optax.chain(optax.clip_by_global_norm(max_norm), adam))


@functools.cache
def programs(algo: str, num_envs: int, updates: int) -> tuple[Callable, Callable]:
    """The jitted start of a run, and the jitted function that takes it through some updates."""
    steps, update = ROLLOUT_STEPS[algo], {"apg": apg_update, "ppo": ppo_update, "shac": shac_update}[algo]
    optimizer: Any = annealed_adam(2.5e-4, *((8, updates) if algo == "apg" else (16, 16 * updates)), 0.5)
    if algo == "shac":
        optimizer = [
            annealed_adam(2e-3, each, each * updates, 1.0, b1=0.7, b2=0.95) for each in (1, SHAC_EPOCHS * MINIBATCHES)
        ]
    queue = steps + max(steps, 8192 // num_envs)

    def start(seed: Array) -> Carry:
        keys, zeros = jax.random.split(jax.random.key(seed), 4), jnp.zeros(num_envs, jnp.int32)
        params = {"actor": init_network(keys[0], ACTIONS, 0.01), "log_std": jnp.full(ACTIONS, -2.0, jnp.float32)}
        params |= {"critic": init_network(keys[1], 1, 1.0)} if algo == "ppo" else {}
        moments = jnp.float32(1e-4), jnp.zeros(OBS), jnp.ones(OBS)
        envs = reset(keys[2], (num_envs,)), zeros, zeros + queue
        if algo == "shac":
            optimizer_state = optimizer[0].init(params), optimizer[1].init(critic := init_network(keys[1], 1, 1.0))
            params |= {"critic": critic, "target": critic}
        else:
            optimizer_state = optimizer.init(params)
        return Carry(params, optimizer_state, moments, envs, jnp.zeros((queue, num_envs, OBS)), keys[3])

    def once(_: Array, before: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry = before[0]
        key, start_key, noise_key, order_key = jax.random.split(carry.key, 4)
        state, age, used = carry.envs
        starts, used = jax.lax.cond(
            used.max() + steps > queue,
            lambda: (reset(start_key, (queue, num_envs)), 0 * used),
            lambda: (carry.starts, used),
        )
        carry = carry._replace(envs=(state, age, used), starts=starts, key=key)
        carry, obs, loss = update(optimizer, carry, jax.random.normal(noise_key, (steps, num_envs, ACTIONS)), order_key)
        return carry._replace(moments=update_moments(carry.moments, obs)), loss

    def advance(carry: Carry, count: Array) -> tuple[Carry, Array]:
        return jax.lax.fori_loop(0, count, once, (carry, jnp.float32(0)))

    return jax.jit(start), jax.jit(advance, donate_argnums=0)


@jax.jit
def evaluate(params: Any, moments: tuple[Array, ...]) -> tuple[Array, Array]:
    """The mean return and the success rate of 1,024 greedy episodes."""

    def advance(episode: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        state, succeeded = episode
        state, reward, success = step(state, network(params["actor"], normalize(moments, state)))
        return (state, succeeded | success), reward * ~succeeded

    episodes = reset(jax.random.key(2**20), (1024,)), jnp.zeros(1024, bool)
    (_, succeeded), rewards = jax.lax.scan(advance, episodes, length=HORIZON)
    return rewards.sum(0).mean(), succeeded.mean()


def train(algo: str, num_envs: int, updates: int, seed: int) -> dict[str, float]:
    """Steps a second without compilation, and the final scores."""
    start, advance = programs(algo, num_envs, updates)
    carry, _ = jax.block_until_ready(advance(start(seed), 0))
    losses, stride, began = [], max(1, updates // 100), time.perf_counter()
    for done in range(0, updates, stride):
        carry, loss = advance(carry, min(stride, updates - done))
        losses.append(float(loss))
    rate = updates * num_envs * ROLLOUT_STEPS[algo] / (time.perf_counter() - began)
    mean_return, success = evaluate(carry.params, carry.moments)
    return {"rate": rate, "return": float(mean_return), "success_rate": float(success)}


if __name__ == "__main__":
    jax.config.update("jax_compilation_cache_dir", sys.argv[1])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    print(train("apg", 4, 1248, seed=0))
