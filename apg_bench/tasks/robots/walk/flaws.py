"""A robot can follow its commands with a poor gait, so its return does not show one."""

from collections.abc import Mapping
from typing import Any

# Each metric has the most that passes.
FLAWS = {
    "missteps": (0.2, "a foot is out of step {:.0%} of the time"),
    "other_contacts": (0.02, "its parts hit each other or the floor {:.0%} of the time"),
    "at_limits": (0.1, "a joint presses on its end stop {:.0%} of the time"),
    "slip": (0.1, "its feet slip at {:.2f} m/s"),
    "too_fast": (0.05, "a joint is beyond its velocity limit {:.0%} of the time"),
}
ADVICE = "Look at it with `apg-bench render`; more total_steps or another seed may mend it."
CREEP = 'A heavy robot also creeps on the soft friction of this file; try <option cone="elliptic" impratio="100"/>.'


def warnings_on(scores: Mapping[str, Any], mj: Any) -> list[str]:
    flaws = {
        name: words.format(scores[f"metrics/{name}"])
        for name, (most, words) in FLAWS.items()
        if scores.get(f"metrics/{name}", 0) > most
    }
    advice = f"{ADVICE} {CREEP}" if "slip" in flaws and mj.opt.impratio <= 1 else ADVICE
    return [f"The gait is not fit for a robot: in MuJoCo {', and '.join(flaws.values())}. {advice}"] if flaws else []
