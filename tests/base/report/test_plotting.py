import matplotlib.pyplot as plt

from twopart.base.report.axes import axes, legend, legend_label


def test_legend_labels_stay_text():
    ax = axes()
    for name in ("_north", "$10-$20", r"$\nonsense$", 3):
        ax.plot([0, 1], label=legend_label(name))
    ax.plot([0, 1])
    legend(ax, title="$a$")
    ax.figure.canvas.draw()
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert shown == ["_north", r"\$10-\$20", r"\$\nonsense\$", "3"]
    assert ax.get_legend().get_title().get_text() == r"\$a\$"
    plt.close(ax.figure)
