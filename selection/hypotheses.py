"""The result of a test, printed under its own name."""

from __future__ import annotations

from twopart.base.inference.hypotheses import JointTest


class NamedTest(JointTest):
    """A chi-squared test, or with `df_denom` an F test, that need not be Wald's."""

    def __init__(
        self, name: str, statistic: float, df: int = 1, df_denom: float | None = None
    ) -> None:
        if df_denom is None:
            super().__init__(statistic=statistic, distribution="chi2", df_denom=df)
        else:
            super().__init__(F=statistic, df_num=df, df_denom=df_denom)
        self.name = name

    def summary(self, xname: None = None, alpha: float = 0.05, title: str | None = None) -> str:
        return super().summary(title=title or self.name)
