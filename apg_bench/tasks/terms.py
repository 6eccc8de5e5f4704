"""A task made of named parts: a state with fields, observations, and reward terms that are weighed and logged."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, TypeVar

import torch
from torch import Tensor

from apg_bench.compiler.shadows import adjustable
from apg_bench.config.components import find
from apg_bench.config.fields import Count, NonNegative, Number, Settings
from apg_bench.errors import UserError
from apg_bench.tasks.base import Step, Task, expect_shape, repeat
from apg_bench.tasks.curriculum import Curriculum
from apg_bench.tasks.fields import Fields as Fields
from apg_bench.tasks.fields import Layout

_Method = TypeVar("_Method", bound=Callable[..., Tensor])
MirrorRule = str | Sequence[str | float]
REWARD_PREFIX = "rewards/"  # A metric whose name begins so is a weighted term, which evaluation sums over an episode.


@dataclass(frozen=True, kw_only=True)
class Observed(Settings):
    """The keys of `env.observations.NAME`. None leaves the task's own choice."""

    noise: NonNegative | None = None  # The deviation of a normal, drawn anew at each step.
    history: Count | None = None  # How many of its latest values are shown, the newest first.
    critic_only: bool | None = None
    function: str | None = None  # Adds the term, as in my_file.my_function. It takes (task, state).


class _Mark(NamedTuple):
    kind: str
    name: str | None
    options: Any
    mirror: MirrorRule | None = None


def reward(
    method: Any = None, *, name: str | None = None, weight: float | str = 1.0, mirror: Literal["same"] | None = None
) -> Any:
    """Marks `(self, before, after, action) -> [n]`. A cost returns a negative number.

    `env.rewards.NAME` is its weight, or else `weight`, which may name one of the task's fields.
    `mirror="same"` declares that the robot's mirror image would earn as much.
    """
    if mirror not in (None, "same"):
        raise UserError(f"a reward's mirror can only be 'same', and not {mirror!r}")
    return _marked(method, _Mark("reward", name, weight, mirror))


def observation(
    method: Any = None,
    *,
    name: str | None = None,
    noise: float = 0,
    history: int = 1,
    critic_only: bool = False,
    mirror: MirrorRule | None = None,
) -> Any:
    """Marks `(self, state) -> [n, ...]`. `Observed` describes the options, and `parts.Symmetric` the mirror."""
    options = Observed(noise=noise, history=history, critic_only=critic_only)
    return _marked(method, _Mark("observation", name, options, mirror))


def metric(method: Any = None, *, name: str | None = None) -> Any:
    """Marks `(self, before, after, action) -> [n]`, which is only logged."""
    return _marked(method, _Mark("metric", name, None))


def _marked(method: Any, mark: _Mark) -> Any:
    def decorate(function: _Method) -> _Method:
        vars(function)["_term"] = mark
        return function

    return decorate(method) if method else decorate


class Term(NamedTuple):
    function: Callable[..., Tensor]
    options: Any  # A reward's weight, or an observation's `Observed`.

    @property
    def is_stored(self) -> bool:
        """`observe` draws no noise and remembers nothing, so the state holds such an observation."""
        return bool(self.options.noise) or self.options.history > 1

    @property
    def mirror(self) -> MirrorRule | None:
        """As the function itself declares it. One that overrides a term does not inherit that."""
        return getattr(getattr(self.source, "_term", None), "mirror", None)

    @property
    def is_built_in(self) -> bool:
        return self.source is self.function and self.source.__module__.startswith("apg_bench.")

    @property
    def source(self) -> Any:
        return getattr(self.function, "func", self.function)


@dataclass(frozen=True, kw_only=True)
class TermTask(Task):
    """Subclass it with `start`, `transition`, and methods marked by `observation` and `reward`.

    The sizes, `reset`, `step` and `observe` follow from those. Tracing flattens the names away.
    """

    rewards: dict[str, Number] = field(default_factory=dict)  # Weights. A term of weight 0 is not computed.
    terms: dict[str, str] = field(default_factory=dict)  # More reward terms, each as my_file.my_function.
    observations: dict[str, Observed] = field(default_factory=dict)

    normals: ClassVar[int] = 0  # If above 0, `transition` gets a third argument: standard normals [n, normals].
    action_repeat: ClassVar[int] = 1  # The transitions of one step. Their rewards add up.

    def start(self, n: int, generator: torch.Generator) -> Mapping[str, Tensor]:
        """The fields of so many start states, each [n, ...]. A task with a curriculum takes that too."""
        raise UserError(f"{type(self).__name__} needs a method start(n, generator)")

    def transition(self, state: Fields, action: Tensor) -> Fields:
        """The next state, as `state.replace(...)`."""
        raise UserError(f"{type(self).__name__} needs a method transition(state, action)")

    def failed(self, state: Fields) -> Tensor | None:
        """[n] bool, of the state after a transition. It ends the episode."""
        return None

    def succeeded(self, state: Fields) -> Tensor | None:
        return None

    def truncated(self, state: Fields) -> Tensor | None:
        """[n] bool. It ends the episode as the time limit does."""
        return None

    @property
    def defines_success(self) -> bool:  # type: ignore[override]
        return type(self).succeeded is not TermTask.succeeded

    @property
    def state_dim(self) -> int:  # type: ignore[override]
        return sum(self._layout.sizes)

    @property
    def obs_dim(self) -> int:  # type: ignore[override]
        return self._observed_size(lambda options: options.history)

    @property
    def critic_only_dim(self) -> int:  # type: ignore[override]
        return self._observed_size(lambda options: options.history * options.critic_only)

    @property
    def noise_dim(self) -> int:  # type: ignore[override]
        return self._transition_noise + self._observed_size(lambda options: bool(options.noise))

    def verify(self) -> None:
        _ = self._weights, self.obs_dim

    def fields(self, state: Tensor) -> Fields:
        """A flat state [n, state_dim], by name."""
        return self.named_fields(self._layout.unpack(state))

    def reset(self, n: int, generator: torch.Generator, curriculum: Curriculum | None = None) -> Tensor:
        stored = self._first_fields(n, generator, *([curriculum] if curriculum else []))
        state = self.named_fields(stored)
        for name, term in self.observation_terms.items():
            if term.is_stored:
                value = self._measured(name, state)[:, None].expand(-1, term.options.history, -1)
                noise = torch.randn(value.shape, generator=generator, device=generator.device)
                stored[f"_{name}"] = value + term.options.noise * noise
        return self._layout.pack(stored, n)

    def step(self, state: Tensor, action: Tensor, noise: Tensor | None = None) -> Step:
        noise = state.new_zeros(len(state), self.noise_dim) if noise is None else noise
        own_noise, sensor_noise = noise[:, : self._transition_noise], noise[:, self._transition_noise :]
        step = self._transitions(state, action, own_noise)
        if not any(term.is_stored for term in self.observation_terms.values()):
            return step
        after, seen = self.fields(step.state), {}
        for name, term in self.observation_terms.items():
            if term.is_stored:
                value = self._measured(name, after)
                if term.options.noise:
                    value = value + term.options.noise * sensor_noise[:, : value.shape[1]]
                    sensor_noise = sensor_noise[:, value.shape[1] :]
                seen[f"_{name}"] = torch.cat([value[:, None], after.stored_fields[f"_{name}"][:, :-1]], 1)
        return replace(step, state=self._layout.pack(after.stored_fields | seen, len(state)))

    def observe(self, state: Tensor) -> Tensor:
        named = self.fields(state)
        values = [
            named.stored_fields[f"_{name}"].flatten(1) if term.is_stored else self._measured(name, named)
            for name, term in self.observation_terms.items()
        ]
        return torch.cat(values, 1)

    # What a family of tasks may override

    def _first_fields(self, n: int, generator: torch.Generator, *curriculum: Any) -> dict[str, Tensor]:
        return dict(self.start(n, generator, *curriculum))

    def named_fields(self, stored: Mapping[str, Tensor]) -> Fields:
        return Fields(stored)

    @property
    def _transition_noise(self) -> int:
        return self.normals

    def next_fields(self, state: Fields, action: Tensor, noise: Tensor) -> Fields:
        after = self.transition(state, action, *([noise] if self.normals else []))
        if not isinstance(after, Fields):
            kind = type(after).__name__
            raise UserError(f"{type(self).__name__}: transition() must return state.replace(...), not a {kind}")
        return after

    def _ends(self, after: Fields) -> tuple[Tensor | None, ...]:
        """Success, failure and truncation."""
        return self.succeeded(after), self.failed(after), self.truncated(after)

    def _holders(self) -> list[Any]:
        """The objects whose marked methods are the terms. Of two terms with one name, the first holder's counts."""
        return [self]

    # The terms

    def _transition(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:
        after = self.next_fields(before := self.fields(state), action, noise)

        def value(name: str, term: Term) -> Tensor:
            expect_shape(self, f"the term {name}", found := term.function(before, after, action), (len(state),))
            return found.to(state.dtype)

        zeros = torch.zeros_like(state[:, 0])
        weighted = {
            REWARD_PREFIX + name: self._weights[name] * value(name, term) if term.options else zeros
            for name, term in self.reward_terms.items()
        }
        metrics = {name: value(name, term) for name, term in self._marked("metric").items()}
        packed, (success, failure, truncated) = self._layout.pack(after.stored_fields, len(state)), self._ends(after)
        return Step(packed, sum(weighted.values(), zeros), success, failure, metrics | weighted, truncated)

    def _transitions(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:
        """A flag counts if any transition raises it, and a metric is their mean."""
        if self.action_repeat == 1:
            return self._transition(state, action, noise)
        names, steps = [*self._marked("metric"), *(REWARD_PREFIX + name for name in self.reward_terms)], []

        def add(state: Tensor, reward: Tensor, flags: Tensor, metrics: Tensor) -> tuple[Tensor, ...]:
            steps.append(step := self._transition(state, action, noise))
            ends = step.success, step.failure, step.truncated
            raised = [torch.zeros_like(flags[:, 0]) if flag is None else flag for flag in ends]
            logged = torch.stack(list((step.metrics or {}).values()), 1).detach()
            return step.state, reward + step.reward, flags | torch.stack(raised, 1), metrics + logged

        zeros = state.new_zeros(len(state), 4 + len(names))
        state, total, flags, sums = repeat(
            add, self.action_repeat, state, zeros[:, 0], zeros[:, 1:4].bool(), zeros[:, 4:]
        )
        metrics = {
            name: part if name.startswith(REWARD_PREFIX) else part / self.action_repeat
            for name, part in zip(names, sums.unbind(1), strict=True)
        }
        failure = None if steps[0].failure is None else flags[:, 1]
        return Step(state, total, flags[:, 0], failure, metrics, None if steps[0].truncated is None else flags[:, 2])

    def _observed_size(self, copies: Callable[[Any], int]) -> int:
        return sum(self.observation_sizes[name] * copies(term.options) for name, term in self.observation_terms.items())

    def _measured(self, name: str, state: Fields) -> Tensor:
        value, envs = self.observation_terms[name].function(state), len(next(iter(state.stored_fields.values())))
        if not isinstance(value, Tensor) or value.shape[:1] != (envs,):
            raise UserError(f"{type(self).__name__}: the observation {name} must be a tensor with a row for each env")
        return value.reshape(envs, -1)

    def _marked(self, kind: str) -> dict[str, Term]:
        """A base class's come first. A method that overrides a term is that term, marked or not."""
        found: dict[str, Term] = {}
        for holder in self._holders():
            own = {}
            for owner in reversed(type(holder).__mro__):
                for attribute, method in vars(owner).items():
                    if isinstance(mark := getattr(method, "_term", None), _Mark) and mark.kind == kind:
                        options = getattr(holder, mark.options) if isinstance(mark.options, str) else mark.options
                        own[mark.name or attribute] = Term(getattr(holder, attribute), options)
            found |= own | found
        return found

    def _added(self, key: str, target: str) -> Callable[..., Tensor]:
        try:
            return functools.partial(find(target, key), self)
        except (UserError, TypeError) as error:
            reason = str(error).partition(f"={target}: ")[2] if "." in target else ""
            raise UserError(f"{key}={target} must name a function, as in my_file.my_term. {reason}".strip()) from error

    @functools.cached_property
    def reward_terms(self) -> dict[str, Term]:
        terms = self._marked("reward") | {
            name: Term(self._added(f"env.terms.{name}", target), 1.0) for name, target in self.terms.items()
        }
        _refuse_unknown("env.rewards", self.rewards, terms, "env.terms.{}=my_file.my_term")
        return {name: term._replace(options=self.rewards.get(name, term.options)) for name, term in terms.items()}

    @functools.cached_property
    def _weights(self) -> dict[str, Tensor]:
        return {name: adjustable(term.options) for name, term in self.reward_terms.items()}

    @functools.cached_property
    def observation_terms(self) -> dict[str, Term]:
        """Those that only the critic sees come last."""
        terms = self._marked("observation")
        for name, given in self.observations.items():
            if given.function:
                function = self._added(f"env.observations.{name}.function", given.function)
                terms[name] = Term(function, Observed(noise=0, history=1, critic_only=False))
        _refuse_unknown("env.observations", self.observations, terms, "env.observations.{}.function=my_file.my_term")
        if not terms:
            raise UserError(f"{type(self).__name__} has no observation; mark a method with @observation")
        for name, given in self.observations.items():
            changes = {key: value for key, value in vars(given).items() if value is not None}
            terms[name] = terms[name]._replace(options=replace(terms[name].options, **changes))
        return dict(sorted(terms.items(), key=lambda item: item[1].options.critic_only))

    @functools.cached_property
    def _example(self) -> dict[str, Tensor]:
        with torch.device("cpu"):
            return self._first_fields(2, torch.Generator())

    @functools.cached_property
    def observation_sizes(self) -> dict[str, int]:
        """Of each observation, without its history."""
        return {
            name: self._measured(name, self.named_fields(self._example)).shape[1] for name in self.observation_terms
        }

    @functools.cached_property
    def _layout(self) -> Layout:
        kept = {
            f"_{name}": torch.empty(0, term.options.history, self.observation_sizes[name])
            for name, term in self.observation_terms.items()
            if term.is_stored
        }
        return Layout(self._example | kept)


def _refuse_unknown(key: str, given: Mapping[str, Any], known: Mapping[str, Any], adding: str) -> None:
    for name in given.keys() - known.keys():
        raise UserError(
            f"{key}.{name}: no such term; the task has {', '.join(known)}. To add one, give {adding.format(name)}"
        )
