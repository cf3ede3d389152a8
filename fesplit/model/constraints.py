"""The constraints D u = G(t).

A `value` is a number, a sequence of numbers, a UFL expression of x, time and coefficients, or a
function of `(x, t)` with x of shape (3, nodes). An `Integral` takes a function of `t` instead.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from dataclasses import field as attribute
from typing import Any

import basix
import basix.ufl
import ufl
from dolfinx import fem

from fesplit.errors import InputError
from fesplit.model.parts import whole
from fesplit.model.regions import Where


@dataclass(frozen=True, eq=False)
class Constraint:
    """What all constraints have: the field that they act on."""

    field: fem.Function

    def __post_init__(self) -> None:
        if not isinstance(self.field, fem.Function):
            raise InputError(
                f"{type(self).__name__} takes one of the problem's Functions first, not a "
                f"{type(self.field).__name__}. To constrain one component, pass `component`."
            )

    @property
    def fields(self) -> tuple[fem.Function, ...]:
        """All unknowns that the constraint involves."""
        return (self.field,)


@dataclass(frozen=True, eq=False)
class Prescribed(Constraint):
    """Prescribed nodal values; see `Dirichlet` and `Subset`."""

    _: KW_ONLY
    on: Where
    value: Any = 0.0
    component: int | None = None
    priority: int = 0


@dataclass(frozen=True, eq=False, kw_only=True)
class Dirichlet(Prescribed):
    """u = value on a part of the boundary. The multiplier holds the nodal reaction forces.

    Attributes:
        on: The part; a marker function picks among the boundary's nodes.
        value: The value, which may depend on lumped unknowns and on integrals.
        component: The one component to prescribe; by default all.
        priority: Where prescribed values share a node, only the highest priority holds there.
    """

    on: Where = "boundary"


@dataclass(frozen=True, eq=False)
class Subset(Prescribed):
    """u = value on a part of the domain. It takes the arguments of `Dirichlet`, and needs `on`."""


@dataclass(frozen=True, eq=False)
class Slip(Constraint):
    """u · n = value on a part of the boundary. The multiplier holds the nodal reaction forces.

    Facets that meet at more than 40° form a corner, where each of them holds. Prescribed values
    go before it.

    Attributes:
        on: The boundary facets.
        value: The outward velocity.
    """

    _: KW_ONLY
    on: Where = "boundary"
    value: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.field.ufl_shape != (self.field.function_space.mesh.geometry.dim,):
            raise InputError(f"Slip needs a vector field, but {self.field.name!r} is none.")


@dataclass(frozen=True, eq=False)
class Integral(Constraint):
    """∫ weight · u = value, over cells or facets. The multiplier is a number.

    Attributes:
        weight: A UFL expression of the field's shape; the facet normal gives a flow rate.
        value: The value, which may depend on time; "initial" keeps that of the initial data.
        on: The cells or facets; by default the whole mesh.
    """

    _: KW_ONLY
    weight: Any = 1.0
    value: Any = 0.0
    on: Where | None = None


@dataclass(frozen=True, eq=False)
class Divergence(Constraint):
    """div u = value, weakly. The multiplier is the pressure.

    Attributes:
        value: A number or a UFL expression.
        space: The pressure space; by default one degree below the field's: Taylor–Hood's, or a
            discontinuous one for an H(div) field.
        multiplier: The pressure at the last reported time, for use in monitors.
    """

    _: KW_ONLY
    value: Any = 0.0
    space: fem.FunctionSpace | None = None
    multiplier: fem.Function = attribute(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        mesh = self.field.function_space.mesh
        if self.field.ufl_shape != (mesh.geometry.dim,):
            raise InputError(
                f"Divergence needs a vector field with {mesh.geometry.dim} components, but "
                f"{self.field.name!r} has the shape {self.field.ufl_shape}."
            )
        element = self.field.ufl_element()
        if element.sobolev_space == ufl.HCurl:
            raise InputError(
                f"{self.field.name!r} lies in H(curl), and has a divergence only by parts. Use "
                "Weak(u, form=inner(w, grad(q)) * dx), with q in the Lagrange space of its degree."
            )
        degree, flux = element.degree, element.sobolev_space == ufl.HDiv
        if self.space is None and degree < 2 and not flux:
            raise InputError(
                f"Divergence needs {self.field.name!r} of degree 2 or more: no Taylor–Hood "
                "pressure is stable with a lower one. Raise the degree."
            )
        space = self.space or fem.functionspace(mesh, ("DG" if flux else "Lagrange", degree - 1))
        object.__setattr__(self, "multiplier", fem.Function(space))


@dataclass(frozen=True, eq=False)
class Weak(Constraint):
    """form(u, μ) = value(μ) for every μ in the user's multiplier space.

    For an H(curl) field, a continuous scalar μ is zero where tangential values are prescribed.

    Attributes:
        form: A bilinear form: trial function in the field's space, test function in the
            multiplier's.
        value: A linear form in the same test function; by default zero.
        multiplier: The multiplier at the last reported time, for use in monitors.
    """

    _: KW_ONLY
    form: ufl.Form
    value: ufl.Form | None = None
    multiplier: fem.Function = attribute(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.form, ufl.Form) or len(self.form.arguments()) != 2:
            raise InputError("Weak needs a bilinear `form`, with a trial and a test function.")
        space = self.form.arguments()[0].ufl_function_space()
        object.__setattr__(self, "multiplier", fem.Function(space))


@dataclass(frozen=True, eq=False)
class Coupling(Constraint):
    """u = to + offset, or u = value, where two fields meet.

    What flows out of one flows into the other. The multiplier holds that flux out of `field`.

    Attributes:
        to: A field of the same degree that meets this one, or a `lumped_unknown`.
        on: The region; by default wherever the two meet. A lumped unknown needs it.
        offset: A value, like that of a `Subset`.
        component: The one component to tie; by default all.
        value: For scalars, any UFL expression of `to`, x, time, and other fields there.
    """

    _: KW_ONLY
    to: fem.Function
    on: Where | None = None
    offset: Any = 0.0
    component: int | None = None
    value: Any = None

    @property
    def fields(self) -> tuple[fem.Function, ...]:
        """The two fields."""
        return (self.field, self.to)


@dataclass(frozen=True, eq=False)
class Periodic(Constraint):
    """u is periodic. The multiplier holds the nodal fluxes through the sides.

    Give either `directions`, or `between` for sides that are not those of the bounding box.

    Attributes:
        directions: Some of the letters "xyz"; by default all that the mesh has.
        between: Two regions, of which one is a translate of the other.
    """

    _: KW_ONLY
    directions: str | Sequence[str] | None = None
    between: tuple[Where, Where] | None = None


@dataclass(frozen=True, eq=False)
class Bounds(Constraint):
    """lower ≤ u ≤ upper at the nodes. The multiplier holds the nodal contact forces.

    Attributes:
        lower: A value, like that of a `Subset`; or None.
        upper: Likewise.
        on: The region; by default the whole mesh.
        component: The one component to limit; by default all.
    """

    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    on: Where | None = None
    component: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lower is None and self.upper is None:
            raise InputError("Bounds need `lower`, `upper` or both.")


def lumped_unknown(mesh: Any, name: str, value: float = 0.0) -> fem.Function:
    """Return an unknown that is one number, with its own ODE. Collective.

    It enters a `Problem` as one more field. Its mass is 1, and its blocks of the stiffness may
    be plain numbers. A number as its `source` is a density, so give a total as its `reaction`.
    """
    element = basix.ufl.real_element(whole(mesh).basix_cell(), ())
    unknown = fem.Function(fem.functionspace(whole(mesh), element), name=name)
    unknown.x.array[:] = value
    return unknown


def is_conserved(constraint: Constraint) -> bool:
    """Tell whether a constraint is an integral that keeps its initial value."""
    value = constraint.value if isinstance(constraint, Integral) else None
    return isinstance(value, str) and value == "initial"


def is_nodal(field: Any) -> bool:
    """Tell whether the degrees of freedom of a function or a space are point values."""
    space, element = getattr(field, "function_space", field), field.ufl_element()
    plain = element.map_type == basix.MapType.identity and space.element.interpolation_ident
    return is_lumped(field) or bool(plain)


def is_lumped(field: Any) -> bool:
    """Tell whether a function or a space is one number for the whole mesh."""
    return bool(field.ufl_element().is_real)
