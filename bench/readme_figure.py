"""Draw the README's figure: two plots of the report that `make run` writes.

python -m bench.readme_figure FOLDER
"""

import sys
from pathlib import Path

from matplotlib.figure import Figure

import jaxopf


def main() -> None:
    result = jaxopf.load_result(sys.argv[1])
    assert isinstance(result, jaxopf.Result)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    jaxopf.plot.convergence(result, left)
    jaxopf.plot.network(result, right)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "paper-11.png", dpi=110)


if __name__ == "__main__":
    main()
