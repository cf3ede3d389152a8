"""The keys of a case file; docs/keys.md is generated from their descriptions."""

from typing import Annotated, Any, Literal

from pydantic import AliasChoices, BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from fesplit.errors import unknown

FORMAT = 1


def _folded(value: Any) -> Any:
    return (
        value.strip().lower().replace("_", "-").replace(" ", "-")
        if isinstance(value, str)
        else value
    )


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _expression(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"expected a number, or an expression in quotes, not {value!r}")
    return value


def _tensor(value: Any, rank: int = 2) -> Any:
    return (
        [_tensor(item, rank - 1) for item in value]
        if isinstance(value, list) and rank
        else _expression(value)
    )


def _value(value: Any) -> Any:
    return (
        {key: _tensor(item) for key, item in value.items()}
        if isinstance(value, dict)
        else _tensor(value)
    )


def _initial(value: Any) -> Any:
    if not isinstance(value, dict) or not value.keys() & {"from", "field"}:
        return _value(value)
    if stray := value.keys() - {"from", "field"}:
        raise ValueError(str(unknown("key", min(stray), ["from", "field"])).rstrip("."))
    if not all(
        isinstance(value.get(key, default), str) for key, default in (("from", 0), ("field", ""))
    ):
        raise ValueError('expected the folder of an earlier run, as in { from = "results/first" }')
    return Earlier.model_validate(value)


def _integer(value: Any) -> Any:
    if isinstance(value, bool) or (isinstance(value, str) and "," in value):
        raise ValueError(f"expected a whole number, without a decimal comma, not {value!r}")
    return value


def _key(description: str, default: Any = None, **rules: Any) -> Any:
    """Declare a key; editors show its description."""
    return Field(default, description=description, **rules)


type _Plain = int | float | str
type _Tensor = _Plain | list[_Plain | list[_Plain]]
type _ByRegion = _Tensor | dict[str, _Tensor]
_Folded = BeforeValidator(_folded)
Scalar = Annotated[int | float | str, BeforeValidator(_expression)]
Value = Annotated[Any, PlainValidator(_value, json_schema_input_type=_ByRegion)]
Integer = Annotated[int, BeforeValidator(_integer)]
_Listed = BeforeValidator(_listed, json_schema_input_type=_Plain | list[_Plain])
Scalars = Annotated[list[Scalar] | None, _Listed]


class Table(BaseModel):
    """A table that takes no keys but its own."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)


class MeshTable(Table):
    """A mesh file, or a built-in shape."""

    file: str | None = _key("The mesh file, relative to the case file")
    cell_tags: str | None = _key("A separate file of cell tags")
    facet_tags: str | None = _key("A separate file of facet tags")
    shape: Annotated[Literal["interval", "rectangle", "box"] | None, _Folded] = _key(
        "A built-in mesh, in place of a file. Its sides are `left` and `right` in x, `bottom` and "
        "`top` in y, and `back` and `front` in z"
    )
    cells: Annotated[
        list[Value] | None, BeforeValidator(_listed, json_schema_input_type=_Tensor)
    ] = _key("The number of cells in each direction, or in each of its stretches")
    bounds: list[list[Scalar]] | None = _key(
        "For each direction its two ends, by default `[0, 1]`, or the ends of all its stretches"
    )
    refine: Integer = _key("How often to halve the cells", 0, ge=0, le=30)
    cell: Annotated[
        Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None, _Folded
    ] = _key("The kind of cell in a built-in mesh; by default a simplex")


class ModelTable(Table):
    """What holds for all fields."""

    axisymmetric: bool = _key("Whether x is the radius and y the axis", False)
    spherical: bool = _key("Whether x is the radius of a sphere, in 1D", False)
    seed: Integer = _key("The seed of `random`", 0)
    lumped: bool = _key("Whether to replace the mass matrix by its row sums", False)
    right_inverse: Annotated[Literal["orthogonal", "harmonic"], _Folded] = _key(
        "How a constraint's force spreads", "orthogonal"
    )


class DataTable(Table):
    """Measured data, as a function that is linear between its rows."""

    file: str | None = _key("A CSV file, relative to the case file")
    columns: list[int | str] | None = _key(
        "Two headings, or numbers from 1; by default the first two columns. Readings for a fit may "
        "have a third, with standard deviations"
    )
    decimal: Literal[".", ","] | None = _key("The decimal mark, if the file leaves it open")
    points: list[list[Scalar]] | None = _key("In place of a file: pairs [argument, value]")


class Earlier(Table):
    """The last state of an earlier run."""

    origin: str = _key("The folder of its results", ..., alias="from")
    field: str | None = _key("The field's name there")


class Placed(Table):
    """The keys that name a part of the mesh."""

    on: Scalars = _key("One group of the mesh or several, by name or number")
    where: Scalar | None = _key('In place of `on`: a condition such as `"0.5 <= x <= 0.7"`')
    dimension: Integer | None = _key("Chooses among groups that share a name or number")


class FieldTable(Placed):
    """An unknown, with the terms of its equation. By default it lives on the whole mesh."""

    degree: Integer = _key("The degree of the Lagrange element, 1 to 8", 1, ge=1, le=8)
    vector: bool = _key("Whether it has a component for each direction", False)
    lumped_unknown: bool = _key(
        "Whether it is one number. Its terms are then totals, which may hold `integral()`, and it "
        "takes only `density`, `storage`, `linear`, `reaction`, `source` and `initial`",
        False,
    )
    density: Value = _key("The factor of the time derivative; 0 makes the field algebraic", 1)
    storage: Value = _key("A stored quantity, whose time derivative replaces density · u'")
    diffusion: Value = _key(
        "A scalar or a matrix. A list gives one value to each component of a vector field, or to "
        "each direction of a scalar one",
        0,
    )
    advection: Value = _key(
        "The velocity that carries it, which may be a field, or this field itself"
    )
    stabilised: bool = _key(
        "Whether to stabilise convection and buoyancy; also spelled `stabilized`",
        False,
        validation_alias=AliasChoices("stabilised", "stabilized"),
    )
    flux: Value = _key("A vector; for a vector field, a matrix with a row for each component")
    linear: dict[str, Value] = _key("Linear terms, as the factor of each field: `{ v = -2 }`", {})
    reaction: Value = _key(
        "A rate; the fastest place for terms among fields of one degree and part", 0
    )
    source: Value = _key("Any further term on the right side", 0)
    initial: Annotated[
        Any, PlainValidator(_initial, json_schema_input_type=Earlier | _ByRegion)
    ] = _key(
        'The initial value. `{ from = "results/first" }` takes the last state of an earlier run, '
        "also from another mesh, and a further key `field` names another field there",
        0,
    )


class BoundaryTable(Placed):
    """What enters a field, by default through its whole boundary.

    That is (diffusion ∇u − flux) · n, less the pressure. Where nothing is given, it is zero.
    """

    field: str | None = _key("The field's name; needed if there are several")
    influx: Value = _key('What enters a scalar through a unit of area, as in `"h*(T_air - T)"`')
    traction: Value = _key("The force on a unit of area, for a vector field")
    origin: str | None = _key("The field that loses what this one gains", alias="from")


class ConstraintTable(Placed):
    """A constraint, whose multiplier takes its name.

    `dirichlet` and `slip` hold on the field's whole boundary by default. `periodic` takes
    `directions`, or two sides as `on`.
    """

    type: Annotated[
        Literal[
            "dirichlet",
            "integral",
            "subset",
            "divergence",
            "periodic",
            "coupling",
            "slip",
            "bounds",
        ],
        _Folded,
    ] = _key("Its kind", ...)
    field: str | None = _key("The field's name; needed if there are several")
    value: Value = _key(
        'The prescribed value. For an integral, `"initial"` keeps the initial one. For a coupling, '
        "it is an expression of the other field",
        0,
    )
    weight: Value = _key('The weight in an integral; `"normal"` gives a flow rate', 1)
    component: Integer | None = _key("One component of a vector, counted from 0")
    priority: Integer = _key("At a shared node, the value of higher priority holds", 0)
    directions: Annotated[list[str] | None, _Listed] = _key(
        'The periodic directions, such as `"xy"`; by default all'
    )
    to: str | None = _key("The other field of a coupling")
    offset: Value = _key("The difference that a coupling keeps", 0)
    lower: Value = _key("The lower limit of bounds")
    upper: Value = _key("The upper limit of bounds")


class SourceTable(Table):
    """A source at one point."""

    field: str | None = _key("The field's name; needed if there are several")
    at: Annotated[list[Scalar], _Listed] = _key("The point, which may move with t", ...)
    rate: Value = _key("The amount in a unit of time", ...)


class TimeTable(Table):
    """The interval and the method. The Python function `solve` has the same options."""

    end: Scalar = _key('The end time, or "steady"', ...)
    start: Scalar = _key("The start time", 0)
    step: Scalar | None = _key("The longest step, in place of a tolerance")
    max_step: Scalar | None = _key("The longest step under a tolerance")
    tolerance: Scalar | None = _key("The relative error to aim for; by default 1e-4")
    absolute_tolerance: dict[str, Scalar] | Scalar | None = _key(
        "The error to aim for near zero: a number, or a table by field"
    )
    reaction_tolerance: Scalar | None = _key("The tolerance of the ODEs at the nodes")
    stops: Annotated[list[Scalar], _Listed] = _key(
        "Times at which data jump, beside those that fesplit finds", []
    )
    steady: Scalar | None = _key("Ends the run once the fields change more slowly than this")
    scheme: Annotated[
        Literal["multistep", "lie", "lie-reversed", "strang", "strang-reversed"] | None, _Folded
    ] = _key("The method in time")
    order: Integer | None = _key("The highest order of the multistep stepper")
    correction: Annotated[
        Literal["auto", "none", "state", "constraint", "lift", "flow"] | None, _Folded
    ] = _key("The correction of a splitting")
    linear: Annotated[Literal["euler", "sdirk2", "crank-nicolson", "exact"] | None, _Folded] = _key(
        "The linear flow of a splitting"
    )
    solver: Annotated[Literal["auto", "direct", "iterative"], _Folded] = _key(
        "The kind of linear solver", "auto"
    )


class MonitorTable(Placed):
    """A number, or a profile, to record."""

    integral: Scalar | None = _key("An expression to integrate")
    value: Scalar | None = _key(
        "An expression to take `at` a point or `along` a line; one of lumped unknowns needs neither"
    )
    maximum: Scalar | None = _key("An expression whose largest nodal value to take")
    minimum: Scalar | None = _key("An expression whose smallest nodal value to take")
    force: str | None = _key(
        "A constraint's name: the force on that wall, or the flux out through it"
    )
    component: Integer | None = _key("The component of a force, counted from 0")
    at: Scalars = _key("A point")
    along: list[Annotated[list[Scalar], _Listed]] | None = _key("The ends of a line")
    points: Integer = _key("The number of samples along it", 101)
    stop_at: Scalar | None = _key("Ends the run where the monitor crosses this level")


class OutputTable(Table):
    """What is written, and when."""

    every: Scalar | None = _key(
        "The time between reported states; by default each step is reported"
    )
    checkpoint_every: Scalar | None = _key("The time between checkpoints")
    format: Annotated[Literal["pvd", "vtkhdf", "vtx"], _Folded] = _key(
        "The format of the frames", "pvd"
    )


class FitTable(Table):
    """What `fesplit fit` adjusts, and to what."""

    parameters: Annotated[list[str], _Listed] = _key(
        "The names of those to fit, which start from `[parameters]`", ...
    )
    data: dict[str, str] = _key("For each monitor, the table of its readings", ...)


class CaseFile(Table):
    """A fesplit case."""

    version: Integer = _key("The version of the file's format", FORMAT)
    parameters: dict[str, Scalar] = _key("Named numbers, or expressions of each other", {})
    definitions: dict[str, Value] = _key("Named expressions", {})
    tables: dict[str, DataTable] = {}
    mesh: MeshTable
    model: ModelTable = Field(default_factory=ModelTable)
    fields: Annotated[dict[str, FieldTable], Field(min_length=1)]
    boundaries: dict[str, BoundaryTable] = {}
    constraints: dict[str, ConstraintTable] = {}
    sources: dict[str, SourceTable] = {}
    time: TimeTable
    monitors: dict[str, MonitorTable] = {}
    output: OutputTable = Field(default_factory=OutputTable)
    fit: FitTable | None = None
    petsc_options: dict[str, bool | int | float | str] = _key(
        "Options for the linear solvers, without the prefix `fesplit_`", {}
    )
