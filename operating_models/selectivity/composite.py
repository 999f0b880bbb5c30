"""Selectivity that is put together from other curves."""

import numpy as np

from operating_models.arrays import Scalar, Values, YearAge, static_field, yearly_field
from operating_models.dimensions import Dimensions
from operating_models.errors import InputError
from operating_models.parts import Declared, scoped
from operating_models.selectivity.gear import Blocks, Selectivity
from operating_models.selectivity.logistic import FLOOR


class RecurringBlocks(Blocks):
    """Blocks that may come back. `order` gives, from 1, the curve of each of the periods that
    `last_years` ends."""

    kind = "recurring_blocks"
    order: tuple[int, ...] = static_field(kw_only=True)

    def __check_init__(self) -> None:
        if len(self.order) != len(self.last_years):
            raise InputError("order needs one curve number for each of last_years")
        if set(self.order) != set(range(1, len(self.curves) + 1)):
            raise InputError(
                f"order must use each curve from 1 to {len(self.curves)}, and no other"
            )

    def __call__(self, values: Values, dims: Dimensions, weight: YearAge) -> YearAge:
        used = np.array(self.order)[dims.block_of_year(self.last_years), None]
        return sum(
            (used == i + 1) * curve(scoped(block, values), dims, weight)
            for i, (block, curve) in enumerate(self._named())
        )


class Scaled(Selectivity):
    """A curve times a known `factor`, such as the share of the fish caught that die."""

    kind = "scaled"
    curve: Selectivity
    factor: YearAge = yearly_field()

    def parameters(self, dims: Dimensions) -> dict[str, Declared]:
        return self.curve.parameters(dims)

    def __call__(self, values: Values, dims: Dimensions, weight: YearAge) -> YearAge:
        return self.curve(values, dims, weight) * self.factor + FLOOR

    def penalties(self, values: Values, dims: Dimensions) -> dict[str, Scalar]:
        return self.curve.penalties(values, dims)
