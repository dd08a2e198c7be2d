"""From the benchmark's cells to its ratios and its table."""

import pandas as pd

from experiments.benchmarks.programs import PEERS
from experiments.measures import number

CONVERGED_BELOW = 1.02
END_TO_END_DRAWS = 4000

_MEASURED = [
    "ess_bulk",
    "ess_tail",
    "level_ess",
    "r_hat",
    "total_draws",
    "sampling_seconds",
    "setup_seconds",
    "peak_gb",
]
_HEADINGS = [
    *("case", "rows", "events", "parameters", "cdajax", "4 chains", "NUTS", "over NUTS", "independence"),
    *("paper's rule", "plain DA", "best peer", "cdajax, s", "NumPyro, s", "nutpie, s", "over peers", "NUTS, s"),
    "GB: cdajax, peer",
]


def add_ratios(cells: pd.DataFrame) -> pd.DataFrame:
    """Add each cell's efficiency and time to a result, and its ratios to the best NUTS and the fastest peer.

    Only converged cells have them, with two exceptions. Where no NUTS run converged, they all count, so that the case
    has a rival. A peer's run that was too short to converge is credited with an effective draw for every draw.
    """
    table = cells.reindex(columns=cells.columns.union(_MEASURED, sort=False))
    is_ok, is_peer = table["status"] == "ok", table["sampler"].isin(PEERS)
    is_nuts, table["converged"] = is_ok & (table["sampler"] == "nuts"), is_ok & (table["r_hat"] < CONVERGED_BELOW)
    table["ess"] = table[["ess_bulk", "ess_tail"]].min(axis=1).mask(is_peer & ~table["converged"], table["total_draws"])
    has_rival = (is_nuts & table["converged"]).groupby(table["case"]).transform("any")
    seconds = table["sampling_seconds"].where(table["converged"] | is_peer | (is_nuts & ~has_rival))
    table["ess_per_second"], table["level_ess_per_second"] = table["ess"] / seconds, table["level_ess"] / seconds
    drawing = (END_TO_END_DRAWS / table["ess_per_second"]).mask(table["status"] == "unfinished", 0)
    table["end_to_end_seconds"] = table["setup_seconds"] + drawing

    def best(column: str, among: pd.Series, which: str) -> pd.Series:
        return table[column].where(among).groupby(table["case"]).transform(which)

    is_any_nuts = is_nuts | (is_peer & table["converged"])
    table["steady_ratio"] = table["ess_per_second"] / best("ess_per_second", is_any_nuts, "max")
    table["level_ratio"] = table["level_ess_per_second"] / best("level_ess_per_second", is_nuts, "max")
    table["end_to_end_ratio"] = best("end_to_end_seconds", is_nuts, "min") / table["end_to_end_seconds"]
    table["peer_ratio"] = best("end_to_end_seconds", is_peer, "min") / table["end_to_end_seconds"]
    return table


def _line(name: str, cells: pd.DataFrame) -> list[str]:
    def of(*samplers: str) -> pd.DataFrame:
        return cells[cells["sampler"].isin(samplers)]

    def speed(runs: pd.DataFrame) -> str:
        counted = runs.dropna(subset="ess_per_second")
        if counted.empty:
            return "no mix" if runs["status"].isin(["ok", "stuck"]).any() else ""
        run = counted.loc[counted["ess_per_second"].idxmax()]
        return number(run["ess_per_second"], 2) + "†" * (not run["converged"])

    def fastest(runs: pd.DataFrame, column: str, shown: float | None = None) -> str:
        if runs[column].isna().all():
            return ""
        run = runs.loc[runs[column].idxmin()]
        return "> " * (run["status"] == "unfinished") + number(run[column] if shown is None else shown, 2)

    own, plain, peers, time = of("auto"), of("cdajax_sample"), of(*PEERS), "end_to_end_seconds"
    ratios = own[["steady_ratio", "level_ratio"]].max().dropna()
    over_peers = fastest(peers, time, plain["peer_ratio"].max()) if plain["peer_ratio"].notna().any() else ""
    return [
        f"`{name}`",
        *(f"{cells[column].max():,.0f}" for column in ("rows", "events", "parameters")),
        *map(speed, (own, plain, of("nuts"))),
        "; ".join(f"**{number(ratio, 2)}×**" for ratio in ratios),
        *map(speed, (of("independence"), of("paper_cda"), of("da"), peers)),
        *(fastest(runs, time) for runs in (plain, *map(of, PEERS))),
        over_peers and f"**{over_peers}×**",
        fastest(of("nuts"), time),
        ", ".join(filter(None, (fastest(runs, "peak_gb") for runs in (own if plain.empty else plain, peers)))),
    ]


def as_markdown(table: pd.DataFrame) -> str:
    """Return a line for each case that ran the default sampler, from the result of `add_ratios`."""
    cases = table.groupby("case", sort=False)
    lines = [
        _line(str(name), cells) for name, cells in cases if cells["ess_per_second"][cells["sampler"] == "auto"].any()
    ]
    rule = ["---", *["--:"] * (len(_HEADINGS) - 1)]
    return "".join(f"| {' | '.join(line)} |\n" for line in (_HEADINGS, rule, *lines))
