"""The arithmetic of a cheap test before a slow one, which together keep the level.

The look stops the test only if none of its B resamples reaches its statistic, which a symmetric
law does with a chance of 1 / (B + 1). The full test pays for that by adding it to its p-value.
"""

import torch

from ..._base.distributed import Ranks
from ..._base.seeds import Seeds
from ..pvalue import Significance
from .route import Route


def is_decided(significance: Significance, ranks: Ranks) -> list[bool]:
    """For each data set, whether no resample of its look has reached its statistic."""
    reached = (significance.null_distribution >= significance.statistic[:, None]).sum(-1)
    return (ranks.first(reached) == 0).tolist()


def at_the_floor(significance: Significance, look: Route) -> Significance:
    """A decided look's significance, among as many resamples as were asked for."""
    count = look.options.n_resamples
    return significance._replace(
        pvalue=torch.full_like(significance.pvalue, 1 / (count + 1)),
        null_distribution=significance.null_distribution[:, :count],
        n_resamples=torch.full_like(significance.n_resamples, count),
    )


def add_its_share(significance: Significance, route: Route, seeds: Seeds) -> Significance:
    """Add the look's share of the level to the p-value.

    With fewer resamples than the look had, a whole step of the p-value would be too much. It is
    then added with the probability that makes it the look's share on average.
    """
    assert route.first_look is not None
    pvalue, steps = significance.pvalue, route.n_resamples + 1
    share = 1 / (route.first_look.n_resamples + 1)
    coins = seeds.generator("look's share", torch.device("cpu"))
    added_steps = torch.rand(len(pvalue), generator=coins, device="cpu") < share * steps
    stopped = significance.n_resamples < route.n_resamples
    added_steps = (added_steps.to(pvalue.device) & ~stopped).long()
    pvalue = torch.where(stopped, pvalue + share, ((pvalue * steps).round() + added_steps) / steps)
    return significance._replace(pvalue=pvalue.clamp(max=1), added_steps=added_steps)
