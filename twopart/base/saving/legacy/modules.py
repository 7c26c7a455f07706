"""The modules of earlier releases that have no file today, and those that now hold their names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType

HOMES: Mapping[str, Sequence[str]] = MappingProxyType(
    {
        "twopart.base.absorbed": ["twopart.base.estimation.fixed_effects"],
        "twopart.base.absorbing": [
            "twopart.base.index_problem",
            "twopart.base.fit",
            "twopart.base.inference.covariance",
        ],
        "twopart.base.bootstrap": [
            "twopart.base.inference.resampling",
            "twopart.base.inference.functions",
        ],
        "twopart.base.clusters": [
            "twopart.base.inference.options",
            "twopart.base.inference.partition",
        ],
        "twopart.base.compiled": [
            "twopart.base.numerics.compiled",
            "twopart.base.numerics.threads",
        ],
        "twopart.base.counterfactual": ["twopart.base.effects.counterfactual"],
        "twopart.base.covariance": ["twopart.base.inference.covariance"],
        "twopart.base.derivative": ["twopart.base.design.derivative"],
        "twopart.base.estimates": [
            "twopart.base.inference.estimates",
            "twopart.base.inference.table",
        ],
        "twopart.base.factors": ["twopart.base.design.factors"],
        "twopart.base.formula": ["twopart.base.design.formula"],
        "twopart.base.frames": ["twopart.base.data.frames"],
        "twopart.base.hypotheses": ["twopart.base.inference.hypotheses"],
        "twopart.base.identification": ["twopart.base.design.identification"],
        "twopart.base.inference.control": ["twopart.base.estimation.two_step"],
        "twopart.base.inference.likelihood": ["twopart.base.estimation.likelihood"],
        "twopart.base.inference.projection": ["twopart.base.estimation.projection"],
        "twopart.base.inference.within": ["twopart.base.estimation.within"],
        "twopart.base.influence": ["twopart.base.inference.influence"],
        "twopart.base.inputs": ["twopart.base.design.arrays"],
        "twopart.base.linalg": [
            "twopart.base.numerics.linalg",
            "twopart.base.numerics.derivatives",
            "twopart.base.types",
        ],
        "twopart.base.margins": ["twopart.base.effects.margins"],
        "twopart.base.memory": ["twopart.base.numerics.memory"],
        "twopart.base.namespace": ["twopart.base.design.namespace", "twopart.base.saving.captured"],
        "twopart.base.optimize": ["twopart.base.numerics.optimize"],
        "twopart.base.plotting": ["twopart.base.report.plotting"],
        "twopart.base.prediction": ["twopart.base.effects.prediction"],
        "twopart.base.replication": ["twopart.base.numerics.parallel", "twopart.base.types"],
        "twopart.base.sample": [
            "twopart.base.data.sample",
            "twopart.base.data.groups",
            "twopart.base.data.intake",
        ],
        "twopart.base.summary": ["twopart.base.report.summary"],
        "twopart.base.surface": ["twopart.base.effects.surface"],
        "twopart.base.tables": ["twopart.base.report.tables", "twopart.base.report.markup"],
        "twopart.base.threads": ["twopart.base.numerics.threads"],
        "twopart.demand.instruments": ["twopart.base.estimation.control_function"],
        "twopart.parts": [],
        "twopart.parts.absorbed": ["twopart.estimation.two_part"],
        "twopart.parts.checks": ["twopart.estimation.checks"],
        "twopart.parts.draws": ["twopart.estimation.simulate"],
        "twopart.parts.estimation": ["twopart.estimation.fit"],
        "twopart.parts.families": [
            "twopart.families.glm",
            "twopart.base.estimation.family",
            "twopart.families.names",
        ],
        "twopart.parts.fitting": ["twopart.base.estimation.family"],
        "twopart.parts.incidental": ["twopart.estimation.bias_correction"],
        "twopart.parts.instrumented": ["twopart.estimation.two_part"],
        "twopart.parts.likelihood": ["twopart.base.estimation.estimator"],
        "twopart.parts.problem": ["twopart.estimation.two_part"],
        "twopart.parts.response": ["twopart.estimation.predictions"],
        "twopart.parts.retransform": ["twopart.families.smearing"],
        "twopart.parts.soundness": ["twopart.estimation.family_checks"],
        "twopart.sisters": [],
        "twopart.sisters.absorbed": ["twopart.estimation.one_equation"],
        "twopart.sisters.equations": ["twopart.base.estimation.likelihood"],
        "twopart.sisters.estimation": ["twopart.estimation.fit"],
        "twopart.sisters.hurdles": ["twopart.families.truncated_counts"],
        "twopart.sisters.law": [
            "twopart.base.estimation.family",
            "twopart.base.estimation.likelihood",
        ],
        "twopart.sisters.nesting": ["twopart.diagnostics.nested_tests"],
        "twopart.sisters.normal": ["twopart.families.normal"],
        "twopart.sisters.problem": ["twopart.estimation.two_part", "twopart.estimation.checks"],
        "twopart.sisters.single": ["twopart.estimation.one_equation"],
    }
)
