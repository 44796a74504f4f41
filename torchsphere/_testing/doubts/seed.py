"""Near the edge of detection, a verdict can hang on the seed."""

from ..._base.advice import ROTATION, Advice
from ..._base.doubts import hint
from ..._base.slowness import SECOND, in_words
from ..routes.route import Route

EDGE = (0.005, 0.2)  # of the p-value
_WORTH_SAYING = 10  # seconds


def hint_at_the_seed(route: Route, random_twins: bool, by_rotation: Route | None) -> None:
    """Say what is random, and what `by_rotation` would settle, if the options allow that route."""
    options = route.options
    sources = {
        "the pairing": options.differences,
        "the blocks": route.block < route.n,
        "the split that learns the bandwidth": options.learned,
        "the row that gives each group's radius": options.gaussian and route.units.n_groups,
    }
    others = " and ".join(name for name, holds in sources.items() if holds)
    if not (random_twins or others):
        return
    cause = "the transformed copies" if random_twins else others
    lines: list[str] = [f"Another seed may change the verdict, since it draws {cause} anew."]
    if random_twins and by_rotation is not None:
        seconds = by_rotation.flops / by_rotation.size.speed / SECOND
        time = f", in about {in_words(seconds)}" if seconds > _WORTH_SAYING else ""
        rest = f" But the seed still draws {others}." if others else ""
        lines.append(Advice("{} settles {}{}.{}", ROTATION, "that" if others else "it", time, rest))
    else:
        lines.append("Choose the seed beforehand, and do not try others until the test rejects.")
    hint(Advice.joined("\n  ", lines))
