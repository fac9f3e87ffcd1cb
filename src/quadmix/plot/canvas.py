"""What the plots share: their axes, keys and labels, and the checks of their arguments."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from quadmix.errors import QuadmixError
from quadmix.extras import require
from quadmix.results.display.render import escape
from quadmix.results.fit import Fit
from quadmix.wording import listing, shown

MOST_COLOURS = 12
_LONGEST_LABEL = 40
_MARGIN = 0.55  # inches of a panel's height that go to its ticks and title


def checked_fit(fit: Fit) -> Fit:
    if not isinstance(fit, Fit):
        raise QuadmixError(
            f"This plot takes the result of quadmix.fit, not a {type(fit).__name__}. Give that."
        )
    return fit


def chosen_names(
    names: str | Sequence[str] | None, known: list[str], default: list[str], kind: str
) -> list[str]:
    chosen = default if names is None else [names] if isinstance(names, str) else list(names)
    for name in chosen:
        if name not in known:
            raise QuadmixError(f"{shown(name)} is no {kind}. Choose from {listing(known)}.")
    if not chosen:
        raise QuadmixError(f"There is no {kind} to plot.")
    return chosen


def axes(ax: Any, size: tuple[float, float]) -> Any:
    return pyplot().figure(figsize=size, layout="constrained").add_subplot() if ax is None else ax


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def divided(ax: Any, rows: list[int], width: float, heights: list[float], what: str) -> list[Any]:
    """Axes for so many panels in each of the `rows`: those in `ax`, parts of a single one, or a new figure's.

    Sizes are in inches. Rows that are shorter than the first leave a gap; other rows of one panel are filled.
    """
    columns, count = max(rows), sum(rows)
    spans = [
        (row, column, columns if length == 1 and (rows[0] == 1 or row < len(rows) - 1) else column + 1)
        for row, length in enumerate(rows)
        for column in range(length)
    ]
    if ax is None:
        figure = pyplot().figure(figsize=(width, max(sum(heights) + 0.4, 2.0)), layout="constrained")
        grid = figure.add_gridspec(len(rows), columns, height_ratios=np.array(heights) - _MARGIN)
        return [figure.add_subplot(grid[row, start:stop]) for row, start, stop in spans]
    given = list(np.ravel(ax))
    if len(given) >= count:
        return given[:count]
    if len(given) != 1:
        raise QuadmixError(f"ax holds {len(given)} axes for {count} {what}. Give one each, or a single one.")
    given[0].set_axis_off()
    # Each row keeps a gap for its ticks and titles, however small the axes.
    gap = min(_MARGIN / (given[0].bbox.height / given[0].figure.dpi), 0.6 / len(rows))
    shares = (
        (np.array(heights) - _MARGIN) / (sum(heights) - _MARGIN * len(rows)) * (1 - gap * (len(rows) - 1))
    )
    bottoms = 1 + gap - np.cumsum(shares + gap)
    return [
        given[0].inset_axes((start / columns, bottoms[row], (stop - start - 0.1) / columns, shares[row]))
        for row, start, stop in spans
    ]


def add_key(ax: Any, others: Sequence[Any] = (), title: Any = None) -> None:
    """A key to what is labelled on `ax` and the `others`: beside it, if the figure will make room."""
    handles = {
        one.get_label(): one
        for own in (*others, ax)
        for one in (*own.lines, *own.patches, *own.containers)
        if not (one.get_label() or "_child").startswith(("_child", "_nolegend"))
    }
    beside = {"frameon": False, "loc": "upper left", "bbox_to_anchor": (1, 1)}
    style = {"loc": "best"} if ax.figure.get_layout_engine() is None else beside
    title = None if title is None else wrapped(str(title), 1.4)
    key = key_of(
        ax, [*handles.values()], [*handles], title=title, title_fontsize="small", alignment="left", **style
    )
    for line in key.get_lines():
        line.set(
            markersize=max(line.get_markersize(), 4), markeredgewidth=max(line.get_markeredgewidth(), 0.6)
        )


def key_of(owner: Any, handles: list[Any], labels: list[str], **style: Any) -> Any:
    """The legend of an axes or a figure."""
    # Matplotlib would leave out a label that starts with an underscore, unless it is set afterwards.
    key = owner.legend(handles, ["-"] * len(handles), fontsize="small", **style)
    for text, label in zip(key.get_texts(), labels, strict=True):
        text.set_text(label)
    return key


def interval_words(prob: float) -> str:
    return f"mean and {100 * prob:g}% interval"


def shortened(label: str, longest: int = _LONGEST_LABEL) -> str:
    half = longest // 2
    return label if len(label) <= longest else f"{label[: half - 1]}…{label[-half:]}"


def wrapped(words: str, inches: float) -> str:
    """The label of an axis of this length, as text in as many lines as it needs."""
    return "\n".join(map(as_text, textwrap.wrap(words, max(int(13 * inches), 16), max_lines=3)))


def as_text(label: str) -> str:
    """Matplotlib reads what stands between two dollar signs as mathematics."""
    return escape(label, "text").replace("$", r"\$")


def colour_of(number: int) -> Any:
    """The usual ten colours, and then their lighter forms."""
    return f"C{number}" if number < 10 else pyplot().get_cmap("tab20")(2 * number - 19)
