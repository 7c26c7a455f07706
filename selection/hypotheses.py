"""The result of a test, printed under its own name."""

from __future__ import annotations

from statsmodels.stats.contrast import ContrastResults


class NamedTest(ContrastResults):
    """A chi-squared test, or with `df_denom` an F test. statsmodels calls each a Wald test."""

    def __init__(
        self, name: str, statistic: float, df: int = 1, df_denom: float | None = None
    ) -> None:
        if df_denom is None:
            super().__init__(statistic=statistic, distribution="chi2", df_denom=df)
            law = f"chi2({df})"
        else:
            super().__init__(F=statistic, df_num=df, df_denom=df_denom)
            law = f"F({df}, {df_denom})"
        self._line = f"{name}: {law} = {statistic:.2f}, p = {self.pvalue:.4f}"

    def summary(self, *args: object, **kwargs: object) -> str:
        """The test in one line."""
        return self._line

    def __repr__(self) -> str:
        return self._line
