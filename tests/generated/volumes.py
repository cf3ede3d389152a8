"""A model by cell-centred finite volumes and SciPy's LSODA. Nothing here comes from fesplit.

The unknowns are the stored amounts, so every jump keeps them. The fluxes are differences of
Kirchhoff's potential, and a bound is a stiff penalty.
"""

import numpy as np
from scipy.integrate import solve_ivp

from generated.models import DIFFUSIONS, JUMP, SIDES, STORAGES

PENALTY = 1e5


class Volumes:
    """Each field has so many cells on its own part."""

    def __init__(self, model, cells):
        self.model, self.cells = model, cells
        ends = np.array([model.extent(item.name) for item in model.fields])
        self.widths = (ends[:, 1] - ends[:, 0]) / cells
        self.x = ends[:, :1] + self.widths[:, None] * (np.arange(cells) + 0.5)
        # Neighbours stay close in the vector, so that the Jacobian is banded.
        self.order = "C" if model.interface else "F"

    def values(self, amounts, numbers, t):
        """Return each field from its stored amount. The first may hold the second."""
        values = {}
        for item, q in reversed(list(zip(self.model.fields, amounts, strict=True))):
            k, m = (numbers[f"{key}_{item.name}"] for key in "km")
            values[item.name] = STORAGES[item.storage][1](q, k, m, values.get("b"), t)
        return values

    def initial(self):
        numbers = self.model.numbers
        values = {
            item.name: numbers[f"mean_{item.name}"]
            + numbers[f"wave_{item.name}"] * np.cos(np.pi * x)
            for item, x in zip(self.model.fields, self.x, strict=True)
        }
        return np.array([stored(item, values, numbers, 0) for item in self.model.fields])

    def _joint(self, u, numbers):
        """Return the flux from the left part into the right one."""
        left, right = self.widths / 2 / [numbers["D_a"], numbers["D_b"]]
        a, b, tie = u["a"][-1], u["b"][0], numbers["tie"]
        if self.model.interface == "ratio":
            return (tie * a - b) / (tie * left + right)
        if self.model.interface == "tie":
            return (a + tie - b) / (left + right)
        return (a - b) / (left + right + 1 / tie)

    def rates(self, t, y, numbers):
        amounts = y.reshape(self.x.shape, order=self.order)
        u, rates = self.values(amounts, numbers, t), np.zeros(self.x.shape)
        for item, rate, h in zip(self.model.fields, rates, self.widths, strict=True):
            name, potential = item.name, DIFFUSIONS[item.diffusion][1]
            own, fluxes = numbers[f"D_{name}"] * potential(u[name]), np.zeros(self.cells + 1)
            fluxes[1:-1] = (own[:-1] - own[1:]) / h
            for side, kind, end, sign in zip(SIDES, item.walls, (0, -1), (1, -1), strict=True):
                if kind == "influx":
                    fluxes[end] = sign * numbers[f"{side}_{name}"]
                if kind == "value":
                    wall = numbers[f"D_{name}"] * potential(numbers[f"{side}_{name}"])
                    fluxes[end] = sign * (wall - own[end]) / (h / 2)
            if self.model.interface:
                fluxes[-1 if name == "a" else 0] = self._joint(u, numbers)
            rate += (fluxes[:-1] - fluxes[1:]) / h
            if item.bounded:
                rate += PENALTY * np.maximum(numbers[f"lower_{name}"] - u[name], 0)
        for key, used, made in self.model.network:
            speed = numbers[key] * np.prod([u[x] for x in used], axis=0)
            for item, rate in zip(self.model.fields, rates, strict=True):
                rate += (made.count(item.name) - used.count(item.name)) * speed
        return rates.ravel(order=self.order)

    def solve(self, tolerance):
        """Return the mean and the first moment of each field at the end, or None for a failure."""
        y, band = self.initial().ravel(order=self.order), min(2 * len(self.x) - 1, self.x.size - 1)
        for span, numbers in (((0, JUMP), self.model.numbers), ((JUMP, 1), self.model.after())):
            options = {"rtol": tolerance, "atol": tolerance / 100, "lband": band, "uband": band}
            found = solve_ivp(self.rates, span, y, "LSODA", [span[1]], args=(numbers,), **options)
            if not found.success:
                return None
            y = found.y[:, -1]
        u, monitors = self.values(y.reshape(self.x.shape, order=self.order), numbers, 1), {}
        for item, x, h in zip(self.model.fields, self.x, self.widths, strict=True):
            monitors[f"mean_{item.name}"] = h * u[item.name].sum()
            monitors[f"moment_{item.name}"] = h * u[item.name] @ x
        return monitors


def stored(item, values, numbers, t):
    """Evaluate a field's storage, whose expression is Python too."""
    symbols = {x: x for x in "uwtkm"}
    text = (STORAGES[item.storage][0] or "{k}*{u}").format(**symbols)
    names = {key: numbers[f"{key}_{item.name}"] for key in "km"}
    names |= {"u": values[item.name], "w": values.get("b"), "t": t}
    return eval(text, {"min": np.minimum, "max": np.maximum}, names)
