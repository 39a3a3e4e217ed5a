"""The rules by which the page judges its numbers. Less is better in all of them."""

from collections.abc import Iterable

ERROR_FACTOR, COST_FACTOR = 3.0, 1.02


def verdict(ours: float, paper: float, within: float = ERROR_FACTOR) -> str:
    return "better" if ours < paper / within else "matches" if ours <= paper * within else "worse"


def finding(pairs: Iterable[tuple[float, float]]) -> str:
    """On a claim that the first of each pair is the lower. It has to be so by more than a cost's tolerance."""
    held = [verdict(first, second, COST_FACTOR) == "better" for first, second in pairs]
    if not held:
        return "**not tested**"
    word = "confirmed" if all(held) else "partly confirmed" if any(held) else "not confirmed"
    return f"**{word}** ({sum(held)} of {len(held)})"
