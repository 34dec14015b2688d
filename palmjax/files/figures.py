"""Figures of results. They use no pyplot, so they need no display."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import StrPath
from palmjax.files.outputs import checked_suffix
from palmjax.files.values import is_stack

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL, _GAP, _CAPTION = 512, 16, 84  # in pixels
_DPI = 128
_MOST_STEMS, _MOST_CURVES = 400, 16


class Panel(NamedTuple):
    """One image of `write_panels`. ``shown_range`` is the values that it shows as black and as white."""

    image: Any
    title: str
    caption: str = ""
    shown_range: tuple[float, float] | None = None


def write_figure(path: StrPath, figure: "Figure") -> None:
    """Write a matplotlib figure atomically, as ``.png``, ``.jpg``, ``.pdf`` or ``.svg``."""
    encoded = io.BytesIO()
    figure.savefig(encoded, format=checked_suffix(path, "figure")[1:], dpi=_DPI)
    write_bytes(path, encoded.getbuffer())


def _printable(text: str) -> str:
    """A file name may hold characters that no font or format does."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def write_panels(
    path: StrPath, panels: Sequence[Panel], shown_range: tuple[float, float] | None = None
) -> None:
    """Images of one shape side by side, each over its title and caption. A volume shows its middle slice.

    ``shown_range`` is the black and the white of every panel that has none of its own. By default each is
    shown from zero to nearly its brightest value.
    """
    from matplotlib.figure import Figure

    panels = [_flat(panel) for panel in panels]
    rows, columns = panels[0].image.shape[:2]
    height = min(max(round(_PANEL * rows / columns), _GAP), 2 * _PANEL)
    across, down = len(panels) * (_PANEL + _GAP) + _GAP, _GAP + height + _CAPTION
    figure = Figure(figsize=(across / _DPI, down / _DPI))
    for index, panel in enumerate(panels):
        left = _GAP + index * (_PANEL + _GAP)
        axes = figure.add_axes((left / across, _CAPTION / down, _PANEL / across, height / down))
        values = panel.image
        black, white = panel.shown_range or shown_range or _own_range(values)
        axes.imshow(((values - black) / (white - black)).clip(0, 1), cmap="gray", vmin=0, vmax=1)
        axes.set_axis_off()
        centre = (left + _PANEL / 2) / across
        text: dict[str, Any] = {"ha": "center", "parse_math": False}
        figure.text(centre, 52 / down, _printable(panel.title), size=12.5, weight="bold", **text)
        figure.text(centre, 22 / down, _printable(panel.caption), size=11, color="0.25", **text)
    write_figure(path, figure)


def _flat(panel: Panel) -> Panel:
    image = np.abs(panel.image) if np.iscomplexobj(panel.image) else np.asarray(panel.image)
    if not is_stack(image.shape):
        return panel._replace(image=image)
    return panel._replace(image=image[len(image) // 2], title=f"{panel.title}, slice {len(image) // 2}")


def _own_range(image: np.ndarray) -> tuple[float, float]:
    black, white = min(float(image.min()), 0.0), float(np.percentile(image, 99.9))
    return black, white if white > black else max(float(image.max()), black + 1)


def write_solution_figure(
    path: StrPath, x: np.ndarray, title: str, histories: Sequence[np.ndarray], tol: float
) -> None:
    """Plot a signal or an image, beside the convergence of each solve, from its ``Solution.history``."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    if histories:
        left, right = figure.subplots(1, 2, width_ratios=(3, 2))
        _draw_convergence(right, histories[:_MOST_CURVES], tol)
        more = len(histories) > _MOST_CURVES
        right.set_title(f"Convergence of the first {_MOST_CURVES} columns" if more else "Convergence")
    else:
        left = figure.subplots()
    _draw_solution(left, np.asarray(x), title)
    write_figure(path, figure)


def _draw_solution(axes: "Axes", x: np.ndarray, title: str) -> None:
    if np.iscomplexobj(x):
        x, title = np.abs(x), f"{title}, in magnitude"
    axes.set_title(title)
    if x.ndim == 3 and x.shape[2] == 3:
        axes.imshow((x - x.min()) / (np.ptp(x) or 1))
    elif x.ndim > 1:
        aspect = "equal" if 1 / 4 <= x.shape[0] / x[0].size <= 4 else "auto"
        drawn = axes.imshow(x.reshape(len(x), -1), aspect=aspect)  # type: ignore[arg-type]
        axes.figure.colorbar(drawn)
    elif 0 < len(support := np.flatnonzero(x)) <= min(_MOST_STEMS, len(x) / 2):
        axes.stem(support, x[support], basefmt=" ")[0].set_markersize(4)
        axes.plot([0, len(x) - 1], [0, 0], color="0.5", linewidth=0.8)
        axes.set_xlabel("index")
    else:
        axes.plot(x, linewidth=1)
        axes.set_xlabel("index")


def _draw_convergence(axes: "Axes", histories: Sequence[np.ndarray], tol: float) -> None:
    for column, name in enumerate(("duality gap", "constraint violation"), start=1):
        curves = [rows[rows[:, column] > 0] for rows in histories]  # Also drops the NaN after the end.
        for index, rows in enumerate(rows for rows in curves if len(rows)):
            style: dict[str, Any] = {"color": f"C{column - 1}", "marker": "." if len(rows) < 50 else ""}
            axes.plot(rows[:, 0], rows[:, column], label=None if index else name, linewidth=1.2, **style)
    axes.axhline(tol, color="0.4", linestyle="--", linewidth=1, label="tolerance")
    axes.set(yscale="log", xlabel="iteration")
    axes.set_xlim(left=0)
    axes.legend(frameon=False)
