"""The results of a quantile fit."""

from .shared import SharedResults
from .tables.text import figure, fixed


class QuantileLSIRResults(SharedResults):
    """The results of `QuantileLSIR.fit`.

    Attributes
    ----------
    q, check_loss, prsquared : float
        The quantile, the summed check loss, and one minus its ratio to that of a constant.
        These take the place of ``ssr`` and ``rsquared``; the rest is as in `LSIRResults`.
        ``llf`` is that of asymmetric Laplace errors.
    """

    q: float
    check_loss: float
    prsquared: float

    def _headline(self) -> list[tuple[str, str]]:
        return [
            ("Quantile:", f"{self.q:g}"),
            ("Pseudo R-squared:", fixed(self.prsquared)),
            ("Check loss:", figure(self.check_loss)),
        ]
