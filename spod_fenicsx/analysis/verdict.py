"""From long runs of a rig and its rivals to the verdict, in one word and in sentences."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from spod_fenicsx.arrays import Array
from spod_fenicsx.loop.long_run import LongRun

type Runs = Sequence[LongRun]
type Measure = Literal["late", "early"]

STATE_LAW = "state law"
OPEN_LOOPS = ("none", "constant", "periodic")
NAMES = {
    "none": "no control",
    "constant": "the best constant",
    "periodic": "periodic forcing",
    "proportional": "proportional feedback",
    "lqg": "LQG",
}
# A flow has settled once this share is left of the excess cost and of the unsteady energy without control.
SETTLED = 0.03
# A lead counts beyond its standard error, this share of the possible gain, and this share of the cost.
_LEAD, _ROUNDING = 0.02, 1e-3
# Shares of the gain that differ by this much call for advice.
_NOTABLE = 0.1


def measure_for(uncontrolled: Runs) -> Measure:
    """Controllers are compared by their late cost, unless that vanishes without any control."""
    return "early" if all(abs(run.late) <= 0.02 * abs(run.early) < np.inf for run in uncontrolled) else "late"


def costs_of(runs: Runs, measure: Measure) -> Array:
    return np.array([getattr(run, measure) if np.isfinite(run.late) else np.inf for run in runs])


def baseline(uncontrolled: Runs, measure: Measure) -> Array:
    """The cost from which gains are counted. Where a plant runs away, any cost looks small, so its start counts."""
    return np.array([run.opening if _runs_away(run) else getattr(run, measure) for run in uncontrolled])


def _runs_away(run: LongRun) -> bool:
    return not np.isfinite(run.late) or (not run.stationary and run.late > 10 * abs(run.early))


def assess(
    runs: Mapping[str, Runs],
    own: Mapping[str, Runs],
    convergence: Mapping[str, Any],
    *,
    unstable: bool,
    setpoint_errors: Mapping[str, float | None] | None = None,
    noise_floor: float | None = None,
    ends: Mapping[str, Runs] | None = None,
    law: str = "",
) -> dict[str, Any]:
    """`runs` are on the refined plant and `own` on the design's, each with "none" and "rig", from the same starts.

    A share is (J_none - J) / (J_none - J_lowest), where J_lowest is that of the best run or the steady state.
    `noise_floor` is the least cost above the steady state's that the sensors' noise leaves to linear control.
    `ends` are runs of the rig and of none at the lower and the upper end of the first parameter's range.
    The rig's `law` may be one of its rivals. Then any lead between the two is luck.
    """
    measure = measure_for(runs["none"])
    shares, possible = _shares(runs, measure)
    costs = {name: costs_of(each, measure) for name, each in runs.items()}
    open_loops = [name for name in OPEN_LOOPS if name in runs]

    def beats(name: str, other: str) -> bool:
        return {name, other} != {"rig", law} and _beats(costs[name], costs[other], possible)

    def verdict(name: str, unsettled: Sequence[str] = ()) -> str:
        calm = unstable and all(_has_settled(*pair) for pair in zip(runs[name], runs["none"], strict=True))
        if calm and not unsettled and not any(beats(other, name) for other in open_loops):
            return "settles"
        return "improves" if all(beats(name, other) for other in open_loops) else "fails"

    pairs = zip(("lower", "upper"), ends["rig"], ends["none"], strict=True) if ends else ()
    unsettled = [end for end, rig, none in pairs if not _holds(rig, none)]
    found = {
        "verdict": verdict("rig", unsettled),
        "ends": {name: figures(each)["late_costs"] for name, each in (ends or {}).items()},
        "unsettled_ends": unsettled,
        "measure": measure,
        "law": law,
        "setpoint_errors": dict(setpoint_errors or {}),
        "lost_to_noise": None if noise_floor is None or not possible else min(1.0, noise_floor / possible),
        "starts": len(runs["rig"]),
        "runs": {name: figures(each) | {"share": shares[name]} for name, each in runs.items()},
        "best_rival": min((name for name in NAMES if name in runs), key=lambda name: costs[name].mean()),
        "own_share": _share_on_own_model(own, measure, baseline(runs["none"], measure).mean(), possible),
        "state_law_verdict": verdict(STATE_LAW) if STATE_LAW in runs else None,
        "beaten_by": [name for name in NAMES if name in runs and beats(name, "rig")],
        "unstable": unstable and all(map(_stays_away, runs["none"])),
    }
    advice = _advice(found, convergence)
    return found | {
        "advice": advice,
        "summary": " ".join([_headline(found), *_comparison(found), *_on_setpoints(found), *advice]),
    }


def is_undecided(found: Mapping[str, Any]) -> bool:
    """Whether the rig fails only because its lead varies too much between the starts."""
    shares = {name: run["share"] for name, run in found["runs"].items() if run["share"] is not None}
    leads = [shares.get("rig", -np.inf) - shares[name] for name in OPEN_LOOPS if name in shares]
    return found["verdict"] == "fails" and min(leads, default=0.0) > _LEAD


def figures(runs: Runs) -> dict[str, Any]:
    """Means over the starts, for a JSON file: null stands for a run that diverged."""
    finished = all(np.isfinite(run.late) for run in runs)

    def mean(values: list[float]) -> float | None:
        return float(np.mean(values)) if finished else None

    by_output = ("outputs", "output_deviations", "output_frequencies")
    return {
        "late_cost": mean([run.late for run in runs]),
        "late_costs": [run.late if np.isfinite(run.late) else None for run in runs],
        "late_cost_error": float(np.std([run.late for run in runs], ddof=1) / len(runs) ** 0.5) if finished else None,
        "early_cost": mean([run.early for run in runs]),
        "trusted": all(run.trusted == 1 for run in runs),
        "saturated": mean([run.saturated for run in runs]),
        "power": mean([run.power for run in runs]),
        **{
            kind: {name: mean([getattr(run, kind)[name] for run in runs]) for name in runs[0].outputs if finished}
            for kind in by_output
        },
        "duration": runs[0].duration,
        "running_cost": [float(f"{value:.5g}") for value in runs[0].curve],
    }


def _shares(runs: Mapping[str, Runs], measure: Measure) -> tuple[dict[str, float | None], float]:
    """And the possible gain."""
    start = baseline(runs["none"], measure)
    lowest = np.min([costs_of(each, measure) for each in runs.values()], axis=0)
    if measure == "late":
        lowest = np.minimum(lowest, [run.steady_cost for run in runs["none"]])
    possible = float(np.mean(start - np.minimum(lowest, start)))
    gains = {name: np.mean(start - costs_of(each, measure)) for name, each in runs.items()}
    return {
        name: float(gain / possible) if np.isfinite(gain) and possible else None for name, gain in gains.items()
    }, possible


def _share_on_own_model(own: Mapping[str, Runs], measure: Measure, level: float, possible: float) -> float | None:
    """No rival runs there, so the possible gain is taken to be the same part of the cost as on the refined plant."""
    start = baseline(own["none"], measure).mean()
    gain = start - costs_of(own["rig"], measure).mean()
    possible = max(gain, possible * abs(start / (level or 1.0)))
    return float(gain / possible) if np.isfinite(gain) and possible else None


def _beats(costs: Array, others: Array, possible: float) -> bool:
    if not np.isfinite(costs).all() or not np.isfinite(others).all():
        return bool(np.isfinite(costs).all())
    lead = others - costs
    if (lead > 0).all() and costs.min() > 0:
        # Starts of very different size count alike.
        lead = lead.mean() * np.log(others / costs) / np.log(others / costs).mean()
    error = lead.std(ddof=1) / np.sqrt(len(lead)) if len(lead) > 1 else 0.0
    return bool(lead.mean() > max(error, _LEAD * possible, _ROUNDING * abs(costs.mean())))


def _stays_away(uncontrolled: LongRun) -> bool:
    return uncontrolled.distance > 0.1 * uncontrolled.first_distance


def _has_settled(run: LongRun, uncontrolled: LongRun) -> bool:
    """The state has come to rest, at a cost near the steady state's, and without control it would not have."""
    if not (np.isfinite(run.late) and _stays_away(uncontrolled)):
        return False
    away = _runs_away(uncontrolled)
    cost, energy = (
        (uncontrolled.opening, uncontrolled.first_distance) if away else (uncontrolled.late, uncontrolled.distance)
    )
    if not np.isfinite(run.steady_cost):
        return run.fluctuation <= SETTLED * (energy if away else uncontrolled.fluctuation) and run.late < cost
    return run.fluctuation <= SETTLED * energy and run.late - run.steady_cost <= SETTLED * (cost - run.steady_cost)


def _holds(run: LongRun, uncontrolled: LongRun) -> bool:
    """Part of a range may be stable. There the rig must not stir the plant up."""
    if _stays_away(uncontrolled):
        return _has_settled(run, uncontrolled)
    return bool(run.late - uncontrolled.late <= SETTLED * abs(uncontrolled.opening))


def _percent(share: float | None) -> str:
    return "diverges" if share is None else f"{100 * share:z.0f}%" if not 0.99 < share < 0.9995 else f"{share:.1%}"


def _headline(found: Mapping[str, Any]) -> str:
    rig, gain = found["runs"]["rig"], "late gain" if found["measure"] == "late" else "gain over one horizon"
    if rig["late_cost"] is None:
        return "The rig fails: the refined plant diverges under it."
    if rig["share"] is None:
        return f"The rig {found['verdict']} on the refined plant, where no controller that was tried gains anything."
    wins = f"{_percent(rig['share'])} of the possible {gain}"
    return {
        "settles": f"The rig settles the refined plant, and wins {wins}.",
        "improves": f"The rig improves on every open loop on the refined plant, with {wins}"
        + (", but does not remove the instability." if found["unstable"] else "."),
        "fails": f"The rig fails: it does not beat every open loop on the refined plant, where it wins {wins}.",
    }[found["verdict"]]


def _comparison(found: Mapping[str, Any]) -> list[str]:
    runs = found["runs"]
    if all(run["share"] is None for run in runs.values()):
        return []
    rivals = [
        f"{words} {_percent(runs[name]['share'])}" for name, words in NAMES.items() if name in runs and name != "none"
    ]
    sentences = [f"Its rivals: {', '.join(rivals)}."]
    if found["law"] in NAMES:
        sentences.append(f"The design found nothing better than {NAMES[found['law']]}, so that is the rig's law.")
    if STATE_LAW in runs:
        share = runs[STATE_LAW]["share"]
        sentences.append(f"The law that is given the state {'wins ' * (share is not None)}{_percent(share)}.")
    if ends := found["unsettled_ends"]:
        sentences.append(f"The rig does not settle at the {' or the '.join(ends)} end of the first parameter's range.")
    if not runs["rig"]["trusted"] and runs["rig"]["late_cost"] is not None:
        sentences.append("The rig lost trust at times.")
    return sentences


def _on_setpoints(found: Mapping[str, Any]) -> list[str]:
    return [
        f"The plant diverges when {name} is set to an end of its range."
        if error is None
        else f"At the ends of its range, {name} misses its set-point by {error:.1%} of that range."
        for name, error in found["setpoint_errors"].items()
    ]


def _advice(found: Mapping[str, Any], convergence: Mapping[str, Any]) -> list[str]:
    """What to change, by where the gain is lost: between the plants, between the state and the sensors, or before."""

    def share(name: str) -> float:
        value = found["runs"].get(name, {}).get("share")
        return -np.inf if value is None else value

    rig, advice = found["runs"]["rig"], []
    is_best = found["verdict"] == ("settles" if found["unstable"] else "improves")
    own = -np.inf if found["own_share"] is None else found["own_share"]
    if convergence["comparisons"] and not convergence["converged"]:
        advice.append(convergence["advice"])
    elif own > share("rig") + _NOTABLE:
        advice.append(f"On its own model it wins {_percent(own)}, so design it on a finer mesh with a shorter step.")
    if found["unsettled_ends"] and share("rig") >= 1 - SETTLED:
        advice.append("Narrow that range, or design a rig for each part of it.")
    elif share(STATE_LAW) > max(own, share("rig")) + _NOTABLE or (
        not is_best and found["state_law_verdict"] == "settles"
    ):
        advice.append("The estimate holds it back: add sensors, move them, or lower their noise.")
    if not is_best and (lost := found["lost_to_noise"] or 0) > SETTLED:
        # A rig can do better than that, on an orbit that its sensors see well.
        advice.append(f"By linear theory, the sensors' noise alone costs {lost:.0%} of the gain at the steady state.")
    if not is_best and (rig["saturated"] or 0) > 0.3:
        advice.append(f"The control sits at its bounds {rig['saturated']:.0%} of the late time: widen them if you can.")
    elif not is_best and not advice:
        advice.append(
            "Knowing the state does not help much: move or add actuators, or lower cost.control_weight."
            if found["state_law_verdict"] is not None
            else "Move or add sensors or actuators."
        )
    if found["beaten_by"]:
        advice.append(f"It is beaten by {' and '.join(NAMES[name] for name in found['beaten_by'])}.")
    return advice
