"""Quadratic forms from GF(2)^n to Z4: the phases i^Q(z) of stabiliser tensors."""

from collections.abc import Sequence
from typing import NamedTuple

from gpurw.gf2.linear import combine, parities


class Form(NamedTuple):
    """Q(z) = sum_i d_i z_i + 2 sum_{i<j} B_ij z_i z_j (mod 4), with d_i = B_ii + 2 * (bit i of `signs`).

    `rows` is the symmetric matrix B, which gives Q(u xor v) = Q(u) + Q(v) + 2 u.B.v.
    """

    rows: tuple[int, ...]
    signs: int = 0

    @staticmethod
    def zero(variables: int) -> "Form":
        return Form((0,) * variables)

    @property
    def is_zero(self) -> bool:
        return not self.signs and not any(self.rows)

    def value(self, vector: int) -> int:
        # Summing the selected rows counts each diagonal entry once and each pair twice, as the formula does.
        total = 2 * (vector & self.signs).bit_count()
        rest = vector
        while rest:
            lowest = rest & -rest
            total += (self.rows[lowest.bit_length() - 1] & vector).bit_count()
            rest ^= lowest
        return total & 3

    def values(self) -> list[int]:
        """At every vector, in counting order."""
        if self.is_zero:
            return [0] * (1 << len(self.rows))
        values = [0]
        for bit, row in enumerate(self.rows):
            own = self.value(1 << bit)
            values += [(value + own + 2 * (row & vector).bit_count()) & 3 for vector, value in enumerate(values)]
        return values

    def polar(self, vector: int) -> int:
        """The linear functional u -> u.B.vector."""
        return combine(self.rows, vector)

    def pull_back(self, columns: Sequence[int], offset: int = 0) -> "Form":
        """The form w -> Q(offset + sum_j w_j columns[j]) - Q(offset)."""
        rows, signs = [], 0
        for j, column in enumerate(columns):
            polar = self.polar(column)
            rows.append(parities(polar, columns) if polar else 0)
            signs |= (((self.value(column) >> 1) ^ (polar & offset).bit_count()) & 1) << j
        return Form(tuple(rows), signs)

    def plus(self, other: "Form") -> "Form":
        carries = self.odd_terms() & other.odd_terms()
        rows = tuple(mine ^ theirs for mine, theirs in zip(self.rows, other.rows, strict=True))
        return Form(rows, self.signs ^ other.signs ^ carries)

    def negated(self) -> "Form":
        return Form(self.rows, self.signs ^ self.odd_terms())

    def odd_terms(self) -> int:
        """The variables whose coefficient d_i is odd."""
        return sum(row & (1 << i) for i, row in enumerate(self.rows))

    def terms_with(self, variables: int) -> "Form":
        """Only the terms that hold at least one of `variables`."""
        rows = tuple(row if variables >> i & 1 else row & variables for i, row in enumerate(self.rows))
        return Form(rows, self.signs & variables)
