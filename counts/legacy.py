"""Entry-exit models as release 0.1.0 pickled them. See `twopart.base.legacy`."""

from __future__ import annotations

from dataclasses import replace

from counts.fit import EntryExitFit
from counts.fitting.boundary import Boundary
from counts.panel.clock import Clock
from counts.panel.panel import Layout, Panel
from counts.panel.transitions import Transitions, gap_notes
from counts.problem import EntryExitProblem
from twopart.base.design.collinearity import check_rank
from twopart.base.legacy import Fields
from twopart.base.saving.legacy.reader import Old


def problem(model: Old, shared: Fields) -> EntryExitProblem:
    clock = Clock(**model["_layout"]["clock"])
    steps = model["_transitions"]
    equations = shared["equations"]
    if steps is not None:
        steps = Transitions(**{**steps, "panel": Panel(**steps["panel"], clock=clock)})
        equations = {
            name: replace(e, basis=check_rank(e.matrix, e.design.names, f"in the {name} rate"))
            for name, e in equations.items()
        }
    return EntryExitProblem(
        **{**shared, "equations": equations},
        layout=Layout(**{**model["_layout"], "clock": clock}),
        steps=steps,
        heterogeneity=model["heterogeneity"],
        quadrature=model["quadrature"],
        n_threads=model["n_threads"],
        weights_column=model.get("_weights_column"),
    )


def fit(results: Old, shared: Fields) -> EntryExitFit:
    kept = shared["kept"]
    if kept.figures is not None:
        hint = [results["_hint"]] if results["_hint"] else []
        kept = replace(
            kept,
            figures={**kept.figures, "n_entities": results["_n_entities"]},
            remarks=[*hint, *shared["problem"].layout.notes(), *gap_notes(*results["_gaps"])],
        )
    fields = {"kept": kept, "notes": tuple(results["_boundary_notes"])}
    return EntryExitFit(**{**shared, **fields}, boundary=Boundary(**results["_edge"]))
