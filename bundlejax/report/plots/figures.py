"""What the plots share. matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANELS_ACROSS = 4
LINE = "#1f5fa8"
ESTIMATE = "#c2410c"


def plain(label: Any) -> str:
    """Keep matplotlib from reading a user's dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def panels(count: int, kinds: int, height: float = 2.7) -> tuple["Figure", list[list[Any]]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install bundlejax with its plot extra."
        ) from error
    across = min(count, PANELS_ACROSS)
    down = -(-count // PANELS_ACROSS)
    size = (3.4 * across + 0.6, height * down * kinds + 0.3)
    figure, grid = pyplot.subplots(
        down * kinds, across, figsize=size, layout="constrained", squeeze=False
    )
    rows = grid.reshape(kinds, -1)
    for axes in rows.flat:
        axes.spines[["top", "right"]].set_visible(False)
    for axes in rows[:, count:].flat:
        axes.remove()
    return figure, [list(row[:count]) for row in rows]
