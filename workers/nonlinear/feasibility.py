"""How far a point is from the bounds of the original problem, and what that means in any units.

The *quantities* of a model are its variables and then its rows. Each has a lower and an upper bound. The
*members* are the quantities in complementarity pairs: all the first of each pair, and then all the second.
Arrays have a row per block.
"""

import numpy as np

from scenarist.problems.core.arrays import Flags, Floats
from scenarist.workers.linalg.products import add_product, scatter_any
from scenarist.workers.nonlinear.blocks import max_norm
from scenarist.workers.nonlinear.standard_form import StandardForm
from scenarist.workers.nonlinear.stationarity import ROUNDING

NEGLIGIBLE_SHARE = 1e-2  # of the tolerance: a distance or a multiplier this small counts as zero
MAX_ROUNDING = 1e-3  # the most rounding error that is excused in a quantity
MIN_UNIT = 1e-3  # of a row whose gradient vanishes, relative to the unit that it is solved in


class Feasibility:
    """The distances of the quantities from their bounds, with the sizes by which those are judged."""

    def __init__(
        self,
        form: StandardForm,
        x: Floats,
        rows: Floats,
        jacobian: Floats,
        variable_sizes: Floats,
        tol: float,
    ) -> None:
        model = form.model
        self._form = form
        quantities = np.hstack([x, rows])
        self.above_lower = quantities - model.lower
        self.below_upper = model.upper - quantities

        # A row's size and its rounding error are those of the terms of its linearisation.
        pattern = model.derivatives.jacobian
        row_of_entry = model.n + pattern.rows
        slopes = np.abs(np.nan_to_num(jacobian))
        terms = np.abs(quantities)
        add_product(terms, row_of_entry, slopes, np.abs(x), pattern.columns)
        self.rounding = np.minimum(ROUNDING * terms, MAX_ROUNDING)
        self.sizes = np.hstack([variable_sizes, np.abs(rows)])
        add_product(self.sizes, row_of_entry, slopes, variable_sizes, pattern.columns)

        # Feasibility is absolute in the user's units, except where a quantity's size is less than one.
        largest_units = np.minimum(1, 1 / np.concatenate([form.evaluator.units, form.scales.rows]))
        self._units = np.clip(self.sizes, MIN_UNIT * largest_units, largest_units)
        self.active_tolerance = NEGLIGIBLE_SHARE * tol * self._units + self.rounding  # nearer is on the bound

        self.members = model.pairs.quantities.T.ravel()
        self.member_signs = model.pairs.signs.T.ravel()  # 1 if the pair concerns the lower bound, or else −1
        self.partners = np.roll(np.arange(len(self.members)), len(self.members) // 2)  # among the members
        self.member_distances = np.where(
            self.member_signs > 0,
            self.above_lower.take(self.members, 1),
            self.below_upper.take(self.members, 1),
        )
        self.member_on_bound = self.member_distances <= self.active_tolerance.take(self.members, 1)
        self._is_member_on_bound = self.quantities_of(self.member_on_bound)

    def quantities_of(self, members: Flags) -> Flags:
        """Return flags on the quantities, from flags on the members."""
        return scatter_any(self.above_lower.shape[1], self.members, members)

    def gap_terms(self, multipliers: Floats, quantities: slice) -> Floats:
        """Return what each multiplier adds to the duality gap: its size times the distance from its bound.

        A positive multiplier belongs to the lower bound. That of a member on its bound may have either sign.
        """
        to_lower = np.abs(self.above_lower[:, quantities])
        to_upper = np.abs(self.below_upper[:, quantities])
        by_sign = np.where(multipliers > 0, to_lower, to_upper)
        distance = np.where(self._is_member_on_bound[:, quantities], np.minimum(to_lower, to_upper), by_sign)
        beyond_rounding = np.maximum(distance - self.rounding[:, quantities], 0)
        return np.abs(multipliers) * np.minimum(beyond_rounding, 1e150)  # finite, as 0 × ∞ is NaN

    def violations(self) -> Floats:
        """Return by how much each quantity violates its bounds."""
        return np.maximum(-np.minimum(self.above_lower, self.below_upper), 0)

    def pair_residuals(self) -> Floats:
        """Return the distance from its bound of each pair's smaller member, and zero for its partner."""
        distances = self.member_distances
        smaller = np.minimum(distances, distances.take(self.partners, 1))
        return np.where(smaller == distances, smaller, smaller * 0)  # the product keeps a NaN

    def max_violation(self) -> float:
        """Return the largest violation of a bound or a pair, in the user's units."""
        to_user_units = np.append(self._form.evaluator.units, np.ones(self._form.model.m))
        of_bounds = self.violations() * to_user_units
        of_pairs = self.pair_residuals() * to_user_units[self.members]
        return max_norm(np.hstack([of_bounds, of_pairs]))

    def max_scaled_violation(self) -> float:
        """Return the largest violation beyond rounding, which is relative for quantities of small size."""
        members = self.members
        of_bounds = np.maximum(self.violations() - self.rounding, 0) / self._units
        pair_excess = np.maximum(self.pair_residuals() - self.rounding.take(members, 1), 0)
        return max_norm(np.hstack([of_bounds, pair_excess / self._units.take(members, 1)]))
