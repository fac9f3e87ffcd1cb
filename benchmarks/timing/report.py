"""The results as Markdown and as a chart."""

import os
import platform
from pathlib import Path

from tabulate import tabulate

from timing.cases import CASES
from timing.measure import PACKAGES, Measurement, version
from timing.verdicts import Results, Verdict, difference

COLOURS = dict(zip(PACKAGES, ["#e69f00", "#cc79a7", "#009e73", "#56b4e9", "#666666", "#d55e00"], strict=True))


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return (
        f"{seconds * 1e3:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 100
        else f"{seconds:.0f} s"
    )


def setting(results: Results) -> str:
    """The machine and the versions behind the figures."""
    ran = [name for name in PACKAGES if any(name in found and found[name].runs for found in results.values())]
    versions = ", ".join(f"{name} {version(name)}" for name in ["quadmix", "numpy", "scipy", "pandas", *ran])
    threads = os.environ.get("OPENBLAS_NUM_THREADS", "unset")
    return (
        f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores, "
        f"OPENBLAS_NUM_THREADS {threads}; Python {platform.python_version()}, {versions}."
    )


def _row(name: str, contender: str, own: Measurement, found: Measurement) -> list[str]:
    ours = contender == "quadmix"
    gap = None if ours else difference(own, found)
    return [
        name if ours else "",
        f"**quadmix** {found.method}".strip() if ours else contender,
        found.failure or duration(found.seconds),
        f"{found.seconds / own.seconds:.2f}" if found.seconds and own.seconds and not ours else "",
        duration(found.summary_seconds),
        f"{found.peak:,.0f}" if found.peak else "",
        "" if found.error is None else f"{found.error:.0e}",
        "" if gap is None else f"{gap:.3f}",
        str(found.runs or ""),
    ]


def markdown(results: Results, verdicts: list[Verdict]) -> str:
    times = [
        _row(name, contender, found["quadmix"], found[contender])
        for name, found in results.items()
        for contender in found
    ]
    headers = [
        "Case",
        "Package",
        "Time",
        "÷ quadmix",
        "To a summary",
        "Peak MB",
        "Error, sds",
        "Gap, sds",
        "Runs",
    ]
    words = {True: "met", False: "**missed**", None: "not measured"}
    targets = [[verdict.case, verdict.target, verdict.found, words[verdict.met]] for verdict in verdicts]
    warned = [
        f"- {name}, {contender} warned: {' '.join(message.split())}"
        for name, found in results.items()
        for contender in found
        for message in found[contender].warnings
    ]
    parts = [
        tabulate(times, headers, "pipe", disable_numparse=True),
        tabulate(targets, ["Case", "Target", "Found", ""], "pipe", disable_numparse=True) if targets else "",
        "\n".join(warned),
        setting(results),
    ]
    return "\n\n".join(filter(None, parts))


def draw(results: Results, path: Path) -> None:
    """A row for each case that has peers, and a dot for each package's time."""
    from matplotlib.figure import Figure

    names = [name for name in results if set(CASES[name].peers) & set(PACKAGES)]
    if not names:
        return
    figure = Figure(figsize=(8.5, 1.7 + 0.4 * len(names)), layout="constrained")
    axes = figure.subplots()
    for marker, (package, colour) in zip("osD^Pv*", {"quadmix": "#0b3d91", **COLOURS}.items(), strict=True):
        points = [
            (found.seconds, row)
            for row, name in enumerate(names)
            if (found := results[name].get(package)) and found.seconds
        ]
        if not points:
            continue
        ours = package == "quadmix"
        axes.scatter(
            *zip(*points, strict=True), 70 if ours else 36, colour, marker, label=package, zorder=3 + ours
        )
        for point in points if ours else []:
            axes.annotate(
                duration(point[0]),
                point,
                (0, 7),
                textcoords="offset points",
                ha="center",
                color=colour,
                size=8,
            )
    axes.set(xscale="log", xlabel="Time from data to estimates (log scale)", ylim=(len(names) - 0.5, -0.7))
    axes.set_yticks(range(len(names)), names)
    axes.xaxis.set_major_formatter(lambda seconds, _: duration(seconds))
    axes.xaxis.set_minor_formatter("")
    axes.grid(color="#e6e6e6")
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set_title("A full posterior from quadmix, beside other packages' fits", loc="left")
    figure.legend(loc="outside lower center", ncols=7, frameon=False, handletextpad=0, columnspacing=1)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=130)
