"""The names under which saved files know our records. A class can be renamed; these cannot.

A file gives the kind of a record wherever a type hint admits several, and it names every field.
`tests/base/saving/test_names.py` holds the fields of the released formats.
"""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

# Each kind, and today's class for it. A class is saved under the first of its kinds, and the later
# ones are those of classes that it has replaced.
KINDS: Mapping[str, str] = MappingProxyType(
    {
        "_ node design": "_NodeDesign",
        "_ through": "_Through",
        "absorbed factor": "AbsorbedFactor",
        "aliases": "Aliases",
        "bootstrap": "Bootstrap",
        "boundary": "Boundary",
        "categorical": "Categorical",
        "census": "Census",
        "checksum": "Checksum",
        "clock": "Clock",
        "cov spec": "CovSpec",
        "covariance": "Covariance",
        "crossing": "EffectDummies",
        "dense": "Dense",
        "design": "Design",
        "effects": "Effects",
        "entry exit fit": "EntryExitFit",
        "entry exit problem": "EntryExitProblem",
        "equation": "Equation",
        "expression": "Expression",
        "face": "PublicClass",
        "factor": "Factor",
        "first stage": "FirstStage",
        "fit": "Fit",
        "frozen": "Frozen",
        "grouping": "Grouping",
        "groups": "Groups",
        "kept": "Kept",
        "known": "Known",
        "layout": "Layout",
        "likelihood problem": "LikelihoodProblem",
        "lookup": "Lookup",
        "matrix": "Matrix",
        "mixing": "Mixing",
        "namespace": "Namespace",
        "one part problem": "OnePartProblem",
        "optimum": "Optimum",
        "panel": "Panel",
        "partition": "Partition",
        "placed": "Placed",
        "posterior fit": "PosteriorFit",
        "price": "Price",
        "price distribution": "PriceDistribution",
        "priors": "Priors",
        "product": "Product",
        "records": "Records",
        "replicate weights": "ReplicateWeights",
        "replicates": "Replicates",
        "sample": "Sample",
        "selection fit": "SelectionFit",
        "snapshot": "Snapshot",
        "spread": "Spread",
        "stage": "Stage",
        "survey": "Survey",
        "term": "Term",
        "tobit problem": "TobitProblem",
        "totals": "Totals",
        "transitions": "Transitions",
        "two part problem": "TwoPartProblem",
        "two step problem": "TwoStepProblem",
        "unseen": "CancelledVariance",
        "verdict": "Verdict",
        # Format 2 had a class for each combination of options.
        "absorbed one part": "OnePartProblem",
        "absorbed two part": "TwoPartProblem",
        "absorbing fit": "Fit",
        "instrumented fit": "Fit",
        "instrumented one part": "OnePartProblem",
        "instrumented two part": "TwoPartProblem",
        "truncated problem": "TwoPartProblem",
    }
)
# By class, today's name of each field that files know by another.
FIELDS: Mapping[str, Mapping[str, str]] = MappingProxyType(
    {
        "Effects": {"crossing": "dummies"},
        "Fit": {"nudge": "null_direction"},
        "Replicates": {"nudges": "null_changes"},
        "Snapshot": {"model_face": "model_class", "results_face": "results_class"},
        "Spread": {"unseen": "cancelled"},
    }
)


def renamed_fields(kind: type) -> dict[str, str]:
    """Saved names and today's, for the renamed fields of a class and of its bases."""
    return {old: new for base in kind.__mro__ for old, new in FIELDS.get(base.__name__, {}).items()}
