"""One table of the paper's numbers and claims beside ours, from the other experiments' data."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import stats

from experiments.common import REWARDS, Study, better_index, launch

Row = tuple[str, str, str, str]  # the claim, the paper's figure, ours, and a verdict
INDEX = ["lp-index", "whittle"]
VANILLA = ["id", "set-expansion"]
FOCUS = [*VANILLA, "set-expansion-lp"]
RANKINGS = [
    ("three-state", ["ftva"], INDEX),
    ("three-state", VANILLA, ["ftva"]),
    ("three-state", ["set-expansion-lp"], [*VANILLA, "ftva", *INDEX]),
    ("eight-state", ["id"], ["set-expansion", "set-expansion-lp", "ftva", "lp-index"]),
    *((name, ["ftva", *FOCUS], INDEX) for name in ("unstable-1", "unstable-2")),
    *((name, [*FOCUS, "lp-index"], ["ftva"]) for name in ("non-sa-8", "non-sa-12")),
    *((name, ["lp-index"], FOCUS) for name in ("non-sa-8", "non-sa-12")),
]


def verdict(holds: bool) -> str:
    return "agrees" if holds else "**differs**"


def share(claim: str, paper: tuple[float, int], marked: np.ndarray) -> Row:
    """Two shares agree if they are within the sampling error of both studies."""
    (theirs, size) = paper
    ours = np.mean(marked) if len(marked) else np.nan
    count = max(len(marked), 1)
    error = 1.96 * np.sqrt(ours * (1 - ours) / count)
    both = np.hypot(error, 1.96 * np.sqrt(theirs * (1 - theirs) / size))
    return (
        claim,
        f"{theirs:.1%}",
        f"{ours:.1%} ± {error:.1%} of {count:,}",
        verdict(abs(ours - theirs) <= both),
    )


def random_instances(study: Study) -> Iterator[Row]:
    families = {
        name: {k: np.array(v, float) for k, v in data.items()}
        for name, data in study.read("eigenvalues").items()
    }
    for concentration, non_zero, shown in ((1, 1.0, 9776), (0.2, 0.953, 9918), (0.05, 0.587, 9914)):
        data = families[f"{concentration} dirichlet"]
        ours, error = data["non_zero"].mean(), 1.96 * stats.sem(data["non_zero"])
        agrees = verdict(abs(ours - non_zero) <= 1.5 * error + 5e-4)
        yield (
            f"Non-zero entries, Dirichlet({concentration})",
            f"{non_zero:.1%}",
            f"{ours:.2%} ± {error:.2%}",
            agrees,
        )
        defined = np.isfinite(data["phi_radius"])
        clear = (defined & (data["neutral_mass"] > 1e-3)).sum()
        close = abs(defined.sum() - shown) <= 2.8 * np.sqrt(10_000 - shown)
        yield (
            f"Phi is defined, Dirichlet({concentration})",
            f"{shown:,}",
            f"{defined.sum():,} ({clear:,} with both neutral masses over 0.001)",
            verdict(close),
        )
    unstable = (families["1 dirichlet"]["phi_radius"] > 1).sum()
    yield "Locally unstable, Dirichlet(1)", "0", f"{unstable}", verdict(unstable <= 3)

    ratios = study.read("index_cdfs")
    for kind, unstable, poor in zip(
        REWARDS, ((0.202, 9131), (0.204, 8965)), ((0.067, 2049), (0.039, 2113)), strict=True
    ):
        data = families[f"0.05 {kind}"]
        radius, quick = data["phi_radius"], data["second_eigenvalue"] < 0.95
        yield share(
            f"Second eigenvalue under 0.95 and Phi defined, {kind} rewards",
            (unstable[1] / 10_000, 10_000),
            quick & np.isfinite(radius),
        )
        yield share(
            f"Of those, locally unstable, {kind} rewards",
            unstable,
            radius[quick & np.isfinite(radius)] > 1,
        )
        yield share(
            f"Locally unstable of all, {kind} rewards", (poor[1] / 10_000, 10_000), radius > 1
        )
        yield share(
            f"Of those, both index policies under 0.9, {kind} rewards",
            poor,
            better_index(ratios[kind]) < 0.9,
        )


def rankings(study: Study) -> Iterator[Row]:
    rows = study.read("non_gap") | study.read("non_sa") | study.read("hard_instances")

    def curve(instance: str, policy: str) -> np.ndarray:
        return (
            np.array(
                [[r["ratio"], r["ratio_ci95"]] for r in rows[instance] if r["policy"] == policy],
                float,
            )
            .reshape(-1, 2)
            .T
        )

    def margins(instance: str, better: list[str], worse: list[str]) -> np.ndarray:
        """Differences in units of their 95% interval, for each pair and N."""
        pairs = (
            (curve(instance, a), curve(instance, b)) for a, b in itertools.product(better, worse)
        )
        return np.ravel(
            [(a[0] - b[0]) / np.hypot(a[1], b[1]) for a, b in pairs if a.size and b.size]
        )

    def tally(scores: np.ndarray) -> str:
        return f"{(scores > 1).sum()} above, {(abs(scores) <= 1).sum()} tied, {(scores < -1).sum()} below"

    for instance, better, worse in RANKINGS:
        scores = margins(instance, better, worse)
        yield (
            f"{instance}: {', '.join(better)} above {', '.join(worse)}",
            "yes",
            tally(scores),
            verdict(not (scores < -1).any()),
        )
    for first, second, paper in (
        ("id", "set-expansion", "often"),
        ("set-expansion", "set-optimization", "or tied"),
    ):
        scores = np.concatenate([margins(instance, [first], [second]) for instance in rows])
        yield (
            f"All six: {first} above {second}",
            paper,
            tally(scores),
            verdict((scores > 1).sum() >= (scores < -1).sum()),
        )

    index, whittle = (curve("three-state", name) for name in INDEX)
    yield (
        "three-state: lp-index stays suboptimal",
        "yes",
        f"{index[0, -1]:.4f} ± {index[1, -1]:.4f} at the largest N",
        verdict(index[0, -1] < 0.95),
    )
    yield (
        "three-state: whittle is lp-index",
        "yes",
        "the same numbers" * np.array_equal(index, whittle),
        verdict(np.array_equal(index, whittle)),
    )
    trapped = curve("eight-state", "lp-index")[0].max()
    yield (
        "eight-state: lp-index earns nearly nothing",
        "yes",
        f"at most {trapped:.4f}",
        verdict(trapped < 0.02),
    )
    for instance, paper in (
        ("eight-state", "non-indexable"),
        ("non-sa-8", "multichain"),
        ("non-sa-12", "multichain"),
    ):
        statuses = [r["status"] for r in rows[instance] if r["policy"] == "whittle"] or ["not run"]
        ours = "it has indices, in the limit" if statuses[0] == "ok" else statuses[0].split()[-1]
        yield f"{instance}: why whittle is undefined", paper, ours, verdict(ours == paper)
    small, large = (curve(name, "ftva") for name in ("non-sa-8", "non-sa-12"))
    widest = max(small[1].max(), large[1].max())
    ours = f"{large[0].mean():.3f} against {small[0].mean():.3f}, intervals up to ± {widest:.3f}"
    yield (
        "ftva is worse on non-sa-12 than on non-sa-8, and variable",
        "yes",
        ours,
        verdict(large[0].mean() < small[0].mean()),
    )


def the_rest(study: Study) -> Iterator[Row]:
    mixing = study.read("mixing")
    low, high = min(mixing["instances"].values()), max(mixing["instances"].values())
    others = "; ".join(f"{value:.2f} with {name}" for name, value in mixing["non-sa-12"].items())
    yield "Smallest 2 lambda_W", "2.82", f"{low:.3f}", verdict(abs(low - 2.82) < 0.01)
    yield "Largest 2 lambda_W", "84.29", f"{high:.2f} ({others})", verdict(abs(high - 84.29) < 0.01)
    for instance, curves in study.read("persistence").items():
        batches = np.array(
            [[part.mean() for part in np.array_split(curve, 4)] for curve in curves.values()]
        )
        means, errors = batches.mean(1), stats.t.ppf(0.975, 3) * stats.sem(batches, 1)
        ours = " against ".join(f"{m:.3f} ± {e:.3f}" for m, e in zip(means, errors, strict=True))
        yield (
            f"{instance}: more arms persist under id than set-expansion",
            "yes",
            ours,
            verdict(means[0] > means[1]),
        )
    small = study.read("small_examples")
    ours = f"{max(small['optimum']):.6f} against {small['bound']:.0f}"
    yield (
        "periodic: the optimum against the LP",
        "1/2 against 1",
        ours,
        verdict(np.allclose(small["optimum"], 0.5)),
    )
    for instance, curves in study.read("gap_scaling").items():
        slopes = {
            name: curves[name]["slope"] or np.nan for name in (*FOCUS, "ftva") if name in curves
        }
        ours = ", ".join(f"{name} {slope:.2f}" for name, slope in slopes.items())
        yield (
            f"{instance}: slope of the gap in N",
            "-1/2 or steeper",
            ours,
            verdict(max(slopes.values()) < -0.45),
        )

        if "block-id" in curves:
            excess = np.array(curves["block-id"]["gap"]) / curves["id"]["gap"]
            error = np.hypot(curves["block-id"]["ci95"], curves["id"]["ci95"]) / curves["id"]["gap"]
            ours = f"{excess.min():.2f} to {excess.max():.2f}, each within ± {error.max():.2f}"
            yield f"{instance}: block-id's gap over id's, at each N", "", ours, "new"

    indices = study.read("index_cdfs")
    for kind, data in study.read("recovery").items():
        before = 1 - better_index(indices[kind])
        after = 1 - np.array(data["set-expansion-lp"])
        for which, chosen in (
            ("all unstable", np.ones(len(before), bool)),
            ("those under 0.9", before > 0.1),
        ):
            if chosen.sum() > 1:
                left = after[chosen].sum() / before[chosen].sum()
                error = (
                    1.96 * stats.sem(after[chosen] - left * before[chosen]) / before[chosen].mean()
                )
                ours = f"{1 - left:.0%} ± {error:.0%}"
                ours += f": mean ratio {1 - before[chosen].mean():.3f} to {1 - after[chosen].mean():.3f}"
                yield (
                    f"Better index policy's loss recovered by set-expansion-lp, {kind} rewards, {which}",
                    "",
                    ours,
                    "new",
                )
        yield (
            f"set-expansion-lp under 0.9, {kind} rewards",
            "",
            share("", (0, 1), after > 0.1)[2],
            "new",
        )


def main(study: Study) -> None:
    rows = [
        ("Claim", "Paper", "jaxrb", ""),
        ("---",) * 4,
        *random_instances(study),
        *rankings(study),
        *the_rest(study),
    ]
    (study.folder / "claims.md").write_text(
        "".join(f"| {' | '.join(row)} |\n" for row in rows), encoding="utf-8"
    )


if __name__ == "__main__":
    launch(main)
