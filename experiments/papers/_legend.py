"""One legend for a figure of several panels."""

from matplotlib.figure import Figure


def one_legend(figure: Figure) -> Figure:
    """Replace the legends of the panels by one below them all."""
    named = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        named |= dict(zip(labels, handles, strict=True))
        if legend := ax.get_legend():
            legend.remove()
    figure.legend(named.values(), named.keys(), loc="outside lower center", ncols=5)
    return figure
