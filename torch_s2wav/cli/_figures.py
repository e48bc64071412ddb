"""The commands' figures: panels from `torch_s2wav.plot`, arranged and labelled."""

import dataclasses
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.text import Text
from torch import Tensor

from torch_s2wav import plot
from torch_s2wav.cli._selection import choose_map, describe_choice
from torch_s2wav.io import COLORS, SavedCoefficients, SphereMap
from torch_s2wav.plot import choose_scales, space_ticks

Ranges = Sequence[Sequence[float]]

_MOST_PANELS = 12
_MOST_SATURATED = 0.25  # of the pixels of a panel that borrows its color scale
_MARGIN, _TITLE, _BAR_LABELS = 0.15, 0.6, 0.7  # inches


class _Panel(NamedTuple):
    """One map to draw, NaN where missing. A picture has `white`, and its colors first."""

    name: str
    where: str
    spin: int
    values: Tensor
    unit: str
    white: int | None = None


def map_figure(
    sky: SphereMap, position: tuple[int, ...] | None = None, ranges: Ranges = (), **options: Any
) -> Figure:
    """A panel for each field, of the map at `position` in the batch."""
    panels = _panels_of(sky, choose_map(sky) if position is None else position)
    limits = _limits(ranges, [panel.name for panel in panels])
    globe = options.get("projection") == "orthographic"
    columns = min(len(panels), 3 if globe or len(panels) > 4 else 2)
    figure, axes = _axes(len(panels), columns, (4.7, 4.7) if globe else (7.7, 3.85))
    for ax, panel, own in zip(axes, panels, limits, strict=True):
        _draw(ax, panel, sky, panel.name, **options | own)
    return figure


def denoising_figure(noisy: SphereMap, denoised: SphereMap, sharpened: bool = False) -> Figure:
    """A row for each field: input and result, on one scale if it suits, and their difference."""
    position = choose_map(noisy)
    pairs = list(zip(_panels_of(noisy, position), _panels_of(denoised, position), strict=True))
    figure, axes = _axes(3 * len(pairs), 3, (5.1, 2.55))
    for row, (before, after) in enumerate(pairs):
        left, middle, right = axes[3 * row : 3 * row + 3]
        done = "restored" if sharpened else "denoised"
        colors = _draw(middle, after, noisy, f"{after.name}: {done}", vectors=20)
        if colors and _share_outside(before, colors["vmin"], colors["vmax"]) > _MOST_SATURATED:
            colors = {}  # noise would fill the panel with the ends of the result's scale
        _draw(left, before, noisy, f"{before.name}: input", vectors=20, **colors)
        _stretch(left, before)
        _stretch(middle, after)
        removed = before._replace(values=before.values - after.values)
        title = f"{before.name}: {'input − restored' if sharpened else 'removed'}"
        limits: dict[str, Any] = {}
        if not removed.values.nan_to_num().any():
            title, limits = f"{before.name}: nothing removed", {"vmin": -1, "vmax": 1}
            removed = removed._replace(spin=0, values=removed.values.abs())
        elif before.white:
            reach = 3 * math.sqrt(removed.values.square().nanmean())
            title, limits = f"{title} (±{reach:.2g} levels)", {"vmin": -reach, "vmax": reach}
        _draw(right, removed, noisy, title, vectors=0, **limits)
    return figure


def _share_outside(panel: _Panel, low: float, high: float) -> float:
    values = panel.values.abs() if panel.spin else panel.values
    return float(((values < low) | (values > high)).sum() / values.isfinite().sum())


def convergence_figure(sky: SphereMap, verdict: str) -> Figure:
    """The mass map, and its B-mode map on the same color scale."""
    kappa, null = _panels_of(sky, choose_map(sky))
    figure, (left, right) = _axes(2, 2, (7.7, 3.85))
    colors = _draw(left, kappa, sky, "convergence κ")
    _draw(right, null, sky, f"null test: {verdict.replace('+/-', '±')}", **colors)
    return figure


def demo_figure(panels: Mapping[str, SphereMap], title: str) -> Figure:
    """Maps of one field, all on the color scale of the first."""
    columns = 2 if len(panels) == 4 else len(panels)
    figure, axes = _axes(len(panels), columns, (6.1, 3.05), heading=0.45)
    colors: dict[str, Any] = {}
    for ax, (label, sky) in zip(axes, panels.items(), strict=True):
        (panel,) = _panels_of(sky, ())
        colors = _draw(ax, panel, sky, label, vectors=16, **colors)
        _stretch(ax, panel)
    width, height = figure.get_size_inches()
    _fit(figure.suptitle(_plain(title), y=1 - 0.1 / height, fontsize="x-large"), width - 0.3, 1)
    return figure


def coefficient_figure(
    saved: SavedCoefficients, position: tuple[int, ...] = (), ranges: Ranges = (), **options: Any
) -> Figure:
    """A sheet for each field, side by side."""
    like = saved.like
    names = [field.name for field in like.fields()] if like else [""] * len(saved.fields)
    shown = _shown(names, _MOST_PANELS // 3)
    limits = _limits(ranges, [names[i] for i in shown])
    transforms = [saved.fields[i][1] for i in shown]
    rows = [len(choose_scales(t, None)) + bool(t.filters()[1].any()) for t in transforms]
    widths = [2.5 * transform.N + 1.1 for transform in transforms]
    figure = Figure((sum(widths), 1.4 * max(rows) + 0.9), layout="constrained")
    sheets = figure.subfigures(1, len(rows), squeeze=False, width_ratios=widths)[0]
    for i, sheet, count, width, own in zip(shown, sheets, rows, widths, limits, strict=True):
        batch, transform = saved.fields[i]
        coeffs = batch.map(lambda part: part[position])
        axes = sheet.subplots(count, transform.N, squeeze=False)
        plot.coefficients(
            coeffs, transform, axes=axes, **(_view(like) if like else {}) | options | own
        )
        if like:
            where = describe_choice(like, like.names[i], position)
            _fit(
                sheet.suptitle(_plain(f"{names[i]} ({where})" if where else names[i])), width - 0.3
            )
    return figure


def _panels_of(sky: SphereMap, position: tuple[int, ...]) -> list[_Panel]:
    one = dataclasses.replace(sky, data=torch.stack([column[position] for column in sky.data]))
    if sky.names == COLORS and not sky.spin:
        return [_Panel("image", "", 0, one.data, "", sky.layout.get("white", 255))]
    fields = one.fields()
    panels = []
    for i in _shown([field.name for field in fields], _MOST_PANELS):
        name, spin, values, mask, unit = fields[i]
        values = values if mask is None else values.where(mask, torch.nan)
        unit = f"{'speed' if spin == 1 else 'amplitude'}, {unit}".rstrip(", ") if spin else unit
        panels.append(
            _Panel(name, describe_choice(sky, sky.names[i], position), spin, values, unit)
        )
    return panels


def _shown(names: Sequence[str], most: int) -> list[int]:
    """The fields that a figure has room for. The last may be the vector field, so it stays."""
    if len(names) <= most:
        return list(range(len(names)))
    warnings.warn(f"the figure shows {most} of the {len(names)} fields", stacklevel=2)
    return [*range(most - 1), len(names) - 1]


def _limits(ranges: Ranges, names: Sequence[str]) -> list[dict[str, Any]]:
    if len(ranges) not in (0, 1, len(names)):
        raise ValueError(
            f"give --range once, or once for each of {'; '.join(names)}; got {len(ranges)}"
        )
    limits = [{"vmin": low, "vmax": high} for low, high in ranges] or [{}]
    return limits * (len(names) // len(limits))


def _axes(
    count: int, columns: int, inches: tuple[float, float], heading: float = 0
) -> tuple[Figure, list[Axes]]:
    """Axes of this size, each with room for two lines above it and a color bar below.

    They are placed by hand: layout engines misjudge the labels of axes whose aspect is fixed.
    """
    below = 0.08 * inches[1] + _BAR_LABELS
    across, down = inches[0] + 2 * _MARGIN, _TITLE + inches[1] + below
    width, height = across * columns, down * math.ceil(count / columns) + heading
    # A bare Figure needs no display, and pyplot does not keep it alive.
    figure = Figure((width, height))
    figure.set_layout_engine("none")
    axes = []
    for i in range(count):
        left = across * (i % columns) + _MARGIN
        bottom = height - heading - down * (i // columns + 1) + below
        box = (left / width, bottom / height, inches[0] / width, inches[1] / height)
        axes.append(figure.add_axes(box))
    return figure, axes


def _view(sky: SphereMap) -> dict[str, Any]:
    """Planets are seen from outside, and an image keeps its middle in the middle."""
    image = sky.layout.get("format") == "image" and "geotiff" not in sky.layout
    return {"east": "right" if sky.frame == "geographic" else "left", "center": (180 * image, 0)}


def _draw(
    ax: Axes,
    panel: _Panel,
    sky: SphereMap,
    title: str,
    projection: str = "mollweide",
    vectors: int = 30,
    **options: Any,
) -> dict[str, Any]:
    """Draw one panel, and return the options that repeat its colors."""
    title = f"{title} ({panel.where})" if panel.where else title
    options = _view(sky) | {"title": _plain(title), "unit": _plain(panel.unit)} | options
    if panel.white:
        options = {"rgb": True, "vmin": 0, "vmax": panel.white} | options
    elif sky.names == ("gray",) and "white" in sky.layout:
        options = {"cmap": "gray"} | options
    if panel.spin in (1, 2):
        draw = plot.wind if panel.spin == 1 else plot.polarization
        draw(panel.values, sky.grid, ax=ax, projection=projection, vectors=vectors, **options)
    else:
        getattr(plot, projection)(panel.values, sky.grid, ax=ax, **options)
    image, width = ax.images[-1], ax.bbox.width / ax.figure.dpi
    _fit(ax.title, width)
    if image.colorbar is None:
        return {}
    _fit(image.colorbar.ax.xaxis.label, width)
    return {"vmin": image.norm.vmin, "vmax": image.norm.vmax, "cmap": image.get_cmap()}


def _fit(text: Text, inches: float, lines: int = 2) -> None:
    """Wrap a text that is too wide, then shrink it."""

    def excess() -> float:
        return text.get_window_extent().width / text.figure.dpi / inches

    words = " ".join(text.get_text().split())
    text.set_text(words)
    if excess() > 1:
        width = max(int(len(words) / excess()), math.ceil(1.2 * len(words) / lines))
        text.set_text(textwrap.fill(words, width, max_lines=lines))
        text.set_fontsize(float(text.get_fontsize()) / max(1.03 * excess(), 1))


def _stretch(ax: Axes, panel: _Panel) -> None:
    """Put an amplitude on a square-root scale, where noise shows beside the bright parts."""
    if panel.spin and (bar := ax.images[-1].colorbar):
        ax.images[-1].set_norm(PowerNorm(0.5, 0, ax.images[-1].get_clim()[1]))
        space_ticks(bar)


def _plain(text: str) -> str:
    """Text from a file, which Matplotlib must not take for mathematics."""
    return text.replace("$", r"\$")
